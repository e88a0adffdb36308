"""Sums over time for each patient: the transposes of `risk_set` and `moments`.

A block's coefficients are summed over time once, as series. Each piece of follow-up then needs
only the difference between two of those running sums, however many times it spans.
"""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from netsurv_sk._core.arrays import Floats, Ints
from netsurv_sk._core.compile import inline, kernel
from netsurv_sk._core.threads import chunks, thread_map
from netsurv_sk._kernels.binning import BINOMIALS, ORDER, ROW, STEEPEST, products
from netsurv_sk._kernels.exponential import exp
from netsurv_sk._kernels.grid import Grid
from netsurv_sk._kernels.lanes import WIDTH, ZEROS, lanes, load, powers, store, total
from netsurv_sk._kernels.pieces import PIECE, cut, make_walkers, most_pieces, remaining
from netsurv_sk._kernels.search import find_cell

SERIES = 2 * WIDTH  # terms of exp, exact to 1e-13 where its argument is within 1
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
            years = self.grid.years.times[np.maximum(time, 0)]
            span = Span(opening, place, owner, np.bincount(owner).cumsum(), years)
            yield slice(start, stop), range(first, last), span, rows

    def gather(self, read: Callable[..., None], steps: slice, span: Span, *tables: Any) -> None:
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


def follow_series(
    grid: Grid, power: int, at_start: Floats, at_end: Floats, stops: Ints
) -> Iterator[Floats]:
    """Σ coefficient · exp(power · Λ_Pi) over the times that each patient stays, up to each stop.

    The coefficients have the shape (step, target). Power 0 stands for Λ_Pi itself.
    """
    years, rate = grid.years.times, max(grid.cohort.exposure[1].max() * abs(power), 0.1)
    marks = np.floor(years * (rate / 2)) + np.arange(len(years)) // 2**15
    walk = Walk(grid, np.flatnonzero(np.diff(marks, prepend=-1)), stops)
    so_far = np.zeros((at_start.shape[1], len(grid.cohort)))
    for steps, segments, span, rows in walk.blocks():
        laid, out = (
            on_rows(rows, at_start[steps], at_end[steps]),
            np.zeros((len(segments), *so_far.shape)),
        )
        walk.gather(
            _read_series, steps, span, float(power), laid, _running_series(laid, span.years), out
        )
        for segment, part in zip(segments, out, strict=True):
            so_far += part
            if walk.wanted[segment]:
                yield so_far


@inline
def _scale(years: Floats) -> tuple[float, float]:
    return (years[-1] + years[0]) / 2, max((years[-1] - years[0]) / 2, 1e-300)


@inline
def _spread(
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


@kernel
def _running_series(laid: Floats, years: Floats) -> Floats:
    centre, radius = _scale(years)
    running = np.zeros((len(laid) + 1, laid.shape[1], SERIES))
    for r in range(len(laid)):
        for c in range(laid.shape[1]):
            term = laid[r, c]
            for q in range(SERIES):
                running[r + 1, c, q] = running[r, c, q] + term
                term *= (years[r] - centre) / radius / (q + 1)
    return running


@kernel
def _read_series(
    pieces: Any, span: Span, power: float, laid: Floats, running: Floats, out: Floats
) -> None:
    centre, radius = _scale(span.years)
    basis = np.zeros(SERIES)
    for p in range(len(pieces)):
        piece = pieces[p]
        low, high = span.place[piece.low - span.opening], span.place[piece.high - span.opening]
        i, x, growth = int(piece.weight), piece.hazard + piece.rate * centre, piece.rate * radius
        if abs(power * growth) > 1.01:
            for r in range(low, high):
                w = np.exp(power * (piece.hazard + piece.rate * span.years[r]))
                for c in range(out.shape[1]):
                    out[span.segment[r], c, i] += laid[r, c] * w
            continue
        if power == 0:
            basis[0], basis[1] = x, growth
        else:
            series = exp(power * x) * powers(power * growth)
            store(basis, 0, series)
            store(basis, WIDTH, (power * growth) ** WIDTH * series)
        _spread(span, low, high, basis, SERIES, running, 0, i, out)


@kernel
def running_products(laid: Floats, years: Floats) -> Floats:
    """From polynomials in x of (row, target, bin, power), the running sums for `products`."""
    centre, radius = _scale(years)
    running = np.zeros((laid.shape[2], len(laid) + 1, laid.shape[1], ROW))
    for b in range(len(running)):
        for r in range(len(laid)):
            for c in range(laid.shape[1]):
                power = 1.0
                for j in range(ORDER):
                    for p in range(j, ORDER):
                        q = j * WIDTH + p if j <= 4 else (ORDER - j) * WIDTH + p - j
                        term = BINOMIALS[j, p] * power * laid[r, c, b, p]
                        running[b, r + 1, c, q] = running[b, r, c, q] + term
                    power *= (years[r] - centre) / radius
    return running


@inline
def _polynomial(coefficients: Floats, edges: Floats, b: int, x: float) -> float:
    s, value = (2 * x - edges[b] - edges[b + 1]) / (edges[b + 1] - edges[b]), 0.0
    for p in range(ORDER - 1, -1, -1):
        value = value * s + coefficients[p]
    return value


@kernel
def read_bins(
    pieces: Any, span: Span, edges: Floats, laid: Floats, running: Floats, out: Floats
) -> None:
    """As `_read_series`, for polynomials on the bins of x; there x scales to α + β·τ."""
    centre, radius = _scale(span.years)
    basis, ends, years = np.empty(ROW), edges[1:], span.years
    per_bin = running.size // len(running)
    for p in range(len(pieces)):
        piece = pieces[p]
        low, high = span.place[piece.low - span.opening], span.place[piece.high - span.opening]
        i = int(piece.weight)
        while low < high:
            b, upto = find_cell(ends, piece.hazard + piece.rate * years[low]), high
            if b < len(ends) - 1 and ends[b] <= piece.hazard + piece.rate * years[high - 1]:
                leaves = (ends[b] - piece.hazard) / piece.rate
                upto = low + max(find_cell(years[low:high], leaves), 1)
            scale = 2 / (edges[b + 1] - edges[b])
            a, beta = (
                (piece.hazard + piece.rate * centre - edges[b]) * scale - 1,
                piece.rate * radius * scale,
            )
            if beta > STEEPEST / 4:
                for r in range(low, upto):
                    x = piece.hazard + piece.rate * years[r]
                    for c in range(out.shape[1]):
                        out[span.segment[r], c, i] += _polynomial(laid[r, c, b], edges, b, x)
            else:
                for j, row in enumerate(products(1.0, a, beta)):
                    store(basis, j * WIDTH, row)
                _spread(span, low, upto, basis, ROW, running, b * per_bin, i, out)
            low = upto


@kernel
def read_points(
    rows: Ints,
    step: Ints,
    x: Floats,
    factor: Floats,
    segment: Ints,
    edges: Floats,
    laid: Floats,
    out: Floats,
) -> None:
    """Add each of `rows`' polynomial at its own `step` of the block and its own `x`."""
    for j in range(len(rows)):
        b = find_cell(edges[1:], x[j])
        for c in range(out.shape[1] if factor[j] else 0):
            value = _polynomial(laid[step[j], c, b], edges, b, x[j])
            out[segment[step[j]], c, rows[j]] += factor[j] * value
