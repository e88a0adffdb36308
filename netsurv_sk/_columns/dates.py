"""Dates in their usual forms, as days since 1970-01-01."""

from typing import Any

import numpy as np
import pandas as pd

from netsurv_sk._columns.checks import numbers, reject, reject_missing
from netsurv_sk._columns.partial import CHOOSE_RULE, Spans, check_rule
from netsurv_sk._columns.spellings import NO_END, parse_dates, settle_order
from netsurv_sk._core.arrays import Floats
from netsurv_sk._core.errors import InputError, warn
from netsurv_sk._core.units import DAYS_PER_YEAR, new_year, to_datetime

FIRST_YEAR, LAST_YEAR = 1700, 2200
NO_END_DAY = np.datetime64(NO_END, "D").astype(np.float64)


def to_days(column: pd.Series, dayfirst: bool | None = None, rule: str | None = None) -> Floats:
    """Real dates, date strings or decimal years, as days since 1970-01-01.

    `rule` completes dates that have no day, and makes a column of whole years such dates.
    """
    days = _to_open_days(column, dayfirst, rule)
    reject(days >= NO_END_DAY, column, "is not a date but a mark for none", "Correct these rows.")
    return days


def _to_open_days(column: pd.Series, dayfirst: bool | None, rule: str | None) -> Floats:
    """As `to_days`, for the end of follow-up, which may be 9999-12-31."""
    check_rule(rule)
    if column.dtype.kind in "fiu":
        return _from_numbers(column, numbers(column), dayfirst, rule)
    reject_missing(column)
    if isinstance(column.dtype, pd.PeriodDtype):
        spans = Spans.of_periods(column)
        if rule is None and (spans.first < spans.last).any():
            warn(f"{column.name!r} gives no day, so the first one is used.", advice=CHOOSE_RULE)
        return _from_stamps(column, spans.completed(rule or "start", column))
    if column.dtype.kind != "M":
        return _from_objects(column, dayfirst, rule)
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        column = column.dt.tz_localize(None)
    return _from_stamps(column, column.values)


def _from_stamps(column: pd.Series, stamps: np.ndarray) -> Floats:
    tick = np.ones((), stamps.dtype.str.replace("M", "m"))
    days = stamps.view(np.int64) / (np.timedelta64(1, "D") / tick)
    reject(
        (days > 0) & (days < 1e-9),
        column,
        "is a few nanoseconds past 1970",
        "These were numbers: give `pandas.to_datetime` their `unit` and `origin`.",
    )
    return days


def ordered_days(
    columns: list[pd.Series], rule: str | None, open_ended: bool = False
) -> list[Floats]:
    """The dates of successive events, written one way, without the time of day.

    Where `rule` alone would put a date before the one that it follows, they meet on a day that
    both can be. If `open_ended`, the last may be 9999-12-31.
    """
    written = [
        c for c in columns if c.dtype.kind == "O" or (c.dtype.kind in "fiu" and c.max() > 1e6)
    ]
    dayfirst = settle_order({column.name: _cells(column.unique()) for column in written})

    def read(k: int, rule: str | None) -> Floats:
        is_open = open_ended and k == len(columns) - 1
        days = (_to_open_days if is_open else to_days)(columns[k], dayfirst, rule)
        return days if columns[k].dtype.kind == "f" else np.floor(days)

    days = [read(k, rule) for k in range(len(columns))]
    if rule is None:
        for column in columns:
            warn_of_whole_years(column)
        return days
    for k in range(len(columns) - 1, 0, -1):
        if (wrong := days[k] < days[k - 1]).any():
            meeting = np.minimum(days[k - 1], read(k, "end"))
            if k + 1 < len(columns):
                meeting = np.minimum(meeting, days[k + 1])
            wrong &= meeting >= read(k - 1, "start")
            days[k - 1][wrong] = days[k][wrong] = meeting[wrong]
    return days


def warn_of_whole_years(column: pd.Series) -> None:
    """Decimal years that are all whole are more likely years alone than all 1 January."""
    years = pd.to_numeric(_cells(column.iloc[:1000].unique()), errors="coerce")
    if len(years) > 1 and are_whole_years(years):
        warn(f"{column.name!r} holds whole years, each read as 1 January.", advice=CHOOSE_RULE)


def are_whole_years(values: Floats) -> bool:
    return bool(np.isin(values, np.arange(FIRST_YEAR, LAST_YEAR + 1)).all())


def one_day(value: Any, name: str) -> float:
    """A single date, as days since 1970-01-01. A period stands for its first day."""
    value = value.start_time if isinstance(value, pd.Period) else value
    spans = parse_dates({name: _cells([value])}, dayfirst=True)[name]
    if (spans.first < spans.last).any() and len(str(value).strip()) > 4 and isinstance(value, str):
        raise InputError(f"{name} gives no day: write {value!r} as 1994-08-26.", argument=name)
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


def _from_numbers(
    column: pd.Series, years: Floats, dayfirst: bool | None, rule: str | None
) -> Floats:
    """Decimal years, or dates such as 19940826 and 199408, which no day count can be taken for."""
    digits = len(years) and years.max() > FIRST_YEAR * 100 and not (years % 1).any()
    if digits or (rule and are_whole_years(years)):
        codes, distinct = pd.factorize(years)
        spans = parse_dates({column.name: _cells(distinct)}, dayfirst)[column.name].take(codes)
        if not np.isnat(spans.first).all():
            return _from_spans(column, spans, rule)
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


def _from_objects(column: pd.Series, dayfirst: bool | None, rule: str | None) -> Floats:
    # A cohort has few distinct dates, so each is parsed once.
    codes, distinct = pd.factorize(column)
    cells = _cells(distinct)
    values = pd.to_numeric(cells, errors="coerce").astype(np.float64)
    if np.isfinite(values).all():
        return _from_numbers(column, values[codes], dayfirst, rule)
    spans = parse_dates({column.name: cells}, dayfirst)[column.name]
    return _from_spans(column, spans.take(codes), rule)


def _from_spans(column: pd.Series, spans: Spans, rule: str | None) -> Floats:
    reject(
        np.isnat(spans.first),
        column,
        "is not a date",
        "Write dates as",
        "1994-08-26{formats:, or convert them with `pandas.to_datetime(..., format=...)`}.",
    )
    return _from_stamps(column, spans.completed(rule, column))


def _cells(values: Any) -> np.ndarray:
    """As text; a whole number has no decimals."""
    texts = (str(v).removesuffix(".0") if isinstance(v, float) else str(v).strip() for v in values)
    return np.array(list(texts), dtype=object)
