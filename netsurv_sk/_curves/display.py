"""How a curve is listed and drawn, which follows from where it is exact."""

from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from netsurv_sk._cohort import Cohort
from netsurv_sk._core.arrays import Floats
from netsurv_sk._core.units import ROUNDING
from netsurv_sk._kernels.search import snap

PLOT_POINTS, TABLE_POINTS = 10_000, 121


@dataclass(frozen=True, eq=False)
class Display:
    """A curve that is exact at all times, and steps at each death."""

    survival: str = "net"  # the words before "survival" and "hazard"
    hazard: str = "excess"
    drawstyle: ClassVar[str] = "steps-post"

    def timeline(self, cohort: Cohort, end: float) -> Floats:
        """The default times of the frames."""
        return cohort.event_times

    def plot_times(self, timeline: Floats) -> Floats:
        """Fine enough to show the rise between deaths, but no finer."""
        some = timeline[:: 1 + len(timeline) // PLOT_POINTS]
        return np.union1d(some, np.linspace(0, timeline[-1], 500))

    def table_times(self, first: float, last: float) -> Floats:
        """Enough for a table to be drawn."""
        return np.linspace(first, last, TABLE_POINTS)

    def interpolated(self, times: Floats, end: float) -> Floats:
        """Those of `times` at which the curve is not exact."""
        return times[:0]

    def unsmoothable(self, bandwidth: float, end: float) -> Floats | None:
        """The edges of intervals so wide that only their mean hazards can be told."""
        return None


@dataclass(frozen=True, eq=False)
class Smooth(Display):
    """A model's curve. Its times crowd near diagnosis by this `power`."""

    power: int = 2
    drawstyle: ClassVar[str] = "default"

    def timeline(self, cohort: Cohort, end: float) -> Floats:
        return cohort.time.max() * np.linspace(0, 1, 101) ** self.power

    def plot_times(self, timeline: Floats) -> Floats:
        return timeline


@dataclass(frozen=True, eq=False)
class Straight(Display):
    """A curve that is exact at its `breaks`, and straight between them."""

    breaks: Floats = field(kw_only=True)
    drawstyle: ClassVar[str] = "default"

    def timeline(self, cohort: Cohort, end: float) -> Floats:
        return self.breaks[self.breaks <= end]

    def plot_times(self, timeline: Floats) -> Floats:
        return timeline

    def table_times(self, first: float, last: float) -> Floats:
        return np.append(self.breaks[(first < self.breaks) & (self.breaks < last)], [first, last])

    def interpolated(self, times: Floats, end: float) -> Floats:
        return times[~np.isin(snap(times, self.breaks), self.breaks) & (times < end)]

    def unsmoothable(self, bandwidth: float, end: float) -> Floats | None:
        edges = self.breaks[self.breaks <= end]
        return edges if 2 * np.diff(edges).max() > bandwidth * (1 + ROUNDING) else None
