"""The generalised Pohar Perme equation, solved step by step from moments and a surface.

y = Λ_E is the unknown. Every sum is a "slot": one channel of the moments against one integrand of
the surface. The first five slots are the equation's own; the rest are only reported.

On one cell of y a slot is a polynomial. A step is tried with the cells that are `loaded`, and tried
again with one more whenever it reaches past them.
"""

from math import log1p
from typing import Any, NamedTuple, cast

import numpy as np

from netsurv_sk._core.arrays import Floats, Ints
from netsurv_sk._core.compile import kernel, leaf
from netsurv_sk._kernels.copula.binning import ORDER
from netsurv_sk._kernels.copula.surface import FLOOR, HOPELESS, SMOOTH
from netsurv_sk._kernels.vector.lanes import ZEROS, lanes, load, store

# D = Σ Y / c and G = Σ Y ∫ b / (a c) dx as the step starts and ends, and Σ dN / a. They are
# numpy's integers, since numba would compile a helper anew for each of Python's.
D_START, G_START, D_END, G_END, DEATHS = cast(list[int], np.arange(5))
STEP_START, BEFORE_JUMP, AFTER_JUMP = range(3)
NO_ROOT, IMPOSSIBLE, RUNAWAY = range(1, 4)
LARGEST_JUMP = 1 + 1e-6  # 1, but for the surface's error
# A row of `loaded` is a cell's edges and then each slot's coefficients. The last row in use has a
# NaN for its low edge, and for its high one any y that was lacking.
LOW, HIGH, FIRST = range(3)


class Slots(NamedTuple):
    """For each sum: whom it runs over, what is summed, and at which y it is reported."""

    channel: Ints
    integrand: Ints
    moment: Ints
    first_alike: Ints  # the first slot with the same channel and integrand


@leaf
def _sum(slot: int, y: float, loaded: Floats) -> float:
    """One sum at `y`; NaN if it is not loaded, or has no value there."""
    y, row = 0.0 if y < 0 else y, np.uint64(0)
    while not loaded[row, LOW] <= y < loaded[row, HIGH]:
        if loaded[row, LOW] != loaded[row, LOW]:
            if loaded[row, HIGH] != loaded[row, HIGH]:
                loaded[row, HIGH] = y
            return np.nan
        row += np.uint64(1)
    low, high, at = loaded[row, LOW], loaded[row, HIGH], np.uint64(FIRST + slot * ORDER)
    s, even, odd = (2 * y - low - high) * (1 / (high - low)), 0.0, 0.0
    for q in range(ORDER - 2, -1, -2):
        even = even * (s * s) + loaded[row, at + np.uint64(q)]
        odd = odd * (s * s) + loaded[row, at + np.uint64(q + 1)]
    return even + s * odd


@leaf
def _fall(y: float, loaded: Floats) -> float:
    """How far the population term would lower Λ_E over the whole step, were u held at exp(-y).

    The numerator is integrated exactly. The denominator is its logarithmic mean, which makes
    the ratio exact under independence.
    """
    start, end = _sum(D_START, y, loaded), _sum(D_END, y, loaded)
    gained, growth = _sum(G_END, y, loaded) - _sum(G_START, y, loaded), end / start - 1
    if -1e-3 < growth < 1e-3:
        return gained / start * (1 - growth * (1 / 2 - growth * (1 / 3 - growth / 4)))
    return gained / start * log1p(growth) / growth


@leaf
def _drift(y: float, loaded: Floats) -> float:
    """Λ_E after the step's population term, by Runge-Kutta on as many parts as it takes."""
    left, part = 1.0, 1.0
    for _ in range(10_000):
        k1 = _fall(y, loaded)
        if not y > FLOOR or not k1 > 0:  # at or above 1, the weights no longer depend on y
            return y - k1 * left
        if k1 * left > 50 * y:
            left, y = left - y / k1, 0.0
            continue
        part = 2 * part if 2 * part < left else left
        part = part if part * k1 < 0.1 * y else 0.1 * y / k1
        k2 = _fall(y - part * k1 / 2, loaded)
        if abs(k2 - k1) > 0.05 * k1 and part * k1 > 1e-4 * y:
            part /= 4
            continue
        if abs(k2 - k1) < 1e-4 * k1:  # the midpoint rule is then as good
            y -= part * k2
        else:
            k3 = _fall(y - part * k2 / 2, loaded)
            y -= part * (k1 + 2 * k2 + 2 * k3 + _fall(y - part * k3, loaded)) / 6
        left -= part
        if left <= 0:
            return y
    return np.nan


