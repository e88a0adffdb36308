"""Variances from each patient's influence: the infinitesimal jackknife."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from netsurv_sk._cohort import Cohort
from netsurv_sk._core.arrays import Floats, ratio
from netsurv_sk._core.progress import waiting
from netsurv_sk._curves.curve import SURVIVAL, Around, Curve, Estimate, Measure

EXACT_UP_TO = 3 * 10**7  # patients × times; a longer timeline is interpolated
TOLERANCE = 0.003  # of the variance, when a time is left out and interpolated
HEAVIEST = 40  # patients at whose exits the variance can break


class RobustCurve(Around):
    """The estimates of `curve`, with Var = Σ (weight · influence)² over rows or clusters."""

    def at(self, times: Floats) -> Estimate:
        return self._with(self.curve.at(times), self._variance(times, SURVIVAL))

    def along(self, times: Floats) -> Estimate:
        rough = self.curve.at(times)
        exact = partial(self._variance, measure=SURVIVAL)
        variance = interpolated(self.cohort, times, rough.std_error**2, exact)
        return self._with(rough, variance)

    def conditional(self, times: Floats, given: float) -> Estimate:
        return self._with(
            self.curve.conditional(times, given), self._variance(times, Measure(given))
        )

    def restricted_mean(self, times: Floats) -> tuple[Floats, Floats]:
        return self.curve.restricted_mean(times)[0], self._variance(times, Measure(area=True))

    def _variance(self, times: Floats, measure: Measure) -> Floats:
        return variances(self.cohort, times, lambda rising: self.curve.influence(rising, measure))

    @staticmethod
    def _with(estimate: Estimate, variance: Floats) -> Estimate:
        return estimate.with_variance(ratio(variance, estimate.survival**2))


def plug_in_curve(curve: Curve) -> Any:
    """`curve`, without any influence around it."""
    return curve.curve if isinstance(curve, RobustCurve) else curve


def variances(
    cohort: Cohort, times: Floats, influence: Callable[[Floats], Iterator[Floats]]
) -> Floats:
    """The variance at each of `times`, which is the last axis, from one column at a time."""
    if not len(times):
        return np.empty(0)
    rising, places = np.unique(times, return_inverse=True)
    sums = []
    with waiting("Standard errors", len(rising)) as advance:
        for each in map(cohort.totals, influence(rising)):
            sums.append(np.einsum("...i,...i", each, each))
            advance(1)
    return np.array(sums)[places].T


def interpolated(
    cohort: Cohort, times: Floats, rough: Floats, exact: Callable[[Floats], Floats]
) -> Floats:
    """`exact` along the rising `times`, from its ratio to the `rough` variance at some of them.

    The ratio changes slowly. Times are added wherever a neighbour's is not well predicted.
    """
    shape, rough = rough.shape, np.atleast_2d(rough)
    count = int(np.isfinite(rough).all(axis=0).sum())
    if len(times) * len(cohort) <= EXACT_UP_TO or count < 200:
        return exact(times)
    # Before the first death, a variance grows as the square of time.
    scale = np.where(rough > 0, rough, times**2 + 1e-100)[:, :count]
    leaps = np.flatnonzero((np.abs(np.diff(np.log(scale))) > 0.02).any(axis=0))
    # A patient weighs by the inverse of their population survival, among those who stay as long.
    staying = np.bincount(place := np.searchsorted(times, cohort.time))[::-1].cumsum()[::-1]
    share = (
        cohort.weight * np.exp(cohort.cumulative_hazard_at_exit) / staying[place] * (place < count)
    )
    leaps = np.union1d(leaps, place[np.argpartition(-share, HEAVIEST)[:HEAVIEST], None] + [-1, 0])
    leaps = leaps[(leaps >= 0) & (leaps < count - 1)]
    ends = np.geomspace(1, count, 30).astype(np.intp) - 1
    new = np.concatenate(
        [leaps, leaps + 1, ends, count - 1 - ends, np.arange(0, count, 1 + count // 30)]
    )
    ratios, at = np.full(scale.shape, np.nan), np.empty(0, dtype=np.intp)
    while len(new := np.setdiff1d(new, at)):
        ratios[:, new], at = exact(times[new]) / scale[:, new], np.union1d(at, new)
        left, middle, right = ratios[:, at[:-2]], ratios[:, at[1:-1]], ratios[:, at[2:]]
        guess = left + (right - left) * (at[1:-1] - at[:-2]) / (at[2:] - at[:-2])
        poor = np.flatnonzero((np.abs(guess - middle) > TOLERANCE * middle).any(axis=0))
        gaps = np.union1d(poor, poor + 1)
        new = (at[gaps, None] + np.diff(at)[gaps, None] * np.arange(1, 4) // 4).ravel()
    variance = np.full(rough.shape, np.nan)
    variance[:, :count] = scale * [np.interp(np.arange(count), at, row[at]) for row in ratios]
    return variance.reshape(shape)
