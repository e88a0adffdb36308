"""The layouts of the result frames that several fitters and functions share."""

import numpy as np
import pandas as pd

from netsurv_sk._cohort import Cohort
from netsurv_sk._core.arrays import Floats
from netsurv_sk._curves.curve import Curve, Estimate
from netsurv_sk._curves.uncertainty.intervals import (
    Interval,
    limit_without_deaths,
    plain_interval,
    survival_limits,
)
from netsurv_sk._methods.crude import crude_probabilities

CAUSES = ["disease", "other"]
CRUDE = tuple(f"crude_{cause}{part}" for cause in CAUSES for part in ("", "_lower", "_upper"))


def summary_frame(
    times: Floats, value: Floats, std_error: Floats, limits: tuple[Floats, Floats]
) -> pd.DataFrame:
    """Return a frame of estimates: a row for each time, with its standard error and limits."""
    return pd.DataFrame(
        np.column_stack([value, std_error, *limits]),
        index=pd.Index(times, name="time"),
        columns=["estimate", "std_error", "lower", "upper"],
    )


def survival_frame(
    curve: Curve, times: Floats, estimate: Estimate, interval: Interval, given: float | None = None
) -> pd.DataFrame:
    """Return a frame of estimates of survival, from diagnosis or from the time `given`."""
    limits = survival_limits(curve, times, estimate, interval, given)
    return summary_frame(times, estimate.survival, estimate.std_error, limits)


def plain_frame(times: Floats, value: Floats, variance: Floats, alpha: float) -> pd.DataFrame:
    """Return a frame of estimates whose limits are the value ± z standard errors."""
    return summary_frame(times, value, np.sqrt(variance), plain_interval(value, variance, alpha))


def summary_by_cause(
    times: Floats, values: Floats, variances: Floats, alpha: float
) -> pd.DataFrame:
    """Return frames of estimates for both `CAUSES`, from arrays of shape (2, n_times)."""
    frames = [plain_frame(times, m, v, alpha) for m, v in zip(values, variances, strict=True)]
    return pd.concat(frames, keys=CAUSES, names=["cause"])


def crude_columns(curve: Curve, times: Floats, alpha: float) -> dict[str, Floats]:
    """Return the columns `CRUDE` of a table: each cause's probability, and its Wald limits."""
    columns: dict[str, Floats] = {}
    for cause, probability, variance in zip(
        CAUSES, *crude_probabilities(curve, times), strict=True
    ):
        lower, upper = plain_interval(probability, variance, alpha)
        name = f"crude_{cause}"
        columns |= {name: probability, f"{name}_lower": lower, f"{name}_upper": upper}
    # Before the first death the variance is 0, but the probability is not certain. So the upper
    # limit is at least the estimate plus the exact binomial limit for 0 deaths, which is 0 later.
    binomial_upper = 1 - limit_without_deaths(curve, times, alpha)
    exact_upper = columns["crude_disease"] + binomial_upper
    columns["crude_disease_upper"] = np.fmax(columns["crude_disease_upper"], exact_upper)
    return columns


def event_frame(cohort: Cohort) -> pd.DataFrame:
    """Return lifelines' event table: the patients who enter, die and are censored at each time."""
    # A patient whose follow-up is split into rows enters and leaves once.
    cohort = cohort.by_patient().observed()
    times = cohort.event_times  # 0, and every time of entry, death or censoring
    weight = cohort.frequency_weight
    entry = np.zeros(len(cohort)) if cohort.entry is None else cohort.entry
    exits = np.searchsorted(times, cohort.time)
    observed = np.bincount(exits, weight * cohort.event, len(times))
    censored = np.bincount(exits, weight * ~cohort.event, len(times))
    entrance = np.bincount(np.searchsorted(times, entry), weight, len(times))
    removed = observed + censored
    table = pd.DataFrame(
        {
            "removed": removed,
            "observed": observed,
            "censored": censored,
            "entrance": entrance,
            "at_risk": np.cumsum(entrance - removed) + removed,
        },
        index=pd.Index(times, name="event_at"),
    )
    # The counts are integers unless some weight is a fraction.
    return table if cohort.has_fractions else table.astype(np.int64)
