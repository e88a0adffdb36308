"""Judging a model's predicted net survival on other patients, at one time.

The formulas of the concordance and the Brier score are in `_methods/prediction_metrics.py`.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from netsurv_sk._cohort import Cohort
from netsurv_sk._columns.checks import query_times
from netsurv_sk._columns.types import Column, FrameLike
from netsurv_sk._copulas.base import is_independent
from netsurv_sk._core.arrays import Bools, Floats, weighted_quantiles
from netsurv_sk._core.errors import EstimateWarning, InputError, warn
from netsurv_sk._core.progress import progress_bar
from netsurv_sk._curves.uncertainty.robust import RobustCurve
from netsurv_sk._fitters.frames import survival_frame
from netsurv_sk._fitters.study import Study
from netsurv_sk._fitters.unwrap import innermost
from netsurv_sk._intake.calls import score_call
from netsurv_sk._intake.patients import Patients
from netsurv_sk._kernels.search import snap
from netsurv_sk._methods.model_checks import nonparametric_method
from netsurv_sk._methods.prediction_metrics import net_brier, net_pairs, net_survival_indicators
from netsurv_sk._plots.axes import Axes
from netsurv_sk._plots.models import plot_calibration


class ValidationSet(NamedTuple):
    """Other patients, with their net survival at `time` as the model of `study` predicts it."""

    study: Study
    cohort: Cohort
    predicted: Floats
    time: float


def _validation_set(
    model: object,
    X: FrameLike,
    y: ArrayLike,
    time: float,
    sample_weight: Column | None,
    within_period: bool,
) -> ValidationSet:
    """Read the patients as the model's were read, and predict for them.

    Their follow-up is cut to the model's period only if `within_period`. The model's `max_age` is
    never applied, since censoring that depends on age would bias the metrics.
    """
    fitted, X = innermost(model, X)
    study = fitted.study
    patients = Patients.like(study.rules, score_call(X, y, sample_weight))
    cohort = patients.in_period if within_period else patients.recorded
    times = query_times(time, "time")
    if times.size != 1 or not 0 < times[0] < np.inf:
        raise InputError(f"`time` must be one positive time, not {time!r}.", argument="time")
    study.check_unit(cohort.population)

    design = fitted.design(patients.rows.frame)
    # Keep the rows at risk, and join a patient's consecutive rows if their covariates agree.
    cohort = cohort.differing_in(*design.T).observed()
    predicted = fitted.curve.each(design[cohort.rows], times)
    predicted = np.broadcast_to(predicted, (len(cohort), 1))[:, 0]  # one row may stand for all
    time = float(snap(times, cohort.event_times)[0])
    last = cohort.time.max(initial=0)
    if np.isnan(predicted).any() or time > last:
        raise InputError(
            f"Time {time:g} is past the end of the model's curve, or of these patients' "
            f"follow-up ({last:g}). Give an earlier one.",
            argument="time",
        )
    return ValidationSet(study, cohort, predicted, time)


def _check_inverse_weighting(data: ValidationSet, metric: str) -> None:
    """Raise or warn unless dividing by population survival removes the other causes of death."""
    study, cohort, _, time = data
    if not is_independent(study.method.copula):
        raise InputError(
            f"{metric} holds only under independence: under {study.method.copula}, the weights "
            "would need each patient's true net survival. Use net_calibration, or `score`."
        )
    if cohort.entry is not None:
        raise InputError(
            f"{metric} needs patients followed from diagnosis, with no late entry. Use those, or "
            "net_calibration."
        )
    if study.rules.period is not None:
        warn(
            f"The model was fitted on a period, but {metric} cannot take late entry, so it judges "
            "all of these patients' follow-up. Only net_calibration and `score` keep to it.",
            EstimateWarning,
        )
    # For a patient still followed, 1 / (population survival * chance of being uncensored); else 0.
    weights = net_survival_indicators(cohort, time)
    # A weight above √n moves a mean of n patients by more than the others' standard error.
    if weights.max() ** 2 > max(cohort.frequency_weight.sum(), 100):
        age = cohort.population.age[weights.argmax()]
        warn(
            f"At time {time:g}, a patient aged {age:.0f} at diagnosis stands for "
            f"{weights.max():.0f} others, so {metric} is unstable. Use an earlier time, or leave "
            "out the oldest.",
            EstimateWarning,
        )


@progress_bar("Scoring")
def net_concordance(
    model: object, X: FrameLike, y: ArrayLike, *, time: float, sample_weight: Column | None = None
) -> float:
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
    data = _validation_set(model, X, y, time, sample_weight, within_period=False)
    _check_inverse_weighting(data, "net_concordance")
    _, cohort, predicted, time = data
    deaths = cohort.frequency_weight @ (cohort.event & (cohort.time <= time))
    population_hazard = cohort.population.cumulative_hazard(np.minimum(cohort.time, time))
    expected = cohort.frequency_weight @ population_hazard
    # With fewer excess deaths, the estimated number of pairs is mostly noise.
    if not deaths - expected > 3 * np.sqrt(expected):
        raise InputError(
            f"By time {time:g} there are {deaths:,.0f} deaths against {expected:,.1f} expected in "
            "the population: too few from the disease to rank. Use more patients or a later time."
        )
    concordant, pairs = net_pairs(cohort, predicted, time)
    return concordant / pairs


@progress_bar("Scoring")
def net_brier_score(
    model: object,
    X: FrameLike,
    y: ArrayLike,
    *,
    time: float,
    sample_weight: Column | None = None,
    negate: bool = False,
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
    data = _validation_set(model, X, y, time, sample_weight, within_period=False)
    _check_inverse_weighting(data, "net_brier_score")
    score = net_brier(data.cohort, data.predicted, data.time)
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
        self.summary = summary
        self._horizon = horizon
        gaps = (summary["estimate"] - summary["predicted"]).abs()
        self.error = float(np.average(gaps, weights=summary["patients"]))

    def __repr__(self) -> str:
        return f"Net survival at {self._horizon}\n{self.summary.round(3)}"

    def plot(self, ax: Axes | None = None, **kwargs: Any) -> Axes:
        """Draw the estimates over the predictions. `kwargs` go to ``errorbar``."""
        return plot_calibration(self.summary, self._horizon, ax, kwargs)


@progress_bar("Scoring")
def net_calibration(
    model: object,
    X: FrameLike,
    y: ArrayLike,
    *,
    time: float,
    groups: int = 10,
    sample_weight: Column | None = None,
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
    data = _validation_set(model, X, y, time, sample_weight, within_period=True)
    cohort = data.cohort
    patient_weight = cohort.weight * cohort.is_first_row
    cuts = weighted_quantiles(data.predicted, np.arange(1, groups) / groups, patient_weight)
    codes = np.searchsorted(cuts, data.predicted)
    rows = [
        _calibration_row(data, codes == code, number)
        for number, code in enumerate(np.unique(codes), 1)
    ]
    summary = pd.concat(rows).set_axis(pd.RangeIndex(1, len(rows) + 1, name="group"))
    return CalibrationResult(summary, f"{data.time:g} {cohort.population.time_unit}")


def _calibration_row(data: ValidationSet, members: Bools, number: int) -> pd.DataFrame:
    """Return one group's size, mean prediction and non-parametric estimate."""
    study, cohort, predicted, time = data
    times = np.array([time])
    group = cohort.take(members)
    censored = group.censored_at(time)
    curve = RobustCurve(nonparametric_method(study.method.copula).curve(censored, times))
    row = survival_frame(curve, times, curve.at(times), study.interval._replace(scale="log"))
    last = censored.time.max()
    if last < time and censored.event[censored.time == last].all():
        row.iloc[0] = 0, np.nan, np.nan, np.nan  # everyone has died
    elif row["estimate"].isna().item():
        facts = f"Group {number} has no estimate at time {time:g}, as its curve ends before."
        warn(f"{facts} Use fewer groups, or an earlier time.", EstimateWarning)
    weight = group.weight * group.is_first_row
    row.insert(0, "predicted", np.average(predicted[members], weights=weight))
    row.insert(0, "patients", weight.sum())
    return row
