"""What every estimated net survival curve offers, whichever estimator made it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from netsurv_sk._cohort import Cohort
from netsurv_sk._core.arrays import Bools, Floats, safe_divide
from netsurv_sk._core.errors import listing
from netsurv_sk._core.units import ROUNDING
from netsurv_sk._curves.display import Display
from netsurv_sk._kernels.grid import Grid, lookup, with_times
from netsurv_sk._kernels.independent.weighted import expected_hazard, observed_hazard, product_limit
from netsurv_sk._kernels.search import snap

LEVEL_ROUNDING = 1e-12  # a curve that is so close to a level has reached it


class Estimate(NamedTuple):
    """A curve's values at some times; NaN where it is not known."""

    survival: Floats
    log_variance: Floats  # the variance of log survival, and so of the cumulative hazard
    cumulative_hazard: Floats

    @property
    def std_error(self) -> Floats:
        """The standard error of survival, by the delta method."""
        return self.survival * np.sqrt(self.log_variance)

    @property
    def probability(self) -> Floats:
        """The probability to which the log-log transformation is applied."""
        return self.survival

    @property
    def degrees_of_freedom(self) -> Floats | None:
        """Those of the variance, if the limits are to use Student's t; otherwise None."""
        return None

    def copy_with(self, **values: Floats) -> Estimate:
        """Return a copy with other `values`, whose limits are made in the same way."""
        return self._replace(**values)

    def with_variance(self, log_variance: Floats) -> Estimate:
        """Return a copy with another variance of log survival."""
        return self.copy_with(log_variance=log_variance)


class RatioEstimate(Estimate):
    """An estimate that is a `probability` divided by a known expected survival.

    Its log-log limits are made for the probability, which unlike the ratio cannot pass 1. Life
    tables and standardised curves use it. If there is no such divisor, the two are equal.
    """

    probability: Floats = np.array(np.nan)
    degrees_of_freedom: Floats | None = None

    def with_probability(
        self, probability: Floats, degrees_of_freedom: Floats | None = None
    ) -> RatioEstimate:
        """Set the two attributes, which a tuple's constructor cannot take, and return itself."""
        self.probability = probability
        self.degrees_of_freedom = degrees_of_freedom
        return self

    def copy_with(self, **values: Floats) -> Estimate:
        return self._replace(**values).with_probability(self.probability, self.degrees_of_freedom)


class Note(NamedTuple):
    """Something that the user must be told about a curve. Fitters turn it into a warning."""

    time: float  # it concerns the curve from here on
    text: str
    casts_doubt: bool = True  # whether it makes the estimate unreliable
    at_fit: bool = True  # if False, the warning waits until that part of the curve is asked for
    until: float = np.inf  # it does not concern survival conditional on this time or a later one
    # The rows whose weights make the curve diverge: each one's position, and its age in years then.
    dominant_rows: tuple[tuple[int, float], ...] = ()
    advice: str = ""  # what to do; braces name an option, as in `errors.Message`
    in_row: bool = False  # it says what was estimated, so a survival table repeats it in each row

    def text_with_rows(self, labels: Any) -> str:
        """Return the text, and name any rows that dominate the weights by their `labels`."""
        if not self.dominant_rows:
            return self.text
        rows = ", ".join(
            f"row {listing([labels[row]])} (then aged {age:.0f})" for row, age in self.dominant_rows
        )
        return f"{self.text} The weights there are dominated by {rows}."


class YearlyRise(NamedTuple):
    """How fast a curve rises, at evenly spaced times."""

    times: Floats
    log_survival: Floats
    rise: Floats  # of log survival, above its lowest value in the year before


class Estimand(NamedTuple):
    """Survival, or survival conditional on reaching the time `given`, or the `area` under it."""

    given: float | None = None
    area: bool = False


SURVIVAL = Estimand()


class Support(NamedTuple):
    """How much data an estimate rests on at some times."""

    at_risk: Floats
    effective_size: Floats
    parts: tuple[tuple[str, Support], ...] = ()  # the same for each age band, with its name


