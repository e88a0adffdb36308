"""Regression on the excess hazard."""

from dataclasses import KW_ONLY, dataclass, fields, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from netsurv_sk._cohort import Cohort
from netsurv_sk._columns.checks import query_times
from netsurv_sk._columns.rows import Rows
from netsurv_sk._copulas.base import Copula
from netsurv_sk._core.arrays import Floats
from netsurv_sk._core.errors import InputError, choose, listing
from netsurv_sk._curves.intervals import plain_interval
from netsurv_sk._fitters.frames import summary_frame
from netsurv_sk._fitters.model import ModelFitter
from netsurv_sk._fitters.study import Study, frozen_copula
from netsurv_sk._intake.cohort import Patients, read_weights
from netsurv_sk._intake.design import Encoder
from netsurv_sk._intake.limits import Limits
from netsurv_sk._methods.regression import DesignCohort, Regression
from netsurv_sk._plots.axes import Axes
from netsurv_sk._plots.forest import forest_plot
from netsurv_sk._rates.transformer import RateTableLike


@dataclass(repr=False, eq=False)
class ExcessHazardRegression(ModelFitter):
    """A proportional excess hazard model, under an assumed copula.

    The excess hazard is ``baseline(t) * exp(x·β)``. The curve that the fitter itself reports
    (`survival_function_`, `summary_at_times` and the like) is standardised: the mean net survival
    of the fitted patients.

    Parameters
    ----------
    formula : str, optional
        The covariates, in formulaic's notation, as ``"age + C(stage)"``. By default, every
        numeric column but those that hold the outcome, entry or weights.
    baseline : {"spline", "piecewise", "weibull"}, default "spline"
        The log hazard is a natural cubic spline, constant on intervals, or linear in log time.
        Only the last extends past the end of follow-up.
    breakpoints : array-like, optional
        The spline's inner knots, or the times that end the intervals. By default, up to three
        quantiles of the times of death.
    copula : Copula, optional
        Joins net survival and population survival. By default, independence.
    penalizer : float, default 0
        A ridge penalty on the coefficients of the standardised covariates, per patient, as in
        lifelines. The baseline is not penalised.
    rate_table, alpha, label, max_age, max_time
        As in `PoharPermeFitter`.
    time_varying : str or list of str, optional
        Terms or columns whose log hazard ratio varies with time, in the baseline's form. Their
        plain coefficient is then the effect at diagnosis (for "weibull", at one year): see
        `hazard_ratio_at_times`.
    ci_method : {"log-log", "log", "plain"}, default "log-log"
        The scale of the delta-method intervals of survival.

    Examples
    --------
    >>> from netsurv_sk.datasets import load_colrec
    >>> df = load_colrec()
    >>> model = ExcessHazardRegression("age + stage", rate_table="slopop").fit("time", "status", df)
    >>> model.hazard_ratios_.index.tolist()
    ['age', 'stage[T.2]', 'stage[T.3]', 'stage[T.99]']
    >>> model.predict_net_survival(df.head(2), [1, 5]).shape
    (2, 2)
    """

    _default_label = "standardized_estimate"

    formula: str | None = None
    baseline: str = "spline"
    breakpoints: Any = None
    copula: Copula | None = None
    penalizer: float = 0.0
    rate_table: RateTableLike = None
    _: KW_ONLY
    time_varying: Any = None
    alpha: float = 0.05
    label: str | None = None
    ci_method: str = "log-log"
    max_age: float | None = None
    max_time: float | None = None

    def _takes_time_zero(self) -> bool:
        return self.baseline != "weibull"

    def _read(self, patients: Patients, rate_table: RateTableLike = None) -> Study:
        study, encoder, frame = super()._read(patients), Encoder(self.formula), patients.rows.frame
        values = {each.name: getattr(study.cohort, each.name) for each in fields(Cohort)}
        cohort = DesignCohort(**values, design=encoder.fit(frame, patients.outcomes()))
        if unknown := [name for name in _listed(self.time_varying) if name not in encoder.terms]:
            raise InputError(f"The model has no term {unknown[0]!r}: {listing(encoder.terms, 30)}.")
        method = replace(  # type: ignore[type-var]
            study.method,
            names=encoder.names,
            varying=sorted({k for name in _listed(self.time_varying) for k in encoder.terms[name]}),
            problems=encoder.problems(frame, cohort.event, cohort.ever_at_risk()),
        )
        return replace(study, method=method, cohort=cohort, encode=encoder.transform)

    def _method(self, cohort: Cohort, limits: Limits) -> Regression:
        choose(self.baseline, "baseline", ("spline", "piecewise", "weibull"))
        if self.baseline == "weibull" and self.breakpoints is not None:
            raise InputError("A Weibull baseline has no breakpoints: leave them out.")
        if not (isinstance(self.penalizer, Real) and 0 <= float(self.penalizer) < np.inf):
            raise InputError(f"penalizer must be a number from 0, not {self.penalizer!r}.")
        points = None if self.breakpoints is None else query_times(self.breakpoints, "breakpoints")
        return Regression(self.baseline, points, self.penalizer, frozen_copula(self.copula))

    def _reported(self) -> tuple[pd.Series, Floats]:
        curve = self._fitted
        baseline = curve.model.baseline_params
        order = np.append(np.setdiff1d(np.arange(len(curve.fit.params)), baseline), baseline)
        jacobian = curve.unscaling()[order]
        index = pd.Index(np.array(curve.model.names)[order], name="covariate")
        return pd.Series(jacobian @ curve.fit.params, index, name="coef"), jacobian

    @property
    def summary(self) -> pd.DataFrame:
        """lifelines' table. ``exp(coef)`` is the excess hazard ratio; the baseline comes last.

        The row ``baseline`` is the log hazard per year at diagnosis (for "weibull", at one year)
        when every covariate is 0, and the rows with a time are differences from it.
        """
        limits = plain_interval(self.params_, self.standard_errors_**2, self._alpha)
        table = self._wald_table(limits, 0.0)
        with np.errstate(over="ignore"):
            table.insert(1, "exp(coef)", np.exp(table["coef"]))
            for place, side, limit in zip((5, 6), ("lower", "upper"), limits, strict=True):
                table.insert(place, f"exp(coef) {side} {self._percent()}", np.exp(limit))
        return table

    @property
    def hazard_ratios_(self) -> pd.Series:
        """The covariates' excess hazard ratios."""
        return self.summary["exp(coef)"].iloc[: self._fitted.model.fixed - 1]

    def hazard_ratio_at_times(self, column: str, times: Any) -> pd.DataFrame:
        """The excess hazard ratio of one row of `hazard_ratios_` at these times.

        The columns are those of `summary_at_times`.
        """
        curve, times = self._fitted, query_times(times)
        choose(column, "column", curve.model.names[1 : curve.model.fixed])
        place = curve.model.names.index(column) - 1
        gradients = curve.model.effect(place, times / curve.per_year) @ curve.unscaling()
        log_ratio, variance = (
            gradients @ curve.fit.params + curve.unknown(times),
            curve.variance(gradients),
        )
        lower, upper = np.exp(plain_interval(log_ratio, variance, self._alpha))
        value = np.exp(log_ratio)
        return summary_frame(times, value, value * np.sqrt(variance), (lower, upper))

    def standardized_survival(
        self, times: Any, X: Any = None, *, weights: Any = None
    ) -> pd.DataFrame:
        """Marginal net survival: the mean over patients, whose covariates count as fixed.

        Parameters
        ----------
        times : array-like
            Times from diagnosis.
        X : DataFrame, optional
            The patients to average over; by default, those fitted. One row gives one patient's
            net survival with its interval.
        weights : column name or array-like, optional
            Each row's weight in the mean.

        Returns
        -------
        DataFrame
            ``estimate``, ``std_error``, ``lower`` and ``upper``.
        """
        if X is None:
            if weights is not None:
                raise InputError("`weights` belongs to the rows of `X`: give those too.")
            return self.summary_at_times(times)
        curve, rows, times = self._fitted, Rows(X), query_times(times)
        if not (weight := read_weights(rows, weights)).sum() > 0:
            raise InputError("There is nobody to average over: give rows of positive weight.")
        return self._summary(times, curve.over(self._study.encode(rows.frame), weight).at(times))

    def plot(self, *, columns: Any = None, ax: Axes | None = None, **kwargs: Any) -> Axes:
        """Draw a forest plot of the excess hazard ratios, or of the given `columns`.

        `kwargs` go to ``errorbar``. For the standardised curve, see `plot_survival_function`.
        """
        summary = self.summary
        shown = summary.iloc[: len(summary) - len(self._fitted.model.baseline_params)]
        if columns is not None:
            shown = summary.loc[_listed(columns)]
        return forest_plot(shown.filter(like="exp(coef)"), self._percent(), ax, kwargs)


def _listed(names: Any) -> list[str]:
    return [] if names is None else [names] if isinstance(names, str) else list(names)
