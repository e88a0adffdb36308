"""Reading a cohort from delimited text.

The layout, the columns of codes and the decimal marks are told from the first rows. pandas then
parses the whole file, fast. Any column whose later rows may disagree with those first ones is
read a second time, as text. A *code* is digits that must stay text, such as 007 (see `CODE`).
"""

import io
import re
import warnings
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from netsurv_sk._columns.checks import name_rows
from netsurv_sk._core.errors import InputError, warn
from netsurv_sk._files import text
from netsurv_sk._files.cohorts.columns import CODE, CohortOptions
from netsurv_sk._files.cohorts.layout import (
    MAX_NOTES,
    SAMPLE_ROWS,
    count_notes,
    find_header,
    header_names,
)
from netsurv_sk._files.source import (
    BYTES_PER_CELL,
    COHORT_LIMIT,
    Source,
    check_size,
    unpacked_limit,
)


class _DataRows(NamedTuple):
    """The part of a file between its header and its notes."""

    data: bytes
    lines_before: int
    n_lines: int
    separator: str

    def parse(self, **options: Any) -> pd.DataFrame:
        """Return the rows as `pandas.read_csv` reads them with `options`, indexed by their line."""
        with warnings.catch_warnings():
            warnings.simplefilter("error", pd.errors.ParserWarning)  # that cells would be lost
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)  # such columns are read again
            try:
                frame = pd.read_csv(
                    io.BytesIO(self.data),
                    sep=r"\s+" if self.separator == " " else self.separator,
                    index_col=False,
                    keep_default_na=False,
                    na_values=[""],
                    skipinitialspace=True,
                    skip_blank_lines=False,
                    **options,
                )
            except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
                # pandas counts from the first row that it was given.
                where = re.sub(
                    r"(line|row) (\d+)",
                    lambda found: f"line {int(found[2]) + self.lines_before}",
                    str(error),
                )
                raise InputError(f"Its rows do not fit its header. {where.strip()}") from None
        return frame.set_axis(pd.RangeIndex(len(frame)) + self.lines_before + 1)


def read_delimited(source: Source, options: CohortOptions) -> tuple[pd.DataFrame, dict[str, str]]:
    """Return the rows, indexed by their line in the file, and each column's decimal mark.

    Columns of codes, and those with another mark than pandas was given, are left as text.
    """
    header, first_rows, rows = _split_file(text.to_utf8(source, options.encoding))
    width = max(map(len, first_rows), default=0)
    names = header_names(header + [""] * (width - len(header)))
    # Short rows under a long header would take far more memory than the file does.
    max_cells = unpacked_limit(rows.data, COHORT_LIMIT) // 32
    check_size(BYTES_PER_CELL * len(names) * rows.n_lines, BYTES_PER_CELL * max_cells)

    sample = {name: [row[k] for row in first_rows if len(row) > k] for k, name in enumerate(names)}
    code_columns = {
        name
        for name, cells in sample.items()
        if name in options.text or any(map(CODE.fullmatch, cells))
    }
    marks = _decimal_marks(sample, code_columns, rows.separator, options.decimal)
    decimal = "," if rows.separator != "," and "," in marks.values() else "."
    as_text = {name: object for name in names if name in code_columns or marks[name] != decimal}
    frame = rows.parse(names=names, dtype=as_text, decimal=decimal)
    _check_row_lengths(frame, len(header), rows.separator)

    doubtful = _doubtful_columns(frame, sample, rows) if rows.n_lines > len(first_rows) else []
    if doubtful:
        written = rows.parse(names=names, usecols=doubtful, dtype=object)
        for name in doubtful:
            has_code, marked_numbers = _search_column(written[name])
            sample[name] += marked_numbers
            if has_code:
                code_columns.add(name)
        marks = _decimal_marks(sample, code_columns, rows.separator, options.decimal)
        for name in doubtful:
            if name in code_columns or marks[name] != decimal or name in text.text_columns(frame):
                frame[name] = written[name]

    if b'"' in rows.data and rows.n_lines > len(frame):
        _warn_of_rows_within_quotes(frame, rows.separator, source.name)
    return frame, marks


def _split_file(data: bytes) -> tuple[list[str], list[list[str]], _DataRows]:
    """Return the header's cells, the cells of the first rows of data, and all the rows of data."""
    head = text.first_lines(data)
    separator = text.find_separator(head)
    reader = text.split_rows(head, separator)
    rows, end_lines = [], []  # a quoted cell can make a row end several lines after it starts
    for row in islice(reader, SAMPLE_ROWS):
        rows.append([cell.strip() for cell in row])
        end_lines.append(reader.line_num)
    header = find_header(rows)
    lines_before = end_lines[header.last]

    file = io.BytesIO(data)
    for _ in range(lines_before):
        file.readline()
    data = _without_notes(file.read(), separator, rows[header.last + 1 :])
    n_lines = data.count(b"\n") + 1
    first_rows = [
        rows[k] for k in range(header.last + 1, len(rows)) if end_lines[k] <= lines_before + n_lines
    ]
    names = text.header_with_row_names(rows[header.names], first_rows, separator, head)
    return names, first_rows, _DataRows(data, lines_before, n_lines, separator)


