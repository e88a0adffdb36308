"""Reading one life-table file, of any format, as a long frame of hazards per year."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from netsurv_sk._columns.checks import reject
from netsurv_sk._core.errors import InputError, RateTableWarning, listing, warn
from netsurv_sk._files import text
from netsurv_sk._files.labelled import read_labelled
from netsurv_sk._files.parquet import read_parquet
from netsurv_sk._files.rates import hmd
from netsurv_sk._files.rates.blocks import MAX_TITLE_ROWS, NoTableError, ages_in
from netsurv_sk._files.rates.hazards import check_plausible, to_rates
from netsurv_sk._files.rates.long_form import to_long
from netsurv_sk._files.rates.options import TableOptions
from netsurv_sk._files.rates.periods import YearRange, parse_years, start_years
from netsurv_sk._files.rates.r_tables import read_r_table
from netsurv_sk._files.rates.strata import standard_sexes
from netsurv_sk._files.rates.titles import TITLE_COLUMNS, with_measure, with_sex, with_year
from netsurv_sk._files.rates.vocabulary import (
    MEASURE,
    TOTAL,
    MortalityMeasure,
    count_of,
    has_word,
    measure_of,
    words,
)
from netsurv_sk._files.source import BYTES_PER_CELL, TABLE_LIMIT, Source, check_size
from netsurv_sk._files.workbooks import WORKBOOK_FORMATS, read_sheets
from netsurv_sk._rates.stored import read_stored

TextSheets = dict[str, list[list[str]]]  # each sheet's rows by its name, which is "" for a CSV file
COHORT_TABLE_WORDS = (
    r"(cohort|generation)_(life|mortality|table)|(kohorten|generationen)\w+|par_génération"
)
STATA_SEXES = {"1": "male", "2": "female"}  # by the convention of Stata's commands


class FileRates(NamedTuple):
    """What one file holds."""

    name: str
    frame: pd.DataFrame  # ``age``, ``year``, any columns that may be strata, and ``rate`` per year
    is_exact: bool = False  # whether it is a complete table already, to be taken as it is
    is_hmd: bool = False  # from the Human Mortality Database, whose gaps may be at any age
    description: str = ""  # which column gave the hazards, and as what
    periods: Mapping[float, YearRange] = {}  # what each year was printed as


class _LongSheets(NamedTuple):
    """The sheets that hold a table, in long form by their names, and whose conventions they use."""

    by_name: dict[str, pd.DataFrame]
    is_stata: bool
    is_hmd: bool


def read_file_rates(source: Source, options: TableOptions) -> FileRates:
    """Read one file, or one member of an archive."""
    file_format = source.format
    if file_format == "r":
        frame = read_r_table(source.data, options.name)
        check_plausible(frame, MortalityMeasure("rate", "day"))
        description = "R's rates as a hazard per day"
        return FileRates(source.name, frame, not frame["rate"].hasnans, description=description)

    sheets, labelled_columns = _text_sheets(source, file_format, options)
    for rows in sheets.values():  # short rows will be padded
        check_size(BYTES_PER_CELL * len(rows) * max(map(len, rows), default=0), TABLE_LIMIT)
    stored = read_stored(next(iter(sheets.values()), []))
    if stored is not None:
        description = "'rate_per_year' as it was stored"
        return FileRates(source.name, stored, is_exact=True, description=description)

    found = _long_sheets(sheets, source.name, options)
    long = pd.concat(
        [with_year(each, name, options).assign(sheet=name) for name, each in found.by_name.items()]
    )
    # Among several sheets, the sheet's name may be what tells strata apart.
    long = long.drop(columns=TITLE_COLUMNS if len(sheets) > 1 else [*TITLE_COLUMNS, "sheet"])
    long["age"] = _parse_ages(long)
    long["year"], periods = _parse_periods(long["year"])
    if "sex" in long:
        sex_headers = {"sex", "gender", words(options.columns.get("sex", "sex"))}
        has_value_labels = bool(sex_headers & set(map(words, labelled_columns)))
        if found.is_stata and not has_value_labels and set(long["sex"]) <= set(STATA_SEXES):
            long["sex"] = long["sex"].map(STATA_SEXES)
        sexes = standard_sexes(long["sex"])
        if sexes.isin(["male", "female"]).any():
            long = long[(sexes != TOTAL).to_numpy()]
    frame, descriptions = to_rates(long, options, found.is_stata)
    return FileRates(source.name, frame, False, found.is_hmd, "; ".join(descriptions), periods)


def _text_sheets(
    source: Source, file_format: str, options: TableOptions
) -> tuple[TextSheets, Collection[str]]:
    """Return each sheet's cells as text, and the names of the columns that had value labels."""
    if file_format == "zip":
        raise InputError("It is an archive inside an archive. Unpack it first.")
    if file_format == "text":
        return {"": _delimited_rows(source, options.encoding)}, ()

    labelled_columns: Collection[str] = ()
    if file_format in WORKBOOK_FORMATS:
        book = read_sheets(source, TABLE_LIMIT, options.name)
        sheets = {sheet.name: sheet.rows for sheet in book}
        stale = next((sheet for sheet in book if sheet.uncalculated), None)
        if stale:
            problem = stale.describe_uncalculated(stale.uncalculated)
            warn(f"{source.name}: {problem}", RateTableWarning)
    else:
        if file_format == "parquet":
            frame = read_parquet(source, TABLE_LIMIT)
        else:
            frame, labelled_columns = read_labelled(source, options.encoding)
        sheets = {"": [list(frame.columns), *frame.astype(object).to_numpy().tolist()]}
    as_text = {n: [list(map(text.cell_text, row)) for row in rows] for n, rows in sheets.items()}
    return as_text, labelled_columns


