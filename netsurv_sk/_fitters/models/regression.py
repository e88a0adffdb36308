"""`ExcessHazardRegression`: its options, and its results as frames, tests and plots.

`_intake/design.py` makes its design matrix, and `_methods/regression.py` fits it.
"""

import copy
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from functools import wraps
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, Literal, Self, TypeAlias, cast, get_args

import numpy as np
import pandas as pd
from lifelines.statistics import StatisticalResult
from numpy.typing import ArrayLike

from netsurv_sk._columns.checks import query_times
from netsurv_sk._columns.rows import Rows, as_list
from netsurv_sk._columns.types import Column, FrameLike, Times
from netsurv_sk._copulas.base import Copula
from netsurv_sk._core.arrays import Floats
from netsurv_sk._core.errors import (
    EstimateWarning,
    InputError,
    check_choice,
    collected_warnings,
    listing,
    warn,
)
from netsurv_sk._core.normal import normal_quantile
from netsurv_sk._curves.models.measures import MEASURES
from netsurv_sk._curves.uncertainty.intervals import CiMethod, limits_on, plain_interval
from netsurv_sk._fitters.fitted import Fitted
from netsurv_sk._fitters.frames import plain_frame, summary_frame, survival_frame
from netsurv_sk._fitters.models.base import (
    ModelFitter,
    RateFactor,
    ReportedParams,
    estimates_rate_factor,
    statistical_result,
)
from netsurv_sk._fitters.models.covariates import FittedCovariates
from netsurv_sk._fitters.study import Study, frozen_copula
from netsurv_sk._intake.design import DesignEncoder
from netsurv_sk._intake.formula import CURVED_TERM
from netsurv_sk._intake.patients import Patients
from netsurv_sk._intake.times import one_time
from netsurv_sk._methods.model_checks import (
    deviance_residuals,
    martingale_residuals,
    schoenfeld_residuals,
)
from netsurv_sk._methods.regression import BASELINES, BaselineName, Regression
from netsurv_sk._plots.axes import Axes, axis, plain_text
from netsurv_sk._plots.models import (
    forest_plot,
    new_axis,
    plot_estimates,
    plot_ranked,
    plot_surface,
)
from netsurv_sk._rates.at_exit import RatesAtExit
from netsurv_sk._rates.transformer import RateTableLike

# The name of one term or column, or of several.
Names: TypeAlias = Hashable | Iterable[Hashable]
ResidualKind: TypeAlias = Literal[
    "martingale", "deviance", "score", "delta_beta", "schoenfeld", "scaled_schoenfeld"
]
SurfaceMeasure: TypeAlias = Literal["excess_hazard", "net_survival"]
# Arguments of `fit` that show a call in the style of lifelines' regression fitters.
LIFELINES_ARGUMENTS = {"df", "formula", "robust", "strata", "show_progress"}
MAX_DF = 20
RATIO_LABEL = "Excess hazard ratio"


