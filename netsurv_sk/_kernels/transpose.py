"""Sums over time for each patient, which take a sum's slopes back to those who make it up.

A block's coefficients are summed over time once, as series. Each piece of follow-up then needs
only the difference between two of those running sums, however many times it spans.
"""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from netsurv_sk._core.arrays import Floats, Ints
from netsurv_sk._core.compile import inline
from netsurv_sk._core.threads import chunks, thread_map
from netsurv_sk._kernels.grid import Grid
from netsurv_sk._kernels.pieces import PIECE, cut, make_walkers, most_pieces, remaining
from netsurv_sk._kernels.vector.lanes import WIDTH, ZEROS, lanes, load, total

MOST_VALUES = 2**22  # for patients by segments, at a time


class Span(NamedTuple):
    """A block of steps, cut into segments, as rows: one for each time, and two at each cut.

    A step's start is the time before it, so a cut's first row ends one segment and its second row
    starts the next.
    """

    opening: int  # the grid's time of the first row
    place: Ints  # each time's first row, and then the number of rows
    segment: Ints  # of each row
    ends: Ints  # of each segment, in rows
    years: Floats  # of each row


class Walk:
    """The cohort's way through a grid, in blocks that start at `starts` and are cut at `stops`."""

    def __init__(self, grid: Grid, starts: Ints, stops: Ints) -> None:
        self.grid, n = grid, len(grid.cohort)
        most = max(MOST_VALUES // n, 1)
        self.starts = np.union1d(
            starts[starts <= stops[-1]], np.append(stops[most - 1 :: most], stops[-1]) + 1
        )
        self.cuts = np.union1d(self.starts, stops + 1)  # the first step of each segment
        self.wanted = np.isin(self.cuts[1:], stops + 1)
        rows = np.arange(n)
        # Pieces carry their patient's row in place of a weight.
        numbers = rows.astype(np.float64)
        self._walkers = thread_map(lambda part: make_walkers(grid, numbers, rows[part]), chunks(n))

    def blocks(self) -> Iterator[tuple[slice, range, Span, Ints]]:
        """Each block's steps, its segments, its rows, and the row at which each step starts."""
        for start, stop in pairwise(self.starts.tolist()):
            first, last = np.searchsorted(self.cuts, [start, stop])
            steps, opening = np.arange(start, stop), max(start - 1, 0)
            segment = np.searchsorted(self.cuts[first + 1 : last], steps, side="right")
            rows = steps - start + segment
            time, owner = np.empty((2, rows[-1] + 2), dtype=np.int64)
            time[rows], time[rows + 1] = steps - 1, steps
            owner[rows] = owner[rows + 1] = segment
            place = np.searchsorted(time, np.arange(opening, stop + 1))
            years = self.grid.years.times[0, np.maximum(time, 0)]
            span = Span(opening, place, owner, np.bincount(owner).cumsum(), years)
            yield slice(start, stop), range(first, last), span, rows

    def read_pieces(
        self, read: Callable[..., None], steps: slice, span: Span, *tables: Any
    ) -> None:
        """Call the kernel `read` on the pieces of everyone who stays within the block."""
        lexis, years = self.grid.cohort.population.rates.lexis, self.grid.years

        def run(walkers: Any) -> Any:
            pieces, done = np.empty(2**14 + most_pieces(lexis), dtype=PIECE), 0
            while done < len(walkers):
                moved, count = cut(lexis, years, span.opening, steps.stop, walkers[done:], pieces)
                read(pieces[:count], span, *tables)
                done += moved
            return walkers[: remaining(walkers, steps.stop - 1)]

        self._walkers = thread_map(run, self._walkers)


def on_rows(rows: Ints, at_start: Floats, at_end: Floats) -> Floats:
    """Steps' coefficients, laid on a span's rows."""
    laid = np.zeros((rows[-1] + 2, *at_start.shape[1:]))
    laid[rows] = at_start
    laid[rows + 1] += at_end
    return laid


@inline
def centre_and_radius(years: Floats) -> tuple[float, float]:
    return (years[-1] + years[0]) / 2, max((years[-1] - years[0]) / 2, 1e-300)


@inline
def spread_over_segments(
    span: Span,
    low: int,
    high: int,
    basis: Floats,
    size: int,
    running: Floats,
    at: int,
    i: int,
    out: Floats,
) -> None:
    """Add basis · (the series' sum over the rows `low` to `high - 1`) to each segment's total.

    The series has `size` terms, and its rows start at the flat position `at`.
    """
    targets = out.shape[1]
    while low < high:
        segment = span.segment[low]
        upto = min(high, span.ends[segment])
        for c in range(targets):
            sums = lanes(ZEROS)
            top, bottom = (upto * targets + c) * size + at, (low * targets + c) * size + at
            for q in range(0, size, WIDTH):
                sums = sums + load(basis, q) * (load(running, top + q) - load(running, bottom + q))
            out[segment, c, i] += total(sums)
        low = upto
