"""Σ Y_i(t) weight_i exp(power · Λ_Pi(t)) at every time of a grid, in time linear in patients.

Between two crossings of the rate table a patient's term is exponential in t. On a block of time
that is short against the rate, that is a short Taylor series. Each piece adds its coefficients
where it ends and subtracts them where it starts, and one running sum gives every time.

The running sum goes backwards, where patients only join, so that a huge weight never has to be
subtracted from small ones. Late entrants do leave, so they are summed among their own size.
"""

from collections.abc import Iterator
from functools import reduce
from operator import iadd
from typing import Any, NamedTuple

import numpy as np

from netsurv_sk._core.arrays import Floats, Ints
from netsurv_sk._core.compile import kernel, leaf
from netsurv_sk._core.threads import CHUNK, chunks, thread_map
from netsurv_sk._kernels.gather import follow_series
from netsurv_sk._kernels.grid import Grid
from netsurv_sk._kernels.pieces import PIECE, cut, make_walkers, most_pieces, remaining
from netsurv_sk._kernels.search import Ruler
from netsurv_sk._kernels.traced import trace
from netsurv_sk._kernels.vector import exp, move
from netsurv_sk._population.lexis import Lexis

TERMS = 11
REACH = 0.4  # the most that rate · |t - centre| may be: the series is then cut at 1e-12
BATCH = 512  # pieces handled at once
USUAL_RATE = 0.25  # per year; patients who meet more get shorter blocks of their own
ENTRY_BAND = 4.0  # late entrants summed together differ by at most exp(4) in weight


class StepSums(NamedTuple):
    """A sum over each step's risk set, as the step starts and as it ends."""

    start: Floats
    end: Floats
    staying: Floats  # as it ends, without those who then leave


def terms(weight: Floats | float, hazard: Floats, power: int) -> Floats:
    """What is summed. Power 0 stands for the cumulative hazard itself."""
    return weight * (np.exp(power * hazard) if power else hazard)


def weighted_risk(grid: Grid, power: int) -> StepSums:
    """`risk_set_sums` of the patients' own weights, traced if the grid is."""
    if power not in grid.known:
        grid.known[power] = risk_set_sums(grid, grid.cohort.weight, power)
    sums = grid.known[power]
    return StepSums(*trace(_RiskSet(grid, power), *sums)) if grid.traced else sums


class _RiskSet:
    size = len(StepSums._fields)

    def __init__(self, grid: Grid, power: int) -> None:
        self.grid, self.cohort, self.power = grid, grid.cohort, power

    def follow(self, slopes: Floats, stops: Ints) -> Iterator[Floats]:
        grid, cohort, power = self.grid, self.cohort, self.power
        start, end, staying = slopes.transpose(1, 0, 2)
        entering = start.take(grid.first, axis=1) * terms(1.0, cohort.hazard_at_entry, power)
        leaving = end.take(grid.last, axis=1) * terms(1.0, cohort.exposure[0], power)
        between = follow_series(grid, power, start.T, (end + staying).T, stops)
        for stop, total in zip(stops, between, strict=True):
            yield total + entering * (grid.first <= stop) + leaving * (grid.last <= stop)


