"""Calendar years and periods: finding them in text, and the year at which their rates start."""

import re
from collections.abc import Collection, Iterable
from itertools import pairwise
from typing import NamedTuple

YEAR = r"(?:1[789]|2[01])\d\d"
UNTIL = r" ?(?:[-–—_/:]|to|bis|à|tot) ?"
# A year or a period that is no part of a longer word or number.
PERIOD_IN_TEXT = re.compile(rf"(?<![^\W_])(?<!\d[.,]){YEAR}(?:{UNTIL}(?:{YEAR}|\d\d))?(?![^\W_])")
# The parts of a title that say when the table was published or what it rests on, not what it is of.
OTHER_DATES = re.compile(
    r"(?i)(©|\b(releas|publi[sé]|updat|creat|modif|revis|extract|access|download|print|copyright"
    r"|citation|sources?\b|erstellt|stand\b|quelle|q:|fuente|fonte|bron\b|k[äi]l[ld][ae]|źródło)).*"
    r"|\d\d?[./]\d\d?[./]\d{4}|\d{4}-\d\d-\d\d|census \d{4}|\bbase \d{4}"
    r"|\b(jan|feb|mar|apr|ma[iy]|jun|jul|aug|sep|o[ck]t|nov|de[cz])"
    r"(uary?|ruary?|ch|il|[eiy]|ust|t?ember|ober)?\.? (\d\d?, )?\d{4}"
    r"|\d{4}[- ](based|census|edition|trustees|report)|prospects:? \d{4}"
)


class YearRange(NamedTuple):
    """The first and last year of a period as it was printed. They are equal for a single year."""

    first: float
    last: float


def parse_years(cell: str) -> YearRange | None:
    """Read a cell such as 1995, "X1995", "2017-2019" or "2016/18"; return None for any other."""
    # A workbook may hold a year as its 1 January, and a footnote's sign may follow it.
    found = re.fullmatch(
        rf"[xy]?({YEAR}(?:\.\d+)?)(?:{UNTIL}(\d{{4}}|\d\d)|-01-01 00:00:00)?(?: ?(?:\*+|\(\w+\)))?",
        cell.casefold().replace(",", "."),
    )
    if not found:
        return None
    first, last = float(found[1]), float(found[2] or found[1])
    if last >= 100:
        return YearRange(first, last)
    length = (last - first) % 100  # the last year has two digits
    return YearRange(first, first + length) if 0 < length <= 10 else None


def years_in(text: str) -> list[str]:
    """Return the distinct years and periods that a title or header speaks of, as written."""
    distinct = {}
    for written in PERIOD_IN_TEXT.findall(OTHER_DATES.sub(" ", text)):
        period = parse_years(written)
        if period:
            distinct[period] = written
    return list(distinct.values())


def are_consecutive(periods: Iterable[YearRange]) -> bool:
    """Whether these are several periods, each starting in or just after the last one's end."""
    ordered = sorted(set(periods))
    return (
        len(ordered) > 1
        and all(period.first < period.last for period in ordered)
        and all(0 <= later.first - earlier.last <= 1 for earlier, later in pairwise(ordered))
    )


def start_years(periods: Collection[YearRange], slashed: bool) -> dict[YearRange, float]:
    """Return the year from which each period's rates apply.

    That is its first year, but its middle one if it is alone or the periods overlap. Offices also
    write 2016/18, which is `slashed`, for a table that is centred on 2017.
    """
    longer = sorted(period for period in periods if period.first < period.last)
    overlap = any(later.first < earlier.last for earlier, later in pairwise(longer))
    if len(periods) == 1 or overlap or (slashed and not are_consecutive(periods)):
        return {period: period.first + (period.last - period.first) // 2 for period in periods}
    return {period: period.first for period in periods}
