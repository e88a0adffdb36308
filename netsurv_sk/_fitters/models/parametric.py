"""`ParametricNetSurvival`: its options, and its parameters under lifelines' names."""

import re
from dataclasses import KW_ONLY, dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, cast

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from scipy.special import expit

from netsurv_sk._columns.checks import query_times
from netsurv_sk._columns.types import Column, FrameLike, Times
from netsurv_sk._copulas.base import Copula
from netsurv_sk._core.arrays import Bools, Floats
from netsurv_sk._core.errors import InputError, check_choice
from netsurv_sk._curves.uncertainty.intervals import CiMethod, limits_on
from netsurv_sk._fitters.frames import CAUSES, summary_by_cause
from netsurv_sk._fitters.models.base import (
    ModelFitter,
    RateFactor,
    ReportedParams,
    estimates_rate_factor,
)
from netsurv_sk._fitters.study import Study, frozen_copula
from netsurv_sk._intake.design import JointEncoder
from netsurv_sk._intake.patients import Patients
from netsurv_sk._likelihood.distributions import (
    CURE_FORMS,
    CURE_PARAMETER,
    CureForm,
    ParameterCovariates,
)
from netsurv_sk._likelihood.families import FAMILIES, DistributionName, LifetimeFamily
from netsurv_sk._methods.parametric import NO_COVARIATES, Parametric
from netsurv_sk._rates.at_exit import RatesAtExit
from netsurv_sk._rates.transformer import RateTableLike


