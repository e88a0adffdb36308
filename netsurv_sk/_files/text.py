"""Reading delimited text as people save it: its encoding, separator, cells and numbers."""

import codecs
import csv
import io
import math
import re
from collections import Counter
from collections.abc import Collection, Mapping
from itertools import islice
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd

from netsurv_sk._columns.labels import UNKNOWN
from netsurv_sk._core.errors import InputError, warn
from netsurv_sk._files.source import Source

# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
NOT_TEXT = "It is not a text, Excel, OpenDocument, Stata, SAS, SPSS, Parquet or R file."
IDENTIFIER_HEADER = re.compile(r"(?i)(.*[\W_])?(\w*id|nr|no|number|patient|case)")
SEPARATORS = "\t;|,"
SAMPLE_BYTES = 2**18  # the start of a file, from which its layout is told
MISSING = {*UNKNOWN, "-", "none"}  # what stands for a missing number or date


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    """Match a plain number, or one whose thousands are grouped by a mark, blank or apostrophe."""
    mark = re.escape(decimal)
    plain = rf"[+-]?(\d+({mark}\d*)?|{mark}\d+)([eE][+-]?\d+)?"
    grouped = rf"[+-]?[1-9]\d{{0,2}}([{thousands} '’\u00a0\u202f]\d{{3}})+({mark}\d*)?"
    return re.compile(f"{plain}|{grouped}")


NUMBER_WITH_MARK = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


# Encodings


def to_utf8(source: Source, encoding: str | None) -> bytes:
    """Return the file as UTF-8, with plain line ends and no byte-order mark.

    A byte-order mark wins over the user's `encoding`. With neither, the encoding is detected.
    """
    data = source.data
    marked = (name for mark, name in BYTE_ORDER_MARKS.items() if data.startswith(mark))
    name = next(marked, encoding) or _detect_encoding(source)
    if name != "ascii" or not data.isascii():
        try:
            data = data.decode(name).replace("\ufeff", "").encode()
        except (UnicodeError, LookupError) as error:
            raise InputError(
                f"It is not {name} text ({error}).", "Give its {encoding}.", "encoding"
            ) from None
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    data = data.rstrip(b"\0\x1a")  # padding, and the end-of-file mark of DOS
    if b"\0" in data:
        raise InputError(NOT_TEXT)
    return data


def _detect_encoding(source: Source) -> str:
    """Return the encoding of a file with no byte-order mark. Windows-1252 gets a warning."""
    data = source.data
    head = data[:2000]
    # In UTF-16, every other byte of Latin text is zero.
    for name, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high_bytes.count(0) > 0.6 * len(high_bytes):
            return name
    if data.isascii():
        return "ascii"
    try:
        data.decode()
    except UnicodeDecodeError as error:
        if b"\0" in data:
            raise InputError(NOT_TEXT) from None
        # Reading damaged UTF-8 as a code page would garble all its sound accents.
        decoded = data.decode(errors="replace")
        n_accented = sum(not letter.isascii() for letter in decoded[:SAMPLE_BYTES])
        if n_accented > 2 * decoded.count("\ufffd"):
            line = data.count(b"\n", 0, error.start) + 1
            raise InputError(
                f"It is UTF-8, but for a stray byte in line {line}. Correct it."
            ) from None
        example = data[max(error.start - 12, 0) : error.start + 12].decode("cp1252", "replace")
        warn_of_code_page(source.name, example)
        return "cp1252"
    return "utf-8"


def warn_of_code_page(file: str, example: str) -> None:
    """Say that Windows-1252 was assumed, with an `example` by which the user can judge that."""
    warn(
        f"{file} is not UTF-8, and is read as Windows-1252, as in {example!r}.",
        advice="If accented letters come out wrong, give its {encoding}.",
    )


# Rows and separators


def split_rows(text: str, separator: str) -> Any:
    """Return a `csv.reader` of `text`. A space as the separator stands for any run of blanks."""
    if separator == " ":
        text = re.sub(r"(?m)^ +| +$", "", text.replace("\t", " "))
    return csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)


def first_lines(data: bytes) -> str:
    """Return the whole lines within the first `SAMPLE_BYTES` of UTF-8 `data`."""
    if len(data) > SAMPLE_BYTES:
        last_line_end = data.rfind(b"\n", 0, SAMPLE_BYTES)
        data = data[: last_line_end + 1 if last_line_end >= 0 else SAMPLE_BYTES]
    return data.decode(errors="ignore")


def find_separator(text: str) -> str:
    """Return the separator that cuts the most lines into the same number of cells."""
    scores = {separator: _separator_score(text, separator) for separator in SEPARATORS}
    best = max(scores, key=scores.__getitem__)
    # Blanks also occur within cells, so they count only if nothing else fits well.
    if scores[best] > 0.7 or _separator_score(text, " ") <= scores[best]:
        return best
    return " "


def _separator_score(text: str, separator: str) -> float:
    """Return the largest share of rows with one number of cells, plus 0.5 if a header has as many.

    Decimal commas also cut the rows of data evenly, but they do not cut the header. A score of a
    half or less counts as 0.
    """
    try:
        rows = [row for row in islice(split_rows(text, separator), 300) if "".join(row).strip()]
    except csv.Error:
        return 0
    header_widths = {len(row) for row in rows if sum(map(_has_letter, row)) > 1}
    widths = Counter(len(row) for row in rows if len(row) > 1)
    scores = [
        count / len(rows) + (0.5 if width in header_widths else 0)
        for width, count in widths.items()
    ]
    return max((score for score in scores if score > 0.5), default=0)


