"""The compiled loops that sum powers of x = Λ_Pi(t) in each bin of x, and their adjoints.

Within a bin, x is scaled to s, from -1 to 1. The moments are Σ weight · s^p for p = 0 to 7, which
fill one SIMD vector.

On a piece of follow-up (see `pieces`) x is linear in time. So while the piece is in one bin,
s = α + β τ, where τ is time scaled from -1 to 1 over the block, and

    s^p = Σ_j binom(p, j) α^(p - j) β^j τ^j.

The moments at all times therefore follow from the sums of the 36 monomials αⁱ βʲ with i + j < 8.
A piece adds its monomials to an array of differences where it leaves the bin, and subtracts them
where it enters. One running sum over that array, backwards in time, gives their sums at each time.
"""

from math import comb

import numpy as np

from netsurv_sk._core.arrays import Floats, Ints
from netsurv_sk._core.compile import inline, kernel, leaf
from netsurv_sk._kernels.adjoint import TimePoints, add_series_by_segment, centre_and_radius
from netsurv_sk._kernels.search import TimeIndex, count_before, find_bin
from netsurv_sk._kernels.simd import (
    WIDTH,
    ZEROS,
    element,
    load,
    move,
    powers,
    shuffle,
    store,
    vector,
)

N_POWERS = WIDTH
MONOMIALS = 5 * WIDTH  # room for the 36 monomials, in five vectors
MAX_SLOPE = 16.0  # of β. The monomials of a steeper piece would cancel, so it is added time by time
# Row j, column p is binom(p, j).
BINOMIALS = np.array([[comb(p, j) for p in range(N_POWERS)] for j in range(N_POWERS)], dtype=float)


@inline
def monomials(weight: float, alpha: float, beta: float) -> tuple[Floats, ...]:
    """Return weight · αⁱ βʲ for all i + j < 8, packed in five vectors.

    For j up to 4, element p ≥ j of vector j is α^(p - j) βʲ. That leaves the first j elements
    free. In vectors 1 to 3, they hold the monomials with β^(8 - j): element i is αⁱ β^(8 - j).
    """
    a, b = weight * powers(alpha), powers(beta)
    return (
        a,
        shuffle(a, (0, 0, 1, 2, 3, 4, 5, 6)) * shuffle(b, (7, 1, 1, 1, 1, 1, 1, 1)),
        shuffle(a, (0, 1, 0, 1, 2, 3, 4, 5)) * shuffle(b, (6, 6, 2, 2, 2, 2, 2, 2)),
        shuffle(a, (0, 1, 2, 0, 1, 2, 3, 4)) * shuffle(b, (5, 5, 5, 3, 3, 3, 3, 3)),
        element(b, 4) * shuffle(a, (0, 0, 0, 0, 0, 1, 2, 3)),
    )


@kernel
def range_of_x(times: Floats, pieces: np.ndarray) -> tuple[float, float]:
    """Return the lowest and the highest x of the `pieces`, on the flattened grid `times`."""
    lowest, highest = np.inf, -np.inf
    for p in range(len(pieces)):
        piece = pieces[p]
        first = piece.intercept + piece.rate * times[np.uint64(piece.start)]
        last = piece.intercept + piece.rate * times[np.uint64(piece.stop - 1)]
        lowest = first if first < lowest else lowest
        highest = last if last > highest else highest
    return lowest, highest


@kernel
def bin_points(
    rows: Ints,
    batch_index: Ints,
    step: Ints,
    first_step: int,
    x: Floats,
    weight: Floats,
    edges: Floats,
    out: Floats,
) -> None:
    """Add each of the `rows` to the moments, at its own `step` and `x`.

    `out` has shape (n_cohorts, n_steps, n_bins, N_POWERS), and its steps begin at `first_step`.
    """
    ends = edges[1:]
    for j in range(len(rows)):
        i = rows[j]
        if weight[i] != 0:
            b = find_bin(ends, x[i])
            s = (2 * x[i] - edges[b] - edges[b + 1]) / (edges[b + 1] - edges[b])
            at = ((batch_index[i] * out.shape[1] + step[i] - first_step) * len(ends) + b) * N_POWERS
            store(out, at, load(out, at) + weight[i] * powers(s))


