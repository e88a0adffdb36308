"""Scores of predicted survival: Brier scores and concordance, of all-cause and of net survival.

G(t) is the probability of being uncensored at t, by Kaplan and Meier's estimate.

The all-cause Brier score is the censoring-weighted one of Graf and others (1999). For predictions
S_i(t), it is the mean over patients of

    S_i(t)² / G(T_i)       for one who has died, at T_i ≤ t,
    (1 - S_i(t))² / G(t)   for one who is still followed at t.

The net scores ask what would be seen if nobody died of other causes. Under independence, patient
i is still followed at t (Y_i(t) = 1) with probability S_E(t | x_i) v_i(t) G(t), where v_i is their
population survival. So

    Y_i(t) / (v_i(t) G(t))

has the mean S_E(t | x_i), and stands in for the indicator of not having died of the disease.
"""

from typing import Literal

import numpy as np

from netsurv_sk._cohort import Cohort
from netsurv_sk._core.arrays import Bools, Floats, Ints, safe_divide, weighted_quantiles
from netsurv_sk._core.threads import chunks
from netsurv_sk._kernels.grid import Grid
from netsurv_sk._kernels.independent.weighted import product_limit

# By default a score ends by so many years. Later estimates depend on a few old patients, whose
# errors would dominate it.
MAX_SCORED_YEARS = 10
# The net concordance cuts time at so many quantiles of the deaths, and at 20 even times too.
N_CONCORDANCE_STEPS = 100


class CensoringSurvival:
    """G(t). At a time with both deaths and censorings, the deaths come first."""

    def __init__(self, cohort: Cohort) -> None:
        grid = Grid(cohort, cohort.event_times)
        deaths = grid.sum_at_exit(cohort.weight * cohort.event)
        censored = grid.sum_at_exit(cohort.weight * ~cohort.event)
        hazard = safe_divide(censored, grid.sum_at_risk(cohort.weight) - deaths)
        self.times = grid.times
        self.values = np.append(1, product_limit(hazard))

    def at(self, times: Floats | float) -> Floats:
        return self._lookup(times, "right")

    def just_before(self, times: Floats | float) -> Floats:
        return self._lookup(times, "left")

    def _lookup(self, times: Floats | float, side: Literal["left", "right"]) -> Floats:
        return self.values[np.searchsorted(self.times, np.atleast_1d(times), side)]


def default_times(test: Cohort, train: Cohort) -> Floats:
    """Return 100 even times from the 10th to the 90th percentile of the test follow-up."""
    low, high = weighted_quantiles(test.time, [0.1, 0.9], test.weight)
    # At the very end of either cohort nobody is left uncensored, so G is 0.
    last = min(test.time.max(), train.time.max())
    high = min(high, last * (1 - 1e-6), MAX_SCORED_YEARS * test.population.per_year)
    return np.unique(np.linspace(low if low < high else 0, high, 100))


def brier_scores(train: Cohort, test: Cohort, survival: Floats, times: Floats) -> Floats:
    """Return the all-cause Brier score at each time, for `survival` of shape (patients, times).

    G comes from `train`. A late entrant counts from their entry, with G conditional on it. A death
    is weighted by G at its time, not just before it, so that the score equals scikit-survival's.
    """
    uncensored = CensoringSurvival(train)
    weight = test.weight
    entered = np.ones((1, len(times)), dtype=bool)
    if test.entry is not None:
        weight = weight * np.where(test.entry > 0, uncensored.at(test.entry), 1)
        entered = test.entry[:, None] <= times
    followed = test.time[:, None] > times
    death_weight = safe_divide(weight * test.event, uncensored.at(test.time))
    of_deaths = death_weight @ (survival**2 * (entered & ~followed))
    of_survivors = safe_divide(
        weight @ ((1 - survival) ** 2 * (entered & followed)), uncensored.at(times)
    )
    return safe_divide(
        of_deaths + of_survivors, test.weight @ np.broadcast_to(entered, followed.shape)
    )


def harrell_pairs(cohort: Cohort, survival: Floats) -> Floats:
    """Return the weights of Harrell's concordant pairs and of all comparable pairs.

    A pair is a death and a patient at risk who outlives it. It is concordant if the one who died
    has the lower predicted `survival`, and counts half if they are tied. Two deaths at one time
    are no pair.
    """
    rank = np.unique(survival, return_inverse=True)[1]
    weight, dead = cohort.weight, cohort.event
    entry = np.zeros(len(cohort)) if cohort.entry is None else cohort.entry
    late = np.flatnonzero(entry)

    # Make one list of exits, late entries and deaths, to be read backwards in time. A row joins
    # the risk set at its exit and leaves it at its entry. At one time, censorings and entries come
    # first, then the deaths are compared with the risk set, and then they join it.
    time = np.concatenate([cohort.time, entry[late], cohort.time[dead]])
    tie_order = np.concatenate([2 * dead, np.zeros(len(late)), np.ones(dead.sum())])
    order = np.lexsort((tie_order, -time))
    risk_change = np.concatenate([weight, -weight[late], np.zeros(dead.sum())])[order]
    death_weight = np.concatenate([np.zeros(len(cohort) + len(late)), weight[dead]])[order]
    rank = np.concatenate([rank, rank[late], rank[dead]])[order]

    # Of two ranks, the higher has a 1 in the first binary digit at which they differ. So each
    # digit finds its own share of the concordant pairs, in O(n log n) time.
    concordant = 0.0
    for place in range(int(rank.max()).bit_length()):
        leading_digits, digit = rank >> (place + 1), (rank >> place) & 1
        concordant += _pairs_within(leading_digits, risk_change * digit, death_weight * (1 - digit))
    tied = _pairs_within(rank, risk_change, death_weight)
    return np.array([concordant + tied / 2, death_weight @ risk_change.cumsum()])


