"""Data that are downloaded once, from pinned commits, checked, and kept in a cache folder."""

import hashlib
import io
import json
import os
import time
from collections.abc import Iterable
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

import pandas as pd

from netsurv_sk._core.errors import InputError, listing
from netsurv_sk._core.units import DAYS_PER_YEAR
from netsurv_sk._core.writing import write_whole
from netsurv_sk._files.rates.options import TableOptions
from netsurv_sk._files.rates.read import join_files, read_path
from netsurv_sk._rates.bundled import TABLES
from netsurv_sk._rates.table import RateTable

HMD = "Human Mortality Database"
# The French tables and their sources. Unlike the others, they are stored per day.
FRENCH = {"frpop": HMD, "survexp_fr": "INSEE, through R's survexp.fr"}
# The copies write a missing rate as 0. Below this age, a rate of 0 is real.
ZERO_IS_MISSING_FROM_AGE = 90
BASE_URL = "https://raw.githubusercontent.com"
PAUSES = (0.5, 2.0, 5.0)  # seconds before each further try
# The HTTP statuses and the errors that are worth another try. A failure to connect is not, so
# that a user who is offline is told at once.
TRANSIENT_FAILURES = (408, 429, 500, 502, 503, 504, "ChunkedEncodingError", "ReadTimeout")


class Download(NamedTuple):
    """A file on offer."""

    address: str  # below the base URL: its repository, commit and path
    sha256: str

    @property
    def file(self) -> str:
        return self.address.rpartition("/")[2]

    def matches(self, content: bytes) -> bool:
        return hashlib.sha256(content).hexdigest() == self.sha256


@cache
def _downloads() -> dict[str, Download]:
    """Return every file on offer by the first part of its name, such as "SVN"."""
    # The keys are "owner/repository/commit", and the values each file's path and checksum.
    commits = json.loads((files("netsurv_sk") / "_data" / "downloads.json").read_text())
    found = [
        Download(f"{commit}/{path}", checksum)
        for commit, checksums in commits.items()
        for path, checksum in checksums.items()
    ]
    return {download.file.partition(".")[0]: download for download in found}


