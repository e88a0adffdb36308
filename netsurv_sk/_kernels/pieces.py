"""Follow-up split into pieces of constant population hazard.

A piece is the part of one patient's life line that lies in one cell of the Lexis diagram. On it
Λ_Pi is linear in time, which is what makes sums over the risk set cheap.

The grid is handled in blocks of consecutive times, so that the pieces stay in the processor's
cache. Between two blocks, a cursor remembers how far each life line has been followed.

A patient *stays* at the grid's time k if they are at risk in both steps k and k + 1. Pieces cover
only those times. The callers add each patient's entry and exit themselves.
"""

import numpy as np

from netsurv_sk._core.arrays import Floats, Ints
from netsurv_sk._core.compile import kernel
from netsurv_sk._kernels.grid import Grid
from netsurv_sk._kernels.search import TimeIndex, count_before
from netsurv_sk._population.lexis import Lexis, LifeLines, enter_cell, locate, next_cell

CURSOR = np.dtype(
    [
        ("age", np.float64),  # at diagnosis
        ("date", np.float64),  # of diagnosis, in years since 1970-01-01
        ("weight", np.float64),  # copied to the pieces
        ("since", np.float64),  # the time of entry into the current cell
        ("cumulative_hazard", np.float64),  # Λ_Pi at that time
        ("stratum", np.int32),
        ("first_step", np.int32),
        ("last_step", np.int32),
        ("year_cell", np.uint16),
        ("age_cell", np.uint16),
        ("batch_index", np.uint16),
    ],
    align=True,
)

# Λ_Pi(t) = intercept + rate * t, with t in years, at the grid's times `start` to `stop - 1`.
# In a batch, these positions count through the flattened grid.
PIECE = np.dtype(
    [
        ("weight", np.float64),  # or the patient's row, after `cursors_with_row_numbers`
        ("intercept", np.float64),
        ("rate", np.float64),
        ("start", np.int32),
        ("stop", np.int32),
    ],
    align=True,
)


def max_pieces_per_patient(lexis: Lexis) -> int:
    """Return the most cells that one life line can pass through."""
    return len(lexis.ages.ends) + len(lexis.years.ends)


def cursors_with_row_numbers(grid: Grid, row_numbers: Floats, rows: Ints) -> np.ndarray:
    """Return cursors at diagnosis for some `rows`, whose pieces say which row they belong to.

    `row_numbers` is 0, 1, 2, ... as floats, for the whole cohort. It takes the place of the
    weights, so that any weights can be applied later, or a result be credited to its row.
    """
    population = grid.cohort.population
    cursors = np.empty(len(rows), dtype=CURSOR)
    start_cursors(
        population.rates.lexis,
        population.life_lines,
        grid.batch_index,
        grid.first_step,
        grid.last_step,
        row_numbers,
        rows,
        cursors,
    )
    return cursors


@kernel
def start_cursors(
    lexis: Lexis,
    lines: LifeLines,
    batch_index: Ints,
    first_step: Ints,
    last_step: Ints,
    weight: Floats,
    rows: Ints,
    cursors: np.ndarray,
) -> None:
    """Set one of the `cursors` at the diagnosis of each of the `rows`."""
    for j in range(len(rows)):
        i = np.uint64(rows[j])
        cursor = cursors[j]
        cursor.age = lines.age[i]
        cursor.date = lines.date[i]
        cursor.stratum = lines.stratum[i]
        cursor.first_step, cursor.last_step = first_step[i], last_step[i]
        cursor.weight = weight[i]
        cursor.since = cursor.cumulative_hazard = 0.0
        cursor.batch_index = batch_index[i]
        cursor.year_cell = locate(lexis.years, cursor.date)
        cursor.age_cell = locate(lexis.ages, cursor.age)


@kernel
def split_follow_up(
    lexis: Lexis,
    years: TimeIndex,
    block_start: int,
    block_stop: int,
    cursors: np.ndarray,
    pieces: np.ndarray,
) -> tuple[int, int]:
    """Advance `cursors` through the grid's times `block_start` to `block_stop - 1`.

    It writes their pieces into `pieces`, and stops early if another patient's might not fit.
    It returns how many cursors it advanced, and how many pieces it wrote.
    """
    room = len(pieces) - len(lexis.ages.ends) - len(lexis.years.ends)
    n_advanced = n_pieces = 0
    while n_advanced < len(cursors) and n_pieces <= room:
        cursor = cursors[np.uint64(n_advanced)]
        n_advanced += 1
        start = cursor.first_step if cursor.first_step > block_start else block_start
        stop = cursor.last_step if cursor.last_step < block_stop else block_stop
        if start >= stop:
            continue
        batch_index = np.int64(cursor.batch_index)
        weight = cursor.weight
        since, cumulative = cursor.since, cursor.cumulative_hazard
        last_time = years.times[np.uint64(batch_index), np.uint64(stop - 1)]
        offset = batch_index * years.times.shape[1]
        rate, cell_end, position = enter_cell(
            lexis, cursor.age, cursor.date, cursor.stratum, cursor.year_cell, cursor.age_cell
        )
        while True:
            piece_stop = (
                stop if cell_end > last_time else count_before(years, batch_index, cell_end)
            )
            if piece_stop > start:  # a cell that holds none of the grid's times makes no piece
                piece = pieces[np.uint64(n_pieces)]
                piece.weight = weight
                piece.intercept, piece.rate = cumulative - rate * since, rate
                piece.start, piece.stop = offset + start, offset + piece_stop
                n_pieces += 1
                start = piece_stop
            if cell_end > last_time:
                break
            cumulative += rate * (cell_end - since)
            since = cell_end
            rate, cell_end, position = next_cell(lexis, position)
        cursor.since, cursor.cumulative_hazard = since, cumulative
        cursor.year_cell, cursor.age_cell = position[3], position[4]  # see `lexis.Position`
    return n_advanced, n_pieces


@kernel
def keep_unfinished(cursors: np.ndarray, step: int) -> int:
    """Move the `cursors` of those at risk after `step` to the front, and return their number."""
    n_kept = 0
    for j in range(len(cursors)):
        cursors[np.uint64(n_kept)] = cursors[j]  # always copied, which avoids a branch
        n_kept += cursors[np.uint64(n_kept)].last_step > step
    return n_kept
