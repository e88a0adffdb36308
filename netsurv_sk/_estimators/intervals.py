"""Confidence intervals from an estimate and its variance."""

from numbers import Real

import numpy as np
import pandas as pd
from scipy.special import ndtri

from netsurv_sk._core.arrays import Floats
from netsurv_sk._core.errors import InputError
from netsurv_sk._estimators.curve import Estimate

CI_METHODS = ("log", "log-log", "plain")


def normal_quantile(alpha: float) -> float:
    """How many standard errors a two-sided interval at level 1 - `alpha` reaches."""
    if not (isinstance(alpha, Real) and 0 < alpha < 1):
        raise InputError(f"alpha must lie between 0 and 1, such as 0.05 for 95%, not {alpha!r}.")
    return float(ndtri(1 - alpha / 2))


def survival_interval(estimate: Estimate, alpha: float, method: str) -> tuple[Floats, Floats]:
    """The lower and upper limits of survival. Like the estimate, they may pass 1."""
    survival = estimate.survival
    reach = normal_quantile(alpha) * np.sqrt(estimate.log_variance)
    if method == "plain":
        return np.maximum(survival * (1 - reach), 0), survival * (1 + reach)
    with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
        lower, upper = survival * np.exp(-reach), survival * np.exp(reach)
        if method == "log-log":  # which does not exist at or above 1: the log scale stays there
            inside, power = (survival > 0) & (survival < 1), np.exp(-reach / np.log(survival))
            lower = np.where(inside, survival**power, lower)
            upper = np.where(inside, survival ** (1 / power), upper)
    return lower, upper


def plain_interval(value: Floats, variance: Floats, alpha: float) -> tuple[Floats, Floats]:
    """The value less and plus so many standard errors."""
    reach = normal_quantile(alpha) * np.sqrt(variance)
    return value - reach, value + reach


def summary_frame(
    times: Floats, value: Floats, std_error: Floats, limits: tuple[Floats, Floats]
) -> pd.DataFrame:
    """The layout shared by every estimate that comes with an interval."""
    return pd.DataFrame(
        np.column_stack([value, std_error, *limits]),
        index=pd.Index(times, name="time"),
        columns=["estimate", "std_error", "lower", "upper"],
    )
