"""Finding a cohort's header and rows in a workbook."""

from typing import Any

import pandas as pd

from netsurv_sk._core.errors import InputError, listing
from netsurv_sk._files.cohorts.delimited import SAMPLE_ROWS
from netsurv_sk._files.cohorts.layout import MOST_NOTES, count_notes, find_header, header_names
from netsurv_sk._files.workbooks.sheet import Sheet


def from_sheets(sheets: list[Sheet]) -> pd.DataFrame:
    """The rows of the one sheet of patients, indexed by their number in it."""

    def filled(row: list[Any]) -> int:
        return len(row) - row.count(None)

    tables = [sheet for sheet in sheets if sum(filled(row) > 2 for row in sheet.rows) > 1] or sheets
    if len(tables) != 1:
        names = listing(sheet.name for sheet in tables)
        raise InputError(f"It has the sheets {names}.", "Name one with {sheet}.", "sheet")
    sheet, rows = tables[0], tables[0].rows
    top, tail = (
        [["" if cell is None else str(cell).strip() for cell in row] for row in part]
        for part in (rows[:SAMPLE_ROWS], rows[-MOST_NOTES:])
    )
    place, last = find_header(top)
    end = len(rows) - count_notes(tail, top[last + 1 :])
    if lost := [(row, column) for row, column in sheet.uncalculated if last < row < end]:
        raise InputError(sheet.advice_on(lost))
    kept = [rows[place], *rows[last + 1 : end]]
    width = max(map(len, kept))
    padded = [row + [None] * (width - len(row)) for row in kept]
    frame = pd.DataFrame(padded, range(last + 1, end + 1), dtype=object)
    cells = frame.to_numpy(copy=True)
    occupied = frame.notna().any(axis=1).to_numpy()
    for first, stop, column in sheet.merged:
        # A patient may be two rows high, with every cell merged.
        if last < first < end and column < cells.shape[1]:
            below = slice(first - last, stop - last)
            cells[below, column][occupied[below]] = cells[first - last, column]
    header = top[place] + [""] * (frame.shape[1] - len(top[place]))
    return pd.DataFrame(cells[1:], frame.index[1:], header_names(header), object).infer_objects()