@leaf
def _jump(y: float, loaded: Floats) -> float:
    """The first root of x = Σ (dN / a) / D at y + x; infinite if there is none up to 1."""
    low, high, x, previous, previous_gap = 0.0, np.inf, 0.0, np.nan, np.nan
    blocked = False  # whether `high` is where the surface ends, rather than past the root
    for _ in range(200):
        gap = _sum(DEATHS, y + x, loaded) / _sum(D_END, y + x, loaded) - x
        if abs(gap) <= 1e-11 * x:
            return x
        if x == 0 and gap != gap:
            return np.nan
        if gap > 0:
            if x == LARGEST_JUMP:
                return np.inf
            low = x
        else:
            high, blocked = x, gap != gap
        if high - low <= 1e-12 * low:
            return np.nan if blocked else x
        # A secant step, which goes slowly enough until the root is bracketed not to skip it.
        guess = x + gap if x == 0 else x - gap * (x - previous) / (gap - previous_gap)
        previous, previous_gap = x, gap
        if high == np.inf:
            limit = low + 0.05 if low + 0.05 < LARGEST_JUMP else LARGEST_JUMP
            x = guess if guess > low else 4 * low if low > 2.5e-4 else 1e-3
            x = x if x < limit else limit
        else:
            x = guess if low + 1e-3 * (high - low) * (gap > x) < guess < high else (low + high) / 2
    return np.nan


@leaf
def _contract(
    moments: Floats, c: int, k: int, tables: Floats, verdicts: np.ndarray, place: int, f: int
) -> tuple[Any, int]:
    """Sum over the patients, which leaves a polynomial in y; and the surface's verdict.

    It takes whole arrays, since counting references to their rows would cost more than the sum.
    """
    verdict, at = SMOOTH, (place * tables.shape[1] + f) * tables.shape[2] * ORDER
    even = odd = lanes(ZEROS)
    for b in range(moments.shape[2]):
        if moments[c, k, b, 0] != 0:
            verdict = verdict or verdicts[place, f, b]
            early = late = lanes(ZEROS)
            for p in range(0, ORDER, 2):
                early = early + moments[c, k, b, p] * load(tables, at + p * ORDER)
                late = late + moments[c, k, b, p + 1] * load(tables, at + (p + 1) * ORDER)
            even, odd = even + early, odd + late
        at += ORDER * ORDER
    return (np.nan if verdict else 1.0) * (even + odd), verdict


@kernel
def solve(
    moments: Floats,
    slots: Ints,
    y_edges: Floats,
    place: Ints,
    tables: Floats,
    verdicts: np.ndarray,
    drifts: bool,
    opening: int,
    closing: int,
    steps: Ints,
    ys: Floats,
    ended: Ints,
    loaded: Floats,
    out: Floats,
) -> tuple[int, int, int]:
    """Take each curve on from its place in `steps` and `ys`, to `closing` or until it has `ended`.

    A row of `out` gets a step's slots, its drift and its last y. `moments` has the shape (channel,
    curve × step from `opening`, bin, power), `slots` holds the rows of a `Slots`, and then come the
    fields of `Cells`. Returns the curve that must wait for a cell and slot, or -1.
    """
    n, cell = slots.shape[1], 0
    for curve in range(len(out)):
        while steps[curve] < closing and not ended[curve]:
            k, y = steps[curve], ys[curve]
            j = curve * (closing - opening) + k - opening
            at_risk = dying = False
            for b in range(moments.shape[2]):
                at_risk |= moments[slots[0, D_END], j, b, 0] != 0
                dying |= moments[slots[0, DEATHS], j, b, 0] != 0
            row, wanted, before, after, total = 0, y, y, y, np.nan
            while wanted < y_edges[-1]:
                while cell > 0 and wanted < y_edges[cell]:
                    cell -= 1
                while wanted >= y_edges[cell + 1]:
                    cell += 1
                for slot in range(n):
                    if slots[3, slot] == slot and (drifts or (slot != G_START and slot != G_END)):
                        if place[cell] < 0:
                            return curve, cell, slot
                        polynomial, verdict = _contract(
                            moments,
                            slots[0, slot],
                            j,
                            tables,
                            verdicts,
                            place[cell],
                            slots[1, slot],
                        )
                        store(loaded, row * loaded.shape[1] + FIRST + slot * ORDER, polynomial)
                        if verdict != SMOOTH and verdict != HOPELESS:
                            return curve, cell, slot
                loaded[row, LOW], loaded[row, HIGH] = y_edges[cell], y_edges[cell + 1]
                row += 1
                loaded[row, LOW] = loaded[row, HIGH] = np.nan
                before = _drift(y, loaded) if drifts and at_risk else y
                total = after = before + _jump(before, loaded) if dying else before
                for slot in range(n):
                    if drifts or (slot != G_START and slot != G_END):
                        at = (
                            y
                            if slots[2, slot] == STEP_START
                            else before
                            if slots[2, slot] == BEFORE_JUMP
                            else after
                        )
                        out[curve, k, slot] = _sum(slots[3, slot], at, loaded)
                        total += out[curve, k, slot]
                wanted = loaded[row, HIGH]
            if not abs(total) < np.inf or before < -50:
                ended[curve] = (
                    RUNAWAY if before < -50 else NO_ROOT if after == np.inf else IMPOSSIBLE
                )
            else:
                out[curve, k, n], out[curve, k, n + 1] = y - before, after
                steps[curve], ys[curve] = k + 1, after
    return -1, -1, -1