def risk_set_sums(grid: Grid, weight: Floats, power: int) -> StepSums:
    """The sum of `terms` over each step's risk set."""
    cohort = grid.cohort
    at_exit, peak = cohort.exposure
    at_entry = weight if power else np.zeros(len(cohort))
    if cohort.entry is not None:
        at_entry = terms(weight, cohort.hazard_at_entry, power)
    lexis, years = cohort.population.rates.lexis, grid.years
    late = cohort.entry is not None and power != 0
    tier = _tiers(peak * abs(power), at_entry if late else None)

    def run(members: Ints) -> Floats:
        out, pieces = np.zeros(len(grid)), np.empty(BATCH + most_pieces(lexis), dtype=PIECE)
        rate = max(peak[members].max() * abs(power), 1e-3)
        blocks = _blocks(years.times[: grid.last[members].max()], 2 * REACH / rate)
        changes = np.zeros(((blocks[1:] - blocks[:-1]).max(initial=0) + 2, TERMS + 1))
        walkers = make_walkers(grid, weight, members)
        _sweep(
            lexis, years, blocks, walkers, pieces, np.empty(len(pieces)), changes, float(power), out
        )
        return out

    # Each task passes once over the grid, so a long grid gets few tasks.
    size = max(CHUNK, len(grid) // 2 + 1)
    tasks = [rows[part] for rows in _split(tier) for part in chunks(len(rows), size)]
    staying = reduce(iadd, thread_map(run, tasks))
    start, end = grid.at_entry(at_entry), grid.at_exit(terms(weight, at_exit, power))
    start[1:] += staying[:-1]
    end += staying
    return StepSums(start, end, staying)


def _tiers(rate: Floats, size: Floats | None) -> Ints:
    """Sort patients by their highest rate, in powers of 4, and by their `size` at entry."""
    tier = np.zeros(len(rate), dtype=np.int16)
    fast = np.flatnonzero(rate > USUAL_RATE)
    tier[fast] = np.minimum(np.ceil(np.log2(rate[fast] / USUAL_RATE) / 2), 7)
    if size is not None:
        logs = np.log(np.maximum(size, 1e-300))
        tier += 8 * ((logs - logs.min()) / ENTRY_BAND).astype(np.int16)
    return tier


def _split(tier: Ints) -> list[Ints]:
    members = (np.flatnonzero(tier == value) for value in range(tier.max() + 1))
    return [rows for rows in members if len(rows)]


def _blocks(times: Floats, longest: float) -> Ints:
    """Cut `times` into blocks short enough for the series and for the cache."""
    starts = times.searchsorted(np.arange(0, times[-1:].sum(), longest))
    regular = np.arange(0, len(times), max(2**15, len(times) // 12))
    return np.unique(np.concatenate([starts, regular, [len(times)]]))


@kernel
def _sweep(
    lexis: Lexis,
    years: Ruler,
    blocks: Ints,
    walkers: Any,
    pieces: Any,
    values: Floats,
    changes: Floats,
    power: float,
    out: Floats,
) -> None:
    """Add to ``out[k]`` the terms of the `walkers` who are at risk in steps k and k + 1."""
    for b in range(len(blocks) - 1):
        opening, closing = blocks[b], blocks[b + 1]
        times, done = years.times[opening:closing], 0
        while done < len(walkers):
            moved, count = cut(lexis, years, opening, closing, walkers[done:], pieces)
            _expand(pieces[:count], values, opening, times, power, changes)
            done += moved
        _accumulate(changes, times, out[opening:closing])
        walkers = walkers[: remaining(walkers, closing)]


@leaf
def _expand(
    pieces: Any, values: Floats, opening: int, times: Floats, power: float, changes: Floats
) -> None:
    """Note each piece's series, in the block's own scale, and a head count in the last column."""
    centre, radius = (times[-1] + times[0]) / 2, (times[-1] - times[0]) / 2
    for p in range(len(pieces)):
        values[p] = pieces[p].hazard + pieces[p].rate * centre
    for p in range(len(pieces) if power != 0 else 0):  # on its own, this loop is vectorised
        values[p] = exp(power * values[p])
    for p in range(len(pieces)):
        piece = pieces[p]
        a = piece.weight * values[p]
        if power == 0:
            value, slope = a, piece.weight * piece.rate * radius
            series = (value, slope, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 1.0)
        else:
            r = piece.rate * (power * radius)
            r2, b = r * r, a * r
            r4, c, d = r2 * r2, a * r2, b * r2
            r8 = r4 * r4
            series = (a, b, c, d, a * r4, b * r4, c * r4, d * r4, a * r8, b * r8, c * r8, 1.0)
        low, high = piece.low - opening, piece.high - opening
        move(changes, low * (TERMS + 1), high * (TERMS + 1), series, 1.0)


@leaf
def _accumulate(changes: Floats, times: Floats, out: Floats) -> None:
    """Run backwards through `changes`, clearing it, and evaluate the series at each time.

    The last row holds the running sum.
    """
    centre, radius = (times[-1] + times[0]) / 2, (times[-1] - times[0]) / 2
    scale, running = 1 / radius if radius > 0 else 0.0, changes[len(changes) - 1]
    running[TERMS] = 0.0
    for k in range(len(times), 0, -1):
        # With nobody there, start afresh, without the rounding errors of those who left.
        keep = 1.0 if running[TERMS] > 0 else 0.0
        for q in range(TERMS + 1):
            running[q] = running[q] * keep + changes[k, q]
            changes[k, q] = 0.0
        offset, total = (times[k - 1] - centre) * scale, 0.0
        for q in range(TERMS - 1, -1, -1):
            total = running[q] + total * (offset * (1 / (q + 1)))
        if running[TERMS] > 0:
            out[k - 1] += total
