"""The generalised Pohar Perme equation under any number of copulas, in one pass over the cohort.

For each block of steps, the cohort's moments are made once and every copula's solution is advanced
through the block. The solver stops where a cell of its surface is missing or too coarse. A bin of
y is then tabulated or halved for that copula alone. A bin of x is halved for all of them, and the
block's moments are made again.

x = Λ_Pi, y = Λ_E, the weights a, b and c, and D = Σ Y_i / c_i are as in this package's `__init__`.
"""

from collections.abc import Iterable, Sequence
from math import prod
from operator import methodcaller
from typing import Any, NamedTuple

import numpy as np

from netsurv_sk._copulas.base import Copula
from netsurv_sk._core.arrays import Floats, Ints
from netsurv_sk._core.threads import thread_map
from netsurv_sk._kernels.copula import solver
from netsurv_sk._kernels.copula.binning import N_POWERS
from netsurv_sk._kernels.copula.moments import PartialStepBlock, StepBlock, WeightedSet, step_blocks
from netsurv_sk._kernels.copula.solver import AFTER_JUMP, BEFORE_JUMP, STEP_START
from netsurv_sk._kernels.copula.surface import (
    SPLIT_X,
    SPLIT_Y,
    Integrand,
    Surface,
    bins_covering,
    halve,
    initial_edges,
)
from netsurv_sk._kernels.grid import Grid, PartialStep

AT_RISK = Integrand((0, 0, -1))  # 1 / c
POPULATION = Integrand((-1, 1, -1), integrated=True)  # ∫ b / (a c) dx
DEATH = Integrand((-1, 0, 0))  # 1 / a
DEATH_SQUARED = Integrand((-2, 0, 0), tolerance=1e-3)  # 1 / a²
AT_RISK_SQUARED = Integrand((0, 0, -2), tolerance=1e-3)  # 1 / c²
DISEASE_SHARE = Integrand((1, 0, -1))  # a / c

# Each completes the sentence "The curve ends ... because".
FAILURES = {
    solver.NO_ROOT: "too few are at risk for the jump at that death to have a solution up to 1",
    solver.IMPOSSIBLE: "a patient is seen where the copula leaves them no chance, or next to "
    "none, so the data contradict the assumed dependence",
    solver.DIVERGED: "the copula's population term drives the estimate past 1 and up without bound",
}


class StepSum(NamedTuple):
    """A sum to report in each step: an integrand over a set of rows, at the y of one stage."""

    rows: WeightedSet
    integrand: Integrand
    stage: int  # STEP_START, BEFORE_JUMP or AFTER_JUMP


class Checkpoint(NamedTuple):
    """A step from which to continue earlier solutions, and each copula's Λ_E as that step starts.

    A sensitivity analysis over Kendall's τ first solves up to its last horizon, and goes on only
    with the curves that may be diverging there. Skipping their early steps saves up to 40% of its
    time.
    """

    step: int
    y: Sequence[float]


class BlockRange(NamedTuple):
    """The steps of one block, and the range of x in it."""

    steps: range
    lowest: float
    highest: float


class EquationSolution(NamedTuple):
    """The solution under one copula, in each step; NaN from where the equation failed."""

    at_risk: Floats  # D after the jump
    at_risk_range: tuple[Floats, Floats]  # D as the step starts, and just before its jump
    population_term: Floats
    sums: Any  # each `StepSum` that was asked for, along the first axis
    failure: Any  # as in `Hazard`
    y: Floats  # Λ_E as each step ends
    # The adjoint uses the same polynomials.
    surface: Surface
    x_edges: Floats
    block_ranges: list[BlockRange]


