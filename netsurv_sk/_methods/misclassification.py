"""Laverny's test: Z = ∫ Σ w_i (dN_i - Y_i dΛ_Pi) / W, over deaths reported from other causes."""

from typing import NamedTuple

import numpy as np

from netsurv_sk._cohort import DISEASE, Cohort
from netsurv_sk._copulas.base import Copula
from netsurv_sk._core.arrays import Floats, Ints
from netsurv_sk._core.errors import InputError
from netsurv_sk._kernels.dependent import horizon_steps, weighted_sums
from netsurv_sk._kernels.grid import Grid


class Discrepancy(NamedTuple):
    """Z and its variance at each time, the steps of the horizons, and why it ends if it does."""

    times: Floats
    z: Floats
    variance: Floats
    steps: Ints
    stop: str | None


def discrepancy(cohort: Cohort, horizons: Floats, copula: Copula | None) -> Discrepancy:
    cohort = cohort.observed().censored_at(horizons.max())
    other = cohort.event & (cohort.cause != DISEASE)
    if not other.any():
        raise InputError(
            f"The test is undefined: no death up to time {horizons.max():g} is reported from other "
            "causes, so it has no variance. Check how `cause` is coded, or use a later horizon."
        )
    times, steps = horizon_steps(cohort, horizons)
    hazard = weighted_sums(Grid(cohort, times), [copula], counted=other)[0].hazard()
    z, variance = np.cumsum(hazard.jump - hazard.drift), np.cumsum(hazard.variance)
    return Discrepancy(times, z, variance, steps, hazard.stop)
