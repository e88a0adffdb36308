"""Checking the columns that a user gives, and gathering them as a `Cohort` of plain arrays."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from netsurv_sk._cohort import UNKNOWN_CAUSE, Cohort
from netsurv_sk._columns.checks import as_booleans, non_negative, reject, reject_missing
from netsurv_sk._columns.rows import Rows
from netsurv_sk._columns.units import check_follow_up
from netsurv_sk._core.arrays import Bools, Floats, Ints
from netsurv_sk._core.errors import EstimateWarning, InputError, warn
from netsurv_sk._intake.rules import Rules
from netsurv_sk._population.at_exit import NO_TABLE
from netsurv_sk._population.people import Population
from netsurv_sk._rates.at_exit import RatesAtExit, read_at_exit
from netsurv_sk._rates.transformer import RateTableLike, read_population

# Times are tied if they differ by less than this share of the longest. Differences of decimal
# years err by less.
TIE_TOLERANCE = 1e-11
FEWEST_CLUSTERS = 20
NO_ROWS = "The cohort has no rows."
MOST_HAZARD = 300  # the square of the weight exp(300) still fits a float


def build_cohort(rows: Rows, columns: Mapping[str, pd.Series], rules: Rules) -> Cohort:
    """Check the `columns`, which are named by their arguments, and gather them as a cohort.

    Every row is kept, and nothing that the user gave is changed.
    """
    if not len(rows.frame):
        raise InputError(NO_ROWS)
    cohort = _with_ties(_read_columns(rows, columns, rules))
    if "id" in columns:
        cohort = _with_ids(cohort, columns["id"])
    if cohort.sampling_weight is not None:
        # A row that was sampled with no weight is at risk no more than one that stands for nobody.
        cohort.frequency_weight[cohort.sampling_weight == 0] = 0
    recorded_time = cohort.time
    cohort = rules.timing.with_times_to_use(cohort, rules.limits)
    if "entry" in columns:
        cohort = _with_checked_entry(cohort, columns["entry"])
    if not cohort.ever_at_risk().any():
        raise InputError("Nobody is ever at risk: each row has weight 0 or leaves as it enters.")
    if cohort.population.has_table:
        _check_against_table(cohort, columns["durations"], recorded_time)
    return cohort


def _read_columns(rows: Rows, columns: Mapping[str, pd.Series], rules: Rules) -> Cohort:
    """Check each column by itself, and place the patients in the rate table."""
    durations = columns["durations"]
    time = non_negative(durations, "Follow-up counts from diagnosis: correct these rows.")
    entry = None
    if "entry" in columns:
        entry = non_negative(columns["entry"], "Entry counts from diagnosis: use 0 for no delay.")

    population: Population
    if isinstance(rules.rate_table, RatesAtExit):
        entry_or_zero = np.zeros(len(time)) if entry is None else entry
        population = read_at_exit(rows.frame, rules.rate_table, durations, time, entry_or_zero)
    else:
        population = place_rows(rows, rules.rate_table)
        check_follow_up(durations, time, population.age, population.time_unit)

    event = np.ones(len(time), dtype=bool)
    if "event_observed" in columns:
        event = as_booleans(columns["event_observed"], "a death from any cause")
    weight = non_negative(columns["weights"]) if "weights" in columns else np.ones(len(time))
    optional: dict[str, Any] = {}
    if "cause" in columns:
        optional["cause"] = _read_cause(columns["cause"], event, rules.unknown_causes)
    if "sampling_weights" in columns:
        optional["sampling_weight"] = non_negative(columns["sampling_weights"])
    if "cluster" in columns:
        optional["cluster"] = _read_cluster(columns["cluster"])
    return Cohort(
        time, event, population.scaled(rules.rate_factor), weight, entry=entry, **optional
    )


def _check_against_table(cohort: Cohort, durations: pd.Series, time: Floats) -> None:
    """Refuse follow-up that nobody could survive, and warn of any outside the table's years."""
    population = cohort.population
    # This bound is cheap, and nearly always spares computing each patient's cumulative hazard.
    if population.rates.highest * time.max() / population.per_year > MOST_HAZARD:
        reject(
            cohort.cumulative_hazard_at_exit > MOST_HAZARD,
            durations,
            "is longer than the rate table lets anyone live",
            "Check the unit of the times, and that the table's rates are per person and year.",
        )
    population.warn_outside_table(time, cohort.patients_by_last_row)


def place_rows(rows: Rows, rate_table: RateTableLike | RatesAtExit) -> Population:
    """Place the `rows` in the rate table, refusing a cohort that has none."""
    if not len(rows.frame):
        raise InputError(NO_ROWS)
    return in_table(rows.frame, rate_table)


