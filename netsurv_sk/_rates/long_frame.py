"""Converting a long frame, with one row for each cell, to a complete grid of hazards per year."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from netsurv_sk._columns.checks import as_numbers, non_negative, reject, reject_missing
from netsurv_sk._columns.labels import SEXES, is_sex, normalized_label
from netsurv_sk._columns.rows import as_pandas, named_column
from netsurv_sk._columns.spellings import FIRST_YEAR, LAST_YEAR
from netsurv_sk._columns.units import OLDEST
from netsurv_sk._core.arrays import Floats, Ints
from netsurv_sk._core.errors import InputError, check_choice, listing
from netsurv_sk._population.rates import Rates

VALUE_COLUMNS = ("rate", "qx", "prob")
STORED_RATE = "rate_per_year"  # what `RateTable.to_csv` calls the rate


class TableAxis(NamedTuple):
    """The sorted labels of one axis, and the position of each row of a frame among them."""

    labels: list[Any]
    positions: Ints


def to_grid(frame: pd.DataFrame, per: str | None = None) -> Rates:
    """Return the rates in a frame such as `RateTable.from_frame` takes."""
    check_choice(per, "per", (None, "year", "band"))
    frame = as_pandas(frame).rename(columns={STORED_RATE: "rate"})
    present = [name for name in VALUE_COLUMNS if name in frame.columns]
    if len(present) != 1 or frame.empty:
        raise InputError(
            "A rate table needs rows, and exactly one of the columns 'rate' (hazard per year), "
            "'qx' (probability of dying) and 'prob' (probability of surviving). "
            f"This frame has {len(frame)} rows and the columns {listing(frame.columns)}."
        )
    age_column = named_column(frame, "age", "A rate table needs it.")
    year_column = named_column(frame, "year", "A rate table needs it.")
    age, year = age_axis(age_column), year_axis(year_column)
    strata = {
        str(name): stratum_axis(named_column(frame, name))
        for name in frame.columns
        if name not in ("age", "year", *VALUE_COLUMNS)
    }
    axes = {**strata, "year": year, "age": age}
    values = named_column(frame, present[0])
    cells = cell_of_each_row(axes, values, "The rate table")

    ages, years = np.array(age.labels), np.array(year.labels)
    rates = np.empty(len(frame))
    rates[cells] = _yearly_hazard(values, band_widths(ages)[age.positions], per)
    levels = {name: axis.labels for name, axis in strata.items()}
    return Rates(ages, years, levels, rates.reshape([len(axis.labels) for axis in axes.values()]))


def age_axis(column: pd.Series) -> TableAxis:
    """Return the axis of a column of the ages at which cells start."""
    ages = non_negative(column)
    reject(ages > 2 * OLDEST, column, "is not an age in years", "Convert it to years.")
    return _numeric_axis(ages)


def year_axis(column: pd.Series) -> TableAxis:
    """Return the axis of a column of the years in which cells start."""
    years = as_numbers(column)
    is_outside = (years < FIRST_YEAR) | (years > LAST_YEAR)
    reject(is_outside, column, "is not a calendar year", "Give years such as 1995.")
    return _numeric_axis(years)


def _numeric_axis(values: Floats) -> TableAxis:
    starts, positions = np.unique(values, return_inverse=True)
    if len(starts) >= 2**16:
        raise InputError("A rate table can have up to 65,535 ages and years. Use wider cells.")
    return TableAxis(starts.tolist(), positions)


def stratum_axis(column: pd.Series) -> TableAxis:
    """Return the axis of a stratum. Its levels are sorted, so the rows' order does not matter."""
    reject_missing(column)
    column = column.astype(object)
    if is_sex(str(column.name)):
        meanings = {label: normalized_label("sex", label) for label in column.unique()}
        spellings = {k: sex if sex in SEXES.values() else k for k, sex in meanings.items()}
        column = column.map(spellings)
    positions, found = pd.factorize(column, sort=True)
    labels = [label.item() if isinstance(label, np.generic) else label for label in found]
    if all(isinstance(label, str | int | float) for label in labels):
        return TableAxis(labels, positions)
    # Dates, intervals and the like can be stored only as text.
    return stratum_axis(column.astype(str))


def cell_of_each_row(axes: dict[str, TableAxis], values: pd.Series, what: str) -> Ints:
    """Return each row's position in the flattened grid, which the rows must fill exactly once.

    Errors name the rows of `values`, and call the whole `what`.
    """
    shape = [len(axis.labels) for axis in axes.values()]
    n_cells = np.prod(shape, dtype=float)  # which may be too large for an integer
    advice = (
        f"The axes are {listing(axes)}: give one row for each combination, and drop any column "
        "that is not an axis."
    )
    if n_cells > 2**62:
        raise InputError(f"{what} has gaps: most of its cells have no row. {advice}")
    cells = np.ravel_multi_index([axis.positions for axis in axes.values()], shape)
    reject(
        pd.Series(cells).duplicated(keep=False).to_numpy(),
        values,
        "is given twice for one cell (duplicate rows)",
        "Remove the duplicates, or add the column that tells them apart.",
    )
    if len(cells) == n_cells:
        return cells

    def describe(cell: int) -> str:
        positions = zip(axes.items(), np.unravel_index(cell, shape), strict=True)
        return ", ".join(f"{name}={axis.labels[k]}" for (name, axis), k in positions)

    # The first three missing cells are among this many, so the whole grid need not be built.
    first_cells = np.arange(min(n_cells, len(cells) + 3), dtype=np.int64)
    examples = "; ".join(map(describe, np.setdiff1d(first_cells, cells)[:3]))
    raise InputError(
        f"{what} has gaps: {n_cells - len(cells):,.0f} of its cells are missing, "
        f"such as {examples}. {advice}"
    )


def band_widths(ages: Floats) -> Floats:
    """Return the width of each age band. The open last one is as wide as the one before it."""
    steps = np.diff(ages)
    return np.append(steps, steps[-1] if len(steps) else 1.0)


def _yearly_hazard(column: pd.Series, width: Floats, per: str | None) -> Floats:
    """Return "rate" as it is, or -log(1 - qx) or -log(prob), over the band's `width` if asked."""
    values = non_negative(column)
    if column.name == "rate":
        if per == "band":
            raise InputError("per='band' applies to 'qx' and 'prob'; 'rate' is always per year.")
        return values
    reject(values > 1, column, "is above 1", "Give probabilities, or name the column 'rate'.")
    reject(
        values == (1 if column.name == "qx" else 0),
        column,
        "makes death certain, an infinite hazard,",
        "Remove the open last age group (the one before it then extends), or give 'rate'.",
    )
    if per is None and (width != 1).any():
        raise InputError(
            f"The age bands are not all one year wide, so {column.name!r} may cover one year or "
            "the whole band. Say which with per='year' or per='band'."
        )
    hazard = -np.log1p(-values) if column.name == "qx" else -np.log(values)
    return hazard / width if per == "band" else hazard
