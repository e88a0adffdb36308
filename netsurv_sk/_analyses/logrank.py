"""Grafféo's log-rank-type test of equal net survival."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any, Self

import numpy as np
import pandas as pd
from lifelines.statistics import StatisticalResult

from netsurv_sk._analyses.horizons import doubt_of, ending, warn_of_horizon
from netsurv_sk._analyses.results import chi_squared
from netsurv_sk._cohort import Cohort
from netsurv_sk._columns.rows import Rows
from netsurv_sk._copulas.base import Copula, check_copula, is_independent
from netsurv_sk._core.arrays import Floats, Ints
from netsurv_sk._core.errors import EstimateWarning, InputError, listing, warn
from netsurv_sk._core.progress import waiting
from netsurv_sk._core.units import ROUNDING
from netsurv_sk._curves.reliability.rules import EARLIER
from netsurv_sk._fitters.study import Study
from netsurv_sk._intake.coarse import dies_in_middles
from netsurv_sk._intake.patients import Patients
from netsurv_sk._intake.times import read_horizons
from netsurv_sk._kernels.copula.cases import Case
from netsurv_sk._methods.logrank import LogRankStatistics, logrank
from netsurv_sk._methods.robust import needs_influence
from netsurv_sk._plots.labels import group_words
from netsurv_sk._rates.transformer import RateTableLike

FEWEST_DEATHS = 5


@waiting("Testing")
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
    sampling_weights: Any = None,
    cluster: Any = None,
    id: Any = None,
    period: Any = None,
    variance: str = "plug-in",
    max_age: float | None = None,
    max_time: float | None = None,
) -> StatisticalResult:
    """Test whether any number of groups have the same net survival.

    Parameters
    ----------
    durations, event_observed, covariates, entry, weights, sampling_weights, cluster, id, period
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
        can be ruled by a few old patients, so choose one: an unreliable one gets a warning.
    variance : {"plug-in", "influence"}, default "plug-in"
        As in `PoharPermeFitter`. Under a copula, only the influence keeps the test's level.
    max_age, max_time : float, optional
        As in `PoharPermeFitter`.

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
    comparison = Comparison.of(locals())
    statistics, freedom = comparison.statistics([Case(copula)])[0], len(comparison.labels) - 1
    return chi_squared(
        "net_logrank_test", statistics, freedom, horizon, comparison.horizons, copula
    )


