"""Grafféo's log-rank-type test of equal net survival in several groups.

This module reads the groups and strata, and warns where the test cannot be trusted. The statistic
and its formula are in `netsurv_sk._methods.logrank`.
"""

from collections.abc import Hashable, Sequence
from itertools import combinations
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from lifelines.statistics import StatisticalResult

from netsurv_sk._analyses.arguments import Grouping, PatientArguments, TestVariance
from netsurv_sk._analyses.horizons import early_end, pooled_doubt, warn_of_horizon
from netsurv_sk._analyses.results import chi_squared_result
from netsurv_sk._cohort import Cohort
from netsurv_sk._columns.rows import Rows
from netsurv_sk._columns.types import Column, FrameLike, Period, Times
from netsurv_sk._copulas.base import Copula, check_copula, is_independent
from netsurv_sk._core.arrays import Floats, Ints
from netsurv_sk._core.errors import EstimateWarning, InputError, listing, warn
from netsurv_sk._core.progress import progress_bar
from netsurv_sk._core.units import ROUNDING
from netsurv_sk._curves.reliability.rules import EARLIER, Doubt
from netsurv_sk._fitters.study import Study
from netsurv_sk._intake.coarse import dies_in_middles
from netsurv_sk._intake.patients import Patients
from netsurv_sk._intake.times import read_horizons
from netsurv_sk._kernels.copula.cases import Case
from netsurv_sk._methods.logrank import LogRankStatistics, logrank
from netsurv_sk._methods.robust import needs_influence
from netsurv_sk._plots.labels import group_words
from netsurv_sk._rates.transformer import RateTableLike

FEWEST_DEATHS = 5  # in each group, or the test comes with a warning


