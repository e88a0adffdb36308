"""Where a curve runs away: one old survivor's huge weight can drive it up without bound."""

from math import log
from typing import NamedTuple

import numpy as np
from scipy.ndimage import minimum_filter1d

from netsurv_sk._core.arrays import Floats
from netsurv_sk._curves.curve import Climb, Curve, Estimate
from netsurv_sk._kernels.copula.equation import REASONS
from netsurv_sk._kernels.copula.solver import RUNAWAY
from netsurv_sk._kernels.independent.weighted import Hazard

CEILING = (1.2, 1.5)  # twice the lowest earlier value is believed, within these bounds
# In the logarithm over a year; a faster one is part of the runaway. A round rate can tie with 0.05.
FASTEST_RISE = 0.05 + 1e-9
MARKS = 100  # a year, at which that is checked


class Runaway(NamedTuple):
    """The last time before a curve runs away, and the step in which it passes belief."""

    start: float
    step: int


def log_path(hazard: Hazard) -> Floats:
    """Log survival just before and after each jump, in turn, as far as it is known."""
    known = np.count_nonzero(np.isfinite(hazard.jump + hazard.drift))
    drift, path = hazard.drift[:known], np.zeros(2 * known + 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        path[2::2] = np.log(hazard.product_limit()[:known]) + drift.cumsum()
    path[1::2] = path[:-1:2] + drift
    return path[1:]


def climb(times: Floats, per_year: float, corners: Floats) -> Climb:
    """The climb along a `log_path`, until just before its last jump."""
    corners = np.fmax(corners[:-1], -700) if len(corners) else np.zeros(1)
    years = times.repeat(2)[: len(corners)] / per_year
    marks = np.arange(years[-1] * MARKS + 1) / MARKS
    marks[-1] = years[-1]
    path = np.interp(marks, years, corners)
    lowest = minimum_filter1d(path, MARKS + 1, mode="nearest", origin=MARKS // 2)
    return Climb(marks * per_year, path, path - lowest)


def is_climbing(curve: Curve) -> bool:
    """Whether it ends in a rise, which later follow-up could show to be a runaway."""
    return any(rise[-1] > FASTEST_RISE for *_, rise in curve.climbs())


def find_runaway(times: Floats, per_year: float, hazard: Hazard) -> Runaway | None:
    """A curve runs away if it passes belief, or is soaring where its equation fails."""
    highest = (hazard.drift - hazard.jump).cumsum() + hazard.jump
    if np.isnan(highest[0]) or not (hazard.stop or highest.max() > log(CEILING[0])):
        return None
    corners = log_path(hazard)
    lowest = np.minimum.accumulate(np.concatenate([[0], corners[1:-1:2]]))
    ceiling = np.minimum(np.maximum(log(2) + lowest, log(CEILING[0])), log(CEILING[1]))
    past = corners[::2] > ceiling
    last = int(past.argmax()) if past.any() else len(past) - 1
    marks, path, rise = climb(times, per_year, corners[: 2 * last + 2])
    if not (past[last] or rise[-1] > log(CEILING[1]) or hazard.stop == REASONS[RUNAWAY]):
        return None
    calm = ((rise <= FASTEST_RISE) & (path <= ceiling[last])).nonzero()[0][-1]
    return Runaway(float(marks[calm]), last)


def believable(estimate: Estimate) -> Estimate:
    """NaN past the ceiling, which a conditional curve can pass where its whole curve does not."""
    kept = ~(estimate.survival > CEILING[1])
    return estimate.but(survival=np.where(kept, estimate.survival, np.nan))
