"""Pointwise confidence intervals, from an estimate and its variance.

With S the estimate, σ the standard error of log S, and z the normal quantile, the limits are

    plain:    S (1 ± z σ)
    log:      S exp(± z σ)
    log-log:  S ^ exp(± z σ / log S)

Net survival can pass 1, and so can its limits.
"""

from typing import Literal, NamedTuple, get_args

import numpy as np
from scipy.special import stdtrit

from netsurv_sk._core.arrays import Floats, safe_divide
from netsurv_sk._core.normal import normal_quantile
from netsurv_sk._curves.curve import Curve, Estimate

CiMethod = Literal["log", "log-log", "plain"]
CI_METHODS: tuple[str, ...] = get_args(CiMethod)


class Interval(NamedTuple):
    """A rule for the confidence limits of survival: their level 1 - `alpha`, and their `scale`."""

    alpha: float
    scale: str  # one of CI_METHODS

    def __call__(self, estimate: Estimate, quantile: float | None = None) -> tuple[Floats, Floats]:
        """Return the lower and upper limits. A band gives its own `quantile` in place of z."""
        survival = estimate.survival
        z = quantile or self._quantile(estimate.degrees_of_freedom)
        margin = z * np.sqrt(estimate.log_variance)
        if self.scale == "plain":
            return np.maximum(survival * (1 - margin), 0), survival * (1 + margin)
        with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
            lower, upper = survival * np.exp(-margin), survival * np.exp(margin)
            if self.scale == "log-log":
                # For a ratio, the limits are those of its probability p, over the expected
                # survival. The scale does not exist outside (0, 1), where the log limits stay.
                p = estimate.probability
                exists = (p > 0) & (p < 1)
                exponent = np.exp(-margin / np.log(p))
                lower = np.where(exists, survival / p * p**exponent, lower)
                upper = np.where(exists, survival / p * p ** (1 / exponent), upper)
        return lower, upper

    def _quantile(self, degrees_of_freedom: Floats | None) -> Floats | float:
        """Return the two-sided quantile of the normal distribution, or of Student's t."""
        if degrees_of_freedom is None:
            return normal_quantile(self.alpha)
        return stdtrit(degrees_of_freedom, 1 - self.alpha / 2)


def plain_interval(value: Floats, variance: Floats, alpha: float) -> tuple[Floats, Floats]:
    """Return the Wald limits, value ± z √variance."""
    margin = normal_quantile(alpha) * np.sqrt(variance)
    return value - margin, value + margin


def survival_limits(
    curve: Curve, times: Floats, estimate: Estimate, interval: Interval, given: float | None = None
) -> tuple[Floats, Floats]:
    """Return the `interval`'s limits, but the exact binomial lower one where nobody has died.

    The variance comes from the deaths, so until the first the interval would have no width.
    """
    lower, upper = interval(estimate)
    exact = limit_without_deaths(curve, times, interval.alpha, given)
    return np.where(exact < 1, np.fmin(lower, estimate.survival * exact), lower), upper


def limit_without_deaths(
    curve: Curve, times: Floats, alpha: float, given: float | None = None
) -> Floats:
    """Return the exact lower limit of observed survival where nobody has died yet; elsewhere 1.

    If all of n survive, it is (α / 2)^(1 / n). Here n is the effective sample size.
    """
    limit = np.ones(len(times))
    by_part = curve.before_any_death(times, given)
    if not by_part:
        return limit
    no_deaths = np.all(list(by_part.values()), axis=0)
    if no_deaths.any():
        size = curve.support(times[no_deaths]).effective_size
        limit[no_deaths] = (alpha / 2) ** safe_divide(np.ones_like(size), size, np.inf)
    return limit


def on_scale(
    measure: str, estimate: Estimate, interval: Interval
) -> tuple[Floats, tuple[Floats, Floats]]:
    """Return the "cumulative_hazard", the "cumulative_density" or else survival, with limits."""
    survival, variance, hazard = estimate
    if measure == "cumulative_hazard":
        return hazard, plain_interval(hazard, variance, interval.alpha)
    lower, upper = interval(estimate)
    if measure == "cumulative_density":
        return 1 - survival, (1 - upper, 1 - lower)
    return survival, (lower, upper)


@np.errstate(all="ignore")
def limits_on(
    value: Floats, variance: Floats, scale: str, interval: Interval
) -> tuple[Floats, Floats]:
    """Return the limits of any `value` on the "plain" or "log" `scale`, or on that of "survival".

    The last is the `interval`'s own. The limits are plain wherever the value is not positive.
    """
    plain_lower, plain_upper = plain_interval(value, variance, interval.alpha)
    if scale == "plain":
        return plain_lower, plain_upper
    rule = interval if scale == "survival" else interval._replace(scale="log")
    # The value takes the place of survival. The rule does not read the cumulative hazard.
    lower, upper = rule(Estimate(value, safe_divide(variance, value**2), value))
    return np.where(value > 0, lower, plain_lower), np.where(value > 0, upper, plain_upper)
