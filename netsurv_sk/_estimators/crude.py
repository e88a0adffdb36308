"""The real-world probabilities of dying of the disease and of other causes."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from netsurv_sk._cohort import Cohort
from netsurv_sk._core.arrays import Floats
from netsurv_sk._core.errors import InputError
from netsurv_sk._estimators.all_cause import AllCauseMixin
from netsurv_sk._estimators.base import Fitter
from netsurv_sk._estimators.crude_curve import CrudeCurve, Split
from netsurv_sk._estimators.hazard_curve import HazardCurve
from netsurv_sk._estimators.intervals import plain_interval, summary_frame
from netsurv_sk._estimators.nonparametric import NonParametricFitter
from netsurv_sk._estimators.relative import EdererIIFitter
from netsurv_sk._estimators.wrapper import WrapperMixin
from netsurv_sk._plots.axes import Axes, axis, scaled_to, time_label
from netsurv_sk._rates.transformer import RateTableLike, same_placing

CAUSES = ["disease", "other"]


class CrudeMortalityFitter(WrapperMixin, AllCauseMixin, Fitter[CrudeCurve]):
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

    def __init__(
        self,
        rate_table: RateTableLike = None,
        alpha: float = 0.05,
        label: str | None = None,
        *,
        estimator: NonParametricFitter | None = None,
    ) -> None:
        self.rate_table = rate_table
        self.alpha = alpha
        self.label = label
        self.estimator = estimator

    def _inner(self) -> NonParametricFitter:
        return EdererIIFitter() if self.estimator is None else super()._inner()

    def _rate_table(self) -> RateTableLike:
        own, inner = self.rate_table, self._inner().rate_table
        if own is not None and inner is not None and not same_placing(own, inner):
            raise InputError("The fitter and its `estimator` have different rate tables: give one.")
        return inner if own is None else own

    def _check(self, cohort: Cohort) -> None:
        if getattr(self.estimator, "variance", "plug-in") != "plug-in":
            raise InputError(
                "Crude mortality has its own variance, which does not use the estimator's "
                "bootstrap. Leave the estimator at variance='plug-in'."
            )
        super()._check(cohort)

    def _estimate(self, cohort: Cohort, times: Floats) -> CrudeCurve:
        net = self._inner()._estimate(cohort, times)
        assert isinstance(net, HazardCurve)
        return CrudeCurve(net)

    def cumulative_density_at_times(self, times: Any) -> pd.DataFrame:
        """The probabilities of having died by these times: columns ``disease`` and ``other``."""
        times = self._asked(times)
        return _by_cause(self._fitted.split(times).probability, times, "time")

    _estimate_at = cumulative_density_at_times

    def confidence_interval_at_times(self, times: Any) -> pd.DataFrame:
        """The lower and upper limits of both probabilities at these times."""
        times = self._asked(times)
        return self._limits_frame(self._fitted.split(times), times, "time")

    def summary_at_times(self, times: Any) -> pd.DataFrame:
        """``estimate``, ``std_error``, ``lower`` and ``upper``, by cause and time."""
        times = self._asked(times)
        split = self._fitted.split(times)
        return summary_by_cause(times, split.probability, split.variance, self._alpha)

    def years_lost(self, horizon: Any) -> pd.DataFrame:
        """The life lost to each cause up to each horizon, in the rate table's `time_unit`."""
        times = self._asked(horizon, "horizon")
        return _by_cause(self._fitted.split(times, fine=True).area, times, "horizon")

    @property
    def cumulative_density_(self) -> pd.DataFrame:
        """Both probabilities on the timeline."""
        return _by_cause(self._on_timeline.probability, self.timeline, "timeline")

    @property
    def confidence_interval_(self) -> pd.DataFrame:
        """The limits of both probabilities on the timeline."""
        return self._limits_frame(self._on_timeline, self.timeline, "timeline")

    def plot(
        self,
        *,
        ax: Axes | None = None,
        loc: slice | None = None,
        at_risk_counts: bool = False,
        **kwargs: Any,
    ) -> Axes:
        """Stack the two probabilities over the times `loc`; `kwargs` go to ``stackplot``."""
        from lifelines.plotting import add_at_risk_counts

        ax, shown = axis(ax), self.cumulative_density_.loc[loc or slice(None)].dropna()
        shown = shown.iloc[:: 1 + len(shown) // 10_000]
        kwargs = {"labels": ["Disease", "Other causes"], "alpha": 0.8, "step": "post", **kwargs}
        with scaled_to(ax, np.ones(1)):
            ax.stackplot(shown.index, *shown.to_numpy().T, **kwargs)
        ax.set(xlabel=time_label(self._cohort.population.time_unit), ylabel="Probability of death")
        ax.legend(loc="upper left")
        if at_risk_counts:
            add_at_risk_counts(self, ax=ax)
        return ax

    plot_cumulative_density = plot

    @property
    def _on_timeline(self) -> Split:
        return self._once("split", lambda: self._fitted.split(self.timeline))

    def _limits_frame(self, split: Split, times: Floats, name: str) -> pd.DataFrame:
        limits = plain_interval(split.probability, split.variance, self._alpha)
        sides = [f"{side}_{1 - self._alpha:g}" for side in ("lower", "upper")]
        columns = {
            f"{cause}_{side}": limit[row]
            for row, cause in enumerate(CAUSES)
            for side, limit in zip(self._ci_labels or sides, limits, strict=True)
        }
        return pd.DataFrame(columns, index=pd.Index(times, name=name))


def _by_cause(values: Floats, times: Floats, name: str) -> pd.DataFrame:
    return pd.DataFrame(values.T, index=pd.Index(times, name=name), columns=CAUSES, copy=True)


def summary_by_cause(
    times: Floats, values: Floats, variances: Floats, alpha: float
) -> pd.DataFrame:
    """The rows of `values`, the disease's and the others', with plain intervals."""
    frames = [
        summary_frame(times, value, np.sqrt(variance), plain_interval(value, variance, alpha))
        for value, variance in zip(values, variances, strict=True)
    ]
    return pd.concat(frames, keys=CAUSES, names=["cause"])
