"""The layouts of results."""

import numpy as np
import pandas as pd

from netsurv_sk._cohort import Cohort
from netsurv_sk._core.arrays import Floats
from netsurv_sk._curves.curve import Curve, Estimate
from netsurv_sk._curves.uncertainty.intervals import Interval, plain_interval, published_limits

CAUSES = ["disease", "other"]


def summary_frame(
    times: Floats, value: Floats, std_error: Floats, limits: tuple[Floats, Floats]
) -> pd.DataFrame:
    """The layout shared by every estimate that comes with an interval."""
    return pd.DataFrame(
        np.column_stack([value, std_error, *limits]),
        index=pd.Index(times, name="time"),
        columns=["estimate", "std_error", "lower", "upper"],
    )


def survival_frame(
    curve: Curve, times: Floats, estimate: Estimate, interval: Interval, given: float | None = None
) -> pd.DataFrame:
    """An `estimate` of the `curve`, with its limits."""
    limits = published_limits(curve, times, estimate, interval, given)
    return summary_frame(times, estimate.survival, estimate.std_error, limits)


def plain_frame(times: Floats, value: Floats, variance: Floats, alpha: float) -> pd.DataFrame:
    return summary_frame(times, value, np.sqrt(variance), plain_interval(value, variance, alpha))


def summary_by_cause(
    times: Floats, values: Floats, variances: Floats, alpha: float
) -> pd.DataFrame:
    """The rows of `values`, the disease's and the others', with plain intervals."""
    frames = [plain_frame(times, m, v, alpha) for m, v in zip(values, variances, strict=True)]
    return pd.concat(frames, keys=CAUSES, names=["cause"])


def event_frame(cohort: Cohort) -> pd.DataFrame:
    cohort = cohort.by_patient().observed()
    times = cohort.event_times
    entry = np.zeros(len(cohort)) if cohort.entry is None else cohort.entry
    exits, entries = np.searchsorted(times, cohort.time), np.searchsorted(times, entry)
    observed = np.bincount(exits, cohort.frequency_weight * cohort.event, len(times))
    censored = np.bincount(exits, cohort.frequency_weight * ~cohort.event, len(times))
    entrance, removed = (
        np.bincount(entries, cohort.frequency_weight, len(times)),
        observed + censored,
    )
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
    return table if cohort.has_fractions else table.astype(np.int64)
