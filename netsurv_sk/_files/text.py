"""Text files: encodings, separators, headers and numbers."""

import codecs
import csv
import io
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

MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
NOT_TEXT = "It is not a text, Excel, OpenDocument, Stata, SAS, SPSS, Parquet or R file."
IDENTIFIER = re.compile(r"(?i)(.*[\W_])?(\w*id|nr|no|number|patient|case)")
SEPARATORS = "\t;|,"
SAMPLE = 2**18  # bytes from which the layout is told
MISSING = {*UNKNOWN, "-", "none"}  # among numbers and dates

_DIGITS = r"[+-]?(\d+({0}\d*)?|{0}\d+)([eE][+-]?\d+)?"
_GROUPED = r"[+-]?[1-9]\d{{0,2}}([{1} '’\u00a0\u202f]\d{{3}})+({0}\d*)?"
NUMBER = {
    mark: re.compile(f"{_DIGITS}|{_GROUPED}".format(re.escape(mark), other))
    for mark, other in (".,", ",.")
}


def to_utf8(source: Source, encoding: str | None) -> bytes:
    """The file as UTF-8, with plain line ends and no byte-order mark."""
    data = source.data
    marked = next((name for mark, name in MARKS.items() if data.startswith(mark)), None)
    name = marked or encoding or _unmarked(source)
    if name != "ascii" or not data.isascii():
        try:
            data = data.decode(name).replace("\ufeff", "").encode()
        except (UnicodeError, LookupError) as error:
            raise InputError(
                f"It is not {name} text ({error}).", "Give its {encoding}.", "encoding"
            ) from None
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    data = data.rstrip(b"\0\x1a")
    if b"\0" in data:
        raise InputError(NOT_TEXT)
    return data


def _unmarked(source: Source) -> str:
    data, head = source.data, source.data[:2000]
    for name, half in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if half.count(0) > 0.6 * len(half):
            return name
    if data.isascii():
        return "ascii"
    try:
        data.decode()
    except UnicodeDecodeError as error:
        if b"\0" in data:
            raise InputError(NOT_TEXT) from None
        mixed = data.decode(errors="replace")
        if sum(not letter.isascii() for letter in mixed[:SAMPLE]) > 2 * mixed.count("\ufffd"):
            line = data.count(b"\n", 0, error.start) + 1
            raise InputError(
                f"It is UTF-8, but for a stray byte in line {line}. Correct it."
            ) from None
        near = data[max(error.start - 12, 0) : error.start + 12].decode("cp1252", "replace")
        warn_of_code_page(source.name, near)
        return "cp1252"
    return "utf-8"


def warn_of_code_page(file: str, example: str) -> None:
    warn(
        f"{file} is not UTF-8, and is read as Windows-1252, as in {example!r}.",
        advice="If accented letters come out wrong, give its {encoding}.",
    )


def split(text: str, separator: str) -> Any:
    """The rows of `text`. A space stands for any run of blanks."""
    if separator == " ":
        text = re.sub(r"(?m)^ +| +$", "", text.replace("\t", " "))
    return csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)


def sample(data: bytes) -> str:
    """The first whole lines."""
    head = data if len(data) <= SAMPLE else data[: data.rfind(b"\n", 0, SAMPLE) + 1 or SAMPLE]
    return head.decode(errors="ignore")


def find_separator(text: str) -> str:
    """The separator that cuts the most lines into one number of cells."""

    def fit(separator: str) -> float:
        try:
            rows = [row for row in islice(split(text, separator), 300) if "".join(row).strip()]
        except csv.Error:
            return 0
        # Decimal commas cut data rows evenly too, but not the header.
        worded = {len(row) for row in rows if sum(map(has_letter, row)) > 1}
        widths = Counter(len(row) for row in rows if len(row) > 1)
        scores = [n / len(rows) + 0.5 * (width in worded) for width, n in widths.items()]
        return max((score for score in scores if score > 0.5), default=0)

    best = max(SEPARATORS, key=fit)
    return best if fit(best) > 0.7 or fit(" ") <= fit(best) else " "


def has_letter(cell: str) -> bool:
    return any(letter.isalpha() for letter in cell)


