"""Giving a cohort file's columns their types: trimmed text, numbers or dates.

A registry's column has few distinct values, so each is parsed once and then spread to its rows.
"""

from __future__ import annotations

import datetime
import re
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from netsurv_sk._columns.checks import reject
from netsurv_sk._columns.dates import are_whole_years
from netsurv_sk._columns.partial import DAY, PARTIAL_DATE_RULES, DateRanges
from netsurv_sk._columns.spellings import YEAR_LAST, looks_like_date, looks_like_month, parse_dates
from netsurv_sk._columns.units import IN_YEARS
from netsurv_sk._core.errors import InputError, listing
from netsurv_sk._files.text import MISSING, cell_text, clean_cell, decimal_marks, to_number

# In place of a rule for partial dates: they stay text, such as 1994-08, for a later step.
KEEP_PARTIAL = "keep"
CODE = re.compile(r"0\d+|\d{16,}")  # digits that a number would not keep, such as 007


class CohortOptions(NamedTuple):
    """The keywords of `read_cohort`."""

    dates: Collection[str] | None = None
    text: Collection[str] = ()
    dayfirst: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    partial_dates: str | None = None


class _DistinctCells(NamedTuple):
    """A column of objects as its distinct values. Row i holds ``values[positions[i]]``."""

    positions: np.ndarray  # shape (n_rows,)
    values: list[Any]  # as they were stored
    cells: np.ndarray  # the same values as trimmed text

    @classmethod
    def of(cls, column: pd.Series) -> _DistinctCells:
        positions, values = pd.factorize(column.to_numpy(dtype=object))
        # A missing value has the position -1, which picks the empty text that is added last.
        return cls(positions, [*values, ""], np.array([*map(clean_cell, values), ""], dtype=object))

    def spread(self, parsed: np.ndarray, index: pd.Index) -> pd.Series:
        """Return a column with the `parsed` form of each row's value."""
        return pd.Series(parsed[self.positions], index)


def with_types(
    frame: pd.DataFrame, options: CohortOptions, marks: dict[str, str], is_typed: bool
) -> pd.DataFrame:
    """Return `frame` with its text trimmed, its numbers and dates parsed, and no blank rows.

    `marks` holds each column's decimal mark, if the reader found them. A format such as Stata's
    `is_typed`: it tells numbers from text itself, so text there is not searched for numbers.
    """
    absent = sorted({*options.text, *(options.dates or ())} - set(frame.columns))
    if absent:
        raise InputError(f"It has no column {listing(absent)}, only {listing(frame.columns, 30)}.")
    to_parse, is_blank_row = _columns_to_parse(frame, options)
    if not (marks or is_typed or options.decimal):  # for numbers that a workbook holds as text
        sample = {
            name: [value.strip() for value in distinct.values[:500] if isinstance(value, str)]
            for name, distinct in to_parse.items()
            if name not in options.text
        }
        marks = decimal_marks(sample, assume_point=True)

    columns = dict(frame.items())
    date_cells = {}
    for name, distinct in to_parse.items():
        parsed = None
        if name in options.text:
            pass
        elif _is_date_column(name, distinct.cells, options):
            _refuse_swapped_dates(name, distinct)
            date_cells[name] = distinct.cells
        else:
            mark = options.decimal or marks.get(name, ".")
            parsed = None if is_typed else _parse_numbers(distinct, mark)
            if parsed is None:
                parsed = _parse_ages_with_unit(name, distinct.cells)
        if parsed is None:
            parsed = np.where(distinct.cells == "", np.nan, distinct.cells)
        columns[name] = distinct.spread(parsed, frame.index)

    # Dates are parsed together, since one column can settle another's order of day and month.
    rule = options.partial_dates
    for name, spans in parse_dates(date_cells, options.dayfirst).items():
        columns[name] = _as_dates(
            columns[name].rename(name), spans.take(to_parse[name].positions), rule
        )
    for name, column in columns.items():
        if isinstance(column.dtype, pd.PeriodDtype) and rule in PARTIAL_DATE_RULES:
            columns[name] = _as_dates(column, DateRanges.of_periods(column), rule)
        elif is_typed and column.dtype.kind in "mM" and isinstance(column.dtype, np.dtype):
            columns[name] = _in_nanoseconds(column)
    return _without_blanks(pd.DataFrame(columns, copy=False), is_blank_row, is_typed)


def _columns_to_parse(
    frame: pd.DataFrame, options: CohortOptions
) -> tuple[dict[str, _DistinctCells], np.ndarray]:
    """Return the columns that are, or must be treated as, text; and which rows are all blank."""
    to_parse = {}
    is_blank_row = np.ones(len(frame), dtype=bool)
    for name, column in frame.items():
        if name in (options.dates or ()) and _are_dates_in_digits(column, options.partial_dates):
            column = column.astype("Int64").astype(object)
        if name in options.text and (column.dtype.kind in "fiu" or _holds_text(column)):
            column = column.astype(object).map(cell_text)
        if _holds_text(column):
            distinct = to_parse[name] = _DistinctCells.of(column)
            is_blank_row &= (distinct.cells == "")[distinct.positions]
        else:
            is_blank_row &= column.isna().to_numpy()
    return to_parse, is_blank_row


def _holds_text(column: pd.Series) -> bool:
    """Whether a column holds strings or other single objects, unlike Parquet's lists or records."""
    if column.dtype != np.object_:
        return isinstance(column.dtype, pd.StringDtype)
    # For a list, `isna` gives an array and not a bool.
    first_value = next((value for value in column if pd.isna(value) is not True), "")
    return not pd.api.types.is_list_like(first_value)


