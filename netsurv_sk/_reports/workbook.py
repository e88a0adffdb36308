"""A report as an Excel workbook: a sheet for each table, one of counts and one of methods."""

import io
from collections.abc import Iterable, Sequence
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from netsurv_sk._files.source import require
from netsurv_sk._reports.contents import ReportContents, group_columns

Worksheet = Any  # openpyxl's class; that package is optional
UNRELIABLE_COLOUR = "FDF3DC"
# In characters.
WIDEST_COLUMN = 60
METHODS_WIDTH = 120


def workbook(report: ReportContents) -> bytes:
    """Return the bytes of the report's ``.xlsx`` file."""
    openpyxl = require("openpyxl", "excel", "Writing Excel files")
    book = openpyxl.Workbook()
    book.remove(book.active)  # a new workbook starts with an empty sheet
    for name, table in report.tables.items():
        sheet = book.create_sheet(report.heading(name))
        _write_table(sheet, table, len(group_columns(name, table)), openpyxl)
    _write_rows(book.create_sheet("Data"), [("What", "Count"), *report.counts.items()], openpyxl)
    _write_methods(book.create_sheet("Methods"), report, openpyxl)
    file = io.BytesIO()
    book.save(file)
    return file.getvalue()


def _write_table(
    sheet: Worksheet, table: pd.DataFrame, n_label_columns: int, openpyxl: ModuleType
) -> None:
    """Write a table whose header and labels stay in view, and colour its unreliable rows."""
    _write_rows(sheet, [list(table.columns), *table.astype(object).to_numpy()], openpyxl)
    sheet.freeze_panes = sheet.cell(2, n_label_columns + 1)
    flags = table.get("unreliable", [False] * len(table))
    rows = sheet.iter_rows(min_row=2, min_col=n_label_columns + 1)
    for row, is_unreliable in zip(rows, flags, strict=False):  # an empty table has a blank row
        for cell in row:
            if isinstance(cell.value, float) and not cell.value.is_integer():
                cell.number_format = "0.0000"
            if is_unreliable:
                cell.fill = openpyxl.styles.PatternFill("solid", fgColor=UNRELIABLE_COLOUR)


def _write_methods(sheet: Worksheet, report: ReportContents, openpyxl: ModuleType) -> None:
    """Write the title, the methods and the warnings, in one wide column."""
    warnings = [f"Warning: {text}" for text in report.warnings]
    texts = [report.title, report.meaning, report.methods, *warnings]
    _write_rows(sheet, [[text] for text in texts], openpyxl)
    sheet.column_dimensions["A"].width = METHODS_WIDTH
    for (cell,) in sheet:
        cell.alignment = openpyxl.styles.Alignment(wrap_text=True, vertical="top")


def _write_rows(sheet: Worksheet, rows: Iterable[Sequence[object]], openpyxl: ModuleType) -> None:
    """Write `rows`, of which the first is bold. A missing value leaves its cell empty."""
    for r, row in enumerate(rows, 1):
        for c, value in enumerate(row, 1):
            cell = sheet.cell(r, c)
            if isinstance(value, np.number | np.bool_):
                value = value.item()
            if pd.isna(value) is True or value == "":
                continue
            if isinstance(value, int | float) and np.isfinite(value):
                cell.value = value
                continue
            cell.value = openpyxl.cell.cell.ILLEGAL_CHARACTERS_RE.sub("\ufffd", str(value))
            # A label such as "=1+1" must stay text, and never run as a formula.
            cell.data_type = "s"
            cell.quotePrefix = True
            column = sheet.column_dimensions[cell.column_letter]
            column.width = max(column.width, min(len(cell.value) + 3, WIDEST_COLUMN))
    for cell in sheet[1]:
        cell.font = openpyxl.styles.Font(bold=True)
