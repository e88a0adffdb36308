"""Which rows of a cohort file are its header, its units and its closing notes."""

import re
from collections import Counter
from collections.abc import Collection
from typing import Any

import numpy as np

from netsurv_sk._columns.labels import UNKNOWN
from netsurv_sk._columns.spellings import looks_like_date
from netsurv_sk._core.errors import InputError, listing
from netsurv_sk._files.text import clean_name

UNIT = re.compile(
    r"[(\[].*[)\]]|(in )?(years?|yrs?|months?|weeks?|days?)|date|text|code|number|count|units?"
    r"|%|[kmc]?[gml]|0/1|1/0|[a-z]+/[a-z]+|[dmy]{1,4}([-/. ]?[dmy]{2,4}){2}|\d ?= ?[a-z].*|[-=+]+"
)
NOTE = re.compile(
    r"\(?\d[\d,. ]* (rows?|row\(s\)|records?)( \w+)?\)?\.?$|(data )?(sources?|notes?) ?:|[*#†©]+ "
)
MOST_NOTES = 50  # lines, blank ones included


def find_header(rows: list[list[str]]) -> tuple[int, int]:
    """The last full row of words before the data, and the last row of units under it, if any."""
    counts = [sum(map(bool, row)) for row in rows]
    full = [count for count in counts if count]
    if not full:
        raise InputError("It holds no rows.")
    enough = max(np.median(full[len(full) // 2 :]) - 1, min(2, max(full)))
    worded: list[int] = []
    for place in (place for place, count in enumerate(counts) if count >= enough):
        if worded and counts[place] <= counts[worded[-1]] and _is_units(rows[place]):
            continue
        values = sum(map(is_value, rows[place]))
        if values and worded and counts[place] <= 1.5 * counts[worded[-1]] + 1:
            header = worded[-1] if len(worded) < 4 else max(worded, key=counts.__getitem__)
            break
        if values < counts[place] / 2 and (not worded or counts[place] >= counts[worded[-1]]):
            worded.append(place)
    else:
        if not worded:
            raise InputError("It has no header row. Add one that names the columns.")
        header = max(worded, key=counts.__getitem__)  # all rows are words: the first of the fullest
    below = next((place for place in range(header + 1, len(rows)) if counts[place]), None)
    return header, below if below and _is_units(rows[below]) else header


def _is_units(row: list[str]) -> bool:
    """Mostly units, and no number or date. A lone letter or N/A may be a patient's."""
    cells = [cell.casefold() for cell in row if cell]
    others = [cell for cell in cells if not UNIT.fullmatch(cell) or cell in UNKNOWN]
    telling = [cell for cell in cells if cell not in others and len(cell) > 1]
    if all(set(cell) <= set("-=+") for cell in cells):
        return True
    return len(telling) >= max(len(others), 1) and not any(map(is_value, others))


def count_notes(tail: list[list[str]], body: list[list[str]]) -> int:
    """How many of the last rows, `tail`, are blank or notes. `body` holds the first rows."""
    width = max((sum(map(bool, row)) for row in body), default=0)
    for count, row in enumerate(reversed(tail)):
        filled = [k for k, cell in enumerate(row) if cell]
        if not filled:
            continue
        line = " ".join(row[k] for k in filled)
        values = sum(is_value(row[k]) for k in filled[1:])
        gaps = (
            1 if line.casefold().startswith("source") else 2
        )  # that a patient is unlikely to have
        announced = NOTE.match(line.casefold()) and (not values or len(filled) + gaps <= width)
        # Other prose is a note only if it stands alone, below numbers or dates.
        above = [other[filled[0]] for other in body if sum(map(bool, other[filled[0] :])) > 1]
        alone = len(filled) == 1 and re.search(r"[^\W\d]\S* \S", line) and not is_value(line)
        if not (announced or (alone and above and all(is_value(c) for c in above if c))):
            return count
    return len(tail)


def is_value(cell: str) -> bool:
    numeric = re.match(r"[-+.,]?\d[\d\W]*$|\d+\+? years?$", cell)
    return bool(cell) and bool(numeric or cell.casefold() in UNKNOWN or looks_like_date(cell))


def header_names(cells: Collection[Any]) -> list[str]:
    names = [clean_name(cell) or f"unnamed_{k + 1}" for k, cell in enumerate(cells)]
    if repeated := sorted(name for name, count in Counter(names).items() if count > 1):
        raise InputError(f"Several columns are called {listing(repeated)}. Rename all but one.")
    return names
