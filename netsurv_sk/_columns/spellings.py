"""Parsing dates as people write them.

pandas infers a format from the first value, and dateutil from each value alone. Either would
silently take 01/02/2000 for 2 January. Here all the dates together settle the order of day and
month, and if they cannot, the user is asked.
"""

import calendar
import re
from collections.abc import Mapping
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np

from netsurv_sk._columns.partial import DateRanges
from netsurv_sk._core.errors import InputError

FIRST_YEAR, LAST_YEAR = 1700, 2200  # no real date lies outside these
NO_END = datetime(9999, 12, 31)  # as databases write a date that has not come yet
NOT_KNOWN = (None, "00", "99")  # as registries write a day or a month that they do not know
MONTHS = "january february march april may june july august september october november december"
# Each month's number, by its name and by its first three or four letters.
MONTH_NUMBERS = {
    name[:length]: number
    for number, name in enumerate(MONTHS.split(), start=1)
    for length in (3, 4, len(name))
}

# These patterns match text in lower case. A time of day may follow a date, as four more groups.
_CLOCK = r"(?:[ t,:]+(\d\d?):(\d\d)(?::(\d\d)(?:\.\d+)?)? ?(am|pm)? ?(?:z|utc|[+-]\d\d:?\d\d)?)?"
_DAY = r"(\d\d?)(?:st|nd|rd|th)?"
_GAP = r"[-/., ]*"
# 1994-08-26 and 19940826
YEAR_FIRST = re.compile(
    rf"(\d{{4}})(?:[-/.] ?|(?=\d{{4}}\b))(\d\d?|[a-z]+)[-/.]? ?(\d\d?)\.?{_CLOCK}"
)
# 26.08.1994 and 08/26/1994
YEAR_LAST = re.compile(rf"(\d\d?)[-/. ] ?(\d\d?)[-/. ] ?(\d{{4}}|\d\d)\.?{_CLOCK}")
# 26aug1994, and August 26, 1994; either may follow the day of the week.
DAY_THEN_NAME = re.compile(rf"(?:[a-z]+, )?{_DAY}{_GAP}([a-z]{{3,}}){_GAP}(\d{{4}}|\d\d){_CLOCK}")
NAME_THEN_DAY = re.compile(rf"(?:[a-z]+, )?([a-z]{{3,}}){_GAP}{_DAY}[-/., ]+(\d{{4}}|\d\d){_CLOCK}")
# 25012001, whose first zero a number loses. No month is 17 to 22, so 20010125 never matches.
DIGITS_YEAR_LAST = re.compile(r"(\d\d?)(\d\d)((?:1[7-9]|2[0-2])\d\d)")
# 1994, 1994-08 and Stata's 1994m8; and 08/1994 or Aug 1994.
YEAR_MONTH = re.compile(r"(?P<year>\d{4})(?:(?:[-/ m]|(?=\d\d$))(?P<month>\d\d?|[a-z]{3,}))?")
MONTH_YEAR = re.compile(r"(?P<month>\d\d?(?=[-/ ])|[a-z]{3,})[-/., ]*(?P<year>\d{4})")


class _DateParts(NamedTuple):
    """The parts of a date as they were written; None for any that was left out."""

    year: str
    month: str | None
    day: str | None = None
    hour: str | None = None
    minute: str | None = None
    second: str | None = None
    am_or_pm: str | None = None


def looks_like_month(cell: str) -> bool:
    """Whether `cell` is a date without a day. Bare digits do not count."""
    if cell.isdigit():
        return False
    first, last = _first_and_last_day(cell, dayfirst=True)
    return first != last


def looks_like_date(cell: str) -> bool:
    """Whether `cell` has the form of a whole date, valid or not. Bare digits do not count."""
    parts = None if cell.isdigit() else _split_date(cell, dayfirst=True)
    if parts is None or parts.month is None:
        return False
    return parts.month.isdigit() or parts.month in MONTH_NUMBERS


