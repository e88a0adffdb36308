"""Fitting a model: the search, the covariance, and what must be said about the result."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import issparse

from netsurv_sk._cohort import Cohort
from netsurv_sk._copulas.base import Copula, is_independent
from netsurv_sk._core.arrays import Bools, Floats
from netsurv_sk._core.blas import one_blas_thread
from netsurv_sk._core.errors import InputError
from netsurv_sk._likelihood.doubts import SEVERAL_PEAKS, UNSETTLED, doubts, why_impossible
from netsurv_sk._likelihood.likelihood import Likelihood
from netsurv_sk._likelihood.model import Model
from netsurv_sk._likelihood.newton import Climb, Optimum, Value
from netsurv_sk._likelihood.smoothing import FIRST, Marginal, smooth, weighted
from netsurv_sk._likelihood.starts import rough_factor, rough_hazards, with_effects

LARGE = 50_000  # patients; more start from a fit to some of them
PILOT = 25_000
SHORT = 5e-6  # their last step, so that the Hessian is right to five digits
SLIGHT = 1e-3  # a gain in their marginal likelihood, per row
RUGGED = 0.7  # |τ| past which even two searches that agree may miss the highest peak
SAME_PEAK, RIVAL = 0.01, 20.0  # differences in log-likelihood


class Task(NamedTuple):
    """Maximise the log-likelihood less the model's own penalties and a user's.

    That is patients × Σ (ridge · β² / 2 + lasso · |β|).
    """

    model: Model
    cohort: Cohort
    design: Floats
    copula: Copula | None
    ridge: float = 0.0
    lasso: float = 0.0
    robust: bool = False
    learns_factor: bool = False  # on the population's rates; its log is then a last parameter
    logs: Floats | None = None  # of the weights of the model's penalties, if they are held

    def likelihood(self) -> Likelihood:
        return Likelihood(self.model, self.cohort, self.design, self.copula)

    @property
    def sandwich(self) -> bool:
        return self.robust or self.cohort.is_sample

    @property
    def size(self) -> int:
        return len(self.model.names) + self.learns_factor


class Fit(NamedTuple):
    """A maximum of the likelihood. The rates of its task's cohort are scaled by `factor`.

    `params` are the model's. Other arrays end with the log of the factor, if that is learnt.
    """

    task: Task
    params: Floats
    factor: float
    logs: Floats  # of the weights of the model's penalties
    marginal: Marginal | None  # their criterion
    free: Bools  # false where the lasso holds a parameter at 0
    freedom: Floats  # what the model's own penalties leave of each parameter's degree of freedom
    inverse_information: Floats
    covariance: Floats
    log_likelihood: float  # without the penalty
    penalty: float
    converged: bool
    problems: list[str]
    cautions: list[str]  # which cast no doubt on the curve within follow-up

    def scores(self) -> Any:
        """Each row's pull on the parameters: times `inverse_information`, it is its influence."""
        task, model = self.task, self.task.model
        scores = task.likelihood().scores(np.append(self.params, [0.0] * task.learns_factor))
        if task.ridge or task.lasso:  # a row adds to the patients, and to its columns' spread
            shrunk = self.params[model.penalized]
            squares = model.penalized_columns(task.design) ** 2
            scores[:, model.penalized] -= (
                task.ridge * shrunk * squares + task.lasso * np.sign(shrunk) * (1 + squares) / 2
            )
        return scores

    @property
    def restart(self) -> Floats:
        """Where a search on the task as it was set would end."""
        return np.append(self.params, [np.log(self.factor)] * self.task.learns_factor)


