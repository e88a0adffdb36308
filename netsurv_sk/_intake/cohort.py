"""From users' columns to a checked cohort."""

import copy
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import pandas as pd

from netsurv_sk._cohort import UNKNOWN_CAUSE, Cohort
from netsurv_sk._columns.checks import flags, non_negative, reject, reject_missing
from netsurv_sk._columns.rows import Rows
from netsurv_sk._columns.units import check_follow_up
from netsurv_sk._core.arrays import Bools, Floats, Ints
from netsurv_sk._core.errors import EstimateWarning, InputError, warn
from netsurv_sk._intake.coarse import warn_if_coarse
from netsurv_sk._intake.limits import Limits
from netsurv_sk._intake.period import within_period
from netsurv_sk._population.people import Population
from netsurv_sk._rates.transformer import RateTableLike, read_population

TIED = 1e-11  # of the longest time; differences of decimal years err by less
FEWEST_CLUSTERS = 20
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
        self.rows, self.period, self.limits = Rows(covariates), period, Limits()
        self.timing: Callable[[Cohort], Cohort] = warn_if_coarse
        given = {"event_observed": event_observed, **columns}
        self._given = {"durations": durations} | {k: v for k, v in given.items() if v is not None}

    def __contains__(self, argument: str) -> bool:
        return argument in self._given

    def __getitem__(self, argument: str) -> pd.Series:
        return self.rows.column(self._given[argument], argument)

    def limited(self, max_age: Any, max_time: Any) -> Self:
        """The same patients, under these limits too."""
        patients = copy.copy(self)
        patients.limits = self.limits.within(max_age, max_time)
        return patients

    def timed(self, timing: Callable[[Cohort], Cohort]) -> Self:
        """The same patients, for a method that has its own way with coarse times."""
        patients = copy.copy(self)
        patients.timing = timing
        return patients

    def outcomes(self) -> list[pd.Series]:
        """The columns that are no covariates."""
        return [self[argument] for argument in self._given]


def split_outcome(y: Any, **given: Any) -> dict[str, Any]:
    """The arguments that a structured (event, time) array holds, joined with those `given`."""
    names = getattr(getattr(y, "dtype", None), "names", None) or ()
    further = [name for name in names if name in ("cause", "entry")]
    outcome = [name for name in names if name not in further]
    if len(outcome) != 2 or y.dtype[outcome[0]].kind != "b":
        raise InputError(
            "With a 2-D X, y must be a structured array of (event, time), the event first and "
            "boolean, as from `sksurv.util.Surv.from_arrays(event, time)`; it may also have the "
            "fields 'cause' and 'entry'. Or call `fit(durations, event_observed, covariates)`.",
            argument="y",
        )
    if twice := [name for name in further if given.get(name) is not None]:
        raise InputError(
            f"`{twice[0]}` is both an argument and a field of y: give only one.", argument=twice[0]
        )
    return (
        given
        | {"durations": y[outcome[1]], "event_observed": y[outcome[0]]}
        | {name: y[name] for name in further}
    )


def build_cohort(
    patients: Patients, rate_table: RateTableLike, *, unknown_causes: bool = False
) -> Cohort:
    """Check users' columns and gather them, every row kept. Nothing given is changed."""
    population = place_rows(patients.rows, rate_table)
    times = patients["durations"]
    time = non_negative(times, "Follow-up counts from diagnosis: correct these rows.")
    check_follow_up(times, time, population.age, population.time_unit)
    event = np.ones(len(time), dtype=bool)
    if "event_observed" in patients:
        event = flags(patients["event_observed"], "a death from any cause")
    count = non_negative(patients["weights"]) if "weights" in patients else np.ones(len(time))
    more: dict[str, Any] = {}
    if "entry" in patients:
        more["entry"] = non_negative(
            patients["entry"], "Entry counts from diagnosis: use 0 for no delay."
        )
    if "cause" in patients:
        more["cause"] = _read_cause(patients["cause"], event, unknown_causes)
    if "sampling_weights" in patients:
        more["scale"] = non_negative(patients["sampling_weights"])
        count *= more["scale"] > 0
    if "cluster" in patients:
        more["cluster"] = _read_cluster(patients["cluster"])
    cohort = patients.timing(_tied(Cohort(time, event, population, count, **more)))
    if "entry" in patients:
        cohort = _checked_entry(cohort, patients["entry"])
    if not cohort.ever_at_risk().any():
        raise InputError("Nobody is ever at risk: each row has weight 0 or leaves as it enters.")
    if population.rates.highest * time.max() / population.per_year > MOST_HAZARD:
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


def warn_of_fractions(patients: Patients, cohort: Cohort) -> None:
    """Weights that are no counts were probably meant as sampling weights."""
    if "weights" in patients and not cohort.is_sample and cohort.has_fractions:
        warn(
            "The weights are not whole numbers, but count as numbers of patients, so standard "
            "errors and tests are wrong if they come from sampling or a propensity score.",
            advice="Give those as {sampling_weights}.",
        )


def _tied(cohort: Cohort) -> Cohort:
    """Times that differ by rounding alone, as 0.3 and 0.1 + 0.2 do, become the first of them."""
    knots = cohort.knots
    apart = knots[1:] - knots[:-1] > TIED * max(knots[-1], cohort.population.per_year)
    if apart.all():
        return cohort
    firsts = knots[np.append(True, apart)]

    def tie(times: Floats) -> Floats:
        moved = np.flatnonzero(pd.Index(times).isin(knots[1:][~apart]))  # by hashing, not sorting
        times[moved] = firsts[np.searchsorted(firsts, times[moved]) - 1]
        return times

    entry = None if cohort.entry is None else tie(cohort.entry)
    return cohort.but(time=tie(cohort.time), entry=entry, knots=firsts)


def _checked_entry(cohort: Cohort, column: pd.Series) -> Cohort:
    entry, time = np.asarray(cohort.entry), cohort.time
    reject(entry > time, column, "is after the end of follow-up", "Correct or remove these rows.")
    reject(
        (entry == time) & (entry > 0) & cohort.event,
        column,
        "equals the time of death",
        "A patient is at risk only after entry: let these enter earlier, or remove them.",
    )
    return cohort if entry.any() else cohort.but(entry=None)


def _read_cause(column: pd.Series, event: Bools, may_be_unknown: bool) -> Ints:
    known = column.notna().to_numpy()
    if not may_be_unknown:
        reject(event & ~known, column, "is missing for a death", "Give the cause of every death.")
    cause = np.where(event & ~known, UNKNOWN_CAUSE, 0).astype(np.int8)
    cause[known] = flags(column[known], "a death from the disease")
    reject(
        (cause > 0) & ~event, column, "reports a death for a survivor", "Check the status there."
    )
    return cause


def _read_cluster(column: pd.Series) -> Ints:
    reject_missing(column)
    codes, labels = pd.factorize(column)
    if len(labels) < FEWEST_CLUSTERS:
        facts = f"{column.name!r} has only {len(labels)} cluster{'s' * (len(labels) > 1)}"
        if len(labels) < 2:
            raise InputError(f"{facts}, which gives no variance. Leave it out.", argument="cluster")
        warn(
            f"{facts}. With fewer than {FEWEST_CLUSTERS}, robust standard errors are too small.",
            EstimateWarning,
        )
    return codes
