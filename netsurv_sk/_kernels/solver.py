"""The generalised Pohar Perme equation, solved step by step from moments and a surface.

y = Λ_E is the unknown. Every sum is a "slot": one channel of the moments against one integrand of
the surface. The first five slots are the equation's own; the rest are only reported.
"""

from typing import NamedTuple

import numpy as np

from netsurv_sk._core.arrays import Floats, Ints
from netsurv_sk._core.compile import kernel, leaf
from netsurv_sk._kernels.moments import ORDER
from netsurv_sk._kernels.search import find_cell
from netsurv_sk._kernels.surface import FLOOR, HOPELESS, SMOOTH, Cells

# D = Σ Y / c and G = Σ Y ∫ b / (a c) dx as the step starts and ends, and Σ dN / a.
D_START, G_START, D_END, G_END, DEATHS = range(5)
STEP_START, BEFORE_JUMP, AFTER_JUMP = range(3)
DONE, NEEDS_CELL, NO_ROOT, IMPOSSIBLE, RUNAWAY = range(5)
LARGEST_JUMP = 1 + 1e-6  # 1, but for the surface's error


class Slots(NamedTuple):
    """For each sum: whom it runs over, what is summed, and at which y it is reported."""

    channel: Ints
    integrand: Ints
    moment: Ints
    first_alike: Ints  # the first slot with the same channel and integrand


class Work(NamedTuple):
    """Each slot as a polynomial in y on its latest cell, and the (cell, slot) that is lacking."""

    cell: Ints
    polynomial: Floats
    request: Ints


