"""The base classes of the non-parametric fitters, whose curves come from sums over risk sets."""

from dataclasses import KW_ONLY, dataclass
from functools import partial
from numbers import Real
from typing import Any, ClassVar, Literal

import numpy as np
import pandas as pd

from netsurv_sk._cohort import Cohort
from netsurv_sk._columns.checks import query_times
from netsurv_sk._columns.types import Times
from netsurv_sk._core.errors import EstimateWarning, InputError, check_choice, warn
from netsurv_sk._curves.nonparametric.smooth import smoothed_hazard
from netsurv_sk._curves.uncertainty.intervals import CiMethod, plain_interval
from netsurv_sk._fitters.base import Fitter
from netsurv_sk._fitters.mixins.scores import BrierScoreMixin
from netsurv_sk._fitters.survival import SurvivalFitter
from netsurv_sk._intake.patients import Patients
from netsurv_sk._methods.method import HazardMethod, Method
from netsurv_sk._methods.robust import Robust, needs_influence
from netsurv_sk._plots.axes import Axes
from netsurv_sk._plots.curves import plot_curve
from netsurv_sk._rates.transformer import RateTableLike

CurveForm = Literal["product-limit", "exponential"]
Variance = Literal["plug-in", "influence"]


class RiskSetFitter(BrierScoreMixin, SurvivalFitter):
    """A fitter whose curve rests on those at risk, and so has an effective size and a hazard."""

    def effective_sample_size_at_times(self, times: Times, label: str | None = None) -> pd.Series:
        """(Σ w)² / Σ w² over those at risk, where w are the estimator's weights.

        It falls far below the number at risk when a few old patients dominate the weights.
        """
        return self._fitted.series(times, label, self._curve.effective_size)

    @property
    def effective_sample_size_(self) -> pd.DataFrame:
        """The effective sample size on the timeline."""
        return self._cached(
            "size", lambda: self._fitted.frame(self._curve.effective_size(self.timeline))
        )

    def hazard_at_times(
        self, times: Times, label: str | None = None, *, bandwidth: float | None = None
    ) -> pd.Series:
        """The excess hazard at these times, smoothed over `bandwidth` on each side.

        That is by default a tenth of the curve's length, and at most a year. A life table whose
        intervals are over half as wide gives each interval's mean hazard instead.
        """
        width = self._bandwidth(bandwidth)
        wanted = query_times(times)
        self._fitted.warn_until(wanted.max(initial=0))
        values, _ = smoothed_hazard(self._curve, wanted, width)
        return pd.Series(values, np.atleast_1d(times), name=self._label if label is None else label)

    def smoothed_hazard_(self, bandwidth: float | None = None) -> pd.DataFrame:
        """`hazard_at_times` on the timeline, as lifelines' `NelsonAalenFitter` gives it."""
        return self._fitted.frame(
            self.hazard_at_times(self.timeline, bandwidth=bandwidth).to_numpy()
        )

    def _bandwidth(self, bandwidth: Any) -> float:
        """Check the user's `bandwidth`, or choose the default."""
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
        if shown.reliable_until < times[-1]:  # the smoothing looks one bandwidth ahead
            shown = shown._replace(reliable_until=shown.reliable_until - width)
        return plot_curve(shown, "hazard", {"drawstyle": "default"} | kwargs)


@dataclass(repr=False, eq=False)
class NonParametricFitter(RiskSetFitter):
    """A fitter of one non-parametric method, with the options that they all have.

    A subclass names its `_method_type`, or overrides `_method` if that needs more than the `form`.
    """

    _method_type: ClassVar[type[HazardMethod]]

    rate_table: RateTableLike = None
    alpha: float = 0.05
    label: str | None = None
    _: KW_ONLY
    ci_method: CiMethod = "log"
    form: CurveForm = "product-limit"
    variance: Variance = "plug-in"
    max_age: float | None = None
    max_time: float | None = None

    def _method(self, patients: Patients) -> Method:
        return self._with_variance(self._method_type(self.form), patients.cohort)

    def _with_variance(self, method: Method, cohort: Cohort, *others: str) -> Method:
        """Return `method` with the variance that the options and the cohort call for.

        `others` are further values that a subclass allows for the option `variance`.
        """
        check_choice(self.form, "form", ("product-limit", "exponential"))
        return Robust(method) if needs_influence(self.variance, cohort, *others) else method


def checked_inner_fitter(wrapper: Fitter, estimator: Any) -> NonParametricFitter:
    """Return the `estimator` that the `wrapper` is built on, if it is of the right kind."""
    if not isinstance(estimator, NonParametricFitter):
        raise TypeError(
            f"{type(wrapper).__name__} is built on the hazard of one non-parametric net survival "
            f"fitter, such as PoharPermeFitter(...), and cannot use {estimator!r}."
        )
    return estimator
