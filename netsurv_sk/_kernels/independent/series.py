"""Σ weight_i exp(power · Λ_Pi(t)) over those who stay at each time, in time linear in patients.

Between two crossings of the rate table a patient's term is exponential in t. On a block of time
that is short against the rate, that is a short Taylor series. Each piece adds its coefficients
where it ends and subtracts them where it starts, and one running sum gives every time.

The running sum goes backwards, where patients only join, so that a huge weight never has to be
subtracted from small ones. Late entrants do leave, so they are summed among their own size.
"""

from functools import reduce
from operator import iadd
from typing import Any

import numpy as np

from netsurv_sk._cohort import Cohort
from netsurv_sk._core.arrays import Floats, Ints
from netsurv_sk._core.compile import ZERO, kernel, leaf
from netsurv_sk._core.progress import tick
from netsurv_sk._core.scratch import scratch
from netsurv_sk._core.threads import CHUNK, thread_map
from netsurv_sk._kernels.grid import Grid
from netsurv_sk._kernels.pieces import PIECE, WALKER, cut, most_pieces, remaining, set_out
from netsurv_sk._kernels.search import Ruler, count_before
from netsurv_sk._kernels.vector.exponential import exp
from netsurv_sk._kernels.vector.lanes import (
    WIDTH,
    ZEROS,
    lane,
    lanes,
    load,
    move,
    powers,
    store,
    total,
)
from netsurv_sk._population.lexis import Lexis, Lines, integrate

# A row of changes holds a series, a head count, and the value and slope of Σ weight · Λ_Pi.
TERMS, ROW = 13, 16
REACH = 0.65  # the most that the series' argument may be: it is then cut at 1e-12
INVERSES = 1 / np.cumprod([1.0, *range(1, ROW)]) * (np.arange(ROW) < TERMS)  # of factorials
LATER_TERMS = tuple(float(q < TERMS) for q in range(WIDTH, ROW))
BATCH = 512  # pieces handled at once
USUAL_RATE = 0.25  # per year; patients who meet more get shorter blocks of their own
NO_TIER = 2**15
PAUSE_AFTER = 2**23  # patients and times, summed over blocks
ENTRY_BAND = 4.0  # late entrants summed together differ by at most exp(4) in weight


