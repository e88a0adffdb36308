"""A cohort collapsed, at each time, to a few moments of x_i = Λ_Pi(t) in each bin of x.

Any function that is a polynomial on each bin can then be summed over the risk set at a cost that
does not grow with the cohort. The moments depend on neither the copula nor the estimate.

On a piece of follow-up x is linear in t, so its powers are polynomials in t, and they are
accumulated as the series of `risk_set` are.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import reduce
from math import comb, prod
from operator import iadd
from typing import Any, NamedTuple

import numpy as np

from netsurv_sk._core.arrays import Floats, Ints
from netsurv_sk._core.compile import inline, kernel
from netsurv_sk._core.threads import chunks, thread_map
from netsurv_sk._kernels.grid import Grid
from netsurv_sk._kernels.pieces import PIECE, cut, make_walkers, most_pieces, remaining
from netsurv_sk._kernels.search import Ruler, count_before, find_cell
from netsurv_sk._kernels.vector import move

ORDER = 8  # powers 0 to 7 of x, scaled to [-1, 1] on its bin
ROW = 48  # the products αⁱβʲ with i + j < 8, in four rows of 8 and four of 4
STEEPEST = 16.0  # a piece that crosses its bin faster is added time by time, or it would cancel
BINOMIALS = np.array([[comb(i + j, j) for i in range(ORDER)] for j in range(ORDER)], dtype=float)


class Channel(NamedTuple):
    """Whom a sum runs over: a step's risk set at its "start" or "end", or its "exits"."""

    over: str
    weight: Floats


class Block:
    """The follow-up in the steps `opening` to `closing - 1`, ready to be binned."""

    def __init__(self, grid: Grid, steps: range, ends: tuple[Ints, Ints], pieces: list) -> None:
        self.grid, self.steps, self.pieces = grid, steps, pieces
        self.entering, self.leaving = ends
        spans = [_span(grid.years.times, part) for part in pieces]
        hazards = [
            grid.cohort.hazard_at_entry[self.entering],
            grid.cohort.exposure[0][self.leaving],
        ]
        reached = np.concatenate([np.ravel(spans), *hazards])
        reached = reached[np.isfinite(reached)]
        self.span = (reached.min(), reached.max()) if len(reached) else (0.0, 0.0)

    def moments(self, edges: Floats, channels: Sequence[Channel], scratch: Scratch) -> Floats:
        """An array of (step, channel, bin, power). `edges` must cover `span`."""
        grid, cohort, opening = self.grid, self.grid.cohort, self.steps.start
        out = np.zeros((len(self.steps), len(channels), len(edges) - 1, ORDER))
        staying: dict[int, Floats] = {}
        for c, (over, weight) in enumerate(channels):
            if over == "start":
                rows, step, x = self.entering, grid.first, cohort.hazard_at_entry
            else:
                rows, step, x = self.leaving, grid.last, cohort.exposure[0]
            _add_points(rows, step, opening, x, weight, edges, c, out)
            if over == "exits":
                continue
            if id(weight) not in staying:
                staying[id(weight)] = self._staying(edges, weight, scratch)
            # The first row of `staying` is the time before the block's first step.
            out[:, c] += staying[id(weight)][:-1] if over == "start" else staying[id(weight)][1:]
        return out

    def _staying(self, edges: Floats, weight: Floats, scratch: Scratch) -> Floats:
        origin, years = self.steps.start - 1, self.grid.years
        shape = (len(edges) - 1, len(self.steps) + 2)

        def run(task: int) -> Floats:
            out = np.zeros((len(self.steps) + 1, len(edges) - 1, ORDER))
            changes, heads = scratch.zeros(task, (*shape, ROW)), np.zeros(shape, dtype=np.int32)
            times = years.times[np.maximum(np.arange(origin, self.steps.stop), 0)]
            _expand(self.pieces[task], weight, years, origin, times, edges, changes, heads, out)
            _accumulate(changes, heads, times, out)
            return out

        return reduce(iadd, thread_map(run, range(len(self.pieces))))


