"""Follow-up cut into pieces of constant population hazard, one block of the grid at a time."""

from typing import Any

import numpy as np

from netsurv_sk._core.arrays import Floats, Ints
from netsurv_sk._core.compile import kernel
from netsurv_sk._kernels.grid import Grid
from netsurv_sk._kernels.search import Ruler, count_before
from netsurv_sk._population.lexis import Lexis, Lines, cross, locate

# A patient on their way along the life line: the cell that they are in, since when, and Λ_P then.
WALKER = np.dtype(
    [(name, np.float64) for name in ("age", "date", "weight", "since", "hazard")]
    + [(name, np.int32) for name in ("stratum", "first", "last")]
    + [(name, np.uint16) for name in ("row", "column")],
    align=True,
)
# Λ_P is `hazard + rate * t` at the grid's times `low` to `high - 1`, in years.
PIECE = np.dtype(
    [(name, np.float64) for name in ("weight", "hazard", "rate", "end")]
    + [(name, np.int32) for name in ("low", "high")],
    align=True,
)


def make_walkers(grid: Grid, weight: Floats, members: Ints) -> np.ndarray:
    """The `members` of the cohort, at diagnosis."""
    population, walkers = grid.cohort.population, np.empty(len(members), dtype=WALKER)
    _start(
        population.rates.lexis, population.lines, grid.first, grid.last, weight, members, walkers
    )
    return walkers


@kernel
def _start(
    lexis: Lexis, lines: Lines, first: Ints, last: Ints, weight: Floats, members: Ints, out: Any
) -> None:
    for j in range(len(members)):
        i, walker = members[j], out[j]
        walker.age, walker.date, walker.stratum = lines.age[i], lines.date[i], lines.stratum[i]
        walker.first, walker.last, walker.weight = first[i], last[i], weight[i]
        walker.since = walker.hazard = 0.0
        walker.row = locate(lexis.years, walker.date)
        walker.column = locate(lexis.ages, walker.age)


def most_pieces(lexis: Lexis) -> int:
    """How many pieces one patient can have."""
    return len(lexis.ages.ends) + len(lexis.years.ends)


@kernel
def cut(
    lexis: Lexis, years: Ruler, opening: int, closing: int, walkers: Any, pieces: Any
) -> tuple[int, int]:
    """Walk through the grid's times `opening` to `closing - 1`, until `pieces` is full.

    A patient has pieces at the times k at which they stay, being at risk in steps k and k + 1.
    Returns how many walkers were moved and how many pieces they made.
    """
    times, room, moved, count = (
        years.times,
        len(pieces) - len(lexis.ages.ends) - len(lexis.years.ends),
        0,
        0,
    )
    while moved < len(walkers) and count <= room:
        walker = walkers[np.uint64(moved)]
        moved += 1
        low = walker.first if walker.first > opening else opening
        high = walker.last if walker.last < closing else closing
        if low >= high:
            continue
        begin, finish = times[np.uint64(low)], times[np.uint64(high - 1)]
        row, column = walker.row + 0, walker.column + 0
        since, hazard = walker.since, walker.hazard
        while True:
            rate, end, next_row, next_column = cross(
                lexis, walker.age, walker.date, walker.stratum, row, column
            )
            piece = pieces[np.uint64(count)]
            piece.weight, piece.hazard, piece.rate = walker.weight, hazard - rate * since, rate
            piece.end, piece.low, piece.high = end if end < finish else finish, low, 0
            if end > begin:
                count, low = count + 1, -1
            if end > finish:
                piece.high = high
                break
            hazard += rate * (end - since)
            since, row, column = end, next_row, next_column
        walker.since, walker.hazard, walker.row, walker.column = since, hazard, row, column

    # Placed in a loop of their own, the look-ups overlap instead of waiting for one another.
    high = 0
    for p in range(count):
        piece = pieces[p]
        piece.low = high if piece.low < 0 else piece.low
        high = count_before(years, piece.end)
        piece.high = high = high if high > piece.high else piece.high
    return moved, count


@kernel
def remaining(walkers: Any, closing: int) -> int:
    """Move the walkers who stay past `closing` to the front, and count them."""
    kept = 0
    for j in range(len(walkers)):
        walkers[np.uint64(kept)] = walkers[j]
        kept += walkers[np.uint64(kept)].last > closing
    return kept
