"""Where a curve runs away: one old survivor's huge weight can drive it up without bound."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import minimum_filter1d

from netsurv_sk._core.arrays import Floats
from netsurv_sk._core.units import ROUNDING
from netsurv_sk._curves.curve import Climb, Note
from netsurv_sk._kernels.grid import Grid
from netsurv_sk._kernels.weighted import Hazard

CEILING = (1.2, 1.5)  # twice the lowest earlier value is believed, within these bounds
FASTEST_RISE = 0.05  # in the logarithm over a year; a faster one is part of the runaway
MARKS = 100  # a year, at which that is checked
MOST_CARRIERS = 5


class Runaway(NamedTuple):
    """The last time before a curve runs away, and those who carry it: their rows and ages."""

    start: float
    carriers: tuple[tuple[int, float], ...]

    def note(self) -> Note:
        text = f"The curve runs away after time {self.start:g} and is NaN from there."
        return Note(self.start * (1 + 2 * ROUNDING), text, carriers=self.carriers)


def _logs(hazard: Hazard) -> tuple[Floats, Floats]:
    """Log survival just before and after each jump, as far as it is known."""
    known = np.isfinite(hazard.jump + hazard.drift).sum()
    with np.errstate(divide="ignore", invalid="ignore"):
        after = (np.log(hazard.product_limit()) + np.cumsum(hazard.drift))[:known]
    return np.append(0, after[:-1])[:known] + hazard.drift[:known], after


def climb(grid: Grid, hazard: Hazard, last: int | None = None) -> Climb:
    """The climb until just before the jump of the step `last`, or of the last that is known."""
    corners = np.column_stack(_logs(hazard)).ravel()[: -1 if last is None else 2 * last + 1]
    corners = np.maximum(np.nan_to_num(corners, nan=-700), -700) if len(corners) else np.zeros(1)
    years = grid.years.times.repeat(2)[: len(corners)]
    marks = np.append(np.arange(years[-1] * MARKS) / MARKS, years[-1])
    path = np.interp(marks, years, corners)
    lowest = minimum_filter1d(path, MARKS + 1, mode="nearest", origin=MARKS // 2)
    return Climb(marks * grid.cohort.population.per_year, path, path - lowest)


def find_runaway(grid: Grid, hazard: Hazard) -> Runaway | None:
    """A curve runs away if it passes belief, or is soaring where its equation fails."""
    highest = np.cumsum(hazard.drift - hazard.jump) + hazard.jump
    if np.isnan(highest[0]) or not (hazard.stop or highest.max() > np.log(CEILING[0])):
        return None
    before, after = _logs(hazard)
    ceiling = np.clip(np.log(2) + np.minimum.accumulate(np.append(0, after[:-1])), *np.log(CEILING))
    past = before > ceiling
    last = int(past.argmax()) if past.any() else len(past) - 1
    times, path, rise = climb(grid, hazard, last)
    if not past.any() and rise[-1] < np.log(CEILING[1]):
        return None
    calm = float(times[np.flatnonzero((rise <= FASTEST_RISE) & (path <= ceiling[last]))[-1]])
    return Runaway(calm, _carriers(grid, last, calm))


def _carriers(grid: Grid, step: int, start: float) -> tuple[tuple[int, float], ...]:
    """Those at risk whose population survival is within a factor 2 of the lowest."""
    cohort, rows = grid.cohort, np.flatnonzero((grid.first <= step) & (grid.last >= step))
    hazard = cohort.population.take(rows).cumulative_hazard(np.full(len(rows), grid.times[step]))
    order = np.argsort(-hazard)[:MOST_CARRIERS]
    rows = rows[order[hazard[order] >= hazard.max(initial=0) - np.log(2)]]
    ages = cohort.population.age[rows] + start / cohort.population.per_year
    return tuple(zip(cohort.rows[rows].tolist(), ages.tolist(), strict=True))