def clean_cell(cell: Any) -> str:
    """Trimmed, and with one spelling of each accented letter, so that equal labels are equal."""
    text = str(cell)
    return (text if text.isascii() else normalize("NFC", text).replace("\u200b", "")).strip()


def cell_text(value: Any) -> str:
    """A stored value as a cell would show it: 8140, not 8140.0."""
    if isinstance(value, float):
        return str(value).removesuffix(".0") if value == value else ""
    return "" if value is None or value is pd.NA or value is pd.NaT else str(value)


def clean_name(name: Any) -> str:
    """A header in lower case, with underscores for its spaces."""
    return "_".join(clean_cell(name).casefold().split())


def decimal_marks(columns: Mapping[str, Collection[str]], points: bool) -> dict[str, str]:
    """Whether each column writes 1.5 or 1,5. If nothing says otherwise, `points` are decimal.

    1,234 is read as a decimal number if all that is certain in the file agrees, and as thousands
    only if its own column shows it.
    """
    certain, doubtful = {}, {}
    for name, cells in columns.items():
        readings = {c: [m for m in ".," if to_number(c, m) is not None] for c in set(cells)}
        if sum(map(bool, readings.values())) > 0.9 * len(readings):
            if sure := [marks[0] for marks in readings.values() if len(marks) == 1]:
                certain[name] = max(".,", key=sure.count)
            elif marked := sorted(c for c in readings if re.search(r"\d[.,]\d", c)):
                doubtful[name] = marked[0]
    usual = set(certain.values()) or ({"."} if points else set())
    for name, cell in doubtful.items():
        if usual != {mark := "," if "," in cell else "."}:
            raise InputError(
                f"{cell!r} in {name!r} may be a decimal number or thousands.",
                "Say which mark is the decimal one with {decimal}.",
                "decimal",
            )
        certain[name] = mark
    return dict.fromkeys(columns, "," if usual == {","} else ".") | certain


def with_row_names(
    header: list[str], body: list[list[str]], separator: str, text: str
) -> list[str]:
    """R's write.table leaves its column of row names out of the header.

    With an empty last column, that looks like rows that end in a separator. R's quotation marks
    in `text` settle it, or a first name that fits the first cells alone.
    """
    rows = [row for row in body if sum(map(bool, row)) > 1]
    if {len(row) for row in rows} != {len(header) + 1}:
        return header
    first, second = ([row[k].strip() for row in rows] for k in (0, 1))
    if len(set(first)) < len(first):
        return header
    gap = re.escape(separator)
    if re.search(rf'(?m)^"\d+"{gap}(.*{gap})?-?\d', text) and all(map(str.isdigit, first)):
        return ["", *header]
    if any(row[-1] for row in rows):  # in a comma-separated file, these may be decimal commas
        return header if separator == "," else ["", *header]
    identified = IDENTIFIER.fullmatch(header[0].strip()) and not _may_name_rows(second)
    if identified or not _may_name_rows(first):
        return header
    raise InputError(
        "Each row has one cell more than the header, and ends empty. If the first cells are R's "
        f"row names, start the header with {separator!r}; if not, end it with {separator!r}."
    )


def _may_name_rows(cells: list[str]) -> bool:
    """Distinct names or counting numbers; a few cells can be that by chance."""
    names = all(re.fullmatch(r"[1-9]\d*|[^\W\d].*", cell) for cell in cells)
    return names and len(set(cells)) == len(cells) and (len(cells) > 20 or "1" in cells)


def to_number(cell: str, decimal: str) -> float | None:
    """The number in a stripped `cell`; NaN if it marks a missing one, and None if it is text."""
    cell = cell.replace("\u2212", "-")
    if NUMBER[decimal].fullmatch(cell):
        return float(re.sub(rf"[^\deE+{decimal}-]", "", cell).replace(",", "."))
    return float("nan") if cell.casefold() in MISSING else None


def text_columns(frame: pd.DataFrame) -> list[Any]:
    """Return the names of the columns of objects or, as pandas 3 stores text, of strings."""
    return [
        name
        for name, dtype in frame.dtypes.items()
        if dtype == np.object_ or isinstance(dtype, pd.StringDtype)
    ]
