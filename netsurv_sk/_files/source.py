"""Opening a file as bytes: size limits, compression, archives, and telling formats by content.

A small compressed file can unpack to more than the machine's memory, so every reader checks the
size of what it is about to build against a limit.
"""

import bz2
import csv
import gzip
import importlib
import io
import lzma
import os
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from netsurv_sk._core.errors import InputError

TABLE_LIMIT = 2**28  # bytes of a life-table file, packed or unpacked
COHORT_LIMIT = 2**32  # bytes of a cohort file
BYTES_PER_CELL = 8  # what one cell of a frame counts for against a limit
MAX_MEMBERS = 10_000  # files in an archive
MAX_COMPRESSION = 200  # beyond TABLE_LIMIT, data may unpack to this many times their packed size
# The first bytes of each kind of compressed file, and the function that opens it.
DECOMPRESSORS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
# A pattern for the first bytes of each binary format.
SIGNATURES = {
    "xls": rb"\xd0\xcf\x11\xe0",
    "parquet": rb"PAR1",
    "r": rb"RD[XA][23]\r?\n|X\n\0\0|A\r?\n[23]\r?\n\d{6}\r?\n",
    "stata": rb"<stata_dta>",
    "spss": rb"\$FL[23]",
    "sas": rb"\0{12}\xc2\xea\x81\x60",
    "sas transport": rb"HEADER RECORD\*{7}LIB",
}


class Source(NamedTuple):
    """The name and the content of a file, or of a member of an archive."""

    name: str
    data: bytes

    @property
    def format(self) -> str:
        """One of the keys of `SIGNATURES`, or "excel", "ods", "zip" or "text"."""
        data = self.data
        if data.startswith((b"PK\3\4", b"PK\5\6")):
            return _format_of_zip(data)
        for name, signature in SIGNATURES.items():
            if re.match(signature, data):
                return name
        # Stata 12 and earlier start with the format's number, the byte order, and a 1.
        if len(data) > 4 and 102 <= data[0] <= 115 and data[1:3] in (b"\1\1", b"\2\1"):
            return "stata"
        return "text"


def _format_of_zip(data: bytes) -> str:
    """Tell the workbooks, which are zip files too, from an ordinary archive."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        names = archive.namelist()
        if "mimetype" in names and b"spreadsheet" in archive.open("mimetype").read(100):
            return "ods"
        return "excel" if "xl/workbook.xml" in names else "zip"


class FileError(InputError):
    """A problem whose message already names its file."""


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Turn whatever goes wrong within into a `FileError` that names the file.

    The parsers of other libraries raise all sorts of exceptions for a damaged file.
    """
    try:
        yield
    except (FileError, ImportError, MemoryError, Warning):
        raise
    except InputError as error:
        raise FileError(*error.within(f"{name}: ").args) from None
    except ValueError as error:
        raise FileError(f"{name}: {error}") from None
    except csv.Error as error:
        raise FileError(f"{name}: Look for a stray quotation mark ({error}).") from None
    except Exception as error:
        raise FileError(f"{name}: The file is damaged or cut short ({error!r}).") from error


def open_file(path: str | os.PathLike[str], limit: int) -> Source:
    """Return the file's content, decompressed if need be, unless it is over `limit` bytes."""
    path = Path(path).expanduser()
    if not path.exists() or path.is_dir():
        raise FileNotFoundError(f"There is no file {path}.")
    with path.open("rb") as file, reading(path.name):
        check_size(path.stat().st_size, limit)
        data = _read_up_to(file, limit)
        for signature, decompress in DECOMPRESSORS.items():
            if data.startswith(signature):
                data = _read_up_to(decompress(io.BytesIO(data)), unpacked_limit(data, limit))
                break
        if not data or data.isspace():
            raise InputError("The file is empty.")
    return Source(path.name, data)


def _read_up_to(file: BinaryIO, limit: int) -> bytes:
    """Read to the end in pieces, so that an oversized stream is refused before it is all held."""
    pieces = []
    size = 0
    while piece := file.read(2**26):
        pieces.append(piece)
        size += len(piece)
        check_size(size, limit)
    return b"".join(pieces)


def open_archive(source: Source, limit: int) -> zipfile.ZipFile:
    """Open a zip file or a workbook, unless its members' stated sizes are too large."""
    archive = zipfile.ZipFile(io.BytesIO(source.data))
    if len(archive.infolist()) > MAX_MEMBERS:
        raise InputError(f"The archive holds more than {MAX_MEMBERS:,} files, which is the limit.")
    unpacked_size = sum(info.file_size for info in archive.infolist())
    check_size(unpacked_size, unpacked_limit(source.data, limit))
    return archive


def archive_members(source: Source, limit: int) -> list[Source]:
    """Return the files in a zip archive, without what operating systems and publishers add."""
    with open_archive(source, limit) as archive:
        names = [
            name
            for name in sorted(archive.namelist())
            if not name.endswith("/")
            and "__MACOSX" not in name
            and not Path(name).name.casefold().startswith((".", "readme", "licen", "thumbs.db"))
        ]
        if not names:
            raise InputError("The archive holds no data file.")
        return [Source(f"{source.name}/{name}", archive.read(name)) for name in names]


def unpacked_limit(packed: bytes, limit: int) -> int:
    """Return how many bytes the `packed` data may unpack to, which is at most `limit`."""
    return min(limit, max(TABLE_LIMIT, MAX_COMPRESSION * len(packed)))


def check_size(size: int, limit: int) -> None:
    """Refuse content of `size` bytes if that is over the `limit`."""
    if size > limit:
        raise InputError(
            f"Its content is too large: the size limit is {limit / 2**20:,.0f} MiB. Check that it "
            "is the right file, and keep only the rows and columns that you need."
        )


def require(module: str, extra: str, purpose: str) -> Any:
    """Import an optional dependency, or else say which `extra` installs it for this `purpose`."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"{purpose} needs {package}: run `pip install {package}`, or install netsurv_sk with "
            f"its [{extra}] extra."
        ) from error
