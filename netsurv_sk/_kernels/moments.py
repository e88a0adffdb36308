"""A cohort collapsed, at each time, to a few moments of x_i = Λ_Pi(t) in each bin of x.

Any function that is a polynomial on each bin can then be summed over the risk set at a cost that
does not grow with the cohort. The moments depend on neither the copula nor the estimate.

On a piece of follow-up x is linear in t, so its powers are polynomials in t, and they are
accumulated as the series of `risk_set` are.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import reduce
from math import comb
from operator import iadd
from typing import Any, NamedTuple

import numpy as np

from netsurv_sk._core.arrays import Floats, Ints
from netsurv_sk._core.compile import inline, kernel, leaf
from netsurv_sk._core.scratch import scratch
from netsurv_sk._core.threads import chunks, thread_map
from netsurv_sk._kernels.grid import Grid
from netsurv_sk._kernels.lanes import WIDTH, ZEROS, lane, lanes, load, move, pick, powers, store
from netsurv_sk._kernels.pieces import PIECE, cut, make_walkers, most_pieces, remaining
from netsurv_sk._kernels.search import Ruler, count_before, find_cell

ORDER = WIDTH  # powers 0 to 7 of x, scaled to [-1, 1] on its bin
ROW = 5 * WIDTH  # the 36 products αⁱβʲ with i + j < 8
STEEPEST = 16.0  # a piece that crosses its bin faster is added time by time, or it would cancel
BINOMIALS = np.array([[comb(i + j, j) for i in range(ORDER)] for j in range(ORDER)], dtype=float)
# Lane p of row j is for the term of (α + β·τ)ᵖ with βʲ.
TERMS = np.array([[comb(p, j) for p in range(ORDER)] for j in range(ORDER)], dtype=float)


class Channel(NamedTuple):
    """Whom a sum runs over: a step's risk set at its "start" or "end", or its "exits"."""

    over: str
    weight: Floats


class Block:
    """The follow-up in the `steps`, ready to be binned."""

    def __init__(self, grid: Grid, steps: range, ends: tuple[Ints, Ints], pieces: list) -> None:
        self.grid, self.steps, self.pieces = grid, steps, pieces
        self.entering, self.leaving = ends
        self._known: dict[int, tuple[Floats, Floats]] = {}
        cohort = grid.cohort
        reached = [x for part in pieces if len(part) for x in _span(grid.years.times, part)]
        for x in cohort.hazard_at_entry[self.entering], cohort.exposure[0][self.leaving]:
            reached += [x.min(), x.max()] if len(x) else []
        self.span = min(reached, default=0.0), max(reached, default=0.0)

    def moments(self, edges: Floats, channels: Sequence[Channel]) -> Floats:
        """An array of (channel, step, bin, power), as `scratch`. `edges` must cover `span`."""
        grid, cohort = self.grid, self.grid.cohort
        out = scratch("moments", len(channels), len(self.steps), len(edges) - 1, ORDER)
        for (over, weight), sums in zip(channels, out, strict=True):
            # The first row of those who stay is the time before the block's first step.
            if over == "start":
                sums[:] = self._staying(edges, weight)[:-1]
                rows, step, x = self.entering, grid.first, cohort.hazard_at_entry
            else:
                sums[:] = self._staying(edges, weight)[1:] if over == "end" else 0
                rows, step, x = self.leaving, grid.last, cohort.exposure[0]
            if len(rows):
                _add_points(rows, step, self.steps.start, x, weight, edges, sums)
        return out

    def _staying(self, edges: Floats, weight: Floats) -> Floats:
        """Once some bins are halved, only they and those between them are summed again."""
        if id(weight) not in self._known:
            self._known[id(weight)] = edges, self._sum(edges, 0, len(edges) - 1, weight)
        old, sums = self._known[id(weight)]
        if old is not edges:
            new = np.flatnonzero(np.isin(edges, old, invert=True))
            if len(new) and edges[0] == old[0] and edges[-1] == old[-1]:
                low, high = new[0] - 1, new[-1] + 1
                parts = self._sum(edges, low, high, weight), sums[:, high - len(new) :]
                sums = np.concatenate([sums[:, :low], *parts], axis=1)
            else:
                sums = self._sum(edges, 0, len(edges) - 1, weight)
            self._known[id(weight)] = edges, sums
        return sums

    def _sum(self, edges: Floats, low: int, high: int, weight: Floats) -> Floats:
        origin, years = self.steps.start - 1, self.grid.years
        times = years.times[np.maximum(np.arange(origin, self.steps.stop), 0)]
        shape = (high - low, len(times) + 1)

        def run(pieces: Any) -> Floats:
            out = np.empty((len(times), high - low, ORDER))
            changes, heads = scratch("products", *shape, ROW), scratch("heads", *shape, dtype="i4")
            _bin(pieces, weight, years, origin, times, edges, low, changes, heads, out)
            return out

        return reduce(iadd, thread_map(run, self.pieces))