def _has_letter(cell: str) -> bool:
    return any(letter.isalpha() for letter in cell)


def header_with_row_names(
    header: list[str], body: list[list[str]], separator: str, text: str
) -> list[str]:
    """Return the `header`, with an empty first cell if the rows start with R's row names.

    R's write.table leaves that column out of the header, so each row of the `body` has one cell
    too many. If the last column is empty, that looks just like rows that end in a separator.
    R's quotation marks in the raw `text` settle it, or else a first header that fits the first
    cells alone.
    """
    rows = [row for row in body if sum(map(bool, row)) > 1]
    if {len(row) for row in rows} != {len(header) + 1}:
        return header
    first_cells = [row[0].strip() for row in rows]
    second_cells = [row[1].strip() for row in rows]
    if len(set(first_cells)) < len(first_cells):  # row names are distinct
        return header

    gap = re.escape(separator)
    quoted_beside_bare_number = re.search(rf'(?m)^"\d+"{gap}(.*{gap})?-?\d', text)
    if quoted_beside_bare_number and all(map(str.isdigit, first_cells)):
        return ["", *header]
    if any(row[-1] for row in rows):
        # In a comma-separated file, the extra cell may come from a decimal comma.
        return header if separator == "," else ["", *header]
    first_header_fits = IDENTIFIER_HEADER.fullmatch(header[0].strip()) and not _may_be_row_names(
        second_cells
    )
    if first_header_fits or not _may_be_row_names(first_cells):
        return header
    raise InputError(
        "Each row has one cell more than the header, and ends empty. If the first cells are R's "
        f"row names, start the header with {separator!r}; if not, end it with {separator!r}."
    )


def _may_be_row_names(cells: list[str]) -> bool:
    """Whether the cells are distinct names or counting numbers, and not just by chance."""
    are_names = all(re.fullmatch(r"[1-9]\d*|[^\W\d].*", cell) for cell in cells)
    return are_names and len(set(cells)) == len(cells) and (len(cells) > 20 or "1" in cells)


# Cells


def clean_cell(cell: Any) -> str:
    """Return trimmed text with one spelling of each accent, so that equal labels compare equal."""
    text = str(cell)
    if not text.isascii():
        text = normalize("NFC", text).replace("\u200b", "")  # a space of zero width
    return text.strip()


def clean_name(name: Any) -> str:
    """Return a header in lower case, with underscores for its spaces."""
    return "_".join(clean_cell(name).casefold().split())


def cell_text(value: Any) -> str:
    """Return a stored value as a cell would show it: 8140, not 8140.0, and nothing if missing."""
    if isinstance(value, float):
        return "" if math.isnan(value) else str(value).removesuffix(".0")
    return "" if value is None or value is pd.NA or value is pd.NaT else str(value)


def text_columns(frame: pd.DataFrame) -> list[Any]:
    """Return the names of the columns of objects or, as pandas 3 stores text, of strings."""
    return [
        name
        for name, dtype in frame.dtypes.items()
        if dtype == np.object_ or isinstance(dtype, pd.StringDtype)
    ]


# Numbers


def to_number(cell: str, decimal: str) -> float | None:
    """Return the number in a trimmed `cell`, NaN if it marks a missing one, or None for text."""
    cell = cell.replace("\u2212", "-")  # the typographic minus
    if NUMBER_WITH_MARK[decimal].fullmatch(cell):
        without_grouping = re.sub(rf"[^\deE+{decimal}-]", "", cell)
        return float(without_grouping.replace(",", "."))
    return float("nan") if cell.casefold() in MISSING else None


def decimal_marks(columns: Mapping[str, Collection[str]], assume_point: bool) -> dict[str, str]:
    """Return each column's decimal mark, "." or ",", from a sample of its cells.

    A cell such as 1,234 can be read both ways. It is thousands only if another cell of its own
    column shows that, and a decimal number if all that is certain in the file agrees. Otherwise
    it is an error. With `assume_point`, a file in which nothing is certain has decimal points.
    """
    marks: dict[str, str] = {}
    ambiguous_cells: dict[str, str] = {}
    for name, cells in columns.items():
        possible = {
            cell: [mark for mark in ".," if to_number(cell, mark) is not None]
            for cell in set(cells)
        }
        if not sum(map(bool, possible.values())) > 0.9 * len(possible):
            continue  # a column of text
        certain = [options[0] for options in possible.values() if len(options) == 1]
        with_a_mark = [cell for cell in possible if re.search(r"\d[.,]\d", cell)]
        if certain:
            marks[name] = max(".,", key=certain.count)
        elif with_a_mark:
            ambiguous_cells[name] = min(with_a_mark)

    marks_in_file = set(marks.values())
    if not marks_in_file and assume_point:
        marks_in_file = {"."}
    for name, cell in ambiguous_cells.items():
        mark = "," if "," in cell else "."
        if marks_in_file != {mark}:
            raise InputError(
                f"{cell!r} in {name!r} may be a decimal number or thousands.",
                "Say which mark is the decimal one with {decimal}.",
                "decimal",
            )
        marks[name] = mark
    return dict.fromkeys(columns, "," if marks_in_file == {","} else ".") | marks
