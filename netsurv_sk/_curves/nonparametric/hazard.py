"""The curve of a non-parametric estimator, from its excess hazard in each step of a grid.

With dΛ_E = jump - population term in each step, net survival has one of two forms:

    product-limit:   S = Π (1 - jump) × exp(Σ population term)
    exponential:     S = exp(-Λ_E)

It falls at deaths and rises between them, and can pass 1. The plug-in variance of log S is the sum
of the steps' variances.

Where the weights of a few very old survivors make the curve rise without bound, it is said to
diverge, and is NaN from there (`reliability/divergence.py`). The curve's own arrays have shape
(n_steps,). `Curve` says what each of its methods returns.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from netsurv_sk._core.arrays import Bools, Floats, Ints, safe_divide
from netsurv_sk._core.caching import cached_property
from netsurv_sk._core.units import ROUNDING
from netsurv_sk._curves.curve import SURVIVAL, Curve, Estimand, Estimate, Note, YearlyRise
from netsurv_sk._curves.reliability.divergence import (
    Divergence,
    divergence_note,
    find_divergence,
    log_survival_path,
    yearly_rise,
)
from netsurv_sk._kernels.autodiff import influence, masked
from netsurv_sk._kernels.grid import Grid, lookup, subdivide, with_times
from netsurv_sk._kernels.independent.weighted import FEW_STEPS, Hazard
from netsurv_sk._kernels.search import snap

AREA_STEP = 1 / 400  # years; integrals over steps this short err by about 1e-9


class HazardEstimator(Protocol):
    """What a curve needs of the method that made it. `HazardMethod` has the usual definitions.

    `y` is the cumulative excess hazard Λ_E, `u` is net survival and `v` is population survival.
    """

    @property
    def form(self) -> str: ...

    def hazard(self, grid: Grid) -> Hazard:
        """Return the excess hazard in each step."""

    def effective_size(self, grid: Grid, steps: Ints, y: Floats) -> Floats:
        """Return Kish's (Σ w)² / Σ w² for the weights of those at risk at `steps`."""

    def population_term_until(self, grid: Grid, step: int, time: float, y: float) -> float:
        """Return the population term of `step` up to a `time` within it."""

    def death_weight(self, u: Floats, v: Floats) -> Floats:
        """Return the weight that the estimator gives to a death."""

    def expected_hazard(self, grid: Grid) -> Floats:
        """Return the population's hazard in each step."""

    def disease_share(self, grid: Grid) -> tuple[Floats, Floats]:
        """Return the factors from the net hazard to the crude: at each jump, and over each step."""


def accumulate(hazard: Hazard, form: str) -> Estimate:
    """Return the estimate at the end of each step, in the given `form`."""
    cumulative = (hazard.jump - hazard.population_term).cumsum(axis=-1)
    if form == "exponential":
        survival = np.exp(-cumulative)
    else:
        survival = hazard.product_limit() * np.exp(hazard.population_term.cumsum(axis=-1))
    return Estimate(survival, hazard.variance.cumsum(axis=-1), cumulative)


def is_interrupted(grid: Grid, hazard: Hazard) -> Bools:
    """Return, for each step, whether nobody is at risk in it or the curve has fallen to 0 by then.

    With late entry a curve can go on after such a step, and then needs a note.
    """
    return ~grid.anyone_at_risk | (hazard.product_limit() == 0)


