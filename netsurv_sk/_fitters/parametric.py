"""Net survival as a named distribution."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pandas as pd

from netsurv_sk._cohort import Cohort
from netsurv_sk._columns.checks import query_times
from netsurv_sk._columns.rows import as_frame
from netsurv_sk._copulas.base import Copula
from netsurv_sk._copulas.families import Independence
from netsurv_sk._core.arrays import Floats
from netsurv_sk._core.errors import choose
from netsurv_sk._core.normal import normal_quantile
from netsurv_sk._curves.intervals import plain_interval
from netsurv_sk._fitters.frames import summary_by_cause
from netsurv_sk._fitters.model import ModelFitter
from netsurv_sk._fitters.study import frozen_copula
from netsurv_sk._intake.limits import Limits
from netsurv_sk._likelihood.distributions import DISTRIBUTIONS, Distribution
from netsurv_sk._methods.model_crude import crude_probabilities
from netsurv_sk._methods.parametric import Parametric
from netsurv_sk._plots.axes import Axes
from netsurv_sk._rates.transformer import RateTableLike


@dataclass(repr=False, eq=False)
class ParametricNetSurvival(ModelFitter):
    """Parametric net survival under an assumed copula, by maximum likelihood.

    The curve extends past the end of follow-up. The parameters have lifelines' names and are
    attributes too, such as ``lambda_`` and ``rho_``; scales are in the rate table's `time_unit`.

    Parameters
    ----------
    distribution : {"weibull", "exponential", "lognormal", "loglogistic"}, default "weibull"
        The distribution of the time to death from the disease.
    copula : Copula, optional
        Joins net survival and population survival. By default, independence.
    rate_table, alpha, label, max_age, max_time
        As in `PoharPermeFitter`.
    ci_method : {"log-log", "log", "plain"}, default "log-log"
        The scale of the delta-method intervals of survival.

    References
    ----------
    Adatorwovor, Latouche and Fine (2020). Relaxing the independence assumption in relative
    survival analysis: a parametric approach. JSM Proceedings. Their Gumbel and Clayton copulas
    are `Rotated` ones here.

    Examples
    --------
    >>> from netsurv_sk.datasets import make_cohort
    >>> df = make_cohort(20_000, excess=5.0, random_state=0)
    >>> fitter = ParametricNetSurvival(rate_table="slopop").fit("time", "status", df)
    >>> round(fitter.lambda_), round(fitter.rho_, 1)
    (5, 1.0)
    """

    _default_label = "parametric_estimate"

    distribution: str = "weibull"
    copula: Copula | None = None
    rate_table: RateTableLike = None
    _: KW_ONLY
    alpha: float = 0.05
    label: str | None = None
    ci_method: str = "log-log"
    max_age: float | None = None
    max_time: float | None = None

    def _model(self) -> Distribution:
        name = str(self.distribution).casefold().replace("-", "").replace("_", "")
        choose(name, "distribution", DISTRIBUTIONS)
        return DISTRIBUTIONS[name]

    def _takes_time_zero(self) -> bool:
        return self._model().takes_time_zero

    def _method(self, cohort: Cohort, limits: Limits) -> Parametric:
        return Parametric(self._model(), frozen_copula(self.copula))

    def _drawn(self, measure: str, times: Floats) -> tuple[Floats, tuple[Floats, Floats]]:
        return self._hazard(times) if measure == "hazard" else super()._drawn(measure, times)

    def _reported(self) -> tuple[pd.Series, Floats]:
        curve = self._fitted
        names, logs = curve.model.names, curve.fit.params.copy()
        logs[0] += np.log(curve.per_year)
        values = slopes = np.exp(logs)
        if names[0] == "mu_":
            values, slopes = np.array([logs[0], 1 / values[1]]), np.array([1, -1 / values[1]])
        return pd.Series(values, names, name="coef"), np.diag(slopes)

    def __getattr__(self, name: str) -> Any:
        if "_result" in self.__dict__ and name in self._fitted.model.names:
            return float(self.params_[name])
        return object.__getattribute__(self, name)

    @property
    def summary(self) -> pd.DataFrame:
        """lifelines' table of parameters. Positive ones have intervals on the log scale."""
        coef, error = self.params_, self.standard_errors_
        positive, reach = coef.index != "mu_", normal_quantile(self._alpha) * error
        with np.errstate(over="ignore"):
            lower, upper = (
                (coef * np.exp(sign * reach / coef)).where(positive, coef + sign * reach)
                for sign in (-1, 1)
            )
        return self._wald_table((lower, upper), positive.astype(float))

    def hazard_at_times(self, times: Any, label: str | None = None) -> pd.Series:
        """The excess hazard, per time unit, at these times."""
        return self._series(times, label, lambda t: self._hazard(t)[0])

    @property
    def hazard_(self) -> pd.DataFrame:
        """The excess hazard on the timeline."""
        return self._frame(self._hazard(self.timeline)[0])

    @property
    def confidence_interval_hazard_(self) -> pd.DataFrame:
        """The limits of the excess hazard on the timeline."""
        return self._limits_frame(self.timeline, self._hazard(self.timeline)[1])

    def plot_hazard(self, **kwargs: Any) -> Axes:
        """Draw the excess hazard; options are as in `plot_survival_function`."""
        if "iloc" not in kwargs and self.timeline[0] == 0 and len(self.timeline) > 1:
            kwargs.setdefault("loc", slice(self.timeline[1], self.timeline[-1]))
        return self._plot("hazard", kwargs)

    def crude_mortality(self, times: Any, X: Any = None) -> pd.DataFrame:
        """The probabilities of death from the disease and from other causes, under the copula.

        Parameters
        ----------
        times : array-like
            Times from diagnosis.
        X : DataFrame, optional
            The patients to average over; by default, those fitted.

        Returns
        -------
        DataFrame
            ``estimate``, ``std_error``, ``lower`` and ``upper``, by cause and time.
        """
        curve, times = self._fitted, query_times(times)
        people = curve.cohort.population if X is None else self._study.place(as_frame(X))
        weight = curve.cohort.count if X is None else np.ones(len(people))
        copula = self._study.method.copula or Independence()
        parts = crude_probabilities(curve, copula, people, weight, times)
        return summary_by_cause(times, *parts, self._alpha)

    @np.errstate(all="ignore")  # at time 0 the hazard may be 0 or infinite
    def _hazard(self, times: Floats) -> tuple[Floats, tuple[Floats, Floats]]:
        curve = self._fitted
        terms = curve.model.at(curve.design, times / curve.per_year)(curve.fit.params)
        log_hazard = terms.log_hazard - np.log(curve.per_year)
        if len(curve.fit.params) > 1:
            log_hazard = np.where(times > 0, log_hazard, np.sign(terms.log_hazard) * np.inf)
        variance = curve.variance(terms.log_hazard_gradient)
        lower, upper = np.exp(plain_interval(log_hazard, variance, self._alpha))
        return np.exp(log_hazard), (lower, upper)