def list_rate_tables() -> pd.DataFrame:
    """List the rate tables on offer, without downloading anything.

    Returns
    -------
    DataFrame
        Indexed by ``name``, with the ``population``, the ``source``, and whether the table is
        ``bundled`` (for `load_rate_table`) or not (for `fetch_rate_table`).

    Examples
    --------
    >>> list_rate_tables().loc["SVN", "population"]
    'Slovenia'
    """
    rows = {name: (*facts, True) for name, facts in TABLES.items()}
    for name, download in _downloads().items():
        if name in FRENCH:
            rows[name] = "France", FRENCH[name], False
        elif name != "ccolon":
            rows[name] = download.file.split(".")[1].strip(), HMD, False
    columns = ["population", "source", "bundled"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("name")


def fetch_rate_table(
    name: str | Iterable[str],
    *,
    data_home: str | os.PathLike[str] | None = None,
    base_url: str | None = None,
    download: bool = True,
) -> RateTable:
    """Get a national life table, downloading it the first time.

    Cells that the source lacks are filled, with a `RateTableWarning`.

    Parameters
    ----------
    name : str or list of str
        A name or population in `list_rate_tables`, such as "SVN" or "Slovenia". A list gives one
        table with a ``country`` axis, whose levels are as you wrote them.
    data_home : path, optional
        The cache folder. By default the environment variable ``NETSURV_SK_DATA``, or else the
        user's cache folder.
    base_url : str, optional
        A mirror's address. By default ``NETSURV_SK_BASE_URL``, or else GitHub.
    download : bool, default True
        If false, use the cache only.

    Returns
    -------
    RateTable

    Examples
    --------
    >>> try:
    ...     table = fetch_rate_table("SVN", data_home="no-such-folder", download=False)
    ... except OSError as error:
    ...     print(error)
    SVN.Slovenia.csv is not in the cache. Download https://... and save it as ...
    """
    if not isinstance(name, str):
        keys = {each: table_key(each) for each in name}  # check every name before any download
        tables = {
            each: fetch_rate_table(key, data_home=data_home, base_url=base_url, download=download)
            for each, key in keys.items()
        }
        return RateTable.concat(tables, axis="country")
    key = table_key(name)
    path = fetch(_downloads()[key], data_home, base_url, download)
    as_stored = TableOptions(kind="rate", per="day" if key in FRENCH else "year")
    (content,) = read_path(path, as_stored)
    age, rate = content.frame["age"], content.frame["rate"]
    frame = content.frame.assign(rate=rate.mask((rate == 0) & (age >= ZERO_IS_MISSING_FROM_AGE)))
    # All these tables count as HMD's, so that their missing rates are filled at any age.
    return join_files([content._replace(frame=frame, is_hmd=True)], axes=[])


def table_key(name: str) -> str:
    """Return the name under which a table to download is listed, from that or its population."""
    offer = list_rate_tables().query("not bundled")["population"]
    wanted = name.strip().casefold().replace(".", "_")
    for found in (offer.index.str.casefold() == wanted, offer.str.casefold() == wanted):
        if found.sum() == 1:
            return offer.index[found][0]
    near = [f"{key} ({place})" for key, place in offer.items() if wanted in place.casefold()]
    facts = f"No one table to download is called {name!r}."
    if near:
        raise InputError(f"{facts} Choose from {listing(near)}.", argument="name")
    # In advice, {name:words} shows those words in Python, and a flag on the command line.
    raise InputError(facts, "See {list_tables:datasets.list_rate_tables()}.", "name")


def fetch_ccolon(
    *,
    data_home: str | os.PathLike[str] | None = None,
    base_url: str | None = None,
    download: bool = True,
) -> pd.DataFrame:
    """Get 1,967 French colon cancer patients of 1976-1990, downloading them the first time.

    They come from the Registry of Digestive Cancers of Burgundy through NetSurvival.jl, and are
    perturbed: use them for teaching, not for research. Their rate table is "survexp_fr".

    Parameters
    ----------
    data_home, base_url, download
        As in `fetch_rate_table`.

    Returns
    -------
    DataFrame
        ``time`` (years), ``status``, ``age`` (years), ``date``, ``sex``, ``side`` and ``stage``.

    Examples
    --------
    >>> try:
    ...     df = fetch_ccolon(data_home="no-such-folder", download=False)
    ... except OSError as error:
    ...     print(error)
    ccolon.csv is not in the cache. Download https://... and save it as ...
    """
    raw = pd.read_csv(fetch(_downloads()["ccolon"], data_home, base_url, download))
    # The codes of `stage` agree so with the file's indicator columns, `stage2` to `stage4`.
    stages = {0: "1", 1: "2", 2: "3a", 2.5: "3b", 3: "4"}
    return pd.DataFrame(
        {
            "time": raw["time"] / DAYS_PER_YEAR,
            "status": raw["status"],
            "age": raw["age"] / DAYS_PER_YEAR,
            "date": pd.to_datetime(raw["year.date"]),
            "sex": raw["sex"].astype("category"),
            "side": raw["rightside"].map({0: "left", 1: "right"}).astype("category"),
            "stage": raw["stage"].map(stages).astype("category"),
        }
    )


def fetch(
    item: Download, data_home: str | os.PathLike[str] | None, base_url: str | None, download: bool
) -> Path:
    """Return the path of a file in the cache, downloading it first if need be and if allowed."""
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
                # Had pooch saved it, other users of a shared cache could not read it.
                write_whole({path: content})
                return path
            problem += f", and {failure or 'what was downloaded has the wrong checksum'}"
    except OSError as error:
        raise OSError(
            f"The cache folder {path.parent} cannot be used ({error.strerror or error}). Give "
            "another as `data_home`, or in NETSURV_SK_DATA."
        ) from error
    raise OSError(f"{item.file} {problem}. Download {url} and save it as {path}")


def _download(url: str, base: str) -> tuple[bytes, str]:
    """Return the content and "", or else no content and the reason, after several tries."""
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
            response = getattr(error, "response", None)
            fault = getattr(response, "status_code", type(error).__name__)
            if fault not in TRANSIENT_FAILURES:
                break
        else:
            return content.getvalue(), ""
    return b"", f"could not be downloaded ({fault})"