class HazardCurve(Curve):
    """The curve of a `hazard` that a `method` has estimated on a `grid`.

    It is exact at any time. For a few times between those of the grid it adds the population term
    up to each. For many, it runs the method again on a finer grid. Such a finer curve takes over
    the divergence of the `coarser` one, so that both end at the same time.
    """

    def __init__(
        self,
        method: HazardEstimator,
        grid: Grid,
        hazard: Hazard,
        coarser: HazardCurve | None = None,
    ) -> None:
        self.method = method
        self.grid = grid
        self.times = grid.times
        self.cohort = grid.cohort
        self.uncut_hazard = hazard
        self._latest_finer: HazardCurve | None = None
        if coarser:
            self.divergence = coarser.divergence

    @cached_property
    def divergence(self) -> Divergence | None:
        """Where the curve diverges, if it does."""
        return find_divergence(self.times, self.cohort.population.per_year, self.uncut_hazard)

    @cached_property
    def hazard(self) -> Hazard:
        """The excess hazard in each step; NaN once the curve diverges."""
        if not self.divergence:
            return self.uncut_hazard
        return self.uncut_hazard.only_in(self.times <= self.divergence.start * (1 + ROUNDING))

    @cached_property
    def differentiable_hazard(self) -> Hazard:
        """The hazard, with its derivatives with respect to the patients' weights."""
        return self.method.hazard(self.grid.copy_with(differentiable=True))

    @cached_property
    def end(self) -> float:  # type: ignore[override]
        if self.divergence:
            return self.divergence.start
        return float(self.times[np.isfinite(self.hazard.jump)].max(initial=0))

    @cached_property
    def on_grid(self) -> Estimate:
        """The estimate at each of the grid's times."""
        return accumulate(self.hazard, self.method.form)

    def refined(self, times: Floats) -> HazardCurve:
        """Return this curve on a grid that holds `times`. The latest finer one is kept."""
        for curve in (self, self._latest_finer):
            if curve is not None and with_times(curve.times, times) is curve.times:
                return curve
        grid = Grid(self.cohort, with_times(self.times, times))
        finer = self._latest_finer = HazardCurve(self.method, grid, self.method.hazard(grid), self)
        return finer

    def refined_for_area(self, times: Floats) -> HazardCurve:
        """Return this curve on a grid that holds `times`, and is fine enough to integrate over."""
        longest = AREA_STEP * self.cohort.population.per_year
        return self.refined(np.append(subdivide(self.times, longest), times))

    def at(self, times: Floats) -> Estimate:
        if times is self.times:
            return self.on_grid
        times = snap(times, self.times)
        steps = self.times.searchsorted(times)
        is_between = (self.times.take(steps, mode="clip") != times) & (times <= self.end)
        between = is_between.nonzero()[0]
        if len(between) > FEW_STEPS:
            curve = self.refined(times)
            return Estimate(*(lookup(curve.times, values, times) for values in curve.on_grid))

        # Between two times of the grid nobody dies, so start from the earlier one and add only
        # the population term.
        steps[between] -= 1
        survival, variance, cumulative = (each.take(steps, mode="clip") for each in self.on_grid)
        unknown = times > self.end * (1 + ROUNDING)
        survival[unknown] = variance[unknown] = cumulative[unknown] = np.nan
        for j in between:
            term = self.method.population_term_until(
                self.grid, steps[j] + 1, times[j], cumulative[j]
            )
            survival[j] *= np.exp(term)
            cumulative[j] -= term
        return Estimate(survival, variance, cumulative)

    def conditional(self, times: Floats, given: float) -> Estimate:
        # The later steps are accumulated anew. A ratio would fail where, with late entry, the
        # curve goes on after it has been 0.
        snapped = snap(np.append(times, given), self.times)
        curve = self.refined(snapped)
        later = curve.times > snapped[-1]
        hazard = curve.hazard
        complement = hazard.jump_complement  # 1 - jump, where it is summed apart for precision
        later_hazard = hazard._replace(
            jump=hazard.jump * later,
            population_term=hazard.population_term * later,
            variance=hazard.variance * later,
            jump_complement=None if complement is None else np.where(later, complement, 1),
        )
        estimate = accumulate(later_hazard, self.method.form)
        return Estimate(*(lookup(curve.times, values, snapped[:-1]) for values in estimate))

    def restricted_mean(self, times: Floats) -> tuple[Floats, Floats]:
        times = snap(times, self.times)
        curve = self.refined_for_area(times)
        area = curve._area()
        # A death at s changes the area after s, so the variance is Σ (A(t) - A(s))² dVar(s).
        # Expanding the square leaves three cumulative sums.
        sum_0, sum_1, sum_2 = (np.cumsum(curve.hazard.variance * area**p) for p in range(3))
        variance = np.maximum(area**2 * sum_0 - 2 * area * sum_1 + sum_2, 0)
        return lookup(curve.times, area, times), lookup(curve.times, variance, times)

    def _area(self) -> Floats:
        """Return the area A under the curve up to each of the grid's times."""
        # Within a step the curve grows exponentially, by the population term.
        growth = self.hazard.population_term[1:]
        means = self.on_grid.survival[:-1] * safe_divide(np.expm1(growth), growth, empty=1.0)
        return np.append(0, np.cumsum(means * np.diff(self.times)))

    def influence(self, times: Floats, estimand: Estimand = SURVIVAL) -> Iterator[Floats]:
        given = estimand.given or 0.0
        snapped = snap(np.append(times, given), self.times)
        times = snapped[:-1]
        curve = self.refined_for_area(snapped) if estimand.area else self.refined(snapped)
        steps = np.minimum(np.searchsorted(curve.times, times), len(curve.times) - 1)
        increments = curve.differentiable_hazard.log_survival_increments(self.method.form)
        if estimand.area:
            return curve._area_influence(increments, times, steps)
        if estimand.given is None:
            survival = self.values(times)
        else:
            survival = self.conditional(times, given).survival
            increments = masked(increments, curve.times > snapped[-1])
        on_log = influence(self.cohort, [increments], steps)
        return (value * each[0] for value, each in zip(survival, on_log, strict=True))

    def _area_influence(self, increments: Floats, times: Floats, steps: Ints) -> Iterator[Floats]:
        """Yield the influence on the area up to `times`, from log survival's `increments`.

        A change d in the increment at s changes the area up to t by (A(t) - A(s)) d. The population
        term acts on average half a step before the step's end.
        """
        area = self._area()
        half_step = np.diff(area, prepend=0) / 2
        area_weighted = area * increments - half_step * self.differentiable_hazard.population_term
        influences = influence(self.cohort, [increments, area_weighted], steps)
        totals = lookup(self.times, area, times)
        return (
            total * on_log - on_product
            for total, (on_log, on_product) in zip(totals, influences, strict=True)
        )

    def effective_size(self, times: Floats) -> Floats:
        times = snap(times, self.times)
        curve = self.refined(times)
        known = times <= self.times[-1]
        steps = np.searchsorted(curve.times, times[known])
        before_jump = curve.on_grid.cumulative_hazard - curve.hazard.jump
        sizes = np.full(len(times), np.nan)
        sizes[known] = self.method.effective_size(curve.grid, steps, before_jump)
        return sizes

    def _expected_hazard(self, grid: Grid) -> Floats:
        return self.method.expected_hazard(grid)

    def _grid_through(self, times: Floats) -> tuple[Grid, Floats]:
        times = snap(times, self.times)
        return self.refined(times).grid, times

    def first_deaths(self, after: float) -> dict[str, float]:
        whole_curve = ""  # a standardised curve has a key for each age band
        return {
            whole_curve: self.times[(self.hazard.jump > 0) & (self.times > after)].min(
                initial=np.inf
            )
        }

    def yearly_rises(self) -> list[YearlyRise]:
        return [self._yearly_rise]

    @cached_property
    def _yearly_rise(self) -> YearlyRise:
        """How far log survival has risen in the year up to each time; a large rise is suspect."""
        per_year = self.cohort.population.per_year
        return yearly_rise(self.times, per_year, log_survival_path(self.hazard))

    def notes(self) -> list[Note]:
        return [*self._interruption_notes(), *self._end_notes]

    def _interruption_notes(self) -> list[Note]:
        """Return the notes on a gap in the risk set or a fall to 0, after which others enter."""
        notes = []
        for start, end in _empty_intervals(self.grid):
            text = (
                f"Nobody is at risk between times {start:g} and {end:g}, so the curve is flat "
                "there and leaves out whatever happened then."
            )
            notes.append(Note(start, text, until=end))
        first_zero = self.times[self.on_grid.survival == 0].min(initial=np.inf)
        if first_zero < self.cohort.time.max():
            text = (
                f"Everyone at risk at time {first_zero:g} dies, so the curve is 0 from there "
                "although others enter later. Use conditional survival from a later time."
            )
            notes.append(Note(first_zero, text, until=first_zero))
        return notes

    @cached_property
    def _end_notes(self) -> list[Note]:
        """The note on why the curve ends early: it diverges, or a copula's equation fails."""
        if self.divergence:
            survival, weight = self.on_grid.survival, self.method.death_weight
            return [divergence_note(self.divergence, self.grid, survival, weight)]
        if self.hazard.failure:
            time = self.times[np.isnan(self.hazard.jump).argmax()]
            text = (
                f"The curve ends at time {time:g} and is NaN from there, because "
                f"{self.hazard.failure}. The earlier part stands."
            )
            return [Note(time, text)]
        return []


def _empty_intervals(grid: Grid) -> list[tuple[float, float]]:
    """Return the intervals of time with nobody at risk, between the first entry and the last."""
    if grid.cohort.entry is None:
        return []
    change = np.diff(grid.anyone_at_risk.astype(np.int8))
    empties, refills = np.flatnonzero(change < 0), np.flatnonzero(change > 0)
    refills = refills[refills > empties.min(initial=len(grid))]
    # A grid that groups share can go on after this one's last exit, which is then not refilled.
    return list(zip(grid.times[empties], grid.times[refills], strict=False))
