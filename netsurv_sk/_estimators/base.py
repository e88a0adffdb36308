"""What every fitter shares: one `fit` for lifelines' calls and scikit-learn's."""

from __future__ import annotations

from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone
from sklearn.exceptions import NotFittedError
from sklearn.utils.metadata_routing import UNUSED

from netsurv_sk._cohort import Cohort, build_cohort, split_outcome
from netsurv_sk._columns.checks import query_times
from netsurv_sk._columns.rows import Rows
from netsurv_sk._core.arrays import Floats
from netsurv_sk._core.errors import EstimateWarning, InputError, warn
from netsurv_sk._estimators.curve import Note
from netsurv_sk._estimators.intervals import normal_quantile
from netsurv_sk._rates.transformer import RateTableLike

MOST_WARNINGS = 10
NO_TIMES = np.empty(0)
Result = TypeVar("Result")


class Fitter(BaseEstimator, Generic[Result]):
    """Reads a cohort and keeps what `_estimate` makes of it."""

    __metadata_request__fit: ClassVar = dict.fromkeys(
        ["covariates", "durations", "event_observed", "timeline", "label", "alpha", "ci_labels"],
        UNUSED,
    )

    alpha: Any
    label: str | None = None
    rate_table: RateTableLike
    _unsaid: list[Note]
    _default_label: ClassVar[str]

    def fit(
        self,
        X: Any = None,
        y: Any = None,
        covariates: Any = None,
        *,
        durations: Any = None,
        event_observed: Any = None,
        entry: Any = None,
        weights: Any = None,
        sample_weight: Any = None,
        cause: Any = None,
        timeline: Any = None,
        label: str | None = None,
        alpha: float | None = None,
        ci_labels: Any = None,
    ) -> Self:
        """Fit as in lifelines, ``fit(T, E, covariates)``, or as in scikit-learn, ``fit(X, y)``.

        Each argument with one value per patient is an array or the name of a covariate.

        Parameters
        ----------
        X : array-like or DataFrame
            Follow-up times from diagnosis; or the covariates, if `y` is a structured array.
        y : array-like
            1 for a death from any cause and 0 for censoring (by default everyone died); or
            scikit-survival's structured array of (event, time).
        covariates : DataFrame
            Age and date at diagnosis, and the rate table's strata.
        durations, event_observed : array-like, optional
            lifelines' names for the first two arguments.
        entry : array-like, optional
            Time from diagnosis to late entry. A patient is at risk just after it.
        weights, sample_weight : array-like, optional
            How many patients each row stands for: 2 equals the row twice.
        cause : array-like, optional
            For `WeightedKaplanMeierFitter`: true where a death is reported as due to the disease.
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
        times = _either(X, durations, "X", "durations")
        events = _either(y, event_observed, "y", "event_observed")
        structured = getattr(getattr(y, "dtype", None), "names", None) is not None
        if covariates is None and (structured or np.ndim(X) == 2):
            covariates, (times, events) = X, split_outcome(y)
        if ci_labels is not None and len(ci_labels) != 2:
            raise InputError("ci_labels must hold two names: the lower and the upper limit's.")

        # Results are computed on demand, so they come from a copy that `set_params` cannot reach.
        method = clone(self)
        rows = Rows(covariates)
        weights = _either(weights, sample_weight, "weights", "sample_weight")
        cohort = method._read(rows, times, events, entry=entry, weights=weights, cause=cause)
        self._alpha = method._level() if alpha is None else alpha
        normal_quantile(self._alpha)
        self._timeline = None if timeline is None else np.unique(query_times(timeline, "timeline"))
        self._method, self._cohort, self._ci_labels = method, cohort, ci_labels
        self._label = method._name() if label is None else label
        self._cache: dict[str, Any] = {}
        self.n_features_in_ = rows.frame.shape[1]
        wanted = NO_TIMES if self._timeline is None else self._timeline
        self._result = method._estimate(cohort.observed(), wanted)
        self._unsaid = self._result.all_notes()
        self._warn_until(np.inf if self._timeline is None else wanted.max(initial=0), fitting=True)
        return self

    def set_params(self, **params: Any) -> Self:
        """Set parameters as in scikit-learn, nested ones such as ``copula__tau`` included."""
        unset = params.get("copula", getattr(self, "copula", "")) is None
        if unset and any(name.startswith("copula__") for name in params):
            raise InputError("To set the copula's τ, give the estimator a family: copula=Frank().")
        return super().set_params(**params)

    def _warn_until(self, time: float, fitting: bool = False) -> None:
        """Give, once, each warning about the estimate up to `time`."""
        due = [note for note in self._unsaid if note.time <= time and (note.at_fit or not fitting)]
        self._unsaid = [note for note in self._unsaid if note not in due]
        for note in due[:MOST_WARNINGS]:
            warn(note.text, EstimateWarning)

    def _asked(self, times: Any, name: str = "times") -> Floats:
        """The times at which a result is wanted, once the user has been warned about them."""
        _, values = self._fitted, query_times(times, name)
        self._warn_until(values.max(initial=0))
        return values

    def _read(self, rows: Rows, durations: Any, events: Any, **columns: Any) -> Cohort:
        """The cohort, once this estimator has accepted its own options and the cohort's."""
        cohort = build_cohort(rows, durations, events, self._rate_table(), **columns)
        self._check(cohort)
        return self._prepare(cohort)

    def _prepare(self, cohort: Cohort) -> Cohort:
        """Add what must come from the whole cohort, before it is split into groups."""
        return cohort

    def _check(self, cohort: Cohort) -> None:
        """Refuse options and cohorts that the method cannot support."""
        if cohort.cause is not None:
            raise InputError(
                f"{type(self).__name__} does not use the cause of death. Leave out `cause`, or "
                "use WeightedKaplanMeierFitter."
            )

    def _estimate(self, cohort: Cohort, times: Floats) -> Result:
        """The estimate, ready at `times`. It changes nothing and warns of nothing."""
        raise NotImplementedError

    def _rate_table(self) -> RateTableLike:
        return self.rate_table

    def _name(self) -> str:
        return self._default_label if self.label is None else self.label

    def _level(self) -> float:
        return self.alpha

    @property
    def _fitted(self) -> Result:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet: call `fit` first.")
        return self._result

    def _once(self, name: str, make: Any) -> Any:
        """A result that is built when first asked for: frames cost more than the arithmetic."""
        _ = self._fitted
        if name not in self._cache:
            self._cache[name] = make()
        return self._cache[name]

    def __sklearn_is_fitted__(self) -> bool:
        return "_result" in self.__dict__

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags

    @property
    def timeline(self) -> Floats:
        """The times of the result frames."""
        timeline = self._once("timeline", self._default_timeline)
        return timeline if self._timeline is None else self._timeline

    def _default_timeline(self) -> Floats:
        return self._cohort.knots

    @property
    def event_table(self) -> pd.DataFrame:
        """Entries, deaths and censorings at each time, laid out as in lifelines."""
        return self._once("event_table", lambda: _event_table(self._cohort))


def _either(first: Any, second: Any, name: str, synonym: str) -> Any:
    if first is not None and second is not None:
        raise InputError(f"`{name}` and `{synonym}` are the same argument: give only one.")
    return second if first is None else first


def _event_table(cohort: Cohort) -> pd.DataFrame:
    times = cohort.knots
    entry = np.zeros(len(cohort)) if cohort.entry is None else cohort.entry
    exits, entries = np.searchsorted(times, cohort.time), np.searchsorted(times, entry)
    observed = np.bincount(exits, cohort.count * cohort.event, len(times))
    censored = np.bincount(exits, cohort.count * ~cohort.event, len(times))
    entrance, removed = np.bincount(entries, cohort.count, len(times)), observed + censored
    table = pd.DataFrame(
        {
            "removed": removed,
            "observed": observed,
            "censored": censored,
            "entrance": entrance,
            "at_risk": np.cumsum(entrance - removed) + removed,
        },
        index=pd.Index(times, name="event_at"),
    )
    return table if (cohort.count % 1).any() else table.astype(np.int64)
