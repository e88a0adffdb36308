"""The multiples of the rate table at which an analysis is repeated."""

from typing import Any

import numpy as np

from netsurv_sk._core.arrays import Floats
from netsurv_sk._core.errors import InputError, collected
from netsurv_sk._intake.cohort import MOST_HAZARD
from netsurv_sk._intake.patients import Patients


def learns_factor(estimator: Any) -> bool:
    return getattr(estimator, "rate_factor", None) == "estimate"


def read_factors(given: Any, estimator: Any, patients: Patients) -> Floats:
    """Distinct rising factors, at least one."""
    values = np.asarray(given).ravel()
    numbers = values.dtype.kind in "fiu" and len(values)
    if not (numbers and (np.isfinite(values) & (values > 0)).all()):
        raise InputError(
            f"A rate factor must be a positive number, but these are {values.tolist()}.",
            "Give {rate_factors} multiples of the table's rates, such as 0.8, 1 and 1.5.",
            "rate_factors",
        )
    if learns_factor(estimator):
        raise InputError(
            "The model estimates its rate factor, which would undo any that is assumed.",
            "Leave out rate_factor='estimate' or {rate_factors}.",
            "rate_factors",
        )
    if (
        most := values.max()
    ) > 1 and most * patients.cohort.cumulative_hazard_at_exit.max() > MOST_HAZARD:
        raise InputError(
            f"At {most:g} times the table's rates, nobody could live as long as these patients.",
            "Give {rate_factors} multiples, not percentages: 1.5 is half as much again.",
            "rate_factors",
        )
    return np.unique(values.astype(np.float64))


def at_factor(patients: Patients, factor: float) -> Patients:
    """The same patients, read again with their population's rates multiplied."""
    if factor == 1:
        return patients
    scaled = patients.under(rate_factor=patients.rules.rate_factor * factor)
    patients.cohort  # noqa: B018
    with collected():  # the line above gives these warnings
        scaled.cohort  # noqa: B018
    return scaled
