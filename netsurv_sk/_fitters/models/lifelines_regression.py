"""`ExcessHazardFitter`: the regression, with the calls and frames of lifelines' regression fitters.

It holds a fitted `ExcessHazardRegression` as `model_`, and lays out that model's results.
"""

import inspect
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, Literal, Self, TypeAlias, get_args

import numpy as np
import pandas as pd
from lifelines.exceptions import ProportionalHazardAssumptionError
from lifelines.statistics import StatisticalResult
from lifelines.utils import CensoringType, string_rjustify
from lifelines.utils.printer import Printer

from netsurv_sk._cohort import Cohort
from netsurv_sk._columns.checks import non_negative, query_times
from netsurv_sk._columns.rows import Rows, as_frame, as_list
from netsurv_sk._columns.types import Column, FrameLike, Period, Times
from netsurv_sk._copulas.base import Copula
from netsurv_sk._core.arrays import Floats
from netsurv_sk._core.errors import EstimateWarning, InputError, check_choice, warn
from netsurv_sk._curves.models.measures import ConditionalLifetimes
from netsurv_sk._curves.uncertainty.intervals import CiMethod
from netsurv_sk._fitters.mixins.scores import HeldOut
from netsurv_sk._fitters.models.base import ModelFitter, RateFactor
from netsurv_sk._fitters.models.regression import ExcessHazardRegression, Names, ResidualKind
from netsurv_sk._hosts import RegressionFitter
from netsurv_sk._methods.prediction_metrics import harrell_pairs
from netsurv_sk._methods.regression import BaselineName
from netsurv_sk._plots.axes import Axes
from netsurv_sk._plots.models import plot_partial_effects
from netsurv_sk._rates.at_exit import RatesAtExit
from netsurv_sk._rates.transformer import RateTableLike

ScoringMethod: TypeAlias = Literal["log_likelihood", "concordance_index"]
PlottedOutcome: TypeAlias = Literal["survival_function", "cumulative_hazard", "hazard"]
OUTCOME_LABELS = {
    "survival_function": "Net survival",
    "cumulative_hazard": "Cumulative excess hazard",
    "hazard": "Excess hazard",
}
LifetimeCurve: TypeAlias = Callable[[ConditionalLifetimes, Floats], Floats]
OPTION_NAMES = list(inspect.signature(ExcessHazardRegression).parameters)
# `fit` takes a column for each of these, as `weights_col` and so on.
COLUMN_ROLES = "weights", "entry", "cluster", "cause", "id"
# These members mean the same in lifelines and in scikit-learn, so they are `model_`'s own.
DELEGATED = {
    "AIC_",
    "BIC_",
    "converged_",
    "durations",
    "edf_",
    "event_observed",
    "event_table",
    "excess_log_likelihood_",
    "hazard_ratio_at_times",
    "hazard_ratio_at_values",
    "hazard_ratios_",
    "log_likelihood_",
    "params_",
    "plot_fit",
    "plot_hazard_ratio",
    "plot_random_effects",
    "plot_standardized",
    "plot_surface",
    "predict_net_survival",
    "predict_summary",
    "proportional_hazard_test",
    "random_effects_",
    "random_sd_",
    "rate_factor_",
    "reliable_until_",
    "restricted_mean",
    "standard_errors_",
    "standardized",
    "standardized_survival",
    "summary",
    "summary_at_times",
    "variance_matrix_",
    "weights",
}


