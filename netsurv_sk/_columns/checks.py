"""Checks of one column, whose errors name the column, the rows and the remedy."""

import re
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from netsurv_sk._core.arrays import Bools, Floats
from netsurv_sk._core.errors import InputError

MAX_ROWS_SHOWN = 5
# Text for an interval of time: "(1, 2]" or "1-2".
INTERVAL = re.compile(r"[(\[][^,;]+[,;][^,;]+[)\]]|[\d.]+ ?[-–] ?[\d.]+")


def name_rows(is_bad: Bools, column: pd.Series) -> str:
    """Describe the bad rows: their number, and the index label and value of the first few."""
    rows = np.flatnonzero(is_bad)
    first_rows = column.iloc[rows[:MAX_ROWS_SHOWN]]
    shown = ", ".join(f"{label} ({value})" for label, value in first_rows.items())
    if len(rows) == 1:
        return f"row {shown}"
    return f"{len(rows):,} rows: {shown}" + (", ..." if len(rows) > MAX_ROWS_SHOWN else "")


def reject(is_bad: Any, column: pd.Series, problem: str, remedy: str, advice: str = "") -> None:
    """Raise if any row is bad, with the message "<column> <problem> in <rows>. <remedy>".

    The `remedy` is plain text. Any `advice` follows it, and may name options in braces, as
    `Message` in `_core/errors.py` describes.
    """
    if is_bad.any():
        facts = f"{column.name!r} {problem} in {name_rows(is_bad, column)}. {remedy}"
        raise InputError(facts.strip(), advice, column.name, column.index[np.asarray(is_bad)])


def reject_missing(column: pd.Series) -> None:
    """Raise if `column` has a missing value."""
    is_numpy = isinstance(column.dtype, np.dtype)
    if is_numpy and column.dtype.kind in "biu":  # these types cannot hold one
        return
    is_missing = pd.isna(column.values if is_numpy else column.array)
    reject(is_missing, column, "is missing", "Fill in or remove these rows.")


def as_numbers(column: pd.Series) -> Floats:
    """Return the column as a new array of floats, refusing any that is not a finite number."""
    if column.dtype.kind in "mMc":
        raise InputError(
            f"{column.name!r} holds {column.dtype} values, not plain numbers.",
            "{durations:Convert it, for example with `.dt.days / 365.241`, or use "
            "`follow_up_from_dates`.}",
            column.name,
        )
    parsed = _parsed(column)
    if isinstance(parsed.dtype, np.dtype):
        values = parsed.values.astype(np.float64)
    else:
        values = parsed.to_numpy(dtype=np.float64, na_value=np.nan, copy=True)
    if not np.isfinite(values).all():
        reject_missing(column)
        reject(~np.isfinite(values), column, "is not a finite number", "Correct these rows.")
    return values


def _parsed(column: pd.Series) -> pd.Series:
    """Return a numeric column as it is, and any other as numbers, with NaN for what is none."""
    if column.dtype.kind in "fiub":
        return column
    return pd.to_numeric(column.astype(object), errors="coerce")


def non_negative(column: pd.Series, remedy: str = "Correct these rows.") -> Floats:
    """Return the column as a new array of finite floats, refusing any below zero."""
    values = as_numbers(column)
    reject(values < 0, column, "is negative", remedy)
    return values


def as_booleans(column: pd.Series, meaning: str) -> Bools:
    """Return a column of 0 and 1, or of booleans, as booleans. `meaning` says what 1 stands for."""
    reject_missing(column)
    values = _parsed(column).to_numpy()
    is_one = np.asarray(values == 1, dtype=bool)
    reject(
        ~is_one & np.asarray(values != 0, dtype=bool),
        column,
        "is neither 0 nor 1",
        "",
        f"{{recode:Recode it as 1 for {meaning} and 0 otherwise, for example with "
        "`.isin([...])`.}",
    )
    return is_one


def query_times(times: Any, name: str = "times") -> Floats:
    """Return the times at which a result is wanted, as a flat array in the order given."""
    values = np.atleast_1d(np.asarray(times))
    if values.ndim > 1:
        raise InputError(f"{name} must be a number or a flat list, not of shape {values.shape}.")
    if values.dtype.kind in "fiu" and (values >= 0).all():
        return values.astype(np.float64)
    return non_negative(pd.Series(values, name=name), "Times count from diagnosis.")


def refuse_intervals(times: Any, argument: str) -> None:
    """Raise if `times` are interval-censored: two columns, or pairs or intervals in one."""
    if _are_intervals(times):
        raise InputError(
            f"`{argument}` gives two bounds for a time, but interval censoring is not supported. "
            "Give one time for each patient: of death, or of the last contact. If the first is "
            "the time of late entry,",
            "give it as {entry}.",
            argument,
        )


def _are_intervals(times: Any) -> bool:
    if getattr(times, "ndim", 1) == 2:
        return times.shape[1] == 2
    dtype = getattr(times, "dtype", None)
    if getattr(dtype, "kind", "O") in "iuf" or not pd.api.types.is_list_like(times):
        return False
    first_items = list(islice(times, 100))
    are_two_columns = len(first_items) == 2 and all(np.ndim(item) == 1 for item in first_items)
    return are_two_columns or any(map(_is_interval, first_items))


def _is_interval(item: Any) -> bool:
    if isinstance(item, str):
        return INTERVAL.fullmatch(item.strip()) is not None
    has_length = isinstance(item, tuple | list | dict) or np.ndim(item) == 1
    return isinstance(item, pd.Interval) or (has_length and len(item) == 2)
