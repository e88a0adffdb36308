"""The arrays behind a rate table."""

import hashlib
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from netsurv_sk._core.arrays import Floats, Ints
from netsurv_sk._core.caching import cached_property
from netsurv_sk._core.units import DAYS_PER_YEAR, decimal_year_to_days
from netsurv_sk._population.lexis import Lexis, make_axis

LONG_GAP = 5  # years: periods that start further apart count among a table's `gaps`


def cell_of(starts: ArrayLike, values: ArrayLike) -> Ints:
    """Return the cell of an axis in which each value falls. The edge cells extend outwards."""
    return np.maximum(np.searchsorted(np.asarray(starts), np.asarray(values), "right") - 1, 0)


class Rates:
    """A population's hazards per year. They are never changed, and compare by their content.

    Attributes
    ----------
    ages, years : arrays
        The first age of each age group, and the first calendar year of each period.
    strata : dict
        The levels of each further axis, such as sex, by its name.
    values : array of shape (*strata, n_years, n_ages)
    """

    def __init__(
        self, ages: Floats, years: Floats, strata: Mapping[str, Sequence[Hashable]], values: Floats
    ) -> None:
        # Adding 0.0 makes a copy and turns -0.0 into 0.0, so that equal tables have equal bytes.
        self.ages = ages + 0.0
        self.years = years + 0.0
        self.values = np.ascontiguousarray(values) + 0.0
        self.strata: dict[str, tuple[Any, ...]] = {
            name: tuple(levels) for name, levels in strata.items()
        }

    @cached_property
    def lexis(self) -> Lexis:
        """The table as compiled code reads it, with its strata flattened."""
        years = make_axis(decimal_year_to_days(self.years) / DAYS_PER_YEAR)
        return Lexis(make_axis(self.ages), years, self.values.reshape(-1, *self.values.shape[-2:]))

    @cached_property
    def lowest(self) -> float:
        """The lowest rate, which is negative only in a difference of two tables."""
        return self.values.min()

    @cached_property
    def highest(self) -> float:
        """The highest rate."""
        return self.values.max()

    @cached_property
    def year_range(self) -> tuple[float, float]:
        """The first year covered, and the first one after.

        The table does not say when its last period ends, so that is given the shortest's length.
        """
        lengths = np.diff(self.years)
        return self.years[0], self.years[-1] + (lengths.min() if len(lengths) else 1)

    @cached_property
    def day_range(self) -> Floats:
        """`year_range`, in days since 1970-01-01."""
        return decimal_year_to_days(np.array(self.year_range))

    @cached_property
    def gaps(self) -> Floats:
        """The starts of consecutive periods that are far apart and differ in rates: (n_gaps, 2)."""
        differ = np.diff(self.lexis.rates, axis=1).any(axis=(0, 2))
        before_gap = np.flatnonzero((np.diff(self.years) > LONG_GAP) & differ)
        return self.years[np.add.outer(before_gap, [0, 1])]

    def cells(self, strata: Any, years: Floats, ages: Floats) -> Floats:
        """Return the rates of some flattened `strata`: (len(strata), len(years), len(ages))."""
        return self.lexis.rates[
            np.ix_(strata, cell_of(self.years, years), cell_of(self.ages, ages))
        ]

    def interpolated(self) -> "Rates":
        """Return rates for every whole year between the first and the last.

        Their logarithm is linear in the year, or the rate itself where either neighbour is 0.
        """
        years = np.union1d(self.years, np.arange(np.ceil(self.years[0]), self.years[-1]))
        position = np.interp(years, self.years, np.arange(len(self.years)))
        before = self.values[..., np.floor(position).astype(int), :]
        after = self.values[..., np.ceil(position).astype(int), :]
        share = (position % 1)[:, None]
        positive = (before > 0) & (after > 0)
        ratio = np.divide(after, before, out=np.ones_like(after), where=positive)
        values = np.where(positive, before * ratio**share, before + share * (after - before))
        return Rates(self.ages, years, self.strata, values)

    @cached_property
    def _digest(self) -> bytes:
        axes = repr((self.ages.tolist(), self.years.tolist(), self.strata))
        return hashlib.sha256(axes.encode() + self.values.tobytes()).digest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Rates) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """Share the rates, which never change, among the clones of an estimator."""
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the arrays without what has been cached from them."""
        return Rates, (self.ages, self.years, self.strata, self.values)
