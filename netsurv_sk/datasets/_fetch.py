"""Data that are downloaded once, from pinned commits, and checked."""

import json
import os
from collections.abc import Iterable
from functools import cache
from importlib.resources import files

import pandas as pd

from netsurv_sk._core.errors import InputError, listing
from netsurv_sk._core.units import DAYS_PER_YEAR
from netsurv_sk._files.rates.options import TableOptions
from netsurv_sk._files.rates.read import join_files, read_path
from netsurv_sk._rates.bundled import TABLES
from netsurv_sk._rates.table import RateTable
from netsurv_sk.datasets._download import Download, fetch

HMD = "Human Mortality Database"
FRENCH = {"frpop": HMD, "survexp_fr": "INSEE, through R's survexp.fr"}
ZERO_IS_MISSING_FROM = 90  # the HMD copies write missing cells as 0; younger zeros are real


@cache
def _downloads() -> dict[str, Download]:
    commits = json.loads((files("netsurv_sk") / "_data" / "downloads.json").read_text())
    found = [
        Download(f"{c}/{path}", sha) for c, paths in commits.items() for path, sha in paths.items()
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
        options = {"data_home": data_home, "base_url": base_url, "download": download}
        keys = {each: table_key(each) for each in name}
        tables = {each: fetch_rate_table(key, **options) for each, key in keys.items()}  # type: ignore[arg-type]
        return RateTable.concat(tables, axis="country")
    key = table_key(name)
    path = fetch(_downloads()[key], data_home, base_url, download)
    as_stored = TableOptions(kind="rate", per="day" if key in FRENCH else "year")
    (content,) = read_path(path, as_stored)
    age, rate = content.frame["age"], content.frame["rate"]
    frame = content.frame.assign(rate=rate.mask((rate == 0) & (age >= ZERO_IS_MISSING_FROM)))
    return join_files([content._replace(frame=frame, is_hmd=True)], [])


def table_key(name: str) -> str:
    """The name under which a downloadable table is listed."""
    offer = list_rate_tables().query("not bundled")["population"]
    wanted = name.strip().casefold().replace(".", "_")
    for found in (offer.index.str.casefold() == wanted, offer.str.casefold() == wanted):
        if found.sum() == 1:
            return offer.index[found][0]
    near = [f"{key} ({place})" for key, place in offer.items() if wanted in place.casefold()]
    facts = f"No one table to download is called {name!r}."
    if near:
        raise InputError(f"{facts} Choose from {listing(near)}.", argument="name")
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
