"""The weighted counting processes from which the non-parametric estimators and tests are built.

With the weights w_i(t) = 1 / v_i(t) = exp(Λ_Pi(t)) and W = Σ Y_i w_i, Pohar Perme's estimator is

    dΛ_E = Σ w_i dN_i / W - Σ Y_i w_i dΛ_Pi / W,        d Var(Λ_E) = Σ w_i² dN_i / W².

The first term is the *jump*, at a time of death. The second is the *population term*, which acts
continuously. Because dw_i = w_i dΛ_Pi, its integral over a step is exactly the change in log W.

The other estimators under independence weight by exp(power · Λ_Pi) with another power: 0 for
Ederer II, and -1 for the expected survival of Ederer I and Hakulinen. Every term is also multiplied
by its row's own weight. Each sum has the shape of the grid's times.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from netsurv_sk._core.arrays import Bools, Floats, Ints, safe_divide, take_along_last_axis
from netsurv_sk._core.threads import CHUNK, thread_map
from netsurv_sk._kernels.autodiff import Differentiable, as_variables, value_of
from netsurv_sk._kernels.grid import Grid, PartialStep, sum_by_index
from netsurv_sk._kernels.independent.series import adjoint_of_staying, sum_staying

FEW_STEPS = 8  # up to so many, summing each risk set on its own is faster than a pass over all
POOLS_PER_UNIT = 2000  # of Λ_Pi, where rows with nearly equal Λ_Pi are pooled
POOL_FROM = 5 * POOLS_PER_UNIT  # rows in a risk set
JUMP_ROUNDING = 1e-13  # a jump that is so close to 1 takes the curve to 0


class Hazard(NamedTuple):
    """The excess hazard in each step of a grid: dΛ_E = jump - population_term.

    If the estimate cannot be continued, it is NaN from that step on and `failure` says why. For a
    batch, `failure` may be a list, with a reason or None for each cohort.
    """

    jump: Floats  # at the step's end, from the deaths there
    population_term: Floats  # over the step
    variance: Floats
    failure: Any = None
    # 1 - jump, summed on its own, since under one huge weight the subtraction would lose all digits
    jump_complement: Floats | None = None

    def product_limit(self) -> Floats:
        """Return Π (1 - jump) through each step."""
        if self.jump_complement is None:
            return product_limit(self.jump)
        return self.jump_complement.cumprod(axis=-1)

    def log_survival_increments(self, form: str) -> Floats:
        """Return what each step adds to log survival, in this `form` of the estimator.

        The "exponential" form is exp(-Λ_E). The other takes the product limit of the jumps.
        Where survival falls to 0 this is -inf, and its derivatives are taken as 0.
        """
        if form == "exponential":
            return self.population_term - self.jump
        if self.jump_complement is None:
            factor, least = 1 - self.jump, JUMP_ROUNDING
        else:
            factor, least = self.jump_complement, 0.0
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log(factor * (factor > least)) + self.population_term

    def only_in(self, kept: Bools) -> "Hazard":
        """Return this hazard in the `kept` steps, and NaN in the others."""
        blank = np.where(kept, 0, np.nan)
        return Hazard(
            self.jump + blank,
            self.population_term + blank,
            self.variance + blank,
            self.failure,
            None if self.jump_complement is None else self.jump_complement + blank,
        )


class WeightedSums(NamedTuple):
    """The sums behind a `Hazard`. Under a copula, other weights take the place of w_i."""

    at_risk: Floats  # W at the step's end, which divides the jump
    at_risk_range: tuple[Floats, Floats]  # W as the step starts, and just before its jump
    deaths: Floats  # Σ w_i dN_i
    deaths_squared: Floats  # Σ w_i² dN_i
    population_term: Floats  # ∫ Σ Y_i w_i dΛ_Pi / W
    failure: Any = None  # as in `Hazard`
    jump_complement: Floats | None = None

    def without_derivatives(self) -> "WeightedSums":
        return WeightedSums(*map(value_of, self))

    @property
    def mean_at_risk(self) -> Floats:
        """The mean of W over each step."""
        return logarithmic_mean(*self.at_risk_range)

    def hazard(self) -> Hazard:
        """Return the excess hazard that these sums estimate."""
        jump = safe_divide(self.deaths, self.at_risk)
        variance = safe_divide(self.deaths_squared, value_of(self.at_risk) ** 2)
        return Hazard(jump, self.population_term, variance, self.failure, self.jump_complement)


def product_limit(jump: Floats) -> Floats:
    """Return Π (1 - jump) through each step. A jump that is 1 but for rounding gives exactly 0."""
    factors: Floats = np.where(jump > 1 - JUMP_ROUNDING, 0.0, 1 - jump)
    return factors.cumprod(axis=-1)


def logarithmic_mean(start: Floats, end: Floats) -> Floats:
    """Return (end - start) / log(end / start), the mean of an exponential between the two."""
    a, b = value_of(start), value_of(end)
    growth = safe_divide(b - a, a)
    mean = a * safe_divide(growth, np.log1p(growth), empty=1.0)
    if not isinstance(start, Differentiable):
        return mean
    # d log mean = share · d log end + (1 - share) · d log start. As the growth goes to 0, the
    # formula for the share loses its digits, and its limit is a half. `linearised` serves only for
    # its derivatives.
    share = np.where(np.abs(growth) < 1e-4, 0.5, safe_divide(b - mean, b - a))
    linearised = mean * (share * safe_divide(end, b) + (1 - share) * safe_divide(start, a))
    return replace(linearised, value=mean)


# Sums over the risk set


class RiskSetSums(NamedTuple):
    """Σ weight · exp(power · Λ_Pi) over each step's risk set; for power 0, Σ weight · Λ_Pi."""

    start: Floats  # as the step starts
    end: Floats  # as it ends
    staying: Floats  # as it ends, without those who then leave


