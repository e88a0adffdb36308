"""The generalised Pohar Perme equation, solved step by step from the moments and a surface.

The unknown is y = Λ_E. The weights a, b and c, and x = Λ_Pi, are as in this package's `__init__`.
A step has two parts, with D(y) = Σ Y_i / c_i.

1. The population term lowers y, by an ordinary differential equation. Its rate is the step's gain
   in G(y) = Σ Y_i ∫ b / (a c) dx, divided by the mean of D(y) over the step.
2. The deaths at the step's end raise y by the jump j that solves j = Σ (dN_i / a_i) / D, with the
   weights taken after the jump, at y + j.

Each sum is the moments of one set of rows against the polynomials of one integrand. On one bin of
y, that leaves a polynomial in y. A step is first tried with the polynomials of the bin in which it
starts. Whenever it asks for a y outside the bins that are loaded, it is tried again with one more.
"""

from math import log1p
from typing import cast

import numpy as np

from netsurv_sk._core.arrays import Floats, Ints
from netsurv_sk._core.compile import kernel, leaf
from netsurv_sk._kernels.copula.binning import N_POWERS
from netsurv_sk._kernels.copula.surface import ACCURATE, MIN_Y, UNRESOLVED
from netsurv_sk._kernels.simd import ZEROS, load, store, vector

# The first five sums are the equation's own: D and G with x as at the step's start, the same at its
# end, and Σ dN / a. Any further sums are only reported. These are numpy's integers, since numba
# would compile a helper anew for each of Python's.
D_START, G_START, D_END, G_END, DEATHS = cast(list[int], np.arange(5))

# The stages of a step, at whose y a sum can be reported.
STEP_START, BEFORE_JUMP, AFTER_JUMP = range(3)

# The rows of `sums`, which has a column for each sum: its set of rows, its integrand, its stage,
# and the first sum that has the same set and integrand, whose polynomial it shares.
SET, INTEGRAND, STAGE, SHARED_WITH = range(4)

# Why a solution fails, as `equation.FAILURES` words it; 0 if it has not.
NO_ROOT, IMPOSSIBLE, DIVERGED = range(1, 4)

# `loaded` holds the bins of y that the current step has needed. A row has the edges of one bin, and
# then each sum's polynomial on it. After the last comes a row whose LOW is NaN. In its HIGH,
# `_sum_at` records the first y that no bin held, which tells `solve_block` what to load next.
LOW, HIGH, COEFFICIENTS = range(3)

MAX_JUMP = 1 + 1e-6  # 1, allowing for the error of the polynomials
DIVERGED_BELOW = -50  # of y, where net survival is exp(50)


@leaf
def _sum_at(which: int, y: float, loaded: Floats) -> float:
    """Return one sum at `y`. It is NaN if that bin of y is not loaded, or has no value."""
    y = 0.0 if y < 0 else y
    row = np.uint64(0)
    while not loaded[row, LOW] <= y < loaded[row, HIGH]:
        if loaded[row, LOW] != loaded[row, LOW]:  # NaN: no bin is left
            if loaded[row, HIGH] != loaded[row, HIGH]:
                loaded[row, HIGH] = y
            return np.nan
        row += np.uint64(1)
    low, high = loaded[row, LOW], loaded[row, HIGH]
    s = (2 * y - low - high) * (1 / (high - low))
    at = np.uint64(COEFFICIENTS + which * N_POWERS)
    even = odd = 0.0  # Horner's rule, in two halves that overlap in time
    for q in range(N_POWERS - 2, -1, -2):
        even = even * (s * s) + loaded[row, at + np.uint64(q)]
        odd = odd * (s * s) + loaded[row, at + np.uint64(q + 1)]
    return even + s * odd


@leaf
def _population_term_at(y: float, loaded: Floats) -> float:
    """Return the population term of the whole step, were the weights held at this `y`.

    The numerator is integrated exactly. The denominator is the logarithmic mean of D, which makes
    the ratio exact under independence.
    """
    start, end = _sum_at(D_START, y, loaded), _sum_at(D_END, y, loaded)
    gain = _sum_at(G_END, y, loaded) - _sum_at(G_START, y, loaded)
    growth = end / start - 1
    if -1e-3 < growth < 1e-3:  # the series of log(1 + growth) / growth
        return gain / start * (1 - growth * (1 / 2 - growth * (1 / 3 - growth / 4)))
    return gain / start * log1p(growth) / growth


