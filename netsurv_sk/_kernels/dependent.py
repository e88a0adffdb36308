"""The weighted sums under any number of copulas, from one pass over the cohort."""

from collections.abc import Sequence
from operator import methodcaller
from typing import NamedTuple

import numpy as np

from netsurv_sk._cohort import Cohort
from netsurv_sk._copulas.base import Copula, is_independent
from netsurv_sk._copulas.families import Independence
from netsurv_sk._core.arrays import Bools, Floats, Ints
from netsurv_sk._core.threads import CHUNK, thread_map
from netsurv_sk._kernels import solver
from netsurv_sk._kernels.grid import Grid, holding, subdivide
from netsurv_sk._kernels.moments import Channel, Scratch, blocks
from netsurv_sk._kernels.search import snap
from netsurv_sk._kernels.solver import AFTER_JUMP, BEFORE_JUMP, STEP_START
from netsurv_sk._kernels.surface import SPLIT_X, SPLIT_Y, Integrand, Surface, first_edges, halve
from netsurv_sk._kernels.weighted import (
    WeightedSums,
    effective_size,
    independent_sums,
    log_mean,
    ratio,
)

AT_RISK = Integrand(lambda w: 1 / w.c)
POPULATION = Integrand(lambda w: w.b / (w.a * w.c), integrated=True)
DEATH = Integrand(lambda w: 1 / w.a)
DEATH_SQUARED = Integrand(lambda w: w.a**-2, tolerance=1e-3)
AT_RISK_SQUARED = Integrand(lambda w: w.c**-2, tolerance=1e-3)
DISEASE_SHARE = Integrand(lambda w: w.a / w.c)

REASONS = {
    solver.NO_ROOT: "too few are at risk for the jump at that death to have a solution up to 1",
    solver.IMPOSSIBLE: "a patient is seen where the copula leaves them no chance, or next to "
    "none, so the data contradict the assumed dependence",
    solver.RUNAWAY: "the copula's population term drives the estimate past 1 and up without bound",
}


class Tally(NamedTuple):
    """A sum to report in each step."""

    channel: Channel
    integrand: Integrand
    moment: int


class Solution(NamedTuple):
    """Per step; NaN from where the equation could not be solved."""

    at_risk: Floats
    mean_at_risk: Floats
    drift: Floats
    tallies: Floats
    stop: str | None


def fine_knots(cohort: Cohort) -> Floats:
    """The cohort's knots and whole months, in steps short enough for a second-order rule."""
    per_year, knots = cohort.population.per_year, cohort.knots
    months = np.arange(1, knots[-1] * 12 / per_year) * per_year / 12
    knots = np.union1d(knots, np.minimum(snap(months, knots), knots[-1]))
    longest = min(1 / 90, 0.03 / max(cohort.exposure[1].max(), 1)) * per_year
    return subdivide(knots, max(longest, knots[-1] / 1e5))


def weighted_sums(
    grid: Grid,
    copulas: Sequence[Copula | None],
    counted: Bools | None = None,
    *,
    drifts: bool = True,
) -> list[WeightedSums]:
    """Each copula's sums. All deaths move the estimate; only `counted` ones are summed.

    Without `drifts` there is no population term: the deaths are then the disease's own.
    """
    cohort = grid.cohort
    counted = cohort.event if counted is None else counted
    if all(map(is_independent, copulas)):
        sums = independent_sums(grid, counted)
        return [sums if drifts else sums._replace(drift=np.zeros(len(grid)))] * len(copulas)
    tallies = [
        Tally(Channel("exits", cohort.weight * counted), DEATH, AFTER_JUMP),
        Tally(Channel("exits", cohort.squared_weight * counted), DEATH_SQUARED, AFTER_JUMP),
    ]
    solutions = solve(grid, [copula or Independence() for copula in copulas], tallies, drifts)
    return [
        WeightedSums(at_risk, mean, deaths, squared, drift, stop)
        for at_risk, mean, drift, (deaths, squared), stop in solutions
    ]


def dependent_effective_size(
    grid: Grid, steps: Ints, copula: Copula | None, drifts: bool = True
) -> Floats:
    """Kish's effective size for the weights 1 / c_i."""
    if copula is None or is_independent(copula):
        return effective_size(grid, steps, power=1)
    tallies = [
        Tally(Channel("end", grid.cohort.weight), AT_RISK, BEFORE_JUMP),
        Tally(Channel("end", grid.cohort.squared_weight), AT_RISK_SQUARED, BEFORE_JUMP),
    ]
    total, squares = solve(grid, [copula], tallies, drifts)[0].tallies
    return ratio(total**2, squares)[steps]


def disease_share(grid: Grid, copula: Copula | None, drifts: bool = True) -> tuple[Floats, Floats]:
    """Σ Y (a / c) / Σ Y, which turns net hazard into crude: at each jump, and over each step."""
    if copula is None or is_independent(copula):
        return np.ones(len(grid)), np.ones(len(grid))
    weight = grid.cohort.weight
    tallies = [
        Tally(Channel(over, weight), DISEASE_SHARE, moment)
        for over, moment in (("start", STEP_START), ("end", BEFORE_JUMP), ("end", AFTER_JUMP))
    ]
    start, end, jump = solve(grid, [copula], tallies, drifts)[0].tallies
    at_risk = grid.at_risk(weight)
    return ratio(jump, at_risk), ratio((start + end) / 2, at_risk)


