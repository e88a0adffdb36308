"""A cohort collapsed, at each time, to a few moments of x_i = Λ_Pi(t) in each bin of x.

Any function that is a polynomial on each bin can then be summed over the risk set at a cost that
does not grow with the cohort. The moments depend on neither the copula nor the estimate.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import reduce
from operator import iadd
from typing import Any, NamedTuple

import numpy as np

from netsurv_sk._core.arrays import Floats, Ints
from netsurv_sk._core.scratch import scratch
from netsurv_sk._core.threads import thread_map
from netsurv_sk._kernels.copula.binning import ORDER, ROW, add_points, bin_pieces, span_of
from netsurv_sk._kernels.grid import Grid
from netsurv_sk._kernels.pieces import PIECE, cut, make_walkers, most_pieces, remaining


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
        years = grid.years.times.ravel()
        reached = [x for part in pieces if len(part) for x in span_of(years, part)]
        for x in (
            cohort.cumulative_hazard_at_entry[self.entering],
            cohort.cumulative_hazard_at_exit[self.leaving],
        ):
            reached += [x.min(), x.max()] if len(x) else []
        self.span = min(reached, default=0.0), max(reached, default=0.0)

    def moments(self, edges: Floats, channels: Sequence[Channel]) -> Floats:
        """An array of (channel, curve, step, bin, power), as `scratch`. `edges` cover `span`."""
        grid, cohort = self.grid, self.grid.cohort
        shape = len(channels), len(grid.years.times), len(self.steps), len(edges) - 1
        out = scratch("moments", *shape, ORDER)
        for (over, weight), sums in zip(channels, out, strict=True):
            # The first row of those who stay is the time before the block's first step.
            if over == "start":
                sums[:] = self._staying(edges, weight)[:, :-1]
                rows, step, x = self.entering, grid.first, cohort.cumulative_hazard_at_entry
            else:
                sums[:] = self._staying(edges, weight)[:, 1:] if over == "end" else 0
                rows, step, x = self.leaving, grid.last, cohort.cumulative_hazard_at_exit
            if len(rows):
                add_points(rows, grid.curve, step, self.steps.start, x, weight, edges, sums)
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
                parts = self._sum(edges, low, high, weight), sums[:, :, high - len(new) :]
                sums = np.concatenate([sums[:, :, :low], *parts], axis=2)
            else:
                sums = self._sum(edges, 0, len(edges) - 1, weight)
            self._known[id(weight)] = edges, sums
        return sums

    def _sum(self, edges: Floats, low: int, high: int, weight: Floats) -> Floats:
        origin, years = self.steps.start - 1, self.grid.years
        times = years.times.take(np.arange(origin, self.steps.stop), axis=1, mode="clip")
        shape = (high - low, times.shape[1] + 1)

        def run(pieces: Any) -> Floats:
            out = np.empty((*times.shape, high - low, ORDER))
            changes, heads = scratch("products", *shape, ROW), scratch("heads", *shape, dtype="i4")
            bin_pieces(pieces, weight, years, origin, times, edges, low, changes, heads, out)
            return out

        return reduce(iadd, thread_map(run, self.pieces))


class Step:
    """As a `Block`, for one step without deaths in which each x goes from `start` to `end`."""

    steps = range(1)

    def __init__(self, start: Floats, end: Floats) -> None:
        self._x, self.span = {"start": start.copy(), "end": end.copy()}, (start.min(), end.max())

    def moments(self, edges: Floats, channels: Sequence[Channel]) -> Floats:
        out, n = np.zeros((len(channels), 1, 1, len(edges) - 1, ORDER)), len(self._x["end"])
        rows, curve, step = np.arange(n), np.zeros(n, np.uint16), np.zeros(n, np.int32)
        for (over, weight), sums in zip(channels, out, strict=True):
            if over in self._x:
                add_points(rows, curve, step, 0, self._x[over], weight, edges, sums)
        return out


def blocks(grid: Grid, first: int = 0) -> Iterator[Block]:
    """The grid's steps from the `first`, in order, in blocks."""
    n, lexis = len(grid.cohort), grid.cohort.population.rates.lexis
    # Pieces carry their patient's row in place of a weight, so that any weights can be applied.
    rows = np.arange(n)
    numbers = rows.astype(np.float64)
    walkers = [make_walkers(grid, numbers, rows[task]) for task in grid.tasks(n)]
    starts = sorted({first, *block_starts(grid)})
    entering, leaving = by_block(grid.first, starts), by_block(grid.last, starts)
    for b in range(starts.index(first), len(starts) - 1):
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


def block_starts(grid: Grid) -> list[int]:
    """Blocks grow with time, as the bins do with x, up to two years or a bound on memory."""
    years = grid.years.times.max(axis=0)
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