@leaf
def _after_population_term(y: float, loaded: Floats) -> float:
    """Return Λ_E just before the step's jump, from its value `y` at the step's start.

    It solves dy / dt = -`_population_term_at`(y) for t from 0 to 1, by the classical Runge-Kutta
    method with substeps of an adaptive length h.
    """
    remaining = h = 1.0
    for _ in range(10_000):
        k1 = _population_term_at(y, loaded)
        if not y > MIN_Y or not k1 > 0:  # where u ≥ 1, the weights no longer depend on y
            return y - k1 * remaining
        if k1 * remaining > 50 * y:  # y reaches 0 almost at once
            remaining -= y / k1
            y = 0.0
            continue
        # Try twice the last substep, but change y by no more than a tenth.
        h = 2 * h if 2 * h < remaining else remaining
        h = h if h * k1 < 0.1 * y else 0.1 * y / k1
        k2 = _population_term_at(y - h * k1 / 2, loaded)
        if abs(k2 - k1) > 0.05 * k1 and h * k1 > 1e-4 * y:  # the rate changes too fast
            h /= 4
            continue
        if abs(k2 - k1) < 1e-4 * k1:  # the midpoint rule is then as good
            y -= h * k2
        else:
            k3 = _population_term_at(y - h * k2 / 2, loaded)
            k4 = _population_term_at(y - h * k3, loaded)
            y -= h * (k1 + 2 * k2 + 2 * k3 + k4) / 6
        remaining -= h
        if remaining <= 0:
            return y
    return np.nan


@leaf
def _jump(y: float, loaded: Floats) -> float:
    """Return the smallest j with j = Σ (dN / a) / D at y + j, by a safeguarded secant method.

    It is infinite if there is no root up to 1, and NaN if the sums have no value on the way.
    """
    low, high = 0.0, np.inf  # the bracket
    high_is_undefined = False  # whether the sums have no value at `high`
    j = 0.0
    previous = previous_residual = np.nan
    for _ in range(200):
        residual = _sum_at(DEATHS, y + j, loaded) / _sum_at(D_END, y + j, loaded) - j
        if abs(residual) <= 1e-11 * j:
            return j
        if j == 0 and residual != residual:
            return np.nan
        if residual > 0:
            if j == MAX_JUMP:
                return np.inf
            low = j
        else:
            high = j
            high_is_undefined = residual != residual
        if high - low <= 1e-12 * low:
            return np.nan if high_is_undefined else j

        if j == 0:
            guess = j + residual
        else:
            guess = j - residual * (j - previous) / (residual - previous_residual)
        previous, previous_residual = j, residual
        if high == np.inf:
            # Until the root is bracketed, advance by at most 0.05, so as not to skip the first.
            limit = low + 0.05 if low + 0.05 < MAX_JUMP else MAX_JUMP
            j = guess if guess > low else 4 * low if low > 2.5e-4 else 1e-3
            j = j if j < limit else limit
        else:
            # Bisect if the guess leaves the bracket, or barely moves while the residual is large.
            margin = 1e-3 * (high - low) * (residual > j)
            j = guess if low + margin < guess < high else (low + high) / 2
    return np.nan


@leaf
def _polynomial_in_y(
    moments: Floats,
    row_set: int,
    step: int,
    coefficients: Floats,
    status: Ints,
    y_position: int,
    integrand: int,
) -> tuple[Floats, int]:
    """Sum an `integrand` over a set of rows in one `step`, on one bin of y.

    It returns the coefficients of a polynomial in y, and the status of the first occupied cell
    that is not accurate. If there is such a cell, the coefficients are NaN. It takes whole arrays
    and indices, since counting references to their rows would cost more than the sum.
    """
    cell_status = ACCURATE
    at = (y_position * coefficients.shape[1] + integrand) * coefficients.shape[2] * N_POWERS
    even = odd = vector(ZEROS)  # by the power of x, in two halves that overlap in time
    for b in range(moments.shape[2]):
        if moments[row_set, step, b, 0] != 0:
            cell_status = (
                cell_status if cell_status != ACCURATE else status[y_position, integrand, b]
            )
            bin_even = bin_odd = vector(ZEROS)
            for p in range(0, N_POWERS, 2):
                even_row = load(coefficients, at + p * N_POWERS)
                odd_row = load(coefficients, at + (p + 1) * N_POWERS)
                bin_even = bin_even + moments[row_set, step, b, p] * even_row
                bin_odd = bin_odd + moments[row_set, step, b, p + 1] * odd_row
            even, odd = even + bin_even, odd + bin_odd
        at += N_POWERS * N_POWERS
    return (np.nan if cell_status != ACCURATE else 1.0) * (even + odd), cell_status


