"""Patients placed in a rate table: the mortality of the general population in their place.

Patient i's population hazard λ_Pi(t) is the table's rate at their age and date, t after diagnosis.
Λ_Pi(t) is its integral from diagnosis, and v_i(t) = exp(-Λ_Pi(t)) is their population survival.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import ClassVar

import numpy as np

from netsurv_sk._core.arrays import Bools, Floats, Ints
from netsurv_sk._core.caching import cached_property
from netsurv_sk._core.errors import RateTableWarning, warn
from netsurv_sk._core.threads import chunks, thread_map
from netsurv_sk._core.units import DAYS_PER_YEAR, PER_YEAR, ROUNDING
from netsurv_sk._population import lexis
from netsurv_sk._population.lexis import Lexis, LifeLines
from netsurv_sk._population.rates import Rates

RowSelection = Ints | Bools | slice | list[int]


@dataclass(frozen=True, eq=False)
class Population:
    """A rate table, with each row's age, date and stratum at diagnosis.

    The methods take and return times in `time_unit`, counted from diagnosis.
    """

    rates: Rates
    age: Floats  # years
    day: Floats  # days since 1970-01-01
    stratum: Ints  # int32, among the table's flattened strata
    time_unit: str = "years"
    age_unit: str = "years"  # in which the user gives ages
    has_table: ClassVar[bool] = True

    def __len__(self) -> int:
        return len(self.age)

    @property
    def per_year(self) -> float:
        """How many time units make a year."""
        return PER_YEAR[self.time_unit]

    @cached_property
    def life_lines(self) -> LifeLines:
        """The rows as compiled code reads them."""
        age, stratum = np.ascontiguousarray(self.age), np.ascontiguousarray(self.stratum)
        return LifeLines(age, self.day / DAYS_PER_YEAR, stratum)

    def take(self, rows: RowSelection) -> Population:
        """Return some of the `rows`."""
        return self.map_columns(itemgetter(rows))

    def map_columns(self, function: Callable[[np.ndarray], np.ndarray]) -> Population:
        """Apply a `function` that selects or reorders rows to every array that has rows."""
        return replace(
            self, age=function(self.age), day=function(self.day), stratum=function(self.stratum)
        )

    def with_exits_of(self, last: Ints) -> Population:
        """Return the rows, with each one's follow-up ending as that of its row in `last` does.

        That changes nothing here, since a rate table serves for any follow-up. `AtExit` needs it.
        """
        return self

    def scaled(self, factor: float) -> Population:
        """Return the same rows, with every rate multiplied by `factor`."""
        if factor == 1:
            return self
        rates = self.rates
        scaled = Rates(rates.ages, rates.years, rates.strata, factor * rates.values)
        return replace(self, rates=scaled)

    def require_cumulative(self, purpose: str) -> None:
        """Raise an error that names the `purpose` unless Λ_Pi is known. With a table, it is."""

    def time_until(self, day: float) -> Floats:
        """Return the time from each diagnosis to a calendar `day`."""
        return (day - self.day) / (DAYS_PER_YEAR / self.per_year)

    def time_to_age(self, age: float) -> Floats:
        """Return the time from each diagnosis to an `age`, which is in `age_unit`."""
        years = age / PER_YEAR[self.age_unit] - self.age
        return np.where(np.abs(years) < ROUNDING * self.age, 0, years) * self.per_year

    def hazard(self, time: Floats | float = 0.0) -> Floats:
        """Return each row's λ_Pi, per time unit, at its own `time`."""
        years = np.minimum(np.divide(time, self.per_year), 1e9)  # finite, to find a cell
        lines = LifeLines(self.age + years, self.life_lines.date + years, self.life_lines.stratum)
        out = np.empty(len(self))
        lexis.hazard_at_start(self.rates.lexis, lines, out)
        return out / self.per_year

    def cumulative_hazard(self, time: Floats) -> Floats:
        """Return each row's Λ_Pi at its own `time`."""
        return self.cumulative_hazard_and_highest_rate(time)[0]

    def cumulative_hazard_and_highest_rate(self, time: Floats) -> tuple[Floats, Floats]:
        """Return each row's Λ_Pi at its own `time`, and its highest rate per year until then."""
        years = (time / self.per_year).reshape(-1, 1)
        cumulative, highest_rate = np.empty((len(self), 1)), np.empty(len(self))
        self._in_threads(lexis.integrate, years, cumulative, highest_rate)
        return cumulative[:, 0], highest_rate

    def cumulative_hazards_at(self, times: Floats, until: Floats | None = None) -> Floats:
        """Return Λ_Pi at each of the increasing `times`, with shape (n_rows, n_times).

        With `until`, of shape (n_rows,), row i has Λ_Pi(min(t, until_i)) instead.
        """
        years = (times / self.per_year).reshape(1, -1)
        out = np.empty((len(self), len(times)))

        def at_all_times(table: Lexis, lines: LifeLines, part: Floats) -> None:
            lexis.integrate(table, lines, years, part, np.empty(len(part)))

        def up_to_ends(table: Lexis, lines: LifeLines, part: Floats, ends: Floats) -> None:
            # The result first holds each row's own times, which are read and then overwritten.
            np.minimum(years.T, ends / self.per_year, out=part.T, order="C")
            lexis.integrate(table, lines, part, part, np.empty(len(part)))

        if until is None:
            self._in_threads(at_all_times, out)
        else:
            self._in_threads(up_to_ends, out, until)
        return out

    def survival(self, times: Floats) -> Floats:
        """Return v_i at each of `times`, in any order, with shape (n_rows, n_times)."""
        order = np.argsort(times)
        out = self.cumulative_hazards_at(times[order])
        np.exp(np.negative(out, out=out), out=out)
        was_sorted = (np.diff(order) > 0).all()
        return out if was_sorted else out[:, np.argsort(order)]

    def time_at(self, cumulative_hazard: Floats) -> Floats:
        """Return the time at which each row's Λ_Pi reaches its own `cumulative_hazard`."""
        years = np.empty(len(self))
        self._in_threads(lexis.invert, cumulative_hazard, years)
        return years * self.per_year

    def mean_life(self) -> Floats:
        """Return each row's expected remaining life at diagnosis, ∫ v_i dt."""
        years = np.empty(len(self))
        self._in_threads(lexis.life_expectancy, years)
        return years * self.per_year

    def warn_diagnosed_outside_table(self) -> None:
        """Warn if any rows were diagnosed outside the table's calendar years."""
        first_year, end_year = self.rates.year_range
        first_day, end_day = self.rates.day_range
        outside = np.count_nonzero((self.day < first_day) | (self.day >= end_day))
        if outside:
            warn(
                f"{outside:,} of {len(self):,} rows were diagnosed outside the rate table's years, "
                f"{first_year:g} to {end_year - 1:g}, and use the rates of its nearest year.",
                RateTableWarning,
            )

    def warn_outside_table(self, time: Floats, count: Floats, name: str = "rate table") -> None:
        """Warn if any follow-up, up to each row's `time`, is outside the table's calendar years.

        `count` is the patients in each row, and `name` is what the warning calls the table.
        """
        first_year, end_year = self.rates.year_range
        first_day, end_day = self.rates.day_range
        latest_exit = (self.day + time * (DAYS_PER_YEAR / self.per_year)).max()
        if first_day <= self.day.min() and latest_exit <= end_day:
            return
        # Λ_Pi counts from diagnosis, so the years before a late entry matter too.
        before = np.clip(self.time_until(first_day), 0, time)
        after = time - np.clip(self.time_until(end_day), 0, time)
        years_outside = (before + after) / self.per_year
        patients = count @ (years_outside > 1e-9)
        if patients:
            person_years = count @ years_outside
            share = person_years / (count @ time / self.per_year)
            warn(
                f"{person_years:,.1f} person-years of follow-up ({share:.1%}, in {patients:,.0f} "
                f"patients) fall outside the {name}'s years, {first_year:g} to {end_year - 1:g}, "
                "and use the rates of its nearest year. Use a longer table to avoid this.",
                RateTableWarning,
            )

    def _in_threads(self, function: Callable[..., None], *arrays: Floats) -> None:
        """Call ``function(table, life lines, *arrays)`` on each chunk of the rows."""
        table, lines = self.rates.lexis, self.life_lines

        def run(rows: slice) -> None:
            function(table, lines.take(rows), *(array[rows] for array in arrays))

        thread_map(run, chunks(len(self)))
