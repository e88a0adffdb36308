"""Checking a life table's columns against the hazard that its own survivors imply.

With l(x) survivors at age x, and n years to the next age, the hazard in that band is

    h(x) = (log l(x) - log l(x + n)) / n.

A table that gives the deaths d(x) instead has l(x) = l(0) - Σ_{y < x} d(y). A column that is read
rightly must give about the same hazard, which settles whether it is a rate or a probability, per
person or per 1,000, and per year or per band.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from netsurv_sk._core.arrays import Bools, Floats
from netsurv_sk._core.units import DAYS_PER_YEAR
from netsurv_sk._files.rates.vocabulary import (
    MEASURE,
    VALUE,
    MortalityMeasure,
    count_of,
    measure_of,
    symbol_of,
)
from netsurv_sk._files.text import to_number
from netsurv_sk._rates.long_frame import band_widths

# Median relative errors of a column that agrees.
ROUNDING_ERROR = 0.003  # from the rounding of its digits alone
SMOOTHING_ERROR = 0.15  # from smoothing, or from another convention
MAX_TABLES = 24  # of a file's years and strata, evenly spread, which are plenty for a median


def to_hazard(values: Floats, measure: MortalityMeasure, widths: Floats) -> Floats:
    """Return the hazard per year of `values` in age bands of these `widths`, all of shape (n,).

    It is -log(1 - q) or -log p for a probability, and NaN where death is certain, as in the open
    last band.
    """
    hazard = values / measure.scale
    if measure.kind != "rate":
        with np.errstate(divide="ignore", invalid="ignore"):
            hazard = -np.log1p(-hazard) if measure.kind == "qx" else -np.log(hazard)
        hazard[np.isinf(hazard)] = np.nan
    if measure.per == "band":
        return hazard / widths
    return hazard * DAYS_PER_YEAR if measure.per == "day" else hazard


def to_fraction(cell: str) -> float | None:
    """Read a rate or a percentage. These stay below 1,000, so any comma or point is decimal."""
    number = to_number(cell.removesuffix("%").strip().replace(",", "."), ".")
    return number / 100 if number and cell.endswith("%") else number


class Agreement(NamedTuple):
    """A way to read a column, and the median relative error of the hazard that it then gives."""

    error: float
    measure: MortalityMeasure


class SurvivorCheck:
    """A sample of a file's columns side by side, and the hazard that they should give.

    `survivors` is the name of the column l(x), if there is one. `reference` is that of the column
    which the others are checked against, l(x) or d(x), or None if none can serve.
    """

    def __init__(self, long: pd.DataFrame) -> None:
        self._cells = _sample_of_tables(long)  # text, of shape (n_rows, n_measures)
        self._ages = self._cells.index.get_level_values("age").to_numpy()
        all_ages = np.unique(long["age"])
        self._widths = band_widths(all_ages)[np.searchsorted(all_ages, self._ages)]
        self._decimal_mark = "."  # of the columns of counts, which may group their thousands
        self._hazard = np.full(len(self._ages), np.nan)

        self.survivors = self._find_survivors()
        deaths = next((name for name in self._cells if symbol_of(name) == "d"), None)
        self.reference = self.survivors or deaths
        if self.survivors:
            self._hazard = self._hazard_of(self._read_survivors(self.survivors))
        elif deaths:
            self._hazard = self._hazard_of(self._survivors_from_deaths(deaths))
        if not self._rows_to_compare().any():
            self.reference = None

    def take_hazard_from(self, name: str, measure: MortalityMeasure) -> None:
        """Compare with this column from now on, for want of a `reference`."""
        self._hazard = to_hazard(self._numbers(name, None), measure, self._widths)

    def best_reading(self, name: str, measures: Iterable[MortalityMeasure]) -> Agreement:
        """Return the one of the `measures` under which the column `name` agrees best."""
        fractions = self._numbers(name, None)
        counts = self._numbers(name, self._decimal_mark)
        rows = self._rows_to_compare() & (self._cells[name].to_numpy() != "")

        def agreement(measure: MortalityMeasure) -> Agreement:
            if not rows.any():
                return Agreement(np.inf, measure)
            hazard = to_hazard(counts if measure.scale > 1000 else fractions, measure, self._widths)
            errors = np.abs(hazard[rows] / self._hazard[rows] - 1)
            return Agreement(float(np.median(np.nan_to_num(errors, nan=np.inf))), measure)

        return min(map(agreement, measures), key=lambda each: each.error)

    def _rows_to_compare(self) -> Bools:
        """Prefer old ages, where a probability differs from a rate, but leave out the oldest.

        There, and among the young, rounded survivors give too rough a hazard.
        """
        usable = (self._ages > 0) & (self._hazard > 0.002) & (self._hazard < 0.3)
        old = usable & (self._hazard > 0.02)
        if old.sum() >= 5:
            return old
        return usable if usable.sum() > 1 else np.zeros_like(usable)

    def _find_survivors(self) -> str | None:
        """Find l(x) by its name, or as the one column that starts at a power of ten and falls."""
        for name in self._cells:
            if count_of(name) == "survivors":
                return name
        unknown = [n for n in self._cells if not (symbol_of(n) or measure_of(n) or count_of(n))]
        radixes = {10.0**power for power in range(3, 8)}
        found = [
            name
            for name in unknown
            if radixes & {to_number(self._cells[name].iloc[0], mark) for mark in ".,"}
            and min(self._n_impossible_survivors(name, mark) for mark in ".,") == 0
        ]
        return found[0] if len(found) == 1 else None

    def _n_impossible_survivors(self, name: str, mark: str) -> int:
        """Count the cells that are unreadable, or rise with age, with this decimal `mark`."""
        values = self._series(name, mark)
        is_unreadable = values.isna() & self._cells[name].str.contains(r"\d")
        return int(is_unreadable.sum() + (values.groupby("table").diff() > 0).sum())

    def _read_survivors(self, name: str) -> pd.Series:
        self._decimal_mark = min(".,", key=lambda mark: self._n_impossible_survivors(name, mark))
        return self._series(name, self._decimal_mark)

    def _survivors_from_deaths(self, name: str) -> pd.Series:
        """Return l(x) from the column d(x), or NaN if the table does not start at birth."""

        def n_jumps(mark: str) -> float:
            # Misread thousands make neighbouring ages differ a thousandfold.
            deaths = self._series(name, mark)
            return deaths.isna().sum() + (np.log(deaths.where(deaths > 0)).diff().abs() > 5).sum()

        self._decimal_mark = min(".,", key=n_jumps)
        deaths = self._series(name, self._decimal_mark).fillna(0)
        if self._ages.min() != 0:
            return deaths * np.nan
        # All who are born die, in the table or after it. So l(0) is the next power of ten.
        # The 0.01 lets rounded deaths add up to about 2% more than that.
        by_table = deaths.groupby("table")
        radix = 10 ** np.ceil(np.log10(by_table.transform("sum").clip(1e-9)) - 0.01)
        return radix - by_table.cumsum() + deaths

    def _hazard_of(self, survivors: pd.Series) -> Floats:
        log_survivors = np.log(survivors.where(survivors > 0))
        return log_survivors.groupby("table").diff(-1).to_numpy() / self._widths

    def _series(self, name: str, mark: str) -> pd.Series:
        return pd.Series(self._numbers(name, mark), self._cells.index)

    def _numbers(self, name: str, mark: str | None) -> Floats:
        """Return a column's numbers, or NaN. With no `mark`, they are read as fractions."""
        positions, cells = pd.factorize(self._cells[name])
        numbers = [to_number(cell, mark) if mark else to_fraction(cell) for cell in cells]
        return np.array(numbers, dtype=np.float64)[positions]


def _sample_of_tables(long: pd.DataFrame) -> pd.DataFrame:
    """Return a column for each measure, indexed by "table" and "age".

    A table here is one year, sex and stratum. At most `MAX_TABLES` of them are kept.
    """
    keys = [name for name in ("year", "sex") if name in long]
    # The other strata are not known yet, but they come in the same order under each measure.
    stratum = long.groupby([MEASURE, "age", *keys], dropna=False).cumcount().to_numpy()
    table = long.assign(repeat=stratum).groupby([*keys, "repeat"], dropna=False).ngroup()
    sampled = np.linspace(0, table.max(), MAX_TABLES).round()
    rows = long.assign(table=table.to_numpy())[table.isin(sampled).to_numpy()]
    return rows.pivot(index=["table", "age"], columns=MEASURE, values=VALUE).fillna("")
