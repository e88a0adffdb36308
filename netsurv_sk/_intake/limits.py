"""Censoring at an attained age, or at a time since diagnosis."""

from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from netsurv_sk._cohort import Cohort
from netsurv_sk._core.errors import EstimateWarning, InputError, warn
from netsurv_sk._kernels.search import snap


class Limits(NamedTuple):
    """`max_age`, in the rate table's `age_unit`, and `max_time`; infinite if there is none."""

    age: float = np.inf
    time: float = np.inf

    def within(self, max_age: Any, max_time: Any) -> "Limits":
        """The stricter of these and a user's."""
        for name, value in ("max_age", max_age), ("max_time", max_time):
            if value is not None and not (isinstance(value, Real) and float(value) > 0):
                raise InputError(
                    f"{name} must be a positive number or None, not {value!r}.", argument=name
                )
        return Limits(min(self.age, max_age or np.inf), min(self.time, max_time or np.inf))

    def censor(self, cohort: Cohort) -> Cohort:
        """Every row, with its follow-up cut. Those already past the age get weight zero."""
        people = cohort.population
        if min(self) == np.inf:
            return cohort
        end: Any = self.time
        if self.age < np.inf:
            end = np.minimum(people.time_to_age(self.age), end)
        cut = cohort.cut_at(snap(np.atleast_1d(end), cohort.event_times))
        if not cut.ever_at_risk().any() and cohort.ever_at_risk().any():
            raise InputError(
                f"Nobody is at risk before max_age={self.age:g} ({people.age_unit}) and "
                f"max_time={self.time:g} ({people.time_unit}). Give later limits, in those units."
            )
        return cut

    def apply(self, cohort: Cohort) -> Cohort:
        """`censor`, with a warning that counts those whom it leaves out."""
        cut = self.censor(cohort)
        if cut.frequency_weight is not cohort.frequency_weight and (past := cohort.size - cut.size):
            warn(
                f"{past:,g} of {cohort.size:,.0f} patients were past max_age={self.age:g} "
                "at diagnosis, so they are never at risk and the estimate leaves them out.",
                EstimateWarning,
            )
        return cut