@waiting("Testing")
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
    sampling_weights: Any = None,
    cluster: Any = None,
    id: Any = None,
    period: Any = None,
    variance: str = "plug-in",
    max_age: float | None = None,
    max_time: float | None = None,
) -> StatisticalResult:
    """Run `net_logrank_test` on each pair of groups, with no correction for their number.

    Parameters
    ----------
    durations, event_observed, covariates, groups
        As in `net_logrank_test`.
    rate_table, strata, copula, horizon, entry, weights
        Likewise.
    sampling_weights, cluster, id, period, variance, max_age, max_time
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
    comparison = Comparison.of(locals())
    labels, horizons = comparison.labels, comparison.horizons
    pairs = list(combinations(range(len(labels)), 2))
    statistics = comparison.statistics([Case(copula)], pairs).ravel()
    times = [[time] if np.ndim(horizon) else [] for time in horizons.tolist()]
    names = [(labels[a], labels[b], *time) for a, b in pairs for time in times]
    return chi_squared("pairwise_net_logrank_test", statistics, 1, horizon, horizons, copula, names)


class Comparison:
    """A cohort's groups and strata, up to some horizons."""

    def __init__(
        self, cohort: Cohort, rows: Rows, groups: Any, strata: Any, horizon: Any, robust: bool
    ) -> None:
        seen, self.robust = cohort.ever_at_risk(), robust or cohort.is_sample
        if not seen.any():
            raise InputError("Nobody is at risk in the period: check its dates.", argument="period")
        labels, members = rows.groups(groups, "groups")
        present = [g for g, among in enumerate(members) if seen[among].any()]
        self.present = present
        self.labels: pd.Index = labels if len(present) == len(labels) else labels[present]
        if len(present) < 2:
            raise InputError(
                f"The test compares groups, but `groups` holds only {listing(self.labels)}. "
                "Give a column with at least two."
            )
        self.group = np.zeros(len(cohort), dtype=np.intp)
        for position, g in enumerate(present):
            self.group[members[g]] = position
        self.cohort, self.horizons = cohort, read_horizons(horizon, cohort.observed())
        seen &= cohort.entered_by(self.horizons.max())
        self.strata: list[Ints] = [np.flatnonzero(seen)]
        if strata is not None:
            self.strata = [among[seen[among]] for among in rows.groups(strata, "strata")[1]]

    @classmethod
    def of(cls, call: Mapping[str, Any]) -> Self:
        """From the arguments of a public test."""
        patients = Patients.of(call)
        robust = needs_influence(call["variance"], patients.cohort)
        return cls(
            patients.cohort, patients.rows, call["groups"], call["strata"], call["horizon"], robust
        )

    @classmethod
    def after(cls, study: Study, rows: Rows, groups: Any, strata: Any, horizon: Any) -> Self:
        """The test of what a `study` estimates: with its variance, and within its age bands."""
        layers = [] if strata is None else rows.columns(strata, "strata")
        if (bands := study.method.strata(study.cohort)) is not None:
            layers.append(pd.Series(bands, rows.frame.index))
        # The plug-in variance knows no ties, and so is far too large for deaths in whole years.
        robust = study.method.robust or dies_in_middles(study.cohort)
        return cls(study.cohort, rows, groups, layers or None, horizon, robust)

    def solve(
        self,
        cases: Sequence[Case],
        subsets: Sequence[Sequence[int]] | None = None,
        ready: Floats | None = None,
    ) -> LogRankStatistics:
        """With no warnings. The groups' curves are `ready` at those times too."""
        for case in cases:
            check_copula(case.copula)
        subsets, ready = (
            subsets or [range(len(self.labels))],
            self.horizons if ready is None else ready,
        )
        return logrank(
            self.cohort,
            self.group,
            self.strata,
            self.horizons,
            cases,
            subsets,
            self.robust,
            ready,
        )

    def statistics(
        self,
        cases: Sequence[Case],
        subsets: Sequence[Sequence[int]] | None = None,
        *,
        judged: LogRankStatistics | None = None,
    ) -> Floats:
        """χ², by (case and subset of groups, horizon). A sweep has solved and `judged` them."""
        statistics, curves = judged or self.solve(cases, subsets)
        statistics = statistics.reshape(-1, len(self.horizons))
        if not self._warn_of_endings(cases, curves) and not judged:
            for g, strata in enumerate(curves[0]):
                if strata and (doubt := doubt_of(strata, self.horizons)):
                    warn_of_horizon(doubt, self.horizons, f" of group {self._name(g)}")
                    break
        if np.isnan(statistics).any():
            warn(
                "The test is undefined at some horizon, and NaN there: no death occurs while the "
                "groups are at risk together. Use a later horizon, or merge groups or strata.",
                EstimateWarning,
            )
        self._warn_of_few_deaths(self.horizons[np.isfinite(statistics).any(axis=0)])
        return statistics

    def _name(self, g: Any) -> str:
        return group_words(self.labels.names, self.labels[g])

    def _warn_of_endings(self, cases: Sequence[Case], curves: list[Any]) -> bool:
        stops = [
            (*end, g, case)
            for case, groups in zip(cases, curves, strict=True)
            if not is_independent(case.copula)
            for g, strata in enumerate(groups)
            for end in map(ending, strata)
            if end
        ]
        if stops:
            time, reason, g, (copula, factor) = min(stops, key=lambda stop: stop[:3])
            more = f" So do {len(stops) - 1} more, later." if stops[1:] else ""
            scaled = f" and a rate factor of {factor:g}" * (factor != 1)
            warn(
                f"Under {copula}{scaled}, group {self._name(g)} leaves the comparison at time "
                f"{time:g}, because {reason}.{more}",
                EstimateWarning,
                EARLIER,
            )
        return bool(stops)

    def _warn_of_few_deaths(self, horizons: Floats) -> None:
        """The variance comes from each group's own deaths, so it collapses without them."""
        cohort, horizon = self.cohort, horizons.min(initial=np.inf)
        dying = cohort.frequency_weight * (cohort.event & (cohort.time <= horizon * (1 + ROUNDING)))
        few = np.bincount(self.group, dying, len(self.labels)) < FEWEST_DEATHS
        if len(horizons) and few.any():
            warn(
                f"Fewer than {FEWEST_DEATHS} die by time {horizon:g} in group "
                f"{listing(map(self._name, np.flatnonzero(few)))}, so the p-value may be far too "
                "small. Merge or leave out such groups.",
                EstimateWarning,
            )
