"""Getting one file into the cache, whole and checked."""

import hashlib
import io
import os
import time
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

from netsurv_sk._core.errors import InputError
from netsurv_sk._core.writing import write_whole

BASE_URL = "https://raw.githubusercontent.com"
PAUSES = (0.5, 2.0, 5.0)  # seconds before each further try
PASSING = (408, 429, 500, 502, 503, 504, "ChunkedEncodingError", "ReadTimeout")


class Download(NamedTuple):
    address: str  # below the base
    sha256: str

    @property
    def file(self) -> str:
        return self.address.rpartition("/")[2]

    def matches(self, content: bytes) -> bool:
        return hashlib.sha256(content).hexdigest() == self.sha256


def fetch(
    item: Download, data_home: str | os.PathLike[str] | None, base_url: str | None, download: bool
) -> Path:
    """The path of the cached file."""
    import pooch

    home = data_home or os.environ.get("NETSURV_SK_DATA") or pooch.os_cache("netsurv_sk")
    base = base_url or os.environ.get("NETSURV_SK_BASE_URL") or BASE_URL
    path = Path(home).expanduser().absolute() / item.file
    url = f"{base.rstrip('/')}/{quote(item.address)}"
    try:
        if path.is_file() and item.matches(path.read_bytes()):
            return path
        problem = "in the cache has the wrong checksum" if path.exists() else "is not in the cache"
        if download:
            content, failure = _download(url, base)
            if item.matches(content):
                path.parent.mkdir(parents=True, exist_ok=True)
                write_whole({path: content})  # pooch's own files are private to their owner
                return path
            problem += f", and {failure or 'what was downloaded has the wrong checksum'}"
    except OSError as error:
        raise OSError(
            f"The cache folder {path.parent} cannot be used ({error.strerror or error}). Give "
            "another as `data_home`, or in NETSURV_SK_DATA."
        ) from error
    raise OSError(f"{item.file} {problem}. Download {url} and save it as {path}")


def _download(url: str, base: str) -> tuple[bytes, str]:
    """The content, or else why there is none. A fault that may pass is waited out."""
    import pooch

    for pause in (0, *PAUSES):
        time.sleep(pause)
        content = io.BytesIO()
        try:
            pooch.HTTPDownloader(timeout=30)(url, content, None)
        except ValueError:  # what requests raises for an address, before it connects
            raise InputError(
                f"{base!r} is not a web address. Give `base_url`, or NETSURV_SK_BASE_URL, as "
                "https://host/folder.",
                argument="base_url",
            ) from None
        except OSError as error:
            fault = getattr(getattr(error, "response", None), "status_code", type(error).__name__)
            if fault not in PASSING:
                break
        else:
            return content.getvalue(), ""
    return b"", f"could not be downloaded ({fault})"
