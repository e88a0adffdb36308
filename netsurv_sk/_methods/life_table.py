"""The actuarial estimator: net survival as a product over intervals.

Ederer II divides each interval's observed survival by its mean expected survival. Pohar Perme
weights each patient by the inverse of their population survival, at the interval's start in the
denominator and at its end in the numerator, which is exact if nobody withdraws. `LifeTableCurve`
has the formulas.
"""

from dataclasses import dataclass

import numpy as np

from netsurv_sk._cohort import Cohort
from netsurv_sk._core.arrays import Floats
from netsurv_sk._core.units import ROUNDING
from netsurv_sk._curves.curve import Note
from netsurv_sk._curves.nonparametric.life_table import LifeTableCurve
from netsurv_sk._kernels.grid import subdivide
from netsurv_sk._kernels.life_table import IntervalSums, LifeTableIntervals
from netsurv_sk._methods.method import Method

# Intervals are too wide if monthly ones change survival by this, and by one standard error.
NOTABLE_DIFFERENCE = 0.005


@dataclass(frozen=True, eq=False)
class LifeTable(Method):
    """The life table on the intervals (start, end] between `breaks`."""

    breaks: Floats
    weighted: bool  # Pohar Perme, rather than Ederer II

    def curve(self, cohort: Cohort, times: Floats) -> LifeTableCurve:
        curve = self._curve_on(cohort, self.breaks).cut_at_divergence()
        if cohort.entry is not None:
            curve.remarks = [*curve.remarks, *self._too_wide(cohort, curve)]
        return curve

    def _curve_on(self, cohort: Cohort, breaks: Floats) -> LifeTableCurve:
        """Return the curve up to the last interval that someone completes or dies in."""
        intervals = LifeTableIntervals(cohort, breaks)
        sums = intervals.sums()
        n_completed = np.count_nonzero(breaks[1:] <= cohort.time.max() * (1 + ROUNDING))
        n_intervals = max(n_completed, np.flatnonzero(sums.deaths).max(initial=0) + 1)
        sums = IntervalSums(*(each[:n_intervals] for each in sums))
        return LifeTableCurve(intervals, sums, self.weighted)

    def _too_wide(self, cohort: Cohort, curve: LifeTableCurve) -> list[Note]:
        """Return a note if monthly intervals give a clearly different curve; else an empty list.

        Late entrants can crowd into one part of an interval, while the hazard changes within it.
        """
        months = subdivide(curve.breaks, cohort.population.per_year / 12 * (1 + ROUNDING))
        # Times that are themselves grouped into the intervals cannot be told apart by months.
        death_times = np.unique(cohort.time[cohort.event][:10_000])
        if len(months) == len(curve.breaks) or len(death_times) < 3 * len(curve.breaks):
            return []
        ends = curve.breaks[1:]
        own = curve.at(ends)
        monthly = self._curve_on(cohort, months).values(ends)
        differs = np.abs(own.survival - monthly) > np.maximum(own.std_error, NOTABLE_DIFFERENCE)
        if not differs.any():
            return []
        j = differs.argmax()
        text = (
            f"With late entry these intervals are too wide: at time {ends[j]:g} they give "
            f"{own.survival[j]:.3f}, and monthly ones {monthly[j]:.3f}."
        )
        return [Note(ends[j], text, advice="Use finer {breaks}.")]
