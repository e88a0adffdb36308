"""A curve whose variances come from resampling patients."""

from typing import Any

import numpy as np

from netsurv_sk._core.arrays import Floats, ratio
from netsurv_sk._curves.curve import Around, Curve, Estimate, Note
from netsurv_sk._kernels.search import reached


class BootstrapCurve(Around):
    """The estimates of `curve`, with the variances of its resamples."""

    def __init__(self, curve: Curve, kept: Floats, resamples: Floats, stops: Floats) -> None:
        super().__init__(curve)
        self._kept, self._resamples, self._stops = kept, resamples, stops[stops < curve.end]

    def at(self, times: Floats) -> Estimate:
        return self._with_variance(self.curve.at(times), self._resamples[:, self._place(times)])

    def conditional(self, times: Floats, given: float) -> Estimate:
        values = self._resamples[:, self._place(np.append(times, given))]
        resamples = ratio(values[:, :-1], values[:, -1:])
        return self._with_variance(self.curve.conditional(times, given), resamples)

    def restricted_mean(self, times: Floats) -> tuple[Floats, Floats]:
        area = self.curve.restricted_mean(times)[0]
        widths = np.diff(np.minimum(np.append(self._kept, np.inf)[:, None], times), axis=0)
        variance = (self._resamples @ widths).var(axis=0, ddof=1)
        return area, np.where(np.isnan(area), np.nan, variance)

    def notes(self) -> list[Note]:
        if not len(self._stops):
            return self.curve.notes()
        text = (
            f"{len(self._stops)} of {len(self._resamples)} bootstrap curves end early, the first "
            f"after time {self._stops.min():g}. Each keeps its last value, so later intervals are "
            "approximate."
        )
        return [*self.curve.notes(), Note(self._stops.min(), text)]

    def _place(self, times: Any) -> Any:
        return reached(times, self._kept)

    @staticmethod
    def _with_variance(estimate: Estimate, resamples: Floats) -> Estimate:
        variance = ratio(resamples.var(axis=0, ddof=1), estimate.survival**2)
        return estimate.with_variance(variance)
