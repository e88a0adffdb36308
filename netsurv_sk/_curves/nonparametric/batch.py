"""Many small cohorts' curves, estimated in one vectorised pass.

Arrays have shape (n_cohorts, n_steps) on the grid, and (n_cohorts, n_times) at the times that a
survival table asks for. Fitting each cohort separately is slower, because numpy's overhead for each
call then dominates.
"""

from typing import NamedTuple

import numpy as np

from netsurv_sk._cohort import Cohort
from netsurv_sk._core.arrays import Bools, Floats, safe_divide, take_along_last_axis
from netsurv_sk._core.caching import cached_property
from netsurv_sk._core.threads import allow_other_threads
from netsurv_sk._core.units import ROUNDING
from netsurv_sk._curves.curve import Curve, Estimate, Note, Support, YearlyRise
from netsurv_sk._curves.nonparametric.hazard import (
    HazardCurve,
    HazardEstimator,
    accumulate,
    is_interrupted,
)
from netsurv_sk._curves.reliability.divergence import (
    is_notable,
    is_steep,
    may_pass_ceiling,
    rise_bounds,
)
from netsurv_sk._kernels.grid import Grid
from netsurv_sk._kernels.independent.weighted import Hazard, observed_hazard, product_limit
from netsurv_sk._kernels.search import last_reached


class TabulatedValues(NamedTuple):
    """What a survival table asks of a curve, at some times."""

    survival: Floats
    log_variance: Floats
    cumulative_hazard: Floats
    at_risk: Floats
    effective_size: Floats
    observed: Floats
    expected: Floats


class CurveBatch:
    """The hazards that a `method` estimates on the `grid` of a batch of cohorts.

    Attributes
    ----------
    n_steps : int array of shape (n_cohorts, 1)
        Each curve's number of steps, without the padding.
    first_death : array of shape (n_cohorts,)
        The time of each curve's first jump; infinite if it has none.
    is_regular : bool array of shape (n_cohorts,)
        Whether each curve is sure not to diverge, rise or need a note. Most are, and then need
        not be examined one by one.
    """

    def __init__(self, method: HazardEstimator, grid: Grid) -> None:
        self.method = method
        self.grid = grid
        self.hazard = method.hazard(grid)
        self.n_steps = grid.cohort.reduce_by_cohort(np.maximum, grid.last_step) + 1
        self.first_death = np.where(self.hazard.jump > 0, grid.times, np.inf).min(axis=1)
        self.is_regular = ~self._needs_examining()

    def _needs_examining(self) -> Bools:
        """Apply the rules for a single curve to upper bounds on each curve's rise."""
        grid = self.grid
        per_year = grid.cohort.population.per_year
        largest, last = rise_bounds(grid.times, per_year, self.hazard, self.n_steps - 1)
        suspect = (
            np.isnan(largest) | may_pass_ceiling(largest) | is_steep(largest) | is_notable(last)
        )
        if grid.cohort.entry is not None:
            is_own_step = np.arange(len(grid)) < self.n_steps
            suspect |= (is_interrupted(grid, self.hazard) & is_own_step).any(axis=1)
        return suspect

    def curves(self, times: Floats) -> list[Curve]:
        """Return the curves, and tabulate them all in advance at `times`, which the grid holds."""
        curves: list[Curve] = [BatchedCurve(self, k) for k in range(len(self.n_steps))]
        ends = np.array([[curve.end] for curve in curves])
        self._times = np.unique(times)
        self._by_request: dict[bytes, list[TabulatedValues] | None] = {}
        with allow_other_threads():
            self._values = np.stack(self._tabulate(ends), axis=1)  # (n_cohorts, field, n_times)
        return curves

    def _tabulate(self, ends: Floats) -> TabulatedValues:
        """Return all the curves' values at `_times`. Each is NaN past its end, (n_cohorts, 1)."""
        grid, method, hazard = self.grid, self.method, self.hazard
        if (ends < grid.times[:, -1:]).any():
            hazard = hazard.only_in(grid.times <= ends * (1 + ROUNDING))
        steps = np.minimum(last_reached(self._times, grid.times), self.n_steps - 1)
        survival, variance, cumulative = accumulate(hazard, method.form)
        cumulative_expected = method.expected_hazard(grid).cumsum(axis=1)
        tabulated = TabulatedValues(
            survival=take_along_last_axis(survival, steps),
            log_variance=take_along_last_axis(variance, steps),
            cumulative_hazard=take_along_last_axis(cumulative, steps),
            at_risk=take_along_last_axis(grid.number_at_risk(), steps),
            effective_size=method.effective_size(grid, steps, cumulative - hazard.jump),
            observed=take_along_last_axis(product_limit(observed_hazard(grid).jump), steps),
            expected=np.exp(-take_along_last_axis(cumulative_expected, steps)),
        )
        past_follow_up = self._times > grid.times[:, -1:] * (1 + ROUNDING)
        for values in tabulated:
            values[past_follow_up] = 0 if values is tabulated.at_risk else np.nan
        return tabulated

    def values_at(self, times: Floats) -> list[TabulatedValues] | None:
        """Return each curve's values at `times`; None unless all of those were tabulated."""
        key = times.tobytes()  # every curve asks for the same times
        if key not in self._by_request:
            found = None
            if np.isin(times, self._times).all():
                selected = self._values[..., self._times.searchsorted(times)]
                found = [TabulatedValues(*own) for own in selected]
            self._by_request[key] = found
        return self._by_request[key]


