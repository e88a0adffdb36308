"""Grafféo's log-rank-type test of equal net survival."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from lifelines.statistics import StatisticalResult
from scipy.special import chdtrc

from netsurv_sk._cohort import Cohort, build_cohort
from netsurv_sk._columns.rows import Rows
from netsurv_sk._copulas.base import Copula, check_copula
from netsurv_sk._core.arrays import Floats, Ints
from netsurv_sk._core.errors import EstimateWarning, InputError, listing, warn
from netsurv_sk._core.units import ROUNDING
from netsurv_sk._inference.horizons import grid_times, read_horizons, shaped
from netsurv_sk._kernels.dependent import weighted_sums
from netsurv_sk._kernels.grid import Grid
from netsurv_sk._kernels.weighted import WeightedSums, ratio
from netsurv_sk._rates.transformer import RateTableLike

FEWEST_DEATHS = 5
SUMS = WeightedSums._fields.index("stop")  # how many arrays come first


def net_logrank_test(
    durations: Any,
    event_observed: Any,
    covariates: Any,
    groups: Any,
    *,
    rate_table: RateTableLike = None,
    strata: Any = None,
    copula: Copula | None = None,
    horizon: Any = None,
    entry: Any = None,
    weights: Any = None,
) -> StatisticalResult:
    """Test whether any number of groups have the same net survival.

    Parameters
    ----------
    durations, event_observed, covariates, entry, weights
        As in a fitter's `fit`.
    groups : column name, array-like, or a list of them
        Each patient's group. A missing label is a group of its own.
    rate_table : RateTableTransformer, RateTable or str, optional
        Leave it out if the covariates come already transformed.
    strata : column name, array-like, or a list of them, optional
        Groups are compared within these only. A stratum may lack a group.
    copula : Copula, optional
        The assumed dependence. A group whose curve ends early leaves the comparison there,
        with a warning.
    horizon : float or list of float, optional
        Follow-up counts up to and including this time; by default, all of it. Late follow-up
        can be ruled by a few old patients, so choose one.

    Returns
    -------
    lifelines.statistics.StatisticalResult
        ``test_statistic`` and ``p_value`` are arrays if `horizon` is a list.

    References
    ----------
    Grafféo, Castell, Belot and Giorgi (2016). A log-rank-type test to compare net survival
    distributions. Biometrics 72.

    Examples
    --------
    >>> from netsurv_sk.datasets import load_colrec
    >>> df = load_colrec()
    >>> result = net_logrank_test("time", "status", df, "site", rate_table="slopop", horizon=10)
    >>> result.p_value > 0.05
    True
    """
    rows = Rows(covariates)
    cohort = build_cohort(rows, durations, event_observed, rate_table, entry=entry, weights=weights)
    comparison = Comparison(cohort, rows, groups, strata, horizon)
    statistics = comparison.statistics([copula])[0]
    freedom = len(comparison.labels) - 1
    return StatisticalResult(
        shaped(chdtrc(freedom, statistics), horizon),
        shaped(statistics, horizon),
        name=comparison.horizons.tolist() if np.ndim(horizon) else None,
        test_name="net_logrank_test",
        null_distribution="chi squared",
        degrees_of_freedom=freedom,
        horizon=shaped(comparison.horizons, horizon),
        copula=copula,
    )


def pairwise_net_logrank_test(
    durations: Any,
    event_observed: Any,
    covariates: Any,
    groups: Any,
    *,
    rate_table: RateTableLike = None,
    strata: Any = None,
    copula: Copula | None = None,
    horizon: Any = None,
    entry: Any = None,
    weights: Any = None,
) -> StatisticalResult:
    """Run `net_logrank_test` on each pair of groups, with no correction for their number.

    Parameters
    ----------
    durations, event_observed, covariates, groups
        As in `net_logrank_test`.
    rate_table, strata, copula, horizon, entry, weights
        Likewise.

    Returns
    -------
    lifelines.statistics.StatisticalResult
        Its ``summary`` has a row for each pair, and for each horizon if that is a list.

    Examples
    --------
    >>> from netsurv_sk.datasets import load_colrec
    >>> pairs = pairwise_net_logrank_test(
    ...     "time", "status", load_colrec(), "stage", rate_table="slopop", horizon=5
    ... )
    >>> pairs.summary.index.tolist()
    [(1, 2), (1, 3), (1, 99), (2, 3), (2, 99), (3, 99)]
    """
    rows = Rows(covariates)
    cohort = build_cohort(rows, durations, event_observed, rate_table, entry=entry, weights=weights)
    comparison = Comparison(cohort, rows, groups, strata, horizon)
    labels, horizons = comparison.labels, comparison.horizons
    pairs = list(combinations(range(len(labels)), 2))
    statistics = comparison.statistics([copula], pairs).ravel()
    return StatisticalResult(
        chdtrc(1, statistics),
        statistics,
        name=[
            (labels[a], labels[b], *([time] if np.ndim(horizon) else []))
            for a, b in pairs
            for time in horizons.tolist()
        ],
        test_name="pairwise_net_logrank_test",
        null_distribution="chi squared",
        degrees_of_freedom=1,
        horizon=shaped(horizons, horizon),
        copula=copula,
    )


class Comparison:
    """A cohort's groups and strata, up to some horizons."""

    def __init__(self, cohort: Cohort, rows: Rows, groups: Any, strata: Any, horizon: Any) -> None:
        seen = cohort.ever_at_risk()
        labels, members = rows.groups(groups, "groups")
        present = [g for g, among in enumerate(members) if seen[among].any()]
        self.labels: pd.Index = labels[present]
        if len(present) < 2:
            raise InputError(
                f"The test compares groups, but `groups` holds only {listing(self.labels)}. "
                "Give a column with at least two."
            )
        self.group = np.zeros(len(cohort), dtype=np.intp)
        for position, g in enumerate(present):
            self.group[members[g]] = position
        self.cohort, self.horizons = cohort, read_horizons(horizon, cohort.observed())
        if cohort.entry is not None:
            seen &= (cohort.entry == 0) | (cohort.entry < self.horizons.max())
        self.strata = [among[seen[among]] for among in rows.groups(strata, "strata")[1]]

    def statistics(
        self, copulas: Sequence[Copula | None], subsets: Sequence[Sequence[int]] | None = None
    ) -> Floats:
        """χ² = Z' Γ⁻¹ Z, with a row for each copula and subset of groups, by horizon."""
        for copula in copulas:
            check_copula(copula)
        subsets = subsets or [range(len(self.labels))]
        shape = (len(copulas), len(subsets), len(self.horizons), len(subsets[0]))
        scores, covariances = np.zeros(shape), np.zeros((*shape, shape[-1]))
        stops: list[tuple[float, str]] = []
        for rows in self.strata:
            if len(rows) == 0 or np.ptp(self.group[rows]) == 0:
                continue
            times, steps = grid_times(self._follow_up(rows), self.horizons)
            sums = [self._sums(rows, g, times, copulas, stops) for g in range(len(self.labels))]
            for c, s in np.ndindex(shape[:2]):
                score, covariance = _scores(np.array([sums[g][c] for g in subsets[s]]), steps)
                scores[c, s] += score
                covariances[c, s] += covariance
        if stops:
            more = f" So do {len(stops) - 1} more, later." if stops[1:] else ""
            warn(min(stops)[1] + more, EstimateWarning)
        statistics = _quadratic_form(scores, covariances).reshape(-1, len(self.horizons))
        self._warn_of_few_deaths(self.horizons[np.isfinite(statistics).any(axis=0)])
        return statistics

    def _warn_of_few_deaths(self, horizons: Floats) -> None:
        """The variance comes from each group's own deaths, so it collapses without them."""
        cohort, horizon = self.cohort, horizons.min(initial=np.inf)
        dying = cohort.count * (cohort.event & (cohort.time <= horizon * (1 + ROUNDING)))
        few = np.bincount(self.group, dying, len(self.labels)) < FEWEST_DEATHS
        if len(horizons) and few.any():
            warn(
                f"Fewer than {FEWEST_DEATHS} die by time {horizon:g} in group "
                f"{listing(self.labels[few])}, so the p-value may be far too small. Merge or "
                "leave out such groups.",
                EstimateWarning,
            )

    def _follow_up(self, rows: Ints) -> Cohort:
        return self.cohort.take(rows).censored_at(self.horizons.max())

    def _sums(
        self, rows: Ints, g: int, times: Floats, copulas: Sequence[Any], stops: list[Any]
    ) -> list[Floats]:
        """Group g's sums under each copula; zero where it is absent or its curve has ended."""
        rows = rows[self.group[rows] == g]
        if len(rows) == 0:
            return [np.zeros((SUMS, len(times)))] * len(copulas)
        each = weighted_sums(Grid(self._follow_up(rows), times), copulas)
        for copula, sums in zip(copulas, each, strict=True):
            if sums.stop:
                time = times[np.isnan(sums.drift).argmax()]
                text = (
                    f"Under {copula}, group {listing([self.labels[g]])} leaves the comparison at "
                    f"time {time:g}, because {sums.stop}."
                )
                stops.append((time, text))
        return [np.nan_to_num(np.array(sums[:SUMS]), copy=False) for sums in each]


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
    if singular.any():
        warn(
            "The test is undefined at some horizon, and NaN there: no death occurs while the "
            "groups are at risk together. Use a later horizon, or merge groups or strata.",
            EstimateWarning,
        )
    rotated = np.einsum("...g,...gh->...h", ratio(z, spread), vectors)
    return np.where(singular, np.nan, ratio(rotated**2, values).sum(axis=-1))
