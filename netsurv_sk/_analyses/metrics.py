"""Judging predictions of net survival on other patients."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from netsurv_sk._cohort import Cohort
from netsurv_sk._columns.checks import query_times
from netsurv_sk._copulas.base import is_independent
from netsurv_sk._core.arrays import Floats, quantiles
from netsurv_sk._core.errors import EstimateWarning, InputError, warn
from netsurv_sk._core.progress import waiting
from netsurv_sk._curves.uncertainty.robust import RobustCurve
from netsurv_sk._fitters.frames import survival_frame
from netsurv_sk._fitters.unwrap import innermost
from netsurv_sk._intake.calls import score_call
from netsurv_sk._intake.patients import Patients
from netsurv_sk._kernels.search import snap
from netsurv_sk._methods.model_checks import nonparametric
from netsurv_sk._methods.net_metrics import net_brier, net_pairs, spared
from netsurv_sk._plots.axes import Axes
from netsurv_sk._plots.models import plot_calibration


class Trial:
    """The patients of a metric's `call`, and their predicted net survival at its one time."""

    def __init__(self, call: Mapping[str, Any], in_period: bool) -> None:
        fitted, X = innermost(call["model"], call["X"])
        self.study, patients = (
            fitted.study,
            Patients.like(fitted.study.rules, score_call({**call, "X": X})),
        )
        # The model's max_age is not applied: censoring by age would bias the metrics.
        cohort, times = (
            patients.in_period if in_period else patients.recorded,
            query_times(call["time"], "time"),
        )
        if times.size != 1 or not 0 < times[0] < np.inf:
            raise InputError(
                f"`time` must be one positive time, not {call['time']!r}.", argument="time"
            )
        self.study.check_unit(cohort.population)
        design = fitted.design(patients.rows.frame)
        self.cohort = cohort.differing_in(*design.T).observed()
        survival = fitted.curve.each(design[self.cohort.rows], times)
        self.survival = np.broadcast_to(survival, (len(self.cohort), 1))[:, 0]
        self.time, last = (
            float(snap(times, self.cohort.event_times)[0]),
            self.cohort.time.max(initial=0),
        )
        if np.isnan(self.survival).any() or self.time > last:
            raise InputError(
                f"Time {self.time:g} is past the end of the model's curve, or of these patients' "
                f"follow-up ({last:g}). Give an earlier one.",
                argument="time",
            )


def _weighted(name: str, call: Mapping[str, Any]) -> tuple[Cohort, Floats, float]:
    """The trial, if weighting by population survival removes other deaths from it."""
    trial = Trial(call, in_period=False)
    study, cohort, survival, time = trial.study, trial.cohort, trial.survival, trial.time
    if not is_independent(study.method.copula):
        raise InputError(
            f"{name} holds only under independence: under {study.method.copula}, the weights "
            "would need each patient's true net survival. Use net_calibration, or `score`."
        )
    if cohort.entry is not None:
        raise InputError(
            f"{name} needs patients followed from diagnosis, with no late entry. Use those, or "
            "net_calibration."
        )
    if study.rules.period is not None:
        warn(
            f"The model was fitted on a period, but {name} cannot take late entry, so it judges "
            "all of these patients' follow-up. Only net_calibration and `score` keep to it.",
            EstimateWarning,
        )
    weights = spared(cohort, time)
    if weights.max() ** 2 > max(
        cohort.frequency_weight.sum(), 100
    ):  # it outweighs the whole standard error
        age = cohort.population.age[weights.argmax()]
        warn(
            f"At time {time:g}, a patient aged {age:.0f} at diagnosis stands for "
            f"{weights.max():.0f} others, so {name} is unstable. Use an earlier time, or leave "
            "out the oldest.",
            EstimateWarning,
        )
    return cohort, survival, time


@waiting("Scoring")
def net_concordance(model: Any, X: Any, y: Any, *, time: float, sample_weight: Any = None) -> float:
    """The chance that, of two patients, the first to die of the disease had the worse prediction.

    It is Uno's concordance up to `time`, of net survival at `time`, as if there were no other
    causes of death. So a model gains nothing by knowing what the rate table knows. It assumes
    independence, and censoring that does not depend on the covariates; a model with another
    copula is refused, and so is late entry.

    Parameters
    ----------
    model : fitted estimator
        One of ours, or a pipeline or search that ends in one.
    X : DataFrame
        The covariates of patients whom the model has not seen.
    y : structured array
        Their (event, time), of death from any cause.
    time : float
        The horizon. ``functools.partial(net_concordance, time=5)`` is a scorer.
    sample_weight : array-like, optional
        How many patients each row stands for. By default, the fitted column if `X` has it.

    Returns
    -------
    float
        0.5 by chance, and 1 at best.

    Examples
    --------
    >>> from netsurv_sk import ExcessHazardRegression
    >>> from netsurv_sk.datasets import load_colrec
    >>> df = load_colrec()
    >>> y = np.rec.fromarrays([df["status"] == 1, df["time"]])
    >>> model = ExcessHazardRegression("age + stage", rate_table="slopop").fit(df[::2], y[::2])
    >>> net_concordance(model, df[1::2], y[1::2], time=5) > 0.7
    True
    """
    cohort, survival, time = _weighted("net_concordance", locals())
    deaths = cohort.frequency_weight @ (cohort.event & (cohort.time <= time))
    expected = cohort.frequency_weight @ cohort.population.cumulative_hazard(
        np.minimum(cohort.time, time)
    )
    if not deaths - expected > 3 * np.sqrt(expected):  # or the ratio's divisor is mostly noise
        raise InputError(
            f"By time {time:g} there are {deaths:,.0f} deaths against {expected:,.1f} expected in "
            "the population: too few from the disease to rank. Use more patients or a later time."
        )
    right, pairs = net_pairs(cohort, survival, time)
    return right / pairs