@kernel
def bin_pieces(
    pieces: np.ndarray,
    weight: Floats,
    years: TimeIndex,
    origin: int,
    block_times: Floats,
    edges: Floats,
    first_bin: int,
    differences: Floats,
    count_differences: Ints,
    moments: Floats,
) -> None:
    """Fill `moments` with those of the `pieces`, at each time of a block.

    The pieces carry their row numbers, in order, and `weight` is by row. `block_times` has shape
    (n_cohorts, n_times) and begins at the position `origin` of the grid. `moments` has shape
    (n_cohorts, n_times, n_bins, N_POWERS), for the bins from `first_bin` among the `edges`.

    `differences`, of shape (n_bins, n_times + 1, MONOMIALS), and `count_differences`, of shape
    (n_bins, n_times + 1), are working memory. The second counts pieces as the first sums their
    monomials, to tell when a bin is empty. They must be zero, and are left so.
    """
    ends = edges[1:]
    last_bin = len(edges) - 2
    n_bins, length = count_differences.shape
    # The range of x that the wanted bins cover. The outermost bins extend outwards.
    floor = edges[first_bin] if first_bin else -np.inf
    ceiling = edges[first_bin + n_bins] if first_bin + n_bins <= last_bin else np.inf
    grid_length = years.times.shape[1]
    p = b = 0  # the next piece, and the current bin
    previous_row = -1.0
    for cohort in range(len(moments)):
        times = block_times[cohort]
        out = moments[cohort]
        offset = cohort * grid_length + origin
        centre, radius = (times[-1] + times[0]) / 2, (times[-1] - times[0]) / 2
        for k in range(0, len(times) * n_bins * N_POWERS, N_POWERS):
            store(out, k, vector(ZEROS))

        while p < len(pieces) and pieces[np.uint64(p)].start < (cohort + 1) * grid_length:
            piece = pieces[np.uint64(p)]
            p += 1
            start, stop = piece.start - offset, piece.stop - offset
            intercept, rate = piece.intercept, piece.rate
            first_x = intercept + rate * times[np.uint64(start)]
            last_x = intercept + rate * times[np.uint64(stop - 1)]
            if last_x < floor or first_x >= ceiling:
                continue
            # `piece.weight` is the row's number. x only grows, so a row's bin is searched for once.
            if piece.weight != previous_row:
                previous_row = piece.weight
                b = find_bin(ends, first_x)
            w = weight[np.uint64(piece.weight)]

            while start < stop:
                # The piece is in bin b at the times `start` to `bin_stop - 1`.
                while b < last_bin and (
                    ends[np.uint64(b)] <= intercept + rate * times[np.uint64(start)]
                ):
                    b += 1
                bottom, top = edges[np.uint64(b)], ends[np.uint64(b)]
                bin_stop = stop
                if b < last_bin and top <= last_x:
                    last_time = times[stop - 1]
                    leaves = (top - intercept) / rate
                    leaves = last_time if leaves > last_time else leaves if leaves > 0 else 0.0
                    bin_stop = count_before(years, cohort, leaves) - origin
                    bin_stop = bin_stop if bin_stop > start else start + 1
                    # Whatever the rounding of `leaves`, x alone says which bin a time is in.
                    while bin_stop > start + 1 and (
                        top <= intercept + rate * times[np.uint64(bin_stop - 1)]
                    ):
                        bin_stop -= 1

                out_bin = b - first_bin
                scale = 2 / (top - bottom)
                alpha = (intercept + rate * centre - bottom) * scale - 1
                beta = rate * radius * scale
                if not 0 <= out_bin < n_bins:
                    pass
                elif beta > MAX_SLOPE:
                    for k in range(start, bin_stop):
                        s = (intercept + rate * times[k] - bottom) * scale - 1
                        at = (k * n_bins + out_bin) * N_POWERS
                        store(out, at, load(out, at) + w * powers(s))
                else:
                    count_differences[np.uint64(out_bin), np.uint64(bin_stop)] += 1
                    count_differences[np.uint64(out_bin), np.uint64(start)] -= 1
                    source = (out_bin * length + start) * MONOMIALS
                    target = (out_bin * length + bin_stop) * MONOMIALS
                    m0, m1, m2, m3, m4 = monomials(w, alpha, beta)
                    move(differences, source, target, m0)
                    move(differences, source + 8, target + 8, m1)
                    move(differences, source + 16, target + 16, m2)
                    move(differences, source + 24, target + 24, m3)
                    move(differences, source + 32, target + 32, m4)
                start = bin_stop
        _evaluate_moments(differences, count_differences, times, out)


