"""The real-world probabilities of dying of the disease and of other causes."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from netsurv_sk._columns.types import Times
from netsurv_sk._core.arrays import Floats
from netsurv_sk._core.errors import InputError
from netsurv_sk._curves.uncertainty.intervals import Interval, plain_interval
from netsurv_sk._fitters.base import Fitter
from netsurv_sk._fitters.frames import CAUSES, summary_by_cause
from netsurv_sk._fitters.mixins.predictions import PredictionsMixin
from netsurv_sk._fitters.mixins.scores import BrierScoreMixin
from netsurv_sk._fitters.nonparametric.base import (
    NonParametricFitter,
    Variance,
    checked_inner_fitter,
)
from netsurv_sk._fitters.nonparametric.reference import ReferenceAdjustedFitter
from netsurv_sk._fitters.nonparametric.relative import EdererIIFitter
from netsurv_sk._fitters.study import Study
from netsurv_sk._intake.patients import Patients
from netsurv_sk._methods.crude import CrudeCurve, CrudeEstimate
from netsurv_sk._methods.method import HazardMethod
from netsurv_sk._methods.robust import Robust, needs_influence, plug_in_method
from netsurv_sk._plots.axes import Axes
from netsurv_sk._plots.curves import plot_causes
from netsurv_sk._rates.transformer import RateTableLike, same_placing


@dataclass(repr=False, eq=False)
class CrudeMortalityFitter(Fitter, PredictionsMixin, BrierScoreMixin):
    """Crude mortality: the probabilities of death from the disease and from other causes.

    The two always sum to one minus Kaplan-Meier. Intervals are on the plain scale.

    Parameters
    ----------
    rate_table : RateTableTransformer, RateTable or str, optional
        The population's mortality. It may be given to `estimator` instead.
    alpha : float, default 0.05
        Intervals have the level ``1 - alpha``.
    label : str, optional
        The name in tables of numbers at risk.
    estimator : non-parametric fitter, optional
        Supplies the excess hazard; `CopulaPoharPerme` too. By default, `EdererIIFitter`.
    variance : {"plug-in", "influence"}, default "plug-in"
        As in `PoharPermeFitter`. If the estimator uses the influence, so does this.
    max_age, max_time : float, optional
        As in `PoharPermeFitter`. The estimator's own limits hold too.

    Attributes
    ----------
    cumulative_density_ : DataFrame
        The probabilities ``disease`` and ``other``, on the timeline.
    confidence_interval_ : DataFrame
        Their lower and upper limits.
    reliable_until_ : float
        As in `PoharPermeFitter`, and so are `timeline` and `event_table`.

    References
    ----------
    Cronin and Feuer (2000). Cumulative cause-specific mortality for cancer patients in the
    presence of other causes. Statistics in Medicine 19.

    Examples
    --------
    >>> from netsurv_sk.datasets import load_colrec
    >>> crude = CrudeMortalityFitter("slopop").fit("time", "status", load_colrec())
    >>> crude.cumulative_density_at_times([5]).round(3)
          disease  other
    time
    5.0     0.534  0.104
    """

    _default_label = "crude_mortality"

    rate_table: RateTableLike = None
    alpha: float = 0.05
    label: str | None = None
    _: KW_ONLY
    estimator: NonParametricFitter | None = None
    variance: Variance = "plug-in"
    max_age: float | None = None
    max_time: float | None = None

    @property
    def _inner(self) -> NonParametricFitter:
        """The fitter that supplies the excess hazard."""
        if self.estimator is None:
            return EdererIIFitter()
        return checked_inner_fitter(self, self.estimator)

    def _with_own_rules(self, patients: Patients) -> Patients:
        tables = [table for table in (self.rate_table, self._inner.rate_table) if table is not None]
        if len(tables) == 2 and not same_placing(*tables):
            raise InputError("The fitter and its `estimator` have different rate tables: give one.")
        return self._inner._with_own_rules(super()._with_own_rules(patients))

    def _make_study(self, patients: Patients) -> Study:
        study = self._inner._make_study(patients)
        is_robust = needs_influence(self.variance, study.cohort)
        method = study.method
        # A life table, or a method inside a bootstrap, is no `HazardMethod`.
        if not isinstance(plug_in_method(method), HazardMethod):
            raise InputError(
                "Crude mortality needs a continuous-time estimator, and has its own variance "
                "with no bootstrap. Give the estimator variance='plug-in' or 'influence'. A life "
                "table has crude probabilities in its `life_table_`."
            )
        if isinstance(self.estimator, ReferenceAdjustedFitter):
            raise InputError("ReferenceAdjustedFitter has its own `crude_mortality`: use that.")
        if is_robust and not method.robust:
            method = Robust(method)
        interval = Interval(self.alpha, "plain")
        return replace(
            study,
            method=method,
            interval=interval,
            label=self._default_label if self.label is None else self.label,
        )

    @property
    def _crude(self) -> CrudeCurve:
        return self._cached("crude", lambda: CrudeCurve(self._curve))

    def cumulative_density_at_times(self, times: Times) -> pd.DataFrame:
        """The probabilities of having died by these times: columns ``disease`` and ``other``."""
        times = self._fitted.checked_times(times)
        return _by_cause(self._crude.probability(times), times, "time")

    def _predicted(self, times: Times) -> Any:
        probabilities = self.cumulative_density_at_times(times)
        return probabilities if np.ndim(times) else probabilities.iloc[0]

    def confidence_interval_at_times(self, times: Times) -> pd.DataFrame:
        """The lower and upper limits of both probabilities at these times."""
        times = self._fitted.checked_times(times)
        return self._limits_frame(self._crude.at(times), times, "time")

    def summary_at_times(self, times: Times) -> pd.DataFrame:
        """``estimate``, ``std_error``, ``lower`` and ``upper``, by cause and time."""
        times = self._fitted.checked_interval_times(times)
        estimate = self._crude.at(times)
        return summary_by_cause(times, estimate.probability, estimate.variance, self._study.alpha)

    def influence_at_times(self, times: Times) -> pd.DataFrame:
        """Both probabilities' derivatives in each row's `weights`: patients by (cause, time)."""
        times = self._fitted.checked_times(times)
        by_cause_and_time = self._fitted.influence_by_row(times, self._crude.influence)
        values = by_cause_and_time.reshape(len(self._fitted.index), -1)
        columns = pd.MultiIndex.from_product([CAUSES, times], names=["cause", "time"])
        return pd.DataFrame(values, self._fitted.index, columns, copy=False)

    def years_lost(self, horizon: Times) -> pd.DataFrame:
        """The life lost to each cause up to each horizon, in the rate table's `time_unit`."""
        times = self._fitted.checked_times(horizon, "horizon")
        return _by_cause(self._crude.area(times), times, "horizon")

    @property
    def cumulative_density_(self) -> pd.DataFrame:
        """Both probabilities on the timeline."""
        return _by_cause(self._crude.probability(self.timeline), self.timeline, "timeline")

    @property
    def confidence_interval_(self) -> pd.DataFrame:
        """The limits of both probabilities on the timeline."""
        return self._limits_frame(self._on_timeline, self.timeline, "timeline")

    @property
    def reliable_until_(self) -> float:
        """The time from which the estimate fails `survival_table`'s rules of reliability.

        That is the end of follow-up if it never does, and 0 if it always does.
        """
        return self._fitted.reliable_until

    def plot(
        self,
        *,
        ax: Axes | None = None,
        loc: slice | None = None,
        at_risk_counts: bool = False,
        **kwargs: Any,
    ) -> Axes:
        """Stack the two probabilities over the times `loc`; `kwargs` go to ``stackplot``."""
        shown = self.cumulative_density_.loc[loc or slice(None)]
        unit = self._study.cohort.population.time_unit
        counted = self if at_risk_counts else None
        return plot_causes(shown.dropna(), unit, self.reliable_until_, ax, counted, kwargs)

    plot_cumulative_density = plot

    @property
    def _on_timeline(self) -> CrudeEstimate:
        return self._cached(
            "estimate",
            lambda: self._crude.at(self.timeline, along=self._fitted.user_timeline is None),
        )

    def _limits_frame(self, estimate: CrudeEstimate, times: Floats, name: str) -> pd.DataFrame:
        """Return both causes' limits at `times`, under an index called `name`."""
        limits = plain_interval(estimate.probability, estimate.variance, self._study.alpha)
        sides = [f"{side}_{1 - self._study.alpha:g}" for side in ("lower", "upper")]
        columns = {
            f"{cause}_{side}": limit[row]
            for row, cause in enumerate(CAUSES)
            for side, limit in zip(self._fitted.ci_labels or sides, limits, strict=True)
        }
        return pd.DataFrame(columns, index=pd.Index(times, name=name))


def _by_cause(values: Floats, times: Floats, name: str) -> pd.DataFrame:
    """Return `values` of shape (2, n_times) as a frame with a column for each cause."""
    return pd.DataFrame(values.T, index=pd.Index(times, name=name), columns=CAUSES, copy=True)
