"""Patients whose follow-up is spread over several rows."""

import numpy as np
import pandas as pd

from netsurv_sk._cohort import Cohort
from netsurv_sk._columns.checks import reject, reject_missing
from netsurv_sk._core.arrays import Bools

PLACE = "age", "date", "stratum of the rate table"


def with_ids(cohort: Cohort, ids: pd.Series) -> Cohort:
    """Mark the rows that are one patient's, once they are seen to fit together."""
    reject_missing(ids)
    patient, labels = pd.factorize(ids)
    if len(labels) == len(ids):
        return cohort
    people, entry = cohort.population, np.zeros(len(ids)) if cohort.entry is None else cohort.entry
    rows = np.lexsort((cohort.time, entry, patient))
    same = np.diff(patient[rows]) == 0
    earlier, later = rows[:-1][same], rows[1:][same]

    def refuse(bad: Bools, problem: str, remedy: str) -> None:
        reject(np.isin(np.arange(len(ids)), later[bad]), ids, problem, "", remedy)

    refuse(
        entry[later] < cohort.time[earlier],
        "has overlapping follow-up",
        "Give each row's start as {entry}. If these are different patients or tumours that "
        "belong together, give the labels as {cluster}.",
    )
    refuse(cohort.event[earlier], "is followed after death", "Only a patient's last row may die.")
    at_diagnosis = "The rate table needs those at diagnosis in every row, not those attained."
    place = (people.age, people.day, people.stratum) if people.has_table else ()
    for name, values, remedy in (
        *((name, values, at_diagnosis) for name, values in zip(PLACE, place, strict=False)),
        (
            "weight",
            cohort.frequency_weight,
            "Give weights that change with time as {sampling_weights}.",
        ),
        ("cluster", cohort.cluster, "A patient belongs to one cluster."),
    ):
        if values is not None:
            refuse(
                ~np.isclose(values[earlier], values[later], 1e-12), f"changes its {name}", remedy
            )
    cohort = cohort.copy_with(patient=patient, state=patient)
    return cohort if cohort.sampling_weight is None else cohort.differing_in(cohort.sampling_weight)