@progress_bar("Testing")
def net_logrank_test(
    durations: Column,
    event_observed: Column,
    covariates: FrameLike,
    groups: Grouping,
    *,
    rate_table: RateTableLike = None,
    strata: Grouping | None = None,
    copula: Copula | None = None,
    horizon: Times | None = None,
    entry: Column | None = None,
    weights: Column | None = None,
    sampling_weights: Column | None = None,
    cluster: Column | None = None,
    id: Column | None = None,
    period: Period | None = None,
    variance: TestVariance = "plug-in",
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
        can be dominated by a few old patients, so choose one: an unreliable one gets a warning.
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
    arguments = PatientArguments(
        durations=durations,
        event_observed=event_observed,
        covariates=covariates,
        entry=entry,
        weights=weights,
        sampling_weights=sampling_weights,
        cluster=cluster,
        id=id,
        period=period,
        rate_table=rate_table,
        max_age=max_age,
        max_time=max_time,
    )
    comparison = GroupComparison.of_patients(arguments, groups, strata, horizon, variance)
    return chi_squared_result(
        StatisticalResult,
        "net_logrank_test",
        comparison.statistics(copula)[0],
        degrees_of_freedom=comparison.degrees_of_freedom,
        horizon=horizon,
        horizons=comparison.horizons,
        copula=copula,
    )


@progress_bar("Testing")
def pairwise_net_logrank_test(
    durations: Column,
    event_observed: Column,
    covariates: FrameLike,
    groups: Grouping,
    *,
    rate_table: RateTableLike = None,
    strata: Grouping | None = None,
    copula: Copula | None = None,
    horizon: Times | None = None,
    entry: Column | None = None,
    weights: Column | None = None,
    sampling_weights: Column | None = None,
    cluster: Column | None = None,
    id: Column | None = None,
    period: Period | None = None,
    variance: TestVariance = "plug-in",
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

    References
    ----------
    Grafféo, Castell, Belot and Giorgi (2016). A log-rank-type test to compare net survival
    distributions. Biometrics 72.

    Examples
    --------
    >>> from netsurv_sk.datasets import load_colrec
    >>> pairs = pairwise_net_logrank_test(
    ...     "time", "status", load_colrec(), "stage", rate_table="slopop", horizon=5
    ... )
    >>> pairs.summary.index.tolist()
    [(1, 2), (1, 3), (1, 99), (2, 3), (2, 99), (3, 99)]
    """
    arguments = PatientArguments(
        durations=durations,
        event_observed=event_observed,
        covariates=covariates,
        entry=entry,
        weights=weights,
        sampling_weights=sampling_weights,
        cluster=cluster,
        id=id,
        period=period,
        rate_table=rate_table,
        max_age=max_age,
        max_time=max_time,
    )
    comparison = GroupComparison.of_patients(arguments, groups, strata, horizon, variance)
    labels, horizons = comparison.labels, comparison.horizons
    pairs = list(combinations(range(len(labels)), 2))
    row_names: list[tuple[Hashable, ...]] = [(labels[a], labels[b]) for a, b in pairs]
    if horizon is not None and np.ndim(horizon) > 0:
        row_names = [(*pair, time) for pair in row_names for time in horizons.tolist()]
    return chi_squared_result(
        StatisticalResult,
        "pairwise_net_logrank_test",
        comparison.statistics(copula, pairs).ravel(),
        degrees_of_freedom=1,
        horizon=horizon,
        horizons=horizons,
        copula=copula,
        row_names=row_names,
    )


class _EarlyEnd(NamedTuple):
    """A group's curve that ends before its follow-up does, under one case."""

    doubt: Doubt
    group: int
    case: Case


class GroupComparison:
    """A cohort's groups and strata, to be compared up to some horizons.

    A "case" is one pair of assumptions: a copula and a rate factor. A "subset" lists the positions
    in `labels` of the groups that one test compares.

    Attributes
    ----------
    labels : Index
        The labels of the groups in which somebody is at risk. Only those are compared.
    compared : list of int
        Their positions among all the groups that the user's columns define.
    group : ndarray
        Each row's position in `labels`.
    strata : list of ndarray
        The rows of each stratum that are at risk by the last horizon.
    robust : bool
        Whether the variance is the sandwich, from each patient's influence, and not the plug-in.
    """

    def __init__(
        self,
        cohort: Cohort,
        rows: Rows,
        groups: Grouping,
        strata: Grouping | None,
        horizon: Times | None,
        robust: bool,
    ) -> None:
        self.cohort = cohort
        self.robust = robust or cohort.is_sample
        at_risk = cohort.ever_at_risk()
        if not at_risk.any():
            raise InputError("Nobody is at risk in the period: check its dates.", argument="period")

        labels, members = rows.groups(groups, "groups")
        self.compared = [g for g, group_rows in enumerate(members) if at_risk[group_rows].any()]
        has_all = len(self.compared) == len(labels)
        self.labels: pd.Index = labels if has_all else labels[self.compared]
        if len(self.compared) < 2:
            raise InputError(
                f"The test compares groups, but `groups` holds only {listing(self.labels)}. "
                "Give a column with at least two."
            )
        self.group = np.zeros(len(cohort), dtype=np.intp)
        for position, g in enumerate(self.compared):
            self.group[members[g]] = position

        self.horizons = read_horizons(horizon, cohort.observed())
        at_risk &= cohort.entered_by(self.horizons.max())
        self.strata: list[Ints] = [np.flatnonzero(at_risk)]
        if strata is not None:
            _, stratum_members = rows.groups(strata, "strata")
            self.strata = [stratum[at_risk[stratum]] for stratum in stratum_members]

    @classmethod
    def of_patients(
        cls,
        arguments: PatientArguments,
        groups: Grouping,
        strata: Grouping | None,
        horizon: Times | None,
        variance: TestVariance,
    ) -> Self:
        """Return the comparison that the arguments of a public test ask for."""
        patients = Patients.of(arguments)
        robust = needs_influence(variance, patients.cohort)
        return cls(patients.cohort, patients.rows, groups, strata, horizon, robust)

    @classmethod
    def of_study(
        cls, study: Study, rows: Rows, groups: Grouping, strata: Grouping | None, horizon: Times
    ) -> Self:
        """Return the comparison that matches a `study`: with its variance, within its age bands."""
        stratum_columns = [] if strata is None else rows.columns(strata, "strata")
        age_bands = study.method.strata(study.cohort)
        if age_bands is not None:
            stratum_columns.append(pd.Series(age_bands, rows.frame.index))
        # The plug-in variance ignores ties, and so is far too large for deaths in whole years.
        robust = study.method.robust or dies_in_middles(study.cohort)
        return cls(study.cohort, rows, groups, stratum_columns or None, horizon, robust)

    @property
    def degrees_of_freedom(self) -> int:
        """Those of the test that compares all the groups."""
        return len(self.labels) - 1

    def solve(
        self,
        cases: Sequence[Case],
        subsets: Sequence[Sequence[int]] | None = None,
        curve_times: Floats | None = None,
    ) -> LogRankStatistics:
        """Run the test under each case, on each subset or on all groups. It gives no warnings.

        The groups' curves in the result are prepared for `curve_times`, or else for the horizons.
        """
        for case in cases:
            check_copula(case.copula)
        return logrank(
            self.cohort,
            self.group,
            self.strata,
            self.horizons,
            cases,
            [range(len(self.labels))] if subsets is None else subsets,
            self.robust,
            self.horizons if curve_times is None else curve_times,
        )

    def statistics(
        self, copula: Copula | None, subsets: Sequence[Sequence[int]] | None = None
    ) -> Floats:
        """Return χ² under one `copula`, of shape (n_subsets, n_horizons), with every warning."""
        cases = [Case(copula)]
        solved = self.solve(cases, subsets)
        if not self.warn_of_early_ends(cases, solved):
            self._warn_of_unreliable_group(solved)
        self.warn_of_few_deaths(solved)
        return solved.statistics[0]

    def warn_of_early_ends(self, cases: Sequence[Case], solved: LogRankStatistics) -> bool:
        """Warn of the first group that leaves the comparison early, and return whether any does.

        Under a copula a group's weights depend on its curve, so it leaves where its curve ends.
        """
        ends = []
        for case, groups in zip(cases, solved.curves, strict=True):
            if is_independent(case.copula):
                continue
            for g, strata in enumerate(groups):
                doubts = map(early_end, strata)
                ends += [_EarlyEnd(doubt, g, case) for doubt in doubts if doubt is not None]
        if not ends:
            return False

        first = min(ends, key=lambda end: (end.doubt, end.group))
        copula, factor = first.case
        and_factor = "" if factor == 1 else f" and a rate factor of {factor:g}"
        others = f" So do {len(ends) - 1} more, later." if len(ends) > 1 else ""
        warn(
            f"Under {copula}{and_factor}, group {self._name(first.group)} leaves the comparison at "
            f"time {first.doubt.time:g}, because {first.doubt.reason}.{others}",
            EstimateWarning,
            EARLIER,
        )
        return True

    def warn_of_few_deaths(self, solved: LogRankStatistics) -> None:
        """Warn if there are no deaths to test, or too few in some group for the χ² distribution.

        The variance comes from each group's own deaths, so it is far too small without them.
        """
        statistics = solved.statistics.reshape(-1, len(self.horizons))
        if np.isnan(statistics).any():
            warn(
                "The test is undefined at some horizon, and NaN there: no death occurs while the "
                "groups are at risk together. Use a later horizon, or merge groups or strata.",
                EstimateWarning,
            )
        defined_horizons = self.horizons[np.isfinite(statistics).any(axis=0)]
        if not len(defined_horizons):
            return
        cohort, horizon = self.cohort, defined_horizons.min()
        has_died = cohort.event & (cohort.time <= horizon * (1 + ROUNDING))
        deaths = np.bincount(self.group, cohort.frequency_weight * has_died, len(self.labels))
        names = [self._name(g) for g in np.flatnonzero(deaths < FEWEST_DEATHS).tolist()]
        if names:
            warn(
                f"Fewer than {FEWEST_DEATHS} die by time {horizon:g} in group {listing(names)}, "
                "so the p-value may be far too small. Merge or leave out such groups.",
                EstimateWarning,
            )

    def _warn_of_unreliable_group(self, solved: LogRankStatistics) -> None:
        """Warn of the first group that is unreliable at some horizon, under the first case."""
        for g, strata in enumerate(solved.curves[0]):
            doubt = pooled_doubt(strata, self.horizons) if strata else None
            if doubt is not None:
                warn_of_horizon(doubt, self.horizons, self._name(g))
                return

    def _name(self, group: int) -> str:
        """Return a group's name for a message, such as "sex = male"."""
        return group_words(self.labels.names, self.labels[group])