@leaf
def _evaluate_moments(
    differences: Floats, count_differences: Ints, times: Floats, out: Floats
) -> None:
    """Sum each bin's `differences` backwards, clearing them, and add the moments to `out`."""
    centre, radius = (times[-1] + times[0]) / 2, (times[-1] - times[0]) / 2
    scale = 1 / radius if radius > 0 else 0.0
    n_bins, length = count_differences.shape
    for b in range(n_bins):
        n_pieces = 0
        m0 = m1 = m2 = m3 = m4 = zeros = vector(ZEROS)
        for k in range(length - 1, -1, -1):
            change = count_differences[b, np.uint64(k)]
            if n_pieces == 0 and change == 0:
                continue
            n_pieces += change
            count_differences[b, np.uint64(k)] = 0
            at = (b * length + k) * MONOMIALS
            m0 = m0 + load(differences, at)
            m1 = m1 + load(differences, at + 8)
            m2 = m2 + load(differences, at + 16)
            m3 = m3 + load(differences, at + 24)
            m4 = m4 + load(differences, at + 32)
            for q in range(0, MONOMIALS, WIDTH):
                store(differences, at + q, zeros)
            if n_pieces == 0:  # drop the rounding errors of those who have left
                m0 = m1 = m2 = m3 = m4 = zeros
                continue

            # Horner's rule in τ, from j = 7 down to 0, for all eight powers at once. The binomial
            # coefficients are 0 for p < j, which removes what else is packed in those elements.
            tau = (times[np.uint64(k - 1)] - centre) * scale
            sums = load(BINOMIALS, 56) * shuffle(m1, (0, 0, 0, 0, 0, 0, 0, 0))
            sums = tau * sums + load(BINOMIALS, 48) * shuffle(m2, (0, 0, 0, 0, 0, 0, 0, 1))
            sums = tau * sums + load(BINOMIALS, 40) * shuffle(m3, (0, 0, 0, 0, 0, 0, 1, 2))
            sums = tau * sums + load(BINOMIALS, 32) * m4
            sums = tau * sums + load(BINOMIALS, 24) * m3
            sums = tau * sums + load(BINOMIALS, 16) * m2
            sums = tau * sums + load(BINOMIALS, 8) * m1
            at = ((k - 1) * n_bins + b) * N_POWERS
            store(out, at, load(out, at) + (tau * sums + m0))


# The adjoints. Their `g` holds the derivative of each output with respect to each moment, which is
# a polynomial in s on each bin. They sum those polynomials along each patient's follow-up, into
# `out`, of shape (n_segments, n_outputs, n_rows).


