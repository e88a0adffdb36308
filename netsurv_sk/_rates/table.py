"""`RateTable`: population mortality by age, year and strata, and its joining and scaling."""

from __future__ import annotations

import os
from collections.abc import Hashable, Iterable, Mapping, Sequence
from itertools import pairwise, product
from numbers import Real
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from netsurv_sk._columns.checks import as_numbers, non_negative, reject, reject_missing
from netsurv_sk._columns.dates import to_days
from netsurv_sk._columns.labels import match_levels
from netsurv_sk._columns.types import Column, DateLike
from netsurv_sk._columns.units import ages_in_years
from netsurv_sk._core.arrays import Floats, Ints
from netsurv_sk._core.errors import InputError, RateTableWarning, listing, warn
from netsurv_sk._plots.axes import Axes
from netsurv_sk._plots.rates import plot_rates
from netsurv_sk._population.life import Life
from netsurv_sk._population.people import Population
from netsurv_sk._population.rates import Rates, cell_of
from netsurv_sk._rates.long_frame import (
    STORED_RATE,
    VALUE_COLUMNS,
    TableAxis,
    age_axis,
    cell_of_each_row,
    stratum_axis,
    to_grid,
    year_axis,
)
from netsurv_sk._rates.stored import write_stored

Dates = DateLike | Sequence[DateLike] | ArrayLike


class Provenance(NamedTuple):
    """What a table's files said of it, beyond its rates."""

    source: str = ""  # how they were read, in words
    # Whether each year's rates were published for all the years up to the next, as for 2000-2005.
    covers_every_year: bool = False

    def then(self, step: str) -> Provenance:
        """Add a line for a further `step`, if the table came from files."""
        return self._replace(source=f"{self.source}\nThen {step}.") if self.source else self


