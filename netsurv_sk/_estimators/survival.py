"""The results that every fitter of a net survival curve offers."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from netsurv_sk._cohort import Cohort
from netsurv_sk._columns.checks import query_times
from netsurv_sk._copulas.base import Copula
from netsurv_sk._core.arrays import Floats, Ints
from netsurv_sk._core.errors import InputError, choose
from netsurv_sk._estimators.all_cause import AllCauseMixin
from netsurv_sk._estimators.base import Fitter
from netsurv_sk._estimators.curve import Curve, Estimate
from netsurv_sk._estimators.intervals import (
    CI_METHODS,
    plain_interval,
    summary_frame,
    survival_interval,
)
from netsurv_sk._estimators.lifelines_api import LifelinesMixin
from netsurv_sk._plots.axes import Axes


class SurvivalFitter(AllCauseMixin, Fitter[Curve], LifelinesMixin):
    """A fitted `Curve` as labelled series and frames. Past its end, values are NaN."""

    ci_method: Any

    def _check(self, cohort: Cohort) -> None:
        choose(self._scale(), "ci_method", CI_METHODS)
        super()._check(cohort)

    def _scale(self) -> str:
        return self.ci_method

    def _copula(self) -> Copula | None:
        return getattr(self, "copula", None)

    def _with_copula(self, copula: Copula | None) -> Self:
        """A copy of this estimator that assumes `copula`."""
        if not hasattr(self, "copula"):
            raise InputError(
                f"{type(self).__name__} assumes independence and has no τ to vary. Use "
                "CopulaPoharPerme, or another estimator that takes a `copula`."
            )
        return copy.copy(self).set_params(copula=copula)

    def _sweep(self, cohort: Cohort, times: Floats, copulas: Sequence[Any]) -> list[Curve]:
        """The estimate under each of `copulas`."""
        return [self._with_copula(copula)._estimate(cohort, times) for copula in copulas]

    def _test_strata(self, cohort: Cohort) -> Ints | None:
        """What a test between groups must be stratified by, to compare what this estimates."""
        return None

    def _up_to(self, cohort: Cohort, horizon: float) -> Cohort:
        """As little of the cohort as gives the same estimate up to `horizon`."""
        return cohort

    def survival_function_at_times(self, times: Any, label: str | None = None) -> pd.Series:
        """Net survival at exactly these times."""
        return self._series(times, label, lambda t: self._fitted.at(t).survival)

    def cumulative_hazard_at_times(self, times: Any, label: str | None = None) -> pd.Series:
        """The cumulative excess hazard at these times."""
        return self._series(times, label, lambda t: self._fitted.at(t).cumulative_hazard)

    def cumulative_density_at_times(self, times: Any, label: str | None = None) -> pd.Series:
        """One minus net survival at these times."""
        return 1 - self.survival_function_at_times(times, label)

    def observed_survival_at_times(self, times: Any, label: str | None = "observed") -> pd.Series:
        """Kaplan and Meier's all-cause survival at these times."""
        return self._series(times, label, self._fitted.observed)

    def expected_survival_at_times(self, times: Any, label: str | None = "expected") -> pd.Series:
        """The general population's survival in the patients' place, at these times.

        Ederer I and Hakulinen give their own; every other fitter gives Ederer II's.
        """
        return self._series(times, label, self._fitted.expected)

    def plot_with_expected(self, **kwargs: Any) -> Axes:
        """Draw net survival beside observed and expected survival, with `plot`'s options."""
        ax = self.plot(**kwargs)
        shown = kwargs.get("loc") or slice(None)
        times = self._for_plot().survival_function_.loc[shown].index.to_numpy()
        ax.plot(times, self._fitted.expected(times), "--", color="0.4", label="Expected")
        ax.step(times, self._fitted.observed(times), where="post", color="0.15", label="Observed")
        ax.legend()
        return ax

    def confidence_interval_at_times(self, times: Any) -> pd.DataFrame:
        """The lower and upper limits of net survival at these times."""
        times = self._asked(times)
        return self._limits_frame(times, self._limits(self._fitted.at(times)))

    def summary_at_times(self, times: Any) -> pd.DataFrame:
        """Net survival at these times: ``estimate``, ``std_error``, ``lower`` and ``upper``."""
        times = self._asked(times)
        return self._summary(times, self._fitted.at(times))

    def conditional_survival(self, times: Any, given: float) -> pd.DataFrame:
        """Net survival to `times` from diagnosis, for those who reach `given`.

        The columns are those of `summary_at_times`.
        """
        times = self._asked(times)
        return self._summary(times, self._fitted.conditional(times, check_given(given, times)))

    def restricted_mean(self, times: Any) -> pd.DataFrame:
        """The area under net survival up to each of `times`.

        The columns are those of `summary_at_times`.
        """
        times = self._asked(times)
        area, variance = self._fitted.restricted_mean(times)
        limits = plain_interval(area, variance, self._alpha)
        return summary_frame(times, area, np.sqrt(variance), limits)

    def percentile(self, p: float) -> float:
        """The first time at which net survival is `p` or less; infinite if it never is."""
        if not 0 <= p <= 1:
            raise InputError(f"p must lie between 0 and 1, not {p!r}.")
        return self._fitted.first_time(lambda estimate: estimate.survival, p)

    @property
    def median_survival_time_(self) -> float:
        """The first time at which net survival is one half or less."""
        return self.percentile(0.5)

    @property
    def median_confidence_interval_(self) -> tuple[float, float]:
        """The first times at which the lower and the upper limit are one half or less."""
        first_time = self._fitted.first_time
        return (
            first_time(lambda estimate: self._limits(estimate)[0], 0.5),
            first_time(lambda estimate: self._limits(estimate)[1], 0.5),
        )

    @property
    def survival_function_(self) -> pd.DataFrame:
        """Net survival on the timeline."""
        return self._once("survival", lambda: self._frame(self._on_timeline.survival))

    @property
    def cumulative_hazard_(self) -> pd.DataFrame:
        """The cumulative excess hazard on the timeline."""
        return self._once("hazard", lambda: self._frame(self._on_timeline.cumulative_hazard))

    @property
    def cumulative_density_(self) -> pd.DataFrame:
        """One minus net survival on the timeline."""
        return 1 - self.survival_function_

    @property
    def confidence_interval_(self) -> pd.DataFrame:
        """The lower and upper limits of net survival on the timeline."""
        return self._once(
            "limits", lambda: self._limits_frame(self.timeline, self._limits(self._on_timeline))
        )

    confidence_interval_survival_function_ = confidence_interval_

    @property
    def confidence_interval_cumulative_hazard_(self) -> pd.DataFrame:
        """The limits of the cumulative excess hazard on the timeline."""
        _, variance, hazard = self._on_timeline
        return self._limits_frame(self.timeline, plain_interval(hazard, variance, self._alpha))

    @property
    def confidence_interval_cumulative_density_(self) -> pd.DataFrame:
        """The limits of one minus net survival on the timeline."""
        lower, upper = self._limits(self._on_timeline)
        return self._limits_frame(self.timeline, (1 - upper, 1 - lower))

    @property
    def _on_timeline(self) -> Estimate:
        def make() -> Estimate:
            curve, times = self._fitted, self.timeline
            self._warn_until(times.max(initial=0))
            return curve.at(curve.times if np.array_equal(times, curve.times) else times)

        return self._once("estimate", make)

    def _limits(self, estimate: Estimate) -> tuple[Floats, Floats]:
        return survival_interval(estimate, self._alpha, self._method._scale())

    def _summary(self, times: Floats, estimate: Estimate) -> pd.DataFrame:
        return summary_frame(times, estimate.survival, estimate.std_error, self._limits(estimate))

    def _series(self, times: Any, label: str | None, at: Callable[[Floats], Floats]) -> pd.Series:
        values = at(self._asked(times))
        name = self._label if label is None else label
        return pd.Series(values, index=np.atleast_1d(times), name=name, copy=True)

    def _frame(self, values: Floats) -> pd.DataFrame:
        index = pd.Index(self.timeline, name="timeline")
        return pd.DataFrame({self._label: values}, index=index)

    def _limits_frame(self, times: Floats, limits: tuple[Floats, Floats]) -> pd.DataFrame:
        names = [f"{self._label}_{side}_{1 - self._alpha:g}" for side in ("lower", "upper")]
        return pd.DataFrame(
            np.column_stack(limits),
            index=pd.Index(times, name="timeline"),
            columns=names if self._ci_labels is None else list(self._ci_labels),
        )


def check_given(given: float, times: Floats) -> float:
    """The time that conditional survival starts from, which no time asked for may precede."""
    start = query_times(given, "given").item()
    if (times < start).any():
        raise InputError(
            f"Times count from diagnosis, so none may come before given={start:g}. For five "
            "more years after the first, ask for time 6 given 1."
        )
    return start
