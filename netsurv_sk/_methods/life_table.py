"""The actuarial estimator: net survival as a product over intervals.

In the notation of `IntervalSums`, an interval's observed survival is p = Σ (e_i - d_i) / Σ e_i.
Ederer II divides it by the mean expected survival p*. Pohar Perme weights each term by 1 / v_i
at its own time, Σ (e_i - d_i) w'_i / Σ e_i w_i, which is exact if nobody withdraws.
"""

from dataclasses import dataclass

import numpy as np

from netsurv_sk._cohort import Cohort
from netsurv_sk._core.arrays import Floats
from netsurv_sk._core.units import ROUNDING
from netsurv_sk._curves.life_table import LifeTableCurve
from netsurv_sk._kernels.intervals import Intervals, IntervalSums
from netsurv_sk._methods.method import Method


@dataclass(frozen=True, eq=False)
class LifeTable(Method):
    breaks: Floats
    weighted: bool  # Pohar Perme, rather than Ederer II

    def curve(self, cohort: Cohort, times: Floats) -> LifeTableCurve:
        intervals = Intervals(cohort, self.breaks)
        sums = intervals.sums()
        # An interval that nobody is seen to complete or to die in says nothing of its end.
        completed = np.count_nonzero(self.breaks[1:] <= cohort.time.max() * (1 + ROUNDING))
        count = max(completed, np.flatnonzero(sums.deaths).max(initial=0) + 1)
        sums = IntervalSums(*(each[:count] for each in sums))
        return LifeTableCurve(intervals, sums, self.weighted).believable()
