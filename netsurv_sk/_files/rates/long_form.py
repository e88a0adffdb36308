"""Reshaping a sheet, long or wide, to long form: one row for each value.

The long form is a frame of text, indexed by the row of the sheet that each value came from. It has
the columns `VALUE` and `MEASURE`, one for each axis that the sheet gives ("age", "year", "sex"),
one for each other column that may be a stratum, and the `TITLE_COLUMNS`. `MEASURE` holds the header
that the value stood under, such as "qx", or the row's cell in an *indicator* column, which names
the measure of each row. `TOTAL` is the label of both sexes together.
"""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from netsurv_sk._core.errors import InputError, listing
from netsurv_sk._files.rates.blocks import (
    FRACTION,
    NUMBER,
    IndexColumn,
    NoTableError,
    age_run,
    ages_in,
    find_blocks,
    find_index_column,
    is_data_row,
    parse_cells,
)
from netsurv_sk._files.rates.headings import Header, Heading, read_headings, sex_legend
from netsurv_sk._files.rates.periods import parse_years
from netsurv_sk._files.rates.titles import read_titles
from netsurv_sk._files.rates.vocabulary import (
    MEASURE,
    REMARK_HEADERS,
    TOTAL,
    TOTAL_WORDS,
    VALUE,
    VALUE_HEADERS,
    axis_of,
    count_of,
    has_word,
    hinted_axis,
    is_other_symbol,
    measure_by_name,
    measure_of,
    sex_in,
    sexes_of_initials,
    symbol_of,
    words,
)
from netsurv_sk._files.text import clean_name

# Words that make a column of years one of birth, and so not the calendar year.
BIRTH_WORDS = (
    r"birth|born|yob|coh?ort[e]?|kohort\w*|geb\w*|g[eé]n[eé]ra\w+|na(issance|scita|cimiento)"
)


class LongSheet(NamedTuple):
    """A sheet in long form."""

    title: str  # the text above its first header
    long: pd.DataFrame
    is_stata: bool  # whether it has Stata's names _age and _year, and so Stata's conventions


def to_long(rows: list[list[str]], value: str | None, has_year: bool) -> LongSheet:
    """Find the table in `rows`, and reshape it.

    `value` is the header that the user says holds the values. `has_year` says that the year is
    known from elsewhere, so that no column need be searched for one.
    """
    width = max(map(len, rows), default=0)
    padded = [row + [""] * (width - len(row)) for row in rows]
    grid = pd.DataFrame(padded, index=range(1, len(rows) + 1), dtype=object)
    is_filled = grid != ""
    grid = _without_column_numbers(grid.loc[is_filled.any(axis=1), is_filled.any(axis=0)])
    index = find_index_column(grid.to_numpy())
    grid = _with_index_in_every_row(grid, index)
    blocks = list(find_blocks(grid, index))
    titles = read_titles([block.lines for block in blocks])

    blocks_under: dict[Header, list[int]] = {}
    for number, block in enumerate(blocks):
        blocks_under.setdefault(block.header, []).append(number)
    parts = []
    for header, numbers in blocks_under.items():
        if not header.rows:
            raise NoTableError("It has no header.")
        body = grid.iloc[np.concatenate([blocks[number].rows for number in numbers])]
        row_titles = titles.loc[np.repeat(numbers, [len(blocks[n].rows) for n in numbers])]
        headings = read_headings(header, ages_across=index.axis == "year")
        long = _melt(body, headings, index, value, has_year)
        parts.append(long.join(row_titles.set_axis(body.index)))

    header_cells = {cell.casefold() for row in blocks[0].header.rows for cell in row}
    return LongSheet(" ".join(blocks[0].lines), pd.concat(parts), {"_age", "_year"} <= header_cells)


def _without_column_numbers(grid: pd.DataFrame) -> pd.DataFrame:
    """Drop the row under the header in which a printed table numbers its columns."""
    width = grid.shape[1]
    if width <= 3:
        return grid
    numberings = [[str(k + first) for k in range(width)] for first in (0, 1)]
    return grid.drop(index=[k for k, *row in grid.iloc[:30].itertuples() if row in numberings])


def _with_index_in_every_row(grid: pd.DataFrame, index: IndexColumn) -> pd.DataFrame:
    """Repeat an age that is written once for several rows, and drop the rows for all ages."""
    cells = grid.to_numpy()
    column = grid.iloc[:, index.column].to_numpy(copy=True)
    is_data = is_data_row(cells, index)
    has_values_but_no_age = ~is_data
    has_values_but_no_age[~is_data] = [any(map(FRACTION.fullmatch, row)) for row in cells[~is_data]]
    is_total = parse_cells(
        column, lambda cell: re.fullmatch(f"{TOTAL_WORDS}|all(_ages)?", words(cell)) is not None
    ).astype(bool)

    ages_are_never_adjacent = is_data.sum() > 1 and not (is_data[1:] & is_data[:-1]).any()
    if ages_are_never_adjacent:
        for row in range(is_data.argmax(), len(is_data)):
            if not column[row] and any(map(NUMBER.fullmatch, cells[row, index.column :])):
                column[row] = column[row - 1]
        grid = grid.copy()
        grid.isetitem(index.column, column)
    return grid[~(has_values_but_no_age & is_total)]


