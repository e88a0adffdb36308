"""The weighted counting processes from which the estimators and tests are built."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from netsurv_sk._core.arrays import Bools, Floats, Ints, picked, ratio
from netsurv_sk._core.threads import CHUNK, thread_map
from netsurv_sk._kernels.grid import Grid, tally
from netsurv_sk._kernels.independent.risk_set import risk_set_sums, terms, weighted_risk
from netsurv_sk._kernels.traced import Traced, plain

POOLS_PER_UNIT = 2000  # of Λ_Pi
FEW_STEPS = 8  # up to here, summing each risk set on its own beats a sweep over all of them


class Hazard(NamedTuple):
    """The excess hazard in each step of a grid: dΛ_E = jump - drift.

    If the estimate cannot go on, it is NaN from that step and `stop` says why. A stack's may have
    a list of reasons, one for each curve.
    """

    jump: Floats  # at the step's end, from the deaths there
    drift: Floats  # over the step, from the population
    variance: Floats
    stop: Any = None
    spared: Floats | None = None  # 1 - jump, where one huge weight could cancel all its digits

    def product_limit(self) -> Floats:
        """Π (1 - jump)."""
        return product_limit(self.jump) if self.spared is None else self.spared.cumprod(axis=-1)

    def log_gains(self, form: str) -> Floats:
        """What each step adds to the logarithm of survival; nothing where it falls to 0."""
        if form == "exponential":
            return self.drift - self.jump
        spared = 1 - self.jump if self.spared is None else self.spared
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log(spared * (spared > 1e-13 * (self.spared is None))) + self.drift

    def until(self, kept: Bools) -> "Hazard":
        """NaN but in the `kept` steps."""
        blank = np.where(kept, 0, np.nan)
        spared = None if self.spared is None else self.spared + blank
        return Hazard(
            self.jump + blank, self.drift + blank, self.variance + blank, self.stop, spared
        )


class WeightedSums(NamedTuple):
    """Sums in each step of a grid, in the notation of independence, with w_i = 1 / v_i."""

    at_risk: Floats  # W = Σ Y_i w_i, at the step's end
    span: tuple[Floats, Floats]  # W as the step starts, and just before its jump
    deaths: Floats  # Σ w_i dN_i
    deaths_squared: Floats  # Σ w_i² dN_i
    drift: Floats  # ∫ Σ Y_i w_i dΛ_Pi / W
    stop: Any = None
    spared: Floats | None = None

    def untraced(self) -> "WeightedSums":
        return WeightedSums(*map(plain, self))

    @property
    def mean_at_risk(self) -> Floats:
        """The mean of W over the step."""
        return log_mean(*self.span)

    def hazard(self) -> Hazard:
        jump, variance = (
            ratio(self.deaths, self.at_risk),
            ratio(self.deaths_squared, plain(self.at_risk) ** 2),
        )
        return Hazard(jump, self.drift, variance, self.stop, self.spared)


def log_mean(start: Floats, end: Floats) -> Floats:
    """The mean of a value that goes exponentially from `start` to `end`."""
    a, b = plain(start), plain(end)
    growth = ratio(b - a, a)
    mean = a * ratio(growth, np.log1p(growth), empty=1.0)
    if not isinstance(start, Traced):
        return mean
    # The exact slope cancels as the growth goes to 0.
    share = np.where(np.abs(growth) < 1e-4, 0.5, ratio(b - mean, b - a))
    return replace(mean * (share * ratio(end, b) + (1 - share) * ratio(start, a)), value=mean)


def independent_sums(grid: Grid, counted: Bools | None = None) -> WeightedSums:
    """Pohar Perme's sums, over all deaths or only the `counted` ones."""
    cohort = grid.cohort
    start, end, staying = weighted_risk(grid, power=1)
    # dw_i = w_i dΛ_Pi, so the population term is exactly the change in log W.
    drift = np.log(ratio(end, start, empty=1.0))
    w = np.exp(cohort.cumulative_hazard_at_exit)
    dying = cohort.event if counted is None else counted
    staying = staying + grid.exits(w * ~dying)
    w = w * dying
    return WeightedSums(
        at_risk=end,
        span=(start, end),
        deaths=grid.exits(w),
        deaths_squared=grid.at_exit(cohort.squared_weight * w * w),
        drift=drift,
        spared=ratio(staying, end, empty=1.0),
    )


