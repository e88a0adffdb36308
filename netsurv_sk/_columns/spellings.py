"""Dates as people write them.

pandas infers a format from the first value and dateutil from each value alone; either would
silently take 01/02/2000 for 2 January. Here the order is settled by all dates together, or refused.
"""

import datetime
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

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


def looks_like_date(cell: str) -> bool:
    """Whether `cell` has the form of a date; bare digits do not count."""
    found = None if cell.isdigit() else _parts(cell, dayfirst=True)
    return found is not None and (found[1].isdigit() or found[1] in MONTH)


def parse_dates(columns: Mapping[Any, np.ndarray], dayfirst: bool | None) -> dict[Any, np.ndarray]:
    """Each column of stripped text as datetimes, with NaT for what is no date."""
    if dayfirst is None:
        dayfirst = settle_order(columns)
    return {
        name: np.array([_parse(cell, dayfirst) for cell in cells], dtype="M8[s]").astype("M8[ns]")
        for name, cells in columns.items()
    }


def settle_order(columns: Mapping[Any, np.ndarray]) -> bool:
    day_first = month_first = unclear = None
    for name, cells in columns.items():
        for cell in cells:
            if found := YEAR_LAST.fullmatch(cell.casefold()):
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
    for pattern, order in (
        (YEAR_FIRST, (1, 2, 3)),
        (YEAR_LAST, (3, 2, 1) if dayfirst else (3, 1, 2)),
        (DAY_NAME, (3, 2, 1)),
        (NAME_DAY, (3, 1, 2)),
    ):
        if found := pattern.fullmatch(cell):
            return found.group(*order, 4, 5, 6, 7)
    return None


def _parse(cell: str, dayfirst: bool) -> datetime.datetime | None:
    if (parts := _parts(cell, dayfirst)) is None:
        return None
    year, month, day, *clock, half = parts
    hour, minute, second = (int(part or 0) for part in clock)
    if half:
        hour = hour % 12 + 12 * (half == "pm")
    try:
        date = datetime.datetime(
            int(year), int(MONTH.get(month, month)), int(day), hour, minute, second
        )
    except ValueError:
        return None
    return date if 1700 <= date.year <= 2200 else None  # a two-digit year has no century