def weighted_risk(grid: Grid, power: int) -> RiskSetSums:
    """Return the sums for the cohort's own weights, differentiable if the grid is.

    The grid caches them. A pass for any power also gives those for power 0, Σ weight · Λ_Pi.
    """
    if power not in grid.cache:
        weight = grid.cohort.weight
        if power or "staying hazard" not in grid.cache:
            exponentials, grid.cache["staying hazard"] = sum_staying(grid, weight, power)
        staying = exponentials if power else grid.cache["staying hazard"]
        grid.cache[power] = _add_entries_and_exits(grid, weight, power, staying)
    sums = grid.cache[power]
    if grid.differentiable:
        return RiskSetSums(*as_variables(_WeightedRisk(grid, power), *sums))
    return sums


def _terms(weight: Floats | float, cumulative_hazard: Floats, power: int) -> Floats:
    """Return the terms of `RiskSetSums`, for rows with this Λ_Pi."""
    return weight * (np.exp(power * cumulative_hazard) if power else cumulative_hazard)


def _add_entries_and_exits(grid: Grid, weight: Floats, power: int, staying: Floats) -> RiskSetSums:
    """Complete the sums over those `staying` with the rows that enter or leave in each step."""
    cohort = grid.cohort
    if cohort.entry is None:  # Λ_Pi is 0 at entry
        at_entry = weight if power else np.zeros(len(weight))
    else:
        at_entry = _terms(weight, cohort.cumulative_hazard_at_entry, power)
    start = grid.sum_at_entry(at_entry)
    start[..., 1:] += staying[..., :-1]
    end = grid.sum_at_exit(_terms(weight, cohort.cumulative_hazard_at_exit, power))
    end += staying
    return RiskSetSums(start, end, staying)


