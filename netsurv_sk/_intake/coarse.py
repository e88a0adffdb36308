"""Follow-up that is known only in whole years or months."""

from dataclasses import replace

import numpy as np

from netsurv_sk._cohort import Cohort
from netsurv_sk._core.arrays import Floats
from netsurv_sk._core.errors import EstimateWarning, warn
from netsurv_sk._core.units import DAYS_PER_YEAR, ROUNDING
from netsurv_sk._kernels.search import snap

UNITS = {"years": 1.0, "months": 1 / 12, "months of 30 days": 30 / DAYS_PER_YEAR}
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


def warn_if_coarse(cohort: Cohort) -> Cohort:
    """Taken as exact, completed units put deaths early: the curve is too low by a unit's deaths."""
    deaths = np.flatnonzero(cohort.event)
    some = deaths[:: 1 + len(deaths) // SAMPLE]
    years = np.unique(cohort.time[some]) / cohort.population.per_year
    if _are_middles(years) and cohort.count[deaths].sum() >= FEWEST_DEATHS:
        warn(
            "The times of death are the middles of years. A continuous-time method is then right "
            "only at whole years, and its plug-in standard errors are too small.",
            EstimateWarning,
            "Use exact times or {life_table:LifeTableFitter}.",
        )
        return cohort
    # Registries often replace a time of zero by part of a month.
    unit = whole_unit(years[years > 0.9 / 12])
    if unit is None or len(years) < 3 or cohort.count[deaths].sum() < FEWEST_DEATHS:
        return cohort
    places = np.unique(cohort.time[deaths], return_inverse=True)[1]
    size = cohort.count.sum()
    bias = np.bincount(places, cohort.count[deaths]).max() / size
    if bias > max(0.5 / np.sqrt(size), 0.005):  # the largest standard error of a share
        half = "" if unit == "years" else ", or add half a month to each time"
        warn(
            f"The times of death are whole {unit}. If they are completed ones, a continuous-time "
            f"method puts deaths too early, and its survival is too low by up to {bias:.2g}.",
            EstimateWarning,
            f"Use exact times or {{life_table:LifeTableFitter}}{half}.",
        )
    return cohort


def within_intervals(cohort: Cohort, breaks: Floats) -> Cohort:
    """Times moved into the intervals (start, end] to which their completed years would belong.

    Completed units go to their middle. Among finer times, one on a break goes just past it, unless
    follow-up was cut there: many leave at once, or another row enters.
    """
    time, per_year = cohort.time, cohort.population.per_year
    if _are_middles(cohort.knots[1:SAMPLE] / per_year):
        return cohort
    if (name := whole_unit(cohort.knots[:SAMPLE] / per_year)) is not None:
        unit = UNITS[name] * per_year
        if name == "years" and whole_unit(breaks / per_year) != "years":
            warn(
                "The times are whole years but the breaks are not, so the estimates between whole "
                "years rest on nothing.",
                EstimateWarning,
                "Use yearly {breaks}.",
            )
        whole = np.round(time / unit)
        first, second = (cohort.count @ (cohort.event & (whole == k)) for k in (0, 1))
        if cohort.entry is None and not first and second >= FEWEST_DEATHS:
            warn(
                f"The times are read as completed {name}, but nobody dies at 0 and {second:,g} "
                "die at 1. If they were rounded up, subtract one.",
                EstimateWarning,
            )
        return replace(cohort, time=(whole + 0.5) * unit)
    on_breaks = cohort.knots[np.isin(snap(cohort.knots, breaks), breaks[1:])]
    for moment in on_breaks:
        following = breaks[breaks > moment * (1 + ROUNDING)].min(initial=np.inf)
        leaving = cohort.count * ~cohort.event
        there, later = leaving @ (time == moment), leaving @ ((time >= moment) & (time < following))
        split = cohort.entry is not None and moment in cohort.entry
        if not split and (there < HEAP[0] or there < HEAP[1] * later):
            time = np.where(time == moment, moment * (1 + 100 * ROUNDING), time)
    return cohort if time is cohort.time else replace(cohort, time=time)


def warn_of_cut_years(cohort: Cohort) -> None:
    """For a life table, once whole years stand at their middle and every limit is applied."""
    per_year = cohort.population.per_year
    deaths = np.unique(cohort.time[cohort.event][:SAMPLE]) / per_year
    if not _are_middles(deaths):
        return
    halves = 2 * cohort.observed().knots / per_year
    if (np.abs(halves - np.round(halves)) > 0.03).any():
        warn(
            "The times are whole years, but an entry, the period or a limit cuts follow-up within "
            "a year. Each death is taken at its year's middle, which is only roughly right.",
            EstimateWarning,
        )