class Curve(ABC):
    """Net survival as a function of time, with what is derived from it.

    Unless a method says otherwise, `times` may be in any order, and a result has their shape.
    """

    cohort: Cohort
    times: Floats  # increasing from 0: where the curve can jump, and where its quantiles are sought
    end: float  # the last time at which it is known
    remarks: Sequence[Note] = ()  # from the method that made it
    display = Display()

    @abstractmethod
    def at(self, times: Floats) -> Estimate:
        """Return the curve at `times`."""

    @abstractmethod
    def conditional(self, times: Floats, given: float) -> Estimate:
        """Return net survival to `times` of those who reach the time `given`."""

    @abstractmethod
    def restricted_mean(self, times: Floats) -> tuple[Floats, Floats]:
        """Return the area under the curve up to each of `times`, and its variance."""

    def influence(self, times: Floats, estimand: Estimand = SURVIVAL) -> Iterator[Floats]:
        """Yield the `estimand`'s derivative with respect to each row's weight, of shape (n_rows,).

        There is one for each of the increasing `times`.
        """
        raise NotImplementedError

    def along(self, times: Floats) -> Estimate:
        """Do as `at` for a whole increasing timeline, where variances may be interpolated."""
        return self.at(times)

    def values(self, times: Floats) -> Floats:
        """Return survival alone, which may cost much less than with its variance."""
        return self.at(times).survival

    # Predictions for patients. A curve without covariates predicts the same for all.

    def design_for(self, covariates: Floats) -> Floats:
        """Return the design matrix that `each` and `own` take, from patients' `covariates`."""
        return covariates

    def each(self, design: Floats, times: Floats) -> Floats:
        """Return each patient's net survival at all `times`; it broadcasts to (n_rows, n_times)."""
        return self.values(times)

    def own(self, design: Floats, time: Floats) -> Floats:
        """Return each patient's net survival at their own `time`."""
        return self.values(time)

    # What is listed beside the estimate

    def effective_size(self, times: Floats) -> Floats:
        """Return how many equally weighted patients would give as much information."""
        return np.full(len(times), np.nan)

    def support(self, times: Floats) -> Support:
        """Return the number at risk and the effective size at `times`."""
        grid, snapped = self._grid_through(times)
        at_risk = lookup(grid.times, grid.number_at_risk(), snapped, past=0)
        return Support(at_risk, self.effective_size(times))

    def observed(self, times: Floats, given: float | None = None) -> Floats:
        """Return the Kaplan-Meier all-cause survival, from diagnosis or from the time `given`."""

        def on_grid(grid: Grid) -> Floats:
            return product_limit(observed_hazard(grid).jump)

        return self._survival_from(on_grid, times, given)

    def expected(self, times: Floats, given: float | None = None) -> Floats:
        """Return the survival of the general population in the patients' place, likewise."""

        def on_grid(grid: Grid) -> Floats:
            return np.exp(-np.cumsum(self._expected_hazard(grid)))

        return self._survival_from(on_grid, times, given)

    def _survival_from(
        self, on_grid: Callable[[Grid], Floats], times: Floats, given: float | None
    ) -> Floats:
        """Read a survival function `on_grid` at `times`, relative to its value at `given`."""
        grid, times = self._grid_through(np.append(times, given or 0))
        values = lookup(grid.times, on_grid(grid), times)
        return values[:-1] if given is None else safe_divide(values[:-1], values[-1], np.nan)

    def _expected_hazard(self, grid: Grid) -> Floats:
        """Return the population hazard in each step; by default, Ederer II's."""
        return expected_hazard(grid)

    def _grid_through(self, times: Floats) -> tuple[Grid, Floats]:
        """Return a grid that holds those of `times` within follow-up, and `times` snapped to it."""
        times = snap(times, self.cohort.event_times)
        return Grid(self.cohort, with_times(self.cohort.event_times, times)), times

    # What the rules of reliability ask

    def first_deaths(self, after: float) -> dict[str, float]:
        """Return when a death first moves the curve, `after` some time; infinite if none does.

        The key is "" for the whole curve, or the name of an age band. Until that time the variance,
        which comes from the deaths, says nothing.
        """
        return {}

    def before_any_death(self, times: Floats, given: float | None) -> dict[str, Bools]:
        """Return, under the keys of `first_deaths`, whether nobody has died by each of `times`."""
        start = -1.0 if given is None else given * (1 + ROUNDING)  # -1 lets deaths at 0 count
        begun = times > max(start, 0)
        return {
            name: begun & (times < first * (1 - ROUNDING))
            for name, first in self.first_deaths(start).items()
        }

    def yearly_rises(self) -> list[YearlyRise]:
        """Return how fast each non-parametric curve behind this one rises."""
        return []

    def notes(self) -> list[Note]:
        """Return the notes that the curve itself gives rise to."""
        return []

    def all_notes(self) -> list[Note]:
        """Return the method's remarks and the curve's own notes."""
        return [*self.remarks, *self.notes()]

    # Quantiles

    def first_time(self, value: Callable[[Estimate], Floats], level: float) -> float:
        """Return when a `value` of the curve is first at or below `level`; infinite if never."""
        below = value(self.along(self.times)) <= level * (1 + LEVEL_ROUNDING)
        return float(self.times[below.argmax()]) if below.any() else np.inf

    def time_to_halve(self, times: Floats, survival: Floats) -> Floats:
        """Return the median remaining life at each of the increasing `times`.

        That is the wait until the curve is half of `survival`, its value then; infinite if never.
        """
        return _time_to_halve(self.times, self.values(self.times), times, survival)


class CurveWrapper(Curve):
    """A non-parametric curve that passes its estimates on from another `curve`.

    `along` and the quantiles are not passed on, so that they use the variances of a subclass.
    """

    def __init__(self, curve: Curve) -> None:
        self.curve = curve
        self.cohort = curve.cohort
        self.times = curve.times
        self.end = curve.end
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

    def influence(self, times: Floats, estimand: Estimand = SURVIVAL) -> Iterator[Floats]:
        return self.curve.influence(times, estimand)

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

    def yearly_rises(self) -> list[YearlyRise]:
        return self.curve.yearly_rises()

    def notes(self) -> list[Note]:
        return self.curve.all_notes()


def _time_to_halve(grid: Floats, curve: Floats, times: Floats, survival: Floats) -> Floats:
    """Return the wait from each of `times` until the `curve` on its `grid` is half of `survival`.

    Net survival can rise, so the curve cannot simply be bisected. But the first time that it falls
    to any level is a record low, seen from the starting time. Going backwards through `times`, the
    record lows are kept in a list that is sorted by value, and that list is bisected.
    """
    low_values: list[float] = []
    low_times: list[float] = []
    waits = np.full(len(times), np.nan)
    points = [(t, s) for t, s in zip(grid.tolist(), curve.tolist(), strict=True) if s >= 0]
    for j in np.flatnonzero(survival >= 0)[::-1].tolist():  # both tests leave out NaN
        while points and points[-1][0] >= times[j]:
            time, value = points.pop()
            while low_values and low_values[-1] >= value:  # these are no longer records
                low_values.pop()
                low_times.pop()
            low_values.append(value)
            low_times.append(time)
        n_below = bisect_right(low_values, survival[j] / 2 * (1 + LEVEL_ROUNDING))
        waits[j] = low_times[n_below - 1] - times[j] if n_below else np.inf
    return waits
