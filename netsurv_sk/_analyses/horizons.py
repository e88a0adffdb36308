"""Whether a test's horizon lies where the curves behind it can be trusted."""

from collections.abc import Sequence

import numpy as np

from netsurv_sk._core.arrays import Floats
from netsurv_sk._core.errors import EstimateWarning, warn
from netsurv_sk._core.units import ROUNDING
from netsurv_sk._curves.curve import Curve, Support
from netsurv_sk._curves.nonparametric.hazard import HazardCurve
from netsurv_sk._curves.reliability.rules import EARLIER, critical_times, first_doubt, steep_rise


def ending(curve: HazardCurve) -> tuple[float, str] | None:
    """When and why a curve ends before its follow-up does."""
    if curve.divergence:
        return curve.end, "its curve diverges under the weight of a few old patients"
    if curve.hazard.failure:
        return curve.times[np.isnan(curve.hazard.jump).argmax()], curve.hazard.failure
    return None


def doubt_of(strata: Sequence[Curve], horizons: Floats) -> tuple[float, str] | None:
    """When and why the curves of these `strata`, taken together, fail by the last horizon."""
    heaviest = max(strata, key=lambda curve: curve.cohort.cumulative_hazard_at_exit.max())
    times = critical_times(heaviest.cohort, horizons)
    at_risk, size = np.nansum([curve.support(times)[:2] for curve in strata], axis=0)
    with np.errstate(divide="ignore"):
        precision = np.nansum([curve.at(times).std_error ** -2.0 for curve in strata], axis=0)
        errors = np.where(precision > 0, precision**-0.5, np.nan)
    return min(
        [*steep_rise(heaviest), *first_doubt(times, Support(at_risk, size), errors)], default=None
    )


def warn_of_horizon(doubt: tuple[float, str], horizons: Floats, whose: str = "") -> None:
    time, reasons = doubt
    horizon = horizons[horizons >= time * (1 - ROUNDING)].min()
    warn(
        f"The horizon {horizon:g} lies in an unreliable range{whose}. At time {time:g}: {reasons}",
        EstimateWarning,
        EARLIER,
    )
