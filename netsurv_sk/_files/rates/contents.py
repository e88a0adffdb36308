"""What one life-table file holds, as a long frame of hazards per year."""

from collections.abc import Collection, Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from netsurv_sk._columns.checks import reject
from netsurv_sk._core.errors import InputError, listing
from netsurv_sk._files import labelled, text
from netsurv_sk._files.binary import CELL, WORKBOOKS, read_parquet, read_sheets
from netsurv_sk._files.rates import hmd
from netsurv_sk._files.rates.layouts import MEASURE, NoTable, to_long
from netsurv_sk._files.rates.measures import Meaning, check_plausible, to_rates
from netsurv_sk._files.rates.r_objects import read_r_table
from netsurv_sk._files.rates.vocabulary import (
    SEX_WORDS,
    Measure,
    parse_age,
    parse_years,
    sex_in,
    words,
)
from netsurv_sk._files.source import TABLE_LIMIT, Source, check_size
from netsurv_sk._rates.stored import read_stored

Sheets = dict[str, list[list[str]]]


class Options(NamedTuple):
    """See `read_rate_table`."""

    meaning: Meaning
    year: float | None
    strata: Mapping[str, Any]
    name: str | None
    encoding: str | None
    columns: Mapping[str, str] | None = None


class Content(NamedTuple):
    """One file's long frame of hazards per year."""

    name: str
    frame: pd.DataFrame
    exact: bool = False  # to be taken as it is
    hmd: bool = False  # whose empty cells may be filled anywhere


def read_content(source: Source, options: Options) -> Content:
    kind = source.format
    if kind == "r":
        frame = read_r_table(source.data, options.name)
        check_plausible(frame, Measure("rate", "day"))
        return Content(source.name, frame, exact=not frame["rate"].hasnans)
    sheets, with_labels = _cells(source, kind, options)
    for rows in sheets.values():  # ragged rows are padded later
        check_size(CELL * len(rows) * max(map(len, rows), default=0), TABLE_LIMIT)
    first = next(iter(sheets.values()), [])
    if (stored := read_stored(first)) is not None:
        return Content(source.name, stored, exact=True)

    longs, stata, from_hmd = [], False, False
    for sheet, cells in sheets.items():
        rows = [list(map(text.clean_cell, row)) for row in cells]
        rows = _with_axis_names(rows, options.columns or {})
        try:
            title, long, stata = to_long(rows, options.meaning.value)
        except NoTable:
            continue
        from_hmd = hmd.is_hmd(rows)
        if from_hmd:
            long = _with_hmd_facts(long, hmd.facts(title, source.name), options)
        elif "sex" not in long and (sex := sex_in(f"{sheet} {title}")):
            long = _with_facts(long, {"sex": sex}, options)
        longs.append(_with_sheet_facts(long, sheet, len(sheets) > 1, options))
    if not longs:
        raise InputError(
            "It has no column headed 'age' with ages below. Is it a life table?",
            "If its headers are other words, name them with {columns}.",
            "columns",
        )
    long = pd.concat(longs)
    if "age" not in long or long["age"].hasnans:
        raise InputError("Some of its values have no age.", "Name their column with {columns}.")
    long["age"], long["year"] = _ages(long["age"]), _years(long["year"])
    # Without labels, 1 is male by the convention of Stata's commands.
    sex_headers = {"sex", "gender", words((options.columns or {}).get("sex", "sex"))}
    if stata and "sex" in long and not sex_headers & set(map(words, with_labels)):
        codes = {"1": "male", "2": "female"}
        if set(long["sex"]) <= set(codes):
            long["sex"] = long["sex"].map(codes)
    return Content(source.name, to_rates(long, options.meaning, stata), hmd=from_hmd)


