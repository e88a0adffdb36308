"""Quantiles of the times of death, in years, where knots go. Weights count as repeated rows."""

import numpy as np

from netsurv_sk._cohort import Cohort
from netsurv_sk._core.arrays import Floats
from netsurv_sk._core.errors import InputError


def death_quantiles(cohort: Cohort, shares: Floats) -> Floats:
    """The first positive times by which these `shares` have died."""
    years, total = _deaths(cohort)
    return years[np.searchsorted(total / total[-1], shares)]


def death_centiles(cohort: Cohort, percentages: Floats) -> Floats:
    """As Stata takes them, of the log times: midway where one falls between two deaths."""
    years, total = _deaths(cohort)
    targets = total[-1] * percentages / 100
    below, above = (np.searchsorted(total, targets * (1 + nudge)) for nudge in (-1e-12, 1e-12))
    low, high = years[below], years[np.minimum(above, len(years) - 1)]
    return np.where(low == high, low, np.sqrt(low * high))


def _deaths(cohort: Cohort) -> tuple[Floats, Floats]:
    """The rising times, and the deaths so far."""
    rows = np.flatnonzero(cohort.event & (cohort.time > 0))
    if not len(rows):
        raise InputError(
            "There are no deaths after time 0, so the excess hazard is zero and no model can be "
            "fitted. Check the status column, or use a non-parametric fitter."
        )
    time, count = cohort.time[rows], cohort.frequency_weight[rows]
    if count.min() == count.max():  # sorting values is several times as fast as ordering rows
        return np.sort(time) / cohort.population.per_year, np.cumsum(count)
    order = np.argsort(time)
    return time[order] / cohort.population.per_year, np.cumsum(count[order])
