"""Many short curves as the rows of one array. Alone, each would go mostly on numpy's calls."""

from typing import Any, NamedTuple

import numpy as np

from netsurv_sk._cohort import Cohort
from netsurv_sk._core.arrays import Bools, Floats, picked, ratio
from netsurv_sk._core.caching import cached_property
from netsurv_sk._core.threads import aside
from netsurv_sk._core.units import ROUNDING
from netsurv_sk._curves.curve import Climb, Curve, Estimate, Note, Support
from netsurv_sk._curves.nonparametric.hazard import Equation, HazardCurve, accumulated
from netsurv_sk._curves.reliability.rules import LARGEST_RISE
from netsurv_sk._curves.reliability.runaway import CEILING, FASTEST_RISE, MARKS
from netsurv_sk._kernels.grid import Grid
from netsurv_sk._kernels.independent.weighted import Hazard, observed_hazard, product_limit
from netsurv_sk._kernels.search import reached


class Readings(NamedTuple):
    """What a table asks of a curve, by time."""

    survival: Floats
    log_variance: Floats
    cumulative_hazard: Floats
    at_risk: Floats
    effective_size: Floats
    observed: Floats
    expected: Floats


class Stack:
    """A method solved on a stack's `grid`."""

    def __init__(self, method: Equation, grid: Grid) -> None:
        self.method, self.grid, self.hazard = method, grid, method.hazard(grid)
        self.sizes = grid.cohort.by_curve(np.maximum, grid.last) + 1  # without the padding
        self.first_deaths = np.where(self.hazard.jump > 0, grid.times, np.inf).min(axis=1)
        self.steady = self._steady()

    def _steady(self) -> Bools:
        """Whether each curve is too plain to soar, run away, end in a climb or need a note."""
        grid, (jump, drift, *_) = self.grid, self.hazard
        after = (drift - jump).cumsum(axis=1)  # at a death, log survival falls further still
        before, last = after + jump, self.sizes - 1
        rise = before[:, 1:] - np.minimum.accumulate(after, axis=1)[:, :-1]
        steady = rise.max(axis=1, initial=0) < np.log(min(LARGEST_RISE, CEILING[0]))
        since = grid.times[:, -1:] - (1 + 2 / MARKS) * grid.cohort.population.per_year
        lately = (grid.times[:, 1:] >= since) & (np.arange(len(grid) - 1) < last)
        lowest = after[:, :-1].min(axis=1, where=lately, initial=np.inf)
        steady &= picked(before, last)[:, 0] - lowest < FASTEST_RISE
        if grid.cohort.entry is None:
            return steady
        unbroken = (grid.occupied & (jump < 0.99)) | (np.arange(len(grid)) >= self.sizes)
        return steady & unbroken.all(axis=1)

    def curves(self, times: Floats) -> list[Curve]:
        """The curves, read at these `times`, which the grid holds."""
        curves = [StackedCurve(self, k) for k in range(len(self.sizes))]
        self.times, self._readings = np.unique(times), dict[bytes, Any]()
        ends = np.array([[curve.end] for curve in curves])
        with aside():
            self._all = np.stack(self._read(ends), axis=1)
        return list(curves)

    def _read(self, ends: Floats) -> Readings:
        grid, method, hazard = self.grid, self.method, self.hazard
        if (ends < grid.times[:, -1:]).any():
            hazard = hazard.until(grid.times <= ends * (1 + ROUNDING))
        steps = np.minimum(reached(self.times, grid.times), self.sizes - 1)
        survival, variance, cumulative = accumulated(hazard, method.form)
        readings = Readings(
            picked(survival, steps),
            picked(variance, steps),
            picked(cumulative, steps),
            picked(grid.number_at_risk(), steps),
            method.effective_size(grid, steps, cumulative - hazard.jump),
            picked(product_limit(observed_hazard(grid).jump), steps),
            np.exp(-picked(method.expected_hazard(grid).cumsum(axis=1), steps)),
        )
        past = self.times > grid.times[:, -1:] * (1 + ROUNDING)
        for values in readings:
            values[past] = 0 if values is readings.at_risk else np.nan
        return readings

    def readings(self, times: Floats) -> list[Readings] | None:
        """Each curve's, if all of `times` have been read."""
        if (key := times.tobytes()) not in self._readings:
            found = None
            if np.isin(times, self.times).all():
                found = [Readings(*own) for own in self._all[..., self.times.searchsorted(times)]]
            self._readings[key] = found
        return self._readings[key]


class StackedCurve(HazardCurve):
    """One of a stack's curves. What the stack has not read, it works out as any other does."""

    def __init__(self, stack: Stack, k: int) -> None:
        self.stack, self.k, self.method, self._latest = stack, k, stack.method, None
        self.times, self.steady = stack.grid.times[k, : stack.sizes[k, 0]], stack.steady[k]
        if self.steady:
            self.runaway, self.end = None, float(self.times[-1])

    @cached_property
    def cohort(self) -> Cohort:  # type: ignore[override]
        whole = self.stack.grid.cohort
        return whole.take(slice(*whole.bounds[self.k : self.k + 2])).but(curve=None)

    @cached_property
    def grid(self) -> Grid:  # type: ignore[override]
        return Grid(self.cohort, self.times)

    @cached_property
    def uncut(self) -> Hazard:  # type: ignore[override]
        jump, drift, variance, stop, spared = self.stack.hazard
        own = self.k, slice(len(self.times))
        spared = None if spared is None else spared[own]
        return Hazard(jump[own], drift[own], variance[own], stop and stop[self.k], spared)

    def _read(self, times: Floats) -> Any:
        readings = self.stack.readings(times)
        return readings and readings[self.k]

    def at(self, times: Floats) -> Estimate:
        return Estimate(*read[:3]) if (read := self._read(times)) else super().at(times)

    def support(self, times: Floats) -> Support:
        return Support(*read[3:5]) if (read := self._read(times)) else super().support(times)

    def effective_size(self, times: Floats) -> Floats:
        return read.effective_size if (read := self._read(times)) else super().effective_size(times)

    def observed(self, times: Floats, given: float | None = None) -> Floats:
        return self._since("observed", times, given)

    def expected(self, times: Floats, given: float | None = None) -> Floats:
        return self._since("expected", times, given)

    def _since(self, name: str, times: Floats, given: float | None) -> Floats:
        if not (read := self._read(times if given is None else np.append(times, given))):
            return getattr(super(), name)(times, given)
        values = getattr(read, name)
        return values if given is None else ratio(values[:-1], values[-1], np.nan)

    def first_deaths(self, after: float) -> dict[str, float]:
        first = self.stack.first_deaths[self.k]
        return {"": first} if after < first <= self.end else super().first_deaths(after)

    def climbs(self) -> list[Climb]:
        return [] if self.steady else super().climbs()

    def notes(self) -> list[Note]:
        entry = self.stack.grid.cohort.entry
        if self.steady or (entry is None and not self.runaway and not self.uncut.stop):
            return []
        return super().notes()
