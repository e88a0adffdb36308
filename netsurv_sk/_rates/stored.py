"""The rate-table CSV, which is the one format that this package stores.

Version 1 has the header ``age,year,<strata...>,rate_per_year``. A later version must have another.
"""

import os
import re
from pathlib import Path
from typing import Any

import pandas as pd

from netsurv_sk._core.writing import as_text, check_csv_name, to_csv_bytes, write_whole
from netsurv_sk._rates.long_frame import STORED_RATE


def write_stored(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write a table's long frame. Python prints each float with the digits that restore it."""
    check_csv_name(Path(path))
    columns = [
        column.tolist() if name in ("age", "year", "rate") else list(map(_encode, column.tolist()))
        for name, column in frame.items()
    ]
    header = [*map(_encode, frame.columns[:-1]), STORED_RATE]
    write_whole({Path(path).expanduser(): to_csv_bytes([header, *zip(*columns, strict=True)])})


def read_stored(rows: list[list[str]]) -> pd.DataFrame | None:
    """Return the long frame, indexed by line, if the `rows` are in this format; otherwise None.

    The file may have been through a spreadsheet, and gained titles, blank rows or empty columns.
    """
    header_row = next((k for k, row in enumerate(rows[:20]) if _is_header(row)), None)
    if header_row is None:
        return None
    header = rows[header_row]
    width = [cell.strip() for cell in header].index(STORED_RATE) + 1
    lines = {
        k + 1: row[:width] + [""] * (width - len(row))
        for k, row in enumerate(rows)
        if k > header_row and "".join(row).strip()
    }
    frame = pd.DataFrame(list(lines.values()), list(lines), range(width), dtype=object).map(_decode)
    return frame.set_axis([str(_decode(cell)) for cell in header[:width]], axis=1)


def _is_header(row: list[str]) -> bool:
    cells = [cell.strip() for cell in row]
    return cells[:2] == ["age", "year"] and list(filter(None, cells))[-1] == STORED_RATE


def _encode(label: Any) -> Any:
    """Put an apostrophe before text that would otherwise be read, or run, as something else."""
    if not isinstance(label, str):
        return label
    # A spreadsheet makes a date or a number of much that starts with a digit.
    is_safe = as_text(label) == label and _decode(label) == label and not label[:1].isdigit()
    return label if is_safe else f"'{label}"


def _decode(cell: str) -> Any:
    """Return a cell's text, integer, float or boolean, or None if it is empty."""
    if cell.startswith("'"):
        return cell[1:]
    cell = cell.strip()
    if re.fullmatch(r"-?\d{1,300}", cell):
        return int(cell)
    if re.fullmatch(r"-?(\d+([.,]\d*)?([eE][-+]?\d+)?|inf)", cell):
        return float(cell.replace(",", "."))
    return {"true": True, "false": False, "": None}.get(cell.casefold(), cell)
