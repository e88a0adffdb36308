"""Excel, Stata and Parquet files, through the libraries that know them."""

import io
import warnings
from typing import Any

import pandas as pd

from netsurv_sk._core.errors import InputError, listing, warn
from netsurv_sk._files.source import Source, check_size, open_archive, require

CELL = 8  # bytes that a cell counts for against a size limit


def read_sheets(source: Source, limit: int, sheet: str | None) -> dict[str, list[list[Any]]]:
    """The cells of each visible sheet, or of the one that is named."""
    openpyxl = require("openpyxl", "excel", "Reading Excel files")
    open_archive(source, limit).close()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # of styles that it does not read
        book = openpyxl.load_workbook(io.BytesIO(source.data), read_only=True, data_only=True)
        if sheet is not None and sheet not in book.sheetnames:
            raise InputError(f"There is no sheet {sheet!r}, only {listing(book.sheetnames)}.")
        sheets: dict[str, list[list[Any]]] = {}
        cells = 0
        for page in book.worksheets:
            if page.title == sheet or (sheet is None and page.sheet_state == "visible"):
                page.reset_dimensions()  # what writers state there is often wrong
                rows = sheets[page.title] = []
                for row in page.iter_rows(values_only=True):
                    cells += max(len(row), 1)
                    check_size(CELL * cells, min(limit, 2**29))
                    rows.append(list(row))
    return sheets


def read_stata(source: Source) -> tuple[pd.DataFrame, dict[str, dict[Any, Any]]]:
    """The frame with its value labels applied, and each labelled column's codes."""
    codes = pd.read_stata(io.BytesIO(source.data), convert_categoricals=False)
    try:
        frame = pd.read_stata(io.BytesIO(source.data))
    except ValueError:  # the plain read worked, so it is the labels
        warn(f"{source.name} gives one value label to several codes, so all codes stay numbers.")
        return codes, {}
    return frame, {
        name: column.groupby(codes[name]).first().to_dict()
        for name, column in frame.select_dtypes("category").items()
    }


def read_parquet(source: Source, limit: int) -> pd.DataFrame:
    parquet = require("pyarrow.parquet", "parquet", "Reading Parquet files")
    file = parquet.ParquetFile(io.BytesIO(source.data))
    facts = file.metadata
    stated = sum(facts.row_group(k).total_byte_size for k in range(facts.num_row_groups))
    check_size(max(stated, CELL * facts.num_rows * facts.num_columns), limit)
    frame = file.read().to_pandas(date_as_object=False)
    return frame.reset_index(drop=not any(frame.index.names))
