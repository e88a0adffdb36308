"""The curve of a non-parametric estimator, from its excess hazard on a grid."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from netsurv_sk._core.arrays import Floats, Ints, ratio
from netsurv_sk._core.caching import cached_property
from netsurv_sk._core.units import ROUNDING
from netsurv_sk._curves.curve import SURVIVAL, Climb, Curve, Estimate, Measure, Note
from netsurv_sk._curves.reliability.heavy_patients import runaway_note
from netsurv_sk._curves.reliability.runaway import Runaway, climb, find_runaway, log_path
from netsurv_sk._kernels.grid import Grid, lookup, subdivide, with_times
from netsurv_sk._kernels.independent.weighted import FEW_STEPS, Hazard
from netsurv_sk._kernels.search import snap
from netsurv_sk._kernels.traced import influence

AREA_STEP = 1 / 400  # years; integrals over steps this short err by about 1e-9


class Equation(Protocol):
    """What a curve needs of a non-parametric method, to solve again on a finer grid."""

    @property
    def form(self) -> str: ...

    def hazard(self, grid: Grid) -> Hazard: ...

    def effective_size(self, grid: Grid, steps: Ints, y: Floats) -> Floats: ...

    def drift_until(self, grid: Grid, step: int, time: float, y: float) -> float: ...

    def weigh(self, u: Floats, v: Floats) -> Floats: ...

    def expected_hazard(self, grid: Grid) -> Floats: ...

    def disease_share(self, grid: Grid) -> tuple[Floats, Floats]: ...


def step_means(start: Floats, growth: Floats) -> Floats:
    """The mean over a step of a value that grows from `start` by the factor exp(`growth`)."""
    return start * ratio(np.expm1(growth), growth, empty=1.0)


def accumulated(hazard: Hazard, form: str) -> Estimate:
    """The estimate as each step ends."""
    cumulative = (hazard.jump - hazard.drift).cumsum(axis=-1)
    if form == "exponential":
        survival = np.exp(-cumulative)
    else:
        survival = hazard.product_limit() * np.exp(hazard.drift.cumsum(axis=-1))
    return Estimate(survival, hazard.variance.cumsum(axis=-1), cumulative)


class HazardCurve(Curve):
    """A curve that is exact at any time: many off its grid are found by solving on a finer one."""

    def __init__(
        self, method: Equation, grid: Grid, hazard: Hazard, coarser: HazardCurve | None = None
    ) -> None:
        self.method, self.grid, self.times, self.cohort = method, grid, grid.times, grid.cohort
        self.uncut = hazard
        self._latest: HazardCurve | None = None
        if coarser:
            self.runaway = coarser.runaway

    @cached_property
    def runaway(self) -> Runaway | None:
        return find_runaway(self.times, self.cohort.population.per_year, self.uncut)

    @cached_property
    def hazard(self) -> Hazard:
        if not self.runaway:
            return self.uncut
        return self.uncut.until(self.times <= self.runaway.start * (1 + ROUNDING))

    @cached_property
    def end(self) -> float:  # type: ignore[override]
        if self.runaway:
            return self.runaway.start
        return float(self.times[np.isfinite(self.hazard.jump)].max(initial=0))

    @cached_property
    def on_grid(self) -> Estimate:
        return accumulated(self.hazard, self.method.form)

    def at(self, times: Floats) -> Estimate:
        if times is self.times:
            return self.on_grid
        times = snap(times, self.times)
        steps = self.times.searchsorted(times)
        off = ((self.times.take(steps, mode="clip") != times) & (times <= self.end)).nonzero()[0]
        if len(off) > FEW_STEPS:
            curve = self.through(times)
            return Estimate(*(lookup(curve.times, values, times) for values in curve.on_grid))
        # Between two times of the grid nobody dies, and only the population term moves the curve.
        steps[off] -= 1
        lost = times > self.end * (1 + ROUNDING)
        survival, variance, hazard = (values.take(steps, mode="clip") for values in self.on_grid)
        survival[lost] = variance[lost] = hazard[lost] = np.nan
        for j in off:
            drift = self.method.drift_until(self.grid, steps[j] + 1, times[j], hazard[j])
            survival[j], hazard[j] = survival[j] * np.exp(drift), hazard[j] - drift
        return Estimate(survival, variance, hazard)

    def conditional(self, times: Floats, given: float) -> Estimate:
        # Not a ratio, since with late entry the curve can go on after it has been 0.
        times = snap(np.append(times, given), self.times)
        curve = self.through(times)
        later, (jump, drift, variance, stop, spared) = curve.times > times[-1], curve.hazard
        spared = None if spared is None else np.where(later, spared, 1)
        values = accumulated(
            Hazard(jump * later, drift * later, variance * later, stop, spared), self.method.form
        )
        return Estimate(*(lookup(curve.times, value, times[:-1]) for value in values))

    def restricted_mean(self, times: Floats) -> tuple[Floats, Floats]:
        times = snap(times, self.times)
        curve = self.finely_through(times)
        area = curve._area
        # A death at s moves the area after s: the variance is Σ (area(t) - area(s))² dVar(s).
        moments = [np.cumsum(curve.hazard.variance * area**p) for p in range(3)]
        variance = np.maximum(area**2 * moments[0] - 2 * area * moments[1] + moments[2], 0)
        return lookup(curve.times, area, times), lookup(curve.times, variance, times)

    def influence(self, times: Floats, measure: Measure = SURVIVAL) -> Iterator[Floats]:
        start = measure.given or 0.0
        times = snap(np.append(times, start), self.times)
        curve = self.finely_through(times) if measure.area else self.through(times)
        steps = np.minimum(np.searchsorted(curve.times, times[:-1]), len(curve.times) - 1)
        gains = curve.traced.log_gains(self.method.form)
        if measure.area:
            # A gain at s moves the area after s; the drift, on average half a step earlier.
            area, drift = curve._area, curve.traced.drift
            before = area * gains - np.diff(area, prepend=0) / 2 * drift
            moves = influence(self.cohort, [gains, before], steps)
            return (
                total * a - b
                for total, (a, b) in zip(lookup(curve.times, area, times[:-1]), moves, strict=True)
            )
        if measure.given is None:
            survival = self.values(times[:-1])
        else:
            survival = self.conditional(times[:-1], start).survival
            gains = gains * (curve.times > times[-1])
        return (
            s * log[0]
            for s, log in zip(survival, influence(self.cohort, [gains], steps), strict=True)
        )

    @cached_property
    def traced(self) -> Hazard:
        """The hazard, as a function of the patients' weights."""
        return self.method.hazard(self.grid.but(traced=True))

    @property
    def _area(self) -> Floats:
        means = step_means(self.on_grid.survival[:-1], self.hazard.drift[1:])
        return np.append(0, np.cumsum(means * np.diff(self.times)))

    def effective_size(self, times: Floats) -> Floats:
        times = snap(times, self.times)
        curve, sizes, known = (
            self.through(times),
            np.full(len(times), np.nan),
            times <= self.times[-1],
        )
        steps, y = (
            np.searchsorted(curve.times, times[known]),
            curve.on_grid.cumulative_hazard - curve.hazard.jump,
        )
        sizes[known] = self.method.effective_size(curve.grid, steps, y)
        return sizes

    def first_deaths(self, after: float) -> dict[str, float]:
        return {"": self.times[(self.hazard.jump > 0) & (self.times > after)].min(initial=np.inf)}

    def climbs(self) -> list[Climb]:
        return [self._climb]

    @cached_property
    def _runaway_note(self) -> Note:
        assert self.runaway
        return runaway_note(self.runaway, self.grid, self.on_grid.survival, self.method.weigh)

    @cached_property
    def _climb(self) -> Climb:
        return climb(self.times, self.cohort.population.per_year, log_path(self.hazard))

    def notes(self) -> list[Note]:
        notes = [
            Note(
                start,
                f"Nobody is at risk between times {start:g} and {end:g}, so the curve is flat "
                "there and leaves out whatever happened then.",
                until=end,
            )
            for start, end in self._find_gaps(self.grid)
        ]
        if (
            zero := self.times[self.on_grid.survival == 0].min(initial=np.inf)
        ) < self.cohort.time.max():
            text = (
                f"Everyone at risk at time {zero:g} dies, so the curve is 0 from there although "
                "others enter later. Use conditional survival from a later time."
            )
            notes.append(Note(zero, text, until=zero))
        if self.runaway:
            notes.append(self._runaway_note)
        elif self.hazard.stop:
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
        return self.through(times).grid, times

    def through(self, times: Floats) -> HazardCurve:
        """This curve, on a grid that holds `times`."""
        for curve in (self, self._latest):
            if curve is not None and with_times(curve.times, times) is curve.times:
                return curve
        grid = Grid(self.cohort, with_times(self.times, times))
        finer = self._latest = HazardCurve(self.method, grid, self.method.hazard(grid), self)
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
        # A grid that groups share can go on after this one's last exit.
        fills = fills[fills > empties.min(initial=len(grid))]
        return list(zip(grid.times[empties], grid.times[fills], strict=False))
