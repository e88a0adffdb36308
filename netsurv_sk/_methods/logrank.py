"""Grafféo's log-rank-type test of equal net survival in several groups, also under a copula.

Y_i says whether patient i is at risk, N_i counts their death, and Λ_Pi is their cumulative
population hazard. Group g has the weight at risk W_g = Σ Y_i w_i, and the weighted excess deaths
dN_g = Σ w_i dN_i - Σ Y_i w_i dΛ_Pi, with Pohar Perme's weights w_i = exp(Λ_Pi). Its score is

    Z_g = ∫ (dN_g - R_g Σ_h dN_h),        R_g = W_g / Σ_h W_h.

With Γ the covariance of the scores, Z' Γ⁻¹ Z is χ² on one degree of freedom less than there are
groups. Strata add their scores and their covariances. Under a copula each group has the weights of
the generalised estimator, at its own estimate (Laverny, "Non-parametric estimation of net survival
under dependence assumptions", JS2O 2025).
"""

from collections.abc import Sequence
from functools import partial, reduce
from operator import add
from typing import NamedTuple

import numpy as np

from netsurv_sk._cohort import Cohort
from netsurv_sk._copulas.base import is_independent
from netsurv_sk._core.arrays import Floats, Ints, safe_divide
from netsurv_sk._core.threads import SMALLEST_CHUNK, thread_map
from netsurv_sk._curves.nonparametric.hazard import HazardCurve
from netsurv_sk._kernels.autodiff import influence, masked, value_of
from netsurv_sk._kernels.copula.cases import Case, scaled_grids
from netsurv_sk._kernels.copula.dependent import horizon_steps, weighted_sums
from netsurv_sk._kernels.grid import Grid
from netsurv_sk._kernels.independent.weighted import WeightedSums, weighted_risk
from netsurv_sk._methods.generalised import Generalised

SINGULAR = 1e-11  # the least eigenvalue of the scores' correlations at which the test is defined


class LogRankStatistics(NamedTuple):
    """The test's statistics, and the curves that gave its weights."""

    statistics: Floats  # χ², of shape (n_cases, n_subsets, n_horizons)
    curves: list[list[list[HazardCurve]]]  # by case, by group, and by stratum that has the group


class _GroupSums(NamedTuple):
    """One group's `WeightedSums` in each step. They are 0 where it is absent or its curve ended."""

    at_risk: Floats  # W at the step's end
    mean_at_risk: Floats  # W's mean over the step
    deaths: Floats  # Σ w_i dN_i
    deaths_squared: Floats  # Σ w_i² dN_i
    population_term: Floats  # ∫ Σ Y_i w_i dΛ_Pi / W


class _GroupFit(NamedTuple):
    """One group in one stratum, under one case."""

    curve: HazardCurve
    sums: _GroupSums


class _StratumScores(NamedTuple):
    """The differentiable increments of the scores in one stratum."""

    stratum: Cohort
    increments: list[Floats]  # for each group
    steps: Ints  # the last step of each horizon


def logrank(
    cohort: Cohort,
    group: Ints,
    strata: Sequence[Ints],
    horizons: Floats,
    cases: Sequence[Case],
    subsets: Sequence[Sequence[int]],
    robust: bool,
    curve_times: Floats,
) -> LogRankStatistics:
    """Compare each of the `subsets` of groups up to each of the `horizons`, under each case.

    `group` holds each row's code, and `strata` the rows of each stratum. The subsets have one size.
    If `robust`, Γ comes from each patient's influence on Z. The groups' curves are prepared to be
    read at `curve_times` too.
    """
    cohort = cohort.differing_in(group)  # so a patient's rows in two groups are never joined
    n_groups = group.max() + 1
    highest_factor = max(case.factor for case in cases)
    shape = (len(cases), len(subsets), len(horizons), len(subsets[0]))
    scores = np.zeros(shape)
    covariances = np.zeros((*shape, shape[-1]))
    curves: list[list[list[HazardCurve]]] = [[[] for _ in range(n_groups)] for _ in cases]
    by_stratum: dict[tuple[int, int], list[_StratumScores]] = {}

    for rows in strata:
        if len(rows) == 0 or np.ptp(group[rows]) == 0:  # there is nothing to compare
            continue
        stratum = cohort if len(rows) == len(cohort) else cohort.take(rows)
        stratum = stratum.censored_at(horizons.max())
        times, steps = horizon_steps(stratum, horizons, curve_times, factor=highest_factor)
        fits = _fit_groups(Grid(stratum, times), group[cohort.positions_of(stratum)], cases, robust)
        for g, by_case in fits.items():
            for c, fit in enumerate(by_case):
                curves[c][g].append(fit.curve)

        absent = _GroupSums(*np.zeros((len(_GroupSums._fields), len(times))))
        for c, s in np.ndindex(shape[:2]):  # each case and subset
            compared = [fits[g][c].sums if g in fits else absent for g in subsets[s]]
            increments, shares = _score_increments(compared)
            scores[c, s] += np.cumsum([value_of(each) for each in increments], axis=1)[:, steps].T
            if robust:
                by_stratum.setdefault((c, s), []).append(_StratumScores(stratum, increments, steps))
            else:
                deaths_squared = np.array([each.deaths_squared for each in compared])
                covariances[c, s] += _plug_in_covariance(shares, deaths_squared, steps)

    for (c, s), parts in by_stratum.items():
        covariances[c, s] = _robust_covariance(cohort, parts)
    return LogRankStatistics(_quadratic_form(scores, covariances), curves)