def _pairs_within(group: Ints, risk_change: Floats, death_weight: Floats) -> float:
    """Return the sum over deaths of their weight times the weight at risk in their own group.

    The arrays run over the list of `harrell_pairs`, whose order the stable sort keeps in a group.
    """
    order = np.argsort(group, kind="stable")
    totals = np.bincount(group, risk_change)
    of_earlier_groups = (totals.cumsum() - totals)[group[order]]
    return death_weight[order] @ (risk_change[order].cumsum() - of_earlier_groups)


def _known_alive(cohort: Cohort, time: float) -> Bools:
    """Return Y(time). A patient who is censored at `time` itself is known to have reached it."""
    return (cohort.time > time) | ((cohort.time == time) & ~cohort.event)


def net_survival_indicators(cohort: Cohort, time: float) -> Floats:
    """Return each patient's Y / (v G) at `time`."""
    cumulative = cohort.population.cumulative_hazard(np.minimum(cohort.time, time))
    uncensored = CensoringSurvival(cohort).just_before(time)
    return _known_alive(cohort, time) * np.exp(cumulative) / uncensored


def net_brier(cohort: Cohort, survival: Floats, time: float) -> float:
    """Return the mean of (I - S)², for the indicator I of net survival to `time`.

    Since I² = I, that is I (1 - 2 S) + S², in which I can be replaced by its unbiased estimate.
    """
    errors = net_survival_indicators(cohort, time) * (1 - 2 * survival) + survival**2
    return float(np.average(errors, weights=cohort.weight))


def net_pairs(cohort: Cohort, survival: Floats, time: float) -> tuple[float, float]:
    """Return the concordant and all pairs in which one dies of the disease first, by `time`.

    Time is cut into steps. In each, a patient's excess deaths ∫ (dN - Y dΛ_P) / (v G) are paired
    with every other patient's Y / (v G). The latter is averaged over the step's two ends, so a
    pair that dies within one step counts half each way.
    """
    uncensored = CensoringSurvival(cohort)
    weight = cohort.weight
    dead = cohort.event & (cohort.time <= time)
    shares = np.linspace(0, 1, N_CONCORDANCE_STEPS)
    death_quantiles = weighted_quantiles(cohort.time[dead], shares, weight[dead])
    edges = np.unique([0, *death_quantiles, *np.linspace(0, time, 20)])
    rank = np.unique(survival, return_inverse=True)[1]
    inverse_v_at_exit = np.exp(cohort.cumulative_hazard_at_exit)
    uncensored_at_exit = np.maximum(uncensored.just_before(cohort.time), 1e-300)
    weighted_death = cohort.event * inverse_v_at_exit / uncensored_at_exit

    concordant = pairs = 0.0
    start = -1.0  # so that the first step holds the deaths at time 0
    indicator_at_start = inverse_v_at_start = np.ones(len(cohort))
    for some in chunks(len(edges), max(1, 2**22 // len(cohort))):
        inverse_v_at_edges = 1 / np.maximum(cohort.population.survival(edges[some]).T, 1e-300)
        for end, inverse_v in zip(edges[some], inverse_v_at_edges, strict=True):
            inverse_v = np.minimum(inverse_v, inverse_v_at_exit)  # it stops rising at exit
            indicator = _known_alive(cohort, end) * inverse_v / uncensored.just_before(end)
            # ∫ Y dΛ_P / v is the rise in 1 / v. G is taken at the step's middle.
            middle = (max(start, 0) + end) / 2
            expected = (inverse_v - inverse_v_at_start) / uncensored.just_before(middle)
            excess = weighted_death * ((start < cohort.time) & (cohort.time <= end)) - expected
            at_risk = (indicator_at_start + indicator) / 2

            excess_by_rank = np.bincount(rank, weight * excess)
            risk_by_rank = np.bincount(rank, weight * at_risk)
            higher_or_half_tied = risk_by_rank.sum() - np.cumsum(risk_by_rank) + risk_by_rank / 2
            # The products of sums pair each patient with themselves too, as a tie.
            self_pairs = cohort.squared_weight @ (excess * at_risk)
            concordant += excess_by_rank @ higher_or_half_tied - self_pairs / 2
            pairs += excess_by_rank.sum() * risk_by_rank.sum() - self_pairs
            start, indicator_at_start, inverse_v_at_start = end, indicator, inverse_v
    return float(concordant), float(pairs)
