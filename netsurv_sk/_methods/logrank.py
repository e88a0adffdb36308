"""Grafféo's test: Z_g = N_g - ∫ R_g Σ_h dN_h, with N the excess deaths and R the share at risk."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from netsurv_sk._cohort import Cohort
from netsurv_sk._copulas.base import Copula
from netsurv_sk._core.arrays import Floats, Ints
from netsurv_sk._kernels.dependent import horizon_steps, weighted_sums
from netsurv_sk._kernels.grid import Grid
from netsurv_sk._kernels.weighted import WeightedSums, ratio

SUMS = WeightedSums._fields.index("stop")  # how many arrays come first


def logrank(
    cohort: Cohort,
    group: Ints,
    strata: Sequence[Ints],
    horizons: Floats,
    copulas: Sequence[Copula | None],
    subsets: Sequence[Sequence[int]],
) -> tuple[Floats, list[Any]]:
    """χ² = Z' Γ⁻¹ Z by (copula and subset of groups, horizon), and where a group's curve ends."""
    shape = (len(copulas), len(subsets), len(horizons), len(subsets[0]))
    scores, covariances, stops = np.zeros(shape), np.zeros((*shape, shape[-1])), []
    for rows in strata:
        if len(rows) == 0 or np.ptp(group[rows]) == 0:
            continue
        times, steps = horizon_steps(cohort.take(rows).censored_at(horizons.max()), horizons)
        # A group's sums are zero where it is absent or its curve has ended.
        sums = np.zeros((len(copulas), group.max() + 1, SUMS, len(times)))
        for g in np.unique(group[rows]):
            grid = Grid(cohort.take(rows[group[rows] == g]).censored_at(horizons.max()), times)
            for c, each in enumerate(weighted_sums(grid, copulas)):
                sums[c, g] = np.nan_to_num(np.array(each[:SUMS]), copy=False)
                if each.stop:
                    stops.append((times[np.isnan(each.drift).argmax()], g, copulas[c], each.stop))
        for c, s in np.ndindex(shape[:2]):
            score, covariance = _scores(sums[c, list(subsets[s])], steps)
            scores[c, s] += score
            covariances[c, s] += covariance
    return _quadratic_form(scores, covariances).reshape(-1, len(horizons)), stops


def _scores(sums: Floats, steps: Ints) -> tuple[Floats, Floats]:
    """Z and its covariance Γ after each of `steps`, from sums of shape (group, sum, step)."""
    at_risk, mean_at_risk, deaths, squared, drift = sums.transpose(1, 0, 2)
    share, mean_share = (ratio(w, w.sum(axis=0)) for w in (at_risk, mean_at_risk))
    expected = drift * mean_at_risk
    increments = deaths - share * deaths.sum(axis=0) - expected + mean_share * expected.sum(axis=0)
    covariances = []
    for step in steps:
        r, v = share[:, : step + 1], squared[:, : step + 1]
        mixed = np.einsum("gk,hk->gh", r * v.sum(axis=0) / 2 - v, r)
        covariances.append(np.diag(v.sum(axis=1)) + mixed + mixed.T)
    return increments.cumsum(axis=1)[:, steps].T, np.array(covariances)


def _quadratic_form(scores: Floats, covariances: Floats) -> Floats:
    """The scores sum to zero, so the last group's is left out."""
    z, covariance = scores[..., :-1], covariances[..., :-1, :-1]
    # Scaled to correlations, so that one huge weight does not pass for a singular matrix.
    spread = np.sqrt(np.maximum(np.diagonal(covariance, axis1=-2, axis2=-1), 0))
    correlation = ratio(covariance, spread[..., None] * spread[..., None, :])
    values, vectors = np.linalg.eigh(correlation)
    singular = values[..., 0] < 1e-11
    rotated = np.einsum("...g,...gh->...h", ratio(z, spread), vectors)
    return np.where(singular, np.nan, ratio(rotated**2, values).sum(axis=-1))