@kernel
def solve_block(
    moments: Floats,
    sums: Ints,
    y_edges: Floats,
    position: Ints,
    coefficients: Floats,
    status: Ints,
    with_population_term: bool,
    block_start: int,
    block_stop: int,
    next_step: Ints,
    current_y: Floats,
    failure: Ints,
    loaded: Floats,
    out: Floats,
) -> tuple[int, int, int]:
    """Advance each cohort's solution to the step `block_stop`, or until it fails.

    `moments` has shape (n_sets, n_cohorts × the block's steps, n_bins, N_POWERS). After `sums`
    come the four fields of `SurfaceArrays`. `next_step`, `current_y` and `failure` hold each
    cohort's state, and are updated. `loaded` is working memory. `out` has shape (n_cohorts,
    n_steps, n_sums + 2), and receives each step's sums, its population term and its last y.

    If a cell must first be tabulated or halved, it returns the cohort, the bin of y and the sum
    that need it, and can be called again afterwards. Otherwise it returns (-1, -1, -1).
    """
    n_sums = sums.shape[1]
    y_bin = 0
    for cohort in range(len(out)):
        while next_step[cohort] < block_stop and not failure[cohort]:
            k = next_step[cohort]
            y = current_y[cohort]
            flat_step = cohort * (block_stop - block_start) + k - block_start
            anyone_at_risk = anyone_dies = False
            for b in range(moments.shape[2]):
                anyone_at_risk |= moments[sums[SET, D_END], flat_step, b, 0] != 0
                anyone_dies |= moments[sums[SET, DEATHS], flat_step, b, 0] != 0

            n_loaded = 0
            wanted_y = before = after = y  # the last two are y before and after the jump
            check = np.nan  # the total of the step's results, which is finite if they all are
            while wanted_y < y_edges[-1]:  # false once it is NaN, when no y was lacking
                # Load the sums' polynomials on the bin that holds `wanted_y`.
                while y_bin > 0 and wanted_y < y_edges[y_bin]:
                    y_bin -= 1
                while wanted_y >= y_edges[y_bin + 1]:
                    y_bin += 1
                for s in range(n_sums):
                    if sums[SHARED_WITH, s] == s and (
                        with_population_term or (s != G_START and s != G_END)
                    ):
                        if position[y_bin] < 0:
                            return cohort, y_bin, s
                        polynomial, cell_status = _polynomial_in_y(
                            moments,
                            sums[SET, s],
                            flat_step,
                            coefficients,
                            status,
                            position[y_bin],
                            sums[INTEGRAND, s],
                        )
                        at = n_loaded * loaded.shape[1] + COEFFICIENTS + s * N_POWERS
                        store(loaded, at, polynomial)
                        if cell_status != ACCURATE and cell_status != UNRESOLVED:
                            return cohort, y_bin, s
                loaded[n_loaded, LOW], loaded[n_loaded, HIGH] = y_edges[y_bin], y_edges[y_bin + 1]
                n_loaded += 1
                loaded[n_loaded, LOW] = loaded[n_loaded, HIGH] = np.nan

                # Try the step, and report each sum at its stage.
                if with_population_term and anyone_at_risk:
                    before = _after_population_term(y, loaded)
                check = after = before + _jump(before, loaded) if anyone_dies else before
                for s in range(n_sums):
                    if with_population_term or (s != G_START and s != G_END):
                        stage = sums[STAGE, s]
                        own = (
                            y if stage == STEP_START else before if stage == BEFORE_JUMP else after
                        )
                        out[cohort, k, s] = _sum_at(sums[SHARED_WITH, s], own, loaded)
                        check += out[cohort, k, s]
                wanted_y = loaded[n_loaded, HIGH]

            if before < DIVERGED_BELOW:
                failure[cohort] = DIVERGED
            elif not abs(check) < np.inf:
                failure[cohort] = NO_ROOT if after == np.inf else IMPOSSIBLE
            else:
                out[cohort, k, n_sums] = y - before
                out[cohort, k, n_sums + 1] = after
                next_step[cohort] = k + 1
                current_y[cohort] = after
    return -1, -1, -1
