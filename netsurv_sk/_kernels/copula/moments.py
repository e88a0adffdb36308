"""A cohort reduced, in each step, to eight moments of x = Λ_Pi(t) in each bin of x.

A moment is Σ weight · s^p, for p from 0 to 7, where s is x scaled from -1 to 1 within its bin.
Any function that is a polynomial on each bin can then be summed over the risk set at a cost that
does not grow with the cohort. The moments depend on neither the copula nor the estimate, so all
the copulas of a sensitivity analysis share them. They are made for one block of steps at a time.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator, Sequence
from functools import partial, reduce
from math import prod
from operator import iadd
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from netsurv_sk._core.arrays import Floats, Ints
from netsurv_sk._core.threads import thread_map
from netsurv_sk._kernels.copula.binning import (
    MONOMIALS,
    N_POWERS,
    bin_pieces,
    bin_points,
    range_of_x,
)
from netsurv_sk._kernels.grid import Grid, PartialStep
from netsurv_sk._kernels.pieces import (
    PIECE,
    cursors_with_row_numbers,
    keep_unfinished,
    max_pieces_per_patient,
    split_follow_up,
)
from netsurv_sk._kernels.simd import aligned

MOST_BYTES_KEPT = 2**23  # of working memory, for each purpose and thread

_kept_memory = threading.local()


class WeightedSet(NamedTuple):
    """The rows that a sum runs over in each step, and their weights.

    With "start" or "end" they are the step's risk set, and x is taken at that end of the step. With
    "exits" they are the rows that leave in the step; a weight of 0 leaves out those who do not die.
    """

    over: Literal["start", "end", "exits"]
    weight: Floats  # (n_rows,)


class StepBlock:
    """The follow-up in a range of `steps`, ready to be binned.

    Attributes
    ----------
    entering, leaving : int arrays
        The rows whose first step, and whose last step, is in the block.
    pieces : list of arrays
        The pieces of follow-up, in one array for each chunk of rows.
    x_range : pair of floats
        The lowest and the highest x in the block.
    """

    def __init__(
        self, grid: Grid, steps: range, entering: Ints, leaving: Ints, pieces: list[np.ndarray]
    ) -> None:
        self.grid = grid
        self.steps = steps
        self.entering, self.leaving = entering, leaving
        self.pieces = pieces
        # By the identity of an array of weights: the latest edges, and the moments on them.
        self._latest: dict[int, tuple[Floats, Floats]] = {}

        years = grid.years.times.ravel()
        extremes = [x for chunk in pieces if len(chunk) for x in range_of_x(years, chunk)]
        at_entry = grid.cohort.cumulative_hazard_at_entry[entering]
        at_exit = grid.cohort.cumulative_hazard_at_exit[leaving]
        for x in at_entry, at_exit:
            if len(x):
                extremes += [x.min(), x.max()]
        self.x_range = min(extremes, default=0.0), max(extremes, default=0.0)

    def moments(self, edges: Floats, sets: Sequence[WeightedSet]) -> Floats:
        """Return the moments of `sets` on the bins between `edges`, which must cover `x_range`.

        The shape is (n_sets, n_cohorts, n_steps, n_bins, N_POWERS). This thread's next call
        overwrites the result.
        """
        grid, cohort = self.grid, self.grid.cohort
        shape = len(sets), len(grid.years.times), len(self.steps), len(edges) - 1, N_POWERS
        out = _working_memory("moments", shape)
        for (over, weight), moments in zip(sets, out, strict=True):
            if over == "start":
                moments[:] = self._staying(edges, weight)[:, :-1]
                rows, step, x = self.entering, grid.first_step, cohort.cumulative_hazard_at_entry
            else:
                moments[:] = self._staying(edges, weight)[:, 1:] if over == "end" else 0
                rows, step, x = self.leaving, grid.last_step, cohort.cumulative_hazard_at_exit
            if len(rows):
                bin_points(
                    rows, grid.batch_index, step, self.steps.start, x, weight, edges, moments
                )
        return out

    def _staying(self, edges: Floats, weight: Floats) -> Floats:
        """Return the moments of those who stay at risk, from the time before the first step on.

        The shape is (n_cohorts, n_steps + 1, n_bins, N_POWERS). If some bins have been halved
        since the last call, only they and the bins between them are summed again.
        """
        n_bins = len(edges) - 1
        if id(weight) not in self._latest:
            self._latest[id(weight)] = edges, self._bin(edges, 0, n_bins, weight)
        old_edges, moments = self._latest[id(weight)]
        if old_edges is edges:
            return moments
        new = np.flatnonzero(np.isin(edges, old_edges, invert=True))
        if len(new) and edges[0] == old_edges[0] and edges[-1] == old_edges[-1]:
            first, stop = new[0] - 1, new[-1] + 1
            below, above = moments[:, :, :first], moments[:, :, stop - len(new) :]
            moments = np.concatenate([below, self._bin(edges, first, stop, weight), above], axis=2)
        else:
            moments = self._bin(edges, 0, n_bins, weight)
        self._latest[id(weight)] = edges, moments
        return moments

    def _bin(self, edges: Floats, first: int, stop: int, weight: Floats) -> Floats:
        """Sum the moments of those who stay at risk, in the bins `first` to `stop - 1`."""
        years = self.grid.years
        origin = self.steps.start - 1
        times = years.times.take(np.arange(origin, self.steps.stop), axis=1, mode="clip")
        n_bins = stop - first

        def bin_chunk(pieces: np.ndarray) -> Floats:
            out = np.empty((*times.shape, n_bins, N_POWERS))
            # `bin_pieces` needs these to be zero, and leaves them so.
            shape = n_bins, times.shape[1] + 1
            differences = _working_memory("differences", (*shape, MONOMIALS))
            counts = _working_memory("counts", shape, np.int32)
            bin_pieces(pieces, weight, years, origin, times, edges, first, differences, counts, out)
            return out

        return reduce(iadd, thread_map(bin_chunk, self.pieces))


def _working_memory(
    purpose: str, shape: tuple[int, ...], dtype: DTypeLike = np.float64
) -> np.ndarray:
    """Return the memory that this thread last used for the `purpose`, as it was left; or zeros.

    Under strong dependence there are many bins, and fresh pages from the system for each block
    would make a small cohort's fit 40% slower.
    """
    n_bytes = prod(shape) * np.dtype(dtype).itemsize
    if n_bytes > MOST_BYTES_KEPT:
        return aligned(*shape, dtype=dtype)
    memory = getattr(_kept_memory, purpose, None)
    if memory is None or len(memory) < n_bytes:
        memory = aligned(min(2 * n_bytes, MOST_BYTES_KEPT), dtype=np.uint8)  # with room to grow
        setattr(_kept_memory, purpose, memory)
    return np.ndarray(shape, dtype, memory)


class PartialStepBlock:
    """A `PartialStep`, in which nobody dies, with the interface of a `StepBlock`."""

    steps = range(1)

    def __init__(self, step: PartialStep) -> None:
        # The copies are contiguous, so that `bin_points` need not be compiled a second time.
        self._x = {"start": step.start.copy(), "end": step.end.copy()}
        self.x_range = step.start.min(), step.end.max()

    def moments(self, edges: Floats, sets: Sequence[WeightedSet]) -> Floats:
        """Return the moments of `sets`, of shape (n_sets, 1, 1, n_bins, N_POWERS)."""
        out = np.zeros((len(sets), 1, 1, len(edges) - 1, N_POWERS))
        n_rows = len(self._x["end"])
        rows = np.arange(n_rows)
        batch_index = np.zeros(n_rows, np.uint16)
        step = np.zeros(n_rows, np.int32)
        for (over, weight), moments in zip(sets, out, strict=True):
            if over != "exits":
                bin_points(rows, batch_index, step, 0, self._x[over], weight, edges, moments)
        return out


def step_blocks(grid: Grid, first_step: int = 0) -> Iterator[StepBlock]:
    """Yield the blocks of the grid in order, from `first_step` on."""
    n_rows = len(grid.cohort)
    lexis = grid.cohort.population.rates.lexis
    rows = np.arange(n_rows)
    row_numbers = rows.astype(np.float64)
    cursors = [
        cursors_with_row_numbers(grid, row_numbers, rows[chunk])
        for chunk in grid.row_chunks(n_rows)
    ]

    def pieces_in(steps: range, chunk: int) -> np.ndarray:
        """Advance one chunk's cursors through `steps`, and return their pieces."""
        first_time = max(steps.start - 1, 0)
        waiting = cursors[chunk]
        parts = [np.empty(0, dtype=PIECE)]
        while len(waiting):  # once as a rule, since two years seldom cross more than five cells
            pieces = np.empty(5 * len(waiting) + max_pieces_per_patient(lexis), dtype=PIECE)
            n_advanced, n_pieces = split_follow_up(
                lexis, grid.years, first_time, steps.stop, waiting, pieces
            )
            waiting = waiting[n_advanced:]
            parts.append(pieces[:n_pieces])
        cursors[chunk] = cursors[chunk][: keep_unfinished(cursors[chunk], steps.stop - 1)]
        return parts[-1] if len(parts) <= 2 else np.concatenate(parts)

    starts = sorted({first_step, *block_starts(grid)})
    entering = rows_by_block(grid.first_step, starts)
    leaving = rows_by_block(grid.last_step, starts)
    for b in range(starts.index(first_step), len(starts) - 1):
        steps = range(starts[b], starts[b + 1])
        pieces = thread_map(partial(pieces_in, steps), range(len(cursors)))
        yield StepBlock(grid, steps, entering[b], leaving[b], pieces)


def block_starts(grid: Grid) -> list[int]:
    """Return the first step of each block, and then the number of steps.

    The bins are narrow near x = 0, so early blocks are short: each lasts five times as long as the
    time before it, up to two years. A block has at least 8 steps, and no more than memory allows.
    """
    years = grid.years.times.max(axis=0)
    max_steps = max(512, len(years) // 256)
    starts = [0]
    while starts[-1] < len(years):
        start = starts[-1]
        stop = int(np.searchsorted(years, years[start] + min(5 * years[start], 2)))
        starts.append(min(max(stop, start + 8), start + max_steps, len(years)))
    return starts


def rows_by_block(step: Ints, starts: list[int]) -> list[Ints]:
    """Return, for each block between `starts`, the rows whose `step` is in it."""
    n_blocks = len(starts) - 1
    block = np.repeat(np.arange(n_blocks, dtype=np.int16), np.diff(starts))[step]
    sizes = np.bincount(block, minlength=n_blocks)
    return np.split(np.argsort(block, kind="stable"), np.cumsum(sizes)[:-1])
