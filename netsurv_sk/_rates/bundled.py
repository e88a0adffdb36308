"""Reading the rate tables and the cohort that are bundled with the package."""

from functools import cache
from importlib.resources import files

import pandas as pd

from netsurv_sk._core.errors import InputError, listing
from netsurv_sk._rates.table import RateTable

# Each bundled table's population and source.
TABLES = {
    "slopop": ("Slovenia", "R's relsurv"),
    "survexp_us": ("United States", "R's survival"),
    "survexp_usr": ("United States, by race", "R's survival"),
    "survexp_mn": ("Minnesota", "R's survival"),
}
# Before 3.1, pandas reads the last digit of a float exactly only when asked. Later it always does.
PANDAS_VERSION = tuple(int(part) for part in pd.__version__.split(".")[:2])
EXACT_FLOATS = {"float_precision": "round_trip"} if PANDAS_VERSION < (3, 1) else {}


def read_bundled(name: str) -> pd.DataFrame:
    """Return the rows of a bundled file, as they are stored."""
    with (files("netsurv_sk") / "_data" / f"{name}.csv.gz").open("rb") as file:
        return pd.read_csv(file, compression="gzip", **EXACT_FLOATS)


@cache
def load_rate_table(name: str) -> RateTable:
    """Load a bundled rate table.

    Parameters
    ----------
    name : {"slopop", "survexp_us", "survexp_usr", "survexp_mn"}
        Slovenia 1930-2020, from R's relsurv; the United States 1940-2014, the same by race,
        and Minnesota 1970-2013, from R's survival. R's spelling, "survexp.us", works too.

    Returns
    -------
    RateTable

    Examples
    --------
    >>> load_rate_table("slopop")
    RateTable(age: 0 to 103+ (104); year: 1930 to 2020 (45); sex: 'female', 'male')
    """
    stored = name.replace(".", "_")
    if stored not in TABLES:
        raise InputError(
            f"There is no bundled rate table {name!r}; choose from {listing(TABLES)}. "
            "Use `read_rate_table` for a file and `datasets.fetch_rate_table` for other countries."
        )
    return RateTable.from_frame(read_bundled(stored))