def solve(
    grid: Grid,
    copulas: Sequence[Copula],
    wanted: Sequence[StepSum],
    with_population_term: bool,
    factors: Sequence[float] = (1.0,),
    checkpoint: Checkpoint | None = None,
) -> list[EquationSolution]:
    """Solve the equation under each of the `copulas`, and report the `wanted` sums.

    Each copula has one of the `factors` on the population's rates. A factor multiplies x and the
    edges of its bins alike, which leaves the moments as they are. So the bins are shared, and are
    as narrow as the highest factor needs. With a `checkpoint`, earlier steps are left as 0.
    """
    cohort = grid.cohort
    own_sums = _equation_sums(cohort.weight, cohort.weight * cohort.event)
    sets, integrands, sums = _index_sums([*own_sums, *wanted])
    first_step, first_y = checkpoint or Checkpoint(0, [0.0] * len(copulas))
    integrators = [
        _Integrator(
            Surface(copula, integrands),
            sums,
            with_population_term,
            grid.times.shape,
            first_step,
            y,
            factor,
        )
        for copula, y, factor in zip(copulas, first_y, factors, strict=True)
    ]

    smallest_bin = min(each.surface.smallest_bin for each in integrators)
    top_factor = max(factors)
    highest_x = top_factor * cohort.cumulative_hazard_at_exit.max()
    x_edges = initial_edges(highest_x, smallest_bin) / top_factor
    for each in integrators:
        x_edges = each.surface.refined(x_edges, each.factor)

    x_edges, ranges = _advance_all(integrators, step_blocks(grid, first_step), sets, x_edges)
    return [each.solution(len(own_sums), x_edges, ranges) for each in integrators]


def solve_partial_step(step: PartialStep, copula: Copula, y: float) -> float:
    """Return the population term over part of a `step`, which starts from Λ_E = `y`."""
    block = PartialStepBlock(step)
    sets, integrands, sums = _index_sums(_equation_sums(step.weight, step.weight))
    surface = Surface(copula, integrands)
    integrator = _Integrator(surface, sums, with_population_term=True, shape=(1,), step=0, y=y)
    x_edges = surface.refined(initial_edges(block.x_range[1], surface.smallest_bin))
    _advance_all([integrator], [block], sets, x_edges)
    return np.nan if integrator.failure[0] else y - integrator.y[0]


def _equation_sums(weight: Floats, death_weight: Floats) -> list[StepSum]:
    """Return the five sums that the solver needs, in its order, and then D before the jump."""
    start, end = WeightedSet("start", weight), WeightedSet("end", weight)
    return [
        StepSum(start, AT_RISK, STEP_START),
        StepSum(start, POPULATION, STEP_START),
        StepSum(end, AT_RISK, AFTER_JUMP),
        StepSum(end, POPULATION, BEFORE_JUMP),
        StepSum(WeightedSet("exits", death_weight), DEATH, AFTER_JUMP),
        StepSum(end, AT_RISK, BEFORE_JUMP),
    ]


def _index_sums(sums: Sequence[StepSum]) -> tuple[list[WeightedSet], list[Integrand], Ints]:
    """Return the distinct sets and integrands of `sums`, and the solver's array that indexes them.

    That array has shape (4, n_sums); `solver.SET` and the constants beside it name its rows.
    """
    sets: list[WeightedSet] = []

    def index_of(rows: WeightedSet) -> int:
        for k, known in enumerate(sets):
            if known.over == rows.over and np.array_equal(known.weight, rows.weight):
                return k
        sets.append(rows)
        return len(sets) - 1

    integrands = list(dict.fromkeys(each.integrand for each in sums))
    pairs = [(index_of(each.rows), integrands.index(each.integrand)) for each in sums]
    columns = [(*pair, s.stage, pairs.index(pair)) for pair, s in zip(pairs, sums, strict=True)]
    return sets, integrands, np.transpose(columns).copy()


def _advance_all(
    integrators: list["_Integrator"],
    blocks: Iterable[StepBlock | PartialStepBlock],
    sets: list[WeightedSet],
    x_edges: Floats,
) -> tuple[Floats, list[BlockRange]]:
    """Advance the solutions through the `blocks`. Return the final edges, and their ranges."""
    ranges = []
    for block in blocks:
        ranges.append(BlockRange(block.steps, *block.x_range))
        while pending := [each for each in integrators if each.is_before(block.steps.stop)]:
            x_bins = bins_covering(x_edges, *block.x_range)
            used_edges = x_edges[x_bins.start : x_bins.stop + 1]
            moments = block.moments(used_edges, sets)
            advance = methodcaller("advance", block.steps, moments, x_edges, x_bins)
            too_wide = thread_map(advance, pending)
            if any(map(len, too_wide)):
                x_edges = np.union1d(x_edges, halve(used_edges, np.concatenate(too_wide)))
        if all(each.failure.all() for each in integrators):
            break
    return x_edges, ranges


