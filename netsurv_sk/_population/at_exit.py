"""Patients who have no rate table, but only their own population hazard where follow-up ends."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from netsurv_sk._core.arrays import Floats, Ints
from netsurv_sk._core.errors import InputError
from netsurv_sk._population.people import Population

NO_TABLE = (
    "This needs a whole rate table, with each patient's age and date, and RatesAtExit has the "
    "rates at exit alone. With it, use a model's net survival and excess hazard, with no period or "
    "max_age. Otherwise give a table as `rate_table`."
)
EXIT, ENTRY = 0, 1  # the columns of `times` and `cumulative`


class AtExit(Population):
    """As much of a `Population` as a model's likelihood needs. Anything more raises an error.

    Attributes
    ----------
    rate : array of shape (n_rows,)
        The population hazard at exit, per time unit.
    times : array of shape (n_rows, 2)
        The times of exit and of entry.
    cumulative : array of shape (n_rows, 2), or None
        The cumulative population hazard at those times, if it was given.
    """

    has_table = False
    rate: Floats
    times: Floats
    cumulative: Floats | None

    def __init__(self, rate: Floats, times: Floats, cumulative: Floats | None, unit: str) -> None:
        # The base class is frozen, so its attributes cannot be assigned.
        self.__dict__.update(rate=rate, times=times, cumulative=cumulative, time_unit=unit)

    def __getattr__(self, name: str) -> Any:
        """Tell the user what is lacking when something asks for the rate table."""
        if name in ("rates", "age", "day", "stratum"):
            raise InputError(NO_TABLE, argument="rate_table")
        return object.__getattribute__(self, name)

    def __len__(self) -> int:
        return len(self.rate)

    def __repr__(self) -> str:
        return f"AtExit({len(self)} rows)"

    def map_columns(self, function: Callable[[np.ndarray], np.ndarray]) -> AtExit:
        cumulative = None if self.cumulative is None else function(self.cumulative)
        return AtExit(function(self.rate), function(self.times), cumulative, self.time_unit)

    def with_exits_of(self, last: Ints) -> AtExit:
        """Return rows that keep their own entries, and take the exits of the rows `last`."""
        joined = self.map_columns(lambda column: column[last])
        joined.times[:, ENTRY] = self.times[:, ENTRY]
        if joined.cumulative is not None and self.cumulative is not None:
            joined.cumulative[:, ENTRY] = self.cumulative[:, ENTRY]
        return joined

    def scaled(self, factor: float) -> AtExit:
        cumulative = None if self.cumulative is None else factor * self.cumulative
        return AtExit(factor * self.rate, self.times, cumulative, self.time_unit)

    def hazard(self, time: Floats | float = 0.0) -> Floats:
        """Return the hazard at exit, whatever the `time`: only deaths need it, at their exits."""
        return self.rate.copy()

    def cumulative_hazard_and_highest_rate(self, time: Floats) -> tuple[Floats, Floats]:
        """Return Λ_Pi at each row's `time`, which must be its exit or entry, and its yearly rate.

        The rate at exit stands in for the highest. If Λ_Pi was not given it is taken as 0, since
        under independence it only adds a constant to the log-likelihood.
        """
        yearly_rate = self.rate * self.per_year
        if self.cumulative is None:
            return np.zeros(len(self)), yearly_rate
        matches = np.abs(self.times - time[:, None]) <= 1e-9 * max(self.times.max(initial=0), 1)
        if not matches.any(axis=1).all():
            raise InputError(
                "Follow-up is cut where RatesAtExit's `cumulative` is not known. Cut it beforehand "
                "and give the hazards at the cut, or leave out `cumulative`, or give a rate table."
            )
        at_exit, at_entry = self.cumulative.T
        return np.where(matches[:, EXIT], at_exit, at_entry), yearly_rate

    def require_cumulative(self, purpose: str) -> None:
        if self.cumulative is None:
            raise InputError(
                f"{purpose} needs each patient's cumulative population hazard too. Name its column "
                "as RatesAtExit(..., cumulative=...), or give a rate table.",
                argument="rate_table",
            )
