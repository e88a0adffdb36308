"""Dates in their usual forms, as days since 1970-01-01."""

from typing import Any

import numpy as np
import pandas as pd

from netsurv_sk._columns.checks import numbers, reject, reject_missing
from netsurv_sk._columns.spellings import parse_dates, settle_order
from netsurv_sk._core.arrays import Floats
from netsurv_sk._core.errors import warn
from netsurv_sk._core.units import DAYS_PER_YEAR, new_year, to_datetime

FIRST_YEAR, LAST_YEAR = 1700, 2200


def to_days(column: pd.Series, dayfirst: bool | None = None) -> Floats:
    """Real dates, date strings or decimal years, as days since 1970-01-01."""
    if column.dtype.kind in "fiu":
        return _from_numbers(column, numbers(column))
    reject_missing(column)
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if column.dtype.kind != "M":
        return _from_objects(column, dayfirst)
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        column = column.dt.tz_localize(None)
    stamps = column.to_numpy()
    tick = np.ones((), stamps.dtype.str.replace("M", "m"))
    days = stamps.view(np.int64) / (np.timedelta64(1, "D") / tick)
    reject(
        (days > 0) & (days < 1e-9),
        column,
        "is a few nanoseconds past 1970",
        "These were numbers: give `pandas.to_datetime` their `unit` and `origin`.",
    )
    return days


def to_whole_days(columns: list[pd.Series]) -> list[Floats]:
    """Columns that share their order of day and month, without the time of day."""
    written = {
        k: np.array([str(value).strip() for value in column.unique()])
        for k, column in enumerate(columns)
        if column.dtype.kind == "O"
    }
    dayfirst = settle_order({columns[k].name: cells for k, cells in written.items()})
    days = [to_days(column, dayfirst) for column in columns]
    return [d if c.dtype.kind == "f" else np.floor(d) for c, d in zip(columns, days, strict=True)]


def one_day(value: Any, name: str) -> float:
    """A single date, as days since 1970-01-01."""
    return float(to_days(pd.Series([value], name=name))[0])


def last_day(value: Any, name: str) -> float:
    """As `one_day`, for the end of a span, where a bare year may not mean what it says."""
    if isinstance(value, pd.Period):
        value = value.end_time.normalize()
    if str(value).strip().isdigit() and len(str(value).strip()) == 4:
        warn(f"{name} is read as 1 January {value}. For the year's end, give '{value}-12-31'.")
    return one_day(value, name)


def age_on(day: Floats, birth: Floats, dates: pd.Series, births: pd.Series) -> Floats:
    """Age in years of 365.241 days, nudged around birthdays to agree with the calendar.

    `dates` and `births` are the columns that the days came from, for the error to name.
    """
    reject(birth > day, births, f"is after {dates.name!r}", "Correct these rows.")
    on, born = (pd.DatetimeIndex(to_datetime(days)) for days in (day, birth))
    before_birthday = on.month * 32 + on.day < born.month * 32 + born.day
    completed = np.asarray(on.year - born.year - before_birthday, dtype=np.float64)
    return np.clip((day - birth) / DAYS_PER_YEAR, completed, completed + 1 - 1e-6)


def _from_numbers(column: pd.Series, years: Floats) -> Floats:
    """Decimal years, or dates such as 19940826, which no day count can be taken for."""
    if len(years) and years.min() > FIRST_YEAR * 1e4 and not (years % 1).any():
        stamps = pd.to_datetime(years.astype(np.int64), format="%Y%m%d", errors="coerce")
        if not stamps.hasnans:
            return to_days(pd.Series(stamps))
    reject(
        (years < FIRST_YEAR) | (years > LAST_YEAR),
        column,
        "is a number but not a calendar year",
        "A day count has no known origin (R uses both 1960 and 1970):",
        "{day_counts:convert it with `pandas.to_datetime(days, unit='D', origin=...)`, or give "
        "decimal years}.",
    )
    if _are_months(years[:200]) and _are_months(years):
        reject(years > 0, column, "looks like year.month", "Write dates, or decimal years.")
    calendar = np.arange(FIRST_YEAR, LAST_YEAR + 2.0)
    starts, whole = new_year(calendar), years.astype(np.intp) - FIRST_YEAR
    return starts[whole] + (years - calendar[whole]) * np.diff(starts)[whole]


def _are_months(years: Floats) -> bool:
    months = years % 1 * 100
    return len(np.unique(months.round())) > 5 and np.allclose(months, months.round().clip(1, 12))


def _from_objects(column: pd.Series, dayfirst: bool | None) -> Floats:
    # A cohort has few distinct dates, so each is parsed once.
    codes, distinct = pd.factorize(column)
    cells = np.array([str(value).strip() for value in distinct], dtype=object)
    values = pd.to_numeric(cells, errors="coerce").astype(np.float64)
    if np.isfinite(values).all():
        return _from_numbers(column, values[codes])
    stamps = parse_dates({column.name: cells}, dayfirst)[column.name]
    reject(
        np.isnat(stamps)[codes],
        column,
        "is not a date",
        "Write dates as",
        "1994-08-26{formats:, or convert them with `pandas.to_datetime(..., format=...)`}.",
    )
    return to_days(pd.Series(stamps))[codes]
