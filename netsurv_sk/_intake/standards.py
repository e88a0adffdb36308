"""Reading a standard population, by age and any other columns, and matching patients to it."""

import re
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from netsurv_sk._columns.checks import reject
from netsurv_sk._columns.labels import normalized_label
from netsurv_sk._columns.rows import named_column
from netsurv_sk._core.arrays import Floats
from netsurv_sk._core.errors import InputError, check_choice
from netsurv_sk._intake.patients import Patients
from netsurv_sk._methods.standard import Standard
from netsurv_sk._plots.labels import group_words

# The International Cancer Survival Standards: each band's first age, and the three sets of shares.
ICSS_AGES = (15, 45, 55, 65, 75)
ICSS = {
    "icss1": (0.07, 0.12, 0.23, 0.29, 0.29),
    "icss2": (0.28, 0.17, 0.21, 0.20, 0.14),
    "icss3": (0.60, 0.10, 0.10, 0.10, 0.10),
}
EXAMPLE = "such as {15: 0.2, 55: 0.3, 70: 0.5}"
AGE = re.compile(r"(?<![a-z])age", re.IGNORECASE)  # in "agegrp", but not in "stage"


def standard_weights(standard: Any, columns: Iterable[Any]) -> pd.Series:
    """Check the user's `standard`, and return its shares, which sum to 1.

    The index has a level for each other column that the standard names, and then one for ``age``.
    A single level is taken to be ages, unless it has the name of one of the cohort's `columns`.
    """
    if isinstance(standard, str):
        name = standard.casefold().replace(" ", "")
        check_choice(name, "standard", ICSS)
        standard = dict(zip(ICSS_AGES, ICSS[name], strict=True))
    if not isinstance(standard, Mapping | pd.Series) or not len(standard):
        raise InputError(
            f"`standard` must be a name, or map each band's first age to its weight, {EXAMPLE}."
        )
    given = standard if isinstance(standard, pd.Series) else pd.Series(dict(standard))
    index = given.index if given.index.nlevels > 1 else given.index.get_level_values(0)
    if index.nlevels == 1 and (index.name not in list(columns) or AGE.search(str(index.name))):
        index = index.rename("age")
    if None in index.names or len(set(index.names)) < index.nlevels:
        raise InputError(
            "A standard over several columns must be a Series with a name for each level of its "
            "index: `age`, and those of the columns."
        )
    cells = index.to_frame(index=False)

    def refuse(bad: Any, problem: str, remedy: str) -> None:
        if bad.any():
            cell = group_words(index.names, index[int(np.argmax(bad))])
            raise InputError(f"The standard's cell {cell} {problem}. {remedy}", argument="standard")

    ages = _numbers(cells.pop("age")) if "age" in cells else np.zeros(len(cells))
    refuse(~np.isfinite(ages), "has no age", f"Give each band's first age as a number, {EXAMPLE}.")
    weights = _numbers(given)
    remedy = "Give each cell a positive weight, or leave it and its patients out."
    refuse(~np.isfinite(weights), "has a missing weight, or one that is no number", remedy)
    refuse(weights <= 0, "has a weight that is negative or 0", remedy)
    keys = [_meaning(cells.columns, labels) for labels in cells.to_numpy(object)]
    refuse(pd.Series(zip(keys, ages, strict=True)).duplicated(), "is given twice", "Remove one.")
    # Counts and percentages are scaled; shares that miss 1 are more likely a slip.
    if abs(weights.sum() - 1) > 2e-3 and weights.sum() < 2:
        raise InputError(f"The standard's weights sum to {weights.sum():g}. They must sum to 1.")
    return pd.Series(weights / weights.sum(), pd.MultiIndex.from_frame(cells.assign(age=ages)))


def read_standard(standard: Any, patients: Patients) -> Standard:
    """Return the user's `standard`, once each of the `patients` is seen to have a cell in it."""
    age = getattr(patients.rules.rate_table, "age", None)  # a transformer's column, by any name
    weights = standard_weights(standard, [name for name in patients.rows.frame if name != age])
    *names, _ = weights.index.names
    starts, band = np.unique(weights.index.get_level_values("age"), return_inverse=True)
    if not names:
        return Standard(starts, weights.sort_index().to_numpy()[None])

    hint = "It is a level of the standard, whose ages must be called `age`."
    columns = [named_column(patients.rows.frame, name, hint) for name in names]
    labels, members = patients.rows.groups(columns, "standard")
    # A layer is one combination of the columns other than age, such as sex and site, however the
    # standard and the cohort each spell its labels. A cell is one age band of one layer.
    in_standard = [cell[:-1] for cell in weights.index]
    in_cohort = list(labels) if len(names) > 1 else [(label,) for label in labels]
    spellings = [*in_standard, *in_cohort]
    layers = pd.factorize(pd.Series([_meaning(names, each) for each in spellings]))[0]
    first_spellings = np.unique(layers, return_index=True)[1]
    layer_names = tuple(group_words(names, spellings[k]) for k in first_spellings)

    shares = np.zeros((len(layer_names), len(starts)))
    shares[layers[: len(in_standard)], band] = weights
    layer_of_row = np.empty(len(patients.rows.frame), dtype=np.int32)
    for layer, rows in zip(layers[len(in_standard) :], members, strict=True):
        layer_of_row[rows] = layer
    found = Standard(starts, shares, tuple(map(str, names)), layer_names, layer_of_row)
    _check_cells_match(found, patients)
    return found


def _check_cells_match(standard: Standard, patients: Patients) -> None:
    """Refuse patients with no cell, layers with no patient, and a patient in two layers."""
    cohort = patients.recorded
    is_at_risk = cohort.ever_at_risk()
    position = standard.position(cohort)
    layer, band = np.divmod(position, len(standard.starts))
    has_no_cell = is_at_risk & (standard.shares.ravel()[position] == 0)
    if has_no_cell.any():
        row = has_no_cell.argmax()
        raise InputError(
            f"There are patients in the age band {standard.name(layer[row], band[row])}, "
            "but the standard has no such cell. Give it a weight, or leave those patients out.",
            argument="standard",
            rows=patients.rows.frame.index[has_no_cell],
        )
    empty = np.setdiff1d(np.flatnonzero(standard.shares.any(axis=1)), layer[is_at_risk])
    if len(empty):
        raise InputError(
            f"The standard has weights for {standard.layers[empty[0]]}, but no patient is there. "
            "Check the labels, or leave those cells out and scale the others.",
            argument="standard",
        )
    if cohort.patient is not None:
        moves = pd.Series(layer).groupby(cohort.patient).transform("first").to_numpy() != layer
        remedy = "The standard needs the values at diagnosis in every row."
        reject(moves, patients.columns["id"], "changes its cell of the standard", remedy)


def _numbers(values: pd.Series) -> Floats:
    """Return the values as floats, with NaN for what is no number."""
    return pd.to_numeric(values.astype(object), errors="coerce").to_numpy(float, na_value=np.nan)


def _meaning(names: Iterable[Any], labels: Iterable[Any]) -> tuple[Hashable, ...]:
    """Return what the `labels` of the columns `names` say, however they are spelt."""
    pairs = zip(names, labels, strict=True)
    return tuple(
        None if pd.isna(label) else normalized_label(str(name), label) for name, label in pairs
    )
