"""`score`: how well a fit predicts held-out patients, for scikit-learn's searches.

Without causes of death, the score is minus the integrated Brier score of all-cause survival. With
them, a model's is the mean log-likelihood.
"""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from sklearn.utils.metadata_routing import UNUSED

from netsurv_sk._columns.checks import query_times
from netsurv_sk._columns.types import Column, FrameLike, Period, Times
from netsurv_sk._core.errors import EstimateWarning, InputError, warn
from netsurv_sk._fitters.fitted import Fitted, FittedStateMixin
from netsurv_sk._fitters.mixins.predictions import all_cause_survival, join_survival
from netsurv_sk._intake.calls import score_call
from netsurv_sk._intake.patients import Patients
from netsurv_sk._methods.prediction_metrics import brier_scores, default_times


class BrierScoreMixin(FittedStateMixin):
    """The `score` of the non-parametric fitters."""

    # This tells scikit-learn that `times` is not metadata to be routed.
    __metadata_request__score: ClassVar = {"times": UNUSED}

    def score(
        self,
        X: FrameLike,
        y: np.ndarray,
        sample_weight: Column | None = None,
        *,
        entry: Column | None = None,
        id: Column | None = None,
        period: Period | None = None,
        times: Times | None = None,
    ) -> float:
        """Minus the integrated Brier score of all-cause survival: higher is better.

        Censoring is weighted for with the fitted cohort's Kaplan-Meier curve of censoring, as in
        scikit-survival's `integrated_brier_score`. The rows are read as the fitted ones were: in
        the same period, under the same limits, and with any fitted columns that `X` has too.

        Parameters
        ----------
        X : DataFrame
            Covariates, as given to `fit`.
        y : structured array
            (event, time), and any further fields ``entry`` and ``id``.
        sample_weight : array-like, optional
            How many patients each row stands for.
        entry : array-like, optional
            Late entry. Each patient is then scored on survival from entry.
        id : array-like, optional
            As in `fit`.
        period : pair of dates, optional
            By default, the fitted one.
        times : array-like, optional
            Where the score is integrated. By default, 100 even steps from the 10th to the 90th
            percentile of the times in `y`, within the fitted follow-up and ten years.

        Returns
        -------
        float
        """
        call = score_call(X, y, sample_weight, entry=entry, id=id, period=period)
        return HeldOut(self._fitted, call).brier(times)


class LikelihoodScoreMixin(FittedStateMixin):
    """The `score` of the models."""

    # This tells scikit-learn that `times` is not metadata to be routed.
    __metadata_request__score: ClassVar = {"times": UNUSED}

    def score(
        self,
        X: FrameLike,
        y: np.ndarray,
        sample_weight: Column | None = None,
        *,
        entry: Column | None = None,
        id: Column | None = None,
        period: Period | None = None,
        times: Times | None = None,
        cause: Column | None = None,
    ) -> float:
        """How well other patients are predicted: higher is better.

        With causes of death, it is their mean cause-specific log-likelihood, which can choose τ. A
        baseline that ends with follow-up keeps its last hazard for those followed longer.
        Without causes, it is minus the integrated Brier score of all-cause survival, which cannot.
        With `RatesAtExit` it is always the log-likelihood.

        Parameters
        ----------
        X : DataFrame
            Covariates, as given to `fit`.
        y : structured array
            (event, time), and any further fields ``entry``, ``cause`` and ``id``.
        sample_weight, entry, cause, id, period : optional
            As in `fit`. By default, the fitted period, and any fitted columns that `X` has too.
        times : array-like, optional
            Where the Brier score is integrated, as in `PoharPermeFitter.score`. Giving them asks
            for that score, causes or not.

        Returns
        -------
        float
        """
        call = score_call(X, y, sample_weight, entry=entry, id=id, period=period, cause=cause)
        held_out = HeldOut(self._fitted, call)
        cohort = held_out.cohort
        if (cohort.cause is not None or not cohort.population.has_table) and times is None:
            return held_out.likelihood()
        if self._study.cohort.cause is not None and times is None:
            warn(
                "The fit had causes of death but the score has none, so it is the all-cause Brier "
                "score, which cannot choose τ. Give y a field 'cause', or route `cause` as "
                "metadata.",
                EstimateWarning,
            )
        return held_out.brier(times)


class HeldOut:
    """The patients of a `call` to score a fit, read by that fit's rules."""

    def __init__(self, fitted: Fitted, call: Mapping[str, Any]) -> None:
        rules = fitted.study.rules
        patients = Patients.like(rules, call)
        had_late_entry = "entry" in rules.names and fitted.curve.cohort.entry is not None
        if had_late_entry and "entry" not in patients.given:
            warn(
                "The fit had late entry but the score has none, so it takes everyone as followed "
                "from diagnosis. Give y a field 'entry', or route `entry` as metadata.",
                EstimateWarning,
            )
        design = fitted.design(patients.rows.frame)
        cohort = rules.limits.censor(patients.in_period).differing_in(*design.T).observed()
        fitted.study.check_unit(cohort.population)
        if not len(cohort):
            raise InputError(
                "None of these patients is followed within the period.", argument="period"
            )
        self.fitted = fitted
        self.cohort = cohort
        self.design = design[cohort.rows]

    def brier(self, times: Times | None) -> float:
        """Return minus the Brier score, averaged over `times` by the trapezoidal rule."""
        fitted, test = self.fitted, self.cohort
        end = fitted.curve.end
        train = fitted.curve.cohort.by_patient().observed()
        grid = default_times(test, train) if times is None else np.unique(query_times(times))
        if grid[-1] > max(end, train.time.max()):
            raise InputError(f"`times` must lie within the fitted follow-up, up to {end:g}.")
        if grid[-1] > end:
            # Cutting the window instead would favour the candidates that end early.
            warn(
                f"The curve ends at time {end:g}, and is scored at its last value after that.",
                EstimateWarning,
            )
        survival = all_cause_survival(fitted, self.design, test.population, grid, held_from=end)
        if test.entry is not None:
            # A late entrant is scored on survival conditional on reaching the time of entry.
            entry = np.minimum(test.entry, end)
            net = fitted.curve.own(self.design, entry)
            population = np.exp(-test.population.cumulative_hazard(entry))
            survival /= join_survival(fitted.study.method.copula, net, population)[:, None]
        # The censoring weights come from the training rows, unless these rows are from another
        # calendar period, whose censoring only they can show.
        is_same_period = (train.opens, train.closes) == (test.opens, test.closes)
        scores = brier_scores(train if is_same_period else test, test, survival, grid)
        if len(grid) == 1:
            return -float(scores[0])
        return -float(np.trapezoid(scores, grid) / (grid[-1] - grid[0]))

    def likelihood(self) -> float:
        """Return a model's log-likelihood, divided by the weighted number of patients."""
        curve: Any = self.fitted.curve
        weight = self.cohort.weight
        total = weight @ curve.log_likelihoods(self.cohort, self.design)
        return float(total / (weight @ self.cohort.is_first_row))
