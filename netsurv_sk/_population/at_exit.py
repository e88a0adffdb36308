"""Patients with no rate table, but their own population hazard where follow-up ends."""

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


class AtExit(Population):
    """`hazards` is Λ_P at each of `times`, exit and entry; None where it was not given."""

    has_table = False
    rate: Floats
    times: Floats
    hazards: Floats | None

    def __init__(self, rate: Floats, times: Floats, hazards: Floats | None, unit: str) -> None:
        self.__dict__.update(rate=rate, times=times, hazards=hazards, time_unit=unit)

    def __getattr__(self, name: str) -> Any:
        if name in ("rates", "age", "day", "stratum"):
            raise InputError(NO_TABLE, argument="rate_table")
        return object.__getattribute__(self, name)

    def __len__(self) -> int:
        return len(self.rate)

    def __repr__(self) -> str:
        return f"AtExit({len(self)} rows)"

    def rearranged(self, move: Callable[[np.ndarray], np.ndarray]) -> AtExit:
        hazards = None if self.hazards is None else move(self.hazards)
        return AtExit(move(self.rate), move(self.times), hazards, self.time_unit)

    def continued(self, last: Ints) -> AtExit:
        joined = self.rearranged(lambda column: column[last])
        joined.times[:, 1] = self.times[:, 1]
        if joined.hazards is not None and self.hazards is not None:
            joined.hazards[:, 1] = self.hazards[:, 1]
        return joined

    def scaled(self, factor: float) -> AtExit:
        hazards = None if self.hazards is None else factor * self.hazards
        return AtExit(factor * self.rate, self.times, hazards, self.time_unit)

    def hazard(self, time: Floats | float = 0.0) -> Floats:
        """Only deaths need it, and a death is never cut short."""
        return self.rate.copy()

    def cumulative_hazard_and_highest_rate(self, time: Floats) -> tuple[Floats, Floats]:
        """Without `hazards` it is taken as 0: under independence it moves no estimate."""
        if self.hazards is None:
            return np.zeros(len(self)), self.rate * self.per_year
        known = np.abs(self.times - time[:, None]) <= 1e-9 * max(self.times.max(initial=0), 1)
        if not known.any(axis=1).all():
            raise InputError(
                "Follow-up is cut where RatesAtExit's `cumulative` is not known. Cut it beforehand "
                "and give the hazards at the cut, or leave out `cumulative`, or give a rate table."
            )
        return np.where(
            known[:, 0], self.hazards[:, 0], self.hazards[:, 1]
        ), self.rate * self.per_year

    def require_cumulative(self, purpose: str) -> None:
        if self.hazards is None:
            raise InputError(
                f"{purpose} needs each patient's cumulative population hazard too. Name its column "
                "as RatesAtExit(..., cumulative=...), or give a rate table.",
                argument="rate_table",
            )
