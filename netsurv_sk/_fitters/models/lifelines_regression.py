"""The regression, with the calls and frames of lifelines' regression fitters."""

import inspect
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from lifelines.fitters import RegressionFitter
from lifelines.utils import CensoringType, string_rjustify
from lifelines.utils.printer import Printer

from netsurv_sk._columns.checks import query_times
from netsurv_sk._core.errors import InputError
from netsurv_sk._fitters.models.lifelines_checks import LifelinesChecks
from netsurv_sk._fitters.models.lifelines_predictions import LifelinesPredictions
from netsurv_sk._fitters.models.regression import ExcessHazardRegression
from netsurv_sk._plots.axes import Axes

OPTIONS = inspect.signature(ExcessHazardRegression.__init__)
ROLES = "weights", "entry", "cluster", "cause", "id"
# These mean the same to both hosts, so the fitted regression answers for them.
SHARED = {
    *("summary", "params_", "variance_matrix_", "standard_errors_", "hazard_ratios_", "converged_"),
    *("log_likelihood_", "excess_log_likelihood_", "AIC_", "BIC_", "event_table"),
    *("durations", "event_observed", "weights", "predict_net_survival", "predict_summary"),
    *("standardized", "standardized_survival", "plot_standardized", "plot_fit"),
    *("hazard_ratio_at_times", "hazard_ratio_at_values", "plot_hazard_ratio"),
    *("proportional_hazard_test", "reliable_until_", "summary_at_times", "restricted_mean"),
    *(
        "rate_factor_",
        "edf_",
        "random_sd_",
        "random_effects_",
        "plot_surface",
        "plot_random_effects",
    ),
}