class _WeightedRisk:
    """`weighted_risk` as `LinearSums`."""

    n_sums = len(RiskSetSums._fields)

    def __init__(self, grid: Grid, power: int) -> None:
        self.grid = grid
        self.cohort = grid.cohort
        self.power = power

    def adjoint(self, derivatives: Floats, stops: Ints) -> Iterator[Floats]:
        cohort, power = self.cohort, self.power
        first, last = self.grid.first_step, self.grid.last_step
        start, end, staying = derivatives.transpose(1, 0, 2)
        at_entry = start.take(first, axis=1) * _terms(1.0, cohort.cumulative_hazard_at_entry, power)
        at_exit = end.take(last, axis=1) * _terms(1.0, cohort.cumulative_hazard_at_exit, power)
        between = adjoint_of_staying(self.grid, power, start.T, (end + staying).T, stops)
        for stop, while_staying in zip(stops, between, strict=True):
            yield while_staying + at_entry * (first <= stop) + at_exit * (last <= stop)


# Hazards


def independent_sums(grid: Grid, counted: Bools | None = None) -> WeightedSums:
    """Return Pohar Perme's sums, over all deaths or over those of the `counted` rows."""
    cohort = grid.cohort
    start, end, staying = weighted_risk(grid, power=1)
    dies = cohort.event if counted is None else counted
    w = np.exp(cohort.cumulative_hazard_at_exit)
    surviving = staying + grid.weighted_exits(w * ~dies)
    w_of_death = w * dies
    return WeightedSums(
        at_risk=end,
        at_risk_range=(start, end),
        deaths=grid.weighted_exits(w_of_death),
        deaths_squared=grid.sum_at_exit(cohort.squared_weight * w_of_death * w_of_death),
        population_term=np.log(safe_divide(end, start, empty=1.0)),
        jump_complement=safe_divide(surviving, end, empty=1.0),
    )


def observed_hazard(grid: Grid) -> Hazard:
    """Return the Nelson-Aalen estimate of the all-cause hazard."""
    cohort = grid.cohort
    at_risk = grid.weight_at_risk()
    deaths_squared = grid.sum_at_exit(cohort.squared_weight * cohort.event)
    return Hazard(
        jump=safe_divide(grid.weighted_exits(cohort.event), at_risk),
        population_term=np.zeros(grid.times.shape),
        variance=safe_divide(deaths_squared, value_of(at_risk) ** 2),
    )


def expected_hazard(grid: Grid) -> Floats:
    """Return Ederer II's population hazard in each step, ∫ Σ Y_i dΛ_Pi / Σ Y_i."""
    start, end, _ = weighted_risk(grid, power=0)
    return safe_divide(end - start, grid.weight_at_risk())


def partial_population_term(step: PartialStep, power: int) -> float:
    """Return ∫ Σ w_i dΛ_Pi / Σ w_i over part of a `step`, for w_i = exp(power · Λ_Pi)."""
    if not len(step.weight):
        return 0.0
    before = _terms(step.weight, step.start, power).sum()
    after = _terms(step.weight, step.end, power).sum()
    return np.log(after / before) / power if power else (after - before) / step.weight.sum()


# Effective sample sizes


class _RiskSetRows(NamedTuple):
    """The rows at risk in one step of each cohort, or pools of those rows."""

    batch_index: Any  # of each row, or 0 for a single cohort
    cumulative_hazard: Floats  # Λ_Pi at the step's end
    weight: Floats
    squared_weight: Floats


def effective_size(grid: Grid, steps: Ints, power: int) -> Floats:
    """Return Kish's (Σ w_i)² / Σ w_i² over the risk sets of `steps`, for w_i = exp(power · Λ_Pi).

    For a batch, `steps` and the result have a row for each cohort.
    """
    cohort = grid.cohort
    if power == 0:
        total = grid.sum_at_risk(cohort.weight)
        squares = grid.sum_at_risk(cohort.squared_weight)
    elif steps.shape[-1] > FEW_STEPS:
        total = weighted_risk(grid, power).end
        staying = sum_staying(grid, cohort.squared_weight, 2 * power)[0]
        squares = _add_entries_and_exits(grid, cohort.squared_weight, 2 * power, staying).end
    else:
        return effective_size_directly(grid, steps, lambda _, hazard: np.exp(power * hazard))
    return safe_divide(
        take_along_last_axis(total, steps) ** 2, take_along_last_axis(squares, steps)
    )


