"""Metrics of predicted net survival, as if nobody died of anything else.

Under independence, being seen alive at t has the chance S_E(t | x) v(t) G(t), where G is the
chance of being uncensored. So Y(t) / (v G) stands in for being spared by the disease until t.
"""

import numpy as np

from netsurv_sk._cohort import Cohort
from netsurv_sk._core.arrays import Floats, quantiles
from netsurv_sk._core.threads import chunks
from netsurv_sk._methods.brier import censoring_curve

STEPS = 100


def spared(cohort: Cohort, time: float) -> Floats:
    """Y / (v G). One who is censored at `time` itself is known to have reached it."""
    alive = (cohort.time > time) | ((cohort.time == time) & ~cohort.event)
    hazard = cohort.population.cumulative_hazard(np.minimum(cohort.time, time))
    return alive * np.exp(hazard) / censoring_curve(cohort)(np.array([time]), "left")


def net_brier(cohort: Cohort, survival: Floats, time: float) -> float:
    """The mean of (spared - S)², in which spared² is spared."""
    errors = spared(cohort, time) * (1 - 2 * survival) + survival**2
    return float(np.average(errors, weights=cohort.weight))


def net_pairs(cohort: Cohort, survival: Floats, time: float) -> tuple[float, float]:
    """Pairs in which one dies of the disease first, by `time`: those ranked right, and all.

    In each step, a patient's excess deaths (dN - Y dΛ_P) / (v G) meet those still spared. A pair
    that dies within one step counts half each way.
    """
    staying, size = censoring_curve(cohort), len(cohort)
    dead, shares = cohort.event & (cohort.time <= time), np.linspace(0, 1, STEPS)
    inner = quantiles(cohort.time[dead], shares, cohort.weight[dead])
    edges = np.unique([0, *inner, *np.linspace(0, time, 20)])
    ranks = np.unique(survival, return_inverse=True)[1]
    at_exit, weight = np.exp(cohort.cumulative_hazard_at_exit), cohort.weight
    died = cohort.event * at_exit / np.maximum(staying(cohort.time, "left"), 1e-300)
    right, pairs, start, before = 0.0, 0.0, -1.0, np.ones(size)
    earlier = np.ones(size)  # 1 / v at the step's start, or at exit
    for some in chunks(len(edges), max(1, 2**22 // size)):
        columns = 1 / np.maximum(cohort.population.survival(edges[some]).T, 1e-300)
        for end, inverse in zip(edges[some], columns, strict=True):
            now = np.minimum(inverse, at_exit)
            alive = (cohort.time > end) | ((cohort.time == end) & ~cohort.event)
            after = alive * now / staying(np.array([end]), "left")
            middle = staying(np.array([(max(start, 0) + end) / 2]), "left")
            excess = (
                died * ((start < cohort.time) & (cohort.time <= end)) - (now - earlier) / middle
            )
            others = (before + after) / 2
            first, second = np.bincount(ranks, weight * excess), np.bincount(ranks, weight * others)
            oneself = cohort.squared_weight @ (excess * others)
            right += first @ (second.sum() - np.cumsum(second) + second / 2) - oneself / 2
            pairs += first.sum() * second.sum() - oneself
            start, before, earlier = end, after, now
    return float(right), float(pairs)
