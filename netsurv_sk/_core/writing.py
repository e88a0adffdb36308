"""Writing files whole, with users' text kept as text."""

import csv
import io
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from netsurv_sk._core.errors import InputError

FORMULA = ("=", "+", "-", "@", "\t", "\r", "\n")


def as_text(label: Any) -> Any:
    """Keep a spreadsheet from running a label as a formula."""
    return (
        f"'{label}" if isinstance(label, str) and label.lstrip(" ").startswith(FORMULA) else label
    )


def to_csv_bytes(rows: Any) -> bytes:
    """UTF-8, with the byte-order mark that Excel needs only if there is more than ASCII."""
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows(rows)
    text = buffer.getvalue()
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")


def check_csv_name(path: Path) -> None:
    if path.suffix.lower() in (".xlsx", ".xls", ".dta", ".parquet", ".gz", ".zip", ".pdf", ".docx"):
        raise InputError(f"Cannot write {path}: it would be plain CSV, so name it .csv.")


def write_whole(contents: Mapping[Path, bytes]) -> None:
    """Write every file or none, and never half of one."""
    drafts = {path: path.with_name(f".{uuid.uuid4().hex}.part") for path in contents}
    try:
        for path, draft in drafts.items():
            if path.is_dir() or not path.parent.is_dir():
                raise OSError(f"Cannot write {path}: it must be a file in an existing folder.")
            draft.write_bytes(contents[path])
        for path, draft in drafts.items():
            draft.replace(path)
    finally:
        for draft in drafts.values():
            if draft.exists():
                draft.unlink()