@dataclass(repr=False, eq=False)
class ExcessHazardRegression(ModelFitter):
    """A regression on the excess hazard, under an assumed copula, as scikit-learn expects it.

    The excess hazard is ``baseline(t) * exp(x·β)``. The curve that the fitter itself reports
    (`survival_function_`, `summary_at_times` and the like) is standardised: the mean net survival
    of the fitted patients. For lifelines' regression calls, see `ExcessHazardFitter`.

    Parameters
    ----------
    formula : str, optional
        The covariates, in formulaic's notation, as ``"age + C(stage)"``; ``offset(x)`` adds x
        with the coefficient 1. By default, every numeric column but those that hold the outcome,
        entry or weights. The data choose how far to penalise three more kinds of term:
        ``s(x, k=10)``, a smooth with `k` knots; ``te(x, y, k=5)``, a smooth surface; and
        ``re(group)``, a random effect. ``by=factor`` gives each level its own smooth. ``_t`` is
        follow-up time, and a smooth of it takes the baseline's place: try ``"te(_t, age)"`` first.
    baseline : {"spline", "piecewise", "weibull", "royston-parmar"}, default "spline"
        The log hazard is a natural cubic spline, constant on intervals, or linear in log time;
        or the log cumulative hazard is a natural cubic spline in log time. Only the last two
        extend past the end of follow-up.
    breakpoints : array-like, optional
        The spline's inner knots, or the times that end the intervals. By default, ``df - 1``
        quantiles of the times of death.
    copula : Copula, optional
        Joins net survival and population survival. By default, independence.
    penalizer : float, default 0
        A penalty on the coefficients of the standardised covariates, per patient, as in
        lifelines. The baseline is not penalised.
    rate_table, alpha, label, max_age, max_time
        As in `PoharPermeFitter`; `rate_table` may also be a `RatesAtExit`.
    time_varying : str or list of str, optional
        Terms or columns whose effect varies with time, in the baseline's form. Their plain
        coefficient is then the effect at diagnosis (for "weibull", at one year; for
        "royston-parmar", on the cumulative hazard at the last knot): see `hazard_ratio_at_times`.
    ci_method : {"log-log", "log", "plain"}, default "log-log"
        The scale of the delta-method intervals of probabilities.
    df : int, optional
        The number of intervals between knots, as in Stata's stpm2. By default 4, or fewer with
        under 200 deaths; one more with `cure`.
    time_varying_df : int, optional
        The same for the time-varying effects of "royston-parmar". By default they have the
        baseline's knots.
    cure : bool, default False
        For "royston-parmar": there is no excess hazard after the last knot (Andersson's model).
    strata : str or list of str, optional
        Columns whose combinations each have their own baseline, on the same knots.
    l1_ratio : float, default 0
        The lasso's share of the penalty: 0 is ridge, and 1 is the lasso.
    robust : bool, default False
        Use the sandwich variance, as `sampling_weights` and `cluster` always do.
    rate_factor : float or "estimate", default 1
        The patients die of other causes at this multiple of the table's rates. See `rate_factor_`.
        Without `cause`, an estimate rests on the model's form.

    Attributes
    ----------
    summary : DataFrame
        Each coefficient with its hazard ratio, limits and Wald test, as in lifelines.
    params_, standard_errors_ : Series
        The coefficients, with the baseline's last, and their standard errors.
    variance_matrix_ : DataFrame
        Their covariance.
    hazard_ratios_ : Series
        The excess hazard ratios of the ordinary terms. `coef_` holds their logarithms.
    edf_ : Series
        Each term's effective degrees of freedom.
    random_sd_, random_effects_ : DataFrame
        The standard deviation of each random effect, and the effect of each group.
    rate_factor_ : DataFrame
        The factor on the population's rates, with its limits.
    log_likelihood_, excess_log_likelihood_, AIC_, BIC_ : float
        The log-likelihood with and without its population term, and the information criteria.
    converged_ : bool
        Whether the fit reached a maximum.
    survival_function_, cumulative_hazard_, hazard_, confidence_interval_ : DataFrame
        The fitted patients' mean curve, on the timeline.

    References
    ----------
    Estève, Benhamou, Croasdale and Raymond (1990). Relative survival and the estimation of net
    survival: elements for further discussion. Statistics in Medicine 9, 529-538.

    Royston and Parmar (2002). Flexible parametric proportional-hazards and proportional-odds
    models for censored survival data, with application to prognostic modelling and estimation of
    treatment effects. Statistics in Medicine 21, 2175-2197.

    Fauvernier, Remontet, Uhry, Bossard and Roche (2019). survPen: an R package for hazard and
    excess hazard modelling with multidimensional penalized splines. Journal of Open Source
    Software 4(40), 1434.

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
    baseline: BaselineName = "spline"
    breakpoints: Times | None = None
    copula: Copula | None = None
    penalizer: float = 0.0
    rate_table: RateTableLike | RatesAtExit = None
    _: KW_ONLY
    time_varying: Names | None = None
    alpha: float = 0.05
    label: str | None = None
    ci_method: CiMethod = "log-log"
    max_age: float | None = None
    max_time: float | None = None
    df: int | None = None
    time_varying_df: int | None = None
    cure: bool = False
    strata: Names | None = None
    l1_ratio: float = 0.0
    robust: bool = False
    rate_factor: RateFactor = 1.0

    # Fitting

    if not TYPE_CHECKING:  # type checkers see the inherited signature, which is the true one

        @wraps(ModelFitter.fit)
        def fit(self, *args: Any, **kwargs: Any) -> Self:
            _refuse_lifelines_call(args, kwargs)
            return super().fit(*args, **kwargs)

    def _allows_death_at_zero(self) -> bool:
        return self.baseline in ("spline", "piecewise")

    def _method(self, patients: Patients) -> Regression:
        """Check the options that do not depend on the formula, and return them as a method."""
        self._check_baseline_options()
        if not (isinstance(self.penalizer, Real) and 0 <= float(self.penalizer) < np.inf):
            raise InputError(f"penalizer must be a number from 0, not {self.penalizer!r}.")
        if not (isinstance(self.l1_ratio, Real) and 0 <= float(self.l1_ratio) <= 1):
            raise InputError(f"l1_ratio must lie between 0 and 1, not {self.l1_ratio!r}.")
        points = None if self.breakpoints is None else query_times(self.breakpoints, "breakpoints")
        return Regression(
            baseline=self.baseline,
            breakpoints=points,
            df=self.df,
            time_varying_df=self.time_varying_df,
            cure=bool(self.cure),
            ridge=self.penalizer * (1 - self.l1_ratio),
            lasso=self.penalizer * self.l1_ratio,
            robust=self.robust,
            copula=frozen_copula(self.copula),
            estimates_rate_factor=estimates_rate_factor(self),
        )

    def _check_baseline_options(self) -> None:
        """Raise if the baseline's options are invalid, or do not go together."""
        check_choice(self.baseline, "baseline", BASELINES)
        check_choice(self.cure, "cure", (False, True))
        if self.baseline == "weibull" and not (self.breakpoints is None and self.df is None):
            raise InputError("A Weibull baseline has no breakpoints or df: leave them out.")
        if self.breakpoints is not None and self.df is not None:
            raise InputError("Give `breakpoints` or `df`, not both: each sets the knots.")
        if self.baseline != "royston-parmar" and (self.cure or self.time_varying_df is not None):
            raise InputError("`cure` and `time_varying_df` need baseline='royston-parmar'.")
        least = 2 if self.cure else 1
        for name, df in ("df", self.df), ("time_varying_df", self.time_varying_df):
            if df is not None and not (isinstance(df, Integral) and least <= df <= MAX_DF):
                raise InputError(f"{name} must be a whole number, {least} to {MAX_DF}, not {df!r}.")

    def _make_study(self, patients: Patients) -> Study:
        """Add the design matrix to the cohort, and its layout to the method."""
        study = super()._make_study(patients)
        encoder = DesignEncoder(self.formula, as_list(self.strata))
        cohort = encoder.fit(patients)
        self._check_penalised_terms(encoder)
        method = replace(
            cast(Regression, study.method),
            layout=encoder.layout(self._time_varying_columns(encoder)),
            problems=encoder.problems(cohort.event, cohort.ever_at_risk()),
            cautions=encoder.cautions(),
        )
        return replace(study, method=method, cohort=cohort, encode=encoder)

    def _check_penalised_terms(self, encoder: DesignEncoder) -> None:
        """Refuse the options that cannot go with the formula's smooths and random effects."""
        if (encoder.smooths or encoder.random_terms) and self.penalizer * self.l1_ratio:
            raise InputError("The lasso cannot go with s(), te() or re(). Use l1_ratio=0.")
        time_smooths = [smooth.name for smooth in encoder.smooths if smooth.time_knots]
        has_knots = self.df is not None or self.breakpoints is not None
        uses_knots = bool(as_list(self.time_varying) or encoder.strata)
        if time_smooths and (self.baseline != "spline" or (has_knots and not uses_knots)):
            raise InputError(
                f"{time_smooths[0]} takes the baseline's place, so leave out `baseline`, `df` and "
                "`breakpoints`. Its own knots are set by k."
            )

    def _time_varying_columns(self, encoder: DesignEncoder) -> list[int]:
        """Return the design's columns of the terms in `time_varying`."""
        columns: set[int] = set()
        for name in map(encoder.canonical_name, as_list(self.time_varying)):
            if name not in encoder.columns_of:
                hint = " A smooth varies with time as te(_t, x)." if encoder.smooths else ""
                known = listing(encoder.columns_of, 30) or "it has no ordinary ones"
                raise InputError(f"The model has no term {name!r}: {known}.{hint}")
            columns.update(encoder.columns_of[name])
        return sorted(columns)

    @property
    def _covariates(self) -> FittedCovariates:
        return FittedCovariates(self._study, self._curve)

    # Coefficients

    def _reported(self) -> ReportedParams:
        """The ordinary covariates come first, then the baseline and strata, then the smooths."""
        covariates = self._covariates
        model = covariates.model
        # `x_column_of` is 0 for the baseline's parameters, and 1 to n_strata for the strata's.
        section = np.where(model.x_column_of <= model.n_strata, 1, 0)
        for places in model.smooth_params.values():
            section[places] = 2
        order = np.argsort(section, kind="stable")
        jacobian = model.unscaling()[order]
        names = pd.Index([model.names[k] for k in order], name="covariate")
        return ReportedParams(names, jacobian @ covariates.params, jacobian)

    @property
    def summary(self) -> pd.DataFrame:
        """lifelines' table. ``exp(coef)`` is the excess hazard ratio; the baseline comes last.

        The row ``baseline`` is the log hazard per year at diagnosis when every covariate is 0
        (for "weibull", at one year; for "royston-parmar", the log cumulative hazard at the last
        knot). The rows with a time, and those of strata, are differences from it. Each smooth
        or random effect has one row, which holds only ``edf``: see `edf_`.
        """
        reported = self._reported()
        coef, error = reported.values, self._standard_errors(reported)
        lower, upper = plain_interval(coef, error**2, self._study.alpha)
        wald = self._wald_columns(coef, error, lower, upper, null=np.zeros(len(coef)))
        level = self._study.level
        with np.errstate(over="ignore"):
            columns = {"coef": wald.pop("coef"), "exp(coef)": np.exp(coef)}
            for name in "se(coef)", f"coef lower {level}", f"coef upper {level}":
                columns[name] = wald.pop(name)
            columns[f"exp(coef) lower {level}"] = np.exp(lower)
            columns[f"exp(coef) upper {level}"] = np.exp(upper)
        columns |= wald
        # One block of numbers makes a frame faster than separate columns do.
        frame = pd.DataFrame(np.column_stack(list(columns.values())), reported.names, list(columns))

        penalised = list(dict.fromkeys(penalty.term for penalty in self._curve.model.penalties))
        if not penalised:
            return frame
        n_in_smooths = sum(map(len, self._covariates.model.smooth_params.values()))
        edf_rows = self.edf_[penalised].to_frame().rename_axis(frame.index.name)
        return pd.concat([frame.iloc[: len(frame) - n_in_smooths], edf_rows])

    @property
    def hazard_ratios_(self) -> pd.Series:
        """The covariates' excess hazard ratios."""
        return self.summary["exp(coef)"].iloc[: len(self._covariates.columns)]

    @property
    def coef_(self) -> Floats:
        """The logarithms of `hazard_ratios_`, as an array."""
        return self._reported().values[: len(self._covariates.columns)]

    def standardized_survival(
        self, times: Times, X: FrameLike | None = None, *, weights: Column | None = None
    ) -> pd.DataFrame:
        """Marginal net survival: `standardized`, for its default measure."""
        if X is None and weights is None:
            return self.summary_at_times(times)
        if X is None:
            raise InputError("`weights` belongs to the rows of `X`: give those too.")
        rows, at = Rows(X), query_times(times)
        design = self._fitted.design(rows.frame)
        curve = self._curve.averaged_over(design, self._study.rules.weights_in_mean(rows, weights))
        return survival_frame(curve, at, curve.at(at), self._study.interval)

    # Smooths and random effects

    @property
    def edf_(self) -> pd.Series:
        """The effective degrees of freedom of each term, whose sum is the model's.

        A smooth's lie between those of a line, or a plane, and its number of coefficients.
        """
        covariates, fit = self._covariates, self._model_fit
        model = covariates.model
        term_of = {k: name for name, columns in covariates.fitted_terms().items() for k in columns}
        x_terms = np.array(["baseline", *(term_of.get(k, "baseline") for k in model.scaler.kept)])
        # Only an estimated rate factor keeps this first label.
        terms = np.full(len(fit.edf), "rate_factor", dtype=object)
        terms[: len(model.names)] = x_terms[model.x_column_of]
        for penalty in fit.spec.model.penalties:
            terms[penalty.places] = penalty.term
        edf = pd.Series(fit.edf, pd.Index(terms, name="term"), name="edf")
        return edf.groupby(level=0, sort=False).sum()

    @property
    def random_sd_(self) -> pd.DataFrame:
        """The standard deviation of each random effect, on the scale of the log excess hazard.

        The limits are where the marginal likelihood has fallen by half the χ² quantile, so the
        lower is 0 if the groups may not differ.
        """
        fit, terms = self._model_fit, self._covariates.encoder.random_terms
        # ρ holds the log smoothing parameters, the random effects' last. A random effect's
        # smoothing parameter is 1 / σ², so σ = exp(-ρ / 2) and the limits change places.
        rho = fit.log_smoothing
        drop = normal_quantile(self._study.alpha) ** 2 / 2
        rows = []
        for k in range(len(rho) - len(terms), len(rho)):
            error = low = high = np.nan
            if fit.converged and fit.marginal_likelihood is not None:
                error, low, high = fit.marginal_likelihood.uncertainty(rho, k, drop)
            sd, lower, upper = np.exp(-np.array([rho[k], high, low]) / 2)
            rows.append((sd, sd * error / 2, lower, upper))
        index = pd.Index([term.column for term in terms], name="group")
        return pd.DataFrame(rows, index, ["estimate", "std_error", "lower", "upper"], dtype=float)

    @property
    def random_effects_(self) -> pd.DataFrame:
        """Each group's log excess hazard ratio, shrunk towards 0, by group column and level."""
        fit, covariates = self._model_fit, self._covariates
        places = slice(len(covariates.params), len(fit.params))
        effects, variances = fit.params[places], fit.covariance.diagonal()[places]
        terms = covariates.encoder.random_terms
        labels = [(term.column, level) for term in terms for level in term.levels]
        # The first argument stands in for the times, whose index is replaced below.
        frame = plain_frame(effects, effects, variances, self._study.alpha)
        return frame.set_axis(pd.MultiIndex.from_tuples(labels, names=["group", "level"]))

    # Hazard ratios

    def hazard_ratio_at_times(self, column: str, times: Times) -> pd.DataFrame:
        """The excess hazard ratio of one row of `hazard_ratios_` at these times.

        The columns are those of `summary_at_times`. For "royston-parmar", where it depends on
        other time-varying effects, factors are at their reference level and numbers at their mean;
        it is NaN where either hazard is not positive. `column` may also be a covariate of a smooth:
        a number, for a rise of 1 from its median, or a factor's level, as ``"stage[T.2]"``.
        """
        covariates, at = self._covariates, query_times(times)
        changed, base = covariates.rows_to_compare(column)
        return self._ratio_frame(np.tile(changed, (len(at), 1)), base, at)

    def hazard_ratio_at_values(
        self,
        covariate: str,
        values: ArrayLike,
        *,
        reference: Hashable | None = None,
        time: float | None = None,
        at: Mapping[str, Any] | None = None,
    ) -> pd.DataFrame:
        """The excess hazard ratio over a covariate, through all the terms that hold it.

        Parameters
        ----------
        covariate : str
            A column of the fitted frame, such as "age" in ``"bs(age, df=4)"``.
        values : array-like
            Where to give the ratio.
        reference : optional
            The value whose ratio is 1; by default, the median or commonest.
        time : float, optional
            Needed if the effect varies with time.
        at : dict, optional
            Values of other covariates, which matter in interactions and with ``by=``. By default,
            the median or commonest.

        Returns
        -------
        DataFrame
            ``estimate``, ``std_error``, ``lower`` and ``upper``, by value.
        """
        covariates = self._covariates
        check_choice(covariate, "covariate", covariates.encoder.variables)
        index = pd.Index(np.atleast_1d(values), name=covariate)
        patient = covariates.typical_patients(1, at)
        if reference is not None:
            patient = patient.assign(**{covariate: reference})
        base = covariates.design_of(patient)[0]
        patients = covariates.typical_patients(len(index), at).assign(**{covariate: index})
        changed = covariates.design_of(patients)
        if time is None:
            with_time = [*covariates.layout.time_varying, *covariates.layout.time_smooth_columns]
            if (changed != base)[:, with_time].any():
                raise InputError(f"The effect of {covariate!r} varies with time: give `time`.")
            time = covariates.median_death_time
        times = np.full(len(index), one_time(time, "time"))
        return self._ratio_frame(changed, base, times).set_axis(index)

    @np.errstate(all="ignore")
    def _ratio_frame(self, changed: Floats, base: Floats, times: Floats) -> pd.DataFrame:
        """Return the hazard ratios of rows of a design to a `base` row, as a frame of estimates."""
        ratio, variance = self._covariates.hazard_ratios(changed, base, times)
        limits = limits_on(ratio, variance, "log", self._study.interval)
        return summary_frame(times, ratio, np.sqrt(variance), limits)

    # Tests and residuals

    def log_likelihood_ratio_test(self, other: ModelFitter | None = None) -> StatisticalResult:
        """Test the smaller of this model and `other`, fitted to the same rows, against the larger.

        Models that are not nested are refused. With no `other`, the test is that no covariate
        matters; it is Wald's if the variance is robust.
        """
        if other is not None:
            return super().log_likelihood_ratio_test(other)
        if not self._covariates.has_effects:
            raise InputError("The model has no covariates to test. Give another model to compare.")
        return statistical_result([self._covariates.method.test_no_effects(self._model_fit)])

    def proportional_hazard_test(self, terms: Names | None = None) -> StatisticalResult:
        """Test, for each term, that its excess hazard ratio is constant in time.

        The model is refitted without a penalty, with and without that term in `time_varying`.
        The test is the likelihood ratio's, or Wald's if the variance is robust. By default it
        takes every term that does not vary with time already. Of a smooth, it is the straight
        part that may vary.
        """
        covariates = self._covariates
        testable = covariates.time_constant_terms(with_single_columns=terms is not None)
        if terms is None:
            names = list(testable)
        else:
            names = [covariates.encoder.canonical_name(name) for name in as_list(terms)]
        for name in names:
            check_choice(name, "Each of `terms`", testable)
        if not names:
            raise InputError("The model has no term whose effect is constant in time, to test.")
        columns = [testable[name] for name in names]
        tests = covariates.method.test_proportional_hazards(self._model_fit, columns)
        for name, test in zip(names, tests, strict=True):
            if np.isnan(test.statistic):
                warn(
                    f"The test of {name!r} is NaN: with a time-varying effect, the model could not "
                    "be fitted. Use fewer knots.",
                    EstimateWarning,
                )
        return statistical_result(tests, names)

    def residuals(self, kind: ResidualKind = "martingale") -> pd.DataFrame:
        """The fitted rows' residuals, per unit of weight.

        Rows of one `id` that continue one another with the same covariates count as the first.

        Parameters
        ----------
        kind : str, default "martingale"
            "martingale" and "deviance" compare each death, from any cause, with the all-cause
            hazard. "score" is the log-likelihood's gradient, and "delta_beta" the row's influence
            on `params_`. "schoenfeld" and "scaled_schoenfeld" have a row for each death, and take
            time in proportion to patients times distinct times of death.

        Returns
        -------
        DataFrame
        """
        check_choice(kind, "kind", get_args(ResidualKind))
        fit, covariates = self._model_fit, self._covariates
        spec, cohort = fit.spec, fit.spec.cohort
        names, _, jacobian = self._reported()
        index = self._fitted.index[cohort.rows]
        if kind == "martingale":
            return pd.DataFrame({kind: martingale_residuals(spec, fit.params)}, index)
        if kind == "deviance":
            return pd.DataFrame({kind: deviance_residuals(spec, fit.params)}, index)
        if kind == "delta_beta":
            to_reported = fit.inverse_information[:, : len(names)] @ jacobian.T
            return pd.DataFrame(fit.scores() @ to_reported, index, names)
        if kind == "score":
            # The product drops any random effects' columns, and gives a dense array.
            scores = spec.likelihood().scores(fit.params) @ np.eye(len(fit.params), len(names))
            # By the chain rule, these are the scores in the reported parameters.
            return pd.DataFrame(np.linalg.solve(jacobian.T, scores.T).T, index, names)

        size = len(covariates.columns)
        x, strata = spec.design[:, covariates.columns], covariates.strata_of(spec.design)
        values = schoenfeld_residuals(spec, fit.params, x, strata)
        if kind == "scaled_schoenfeld":  # times the coefficients' covariance and the deaths
            inverse = fit.inverse_information[: len(names), : len(names)]
            covariance = jacobian[:size] @ inverse @ jacobian[:size].T
            values = values @ covariance * (cohort.weight @ cohort.event)
        return pd.DataFrame(values, index[cohort.event], names[:size])

    # Plots

    def plot(self, *, columns: Names | None = None, ax: Axes | None = None, **kwargs: Any) -> Axes:
        """Draw a forest plot of the excess hazard ratios, or of the given `columns`.

        Splines and time-varying effects have no one ratio: see `plot_hazard_ratio`. `kwargs` go
        to ``errorbar``. For the standardised curve, see `plot_survival_function`.
        """
        covariates = self._covariates
        if columns is None:
            shown, not_shown = covariates.forest_plot_rows()
        else:
            shown = [covariates.encoder.canonical_name(name) for name in as_list(columns)]
            not_shown = []
        ratios = self.summary.filter(like="exp(coef)")
        for name in shown:
            check_choice(name, "Each of `columns`", ratios.index)
        return forest_plot(ratios.loc[shown], not_shown, self._study.level, ax, kwargs)

    def plot_hazard_ratio(
        self,
        covariate: str,
        *,
        reference: Hashable | None = None,
        time: float | None = None,
        at: Mapping[str, Any] | None = None,
        ax: Axes | None = None,
        **kwargs: Any,
    ) -> Axes:
        """Draw an excess hazard ratio with its interval. `kwargs` go to ``plot``.

        A factor, one of its levels, or a number whose effect varies is drawn over time. Any other
        number, or one with `time` or `reference`, is drawn as by `hazard_ratio_at_values`, which
        takes `at`; in a smooth with time, by default at an early, a middle and a late time.
        """
        covariates = self._covariates
        encoder, comparisons = covariates.encoder, covariates.smooth_comparisons()
        name = encoder.canonical_name(covariate)
        drawable = [
            *covariates.numeric_variables,
            *(term for term in covariates.fitted_terms() if not CURVED_TERM.search(term)),
            *covariates.column_names,
            *(comparison.variable for comparison in comparisons.values()),
            *comparisons,
        ]
        check_choice(name, "covariate", dict.fromkeys(drawable))

        times = self.timeline[self.timeline > 0]
        columns = encoder.columns_of.get(name, [])
        levels = [
            label
            for label, comparison in comparisons.items()
            if comparison.variable == name and label != name
        ]
        is_time_varying = bool(set(columns) & set(covariates.layout.time_varying))
        prefers_time = (is_time_varying or bool(levels)) and time is None and reference is None
        if name not in covariates.numeric_variables or prefers_time:
            if at is not None:
                raise InputError("`at` needs a ratio over a number's values: give `time` too.")
            labels = levels if levels else covariates.fitted_names(columns)
            return self._plot_over_time(labels if labels else [name], times, ax, kwargs)

        curves = {"": time}  # from each curve's label to its time
        if time is None and encoder.in_time_smooth(name):
            per_year = self._curve.per_year
            years = [float(f"{t / per_year:.1g}") for t in covariates.death_times([15, 50, 85])]
            curves = {f"At {t:g} y": min(t * per_year, times[-1]) for t in years}
        values = covariates.values_to_draw(name)
        for label, when in curves.items():
            frame = self.hazard_ratio_at_values(name, values, reference=reference, time=when, at=at)
            style = {"label": label} | kwargs if label else kwargs
            plot_estimates(frame, (name, RATIO_LABEL), 1.0, ax, style, log=True)
        return axis(ax)

    def _plot_over_time(
        self, columns: list[str], times: Floats, ax: Axes | None, style: dict[str, Any]
    ) -> Axes:
        """Draw `hazard_ratio_at_times` for each of the `columns`."""
        axis_labels = self._study.time_label, RATIO_LABEL
        for column in columns:
            frame = self.hazard_ratio_at_times(column, times)
            labelled = {"label": plain_text(column)} | style
            plot_estimates(frame, axis_labels, 1.0, ax, labelled, log=True)
        return axis(ax)

    def _plot_as_time_varying(self, term: str) -> Axes:
        """Refit with a time-varying effect of `term`, and draw that in a new figure."""
        covariates, cohort = self._covariates, self._curve.cohort
        columns = covariates.time_constant_terms(with_single_columns=True)[term]
        study = replace(self._study, method=covariates.method.with_time_varying(columns))
        refitted = copy.copy(self)
        with collected_warnings():  # `proportional_hazard_test` has warned of this model already
            refitted._result = Fitted(study, pd.DataFrame(index=self._fitted.index))
        names = covariates.fitted_names(columns)
        if not names:  # the term is a smooth
            comparisons = covariates.smooth_comparisons()
            variables = covariates.encoder.smooth_variables.get(term, ())
            names = [name for name, each in comparisons.items() if each.variable in variables]
        times = np.linspace(0.1, 1, 100) ** 2 * cohort.time[cohort.event].max()
        return refitted._plot_over_time(names, times, new_axis(), {})

    def plot_random_effects(
        self, group: Hashable | None = None, *, ax: Axes | None = None, **kwargs: Any
    ) -> Axes:
        """Draw the groups' excess hazard ratios in order, with their limits.

        `group` is the column, by default the first. `kwargs` go to ``errorbar``.
        """
        columns = [term.column for term in self._covariates.encoder.random_terms]
        if not columns:
            raise InputError(
                "The model has no random effect. Add one to the formula, as re(group)."
            )
        if group is None:
            group = columns[0]
        check_choice(group, "group", columns)
        effects = self.random_effects_.xs(group)[["estimate", "lower", "upper"]]
        return plot_ranked(np.exp(effects), str(group), self._study.level, ax, kwargs)

    def plot_surface(
        self,
        covariate: str = "age",
        *,
        measure: SurfaceMeasure = "excess_hazard",
        at: Mapping[str, Any] | None = None,
        ax: Axes | None = None,
        **kwargs: Any,
    ) -> Axes:
        """Draw a measure over time and a number, as contours.

        Parameters
        ----------
        covariate : str, default "age"
            A numeric covariate of the model, drawn from its 1st to its 99th centile.
        measure : {"excess_hazard", "net_survival"}, default "excess_hazard"
            What the colours show.
        at : dict, optional
            Values of other covariates; by default, the median or commonest.
        ax : matplotlib axes, optional
        **kwargs
            They go to ``contourf``.

        Returns
        -------
        Axes
        """
        covariates = self._covariates
        check_choice(measure, "measure", get_args(SurfaceMeasure))
        if not covariates.numeric_variables:
            raise InputError("The model has no numeric covariate to draw a surface over.")
        check_choice(covariate, "covariate", covariates.numeric_variables)
        values = covariates.values_to_draw(covariate, 41)
        times = np.linspace(0.03, 1, 60) ** 2 * covariates.death_times([95])[0]
        patients = covariates.typical_patients(len(values), at).assign(**{covariate: values})
        with collected_warnings():  # the warning that these patients are in no group
            estimates = self.predict_summary(patients, times, measure=measure)["estimate"]
        surface = pd.DataFrame(estimates.to_numpy().reshape(len(values), -1), values, times)
        labels = self._study.time_label, covariate, MEASURES[measure].label
        return plot_surface(surface, labels, measure == "excess_hazard", ax, kwargs)


def _refuse_lifelines_call(args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
    """Raise if `fit` is called as ``CoxPHFitter.fit`` is: with a frame, and then column names."""
    by_keyword = any(name in LIFELINES_ARGUMENTS or name.endswith("_col") for name in kwargs)
    by_position = len(args) > 1 and isinstance(args[1], str) and np.shape(args[0])[1:] > (1,)
    if by_keyword or by_position:
        raise InputError(
            "That is lifelines' way to call a regression: use ExcessHazardFitter, which has "
            "the same options. Here, call `fit(durations, event_observed, covariates)` or "
            "`fit(X, y)`, and give `formula`, `strata` and `robust` to the constructor."
        )