@leaf
def _contract(
    slot: int, cell: int, moments: Floats, slots: Slots, cells: Cells, work: Work
) -> bool:
    """Sum over the patients, which leaves a polynomial in y; false if the surface will not do."""
    place, integrand = cells.place[cell], slots.integrand[slot]
    low, high = len(moments), 0
    for b in range(len(moments) // ORDER):
        if moments[b * ORDER] != 0:
            low, high = min(low, b * ORDER), (b + 1) * ORDER
            verdict = -1 if place < 0 else cells.verdicts[place, integrand, b]
            if verdict != SMOOTH:
                if verdict != HOPELESS:
                    work.request[0], work.request[1] = cell, slot
                return False
    for q in range(ORDER):
        total = 0.0
        for j in range(np.uint64(low), np.uint64(high)):
            total += cells.coefficients[place, integrand, q, j] * moments[j]
        work.polynomial[slot, q] = total
    work.cell[slot] = cell
    return True


@leaf
def _sum(slot: int, y: float, moments: Floats, slots: Slots, cells: Cells, work: Work) -> float:
    """One sum at `y`; NaN if the surface cannot give it, now or ever."""
    slot = slots.first_alike[slot]
    edges, cell = cells.y_edges, work.cell[slot]
    if cell < 0 or not edges[cell] <= max(y, 0.0) < edges[cell + 1]:
        if not y < edges[-1] or work.request[0] >= 0:
            return np.nan
        cell = find_cell(edges[1:], y)
        if not _contract(slot, cell, moments[slots.channel[slot]], slots, cells, work):
            return np.nan
    s = (2 * max(y, 0.0) - edges[cell] - edges[cell + 1]) / (edges[cell + 1] - edges[cell])
    total = 0.0
    for q in range(ORDER - 1, -1, -1):
        total = total * s + work.polynomial[slot, q]
    return total


@leaf
def _fall(y: float, moments: Floats, slots: Slots, cells: Cells, work: Work) -> float:
    """How far the population term would lower Λ_E over the whole step, were u held at exp(-y).

    The numerator is integrated exactly. The denominator is its logarithmic mean, which makes
    the ratio exact under independence.
    """
    start, end = (
        _sum(D_START, y, moments, slots, cells, work),
        _sum(D_END, y, moments, slots, cells, work),
    )
    gained = _sum(G_END, y, moments, slots, cells, work) - _sum(
        G_START, y, moments, slots, cells, work
    )
    growth = end / start - 1
    return gained / start * (np.log1p(growth) / growth if growth != 0 else 1.0)


@leaf
def _drift(y: float, moments: Floats, slots: Slots, cells: Cells, work: Work) -> float:
    """Λ_E after the step's population term, by Runge-Kutta on as many parts as it takes."""
    left, part = 1.0, 1.0
    for _ in range(10_000):
        k1 = _fall(y, moments, slots, cells, work)
        if not y > FLOOR or not k1 > 0:  # at or above 1, the weights no longer depend on y
            return y - k1 * left
        if k1 * left > 50 * y:
            left, y = left - y / k1, 0.0
            continue
        part = min(2 * part, left, 0.1 * y / k1)
        k2 = _fall(y - part * k1 / 2, moments, slots, cells, work)
        if abs(k2 - k1) > 0.05 * k1 and part * k1 > 1e-4 * y:
            part /= 4
            continue
        if abs(k2 - k1) < 1e-4 * k1:  # the midpoint rule is then as good
            y -= part * k2
        else:
            k3 = _fall(y - part * k2 / 2, moments, slots, cells, work)
            k4 = _fall(y - part * k3, moments, slots, cells, work)
            y -= part * (k1 + 2 * k2 + 2 * k3 + k4) / 6
        left -= part
        if left <= 0:
            return y
    return np.nan


@leaf
def _jump(y: float, moments: Floats, slots: Slots, cells: Cells, work: Work) -> float:
    """The first root of x = Σ (dN / a) / D at y + x; infinite if there is none up to 1."""
    low, high, x, previous, previous_gap = 0.0, np.inf, 0.0, np.nan, np.nan
    blocked = False  # whether `high` is where the surface ends, rather than past the root
    for _ in range(200):
        deaths = _sum(DEATHS, y + x, moments, slots, cells, work)
        gap = deaths / _sum(D_END, y + x, moments, slots, cells, work) - x
        if abs(gap) <= 1e-11 * x:
            return x
        if work.request[0] >= 0 or (x == 0 and np.isnan(gap)):
            return np.nan
        if gap > 0:
            if x == LARGEST_JUMP:
                return np.inf
            low = x
        else:
            high, blocked = x, np.isnan(gap)
        if high - low <= 1e-12 * low:
            return np.nan if blocked else x
        # A secant step, which goes slowly enough until the root is bracketed not to skip it.
        guess = x + gap if x == 0 else x - gap * (x - previous) / (gap - previous_gap)
        previous, previous_gap = x, gap
        if high == np.inf:
            limit = min(low + 0.05, LARGEST_JUMP)
            x = min(guess if guess > low else max(4 * low, 1e-3), limit)
        else:
            x = guess if low + 1e-3 * (high - low) * (gap > x) < guess < high else (low + high) / 2
    return np.nan


@kernel
def solve(
    moments: Floats, slots: Slots, cells: Cells, drifts: bool, step: int, y: float, out: Floats
) -> tuple[int, int, float, int, int]:
    """Go on from `step`, writing each step's slots, its drift and its last y in a row of `out`.

    `moments` has the shape (step, channel, bin × power). Returns why it stopped, the step and y
    to go on from, and the cell and slot that it needs.
    """
    n = len(slots.channel)
    work = Work(np.empty(n, dtype=np.int64), np.empty((n, ORDER)), np.full(2, -1))
    for k in range(step, len(moments)):
        here, before, after = moments[k], y, y
        work.cell[:] = -1
        if drifts and here[slots.channel[D_END], ::ORDER].any():
            before = after = _drift(y, here, slots, cells, work)
        if np.isfinite(before) and here[slots.channel[DEATHS], ::ORDER].any():
            after = before + _jump(before, here, slots, cells, work)
        finite = np.isfinite(after)
        for slot in range(n if finite else 0):
            if drifts or (slot != G_START and slot != G_END):
                at = (y, before, after)[slots.moment[slot]]
                out[k, slot] = _sum(slot, at, here, slots, cells, work)
                finite &= np.isfinite(out[k, slot])
        if work.request[0] >= 0:
            return NEEDS_CELL, k, y, work.request[0], work.request[1]
        if not finite or before < -50:
            status = RUNAWAY if before < -50 else NO_ROOT if after == np.inf else IMPOSSIBLE
            return status, k, y, -1, -1
        out[k, n], out[k, n + 1], y = y - before, after, after
    return DONE, len(moments), y, -1, -1