class RateTable:
    """Population mortality by age, calendar year and any number of strata.

    The hazard is constant inside each cell. A cell runs from its age and from 1 January of its
    year up to the next ones listed, and the edge cells extend outwards. Tables are immutable
    and compare by content. Make one with `from_frame`, `read_rate_table` or
    `datasets.load_rate_table`.

    Attributes
    ----------
    ages, years : ndarray
        The age, and the calendar year, at which each cell starts.
    strata : dict
        Each further axis, with its levels.
    source : str
        How the table's files were read.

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

    _rates: Rates  # its `values` are hazards per year, of shape (*strata, n_years, n_ages)
    _provenance = Provenance()

    def __init__(self) -> None:
        raise TypeError("Make a RateTable with RateTable.from_frame or read_rate_table.")

    @classmethod
    def from_frame(
        cls, frame: pd.DataFrame, *, per: Literal["year", "band"] | None = None
    ) -> RateTable:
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
        axes = {
            **self.strata,
            "year": _integers_if_whole(self.years),
            "age": _integers_if_whole(self.ages),
        }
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
        rates = _joined_rates({key: table._rates for key, table in keyed.items()}, axis)
        sources = dict.fromkeys(table.source for table in keyed.values() if table.source)
        covers_every_year = all(table._provenance.covers_every_year for table in keyed.values())
        return table_of(rates, Provenance("\n".join(sources), covers_every_year))

    def plot(
        self, *, years: ArrayLike | None = None, ax: Axes | None = None, **kwargs: Any
    ) -> Axes:
        """Draw the hazard by age on a log scale, for each stratum in each of `years`.

        By default those are the first and the last. `kwargs` go to matplotlib's ``step``.
        """
        lines = {}
        for labels in product(*self.strata.values()):
            stratum = dict(zip(self.strata, labels, strict=True))
            for year in np.unique(self.years[[0, -1]] if years is None else years):
                lines[(*labels, f"{year:g}")] = self.hazard(self.ages, year, **stratum)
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
        return self._provenance.source

    def select(self, /, **strata: Hashable) -> RateTable:
        """The table of one level of each given axis, without those axes.

        Examples
        --------
        >>> from netsurv_sk.datasets import load_rate_table
        >>> load_rate_table("survexp_usr").select(race="black").strata
        {'sex': ('female', 'male')}
        """
        self._check_axes(strata)
        index: list[Any] = []
        kept = {}
        for axis, levels in self.strata.items():
            if axis in strata:
                index.append(match_levels(pd.Series([strata[axis]], name=axis), axis, levels)[0])
            else:
                index.append(slice(None))
                kept[axis] = levels
        rates = Rates(self.ages, self.years, kept, self._rates.values[tuple(index)])
        return table_of(rates, self._provenance.then(f"selected: {listing(strata.values())}"))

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
        return table_of(_scaled_rates(self._rates, factor), self._provenance.then("scaled"))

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
        if self._provenance.covers_every_year:
            warn(
                "The table's periods already cover every year. Interpolating takes each one's "
                "rates for those of its first year, which moves them earlier.",
                RateTableWarning,
            )
        return table_of(
            self._rates.interpolated(),
            self._provenance.then("interpolated")._replace(covers_every_year=False),
        )

    def hazard(self, /, age: ArrayLike, date: Dates, **strata: Column) -> Any:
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

    def life(self, /, age: ArrayLike, date: Dates, **strata: Column) -> Life:
        """The distribution of remaining life, in years. Arguments are as in `hazard`."""
        return Life(*self._people(age, date, strata))

    def _people(
        self, age: Any, date: Any, strata: dict[str, Any]
    ) -> tuple[Population, tuple[int, ...]]:
        """Return the people that the arguments describe, flattened, and their broadcast shape."""
        self._check_axes(strata)
        absent = [axis for axis in self.strata if axis not in strata]
        if absent:
            raise InputError(f"The table also needs {listing(absent)}: give each as a keyword.")
        given = {"age": age, "date": date, **strata}
        indexes = [value.index for value in given.values() if isinstance(value, pd.Series)]
        if not all(index.equals(indexes[0]) for index in indexes):
            raise InputError("The series' indexes differ. Align them, or pass `.to_numpy()`.")
        arrays = np.broadcast_arrays(*map(np.asarray, given.values()))
        columns = {k: pd.Series(v.ravel(), name=k) for k, v in zip(given, arrays, strict=True)}
        ages = ages_in_years(columns["age"], "years")
        days = to_days(columns["date"])
        stratum = self._stratum(columns, len(ages))
        return Population(self._rates, ages, days, stratum), arrays[0].shape

    def _stratum(self, columns: Mapping[str, pd.Series], n: int) -> Ints:
        """Return the position of each of `n` rows among the flattened strata, by its `columns`."""
        position = np.zeros(n, dtype=np.int32)
        for axis, levels in self.strata.items():
            position = position * np.int32(len(levels)) + match_levels(columns[axis], axis, levels)
        return position

    def _check_axes(self, axes: Mapping[str, Any]) -> None:
        """Refuse any key of `axes` that is no stratum of the table."""
        unknown = [axis for axis in axes if axis not in self.strata]
        if unknown:
            raise InputError(
                f"The table has no axis {listing(unknown)}; "
                f"its strata are {listing(self.strata) or 'none'}."
            )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RateTable) and self._rates == other._rates

    def __hash__(self) -> int:
        return hash(self._rates)

    def __deepcopy__(self, memo: dict[int, Any]) -> RateTable:
        return self  # it is immutable, and scikit-learn copies it at every clone

    def __repr__(self) -> str:
        parts = [
            f"age: {self.ages[0]:g} to {self.ages[-1]:g}+ ({len(self.ages)})",
            f"year: {self.years[0]:g} to {self.years[-1]:g} ({len(self.years)})",
            *(f"{axis}: {listing(levels, 6)}" for axis, levels in self.strata.items()),
        ]
        return f"RateTable({'; '.join(parts)})"


def table_of(rates: Rates, provenance: Provenance | None = None) -> RateTable:
    """Wrap a checked grid of rates as a `RateTable`."""
    table = object.__new__(RateTable)
    table._rates = rates
    table._provenance = provenance or Provenance()
    return table


def with_provenance(table: RateTable, provenance: Provenance) -> RateTable:
    """Return the same rates with another `provenance`."""
    return table_of(table._rates, provenance)


def _integers_if_whole(values: Floats) -> Floats | Ints:
    return values if (values % 1).any() else values.astype(np.int64)


# Joining tables


def _joined_rates(tables: dict[Any, Rates], new_axis: str | None) -> Rates:
    """Return one grid on all the tables' ages and years, with every hazard as it was.

    With a `new_axis`, the keys of `tables` become its levels.
    """
    if not tables:
        raise InputError("Give at least one table.")
    axes = list(next(iter(tables.values())).strata)
    if new_axis in ("age", "year", "rate", *axes):
        raise InputError(f"The tables already have an axis {new_axis!r}. Choose another name.")
    ages = np.unique(np.concatenate([table.ages for table in tables.values()]))
    years = np.unique(np.concatenate([table.years for table in tables.values()]))
    cells = {"age": np.tile(ages, len(years)), "year": np.repeat(years, len(ages))}

    frames, shorter = [], []
    for stratum, by_year in _rates_by_stratum(tables, axes, new_axis, ages).items():
        own_years = np.array(sorted(by_year))
        # A year that the stratum lacks takes the rates of the one before, or else of the first.
        rates = np.array([by_year[year] for year in own_years[cell_of(own_years, years)]])
        labels = dict(zip([*axes, new_axis] if new_axis else axes, stratum, strict=True))
        frames.append(pd.DataFrame(cells | labels | {"rate": rates.ravel()}))
        if own_years[0] > years[0] or own_years[-1] < years[-1]:
            name = " ".join(map(str, stratum))
            shorter.append(f"{name} ({own_years[0]:g} to {own_years[-1]:g})")
    _warn_of_filled_cells(list(tables.values()), years, shorter)
    return to_grid(pd.concat(frames, ignore_index=True))


def _rates_by_stratum(
    tables: dict[Any, Rates], axes: list[str], new_axis: str | None, ages: Floats
) -> dict[tuple[Any, ...], dict[float, Floats]]:
    """Return the hazards at the common `ages`, by the stratum's labels and then by year."""
    by_stratum: dict[tuple[Any, ...], dict[float, Floats]] = {}
    for key, table in tables.items():
        if set(table.strata) != set(axes):
            raise InputError(
                f"The tables' strata differ: {listing(axes) or 'none'} against "
                f"{listing(table.strata) or 'none'}. Use `select` to make them the same."
            )
        # Shape (n_strata, n_years, n_ages).
        rates = table.values.reshape(-1, *table.values.shape[-2:])[:, :, cell_of(table.ages, ages)]
        for labels, block in zip(product(*table.strata.values()), rates, strict=True):
            label_on = dict(zip(table.strata, labels, strict=True))
            stratum = tuple(label_on[axis] for axis in axes) + ((key,) if new_axis else ())
            by_year = by_stratum.setdefault(stratum, {})
            for year, row in zip(table.years, block, strict=True):
                if not np.array_equal(by_year.setdefault(year, row), row):
                    raise InputError(
                        f"Two tables give different rates for {listing([*stratum, int(year)])} "
                        "(duplicates). Keep one, or join them as levels of a new axis."
                    )
    return by_stratum