def _delimited_rows(source: Source, encoding: str | None) -> list[list[str]]:
    data = text.to_utf8(source, encoding)
    content = data.decode()
    hmd_rows = hmd.split_rows(content)
    if hmd_rows:
        return hmd_rows
    head = text.first_lines(data)
    separator = text.find_separator(head)
    header, *body = list(text.split_rows(content, separator)) or [[]]
    return [text.header_with_row_names(header, body, separator, head), *body]


def _long_sheets(sheets: TextSheets, file: str, options: TableOptions) -> _LongSheets:
    """Reshape each sheet that holds a table, with the sex and the measure that its titles give."""
    by_name = {}
    is_stata = is_hmd = False
    for name, cells in sheets.items():
        rows = _with_axis_names([list(map(text.clean_cell, row)) for row in cells], options.columns)
        has_year = options.year is not None or parse_years(name) is not None
        try:
            title, long, is_stata = to_long(rows, options.value, has_year)
        except NoTableError:
            continue
        if has_word(title, COHORT_TABLE_WORDS) and not has_word(title, "period"):
            warn(
                f"{file}: Its title speaks of birth cohorts, but it is read by period.",
                RateTableWarning,
            )
        is_hmd = hmd.is_hmd(rows)
        if is_hmd:
            by_name[name] = hmd.with_title(long, title, file, options)
        else:
            by_name[name] = with_measure(with_sex(long, name, options), name, options)
    if not by_name:
        raise InputError(
            "It has no column of ages, headed so or counting up, with a header and numbers beside "
            "it. Is it a life table?",
            "If so, name its headers with {columns}.",
            "columns",
        )
    if not (options.value or options.kind):
        # Sheets of notes and summaries may have ages too, but then they have no measure.
        tables = {name: long for name, long in by_name.items() if _has_known_column(long)}
        by_name = tables or by_name
    return _LongSheets(by_name, is_stata, is_hmd)


def _has_known_column(long: pd.DataFrame) -> bool:
    return any(measure_of(name) or count_of(name) for name in long[MEASURE].unique())


def _with_axis_names(rows: list[list[str]], columns: Mapping[str, str]) -> list[list[str]]:
    """Return the rows, with our names for the headers that the user's `columns` say are axes."""
    if not columns:
        return rows
    axes = {words(header): axis for axis, header in columns.items()}
    top_cells = [cell for row in rows[:MAX_TITLE_ROWS] for cell in row]
    found = {cell: axes[words(cell)] for cell in top_cells if words(cell) in axes}
    absent = [header for axis, header in columns.items() if axis not in found.values()]
    if found and absent:  # a sheet with none of them is a sheet of notes
        raise InputError(f"It has no header {listing(absent)}.", "Check {columns}.", "columns")
    return [[found.get(cell, cell) for cell in row] for row in rows]


def _parse_ages(long: pd.DataFrame) -> np.ndarray:
    """Return the age at which each row's band starts."""
    if "age" not in long or long["age"].hasnans:
        raise InputError("Some of its values have no age.", "Name their column with {columns}.")
    ages = ages_in(long["age"])
    reject(np.isnan(ages), long["age"], "is not an age", "Give ages in years, such as 70.")
    return ages


def _parse_periods(cells: pd.Series) -> tuple[pd.Series, dict[float, YearRange]]:
    """Return the year at which each row's rates start, and the period behind each such year."""
    parsed = {cell: parse_years(str(cell)) for cell in cells.unique()}
    periods = {cell: period for cell, period in parsed.items() if period}
    is_unreadable = ~cells.isin(periods).to_numpy()
    reject(is_unreadable, cells, "is not a calendar year", "Give years such as 1995.")
    starts = start_years(set(periods.values()), slashed=all("/" in cell for cell in periods))
    years = cells.map({cell: starts[period] for cell, period in periods.items()})
    return years.astype(np.float64), {year: period for period, year in starts.items()}
