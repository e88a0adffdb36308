"""Predictions for each patient, and their score, as scikit-learn and scikit-survival expect."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from netsurv_sk._cohort import Cohort
from netsurv_sk._columns.checks import query_times
from netsurv_sk._core.arrays import Floats
from netsurv_sk._core.errors import EstimateWarning, InputError, warn
from netsurv_sk._core.threads import chunks
from netsurv_sk._curves.curve import Curve
from netsurv_sk._fitters.study import Study
from netsurv_sk._intake.cohort import Patients, split_outcome
from netsurv_sk._methods.brier import brier_scores, default_times


@dataclass(frozen=True, eq=False)
class StepFunction:
    """A curve known at the times `x`, called as scikit-survival calls its own."""

    x: Floats
    y: Floats
    start: float = 1.0  # the value before the first time

    @property
    def domain(self) -> tuple[float, float]:
        return 0.0, float(self.x[-1])

    def __call__(self, times: Any) -> Any:
        wanted = np.asarray(times, dtype=np.float64)
        if not ((wanted >= 0) & (wanted <= self.x[-1])).all():
            raise InputError(f"Times must lie within the fitted follow-up, 0 to {self.x[-1]:g}.")
        return np.append(self.start, self.y)[np.searchsorted(self.x, wanted, side="right")]


class Outlook:
    """Joins the net survival of each row of `frame` with its population survival."""

    def __init__(self, study: Study, curve: Curve, frame: pd.DataFrame) -> None:
        self.study, self.curve, self.design = study, curve, study.encode(frame)
        self.people = study.place(frame)

    def all_cause(self, times: Floats, held_from: float = np.inf) -> Floats:
        """By patient and time. Net survival keeps the value that it has at `held_from`."""
        survival = np.empty((len(self.people), len(times)))
        for rows in chunks(len(survival), 1 + 2**20 // max(len(times), 1)):
            net = self.curve.each(self.design[rows], np.minimum(times, held_from))
            survival[rows] = self._join(net, self.people.take(rows).survival(times))
        return survival

    def score(self, test: Cohort, times: Any) -> float:
        """Minus the integrated Brier score of these patients, whose outcomes `test` holds."""
        train, end = self.study.cohort, self.curve.end
        grid = default_times(test, train) if times is None else np.unique(query_times(times))
        if grid[-1] > max(end, train.time.max()):
            raise InputError(f"`times` must lie within the fitted follow-up, up to {end:g}.")
        if grid[-1] > end:
            # Cutting the window instead would favour the candidates that end early.
            warn(
                f"The curve ends at time {end:g}, and is scored at its last value after that.",
                EstimateWarning,
            )
        survival = self.all_cause(grid, held_from=end)
        if test.entry is not None:
            entry = np.minimum(test.entry, end)
            population = np.exp(-self.people.cumulative_hazard(entry))
            survival /= self._join(self.curve.own(self.design, entry), population)[:, None]
        scores = brier_scores(train.observed(), test, survival, grid)
        if len(grid) == 1:
            return -float(scores[0])
        return -float(np.trapezoid(scores, grid) / (grid[-1] - grid[0]))

    def likelihood(self, test: Cohort) -> float:
        """A model's mean log-likelihood of these patients."""
        curve: Any = self.curve
        seen = np.flatnonzero(test.ever_at_risk())
        values = curve.log_likelihoods(test.take(seen), self.design[seen])
        return float(test.weight[seen] @ values / test.weight.sum())

    def _join(self, net: Floats, population: Floats) -> Floats:
        """All-cause survival: C(S_E, S_P), with S_E at most 1."""
        copula, net = self.study.method.copula, np.minimum(net, 1)
        return net * population if copula is None else copula.cdf(net, population)


def cause_specific_score(
    self: Any,
    X: Any,
    y: Any,
    sample_weight: Any = None,
    *,
    entry: Any = None,
    times: Any = None,
    cause: Any = None,
) -> float:
    """How well other patients are predicted: higher is better.

    With causes of death, it is their mean cause-specific log-likelihood, which can choose τ. A
    baseline that ends with follow-up keeps its last hazard for those followed longer.
    Without causes, it is minus the integrated Brier score of all-cause survival, which cannot.

    Parameters
    ----------
    X : DataFrame
        Covariates, as given to `fit`.
    y : structured array
        (event, time), and any further fields ``entry`` and ``cause``.
    sample_weight, entry, cause : array-like, optional
        As in `fit`.
    times : array-like, optional
        Where the Brier score is integrated, as in `PoharPermeFitter.score`. Giving them asks
        for that score, causes or not.

    Returns
    -------
    float
    """
    curve, study = self._fitted, self._study
    patients = Patients(X, **split_outcome(y, entry=entry, cause=cause), weights=sample_weight)
    outlook, test = Outlook(study, curve, patients.rows.frame), study.test(patients)
    if test.cause is not None and times is None:
        return outlook.likelihood(test)
    if study.cohort.cause is not None and times is None:
        warn(
            "The fit had causes of death but the score has none, so it is the all-cause Brier "
            "score, which cannot choose τ. Give y a field 'cause', or route `cause` as metadata.",
            EstimateWarning,
        )
    return outlook.score(test, times)
