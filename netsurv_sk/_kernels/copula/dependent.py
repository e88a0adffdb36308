"""What the methods ask of the generalised equation: its grid, its sums and its effective size.

Each function takes None or an independent copula too, and then uses the faster sums of
`independent`. The weights a_i and c_i are defined in this package's `__init__`.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from netsurv_sk._cohort import Cohort
from netsurv_sk._copulas.base import Copula, is_independent
from netsurv_sk._copulas.families import Independence
from netsurv_sk._core.arrays import Bools, Floats, Ints, safe_divide, take_along_last_axis
from netsurv_sk._kernels.autodiff import value_of
from netsurv_sk._kernels.copula.adjoint import solve_differentiable
from netsurv_sk._kernels.copula.cases import scaled_grids
from netsurv_sk._kernels.copula.equation import (
    AT_RISK,
    AT_RISK_SQUARED,
    DEATH,
    DEATH_SQUARED,
    DISEASE_SHARE,
    Checkpoint,
    StepSum,
    solve,
    solve_partial_step,
)
from netsurv_sk._kernels.copula.moments import WeightedSet
from netsurv_sk._kernels.copula.solver import AFTER_JUMP, BEFORE_JUMP, STEP_START
from netsurv_sk._kernels.grid import Grid, PartialStep, subdivide, with_snapped_times
from netsurv_sk._kernels.independent.weighted import (
    FEW_STEPS,
    WeightedSums,
    effective_size,
    effective_size_directly,
    independent_sums,
    partial_population_term,
)
from netsurv_sk._kernels.search import last_reached

LONGEST_STEP = 1 / 90  # years
MAX_HAZARD_PER_STEP = 0.03  # the most that any patient's Λ_Pi may grow in one step
MAX_ADDED_STEPS = 1e5  # however high the rates


def fine_times(cohort: Cohort, factor: float = 1.0) -> Floats:
    """Return the event times and whole months, in steps short enough for a second-order rule.

    They serve for any factor on the population's rates up to this `factor`.
    """
    per_year = cohort.population.per_year
    last = cohort.event_times[..., -1:]
    months = np.arange(1, last.max() * 12 / per_year) * per_year / 12
    times = with_snapped_times(cohort.event_times, months)
    highest_rate = factor * cohort.reduce_by_cohort(np.maximum, cohort.highest_rate)
    longest = np.minimum(LONGEST_STEP, MAX_HAZARD_PER_STEP / np.maximum(highest_rate, 1)) * per_year
    return subdivide(times, np.maximum(longest, last / MAX_ADDED_STEPS))


def horizon_steps(
    cohort: Cohort, horizons: Floats, *other_times: Floats, factor: float = 1.0
) -> tuple[Floats, Ints]:
    """Return the times of a hypothesis test's grid, and the last step for each of `horizons`."""
    times = with_snapped_times(fine_times(cohort, factor), np.concatenate([horizons, *other_times]))
    return times, last_reached(horizons, times)


def weighted_sums(
    grid: Grid,
    copulas: Sequence[Copula | None],
    counted: Bools | None = None,
    *,
    with_population_term: bool = True,
    factors: Sequence[float] = (),
    checkpoint: Checkpoint | None = None,
) -> list[WeightedSums]:
    """Return the weighted sums under each of the `copulas`, differentiable if the grid is.

    All deaths move the estimate, and so the weights, but only those of the `counted` rows are
    reported. `with_population_term` is false if the events are deaths from the disease alone, so
    that no expected deaths need be subtracted. `factors`, if given, multiply the population's
    rates, one for each copula. A `checkpoint` cannot be used with a differentiable grid.
    """
    cohort = grid.cohort
    factors = factors or [1.0] * len(copulas)
    counted = cohort.event if counted is None else counted
    if all(map(is_independent, copulas)):
        grids = scaled_grids(grid, factors)
        sums = {scaled: independent_sums(scaled, counted) for scaled in dict.fromkeys(grids)}
        if with_population_term:
            return [sums[scaled] for scaled in grids]
        zeros = np.zeros(grid.times.shape)
        return [sums[scaled]._replace(population_term=zeros) for scaled in grids]

    wanted = [
        StepSum(WeightedSet("exits", cohort.weight * counted), DEATH, AFTER_JUMP),
        StepSum(WeightedSet("exits", cohort.squared_weight * counted), DEATH_SQUARED, AFTER_JUMP),
    ]
    explicit = [copula or Independence() for copula in copulas]
    if grid.differentiable:
        solutions = solve_differentiable(grid, explicit, wanted, with_population_term, factors)
    else:
        solutions = solve(grid, explicit, wanted, with_population_term, factors, checkpoint)
    return [
        WeightedSums(
            at_risk=each.at_risk,
            at_risk_range=each.at_risk_range,
            deaths=each.sums[0],
            deaths_squared=value_of(each.sums[1]),
            population_term=each.population_term,
            failure=each.failure,
        )
        for each in solutions
    ]


def dependent_population_term(step: PartialStep, y: float, copula: Copula | None) -> float:
    """Return the population term over part of a `step`, which starts from Λ_E = `y`."""
    if copula is None or is_independent(copula) or not len(step.weight):
        return partial_population_term(step, power=1)
    return solve_partial_step(step, copula, y)


def dependent_effective_size(
    grid: Grid, steps: Ints, y: Floats, copula: Copula | None, with_population_term: bool = True
) -> Floats:
    """Return Kish's effective size at `steps`, for the weights 1 / c_i.

    `y` is Λ_E just before the jump, in every step of the grid.
    """
    if copula is None or is_independent(copula):
        return effective_size(grid, steps, power=1)
    if steps.shape[-1] <= FEW_STEPS:

        def weights(step: Any, x: Floats) -> Floats:
            # 1 / c_i is u / C(u, v_i), and the common factor u cancels in the size.
            return 1 / copula.cdf(np.exp(-np.maximum(y.take(step), 0)), np.exp(-x))

        with np.errstate(all="ignore"):
            return effective_size_directly(grid, steps, weights, pooled=True)
    wanted = [
        StepSum(WeightedSet("end", grid.cohort.weight), AT_RISK, BEFORE_JUMP),
        StepSum(WeightedSet("end", grid.cohort.squared_weight), AT_RISK_SQUARED, BEFORE_JUMP),
    ]
    total, squares = solve(grid, [copula], wanted, with_population_term)[0].sums
    return take_along_last_axis(safe_divide(total**2, squares), steps)


def disease_share(
    grid: Grid, copula: Copula | None, with_population_term: bool = True
) -> tuple[Floats, Floats]:
    """Return Σ Y_i (a_i / c_i) / Σ Y_i, which turns the net hazard into the crude one.

    The first array is for each step's jump, and the second is the mean over the step.
    """
    if copula is None or is_independent(copula):
        return np.ones(len(grid)), np.ones(len(grid))
    weight = grid.cohort.weight
    wanted = [
        StepSum(WeightedSet("start", weight), DISEASE_SHARE, STEP_START),
        StepSum(WeightedSet("end", weight), DISEASE_SHARE, BEFORE_JUMP),
        StepSum(WeightedSet("end", weight), DISEASE_SHARE, AFTER_JUMP),
    ]
    solver = solve_differentiable if grid.differentiable else solve
    start, before_jump, after_jump = solver(grid, [copula], wanted, with_population_term)[0].sums
    at_risk = grid.weight_at_risk()
    return safe_divide(after_jump, at_risk), safe_divide((start + before_jump) / 2, at_risk)