def _without_notes(data: bytes, separator: str, first_rows: list[list[str]]) -> bytes:
    """Return `data` up to the end of the last patient's row."""
    tail: list[list[str]] = []
    ends = [len(data)]  # where the data would end without their last 0, 1, 2, ... lines
    while ends[-1] > 0 and len(tail) < MAX_NOTES:
        start = data.rfind(b"\n", 0, ends[-1])
        line = data[start + 1 : ends[-1]].decode()
        if line.count('"') % 2:  # it is part of a cell of several lines
            break
        tail.insert(0, [cell.strip() for cell in next(text.split_rows(line, separator), [])])
        ends.append(max(start, 0))
    return data[: ends[count_notes(tail, first_rows)]]


def _decimal_marks(
    sample: dict[str, list[str]], code_columns: set[str], separator: str, given: str | None
) -> dict[str, str]:
    """Return each column's decimal mark: the one `given` by the user, or else that of its cells."""
    if given:
        return dict.fromkeys(sample, given)
    numeric = {name: cells for name, cells in sample.items() if name not in code_columns}
    return dict.fromkeys(sample, ".") | text.decimal_marks(numeric, assume_point=separator == ",")


def _doubtful_columns(
    frame: pd.DataFrame, sample: dict[str, list[str]], rows: _DataRows
) -> list[str]:
    """Return the columns that may hold, past the sample, a code, a first decimal mark, or text."""
    has_leading_zeros = _has_cell_with_leading_zero(rows)

    def is_doubtful(name: str, column: pd.Series) -> bool:
        began_whole = not any(re.search(r"[^\d\s+-]|\d-\d", cell) for cell in sample[name])
        if column.dtype.kind not in "fiu":
            # pandas parses in chunks, so such a column can mix parsed numbers with text.
            return began_whole or pd.api.types.infer_dtype(column) not in ("string", "boolean")
        if began_whole and column.dtype.kind == "f" and (column % 1 > 0).any():
            return True
        # From 1e15, a number has the 16 digits of a code.
        return has_leading_zeros or bool(column.abs().max() >= 1e15)

    return [name for name, column in frame.items() if is_doubtful(name, column) and column.count()]


def _has_cell_with_leading_zero(rows: _DataRows) -> bool:
    """Whether any cell is all digits and starts with 0, as the code 007 does."""
    # numpy rules most files out far faster than the pattern below can.
    chars = np.frombuffer(rows.data, np.uint8)
    # A cell starts after a separator, or a byte up to '"', which covers blanks and line ends.
    edges = np.flatnonzero((chars[:-2] <= ord('"')) | (chars[:-2] == ord(rows.separator)))
    before_zero = edges[chars[edges + 1] == ord("0")]
    # Bytes below "0" wrap round in uint8, so one comparison finds the digits.
    if not (chars[before_zero + 2] - np.uint8(ord("0")) < 10).any():  # no digit follows
        return False
    edge = rf'[{re.escape(rows.separator)}\s"]'
    return re.search(rf"0(?<={edge}0)\d+(?={edge}|$)".encode(), rows.data) is not None


def _search_column(column: pd.Series) -> tuple[bool, list[str]]:
    """Return whether a column of text holds a code, and its first numbers with a comma or point."""
    cells = "\n".join(column.dropna().unique())
    has_code = re.search(rf"(?m)^\s*({CODE.pattern})\s*$", cells) is not None
    marked = re.finditer(r"(?m)^ *([-+]?\d*[.,][\d.,]+) *$", cells)
    return has_code, [found[1] for found in islice(marked, SAMPLE_ROWS)]


def _check_row_lengths(frame: pd.DataFrame, header_width: int, separator: str) -> None:
    """Refuse rows whose cells cannot be matched to the header's."""
    if frame.shape[1] > header_width and frame.iloc[:, header_width:].notna().any(axis=None):
        raise InputError(
            f"Some rows have more cells than the header's {header_width}. Name every column, and "
            f"quote any value that holds {separator!r}."
        )
    if separator == " ":
        is_short = frame.iloc[:, 0].notna() & frame.iloc[:, -1].isna()
        if is_short.any():
            raise InputError(
                f"Row {is_short.idxmax()} is short, and blanks do not show which cell is empty. "
                "Write NA there, or separate the cells by commas."
            )


def _warn_of_rows_within_quotes(frame: pd.DataFrame, separator: str, file: str) -> None:
    """Warn if a stray quotation mark seems to have made one cell of several patients' rows."""
    for name in text.text_columns(frame):
        cells = frame[name].astype(str)
        has_many_separators = cells.str.count(re.escape(separator)) >= frame.shape[1] - 1
        holds_rows = has_many_separators & cells.str.contains("\n")
        if holds_rows.any():
            warn(
                f"{file}: a quoted cell of {name!r} seems to hold whole rows, in "
                f"{name_rows(holds_rows.to_numpy(), cells.str[:20])}. Look for a stray quotation "
                "mark."
            )