def parse_dates(columns: Mapping[Any, np.ndarray], dayfirst: bool | None) -> dict[Any, DateRanges]:
    """Parse each column of trimmed text. With no `dayfirst`, the dates must settle their order."""
    if dayfirst is None:
        dayfirst = settle_order(columns)
    parsed = {}
    for name, cells in columns.items():
        days = np.array([_first_and_last_day(cell, dayfirst) for cell in cells], "M8[s]")
        parsed[name] = DateRanges(*days.reshape(-1, 2).T)
    return parsed


def settle_order(columns: Mapping[Any, np.ndarray]) -> bool:
    """Return whether the day comes before the month, as any date with a day over 12 shows.

    It is an error if both orders occur, or if neither does and the order matters.
    """
    day_first = month_first = ambiguous = None  # an example of each, for the message
    for name, cells in columns.items():
        for cell in cells:
            found = YEAR_LAST.fullmatch(cell.casefold()) or DIGITS_YEAR_LAST.fullmatch(cell)
            if not found:
                continue
            first, second = int(found[1]), int(found[2])
            example = f"{cell} in {name!r}"
            if second <= 12 < first <= 31:
                day_first = example
            elif first <= 12 < second <= 31:
                month_first = example
            elif first != second and max(first, second) <= 12 and ambiguous is None:
                ambiguous = example
    if day_first and month_first:
        raise InputError(
            f"Day and month come in both orders: {day_first}, and {month_first}. Use one."
        )
    if ambiguous and not (day_first or month_first):
        raise InputError(
            f"Day and month cannot be told apart, as in {ambiguous}. Say which comes first with",
            "{dayfirst:`dayfirst`, an option of read_cohort and of pandas.to_datetime}.",
            "dayfirst",
        )
    return month_first is None


def _split_date(cell: str, dayfirst: bool) -> _DateParts | None:
    """Return the parts of a date that has a year, a month and a day; None for any other cell."""
    cell = " ".join(cell.casefold().split())
    digits = DIGITS_YEAR_LAST.fullmatch(cell)
    if digits:
        cell = "/".join(digits.groups())
    for pattern, year_month_day in (
        (YEAR_FIRST, (1, 2, 3)),
        (YEAR_LAST, (3, 2, 1) if dayfirst else (3, 1, 2)),
        (DAY_THEN_NAME, (3, 2, 1)),
        (NAME_THEN_DAY, (3, 1, 2)),
    ):
        found = pattern.fullmatch(cell)
        if found:
            return _DateParts(*found.group(*year_month_day, 4, 5, 6, 7))
    return None


def _first_and_last_day(cell: str, dayfirst: bool) -> tuple[datetime | None, datetime | None]:
    """Return the first and the last day that `cell` can be, or None twice if it is no date."""
    partial = YEAR_MONTH.fullmatch(cell.casefold()) or MONTH_YEAR.fullmatch(cell.casefold())
    parts = (
        _DateParts(partial["year"], partial["month"]) if partial else _split_date(cell, dayfirst)
    )
    if parts is None:
        return None, None
    try:
        first, last = _days_of(parts)
    except ValueError:  # such as 30 February, or a word that is no month
        return None, None
    # This also rules out a year of two digits, whose century is not known.
    if FIRST_YEAR <= first.year <= LAST_YEAR or first >= NO_END:
        return first, last
    return None, None


def _days_of(parts: _DateParts) -> tuple[datetime, datetime]:
    year = int(parts.year)
    if parts.day in NOT_KNOWN and parts.month in NOT_KNOWN:
        return datetime(year, 1, 1), datetime(year, 12, 31)
    month = MONTH_NUMBERS.get(str(parts.month)) or int(str(parts.month))
    if parts.day in NOT_KNOWN:
        first = datetime(year, month, 1)
        return first, first.replace(day=calendar.monthrange(year, month)[1])
    hour = int(parts.hour or 0)
    if parts.am_or_pm:
        hour = hour % 12 + (12 if parts.am_or_pm == "pm" else 0)
    minute, second = int(parts.minute or 0), int(parts.second or 0)
    moment = datetime(year, month, int(str(parts.day)), hour, minute, second)
    return moment, moment
