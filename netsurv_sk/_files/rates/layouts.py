"""From a grid of text, long or wide, to rows of one value each."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from netsurv_sk._columns.checks import reject
from netsurv_sk._core.errors import InputError, listing
from netsurv_sk._files.rates.vocabulary import (
    OTHER_COLUMNS,
    REMARKS,
    SEX_WORDS,
    TOTAL,
    axis_of,
    is_count,
    measure_of,
    parse_age,
    parse_years,
    scale_of,
    sex_in,
    words,
)
from netsurv_sk._files.text import clean_name

VALUE, MEASURE = "#value", "#measure"  # no cleaned header is likely to be called so


class NoTable(InputError):
    """The grid has no column of ages."""


class Layout(NamedTuple):
    """The text above the header, and the cells in a long frame indexed by their row."""

    title: str
    long: pd.DataFrame
    stata: bool  # whether it has Stata's names, and so its codes for sex


class Heading(NamedTuple):
    """What the cells above one column say: its name, and any fixed sex, year or age."""

    name: str
    fixed: dict[str, str]


def to_long(rows: list[list[str]], value: str | None) -> Layout:
    """Find the table in `rows`. Every cell stays text."""
    grid = pd.DataFrame(rows, index=range(1, len(rows) + 1), dtype=object).fillna("")
    grid = grid.loc[(grid != "").any(axis=1), (grid != "").any(axis=0)]
    top, first, key = _locate(grid)
    title = " ".join(cell for cell in grid.iloc[:top].to_numpy().ravel() if cell)
    captions = _captions(grid)
    header = grid.iloc[top:first].drop(index=captions.index, errors="ignore").to_numpy()
    body = grid.iloc[first:]
    by_age = not any(axis_of(words(cell)) == "age" for cell in header[:, key])
    body = _without_notes(body, header, key, by_age)
    headings = _headings(header, by_age)
    kept = [k for k in range(len(headings)) if (body.iloc[:, k] != "").any()]

    wanted = words(value or "obs_value")  # as SDMX, and so Eurostat, calls every value
    wide = [k for k in kept if headings[k].fixed]
    named = [
        k for k in kept if measure_of(words(headings[k].name)) or words(headings[k].name) == wanted
    ]
    rest = [k for k in kept if k not in wide and k not in named]
    # With no telling name, any column of fractions may hold the values.
    fractions = [
        k for k in rest if not axis_of(words(headings[k].name)) and _has_fractions(body.iloc[:, k])
    ]
    counts = [k for k in rest if is_count(words(headings[k].name))]
    others = [k for k in fractions if not re.fullmatch(OTHER_COLUMNS, words(headings[k].name))]
    values = sorted({*wide, *named}) or (
        fractions if set(others) - set(counts) else counts or fractions
    )
    if not values:
        found = listing(headings[k].name for k in kept)
        raise InputError(
            f"None of the columns {found} holds rates.",
            "Name the one that does with {value}.",
            "value",
        )

    keys = {}
    for k in rest:
        name = axis_of(words(headings[k].name)) or headings[k].name
        if (
            k not in (*fractions, *values)
            and name
            and not re.fullmatch(f"{OTHER_COLUMNS}|{REMARKS}", words(name))
        ):
            if name in keys:
                raise InputError(f"Several columns give the {name}. Remove all but one.")
            keys[name] = _unmerged(body.iloc[:, k]) if name in ("sex", "year") else body.iloc[:, k]
    blocks = captions.reindex(grid.index).ffill()[body.index]
    if blocks.nunique() > 1 and "sex" not in keys:
        reject(blocks.isna(), body.iloc[:, key].rename("age"), "has no sex above it", "Add one.")
        keys["sex"] = blocks
    indicator = keys.pop("indicator", None)
    parts = []
    for k in values:
        measure = words(headings[k].name) if indicator is None else indicator.map(words)
        parts.append(
            pd.DataFrame(keys | headings[k].fixed | {MEASURE: measure, VALUE: body.iloc[:, k]})
        )
    stata = {"_age", "_year"} <= {heading.name for heading in headings}
    return Layout(title, pd.concat(parts), stata)


def _captions(grid: pd.DataFrame) -> pd.Series:
    """The sex of each row that holds one cell and names one, as above a block of rows."""
    lone = grid[(grid != "").sum(axis=1) == 1]
    cells = pd.Series([words("".join(row)) for row in lone.to_numpy()], lone.index, object)

    def sex(cell: str) -> str | None:
        both = SEX_WORDS.get(cell) == TOTAL or "both_sexes" in cell
        return TOTAL if both else sex_in(cell)

    return cells.map(sex).dropna().astype("string")


def _unmerged(column: pd.Series) -> pd.Series:
    """A cell that is merged downwards, or written once for its block, holds for the rows below."""
    given = (column != "").to_numpy()
    if not given[0] or (given[1:] & given[:-1]).any():
        return column
    return column[given].reindex(column.index, method="ffill")


def _locate(grid: pd.DataFrame) -> tuple[int, int, int]:
    """Where the header starts, where the data start, and the column of ages (or else years)."""
    cells = grid.iloc[:100].to_numpy()
    for axis, parse in (("age", parse_age), ("year", parse_years)):
        places = [(r, k) for (r, k), cell in np.ndenumerate(cells) if axis_of(words(cell)) == axis]
        # R calls its row numbers X, so a column called x is the last choice.
        for r, k in sorted(places, key=lambda place: words(cells[place]) == "x"):
            below = [
                j for j in range(r + 1, min(r + 4, len(cells))) if parse(cells[j, k]) is not None
            ]
            if below and (cells[r] != "").sum() > 1:
                while r > 0 and _is_upper_header(cells[r - 1], k):
                    r -= 1
                return r, below[0], k
    raise NoTable("It has no column headed 'age' with ages below. Is it a life table?")


def _is_upper_header(row: np.ndarray, key: int) -> bool:
    given = [_read(cell, False) for cell in row[key + 1 :] if cell]
    corner = all(not cell or axis_of(words(cell)) in ("sex", "year") for cell in row[: key + 1])
    return corner and bool(given) and all(part.fixed or _is_telling(part.name) for part in given)


def _is_telling(name: str) -> bool:
    """Whether a header's name is one that we know."""
    name = words(name)
    known = axis_of(name) or measure_of(name) or re.fullmatch(OTHER_COLUMNS, name)
    return bool(known or is_count(name))


