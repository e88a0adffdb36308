"""Estimated net survival curves, free of pandas and of any one estimator."""

from __future__ import annotations

from abc import ABC, abstractmethod
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from netsurv_sk._cohort import Cohort
from netsurv_sk._core.arrays import Bools, Floats, ratio
from netsurv_sk._core.errors import listing
from netsurv_sk._core.units import ROUNDING
from netsurv_sk._curves.display import Display
from netsurv_sk._kernels.grid import Grid, lookup, with_times
from netsurv_sk._kernels.independent.weighted import expected_hazard, observed_hazard, product_limit
from netsurv_sk._kernels.search import snap


class Estimate(NamedTuple):
    """A curve at some times; NaN where it is not known."""

    survival: Floats
    log_variance: Floats  # of log survival, and so of the cumulative hazard
    cumulative_hazard: Floats

    @property
    def std_error(self) -> Floats:
        return self.survival * np.sqrt(self.log_variance)

    @property
    def probability(self) -> Floats:
        """What the log-log scale is taken of."""
        return self.survival

    @property
    def freedom(self) -> Floats | None:
        """The degrees of freedom of its variance, if the limits are to allow for them."""
        return None

    def but(self, **changes: Floats) -> Estimate:
        """A copy with other values, whose limits are made in the same way."""
        return self._replace(**changes)

    def with_variance(self, log_variance: Floats) -> Estimate:
        return self.but(log_variance=log_variance)


class RatioEstimate(Estimate):
    """An estimate that is a `probability` over a known expected survival."""

    probability: Floats = np.array(np.nan)
    freedom: Floats | None = None

    def of(self, probability: Floats, freedom: Floats | None = None) -> RatioEstimate:
        self.probability, self.freedom = probability, freedom
        return self

    def but(self, **changes: Floats) -> Estimate:
        return self._replace(**changes).of(self.probability, self.freedom)


class Note(NamedTuple):
    """A warning that concerns the curve from `time` on, unless it is conditional on `until`."""

    time: float
    text: str
    casts_doubt: bool = True
    at_fit: bool = True  # if not, it waits until the curve is asked for
    until: float = np.inf
    heavy_rows: tuple[tuple[int, float], ...] = ()  # that make it run away, with their ages then
    advice: str = ""  # as in `InputError`
    in_row: bool = False  # it says what was estimated, so a table has it in each row

    def naming(self, labels: Any) -> str:
        """The text, with the heavy rows by their `labels`."""
        who = [
            f"row {listing([labels[row]])} (then aged {age:.0f})" for row, age in self.heavy_rows
        ]
        return f"{self.text} Its tail is carried by {', '.join(who)}." if who else self.text


class Climb(NamedTuple):
    """At even marks in time: log survival, and its rise from the lowest value of the last year."""

    times: Floats
    path: Floats
    rise: Floats


class Measure(NamedTuple):
    """Survival, or survival for those who reach `given`, or the `area` under the curve."""

    given: float | None = None
    area: bool = False


SURVIVAL = Measure()


class Support(NamedTuple):
    """How many are at risk, what they are worth, and the same for each named part."""

    at_risk: Floats
    effective_size: Floats
    parts: tuple[tuple[str, Support], ...] = ()


