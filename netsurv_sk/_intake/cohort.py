"""From users' columns to a checked cohort."""

from typing import Any

import numpy as np
import pandas as pd

from netsurv_sk._cohort import Cohort
from netsurv_sk._columns.checks import flags, non_negative, reject
from netsurv_sk._columns.rows import Rows
from netsurv_sk._columns.units import check_follow_up
from netsurv_sk._core.arrays import Bools, Floats
from netsurv_sk._core.errors import InputError
from netsurv_sk._intake.period import within_period
from netsurv_sk._population.people import Population
from netsurv_sk._rates.transformer import RateTableLike, read_population

MOST_HAZARD = 300  # the square of the weight exp(300) still fits a float


class Patients:
    """The covariates, and the other arguments that give one value per patient."""

    def __init__(
        self,
        covariates: Any,
        durations: Any,
        event_observed: Any,
        *,
        period: Any = None,
        **columns: Any,
    ) -> None:
        self.rows, self.period = Rows(covariates), period
        given = {"event_observed": event_observed, **columns}
        self._given = {"durations": durations} | {k: v for k, v in given.items() if v is not None}

    def __contains__(self, argument: str) -> bool:
        return argument in self._given

    def __getitem__(self, argument: str) -> pd.Series:
        return self.rows.column(self._given[argument], argument)

    def outcomes(self) -> list[pd.Series]:
        """The columns that are no covariates."""
        return [self[argument] for argument in self._given]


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


def build_cohort(patients: Patients, rate_table: RateTableLike) -> Cohort:
    """Check users' columns and gather them, every row kept. Nothing given is changed."""
    population = place_rows(patients.rows, rate_table)
    times = patients["durations"]
    time = non_negative(times, "Follow-up counts from diagnosis: correct these rows.")
    check_follow_up(times, time, population.age, population.time_unit)
    event = np.ones(len(time), dtype=bool)
    if "event_observed" in patients:
        event = flags(patients["event_observed"], "a death from any cause")
    count = non_negative(patients["weights"]) if "weights" in patients else np.ones(len(time))
    entry = _read_entry(patients["entry"], time, event) if "entry" in patients else None
    cause = _read_cause(patients["cause"], event) if "cause" in patients else None
    cohort = Cohort(time, event, population, count, entry, cause=cause)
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
    return cohort if patients.period is None else within_period(cohort, patients.period)


def place_rows(rows: Rows, rate_table: RateTableLike) -> Population:
    if not len(rows.frame):
        raise InputError("The cohort has no rows.")
    return read_population(rows.frame, rate_table)


def read_weights(rows: Rows, weights: Any) -> Floats:
    """How many patients each row stands for."""
    if weights is None:
        return np.ones(len(rows.frame))
    return non_negative(rows.column(weights, "weights"))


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
