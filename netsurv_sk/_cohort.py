"""A validated cohort: plain arrays, one row per patient, in one time unit."""

from __future__ import annotations

import copy
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from netsurv_sk._columns.checks import flags, non_negative, reject
from netsurv_sk._columns.rows import Rows
from netsurv_sk._columns.units import check_follow_up
from netsurv_sk._core.arrays import Bools, Floats
from netsurv_sk._core.errors import InputError
from netsurv_sk._core.units import ROUNDING
from netsurv_sk._population.people import Population
from netsurv_sk._rates.transformer import RateTableLike, read_population

MOST_HAZARD = 300  # the square of the weight exp(300) still fits a float


@dataclass(frozen=True, eq=False)
class Cohort:
    """Follow-up, and each patient's place in the rate table."""

    time: Floats
    event: Bools
    population: Population
    count: Floats  # how many patients each row stands for
    entry: Floats | None = None
    scale: Floats | None = None  # sampling weights, which enter variances squared
    cause: Bools | None = None  # deaths reported as due to the disease
    potential: Floats | None = None  # how long each could have been followed, had they lived
    incident: Bools | None = None  # the rows that show the case mix at diagnosis, if not all do
    design: Floats | None = None  # a regression's covariates

    def __len__(self) -> int:
        return len(self.time)

    @property
    def weight(self) -> Floats:
        """Each row's weight in an estimate."""
        return self.count if self.scale is None else self.count * self.scale

    @property
    def squared_weight(self) -> Floats:
        """Each row's weight in a variance."""
        return self.count if self.scale is None else self.count * self.scale**2

    @cached_property
    def knots(self) -> Floats:
        """Zero, and every time at which someone enters or leaves."""
        columns = [self.time] if self.entry is None else [self.time, self.entry]
        return np.unique(np.concatenate([[0.0], *map(_thinned, columns)]))

    @cached_property
    def exposure(self) -> tuple[Floats, Floats]:
        """Cumulative population hazard at exit, and the highest rate met before it."""
        return self.population.exposure(self.time)

    @cached_property
    def hazard_at_entry(self) -> Floats:
        """Cumulative population hazard at entry."""
        if self.entry is None:
            return np.zeros(len(self))
        return self.population.cumulative_hazard(self.entry)

    def take(self, rows: Any) -> Cohort:
        arrays = {field.name: getattr(self, field.name) for field in fields(self)}
        return Cohort(
            population=arrays.pop("population").take(rows),
            **{name: array[rows] for name, array in arrays.items() if array is not None},
        )

    def but(self, **changes: Any) -> Cohort:
        """A copy with other weights or marks, which keeps what was worked out from the times."""
        cohort = copy.copy(self)
        cohort.__dict__.update(changes)
        return cohort

    def ever_at_risk(self) -> Bools:
        """False for a row of weight zero, and for one that leaves as it enters."""
        if self.entry is None:
            return self.count > 0
        return (self.count > 0) & ((self.entry < self.time) | (self.entry == 0))

    def observed(self) -> Cohort:
        """The rows that are ever at risk."""
        keep = self.ever_at_risk()
        return self if keep.all() else self.take(keep)

    def censored_at(self, horizon: Floats | float) -> Cohort:
        """Follow-up cut at `horizon`; a death exactly there counts."""
        within = self.time <= horizon * (1 + ROUNDING)
        if within.all():
            return self
        cause = None if self.cause is None else self.cause & within
        time = np.where(within, self.time, horizon)
        return replace(self, time=time, event=self.event & within, cause=cause).observed()


def _thinned(times: Floats) -> Floats:
    """Drop repeats by hashing, which beats sorting if a sample shows that they are common."""
    if len(times) < 2**16:
        return times
    counts = np.unique(times[:: len(times) // 4096], return_counts=True)[1]
    return pd.unique(times) if (counts > 1).sum() > 40 else times


def split_outcome(y: Any) -> tuple[Any, Any]:
    """The times and events of scikit-survival's structured (event, time) array."""
    names = getattr(getattr(y, "dtype", None), "names", None)
    if names is None or len(names) != 2 or y.dtype[0].kind != "b":
        raise InputError(
            "With a 2-D X, y must be a structured array of (event, time), the event first and "
            "boolean, as from `sksurv.util.Surv.from_arrays(event, time)`. Or call "
            "`fit(durations, event_observed, covariates)`."
        )
    return y[names[1]], y[names[0]]


def build_cohort(
    rows: Rows,
    durations: Any,
    events: Any,
    rate_table: RateTableLike,
    *,
    entry: Any = None,
    weights: Any = None,
    cause: Any = None,
) -> Cohort:
    """Check users' columns and gather them, every row kept. Nothing given is changed."""
    n = len(rows.frame)
    if n == 0:
        raise InputError("The cohort has no rows.")
    population = read_population(rows.frame, rate_table)
    times = rows.column(durations, "durations")
    time = non_negative(times, "Follow-up counts from diagnosis: correct these rows.")
    check_follow_up(times, time, population.age, population.time_unit)
    event = np.ones(n, dtype=bool)
    if events is not None:
        event = flags(rows.column(events, "event_observed"), "a death from any cause")
    count = np.ones(n) if weights is None else non_negative(rows.column(weights, "weights"))
    cohort = Cohort(
        time,
        event,
        population,
        count,
        entry=None if entry is None else _read_entry(rows.column(entry, "entry"), time, event),
        cause=None if cause is None else _read_cause(rows.column(cause, "cause"), event),
    )
    if not cohort.ever_at_risk().any():
        raise InputError("Nobody is ever at risk: each row has weight 0 or leaves as it enters.")
    if population.rates.values.max() * time.max() / population.per_year > MOST_HAZARD:
        reject(
            cohort.exposure[0] > MOST_HAZARD,
            times,
            "is longer than the rate table lets anyone live",
            "Check the unit of the times, and that the table's rates are per person and year.",
        )
    population.warn_outside_table(time, count)
    return cohort


def _read_entry(column: pd.Series, time: Floats, event: Bools) -> Floats | None:
    entry = non_negative(column, "Entry counts from diagnosis: use 0 for no delay.")
    reject(entry > time, column, "is after the end of follow-up", "Correct or remove these rows.")
    reject(
        (entry == time) & (entry > 0) & event,
        column,
        "equals the time of death",
        "A patient is at risk only after entry: let these enter earlier, or remove them.",
    )
    return entry if entry.any() else None


def _read_cause(column: pd.Series, event: Bools) -> Bools:
    known = column.notna().to_numpy()
    reject(event & ~known, column, "is missing for a death", "Give the cause of every death.")
    cause = np.zeros(len(event), dtype=bool)
    cause[known] = flags(column[known], "a death from the disease")
    reject(cause & ~event, column, "reports a death for a survivor", "Check the status there.")
    return cause
