"""Dates as people write them.

pandas infers a format from the first value and dateutil from each value alone; either would
silently take 01/02/2000 for 2 January. Here the order is settled by all dates together, or refused.
"""

import calendar
import datetime
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from netsurv_sk._columns.partial import Spans
from netsurv_sk._core.errors import InputError

MONTHS = "january february march april may june july august september october november december"
MONTH = {name[:n]: k + 1 for k, name in enumerate(MONTHS.split()) for n in (3, 4, len(name))}
_CLOCK = r"(?:[ t,:]+(\d\d?):(\d\d)(?::(\d\d)(?:\.\d+)?)? ?(am|pm)? ?(?:z|utc|[+-]\d\d:?\d\d)?)?"
_DAY, _GAP = r"(\d\d?)(?:st|nd|rd|th)?", r"[-/., ]*"
YEAR_FIRST = re.compile(
    rf"(\d{{4}})(?:[-/.] ?|(?=\d{{4}}\b))(\d\d?|[a-z]+)[-/.]? ?(\d\d?)\.?{_CLOCK}"
)
YEAR_LAST = re.compile(rf"(\d\d?)[-/. ] ?(\d\d?)[-/. ] ?(\d{{4}}|\d\d)\.?{_CLOCK}")
DAY_NAME = re.compile(rf"(?:[a-z]+, )?{_DAY}{_GAP}([a-z]{{3,}}){_GAP}(\d{{4}}|\d\d){_CLOCK}")
NAME_DAY = re.compile(rf"(?:[a-z]+, )?([a-z]{{3,}}){_GAP}{_DAY}[-/., ]+(\d{{4}}|\d\d){_CLOCK}")
# No month is 17 to 22, so 25012001 and 20010125 are never confused. A number loses its first zero.
DIGITS_YEAR_LAST = re.compile(r"(\d\d?)(\d\d)((?:1[7-9]|2[0-2])\d\d)")
YEAR_MONTH = re.compile(r"(?P<year>\d{4})(?:(?:[-/ m]|(?=\d\d$))(?P<month>\d\d?|[a-z]{3,}))?")
MONTH_YEAR = re.compile(r"(?P<month>\d\d?(?=[-/ ])|[a-z]{3,})[-/., ]*(?P<year>\d{4})")
NOT_KNOWN = (None, "00", "99")  # as registries write a day or a month
NO_END = datetime.datetime(9999, 12, 31)  # as databases write a date that has not come yet


def looks_like_month(cell: str) -> bool:
    """Whether `cell` is a month of a year; bare digits do not count."""
    first, last = (None, None) if cell.isdigit() else _parse(cell, dayfirst=True)
    return first != last


def looks_like_date(cell: str) -> bool:
    """Whether `cell` has the form of a date; bare digits do not count."""
    found = None if cell.isdigit() else _parts(cell, dayfirst=True)
    return found is not None and (found[1].isdigit() or found[1] in MONTH)


def parse_dates(columns: Mapping[Any, np.ndarray], dayfirst: bool | None) -> dict[Any, Spans]:
    """Each column of stripped text as datetimes, with NaT for what is no date."""
    if dayfirst is None:
        dayfirst = settle_order(columns)
    return {
        name: Spans(*np.array([_parse(c, dayfirst) for c in cells], "M8[s]").reshape(-1, 2).T)
        for name, cells in columns.items()
    }


def settle_order(columns: Mapping[Any, np.ndarray]) -> bool:
    day_first = month_first = unclear = None
    for name, cells in columns.items():
        for cell in cells:
            if found := YEAR_LAST.fullmatch(cell.casefold()) or DIGITS_YEAR_LAST.fullmatch(cell):
                first, second, example = int(found[1]), int(found[2]), f"{cell} in {name!r}"
                if second <= 12 < first <= 31:
                    day_first = example
                elif first <= 12 < second <= 31:
                    month_first = example
                elif first != second and max(first, second) <= 12:
                    unclear = unclear or example
    if day_first and month_first:
        raise InputError(
            f"Day and month come in both orders: {day_first}, and {month_first}. Use one."
        )
    if unclear and not (day_first or month_first):
        raise InputError(
            f"Day and month cannot be told apart, as in {unclear}. Say which comes first with",
            "{dayfirst:`dayfirst`, an option of read_cohort and of pandas.to_datetime}.",
            "dayfirst",
        )
    return month_first is None


def _parts(cell: str, dayfirst: bool) -> tuple[Any, ...] | None:
    """Year, month, day, hour, minute, second and half of the day, as written."""
    cell = " ".join(cell.casefold().split())
    if found := DIGITS_YEAR_LAST.fullmatch(cell):
        cell = "/".join(found.groups())
    for pattern, order in (
        (YEAR_FIRST, (1, 2, 3)),
        (YEAR_LAST, (3, 2, 1) if dayfirst else (3, 1, 2)),
        (DAY_NAME, (3, 2, 1)),
        (NAME_DAY, (3, 1, 2)),
    ):
        if found := pattern.fullmatch(cell):
            return found.group(*order, 4, 5, 6, 7)
    return None


def _parse(cell: str, dayfirst: bool) -> tuple[datetime.datetime | None, datetime.datetime | None]:
    """The first and last day that `cell` can be."""
    if found := YEAR_MONTH.fullmatch(cell.casefold()) or MONTH_YEAR.fullmatch(cell.casefold()):
        parts: Any = found["year"], found["month"], None, None
    elif (parts := _parts(cell, dayfirst)) is None:
        return None, None
    year, month, day, *clock, half = parts
    hour, minute, second = (int(part or 0) for part in clock or (0, 0, 0))
    if half:
        hour = hour % 12 + 12 * (half == "pm")
    try:
        if day not in NOT_KNOWN:
            first = last = datetime.datetime(
                int(year), int(MONTH.get(month, month)), int(day), hour, minute, second
            )
        elif month not in NOT_KNOWN:
            first = datetime.datetime(int(year), int(MONTH.get(month, month)), 1)
            last = first.replace(day=calendar.monthrange(first.year, first.month)[1])
        else:
            first, last = datetime.datetime(int(year), 1, 1), datetime.datetime(int(year), 12, 31)
    except ValueError:
        return None, None
    known = 1700 <= first.year <= 2200 or first >= NO_END  # a two-digit year has no century
    return (first, last) if known else (None, None)
