"""Writing files: all of them or none, and with users' text kept as text."""

import csv
import io
import os
import stat
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from netsurv_sk._core.errors import InputError

# A spreadsheet runs a cell that starts with one of these as a formula.
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")
NOT_CSV = (".xlsx", ".xls", ".dta", ".parquet", ".gz", ".zip", ".pdf", ".docx")


def as_text(label: Any) -> Any:
    """Return `label`, after an apostrophe if a spreadsheet would run it as a formula."""
    if isinstance(label, str) and label.lstrip(" ").startswith(FORMULA_STARTS):
        return f"'{label}"
    return label


def to_csv_bytes(rows: Iterable[Iterable[Any]]) -> bytes:
    """Return `rows` as CSV in UTF-8, with the byte-order mark that Excel needs beyond ASCII."""
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows(rows)
    text = buffer.getvalue()
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")


def check_csv_name(path: Path) -> None:
    """Refuse to write CSV under a name that promises another format."""
    if path.suffix.lower() in NOT_CSV:
        raise InputError(f"Cannot write {path}: it would be plain CSV, so name it .csv.")


def write_whole(contents: Mapping[Path, bytes]) -> None:
    """Write every file or none, and never half of one.

    A file that is replaced keeps its permissions. A symbolic link stays, and the file that it
    points to is written. An error names the file as the user gave it.
    """
    files = [_PendingFile(path) for path in contents]
    replaced: list[_PendingFile] = []
    try:
        for file in files:
            # Nothing can fail once the last file is in place, so that one needs no backup.
            file.prepare(contents[file.path], back_up=file is not files[-1])
        for file in files:
            file.put_in_place()
            replaced.append(file)
    except BaseException as error:
        if len(replaced) < len(files):
            for file in replaced:
                file.restore(error)
        raise
    finally:
        for file in files:
            file.clean_up()


class _PendingFile:
    """A file's new content and a backup of its old one, kept beside it under temporary names."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.target = Path(os.path.realpath(path))
        self.draft = self.target.with_name(f".{uuid.uuid4().hex}.part")
        self.backup: Path | None = None

    def prepare(self, content: bytes, back_up: bool) -> None:
        """Do all that can be done without changing the file."""
        if not self.target.parent.is_dir() or (
            os.path.lexists(self.target) and not self.target.is_file()
        ):
            raise OSError(f"Cannot write {self.path}: it must be a file in an existing folder.")
        with self._naming_the_file():
            old = self.target.stat() if self.target.exists() else None
            _create(self.draft, content, like=old)
            if old is not None and back_up:
                self.backup = self.draft.with_suffix(".old")
                _create(self.backup, self.target.read_bytes(), like=old)
                os.utime(self.backup, ns=(old.st_atime_ns, old.st_mtime_ns))

    def put_in_place(self) -> None:
        with self._naming_the_file():
            self.draft.replace(self.target)

    def restore(self, cause: BaseException) -> None:
        """Undo `put_in_place`. If even that fails, keep the backup and say so beside `cause`."""
        try:
            if self.backup is None:
                self.target.unlink()
            else:
                self.backup.replace(self.target)
        except OSError:
            kept = f" Its old content is in {self.backup}." if self.backup else ""
            cause.add_note(f"{self.path} was written all the same.{kept}")
            self.backup = None

    def clean_up(self) -> None:
        for temporary in (self.draft, self.backup):
            if temporary is not None:
                with suppress(OSError):
                    if os.name == "nt":  # Windows does not delete a read-only file
                        temporary.chmod(stat.S_IWRITE)
                    temporary.unlink()

    @contextmanager
    def _naming_the_file(self) -> Iterator[None]:
        """Reword the system's error, which would name a temporary file."""
        try:
            yield
        except OSError as error:
            message = f"Cannot write {self.path} ({error.strerror or error})."
            if isinstance(error, PermissionError):
                message += (
                    " If it is open in another program, such as Excel, close it and try again."
                    " Otherwise check your permission to write to it and to its folder."
                )
            reworded = type(error)(message)
            reworded.errno = error.errno
            raise reworded from error


def _create(path: Path, content: bytes, like: os.stat_result | None) -> None:
    """Write a new file with the owner and permissions of `like`, or else with the usual ones."""
    # Others must not be able to read a private report while it is being written.
    path.touch(0o666 if like is None else 0o600, exist_ok=False)
    path.write_bytes(content)
    if like is None:
        return
    if hasattr(os, "chown"):
        # Any user may keep a group that they belong to, but only root may set another owner.
        for owner, group in (-1, like.st_gid), (like.st_uid, -1):
            with suppress(OSError):
                os.chown(path, owner, group)
    with suppress(OSError):  # some network drives have no permissions to set
        path.chmod(stat.S_IMODE(like.st_mode))
