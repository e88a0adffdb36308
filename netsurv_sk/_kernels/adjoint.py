"""What the adjoints of the risk-set sums share, under independence and under a copula.

A forward sum runs over patients at each time. Its adjoint runs over times for each patient:

    Σ_k g_k f(Λ_Pi(t_k)),   over the times t_k at which patient i stays at risk,

where g_k is the derivative of some output with respect to the sum at t_k. On a piece of follow-up
(see `pieces`), f(Λ_Pi(t)) is a short series Σ_q b_q τ^q in the block's scaled time τ. So the
running sums of g_k τ_k^q are made once for a block, and each piece needs only the difference of two
of them, however many times it spans.

A block is a run of consecutive steps. Results are wanted at several steps, the `stops`, so a block
is divided into segments that end at those steps. An output is one of the quantities whose
derivatives are taken together in one pass.
"""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from netsurv_sk._core.arrays import Floats, Ints
from netsurv_sk._core.compile import inline
from netsurv_sk._core.threads import chunks, thread_map
from netsurv_sk._kernels.grid import Grid
from netsurv_sk._kernels.pieces import (
    PIECE,
    cursors_with_row_numbers,
    keep_unfinished,
    max_pieces_per_patient,
    split_follow_up,
)
from netsurv_sk._kernels.simd import WIDTH, ZEROS, load, vector, vector_sum

MAX_BLOCK_VALUES = 2**22  # patients × segments in a block, which bounds the memory
PIECES_AT_ONCE = 2**14


class TimePoints(NamedTuple):
    """The points in time of one block, at which its steps start and end.

    One point both ends a step and starts the next. Between two segments it is doubled, so that
    every point belongs to one segment.
    """

    first_time: int  # the position of the first point in the grid
    point_of_time: Ints  # the first point of each grid time from `first_time`, and then n_points
    segment: Ints  # (n_points,): each point's segment, counted within the block
    segment_stops: Ints  # (n_segments,): one past each segment's last point
    years: Floats  # (n_points,): each point's time since diagnosis


class AdjointBlock(NamedTuple):
    """One block of an `AdjointPass`."""

    steps: slice
    segments: range  # counted through the whole pass
    points: TimePoints
    start_point: Ints  # (n_steps,): where each step starts; it ends at the next point

    def on_points(self, at_start: Floats, at_end: Floats) -> Floats:
        """Sum values at the steps' starts and ends, of shape (n_steps, ...), on the points."""
        values = np.zeros((self.start_point[-1] + 2, *at_start.shape[1:]))
        values[self.start_point] = at_start
        values[self.start_point + 1] += at_end
        return values


class AdjointPass:
    """One pass of a cohort through its grid, as far as the last of the steps `stops`.

    Blocks begin at the steps `block_starts`, and more often if the memory requires it.

    Attributes
    ----------
    block_starts, segment_starts : int arrays
        The first step of each block and of each segment, and then one past the last step.
    ends_at_stop : bool array of shape (n_segments,)
        Whether a result is wanted at the end of each segment.
    """

    def __init__(self, grid: Grid, block_starts: Ints, stops: Ints) -> None:
        self.grid = grid
        n_rows = len(grid.cohort)
        max_segments = max(MAX_BLOCK_VALUES // n_rows, 1)
        last_steps = np.append(stops[max_segments - 1 :: max_segments], stops[-1])
        self.block_starts = np.union1d(block_starts[block_starts <= stops[-1]], last_steps + 1)
        self.segment_starts = np.union1d(self.block_starts, stops + 1)
        self.ends_at_stop = np.isin(self.segment_starts[1:], stops + 1)
        rows = np.arange(n_rows)
        row_numbers = rows.astype(np.float64)
        self._cursors = thread_map(
            lambda part: cursors_with_row_numbers(grid, row_numbers, rows[part]), chunks(n_rows)
        )

    def blocks(self) -> Iterator[AdjointBlock]:
        """Yield the blocks in the order of time."""
        for start, stop in pairwise(self.block_starts.tolist()):
            first, last = np.searchsorted(self.segment_starts, [start, stop])
            steps = np.arange(start, stop)
            step_segment = np.searchsorted(self.segment_starts[first + 1 : last], steps, "right")
            start_point = steps - start + step_segment  # each earlier segment has added a point

            # Each point's position in the grid, which is -1 where step 0 starts, and its segment.
            time, segment = np.empty((2, start_point[-1] + 2), dtype=np.int64)
            time[start_point], time[start_point + 1] = steps - 1, steps
            segment[start_point] = segment[start_point + 1] = step_segment
            first_time = max(start - 1, 0)
            points = TimePoints(
                first_time=first_time,
                point_of_time=np.searchsorted(time, np.arange(first_time, stop + 1)),
                segment=segment,
                segment_stops=np.bincount(segment).cumsum(),
                years=self.grid.years.times[0, np.maximum(time, 0)],
            )
            yield AdjointBlock(slice(start, stop), range(first, last), points, start_point)

    def for_pieces(
        self, block: AdjointBlock, function: Callable[..., None], *arguments: Floats | float
    ) -> None:
        """Call ``function(pieces, block.points, *arguments)`` on all the pieces in the `block`.

        It must be called once for each block, in order. Threads take different patients.
        """
        lexis = self.grid.cohort.population.rates.lexis
        years = self.grid.years
        start, stop = block.points.first_time, block.steps.stop

        def advance(cursors: np.ndarray) -> np.ndarray:
            pieces = np.empty(PIECES_AT_ONCE + max_pieces_per_patient(lexis), dtype=PIECE)
            done = 0
            while done < len(cursors):
                n_advanced, n_pieces = split_follow_up(
                    lexis, years, start, stop, cursors[done:], pieces
                )
                function(pieces[:n_pieces], block.points, *arguments)
                done += n_advanced
            return cursors[: keep_unfinished(cursors, stop - 1)]

        self._cursors = thread_map(advance, self._cursors)


@inline
def centre_and_radius(years: Floats) -> tuple[float, float]:
    """Return what scales a block's times to τ = (t - centre) / radius, from -1 to 1."""
    return (years[-1] + years[0]) / 2, max((years[-1] - years[0]) / 2, 1e-300)


@inline
def add_series_by_segment(
    points: TimePoints,
    start: int,
    stop: int,
    series: Floats,
    n_terms: int,
    running_sums: Floats,
    offset: int,
    row: int,
    out: Floats,
) -> None:
    """Add one piece's Σ_k g_k f(Λ_Pi(t_k)), over the points `start` to `stop - 1`, to `out`.

    `series` holds the piece's `n_terms` coefficients b_q. `running_sums` holds, from the flat
    position `offset`, the sums of g_k τ_k^q before each point, of shape (n_points + 1, n_outputs,
    n_terms). `out` has shape (n_segments, n_outputs, n_rows), and the piece is that of `row`.
    """
    n_outputs = out.shape[1]
    while start < stop:
        segment = points.segment[start]
        part_stop = min(stop, points.segment_stops[segment])
        for output in range(n_outputs):
            upper = (part_stop * n_outputs + output) * n_terms + offset
            lower = (start * n_outputs + output) * n_terms + offset
            sums = vector(ZEROS)
            for q in range(0, n_terms, WIDTH):
                difference = load(running_sums, upper + q) - load(running_sums, lower + q)
                sums = sums + load(series, q) * difference
            out[segment, output, row] += vector_sum(sums)
        start = part_stop