def _without_blanks(frame: pd.DataFrame, is_blank_row: np.ndarray, is_typed: bool) -> pd.DataFrame:
    """Drop blank rows and empty unnamed columns, and undo the floats that blank rows caused."""
    if is_blank_row.any():
        frame = frame[~is_blank_row]
    if frame.empty:
        raise InputError("It has a header but no rows.")
    empty = [n for n in frame.columns if n.startswith("unnamed_") and frame[n].isna().all()]
    frame = frame.drop(columns=empty)
    whole = [] if is_typed else [name for name, column in frame.items() if _is_whole(column)]
    return frame.astype(dict.fromkeys(whole, np.int64))


def _is_whole(column: pd.Series) -> bool:
    """Whether a column of floats holds whole numbers alone."""
    if column.dtype.kind != "f":
        return False
    values = column.to_numpy()
    with np.errstate(invalid="ignore"):
        # The first rows rule most columns out at little cost.
        return all((part == part.astype(np.int64)).all() for part in (values[:100], values))


# Numbers


def _parse_numbers(distinct: _DistinctCells, mark: str) -> np.ndarray | None:
    """Return the number in each distinct cell, or None if the column holds text or codes."""
    numbers = []
    for value, cell in zip(distinct.values, distinct.cells, strict=True):
        number = value if isinstance(value, int | float) else to_number(cell, mark)
        if number is None or CODE.fullmatch(cell):
            return None
        numbers.append(number)
    parsed = np.array(numbers, dtype=np.float64)
    return None if np.isnan(parsed).all() else parsed


def _parse_ages_with_unit(name: str, cells: np.ndarray) -> np.ndarray | None:
    """Return the numbers in a column of ages that are written as "63 years", or else None."""
    if not re.search(r"(?<![a-z])age", name):
        return None
    matches = [IN_YEARS.fullmatch(cell) for cell in cells]
    ages = [
        to_number(found[1] if found else cell, ".")
        for found, cell in zip(matches, cells, strict=True)
    ]
    if None in ages or not any(matches):
        return None
    return np.array(ages, dtype=np.float64)


# Dates


def _is_date_column(name: str, cells: np.ndarray, options: CohortOptions) -> bool:
    """Whether to parse a column's distinct `cells` as dates."""
    if options.dates is None:
        given = [cell for cell in cells[:50] if cell.casefold() not in MISSING]
        allows_months = options.partial_dates is not None
        n_dates = sum(
            looks_like_date(cell) or (allows_months and looks_like_month(cell)) for cell in given
        )
        return n_dates > 0.6 * len(given)
    if name not in options.dates:
        return False
    # Even in a column that the user named, decimal years are left as numbers.
    if any(looks_like_date(cell) or looks_like_month(cell) for cell in cells):
        return True
    numbers = pd.to_numeric(pd.Series(cells), errors="coerce")
    return _are_dates_in_digits(numbers, options.partial_dates)


def _are_dates_in_digits(column: pd.Series, rule: str | None) -> bool:
    """Whether it holds numbers such as 19940826 or 199408 or, given a `rule` for them, years."""
    if column.dtype.kind not in "fiu":
        return False
    values = column.dropna().to_numpy(np.float64)
    if not len(values):
        return False
    # From a year and month after 1700, as yyyymm, up to the eight digits of a full date.
    if 170_000 < values.max() < 1e8 and values.min() >= 0 and not (values % 1).any():
        return True
    return bool(rule and are_whole_years(values))


def _as_dates(written: pd.Series, spans: DateRanges, rule: str | None) -> pd.Series:
    """Return the dates of a column that was `written` so, and parsed as `spans` of days.

    A span runs from the first to the last day that a cell may mean: all of August for 1994-08.
    The `rule` picks one of them, or `KEEP_PARTIAL` returns ISO text, as far as it is known.
    """
    is_missing = np.isnat(spans.first)
    is_unreadable = is_missing.copy()
    is_unreadable[is_missing] = [
        str(cell).casefold() not in MISSING for cell in written[is_missing]
    ]
    remedy = "Correct these, with a day, a month and a four-digit year."
    reject(is_unreadable, written, "is not a date", remedy)
    if rule != KEEP_PARTIAL:
        return _in_nanoseconds(pd.Series(spans.completed(rule, written), written.index))
    length = spans.last - spans.first
    year, month, day = (np.datetime_as_string(spans.first, unit) for unit in ("Y", "M", "D"))
    as_far_as_known = np.select([length > 31 * DAY, length > 0 * DAY], [year, month], day)
    return pd.Series(as_far_as_known, written.index, object).mask(is_missing)


def _in_nanoseconds(dates: pd.Series) -> pd.Series:
    """Return the dates in the unit of pandas 2, if they fit it; 9999-12-31 does not."""
    try:
        return dates.dt.as_unit("ns")
    except (pd.errors.OutOfBoundsDatetime, pd.errors.OutOfBoundsTimedelta):
        return dates


def _refuse_swapped_dates(name: str, distinct: _DistinctCells) -> None:
    """Refuse dates that a spreadsheet opened with the wrong order of day and month.

    It converts those whose day could be a month, wrongly, and leaves the others as text.
    """
    dates = [value for value in distinct.values if isinstance(value, datetime.date)]
    may_be_swapped = all(d.day <= 12 for d in dates) and any(d.day != d.month for d in dates)
    if may_be_swapped and any(map(YEAR_LAST.fullmatch, distinct.cells)):
        raise InputError(
            f"{name!r} mixes text with real dates whose day is at most 12, so a spreadsheet has "
            "probably swapped their day and month. Read the original file instead."
        )
