"""A cohort's log-likelihood, as a function of a model's parameters."""

from collections.abc import Callable, Iterator
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np

from netsurv_sk._cohort import Cohort
from netsurv_sk._copulas.base import Copula, is_independent
from netsurv_sk._core.arrays import Floats
from netsurv_sk._core.threads import thread_map
from netsurv_sk._likelihood.model import Model, Terms, cross
from netsurv_sk._likelihood.slopes import Part, Slopes, parts_of, slopes_of

ROWS = 8192  # at a time, so that their matrices stay in the cache
KEPT_UP_TO = 50_000  # patients; the matrices of more are made anew each time, to save memory


class Value(NamedTuple):
    """A log-likelihood, with its gradient and Hessian."""

    value: float
    gradient: Floats
    hessian: Floats


class Likelihood:
    def __init__(self, model: Model, cohort: Cohort, design: Floats, copula: Copula | None) -> None:
        self.model, self.design, self.copula = model, design, copula
        weight, self.parts = cohort.weight, parts_of(cohort, ROWS)
        self.weights = [part.sign * weight[part.rows] for part in self.parts]
        self.kept = list(map(self._at, self.parts)) if len(cohort) <= KEPT_UP_TO else []

    @np.errstate(invalid="ignore")
    def __call__(self, params: Floats) -> Value:
        """Impossible parameters give minus infinity."""
        places = range(len(self.parts))
        spread = map if self.kept else thread_map
        sums = list(spread(lambda k: self._sums(k, params), places))
        value, gradient, hessian = (reduce(add, each) for each in zip(*sums, strict=True))
        finite = np.isfinite(value) and np.isfinite(hessian).all() and np.isfinite(gradient).all()
        return Value(value if finite else -np.inf, gradient, hessian)

    def pieces(self, params: Floats) -> Iterator[tuple[Part, Terms, Slopes]]:
        return (self._piece(k, params) for k in range(len(self.parts)))

    @np.errstate(all="ignore")
    def each(self, params: Floats) -> Floats:
        """Each row's term, per unit of weight. Past the model's end, its last hazard goes on."""
        values = np.zeros(len(self.design))
        for part in self.parts:
            cumulative, hazard, *_ = self._at(part)(params)
            cumulative = cumulative + hazard * np.maximum(part.years - self.model.end, 0)
            slopes = slopes_of(part, cumulative, hazard, self.copula, curved=False)
            values[part.rows] += part.sign * slopes.value
        return np.where(np.isfinite(values), values, -np.inf)

    def scores(self, params: Floats) -> Floats:
        """The gradients of `each`."""
        scores = np.zeros((len(self.design), len(params)))
        for part, terms, slopes in self.pieces(params):
            scores[part.rows] += part.sign * (
                slopes.h[:, None] * terms.cumulative_gradient
                + slopes.g[:, None] * terms.log_hazard_gradient
            )
        return scores

    def _at(self, part: Part) -> Callable[[Floats], Terms]:
        return self.model.at(self.design.T.take(part.rows, axis=1).T, part.years)

    @np.errstate(all="ignore")
    def _piece(self, k: int, params: Floats) -> tuple[Part, Terms, Slopes]:
        part = self.parts[k]
        terms = (self.kept[k] if self.kept else self._at(part))(params)
        return part, terms, slopes_of(part, terms.cumulative, terms.hazard, self.copula)

    @np.errstate(all="ignore")
    def _sums(self, k: int, params: Floats) -> Value:
        part, terms, slopes = self._piece(k, params)
        weight = self.weights[k]
        dh, dg = terms.cumulative_gradient, terms.log_hazard_gradient
        h, g = weight * slopes.h, weight * slopes.g
        hessian = terms.curvature(h, g)
        dies, joined = part.rate is not None, not is_independent(self.copula)
        if dies and joined:
            hh, hg, gg = (weight[:, None] * each[:, None] for each in slopes[3:])
            hessian += dh.T @ (hh * dh + hg * dg) + dg.T @ (hg * dh + gg * dg)
        elif dies:
            hessian += cross(dg, weight * slopes.gg, dg)
        elif joined:
            hessian += cross(dh, weight * slopes.hh, dh)
        return Value((weight * slopes.value).sum(), h @ dh + g @ dg if dies else h @ dh, hessian)