@waiting("Scoring")
def net_brier_score(
    model: Any, X: Any, y: Any, *, time: float, sample_weight: Any = None, negate: bool = False
) -> float:
    """The mean squared error of net survival at `time`, as if there were no other causes of death.

    It assumes, and refuses, what `net_concordance` does.

    Parameters
    ----------
    model, X, y, time, sample_weight
        As in `net_concordance`.
    negate : bool, default False
        Return minus the score. A search takes the highest, so its scorer is
        ``functools.partial(net_brier_score, time=5, negate=True)``.

    Returns
    -------
    float
        Lower is better; always predicting one half gives 0.25.

    Examples
    --------
    >>> from netsurv_sk import ExcessHazardRegression
    >>> from netsurv_sk.datasets import load_colrec
    >>> df = load_colrec()
    >>> y = np.rec.fromarrays([df["status"] == 1, df["time"]])
    >>> model = ExcessHazardRegression("stage", rate_table="slopop").fit(df[::2], y[::2])
    >>> net_brier_score(model, df[1::2], y[1::2], time=5) < 0.2
    True
    """
    score = net_brier(*_weighted("net_brier_score", locals()))
    return -score if negate else score


class CalibrationResult:
    """What `net_calibration` returns.

    Attributes
    ----------
    summary : DataFrame
        A row for each group: its ``patients``, their mean ``predicted`` net survival, and the
        non-parametric ``estimate`` with its ``std_error``, ``lower`` and ``upper``.
    error : float
        The mean absolute gap between the two, over patients. Chance alone makes it about 0.8
        times the typical ``std_error``.
    """

    def __init__(self, summary: pd.DataFrame, horizon: str) -> None:
        self.summary, self._horizon = summary, horizon
        gaps = (summary["estimate"] - summary["predicted"]).abs()
        self.error = float(np.average(gaps, weights=summary["patients"]))

    def __repr__(self) -> str:
        return f"Net survival at {self._horizon}\n{self.summary.round(3)}"

    def plot(self, ax: Axes | None = None, **kwargs: Any) -> Axes:
        """Draw the estimates over the predictions. `kwargs` go to ``errorbar``."""
        return plot_calibration(self.summary, self._horizon, ax, kwargs)


@waiting("Scoring")
def net_calibration(
    model: Any, X: Any, y: Any, *, time: float, groups: int = 10, sample_weight: Any = None
) -> CalibrationResult:
    """Predicted net survival against Pohar Perme's estimate, in groups of similar prediction.

    It takes late entry, and the model's period. Under a copula the estimate is the generalised
    one, which holds as far as each group shares one net survival; it then checks the model given
    the copula, not the copula.

    Parameters
    ----------
    model, X, y, time, sample_weight
        As in `net_concordance`.
    groups : int, default 10
        How many groups of equal size; fewer if predictions are tied.

    Returns
    -------
    CalibrationResult
        With ``summary``, ``error`` and ``plot()``.

    Examples
    --------
    >>> from netsurv_sk import ExcessHazardRegression
    >>> from netsurv_sk.datasets import load_colrec
    >>> df = load_colrec()
    >>> y = np.rec.fromarrays([df["status"] == 1, df["time"]])
    >>> model = ExcessHazardRegression("age + stage", rate_table="slopop").fit(df[::2], y[::2])
    >>> net_calibration(model, df[1::2], y[1::2], time=5, groups=5).error < 0.05
    True
    """
    if not (isinstance(groups, int | np.integer) and groups >= 1):
        raise InputError(f"groups must be a whole number from 1, not {groups!r}.")
    trial = Trial(locals(), in_period=True)
    study, cohort, survival, time = trial.study, trial.cohort, trial.survival, trial.time
    shares, times = np.arange(1, groups) / groups, np.array([time])
    cuts = quantiles(survival, shares, cohort.weight * cohort.earliest)
    codes, rows = np.searchsorted(cuts, survival), []
    for number, code in enumerate(np.unique(codes), 1):
        group = cohort.take(members := codes == code).censored_at(time)
        curve = RobustCurve(nonparametric(study.method.copula).curve(group, times))
        row = survival_frame(curve, times, curve.at(times), study.interval._replace(scale="log"))
        if group.time.max() < time and group.event[group.time == group.time.max()].all():
            row.iloc[0] = 0, np.nan, np.nan, np.nan  # everyone has died
        elif row["estimate"].isna().item():
            facts = f"Group {number} has no estimate at time {time:g}, as its curve ends before."
            warn(f"{facts} Use fewer groups, or an earlier time.", EstimateWarning)
        weight = cohort.weight[members] * cohort.take(members).earliest
        row.insert(0, "predicted", np.average(survival[members], weights=weight))
        row.insert(0, "patients", weight.sum())
        rows.append(row)
    summary = pd.concat(rows).set_axis(pd.RangeIndex(1, len(rows) + 1, name="group"))
    return CalibrationResult(summary, f"{time:g} {cohort.population.time_unit}")
