"""Patients placed in a rate table: what the general population would do in their place."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import Any, ClassVar

import numpy as np

from netsurv_sk._core.arrays import Floats, Ints
from netsurv_sk._core.caching import cached_property
from netsurv_sk._core.errors import RateTableWarning, warn
from netsurv_sk._core.threads import chunks, thread_map
from netsurv_sk._core.units import DAYS_PER_YEAR, PER_YEAR, ROUNDING
from netsurv_sk._population import lexis
from netsurv_sk._population.rates import Rates


@dataclass(frozen=True, eq=False)
class Population:
    """Each patient's age, date and stratum at diagnosis. Times in and out are in `time_unit`."""

    rates: Rates
    age: Floats  # years
    day: Floats  # days since 1970-01-01
    stratum: Ints  # int32
    time_unit: str = "years"
    age_unit: str = "years"  # in which the user gives ages
    has_table: ClassVar[bool] = True

    def __len__(self) -> int:
        return len(self.age)

    def take(self, rows: Any) -> Population:
        return self.rearranged(itemgetter(rows))

    def rearranged(self, move: Callable[[np.ndarray], np.ndarray]) -> Population:
        return replace(self, age=move(self.age), day=move(self.day), stratum=move(self.stratum))

    def continued(self, last: Ints) -> Population:
        """Each row, with its follow-up going on to the end of the row that is its `last`."""
        return self

    def scaled(self, factor: float) -> Population:
        """The same people, with every rate multiplied."""
        if factor == 1:
            return self
        rates = self.rates
        scaled = Rates(rates.ages, rates.years, rates.strata, factor * rates.values)
        return replace(self, rates=scaled)

    def require_cumulative(self, purpose: str) -> None:
        """Raise unless `cumulative_hazard_and_highest_rate` is known."""

    @property
    def per_year(self) -> float:
        """How many time units make a year."""
        return PER_YEAR[self.time_unit]

    @cached_property
    def lines(self) -> lexis.Lines:
        age, stratum = np.ascontiguousarray(self.age), np.ascontiguousarray(self.stratum)
        return lexis.Lines(age, self.day / DAYS_PER_YEAR, stratum)

    def time_until(self, day: float) -> Floats:
        """Time from each diagnosis to a calendar day."""
        return (day - self.day) / (DAYS_PER_YEAR / self.per_year)

    def time_to_age(self, age: float) -> Floats:
        """Time from each diagnosis to an `age` in `age_unit`."""
        years = age / PER_YEAR[self.age_unit] - self.age
        return np.where(np.abs(years) < ROUNDING * self.age, 0, years) * self.per_year

    def hazard(self, time: Floats | float = 0.0) -> Floats:
        """Each patient's population hazard, per time unit, at their own `time`."""
        years = np.minimum(np.divide(time, self.per_year), 1e9)
        lines = lexis.Lines(self.age + years, self.lines.date + years, self.lines.stratum)
        out = np.empty(len(self))
        lexis.hazard_at_start(self.rates.lexis, lines, out)
        return out / self.per_year

    def cumulative_hazard(self, time: Floats) -> Floats:
        """Each patient's cumulative population hazard at their own `time`."""
        return self.cumulative_hazard_and_highest_rate(time)[0]

    def cumulative_hazard_and_highest_rate(self, time: Floats) -> tuple[Floats, Floats]:
        """As `cumulative_hazard`, with the highest rate per year that each patient met."""
        years, out, peak = time / self.per_year, np.empty((len(self), 1)), np.empty(len(self))
        self._walk(lexis.integrate, years.reshape(-1, 1), out, peak)
        return out[:, 0], peak

    def hazards_at(self, times: Floats, until: Floats | None = None) -> Floats:
        """Cumulative population hazard of every patient (rows) at each of the rising `times`.

        Each patient's stops growing at their own time `until`.
        """
        years, out = (times / self.per_year).reshape(1, -1), np.empty((len(self), len(times)))

        def integrate(table: lexis.Lexis, lines: lexis.Lines, part: Floats, *own: Floats) -> None:
            if own:  # the walk reads each time before it writes over it
                np.minimum(years.T, own[0] / self.per_year, out=part.T, order="C")
            lexis.integrate(table, lines, part if own else years, part, np.empty(len(part)))

        self._walk(integrate, out, *([] if until is None else [until]))
        return out

    def survival(self, times: Floats) -> Floats:
        """Population survival of every patient (rows) at every one of `times` (columns)."""
        order = np.argsort(times)
        out = self.hazards_at(times[order])
        np.exp(np.negative(out, out=out), out=out)
        return out if (np.diff(order) > 0).all() else out[:, np.argsort(order)]

    def time_at(self, cumulative_hazard: Floats) -> Floats:
        """When each patient's cumulative population hazard reaches the given value."""
        out = np.empty(len(self))
        self._walk(lexis.invert, cumulative_hazard, out)
        return out * self.per_year

    def mean_life(self) -> Floats:
        """Each patient's expected remaining life."""
        out = np.empty(len(self))
        self._walk(lexis.expectation, out)
        return out * self.per_year

    def warn_diagnosed_outside_table(self) -> None:
        """Say how many were diagnosed outside the table's calendar years."""
        first, last = self.rates.span
        opens, closes = self.rates.days
        if outside := np.count_nonzero((self.day < opens) | (self.day >= closes)):
            warn(
                f"{outside:,} of {len(self):,} rows were diagnosed outside the rate table's years, "
                f"{first:g} to {last - 1:g}, and use the rates of its nearest year.",
                RateTableWarning,
            )

    def warn_outside_table(self, time: Floats, count: Floats, name: str = "rate table") -> None:
        """Say how much of the follow-up falls outside the table's calendar years."""
        first, last = self.rates.span
        opens, closes = self.rates.days
        latest = (self.day + time * (DAYS_PER_YEAR / self.per_year)).max()
        if opens <= self.day.min() and latest <= closes:
            return
        # Weights count from diagnosis, so early years matter under late entry too.
        before = np.clip(self.time_until(opens), 0, time)
        after = time - np.clip(self.time_until(closes), 0, time)
        outside = (before + after) / self.per_year
        patients = count @ (outside > 1e-9)
        if patients:
            warn(
                f"{count @ outside:,.1f} person-years of follow-up "
                f"({count @ outside / (count @ time / self.per_year):.1%}, in {patients:,.0f} "
                f"patients) fall outside the {name}'s years, {first:g} to {last - 1:g}, and "
                "use the rates of its nearest year. Use a longer table to avoid this.",
                RateTableWarning,
            )

    def _walk(self, walk: Callable[..., None], *arrays: Floats) -> None:
        table, lines = self.rates.lexis, self.lines

        def run(rows: slice) -> None:
            walk(table, lines.take(rows), *(array[rows] for array in arrays))

        thread_map(run, chunks(len(self)))
