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
    """The long frame in a file of this format; None for any other."""
    for place, row in enumerate(rows[:20]):
        cells = [cell.strip() for cell in row]
        if cells[:2] == ["age", "year"] and [c for c in cells if c][-1] == STORED_RATE:
            width = cells.index(STORED_RATE) + 1
            lines = {
                k + 1: line[:width]
                for k, line in enumerate(rows)
                if k > place and "".join(line).strip()
            }
            frame = pd.DataFrame(list(lines.values()), list(lines), dtype=object)
            frame = frame.reindex(columns=range(width)).fillna("").map(_decode)
            return frame.set_axis([str(_decode(cell)) for cell in row[:width]], axis=1)
    return None


def _encode(label: Any) -> Any:
    """An apostrophe marks text that would otherwise be read, or run, as something else."""
    if not isinstance(label, str):
        return label
    safe = as_text(label) == label and _decode(label) == label and not label[:1].isdigit()
    return label if safe else f"'{label}"


def _decode(cell: str) -> Any:
    if cell.startswith("'"):
        return cell[1:]
    cell = cell.strip()
    if re.fullmatch(r"-?\d{1,300}", cell):
        return int(cell)
    if re.fullmatch(r"-?(\d+([.,]\d*)?([eE][-+]?\d+)?|inf)", cell):
        return float(cell.replace(",", "."))
    return {"true": True, "false": False, "": None}.get(cell.casefold(), cell)