class _Integrator:
    """One copula's solution for each cohort of a grid, as far as it has been advanced.

    `shape` is that of the grid's times. The solution starts at `step`, from Λ_E = `y`.
    """

    def __init__(
        self,
        surface: Surface,
        sums: Ints,
        with_population_term: bool,
        shape: tuple[int, ...],
        step: int,
        y: float,
        factor: float = 1.0,
    ) -> None:
        self.surface = surface
        self.sums = sums
        self.with_population_term = with_population_term
        self.shape = shape
        self.factor = factor
        n_cohorts = prod(shape[:-1])
        self.next_step = np.full(n_cohorts, step)
        self.y = np.full(n_cohorts, y)
        self.failure = np.zeros(n_cohorts, dtype=np.intp)
        # The columns are the sums, then the population term, and last y at the step's end.
        self.out = np.zeros((n_cohorts, shape[-1], sums.shape[1] + 2))

    def is_before(self, step: int) -> bool:
        """Return whether some solution that has not failed has yet to reach `step`."""
        return bool(((self.next_step < step) & (self.failure == 0)).any())

    def advance(self, steps: range, moments: Floats, x_edges: Floats, x_bins: slice) -> Ints:
        """Solve through `steps`, or else return those of the `x_bins` that must first be halved."""
        surface = self.surface
        surface.select(self.factor * x_edges, x_bins)
        flat_moments = moments.reshape(len(moments), -1, *moments.shape[-2:])
        row_length = solver.COEFFICIENTS + N_POWERS * self.sums.shape[1]
        while True:
            cohort, y_bin, sum_index = solver.solve_block(
                flat_moments,
                self.sums,
                *surface.arrays,
                self.with_population_term,
                steps.start,
                steps.stop,
                self.next_step,
                self.y,
                self.failure,
                np.empty((len(surface.y_edges), row_length)),
                self.out,
            )
            if cohort < 0:  # the block is done
                return np.empty(0, dtype=np.intp)
            index = surface.arrays.position[y_bin]
            if index < 0:
                surface.fill(y_bin)
                continue
            status = surface.arrays.status[index, self.sums[solver.INTEGRAND, sum_index]]
            step = self.next_step[cohort] - steps.start
            # Whether each bin of x holds anyone: (this step and the block's later ones, n_bins)
            occupied = moments[self.sums[solver.SET, sum_index], cohort, step:, :, 0] != 0
            if (status[occupied[0]] == SPLIT_Y).any():
                surface.split(y_bin)
            else:  # halve at once all that the rest of the block could need
                return np.flatnonzero((status == SPLIT_X) & occupied.any(axis=0))

    def solution(self, n_own: int, x_edges: Floats, ranges: list[BlockRange]) -> EquationSolution:
        """Return the finished solution, of whose sums the first `n_own` are `_equation_sums`."""
        for cohort in self.failure.nonzero()[0]:
            self.out[cohort, self.next_step[cohort] :] = np.nan
        columns = np.ascontiguousarray(self.out.transpose(2, 0, 1)).reshape(-1, *self.shape)
        failures = [FAILURES.get(code) for code in self.failure.tolist()]
        factor = self.factor
        return EquationSolution(
            at_risk=columns[solver.D_END],
            at_risk_range=(columns[solver.D_START], columns[n_own - 1]),
            population_term=columns[-2],
            sums=columns[n_own:-2],
            failure=failures if len(self.shape) > 1 else failures[0],
            y=columns[-1],
            surface=self.surface,
            x_edges=factor * x_edges,
            block_ranges=[BlockRange(s, factor * low, factor * high) for s, low, high in ranges],
        )
