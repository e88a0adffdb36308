"""Whether a non-parametric curve diverges, which rows cause it, and how to prevent it.

Between deaths, net survival rises by the weighted mean of the population hazard. One very old
survivor has a huge weight and a high hazard, and can so drive the estimate up without bound. The
variance comes from the deaths alone, and does not show this.

A curve is taken to diverge if it passes a ceiling, or rises steeply where its equation fails. It is
then cut where that rise began. A yearly rise is how far log survival stands above its lowest value
in the year before. Only under a copula can the estimating equation fail, by having no solution.
"""

from collections.abc import Callable
from math import log
from typing import NamedTuple

import numpy as np
from scipy.ndimage import minimum_filter1d

from netsurv_sk._core.arrays import Bools, Floats, Ints, take_along_last_axis
from netsurv_sk._core.units import PER_YEAR, ROUNDING
from netsurv_sk._curves.curve import Curve, Estimate, Note, YearlyRise
from netsurv_sk._kernels.copula.equation import FAILURES
from netsurv_sk._kernels.copula.solver import DIVERGED
from netsurv_sk._kernels.grid import Grid
from netsurv_sk._kernels.independent.weighted import Hazard

# The ceiling is twice the curve's lowest earlier value, but within these bounds.
LOWEST_CEILING, HIGHEST_CEILING = 1.2, 1.5
NOTABLE_RISE = 0.05 + 1e-9  # the margin keeps a round rate of 0.05 from tying with it
STEEP_FACTOR = 1.25  # a curve that is multiplied by more within a year is unreliable
CHECKS_PER_YEAR = 100  # times at which the rise is computed

MOST_NAMED = 5  # the most rows that a note names
AGE_STEP, YOUNGEST_LIMIT = 5, 60  # years: the ages at which censoring may be advised
# In choosing that age, a risk set counts as at least so many patients. Otherwise the last few, as
# follow-up runs out, would rule out every age.
SMALLEST_RISK_SET = 10
LARGE_HAZARD = 0.3  # a row whose Λ_Pi stays lower cannot dominate the weights


class Divergence(NamedTuple):
    """Where a curve diverges."""

    start: float  # the last time before its rise
    step: int  # in which it passes the ceiling, or its equation fails


# The rules


def is_notable(rise: Floats) -> Bools:
    """Return whether a yearly `rise` could be part of a divergence."""
    return rise > NOTABLE_RISE


def is_steep(rise: Floats) -> Bools:
    """Return whether a yearly `rise` makes the estimate unreliable."""
    return rise > log(STEEP_FACTOR)


def may_pass_ceiling(log_survival: Floats) -> Bools:
    """Return whether `log_survival` is above the lowest that the ceiling can be."""
    return log_survival > log(LOWEST_CEILING)


def ends_rising(curve: Curve) -> bool:
    """Return whether the curve ends in a rise, which later follow-up could show to diverge."""
    return any(is_notable(each.rise[-1]) for each in curve.yearly_rises())


def find_divergence(times: Floats, per_year: float, hazard: Hazard) -> Divergence | None:
    """Return where the curve of this `hazard` on the grid `times` diverges; None if it does not."""
    bound = _log_survival_bounds(hazard)[0]
    if np.isnan(bound[0]) or not (hazard.failure or may_pass_ceiling(bound.max())):
        return None

    path = log_survival_path(hazard)  # even positions are before a jump, and odd ones after it
    lowest_earlier = np.minimum.accumulate(np.concatenate([[0], path[1:-1:2]]))
    ceiling = np.minimum(
        np.maximum(log(2) + lowest_earlier, log(LOWEST_CEILING)), log(HIGHEST_CEILING)
    )
    above = path[::2] > ceiling
    step = int(above.argmax()) if above.any() else len(above) - 1
    checked, log_survival, rise = yearly_rise(times, per_year, path[: 2 * step + 2])
    fails_rising = rise[-1] > log(HIGHEST_CEILING) or hazard.failure == FAILURES[DIVERGED]
    if not (above[step] or fails_rising):
        return None
    last_calm = (~is_notable(rise) & (log_survival <= ceiling[step])).nonzero()[0][-1]
    return Divergence(float(checked[last_calm]), step)