def _melt(
    body: pd.DataFrame,
    headings: list[Heading],
    index: IndexColumn,
    value: str | None,
    has_year: bool,
) -> pd.DataFrame:
    """Return the long form of the rows under one header, whose columns have these `headings`."""
    if {heading.labels.get("sex") for heading in headings} <= {None, TOTAL}:
        headings = list(map(_without_total, headings))
    columns = {k: body.iloc[:, k] for k in _informative_columns(body, headings, index)}
    n_ages = body.iloc[:, index.column].nunique()
    value_columns = _value_columns(columns, headings, n_ages, value)
    is_english = index.header_row >= 0
    if not value_columns:
        # Without a header that names the ages, this may be a sheet of something else.
        error = InputError if is_english else NoTableError
        raise error(
            f"None of the columns {listing(headings[k].name for k in columns)} holds rates.",
            "Name the one that does with {value}.",
            "value",
        )

    keys = _KeyColumns({index.axis: body.iloc[:, index.column]})
    for k, column in columns.items():
        if k not in value_columns:
            keys.add(column, headings[k], position=k)
    has_year = has_year or "year" in keys.columns or any("year" in h.labels for h in headings)
    if not has_year:
        keys.find_year()
    if not any(measure_of(headings[k].name) for k in value_columns):
        keys.find_indicator()
    # A table with English headers and a known year keeps its strata as they are written.
    keys.find_sex(in_any_language=not (is_english and has_year))

    named = {name: column for name, column in keys.columns.items() if not name.startswith("#")}
    indicator = named.pop("indicator", None)
    if indicator is not None and not any(headings[k].labels for k in value_columns):
        called_value = [
            k for k in value_columns if re.fullmatch(VALUE_HEADERS, words(headings[k].name))
        ]
        value_columns = called_value or value_columns
    parts = []
    for k in value_columns:
        measure = headings[k].name if indicator is None else indicator
        values = {MEASURE: measure, VALUE: columns[k]}
        parts.append(pd.DataFrame(named | headings[k].labels | values))
    return pd.concat(parts)


def _without_total(heading: Heading) -> Heading:
    """Read "Total" as a name or part of one, as it is where no sex stands beside it."""
    if "sex" not in heading.labels:
        return heading
    labels = {axis: label for axis, label in heading.labels.items() if axis != "sex"}
    return Heading(heading.name or "value", labels)


def _informative_columns(
    body: pd.DataFrame, headings: list[Heading], index: IndexColumn
) -> list[int]:
    """Return the positions of all columns but the ages, their repeats, and flags of quality."""
    ages = ages_in(body.iloc[:, index.column])
    kept = []
    for k, heading in enumerate(headings):
        column = body.iloc[:, k].to_numpy()
        cells = set(column) - {""}
        # Single letters or signs under a sex or year, such as "p" for provisional.
        are_flags = heading.labels and all(re.fullmatch(r"[^\W\d]|[*()]+", cell) for cell in cells)
        if k == index.column or not cells or are_flags:
            continue
        if index.axis == "age" and len(cells) <= 1000 and not measure_of(heading.name):
            is_given = column != ""
            if len(cells) > 1 and np.array_equal(ages_in(column[is_given]), ages[is_given]):
                continue
            if heading.name == headings[index.column].name and heading.labels and age_run(column):
                raise InputError(
                    "Its tables side by side have different ages in one row. Align them."
                )
        kept.append(k)
    return kept


def _value_columns(
    columns: dict[int, pd.Series], headings: list[Heading], n_ages: int, value: str | None
) -> list[int]:
    """Return the positions of the `columns` that hold values and not labels.

    They are those under a sex or a year, and those with a measure's name. In a table that is not
    wide, so is any other whose cells vary as values do.
    """
    names = {k: headings[k].name for k in columns}
    any_measure_is_named = any(map(measure_of, names.values()))

    def has_name_of_values(k: int) -> bool:
        # OBS_VALUE is the column of values in SDMX files, such as Eurostat's.
        if measure_by_name(names[k]) or words(names[k]) == words(value or "obs_value"):
            return True
        called_value = re.fullmatch(VALUE_HEADERS, words(names[k])) and not any_measure_is_named
        return bool(called_value or measure_of(names[k])) and _mostly(columns[k], NUMBER)

    def varies_as_values_do(k: int) -> bool:
        column = columns[k]
        if has_fractions(column) or count_of(names[k]):
            return True
        # A label has at most as many distinct cells as there are rows for each age.
        has_many_numbers = column.nunique() * n_ages > 2 * len(column) and _mostly(column, NUMBER)
        return has_many_numbers and names[k] != ""

    found = {k for k in columns if headings[k].labels}
    if not found:
        found = {k for k in columns if not axis_of(names[k]) and varies_as_values_do(k)}
    return sorted(found | set(filter(has_name_of_values, columns)))


