"""Follow-up that is known only in whole years or months."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from netsurv_sk._cohort import Cohort
from netsurv_sk._columns.checks import query_times
from netsurv_sk._core.arrays import Floats
from netsurv_sk._core.errors import EstimateWarning, InputError, warn
from netsurv_sk._core.units import DAYS_PER_YEAR, ROUNDING
from netsurv_sk._intake.limits import Limits
from netsurv_sk._kernels.search import snap

UNITS = {"years": 1.0, "months": 1 / 12, "months of 30 days": 30 / DAYS_PER_YEAR}
MOST_INTERVALS = 10_000
SAMPLE = 2000  # deaths; finer times show among these
FEWEST_DEATHS = 20  # whole numbers among fewer may be chance, or an example
HEAP = (5, 0.2)  # so many censorings on a break, and such a share of its interval's, are no chance


def whole_unit(years: Floats) -> str | None:
    """The widest unit of which the rising `years` are all whole numbers."""
    for name, unit in UNITS.items():
        if len(years) and len(years) > (years[-1] - years[0]) / unit + 2:
            continue
        whole = np.round(years / unit)
        # A year may have had 365 days. Among many, months may have been rounded to 0.08 years.
        slack = 1e-3 * whole + 0.061 * (len(years) >= 12)
        if whole.any() and (np.abs(years / unit - whole) <= slack).all() and np.diff(whole).all():
            return name
    return None


def _are_middles(years: Floats) -> bool:
    return len(years) >= 3 and whole_unit(years - 0.5) == "years"


class Timing:
    """Times are taken as exact, as a continuous-time method takes them."""

    def placed(self, cohort: Cohort, limits: Limits) -> Cohort:
        """The cohort, with the times that the method is to use."""
        _warn_if_coarse(cohort)
        return cohort

    def check(self, cohort: Cohort) -> None:
        """Warn of what the period and the limits have made of those times."""


@dataclass(frozen=True, eq=False)
class IntervalTiming(Timing):
    """Times stand for the intervals of a life table, given by their ends or their one width."""

    given: Any

    def placed(self, cohort: Cohort, limits: Limits) -> Cohort:
        return _within_intervals(cohort, self.breaks(cohort, limits))

    def check(self, cohort: Cohort) -> None:
        if not dies_in_middles(cohort):
            return
        halves = 2 * cohort.observed().event_times / cohort.population.per_year
        if (np.abs(halves - np.round(halves)) > 0.03).any():
            warn(
                "The times are whole years, but an entry, the period or a limit cuts follow-up "
                "within a year. Each death is taken at its year's middle, which is only roughly "
                "right.",
                EstimateWarning,
            )

    def breaks(self, cohort: Cohort, limits: Limits) -> Floats:
        """From 0, and no further than `max_time`."""
        given = cohort.population.per_year if self.given is None else self.given
        breaks = query_times(given, "breaks")
        if not breaks.any() or (np.diff(breaks) <= 0).any():
            raise InputError("The breaks must rise, or be one positive width.", argument="breaks")
        last = min(cohort.time.max(), limits.time)
        if (len(breaks) if np.ndim(given) else last / breaks[0]) > MOST_INTERVALS:
            raise InputError(
                f"A life table has at most {MOST_INTERVALS:,} intervals.",
                "Give wider {breaks}, in the unit of the times.",
                "breaks",
            )
        if not np.ndim(given):
            breaks = breaks[0] * np.arange(last // breaks[0] + 3)
        return np.union1d(0, np.where(breaks < limits.time * (1 - ROUNDING), breaks, limits.time))


def dies_in_middles(cohort: Cohort) -> bool:
    """Whether whole years have been put at their middles."""
    return _are_middles(np.unique(cohort.time[cohort.event][:SAMPLE]) / cohort.population.per_year)


def _warn_if_coarse(cohort: Cohort) -> None:
    """Taken as exact, completed units put deaths early: the curve is too low by a unit's deaths."""
    deaths = np.flatnonzero(cohort.event)
    some = deaths[:: 1 + len(deaths) // SAMPLE]
    years = np.unique(cohort.time[some]) / cohort.population.per_year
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
    places = np.unique(cohort.time[deaths], return_inverse=True)[1]
    size = cohort.size
    bias = np.bincount(places, cohort.frequency_weight[deaths]).max() / size
    if bias > max(0.5 / np.sqrt(size), 0.005):  # the largest standard error of a share
        half = "" if unit == "years" else ", or add half a month to each time"
        warn(
            f"The times of death are whole {unit}. If they are completed ones, a continuous-time "
            f"method puts deaths too early, and its survival is too low by up to {bias:.2g}.",
            EstimateWarning,
            f"Use exact times or {{life_table:LifeTableFitter}}{half}.",
        )


def _within_intervals(cohort: Cohort, breaks: Floats) -> Cohort:
    """Times moved into the intervals (start, end] to which their completed years would belong.

    Completed units go to their middle. Among finer times, one on a break goes just past it, unless
    follow-up was cut there: many leave at once, or another row enters.
    """
    time, per_year, whole_lives = cohort.time, cohort.population.per_year, cohort.by_patient()
    seen = cohort if cohort.patient is None else whole_lives.observed()
    ends = np.ones(len(time), dtype=bool)  # false where a patient goes on in another row
    ends[whole_lives.continuations()[0]] = False
    if _are_middles(seen.event_times[1:SAMPLE] / per_year):
        return cohort
    if (name := whole_unit(seen.event_times[:SAMPLE] / per_year)) is not None:
        unit = UNITS[name] * per_year
        if name == "years" and whole_unit(breaks / per_year) != "years":
            warn(
                "The times are whole years but the breaks are not, so the estimates between whole "
                "years rest on nothing.",
                EstimateWarning,
                "Use yearly {breaks}.",
            )
        whole = np.round(time / unit)
        first, second = (cohort.frequency_weight @ (cohort.event & (whole == k)) for k in (0, 1))
        if seen.entry is None and not first and second >= FEWEST_DEATHS:
            warn(
                f"The times are read as completed {name}, but nobody dies at 0 and {second:,g} "
                "die at 1. If they were rounded up, subtract one.",
                EstimateWarning,
            )
        return replace(cohort, time=np.where(ends, (whole + 0.5) * unit, time))
    on_breaks = seen.event_times[np.isin(snap(seen.event_times, breaks), breaks[1:])]
    for moment in on_breaks:
        following = breaks[breaks > moment * (1 + ROUNDING)].min(initial=np.inf)
        leaving = cohort.frequency_weight * (ends & ~cohort.event)
        there, later = leaving @ (time == moment), leaving @ ((time >= moment) & (time < following))
        split = seen.entry is not None and moment in seen.entry
        if not split and (there < HEAP[0] or there < HEAP[1] * later):
            time = np.where(ends & (time == moment), moment * (1 + 100 * ROUNDING), time)
    return cohort if time is cohort.time else replace(cohort, time=time)
