"""Finding the strata of a life table: its sexes, and the other columns that tell rows apart."""

import re
from typing import Any

import pandas as pd

from netsurv_sk._core.errors import InputError, listing
from netsurv_sk._files.rates.vocabulary import (
    COUNT_WORDS,
    SEX_WORDS,
    TOTAL,
    sexes_of_initials,
    words,
)

PLACE_NAMES = ("country", "region", "state", "province", "area", "geo")


def standard_sexes(sexes: pd.Series) -> pd.Series:
    """Return "male", "female" or `TOTAL` for each label that means one; others stay as they are."""
    labels = sexes.unique()
    spellings = SEX_WORDS | {"t": TOTAL}  # only here, since in a header T is a symbol
    initials = sexes_of_initials(labels)
    if "h" in initials and "m" in initials:  # hombre and mujer
        spellings |= initials
    return sexes.map({label: spellings.get(words(label), label) for label in labels})


def with_standard_sexes(frames: list[pd.DataFrame], is_exact: list[bool]) -> list[pd.DataFrame]:
    """Return the files' `frames` with one spelling for each sex, but for the exact ones.

    An exact file is a complete table already, as R's are, and keeps its own labels.
    Rows for both sexes together are left out. If there are no others, the table has no sex.
    """
    sexes = {
        k: standard_sexes(frame["sex"])
        for k, frame in enumerate(frames)
        if "sex" in frame and not is_exact[k]
    }
    only_totals = all((sex == TOTAL).all() for sex in sexes.values())
    frames = list(frames)
    for k, sex in sexes.items():
        frame = frames[k].assign(sex=sex)
        frames[k] = frame.drop(columns="sex") if only_totals else frame[(sex != TOTAL).to_numpy()]
    return frames


def find_strata(frames: list[pd.DataFrame], always: list[str]) -> list[str]:
    """Return sex, the columns `always`, and each column without which rows would be duplicates.

    A stratum whose labels are all whole numbers is converted to integers in `frames`, in place.
    """
    if not frames:
        return []
    shared = [name for name in frames[0] if all(name in frame for frame in frames)]
    if "sex" not in shared and any("sex" in frame for frame in frames):
        raise InputError(f"Only some of the files give a sex; they share {listing(shared)}.")
    rows = pd.concat([frame[shared] for frame in frames], ignore_index=True)
    certain = [name for name in shared if name == "sex" or name in always]
    candidates = [
        name
        for name in shared
        if name not in ("age", "year", "rate", *certain)
        and not re.fullmatch(f"{COUNT_WORDS}|pop", name)
    ]
    strata = _needed_columns(rows, certain, candidates)

    for name in set(strata) - set(always):
        labels: dict[Any, Any] = {label: label or None for label in rows[name].unique()}
        if all(re.fullmatch(r"-?(0|[1-9]\d*)(\.0+)?", str(label)) for label in labels):
            labels = {label: int(float(label)) for label in labels}
        for frame in frames:
            frame.isetitem(frame.columns.get_loc(name), frame[name].map(labels))
    return [name for name in shared if name in strata]


def _needed_columns(rows: pd.DataFrame, certain: list[str], candidates: list[str]) -> list[str]:
    """Return the `certain` strata, and as few `candidates` as tell the rows apart."""

    def count_cells(strata: list[str]) -> int:
        return rows.groupby(["age", "year", *strata], dropna=False).ngroups

    strata = list(certain)
    n_cells = count_cells(strata)
    for name in sorted(candidates, key=lambda name: rows[name].nunique()):
        # Places are not one population, even if their years do not overlap.
        is_place = name in PLACE_NAMES and rows[name].nunique() > 1
        if is_place or (n_cells < len(rows) and count_cells([*strata, name]) > n_cells):
            strata.append(name)
            n_cells = count_cells(strata)
    # A later column can make a flag, or a coarser grouping, needless.
    for name in candidates:
        if name in strata and name not in PLACE_NAMES:
            without = [other for other in strata if other != name]
            if count_cells(without) == n_cells:
                strata = without
    return strata