def has_fractions(column: pd.Series) -> bool:
    """Whether most of a column's distinct cells are numbers that are not whole."""
    return _mostly(column, FRACTION)


def _mostly(column: pd.Series, pattern: re.Pattern[str]) -> bool:
    matches = [pattern.fullmatch(cell) is not None for cell in column.unique()[:5000]]
    return bool(np.mean(matches) > 0.5)


class _KeyColumns:
    """The columns that say whose each value is: the axes, and any that may be strata.

    A column with an English header gets its axis's name when it is added. The `find_` methods
    recognise the others by their cells, and rename them.
    """

    def __init__(self, index: dict[str, pd.Series]) -> None:
        self.columns = index  # by name; one with no header is called "#" and its position
        self._headers: dict[str, str] = {}  # of those not yet known to be an axis, as written

    def add(self, column: pd.Series, heading: Heading, position: int) -> None:
        """Add a column that holds no values, unless it holds remarks or other numbers."""
        header = heading.name
        if not axis_of(header):
            is_remark = re.fullmatch(REMARK_HEADERS, words(header))
            if is_other_symbol(header) or is_remark or has_fractions(column) or heading.labels:
                return
        name = axis_of(header) or clean_name(header) or f"#{position}"
        column = _filled_downwards(column)
        if name in self.columns and not self.columns[name].equals(column):
            raise InputError(f"Several columns give the {name}. Remove all but one.")
        self.columns[name] = column
        if name not in ("age", "year"):
            self._headers[name] = header

    def find_year(self) -> None:
        """Take the column of calendar years: by its header's hint, or else the most varied one."""
        candidates = [
            name
            for name, header in self._headers.items()
            if _holds_years(self.columns[name], header) and not has_word(header, BIRTH_WORDS)
        ]

        def rank(name: str) -> tuple[bool, int]:
            return self._hints_at(name, "year"), len(self._labels(name))

        if candidates:
            self._rename(max(candidates, key=rank), "year")

    def find_indicator(self) -> None:
        """Take the column whose cells name the measure of each row."""
        n_measures = {
            name: sum(bool(measure_of(cell) or symbol_of(cell)) for cell in self._labels(name))
            for name in self._headers
        }
        if n_measures:
            best = max(n_measures, key=lambda n: (self._hints_at(n, "indicator"), n_measures[n]))
            if n_measures[best]:
                self._rename(best, "indicator")

    def find_sex(self, in_any_language: bool) -> None:
        """Take the column of sexes, and translate its labels where their meaning is sure."""
        meanings = {name: sex_legend(header) for name, header in self._headers.items()}
        hinted = []
        if in_any_language:
            meanings = {n: legend or _sexes(self._labels(n)) for n, legend in meanings.items()}
            hinted = [name for name in meanings if self._hints_at(name, "sex")]
        candidates = ["sex"] if "sex" in meanings else [*filter(meanings.get, meanings), *hinted]
        if not candidates:
            return
        self._rename(candidates[0], "sex")
        meaning = meanings[candidates[0]]
        if meaning:
            self.columns["sex"] = self.columns["sex"].map(lambda label: meaning.get(label, label))

    def _labels(self, name: str) -> set[str]:
        return set(self.columns[name]) - {""}

    def _hints_at(self, name: str, axis: str) -> bool:
        return hinted_axis(self._headers[name]) == axis

    def _rename(self, name: str, axis: str) -> None:
        if axis not in self.columns:
            self.columns[axis] = self.columns.pop(name)
            del self._headers[name]


def _filled_downwards(column: pd.Series) -> pd.Series:
    """Repeat a label that is merged downwards, or written once for its block, in the rows below."""
    is_given = (column != "").to_numpy()
    if not is_given[0] or (is_given[1:] & is_given[:-1]).any():
        return column
    return column[is_given].reindex(column.index, method="ffill")


def _holds_years(column: pd.Series, header: str) -> bool:
    """Whether all cells are years. Under a header that hints at years, half of them will do.

    The others are then refused later, with a message that names them.
    """
    is_year = [parse_years(cell) is not None for cell in column.unique() if cell]
    return sum(is_year) >= len(is_year) / 2 if hinted_axis(header) == "year" else all(is_year)


def _sexes(labels: set[str]) -> dict[str, str]:
    """Return the sex of each label if all of them surely are sexes, and otherwise nothing."""
    initials = sexes_of_initials(labels) | {"t": TOTAL}
    sexes = {label: sex_in(label) or initials.get(words(label), "") for label in labels}
    # One initial alone could stand for anything.
    has_both = set(sexes.values()) >= {"male", "female"}
    has_whole_word = any(sex_in(label) in ("male", "female") for label in labels)
    return sexes if (has_both or has_whole_word) and all(sexes.values()) else {}
