"""How well a fit predicts other patients."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from sklearn.utils.metadata_routing import UNUSED

from netsurv_sk._columns.checks import query_times
from netsurv_sk._core.errors import EstimateWarning, InputError, warn
from netsurv_sk._fitters.abilities.predictions import all_cause_survival, join_survival
from netsurv_sk._fitters.fitted import Ability, Fitted
from netsurv_sk._intake.calls import score_call
from netsurv_sk._intake.patients import Patients
from netsurv_sk._methods.prediction_metrics import brier_scores, default_times


class BrierScore(Ability):
    __metadata_request__score: ClassVar = {"times": UNUSED}

    def score(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        entry: Any = None,
        id: Any = None,
        period: Any = None,
        times: Any = None,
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
        return HeldOut(self._fitted, score_call(locals())).brier(times)


class LikelihoodScore(Ability):
    __metadata_request__score: ClassVar = {"times": UNUSED}

    def score(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        entry: Any = None,
        id: Any = None,
        period: Any = None,
        times: Any = None,
        cause: Any = None,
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
        held_out = HeldOut(self._fitted, score_call(locals()))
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
    """The patients of a `call`, read by the rules of a fit."""

    def __init__(self, fitted: Fitted, call: Mapping[str, Any]) -> None:
        study, rules = fitted.study, fitted.study.rules
        patients = Patients.like(rules, call)
        if (
            "entry" in rules.names
            and "entry" not in patients.given
            and fitted.curve.cohort.entry is not None
        ):
            warn(
                "The fit had late entry but the score has none, so it takes everyone as followed "
                "from diagnosis. Give y a field 'entry', or route `entry` as metadata.",
                EstimateWarning,
            )
        design = fitted.design(patients.rows.frame)
        cohort = rules.limits.censor(patients.in_period).differing_in(*design.T).observed()
        study.check_unit(cohort.population)
        if not len(cohort):
            raise InputError(
                "None of these patients is followed within the period.", argument="period"
            )
        self.fitted, self.cohort, self.design = fitted, cohort, design[cohort.rows]

    def brier(self, times: Any) -> float:
        """Minus the integrated Brier score."""
        fitted, test, end = self.fitted, self.cohort, self.fitted.curve.end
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
            entry = np.minimum(test.entry, end)
            net, population = (
                fitted.curve.own(self.design, entry),
                np.exp(-test.population.cumulative_hazard(entry)),
            )
            survival /= join_survival(fitted.study.method.copula, net, population)[:, None]
        # Another period censors in another way, which only its own patients can show.
        alike = (train.opens, train.closes) == (test.opens, test.closes)
        scores = brier_scores(train if alike else test, test, survival, grid)
        if len(grid) == 1:
            return -float(scores[0])
        return -float(np.trapezoid(scores, grid) / (grid[-1] - grid[0]))

    def likelihood(self) -> float:
        """A model's mean log-likelihood, per patient."""
        curve: Any = self.fitted.curve
        weight = self.cohort.weight
        return float(
            weight
            @ curve.log_likelihoods(self.cohort, self.design)
            / (weight @ self.cohort.is_first_row)
        )
