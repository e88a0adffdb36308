"""Rate factors: the multiples of the rate table at which an analysis is repeated."""

import numpy as np
from numpy.typing import ArrayLike

from netsurv_sk._core.arrays import Floats
from netsurv_sk._core.errors import InputError, collected_warnings
from netsurv_sk._fitters.models.base import estimates_rate_factor
from netsurv_sk._intake.cohort import MOST_HAZARD
from netsurv_sk._intake.patients import Patients


def read_factors(given: ArrayLike, estimator: object, patients: Patients) -> Floats:
    """Check the user's rate factors, and return the distinct ones in rising order."""
    values = np.asarray(given).ravel()
    are_numbers = values.dtype.kind in "fiu" and len(values) > 0
    if not (are_numbers and (np.isfinite(values) & (values > 0)).all()):
        raise InputError(
            f"A rate factor must be a positive number, but these are {values.tolist()}.",
            "Give {rate_factors} multiples of the table's rates, such as 0.8, 1 and 1.5.",
            "rate_factors",
        )
    if estimates_rate_factor(estimator):
        raise InputError(
            "The model estimates its rate factor, which would undo any that is assumed.",
            "Leave out rate_factor='estimate' or {rate_factors}.",
            "rate_factors",
        )
    largest = values.max()
    if largest > 1 and largest * patients.cohort.cumulative_hazard_at_exit.max() > MOST_HAZARD:
        raise InputError(
            f"At {largest:g} times the table's rates, nobody could live as long as these patients.",
            "Give {rate_factors} multiples, not percentages: 1.5 is half as much again.",
            "rate_factors",
        )
    return np.unique(values.astype(np.float64))


def at_factor(patients: Patients, factor: float) -> Patients:
    """Return the same patients, with their population's rates multiplied by `factor`."""
    if factor == 1:
        return patients
    scaled = patients.under(rate_factor=patients.rules.rate_factor * factor)
    # A cohort is read, and its data are warned of, when it is first asked for. Both are asked for
    # here, so that the user gets those warnings once and not for every factor.
    _ = patients.cohort
    with collected_warnings():
        _ = scaled.cohort
    return scaled
