"""The weighted sums under any number of copulas."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from netsurv_sk._cohort import Cohort
from netsurv_sk._copulas.base import Copula, is_independent
from netsurv_sk._copulas.families import Independence
from netsurv_sk._core.arrays import Bools, Floats, Ints, picked, ratio
from netsurv_sk._kernels.copula.cases import scaled_grids
from netsurv_sk._kernels.copula.equation import (
    AT_RISK,
    AT_RISK_SQUARED,
    DEATH,
    DEATH_SQUARED,
    DISEASE_SHARE,
    Resumed,
    Solution,
    Tally,
    solve,
    solve_step,
)
from netsurv_sk._kernels.copula.moments import Channel, Step
from netsurv_sk._kernels.copula.solver import AFTER_JUMP, BEFORE_JUMP, STEP_START
from netsurv_sk._kernels.copula.traced_equation import solve_traced
from netsurv_sk._kernels.grid import Grid, holding, subdivide
from netsurv_sk._kernels.independent.weighted import (
    FEW_STEPS,
    WeightedSums,
    effective_size,
    independent_sums,
    sizes_one_by_one,
    weighted_drift,
)
from netsurv_sk._kernels.search import reached
from netsurv_sk._kernels.traced import plain


def fine_knots(cohort: Cohort, factor: float = 1.0) -> Floats:
    """The cohort's knots and whole months, in steps short enough for a second-order rule.

    They serve for any factor on the rates up to this `factor`.
    """
    per_year, last = cohort.population.per_year, cohort.event_times[..., -1:]
    knots = holding(cohort.event_times, np.arange(1, last.max() * 12 / per_year) * per_year / 12)
    peak = factor * cohort.by_curve(np.maximum, cohort.highest_rate)
    longest = np.minimum(1 / 90, 0.03 / np.maximum(peak, 1)) * per_year
    return subdivide(knots, np.maximum(longest, last / 1e5))


def weighted_sums(
    grid: Grid,
    copulas: Sequence[Copula | None],
    counted: Bools | None = None,
    *,
    drifts: bool = True,
    factors: Sequence[float] = (),
    resumed: Resumed | None = None,
) -> list[WeightedSums]:
    """Each copula's sums. All deaths move the estimate; only `counted` ones are summed.

    Without `drifts` there is no population term: the deaths are then the disease's own. Each copula
    may have one of the `factors` on the rates.
    """
    cohort, factors = grid.cohort, factors or [1.0] * len(copulas)
    counted = cohort.event if counted is None else counted
    if all(map(is_independent, copulas)):
        grids = scaled_grids(grid, factors)
        sums = {own: independent_sums(own, counted) for own in dict.fromkeys(grids)}
        still: Any = {} if drifts else {"drift": np.zeros(grid.times.shape)}
        return [sums[own]._replace(**still) for own in grids]
    tallies = [
        Tally(Channel("exits", cohort.weight * counted), DEATH, AFTER_JUMP),
        Tally(Channel("exits", cohort.squared_weight * counted), DEATH_SQUARED, AFTER_JUMP),
    ]
    solver = partial(solve, resumed=resumed) if resumed else _solver(grid)
    solutions = solver(
        grid, [copula or Independence() for copula in copulas], tallies, drifts, factors
    )
    return [
        WeightedSums(
            each.at_risk,
            each.span,
            each.tallies[0],
            plain(each.tallies[1]),
            each.drift,
            each.stop,
        )
        for each in solutions
    ]


def drift(weight: Floats, start: Floats, end: Floats, y: float, copula: Copula | None) -> float:
    """The population term of one step from Λ_E = `y`, as each Λ_Pi goes from `start` to `end`."""
    if copula is None or is_independent(copula) or not len(weight):
        return weighted_drift(weight, start, end, power=1)
    return solve_step(Step(start, end), weight, copula, y)


def dependent_effective_size(
    grid: Grid, steps: Ints, y: Floats, copula: Copula | None, drifts: bool = True
) -> Floats:
    """Kish's effective size for the weights 1 / c_i, where Λ_E is `y` before each step's jump."""
    if copula is None or is_independent(copula):
        return effective_size(grid, steps, power=1)
    if steps.shape[-1] <= FEW_STEPS:

        def weights(step: Any, x: Floats) -> Floats:
            return 1 / copula.cdf(np.exp(-np.maximum(y.take(step), 0)), np.exp(-x))

        with np.errstate(all="ignore"):
            return sizes_one_by_one(grid, steps, weights, pooled=True)
    tallies = [
        Tally(Channel("end", grid.cohort.weight), AT_RISK, BEFORE_JUMP),
        Tally(Channel("end", grid.cohort.squared_weight), AT_RISK_SQUARED, BEFORE_JUMP),
    ]
    total, squares = solve(grid, [copula], tallies, drifts)[0].tallies
    return picked(ratio(total**2, squares), steps)


def disease_share(grid: Grid, copula: Copula | None, drifts: bool = True) -> tuple[Floats, Floats]:
    """Σ Y (a / c) / Σ Y, which turns net hazard into crude: at each jump, and over each step."""
    if copula is None or is_independent(copula):
        return np.ones(len(grid)), np.ones(len(grid))
    tallies = [
        Tally(Channel(over, grid.cohort.weight), DISEASE_SHARE, moment)
        for over, moment in (("start", STEP_START), ("end", BEFORE_JUMP), ("end", AFTER_JUMP))
    ]
    (start, end, jump), at_risk = (
        _solver(grid)(grid, [copula], tallies, drifts)[0].tallies,
        grid.present(),
    )
    return ratio(jump, at_risk), ratio((start + end) / 2, at_risk)


def _solver(grid: Grid) -> Callable[..., list[Solution]]:
    return solve_traced if grid.traced else solve


def horizon_steps(
    cohort: Cohort, horizons: Floats, *further: Floats, factor: float = 1.0
) -> tuple[Floats, Ints]:
    """Times fine enough for a test, and the last step that counts for each horizon."""
    times = holding(fine_knots(cohort, factor), np.concatenate([horizons, *further]))
    return times, reached(horizons, times)