def effective_size_directly(
    grid: Grid, steps: Ints, weights: Callable[[Any, Floats], Floats], pooled: bool = False
) -> Floats:
    """Return Kish's effective size at a few `steps`, by summing over each risk set in turn.

    ``weights(step, Λ_Pi)`` gives the rows' w_i, where `step` counts through the flattened grid.
    If that is costly, rows with nearly equal Λ_Pi may be `pooled`, which errs by about 1e-7.
    """
    by_time = np.atleast_2d(steps).T  # (n_times, n_cohorts)
    n_cohorts = by_time.shape[1]
    # The curves of a sensitivity analysis share their grid, and so these risk sets.
    risk_sets = grid.cache.setdefault("pooled risk sets", {}) if pooled else {}
    missing = sorted(set(map(tuple, by_time.tolist())) - set(risk_sets))
    if missing:
        risk_sets.update(zip(missing, _risk_sets(grid, np.array(missing), pooled), strict=True))

    def sum_by_cohort(rows: _RiskSetRows, values: Floats) -> Floats:
        return values.sum() if n_cohorts == 1 else sum_by_index(rows.batch_index, values, n_cohorts)

    total, squares = np.zeros((2, *by_time.shape))
    for k, own_steps in enumerate(by_time):
        rows = risk_sets[tuple(own_steps.tolist())]
        flat_steps = own_steps + len(grid) * np.arange(n_cohorts)
        w = weights(flat_steps[rows.batch_index], rows.cumulative_hazard)
        total[k] = sum_by_cohort(rows, rows.weight * w)
        squares[k] = sum_by_cohort(rows, rows.squared_weight * w * w)
    return safe_divide(total**2, squares).T.reshape(steps.shape)


def _risk_sets(grid: Grid, steps: Ints, pooled: bool) -> list[_RiskSetRows]:
    """Return the risk sets of increasing `steps`, of shape (n_times, n_cohorts)."""
    cohort = grid.cohort
    weight, squared_weight = cohort.weight, cohort.squared_weight
    times = take_along_last_axis(np.atleast_2d(grid.times), steps.T).max(axis=0)
    hazards = cohort.population.cumulative_hazards_at(times, until=cohort.time)

    def risk_set(k: int) -> _RiskSetRows:
        if steps.shape[1] == 1:
            rows = grid.rows_at_risk(steps[k, 0])
            found = _RiskSetRows(0, hazards[:, k][rows], weight[rows], squared_weight[rows])
            return _pool(found) if pooled and len(rows) >= POOL_FROM else found
        rows = grid.rows_at_risk(steps[k].repeat(np.diff(cohort.batch_bounds)))
        batch_index = grid.batch_index[rows].astype(np.intp)
        return _RiskSetRows(batch_index, hazards[:, k][rows], weight[rows], squared_weight[rows])

    if len(cohort) > CHUNK:
        return thread_map(risk_set, range(len(steps)))
    return [risk_set(k) for k in range(len(steps))]


def _pool(rows: _RiskSetRows) -> _RiskSetRows:
    """Replace the rows in each narrow range of Λ_Pi by one, at their weighted mean."""
    pool = (rows.cumulative_hazard * POOLS_PER_UNIT).astype(np.intp)
    hazard = sum_by_index(pool, rows.cumulative_hazard * rows.weight, 0)
    weight = sum_by_index(pool, rows.weight, 0)
    squared_weight = sum_by_index(pool, rows.squared_weight, 0)
    used = weight > 0
    return _RiskSetRows(0, hazard[used] / weight[used], weight[used], squared_weight[used])
