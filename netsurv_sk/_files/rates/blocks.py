"""Finding the ages, the headers and the rows of data in a sheet.

A sheet is a grid of trimmed text, of shape (n_rows, n_columns), in which an empty cell is "". Its
*index column* has an age in every row of data, or a year if the ages run across the top. A *block*
is a run of such rows, with the header and the titles above it. A sheet may have several, such as
one for each sex.
"""

import re
from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from netsurv_sk._columns.checks import reject
from netsurv_sk._core.arrays import Bools, Floats
from netsurv_sk._core.errors import InputError, listing
from netsurv_sk._files.rates.headings import Header, is_known_header, read_header_cell
from netsurv_sk._files.rates.periods import parse_years
from netsurv_sk._files.rates.vocabulary import (
    axis_of,
    hinted_axis,
    measure_of,
    parse_age,
    sexes_of_initials,
    words,
)

MAX_TITLE_ROWS = 100  # the table must start within so many rows
# A number with any decimal mark and any grouping; and one that is not whole.
NUMBER = re.compile(r"[-+]?\d[\d '’\u00a0\u202f]*([.,]\d{3})*([.,]\d*)?([eE][-+]?\d+)?%?|[.,]\d+")
FRACTION = re.compile(r"-?\d*[.,]\d*[1-9]\d*([eE][-+]?\d+)?|\d[eE]-\d+")
AXIS_PARSERS: dict[str, Callable[[str], Any]] = {"age": parse_age, "year": parse_years}


class NoTableError(InputError):
    """The sheet holds no life table, as a sheet of notes does not."""


class IndexColumn(NamedTuple):
    """The column that labels the rows of data."""

    column: int
    axis: str  # "age" or "year"
    header_row: int = -1  # the row in which an English header names it, or -1 if none does


class Block(NamedTuple):
    """Rows of data with nothing between them."""

    lines: list[str]  # the text above them: titles, captions, and the previous block's notes
    header: Header
    rows: range


class AgeRun(NamedTuple):
    """A column that counts up as ages do."""

    evidence: int  # 2 for a header that hints at ages, plus 1 for words such as "years" in cells
    youngest: float


def parse_cells(column: Any, parse: Callable[[str], Any]) -> np.ndarray:
    """Return `parse` of every cell, as objects. It is called once for each distinct cell."""
    positions, distinct = pd.factorize(column)
    return np.fromiter(map(parse, distinct), dtype=object, count=len(distinct))[positions]


def ages_in(column: Any) -> Floats:
    """Return the age in each cell, or NaN."""
    return parse_cells(column, parse_age).astype(np.float64)


# The index column


def find_index_column(cells: np.ndarray) -> IndexColumn:
    """Find the ages: the column that is headed so, or else the one that counts up."""
    headed = _headed_columns(cells)
    headed_ages = [index for index in headed if index.axis == "age"]
    called_x = [each for each in headed_ages if words(cells[each.header_row, each.column]) == "x"]
    for index in headed_ages:
        if index not in called_x:
            return index

    found = {k: age_run(cells[:, k]) for k in range(cells.shape[1])}
    runs = {k: run for k, run in found.items() if run}
    # R calls its row numbers X, so a column called x must count up as ages do, if any does.
    for index in called_x:
        if index.column in runs or not runs:
            return index

    years = _years_below_row_of_ages(cells, headed)
    if years:
        return years
    if not runs:
        raise NoTableError("It has no column of ages.")
    most_evidence = max(run.evidence for run in runs.values())
    best = [k for k, run in runs.items() if run.evidence == most_evidence]
    if len({runs[k].youngest for k in best}) > 1:
        raise InputError(
            f"Its columns {listing(k + 1 for k in best)} each count up as ages do.",
            "Give the ages a header, and name it with {columns}.",
            "columns",
        )
    return IndexColumn(best[0], "age")


def _headed_columns(cells: np.ndarray) -> list[IndexColumn]:
    """Return each English header of age or year that has such a value just below it."""
    headed = []
    for (row, column), cell in np.ndenumerate(cells[:MAX_TITLE_ROWS]):
        axis = axis_of(cell)
        if axis is None or axis not in AXIS_PARSERS or (cells[row] != "").sum() <= 1:
            continue
        if any(AXIS_PARSERS[axis](below) is not None for below in cells[row + 1 : row + 5, column]):
            headed.append(IndexColumn(column, axis, row))
    return headed


