"""Converting a column of dates, in any of their usual forms, to days since 1970-01-01.

The forms are real dates, pandas periods, text, digits such as 19940826, and decimal years. A `rule`
is the user's `partial_dates`, which says what day stands for a month or a year alone.
"""

from typing import Any

import numpy as np
import pandas as pd

from netsurv_sk._columns.checks import as_numbers, reject, reject_missing
from netsurv_sk._columns.partial import CHOOSE_RULE, DateRanges, check_rule
from netsurv_sk._columns.spellings import FIRST_YEAR, LAST_YEAR, NO_END, parse_dates, settle_order
from netsurv_sk._core.arrays import Floats
from netsurv_sk._core.errors import InputError, warn
from netsurv_sk._core.units import DAYS_PER_YEAR, decimal_year_to_days, to_datetime

NO_END_DAY = np.datetime64(NO_END, "D").astype(np.float64)


def to_days(column: pd.Series, dayfirst: bool | None = None, rule: str | None = None) -> Floats:
    """Return the column's dates as days since 1970-01-01.

    With a `rule`, a column of whole numbers holds years alone. Without, it holds decimal years.
    """
    days = _to_days_or_no_end(column, dayfirst, rule)
    reject(days >= NO_END_DAY, column, "is not a date but a mark for none", "Correct these rows.")
    return days


def _to_days_or_no_end(column: pd.Series, dayfirst: bool | None, rule: str | None) -> Floats:
    """Do as `to_days` does, but accept 9999-12-31, which may mark follow-up that has not ended."""
    check_rule(rule)
    if column.dtype.kind in "fiu":
        return _from_numbers(column, as_numbers(column), dayfirst, rule)
    reject_missing(column)
    if isinstance(column.dtype, pd.PeriodDtype):
        ranges = DateRanges.of_periods(column)
        if rule is None and (ranges.first < ranges.last).any():
            warn(f"{column.name!r} gives no day, so the first one is used.", advice=CHOOSE_RULE)
        return _from_datetimes(column, ranges.completed(rule or "start", column))
    if column.dtype.kind != "M":
        return _from_objects(column, dayfirst, rule)
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        column = column.dt.tz_localize(None)  # the date is that of the local calendar
    return _from_datetimes(column, column.values)


def _from_datetimes(column: pd.Series, datetimes: np.ndarray) -> Floats:
    """Convert a datetime64 array of any unit. Errors name the `column` that it came from."""
    # One tick of the array's own unit, as a timedelta64.
    one_unit = np.ones((), datetimes.dtype.str.replace("M", "m"))
    days = datetimes.view(np.int64) / (np.timedelta64(1, "D") / one_unit)
    reject(
        (days > 0) & (days < 1e-9),
        column,
        "is a few nanoseconds past 1970",
        "These were numbers: give `pandas.to_datetime` their `unit` and `origin`.",
    )
    return days


def _from_numbers(
    column: pd.Series, values: Floats, dayfirst: bool | None, rule: str | None
) -> Floats:
    """Convert decimal years, or digits such as 19940826 and 199408. Day counts are refused."""
    are_digits = len(values) and values.max() > FIRST_YEAR * 100 and not (values % 1).any()
    if are_digits or (rule and are_whole_years(values)):
        positions, distinct = pd.factorize(values)
        ranges = parse_dates({column.name: _as_text(distinct)}, dayfirst)[column.name]
        if not np.isnat(ranges.first).all():
            return _from_ranges(column, ranges.take(positions), rule)
    reject(
        (values < FIRST_YEAR) | (values > LAST_YEAR),
        column,
        "is a number but not a calendar year",
        "A day count has no known origin (R uses both 1960 and 1970):",
        "{day_counts:convert it with `pandas.to_datetime(days, unit='D', origin=...)`, or give "
        "decimal years}.",
    )
    # The first rows rule most columns out at little cost.
    if _decimals_are_months(values[:200]) and _decimals_are_months(values):
        reject(values > 0, column, "looks like year.month", "Write dates, or decimal years.")
    # Looking up each year's first day is faster than converting every row.
    years = np.arange(FIRST_YEAR, LAST_YEAR + 2.0)
    first_days = decimal_year_to_days(years)
    year = values.astype(np.intp) - FIRST_YEAR
    return first_days[year] + (values - years[year]) * np.diff(first_days)[year]


def _decimals_are_months(years: Floats) -> bool:
    """Whether the numbers are written as 1994.08 for August, with several different months."""
    months = years % 1 * 100
    return len(np.unique(months.round())) > 5 and np.allclose(months, months.round().clip(1, 12))


def _from_objects(column: pd.Series, dayfirst: bool | None, rule: str | None) -> Floats:
    """Convert text, or Python's dates. A cohort has few distinct dates, so each is parsed once."""
    positions, distinct = pd.factorize(column)
    cells = _as_text(distinct)
    values = pd.to_numeric(cells, errors="coerce").astype(np.float64)
    if np.isfinite(values).all():
        return _from_numbers(column, values[positions], dayfirst, rule)
    ranges = parse_dates({column.name: cells}, dayfirst)[column.name]
    return _from_ranges(column, ranges.take(positions), rule)


