"""Reading the arguments that give one value for each patient, and keeping their rows in step.

Such an argument may be the name of a column of the covariates, a series or an array. Series must
share the covariates' index, since pandas would otherwise match the wrong patients without a word.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from netsurv_sk._columns.checks import refuse_intervals
from netsurv_sk._columns.storage import from_other_library, widened, widened_frame
from netsurv_sk._core.arrays import Ints
from netsurv_sk._core.errors import InputError, listing


def as_frame(covariates: Any) -> pd.DataFrame:
    """Return `covariates` as a pandas frame whose columns are `widened`, copying no others."""
    return widened_frame(as_pandas(covariates))


def as_pandas(covariates: Any) -> pd.DataFrame:
    """Return `covariates` as a pandas frame whose columns keep their types."""
    covariates = from_other_library(covariates)
    if isinstance(covariates, pd.DataFrame):
        return covariates
    if _is_one_patient(covariates):
        name = getattr(covariates, "name", None)
        names, values = zip(*covariates.items(), strict=True)
        return pd.DataFrame([values], pd.Index([0 if name is None else name]), names)
    if isinstance(covariates, pd.Series | Mapping) or np.ndim(covariates) == 2:
        return pd.DataFrame(covariates)
    raise InputError(
        "The covariates must be a data frame with each patient's age, date of diagnosis and "
        f"the rate table's strata, not {type(covariates).__name__}. Call `fit(durations, "
        "event_observed, covariates)`, or `fit(X, y)` with a structured (event, time) array."
    )


def _is_one_patient(value: Any) -> bool:
    """Whether it is a dict of single values, or a row of a frame, indexed by column names."""
    if isinstance(value, Mapping):
        return bool(value) and not any(map(pd.api.types.is_list_like, value.values()))
    if not isinstance(value, pd.Series) or value.index.inferred_type != "string":
        return False
    # A series of categories, or of the transformer's type, is a column with named rows.
    return value.dtype == np.object_ or value.dtype.kind != "O"


def as_list(names: Any) -> list[Any]:
    """Return as a list an argument that may be None, one name or several."""
    if names is None:
        return []
    return [names] if isinstance(names, str) else list(names)


def named_column(frame: pd.DataFrame, name: Any, remedy: str = "") -> pd.Series:
    """Return the one column of `frame` called `name`. If there is none, suggest the `remedy`."""
    if name not in frame.columns:
        raise InputError(
            f"There is no column {name!r}; the columns are {listing(frame.columns, 30)}. {remedy}",
            argument=name,
        )
    column = frame[name]
    if column.ndim > 1:
        raise InputError(
            f"Several columns are called {name!r}. Rename or remove all but one.", argument=name
        )
    return widened(column)


class Rows:
    """The covariates of one call, against which its other arguments are read.

    In each method, `value` is what the user gave, and `argument` is its name for error messages.
    """

    def __init__(self, covariates: Any) -> None:
        self.frame = as_frame(covariates)
        # An array has no index of its own; all series must then share that of the first.
        self._index = self.frame.index if hasattr(covariates, "iloc") else None

    def column(self, value: Any, argument: str) -> pd.Series:
        """Return a column's name, a series or an array as a named series of all the patients."""
        has_own_index = isinstance(value, pd.Series | pd.DataFrame)
        value = from_other_library(value)
        if isinstance(value, str):
            value = named_column(self.frame, value, f"Check `{argument}`.")
        elif isinstance(value, pd.DataFrame) and value.shape[1] == 1:
            value = value.iloc[:, 0]
        if argument == "durations":
            names_columns = isinstance(value, list | tuple) and self._are_names(value)
            refuse_intervals(self.frame[list(value)] if names_columns else value, argument)
        if np.ndim(value) != 1 or len(value) != len(self.frame):
            raise InputError(
                f"`{argument}` has shape {np.shape(value)} but the covariates have "
                f"{len(self.frame):,} rows. Give a column name, or one value per row.",
                argument=argument,
            )
        if not isinstance(value, pd.Series):
            value = pd.Series(value, index=self.frame.index, copy=False).rename(argument)
        elif has_own_index:
            self._check_index(value.index, argument)
        elif value.index is not self.frame.index:
            value = value.set_axis(self.frame.index)
        value = widened(value)
        return value if value.name is not None else value.rename(argument)

    def columns(self, value: Any, argument: str) -> list[pd.Series]:
        """Return the series of an argument that may give one column or several."""
        if isinstance(value, pd.DataFrame):
            value = [column for _, column in value.items()]
        elif hasattr(value, "columns"):  # another library's frame, whose rows go by position
            frame = from_other_library(value).set_axis(self.frame.index)
            value = [column for _, column in frame.items()]
        items = value if self._is_list_of_columns(value) else [value]
        return [self.column(item, argument) for item in items]

    def _is_list_of_columns(self, value: Any) -> bool:
        """Whether `value` lists names or arrays, and is not itself one label for each patient."""
        if not isinstance(value, list | tuple):
            return False
        if self._are_names(value) or any(np.ndim(item) == 1 for item in value[:30]):
            return True
        # Text of another length must be names, of which one is misspelt.
        return len(value) != len(self.frame) and all(isinstance(item, str) for item in value)

    def groups(self, value: Any, argument: str) -> tuple[pd.Index, list[Ints]]:
        """Return the groups' labels and each one's row positions. None gives one group of all."""
        columns = [] if value is None else self.columns(value, argument)
        if not columns:
            return pd.Index(["all"]), [np.arange(len(self.frame))]
        return _group_rows(columns)

    def name_of(self, value: Any) -> Any:
        """Return the name of the covariate that `value` names or equals, or else None."""
        if isinstance(value, str):
            return value
        if not isinstance(value, pd.Series) or list(self.frame.columns).count(value.name) != 1:
            return None
        return value.name if widened(value).equals(self.frame[value.name]) else None

    def _are_names(self, items: Any) -> bool:
        return all(isinstance(item, str) and item in self.frame.columns for item in items)

    def _check_index(self, index: pd.Index, argument: str) -> None:
        """Refuse a series whose `index` differs from that of the covariates or earlier series."""
        if self._index is None:
            self._index = index
        if not index.equals(self._index):
            row = int(np.argmax(index.to_numpy(object) != self._index.to_numpy(object)))
            raise InputError(
                f"The index of `{argument}` differs from the covariates' index, first at position "
                f"{row} ({index[row]} against {self._index[row]}), so rows would be mismatched. "
                "Align them with `.loc[covariates.index]`, or pass `.to_numpy()` to match by "
                "position.",
                argument=argument,
                rows=index[[row]],
            )