class Step:
    """As a `Block`, for one step without deaths in which each x goes from `start` to `end`."""

    steps = range(1)

    def __init__(self, start: Floats, end: Floats) -> None:
        self._x, self.span = {"start": start.copy(), "end": end.copy()}, (start.min(), end.max())

    def moments(self, edges: Floats, channels: Sequence[Channel], scratch: Scratch) -> Floats:
        out, n = np.zeros((1, len(channels), len(edges) - 1, ORDER)), len(self._x["end"])
        rows, step = np.arange(n), np.zeros(n, dtype=np.int32)
        for c, (over, weight) in enumerate(channels):
            if over in self._x:
                _add_points(rows, step, 0, self._x[over], weight, edges, c, out)
        return out


class Scratch:
    """Zeroed memory for each task, reused since `_accumulate` clears what it reads."""

    def __init__(self) -> None:
        self._buffers: dict[int, Floats] = {}

    def zeros(self, task: int, shape: tuple[int, ...]) -> Floats:
        size = prod(shape)
        if len(self._buffers.get(task, ())) < size:
            self._buffers[task] = np.zeros(2 * size)
        return self._buffers[task][:size].reshape(shape)


def blocks(grid: Grid) -> Iterator[Block]:
    """The grid's steps, in order, in blocks."""
    n, lexis = len(grid.cohort), grid.cohort.population.rates.lexis
    # Pieces carry their patient's row in place of a weight, so that any weights can be applied.
    rows = np.arange(n)
    numbers = rows.astype(np.float64)
    tasks = chunks(n, n)
    walkers = [make_walkers(grid, numbers, rows[task]) for task in tasks]
    starts = block_starts(grid.years.times)
    entering, leaving = by_block(grid.first, starts), by_block(grid.last, starts)
    for b in range(len(starts) - 1):
        steps = range(starts[b], starts[b + 1])

        def walk(task: int, steps: range = steps) -> Any:
            waiting, parts = walkers[task], [np.empty(0, dtype=PIECE)]
            while len(waiting):
                pieces = np.empty(5 * len(waiting) + most_pieces(lexis), dtype=PIECE)
                opening = max(steps.start - 1, 0)
                moved, count = cut(lexis, grid.years, opening, steps.stop, waiting, pieces)
                waiting = waiting[moved:]
                parts.append(pieces[:count])
            walkers[task] = walkers[task][: remaining(walkers[task], steps.stop - 1)]
            return parts[-1] if len(parts) <= 2 else np.concatenate(parts)

        pieces = thread_map(walk, range(len(walkers)))
        yield Block(grid, steps, (entering[b], leaving[b]), pieces)