def sum_staying(grid: Grid, weight: Floats, power: int) -> Floats:
    """The sums for `power` and for power 0, over those at risk in steps k and k + 1."""
    cohort, years, people = grid.cohort, grid.years, grid.cohort.population
    lexis, lines, band = people.rates.lexis, people.lines, _bands(cohort, weight, power)
    middle = 0.0 if people.rates.lowest < 0 else 0.5
    longest = min(len(grid), max(2**14, len(grid) // 16))  # a block, for the cache and for memory
    size = BATCH + most_pieces(lexis)
    # Threads gain on a small cohort only if each has one long call, so that finds the exposure too.
    known = cohort.knows_cumulative_hazard
    at_exit, peak = (
        cohort.cumulative_hazard_and_highest_rate if known else np.empty((2, len(cohort)))
    )

    def run(rows: slice) -> Floats:
        out, n = np.zeros((2, grid.times.size)), len(band[rows])
        arguments = (
            lexis,
            years,
            lines.take(rows),
            grid.curve[rows],
            grid.first[rows],
            grid.last[rows],
            weight[rows],
            band[rows],
            known,
            at_exit[rows].reshape(-1, 1),
            peak[rows],
            float(power),
            middle,
            scratch("members", n, dtype=np.intp),
            scratch("walkers", n, dtype=WALKER),
            scratch("pieces", size, dtype=PIECE),
            scratch("values", max(size, longest)),
            scratch("changes", longest + 1, ROW),
            out,
        )
        # Python can neither interrupt a kernel nor show its progress, so a long one pauses.
        pause = _sweep(*arguments, PAUSE_AFTER, 0, -1, 0, 0)
        while pause[0] < n:
            tick()
            pause = _sweep(*arguments, PAUSE_AFTER, *pause)
        return out

    # Each task passes over the grid, so a long grid gets few tasks.
    sums = reduce(iadd, thread_map(run, grid.tasks(max(CHUNK, len(grid) // 2 + 1), smallest=2000)))
    cohort.keep_cumulative_hazard(at_exit, peak)
    return sums.reshape(2, *grid.times.shape)


def _bands(cohort: Cohort, weight: Floats, power: int) -> Ints:
    """Sort late entrants by their size at entry, leaving room for the tiers of their rates."""
    if cohort.entry is None or not power:
        return np.zeros(len(cohort), dtype=np.int16)
    logs = np.log(np.maximum(weight, 1e-300)) + power * cohort.cumulative_hazard_at_entry
    return 8 * ((logs - logs.min()) / ENTRY_BAND).astype(np.int16)


@kernel
def _sweep(
    lexis: Lexis,
    years: Ruler,
    lines: Lines,
    curves: Ints,
    first: Ints,
    last: Ints,
    weight: Floats,
    tiers: Ints,
    known: bool,
    at_exit: Floats,
    peaks: Floats,
    power: float,
    middle: float,
    members: Ints,
    walkers: Any,
    pieces: Any,
    values: Floats,
    changes: Floats,
    out: Floats,
    budget: int,
    begin: int,
    tier: int,
    opening: int,
    n: int,
) -> tuple[int, int, int, int]:
    """Add these patients to `out`, by curve, then tier, then block. `changes` is left at zero.

    Unless they are `known`, it first fills `at_exit` and `peaks`. `tiers` come as bands of entry,
    and gain the power of 4 of each peak. The series is taken around the rate that is the share
    `middle` of the tier's highest. It starts from `tier` -1. Once its `budget` is spent, it
    returns the curve's first row, the `tier`, the `opening` and the `n` walkers to go on from.
    """
    if tier < 0:
        if not known:
            for i in range(len(last)):
                at_exit[i, 0] = years.times[curves[i], last[i]]
            integrate(lexis, lines, at_exit, at_exit, peaks)
        for i in range(len(tiers)):
            rate = peaks[i] * abs(power)
            while rate > USUAL_RATE and tiers[i] % 8 < 7:
                rate /= 4
                tiers[i] += 1
        tier = 0
    while begin < len(tiers):
        curve, i, size, following = np.int64(curves[begin]), begin, 0, NO_TIER
        while i < len(tiers) and curves[np.uint64(i)] == curve:
            own = tiers[np.uint64(i)]
            members[np.uint64(size)], size = i, size + (own == tier)
            later = own if own > tier else following
            i, following = i + 1, later if later < following else following
        peak, stop = 0.0, 0
        for j in range(size):
            peak = peaks[members[j]] if peaks[members[j]] > peak else peak
            stop = last[members[j]] if last[members[j]] > stop else stop
        if not opening:
            n = size
            set_out(lexis, lines, curves, first, last, weight, members[:n], walkers)
        typical, grid, origin = peak * middle, years.times[curve], curve * years.times.shape[1]
        while opening < stop:
            if budget <= 0:
                return begin, tier, opening, n
            until = grid[opening] + 2 * REACH / abs(power * (peak - typical))
            closing = count_before(years, curve, until) if until < grid[stop - 1] else stop
            closing = closing if closing < opening + len(changes) else opening + len(changes) - 1
            closing = closing if closing > opening else opening + 1
            times, done = grid[opening:closing], 0
            while done < n:
                moved, count = cut(lexis, years, opening, closing, walkers[done:n], pieces)
                _expand(pieces[:count], values, origin + opening, times, power, typical, changes)
                done += moved
            _accumulate(changes, values, origin + opening, times, power, typical, out)
            budget -= n + len(times)
            n, opening = remaining(walkers[:n], closing), closing
        tier, opening = following, ZERO
        if tier == NO_TIER:
            begin, tier = i, ZERO
    return begin, tier, opening, n


@leaf
def _expand(
    pieces: Any,
    values: Floats,
    opening: int,
    times: Floats,
    power: float,
    typical: float,
    changes: Floats,
) -> None:
    """Note each piece's row, with time scaled to [-1, 1] over the block."""
    centre, radius = (times[-1] + times[0]) / 2, (times[-1] - times[0]) / 2
    for p in range(len(pieces)):
        values[p] = pieces[p].hazard + pieces[p].rate * centre
    for p in range(len(pieces)):  # on its own, this loop is vectorised
        values[p] = exp(power * values[p])
    for p in range(len(pieces)):
        piece = pieces[p]
        weight, hazard, rate = piece.weight, piece.hazard, piece.rate
        low, high = (piece.low - opening) * ROW, (piece.high - opening) * ROW
        r = (rate - typical) * (power * radius)
        series, r4 = weight * values[p] * powers(r), (r * r) * (r * r)
        rest = lanes((0.0, 0.0, 0.0, 0.0, 0.0, 1.0, weight * hazard, weight * rate))
        move(changes, low, high, series)
        move(changes, low + WIDTH, high + WIDTH, r4 * r4 * lanes(LATER_TERMS) * series + rest)


@leaf
def _accumulate(
    changes: Floats,
    values: Floats,
    opening: int,
    times: Floats,
    power: float,
    typical: float,
    out: Floats,
) -> None:
    """Run backwards through `changes`, clearing it, and evaluate the running sum at each time."""
    centre, radius = (times[-1] + times[0]) / 2, (times[-1] - times[0]) / 2
    scale = 1 / radius if radius > 0 else 0.0
    for k in range(len(times)):
        values[k] = exp(power * typical * (times[k] - centre))
    early = late = nothing = lanes(ZEROS)
    store(changes, 0, nothing)
    store(changes, WIDTH, nothing)
    for k in range(len(times) - 1, -1, -1):
        early = early + load(changes, (k + 1) * ROW)
        late = late + load(changes, (k + 1) * ROW + WIDTH)
        store(changes, (k + 1) * ROW, nothing)
        store(changes, (k + 1) * ROW + WIDTH, nothing)
        if lane(late, 5) == 0:  # start afresh, without the rounding errors of those who left
            early = late = nothing
        offset = (times[k] - centre) * scale
        fourth = (offset * offset) * (offset * offset)
        parts = early * load(INVERSES, 0) + fourth * fourth * late * load(INVERSES, WIDTH)
        out[0, opening + k] += values[k] * total(parts * powers(offset))
        out[1, opening + k] += lane(late, 6) + lane(late, 7) * times[k]