class ExcessHazardFitter(RegressionFitter):
    """`ExcessHazardRegression` as a lifelines regression fitter. It predicts **net** survival.

    It takes the same options, and stands in for ``CoxPHFitter`` or ``WeibullAFTFitter``. The
    frame also needs the columns that the rate table reads. Coefficients are log excess hazard
    ratios. `summary`, `predict_summary`, `standardized`, `plot_fit` and the regression's other
    results are here too.

    Attributes
    ----------
    model_ : ExcessHazardRegression
        The fitted model.
    params_, standard_errors_, hazard_ratios_ : Series
        As in `ExcessHazardRegression`, like `log_likelihood_`, `AIC_` and `variance_matrix_`.
    confidence_intervals_ : DataFrame
        The limits of `params_`.
    baseline_hazard_, baseline_cumulative_hazard_, baseline_survival_ : DataFrame
        The excess hazard and net survival at the mean covariates, for each stratum.
    median_survival_time_, mean_survival_time_ : float
        Of the net survival of a typical patient.
    concordance_index_ : float
        Harrell's concordance, for deaths from any cause.
    timeline : ndarray
        The default times of predictions.

    References
    ----------
    See `ExcessHazardRegression`.

    Examples
    --------
    >>> from netsurv_sk.datasets import load_colrec
    >>> df = load_colrec()
    >>> fitter = ExcessHazardFitter(rate_table="slopop")
    >>> fitter = fitter.fit(df, "time", "status", formula="age + stage")
    >>> fitter.predict_survival_function(df.head(3), times=[1, 5]).shape
    (2, 3)
    """

    model_: ExcessHazardRegression
    label: str | None = None
    _options_of_last_fit: Mapping[str, Any] = {}  # they override the constructor's
    # lifelines' printer reads these two.
    _censoring_type = CensoringType.RIGHT
    _class_name = "ExcessHazardFitter"

    def __init__(
        self,
        formula: str | None = None,
        baseline: BaselineName = "spline",
        breakpoints: Times | None = None,
        copula: Copula | None = None,
        penalizer: float = 0.0,
        rate_table: RateTableLike | RatesAtExit = None,
        *,
        time_varying: Names | None = None,
        alpha: float = 0.05,
        label: str | None = None,
        ci_method: CiMethod = "log-log",
        max_age: float | None = None,
        max_time: float | None = None,
        df: int | None = None,
        time_varying_df: int | None = None,
        cure: bool = False,
        strata: Names | None = None,
        l1_ratio: float = 0.0,
        robust: bool = False,
        rate_factor: RateFactor = 1.0,
    ) -> None:
        self.formula = formula
        self.baseline = baseline
        self.breakpoints = breakpoints
        self.copula = copula
        self.penalizer = penalizer
        self.rate_table = rate_table
        self.time_varying = time_varying
        self.alpha = alpha
        self.label = label
        self.ci_method = ci_method
        self.max_age = max_age
        self.max_time = max_time
        self.df = df
        self.time_varying_df = time_varying_df
        self.cure = cure
        self.strata = strata
        self.l1_ratio = l1_ratio
        self.robust = robust
        self.rate_factor = rate_factor

    def __repr__(self) -> str:
        if "model_" not in vars(self):
            return "<netsurv_sk.ExcessHazardFitter>"
        patients, deaths = self._patients_and_deaths()
        return (
            f"<netsurv_sk.ExcessHazardFitter: fitted with {patients:.10g} total observations, "
            f"{patients - deaths:.10g} right-censored observations>"
        )

    def _patients_and_deaths(self) -> tuple[float, float]:
        cohort = self.model_._curve.cohort
        return cohort.size, cohort.frequency_weight @ cohort.event

    if TYPE_CHECKING:
        # Type checkers see the `DELEGATED` members declared here. If they saw __getattr__, they
        # would accept every attribute and every argument.
        event_table: pd.DataFrame
        random_effects_: pd.DataFrame
        random_sd_: pd.DataFrame
        rate_factor_: pd.DataFrame
        summary: pd.DataFrame
        variance_matrix_: pd.DataFrame
        edf_: pd.Series
        hazard_ratios_: pd.Series
        params_: pd.Series
        standard_errors_: pd.Series
        AIC_: float
        BIC_: float
        excess_log_likelihood_: float
        log_likelihood_: float
        reliable_until_: float
        converged_: bool
        durations: np.ndarray
        event_observed: np.ndarray
        weights: np.ndarray
        _model = ExcessHazardRegression()
        hazard_ratio_at_times = staticmethod(_model.hazard_ratio_at_times)
        hazard_ratio_at_values = staticmethod(_model.hazard_ratio_at_values)
        plot_fit = staticmethod(_model.plot_fit)
        plot_hazard_ratio = staticmethod(_model.plot_hazard_ratio)
        plot_random_effects = staticmethod(_model.plot_random_effects)
        plot_standardized = staticmethod(_model.plot_standardized)
        plot_surface = staticmethod(_model.plot_surface)
        predict_net_survival = staticmethod(_model.predict_net_survival)
        predict_summary = staticmethod(_model.predict_summary)
        proportional_hazard_test = staticmethod(_model.proportional_hazard_test)
        restricted_mean = staticmethod(_model.restricted_mean)
        standardized = staticmethod(_model.standardized)
        standardized_survival = staticmethod(_model.standardized_survival)
        summary_at_times = staticmethod(_model.summary_at_times)
    else:

        def __getattr__(self, name: str) -> Any:
            if name in DELEGATED:
                return getattr(self.model_, name)
            if name == "model_":
                return ExcessHazardRegression()._curve  # this raises the error for no fit
            return object.__getattribute__(self, name)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *DELEGATED]

    # Fitting

    def fit(
        self,
        df: FrameLike,
        duration_col: str | None = None,
        event_col: Column | None = None,
        show_progress: bool = False,
        *,
        formula: str | None = None,
        strata: Names | None = None,
        weights_col: Column | None = None,
        entry_col: Column | None = None,
        cluster_col: Column | None = None,
        robust: bool = False,
        cause_col: Column | None = None,
        id_col: Column | None = None,
        period: Period | None = None,
        timeline: Times | None = None,
        initial_point: object = None,
        batch_mode: bool | None = None,
        fit_options: Mapping[str, Any] | None = None,
    ) -> Self:
        """Fit as in lifelines.

        Parameters
        ----------
        df : DataFrame
            A row for each patient.
        duration_col, event_col : str
            Follow-up from diagnosis, and death from any cause (by default, everyone died).
        formula, strata : optional
            They override the constructor's, for this fit.
        weights_col : str, optional
            How many patients each row stands for; with `robust`, sampling weights.
        entry_col, cluster_col, cause_col, id_col : str, optional
            The columns of `entry`, `cluster`, `cause` and `id`, as in `ExcessHazardRegression.fit`.
        robust : bool, default False
            Use the sandwich variance.
        period : pair of dates, optional
            Period analysis.
        timeline : array-like, optional
            The default times of predictions; otherwise, the distinct durations.
        show_progress, initial_point, batch_mode, fit_options
            Accepted for lifelines' sake. They steer its search, and change nothing here.

        Returns
        -------
        self
        """
        self.__dict__.pop("model_", None)  # a failed fit must not leave the last one's results
        if not isinstance(duration_col, str):
            raise InputError("Name the columns, as in `fit(df, 'time', 'status')`.")
        given = {"formula": formula, "strata": strata, "robust": robust if robust else None}
        self._options_of_last_fit = {k: value for k, value in given.items() if value is not None}
        model = self._regression()
        model.fit(
            duration_col,
            event_col,
            df,
            entry=entry_col,
            weights=None if model.robust else weights_col,
            sampling_weights=weights_col if model.robust else None,
            cluster=cluster_col,
            cause=cause_col,
            id=id_col,
            period=period,
        )
        return self._hold_model(model, duration_col, event_col, timeline)

    def _regression(self) -> ExcessHazardRegression:
        """Return an unfitted regression, with the options of the constructor and the last fit."""
        options = {name: getattr(self, name) for name in OPTION_NAMES}
        return ExcessHazardRegression(**{**options, **self._options_of_last_fit})

    def _hold_model(
        self,
        model: ExcessHazardRegression,
        duration_col: Any,
        event_col: Any,
        timeline: Times | None = None,
    ) -> Self:
        """Hold this fitted `model`, and record its columns' names as lifelines does."""
        self.model_ = model
        self.duration_col = duration_col
        self.event_col = event_col
        names = model._study.rules.names
        self.weights_col = names.get("weights", names.get("sampling_weights"))
        self.entry_col = names.get("entry")
        self.cluster_col = names.get("cluster")
        self.cause_col = names.get("cause")
        self.id_col = names.get("id")
        times = model._curve.cohort.time if timeline is None else query_times(timeline)
        self.timeline = np.unique(times)
        return self

    # Summaries

    @property
    def confidence_intervals_(self) -> pd.DataFrame:
        """The limits of `params_`."""
        level = self.model_._study.level
        limits = self.summary[[f"coef lower {level}", f"coef upper {level}"]]
        return limits.set_axis([f"{level} lower-bound", f"{level} upper-bound"], axis=1)

    def log_likelihood_ratio_test(
        self, other: "ExcessHazardFitter | ModelFitter | None" = None
    ) -> StatisticalResult:
        """Test against no covariates, or against a nested fit: see `ExcessHazardRegression`."""
        model: Any = getattr(other, "model_", other)
        return self.model_.log_likelihood_ratio_test(model)

    def print_summary(
        self,
        decimals: int = 2,
        style: Literal["ascii", "html", "latex"] | None = None,
        columns: Iterable[str] | None = None,
        **kwargs: Any,
    ) -> None:
        """Print some `columns` of `summary`, as "ascii", "html" or "latex", under `kwargs`."""
        headers, footers = self._summary_headers(decimals), self._summary_footers(decimals)
        Printer(self, headers, footers, string_rjustify(25), kwargs, decimals, columns).print(style)

    def _summary_headers(self, decimals: int) -> list[tuple[str, Any]]:
        """Return the lines above the printed coefficients, without the options that are unset."""
        model = self.model_
        patients, deaths = self._patients_and_deaths()
        roles = "duration", "event", *COLUMN_ROLES
        lines = {f"{role} col": getattr(self, f"{role}_col") for role in roles}
        lines |= {
            "baseline": model.baseline,
            "copula": model.copula,
            "strata": model.strata,
            "penalizer": model.penalizer,
            "robust variance": model._model_fit.spec.uses_sandwich,
            "number of observations": f"{patients:.10g}",
            "number of events observed": f"{deaths:.10g}",
            "log-likelihood": f"{self.log_likelihood_:.{decimals}f}",
        }
        lines |= model._rate_factor_line()
        return [(name, value) for name, value in lines.items() if value]

    def _summary_footers(self, decimals: int) -> list[tuple[str, str]]:
        """Return the lines below the printed coefficients."""
        model, fit = self.model_, self.model_._model_fit
        lines = [
            ("Concordance", f"{self.concordance_index_:.{decimals}f}"),
            ("AIC", f"{self.AIC_:.{decimals}f}"),
        ]
        has_penalised_effects = model._covariates.has_effects and len(fit.log_smoothing) > 0
        if model.coef_.any() or has_penalised_effects:
            test = self.log_likelihood_ratio_test()
            result = f"{test.test_statistic:.{decimals}f} on {test.degrees_freedom:.3g} df"
            lines.append((test.test_name, result))
            lines.append(("p of that test", f"{test.p_value:.2g}" if test.p_value else "<1e-300"))
        return lines + [("Warning", warning) for warning in fit.problems + fit.cautions]

    # Predictions

    def predict_cumulative_hazard(
        self, X: FrameLike, times: Times | None = None, conditional_after: Column | None = None
    ) -> pd.DataFrame:
        """The cumulative excess hazard, laid out as in `predict_survival_function`."""
        return self._curves(ConditionalLifetimes.cumulative_hazard, X, times, conditional_after)

    def predict_survival_function(
        self, X: FrameLike, times: Times | None = None, conditional_after: Column | None = None
    ) -> pd.DataFrame:
        """Net survival at `times` (rows) of each patient (columns).

        `conditional_after` is the time that each has survived so far; `times` then count from it.
        """
        return np.exp(-self.predict_cumulative_hazard(X, times, conditional_after))

    def predict_hazard(
        self, X: FrameLike, times: Times | None = None, conditional_after: Column | None = None
    ) -> pd.DataFrame:
        """The excess hazard, laid out as in `predict_survival_function`."""
        return self._curves(ConditionalLifetimes.hazard, X, times, conditional_after)

    def predict_percentile(
        self, X: FrameLike, p: float = 0.5, conditional_after: Column | None = None
    ) -> pd.Series:
        """The time until net survival falls to `p`; infinite if it does not while it is known."""
        if not 0 <= p <= 1:
            raise InputError(f"p must lie between 0 and 1, not {p!r}.")
        index, lifetimes = self._lifetimes(X, conditional_after)
        return pd.Series(lifetimes.percentile(p), index, name=p)

    def predict_median(self, X: FrameLike, conditional_after: Column | None = None) -> pd.Series:
        """The time until net survival halves."""
        return self.predict_percentile(X, 0.5, conditional_after)

    def predict_expectation(
        self, X: FrameLike, conditional_after: Column | None = None
    ) -> pd.Series:
        """The area under net survival. For life expectancy, see `predict_summary`.

        With a baseline that does not extrapolate it stops at the end of follow-up, as
        ``CoxPHFitter``'s does.
        """
        index, lifetimes = self._lifetimes(X, conditional_after)
        area, survival_at_end = lifetimes.expectation()
        end = lifetimes.curve.end
        if np.isfinite(end) and (survival_at_end > 0.01).any():
            warn(
                f"The expectation is restricted to the follow-up, {end:.4g}, where net survival "
                f"is still up to {np.nanmax(survival_at_end):.2f}. Use baseline='royston-parmar' "
                "to go on.",
                EstimateWarning,
            )
        return pd.Series(area, index)

    def predict_log_partial_hazard(self, X: FrameLike) -> pd.Series:
        """(x - mean x)·β, with the offset. A varying effect enters by its plain coefficient.

        A smooth that changes with time enters by its mean over its knots in time.
        """
        frame, covariates = as_frame(X), self.model_._covariates
        return pd.Series(covariates.log_partial_hazards(covariates.encoder(frame)), frame.index)

    def predict_partial_hazard(self, X: FrameLike) -> pd.Series:
        """The excess hazard over that at the mean covariates."""
        return np.exp(self.predict_log_partial_hazard(X))

    def _lifetimes(self, X: FrameLike, after: Any) -> tuple[pd.Index, ConditionalLifetimes]:
        """Return the rows' labels, and their lifetimes from `after`: a column, a time or None."""
        rows, curve = Rows(X), self.model_._curve
        if not isinstance(after, str) and np.ndim(after) == 0:
            after = np.full(len(rows.frame), after or 0)
        start = non_negative(rows.column(after, "conditional_after"))
        design = self.model_._study.encode(rows.frame)
        return rows.frame.index, ConditionalLifetimes(curve, design, start)

    def _curves(
        self, curve: LifetimeCurve, X: FrameLike, times: Times | None, after: Column | None
    ) -> pd.DataFrame:
        """Return a frame with a row for each time and a column for each patient."""
        index, lifetimes = self._lifetimes(X, after)
        at = self.timeline if times is None else query_times(times)
        return pd.DataFrame(curve(lifetimes, at).T, at, index)

    @property
    def baseline_cumulative_hazard_(self) -> pd.DataFrame:
        """The cumulative excess hazard at the mean covariates, with a column for each stratum."""
        return self._baseline(ConditionalLifetimes.cumulative_hazard, "baseline cumulative hazard")

    @property
    def baseline_hazard_(self) -> pd.DataFrame:
        """The excess hazard, per time unit, at the mean covariates."""
        return self._baseline(ConditionalLifetimes.hazard, "baseline hazard")

    @property
    def baseline_survival_(self) -> pd.DataFrame:
        """Net survival at the mean covariates."""
        return np.exp(-self._baseline(ConditionalLifetimes.cumulative_hazard, "baseline survival"))

    def _baseline(self, curve: LifetimeCurve, name: str) -> pd.DataFrame:
        """Return a curve at the mean covariates, in a column `name` or in one for each stratum."""
        covariates = self.model_._covariates
        design = covariates.mean_rows()
        lifetimes = ConditionalLifetimes(covariates.curve, design, np.zeros(len(design)))
        columns = [name]
        if covariates.encoder.strata:
            levels = covariates.encoder.strata_levels
            columns = levels if levels.nlevels > 1 else levels.get_level_values(0)
        return pd.DataFrame(curve(lifetimes, self.timeline).T, self.timeline, columns)

    @property
    def median_survival_time_(self) -> float:
        """The median net survival of a patient with the median or commonest covariates."""
        patient = self.model_._covariates.encoder.typical_patients()
        return float(self.predict_median(patient).iloc[0])

    @property
    def mean_survival_time_(self) -> float:
        """That patient's `predict_expectation`."""
        patient = self.model_._covariates.encoder.typical_patients()
        return float(self.predict_expectation(patient).iloc[0])

    # Scores and checks

    @property
    def concordance_index_(self) -> float:
        """Harrell's, within strata, of deaths from any cause. See also `net_concordance`."""
        spec = self.model_._model_fit.spec
        return self.model_._cached(
            "concordance", lambda: self._concordance(spec.cohort, spec.design)
        )

    def _concordance(self, cohort: Cohort, design: Floats) -> float:
        """Rank the patients by their net survival at the median time of death."""
        covariates = self.model_._covariates
        # Equal rows must tie exactly, but a matrix product rounds each by its position.
        distinct, row_codes = np.unique(design, axis=0, return_inverse=True)
        time = np.array([covariates.median_death_time])
        survival = covariates.curve.each(distinct, time)[row_codes.ravel(), 0]
        strata = covariates.strata_of(design)
        counts = np.zeros(2)
        for stratum in np.unique(strata):
            members = strata == stratum
            counts += harrell_pairs(cohort.take(members), survival[members])
        concordant, pairs = counts
        return float(concordant / pairs) if pairs else np.nan

    def score(self, df: FrameLike, scoring_method: ScoringMethod = "log_likelihood") -> float:
        """The mean "log_likelihood" of other patients, or their "concordance_index"."""
        check_choice(scoring_method, "scoring_method", get_args(ScoringMethod))
        call = {
            "covariates": df,
            "durations": self.duration_col,
            "event_observed": self.event_col,
            # Naming these two makes it an error if `df` lacks a column that the fit had.
            "entry": self.entry_col,
            "cause": self.cause_col,
        }
        held_out = HeldOut(self.model_._fitted, call)
        if scoring_method == "log_likelihood":
            return held_out.likelihood()
        return self._concordance(held_out.cohort, held_out.design)

    def compute_residuals(self, training_dataframe: FrameLike, kind: ResidualKind) -> pd.DataFrame:
        """The fitted rows' residuals: see `ExcessHazardRegression.residuals`."""
        residuals = self.model_.residuals(kind)
        self._check_is_training(training_dataframe)
        if kind not in ("martingale", "deviance"):
            return residuals[self.model_.hazard_ratios_.index]
        cohort = self.model_._curve.cohort
        outcome = {self.duration_col: cohort.time, self.event_col or "E": cohort.event}
        return residuals.assign(**outcome)[[*outcome, kind]]

    def _check_is_training(self, df: FrameLike) -> None:
        if not as_frame(df).index.equals(self.model_._fitted.index):
            raise InputError("Give the frame that was fitted: checks are of its rows.")

    def check_assumptions(
        self,
        training_df: FrameLike,
        advice: bool = True,
        show_plots: bool = False,
        p_value_threshold: float = 0.01,
        plot_n_bootstraps: int = 15,
        columns: Names | None = None,
        raise_on_fail: bool = False,
    ) -> list[Axes]:
        """Print `proportional_hazard_test`, and name the terms that fail it.

        With `show_plots`, draw each term's hazard ratios as they would vary with time, and return
        the axes. Their intervals need no `plot_n_bootstraps`.
        """
        self._check_is_training(training_df)
        tests = self.model_.proportional_hazard_test(columns).summary
        failed = list(tests.index[~(tests["p"] > p_value_threshold)])  # NaN fails too
        print(tests.to_string(float_format="{:.3g}".format))
        print(f"\nBelow p = {p_value_threshold:g}, or untested: {', '.join(failed) or 'none'}.")
        if failed and advice:
            print(f"Refit with time_varying={failed}, or put a factor in `strata`.")
        axes = []
        if show_plots:
            axes = [self.model_._plot_as_time_varying(term) for term in tests.index]
        if failed and raise_on_fail:
            raise ProportionalHazardAssumptionError(f"Not proportional: {', '.join(failed)}.")
        return axes

    # Plots

    def plot(
        self,
        columns: Names | None = None,
        hazard_ratios: bool = True,
        ax: Axes | None = None,
        **kwargs: Any,
    ) -> Axes:
        """Draw the forest plot. Its axis is logarithmic, and always labelled in hazard ratios."""
        return self.model_.plot(columns=columns, ax=ax, **kwargs)

    def plot_partial_effects_on_outcome(
        self,
        covariates: Names,
        values: Iterable[Any],
        plot_baseline: bool = True,
        y: PlottedOutcome = "survival_function",
        *,
        times: Times | None = None,
        ax: Axes | None = None,
        **kwargs: Any,
    ) -> Any:
        """Draw `y` at these `values`, with other covariates at their median or commonest level.

        `y` may also be "cumulative_hazard" or "hazard". Each stratum has its own axis.
        """
        check_choice(y, "y", OUTCOME_LABELS)
        encoder, names = self.model_._covariates.encoder, as_list(covariates)
        for name in names:
            check_choice(name, "Each of `covariates`", encoder.variables)
        changes = pd.DataFrame(list(values)).infer_objects()
        if changes.shape[1] != len(names):
            raise InputError(
                "`values` needs a row for each curve, with a value for each covariate."
            )
        changes = changes.set_axis(names, axis=1)
        labels = [_as_label(row) for row in changes.to_dict("records")]
        predict = getattr(self, f"predict_{y}")
        panels = {}
        for levels in encoder.strata_levels:  # without strata, that is a single None
            stratum: dict[Any, Any] = dict(zip(encoder.strata, levels or (), strict=True))
            patients = encoder.typical_patients(len(changes)).assign(**stratum)
            curves = predict(patients.assign(**changes).set_axis(labels), times)
            baseline = predict(patients.head(1), times)[0] if plot_baseline else None
            panels[_as_label(stratum)] = curves, baseline
        axis_labels = self.model_._study.time_label, OUTCOME_LABELS[y]
        axes = plot_partial_effects(panels, axis_labels, ax, kwargs)
        return axes if encoder.strata else axes[0]


def _as_label(values: Mapping[Hashable, Any]) -> str:
    return ", ".join(f"{name}={value}" for name, value in values.items())
