"""Reading the times at which a user asks for results."""

from typing import Any

import numpy as np

from netsurv_sk._cohort import Cohort
from netsurv_sk._columns.checks import query_times
from netsurv_sk._core.arrays import Floats
from netsurv_sk._core.errors import InputError


def one_time(value: Any, name: str) -> float:
    """Return the single time that is given as the argument `name`."""
    times = query_times(value, name)
    if len(times) != 1:
        raise InputError(f"{name} must be one time, not {len(times):,}.", argument=name)
    return times.item()


def check_given(given: float, times: Floats) -> float:
    """Return the time that conditional survival starts from, which none of `times` precedes."""
    start = one_time(given, "given")
    if (times < start).any():
        raise InputError(
            f"Times count from diagnosis, so none may come before given={start:g}. For five "
            "more years after the first, ask for time 6 given 1."
        )
    return start


def read_times(times: Any) -> Floats:
    """Return the distinct times in increasing order. There must be at least one."""
    distinct = np.unique(query_times(times))
    if not len(distinct):
        raise InputError("Give at least one time.")
    return distinct


def read_horizons(horizon: Any, cohort: Cohort) -> Floats:
    """Return the horizons asked for; by default, the end of follow-up."""
    horizons = query_times(cohort.time.max() if horizon is None else horizon, "horizon")
    if not len(horizons):
        raise InputError("Give at least one horizon, or None for the whole follow-up.")
    return horizons
