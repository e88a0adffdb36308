"""Units of time, and the calendar. Inside the package, a date is a count of days since 1970."""

from typing import Any, Literal

import numpy as np

from netsurv_sk._core.arrays import Floats

TimeUnit = Literal["years", "months", "days"]

DAYS_PER_YEAR = 365.241  # as in R's survival and relsurv
PER_YEAR = {"years": 1.0, "months": 12.0, "days": DAYS_PER_YEAR}
# Two times count as equal within this relative difference. It is far above the error of a change
# of units, and far below any real difference.
ROUNDING = 1e-10


def decimal_year_to_days(year: Any) -> Floats:
    """Convert decimal years to days since 1970-01-01. A whole number is 1 January."""

    def first_of_january(whole_year: Any) -> Floats:
        since_1970 = (whole_year - 1970).astype(np.int64)
        return since_1970.astype("M8[Y]").astype("M8[D]").astype(np.float64)

    whole = np.floor(year)
    start = first_of_january(whole)
    return start + (year - whole) * (first_of_january(whole + 1) - start)


def to_datetime(days: Any) -> Any:
    """Convert days since 1970-01-01 to numpy datetimes, to the second."""
    return np.round(np.asarray(days) * 86400).astype("M8[s]")
