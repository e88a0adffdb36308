"""Robust variances from each patient's influence: the infinitesimal jackknife.

The influence U_i(t) is the derivative of the estimate with respect to row i's weight. The variance
is Σ n_i U_i² with frequency weights n_i, and sampling weights enter it squared. With clusters, the
weighted influences are summed within each cluster before they are squared.

The plug-in variance is the estimator's own formula, such as Greenwood's.

Each time costs a pass over the patients, so along a long timeline the variance is computed at some
times and interpolated between them.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from netsurv_sk._cohort import Cohort
from netsurv_sk._core.arrays import Floats, Ints, safe_divide
from netsurv_sk._core.progress import progress_bar
from netsurv_sk._curves.curve import SURVIVAL, Curve, CurveWrapper, Estimand, Estimate

EXACT_UP_TO = 3 * 10**7  # patients × times; a longer timeline is interpolated
FEWEST_INTERPOLATED = 200  # times; a shorter timeline is always computed exactly
TOLERANCE = 0.003  # the relative error allowed when a time is left out and interpolated
LARGE_CHANGE = 0.02  # in the log plug-in variance between two times, so that both are computed
N_HEAVIEST = 40  # the patients with the largest weights, at whose exits the variance can jump
N_SPREAD = 30  # times that are spread evenly, and again geometrically from each end


class RobustCurve(CurveWrapper):
    """The estimates of `curve`, with the variances from its influence."""

    def at(self, times: Floats) -> Estimate:
        return _with_survival_variance(self.curve.at(times), self._variance(times, SURVIVAL))

    def along(self, times: Floats) -> Estimate:
        plug_in = self.curve.at(times)
        exact = partial(self._variance, estimand=SURVIVAL)
        variance = interpolated_variances(self.cohort, times, plug_in.std_error**2, exact)
        return _with_survival_variance(plug_in, variance)

    def conditional(self, times: Floats, given: float) -> Estimate:
        estimate = self.curve.conditional(times, given)
        return _with_survival_variance(estimate, self._variance(times, Estimand(given)))

    def restricted_mean(self, times: Floats) -> tuple[Floats, Floats]:
        return self.curve.restricted_mean(times)[0], self._variance(times, Estimand(area=True))

    def _variance(self, times: Floats, estimand: Estimand) -> Floats:
        return influence_variances(
            self.cohort, times, lambda increasing: self.curve.influence(increasing, estimand)
        )


def _with_survival_variance(estimate: Estimate, variance: Floats) -> Estimate:
    """Return the `estimate` with this `variance` of survival itself, rather than of its log."""
    return estimate.with_variance(safe_divide(variance, estimate.survival**2))


def plug_in_curve(curve: Curve) -> Any:
    """Return the curve that a `RobustCurve` wraps, and any other `curve` as it is."""
    return curve.curve if isinstance(curve, RobustCurve) else curve


def influence_variances(
    cohort: Cohort, times: Floats, influence: Callable[[Floats], Iterator[Floats]]
) -> Floats:
    """Return the variances at `times`, of shape (n_times,) or (n_estimates, n_times).

    Given increasing times, `influence` yields an array of shape (n_rows,) or (n_estimates, n_rows)
    for each. Only one is in memory at a time.
    """
    if not len(times):
        return np.empty(0)
    increasing, positions = np.unique(times, return_inverse=True)
    variances = []
    with progress_bar("Standard errors", len(increasing)) as advance:
        for totals in map(cohort.unit_totals, influence(increasing)):
            variances.append(np.einsum("...i,...i", totals, totals))
            advance(1)
    return np.array(variances)[positions].T


def interpolated_variances(
    cohort: Cohort, times: Floats, plug_in: Floats, exact: Callable[[Floats], Floats]
) -> Floats:
    """Return the `exact` variances along the increasing `times`, from as few calls as will do.

    What is interpolated is their ratio to the `plug_in` variances, which changes slowly. Those have
    shape (n_times,) or (n_estimates, n_times), as has the result. Wherever a computed time is not
    well predicted by its two neighbours, the gaps beside it are each divided in four.
    """
    shape = plug_in.shape
    plug_in = np.atleast_2d(plug_in)
    n_known = int(np.isfinite(plug_in).all(axis=0).sum())
    if len(times) * len(cohort) <= EXACT_UP_TO or n_known < FEWEST_INTERPOLATED:
        return exact(times)
    # Before the first death the plug-in variance is 0, and the exact one grows as time squared.
    scale = np.where(plug_in > 0, plug_in, times**2 + 1e-100)[:, :n_known]

    ratios = np.full(scale.shape, np.nan)
    done = np.empty(0, dtype=np.intp)
    new = np.unique(_first_positions(cohort, times, scale))
    while len(new):
        ratios[:, new] = exact(times[new]) / scale[:, new]
        done = np.union1d(done, new)
        left, middle, right = ratios[:, done[:-2]], ratios[:, done[1:-1]], ratios[:, done[2:]]
        predicted = left + (right - left) * (done[1:-1] - done[:-2]) / (done[2:] - done[:-2])
        poor = np.flatnonzero((np.abs(predicted - middle) > TOLERANCE * middle).any(axis=0))
        gaps = np.union1d(poor, poor + 1)
        quarters = done[gaps, None] + np.diff(done)[gaps, None] * np.arange(1, 4) // 4
        new = np.setdiff1d(quarters.ravel(), done)

    variance = np.full(plug_in.shape, np.nan)
    everywhere = np.arange(n_known)
    variance[:, :n_known] = scale * [np.interp(everywhere, done, row[done]) for row in ratios]
    return variance.reshape(shape)


def _first_positions(cohort: Cohort, times: Floats, plug_in: Floats) -> Ints:
    """Return the positions in `times` at which to compute the variance first.

    They are spread over the timeline, and lie on both sides of each place where it may jump.
    """
    n_known = plug_in.shape[1]
    jumps = np.flatnonzero((np.abs(np.diff(np.log(plug_in))) > LARGE_CHANGE).any(axis=0))

    # A patient's share of the risk set at exit is about their weight exp(Λ_Pi), divided by the
    # number who stay as long.
    exit_position = np.searchsorted(times, cohort.time)
    n_staying = np.bincount(exit_position)[::-1].cumsum()[::-1]
    share = cohort.weight * np.exp(cohort.cumulative_hazard_at_exit) / n_staying[exit_position]
    share *= exit_position < n_known
    heaviest = np.argpartition(-share, N_HEAVIEST)[:N_HEAVIEST]
    jumps = np.union1d(jumps, exit_position[heaviest, None] + [-1, 0])
    jumps = jumps[(jumps >= 0) & (jumps < n_known - 1)]

    from_end = np.geomspace(1, n_known, N_SPREAD).astype(np.intp) - 1
    even = np.arange(0, n_known, 1 + n_known // N_SPREAD)
    return np.concatenate([jumps, jumps + 1, from_end, n_known - 1 - from_end, even])
