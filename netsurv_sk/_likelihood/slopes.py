"""Each patient's log-likelihood, with S_O = C(S_E, v). Densities are per year.

A survivor gives log S_O and a late entrant minus that at entry. A death gives log C₁ f_E if it is
from the disease, log C₂ f_P if from another cause, and the log of their sum if that is unknown.
"""

from typing import NamedTuple

import numpy as np

from netsurv_sk._cohort import DISEASE, Cohort
from netsurv_sk._copulas.base import Copula, inner_formulas, is_independent
from netsurv_sk._core.arrays import Bools, Floats, Ints
from netsurv_sk._core.threads import chunks

INSIDE = 1e-100, 1 - 2.0**-53  # copulas have no second derivatives on the edges
STEP = 1e-4  # in the logarithm of the rate factor


class Part(NamedTuple):
    """Some patients who all die, or are all seen alive, at their own times."""

    rows: Ints
    years: Floats
    sign: int  # -1 at entry
    population: Floats  # Λ_P
    rate: Floats | None = None  # λ_P for deaths, but 0 for one known to be from the disease
    other: Bools | None = None  # deaths known to be from another cause

    def scaled(self, factor: float) -> "Part":
        rate = None if self.rate is None else factor * self.rate
        return self._replace(population=factor * self.population, rate=rate)


class Slopes(NamedTuple):
    """Patients' log-likelihoods, and their derivatives in H and in the log hazard g."""

    value: Floats
    h: Floats
    g: Floats
    hh: Floats
    hg: Floats
    gg: Floats


class FactorSlopes(NamedTuple):
    """Their derivatives in the logarithm of a factor k on the population's rates."""

    k: Floats
    kk: Floats
    kh: Floats
    kg: Floats


def parts_of(cohort: Cohort, size: int, by_time: bool = False) -> list[Part]:
    """The deaths, the survivors and the late entrants, at most `size` at a time.

    Parts that are made `by_time` have early exits together, which need few nodes.
    """
    per_year, parts = cohort.population.per_year, []

    def split(who: Bools) -> list[Ints]:
        chosen = np.flatnonzero(who)
        if by_time and len(chosen) > size:
            chosen = chosen[np.argsort(cohort.time[chosen], kind="stable")]
        return (
            [chosen] if 0 < len(chosen) <= size else [chosen[s] for s in chunks(len(chosen), size)]
        )

    rate, hazard = (
        cohort.population.hazard(cohort.time) * per_year,
        cohort.cumulative_hazard_at_exit,
    )
    if cohort.cause is not None:
        rate[cohort.cause == DISEASE] = 0
    for rows in split(cohort.event):
        other = None if cohort.cause is None else cohort.cause[rows] == 0
        parts.append(Part(rows, cohort.time[rows] / per_year, 1, hazard[rows], rate[rows], other))
    for rows in split(~cohort.event & (cohort.time > 0)):
        parts.append(Part(rows, cohort.time[rows] / per_year, 1, hazard[rows]))
    if cohort.entry is not None:
        for rows in split(cohort.entry > 0):
            years = cohort.entry[rows] / per_year
            parts.append(Part(rows, years, -1, cohort.cumulative_hazard_at_entry[rows]))
    return parts


def slopes_of(
    part: Part, cumulative: Floats, hazard: Floats, copula: Copula | None, curved: bool = True
) -> Slopes:
    """At these excess hazards, without the part's sign. Unless `curved`, `hh` may be left 0."""
    if part.other is not None:
        hazard = np.where(part.other, 0, hazard)
    if copula is None or is_independent(copula):
        return _independent(part, cumulative, hazard)
    return _joined(part, cumulative, hazard, copula, curved)


def factor_slopes(
    part: Part, cumulative: Floats, hazard: Floats, copula: Copula | None, here: Slopes
) -> FactorSlopes:
    """By central differences around the slopes `here`, so that a copula needs nothing more."""
    up, down = (
        slopes_of(part.scaled(np.exp(step)), cumulative, hazard, copula, curved=False)
        for step in (STEP, -STEP)
    )
    k, kh, kg = ((up[j] - down[j]) / (2 * STEP) for j in range(3))
    return FactorSlopes(k, (up.value - 2 * here.value + down.value) / STEP**2, kh, kg)


def _independent(part: Part, cumulative: Floats, hazard: Floats) -> Slopes:
    value, zero = -cumulative - part.population, np.zeros(len(cumulative))
    if part.rate is None:
        return Slopes(value, zero - 1, zero, zero, zero, zero)
    total = hazard + part.rate
    share = hazard / total
    return Slopes(value + np.log(total), zero - 1, share, zero, zero, share * (1 - share))


def _joined(part: Part, cumulative: Floats, hazard: Floats, copula: Copula, curved: bool) -> Slopes:
    """The gradient is exact. Only ∂²/∂H² for a death, which takes C's third derivatives, is not."""
    cdf, partial_u, partial_v, curvatures = inner_formulas(copula)
    v, zero = np.clip(np.exp(-part.population), *INSIDE), np.zeros(len(cumulative))
    if part.rate is None:
        u = np.clip(np.exp(-cumulative), *INSIDE)
        alive = cdf(u, v)
        h = -u * partial_u(u, v) / alive
        hh = u**2 * curvatures(u, v)[0] / alive - h - h**2 if curved else zero
        return Slopes(_log(alive, cumulative), h, zero, hh, zero, zero)
    other = v * part.rate

    def density(u: Floats) -> tuple[Floats, Floats, Floats]:
        """The disease's part of f_O, its derivative in H, and the derivative of all of f_O."""
        u = np.clip(u, *INSIDE)
        (along_u, along_v), first, excess = curvatures(u, v), partial_u(u, v), u * hazard
        disease_h = -(u * along_u + first) * excess
        return first * excess, disease_h, disease_h - u * along_v * other

    disease, disease_h, total_h = density(u := np.exp(-cumulative))
    total = disease + partial_v(np.clip(u, *INSIDE), v) * other
    h, g, hh = total_h / total, disease / total, zero
    if curved:
        step = np.maximum(1e-4 * np.minimum(cumulative, 0.1), 1e-13)
        above, below = density(np.exp(-cumulative - step)), density(np.exp(step - cumulative))
        hh = (above[2] - below[2]) / (2 * step * total) - h**2
    return Slopes(_log(total, cumulative), h, g, hh, disease_h / total - h * g, g * (1 - g))


def _log(probability: Floats, cumulative: Floats) -> Floats:
    """A hazard so large that u was clipped counts as impossible."""
    return np.where(cumulative < -np.log(INSIDE[0]), np.log(probability), -np.inf)
