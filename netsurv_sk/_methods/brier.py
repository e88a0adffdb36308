"""The censoring-weighted Brier score of Graf and others (1999)."""

from collections.abc import Callable

import numpy as np

from netsurv_sk._cohort import Cohort
from netsurv_sk._core.arrays import Floats, quantiles, ratio
from netsurv_sk._kernels.grid import Grid
from netsurv_sk._kernels.independent.weighted import product_limit

LONGEST = 10  # years; later estimates rest on so few old patients that they would rule the score


def default_times(test: Cohort, train: Cohort) -> Floats:
    """Even steps over the middle of the test follow-up, short of the training cohort's end."""
    low, high = quantiles(test.time, [0.1, 0.9], test.weight)
    # At the very end nobody is left uncensored, so nothing could be weighted.
    last = min(test.time.max(), train.time.max())
    high = min(high, last * (1 - 1e-6), LONGEST * test.population.per_year)
    return np.unique(np.linspace(low if low < high else 0, high, 100))


def censoring_curve(cohort: Cohort) -> Callable[..., Floats]:
    """Kaplan and Meier's chance of being uncensored at some times; if "left", just before."""
    grid = Grid(cohort, cohort.event_times)
    deaths = grid.at_exit(cohort.weight * cohort.event)
    censored = grid.at_exit(cohort.weight * ~cohort.event)
    values = np.append(1, product_limit(ratio(censored, grid.at_risk(cohort.weight) - deaths)))
    return lambda at, side="right": values[np.searchsorted(grid.times, at, side)]


def brier_scores(train: Cohort, test: Cohort, survival: Floats, times: Floats) -> Floats:
    """The score at each of `times` of the predicted `survival` (patients by times)."""
    staying = censoring_curve(train)
    weight, present = test.weight, np.ones((1, len(times)), dtype=bool)
    if test.entry is not None:
        weight = weight * np.where(test.entry > 0, staying(test.entry), 1)
        present = test.entry[:, None] <= times
    alive = test.time[:, None] > times
    died = ratio(weight * test.event, staying(test.time)) @ (survival**2 * (present & ~alive))
    lived = ratio(weight @ ((1 - survival) ** 2 * (present & alive)), staying(times))
    return ratio(died + lived, test.weight @ np.broadcast_to(present, alive.shape))