def _group_rows(columns: list[pd.Series]) -> tuple[pd.Index, list[Ints]]:
    """Return the combinations of labels that occur, sorted, and each one's row positions.

    A missing label makes a group too.
    """
    group = np.zeros(len(columns[0]), dtype=np.int64)
    for column in columns:
        codes, n_codes = _sorted_codes(column)
        group = group * n_codes + codes
        if group.max(initial=0) > len(group):  # renumber, so that the codes cannot overflow
            group = pd.factorize(group, sort=True)[0]
    sizes = np.bincount(group)
    # numpy sorts small integers by radix, in linear time.
    order = np.argsort(group.astype(np.min_scalar_type(len(sizes))), kind="stable")
    members: list[Ints] = list(np.split(order, np.cumsum(sizes[sizes > 0])[:-1]))
    first_rows = [rows[0] for rows in members]
    levels = [pd.Index(column.array.take(first_rows), name=column.name) for column in columns]
    labels = pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else levels[0]
    return labels, members


def _sorted_codes(column: pd.Series) -> tuple[Ints, int]:
    """Return codes that rise as the labels do, a missing one last, and how many there can be."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes = column.array.codes
        n_levels = len(column.dtype.categories)
        return np.where(codes < 0, np.int64(n_levels), codes), n_levels + 1
    codes, labels = pd.factorize(column, sort=True, use_na_sentinel=False)
    return codes, len(labels)
