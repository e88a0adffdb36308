"""Ederer I: as Ederer II, but the expected hazard is Σ v_i dΛ_Pi / Σ v_i over the whole cohort."""

from dataclasses import dataclass, replace

import numpy as np

from netsurv_sk._cohort import Cohort
from netsurv_sk._core.arrays import Floats, distinct_times, ratio
from netsurv_sk._core.errors import InputError
from netsurv_sk._kernels.grid import Grid
from netsurv_sk._kernels.independent.risk_set import weighted_risk
from netsurv_sk._kernels.independent.weighted import weighted_drift
from netsurv_sk._kernels.search import snap
from netsurv_sk._methods.ederer2 import EdererII


@dataclass(frozen=True)
class EdererI(EdererII):
    max_age: float = np.inf  # the expected cohort is censored there as the patients are
    stacks = False

    def potential(self, cohort: Cohort) -> Floats:
        """How long each patient counts in the expected hazard."""
        last = cohort.time.max()
        if self.max_age == np.inf:
            return np.full(len(cohort), last)
        return np.clip(
            snap(cohort.population.time_to_age(self.max_age), cohort.event_times), cohort.time, last
        )

    def knots(self, cohort: Cohort) -> Floats:
        refuse_late_entry(cohort)  # which a group can have, if patients move between groups
        return distinct_times(cohort.event_times, self.potential(cohort))

    def expected_hazard(self, grid: Grid) -> Floats:
        start, end, _ = weighted_risk(self._matched(grid), power=-1)
        return np.log(ratio(start, end, empty=1.0))

    def drift_until(self, grid: Grid, step: int, time: float, y: float) -> float:
        return weighted_drift(*self._matched(grid).crossing(step, time), power=-1)

    def _matched(self, grid: Grid) -> Grid:
        cohort = replace(grid.cohort, time=self.potential(grid.cohort))
        return Grid(cohort, grid.times).but(traced=grid.traced)


def refuse_late_entry(cohort: Cohort, name: str = "This method") -> None:
    if cohort.entry is not None and (cohort.opens is not None or cohort.entry.any()):
        raise InputError(
            f"{name} cannot take late entry or a period: its expected survival follows the whole "
            "cohort from diagnosis, and those who died before entering are not seen.",
            "Use {late_methods:EdererIIFitter or PoharPermeFitter}.",
            "entry",
        )
