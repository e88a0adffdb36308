"""What the fitters by maximum likelihood share: parameters, likelihood, hazard and plots of fit."""

import copy
from collections.abc import Sequence
from numbers import Real
from typing import Any, Literal, NamedTuple, Self, TypeAlias, cast

import numpy as np
import pandas as pd
from lifelines.statistics import StatisticalResult
from scipy.special import chdtrc, ndtr

from netsurv_sk._columns.checks import reject
from netsurv_sk._columns.rows import Rows
from netsurv_sk._columns.types import Column, FrameLike, Times
from netsurv_sk._copulas.base import Copula
from netsurv_sk._core.arrays import Floats
from netsurv_sk._core.errors import InputError, check_choice
from netsurv_sk._curves.models.mean import ModelCurve
from netsurv_sk._curves.models.measures import MEASURES, MeasureName
from netsurv_sk._curves.uncertainty.intervals import Interval, limits_on
from netsurv_sk._fitters.fitted import Fitted
from netsurv_sk._fitters.frames import summary_frame
from netsurv_sk._fitters.mixins.measures import ContrastName, MeasuresMixin
from netsurv_sk._fitters.mixins.scores import LikelihoodScoreMixin
from netsurv_sk._fitters.study import Study
from netsurv_sk._fitters.survival import SurvivalFitter
from netsurv_sk._intake.patients import Patients
from netsurv_sk._likelihood.fit import ModelFit, expected_deaths_by_row
from netsurv_sk._methods.model_checks import (
    ChiSquaredTest,
    compare_with_nonparametric,
    likelihood_ratio_test,
    order_nested,
)
from netsurv_sk._plots.axes import Axes
from netsurv_sk._plots.curves import plot_curve
from netsurv_sk._plots.models import plot_estimates, plot_model_fit

RateFactor: TypeAlias = float | Literal["estimate"]


def estimates_rate_factor(estimator: object) -> bool:
    """Return whether an estimator has the option rate_factor="estimate"."""
    factor = getattr(estimator, "rate_factor", None)
    return isinstance(factor, str) and factor == "estimate"


class ReportedParams(NamedTuple):
    """A model's parameters as users see them, which are functions of the fitted ones."""

    names: pd.Index
    values: Floats
    jacobian: Floats  # (n_reported, n_fitted): their derivatives in the fitted ones


