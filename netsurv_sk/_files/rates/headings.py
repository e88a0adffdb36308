"""Reading what the rows of a header say of each column.

A header may have several rows, such as years above sexes above measures. A cell in an upper row
holds for the columns to its right, as a merged cell does, until the next cell in that row.
"""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from netsurv_sk._files.rates.periods import parse_years, years_in
from netsurv_sk._files.rates.vocabulary import (
    SEX_WORDS,
    SYMBOL,
    TOTAL,
    axis_of,
    count_of,
    hinted_axis,
    is_other_symbol,
    measure_by_name,
    measure_of,
    parse_age,
    scale_of,
    sex_in,
    sexes_of_initials,
    symbol_of,
    words,
)


class Header(NamedTuple):
    """The rows above the data, and which of them names the column of ages."""

    rows: tuple[tuple[str, ...], ...]
    main_row: int


class Heading(NamedTuple):
    """What one header cell says, or all the cells above one column together."""

    name: str  # such as "qx"; empty if they give only labels
    labels: dict[str, str]  # the sex, year or age that holds for the whole column, by axis


BLANK = Heading("", {})


def read_headings(header: Header, ages_across: bool) -> list[Heading]:
    """Return each column's heading. With `ages_across`, the header's cells may be ages."""
    cells = _with_labels_left_aligned(np.array(header.rows, dtype=object))
    initials = [sexes_of_initials(words(cell).rpartition("_")[2] for cell in row) for row in cells]
    in_force = [BLANK] * len(cells)  # for each row, the cell that holds for the present column
    headings = []
    for k, column in enumerate(cells.T):
        in_force[-1] = BLANK  # a cell of the lowest row holds for its own column alone
        for row in np.flatnonzero(column != ""):
            part = read_header_cell(column[row], ages_across, initials[row])
            if part == in_force[row]:
                continue
            in_force[row] = part
            # A new upper cell ends those below it, but for one measure that lies under them all.
            for lower in range(row + 1, len(cells)):
                if any(cells[lower, k:]) or not measure_of(in_force[lower].name):
                    in_force[lower] = BLANK
        headings.append(_combined(in_force, column, header.main_row))
    return headings


def _combined(parts: list[Heading], column: np.ndarray, main_row: int) -> Heading:
    """Join the `parts` that hold for one column, whose own cells are `column`, from the top."""
    labels: dict[str, str] = {}
    for part in parts:
        for axis, label in part.labels.items():
            # "Total" under "Men" is the total of the men.
            if label != TOTAL or axis not in labels:
                labels[axis] = label

    names = []
    for row in np.roll(range(len(parts)), -main_row):  # the main row's name comes first
        name = parts[row].name
        has_labels_below = any(part.labels for part in parts[row + 1 :])
        axis_named = None if measure_of(name) else hinted_axis(name)
        if column[row]:
            # "Sex" above "Male" says nothing more.
            applies = not (has_labels_below and axis_named in labels)
        else:
            # A name from further left reaches only over the sexes or years below it.
            applies = has_labels_below and not axis_named
        if name and applies:
            names.append(name)
    name = _most_informative(names)
    return Heading(name, {} if axis_of(name) else labels)


def _most_informative(names: list[str]) -> str:
    """Pick one of a column's names, a symbol before words, with any scale that another states."""
    tests = SYMBOL.fullmatch, symbol_of, measure_of, count_of
    recognised = [name for test in tests for name in names if test(name)]
    name = [*recognised, *names, ""][0]
    scale = max(map(scale_of, names), default=1)
    return f"{name} per {scale}" if measure_of(name) and scale > scale_of(name) else name


def _with_labels_left_aligned(cells: np.ndarray) -> np.ndarray:
    """Move a label that is centred over a repeated group of columns to the group's first one."""
    lowest = list(cells[-1])
    repeated = (c for c in lowest if c and lowest.count(c) > 1 and hinted_axis(c) != "age")
    # A group starts at each repeat of the first name that recurs, as "qx" in qx, lx, qx, lx.
    group_starts = np.flatnonzero(cells[-1] == next(repeated, None))
    for row in cells[:-1]:
        labelled = [k for k, cell in enumerate(row) if read_header_cell(cell).labels]
        groups = np.searchsorted(group_starts, labelled, side="right") - 1
        if np.array_equal(groups, range(len(group_starts))):  # each group has one label
            for start, position in zip(group_starts, labelled, strict=True):
                if not row[start]:
                    row[start], row[position] = row[position], ""
    return cells


def read_header_cell(
    cell: str, ages_across: bool = False, initials: Mapping[str, str] | None = None
) -> Heading:
    """Split one header cell, such as "qx_male", into a name and labels.

    `initials` gives the sex that each single letter stands for; by default, m and f.
    """
    if parse_years(cell):
        return Heading("", {"year": cell})
    if ages_across:
        age = re.sub(r"(?i)^(age|x)[ _]?", "", cell)
        if parse_age(age) is not None:
            return Heading("", {"age": age})
    initials = initials or sexes_of_initials(())
    rest, _, last_word = words(cell).rpartition("_")
    if last_word in initials and (not rest or measure_by_name(rest)):  # as in "M" or "qx_m"
        return Heading(rest, {"sex": initials[last_word]})

    name, labels = cell, {}
    years = years_in(cell)
    if len(years) == 1:
        labels["year"] = years[0]
        name = name.replace(years[0], "")
    sex = sex_in(cell)
    if sex is None and "all" in words(cell).split("_") and not measure_of(cell):
        sex = TOTAL
    if sex and not sex_legend(cell):
        labels["sex"] = sex
        name = re.sub(r"[^\W_]+", lambda word: "" if _is_about_sex(word[0]) else word[0], name)
    return Heading(" ".join(name.split()).strip(" _,:;-") if words(name) else "", labels)


def _is_about_sex(word: str) -> bool:
    """Whether a word names a sex, both sexes, or the axis itself."""
    if len(word) > 1 and (sex_in(word) or word.casefold() in SEX_WORDS):
        return True
    return hinted_axis(word) == "sex"


def sex_legend(cell: str) -> dict[str, str]:
    """Return the sex of each code in a header such as "Sex (1 = male, 2 = female)"."""
    if hinted_axis(cell) != "sex":
        return {}
    pairs = re.findall(r"\b(\d) ?[-–=:] ?([^\W\d]+)", cell)
    sexes = [(code, sex_in(word)) for code, word in pairs]
    return {code: sex for code, sex in sexes if sex}


def is_known_header(name: str) -> bool:
    """Whether a name is that of an axis, or of any column that life tables have."""
    return bool(axis_of(name) or measure_of(name) or is_other_symbol(name) or count_of(name))