class ExcessHazardFitter(LifelinesPredictions, LifelinesChecks, RegressionFitter):
    """`ExcessHazardRegression` as a lifelines regression fitter. It predicts **net** survival.

    It takes the same options, and stands in for ``CoxPHFitter`` or ``WeibullAFTFitter``. The
    frame also needs the columns that the rate table reads. Coefficients are log excess hazard
    ratios. `summary`, `predict_summary`, `standardized`, `plot_fit` and the regression's other
    results are here too.

    Attributes
    ----------
    model_ : ExcessHazardRegression
        The fitted model.

    Examples
    --------
    >>> from netsurv_sk.datasets import load_colrec
    >>> df = load_colrec()
    >>> fitter = ExcessHazardFitter(rate_table="slopop")
    >>> fitter = fitter.fit(df, "time", "status", formula="age + stage")
    >>> fitter.predict_survival_function(df.head(3), times=[1, 5]).shape
    (2, 3)
    """

    _overrides: Mapping[str, Any] = {}
    label: Any = None
    _censoring_type, _class_name = CensoringType.RIGHT, "ExcessHazardFitter"

    def __init__(self, *args: Any, **options: Any) -> None:
        self.__dict__.update(ExcessHazardRegression(*args, **options).get_params(deep=False))

    __init__.__signature__ = OPTIONS  # type: ignore[attr-defined]

    def __repr__(self) -> str:
        if "model_" not in vars(self):
            return "<netsurv_sk.ExcessHazardFitter>"
        size, deaths = self._counts()
        return (
            f"<netsurv_sk.ExcessHazardFitter: fitted with {size:.10g} total observations, "
            f"{size - deaths:.10g} right-censored observations>"
        )

    def _counts(self) -> tuple[float, float]:
        """Patients and deaths."""
        cohort = self.model_._curve.cohort
        return cohort.size, cohort.frequency_weight @ cohort.event

    def __getattr__(self, name: str) -> Any:
        if name in SHARED:
            return getattr(self.model_, name)
        if name == "model_":
            return ExcessHazardRegression()._curve  # which raises that it is not fitted
        return object.__getattribute__(self, name)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *SHARED]

    def fit(
        self,
        df: Any,
        duration_col: Any = None,
        event_col: Any = None,
        show_progress: bool = False,
        *,
        formula: str | None = None,
        strata: Any = None,
        weights_col: Any = None,
        entry_col: Any = None,
        cluster_col: Any = None,
        robust: bool = False,
        cause_col: Any = None,
        id_col: Any = None,
        period: Any = None,
        timeline: Any = None,
        initial_point: Any = None,
        batch_mode: Any = None,
        fit_options: Any = None,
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
        self.__dict__.pop("model_", None)
        if not isinstance(duration_col, str):
            raise InputError("Name the columns, as in `fit(df, 'time', 'status')`.")
        self._overrides = {"formula": formula, "strata": strata, "robust": robust or None}
        model = self._regression()
        weights = {"sampling_weights" if model.robust else "weights": weights_col}
        columns = {"entry": entry_col, "cluster": cluster_col, "cause": cause_col, "id": id_col}
        model.fit(duration_col, event_col, df, period=period, **columns, **weights)
        return self._around(model, duration_col, event_col, timeline)

    def _regression(self) -> ExcessHazardRegression:
        """Unfitted, with the options of the constructor and of the last call to `fit`."""
        options = {name: vars(self)[name] for name in list(OPTIONS.parameters)[1:]}
        return ExcessHazardRegression(
            **options | {k: v for k, v in self._overrides.items() if v is not None}
        )

    def _around(
        self, model: ExcessHazardRegression, duration_col: Any, event_col: Any, timeline: Any = None
    ) -> Self:
        self.model_, self.duration_col, self.event_col = model, duration_col, event_col
        names = model._study.rules.names
        self.__dict__.update({f"{role}_col": names.get(role) for role in ROLES})
        self.weights_col = names.get("weights", names.get("sampling_weights"))
        self.timeline = np.unique(
            model._curve.cohort.time if timeline is None else query_times(timeline)
        )
        return self

    @property
    def confidence_intervals_(self) -> pd.DataFrame:
        """The limits of `params_`."""
        level = self.model_._study.level
        table = self.summary[[f"coef lower {level}", f"coef upper {level}"]]
        return table.set_axis([f"{level} lower-bound", f"{level} upper-bound"], axis=1)

    def log_likelihood_ratio_test(self, other: Any = None) -> Any:
        """Against no covariates, or a nested fit: see `ExcessHazardRegression`."""
        return self.model_.log_likelihood_ratio_test(getattr(other, "model_", other))

    def print_summary(
        self, decimals: int = 2, style: str | None = None, columns: Any = None, **kwargs: Any
    ) -> None:
        """Print some `columns` of `summary`, as "ascii", "html" or "latex", under `kwargs`."""
        model, fit = self.model_, self.model_._curve.fit
        headers = {
            f"{role} col": getattr(self, f"{role}_col") for role in ("duration", "event", *ROLES)
        }
        headers |= {n: getattr(model, n) for n in ("baseline", "copula", "strata", "penalizer")}
        headers |= {
            "robust variance": fit.task.sandwich,
            "number of observations": f"{self._counts()[0]:.10g}",
            "number of events observed": f"{self._counts()[1]:.10g}",
            "log-likelihood": f"{self.log_likelihood_:.{decimals}f}",
        }
        headers |= model._factor_in_words()
        footers = [
            ("Concordance", f"{self.concordance_index_:.{decimals}f}"),
            ("AIC", f"{self.AIC_:.{decimals}f}"),
        ]
        if model.coef_.any() or (model._covariates.has_effects and len(fit.logs)):
            test = self.log_likelihood_ratio_test()
            result = f"{test.test_statistic:.{decimals}f} on {test.degrees_freedom:.3g} df"
            footers.append((test.test_name, result))
            footers.append(("p of that test", f"{test.p_value:.2g}" if test.p_value else "<1e-300"))
        footers += [("Warning", problem) for problem in fit.problems + fit.cautions]
        shown = [(name, value) for name, value in headers.items() if value]
        Printer(self, shown, footers, string_rjustify(25), kwargs, decimals, columns).print(style)

    def plot(
        self, columns: Any = None, hazard_ratios: bool = True, ax: Axes = None, **kwargs: Any
    ) -> Axes:
        """Draw the forest plot. Its axis is logarithmic, and always labelled in hazard ratios."""
        return self.model_.plot(columns=columns, ax=ax, **kwargs)
