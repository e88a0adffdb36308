"""The excess hazard, smoothed from a curve's cumulative hazard.

Its increments in narrow bins are fitted by a local linear regression with the Epanechnikov
kernel K(z) = 1 - z², where z is the distance from the time in bandwidths. That is a weighted mean
of the increments, with weights proportional to K(z) (Σ K z² - z Σ K z). Unlike a plain kernel mean,
it has no bias of the first order at the ends of follow-up. The increments are taken as independent.
"""

import numpy as np

from netsurv_sk._core.arrays import Floats, safe_divide
from netsurv_sk._curves.curve import Curve
from netsurv_sk._kernels.search import snap

BINS_PER_BANDWIDTH = 40
MOST_BINS = 4000


def smoothed_hazard(curve: Curve, times: Floats, bandwidth: float) -> tuple[Floats, Floats]:
    """Return the smoothed hazard at `times`, and its variance; NaN past the curve's end.

    A life table whose intervals are too wide for the `bandwidth` gives each interval's mean hazard.
    """
    breaks = curve.display.breaks_too_wide_for(bandwidth, curve.end)
    if breaks is not None:
        return _interval_means(curve, times, breaks)

    n_bins = int(min(BINS_PER_BANDWIDTH * (curve.end / bandwidth + 1), MOST_BINS))
    edges = np.linspace(0, curve.end, n_bins + 1)
    bin_width = edges[1]
    estimate = curve.along(edges)
    # The first increment starts from 0, so that it includes any deaths at time 0.
    increments = np.diff(estimate.cumulative_hazard[1:], prepend=0)
    variances = np.diff(estimate.log_variance[1:], prepend=0)
    known = np.isfinite(increments + variances)
    increments, variances = increments[known], variances[known]
    middles = (edges[1:] + edges[:-1])[known] / 2

    hazard, variance = np.full((2, len(times)), np.nan)
    for k in np.flatnonzero(times <= curve.end):
        near = slice(*np.searchsorted(middles, [times[k] - bandwidth, times[k] + bandwidth]))
        z = (middles[near] - times[k]) / bandwidth
        kernel = 1 - z**2
        weight = kernel * (kernel @ z**2 - z * (kernel @ z))
        weight = safe_divide(weight, weight.sum() * bin_width, np.nan)
        if len(weight):
            hazard[k] = weight @ increments[near]
            variance[k] = max(weight**2 @ variances[near], 0)
    return hazard, variance


def _interval_means(curve: Curve, times: Floats, breaks: Floats) -> tuple[Floats, Floats]:
    """Return the mean hazard in the interval (start, end] of each time, and its variance."""
    estimate = curve.at(breaks)
    widths = np.diff(breaks)
    with np.errstate(invalid="ignore"):  # the cumulative hazard is infinite once the curve is 0
        hazard = np.diff(estimate.cumulative_hazard) / widths
        variance = np.maximum(np.diff(estimate.log_variance), 0) / widths**2
    interval = np.searchsorted(breaks[1:], snap(times, breaks))
    return np.append(hazard, np.nan)[interval], np.append(variance, np.nan)[interval]
