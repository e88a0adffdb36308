"""Follow-up that is known only in completed years or months.

A continuous-time method takes such times as exact, which puts every death too early, so it warns.
A life table needs only each time's interval, so it moves the times to the middles of their units.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from netsurv_sk._cohort import Cohort
from netsurv_sk._columns.checks import query_times
from netsurv_sk._core.arrays import Bools, Floats
from netsurv_sk._core.errors import EstimateWarning, InputError, warn
from netsurv_sk._core.units import DAYS_PER_YEAR, ROUNDING
from netsurv_sk._intake.limits import Limits
from netsurv_sk._kernels.search import snap

# The units that times may be whole numbers of, in years, from the widest.
UNITS = {"years": 1.0, "months": 1 / 12, "months of 30 days": 30 / DAYS_PER_YEAR}
MOST_INTERVALS = 10_000
SAMPLE = 2000  # times that are looked at; any finer than whole units would show among so many
FEWEST_DEATHS = 20  # whole numbers among fewer may be chance, or an example
# Follow-up was cut at a break if so many are censored exactly there, and if they make this share
# of the censorings in the next interval.
FEWEST_CENSORED, LEAST_SHARE_CENSORED = 5, 0.2


def whole_unit(years: Floats) -> str | None:
    """Return the widest of the `UNITS` of which all the times are whole numbers, or else None.

    `years` holds the distinct times, in years and in increasing order.
    """
    for name, unit in UNITS.items():
        if len(years) and len(years) > (years[-1] - years[0]) / unit + 2:
            continue  # there are more distinct times than whole units between them
        whole = np.round(years / unit)
        tolerance = 1e-3 * whole  # since a year may have had 365 days
        # Months in years to two decimals, as 0.08, are off by up to 0.005 * 12 of a month. That is
        # allowed for only among so many times that they cannot all be as near by chance.
        if len(years) >= 12:
            tolerance += 0.061
        is_near = np.abs(years / unit - whole) <= tolerance
        if whole.any() and is_near.all() and np.diff(whole).all():
            return name
    return None


def _are_middles(years: Floats) -> bool:
    """Whether the distinct, increasing `years` are 0.5, 1.5, 2.5 and the like."""
    return len(years) >= 3 and whole_unit(years - 0.5) == "years"


class Timing:
    """How a method reads follow-up times: by default as exact, as continuous-time methods do."""

    def with_times_to_use(self, cohort: Cohort, limits: Limits) -> Cohort:
        """Return the cohort with the times that the method is to use."""
        _warn_if_coarse(cohort)
        return cohort

    def check(self, cohort: Cohort) -> None:
        """Warn of what the period and the limits have made of those times."""


@dataclass(frozen=True, eq=False)
class IntervalTiming(Timing):
    """Times stand for the intervals of a life table, given by their ends or their one width."""

    given: Any  # the user's `breaks`

    def with_times_to_use(self, cohort: Cohort, limits: Limits) -> Cohort:
        return _within_intervals(cohort, self.breaks(cohort, limits))

    def check(self, cohort: Cohort) -> None:
        if not dies_in_middles(cohort):
            return
        # Uncut follow-up starts and ends at whole or half years only.
        halves = 2 * cohort.observed().event_times / cohort.population.per_year
        if (np.abs(halves - np.round(halves)) > 0.03).any():
            warn(
                "The times are whole years, but an entry, the period or a limit cuts follow-up "
                "within a year. Each death is taken at its year's middle, which is only roughly "
                "right.",
                EstimateWarning,
            )

    def breaks(self, cohort: Cohort, limits: Limits) -> Floats:
        """Return the intervals' edges, from 0 and no further than `max_time`."""
        given = cohort.population.per_year if self.given is None else self.given
        breaks = query_times(given, "breaks")
        if not breaks.any() or (np.diff(breaks) <= 0).any():
            raise InputError("The breaks must rise, or be one positive width.", argument="breaks")
        last = min(cohort.time.max(), limits.time)
        is_one_width = np.ndim(given) == 0
        n_intervals = last / breaks[0] if is_one_width else len(breaks)
        if n_intervals > MOST_INTERVALS:
            raise InputError(
                f"A life table has at most {MOST_INTERVALS:,} intervals.",
                "Give wider {breaks}, in the unit of the times.",
                "breaks",
            )
        if is_one_width:
            # The spare breaks cover times that will be moved past the last recorded one.
            breaks = breaks[0] * np.arange(last // breaks[0] + 3)
        return np.union1d(0, np.where(breaks < limits.time * (1 - ROUNDING), breaks, limits.time))


def dies_in_middles(cohort: Cohort) -> bool:
    """Whether the times of death are whole years that have been put at their middles."""
    return _are_middles(np.unique(cohort.time[cohort.event][:SAMPLE]) / cohort.population.per_year)


def _warn_if_coarse(cohort: Cohort) -> None:
    """Warn if the times are completed units, and the bias from that exceeds the standard error.

    Taken as exact, they make the curve too low by up to the share who die within one unit.
    """
    deaths = np.flatnonzero(cohort.event)
    sampled = deaths[:: 1 + len(deaths) // SAMPLE]
    years = np.unique(cohort.time[sampled]) / cohort.population.per_year
    if _are_middles(years) and cohort.frequency_weight[deaths].sum() >= FEWEST_DEATHS:
        warn(
            "The times of death are the middles of years. A continuous-time method is then right "
            "only at whole years, and its plug-in standard errors are too small.",
            EstimateWarning,
            "Use exact times or {life_table:LifeTableFitter}.",
        )
        return
    # Registries often replace a time of zero by part of a month.
    unit = whole_unit(years[years > 0.9 / 12])
    if unit is None or len(years) < 3 or cohort.frequency_weight[deaths].sum() < FEWEST_DEATHS:
        return
    time_codes = np.unique(cohort.time[deaths], return_inverse=True)[1]
    size = cohort.size
    # The largest share of the patients who die at one recorded time.
    bias = np.bincount(time_codes, cohort.frequency_weight[deaths]).max() / size
    if bias > max(0.5 / np.sqrt(size), 0.005):  # no proportion's standard error exceeds 0.5 / √n
        or_add_half = "" if unit == "years" else ", or add half a month to each time"
        warn(
            f"The times of death are whole {unit}. If they are completed ones, a continuous-time "
            f"method puts deaths too early, and its survival is too low by up to {bias:.2g}.",
            EstimateWarning,
            f"Use exact times or {{life_table:LifeTableFitter}}{or_add_half}.",
        )


def _within_intervals(cohort: Cohort, breaks: Floats) -> Cohort:
    """Move times into the life table's intervals that their completed years would belong to.

    The intervals are (start, end], but a time of exactly 1 means one completed year, and so belongs
    to the second. Where a patient's follow-up goes on in another row, the time stays as it is.
    """
    per_year = cohort.population.per_year
    by_patient = cohort.by_patient()
    patients = cohort if cohort.patient is None else by_patient.observed()
    is_final = np.ones(len(cohort), dtype=bool)
    is_final[by_patient.continuations()[0]] = False
    # `event_times` holds 0 and then every time of entry or exit, censorings included.
    if _are_middles(patients.event_times[1:SAMPLE] / per_year):
        return cohort
    unit = whole_unit(patients.event_times[:SAMPLE] / per_year)
    if unit is None:
        return _moved_past_breaks(cohort, patients, is_final, breaks)

    if unit == "years" and whole_unit(breaks / per_year) != "years":
        warn(
            "The times are whole years but the breaks are not, so the estimates between whole "
            "years rest on nothing.",
            EstimateWarning,
            "Use yearly {breaks}.",
        )
    width = UNITS[unit] * per_year
    completed = np.round(cohort.time / width)
    deaths_at_0, deaths_at_1 = (
        cohort.frequency_weight @ (cohort.event & (completed == k)) for k in (0, 1)
    )
    if patients.entry is None and not deaths_at_0 and deaths_at_1 >= FEWEST_DEATHS:
        warn(
            f"The times are read as completed {unit}, but nobody dies at 0 and {deaths_at_1:,g} "
            "die at 1. If they were rounded up, subtract one.",
            EstimateWarning,
        )
    return replace(cohort, time=np.where(is_final, (completed + 0.5) * width, cohort.time))


def _moved_past_breaks(cohort: Cohort, patients: Cohort, is_final: Bools, breaks: Floats) -> Cohort:
    """Move each exact time that falls on a break just past it, unless follow-up was cut there.

    It was cut there if many are censored at once, or if someone enters. `patients` is the cohort
    with each patient's rows joined, and `is_final` marks the rows that no other continues.
    """
    time = cohort.time
    is_on_break = np.isin(snap(patients.event_times, breaks), breaks[1:])
    for at in patients.event_times[is_on_break]:
        next_break = breaks[breaks > at * (1 + ROUNDING)].min(initial=np.inf)
        censored = cohort.frequency_weight * (is_final & ~cohort.event)
        n_there = censored @ (time == at)
        n_in_interval = censored @ ((time >= at) & (time < next_break))
        many_leave = n_there >= FEWEST_CENSORED and n_there >= LEAST_SHARE_CENSORED * n_in_interval
        someone_enters = patients.entry is not None and at in patients.entry
        if not (many_leave or someone_enters):
            time = np.where(is_final & (time == at), at * (1 + 100 * ROUNDING), time)
    return cohort if time is cohort.time else replace(cohort, time=time)
