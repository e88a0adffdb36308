"""Converting columns, however they are stored, to the few types that the package works with.

Those are float64, int64, bool, datetimes, objects, and categories of these. Narrow integers would
overflow in a formula, and float32 would lose digits.
"""

from typing import Any

import numpy as np
import pandas as pd

# For each kind of number: its widest numpy type, and pandas' one that allows missing values.
WIDEST_TYPES = {
    "b": ("bool", "boolean"),
    "f": ("float64", "Float64"),
    "i": ("int64", "Int64"),
    "u": ("int64", "Int64"),
}


def from_other_library(value: Any) -> Any:
    """Convert a frame or column of polars or Arrow to pandas. Return anything else as it is."""
    library = type(value).__module__.partition(".")[0]
    if library == "pyarrow":
        return value.to_pandas(date_as_object=False)
    if library != "polars":
        return value
    if hasattr(value, "collect"):  # a lazy frame
        value = value.collect()
    if hasattr(value, "columns"):
        return pd.DataFrame({column.name: from_other_library(column) for column in value})
    # The order in which polars happened to meet its labels must not choose a reference level.
    if str(value.dtype).startswith("Categorical"):
        value = value.cast(str)
    return from_other_library(value.to_arrow()).rename(value.name or None)


def widened(column: pd.Series) -> pd.Series:
    """Return the same values in one of our types. That is `column` itself if it has one."""
    dtype = column.dtype
    if _needs_no_change(dtype):
        return column
    if isinstance(dtype, pd.ArrowDtype):
        converted = from_other_library(column.array.__arrow_array__())
        return widened(converted.set_axis(column.index).rename(column.name))
    if isinstance(dtype, pd.SparseDtype):
        return widened(column.sparse.to_dense())
    if isinstance(dtype, pd.CategoricalDtype):
        levels = dtype.categories.to_series()
        wide_levels = widened(levels)
        if wide_levels is levels:
            return column
        return column.cat.rename_categories(pd.Index(wide_levels))
    if isinstance(dtype, pd.StringDtype):
        values = column.to_numpy(dtype=object, na_value=np.nan)
        return pd.Series(values, column.index, object, column.name)
    if dtype == np.object_:
        return column.where(column.notna()).astype(np.float64) if _is_decimal(column) else column
    if dtype.kind not in WIDEST_TYPES or (dtype.kind == "u" and (column > 2**63 - 1).any()):
        return column
    numpy_type, nullable_type = WIDEST_TYPES[dtype.kind]
    target = numpy_type if isinstance(dtype, np.dtype) or not column.hasnans else nullable_type
    return column if dtype == target else column.astype(target)


def _needs_no_change(dtype: Any) -> bool:
    """Whether the type alone shows that a column is as we want it."""
    if isinstance(dtype, pd.CategoricalDtype):
        # Strings serve as levels however pandas stores them.
        levels = dtype.categories
        return levels.inferred_type == "string" or _needs_no_change(levels.dtype)
    return isinstance(dtype, np.dtype) and (dtype.kind in "bmM" or dtype in (np.float64, np.int64))


def _is_decimal(column: pd.Series) -> bool:
    """Whether a column of objects holds `decimal.Decimal`, as databases give numbers."""
    # The first rows rule most columns out at little cost.
    return all(pd.api.types.infer_dtype(part) == "decimal" for part in (column.iloc[:100], column))


def widened_frame(frame: pd.DataFrame) -> pd.DataFrame:
    """Return `frame` with each column `widened`. It is not changed, and no other is copied."""
    result = frame
    for position, dtype in enumerate(frame.dtypes):
        if _needs_no_change(dtype):
            continue
        column = frame.iloc[:, position]
        wide = widened(column)
        if wide is not column:
            if result is frame:
                result = frame.copy(deep=False)
            result.isetitem(position, wide)
    return result