class BatchedCurve(HazardCurve):
    """Curve `k` of a `batch`.

    It answers from the batch's tabulated values where it can. For anything else it makes its own
    cohort, grid and hazard on first use, and answers as any `HazardCurve` does.
    """

    def __init__(self, batch: CurveBatch, k: int) -> None:
        self.batch = batch
        self.k = k
        self.method = batch.method
        self.times = batch.grid.times[k, : batch.n_steps[k, 0]]
        self.is_regular = batch.is_regular[k]
        self._latest_finer = None  # `HazardCurve.__init__` is skipped, since it needs the grid
        if self.is_regular:  # these override cached properties, which would search for a divergence
            self.divergence = None
            self.end = float(self.times[-1])

    @cached_property
    def cohort(self) -> Cohort:  # type: ignore[override]
        whole = self.batch.grid.cohort
        rows = slice(*whole.batch_bounds[self.k : self.k + 2])
        return whole.take(rows).copy_with(batch_index=None)

    @cached_property
    def grid(self) -> Grid:  # type: ignore[override]
        return Grid(self.cohort, self.times)

    @cached_property
    def uncut_hazard(self) -> Hazard:  # type: ignore[override]
        jump, population_term, variance, failures, complement = self.batch.hazard
        own = self.k, slice(len(self.times))
        return Hazard(
            jump[own],
            population_term[own],
            variance[own],
            None if failures is None else failures[self.k],
            None if complement is None else complement[own],
        )

    def _ready(self, times: Floats) -> TabulatedValues | None:
        values = self.batch.values_at(times)
        return None if values is None else values[self.k]

    def at(self, times: Floats) -> Estimate:
        ready = self._ready(times)
        if ready is None:
            return super().at(times)
        return Estimate(ready.survival, ready.log_variance, ready.cumulative_hazard)

    def support(self, times: Floats) -> Support:
        ready = self._ready(times)
        if ready is None:
            return super().support(times)
        return Support(ready.at_risk, ready.effective_size)

    def effective_size(self, times: Floats) -> Floats:
        ready = self._ready(times)
        return super().effective_size(times) if ready is None else ready.effective_size

    def observed(self, times: Floats, given: float | None = None) -> Floats:
        ready = self._ready(times if given is None else np.append(times, given))
        return super().observed(times, given) if ready is None else _since(ready.observed, given)

    def expected(self, times: Floats, given: float | None = None) -> Floats:
        ready = self._ready(times if given is None else np.append(times, given))
        return super().expected(times, given) if ready is None else _since(ready.expected, given)

    def first_deaths(self, after: float) -> dict[str, float]:
        first = self.batch.first_death[self.k]
        return {"": first} if after < first <= self.end else super().first_deaths(after)

    def yearly_rises(self) -> list[YearlyRise]:
        return [] if self.is_regular else super().yearly_rises()

    def notes(self) -> list[Note]:
        if self.is_regular:
            return []
        has_late_entry = self.batch.grid.cohort.entry is not None
        if has_late_entry or self.divergence or self.uncut_hazard.failure:
            return super().notes()
        return []


def _since(survival: Floats, given: float | None) -> Floats:
    """Condition `survival` on any time `given`, at which its value has been appended last."""
    return survival if given is None else safe_divide(survival[:-1], survival[-1], np.nan)
