"""The transpose of `series`: each patient's part in the sums at all times."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from netsurv_sk._core.arrays import Floats, Ints
from netsurv_sk._core.compile import kernel
from netsurv_sk._kernels.grid import Grid
from netsurv_sk._kernels.transpose import (
    Span,
    Walk,
    centre_and_radius,
    on_rows,
    spread_over_segments,
)
from netsurv_sk._kernels.vector.exponential import exp
from netsurv_sk._kernels.vector.lanes import WIDTH, powers, store

SERIES = 2 * WIDTH  # terms of exp, exact to 1e-13 where its argument is within 1


def follow_series(
    grid: Grid, power: int, at_start: Floats, at_end: Floats, stops: Ints
) -> Iterator[Floats]:
    """Σ coefficient · exp(power · Λ_Pi) over the times that each patient stays, up to each stop.

    The coefficients have the shape (step, target). Power 0 stands for Λ_Pi itself.
    """
    years, rate = grid.years.times[0], max(grid.cohort.highest_rate.max() * abs(power), 0.1)
    marks = np.floor(years * (rate / 2)) + np.arange(len(years)) // 2**15
    walk = Walk(grid, np.flatnonzero(np.diff(marks, prepend=-1)), stops)
    so_far = np.zeros((at_start.shape[1], len(grid.cohort)))
    for steps, segments, span, rows in walk.blocks():
        laid, out = (
            on_rows(rows, at_start[steps], at_end[steps]),
            np.zeros((len(segments), *so_far.shape)),
        )
        walk.read_pieces(
            _read_series, steps, span, float(power), laid, _running_series(laid, span.years), out
        )
        for segment, part in zip(segments, out, strict=True):
            so_far += part
            if walk.wanted[segment]:
                yield so_far


@kernel
def _running_series(laid: Floats, years: Floats) -> Floats:
    centre, radius = centre_and_radius(years)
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
    centre, radius = centre_and_radius(span.years)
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
        spread_over_segments(span, low, high, basis, SERIES, running, 0, i, out)
