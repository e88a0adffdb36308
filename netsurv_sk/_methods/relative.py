"""Relative survival: the Kaplan-Meier estimate divided by an expected survival.

So dΛ_E = Σ dN_i / Σ Y_i - dΛ*, where N_i counts patient i's death and Y_i says whether they are at
risk. With the cumulative population hazard Λ_Pi and v_i = exp(-Λ_Pi), the expected hazard dΛ* is

    Ederer II:   Σ Y_i dΛ_Pi / Σ Y_i              over those at risk;
    Ederer I:    Σ v_i dΛ_Pi / Σ v_i              over the whole cohort;
    Hakulinen:   Σ K_i v_i dΛ_Pi / Σ K_i v_i      where K_i says that the patient could still have
                                                  been under follow-up, had they lived.
"""

from dataclasses import dataclass, replace

import numpy as np

from netsurv_sk._cohort import Cohort
from netsurv_sk._core.arrays import Floats, distinct_times, safe_divide
from netsurv_sk._core.errors import InputError
from netsurv_sk._kernels.grid import Grid
from netsurv_sk._kernels.independent.weighted import (
    Hazard,
    observed_hazard,
    partial_population_term,
    weighted_risk,
)
from netsurv_sk._kernels.search import snap
from netsurv_sk._methods.method import HazardMethod


class EdererII(HazardMethod):
    """The estimator whose expected hazard is the mean among those at risk."""

    def hazard(self, grid: Grid) -> Hazard:
        return observed_hazard(grid)._replace(population_term=self.expected_hazard(grid))

    def population_term_until(self, grid: Grid, step: int, time: float, y: float) -> float:
        return partial_population_term(grid.partial_step(step, time), power=0)


@dataclass(frozen=True)
class EdererI(EdererII):
    """The estimator whose expected survival is that of a matched cohort from the population."""

    max_age: float = np.inf  # the matched cohort is censored there, as the patients are
    supports_batches = False

    def potential_follow_up(self, cohort: Cohort) -> Floats:
        """Return how long each patient's match counts in the expected hazard."""
        last = cohort.time.max()
        if self.max_age == np.inf:
            return np.full(len(cohort), last)
        until_max_age = snap(cohort.population.time_to_age(self.max_age), cohort.event_times)
        return np.clip(until_max_age, cohort.time, last)

    def grid_times(self, cohort: Cohort) -> Floats:
        refuse_late_entry(cohort)  # which a group can have, if patients move between groups
        return distinct_times(cohort.event_times, self.potential_follow_up(cohort))

    def expected_hazard(self, grid: Grid) -> Floats:
        # Since dv_i = -v_i dΛ_Pi, the hazard over a step is exactly the fall in log Σ v_i.
        # The weights exp(power · Λ_Pi) are v_i, summed at each step's start and end.
        start, end, _ = weighted_risk(self._matched_grid(grid), power=-1)
        return np.log(safe_divide(start, end, empty=1.0))

    def population_term_until(self, grid: Grid, step: int, time: float, y: float) -> float:
        return partial_population_term(self._matched_grid(grid).partial_step(step, time), power=-1)

    def _matched_grid(self, grid: Grid) -> Grid:
        """Return the same times, with everyone at risk for their potential follow-up."""
        matched = replace(grid.cohort, time=self.potential_follow_up(grid.cohort))
        return Grid(matched, grid.times).copy_with(differentiable=grid.differentiable)


@dataclass(frozen=True)
class Hakulinen(EdererI):
    """Ederer I with the matched cohort censored as the patients are, or would have been."""

    closing: float = np.inf  # the study's last day, since 1970-01-01

    def potential_follow_up(self, cohort: Cohort) -> Floats:
        """Return the time to the study's close for those who died, and the others' own time."""
        until_closing = snap(cohort.population.time_until(self.closing), cohort.event_times)
        had_they_lived = np.clip(until_closing, cohort.time, super().potential_follow_up(cohort))
        return np.where(cohort.event, had_they_lived, cohort.time)


def refuse_late_entry(cohort: Cohort, name: str = "This method") -> None:
    """Raise an error, which calls the method by `name`, if anyone enters after diagnosis."""
    if cohort.entry is not None and (cohort.opens is not None or cohort.entry.any()):
        raise InputError(
            f"{name} cannot take late entry or a period: its expected survival follows the whole "
            "cohort from diagnosis, and those who died before entering are not seen.",
            "Use {late_methods:EdererIIFitter or PoharPermeFitter}.",
            "entry",
        )
