"""The generalised equation under any number of copulas, from one pass over the cohort."""

from collections.abc import Iterable, Sequence
from math import prod
from operator import methodcaller
from typing import Any, NamedTuple

import numpy as np

from netsurv_sk._copulas.base import Copula
from netsurv_sk._core.arrays import Floats
from netsurv_sk._core.threads import thread_map
from netsurv_sk._kernels.copula import solver
from netsurv_sk._kernels.copula.binning import ORDER
from netsurv_sk._kernels.copula.moments import Block, Channel, Step, blocks
from netsurv_sk._kernels.copula.solver import AFTER_JUMP, BEFORE_JUMP, STEP_START
from netsurv_sk._kernels.copula.surface import (
    SPLIT_X,
    SPLIT_Y,
    Integrand,
    Surface,
    bins_over,
    first_edges,
    halve,
)
from netsurv_sk._kernels.grid import Grid

# By their powers of a, b and c.
AT_RISK = Integrand((0, 0, -1))
POPULATION = Integrand((-1, 1, -1), integrated=True)
DEATH = Integrand((-1, 0, 0))
DEATH_SQUARED = Integrand((-2, 0, 0), tolerance=1e-3)
AT_RISK_SQUARED = Integrand((0, 0, -2), tolerance=1e-3)
DISEASE_SHARE = Integrand((1, 0, -1))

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


class Resumed(NamedTuple):
    """A step to go on from, and each copula's Λ_E as it starts. Earlier steps are left as 0."""

    step: int
    y: Sequence[float]


class Solution(NamedTuple):
    """Per step; NaN from where the equation could not be solved."""

    at_risk: Floats
    span: tuple[Floats, Floats]
    drift: Floats
    tallies: Any  # a row for each
    stop: Any  # as in `Hazard`
    y: Floats  # Λ_E as each step ends
    surface: Surface
    x_edges: Floats
    spans: list[tuple[int, int, float, float]]  # each block's steps, and its range of x


def solve(
    grid: Grid,
    copulas: Sequence[Copula],
    tallies: Sequence[Tally],
    drifts: bool,
    factors: Sequence[float] = (1.0,),
    resumed: Resumed | None = None,
) -> list[Solution]:
    """Solve the equation under each copula, one block of time after another.

    Each may have one of the `factors` on the rates. That stretches x and its bins alike, which
    leaves the moments as they are. The bins are as narrow as the highest factor needs.
    """
    cohort = grid.cohort
    equation = _equation(cohort.weight, cohort.weight * cohort.event)
    channels, integrands, slots = _slots([*equation, *tallies])
    first, starts = resumed or (0, [0.0] * len(copulas))
    paths = [
        _Path(Surface(copula, integrands), slots, drifts, grid.times.shape, first, y, factor)
        for copula, y, factor in zip(copulas, starts, factors, strict=True)
    ]
    smallest, most = min(path.surface.smallest for path in paths), max(factors)
    edges = first_edges(most * cohort.cumulative_hazard_at_exit.max(), smallest) / most
    for path in paths:
        edges = path.surface.refined(edges, path.factor)
    edges, spans = _follow(paths, blocks(grid, first), channels, edges)
    return [path.solution(len(equation), edges, spans) for path in paths]


def solve_step(step: Step, weight: Floats, copula: Copula, y: float) -> float:
    """The drift of one `step` from `y`."""
    channels, integrands, slots = _slots(_equation(weight, weight))
    path = _Path(Surface(copula, integrands), slots, True, (1,), 0, y)
    edges = path.surface.refined(first_edges(step.span[1], path.surface.smallest))
    _follow([path], [step], channels, edges)
    return np.nan if path.ended[0] else y - path.y[0]


def _equation(weight: Floats, dying: Floats) -> list[Tally]:
    start, end = Channel("start", weight), Channel("end", weight)
    return [
        Tally(start, AT_RISK, STEP_START),
        Tally(start, POPULATION, STEP_START),
        Tally(end, AT_RISK, AFTER_JUMP),
        Tally(end, POPULATION, BEFORE_JUMP),
        Tally(Channel("exits", dying), DEATH, AFTER_JUMP),
        Tally(end, AT_RISK, BEFORE_JUMP),
    ]


