"""Reading the sheets of Excel and OpenDocument workbooks as rows of plain values.

Excel's two formats are read through openpyxl and xlrd. OpenDocument is read here, as a stream: the
libraries for it build every repeated cell before the size can be checked, and python-calamine ends
the whole process when that fails. Every format gives its values as openpyxl does.
"""

import datetime
import io
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element, iterparse

from netsurv_sk._core.errors import InputError, listing
from netsurv_sk._files.source import BYTES_PER_CELL, Source, open_archive, require

WORKBOOK_FORMATS = ("excel", "xls", "ods")
MAX_BYTES = 2**29  # of all the cells that are read from one workbook
MAX_ROWS = 2**24  # as in the largest sheets of any spreadsheet

# Reading row by row, openpyxl tells neither of merged cells nor of a formula beside its value. So
# these find them in the sheet's XML. The first gives a range's first cell and its last row, and
# the second a formula cell's attributes and its stored value.
XLSX_MERGED = re.compile(rb"""mergeCell\s+ref=["']([A-Z]+\d+):[A-Z]+(\d+)""")
XLSX_FORMULA = re.compile(
    rb"<(?:\w+:)?c\s([^<>]*)>\s*<(?:\w+:)?f\b[^<>]*(?:/>|>[^<>]*</(?:\w+:)?f>)"
    rb"\s*(?:<(?:\w+:)?v\b[^<>]*>([^<>]*))?"
)
# OpenDocument's XML namespaces, and its elements for white space.
OFFICE, STYLE, TABLE, TEXT = (
    f"{{urn:oasis:names:tc:opendocument:xmlns:{name}:1.0}}"
    for name in ("office", "style", "table", "text")
)
ODS_BLANKS = {f"{TEXT}s": " ", f"{TEXT}tab": "\t", f"{TEXT}line-break": "\n"}


class MergedCells(NamedTuple):
    """The rows that a merged cell covers, and its first column."""

    first_row: int
    stop_row: int  # the row after the last
    column: int


class Sheet:
    """Rows of values, with None in empty cells. Rows and columns count from 0.

    Rows end at their last value, so they differ in length. The rectangle around all values may
    hold at most `max_cells`.
    """

    def __init__(self, name: str, max_cells: int) -> None:
        self.name = name
        self.rows: list[list[Any]] = []
        self.merged: list[MergedCells] = []
        self.uncalculated: list[tuple[int, int]] = []  # cells of formulas with no stored value
        self._max_cells = max_cells
        self._rightmost = (0, -1)  # the row and column of the value that is furthest right

    @property
    def size(self) -> int:
        """The number of cells in the rectangle that a frame would fill."""
        return len(self.rows) * (self._rightmost[1] + 1)

    def check_room(self, row: int, column: int) -> None:
        """Refuse a value in this cell, before anything is built, if it makes too large a sheet."""
        if column > self._rightmost[1]:
            self._rightmost = (row, column)
        if (row + 1) * (self._rightmost[1] + 1) > self._max_cells or row >= MAX_ROWS:
            corners = dict.fromkeys([_cell_name(*self._rightmost), _cell_name(row, column)])
            raise InputError(
                f"The sheet {self.name!r} is too large, since it reaches as far as "
                f"{' and '.join(corners)}: the size limit leaves it {self._max_cells:,} cells. "
                "Delete any stray cell there, and keep only the rows and columns that you need."
            )

    def add_row(self, row: int, values: Sequence[Any], repeats: int = 1) -> None:
        """Put `values` in the given `row`, below all earlier ones, and in any that repeat it."""
        if values.count(None) == len(values):
            return
        width = next(k for k in range(len(values), 0, -1) if values[k - 1] is not None)
        self.check_room(row + repeats - 1, width - 1)
        self.rows += [[]] * (row - len(self.rows))
        self.rows += [list(values[:width])] * repeats

    def describe_uncalculated(self, cells: list[tuple[int, int]]) -> str:
        """Return a message that names these formula cells, and says how to mend them."""
        names = listing((_cell_name(*cell) for cell in cells), 5)
        return (
            f"The formulas in {names} of the sheet {self.name!r} have no stored values. Open the "
            "workbook in a spreadsheet, recalculate it, and save it."
        )


def _cell_name(row: int, column: int) -> str:
    """Return a cell's name as a spreadsheet shows it: (0, 27) is AB1."""
    letters = ""
    while column >= 0:
        letters = chr(ord("A") + column % 26) + letters
        column = column // 26 - 1
    return f"{letters}{row + 1}"


class _UnreadSheet(NamedTuple):
    """A sheet of a workbook, whose cells are read only if `read_into` is called."""

    name: str
    is_visible: bool
    read_into: Callable[[Sheet], None]