def in_table(frame: pd.DataFrame, rate_table: RateTableLike | RatesAtExit) -> Population:
    """Place the patients of `frame` in the rate table. Rates at exit alone cannot do that."""
    if isinstance(rate_table, RatesAtExit):
        raise InputError(NO_TABLE, argument="rate_table")
    return read_population(frame, rate_table)


def _with_ties(cohort: Cohort) -> Cohort:
    """Make times that differ by rounding alone, as 0.3 and 0.1 + 0.2 do, equal to the first."""
    times = cohort.event_times
    tolerance = TIE_TOLERANCE * max(times[-1], cohort.population.per_year)
    is_apart = times[1:] - times[:-1] > tolerance
    if is_apart.all():
        return cohort
    kept, dropped = times[np.append(True, is_apart)], times[1:][~is_apart]

    def tie(values: Floats) -> Floats:
        moved = np.flatnonzero(pd.Index(values).isin(dropped))  # pandas hashes, where numpy sorts
        values[moved] = kept[np.searchsorted(kept, values[moved]) - 1]
        return values

    entry = None if cohort.entry is None else tie(cohort.entry)
    return cohort.copy_with(time=tie(cohort.time), entry=entry, event_times=kept)


def _with_ids(cohort: Cohort, ids: pd.Series) -> Cohort:
    """Mark the rows that are one patient's, once they are seen to fit together."""
    reject_missing(ids)
    patient, labels = pd.factorize(ids)
    if len(labels) == len(ids):
        return cohort
    entry = np.zeros(len(ids)) if cohort.entry is None else cohort.entry
    in_order = np.lexsort((cohort.time, entry, patient))
    is_same_patient = np.diff(patient[in_order]) == 0
    # Each pair of one patient's successive rows.
    earlier, later = in_order[:-1][is_same_patient], in_order[1:][is_same_patient]

    def refuse(is_bad_pair: Bools, problem: str, advice: str) -> None:
        reject(np.isin(np.arange(len(ids)), later[is_bad_pair]), ids, problem, "", advice)

    def refuse_change(values: np.ndarray, name: str, advice: str) -> None:
        refuse(~np.isclose(values[earlier], values[later], 1e-12), f"changes its {name}", advice)

    refuse(
        entry[later] < cohort.time[earlier],
        "has overlapping follow-up",
        "Give each row's start as {entry}. If these are different patients or tumours that "
        "belong together, give the labels as {cluster}.",
    )
    refuse(cohort.event[earlier], "is followed after death", "Only a patient's last row may die.")
    people = cohort.population
    if people.has_table:
        at_diagnosis = "The rate table needs those at diagnosis in every row, not those attained."
        refuse_change(people.age, "age", at_diagnosis)
        refuse_change(people.day, "date", at_diagnosis)
        refuse_change(people.stratum, "stratum of the rate table", at_diagnosis)
    advice = "Give weights that change with time as {sampling_weights}."
    refuse_change(cohort.frequency_weight, "weight", advice)
    if cohort.cluster is not None:
        refuse_change(cohort.cluster, "cluster", "A patient belongs to one cluster.")
    cohort = cohort.copy_with(patient=patient, state=patient)
    return cohort if cohort.sampling_weight is None else cohort.differing_in(cohort.sampling_weight)


def _with_checked_entry(cohort: Cohort, column: pd.Series) -> Cohort:
    """Refuse an impossible entry, and drop the entries if all are 0."""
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
    """Return each row's cause of death, in the codes of `Cohort.cause`."""
    known = column.notna().to_numpy()
    if not may_be_unknown:
        reject(event & ~known, column, "is missing for a death", "Give the cause of every death.")
    cause = np.where(event & ~known, UNKNOWN_CAUSE, 0).astype(np.int8)
    cause[known] = as_booleans(column[known], "a death from the disease")
    reject(
        (cause > 0) & ~event, column, "reports a death for a survivor", "Check the status there."
    )
    return cause


def _read_cluster(column: pd.Series) -> Ints:
    """Return each row's cluster as a code from 0, and warn if there are few."""
    reject_missing(column)
    codes, labels = pd.factorize(column)
    if len(labels) < FEWEST_CLUSTERS:
        noun = "clusters" if len(labels) > 1 else "cluster"
        facts = f"{column.name!r} has only {len(labels)} {noun}"
        if len(labels) < 2:
            raise InputError(f"{facts}, which gives no variance. Leave it out.", argument="cluster")
        warn(
            f"{facts}. With fewer than {FEWEST_CLUSTERS}, robust standard errors are too small.",
            EstimateWarning,
        )
    return codes
