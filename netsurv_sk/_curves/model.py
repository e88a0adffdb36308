"""A fitted model's net survival, averaged over patients, with delta-method variances."""

import copy
from collections.abc import Callable
from functools import cached_property
from typing import Self

import numpy as np
from scipy.optimize import brentq

from netsurv_sk._cohort import Cohort
from netsurv_sk._core.arrays import Floats
from netsurv_sk._core.errors import InputError
from netsurv_sk._core.threads import chunks
from netsurv_sk._core.units import ROUNDING
from netsurv_sk._curves.curve import Curve, Estimate, Note
from netsurv_sk._kernels.weighted import ratio
from netsurv_sk._likelihood.baselines import gauss_rule
from netsurv_sk._likelihood.fit import Fit
from netsurv_sk._likelihood.model import Model


def panel_edges(times: Floats, count: int) -> Floats:
    """Edges that hold `times`, and crowd near 0, where a hazard can be infinite."""
    return np.union1d(times.max(initial=0) * np.linspace(0, 1, count + 1) ** 3, times)


class ModelCurve(Curve):
    """The `weight`ed mean of the net survivals of `design`'s rows, which count as fixed."""

    def __init__(self, model: Model, fit: Fit, cohort: Cohort) -> None:
        self.model, self.fit, self.cohort = model, fit, cohort
        self.per_year = cohort.population.per_year
        self.end = model.end * self.per_year * (1 + ROUNDING)
        self.design: Floats = np.empty((1, 0))
        self.weight: Floats = np.ones(1)

    def over(self, design: Floats, weight: Floats) -> Self:
        """The same fit, averaged over these rows."""
        curve = copy.copy(self)
        curve.design, curve.weight = design, weight
        curve.__dict__.pop("_bracketed", None)
        return curve

    def each(self, design: Floats, times: Floats) -> Floats:
        hazard = self.model.cumulative(self.fit.params, design, times / self.per_year)
        return np.exp(self.unknown(times) - hazard)

    def own(self, design: Floats, time: Floats) -> Floats:
        return np.exp(-self.model.at(design, time / self.per_year)(self.fit.params).cumulative)

    @cached_property
    def times(self) -> Floats:  # type: ignore[override]
        """The curve is smooth; these only bracket its crossings."""
        last = self.cohort.time.max()
        return np.append(0, np.geomspace(1e-4 * last, min(self.end, 1e6 * last), 60))

    def at(self, times: Floats) -> Estimate:
        survival, gradient = self._mean_survival(times)
        return self._estimate(survival, ratio(gradient, survival[:, None]))

    def conditional(self, times: Floats, given: float) -> Estimate:
        survival, gradient = self._mean_survival(np.append(times, given))
        slopes = ratio(gradient, survival[:, None])
        return self._estimate(ratio(survival[:-1], survival[-1], np.nan), slopes[:-1] - slopes[-1])

    def restricted_mean(self, times: Floats) -> tuple[Floats, Floats]:
        if np.isinf(times).any():
            raise InputError("A restricted mean needs a finite time.")
        edges = panel_edges(np.minimum(times, self.end), 40)
        nodes, weights = gauss_rule(edges, 5)
        values = np.column_stack(self._mean_survival(nodes.ravel()))
        panels = np.einsum("kq,kqp->kp", weights, values.reshape(*nodes.shape, values.shape[1]))
        blank = np.zeros((1, values.shape[1]))
        areas = np.vstack([blank, panels.cumsum(axis=0), blank + np.nan])
        areas = areas[np.searchsorted(edges, times)]
        return areas[:, 0], self.variance(areas[:, 1:])

    def first_time(self, value: Callable[[Estimate], Floats], level: float) -> float:
        below = np.flatnonzero(value(self._bracketed) <= level)
        if not len(below) or level == 0:
            return np.inf
        if below[0] == 0:
            return 0.0
        bracket = self.times[below[0] - 1 : below[0] + 1]
        return brentq(lambda t: value(self.at(np.array([t])))[0] - level, *bracket, xtol=1e-12)

    def time_to_halve(self, times: Floats, survival: Floats) -> Floats:
        fine = np.geomspace(self.times[1] / 100, self.times[-1], 1000)
        hazard = self.at(fine).cumulative_hazard
        usable = (hazard > 0) & np.isfinite(hazard)
        with np.errstate(divide="ignore"):
            target = np.log(np.log(2) - np.log(survival))
        when = np.interp(target, np.log(hazard[usable]), np.log(fine[usable]), right=np.inf)
        return np.exp(when) - times

    def notes(self) -> list[Note]:
        return [Note(0.0, text) for text in self.fit.problems]

    def variance(self, gradients: Floats) -> Floats:
        """The delta method, for each row of `gradients`."""
        return np.maximum(((gradients @ self.fit.covariance) * gradients).sum(axis=1), 0)

    def unknown(self, times: Floats) -> Floats:
        """0 where the model speaks and NaN past its end, to be added to results."""
        return np.where(times <= self.end, 0.0, np.nan)

    @cached_property
    def _bracketed(self) -> Estimate:
        return self.at(self.times)

    @np.errstate(over="ignore")
    def _mean_survival(self, times: Floats) -> tuple[Floats, Floats]:
        params, years = self.fit.params, np.minimum(times, 1e100) / self.per_year
        total, gradient = self.unknown(times), np.zeros((len(times), len(params)))
        for rows in chunks(len(self.design), 64 + 2**19 // max(len(times), 64)):
            with np.errstate(invalid="ignore"):
                parts = self.model.total_survival(
                    params, self.design[rows], self.weight[rows], years
                )
            total, gradient = total + parts[0], gradient + np.nan_to_num(parts[1])
        return total / self.weight.sum(), gradient / self.weight.sum()

    def _estimate(self, survival: Floats, log_gradient: Floats) -> Estimate:
        with np.errstate(divide="ignore"):
            return Estimate(survival, self.variance(log_gradient), 0 - np.log(survival))