class Step:
    """As a `Block`, for one step without deaths in which each x goes from `start` to `end`."""

    steps = range(1)

    def __init__(self, start: Floats, end: Floats) -> None:
        self._x, self.span = {"start": start.copy(), "end": end.copy()}, (start.min(), end.max())

    def moments(self, edges: Floats, channels: Sequence[Channel]) -> Floats:
        out, n = np.zeros((len(channels), 1, len(edges) - 1, ORDER)), len(self._x["end"])
        rows, step = np.arange(n), np.zeros(n, dtype=np.int32)
        for (over, weight), sums in zip(channels, out, strict=True):
            if over in self._x:
                _add_points(rows, step, 0, self._x[over], weight, edges, sums)
        return out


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
    for p in range(len(pieces)):
        piece = pieces[p]
        start = piece.hazard + piece.rate * times[np.uint64(piece.low)]
        end = piece.hazard + piece.rate * times[np.uint64(piece.high - 1)]
        lowest, highest = start if start < lowest else lowest, end if end > highest else highest
    return lowest, highest


@kernel
def _add_points(
    rows: Ints, step: Ints, opening: int, x: Floats, weight: Floats, edges: Floats, out: Floats
) -> None:
    ends = edges[1:]
    for j in range(len(rows)):
        i = rows[j]
        if weight[i] != 0:
            b = find_cell(ends, x[i])
            s = (2 * x[i] - edges[b] - edges[b + 1]) / (edges[b + 1] - edges[b])
            at = ((step[i] - opening) * len(ends) + b) * ORDER
            store(out, at, load(out, at) + weight[i] * powers(s))


@kernel
def _bin(
    pieces: Any,
    weight: Floats,
    years: Ruler,
    origin: int,
    times: Floats,
    edges: Floats,
    first: int,
    changes: Floats,
    heads: Ints,
    out: Floats,
) -> None:
    """Fill `out` for the bins from `first`. `changes` and `heads` are zero before and after.

    In a bin a piece's scaled x is α + β·τ, with τ in [-1, 1] over the block.
    """
    centre, radius = (times[-1] + times[0]) / 2, (times[-1] - times[0]) / 2
    ends, (bins, length), last = edges[1:], heads.shape, len(edges) - 2
    for k in range(0, len(times) * bins * ORDER, ORDER):
        store(out, k, lanes(ZEROS))
    b, previous = 0, -1.0
    for p in range(len(pieces)):
        piece = pieces[p]
        low, high, hazard, rate = piece.low - origin, piece.high - origin, piece.hazard, piece.rate
        x, highest = (
            hazard + rate * times[np.uint64(low)],
            hazard + rate * times[np.uint64(high - 1)],
        )
        if (first and highest < edges[first]) or (
            first + bins <= last and x >= ends[first + bins - 1]
        ):
            continue
        if piece.weight != previous:
            previous, b = piece.weight, find_cell(ends, x)
        w = weight[np.uint64(piece.weight)]
        while low < high:
            while b < last and ends[np.uint64(b)] <= hazard + rate * times[np.uint64(low)]:
                b += 1
            upto, bottom, top = high, edges[np.uint64(b)], ends[np.uint64(b)]
            if b < last and top <= highest:
                leaves, until = (top - hazard) / rate, times[high - 1]
                leaves = until if leaves > until else leaves if leaves > 0 else 0.0
                upto = count_before(years, leaves) - origin
                upto = upto if upto > low else low + 1
            scale, place = 2 / (top - bottom), b - first
            alpha, beta = (hazard + rate * centre - bottom) * scale - 1, rate * radius * scale
            if not 0 <= place < bins:
                pass
            elif beta > STEEPEST:
                for k in range(low, upto):
                    s, at = (
                        (hazard + rate * times[k] - bottom) * scale - 1,
                        (k * bins + place) * ORDER,
                    )
                    store(out, at, load(out, at) + w * powers(s))
            else:
                heads[np.uint64(place), np.uint64(upto)] += 1
                heads[np.uint64(place), np.uint64(low)] -= 1
                source, target = (place * length + low) * ROW, (place * length + upto) * ROW
                _move_products(changes, source, target, w * powers(alpha), powers(beta))
            low = upto
    _accumulate(changes, heads, times, out)


