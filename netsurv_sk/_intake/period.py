"""Period analysis: only the follow-up that falls in a calendar window."""

from dataclasses import replace
from typing import Any

import numpy as np

from netsurv_sk._cohort import Cohort
from netsurv_sk._columns.dates import last_day, one_day
from netsurv_sk._core.errors import InputError
from netsurv_sk._kernels.search import snap


def within_period(cohort: Cohort, period: Any) -> Cohort:
    """Enter as the window opens and leave as it closes. Rows outside it get weight zero."""
    if isinstance(period, str) or np.ndim(period) != 1 or len(period) != 2:
        raise InputError("period must be (first_day, last_day), as ('2010-01-01', '2014-12-31').")
    first, last = one_day(period[0], "period"), last_day(period[1], "The period's last day")
    if last < first:
        raise InputError(f"The period {period!r} ends before it starts.")
    # A death on either day counts. Entrants are at risk only after entry, so they enter on the eve.
    opens = snap(cohort.population.time_until(first - 1), cohort.event_times)
    closes = snap(cohort.population.time_until(last), cohort.event_times)
    entry = np.maximum(opens, 0 if cohort.entry is None else cohort.entry)
    time = np.clip(closes, 0, cohort.time)
    inside = (closes >= 0) & ((time > entry) | ((entry == 0) & (opens < 0)))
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
