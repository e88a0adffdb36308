"""Units of time, and the calendar."""

from typing import Any

import numpy as np

from netsurv_sk._core.arrays import Floats

DAYS_PER_YEAR = 365.241
PER_YEAR = {"years": 1.0, "months": 12.0, "days": DAYS_PER_YEAR}
ROUNDING = 1e-10  # relative; far above a change of units, far below any real difference


def new_year(year: Any) -> Floats:
    """The day of a decimal year: a whole number is 1 January."""
    whole = np.floor(year)
    first, following = (
        (whole + shift - 1970).astype(np.int64).astype("M8[Y]").astype("M8[D]").astype(np.float64)
        for shift in (0, 1)
    )
    return first + (year - whole) * (following - first)


def to_datetime(days: Any) -> Any:
    """Days since 1970-01-01 as numpy datetimes, to the second."""
    return np.round(np.asarray(days) * 86400).astype("M8[s]")