def read_sheets(source: Source, limit: int, wanted: str | None) -> list[Sheet]:
    """Return the one `wanted` sheet, or else every visible one, in at most `limit` bytes."""
    list_sheets = {"excel": _xlsx_sheets, "xls": _xls_sheets, "ods": _ods_sheets}[source.format]
    cells_left = min(limit, MAX_BYTES) // BYTES_PER_CELL
    sheets, names = [], []
    for name, is_visible, read_into in list_sheets(source, limit):
        names.append(name)
        if name == wanted or (wanted is None and is_visible):
            sheet = Sheet(name, cells_left)
            read_into(sheet)
            sheets.append(sheet)
            cells_left -= sheet.size
    if wanted is not None and wanted not in names:
        raise InputError(f"There is no sheet {wanted!r}, only {listing(names)}.")
    return sheets


# Excel's present format, .xlsx


def _xlsx_sheets(source: Source, limit: int) -> Iterator[_UnreadSheet]:
    openpyxl = require("openpyxl", "excel", "Reading Excel files")
    with open_archive(source, limit) as archive:
        settings = archive.read("xl/workbook.xml")
    recalculates = re.search(rb"""fullCalcOnLoad=["'](1|true)""", settings) is not None
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles that it does not read
        book = openpyxl.load_workbook(io.BytesIO(source.data), read_only=True, data_only=True)
    for worksheet in book.worksheets:
        read_into = partial(_read_xlsx_sheet, worksheet, recalculates)
        yield _UnreadSheet(worksheet.title, worksheet.sheet_state == "visible", read_into)


def _read_xlsx_sheet(worksheet: Any, recalculates: bool, sheet: Sheet) -> None:
    """Fill `sheet`. A workbook that `recalculates` asks Excel to work its formulas out anew."""
    _find_merges_and_formulas(worksheet, recalculates, sheet)
    worksheet.reset_dimensions()  # the size that a writer states is often wrong
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")
        for row, values in enumerate(worksheet.iter_rows(values_only=True)):
            sheet.add_row(row, values)
    for row, column in sheet.uncalculated:
        if row < len(sheet.rows) and column < len(sheet.rows[row]):
            sheet.rows[row][column] = None


def _find_merges_and_formulas(worksheet: Any, recalculates: bool, sheet: Sheet) -> None:
    """Note the merged cells, and the formulas that have no stored value, in `sheet`."""
    from openpyxl.utils import coordinate_to_tuple

    with worksheet._get_source() as file:
        xml = file.read()
    for first_cell, last_row in XLSX_MERGED.findall(xml):
        row, column = coordinate_to_tuple(first_cell.decode())
        sheet.merged.append(MergedCells(row - 1, int(last_row), column - 1))

    if not re.search(rb"f[\s>/](?<=[<:]f.)", xml):  # a fast search for any formula's tag
        return
    formulas = XLSX_FORMULA.findall(xml)
    # Some programs store 0 for every formula, and ask Excel to work them out.
    zeros_are_placeholders = recalculates and {value for _, value in formulas} <= {b"", b"0"}
    no_value = (b"", b"0") if zeros_are_placeholders else (b"",)
    for attributes, value in formulas:
        address = re.search(rb"""\br=["'](\w+)""", attributes)
        gives_text = re.search(rb"""\bt=["'](str|inlineStr)""", attributes)  # which may be empty
        if address and value in no_value and not gives_text:
            row, column = coordinate_to_tuple(address[1].decode())
            sheet.uncalculated.append((row - 1, column - 1))


# Excel's old format, .xls