@inline
def _move_products(changes: Floats, source: int, target: int, alpha: Any, beta: Any) -> None:
    """Lane p of row j gets αᵖ⁻ʲβʲ. The rows past the fourth go in the lanes left free by others."""
    move(changes, source, target, alpha)
    one = pick(alpha, (0, 0, 1, 2, 3, 4, 5, 6)) * pick(beta, (7, 1, 1, 1, 1, 1, 1, 1))
    two = pick(alpha, (0, 1, 0, 1, 2, 3, 4, 5)) * pick(beta, (6, 6, 2, 2, 2, 2, 2, 2))
    three = pick(alpha, (0, 1, 2, 0, 1, 2, 3, 4)) * pick(beta, (5, 5, 5, 3, 3, 3, 3, 3))
    four = lane(beta, 4) * pick(alpha, (0, 0, 0, 0, 0, 1, 2, 3))
    move(changes, source + 8, target + 8, one)
    move(changes, source + 16, target + 16, two)
    move(changes, source + 24, target + 24, three)
    move(changes, source + 32, target + 32, four)


@leaf
def _accumulate(changes: Floats, heads: Ints, times: Floats, out: Floats) -> None:
    """Run backwards through each bin's `changes`, clearing them, and expand (α + β·τ)ᵖ."""
    centre, radius = (times[-1] + times[0]) / 2, (times[-1] - times[0]) / 2
    scale, (bins, length) = 1 / radius if radius > 0 else 0.0, heads.shape
    for b in range(bins):
        present = 0
        zero = one = two = three = four = nothing = lanes(ZEROS)
        for k in range(length - 1, -1, -1):
            arriving, at = heads[b, np.uint64(k)], (b * length + k) * ROW
            if present == 0 and arriving == 0:
                continue
            present, heads[b, np.uint64(k)] = present + arriving, 0
            zero, one = zero + load(changes, at), one + load(changes, at + 8)
            two, three = two + load(changes, at + 16), three + load(changes, at + 24)
            four = four + load(changes, at + 32)
            for q in range(0, ROW, WIDTH):
                store(changes, at + q, nothing)
            if present == 0:  # start afresh, without the rounding errors of those who left
                zero = one = two = three = four = nothing
                continue
            tau, at = (times[np.uint64(k - 1)] - centre) * scale, ((k - 1) * bins + b) * ORDER
            sums = load(TERMS, 56) * pick(one, (0, 0, 0, 0, 0, 0, 0, 0))
            sums = tau * sums + load(TERMS, 48) * pick(two, (0, 0, 0, 0, 0, 0, 0, 1))
            sums = tau * sums + load(TERMS, 40) * pick(three, (0, 0, 0, 0, 0, 0, 1, 2))
            sums = tau * sums + load(TERMS, 32) * four
            sums = tau * sums + load(TERMS, 24) * three
            sums = tau * sums + load(TERMS, 16) * two
            sums = tau * sums + load(TERMS, 8) * one
            store(out, at, load(out, at) + (tau * sums + zero))
