"""At which times a curve is listed and drawn, which follows from where it is exact."""

from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from netsurv_sk._cohort import Cohort
from netsurv_sk._core.arrays import Floats
from netsurv_sk._core.units import ROUNDING
from netsurv_sk._kernels.search import snap

PLOT_POINTS = 10_000  # the most of a curve's own times that are drawn
REPORT_POINTS = 121  # the times in a report's figure, at each of which it computes a whole table


@dataclass(frozen=True, eq=False)
class Display:
    """The display of a curve that is exact at all times, and steps at each death."""

    survival: str = "net"  # the word before "survival" in a label
    hazard: str = "excess"  # and that before "hazard"
    drawstyle: ClassVar[str] = "steps-post"  # matplotlib's

    def timeline(self, cohort: Cohort, end: float) -> Floats:
        """Return the default times of a fitter's frames, for a curve that is known until `end`."""
        return cohort.event_times

    def plot_times(self, timeline: Floats) -> Floats:
        """Return the times to draw: enough to show the rise between deaths, but no more."""
        thinned = timeline[:: 1 + len(timeline) // PLOT_POINTS]
        return np.union1d(thinned, np.linspace(0, timeline[-1], 500))

    def table_times(self, first: float, last: float) -> Floats:
        """Return the times, in any order, for a report's figure from `first` to `last`."""
        return np.linspace(first, last, REPORT_POINTS)

    def interpolated(self, times: Floats, end: float) -> Floats:
        """Return those of `times` at which the curve is not exact."""
        return times[:0]

    def breaks_too_wide_for(self, bandwidth: float, end: float) -> Floats | None:
        """Return the curve's breaks if they are too far apart to smooth its hazard; else None."""
        return None


@dataclass(frozen=True, eq=False)
class SmoothDisplay(Display):
    """The display of a model's curve. Its times are an even grid raised to this `power`."""

    power: int = 2  # which crowds them near diagnosis, where the curve changes fastest
    drawstyle: ClassVar[str] = "default"

    def timeline(self, cohort: Cohort, end: float) -> Floats:
        return cohort.time.max() * np.linspace(0, 1, 101) ** self.power

    def plot_times(self, timeline: Floats) -> Floats:
        return timeline


@dataclass(frozen=True, eq=False)
class LifeTableDisplay(Display):
    """The display of a curve that is exact at its `breaks`, and linear between them."""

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

    def breaks_too_wide_for(self, bandwidth: float, end: float) -> Floats | None:
        breaks = self.breaks[self.breaks <= end]
        # A local line needs increments on both sides, so a bandwidth must span two intervals.
        return breaks if 2 * np.diff(breaks).max() > bandwidth * (1 + ROUNDING) else None