@kernel
def running_monomials(g: Floats, years: Floats) -> Floats:
    """Return the running sums over a block's points that multiply a piece's `monomials`.

    `g` has shape (n_points, n_outputs, n_bins, N_POWERS), and the result has shape
    (n_bins, n_points + 1, n_outputs, MONOMIALS).
    """
    centre, radius = centre_and_radius(years)
    running_sums = np.zeros((g.shape[2], len(g) + 1, g.shape[1], MONOMIALS))
    for b in range(len(running_sums)):
        for k in range(len(g)):
            for output in range(g.shape[1]):
                tau_to_the_j = 1.0
                for j in range(N_POWERS):
                    for p in range(j, N_POWERS):
                        # where `monomials` puts α^(p - j) βʲ
                        q = j * WIDTH + p if j <= 4 else (N_POWERS - j) * WIDTH + p - j
                        term = BINOMIALS[j, p] * tau_to_the_j * g[k, output, b, p]
                        running_sums[b, k + 1, output, q] = running_sums[b, k, output, q] + term
                    tau_to_the_j *= (years[k] - centre) / radius
    return running_sums


@inline
def _polynomial(coefficients: Floats, edges: Floats, b: int, x: float) -> float:
    """Return the value at `x` of a polynomial in the scaled s of bin `b`."""
    s = (2 * x - edges[b] - edges[b + 1]) / (edges[b + 1] - edges[b])
    value = 0.0
    for p in range(N_POWERS - 1, -1, -1):
        value = value * s + coefficients[p]
    return value


@kernel
def adjoint_of_pieces(
    pieces: np.ndarray,
    points: TimePoints,
    edges: Floats,
    g: Floats,
    running_sums: Floats,
    out: Floats,
) -> None:
    """Add the adjoint of `bin_pieces` to `out`, from `g` and its `running_monomials`."""
    years = points.years
    centre, radius = centre_and_radius(years)
    ends = edges[1:]
    series = np.empty(MONOMIALS)
    bin_size = running_sums.size // len(running_sums)
    for p in range(len(pieces)):
        piece = pieces[p]
        row = int(piece.weight)  # these pieces carry row numbers in place of weights
        start = points.point_of_time[piece.start - points.first_time]
        stop = points.point_of_time[piece.stop - points.first_time]
        while start < stop:
            # The piece is in bin b at the points `start` to `bin_stop - 1`.
            b = find_bin(ends, piece.intercept + piece.rate * years[start])
            bin_stop = stop
            if b < len(ends) - 1 and ends[b] <= piece.intercept + piece.rate * years[stop - 1]:
                leaves = (ends[b] - piece.intercept) / piece.rate
                bin_stop = start + max(find_bin(years[start:stop], leaves), 1)

            scale = 2 / (edges[b + 1] - edges[b])
            alpha = (piece.intercept + piece.rate * centre - edges[b]) * scale - 1
            beta = piece.rate * radius * scale
            if beta > MAX_SLOPE / 4:
                for k in range(start, bin_stop):
                    x = piece.intercept + piece.rate * years[k]
                    for output in range(out.shape[1]):
                        value = _polynomial(g[k, output, b], edges, b, x)
                        out[points.segment[k], output, row] += value
            else:
                for j, packed in enumerate(monomials(1.0, alpha, beta)):
                    store(series, j * WIDTH, packed)
                add_series_by_segment(
                    points, start, bin_stop, series, MONOMIALS, running_sums, b * bin_size, row, out
                )
            start = bin_stop


@kernel
def adjoint_of_points(
    rows: Ints,
    step: Ints,
    x: Floats,
    factor: Floats,
    segment: Ints,
    edges: Floats,
    g: Floats,
    out: Floats,
) -> None:
    """Add the adjoint of `bin_points` to `out`.

    `step`, `x` and `factor` have a value for each of the `rows`. `factor` is a row's weight in the
    sum over its weight in the cohort, such as its death indicator. The steps count from the block's
    start, as do `segment` and `g`, which has shape (n_steps, n_outputs, n_bins, N_POWERS).
    """
    for j in range(len(rows)):
        b = find_bin(edges[1:], x[j])
        for output in range(out.shape[1] if factor[j] else 0):
            value = _polynomial(g[step[j], output, b], edges, b, x[j])
            out[segment[step[j]], output, rows[j]] += factor[j] * value