def _follow(
    paths: list["_Path"], parts: Iterable[Block | Step], channels: list[Channel], edges: Floats
) -> tuple[Floats, list[Any]]:
    """Take the paths through each block. Returns the bins of x, and the blocks' spans."""
    spans = []
    for block in parts:
        spans.append((block.steps.start, block.steps.stop, *block.span))
        while going := [path for path in paths if path.is_before(block.steps.stop)]:
            bins = bins_over(edges, *block.span)
            window = edges[bins.start : bins.stop + 1]
            moments = block.moments(window, channels)
            rough = thread_map(methodcaller("advance", block.steps, moments, edges, bins), going)
            if any(map(len, rough)):
                edges = np.union1d(edges, halve(window, np.concatenate(rough)))
        if all(path.ended.all() for path in paths):
            break
    return edges, spans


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
    """One copula's solution for each curve of a grid, as far as it has come."""

    def __init__(
        self,
        surface: Surface,
        slots: solver.Slots,
        drifts: bool,
        shape: tuple[int, ...],
        step: int,
        y: float,
        factor: float = 1.0,
    ) -> None:
        self.surface, self.slots, self.drifts, self.factor = surface, slots, drifts, factor
        self.shape, self._slots, curves = shape, np.array(slots), prod(shape[:-1])
        self.out = np.zeros((curves, shape[-1], len(slots.channel) + 2))
        self.step, self.y = np.full(curves, step), np.full(curves, y)
        self.ended = np.zeros(curves, dtype=np.intp)

    def is_before(self, step: int) -> bool:
        return bool(((self.step < step) & (self.ended == 0)).any())

    def advance(self, steps: range, moments: Floats, x_edges: Floats, bins: slice) -> np.ndarray:
        """Solve through `steps`, or return the bins of x that must be halved first."""
        surface, flat = self.surface, moments.reshape(len(moments), -1, *moments.shape[-2:])
        surface.reset(self.factor * x_edges, bins)
        while True:
            curve, cell, slot = solver.solve(
                flat,
                self._slots,
                *surface.cells,
                self.drifts,
                steps.start,
                steps.stop,
                self.step,
                self.y,
                self.ended,
                np.empty((len(surface.y_edges), solver.FIRST + ORDER * len(self.slots.channel))),
                self.out,
            )
            if curve < 0:
                return np.empty(0, dtype=np.intp)
            place = surface.cells.place[cell]
            if place < 0:
                surface.fill(cell)
                continue
            verdicts = surface.cells.verdicts[place, self.slots.integrand[slot]]
            later = moments[self.slots.channel[slot], curve, self.step[curve] - steps.start :]
            occupied = later[:, :, 0] != 0
            if (verdicts[occupied[0]] == SPLIT_Y).any():
                surface.split(cell)
            else:
                return np.flatnonzero((verdicts == SPLIT_X) & occupied.any(axis=0))

    def solution(self, first_tally: int, x_edges: Floats, spans: list[Any]) -> Solution:
        for curve in self.ended.nonzero()[0]:
            self.out[curve, self.step[curve] :] = np.nan
        columns = np.ascontiguousarray(self.out.transpose(2, 0, 1)).reshape(-1, *self.shape)
        span = columns[solver.D_START], columns[first_tally - 1]
        at_risk, tallies, (drift, y) = columns[solver.D_END], columns[first_tally:-2], columns[-2:]
        k, stops = self.factor, list(map(REASONS.get, self.ended.tolist()))
        bins = k * x_edges, [(first, stop, k * low, k * high) for first, stop, low, high in spans]
        stop = stops if self.shape[1:] else stops[0]
        return Solution(at_risk, span, drift, tallies, stop, y, self.surface, *bins)