def _from_ranges(column: pd.Series, ranges: DateRanges, rule: str | None) -> Floats:
    reject(
        np.isnat(ranges.first),
        column,
        "is not a date",
        "Write dates as",
        "1994-08-26{formats:, or convert them with `pandas.to_datetime(..., format=...)`}.",
    )
    return _from_datetimes(column, ranges.completed(rule, column))


def _as_text(values: Any) -> np.ndarray:
    """Return the values as trimmed text, in which a whole number has no decimals."""
    texts = [str(v).removesuffix(".0") if isinstance(v, float) else str(v).strip() for v in values]
    return np.array(texts, dtype=object)


def are_whole_years(values: Floats) -> bool:
    """Whether every value is a calendar year."""
    return bool(np.isin(values, np.arange(FIRST_YEAR, LAST_YEAR + 1)).all())


def warn_of_whole_years(column: pd.Series) -> None:
    """Warn if decimal years are all whole, and so more likely years alone than 1 January."""
    years = pd.to_numeric(_as_text(column.iloc[:1000].unique()), errors="coerce")
    if len(years) > 1 and are_whole_years(years):
        warn(f"{column.name!r} holds whole years, each read as 1 January.", advice=CHOOSE_RULE)


def ordered_days(
    columns: list[pd.Series], rule: str | None, open_ended: bool = False
) -> list[Floats]:
    """Convert the dates of successive events, such as birth, diagnosis and exit, to whole days.

    All the columns settle the order of day and month together. Where the `rule` alone would put a
    date before the one that it follows, both move to a day that both can be. If `open_ended`, the
    last column may hold 9999-12-31. Decimal years keep their fractions of a day.
    """
    # Text, or digits such as 25012001: only these can have day and month in either order.
    written = [
        column
        for column in columns
        if column.dtype.kind == "O" or (column.dtype.kind in "fiu" and column.max() > 1e6)
    ]
    dayfirst = settle_order({column.name: _as_text(column.unique()) for column in written})
    last = len(columns) - 1

    def read(k: int, rule: str | None) -> Floats:
        convert = _to_days_or_no_end if open_ended and k == last else to_days
        days = convert(columns[k], dayfirst, rule)
        return days if columns[k].dtype.kind == "f" else np.floor(days)

    days = [read(k, rule) for k in range(len(columns))]
    if rule is None:
        for column in columns:
            warn_of_whole_years(column)
        return days
    for k in range(last, 0, -1):
        is_reversed = days[k] < days[k - 1]
        if not is_reversed.any():
            continue
        # Take the earlier event's day, or the latest that this event and the next one allow.
        common_day = np.minimum(days[k - 1], read(k, "end"))
        if k < last:
            common_day = np.minimum(common_day, days[k + 1])
        # Dates that cannot be in order stay as they are, for the caller to refuse.
        moves = is_reversed & (common_day >= read(k - 1, "start"))
        days[k - 1][moves] = days[k][moves] = common_day[moves]
    return days


def one_day(value: Any, name: str) -> float:
    """Convert the single date given as the argument `name`. A period stands for its first day."""
    if isinstance(value, pd.Period):
        value = value.start_time
    ranges = parse_dates({name: _as_text([value])}, dayfirst=True)[name]
    is_partial = (ranges.first < ranges.last).any()
    if is_partial and isinstance(value, str) and len(value.strip()) > 4:  # a year alone may pass
        raise InputError(f"{name} gives no day: write {value!r} as 1994-08-26.", argument=name)
    return float(to_days(pd.Series([value], name=name))[0])


def last_day(value: Any, name: str) -> float:
    """Convert a single date that ends something. A period stands for its last day."""
    if isinstance(value, pd.Period):
        value = value.end_time.normalize()
    text = str(value).strip()
    if text.isdigit() and len(text) == 4:
        warn(f"{name} is read as 1 January {value}. For the year's end, give '{value}-12-31'.")
    return one_day(value, name)


def age_on(day: Floats, birth: Floats, dates: pd.Series, births: pd.Series) -> Floats:
    """Return the age on each `day`, in years of 365.241 days.

    Near a birthday that can disagree with the calendar, so it is kept within the completed year of
    age. `dates` and `births` are the columns that the days came from, for an error to name.
    """
    reject(birth > day, births, f"is after {dates.name!r}", "Correct these rows.")
    on, born = pd.DatetimeIndex(to_datetime(day)), pd.DatetimeIndex(to_datetime(birth))
    # month * 32 + day rises through the year, whether or not it is a leap year.
    before_birthday = on.month * 32 + on.day < born.month * 32 + born.day
    completed = np.asarray(on.year - born.year - before_birthday, dtype=np.float64)
    return np.clip((day - birth) / DAYS_PER_YEAR, completed, completed + 1 - 1e-6)