def _warn_of_filled_cells(tables: list[Rates], years: Floats, shorter: list[str]) -> None:
    """Say what the join had to fill. `shorter` names the strata that lack some of the `years`."""
    if shorter:
        warn(
            f"The joined table runs from {years[0]:g} to {years[-1]:g}. Other years are filled "
            f"from the nearest one for {listing(shorter, 8)}.",
            RateTableWarning,
        )
    # A step between the tables is a gap if it is longer than any step within one.
    longest_step = max(np.diff(table.years).max(initial=0) for table in tables)
    gaps = [f"{a:g} and {b:g}" for a, b in pairwise(years) if 0 < longest_step < b - a]
    if gaps:
        warn(
            f"The years between {', '.join(gaps)} are missing, and filled from the earlier.",
            RateTableWarning,
        )
    age_ranges = {(table.ages[0], table.ages[-1]) for table in tables}
    if len(age_ranges) > 1:
        shown = "; ".join(f"{first:g} to {last:g}" for first, last in sorted(age_ranges))
        warn(
            f"The tables' ages differ ({shown}), and are filled from each one's nearest.",
            RateTableWarning,
        )


# Scaling a table


def _scaled_rates(rates: Rates, factor: Any) -> Rates:
    """Multiply the rates by one `factor`, or by a series of them; see `RateTable.scaled`."""
    if isinstance(factor, pd.Series):
        return _scaled_by_cell(rates, factor.rename("factor"))
    if isinstance(factor, bool) or not isinstance(factor, Real) or not 0 < float(factor) < np.inf:
        raise InputError(
            f"`factor` must be a positive finite number, or a Series of them, not {factor!r}.",
            argument="factor",
        )
    return Rates(rates.ages, rates.years, rates.strata, rates.values * float(factor))