def blank_above_ceiling(estimate: Estimate) -> Estimate:
    """Return NaN above the highest ceiling, which a conditional curve can pass on its own."""
    above = estimate.survival > HIGHEST_CEILING
    return estimate.copy_with(survival=np.where(above, np.nan, estimate.survival))


# What the rules are applied to


def log_survival_path(hazard: Hazard) -> Floats:
    """Return log survival just before step k's jump at position 2 k, and after it at 2 k + 1.

    It stops at the first step whose hazard is not known.
    """
    n_known = np.count_nonzero(np.isfinite(hazard.jump + hazard.population_term))
    population_term = hazard.population_term[:n_known]
    path = np.zeros(2 * n_known + 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        path[2::2] = np.log(hazard.product_limit()[:n_known]) + population_term.cumsum()
    path[1::2] = path[:-1:2] + population_term
    return path[1:]


def yearly_rise(times: Floats, per_year: float, path: Floats) -> YearlyRise:
    """Return the rise along a `log_survival_path` on the grid `times`, up to its last jump."""
    path = np.fmax(path[:-1], -700) if len(path) else np.zeros(1)  # finite, to be interpolated
    years = times.repeat(2)[: len(path)] / per_year
    checked = np.arange(years[-1] * CHECKS_PER_YEAR + 1) / CHECKS_PER_YEAR
    checked[-1] = years[-1]
    log_survival = np.interp(checked, years, path)
    # The origin shifts the filter's window from around each time to the year before it.
    lowest = minimum_filter1d(
        log_survival, CHECKS_PER_YEAR + 1, mode="nearest", origin=CHECKS_PER_YEAR // 2
    )
    return YearlyRise(checked * per_year, log_survival, log_survival - lowest)


def rise_bounds(
    times: Floats, per_year: float, hazard: Hazard, last_step: Ints
) -> tuple[Floats, Floats]:
    """Return upper bounds on the largest and on the last `yearly_rise` of each curve of a batch.

    The first bounds log survival too. They need no interpolation, and so are computed for all the
    curves at once. `last_step` has shape (n_cohorts, 1). The first is NaN if the equation fails.
    """
    before_jump, after_jump = _log_survival_bounds(hazard)
    above_lowest = before_jump[:, 1:] - np.minimum.accumulate(after_jump, axis=1)[:, :-1]

    # The last year, with a margin for the spacing of the checks.
    year_start = times[:, -1:] - (1 + 2 / CHECKS_PER_YEAR) * per_year
    in_last_year = (times[:, 1:] >= year_start) & (np.arange(times.shape[1] - 1) < last_step)
    lowest = after_jump[:, :-1].min(axis=1, where=in_last_year, initial=np.inf)
    at_end = take_along_last_axis(before_jump, last_step)[:, 0]
    return above_lowest.max(axis=1, initial=0), at_end - lowest


def _log_survival_bounds(hazard: Hazard) -> tuple[Floats, Floats]:
    """Return -Λ_E just before and just after each jump.

    Since log(1 - jump) ≤ -jump, it bounds log survival from above, and so do its increments.
    """
    after_jump = (hazard.population_term - hazard.jump).cumsum(axis=-1)
    return after_jump + hazard.jump, after_jump


# The note


def divergence_note(
    divergence: Divergence,
    grid: Grid,
    survival: Floats,
    death_weight: Callable[[Floats, Floats], Floats],
) -> Note:
    """Return the note that a curve diverges, with the rows that cause it and what to do.

    `survival` is the curve on the `grid`. `death_weight` gives the estimator's weight of a death,
    from net survival and population survival.
    """
    cohort, population = grid.cohort, grid.cohort.population
    start, step = divergence
    at_risk = grid.weight_at_risk()
    # Net survival is held at its last known value, and below 1, where copulas are defined.
    n_known = np.isfinite(survival).sum()
    net = np.minimum(np.pad(survival[:n_known], (0, len(grid) - n_known), "edge"), 0.999)

    def weights(steps: Ints | int, cumulative_hazard: Floats) -> Floats:
        with np.errstate(all="ignore"):
            u = np.broadcast_to(net[steps], len(cumulative_hazard))
            return death_weight(u, np.exp(-cumulative_hazard))

    text = f"The curve diverges after time {start:g} and is NaN from there."
    note = Note(start * (1 + 2 * ROUNDING), text)

    # Rows dominate if each one's weight is at least 2 and at least half the largest, and if
    # together they outweigh a quarter of the number at risk.
    rows, hazard = _highest_cumulative_hazards(grid, step)
    weight = weights(step, hazard)
    is_large = weight >= max(weight.max(initial=0) / 2, 2)
    rows = rows[is_large]
    if not weight[is_large] @ cohort.weight[rows] > at_risk[step] / 4:
        advice = "Far fewer die than the rate table expects: check that it suits these patients."
        return note._replace(advice=advice)

    ages = population.age[rows] + start / population.per_year
    limit = _age_limit(grid, ages.min(), at_risk, weights)
    if limit is None:
        advice = "No {max_age} prevents this: use the earlier part alone."
    else:
        age = limit * PER_YEAR[population.age_unit]
        advice = f"To prevent this, censor with {{max_age:max_age}}={age:g}."
    dominant = tuple(zip(cohort.rows[rows].tolist(), ages.tolist(), strict=True))
    return note._replace(dominant_rows=dominant, advice=advice)


def _highest_cumulative_hazards(grid: Grid, step: int) -> tuple[Ints, Floats]:
    """Return the few rows at risk in `step` with the highest Λ_Pi, and those Λ_Pi.

    They have the largest weights under any copula.
    """
    population = grid.cohort.population
    time = grid.times[step : step + 1]
    rows = grid.rows_at_risk(step)
    if len(rows) > MOST_NAMED:
        # Λ_Pi only grows, so a row can be among the highest only if it is at least as high at exit.
        at_exit = grid.cohort.cumulative_hazard_at_exit[rows]
        likely = rows[at_exit.argpartition(-MOST_NAMED)[-MOST_NAMED:]]
        threshold = population.take(likely).cumulative_hazards_at(time).min()
        rows = rows[at_exit >= threshold * (1 - ROUNDING)]
    hazard = population.take(rows).cumulative_hazards_at(time)[:, 0]
    highest = np.argsort(-hazard, kind="stable")[:MOST_NAMED]
    return rows[highest], hazard[highest]


def _age_limit(
    grid: Grid, youngest: float, at_risk: Floats, weights: Callable[[Ints, Floats], Floats]
) -> int | None:
    """Return the highest round age at which no death would outweigh all who are at risk with it.

    It is at least two years below the `youngest` of the dominant rows. None if there is none.
    """
    cohort = grid.cohort
    least_at_risk = SMALLEST_RISK_SET * cohort.weight.sum() / cohort.frequency_weight.sum()
    for age in range(int(youngest - 2) // AGE_STEP * AGE_STEP, YOUNGEST_LIMIT - 1, -AGE_STEP):
        own_weight, steps, hazard = _censored_at_age(grid, age)
        if (own_weight * weights(steps, hazard) < np.maximum(at_risk[steps], least_at_risk)).all():
            return age
    return None


def _censored_at_age(grid: Grid, age: int) -> tuple[Floats, Ints, Floats]:
    """Return the sampling weight, last step and last Λ_Pi of rows that are censored at `age`.

    Only rows that could dominate are taken. The result is cached on the grid, which the curves of a
    sensitivity analysis share.
    """
    key = "censored at age", age
    if key not in grid.cache:
        cohort = grid.cohort
        rows = np.flatnonzero(cohort.cumulative_hazard_at_exit > LARGE_HAZARD)
        population = cohort.population.take(rows)
        exits = np.clip((age - population.age) * population.per_year, 0, cohort.time[rows])
        own_weight = cohort.weight[rows] / cohort.frequency_weight[rows]
        grid.cache[key] = own_weight, grid.step_of(exits), population.cumulative_hazard(exits)
    return grid.cache[key]
