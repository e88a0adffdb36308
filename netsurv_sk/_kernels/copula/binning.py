"""The kernels that sum powers of x_i = Λ_Pi(t) in each bin of x.

On a piece of follow-up x is linear in t, so its powers are polynomials in t, and they are
accumulated as those of `series` are.
"""

from math import comb
from typing import Any

import numpy as np

from netsurv_sk._core.arrays import Floats, Ints
from netsurv_sk._core.compile import inline, kernel, leaf
from netsurv_sk._kernels.search import Ruler, count_before, find_cell
from netsurv_sk._kernels.vector.lanes import (
    WIDTH,
    ZEROS,
    lane,
    lanes,
    load,
    move,
    pick,
    powers,
    store,
)

ORDER = WIDTH  # powers 0 to 7 of x, scaled to [-1, 1] on its bin
ROW = 5 * WIDTH  # the 36 products αⁱβʲ with i + j < 8
STEEPEST = 16.0  # a piece that crosses its bin faster is added time by time, or it would cancel
# Lane p of row j is for the term of (α + β·τ)ᵖ that has βʲ.
BINOMIALS = np.array([[comb(p, j) for p in range(ORDER)] for j in range(ORDER)], dtype=float)


@kernel
def span_of(times: Floats, pieces: Any) -> tuple[float, float]:
    """The lowest and the highest x."""
    lowest, highest = np.inf, -np.inf
    for p in range(len(pieces)):
        piece = pieces[p]
        start = piece.hazard + piece.rate * times[np.uint64(piece.low)]
        end = piece.hazard + piece.rate * times[np.uint64(piece.high - 1)]
        lowest, highest = start if start < lowest else lowest, end if end > highest else highest
    return lowest, highest


@kernel
def add_points(
    rows: Ints,
    curve: Ints,
    step: Ints,
    opening: int,
    x: Floats,
    weight: Floats,
    edges: Floats,
    out: Floats,
) -> None:
    """Add each of the `rows` at its own `step` and `x`, to `out` of (curve, step, bin, power)."""
    ends = edges[1:]
    for j in range(len(rows)):
        i = rows[j]
        if weight[i] != 0:
            b = find_cell(ends, x[i])
            s = (2 * x[i] - edges[b] - edges[b + 1]) / (edges[b + 1] - edges[b])
            at = ((curve[i] * out.shape[1] + step[i] - opening) * len(ends) + b) * ORDER
            store(out, at, load(out, at) + weight[i] * powers(s))


@kernel
def bin_pieces(
    pieces: Any,
    weight: Floats,
    years: Ruler,
    origin: int,
    all_times: Floats,
    edges: Floats,
    first: int,
    changes: Floats,
    heads: Ints,
    all_out: Floats,
) -> None:
    """Fill each curve's bins from the `first`. `changes` and `heads` are zero before and after.

    In a bin a piece's scaled x is α + β·τ, with τ in [-1, 1] over the block.
    """
    ends, (bins, length), last = edges[1:], heads.shape, len(edges) - 2
    floor = edges[first] if first else -np.inf
    ceiling = edges[first + bins] if first + bins <= last else np.inf
    p, b, previous, width = 0, 0, -1.0, years.times.shape[1]
    for curve in range(len(all_out)):
        times, out, shift = all_times[curve], all_out[curve], curve * width + origin
        centre, radius = (times[-1] + times[0]) / 2, (times[-1] - times[0]) / 2
        for k in range(0, len(times) * bins * ORDER, ORDER):
            store(out, k, lanes(ZEROS))
        while p < len(pieces) and pieces[np.uint64(p)].low < (curve + 1) * width:
            piece, p = pieces[np.uint64(p)], p + 1
            low, high, hazard, rate = (
                piece.low - shift,
                piece.high - shift,
                piece.hazard,
                piece.rate,
            )
            x = hazard + rate * times[np.uint64(low)]
            highest = hazard + rate * times[np.uint64(high - 1)]
            if highest < floor or x >= ceiling:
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
                    upto = count_before(years, curve, leaves) - origin
                    upto = upto if upto > low else low + 1
                    # Whatever the rounding, x alone says which bin a time is in.
                    while upto > low + 1 and top <= hazard + rate * times[np.uint64(upto - 1)]:
                        upto -= 1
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
                    zero, one, two, three, four = products(w, alpha, beta)
                    move(changes, source, target, zero)
                    move(changes, source + 8, target + 8, one)
                    move(changes, source + 16, target + 16, two)
                    move(changes, source + 24, target + 24, three)
                    move(changes, source + 32, target + 32, four)
                low = upto
        _accumulate(changes, heads, times, out)


@inline
def products(weight: float, alpha: float, beta: float) -> tuple[Any, ...]:
    """Lane p of row j has αᵖ⁻ʲβʲ. Rows 5 to 7 go in the lanes that 3 to 1 leave free."""
    a, b = weight * powers(alpha), powers(beta)
    return (
        a,
        pick(a, (0, 0, 1, 2, 3, 4, 5, 6)) * pick(b, (7, 1, 1, 1, 1, 1, 1, 1)),
        pick(a, (0, 1, 0, 1, 2, 3, 4, 5)) * pick(b, (6, 6, 2, 2, 2, 2, 2, 2)),
        pick(a, (0, 1, 2, 0, 1, 2, 3, 4)) * pick(b, (5, 5, 5, 3, 3, 3, 3, 3)),
        lane(b, 4) * pick(a, (0, 0, 0, 0, 0, 1, 2, 3)),
    )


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
            sums = load(BINOMIALS, 56) * pick(one, (0, 0, 0, 0, 0, 0, 0, 0))
            sums = tau * sums + load(BINOMIALS, 48) * pick(two, (0, 0, 0, 0, 0, 0, 0, 1))
            sums = tau * sums + load(BINOMIALS, 40) * pick(three, (0, 0, 0, 0, 0, 0, 1, 2))
            sums = tau * sums + load(BINOMIALS, 32) * four
            sums = tau * sums + load(BINOMIALS, 24) * three
            sums = tau * sums + load(BINOMIALS, 16) * two
            sums = tau * sums + load(BINOMIALS, 8) * one
            store(out, at, load(out, at) + (tau * sums + zero))
