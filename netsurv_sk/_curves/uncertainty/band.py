"""Limits that hold at all times of a stretch together."""

import numpy as np

from netsurv_sk._core.arrays import Floats, ratio
from netsurv_sk._core.progress import waiting
from netsurv_sk._curves.curve import Curve, Estimate
from netsurv_sk._curves.uncertainty.robust import RobustCurve

ANCHORS, DRAWS = 40, 10_000
EARLY_DEATHS = 50  # until so many have died the estimate is skewed, and the band does not narrow
OVERSHOOT = 0.5826  # Siegmund's: how far a path's maximum lies above that of its samples


def band(
    curve: Curve, stretch: Floats, times: Floats, alpha: float, rng: np.random.Generator
) -> tuple[Estimate, float]:
    """The curve at `times`, and how many standard errors its logarithm strays on the `stretch`.

    Gaussian multipliers on the patients' influence give a normal process, which is drawn here from
    its covariance at a few anchors.
    """
    cohort = curve.cohort
    weight = np.bincount(
        np.searchsorted(cohort.event_times, cohort.time), cohort.frequency_weight * cohort.event
    )
    early = cohort.event_times[
        np.searchsorted(weight.cumsum(), min(EARLY_DEATHS, weight.sum() / 2))
    ]
    early = np.clip(early, stretch[0], stretch[-1])
    # Anchors are even in the logarithm of the deaths so far, and as many again even in time.
    deaths = (
        np.interp(stretch, cohort.event_times[: len(weight)], weight.cumsum()) + EARLY_DEATHS / 5
    )
    progress = np.log(deaths) + np.linspace(0, 2, len(stretch))
    places = np.searchsorted(progress, np.linspace(progress[0], progress[-1], ANCHORS))
    places = np.union1d(np.minimum(places, len(stretch) - 1), np.searchsorted(stretch[:-1], early))
    anchors = stretch[places]

    with waiting("Confidence band"):
        terms = np.array([cohort.totals(each) for each in curve.influence(anchors)])
    survival = curve.values(anchors)
    covariance = ratio(terms @ terms.T, np.outer(survival, survival))
    floor = np.diag(covariance)[anchors >= early][0]
    spread = np.sqrt(np.maximum(np.diag(covariance), floor))
    covariance = ratio(covariance, np.outer(spread, spread))
    values, vectors = np.linalg.eigh(covariance)
    root = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
    paths = rng.standard_normal((DRAWS, len(anchors))) @ root

    own = np.diag(covariance)
    steps = np.sqrt(np.maximum(own[1:] + own[:-1] - 2 * np.diag(covariance, 1), 0))
    unseen = np.pad(steps * (1 - np.diff(places) ** -0.5), 1)
    highest = (np.abs(paths) + OVERSHOOT * (unseen[1:] + unseen[:-1]) / 2).max(axis=1)
    estimate = RobustCurve(curve).along(times)
    variance = np.maximum(estimate.log_variance, floor * (times > 0))
    return estimate.with_variance(variance), float(np.quantile(highest, 1 - alpha))