def _scaled_by_cell(rates: Rates, factor: pd.Series) -> Rates:
    """Multiply two grids, the rates and the factors, on the cells that both of them define."""
    _check_factors(rates, factor)
    axes = {name: _factor_axis(factor, name, rates) for name in factor.index.names}
    factors = np.empty(len(factor))
    factors[cell_of_each_row(axes, factor, "`factor`")] = non_negative(factor)
    factor_grid = factors.reshape([len(axis.labels) for axis in axes.values()])

    # The new table gains the factors' new strata, and its cells are split where a factor starts.
    new_strata = [name for name in axes if name not in ("age", "year", *rates.strata)]
    strata = rates.strata | {name: axes[name].labels for name in new_strata}
    starts = {"year": rates.years, "age": rates.ages}
    for name, own in starts.items():
        if name in axes:
            starts[name] = np.union1d(own, [start for start in axes[name].labels if start > own[0]])

    # Each new axis as an array that broadcasts against the others: positions, years and ages.
    new_axes = {name: np.arange(len(levels)) for name, levels in strata.items()} | starts
    mesh = dict(zip(new_axes, np.ix_(*new_axes.values()), strict=True))
    in_rates = [mesh[name] for name in rates.strata]
    in_rates += [cell_of(rates.years, mesh["year"]), cell_of(rates.ages, mesh["age"])]
    in_factors = [
        cell_of(axis.labels, mesh[name]) if name in starts else mesh[name]
        for name, axis in axes.items()
    ]
    values = rates.values[tuple(in_rates)] * factor_grid[tuple(in_factors)]
    return Rates(starts["age"], starts["year"], strata, values)


def _check_factors(rates: Rates, factor: pd.Series) -> None:
    """Refuse factors that are not positive, or whose index levels are not named as axes."""
    names = list(factor.index.names)
    usable = {name for name in names if isinstance(name, str)} - {*VALUE_COLUMNS, STORED_RATE, ""}
    if len(usable) < len(names) or factor.empty:
        raise InputError(
            f"`factor` has {len(factor)} rows and the index levels {listing(names)}. It needs "
            "rows, and each level named once, as 'age', 'year' or a stratum: use `rename_axis`.",
            argument="factor",
        )
    own = ["age", "year", *rates.strata]
    misspelt = [name for name in names if name not in own and name.strip().casefold() in own]
    if misspelt:  # "Age" would otherwise become a new stratum
        raise InputError(f"The table's axes are {listing(own)}: rename {listing(misspelt)}.")
    reject_missing(factor)
    reject(as_numbers(factor) <= 0, factor, "is not positive", "Correct these rows.")


def _factor_axis(factor: pd.Series, name: str, rates: Rates) -> TableAxis:
    """Return the axis that the index level `name` of the factors defines."""
    column = pd.Series(factor.index.get_level_values(name), factor.index, name=name)
    if name in rates.strata:
        return TableAxis(list(rates.strata[name]), match_levels(column, name, rates.strata[name]))
    if name not in ("age", "year"):
        return stratum_axis(column)
    axis = age_axis(column) if name == "age" else year_axis(column)
    first = rates.ages[0] if name == "age" else rates.years[0]
    if axis.labels[0] > first:
        remedy = f"Add a factor, such as 1, from {name} {first:g}, where the table starts."
        reject(axis.positions == 0, column, "of the factors starts late", remedy)
    return axis