def _without_notes(body: pd.DataFrame, header: np.ndarray, key: int, by_age: bool) -> pd.DataFrame:
    """Drop lines of notes and repeats of the header; any other row must have its age."""
    parse, column = parse_years if by_age else parse_age, body.iloc[:, key]
    odd = column.map({cell: parse(cell) is None for cell in column.unique()}).to_numpy(dtype=bool)
    others = body[odd].to_numpy()
    for row in others:
        if axis_of(words(row[key])) and not (row == header).all(axis=1).any():
            raise InputError(f"A second header, {listing(row)}, differs from the first. Use one.")
    harmless = odd.copy()
    harmless[odd] = [
        (row == header[-1]).all() or not any(re.fullmatch(r"[-+.,\deE]*\d", cell) for cell in row)
        for row in others
    ]
    name = "year" if by_age else "age"
    reject(odd & ~harmless, column.rename(name), "cannot be read", "Correct or remove these rows.")
    return body[~odd]


def _headings(header: np.ndarray, by_age: bool) -> list[Heading]:
    """A cell in an upper row holds for the columns to its right, as a merged cell does."""
    headings = []
    carried = [Heading("", {}) for _ in header]
    for column in header.T:
        for level, cell in enumerate(column):
            if cell or level == len(header) - 1:
                carried[level] = _read(cell, by_age)
        fixed = {axis: label for part in carried for axis, label in part.fixed.items()}
        # A name spreads only over the sexes or years below it, and "Sex" there says nothing more.
        names = [
            part.name
            for part, cell in zip(carried, column, strict=True)
            if part.name
            and (cell or (carried[-1].fixed and not axis_of(words(part.name))))
            and not (carried[-1].fixed and axis_of(words(part.name)) in fixed)
        ]
        name = next(filter(_is_telling, names), names[0] if names else "")
        scale = max((scale_of(words(each)) for each in names), default=1)
        if scale > scale_of(words(name)) and measure_of(words(name)):
            name = f"{name}_per_{scale}"
        headings.append(Heading(name, {} if axis_of(words(name)) else fixed))
    return headings


def _read(cell: str, by_age: bool) -> Heading:
    """One header cell, which may join several things, as "qx_male" does."""
    cell = re.sub(r"(?<![A-Za-z])L_?x", "nLx", cell)  # years lived, which are not the survivors lx
    cell = cell.replace("‰", " per 1000")
    if parse_years(cell):
        return Heading("", {"year": cell})
    if by_age and parse_age(age := re.sub(r"(?i)^(age|x)[ _]?", "", cell)) is not None:
        return Heading("", {"age": age})
    if words(cell) in SEX_WORDS:
        return Heading("", {"sex": words(cell)})
    fixed, rest = {}, []
    for word in words(cell).replace("both_sexes", "both").split("_"):
        if word in SEX_WORDS and (len(word) > 1 or _is_suffix(word, words(cell))):
            fixed["sex"] = word
        elif parse_years(word):
            fixed["year"] = word
        else:
            rest.append(word)
    return Heading("_".join(rest), fixed) if fixed else Heading(clean_name(cell), {})


def _is_suffix(letter: str, name: str) -> bool:
    """As in "qx_m"; in "m_x" the letter is no sex."""
    return name.endswith(f"_{letter}") and measure_of(name[:-2]) is not None


def _has_fractions(column: pd.Series) -> bool:
    cells = pd.Series(column.unique())
    return bool(cells.str.fullmatch(r"-?\d*[.,]\d*[1-9]\d*([eE][-+]?\d+)?|\d[eE]-\d+").mean() > 0.5)