def observed_hazard(grid: Grid) -> Hazard:
    """The all-cause hazard of Nelson and Aalen."""
    cohort = grid.cohort
    at_risk = grid.present()
    return Hazard(
        jump=ratio(grid.exits(cohort.event), at_risk),
        drift=np.zeros(grid.times.shape),
        variance=ratio(grid.at_exit(cohort.squared_weight * cohort.event), plain(at_risk) ** 2),
    )


def expected_hazard(grid: Grid) -> Floats:
    """Ederer II's population hazard in each step: ∫ Σ Y_i dΛ_Pi / Σ Y_i."""
    start, end, _ = weighted_risk(grid, power=0)
    return ratio(end - start, grid.present())


def weighted_drift(weight: Floats, start: Floats, end: Floats, power: int) -> float:
    """The mean gain of Λ_Pi from `start` to `end`, under weights that go as exp(power · Λ_Pi)."""
    if not len(weight):
        return 0.0
    before, after = (terms(weight, x, power).sum() for x in (start, end))
    return np.log(after / before) / power if power else (after - before) / weight.sum()


def effective_size(grid: Grid, steps: Ints, power: int) -> Floats:
    """Kish's (Σ w_i)² / Σ w_i² over the risk sets of `steps`, for w_i = exp(power · Λ_Pi)."""
    cohort = grid.cohort
    if power == 0:
        total, squares = map(grid.at_risk, (cohort.weight, cohort.squared_weight))
    elif steps.shape[-1] > FEW_STEPS:
        total = weighted_risk(grid, power).end
        squares = risk_set_sums(grid, cohort.squared_weight, 2 * power).end
    else:
        return sizes_one_by_one(grid, steps, lambda at, x: np.exp(power * x))
    return ratio(picked(total, steps) ** 2, picked(squares, steps))


def sizes_one_by_one(
    grid: Grid, steps: Ints, weights: Callable[[Any, Floats], Floats], pooled: bool = False
) -> Floats:
    """Kish's size at a few `steps`, for `weights` that are a function of the step and Λ_Pi.

    If those are dear, patients may be `pooled` by Λ_Pi, which errs by about 1e-7. In a stack, a
    step is a place among all of its rows' steps.
    """
    by_time = np.atleast_2d(steps).T
    total, squares = np.zeros((2, *by_time.shape))
    known = grid.known.setdefault("pools", {}) if pooled else {}  # a sweep's curves share a grid
    new = sorted({*map(tuple, by_time.tolist())} - {*known})
    known.update(zip(new, _risk_sets(grid, np.array(new), pooled), strict=True) if new else ())
    for k, own in enumerate(by_time):
        curve, x, weight, squared = known[tuple(own.tolist())]
        w = weights((own + len(grid) * np.arange(len(own)))[curve], x)
        total[k], squares[k] = (
            _sums(curve, each, len(own)) for each in (weight * w, squared * w * w)
        )
    return ratio(total**2, squares).T.reshape(steps.shape)


def _sums(curve: Any, values: Floats, count: int) -> Any:
    return values.sum() if count == 1 else tally(curve, values, count)


def _risk_sets(grid: Grid, steps: Ints, pooled: bool) -> list[tuple[Any, ...]]:
    """For each row of rising `steps`, from one walk: the curve, Λ_Pi and weights of its rows."""
    cohort, alone = grid.cohort, steps.shape[1] == 1
    weight, squared = cohort.weight, cohort.squared_weight
    times = picked(np.atleast_2d(grid.times), steps.T).max(axis=0)
    hazards = cohort.population.hazards_at(times, until=cohort.time)

    def risk_set(k: int) -> tuple[Any, ...]:
        rows = grid.rows_in(steps[k, 0] if alone else steps[k].repeat(np.diff(cohort.bounds)))
        found = hazards[:, k][rows], weight[rows], squared[rows]
        if not alone:
            return grid.curve[rows].astype(np.intp), *found
        return 0, *(_pools(*found) if pooled and len(rows) >= POOLS_PER_UNIT * 5 else found)

    return list((thread_map if len(cohort) > CHUNK else map)(risk_set, range(len(steps))))


def _pools(x: Floats, weight: Floats, squared: Floats) -> tuple[Floats, Floats, Floats]:
    pool = (x * POOLS_PER_UNIT).astype(np.intp)
    moment, total, squares = (tally(pool, each, 0) for each in (x * weight, weight, squared))
    return moment[total > 0] / total[total > 0], total[total > 0], squares[total > 0]


def product_limit(jump: Floats) -> Floats:
    """Π (1 - jump). A jump that is 1 but for rounding takes the curve to exactly 0."""
    spared: Floats = np.where(jump > 1 - 1e-13, 0.0, 1 - jump)
    return spared.cumprod(axis=-1)