def age_run(column: np.ndarray) -> AgeRun | None:
    """Describe a column whose cells mostly rise by 1, 4, 5 or 10; return None for any other."""
    distinct = pd.unique(column)
    if len(distinct) > 1000:
        return None
    parsed = {cell: parse_age(cell) for cell in distinct}
    age_cells = {cell: age for cell, age in parsed.items() if age is not None}
    ages = pd.unique(np.array(list(age_cells.values())))
    has_header = any(hinted_axis(c) == "age" and words(c) != "x" for c in distinct[:MAX_TITLE_ROWS])
    has_words = not all(map(NUMBER.fullmatch, age_cells))
    evidence = 2 * int(has_header) + int(has_words)

    # Bare numbers must be more, must come in order, and must not be row numbers from 1.
    # Abridged tables step by 1, 4 and then 5 or 10, as in 0, 1, 5, 10.
    steps = np.diff(np.sort(ages) if evidence else ages)
    if len(ages) < (2 if evidence else 5) or np.isin(steps, (1, 4, 5, 10)).mean() < 0.8:
        return None
    if (ages[0] == 1 and not evidence) or ages.max() > 130:
        return None
    return AgeRun(evidence, ages.min())


def _years_below_row_of_ages(cells: np.ndarray, headed: list[IndexColumn]) -> IndexColumn | None:
    """Return the column of years, if the ages run across the top."""
    for position, row in enumerate(cells[:MAX_TITLE_ROWS]):
        labels = [read_header_cell(cell, ages_across=True).labels for cell in row]
        ages = [each["age"] for each in labels if each.get("age")]
        if not ages:
            continue
        if any(map(parse_years, row)):  # this is a row of data already
            return None
        for index in headed:
            if index.axis == "year" and abs(index.header_row - position) < 3:
                return index
        if age_run(np.array(ages, dtype=object)):
            for (_, column), cell in np.ndenumerate(cells[position + 1 : position + 4]):
                if parse_years(cell):
                    return IndexColumn(column, "year")
            return None
    return None


# Blocks


def is_data_row(cells: np.ndarray, index: IndexColumn) -> Bools:
    """Return whether each row has its age, or its year, in the index column."""
    parse = AXIS_PARSERS[index.axis]
    is_data = parse_cells(cells[:, index.column], lambda cell: parse(cell) is not None).astype(bool)
    is_data[: index.header_row + 1] = False
    return is_data


def find_blocks(grid: pd.DataFrame, index: IndexColumn) -> Iterator[Block]:
    """Yield the blocks. No row of numbers is passed over: it is in a block, or is refused."""
    cells = grid.to_numpy()
    edges = np.flatnonzero(np.diff(is_data_row(cells, index), prepend=False, append=False))
    header: Header | None = None
    previous_stop = 0
    for start, stop in edges.reshape(-1, 2):
        beside = np.delete(cells[start:stop], index.column, axis=1).ravel()
        if not any(map(NUMBER.fullmatch, beside)) and any(len(cell) > 8 for cell in beside):
            continue  # these are numbered titles or footnotes
        above = cells[previous_stop:start]
        header_rows, main_row = _find_header_rows(above, index, header)
        own_header = Header(tuple(tuple(above[r]) for r in header_rows), main_row)
        # The titles above the first header may hold any numbers.
        n_title_rows = 0 if header else min(header_rows, default=0)
        _reject_values(grid.iloc[previous_stop + n_title_rows : start], index, own_header.rows)
        # A block that has no header, or repeats part of the last one, keeps the last one.
        if header is None or set(own_header.rows) - set(header.rows):
            header = own_header
        lines = [" ".join(filter(None, row)) for r, row in enumerate(above) if r not in header_rows]
        yield Block(lines, header, range(start, stop))
        previous_stop = stop
    if header is None:
        raise NoTableError("It has no numbers beside its ages.")
    _reject_values(grid.iloc[previous_stop:], index, ())