@dataclass(repr=False, eq=False)
class ParametricNetSurvival(ModelFitter):
    """Parametric net survival under an assumed copula, by maximum likelihood.

    The curve extends past the end of follow-up. The parameters have lifelines' names and are
    attributes too, such as ``lambda_`` and ``rho_``; scales are in the rate table's `time_unit`.

    Parameters
    ----------
    distribution : str, default "weibull"
        Of the time to death from the disease. Or "exponential", "lognormal", "loglogistic",
        "generalized_gamma", "gamma" (of scale ``lambda_`` and shape ``alpha_``) or "gompertz"
        (whose hazard is ``exp(gamma_ * t / lambda_) / lambda_``).
    copula : Copula, optional
        Joins net survival and population survival. By default, independence.
    rate_table, alpha, label, max_age, max_time
        As in `PoharPermeFitter`; `rate_table` may also be a `RatesAtExit`.
    ci_method : {"log-log", "log", "plain"}, default "log-log"
        The scale of the delta-method intervals of survival.
    cure : {"mixture", "non-mixture"}, optional
        A share π never dies of the disease. With S the distribution's survival, net survival is
        π + (1 - π) S in a mixture, and π^(1 - S) otherwise. See `cure_fraction_`.
    robust : bool, default False
        Use the sandwich variance, as `sampling_weights` and `cluster` always do.
    rate_factor : float or "estimate", default 1
        As in `ExcessHazardRegression`.
    formula : str, optional
        Covariates on the logarithm of the scale, as in lifelines' AFT fitters: a coefficient is a
        log ratio of times. The fitter's own curve is then the mean over the fitted patients, and
        the parameters are laid out as those fitters' are, with positive ones as logarithms.
    cure_formula : str, optional
        Covariates on the logit of π.

    Attributes
    ----------
    summary : DataFrame
        Each parameter with its limits and Wald test, as in lifelines.
    params_, standard_errors_ : Series
        The parameters and their standard errors.
    variance_matrix_ : DataFrame
        Their covariance.
    lambda_, rho_, mu_, sigma_, ln_sigma_, alpha_, beta_, gamma_, cured_fraction_ : float
        Each parameter that the model has. With covariates, it is a Series of coefficients.
    cure_fraction_ : DataFrame
        With `cure`, the share who never die of the disease, and its limits.
    rate_factor_ : DataFrame
        The factor on the population's rates, with its limits.
    log_likelihood_, excess_log_likelihood_, AIC_, BIC_ : float
        The log-likelihood with and without its population term, and the information criteria.
    converged_ : bool
        Whether the fit reached a maximum.
    survival_function_, cumulative_hazard_, hazard_, confidence_interval_ : DataFrame
        The fitted curve, on the timeline.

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

    distribution: DistributionName = "weibull"
    copula: Copula | None = None
    rate_table: RateTableLike | RatesAtExit = None
    _: KW_ONLY
    alpha: float = 0.05
    label: str | None = None
    ci_method: CiMethod = "log-log"
    max_age: float | None = None
    max_time: float | None = None
    cure: CureForm | None = None
    robust: bool = False
    rate_factor: RateFactor = 1.0
    formula: str | None = None
    cure_formula: str | None = None

    if TYPE_CHECKING:  # a visible __getattr__ would make type checkers accept every attribute
        lambda_: ClassVar[Any]
        rho_: ClassVar[Any]
        mu_: ClassVar[Any]
        sigma_: ClassVar[Any]
        ln_sigma_: ClassVar[Any]
        alpha_: ClassVar[Any]
        beta_: ClassVar[Any]
        gamma_: ClassVar[Any]
        cured_fraction_: ClassVar[Any]
    else:

        def __getattr__(self, name: str) -> Any:
            """Give each fitted parameter as an attribute."""
            if "_result" in self.__dict__ and name in self._curve.model.names:
                value = self.params_[name]
                return value if self._has_covariates else float(value)
            return object.__getattribute__(self, name)

    def _family(self) -> LifetimeFamily:
        """Find the distribution, whatever its case, separators or British spelling."""
        by_letters = {name.replace("_", ""): name for name in FAMILIES}
        letters = re.sub("[-_ ]", "", str(self.distribution).casefold()).replace("ised", "ized")
        name = by_letters.get(letters, letters)
        check_choice(name, "distribution", FAMILIES)
        return FAMILIES[name]

    def _allows_death_at_zero(self) -> bool:
        return self._family().allows_death_at_zero

    def _method(self, patients: Patients) -> Parametric:
        check_choice(self.cure, "cure", (None, *CURE_FORMS))
        if self.cure is None and self.cure_formula is not None:
            raise InputError("`cure_formula` needs a cure model: add cure='mixture'.")
        copula = frozen_copula(self.copula)
        return Parametric(
            self._family(), self.cure, copula, self.robust, estimates_rate_factor(self)
        )

    def _make_study(self, patients: Patients) -> Study:
        """Add the design matrices of any formulas to the cohort."""
        study = super()._make_study(patients)
        formulas = self.formula, self.cure_formula
        if formulas == (None, None):
            return study
        encoder = JointEncoder(["1" if formula is None else formula for formula in formulas])
        cohort = encoder.fit(patients)
        of_scale, of_cure = (
            ParameterCovariates(span, part.names)
            for span, part in zip(encoder.spans, encoder.parts, strict=True)
        )
        method = replace(
            cast(Parametric, study.method),
            scale_covariates=of_scale,
            cure_covariates=of_cure,
            problems=encoder.problems(cohort.event, cohort.ever_at_risk()),
            cautions=encoder.cautions(),
        )
        return replace(study, method=method, cohort=cohort, encode=encoder)

    @property
    def _has_covariates(self) -> bool:
        return bool(self._curve.design.shape[1])

    def _linear_coefficients(self) -> tuple[list[tuple[str, str]], Floats, Floats]:
        """Return labels (parameter, covariate), coefficients, and their Jacobian in those fitted.

        Positive parameters are logarithms here, and the cure fraction is a logit.
        """
        model = self._curve.model
        distribution = model.distribution if model.has_cure else model
        scale, *others = distribution.family.parameters
        # Each parameter's name, its covariates, and the sign that turns fitted into reported.
        parts = [(scale.name, distribution.covariates, 1)]
        parts += [(parameter.name, NO_COVARIATES, parameter.sign) for parameter in others]
        if model.has_cure:
            parts.append((CURE_PARAMETER, model.covariates, 1))
        labels = [
            (name, column)
            for name, covariates, _ in parts
            for column in ("Intercept", *covariates.names)
        ]
        jacobian = block_diag(*(sign * covariates.unscaling() for _, covariates, sign in parts))
        values = jacobian @ self._model_fit.params
        values[0] += np.log(self._curve.per_year)  # the scale was fitted in years
        return labels, values, jacobian

    def _is_exponentiated(self) -> Bools:
        """Return which reported parameters are exponentials of the linear coefficients."""
        names = self._curve.model.names
        if self._has_covariates:
            return np.zeros(len(names), dtype=bool)
        parameters = cast(Parametric, self._study.method).family.parameters
        positive = {parameter.name for parameter in parameters if parameter.positive}
        return np.array([name in positive for name in names])

    def _reported(self) -> ReportedParams:
        """With covariates these are the linear coefficients, and without, the natural values."""
        labels, values, jacobian = self._linear_coefficients()
        if self._has_covariates:
            names = pd.MultiIndex.from_tuples(labels, names=["param", "covariate"])
            return ReportedParams(names, values, jacobian)
        exponentiated = self._is_exponentiated()
        with np.errstate(over="ignore"):
            natural = np.where(exponentiated, np.exp(values), values)
        derivatives = np.where(exponentiated, natural, 1)
        if self._curve.model.has_cure:
            natural[-1] = expit(values[-1])
            derivatives[-1] = expit(values[-1]) * expit(-values[-1])
        names = pd.Index(self._curve.model.names)
        return ReportedParams(names, natural, derivatives[:, None] * jacobian)

    @property
    def summary(self) -> pd.DataFrame:
        """lifelines' table of parameters. Positive ones have intervals on the log scale."""
        reported = self._reported()
        coef, error = reported.values, self._standard_errors(reported)
        exponentiated = self._is_exponentiated()
        lower, upper = np.where(
            exponentiated,
            limits_on(coef, error**2, "log", self._study.interval),
            limits_on(coef, error**2, "plain", self._study.interval),
        )
        null = np.where(exponentiated, 1.0, 0.0)
        if self._curve.model.has_cure and not self._has_covariates:
            lower[-1], upper[-1] = self.cure_fraction_[["lower", "upper"]].iloc[0]
            null[-1] = np.nan  # 0 is on the boundary, where Wald's test does not hold
        return pd.DataFrame(self._wald_columns(coef, error, lower, upper, null), reported.names)

    @property
    def cure_fraction_(self) -> pd.DataFrame:
        """The share who never die of the disease, with the columns of `summary_at_times`."""
        if not self._curve.model.has_cure:
            raise AttributeError("Only a model fitted with `cure` has a cure fraction.")
        return self.standardized(measure="cure_fraction")

    def crude_mortality(
        self, times: Times, X: FrameLike | None = None, *, weights: Column | None = None
    ) -> pd.DataFrame:
        """The probabilities of death from the disease and from other causes, under the copula.

        Parameters
        ----------
        times : array-like
            Times from diagnosis.
        X : DataFrame, optional
            The patients to average over; by default, those fitted.
        weights : column name or array-like, optional
            As in `standardized`.

        Returns
        -------
        DataFrame
            ``estimate``, ``std_error``, ``lower`` and ``upper``, by cause and time.
        """
        queries = [self._query(f"crude_{cause}", times, None) for cause in CAUSES]
        means = [self._mean_and_gradient(query, X, weights) for query in queries]
        values = np.array([mean for mean, _ in means])
        variances = self._curve.variance(np.array([gradient for _, gradient in means]))
        return summary_by_cause(query_times(times), values, variances, self._study.alpha)