class Curve(ABC):
    """Net survival as a function of time, with what is derived from it."""

    cohort: Cohort
    times: Floats  # where the curve can jump, from 0
    end: float  # the last time at which it is known
    remarks: Sequence[Note] = ()  # from the method that made it
    display = Display()

    @abstractmethod
    def at(self, times: Floats) -> Estimate:
        """The curve at `times`."""

    @abstractmethod
    def conditional(self, times: Floats, given: float) -> Estimate:
        """Net survival to `times` of those who reach `given`."""

    @abstractmethod
    def restricted_mean(self, times: Floats) -> tuple[Floats, Floats]:
        """The area under the curve up to each of `times`, and its variance."""

    def influence(self, times: Floats, measure: Measure = SURVIVAL) -> Iterator[Floats]:
        """For each of the rising `times`, the `measure`'s derivative in each row's `weight`."""
        raise NotImplementedError

    def along(self, times: Floats) -> Estimate:
        """As `at`, for a whole timeline, where variances may be interpolated."""
        return self.at(times)

    def values(self, times: Floats) -> Floats:
        """Survival alone, which may cost much less than with its variance."""
        return self.at(times).survival

    def design_for(self, covariates: Floats) -> Floats:
        """What `each` and `own` take, for patients with these covariates."""
        return covariates

    def each(self, design: Floats, times: Floats) -> Floats:
        """Net survival at `times` for each row of covariates; one row may stand for all."""
        return self.values(times)

    def own(self, design: Floats, time: Floats) -> Floats:
        """Net survival for each row of covariates, at its own `time`."""
        return self.values(time)

    def effective_size(self, times: Floats) -> Floats:
        """How many equally weighted patients would carry as much information."""
        return np.full(len(times), np.nan)

    def observed(self, times: Floats, given: float | None = None) -> Floats:
        """Kaplan and Meier's all-cause survival, from diagnosis or from `given`."""
        return self._survival(lambda grid: product_limit(observed_hazard(grid).jump), times, given)

    def expected(self, times: Floats, given: float | None = None) -> Floats:
        """The survival of the general population in the patients' place."""
        return self._survival(lambda g: np.exp(-np.cumsum(self._expected_hazard(g))), times, given)

    def _survival(
        self, on_grid: Callable[[Grid], Floats], times: Floats, given: float | None
    ) -> Floats:
        grid, times = self._grid_through(np.append(times, given or 0))
        values = lookup(grid.times, on_grid(grid), times)
        return values[:-1] if given is None else ratio(values[:-1], values[-1], np.nan)

    def support(self, times: Floats) -> Support:
        """What the estimate rests on at `times`."""
        grid, snapped = self._grid_through(times)
        at_risk = lookup(grid.times, grid.number_at_risk(), snapped, past=0)
        return Support(at_risk, self.effective_size(times))

    def _expected_hazard(self, grid: Grid) -> Floats:
        return expected_hazard(grid)

    def _grid_through(self, times: Floats) -> tuple[Grid, Floats]:
        """A grid that holds those of `times` within follow-up, and `times` as it holds them."""
        times = snap(times, self.cohort.event_times)
        return Grid(self.cohort, with_times(self.cohort.event_times, times)), times

    def first_deaths(self, after: float) -> dict[str, float]:
        """When a death first moves the curve, under the name "", or each of its named parts.

        Until then the variance, which comes from deaths, says nothing.
        """
        return {}

    def before_any_death(self, times: Floats, given: float | None) -> dict[str, Bools]:
        """For the curve or each of its named parts, the `times` by which nobody has died."""
        start = -1.0 if given is None else given * (1 + ROUNDING)
        begun = times > max(start, 0)
        firsts = self.first_deaths(start)
        return {name: begun & (times < first * (1 - ROUNDING)) for name, first in firsts.items()}

    def climbs(self) -> list[Climb]:
        """How the non-parametric curves behind this one rise."""
        return []

    def notes(self) -> list[Note]:
        """What the curve itself has to warn of."""
        return []

    def all_notes(self) -> list[Note]:
        """What the user must be warned of."""
        return [*self.remarks, *self.notes()]

    def first_time(self, value: Callable[[Estimate], Floats], level: float) -> float:
        """When a `value` of the curve is first at or below `level`; infinite if it never is."""
        below = value(self.along(self.times)) <= level * (1 + 1e-12)
        return float(self.times[below.argmax()]) if below.any() else np.inf

    def time_to_halve(self, times: Floats, survival: Floats) -> Floats:
        """From each of the rising `times`, how long until the curve is half its `survival`."""
        return _time_to_halve(self.times, self.values(self.times), times, survival)


class Around(Curve):
    """A curve that is another one, but for what it overrides."""

    def __init__(self, curve: Curve) -> None:
        self.curve, self.times, self.end, self.cohort = curve, curve.times, curve.end, curve.cohort
        self.display = curve.display

    def at(self, times: Floats) -> Estimate:
        return self.curve.at(times)

    def values(self, times: Floats) -> Floats:
        return self.curve.values(times)

    def each(self, design: Floats, times: Floats) -> Floats:
        return self.curve.each(design, times)

    def own(self, design: Floats, time: Floats) -> Floats:
        return self.curve.own(design, time)

    def conditional(self, times: Floats, given: float) -> Estimate:
        return self.curve.conditional(times, given)

    def restricted_mean(self, times: Floats) -> tuple[Floats, Floats]:
        return self.curve.restricted_mean(times)

    def influence(self, times: Floats, measure: Measure = SURVIVAL) -> Iterator[Floats]:
        return self.curve.influence(times, measure)

    def effective_size(self, times: Floats) -> Floats:
        return self.curve.effective_size(times)

    def observed(self, times: Floats, given: float | None = None) -> Floats:
        return self.curve.observed(times, given)

    def expected(self, times: Floats, given: float | None = None) -> Floats:
        return self.curve.expected(times, given)

    def support(self, times: Floats) -> Support:
        return self.curve.support(times)

    def first_deaths(self, after: float) -> dict[str, float]:
        return self.curve.first_deaths(after)

    def climbs(self) -> list[Climb]:
        return self.curve.climbs()

    def notes(self) -> list[Note]:
        return self.curve.all_notes()


def _time_to_halve(knots: Floats, curve: Floats, times: Floats, values: Floats) -> Floats:
    """Going backwards, keep the later knots that set a new low; they are sorted by value."""
    lows: list[float] = []
    when: list[float] = []
    waits = np.full(len(times), np.nan)
    pending = [(t, s) for t, s in zip(knots.tolist(), curve.tolist(), strict=True) if s >= 0]
    for j in np.flatnonzero(values >= 0)[::-1].tolist():
        while pending and pending[-1][0] >= times[j]:
            time, value = pending.pop()
            while lows and lows[-1] >= value:
                lows.pop()
                when.pop()
            lows.append(value)
            when.append(time)
        found = bisect_right(lows, values[j] / 2 * (1 + 1e-12))
        waits[j] = when[found - 1] - times[j] if found else np.inf
    return waits
