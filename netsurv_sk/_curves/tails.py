"""Where a curve runs away: one old survivor's huge weight can drive it up without bound."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import minimum_filter1d

from netsurv_sk._core.arrays import Floats
from netsurv_sk._curves.curve import Climb, Estimate
from netsurv_sk._kernels.equation import REASONS
from netsurv_sk._kernels.solver import RUNAWAY
from netsurv_sk._kernels.weighted import Hazard

CEILING = (1.2, 1.5)  # twice the lowest earlier value is believed, within these bounds
FASTEST_RISE = 0.05  # in the logarithm over a year; a faster one is part of the runaway
MARKS = 100  # a year, at which that is checked


class Runaway(NamedTuple):
    """The last time before a curve runs away, and the step in which it passes belief."""

    start: float
    step: int


def _logs(hazard: Hazard) -> tuple[Floats, Floats]:
    """Log survival just before and after each jump, as far as it is known."""
    known = np.isfinite(hazard.jump + hazard.drift).sum()
    with np.errstate(divide="ignore", invalid="ignore"):
        after = (np.log(hazard.product_limit()) + np.cumsum(hazard.drift))[:known]
    return np.append(0, after[:-1])[:known] + hazard.drift[:known], after


def climb(times: Floats, per_year: float, hazard: Hazard, last: int | None = None) -> Climb:
    """The climb until just before the jump of the step `last`, or of the last that is known."""
    corners = np.column_stack(_logs(hazard)).ravel()[: -1 if last is None else 2 * last + 1]
    corners = np.maximum(np.nan_to_num(corners, nan=-700), -700) if len(corners) else np.zeros(1)
    years = times.repeat(2)[: len(corners)] / per_year
    marks = np.append(np.arange(years[-1] * MARKS) / MARKS, years[-1])
    path = np.interp(marks, years, corners)
    lowest = minimum_filter1d(path, MARKS + 1, mode="nearest", origin=MARKS // 2)
    return Climb(marks * per_year, path, path - lowest)


def find_runaway(times: Floats, per_year: float, hazard: Hazard) -> Runaway | None:
    """A curve runs away if it passes belief, or is soaring where its equation fails."""
    highest = np.cumsum(hazard.drift - hazard.jump) + hazard.jump
    if np.isnan(highest[0]) or not (hazard.stop or highest.max() > np.log(CEILING[0])):
        return None
    before, after = _logs(hazard)
    ceiling = np.clip(np.log(2) + np.minimum.accumulate(np.append(0, after[:-1])), *np.log(CEILING))
    past = before > ceiling
    last = int(past.argmax()) if past.any() else len(past) - 1
    marks, path, rise = climb(times, per_year, hazard, last)
    if not (past.any() or rise[-1] > np.log(CEILING[1]) or hazard.stop == REASONS[RUNAWAY]):
        return None
    calm = np.flatnonzero((rise <= FASTEST_RISE) & (path <= ceiling[last]))[-1]
    return Runaway(float(marks[calm]), last)


def believable(estimate: Estimate) -> Estimate:
    """NaN past the ceiling, which a conditional curve can pass where its whole curve does not."""
    kept = ~(estimate.survival > CEILING[1])
    return estimate._replace(survival=np.where(kept, estimate.survival, np.nan))
