"""Predictions for each patient, and their score, as scikit-learn and scikit-survival expect."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from sklearn.utils.metadata_routing import UNUSED

from netsurv_sk._cohort import Cohort, build_cohort, split_outcome
from netsurv_sk._columns.checks import query_times
from netsurv_sk._columns.rows import Rows, as_frame
from netsurv_sk._core.arrays import Floats
from netsurv_sk._core.errors import EstimateWarning, InputError, warn
from netsurv_sk._core.threads import chunks
from netsurv_sk._estimators.brier import brier_scores, default_times
from netsurv_sk._population.people import Population
from netsurv_sk._rates.transformer import read_population


@dataclass(frozen=True, eq=False)
class StepFunction:
    """A curve known at the times `x`, called as scikit-survival calls its own."""

    x: Floats
    y: Floats

    @property
    def domain(self) -> tuple[float, float]:
        return 0.0, float(self.x[-1])

    def __call__(self, times: Any) -> Any:
        wanted = np.asarray(times, dtype=np.float64)
        if not ((wanted >= 0) & (wanted <= self.x[-1])).all():
            raise InputError(f"Times must lie within the fitted follow-up, 0 to {self.x[-1]:g}.")
        return np.append(1.0, self.y)[np.searchsorted(self.x, wanted, side="right")]


class AllCauseMixin:
    """Joins net survival with each patient's population survival."""

    __metadata_request__predict: ClassVar = {"times": UNUSED, "interpolate": UNUSED}
    __metadata_request__score: ClassVar = {"times": UNUSED}

    _fitted: Any
    _method: Any
    _cohort: Cohort

    @property
    def unique_times_(self) -> Floats:
        """The distinct follow-up times up to the curve's end."""
        end = self._fitted.end
        return np.unique(self._cohort.time[self._cohort.time <= end])

    def predict(self, X: Any = None, interpolate: bool = False, *, times: Any = None) -> Any:
        """Net survival at given times, as in lifelines; or, for a 2-D `X`, a risk score.

        Parameters
        ----------
        X : float, array-like or DataFrame
            Times, or covariates.
        interpolate : bool
            Accepted for lifelines' sake; values are exact either way.
        times : float or array-like, optional
            lifelines' name for the first argument.

        Returns
        -------
        float, Series or ndarray
            For covariates, each patient's probability of death from any cause, averaged over
            the fitted follow-up: higher is worse, as scikit-survival's metrics expect.
        """
        if X is not None and times is not None:
            raise InputError("For survival by patient and time, use `predict_survival_function`.")
        if np.ndim(X) == 2:
            grid = np.linspace(0, min(self._fitted.end, self._cohort.time.max()), 33)[1:]
            return 1 - self.predict_survival_function(X, True, times=grid).mean(axis=1)
        wanted = times if X is None else X
        estimate = self._estimate_at(wanted)
        if np.ndim(wanted) > 0:
            return estimate
        return estimate.iloc[0] if estimate.ndim > 1 else float(estimate.iloc[0])

    def _estimate_at(self, times: Any) -> Any:
        return self.survival_function_at_times(times)  # type: ignore[attr-defined]

    def predict_net_survival(self, X: Any, times: Any) -> pd.DataFrame:
        """Net survival of each patient (rows) at each of `times` (columns)."""
        frame, times = as_frame(X), query_times(times)
        survival = self._net_survival(frame, times)(slice(None))
        survival = np.broadcast_to(survival, (len(frame), len(times)))
        return pd.DataFrame(survival, frame.index, pd.Index(times, name="time"), copy=True)

    def predict_survival_function(
        self, X: Any, return_array: bool = False, *, times: Any = None
    ) -> Any:
        """All-cause survival of each patient, as in scikit-survival.

        Parameters
        ----------
        X : DataFrame
            Covariates, as given to `fit`.
        return_array : bool, default False
            Return an array of patients by times, rather than one step function per patient.
        times : array-like, optional
            By default, `unique_times_`.

        Returns
        -------
        ndarray
        """
        frame = as_frame(X)
        times = self.unique_times_ if times is None else query_times(times)
        times = times if return_array else np.unique(times)
        survival = self._all_cause(frame, times, times)
        if return_array:
            return survival
        return np.array([StepFunction(times, row) for row in survival], dtype=object)

    def score(
        self, X: Any, y: Any, sample_weight: Any = None, *, entry: Any = None, times: Any = None
    ) -> float:
        """Minus the integrated Brier score of all-cause survival: higher is better.

        Censoring is weighted for with the fitted cohort's Kaplan-Meier curve of censoring, as in
        scikit-survival's `integrated_brier_score`.

        Parameters
        ----------
        X : DataFrame
            Covariates, as given to `fit`.
        y : structured array
            (event, time).
        sample_weight : array-like, optional
            How many patients each row stands for.
        entry : array-like, optional
            Late entry. Each patient is then scored on survival from entry.
        times : array-like, optional
            Where the score is integrated. By default, 100 even steps from the 10th to the 90th
            percentile of the times in `y`, within the fitted follow-up and ten years.

        Returns
        -------
        float
        """
        rows, end = Rows(X), self._fitted.end
        table = self._method._rate_table()
        test = build_cohort(rows, *split_outcome(y), table, entry=entry, weights=sample_weight)
        self._check_unit(test.population)
        grid = default_times(test, self._cohort) if times is None else np.unique(query_times(times))
        if grid[-1] > max(end, self._cohort.time.max()):
            raise InputError(f"`times` must lie within the fitted follow-up, up to {end:g}.")
        if grid[-1] > end:
            # Cutting the window instead would favour the candidates that end early.
            warn(
                f"The curve ends at time {end:g}, and is scored at its last value after that.",
                EstimateWarning,
            )
        survival = self._all_cause(rows.frame, grid, np.minimum(grid, end))
        if test.entry is not None:
            survival /= self._survival_at(rows.frame, test, np.minimum(test.entry, end))[:, None]
        scores = brier_scores(self._cohort.observed(), test, survival, grid)
        if len(grid) == 1:
            return -float(scores[0])
        return -float(np.trapezoid(scores, grid) / (grid[-1] - grid[0]))

    def _all_cause(self, frame: pd.DataFrame, times: Floats, net_times: Floats) -> Floats:
        net, population = self._net_survival(frame, net_times), self._place(frame)
        survival = np.empty((len(frame), len(times)))
        for rows in chunks(len(frame), 1 + 2**20 // max(len(times), 1)):
            survival[rows] = self._join(net(rows), population.take(rows).survival(times))
        return survival

    def _survival_at(self, frame: pd.DataFrame, cohort: Cohort, time: Floats) -> Floats:
        """Each patient's all-cause survival at their own `time`."""
        population = np.exp(-cohort.population.cumulative_hazard(time))
        return self._join(self._own_net_survival(frame, time), population)

    def _net_survival(self, frame: pd.DataFrame, times: Floats) -> Any:
        """A function from rows of `frame` to their net survival at `times`."""
        survival = self._fitted.at(times).survival
        return lambda rows: survival

    def _own_net_survival(self, frame: pd.DataFrame, time: Floats) -> Floats:
        return self._fitted.at(time).survival

    def _join(self, net: Floats, population: Floats) -> Floats:
        """All-cause survival: C(S_E, S_P), with S_E at most 1."""
        copula, net = self._method._copula(), np.minimum(net, 1)
        return net * population if copula is None else copula.cdf(net, population)

    def _place(self, frame: pd.DataFrame) -> Population:
        population = read_population(frame, self._method._rate_table())
        self._check_unit(population)
        return population

    def _check_unit(self, population: Population) -> None:
        fitted = self._cohort.population.time_unit
        if population.time_unit != fitted:
            raise InputError(
                f"The model was fitted in {fitted}, but these covariates were transformed with "
                f"time_unit={population.time_unit!r}. Use the same transformer."
            )