def solve(
    grid: Grid, copulas: Sequence[Copula], tallies: Sequence[Tally], drifts: bool
) -> list[Solution]:
    """Solve the equation under each copula, one block of time after another."""
    weight = grid.cohort.weight
    start, end = Channel("start", weight), Channel("end", weight)
    equation = [
        Tally(start, AT_RISK, STEP_START),
        Tally(start, POPULATION, STEP_START),
        Tally(end, AT_RISK, AFTER_JUMP),
        Tally(end, POPULATION, BEFORE_JUMP),
        Tally(Channel("exits", weight * grid.cohort.event), DEATH, AFTER_JUMP),
        Tally(end, AT_RISK, BEFORE_JUMP),
    ]
    channels, integrands, slots = _slots([*equation, *tallies])
    paths = [_Path(Surface(copula, integrands), slots, drifts, len(grid)) for copula in copulas]
    smallest = min(path.surface.smallest for path in paths)
    edges, scratch = first_edges(grid.cohort.exposure[0].max(), smallest), Scratch()
    for path in paths if len(grid.cohort) > CHUNK else ():
        edges = path.surface.refined(edges)
    for block in blocks(grid):
        while going := [path for path in paths if not path.stop and path.step < block.steps.stop]:
            low, high = np.searchsorted(edges, block.span, side="right")
            window = edges[max(low - 1, 0) : max(high, 1) + 1]
            moments = block.moments(window, channels, scratch)
            rough = thread_map(methodcaller("advance", block.steps, moments, window), going)
            edges = np.union1d(edges, halve(window, np.concatenate(rough)))
        if all(path.stop for path in paths):
            break
    return [path.solution(len(equation)) for path in paths]


def _slots(tallies: Sequence[Tally]) -> tuple[list[Channel], list[Integrand], solver.Slots]:
    """The distinct channels and integrands, and where each tally finds its own."""
    channels: list[Channel] = []
    places = []
    for over, weight in (tally.channel for tally in tallies):
        same = [c.over == over and np.array_equal(c.weight, weight) for c in channels]
        places.append(same.index(True) if any(same) else len(channels))
        channels += [] if any(same) else [Channel(over, weight)]
    integrands = list(dict.fromkeys(tally.integrand for tally in tallies))
    pairs = [
        (place, integrands.index(t.integrand)) for place, t in zip(places, tallies, strict=True)
    ]
    rows = [(*pair, t.moment, pairs.index(pair)) for pair, t in zip(pairs, tallies, strict=True)]
    return channels, integrands, solver.Slots(*np.transpose(rows).copy())


class _Path:
    """One copula's solution, as far as it has come."""

    def __init__(self, surface: Surface, slots: solver.Slots, drifts: bool, steps: int) -> None:
        self.surface, self.slots, self.drifts = surface, slots, drifts
        self.out = np.empty((steps, len(slots.channel) + 1))
        self.step, self.y = 0, 0.0
        self.stop: str | None = None

    def advance(self, steps: range, moments: Floats, x_edges: Floats) -> np.ndarray:
        """Solve through `steps`, or return the bins of x that must be halved first."""
        surface, out = self.surface, self.out[steps.start : steps.stop]
        surface.reset(x_edges)
        flat = moments.reshape(*moments.shape[:2], -1)
        while True:
            status, k, self.y, cell, slot = solver.solve(
                flat,
                self.slots,
                surface.cells,
                self.drifts,
                self.step - steps.start,
                self.y,
                out,
            )
            self.step = steps.start + k
            if status != solver.NEEDS_CELL:
                self.stop = REASONS.get(status)
                return np.empty(0, dtype=np.intp)
            place = surface.cells.place[cell]
            if place < 0:
                surface.fill(cell)
                continue
            verdicts = surface.cells.verdicts[place, self.slots.integrand[slot]]
            occupied = moments[k:, self.slots.channel[slot], :, 0] != 0
            if (verdicts[occupied[0]] == SPLIT_Y).any():
                surface.split(cell)
            else:
                return np.flatnonzero((verdicts == SPLIT_X) & occupied.any(axis=0))

    def solution(self, first_tally: int) -> Solution:
        self.out[self.step :] = np.nan
        columns = np.ascontiguousarray(self.out.T)
        mean = log_mean(columns[solver.D_START], columns[first_tally - 1])
        return Solution(
            columns[solver.D_END], mean, columns[-1], columns[first_tally:-1], self.stop
        )


def horizon_steps(cohort: Cohort, horizons: Floats) -> tuple[Floats, Ints]:
    """Times fine enough for a test, and the last step that counts for each horizon."""
    times = holding(fine_knots(cohort), horizons)
    return times, np.searchsorted(times, snap(horizons, times), side="right") - 1
