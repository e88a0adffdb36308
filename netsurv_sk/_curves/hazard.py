"""The curve of a non-parametric estimator, from its excess hazard on a grid."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from netsurv_sk._core.arrays import Floats, Ints
from netsurv_sk._curves.curve import Curve, Estimate, Note
from netsurv_sk._kernels.grid import Grid, lookup, subdivide, with_times
from netsurv_sk._kernels.search import snap
from netsurv_sk._kernels.weighted import Hazard, ratio

AREA_STEP = 1 / 400  # years; integrals over steps this short err by about 1e-9


class Equation(Protocol):
    """What a curve needs of a non-parametric method, to solve again on a finer grid."""

    @property
    def form(self) -> str: ...

    def hazard(self, grid: Grid) -> Hazard: ...

    def effective_size(self, grid: Grid, steps: Ints) -> Floats: ...

    def expected_hazard(self, grid: Grid) -> Floats: ...

    def disease_share(self, grid: Grid) -> tuple[Floats, Floats]: ...


def step_means(start: Floats, growth: Floats) -> Floats:
    """The mean over a step of a value that grows from `start` by the factor exp(`growth`)."""
    return start * ratio(np.expm1(growth), growth, empty=1.0)


class HazardCurve(Curve):
    """A curve that is exact at any time: one off its grid is found by solving on a finer grid."""

    def __init__(self, method: Equation, grid: Grid, hazard: Hazard) -> None:
        self.method, self.times, self.hazard = method, grid.times, hazard
        self.grid, self.cohort = grid, grid.cohort
        self.end = float(self.times[np.isfinite(hazard.jump)].max(initial=0))
        self._gaps = self._find_gaps(grid)
        self._latest: HazardCurve | None = None
        self.values = self._accumulate(hazard)

    def _accumulate(self, hazard: Hazard) -> Estimate:
        cumulative = np.cumsum(hazard.jump - hazard.drift)
        if self.method.form == "exponential":
            survival = np.exp(-cumulative)
        else:
            survival = hazard.product_limit() * np.exp(np.cumsum(hazard.drift))
        return Estimate(survival, np.cumsum(hazard.variance), cumulative)

    def at(self, times: Floats) -> Estimate:
        if times is self.times:
            return self.values
        times = snap(times, self.times)
        curve = self.through(times)
        return Estimate(*(lookup(curve.times, values, times) for values in curve.values))

    def conditional(self, times: Floats, given: float) -> Estimate:
        # Not a ratio, since with late entry the curve can go on after it has been 0.
        times = snap(np.append(times, given), self.times)
        curve = self.through(times)
        later, (jump, drift, variance, stop, spared) = curve.times > times[-1], curve.hazard
        spared = None if spared is None else np.where(later, spared, 1)
        values = self._accumulate(
            Hazard(jump * later, drift * later, variance * later, stop, spared)
        )
        return Estimate(*(lookup(curve.times, value, times[:-1]) for value in values))

    def restricted_mean(self, times: Floats) -> tuple[Floats, Floats]:
        times = snap(times, self.times)
        curve = self.finely_through(times)
        means = step_means(curve.values.survival[:-1], curve.hazard.drift[1:])
        area = np.append(0, np.cumsum(means * np.diff(curve.times)))
        # A death at s moves the area after s: the variance is Σ (area(t) - area(s))² dVar(s).
        moments = [np.cumsum(curve.hazard.variance * area**p) for p in range(3)]
        variance = np.maximum(area**2 * moments[0] - 2 * area * moments[1] + moments[2], 0)
        return lookup(curve.times, area, times), lookup(curve.times, variance, times)

    def effective_size(self, times: Floats) -> Floats:
        grid, times = self._grid_through(times)
        sizes, known = np.full(len(times), np.nan), times <= grid.times[-1]
        sizes[known] = self.method.effective_size(grid, np.searchsorted(grid.times, times[known]))
        return sizes

    def notes(self) -> list[Note]:
        notes = [
            Note(
                start,
                f"Nobody is at risk between times {start:g} and {end:g}, so the curve is flat "
                "there and leaves out whatever happened then.",
                until=end,
            )
            for start, end in self._gaps
        ]
        if (
            zero := self.times[self.values.survival == 0].min(initial=np.inf)
        ) < self.cohort.time.max():
            text = (
                f"Everyone at risk at time {zero:g} dies, so the curve is 0 from there although "
                "others enter later. Use conditional survival from a later time."
            )
            notes.append(Note(zero, text, until=zero))
        if self.hazard.stop:
            failed = self.times[np.isnan(self.hazard.jump).argmax()]
            text = (
                f"The curve ends at time {failed:g} and is NaN from there, because "
                f"{self.hazard.stop}. The earlier part stands."
            )
            notes.append(Note(failed, text))
        return notes

    def _expected_hazard(self, grid: Grid) -> Floats:
        return self.method.expected_hazard(grid)

    def _grid_through(self, times: Floats) -> tuple[Grid, Floats]:
        times = snap(times, self.times)
        knots = with_times(self.times, times)
        return (self.grid if knots is self.times else Grid(self.cohort, knots)), times

    def through(self, times: Floats) -> HazardCurve:
        """This curve, on a grid that holds `times`."""
        for curve in (self, self._latest):
            if curve is not None and with_times(curve.times, times) is curve.times:
                return curve
        grid = Grid(self.cohort, with_times(self.times, times))
        finer = self._latest = HazardCurve(self.method, grid, self.method.hazard(grid))
        return finer

    def finely_through(self, times: Floats) -> HazardCurve:
        """This curve, on a grid that holds `times` and is fine enough for areas."""
        longest = AREA_STEP * self.cohort.population.per_year
        return self.through(np.append(subdivide(self.times, longest), times))

    @staticmethod
    def _find_gaps(grid: Grid) -> list[tuple[float, float]]:
        """Stretches after the first entry in which nobody is at risk."""
        if grid.cohort.entry is None:
            return []
        change = np.diff(grid.occupied.astype(np.int8))
        empties, fills = np.flatnonzero(change < 0), np.flatnonzero(change > 0)
        fills = fills[len(fills) - len(empties) :]
        return list(zip(grid.times[empties], grid.times[fills], strict=True))
