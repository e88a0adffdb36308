"""A confidence band: limits that hold at all times of a range together.

Let U_i(t) be the influence of patient or cluster i. The error of log S(t) behaves like the Gaussian
process Σ G_i U_i(t) / S(t), where the multipliers G_i are independent standard normals. The band is
log S(t) ± q σ(t), where q is the 1 - α quantile of the process's largest |error| / σ.

The process is simulated from its covariance at a few anchor times. Its maximum over all times is
a little higher than over the anchors, which Siegmund's correction allows for.
"""

import numpy as np

from netsurv_sk._cohort import Cohort
from netsurv_sk._core.arrays import Floats, Ints, safe_divide
from netsurv_sk._core.progress import progress_bar
from netsurv_sk._curves.curve import Curve, Estimate
from netsurv_sk._curves.uncertainty.robust import RobustCurve

N_ANCHORS = 40
N_DRAWS = 10_000
EARLY_DEATHS = 50  # until so many have died the estimate is skewed, so σ is held at its value then
# Siegmund's constant: how far a Brownian path's maximum lies above that of its samples, in
# standard deviations of the step between two samples.
OVERSHOOT = 0.5826


def band(
    curve: Curve, covered: Floats, times: Floats, alpha: float, rng: np.random.Generator
) -> tuple[Estimate, float]:
    """Return the curve at `times` with the band's variances σ², and the band's quantile q.

    `covered` holds the curve's increasing times in the range over which the band is to hold.
    """
    cohort = curve.cohort
    positions, early = _choose_anchors(cohort, covered)
    anchors = covered[positions]
    with progress_bar("Confidence band"):
        terms = np.array([cohort.unit_totals(each) for each in curve.influence(anchors)])
    survival = curve.values(anchors)
    # The covariance of log S at the anchors. `terms` has shape (n_anchors, n_units).
    covariance = safe_divide(terms @ terms.T, np.outer(survival, survival))

    least_variance = np.diag(covariance)[anchors >= early][0]
    sigma = np.sqrt(np.maximum(np.diag(covariance), least_variance))
    maxima = _simulate_maxima(
        safe_divide(covariance, np.outer(sigma, sigma)), np.diff(positions), rng
    )

    estimate = RobustCurve(curve).along(times)
    variance = np.maximum(estimate.log_variance, least_variance * (times > 0))
    return estimate.with_variance(variance), float(np.quantile(maxima, 1 - alpha))


def _choose_anchors(cohort: Cohort, covered: Floats) -> tuple[Ints, float]:
    """Return the anchors' positions in `covered`, and the time at which the early deaths end."""
    times = cohort.event_times
    deaths = np.bincount(
        np.searchsorted(times, cohort.time), cohort.frequency_weight * cohort.event
    )
    deaths_so_far = deaths.cumsum()
    early = times[np.searchsorted(deaths_so_far, min(EARLY_DEATHS, deaths.sum() / 2))]
    early = np.clip(early, covered[0], covered[-1])

    # The anchors are even on a scale that adds the logarithm of the deaths so far, with which the
    # process decorrelates, to the position in `covered`, so that the tail has some too.
    counted = np.interp(covered, times[: len(deaths)], deaths_so_far) + EARLY_DEATHS / 5
    scale = np.log(counted) + np.linspace(0, 2, len(covered))
    positions = np.searchsorted(scale, np.linspace(scale[0], scale[-1], N_ANCHORS))
    positions = np.minimum(positions, len(covered) - 1)
    return np.union1d(positions, np.searchsorted(covered[:-1], early)), early


def _simulate_maxima(covariance: Floats, n_steps: Ints, rng: np.random.Generator) -> Floats:
    """Draw the largest absolute value of a Gaussian process with this `covariance` at the anchors.

    The curve has `n_steps` steps of its own between each two anchors.
    """
    eigenvalues, vectors = np.linalg.eigh(covariance)
    square_root = vectors * np.sqrt(np.maximum(eigenvalues, 0)) @ vectors.T
    paths = rng.standard_normal((N_DRAWS, len(covariance))) @ square_root

    variance = np.diag(covariance)
    step_sd = np.sqrt(np.maximum(variance[1:] + variance[:-1] - 2 * np.diag(covariance, 1), 0))
    # The curve is itself sampled, at its own steps, so that part of the overshoot is not added.
    unseen = np.pad(step_sd * (1 - n_steps**-0.5), 1)
    return (np.abs(paths) + OVERSHOOT * (unseen[1:] + unseen[:-1]) / 2).max(axis=1)
