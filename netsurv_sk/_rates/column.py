"""The column "population", which `RateTableTransformer` adds to a frame.

A pipeline passes only a frame from one step to the next. So the rate table travels in a column of
its own pandas extension type: each cell is one patient's age, date and stratum, and the column's
dtype holds the table. The methods here are those that pandas asks of an extension array.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import total_ordering
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray, ExtensionDtype, take
from pandas.api.indexers import check_array_indexer

from netsurv_sk._columns.checks import reject_missing
from netsurv_sk._core.errors import InputError, listing
from netsurv_sk._core.units import to_datetime
from netsurv_sk._population.people import Population
from netsurv_sk._population.rates import Rates


@total_ordering
@dataclass(frozen=True, slots=True)
class Person:
    """One cell of the column. It knows its table, so that it survives object arrays."""

    column_type: PopulationDtype
    age: float  # years at diagnosis
    day: float  # of diagnosis, since 1970-01-01
    stratum: int  # the position among the flattened strata

    def __lt__(self, other: Any) -> bool:
        if not isinstance(other, Person):
            return NotImplemented
        return (self.age, self.day, self.stratum) < (other.age, other.day, other.stratum)

    def __repr__(self) -> str:
        strata = self.column_type.rates.strata.values()
        place = np.unravel_index(self.stratum, [len(levels) for levels in strata])
        labels = [str(levels[i]) for levels, i in zip(strata, place, strict=True)]
        date = to_datetime(self.day).astype("M8[D]")
        return f"<{', '.join([f'age {self.age:.1f}', str(date), *labels])}>"


class PopulationDtype(ExtensionDtype):
    """Columns are of one type if their tables have the same content and units."""

    _metadata = ("rates", "time_unit", "age_unit")
    name = "population"
    type = Person

    def __init__(self, rates: Rates, time_unit: str, age_unit: str) -> None:
        self.rates = rates
        self.time_unit = time_unit
        self.age_unit = age_unit

    @classmethod
    def construct_array_type(cls) -> Any:
        return PopulationArray

    def __eq__(self, other: object) -> bool:
        return other == self.name if isinstance(other, str) else super().__eq__(other)

    __hash__ = ExtensionDtype.__hash__


class PopulationArray(ExtensionArray):
    """The cells, as an array of shape (n, 3) of age, day and stratum.

    A missing cell, as after `reindex`, is all NaN.
    """

    _readonly = False  # pandas 3 sets this on the views that must not change their owner

    def __init__(self, values: Any, dtype: PopulationDtype) -> None:
        self._rows = values
        self._dtype = dtype

    @classmethod
    def of(cls, people: Population) -> PopulationArray:
        values = np.column_stack([people.age, people.day, people.stratum])
        return cls(values, PopulationDtype(people.rates, people.time_unit, people.age_unit))

    def population(self) -> Population:
        """Return the people in this column, as arrays of their own."""
        age, day, stratum = self._rows.T
        dtype = self._dtype
        return Population(
            dtype.rates,
            age.copy(),
            day.copy(),
            stratum.astype(np.int32),
            dtype.time_unit,
            dtype.age_unit,
        )

    @classmethod
    def _from_sequence(cls, scalars: Any, *, dtype: Any = None, copy: bool = False) -> Any:
        people = [item if isinstance(item, Person) else None for item in scalars]
        if any(p is None and not pd.isna(s) for p, s in zip(people, scalars, strict=True)):
            raise TypeError("A population column holds only what RateTableTransformer made.")
        # Comparing types is slow, so the identical ones are merged first.
        types = set({id(p.column_type): p.column_type for p in people if p}.values())
        if dtype is not None:
            types.add(dtype)
        if len(types) != 1:
            raise InputError(
                "The rows were placed in different rate tables or units. Join the tables "
                "into one with a further stratum, and transform all rows with it."
            )
        values = [(p.age, p.day, p.stratum) if p else (np.nan,) * 3 for p in people]
        return cls(np.array(values, dtype=np.float64).reshape(-1, 3), types.pop())

    @classmethod
    def _from_factorized(cls, values: Any, original: PopulationArray) -> Any:
        return cls._from_sequence(values, dtype=original.dtype)

    @classmethod
    def _concat_same_type(cls, to_concat: Sequence[PopulationArray]) -> PopulationArray:
        return cls(np.concatenate([array._rows for array in to_concat]), to_concat[0].dtype)

    @property
    def dtype(self) -> PopulationDtype:
        return self._dtype

    @property
    def nbytes(self) -> int:
        return self._rows.nbytes

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, item: Any) -> Any:
        if isinstance(item, tuple):  # pandas and scikit-learn index with (rows, ...)
            (item,) = (part for part in item if part is not Ellipsis)
        if not pd.api.types.is_integer(item):
            part = type(self)(self._rows[check_array_indexer(self, item)], self._dtype)
            part._readonly = self._readonly and isinstance(item, slice)  # only a slice is a view
            return part
        age, day, stratum = self._rows[item].tolist()
        return np.nan if np.isnan(age) else Person(self._dtype, age, day, int(stratum))

    def __setitem__(self, key: Any, value: Any) -> None:
        if self._readonly:
            raise ValueError("Cannot modify read-only array")
        people = value if pd.api.types.is_list_like(value) else [value]
        rows = self._from_sequence(people, dtype=self._dtype)._rows
        self._rows[check_array_indexer(self, key)] = rows

    def to_numpy(self, *args: Any, **kwargs: Any) -> np.ndarray:
        # The array of objects is always a new one, which pandas 3 would needlessly lock.
        return ExtensionArray.to_numpy(self.copy(), *args, **kwargs)

    def __eq__(self, other: Any) -> Any:
        if isinstance(other, pd.Series | pd.Index | pd.DataFrame):
            return NotImplemented
        return np.asarray(self, dtype=object) == np.asarray(other, dtype=object)

    def isna(self) -> Any:
        return np.isnan(self._rows[:, 0])

    def take(self, indices: Any, *, allow_fill: bool = False, fill_value: Any = None) -> Any:
        rows = take(self._rows, indices, allow_fill=allow_fill, fill_value=np.nan, axis=0)
        taken = type(self)(rows, self._dtype)
        if allow_fill and not pd.isna(fill_value):
            taken[np.asarray(indices) < 0] = fill_value
        return taken

    def value_counts(self, dropna: bool = True) -> pd.Series:
        counts = pd.Series(np.asarray(self, dtype=object)).value_counts(sort=False, dropna=dropna)
        return counts.set_axis(pd.Index(self._from_sequence(counts.index, dtype=self._dtype)))

    def copy(self) -> PopulationArray:
        return type(self)(self._rows.copy(), self._dtype)


def population_columns(frame: pd.DataFrame) -> list[int]:
    """Return the positions of such columns, found by their type since pipelines rename them."""
    return [
        position
        for position, dtype in enumerate(frame.dtypes)
        if isinstance(dtype, PopulationDtype)
        or (dtype == np.object_ and len(frame) and isinstance(frame.iat[0, position], Person))
    ]


def find_population(frame: pd.DataFrame) -> Population | None:
    """Return the population that `RateTableTransformer` left in `frame`, if it did."""
    positions = population_columns(frame)
    if len(positions) > 1:
        raise InputError(
            f"The columns {listing(frame.columns[positions])} each come from a "
            "RateTableTransformer. Keep only one."
        )
    if not positions:
        return None
    column = frame.iloc[:, positions[0]]
    reject_missing(column)
    array = column.array
    if not isinstance(array, PopulationArray):  # a step has turned it into objects
        array = PopulationArray._from_sequence(column.to_numpy())
    return array.population()
