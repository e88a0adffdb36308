"""Where a curve runs away: one old survivor's huge weight can drive it up without bound."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from netsurv_sk._core.units import ROUNDING
from netsurv_sk._curves.curve import Note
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

    def note(self, end: float) -> Note:
        text = f"The curve runs away after time {end:g} and is NaN from there."
        return Note(end * (1 + 2 * ROUNDING), text, carriers=self.carriers)


def find_runaway(grid: Grid, hazard: Hazard) -> Runaway | None:
    """A curve runs away if it passes belief, or is soaring where its equation fails."""
    logs = np.cumsum(hazard.drift - hazard.jump)
    peaks = logs + hazard.jump  # just before each jump
    known = int(np.isfinite(logs).sum())
    if known == 0 or not (hazard.stop or peaks.max() > np.log(CEILING[0])):
        return None
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = (np.log(hazard.product_limit()) + np.cumsum(hazard.drift))[:known]
    peaks = np.append(0, logs[:-1]) + hazard.drift[:known]
    past = peaks > np.clip(
        np.log(2) + np.minimum.accumulate(np.append(0, logs[:-1])), *np.log(CEILING)
    )
    last = int(past.argmax()) if past.any() else known - 1
    years = grid.years.times[: last + 1]
    marks = np.linspace(0, years[-1], 2 + int(years[-1] * MARKS))
    path = np.interp(marks, years, np.maximum(np.append(logs[:last], peaks[last]), -700))
    rise = path - sliding_window_view(np.pad(path, (MARKS, 0), "edge"), MARKS + 1).min(axis=1)
    if not past.any() and rise[-1] < np.log(CEILING[1]):
        return None
    calm = marks[np.flatnonzero(rise <= FASTEST_RISE)[-1]]
    start = min(np.searchsorted(years, calm, side="right") - 1, max(last - 1, 0))
    return Runaway(float(grid.times[start]), _carriers(grid, last, start))


def _carriers(grid: Grid, step: int, start: int) -> tuple[tuple[int, float], ...]:
    """Those at risk whose population survival is within a factor 2 of the lowest."""
    cohort, rows = grid.cohort, np.flatnonzero((grid.first <= step) & (grid.last >= step))
    hazard = cohort.population.take(rows).cumulative_hazard(np.full(len(rows), grid.times[step]))
    order = np.argsort(-hazard)[:MOST_CARRIERS]
    rows = rows[order[hazard[order] >= hazard.max(initial=0) - np.log(2)]]
    ages = cohort.population.age[rows] + grid.years.times[start]
    return tuple(zip(cohort.rows[rows].tolist(), ages.tolist(), strict=True))