def _reject_values(
    rows: pd.DataFrame, index: IndexColumn, header: Collection[tuple[str, ...]]
) -> None:
    """Refuse any of these `rows`, which have no age, that holds a value and so would be lost."""

    def holds_value(row: np.ndarray) -> bool:
        numbers = [
            k for k, cell in enumerate(row) if NUMBER.fullmatch(cell) and not parse_years(cell)
        ]
        is_header = tuple(row) in header
        if is_header and index.axis == "year":  # its numbers are the ages
            return False
        if is_header or row[0].endswith(":"):
            return any(FRACTION.fullmatch(row[k]) for k in numbers)
        # A lone number left of the ages is a page's or a footnote's.
        n_filled = (row != "").sum()
        return any(k > index.column or n_filled > 1 for k in numbers if k != index.column)

    is_lost = np.array([holds_value(row) for row in rows.to_numpy()], dtype=bool)
    column = rows.iloc[:, index.column].rename(index.axis)
    reject(is_lost, column, "cannot be read", "Correct or remove these rows.")


def _find_header_rows(
    above: np.ndarray, index: IndexColumn, previous: Header | None
) -> tuple[list[int], int]:
    """Return which rows `above` a block are its header, and which of those is the main one."""
    n_filled = (above != "").sum(axis=1)
    corner = above[:, index.column]  # the cells over the index column
    # The main row is the lowest that names the index column in English (`named`), or else hints at
    # it in any language (`hinted`), or else looks like a header (`likely`).
    full = [r for r in range(len(above)) if n_filled[r] > 1]  # a title fills only one cell
    named = [r for r in full if axis_of(corner[r]) == index.axis and words(corner[r]) != "x"]
    hinted = [r for r in full if hinted_axis(corner[r]) == index.axis]
    if previous:
        likely = [
            r
            for r in full
            if tuple(above[r]) in previous.rows or _is_upper_header_row(above[r], index, True)
        ]
    elif full:
        # The last full row may give units alone, below the names.
        likely = [r for r in full[-2:] if corner[r] and n_filled[r] >= n_filled[full[-1]]] or full
    else:
        likely = [r for r in range(len(above)) if any(above[r, index.column + 1 :])]
    candidates = named or hinted or likely
    if not candidates:
        return [], 0

    main = top = candidates[-1]
    for r in reversed(range(main)):
        if _is_upper_header_row(above[r], index, index_is_named=bool(named)):
            top = r
        elif any(above[r, : index.column + 1]):  # a title, which starts at the left edge
            break

    def is_caption(r: int) -> bool:
        """Whether the row is a single cell at the left edge, or a sex or year for the block."""
        if n_filled[r] > 1 or r == main:
            return False
        return any(above[r, : index.column + 1]) or bool(read_header_cell("".join(above[r])).labels)

    rows = [r for r in range(top, len(above)) if not is_caption(r)]
    return rows, rows.index(main)


def _is_upper_header_row(row: np.ndarray, index: IndexColumn, index_is_named: bool) -> bool:
    """Whether a row above the main header is part of the header, and not a title.

    `index_is_named` says whether a lower row has named the index column already.
    """
    left = [cell for cell in row[: index.column + 1] if cell]
    right = [cell for cell in row[index.column + 1 :] if cell]
    if len(right) > 1 and not index_is_named and hinted_axis(row[index.column]) == "age":
        return True

    # Tables that stand side by side are each under their own sex or year.
    labels = [read_header_cell(cell).labels for cell in (left + right if index_is_named else right)]
    on_one_axis = len({tuple(each) for each in labels}) == 1
    if on_one_axis and len({tuple(each.values()) for each in labels}) > 1:
        return True

    # Otherwise its left cells may only name other axes, and we must know the cells to their right.
    for cell in left:  # three words or more make a title
        if hinted_axis(cell) in (None, index.axis) or words(cell).count("_") >= 2:
            return False
    parts = [read_header_cell(cell, initials=sexes_of_initials(right)) for cell in right]
    all_known = all(part.labels or is_known_header(part.name) for part in parts)
    both_sexes = {"male", "female"} <= {part.labels.get("sex") for part in parts if not part.name}
    has_measure = len(parts) > 1 and any(measure_of(p.name) and not p.labels for p in parts)
    return bool(parts) and (all_known or both_sexes or has_measure)
