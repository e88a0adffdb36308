"""Finding a cohort's header and rows in delimited text."""

import io
import re
import warnings
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from netsurv_sk._columns.checks import name_rows
from netsurv_sk._core.errors import InputError, warn
from netsurv_sk._files import text
from netsurv_sk._files.cohorts.columns import CODE, Options
from netsurv_sk._files.cohorts.layout import MOST_NOTES, count_notes, find_header, header_names
from netsurv_sk._files.source import CELL, COHORT_LIMIT, Source, check_size, unpacked_limit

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
    place, last = find_header([row for row, _ in lines])
    header, line, below = lines[place][0], lines[last][1], lines[last + 1 :]
    file = io.BytesIO(data)
    for _ in range(line):
        file.readline()
    data = _without_notes(file.read(), separator, [row for row, _ in below])
    count = data.count(b"\n") + 1
    body = [row for row, number in below if number <= line + count]

    header = text.with_row_names(header, body, separator, head)
    names = header_names(header + [""] * (max(map(len, body), default=0) - len(header)))
    check_size(CELL * len(names) * count, CELL * unpacked_limit(data, COHORT_LIMIT) // 32)
    sample = {name: [row[k] for row in body if len(row) > k] for k, name in enumerate(names)}
    codes = {
        n for n, cells in sample.items() if n in options.text or any(map(CODE.fullmatch, cells))
    }
    marks = _marks(sample, codes, separator, options.decimal)
    decimal = "," if separator != "," and "," in marks.values() else "."
    as_text = {n: object for n in names if n in codes or marks[n] != decimal}
    frame = _parse(data, line, separator, names=names, dtype=as_text, decimal=decimal)
    _check_rows(frame, len(header), separator)

    if count > len(body) and (again := _surprises(frame, sample, data, separator)):
        written = _parse(data, line, separator, names=names, usecols=again, dtype=object)
        for name in again:
            cells = "\n".join(written[name].dropna().unique())
            if re.search(rf"(?m)^\s*({CODE.pattern})\s*$", cells):
                codes.add(name)
            marked = re.finditer(r"(?m)^ *([-+]?\d*[.,][\d.,]+) *$", cells)
            sample[name] += [found[1] for found in islice(marked, SAMPLE_ROWS)]
        marks = _marks(sample, codes, separator, options.decimal)
        for name in again:
            if name in codes or marks[name] != decimal or name in text.text_columns(frame):
                frame[name] = written[name]
    if b'"' in data and count > len(frame):
        _warn_of_swallowed_rows(frame, separator, source.name)
    return frame, marks


def _without_notes(data: bytes, separator: str, body: list[list[str]]) -> bytes:
    """The data up to the end of their last row."""
    tail: list[list[str]] = []
    ends = [len(data)]
    while ends[-1] > 0 and len(tail) < MOST_NOTES:
        start = data.rfind(b"\n", 0, ends[-1])
        line = data[start + 1 : ends[-1]].decode()
        if line.count('"') % 2:  # part of a cell of several lines
            break
        tail.insert(0, [cell.strip() for cell in next(text.split(line, separator), [])])
        ends.append(max(start, 0))
    return data[: ends[count_notes(tail, body)]]


def _marks(
    sample: dict[str, list[str]], codes: set[str], separator: str, decimal: str | None
) -> dict[str, str]:
    numeric = {name: cells for name, cells in sample.items() if name not in codes and not decimal}
    return dict.fromkeys(sample, decimal or ".") | text.decimal_marks(numeric, separator == ",")


def _parse(data: bytes, line: int, separator: str, **options: Any) -> pd.DataFrame:
    """The rows of `data`, which start after `line`."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", pd.errors.ParserWarning)  # that cells would be lost
        warnings.simplefilter("ignore", pd.errors.DtypeWarning)  # such columns are read again
        try:
            frame = pd.read_csv(
                io.BytesIO(data),
                sep=r"\s+" if separator == " " else separator,
                index_col=False,
                keep_default_na=False,
                na_values=[""],
                skipinitialspace=True,
                skip_blank_lines=False,
                **options,
            )
        except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
            where = re.sub(r"(line|row) (\d+)", lambda m: f"line {int(m[2]) + line}", str(error))
            raise InputError(f"Its rows do not fit its header. {where.strip()}") from None
    return frame.set_axis(pd.RangeIndex(len(frame)) + line + 1)


def _surprises(
    frame: pd.DataFrame, sample: dict[str, list[str]], data: bytes, separator: str
) -> list[str]:
    """The columns that may hold, past the sample, a code or a first decimal mark, or text."""
    edge = rf'[{re.escape(separator)}\s"]'
    # numpy finds where a cell may start with 0 and a digit far faster than the pattern can.
    codes = np.frombuffer(data, np.uint8)
    places = np.flatnonzero((codes[:-2] <= ord('"')) | (codes[:-2] == ord(separator)))
    places = places[codes[places + 1] == ord("0")]
    suspect = (codes[places + 2] - np.uint8(ord("0")) < 10).any()
    zeros = suspect and re.search(rf"0(?<={edge}0)\d+(?={edge}|$)".encode(), data)

    def surprising(name: str, column: pd.Series) -> bool:
        plain = not any(re.search(r"[^\d\s+-]|\d-\d", cell) for cell in sample[name])
        if column.dtype.kind not in "fiu":
            return plain or pd.api.types.infer_dtype(column) not in ("string", "boolean")
        fractions = plain and column.dtype.kind == "f" and (column % 1 > 0).any()
        return bool(zeros or fractions or column.abs().max() >= 1e15)

    return [name for name, column in frame.items() if surprising(name, column) and column.count()]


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
    for _, column in frame[text.text_columns(frame)].items():
        cells = column.astype(str)
        many = cells.str.count(re.escape(separator)) >= frame.shape[1] - 1
        if (found := many & cells.str.contains("\n")).any():
            warn(
                f"{name}: a quoted cell of {column.name!r} seems to hold whole rows, in "
                f"{name_rows(found.to_numpy(), cells.str[:20])}. Look for a stray quotation mark."
            )
