"""A curve whose variances come from resampling patients."""

import numpy as np

from netsurv_sk._core.arrays import Floats, safe_divide
from netsurv_sk._curves.curve import Curve, CurveWrapper, Estimate, Note
from netsurv_sk._kernels.search import last_reached


class BootstrapCurve(CurveWrapper):
    """The estimates of `curve`, with the variances of its resamples.

    `resamples` holds their survival at `resampled_times`, with shape (n_resamples, n_times).
    `failures` has shape (n_resamples,). Under a copula, a resample's estimating equation can cease
    to have a solution: this is then its last time, and otherwise infinity.
    """

    def __init__(
        self, curve: Curve, resampled_times: Floats, resamples: Floats, failures: Floats
    ) -> None:
        super().__init__(curve)
        self._resampled_times = resampled_times
        self._resamples = resamples
        self._early_ends = failures[failures < curve.end]

    def at(self, times: Floats) -> Estimate:
        return _with_variance_of(self._resamples_at(times), self.curve.at(times))

    def conditional(self, times: Floats, given: float) -> Estimate:
        values = self._resamples_at(np.append(times, given))
        resamples = safe_divide(values[:, :-1], values[:, -1:])
        return _with_variance_of(resamples, self.curve.conditional(times, given))

    def restricted_mean(self, times: Floats) -> tuple[Floats, Floats]:
        area = self.curve.restricted_mean(times)[0]
        # How long each resampled value lasts before each of `times`, as a step function.
        edges = np.minimum(np.append(self._resampled_times, np.inf)[:, None], times)
        variance = (self._resamples @ np.diff(edges, axis=0)).var(axis=0, ddof=1)
        return area, np.where(np.isnan(area), np.nan, variance)

    def notes(self) -> list[Note]:
        if not len(self._early_ends):
            return self.curve.notes()
        first = self._early_ends.min()
        text = (
            f"{len(self._early_ends)} of {len(self._resamples)} bootstrap curves end early, the "
            f"first after time {first:g}. Each keeps its last value, so later intervals are "
            "approximate."
        )
        return [*self.curve.notes(), Note(first, text)]

    def _resamples_at(self, times: Floats) -> Floats:
        return self._resamples[:, last_reached(times, self._resampled_times)]


def _with_variance_of(resamples: Floats, estimate: Estimate) -> Estimate:
    """Return the `estimate`, with the variance among the rows of `resamples`."""
    return estimate.with_variance(safe_divide(resamples.var(axis=0, ddof=1), estimate.survival**2))
