"""What only a curve that rests on those at risk can tell."""

from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from netsurv_sk._columns.checks import query_times
from netsurv_sk._core.errors import EstimateWarning, InputError, warn
from netsurv_sk._curves.nonparametric.smooth import smoothed_hazard
from netsurv_sk._curves.uncertainty.intervals import plain_interval
from netsurv_sk._fitters.abilities.plots import Plots
from netsurv_sk._fitters.abilities.timeline import Timeline
from netsurv_sk._plots.axes import Axes
from netsurv_sk._plots.curves import plot_curve


class EffectiveSize(Timeline):
    def effective_sample_size_at_times(self, times: Any, label: str | None = None) -> pd.Series:
        """(Σ w)² / Σ w² over those at risk, where w are the estimator's weights.

        It falls far below the number at risk when a few old patients carry the curve.
        """
        return self._fitted.series(times, label, self._curve.effective_size)

    @property
    def effective_sample_size_(self) -> pd.DataFrame:
        """The effective sample size on the timeline."""
        return self._once(
            "size", lambda: self._fitted.frame(self._curve.effective_size(self.timeline))
        )


class SmoothedHazard(Plots):
    def hazard_at_times(
        self, times: Any, label: str | None = None, *, bandwidth: float | None = None
    ) -> pd.Series:
        """The excess hazard at these times, smoothed over `bandwidth` on each side.

        That is by default a tenth of the curve's length, and at most a year. A life table whose
        intervals are over half as wide gives each interval's mean hazard instead.
        """
        width = self._bandwidth(bandwidth)
        self._fitted.warn_until((wanted := query_times(times)).max(initial=0))
        values = smoothed_hazard(self._curve, wanted, width)[0]
        return pd.Series(values, np.atleast_1d(times), name=self._label if label is None else label)

    def smoothed_hazard_(self, bandwidth: float | None = None) -> pd.DataFrame:
        """`hazard_at_times` on the timeline, as lifelines' `NelsonAalenFitter` gives it."""
        return self._fitted.frame(
            self.hazard_at_times(self.timeline, bandwidth=bandwidth).to_numpy()
        )

    def _bandwidth(self, bandwidth: Any) -> float:
        if bandwidth is None:
            return min(self._curve.end / 10, self._study.cohort.population.per_year)
        if not (isinstance(bandwidth, Real) and 0 < float(bandwidth) < np.inf):
            raise InputError(f"bandwidth must be a positive time, not {bandwidth!r}.")
        if self._curve.display.breaks_too_wide_for(bandwidth, self._curve.end) is not None:
            warn(
                f"The life table's intervals are too wide for bandwidth={bandwidth:g}, so the "
                "hazard is each interval's mean.",
                EstimateWarning,
                "Use finer {breaks}.",
            )
        return float(bandwidth)

    def plot_hazard(self, bandwidth: float | None = None, **kwargs: Any) -> Axes:
        """Draw `hazard_at_times`; options are as in `plot_survival_function`."""
        times = np.linspace(0, min(self._curve.end, self.timeline[-1]), 300)
        self._fitted.warn_until(times[-1])
        width = self._bandwidth(bandwidth)
        values, variance = smoothed_hazard(self._curve, times, width)
        limits = plain_interval(values, variance, self._study.alpha)
        shown = self._shown(
            times, values, limits, partial(self.hazard_at_times, bandwidth=bandwidth)
        )
        if shown.reliable_until < times[-1]:  # the kernel looks ahead
            shown = shown._replace(reliable_until=shown.reliable_until - width)
        return plot_curve(shown, "hazard", {"drawstyle": "default"} | kwargs)