def block_starts(years: Floats) -> list[int]:
    """Blocks grow with time, as the bins do with x, up to two years or a bound on memory."""
    starts, most = [0], max(512, len(years) // 256)
    while (start := starts[-1]) < len(years):
        stop = int(np.searchsorted(years, years[start] + min(5 * years[start], 2)))
        starts.append(min(max(stop, start + 8), start + most, len(years)))
    return starts


def by_block(step: Ints, starts: list[int]) -> list[Ints]:
    """The rows whose `step` is in each block."""
    block = np.repeat(np.arange(len(starts) - 1, dtype=np.int16), np.diff(starts))[step]
    sizes = np.bincount(block, minlength=len(starts) - 1)
    return np.split(np.argsort(block, kind="stable"), np.cumsum(sizes)[:-1])


@kernel
def _span(times: Floats, pieces: Any) -> tuple[float, float]:
    lowest, highest = np.inf, -np.inf
    for piece in pieces:
        if piece.low < piece.high:
            lowest = min(lowest, piece.hazard + piece.rate * times[piece.low])
            highest = max(highest, piece.hazard + piece.rate * times[piece.high - 1])
    return lowest, highest


@inline
def _add_powers(row: Floats, weight: float, s: float) -> None:
    for p in range(ORDER):
        row[p] += weight
        weight *= s


@kernel
def _add_points(
    rows: Ints, step: Ints, opening: int, x: Floats, weight: Floats, edges: Floats, c: int, out: Any
) -> None:
    ends = edges[1:]
    for i in rows:
        if weight[i] != 0:
            b = find_cell(ends, x[i])
            s = (2 * x[i] - edges[b] - edges[b + 1]) / (edges[b + 1] - edges[b])
            _add_powers(out[step[i] - opening, c, b], weight[i], s)


@kernel
def _expand(
    pieces: Any,
    weight: Floats,
    years: Ruler,
    origin: int,
    times: Floats,
    edges: Floats,
    changes: Floats,
    heads: Ints,
    out: Floats,
) -> None:
    """Split each piece by bin. There the scaled x is α + β·τ, with τ in [-1, 1] over the block."""
    centre, radius = (times[-1] + times[0]) / 2, (times[-1] - times[0]) / 2
    ends, scales, last = edges[1:], 2 / (edges[1:] - edges[:-1]), len(edges) - 2
    b, previous = 0, -1.0
    for piece in pieces:
        low, high, w = piece.low - origin, piece.high - origin, weight[np.uint64(piece.weight)]
        if piece.weight != previous:
            previous, b = piece.weight, find_cell(ends, piece.hazard + piece.rate * times[low])
        while low < high:
            while b < last and ends[b] <= piece.hazard + piece.rate * times[low]:
                b += 1
            upto = high
            if b < last and ends[b] <= piece.hazard + piece.rate * times[high - 1]:
                leaves = min((ends[b] - piece.hazard) / piece.rate, times[high - 1])
                upto = max(count_before(years, max(leaves, 0.0)) - origin, low + 1)
            a = (piece.hazard + piece.rate * centre - edges[b]) * scales[b] - 1
            beta = piece.rate * radius * scales[b]
            if beta > STEEPEST:
                for k in range(low, upto):
                    x = piece.hazard + piece.rate * times[k]
                    _add_powers(out[k, b], w, (x - edges[b]) * scales[b] - 1)
            else:
                heads[b, upto] += 1
                heads[b, low] -= 1
                a2, factor = a * a, w
                short, a4 = (1.0, a, a2, a2 * a), a2 * a2
                powers = (1.0, a, a2, a2 * a, a4, a4 * a, a4 * a2, a4 * a2 * a)
                source = (b * changes.shape[1] + low) * ROW
                target = (b * changes.shape[1] + upto) * ROW
                for j in range(4):
                    move(changes, source + 8 * j, target + 8 * j, powers, factor)
                    factor *= beta
                for j in range(4):
                    move(changes, source + 32 + 4 * j, target + 32 + 4 * j, short, factor)
                    factor *= beta
            low = upto


@kernel
def _accumulate(changes: Floats, heads: Ints, times: Floats, out: Floats) -> None:
    """Run backwards through each bin's `changes`, clearing them, and expand (α + β·τ)ᵖ."""
    centre, radius = (times[-1] + times[0]) / 2, (times[-1] - times[0]) / 2
    scale, running = 1 / radius if radius > 0 else 0.0, np.zeros(ROW)
    for b in range(len(changes)):
        present = 0
        for k in range(len(times), -1, -1):
            if present == 0 and heads[b, k] == 0:
                continue
            keep = 1.0 if present > 0 else 0.0
            present += heads[b, k]
            for q in range(ROW):
                running[q] = running[q] * keep + changes[b, k, q]
                changes[b, k, q] = 0.0
            if present > 0:
                offset, power = (times[k - 1] - centre) * scale, 1.0
                for j in range(ORDER):
                    row = 8 * j if j < 4 else 16 + 4 * j
                    for i in range(ORDER - j):
                        out[k - 1, b, i + j] += BINOMIALS[j, i] * power * running[row + i]
                    power *= offset
