"""Whether a test's horizons lie where the curves behind the test are reliable.

A horizon is the time up to which a test counts follow-up.
"""

from collections.abc import Sequence

import numpy as np

from netsurv_sk._core.arrays import Floats
from netsurv_sk._core.errors import EstimateWarning, warn
from netsurv_sk._core.units import ROUNDING
from netsurv_sk._curves.curve import Curve, Support
from netsurv_sk._curves.nonparametric.hazard import HazardCurve
from netsurv_sk._curves.reliability.rules import (
    EARLIER,
    Doubt,
    critical_times,
    first_doubt,
    steep_rise,
)


def early_end(curve: HazardCurve) -> Doubt | None:
    """Return when and why a curve ends before its follow-up does, or None if it does not."""
    if curve.divergence:
        return Doubt(curve.end, "its curve diverges under the weight of a few old patients")
    if curve.hazard.failure:
        first_unknown = np.isnan(curve.hazard.jump).argmax()
        return Doubt(curve.times[first_unknown], curve.hazard.failure)
    return None


def pooled_doubt(strata: Sequence[Curve], horizons: Floats) -> Doubt | None:
    """Return when and why one group's curves in its `strata` first become unreliable, if they do.

    A stratified test adds up the strata, so they are judged together: their numbers at risk, their
    effective sample sizes and their precisions (1 / variance) are summed.
    """
    # The stratum with the largest Pohar Perme weight, exp(Λ_Pi), is the likeliest to diverge.
    most_weighted = max(strata, key=lambda curve: curve.cohort.cumulative_hazard_at_exit.max())
    times = critical_times(most_weighted.cohort, horizons)
    supports = [curve.support(times) for curve in strata]
    pooled = Support(
        at_risk=np.nansum([support.at_risk for support in supports], axis=0),
        effective_size=np.nansum([support.effective_size for support in supports], axis=0),
    )
    with np.errstate(divide="ignore"):
        precision = np.nansum([curve.at(times).std_error ** -2.0 for curve in strata], axis=0)
        std_error = np.where(precision > 0, precision**-0.5, np.nan)
    return min([*steep_rise(most_weighted), *first_doubt(times, pooled, std_error)], default=None)


def warn_of_horizon(doubt: Doubt, horizons: Floats, group: str | None = None) -> None:
    """Warn of the first of the `horizons` that the `doubt` concerns, naming any `group`."""
    horizon = horizons[horizons >= doubt.time * (1 - ROUNDING)].min()
    of_group = "" if group is None else f" of group {group}"
    warn(
        f"The horizon {horizon:g} lies in an unreliable range{of_group}. "
        f"At time {doubt.time:g}: {doubt.reason}",
        EstimateWarning,
        EARLIER,
    )
