"""The difference or the ratio of two separate cohorts' net survival at fixed times.

The cohorts are independent, so the variance of a difference is the sum of their variances. A ratio
is a difference of logarithms, where the standard error of log S is that of S divided by S. The
interval and the two-sided test are Wald's, on the scale of the difference.
"""

from typing import Literal, TypeAlias, get_args

import numpy as np
import pandas as pd
from scipy.special import ndtr

from netsurv_sk._cohort import Cohort
from netsurv_sk._columns.types import Times
from netsurv_sk._core.arrays import Floats, safe_divide
from netsurv_sk._core.errors import EstimateWarning, InputError, check_choice, warn
from netsurv_sk._curves.curve import Curve
from netsurv_sk._curves.uncertainty.intervals import plain_interval
from netsurv_sk._fitters.frames import summary_frame
from netsurv_sk._fitters.models.lifelines_regression import ExcessHazardFitter
from netsurv_sk._fitters.survival import SurvivalFitter
from netsurv_sk._fitters.unwrap import fitted_of

ComparedMeasure: TypeAlias = Literal["difference", "ratio", "restricted_mean"]


def compare_survival(
    a: SurvivalFitter | ExcessHazardFitter,
    b: SurvivalFitter | ExcessHazardFitter,
    times: Times,
    *,
    measure: ComparedMeasure = "difference",
) -> pd.DataFrame:
    """Compare the net survival of two separate cohorts at fixed times.

    Each side's variance is its fitter's, so under a copula fit both with ``variance="influence"``.

    Parameters
    ----------
    a, b : fitted net survival fitters
        They must share no patient and no cluster. The intervals have the level of `a`.
    times : float or array-like
        Times from diagnosis.
    measure : {"difference", "ratio", "restricted_mean"}, default "difference"
        `a` less `b`; `a` over `b`, with its interval and test on the log scale; or the area under
        `a` up to each time, less that under `b`.

    Returns
    -------
    DataFrame
        By time: ``estimate``, ``std_error``, ``lower``, ``upper``, and ``p`` against no difference.

    Examples
    --------
    >>> from netsurv_sk import PoharPermeFitter
    >>> from netsurv_sk.datasets import load_colrec
    >>> women, men = (
    ...     PoharPermeFitter("slopop", max_time=5).fit("time", "status", rows)
    ...     for _, rows in load_colrec().groupby("sex", observed=True)
    ... )
    >>> compare_survival(women, men, [5])[["estimate", "std_error"]].round(2)
          estimate  std_error
    time
    5.0       0.02       0.02
    """
    check_choice(measure, "measure", get_args(ComparedMeasure))
    first, second = fitted_of(a), fitted_of(b)
    _check_comparable(first.curve.cohort, second.curve.cohort)
    # Each fit warns of the times at which it is unreliable.
    at = first.checked_interval_times(times, "the first")
    at = second.checked_interval_times(at, "the second")

    value_a, error_a = _estimate_and_error(first.curve, at, measure)
    value_b, error_b = _estimate_and_error(second.curve, at, measure)
    estimate = value_a - value_b
    std_error = np.hypot(error_a, error_b)
    lower, upper = plain_interval(estimate, std_error**2, first.study.alpha)
    p = 2 * ndtr(-np.abs(safe_divide(estimate, std_error, np.nan)))
    if measure == "ratio":
        estimate = np.exp(estimate)
        std_error = estimate * std_error
        lower, upper = np.exp(lower), np.exp(upper)
    return summary_frame(at, estimate, std_error, (lower, upper)).assign(p=p)


def _check_comparable(a: Cohort, b: Cohort) -> None:
    """Refuse cohorts with different units of time, and warn if they hold the same patients."""
    if a.population.time_unit != b.population.time_unit:
        raise InputError(
            f"One curve is in {a.population.time_unit} and the other in {b.population.time_unit}. "
            "Fit both with the same `time_unit`."
        )
    if np.array_equal(a.population.age, b.population.age) and np.array_equal(a.time, b.time):
        warn(
            "Both curves seem to come from the same patients, but the standard errors and p-values "
            "hold only for separate cohorts.",
            EstimateWarning,
        )


def _estimate_and_error(
    curve: Curve, times: Floats, measure: ComparedMeasure
) -> tuple[Floats, Floats]:
    """Return one cohort's term of the difference at the `times`, and its standard error."""
    if measure == "restricted_mean":
        area, variance = curve.restricted_mean(times)
        return area, np.sqrt(variance)
    estimate = curve.at(times)
    if measure == "difference":
        return estimate.survival, estimate.std_error
    positive = np.where(estimate.survival > 0, estimate.survival, np.nan)
    return np.log(positive), estimate.std_error / positive
