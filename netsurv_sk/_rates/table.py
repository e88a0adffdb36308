"""Population mortality by age, calendar year and strata."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from netsurv_sk._columns.dates import to_days
from netsurv_sk._columns.labels import match
from netsurv_sk._columns.units import ages_in_years
from netsurv_sk._core.arrays import Floats, Ints
from netsurv_sk._core.errors import InputError, RateTableWarning, listing, warn
from netsurv_sk._plots.axes import Axes
from netsurv_sk._plots.rates import plot_rates
from netsurv_sk._population.life import Life
from netsurv_sk._population.people import Population
from netsurv_sk._population.rates import Rates
from netsurv_sk._rates.join import joined_frame
from netsurv_sk._rates.long_frame import to_grid
from netsurv_sk._rates.scale import scaled_rates
from netsurv_sk._rates.stored import write_stored


class Provenance(NamedTuple):
    """What a table's files said of it, beyond its rates."""

    source: str = ""
    covers_every_year: bool = (
        False  # whether each year's rates were published for all years to the next
    )

    def then(self, step: str) -> Provenance:
        return self._replace(source=self.source and f"{self.source}\nThen {step}.")


class RateTable:
    """Population mortality by age, calendar year and any number of strata.

    The hazard is constant inside each cell. A cell runs from its age and from 1 January of its
    year up to the next ones listed, and the edge cells extend outwards. Tables are immutable
    and compare by content. Make one with `from_frame`, `read_rate_table` or
    `datasets.load_rate_table`.

    Examples
    --------
    >>> import pandas as pd
    >>> frame = pd.DataFrame({"age": [0, 65], "year": 2000, "rate": [0.002, 0.05]})
    >>> table = RateTable.from_frame(frame)
    >>> table.hazard([40, 70], "2000-06-01")
    array([0.002, 0.05 ])
    >>> float(table.life(70, 2000).mean())
    20.0
    """

    _rates: Rates
    _origin = Provenance()

    def __init__(self) -> None:
        raise TypeError("Make a RateTable with RateTable.from_frame or read_rate_table.")

    @classmethod
    def from_frame(cls, frame: pd.DataFrame, *, per: str | None = None) -> RateTable:
        """Build a table from a long frame with one row per cell.

        Parameters
        ----------
        frame : DataFrame
            Columns ``age`` (years) and ``year``, where each cell starts, and one of ``rate``
            (hazard per year), ``qx`` (probability of dying) and ``prob`` (probability of
            surviving). Every other column is a stratum. Steps may be uneven.
        per : {"year", "band"}, optional
            What ``qx`` or ``prob`` covers. Needed only if age bands are not one year wide.

        Returns
        -------
        RateTable
        """
        return table_of(to_grid(frame, per))

    def to_frame(self) -> pd.DataFrame:
        """The long frame of ``age``, ``year``, strata and ``rate`` that `from_frame` reads."""
        axes = {**self.strata, "year": _tidy(self.years), "age": _tidy(self.ages)}
        cells = pd.MultiIndex.from_product(list(axes.values()), names=list(axes))
        frame = cells.to_frame(index=False)[["age", "year", *self.strata]]
        return frame.assign(rate=self._rates.values.flatten())

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write a plain long CSV file that `read_rate_table` reads back exactly."""
        write_stored(self.to_frame(), path)

    @classmethod
    def concat(
        cls, tables: Iterable[RateTable] | Mapping[Any, RateTable], *, axis: str | None = None
    ) -> RateTable:
        """Join tables across years and strata.

        Where their years differ, each one's nearest year is used, with a warning.

        Parameters
        ----------
        tables : list or dict of RateTable
            Tables with the same axes. Cells that they share must agree.
        axis : str, optional
            With a dict, the name of a new axis, whose levels are the keys.

        Returns
        -------
        RateTable

        Examples
        --------
        >>> from netsurv_sk.datasets import load_rate_table
        >>> slopop = load_rate_table("slopop")
        >>> sexes = {sex: slopop.select(sex=sex) for sex in ("female", "male")}
        >>> RateTable.concat(sexes, axis="sex") == slopop
        True
        """
        if isinstance(tables, Mapping) != (axis is not None):
            raise InputError(
                "Give a list of tables, or a dict of them and the name of a new `axis`."
            )
        keyed = dict(tables.items() if isinstance(tables, Mapping) else enumerate(tables))
        frame = joined_frame([(key, table._rates) for key, table in keyed.items()], axis)
        sources, periods = zip(*(table._origin for table in keyed.values()), strict=True)
        source = "\n".join(filter(None, dict.fromkeys(sources)))
        return table_of(to_grid(frame), Provenance(source, all(periods)))

    def plot(self, *, years: Any = None, ax: Axes | None = None, **kwargs: Any) -> Axes:
        """Draw the hazard by age on a log scale, for each stratum in each of `years`.

        By default those are the first and the last. `kwargs` go to matplotlib's ``step``.
        """
        lines = {
            (*labels, f"{year:g}"): self.hazard(
                self.ages, year, **dict(zip(self.strata, labels, strict=True))
            )
            for labels in product(*self.strata.values())
            for year in np.unique(self.years[[0, -1]] if years is None else years)
        }
        return plot_rates(self.ages, lines, ax, kwargs)

    @property
    def ages(self) -> Floats:
        """The age, in years, at which each band starts."""
        return self._rates.ages.copy()

    @property
    def years(self) -> Floats:
        """The calendar year in which each period starts."""
        return self._rates.years.copy()

    @property
    def strata(self) -> dict[str, tuple[Any, ...]]:
        """Each further axis, with its levels."""
        return dict(self._rates.strata)

    @property
    def source(self) -> str:
        """How each file was read: which column, as what, for which sexes and years.

        It is empty unless the table comes from files, and plays no part in comparing tables.

        Examples
        --------
        >>> import pathlib, tempfile
        >>> from netsurv_sk import read_rate_table
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "men.csv")
        ...     _ = path.write_text("Men 2016/18\\nAge,q(x)\\n70,0.02")
        ...     print(read_rate_table(path).source)
        men.csv: 'q(x)' as the probability of dying per year; male; 2016-2018 (as 2017).
        """
        return self._origin.source

    def select(self, /, **strata: Any) -> RateTable:
        """The table of one level of each given axis, without those axes.

        Examples
        --------
        >>> from netsurv_sk.datasets import load_rate_table
        >>> load_rate_table("survexp_usr").select(race="black").strata
        {'sex': ('female', 'male')}
        """
        self._check_axes(strata)
        place = tuple(
            match(pd.Series([strata[axis]], name=axis), axis, levels)[0]
            if axis in strata
            else slice(None)
            for axis, levels in self.strata.items()
        )
        kept = {axis: levels for axis, levels in self.strata.items() if axis not in strata}
        rates = Rates(self.ages, self.years, kept, self._rates.values[place])
        return table_of(rates, self._origin.then(f"selected: {listing(strata.values())}"))

    def scaled(self, factor: float | pd.Series) -> RateTable:
        """A new table, whose hazards are these times `factor`.

        Parameters
        ----------
        factor : float or Series
            Positive. A Series has one value for each combination of its index levels, which are
            named ``age``, ``year``, a stratum, or a new stratum that the table then gains. Ages
            and years are where each factor starts, from the table's first or earlier.

        Returns
        -------
        RateTable

        Examples
        --------
        >>> import pandas as pd
        >>> table = RateTable.from_frame(pd.DataFrame({"age": [0], "year": 2000, "rate": 0.02}))
        >>> smoking = pd.Series({"never": 0.8, "current": 2.0}).rename_axis("smoking")
        >>> table.scaled(smoking).hazard(70, 2000, smoking=["never", "current"])
        array([0.016, 0.04 ])
        """
        return table_of(scaled_rates(self._rates, factor), self._origin.then("scaled"))

    def interpolated(self) -> RateTable:
        """A new table with every year, whose log hazards are linear between the years given.

        It is for tables that come once a decade. Next to a rate of 0, the hazard itself is linear.

        Examples
        --------
        >>> import pandas as pd
        >>> frame = pd.DataFrame({"age": 70, "year": [1990, 2000], "rate": [0.04, 0.01]})
        >>> RateTable.from_frame(frame).interpolated().hazard(70, [1990, 1995, 2000])
        array([0.04, 0.02, 0.01])
        """
        if self._origin.covers_every_year:
            warn(
                "The table's periods already cover every year. Interpolating takes each one's "
                "rates for those of its first year, which moves them earlier.",
                RateTableWarning,
            )
        return table_of(
            self._rates.interpolated(),
            self._origin.then("interpolated")._replace(covers_every_year=False),
        )

    def hazard(self, /, age: Any, date: Any, **strata: Any) -> Any:
        """The population hazard per year.

        Parameters
        ----------
        age : array-like
            In years.
        date : array-like
            Dates, date strings or decimal years.
        **strata : array-like
            A label for each axis of the table. All arguments are broadcast together.

        Returns
        -------
        float or ndarray
        """
        population, shape = self._people(age, date, strata)
        return population.hazard().reshape(shape)[()]

    def life(self, /, age: Any, date: Any, **strata: Any) -> Life:
        """The distribution of remaining life, in years. Arguments are as in `hazard`."""
        return Life(*self._people(age, date, strata))

    def _people(
        self, age: Any, date: Any, strata: dict[str, Any]
    ) -> tuple[Population, tuple[int, ...]]:
        self._check_axes(strata)
        if absent := [axis for axis in self.strata if axis not in strata]:
            raise InputError(f"The table also needs {listing(absent)}: give each as a keyword.")
        given = {"age": age, "date": date, **strata}
        indexes = [value.index for value in given.values() if isinstance(value, pd.Series)]
        if not all(index.equals(indexes[0]) for index in indexes):
            raise InputError("The series' indexes differ. Align them, or pass `.to_numpy()`.")
        arrays = np.broadcast_arrays(*map(np.asarray, given.values()))
        columns = {k: pd.Series(v.ravel(), name=k) for k, v in zip(given, arrays, strict=True)}
        years, days = ages_in_years(columns["age"], "years"), to_days(columns["date"])
        return Population(self._rates, years, days, self._stratum(columns, len(years))), arrays[
            0
        ].shape

    def _stratum(self, columns: Mapping[str, pd.Series], n: int) -> Ints:
        """Each row's position among the flattened strata."""
        position = np.zeros(n, dtype=np.int32)
        for axis, levels in self.strata.items():
            position = position * np.int32(len(levels)) + match(columns[axis], axis, levels)
        return position

    def _check_axes(self, axes: Mapping[str, Any]) -> None:
        if unknown := [axis for axis in axes if axis not in self.strata]:
            raise InputError(
                f"The table has no axis {listing(unknown)}; "
                f"its strata are {listing(self.strata) or 'none'}."
            )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RateTable) and self._rates == other._rates

    def __hash__(self) -> int:
        return hash(self._rates)

    def __deepcopy__(self, memo: dict[int, Any]) -> RateTable:
        return self

    def __repr__(self) -> str:
        parts = [
            f"age: {self.ages[0]:g} to {self.ages[-1]:g}+ ({len(self.ages)})",
            f"year: {self.years[0]:g} to {self.years[-1]:g} ({len(self.years)})",
            *(f"{axis}: {listing(levels, 6)}" for axis, levels in self.strata.items()),
        ]
        return f"RateTable({'; '.join(parts)})"


def table_of(rates: Rates, origin: Provenance | None = None) -> RateTable:
    table = object.__new__(RateTable)
    table._rates, table._origin = rates, origin or Provenance()
    return table


def with_provenance(table: RateTable, origin: Provenance) -> RateTable:
    return table_of(table._rates, origin)


def _tidy(values: Floats) -> Any:
    return values if (values % 1).any() else values.astype(np.int64)