class ModelFitter(MeasuresMixin, LikelihoodScoreMixin, SurvivalFitter):
    """A fitter by maximum likelihood. A subclass supplies its `_method` and reports its fit."""

    copula: Copula | None
    robust: bool
    rate_factor: RateFactor = 1.0
    summary: Any  # a frame, which each subclass has as a property
    _takes_cause = True
    _takes_unknown_cause = True
    _takes_rates_at_exit = True

    def _allows_death_at_zero(self) -> bool:
        """Return whether the chosen model's hazard at time 0 is finite and positive."""
        raise NotImplementedError

    def _reported(self) -> ReportedParams:
        """Return the parameters in the order, and on the scale, that users see them."""
        raise NotImplementedError

    # Fitting

    def _with_own_rules(self, patients: Patients) -> Patients:
        """Multiply the population's rates by a fixed rate factor."""
        patients = super()._with_own_rules(patients)
        if estimates_rate_factor(self):
            return patients
        factor = self.rate_factor
        is_number = isinstance(factor, Real) and not isinstance(factor, bool)
        if not (is_number and 0 < float(factor) < np.inf):
            raise InputError(
                f"rate_factor must be a positive number or 'estimate', not {factor!r}. For a "
                "factor that differs between patients, use RateTable.scaled.",
                argument="rate_factor",
            )
        return patients.under(rate_factor=patients.rules.rate_factor * float(factor))

    def _make_study(self, patients: Patients) -> Study:
        """Also refuse data that the options cannot fit."""
        check_choice(self.robust, "robust", (False, True))
        study = super()._make_study(patients)
        cohort = patients.cohort
        if estimates_rate_factor(self):
            cohort.population.require_cumulative("rate_factor='estimate'")
        if not self._allows_death_at_zero():
            reject(
                cohort.event & (cohort.time == 0) & (cohort.frequency_weight > 0),
                patients.columns["durations"],
                "is 0 for a death, where this model's hazard is 0 or infinite,",
                "Give those deaths half a day, or use a model with a finite hazard at 0.",
            )
        return study

    def _store_fit(self, fitted: Fitted) -> Self:
        self._fitted_options = copy.deepcopy(self.get_params(deep=False))
        if estimates_rate_factor(self):  # so that every later result has the scaled rates
            fitted.study = fitted.study.scaled(cast(ModelCurve, fitted.curve).fit.rate_factor)
        return super()._store_fit(fitted)

    @property
    def _model_fit(self) -> ModelFit:
        return self._curve.fit

    # The parameters and the likelihood

    @property
    def params_(self) -> pd.Series:
        """The estimated parameters."""
        reported = self._reported()
        return pd.Series(reported.values, reported.names, name="coef")

    @property
    def variance_matrix_(self) -> pd.DataFrame:
        """Their covariance: from the observed information, or the sandwich if it is robust."""
        names, _, jacobian = self._reported()
        # Any random effects and the log rate factor come after the reported parameters.
        covariance = self._model_fit.covariance[: len(names), : len(names)]
        return pd.DataFrame(jacobian @ covariance @ jacobian.T, names, names)

    @property
    def standard_errors_(self) -> pd.Series:
        """Their standard errors; NaN for one that the lasso holds at 0."""
        reported = self._reported()
        return pd.Series(self._standard_errors(reported), reported.names, name="se")

    def _standard_errors(self, reported: ReportedParams) -> Floats:
        errors = np.sqrt(self._curve.variance(reported.jacobian))
        return np.where((errors == 0) & (reported.values == 0), np.nan, errors)

    @property
    def log_likelihood_(self) -> float:
        """The log-likelihood, with its population terms and with densities per year.

        It can therefore be compared across copulas. It is NaN if the fit did not converge, so
        that no criterion prefers such a fit.
        """
        return self._model_fit.log_likelihood if self.converged_ else np.nan

    @property
    def excess_log_likelihood_(self) -> float:
        """`log_likelihood_` without its term -Σ Λ_P, as Stata prints it."""
        cohort = self._curve.cohort
        return self.log_likelihood_ + float(cohort.weight @ expected_deaths_by_row(cohort))

    @property
    def AIC_(self) -> float:
        """Akaike's information criterion, counting every parameter that is not held at 0.

        A smooth or a random effect counts for its effective degrees of freedom.
        """
        return 2 * float(self._model_fit.edf.sum()) - 2 * self.log_likelihood_

    @property
    def BIC_(self) -> float:
        """The Bayesian information criterion, with the number of patients as the sample size."""
        penalty = float(np.log(self._curve.cohort.size) * self._model_fit.edf.sum())
        return penalty - 2 * self.log_likelihood_

    @property
    def converged_(self) -> bool:
        """Whether the fit reached a maximum of the likelihood."""
        return self._model_fit.converged

    @property
    def rate_factor_(self) -> pd.DataFrame:
        """The factor on the population's rates, as one row of estimates; exact if it was fixed."""
        fit = self._model_fit
        # The logarithm of an estimated factor is the last parameter.
        variance = fit.covariance[-1, -1] if fit.spec.estimates_rate_factor else 0.0
        return rate_factor_frame(self._study.rules.rate_factor, variance, self._study.interval)

    def _rate_factor_line(self) -> dict[str, str]:
        """Return a printed summary's line for the rate factor, or none if that is fixed at 1."""
        factor, _, lower, upper = self.rate_factor_.iloc[0]
        if self._model_fit.spec.estimates_rate_factor:
            return {"rate factor": f"{factor:.3g} ({lower:.3g}, {upper:.3g})"}
        return {} if factor == 1 else {"rate factor": f"{factor:.3g}"}

    def print_summary(self, decimals: int = 2) -> None:
        """Print the fit and its `summary`."""
        cohort, fit = self._curve.cohort, self._model_fit
        lines = {
            "model": " ".join(repr(type(self)(**self._fitted_options)).split()),
            "patients": f"{cohort.size:,.10g}",
            "deaths": f"{cohort.frequency_weight @ cohort.event:,.10g}",
            "log-likelihood": f"{self.log_likelihood_:.{decimals}f}",
            "AIC": f"{self.AIC_:.{decimals}f}",
            "converged": str(self.converged_),
        }
        if fit.spec.uses_sandwich:
            lines["variance"] = "robust"
        lines |= self._rate_factor_line()
        print("\n".join(f"{name:>14} = {value}" for name, value in lines.items()))
        print("\n".join(f"Warning: {warning}" for warning in fit.problems + fit.cautions))
        print(self.summary.to_string(float_format=f"{{:.{decimals}f}}".format))

    def _wald_columns(
        self, coef: Floats, error: Floats, lower: Floats, upper: Floats, null: Floats
    ) -> dict[str, Floats]:
        """Return the columns of lifelines' summary, with Wald's tests against `null`."""
        level = self._study.level
        z = (coef - null) / error
        p = 2 * ndtr(-np.abs(z))
        with np.errstate(divide="ignore"):
            surprise = -np.log2(p)
        return {
            "coef": coef,
            "se(coef)": error,
            f"coef lower {level}": lower,
            f"coef upper {level}": upper,
            "cmp to": null,
            "z": z,
            "p": p,
            "-log2(p)": surprise,
        }

    def log_likelihood_ratio_test(self, other: "ModelFitter") -> StatisticalResult:
        """Test the smaller of this model and `other`, fitted to the same rows, against the larger.

        Models that are not nested are refused.
        """
        if not isinstance(other, ModelFitter):
            raise TypeError(f"`other` must be another fitted excess hazard model, not {other!r}.")
        smaller, larger = order_nested(self._model_fit, other._model_fit)
        return statistical_result([likelihood_ratio_test(smaller, larger)])

    # The hazard

    def hazard_at_times(self, times: Times, label: str | None = None) -> pd.Series:
        """The excess hazard of the fitter's own curve, per time unit, at these times."""
        return self._fitted.series(times, label, lambda at: self._hazard_and_limits(at)[0])

    @property
    def hazard_(self) -> pd.DataFrame:
        """The excess hazard on the timeline."""
        return self._fitted.frame(self._hazard_and_limits(self.timeline)[0])

    @property
    def confidence_interval_hazard_(self) -> pd.DataFrame:
        """The limits of the excess hazard on the timeline."""
        return self._fitted.limits_frame(self.timeline, self._hazard_and_limits(self.timeline)[1])

    def _hazard_and_limits(self, times: Floats) -> tuple[Floats, tuple[Floats, Floats]]:
        hazard, variance = self._curve.hazard(times)
        return hazard, limits_on(hazard, variance, "log", self._study.interval)

    # Plots

    def plot_hazard(self, **kwargs: Any) -> Axes:
        """Draw the excess hazard; options are as in `plot_survival_function`."""
        if "iloc" not in kwargs and self.timeline[0] == 0 and len(self.timeline) > 1:
            # Time 0 is left out, since the hazard there may be infinite.
            kwargs.setdefault("loc", slice(self.timeline[1], self.timeline[-1]))
        times = self._plot_times()
        shown = self._shown(times, *self._hazard_and_limits(times), self.hazard_at_times)
        return plot_curve(shown, "hazard", kwargs)

    def plot_standardized(
        self,
        times: Times | None = None,
        X: FrameLike | None = None,
        *,
        measure: MeasureName = "net_survival",
        versus: FrameLike | None = None,
        contrast: ContrastName = "difference",
        given: float | None = None,
        weights: Column | None = None,
        ax: Axes | None = None,
        **kwargs: Any,
    ) -> Axes:
        """Draw `standardized` over time, with its interval. `kwargs` go to ``plot``."""
        if times is None:
            times = self.timeline[self.timeline > (given or 0)]
        estimates = self.standardized(
            times,
            X,
            measure=measure,
            versus=versus,
            contrast=contrast,
            given=given,
            weights=weights,
        )
        label, null = MEASURES[measure].label, None
        if versus is not None:
            label = f"{label}: {contrast}"
            null = 1.0 if contrast == "ratio" else 0.0
        return plot_estimates(estimates, (self._study.time_label, label), null, ax, kwargs)

    def plot_fit(self, by: Column | None = None, *, ax: Axes | None = None) -> Axes:
        """Draw the model's mean net survival over Pohar Perme's estimate, in each group.

        Under a copula the estimate is the generalised one. `by` names a covariate of the model,
        or has a label for each fitted row.
        """
        curve = self._curve
        # A fit keeps only the covariates that are in its model.
        covariates = pd.DataFrame(getattr(self._study.encode, "training", {}), self._fitted.index)
        if isinstance(by, str) and by not in covariates:
            raise InputError(f"{by!r} is not in the model. Give its values, as by=df[{by!r}].")
        labels, members = Rows(covariates).groups(by, "by")
        frames = {}
        for label, rows in zip(labels, members, strict=True):
            fitted_rows = np.flatnonzero(np.isin(curve.cohort.rows, rows))
            if len(fitted_rows):
                times, modelled, estimate = compare_with_nonparametric(curve, fitted_rows)
                limits = self._study.interval(estimate)
                frame = summary_frame(times, estimate.survival, estimate.std_error, limits)
                frames[label] = frame.assign(model=modelled)
        title = None if by is None else ", ".join(map(str, labels.names))
        return plot_model_fit(frames, title, self._study.time_label, ax)


def rate_factor_frame(factor: float, log_variance: float, interval: Interval) -> pd.DataFrame:
    """Return one row of estimates for a rate factor, from the variance of its logarithm."""
    value, variance = np.array([factor]), np.array([factor**2 * log_variance])
    limits = limits_on(value, variance, "log", interval)
    return summary_frame(value, value, np.sqrt(variance), limits).set_axis(["rate_factor"])


def statistical_result(
    tests: Sequence[ChiSquaredTest], names: list[str] | None = None
) -> StatisticalResult:
    """Return lifelines' result: of one test as numbers, or of tests with `names` as arrays."""
    statistic: Any = np.array([test.statistic for test in tests], dtype=float)
    degrees: Any = np.array([test.degrees_of_freedom for test in tests], dtype=float)
    p: Any = np.where(degrees > 0, chdtrc(degrees, statistic), 1)  # a lasso may leave 0 degrees
    if not (degrees % 1).any():
        degrees = degrees.astype(int)
    if names is None:
        p, statistic, degrees = p.item(), statistic.item(), degrees.item()
    return StatisticalResult(
        p,
        statistic,
        names,
        test_name=tests[0].name,
        degrees_freedom=degrees,
        null_distribution="chi squared",
    )
