"""Finding which rows of a cohort file are its header, its units and its closing notes.

Exports often have titles above the header, a row of units below it, and a footer. These functions
take rows of trimmed text, in which an empty cell is "".
"""

import re
from collections import Counter
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from netsurv_sk._columns.labels import UNKNOWN
from netsurv_sk._columns.spellings import looks_like_date
from netsurv_sk._core.errors import InputError, listing
from netsurv_sk._files.text import clean_name

SAMPLE_ROWS = 500  # the first rows of a file, from which its layout is told
MAX_NOTES = 50  # lines of a footer, blank ones included
# A cell in a row of units: "(years)", "kg", "0/1", "dd/mm/yyyy", "1 = male", or a ruled line.
UNIT = re.compile(
    r"[(\[].*[)\]]|(in )?(years?|yrs?|months?|weeks?|days?)|date|text|code|number|count|units?"
    r"|%|[kmc]?[gml]|0/1|1/0|[a-z]+/[a-z]+|[dmy]{1,4}([-/. ]?[dmy]{2,4}){2}|\d ?= ?[a-z].*|[-=+]+"
)
# The start of a line that says it is a note: "(5971 rows)", "Source:", or a footnote's sign.
NOTE = re.compile(
    r"\(?\d[\d,. ]* (rows?|row\(s\)|records?)( \w+)?\)?\.?$|(data )?(sources?|notes?) ?:|[*#†©]+ "
)


class HeaderRows(NamedTuple):
    """The position of the header, and that of the last row before the data."""

    names: int
    last: int  # that of the row of units if there is one, and otherwise the header's


def find_header(rows: list[list[str]]) -> HeaderRows:
    """Find the header, which is the last full row of words before the data."""
    n_filled = [_n_filled(row) for row in rows]
    header = _row_of_names(rows, n_filled)
    below = next((k for k in range(header + 1, len(rows)) if n_filled[k]), None)
    if below is not None and _is_row_of_units(rows[below]):
        return HeaderRows(header, below)
    return HeaderRows(header, header)


def _row_of_names(rows: list[list[str]], n_filled: list[int]) -> int:
    """Return the header's position, given how many cells of each row are filled."""
    widths = [count for count in n_filled if count]
    if not widths:
        raise InputError("It holds no rows.")
    # The later rows are patients. A row much emptier than theirs is a title.
    least_width = max(np.median(widths[len(widths) // 2 :]) - 1, min(2, max(widths)))

    candidates: list[int] = []  # rows that are mostly words, each as wide as the one before
    for position, (row, width) in enumerate(zip(rows, n_filled, strict=True)):
        if width < least_width:
            continue
        candidate_width = n_filled[candidates[-1]] if candidates else 0
        if candidates and width <= candidate_width and _is_row_of_units(row):
            continue
        n_values = sum(map(_is_value, row))
        if n_values and candidates and width <= 1.5 * candidate_width + 1:
            # A row with values, not much wider than the last candidate, is a patient. Four or more
            # rows of words above it cannot all be headers, so the later ones were patients too.
            if len(candidates) < 4:
                return candidates[-1]
            break
        if n_values < width / 2 and width >= candidate_width:
            candidates.append(position)
    if not candidates:
        raise InputError("It has no header row. Add one that names the columns.")
    return max(candidates, key=n_filled.__getitem__)  # the first of the fullest


def _is_row_of_units(row: list[str]) -> bool:
    """Whether the row is a ruled line, or else mostly units with no number or date."""
    cells = [cell.casefold() for cell in row if cell]
    if all(set(cell) <= set("-=+") for cell in cells):
        return True
    # A lone letter, or N/A, matches a unit but may well be a patient's.
    others = [cell for cell in cells if not UNIT.fullmatch(cell) or cell in UNKNOWN]
    units = [cell for cell in cells if cell not in others and len(cell) > 1]
    return len(units) >= max(len(others), 1) and not any(map(_is_value, others))


def count_notes(tail: list[list[str]], body: list[list[str]]) -> int:
    """Return how many of the last rows, `tail`, are blank or notes. `body` holds the first ones."""
    width = max(map(_n_filled, body), default=0)
    for count, row in enumerate(reversed(tail)):
        if any(row) and not _is_note(row, body, width):
            return count
    return len(tail)


def _is_note(row: list[str], body: list[list[str]], width: int) -> bool:
    """Whether a last row is a note and no patient, where patients' rows fill `width` cells."""
    filled = [k for k, cell in enumerate(row) if cell]
    line = " ".join(row[k] for k in filled)
    if NOTE.match(line.casefold()):
        # With values in it, it must also have more empty cells than a patient is likely to.
        has_values = any(_is_value(row[k]) for k in filled[1:])
        least_empty = 1 if line.casefold().startswith("source") else 2
        if not has_values or len(filled) + least_empty <= width:
            return True

    # Other prose is a note only if it stands alone, in a column of numbers or dates.
    is_lone_prose = len(filled) == 1 and re.search(r"[^\W\d]\S* \S", line) and not _is_value(line)
    if not is_lone_prose:
        return False
    column = filled[0]
    above = [other[column] for other in body if _n_filled(other[column:]) > 1]
    return bool(above) and all(_is_value(cell) for cell in above if cell)


def _n_filled(row: list[str]) -> int:
    return sum(map(bool, row))


def _is_value(cell: str) -> bool:
    """Whether a cell holds a number, an age, a date, or a sign that one is missing."""
    if not cell:
        return False
    is_numeric = re.match(r"[-+.,]?\d[\d\W]*$|\d+\+? years?$", cell) is not None
    return is_numeric or cell.casefold() in UNKNOWN or looks_like_date(cell)


def header_names(cells: Collection[Any]) -> list[str]:
    """Return clean and distinct column names. An empty header becomes unnamed_1, and so on."""
    names = [clean_name(cell) or f"unnamed_{k + 1}" for k, cell in enumerate(cells)]
    repeated = sorted(name for name, count in Counter(names).items() if count > 1)
    if repeated:
        raise InputError(f"Several columns are called {listing(repeated)}. Rename all but one.")
    return names