def _cells(source: Source, kind: str, options: Options) -> tuple[Sheets, Collection[str]]:
    """Each sheet's cells as text, whatever the format, and the columns that had value labels."""
    labels: Collection[str] = ()
    if kind == "text":
        data = text.to_utf8(source, options.encoding)
        content, head = data.decode(), text.sample(data)
        if rows := hmd.hmd_rows(content):
            return {"": rows}, labels
        separator = text.find_separator(head)
        header, *body = list(text.split(content, separator)) or [[]]
        return {"": [text.with_row_names(header, body, separator, head), *body]}, labels
    if kind in WORKBOOKS:
        sheets = read_sheets(source, TABLE_LIMIT, options.name)
    elif kind == "zip":
        raise InputError("It is an archive inside an archive. Unpack it first.")
    else:
        if kind == "parquet":
            frame = read_parquet(source, TABLE_LIMIT)
        else:
            frame, labels = labelled.read_labelled(source, options.encoding)
        sheets = {"": [list(frame.columns), *frame.astype(object).to_numpy().tolist()]}
    return {n: [list(map(_as_cell, row)) for row in rows] for n, rows in sheets.items()}, labels


def _with_axis_names(rows: list[list[str]], columns: Mapping[str, str]) -> list[list[str]]:
    """The rows, with our names for the headers that the user says are axes."""
    if not columns:
        return rows
    axes = {words(header): axis for axis, header in columns.items()}
    found = {cell: axes[words(cell)] for row in rows[:100] for cell in row if words(cell) in axes}
    if found and (absent := [h for axis, h in columns.items() if axis not in found.values()]):
        raise InputError(f"It has no header {listing(absent)}.", "Check {columns}.", "columns")
    return [[found.get(cell, cell) for cell in row] for row in rows]


def _with_facts(long: pd.DataFrame, facts: dict[str, str], options: Options) -> pd.DataFrame:
    """Add what a title says, unless columns or the user do."""
    told = SEX_WORDS.get(words(options.strata.get("sex", "")))
    if told and facts.get("sex", told) != told:
        raise InputError(f"Its title or name says {facts['sex']}, but `strata` says {told}.")
    return long.assign(
        **{k: v for k, v in facts.items() if k not in long and k not in options.strata}
    )


def _as_cell(value: Any) -> str:
    if pd.isna(value) is True:  # a list gives an array
        return ""
    return str(value).removesuffix(".0" if isinstance(value, float) else "")


def _with_hmd_facts(long: pd.DataFrame, facts: dict[str, str], options: Options) -> pd.DataFrame:
    long = _with_facts(long, facts, options)
    if "sex" not in long and "sex" not in options.strata:
        raise InputError(
            "Neither a title nor the file's name says which sex this life table is for. Keep "
            "HMD's name",
            "(fltper, mltper or bltper){strata:, or give `strata`, as {'sex': 'female'}}.",
            "strata",
        )
    # Female, Male and Total hold death rates: files of counts were refused by their title.
    named = options.meaning.kind is not None or not (facts or (long["age"] == "110+").any())
    return long if named else long.replace({MEASURE: {"": "mx"}})


def _with_sheet_facts(
    long: pd.DataFrame, sheet: str, several: bool, options: Options
) -> pd.DataFrame:
    """The year or stratum that only a sheet's name or the user gives."""
    if "year" in long:
        if options.year is not None:
            raise InputError("It gives its own years:", "leave out {year}.", "year")
    elif options.year is not None or parse_years(sheet):
        long = long.assign(year=sheet if options.year is None else str(options.year))
    else:
        advice = "Give the table's {year}, or name that column with {columns}."
        raise InputError("It has no column of calendar years.", advice, "year")
    return long.assign(sheet=sheet) if several else long


def _ages(cells: pd.Series) -> pd.Series:
    ages = cells.map({cell: parse_age(cell) for cell in cells.unique()}).astype(np.float64)
    reject(ages.isna().to_numpy(), cells, "is not an age", "Give ages in years, such as 70.")
    return ages


def _years(cells: pd.Series) -> pd.Series:
    """A span of years starts its period, but stands for its middle if alone or overlapping."""
    spans = {cell: parse_years(str(cell)) for cell in cells.unique()}
    unread = cells.map({cell: span is None for cell, span in spans.items()}).to_numpy(dtype=bool)
    reject(unread, cells, "is not a calendar year", "Give years such as 1995.")
    long_spans = sorted({span for span in spans.values() if span and span[0] < span[1]})
    rolling = len(spans) == 1 or any(b[0] <= a[1] for a, b in pairwise(long_spans))
    years = {c: s[0] + (s[1] - s[0]) // 2 if rolling else s[0] for c, s in spans.items() if s}
    return cells.map(years).astype(np.float64)
