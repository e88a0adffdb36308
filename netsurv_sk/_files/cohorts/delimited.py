"""Finding a cohort's header and rows in delimited text."""

import io
import re
import warnings
from collections.abc import Collection
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from netsurv_sk._columns.checks import name_rows
from netsurv_sk._columns.labels import UNKNOWN
from netsurv_sk._columns.spellings import looks_like_date
from netsurv_sk._core.errors import InputError, listing, warn
from netsurv_sk._files import text
from netsurv_sk._files.cohorts.columns import CODE, Options
from netsurv_sk._files.source import Source

SAMPLE_ROWS = 500


def read_delimited(source: Source, options: Options) -> tuple[pd.DataFrame, dict[str, str]]:
    """The rows, indexed by their line in the file, and each column's decimal mark."""
    data = text.to_utf8(source, options.encoding)
    head = text.sample(data)
    separator = text.find_separator(head)
    reader = text.split(head, separator)
    lines = [
        ([cell.strip() for cell in row], reader.line_num) for row in islice(reader, SAMPLE_ROWS)
    ]
    place = find_header([row for row, _ in lines])
    (header, line), body = lines[place], [row for row, _ in lines[place + 1 :]]
    header = text.with_row_names(header, body, separator)
    names = header_names(header + [""] * (max(map(len, body), default=0) - len(header)))
    sample = {name: [row[k] for row in body if len(row) > k] for k, name in enumerate(names)}
    codes = [
        n for n, cells in sample.items() if n in options.text or any(map(CODE.fullmatch, cells))
    ]
    marks = dict.fromkeys(names, options.decimal or ".")
    if options.decimal is None:
        numeric = {name: cells for name, cells in sample.items() if name not in codes}
        marks |= text.decimal_marks(numeric, points=separator == ",")

    commas = separator != "," and "," in marks.values()
    file = io.BytesIO(data)
    for _ in range(line):
        file.readline()
    with warnings.catch_warnings():
        warnings.simplefilter("error", pd.errors.ParserWarning)  # that cells would be lost
        warnings.simplefilter("ignore", pd.errors.DtypeWarning)  # `tidy` settles mixed columns
        try:
            frame = pd.read_csv(
                file,
                sep=r"\s+" if separator == " " else separator,
                names=names,
                index_col=False,
                dtype={n: object for n in names if n in codes or (marks[n] == ",") != commas},
                decimal="," if commas else ".",
                keep_default_na=False,
                na_values=[""],
                skipinitialspace=True,
                skip_blank_lines=False,
            )
        except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
            where = re.sub(r"(line|row) (\d+)", lambda m: f"line {int(m[2]) + line}", str(error))
            raise InputError(f"Its rows do not fit its header. {where.strip()}") from None
    frame.index += line + 1
    _check_rows(frame, len(header), separator)
    if b'"' in data and data.count(b"\n") > len(frame) + line:
        _warn_of_swallowed_rows(frame, separator, source.name)
    return frame, marks


def _check_rows(frame: pd.DataFrame, width: int, separator: str) -> None:
    if frame.shape[1] > width and frame.iloc[:, width:].notna().any(axis=None):
        raise InputError(
            f"Some rows have more cells than the header's {width}. Name every column, and "
            f"quote any value that holds {separator!r}."
        )
    if separator == " " and (short := frame.iloc[:, 0].notna() & frame.iloc[:, -1].isna()).any():
        raise InputError(
            f"Row {short.idxmax()} is short, and blanks do not show which cell is empty. Write NA "
            "there, or separate the cells by commas."
        )


def _warn_of_swallowed_rows(frame: pd.DataFrame, separator: str, name: str) -> None:
    for _, column in frame.select_dtypes(object).items():
        cells = column.astype(str)
        many = cells.str.count(re.escape(separator)) >= frame.shape[1] - 1
        if (found := many & cells.str.contains("\n")).any():
            warn(
                f"{name}: a quoted cell of {column.name!r} seems to hold whole rows, in "
                f"{name_rows(found.to_numpy(), cells.str[:20])}. Look for a stray quotation mark."
            )


def find_header(rows: list[list[str]]) -> int:
    """The last full row of words before the first row of data."""
    counts = [sum(map(bool, row)) for row in rows]
    full = [count for count in counts if count]
    if not full:
        raise InputError("It holds no rows.")
    enough = max(np.median(full[len(full) // 2 :]) - 1, min(2, max(full)))
    worded: list[int] = []
    for place in (place for place, count in enumerate(counts) if count >= enough):
        values = sum(map(_is_value, rows[place]))
        if values and worded and counts[place] <= 1.5 * counts[worded[-1]] + 1:
            return worded[-1] if len(worded) < 4 else max(worded, key=counts.__getitem__)
        if values < counts[place] / 2 and (not worded or counts[place] >= counts[worded[-1]]):
            worded.append(place)
    if not worded:
        raise InputError("It has no header row. Add one that names the columns.")
    return max(worded, key=counts.__getitem__)  # all rows are words: the first of the fullest


def _is_value(cell: str) -> bool:
    numeric = re.match(r"[-+.,]?\d[\d\W]*$", cell)
    return bool(cell) and bool(numeric or cell.casefold() in UNKNOWN or looks_like_date(cell))


def header_names(cells: Collection[Any]) -> list[str]:
    names = [text.clean_name(cell) or f"unnamed_{k + 1}" for k, cell in enumerate(cells)]
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        raise InputError(f"Several columns are called {listing(repeated)}. Rename all but one.")
    return names
