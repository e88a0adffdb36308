"""Cutting follow-up: at an attained age, at a time since diagnosis, or to a calendar period."""

from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from netsurv_sk._cohort import Cohort
from netsurv_sk._columns.dates import last_day, one_day
from netsurv_sk._core.errors import EstimateWarning, InputError, warn
from netsurv_sk._kernels.search import snap


class Limits(NamedTuple):
    """`max_age`, in the rate table's `age_unit`, and `max_time`; infinite if there is none."""

    age: float = np.inf
    time: float = np.inf

    def within(self, max_age: Any, max_time: Any) -> "Limits":
        """Return the stricter of these limits and a user's, which may be None."""
        for name, value in ("max_age", max_age), ("max_time", max_time):
            if value is not None and not (isinstance(value, Real) and float(value) > 0):
                raise InputError(
                    f"{name} must be a positive number or None, not {value!r}.", argument=name
                )
        return Limits(min(self.age, max_age or np.inf), min(self.time, max_time or np.inf))

    def censor(self, cohort: Cohort) -> Cohort:
        """Return every row with its follow-up cut. Those already past the age get weight zero."""
        people = cohort.population
        if self.age == self.time == np.inf:
            return cohort
        end: Any = self.time
        if self.age < np.inf:
            end = np.minimum(people.time_to_age(self.age), end)
        # An end that differs from a recorded time by rounding alone is moved onto that time.
        cut = cohort.cut_at(snap(np.atleast_1d(end), cohort.event_times))
        if not cut.ever_at_risk().any() and cohort.ever_at_risk().any():
            raise InputError(
                f"Nobody is at risk before max_age={self.age:g} ({people.age_unit}) and "
                f"max_time={self.time:g} ({people.time_unit}). Give later limits, in those units."
            )
        return cut

    def apply(self, cohort: Cohort) -> Cohort:
        """Do as `censor` does, and warn of how many patients it leaves out."""
        cut = self.censor(cohort)
        if cut.frequency_weight is cohort.frequency_weight:  # no row was left out
            return cut
        n_past = cohort.size - cut.size
        if n_past:
            warn(
                f"{n_past:,g} of {cohort.size:,.0f} patients were past max_age={self.age:g} "
                "at diagnosis, so they are never at risk and the estimate leaves them out.",
                EstimateWarning,
            )
        return cut


def within_period(cohort: Cohort, period: Any) -> Cohort:
    """Return the follow-up within a calendar `period`, for a period analysis.

    Patients enter as it opens and are censored as it closes. Rows outside it get weight zero.
    """
    if isinstance(period, str) or np.ndim(period) != 1 or len(period) != 2:
        raise InputError("period must be (first_day, last_day), as ('2010-01-01', '2014-12-31').")
    first, last = one_day(period[0], "period"), last_day(period[1], "The period's last day")
    if last < first:
        raise InputError(f"The period {period!r} ends before it starts.")
    # A death on either day counts. Entrants are at risk only after entry, so they enter on the eve.
    # These two are times since each patient's diagnosis, negative if that came later.
    opens = snap(cohort.population.time_until(first - 1), cohort.event_times)
    closes = snap(cohort.population.time_until(last), cohort.event_times)
    entry = np.maximum(opens, 0 if cohort.entry is None else cohort.entry)
    time = np.clip(closes, 0, cohort.time)
    # A patient who is diagnosed within the period counts even with no follow-up at all.
    is_diagnosed_within = (entry == 0) & (opens < 0)
    inside = (closes >= 0) & ((time > entry) | is_diagnosed_within)
    dies = inside & (cohort.time <= closes)
    return replace(
        cohort,
        time=time,
        entry=np.minimum(entry, time),
        event=cohort.event & dies,
        cause=None if cohort.cause is None else cohort.cause * dies,
        frequency_weight=cohort.frequency_weight * inside,
        opens=first,
        closes=last,
    )
