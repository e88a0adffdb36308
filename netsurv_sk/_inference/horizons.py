"""Results at one horizon or many."""

from typing import Any

import numpy as np

from netsurv_sk._cohort import Cohort
from netsurv_sk._columns.checks import query_times
from netsurv_sk._core.arrays import Floats, Ints
from netsurv_sk._core.errors import InputError
from netsurv_sk._kernels.dependent import fine_knots
from netsurv_sk._kernels.grid import with_times
from netsurv_sk._kernels.search import snap


def read_horizons(horizon: Any, cohort: Cohort) -> Floats:
    """The horizons asked for; by default, the end of follow-up."""
    horizons = query_times(cohort.time.max() if horizon is None else horizon, "horizon")
    if not len(horizons):
        raise InputError("Give at least one horizon, or None for the whole follow-up.")
    return horizons


def grid_times(cohort: Cohort, horizons: Floats) -> tuple[Floats, Ints]:
    """Times fine enough for a test, and the last step that counts for each horizon."""
    knots = fine_knots(cohort)
    horizons = snap(horizons, knots)
    times = with_times(knots, horizons)
    return times, np.searchsorted(times, horizons, side="right") - 1


def shaped(values: Any, horizon: Any) -> Any:
    """One value for one horizon, and an array for a list of them."""
    return values if np.ndim(horizon) else values[0].item()
