"""`Fitter`, the base class of every estimator, with one `fit` for lifelines and scikit-learn.

A fit has three steps, which the public functions also use one by one (see `unwrap.py`).

1. `_with_own_rules` adds the estimator's rate table and limits to the rules for reading the rows.
2. `_make_study` checks the options, and returns a `Study`: the cohort and the `_method` for it.
3. `Fitted` computes the study's curve, and `_store_fit` stores it.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn.utils.metadata_routing import UNUSED

from netsurv_sk._columns.types import Column, FrameLike, Period, Times
from netsurv_sk._core.arrays import Floats
from netsurv_sk._core.errors import InputError, check_choice
from netsurv_sk._core.progress import progress_bar
from netsurv_sk._curves.uncertainty.intervals import CI_METHODS, CiMethod, Interval
from netsurv_sk._fitters.fitted import Fitted, FittedStateMixin
from netsurv_sk._fitters.frames import event_frame
from netsurv_sk._fitters.study import Study, in_words
from netsurv_sk._hosts import BaseEstimator
from netsurv_sk._intake.calls import fit_call
from netsurv_sk._intake.patients import Patients
from netsurv_sk._methods.method import Method
from netsurv_sk._population.at_exit import NO_TABLE


class Fitter(FittedStateMixin, BaseEstimator):
    """An estimator of net survival. A subclass declares its options, and defines `_method`."""

    # This tells scikit-learn that these arguments of `fit` are not metadata to be routed.
    __metadata_request__fit: ClassVar = dict.fromkeys(
        ["covariates", "durations", "event_observed", "timeline", "label", "alpha", "ci_labels"],
        UNUSED,
    )

    # The options that every subclass has.
    rate_table: Any
    alpha: Any
    ci_method: CiMethod
    max_age: float | None
    max_time: float | None
    label: str | None = None

    _default_label: ClassVar[str]
    _takes_cause: ClassVar[bool] = False
    _takes_unknown_cause: ClassVar[bool] = False  # whether a death's cause may be missing
    _takes_rates_at_exit: ClassVar[bool] = False

    def fit(
        self,
        X: Column | FrameLike | None = None,
        y: Column | None = None,
        covariates: FrameLike | None = None,
        *,
        durations: Column | None = None,
        event_observed: Column | None = None,
        entry: Column | None = None,
        weights: Column | None = None,
        sample_weight: Column | None = None,
        cause: Column | None = None,
        sampling_weights: Column | None = None,
        cluster: Column | None = None,
        id: Column | None = None,
        period: Period | None = None,
        timeline: Times | None = None,
        label: str | None = None,
        alpha: float | None = None,
        ci_labels: Sequence[str] | None = None,
    ) -> Self:
        """Fit as in lifelines, ``fit(T, E, covariates)``, or as in scikit-learn, ``fit(X, y)``.

        Each argument with one value per patient is an array or the name of a covariate.

        Parameters
        ----------
        X : array-like or DataFrame
            Follow-up times from diagnosis; or the covariates, if `y` is a structured array.
        y : array-like
            1 for a death from any cause and 0 for censoring (by default everyone died); or
            scikit-survival's structured array of (event, time), which may have further fields
            ``entry``, ``cause`` and ``id``.
        covariates : DataFrame
            Age and date at diagnosis, and the rate table's strata.
        durations, event_observed : array-like, optional
            lifelines' names for the first two arguments.
        entry : array-like, optional
            Time from diagnosis to late entry. A patient is at risk just after it.
        weights, sample_weight : array-like, optional
            How many patients each row stands for: 2 equals the row twice.
        cause : array-like, optional
            For `WeightedKaplanMeierFitter` and the models: true where a death is reported as due
            to the disease. The models take a missing value as a death of unknown cause.
        sampling_weights : array-like, optional
            Survey or propensity weights. They make the variance the robust one.
        cluster : array-like, optional
            Labels of rows that are not independent. They make the variance the robust one.
        id : array-like, optional
            Rows that share a label are one patient's, each from its `entry` to its time. The
            patient is counted once, and is one cluster if the variance is robust.
        period : pair of dates, optional
            Period analysis: only follow-up from the first through the last day counts.
        timeline : array-like, optional
            The times of the result frames. By default, 0 and every entry and exit.
        label : str, optional
            The name of the estimate in frames and plots.
        alpha : float, optional
            Overrides the constructor's for this fit.
        ci_labels : pair of str, optional
            Names for the lower and upper limits' columns.

        Returns
        -------
        self
        """
        self.__dict__.pop("_result", None)  # a failed fit must not leave the last one's answers
        call = fit_call(
            X,
            y,
            sample_weight,
            covariates=covariates,
            durations=durations,
            event_observed=event_observed,
            entry=entry,
            weights=weights,
            cause=cause,
            sampling_weights=sampling_weights,
            cluster=cluster,
            id=id,
            period=period,
        )
        patients = self._with_own_rules(Patients.of(call))
        with progress_bar("Fitting" if getattr(self, "progress", True) else None):
            study = self._make_study(patients)
            if alpha is not None:
                study = replace(study, interval=study.interval._replace(alpha=alpha))
            if label is not None:
                study = replace(study, label=label, legend=label)
            return self._store_fit(Fitted(study, patients.rows.frame, timeline, ci_labels))

    def _with_own_rules(self, patients: Patients) -> Patients:
        """Return the patients under this estimator's rules. A wrapper may have given the table."""
        table = self.rate_table if patients.rules.rate_table is None else patients.rules.rate_table
        patients = patients.under(rate_table=table, unknown_causes=self._takes_unknown_cause)
        return patients.limited(self.max_age, self.max_time)

    def _make_study(self, patients: Patients) -> Study:
        """Check the options, and return the study of these `patients`."""
        cohort = patients.cohort
        if cohort.cause is not None and not self._takes_cause:
            raise InputError(
                f"{type(self).__name__} does not use the cause of death. Leave out `cause`, or "
                "use WeightedKaplanMeierFitter.",
                argument="cause",
            )
        if not (cohort.population.has_table or self._takes_rates_at_exit):
            raise InputError(NO_TABLE, argument="rate_table")
        check_choice(self.ci_method, "ci_method", CI_METHODS)
        method = self._method(patients)
        interval = Interval(self.alpha, self.ci_method)
        if self.label is None:
            label, legend = self._default_label, in_words(self._default_label, method.copula)
        else:
            label = legend = self.label
        return Study(method, cohort, patients.lasting_rules(), interval, label, legend)

    def _method(self, patients: Patients) -> Method:
        """Return the method that the options describe, or raise if it cannot take the patients."""
        raise NotImplementedError

    def _store_fit(self, fitted: Fitted) -> Self:
        """Store the result of a fit."""
        self._result = fitted
        self.n_features_in_ = len(fitted.columns)
        return self

    def fit_interval_censoring(self, *args: Any, **kwargs: Any) -> Self:
        """Not supported: it raises an error that says what to use."""
        raise InputError(
            "Left and interval censoring are not supported: each death needs its own time. For "
            "follow-up in completed years or months, use LifeTableFitter."
        )

    fit_left_censoring = fit_interval_censoring

    def set_params(self, **params: Any) -> Self:
        """Set parameters as in scikit-learn, nested ones such as ``copula__tau`` included."""
        has_no_copula = params.get("copula", getattr(self, "copula", "")) is None
        if has_no_copula and any(name.startswith("copula__") for name in params):
            raise InputError("To set the copula's τ, give the estimator a family: copula=Frank().")
        return super().set_params(**params)

    @property
    def _label(self) -> str:
        """The estimate's name, which lifelines' tables of numbers at risk read."""
        return self._study.label

    @property
    def timeline(self) -> Floats:
        """The times of the result frames."""
        return self._fitted.timeline

    @property
    def event_table(self) -> pd.DataFrame:
        """Entries, deaths and censorings at each time, laid out as in lifelines."""
        return self._cached("event_table", lambda: event_frame(self._study.cohort))

    @property
    def feature_names_in_(self) -> NDArray[np.object_]:
        """The names of the covariates' columns, as in scikit-learn."""
        if not all(isinstance(name, str) for name in self._fitted.columns):
            raise AttributeError("The covariates were fitted without names for their columns.")
        return self._fitted.columns.to_numpy(dtype=object, copy=True)

    def __sklearn_is_fitted__(self) -> bool:
        return "_result" in self.__dict__

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags
