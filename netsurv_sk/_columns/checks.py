"""Errors that name the column, the rows and the remedy."""

import re
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from netsurv_sk._core.arrays import Bools, Floats
from netsurv_sk._core.errors import InputError

SHOWN = 5


def name_rows(bad: Bools, column: pd.Series) -> str:
    """The first few `bad` rows by their index label, each with its value."""
    rows = np.flatnonzero(bad)
    shown = ", ".join(f"{label} ({value})" for label, value in column.iloc[rows[:SHOWN]].items())
    if len(rows) == 1:
        return f"row {shown}"
    return f"{len(rows):,} rows: {shown}" + (", ..." if len(rows) > SHOWN else "")


def reject(bad: Any, column: pd.Series, problem: str, remedy: str, advice: str = "") -> None:
    """Raise if any row of `column` is `bad`."""
    if bad.any():
        facts = f"{column.name!r} {problem} in {name_rows(bad, column)}. {remedy}"
        raise InputError(facts.strip(), advice, column.name, column.index[np.asarray(bad)])


def reject_missing(column: pd.Series) -> None:
    """Raise if `column` has a missing value."""
    if not (isinstance(column.dtype, np.dtype) and column.dtype.kind in "biu"):
        reject(pd.isna(column.values), column, "is missing", "Fill in or remove these rows.")


def numbers(column: pd.Series) -> Floats:
    """A fresh float array of finite values."""
    if column.dtype.kind in "mMc":
        raise InputError(
            f"{column.name!r} holds {column.dtype} values, not plain numbers.",
            "{durations:Convert it, for example with `.dt.days / 365.241`, or use "
            "`follow_up_from_dates`.}",
            column.name,
        )
    parsed = column if column.dtype.kind in "fiub" else _parse_numbers(column)
    if isinstance(parsed.dtype, np.dtype):
        values = parsed.values.astype(np.float64)
    else:
        values = parsed.to_numpy(dtype=np.float64, na_value=np.nan, copy=True)
    if not np.isfinite(values).all():
        reject_missing(column)
        reject(~np.isfinite(values), column, "is not a finite number", "Correct these rows.")
    return values


def _parse_numbers(column: pd.Series) -> pd.Series:
    return pd.to_numeric(column.astype(object), errors="coerce")


def refuse_intervals(times: Any, argument: str) -> None:
    """Raise if `times` are bounds: two columns, or pairs or intervals in one."""
    if getattr(times, "ndim", 1) == 2:
        bounds = times.shape[1] == 2
    elif getattr(getattr(times, "dtype", None), "kind", "O") in "iuf":
        bounds = False
    else:
        first = list(islice(times, 100)) if pd.api.types.is_list_like(times) else []
        two_columns = len(first) == 2 and all(np.ndim(item) == 1 for item in first)
        bounds = two_columns or any(map(_is_interval, first))
    if bounds:
        raise InputError(
            f"`{argument}` gives two bounds for a time, but interval censoring is not supported. "
            "Give one time for each patient: of death, or of the last contact. If the first is "
            "the time of late entry,",
            "give it as {entry}.",
            argument,
        )


def _is_interval(item: Any) -> bool:
    if isinstance(item, str):
        return bool(re.fullmatch(r"[(\[][^,;]+[,;][^,;]+[)\]]|[\d.]+ ?[-–] ?[\d.]+", item.strip()))
    sized = isinstance(item, tuple | list | dict) or np.ndim(item) == 1
    return isinstance(item, pd.Interval) or (sized and len(item) == 2)


def non_negative(column: pd.Series, remedy: str = "Correct these rows.") -> Floats:
    """A fresh float array of finite values, none below zero."""
    values = numbers(column)
    reject(values < 0, column, "is negative", remedy)
    return values


def flags(column: pd.Series, meaning: str) -> Bools:
    """A 0/1 or boolean column as booleans. `meaning` says what 1 stands for."""
    reject_missing(column)
    values = (column if column.dtype.kind in "fiub" else _parse_numbers(column)).to_numpy()
    ones = np.asarray(values == 1, dtype=bool)
    reject(
        ~ones & np.asarray(values != 0, dtype=bool),
        column,
        "is neither 0 nor 1",
        "",
        f"{{recode:Recode it as 1 for {meaning} and 0 otherwise, for example with "
        "`.isin([...])`.}",
    )
    return ones


def query_times(times: Any, name: str = "times") -> Floats:
    """Times at which a result is wanted, as a flat array in the order given."""
    values = np.atleast_1d(np.asarray(times))
    if values.ndim > 1:
        raise InputError(f"{name} must be a number or a flat list, not of shape {values.shape}.")
    if values.dtype.kind in "fiu" and (values >= 0).all():
        return values.astype(np.float64)
    return non_negative(pd.Series(values, name=name), "Times count from diagnosis.")
