"""From users' columns to a checked cohort."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from netsurv_sk._cohort import UNKNOWN_CAUSE, Cohort
from netsurv_sk._columns.checks import flags, non_negative, reject, reject_missing
from netsurv_sk._columns.rows import Rows
from netsurv_sk._columns.units import check_follow_up
from netsurv_sk._core.arrays import Bools, Floats, Ints
from netsurv_sk._core.errors import EstimateWarning, InputError, warn
from netsurv_sk._intake.ids import with_ids
from netsurv_sk._intake.rules import Rules
from netsurv_sk._population.at_exit import NO_TABLE
from netsurv_sk._population.people import Population
from netsurv_sk._rates.at_exit import RatesAtExit, read_at_exit
from netsurv_sk._rates.transformer import RateTableLike, read_population

TIED = 1e-11  # of the longest time; differences of decimal years err by less
FEWEST_CLUSTERS = 20
NO_ROWS = "The cohort has no rows."
MOST_HAZARD = 300  # the square of the weight exp(300) still fits a float


def build_cohort(rows: Rows, columns: Mapping[str, pd.Series], rules: Rules) -> Cohort:
    """Check users' columns and gather them, every row kept. Nothing given is changed."""
    if not len(rows.frame):
        raise InputError(NO_ROWS)
    times, more = columns["durations"], dict[str, Any]()
    time = non_negative(times, "Follow-up counts from diagnosis: correct these rows.")
    if "entry" in columns:
        remedy = "Entry counts from diagnosis: use 0 for no delay."
        more["entry"] = non_negative(columns["entry"], remedy)
    if isinstance(rules.rate_table, RatesAtExit):
        entry = more.get("entry", 0 * time)
        population: Population = read_at_exit(rows.frame, rules.rate_table, times, time, entry)
    else:
        population = place_rows(rows, rules.rate_table)
        check_follow_up(times, time, population.age, population.time_unit)
    event = np.ones(len(time), dtype=bool)
    if "event_observed" in columns:
        event = flags(columns["event_observed"], "a death from any cause")
    count = non_negative(columns["weights"]) if "weights" in columns else np.ones(len(time))
    if "cause" in columns:
        more["cause"] = _read_cause(columns["cause"], event, rules.unknown_causes)
    if "sampling_weights" in columns:
        more["sampling_weight"] = non_negative(columns["sampling_weights"])
    if "cluster" in columns:
        more["cluster"] = _read_cluster(columns["cluster"])
    cohort = _tied(Cohort(time, event, population.scaled(rules.rate_factor), count, **more))
    if "id" in columns:
        cohort = with_ids(cohort, columns["id"])
    if cohort.sampling_weight is not None:
        count *= cohort.sampling_weight > 0
    cohort = rules.timing.placed(cohort, rules.limits)
    if "entry" in columns:
        cohort = _checked_entry(cohort, columns["entry"])
    if not cohort.ever_at_risk().any():
        raise InputError("Nobody is ever at risk: each row has weight 0 or leaves as it enters.")
    if not population.has_table:
        return cohort
    if cohort.population.rates.highest * time.max() / population.per_year > MOST_HAZARD:
        reject(
            cohort.cumulative_hazard_at_exit > MOST_HAZARD,
            times,
            "is longer than the rate table lets anyone live",
            "Check the unit of the times, and that the table's rates are per person and year.",
        )
    population.warn_outside_table(
        time,
        cohort.frequency_weight
        if cohort.patient is None
        else cohort.frequency_weight * _latest(cohort),
    )
    return cohort


def _latest(cohort: Cohort) -> Bools:
    """Each patient's last row, whose time is all of their follow-up."""
    return cohort.copy_with(time=-cohort.time, entry=None).is_first_row


def place_rows(rows: Rows, rate_table: RateTableLike | RatesAtExit) -> Population:
    if not len(rows.frame):
        raise InputError(NO_ROWS)
    return in_table(rows.frame, rate_table)


def in_table(frame: pd.DataFrame, rate_table: RateTableLike | RatesAtExit) -> Population:
    """Patients placed in a whole table."""
    if isinstance(rate_table, RatesAtExit):
        raise InputError(NO_TABLE, argument="rate_table")
    return read_population(frame, rate_table)


def _tied(cohort: Cohort) -> Cohort:
    """Times that differ by rounding alone, as 0.3 and 0.1 + 0.2 do, become the first of them."""
    knots = cohort.event_times
    apart = knots[1:] - knots[:-1] > TIED * max(knots[-1], cohort.population.per_year)
    if apart.all():
        return cohort
    firsts = knots[np.append(True, apart)]

    def tie(times: Floats) -> Floats:
        moved = np.flatnonzero(pd.Index(times).isin(knots[1:][~apart]))  # by hashing, not sorting
        times[moved] = firsts[np.searchsorted(firsts, times[moved]) - 1]
        return times

    entry = None if cohort.entry is None else tie(cohort.entry)
    return cohort.copy_with(time=tie(cohort.time), entry=entry, event_times=firsts)


def _checked_entry(cohort: Cohort, column: pd.Series) -> Cohort:
    entry, time = np.asarray(cohort.entry), cohort.time
    reject(entry > time, column, "is after the end of follow-up", "Correct or remove these rows.")
    reject(
        (entry == time) & (entry > 0) & cohort.event,
        column,
        "equals the time of death",
        "A patient is at risk only after entry: let these enter earlier, or remove them.",
    )
    return cohort if entry.any() else cohort.copy_with(entry=None)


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