def _fit_groups(
    grid: Grid, group: Ints, cases: Sequence[Case], robust: bool
) -> dict[int, list[_GroupFit]]:
    """Return, for each `group` that occurs on a stratum's `grid`, its fit under each case."""
    copulas, factors = zip(*cases, strict=True)
    present = np.flatnonzero(np.bincount(group)).tolist()
    grids = [grid.subset(np.flatnonzero(group == g)) for g in present]
    if 1 in factors and all(map(is_independent, copulas)):
        # Threads gain on these long compiled calls even in a small cohort. The grids cache them.
        thread_map(partial(weighted_risk, power=1), grids)

    def solve(own: Grid) -> list[WeightedSums]:
        return weighted_sums(own.copy_with(differentiable=robust), copulas, factors=factors)

    is_large = len(grid.cohort) * len(cases) > 2 * SMALLEST_CHUNK
    solved = thread_map(solve, grids) if is_large else [solve(own) for own in grids]
    return {
        g: list(map(_group_fit, cases, scaled_grids(own, factors), by_case))
        for g, own, by_case in zip(present, grids, solved, strict=True)
    }


def _group_fit(case: Case, grid: Grid, sums: WeightedSums) -> _GroupFit:
    """Return a group's curve, and the sums that the test uses."""
    curve = HazardCurve(Generalised(copula=case.copula), grid, sums.without_derivatives().hazard())
    used = _GroupSums(
        sums.at_risk, sums.mean_at_risk, sums.deaths, sums.deaths_squared, sums.population_term
    )
    if not is_independent(case.copula):  # the weights need the estimate, and end with it
        known = np.isfinite(curve.hazard.jump)
        used = _GroupSums(*(masked(each, known) for each in used))
    return _GroupFit(curve, used)


def _score_increments(groups: list[_GroupSums]) -> tuple[list[Floats], Floats]:
    """Return each group's dZ in each step, and the shares R, of shape (n_groups, n_steps).

    Deaths are shared out by W at the step's end, and expected deaths by its mean over the step.
    """
    expected = [each.population_term * each.mean_at_risk for each in groups]
    all_at_risk = reduce(add, (each.at_risk for each in groups))
    all_mean_at_risk = reduce(add, (each.mean_at_risk for each in groups))
    all_deaths = reduce(add, (each.deaths for each in groups))
    all_expected = reduce(add, expected)

    increments: list[Floats] = []
    shares = []
    for own, own_expected in zip(groups, expected, strict=True):
        share = safe_divide(own.at_risk, all_at_risk)
        mean_share = safe_divide(own.mean_at_risk, all_mean_at_risk)
        increments.append(
            own.deaths - share * all_deaths - own_expected + mean_share * all_expected
        )
        shares.append(value_of(share))
    return increments, np.array(shares)


def _plug_in_covariance(shares: Floats, deaths_squared: Floats, steps: Ints) -> Floats:
    """Return Γ through each of `steps`, of shape (n_horizons, n_groups, n_groups).

    With V_l = Σ w_i² dN_i in group l, Γ_gh sums (δ_gl - R_g) (δ_hl - R_h) V_l over l and the steps.
    """
    covariances = []
    for step in steps:
        r, v = shares[:, : step + 1], deaths_squared[:, : step + 1]
        # Expanded, that is δ_gh V_g - V_g R_h - R_g V_h + R_g R_h Σ_l V_l.
        half = np.einsum("gk,hk->gh", r * v.sum(axis=0) / 2 - v, r)
        covariances.append(np.diag(v.sum(axis=1)) + half + half.T)
    return np.array(covariances)


def _robust_covariance(cohort: Cohort, strata: list[_StratumScores]) -> Floats:
    """Return Γ at each horizon from the influence, of shape (n_horizons, n_groups, n_groups).

    A cluster may span several strata, so their influences are joined before they are squared.
    """
    influences = np.zeros((len(strata[0].steps), len(strata[0].increments), len(cohort)))
    for stratum, increments, steps in strata:
        rows = cohort.positions_of(stratum)
        # `influence` yields its results in the order of time.
        for h, each in zip(np.argsort(steps), influence(stratum, increments, steps), strict=True):
            influences[h][:, rows] = each
    totals = cohort.unit_totals(influences)
    return np.einsum("hgi,hfi->hgf", totals, totals)


def _quadratic_form(scores: Floats, covariances: Floats) -> Floats:
    """Return Z' Γ⁻¹ Z over the last axis of `scores`; NaN where Γ is singular."""
    # The scores sum to zero, so the last group's is left out.
    z, covariance = scores[..., :-1], covariances[..., :-1, :-1]
    # Γ is scaled to correlations, so that one huge weight does not pass for a singular matrix.
    sigma = np.sqrt(np.maximum(np.diagonal(covariance, axis1=-2, axis2=-1), 0))
    correlation = safe_divide(covariance, sigma[..., None] * sigma[..., None, :])
    eigenvalues, vectors = np.linalg.eigh(correlation)
    rotated = np.einsum("...g,...gh->...h", safe_divide(z, sigma), vectors)
    statistic = safe_divide(rotated**2, eigenvalues).sum(axis=-1)
    return np.where(eigenvalues[..., 0] < SINGULAR, np.nan, statistic)