@one_blas_thread()
def fit_model(task: Task, start: Floats | None = None, logs: Floats | None = None) -> Fit:
    """From `start` and `logs`, if that is possible and leads to a maximum."""
    model, cohort, count = task.model, task.cohort, len(task.model.names)
    # Sampling weights may have any size, but the search judges its steps in standard errors.
    unit = cohort.weight.sum() / cohort.frequency_weight.sum()
    likelihood, patients = task.likelihood(), np.zeros(task.size)
    patients[model.penalized] = cohort.size
    plain = Climb(
        likelihood if unit == 1 else lambda params: Value(*(v / unit for v in likelihood(params))),
        task.ridge * patients,
        task.lasso * patients,
        SHORT * (len(cohort) > LARGE),
        model.apart,
    )
    rough = np.zeros((len(model.penalties), task.size))
    logs = np.full(len(rough), FIRST) if logs is None else logs
    for row, penalty in zip(rough, model.penalties, strict=True):
        row[penalty.places] = penalty.roughness
    if start is None and len(cohort) > LARGE and (pilot := _pilot(task)):
        start, logs = pilot.restart, pilot.logs
    logs = logs if task.logs is None else task.logs
    best, rivalled = _search(task, weighted(plain, rough, logs), start)
    marginal, settled = None, True
    if len(logs) and task.logs is None:
        slight = SLIGHT * len(cohort) * (len(cohort) > LARGE)
        best, logs, marginal, settled = smooth(plain, rough, logs, best, slight)
    params, converged, climb = best.params, best.converged, weighted(plain, rough, logs)
    years = cohort.time / cohort.population.per_year
    if converged and (finer := model.refined(params[:count], task.design, years)) is not model:
        if finer is not None:
            return fit_model(task._replace(model=finer), params, logs)
        converged = False

    free, inverse = climb.free(params), np.zeros(best.at.hessian.shape)
    inverse[np.ix_(free, free)] = climb.curvature(params, best.at).inverse()
    factor = float(np.exp(params[count:].sum()))
    task = task._replace(model=model.settled(np.exp(logs)), cohort=cohort.scaled(factor))
    problems = doubts(task.model, task.cohort, converged, np.sqrt(inverse.diagonal()), factor)
    problems += [SEVERAL_PEAKS] * rivalled + [UNSETTLED] * (converged and not settled)
    prior = np.exp(logs) @ rough
    freedom = free - prior * inverse.diagonal()
    inverse *= 1 / unit if converged else np.nan
    numbers = factor, logs, marginal, free, freedom, inverse, inverse
    heights = float(unit * best.at.value), float(unit * best.penalty)
    fit = Fit(task, params[:count], *numbers, *heights, converged, problems, [])
    if not task.sandwich:
        return fit
    # The penalties' part stands for the bias that they bring, as in the Bayesian covariance.
    meat = (totals := task.cohort.totalling() @ fit.scores()).T @ totals
    meat = (meat.toarray() if issparse(meat) else meat) + np.diag(unit**2 * prior)
    return fit._replace(covariance=inverse @ meat @ inverse)


def _search(task: Task, climb: Climb, start: Floats | None) -> tuple[Optimum, bool]:
    """The highest peak that is found, and whether another comes near it."""
    found: list[Optimum] = []
    strong = task.copula is not None and abs(task.copula.tau) > RUGGED
    factor = [rough_factor(task.cohort)] if task.learns_factor else []
    for enough, candidates in _starts(task, start):
        for params in candidates:
            params = params if len(params) == task.size else np.append(params, factor)
            if np.isfinite((at := climb.function(params)).value):
                found.append(climb(params, at))
                break
        peaks = sorted(each.height for each in found if each.converged)
        agreed = not strong and len(peaks) > 1 and peaks[-1] - peaks[-2] < SAME_PEAK
        if peaks and (enough or agreed):
            break
    if not found:
        raise InputError(why_impossible(task.cohort, task.copula))
    best = max(found, key=lambda each: each.height + 1e-6 * each.converged)
    return best, any(SAME_PEAK < best.height - peak < RIVAL for peak in peaks)


def _starts(task: Task, given: Floats | None) -> Iterator[tuple[bool, Iterator[Floats]]]:
    """Groups of parameters to try, each with whether a maximum found from it ends the search."""
    if given is not None:
        yield True, iter([given])
    large = len(task.cohort) > LARGE
    one_peak = is_independent(task.copula) and not task.model.cures and not task.learns_factor
    for k, (years, cumulative) in enumerate(rough_hazards(task.cohort, task.copula)):
        if k == 0 and one_peak and not (large or task.ridge or task.lasso or task.model.penalties):
            yield True, with_effects(task.model, task.cohort, task.design, years, cumulative)
        # A copula that is 0 on a region allows every patient only if the hazard is low enough.
        lower = np.outer(0.5 ** np.arange(25), cumulative)
        yield large or one_peak, map(task.model.start, [years] * len(lower), lower)


def _pilot(task: Task) -> Fit | None:
    rows = np.arange(0, len(task.cohort), len(task.cohort) // PILOT | 1)
    few = task.cohort.take(rows).but(cluster=None)
    try:
        fit = fit_model(task._replace(cohort=few, design=task.design[rows], robust=False))
    except InputError:
        return None
    return None if fit.problems else fit
