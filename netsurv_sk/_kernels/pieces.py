"""Follow-up cut into pieces of constant population hazard, one block of the grid at a time."""

from typing import Any

import numpy as np

from netsurv_sk._core.arrays import Floats, Ints
from netsurv_sk._core.compile import kernel
from netsurv_sk._kernels.grid import Grid
from netsurv_sk._kernels.search import Ruler, count_before
from netsurv_sk._population.lexis import Lexis, Lines, cross, enter, locate

# A patient on their way along the life line: the cell that they are in, since when, and Λ_P then.
WALKER = np.dtype(
    [(name, np.float64) for name in ("age", "date", "weight", "since", "hazard")]
    + [(name, np.int32) for name in ("stratum", "first", "last")]
    + [(name, np.uint16) for name in ("row", "column", "curve")],
    align=True,
)
# Λ_P is `hazard + rate * t` at the grid's times `low` to `high - 1`, in years. These count
# through a stack's rows, one after another.
PIECE = np.dtype(
    [(name, np.float64) for name in ("weight", "hazard", "rate")]
    + [(name, np.int32) for name in ("low", "high")],
    align=True,
)


def make_walkers(grid: Grid, weight: Floats, members: Ints) -> np.ndarray:
    """The `members` of the cohort, at diagnosis."""
    people, walkers = grid.cohort.population, np.empty(len(members), dtype=WALKER)
    steps = grid.curve, grid.first, grid.last
    set_out(people.rates.lexis, people.lines, *steps, weight, members, walkers)
    return walkers


@kernel
def set_out(
    lexis: Lexis,
    lines: Lines,
    curve: Ints,
    first: Ints,
    last: Ints,
    weight: Floats,
    members: Ints,
    out: Any,
) -> None:
    for j in range(len(members)):
        i, walker = np.uint64(members[j]), out[j]
        walker.age, walker.date, walker.stratum = lines.age[i], lines.date[i], lines.stratum[i]
        walker.first, walker.last, walker.weight = first[i], last[i], weight[i]
        walker.since = walker.hazard = 0.0
        walker.curve = curve[i]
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
    room = len(pieces) - len(lexis.ages.ends) - len(lexis.years.ends)
    moved = count = 0
    while moved < len(walkers) and count <= room:
        walker = walkers[np.uint64(moved)]
        moved += 1
        low = walker.first if walker.first > opening else opening
        high = walker.last if walker.last < closing else closing
        if low >= high:
            continue
        curve, weight, since, hazard = (
            np.int64(walker.curve),
            walker.weight,
            walker.since,
            walker.hazard,
        )
        finish = years.times[np.uint64(curve), np.uint64(high - 1)]
        origin = curve * years.times.shape[1]
        rate, end, place = enter(
            lexis, walker.age, walker.date, walker.stratum, walker.row, walker.column
        )
        while True:
            upto = high if end > finish else count_before(years, curve, end)
            if upto > low:
                piece = pieces[np.uint64(count)]
                piece.weight, piece.hazard, piece.rate = weight, hazard - rate * since, rate
                piece.low, piece.high = origin + low, origin + upto
                count, low = count + 1, upto
            if end > finish:
                break
            since, hazard = end, hazard + rate * (end - since)
            rate, end, place = cross(lexis, place)
        walker.since, walker.hazard, walker.row, walker.column = since, hazard, place[3], place[4]
    return moved, count


@kernel
def remaining(walkers: Any, closing: int) -> int:
    """Move the walkers who stay past `closing` to the front, and count them."""
    kept = 0
    for j in range(len(walkers)):
        walkers[np.uint64(kept)] = walkers[j]
        kept += walkers[np.uint64(kept)].last > closing
    return kept
