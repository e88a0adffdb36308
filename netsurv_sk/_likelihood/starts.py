"""Where the search for a maximum starts."""

from collections.abc import Iterator

import numpy as np

from netsurv_sk._cohort import Cohort
from netsurv_sk._copulas.base import Copula, is_independent
from netsurv_sk._core.arrays import Floats, distinct
from netsurv_sk._core.units import ROUNDING
from netsurv_sk._kernels.copula.dependent import fine_knots, weighted_sums
from netsurv_sk._kernels.grid import Grid
from netsurv_sk._likelihood.knots import death_quantiles
from netsurv_sk._likelihood.linear import Linear
from netsurv_sk._likelihood.model import Model, cross

DECILES = np.linspace(0.1, 0.9, 9)
FOREVER = 1e6  # years
FEW_EXCESS = 0.2  # of the deaths
LARGEST_EFFECT = 2.0  # of a standardised covariate


def rough_hazards(cohort: Cohort, copula: Copula | None) -> Iterator[tuple[Floats, Floats]]:
    """Rising cumulative hazards at some years: the excess one, the all-cause one, then another."""
    per_year = cohort.population.per_year
    years = distinct(death_quantiles(cohort, DECILES))
    ends = years * per_year * (1 + ROUNDING)

    def lived(time: Floats) -> Floats:
        """The years from diagnosis to each `time` that fall in each interval."""
        return np.diff([cohort.weight @ np.minimum(time, end) for end in ends], prepend=0)

    risk = lived(cohort.time) - (0 if cohort.entry is None else lived(cohort.entry))
    dying = cohort.weight * cohort.event
    deaths = np.diff([dying @ (cohort.time <= end) for end in ends], prepend=0)
    widths = np.diff(ends, prepend=0)
    observed = np.minimum(deaths * widths / np.maximum(risk, 1e-300), 3)

    def plausible(net: Floats) -> tuple[Floats, Floats]:
        return years, np.cumsum(np.fmin(np.fmax(net, 0.05 * observed), 5 * observed))

    expected = (
        cohort.weight @ cohort.cumulative_hazard_at_exit / (cohort.weight @ cohort.time) * widths
    )
    if is_independent(copula) or not cohort.population.has_table:
        yield from map(plausible, (observed - expected, observed))
    else:
        early = cohort.censored_at(years[-1] * per_year)
        grid = Grid(early, fine_knots(early))
        steps = np.searchsorted(grid.times, ends, side="right") - 1
        excess = weighted_sums(grid, [copula])[0].hazard()
        net = np.diff(np.cumsum(excess.jump - excess.drift)[steps], prepend=0)
        yield from map(plausible, (net, observed, observed - expected))


def rough_factor(cohort: Cohort) -> float:
    """The log of the deaths from other causes over those expected, if causes are known."""
    if cohort.cause is None:
        return 0.0
    other = cohort.weight @ (cohort.event & (cohort.cause == 0))
    expected = cohort.weight @ (
        cohort.cumulative_hazard_at_exit - cohort.cumulative_hazard_at_entry
    )
    return float(np.log(np.clip(other / max(expected, 1e-300), 0.5, 2)))


@np.errstate(all="ignore")
def with_effects(
    model: Model, cohort: Cohort, design: Floats, years: Floats, cumulative: Floats
) -> Iterator[Floats]:
    """A start with rough effects of the covariates, if the excess deaths suggest moderate ones.

    They are those that tilt the covariates' mean from the exposure's to the excess deaths'.
    Newton's step from none would use the exposure's covariance alone, and overshoot.
    """
    if not isinstance(model, Linear) or model.fixed == 1:
        return
    x, _, offset = model.columns(design)
    # Past the last of the `years`, the hazard goes on as it was.
    knots, rising = np.array([0, *years, FOREVER]), np.array([0, *cumulative, 0])
    rising[-1] = rising[-2] + (rising[-2] - rising[-3]) * FOREVER / (knots[-2] - knots[-3])
    knots *= cohort.population.per_year
    exposure = np.interp(cohort.time, knots, rising)
    if cohort.entry is not None:
        exposure -= np.interp(cohort.entry, knots, rising)
    exposure *= cohort.weight * np.exp(offset - model.scaling.offset)
    deaths = cohort.weight * cohort.event
    excess = deaths - cohort.weight * (
        cohort.cumulative_hazard_at_exit - cohort.cumulative_hazard_at_entry
    )
    if not excess.sum() > FEW_EXCESS * deaths.sum():
        return
    exposure, deaths, excess = (each / each.sum() for each in (exposure, deaths, excess))
    covariance = cross(x, (exposure + deaths) / 2, x) + 1e-9 * np.eye(model.fixed)
    effects = np.linalg.solve(covariance, (excess - exposure) @ x)
    effects[0] -= np.log(exposure @ np.exp(x @ effects))
    if np.abs(effects).max() < LARGEST_EFFECT:
        params = model.start(years, cumulative)
        params[: model.fixed] += effects
        yield params
