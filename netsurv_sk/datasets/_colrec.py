"""The bundled cohort."""

import pandas as pd

from netsurv_sk._core.units import DAYS_PER_YEAR
from netsurv_sk._rates.bundled import read_bundled


def load_colrec() -> pd.DataFrame:
    """Load 5,971 Slovenian patients diagnosed with colorectal cancer in 1994-2000.

    The data come from the Slovene Cancer Registry through R's relsurv, with ages, times and
    dates perturbed. Their rate table is "slopop".

    Returns
    -------
    DataFrame
        ``time`` (years), ``status`` (1 for a death), ``age`` (years), ``date`` of diagnosis,
        ``sex``, ``stage`` (1 to 3, or 99 for unknown) and ``site``.

    Examples
    --------
    >>> load_colrec().shape
    (5971, 7)
    """
    frame = read_bundled("colrec")
    return frame.assign(
        time=frame["time"] / DAYS_PER_YEAR,
        age=frame["age"] / DAYS_PER_YEAR,
        date=pd.to_datetime(frame["date"]).dt.as_unit("ns"),
    ).astype(dict.fromkeys(["sex", "stage", "site"], "category"))
