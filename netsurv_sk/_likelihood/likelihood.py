"""Σ δ log f_O + (1 - δ) log S_O - log S_O(entry), with S_O = C(S_E, v). Densities are per year."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from netsurv_sk._cohort import Cohort
from netsurv_sk._copulas.base import Copula, inner_formulas, is_independent
from netsurv_sk._core.arrays import Bools, Floats
from netsurv_sk._core.threads import chunks
from netsurv_sk._likelihood.model import Model, Terms, cross

ROWS = 4096  # at a time, so that their matrices stay in the cache
INSIDE = 1e-100, 1 - 2.0**-53  # copulas have no second derivatives on the edges


class Value(NamedTuple):
    """A log-likelihood, with its gradient and Hessian."""

    value: float
    gradient: Floats
    hessian: Floats


class Slopes(NamedTuple):
    """Patients' log-likelihoods, and their derivatives in H and in the log hazard g."""

    value: Floats
    h: Floats
    g: Floats
    hh: Floats
    hg: Floats
    gg: Floats


class Part(NamedTuple):
    """Some patients who all die, or are all seen alive, at their own times."""

    terms: Callable[[Floats], Terms]
    weight: Floats
    population: Floats  # Λ_P
    rate: Floats | None  # λ_P for deaths


class Likelihood:
    """The log-likelihood of a cohort, as a function of a model's parameters."""

    def __init__(self, model: Model, cohort: Cohort, design: Floats, copula: Copula | None) -> None:
        self.copula = None if is_independent(copula) else copula
        per_year = cohort.population.per_year
        self.parts: list[Part] = []

        def add(who: Bools, time: Floats, sign: int, hazard: Floats, rate: Floats | None) -> None:
            chosen = np.flatnonzero(who)
            for rows in (chosen[part] for part in chunks(len(chosen), ROWS)):
                terms = model.at(design[rows], time[rows] / per_year)
                rates = None if rate is None else rate[rows]
                self.parts.append(Part(terms, sign * cohort.count[rows], hazard[rows], rates))

        rate = cohort.population.hazard(cohort.time) * per_year
        add(cohort.event, cohort.time, 1, cohort.exposure[0], rate)
        add(~cohort.event & (cohort.time > 0), cohort.time, 1, cohort.exposure[0], None)
        if cohort.entry is not None:
            add(cohort.entry > 0, cohort.entry, -1, cohort.hazard_at_entry, None)

    @np.errstate(all="ignore")  # impossible parameters give a value that is not finite
    def __call__(self, params: Floats) -> Value:
        value, gradient, hessian = 0.0, np.zeros(len(params)), np.zeros((len(params),) * 2)
        for part in self.parts:
            terms = part.terms(params)
            slopes = (
                _independent(terms, part)
                if self.copula is None
                else _joined(terms, part, self.copula)
            )
            each, h, g, hh, hg, gg = (part.weight * slope for slope in slopes)
            dh, dg = terms.cumulative_gradient, terms.log_hazard_gradient
            value += each.sum()
            gradient += h @ dh + g @ dg
            hessian += terms.curvature(h, g)
            if part.rate is not None:
                hessian += cross(dg, gg, dg)
            if self.copula is not None:
                mixed = cross(dh, hg, dg)
                hessian += cross(dh, hh, dh) + mixed + mixed.T
        finite = np.isfinite(value) and np.isfinite(hessian).all() and np.isfinite(gradient).all()
        return Value(value if finite else -np.inf, gradient, hessian)


def _independent(terms: Terms, part: Part) -> Slopes:
    value, zero = -terms.cumulative - part.population, np.zeros(len(part.weight))
    if part.rate is None:
        return Slopes(value, zero - 1, zero, zero, zero, zero)
    excess = np.exp(terms.log_hazard)
    share = excess / (excess + part.rate)
    return Slopes(
        value + np.log(excess + part.rate), zero - 1, share, zero, zero, share * (1 - share)
    )


def _joined(terms: Terms, part: Part, copula: Copula) -> Slopes:
    """The gradient is exact. Only ∂²/∂H² for a death, which takes C's third derivatives, is not."""
    cdf, partial_u, partial_v, curvatures = inner_formulas(copula)
    v, zero = np.clip(np.exp(-part.population), *INSIDE), np.zeros(len(part.weight))
    if part.rate is None:
        u = np.clip(np.exp(-terms.cumulative), *INSIDE)
        alive = cdf(u, v)
        h = -u * partial_u(u, v) / alive
        hh = u**2 * curvatures(u, v)[0] / alive - h - h**2
        return Slopes(_log(alive, terms), h, zero, hh, zero, zero)

    def density(cumulative: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """f_O and its part from the disease, each with its derivative in H."""
        u = np.clip(np.exp(-cumulative), *INSIDE)
        along_u, along_v = curvatures(u, v)
        first, excess = partial_u(u, v), u * np.exp(terms.log_hazard)
        disease, disease_h = first * excess, -(u * along_u + first) * excess
        other = partial_v(u, v) * v * part.rate
        return disease + other, disease_h - u * along_v * v * part.rate, disease, disease_h

    total, total_h, disease, disease_h = density(terms.cumulative)
    h, g = total_h / total, disease / total
    step = np.maximum(1e-4 * np.minimum(terms.cumulative, 0.1), 1e-13)
    above, below = density(terms.cumulative + step), density(terms.cumulative - step)
    hh = (above[1] - below[1]) / (2 * step * total) - h**2
    return Slopes(_log(total, terms), h, g, hh, disease_h / total - h * g, g * (1 - g))


def _log(probability: Floats, terms: Terms) -> Floats:
    """A hazard so large that u was clipped counts as impossible."""
    return np.where(terms.cumulative < -np.log(INSIDE[0]), np.log(probability), -np.inf)
