"""Excel and Parquet files, through the libraries that know them."""

import io
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import pandas as pd

from netsurv_sk._core.errors import InputError, listing
from netsurv_sk._files.source import Source, check_size, open_archive, require

Sheet = tuple[str, bool, Iterable[Sequence[Any]]]  # its name, whether it shows, and its rows
WORKBOOKS = ("excel", "xls")
CELL = 8  # bytes that a cell counts for against a size limit


def read_sheets(source: Source, limit: int, sheet: str | None) -> dict[str, list[list[Any]]]:
    """The cells of each visible sheet, or of the one that is named."""
    sheets: dict[str, list[list[Any]]] = {}
    names, cells = [], 0
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # of styles that it does not read
        for name, visible, rows in _xls(source) if source.format == "xls" else _xlsx(source, limit):
            names.append(name)
            if name == sheet or (sheet is None and visible):
                sheets[name] = []
                for row in rows:
                    cells += max(len(row), 1)
                    check_size(CELL * cells, min(limit, 2**29))
                    sheets[name].append(list(row))
    if sheet is not None and sheet not in names:
        raise InputError(f"There is no sheet {sheet!r}, only {listing(names)}.")
    return sheets


def _xlsx(source: Source, limit: int) -> Iterator[Sheet]:
    openpyxl = require("openpyxl", "excel", "Reading Excel files")
    open_archive(source, limit).close()
    book = openpyxl.load_workbook(io.BytesIO(source.data), read_only=True, data_only=True)
    for page in book.worksheets:
        page.reset_dimensions()  # what writers state there is often wrong
        yield page.title, page.sheet_state == "visible", page.iter_rows(values_only=True)


def _xls(source: Source) -> Iterator[Sheet]:
    xlrd = require("xlrd", "excel", "Reading .xls files")
    try:
        book = xlrd.open_workbook(file_contents=source.data, logfile=io.StringIO())
    except xlrd.XLRDError as error:
        raise InputError(
            f"It is a locked workbook, or another Office file ({error}). Save it without a "
            "password, as .xlsx or CSV."
        ) from None

    def value(cell: Any) -> Any:
        """As openpyxl gives it."""
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        if cell.ctype == xlrd.XL_CELL_NUMBER and cell.value.is_integer():
            return int(cell.value)
        return None if cell.value == "" else cell.value

    for page in book.sheets():
        yield page.name, not page.visibility, (list(map(value, row)) for row in page.get_rows())


def read_parquet(source: Source, limit: int) -> pd.DataFrame:
    parquet = require("pyarrow.parquet", "parquet", "Reading Parquet files")
    file = parquet.ParquetFile(io.BytesIO(source.data))
    facts = file.metadata
    stated = sum(facts.row_group(k).total_byte_size for k in range(facts.num_row_groups))
    check_size(max(stated, CELL * facts.num_rows * facts.num_columns), limit)
    frame = file.read().to_pandas(date_as_object=False)
    if not any(frame.index.names):
        return frame.reset_index(drop=True)
    for name in set(frame.index.names) & set(frame.columns):
        if frame.index.get_level_values(name).equals(pd.Index(frame[name])):
            frame = frame.drop(columns=name)
        else:
            frame.index.names = [f"{n}_index" if n == name else n for n in frame.index.names]
    return frame.reset_index()