def _xls_sheets(source: Source, limit: int) -> Iterator[_UnreadSheet]:
    xlrd = require("xlrd", "excel", "Reading .xls files")
    try:
        book = xlrd.open_workbook(
            file_contents=source.data, logfile=io.StringIO(), formatting_info=True, ragged_rows=True
        )
    except xlrd.XLRDError as error:
        raise InputError(
            f"It is a locked workbook, or another Office file ({error}). Save it without a "
            "password, as .xlsx or CSV."
        ) from None

    def value_of(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            number_format = book.format_map[book.xf_list[cell.xf_index].format_key].format_str
            if re.match(r"(?i)\[(h+|m+|s+)\]", number_format or ""):  # elapsed time, as [h]:mm
                return datetime.timedelta(milliseconds=round(cell.value * 86_400_000))
            date = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return date.time() if 0 <= cell.value < 1 else date
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        if cell.ctype == xlrd.XL_CELL_NUMBER and cell.value.is_integer():
            return int(cell.value)
        return None if cell.value == "" else cell.value

    def read(worksheet: Any, sheet: Sheet) -> None:
        for first_row, stop_row, column, _ in worksheet.merged_cells:
            sheet.merged.append(MergedCells(first_row, stop_row, column))
        for row, cells in enumerate(worksheet.get_rows()):
            sheet.add_row(row, list(map(value_of, cells)))

    for worksheet in book.sheets():
        yield _UnreadSheet(worksheet.name, worksheet.visibility == 0, partial(read, worksheet))


# OpenDocument, .ods


def _ods_sheets(source: Source, limit: int) -> Iterator[_UnreadSheet]:
    """Yield each sheet as the stream reaches it. It must be read before the next is asked for."""
    with open_archive(source, limit) as archive:
        manifest = "META-INF/manifest.xml"
        if manifest in archive.namelist() and b"encryption-data" in archive.read(manifest):
            raise InputError("It is a locked workbook. Save it without a password.")
        events = iterparse(archive.open("content.xml"), ("start", "end"))
        hidden_styles = set()
        for event, element in events:
            if event == "start" and element.tag == f"{TABLE}table":
                is_visible = element.get(f"{TABLE}style-name") not in hidden_styles
                read_into = partial(_read_ods_sheet, events, element)
                yield _UnreadSheet(element.get(f"{TABLE}name", ""), is_visible, read_into)
            elif event == "end" and element.tag == f"{STYLE}style":
                if any(child.get(f"{TABLE}display") == "false" for child in element):
                    hidden_styles.add(element.get(f"{STYLE}name"))
            elif event == "end" and element.tag == f"{TABLE}table-row":
                element.clear()  # it belongs to a sheet that is not wanted


def _read_ods_sheet(events: Iterator[tuple[str, Any]], table: Element, sheet: Sheet) -> None:
    """Fill `sheet` from the parser's `events`, up to the end of the element `table`."""
    row = 0
    for event, element in events:
        if element is table:
            break
        if event == "end" and element.tag == f"{TABLE}table-row":
            repeats = _count_attribute(element, f"{TABLE}number-rows-repeated")
            sheet.add_row(row, _ods_row(element, row, sheet), repeats)
            row += repeats
            element.clear()


def _ods_row(cells: Element, row: int, sheet: Sheet) -> list[Any]:
    """Return one row's values, and note its merged cells and uncalculated formulas in `sheet`."""
    values: list[Any] = []
    column = 0
    for cell in cells:
        repeats = _count_attribute(cell, f"{TABLE}number-columns-repeated")
        # Any other element is a cell that a merged one covers.
        value = _ods_value(cell) if cell.tag == f"{TABLE}table-cell" else None
        if value is not None:
            sheet.check_room(row, column + repeats - 1)
            values += [None] * (column - len(values)) + [value] * repeats
            height = _count_attribute(cell, f"{TABLE}number-rows-spanned")
            if height > 1:
                sheet.merged.append(MergedCells(row, row + height, column))
        elif cell.get(f"{TABLE}formula") and not (len(cell) or cell.get(f"{OFFICE}value-type")):
            sheet.uncalculated.append((row, column))
        column += repeats
    return values


def _count_attribute(element: Element, name: str) -> int:
    """Return an attribute that counts something, and is 1 where it is left out."""
    return max(int(element.get(name, 1)), 1)


def _ods_value(cell: Element) -> Any:
    kind = cell.get(f"{OFFICE}value-type")
    if kind in ("float", "percentage", "currency"):
        number = float(cell.attrib[f"{OFFICE}value"])
        return int(number) if number.is_integer() else number
    if kind == "date":
        return datetime.datetime.fromisoformat(cell.attrib[f"{OFFICE}date-value"])
    if kind == "time":
        return _iso_duration(cell.attrib[f"{OFFICE}time-value"])
    if kind == "boolean":
        return cell.get(f"{OFFICE}boolean-value") in ("true", "1")
    paragraphs = "\n".join(map(_ods_text, cell.findall(f"{TEXT}p")))
    return cell.get(f"{OFFICE}string-value") or paragraphs or None


def _iso_duration(text: str) -> datetime.timedelta:
    """Read a duration as ISO 8601 writes it, such as PT12096H00M00S."""
    seconds = {"D": 86400, "H": 3600, "M": 60, "S": 1}
    total = sum(float(n) * seconds[unit] for n, unit in re.findall(r"([\d.]+)([DHMS])", text))
    return datetime.timedelta(seconds=-total if text.startswith("-") else total)


def _ods_text(element: Element) -> str:
    """Return the text within an element, without that of comments and drawings."""
    if element.tag in ODS_BLANKS:
        return ODS_BLANKS[element.tag] * min(_count_attribute(element, f"{TEXT}c"), 100)
    if not element.tag.startswith(TEXT):
        return ""
    children = "".join(_ods_text(child) + (child.tail or "") for child in element)
    return (element.text or "") + children
