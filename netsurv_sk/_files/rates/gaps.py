"""Filling the cells that a published life table leaves empty, and saying so.

Arrays of rates have the shape (*strata, n_years, n_ages).
"""

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from netsurv_sk._core.arrays import Bools, Floats, Ints
from netsurv_sk._core.errors import InputError, RateTableWarning, listing, warn
from netsurv_sk._population.rates import Rates
from netsurv_sk._rates.long_frame import to_grid
from netsurv_sk._rates.table import RateTable, table_of

LOWEST_LAST_AGE = 80  # a year or stratum that ends younger has been cut short, and is not filled


def filled_table(frame: pd.DataFrame, file: str, *, anywhere: bool) -> RateTable:
    """Return the table of a long frame whose ``rate`` may be NaN, and warn of what was filled.

    Empty years and the oldest ages are filled, and other cells only if `anywhere`. In those two
    places zeros count as empty, since a rate of 0 there would make people immortal. A cell takes
    the rate of the nearest younger age, and a year those of the nearest earlier year; or else,
    with none before it, the first that is known.
    """
    frame = _with_rows_for_oldest_ages(frame)
    table = to_grid(frame.fillna({"rate": 0.0}))
    ages, years = table.ages, table.years
    is_missing = to_grid(frame.assign(rate=frame["rate"].isna().astype(float))).values > 0
    # True from the age after the last positive rate of each year and stratum.
    is_past_last_rate = np.flip(np.cumsum(np.flip(table.values > 0, -1), axis=-1), -1) == 0
    is_empty_year = is_past_last_rate[..., 0]
    if is_empty_year.all(axis=-1).any():
        raise InputError("A whole stratum has no rates. Remove its rows.")
    is_inner_gap = is_missing & ~is_past_last_rate
    if is_inner_gap.any() and not anywhere:
        *_, year, age = np.argwhere(is_inner_gap)[0]
        raise InputError(
            f"{is_inner_gap.sum():,} rates are missing, the first at age {ages[age]:g} in "
            f"{years[year]:g}. Fill in these gaps."
        )

    is_empty_cell = (is_missing | is_past_last_rate) & ~is_empty_year[..., None]
    rates = np.take_along_axis(table.values, _last_known(~is_empty_cell), axis=-1)
    rates = np.take_along_axis(rates, _last_known(~is_empty_year)[..., None], axis=-2)

    reports = _what_was_filled(is_empty_cell, is_empty_year, ages, years, anywhere)
    reports += _what_is_doubtful(rates, ages)
    if reports:
        warn(f"{file}: {'; '.join(reports)}.", RateTableWarning)
    return table_of(Rates(ages, years, table.strata, rates))


def _with_rows_for_oldest_ages(frame: pd.DataFrame) -> pd.DataFrame:
    """Add empty rows for the years and strata that close at a lower old age than others do."""
    keys = list(frame.columns.drop(["age", "rate"]))
    last_ages = frame.groupby(keys, dropna=False, as_index=False)["age"].max()
    short = last_ages[last_ages["age"].between(LOWEST_LAST_AGE, frame["age"].max(), "left")]
    ages = np.unique(frame["age"])
    old_ages = ages[ages > LOWEST_LAST_AGE]
    # A damaged file could ask for far more rows than it has.
    if short.empty or len(short) * len(old_ages) > 10 * len(frame):
        return frame
    rows = short.merge(pd.Series(old_ages, name="#older"), how="cross")
    rows = rows[rows["#older"] > rows["age"]]
    return pd.concat([frame, rows[keys].assign(age=rows["#older"], rate=np.nan)])


def _last_known(is_known: Bools) -> Ints:
    """Return, along the last axis, the last known position so far, or else the first known one."""
    first_known = is_known.argmax(axis=-1)[..., None]
    positions = np.where(is_known, np.arange(is_known.shape[-1]), first_known)
    return np.maximum.accumulate(positions, axis=-1)


def _what_was_filled(
    is_empty_cell: Bools, is_empty_year: Bools, ages: Floats, years: Floats, anywhere: bool
) -> list[str]:
    """Describe the filled cells, and the years and ages that have no rates of their own."""
    reports = []
    if is_empty_cell.any():
        filled = ages[is_empty_cell.reshape(-1, len(ages)).any(axis=0)]
        span = f"{filled[0]:g}" if len(filled) == 1 else f"{filled[0]:g} to {filled[-1]:g}"
        reports.append(
            f"{is_empty_cell.sum():,} missing or zero rates at age {span} are filled from the "
            "nearest younger age"
        )
    empty_years = years[is_empty_year.reshape(-1, len(years)).any(axis=0)]
    missing_years = np.union1d(empty_years, _skipped(years, anywhere))
    if len(missing_years):
        shown = listing(missing_years.astype(int), 10)
        reports.append(f"the missing years {shown} are filled from the nearest earlier year")
    missing_ages = _skipped(ages, anywhere=False)
    if len(missing_ages):
        shown = listing(missing_ages.astype(int), 10)
        reports.append(f"the missing ages {shown} are filled from the age before")
    return reports


def _skipped(starts: Floats, anywhere: bool) -> Floats:
    """Return the whole numbers that are left out between two yearly steps of `starts`.

    Sparse early years are a table's own design. With `anywhere`, any longer step counts in a table
    that has some yearly ones.
    """
    steps = np.diff(starts)
    is_yearly = np.concatenate([[False], steps == 1, [False]])
    is_gap = steps > 1
    if not (anywhere and is_yearly.any()):
        is_gap &= is_yearly[:-2] & is_yearly[2:]
    runs = [np.arange(starts[k], starts[k + 1])[1:] for k in np.flatnonzero(is_gap)]
    return np.concatenate([[], *runs])


def _what_is_doubtful(rates: Floats, ages: Floats) -> list[str]:
    """Describe what in the filled `rates` is unlike human mortality."""
    reports = []
    is_zero = rates[..., (ages >= 50) & (ages < 90)] == 0
    if is_zero.shape[-1] >= 5 and sliding_window_view(is_zero, 5, axis=-1).all(axis=-1).any():
        reports.append(
            "five or more ages in a row between 50 and 90 have a rate of 0, which is kept"
        )
    if _fall_with_age(rates, ages):
        reports.append(
            "its adults' rates fall with age, so they may be no death rates: check the column"
        )
    return reports


def _fall_with_age(rates: Floats, ages: Floats) -> bool:
    """Whether mortality falls with age in at least half the years of some stratum.

    The mean rate in the oldest third of ages 40 to 95 is compared with that in the youngest third.
    """
    adults = np.flatnonzero((ages >= 40) & (ages <= 95))
    if len(adults) < 3 or np.ptp(ages[adults]) < 20:
        return False
    young, _, old = (rates[..., third].mean(axis=-1) for third in np.array_split(adults, 3))
    return bool((old < young * (1 - 1e-9)).mean(axis=-1).max() >= 0.5)
