"""Sensitivity analysis: net survival and its tests over a grid of assumptions.

The data identify neither the dependence between the disease and other causes of death (Kendall's τ
of a copula), nor whether the patients die of other causes at the table's rates (the rate factor
that multiplies them). So each group's curve is estimated at each pair of values, and the log-rank
test is repeated there. The pairs are always ordered by factor, and within each factor by τ.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import groupby, product
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import chdtrc, chdtri
from sklearn.base import clone

from netsurv_sk._analyses.arguments import Grouping, PatientArguments
from netsurv_sk._analyses.factors import at_factor, read_factors
from netsurv_sk._analyses.logrank import GroupComparison
from netsurv_sk._analyses.results import check_group_names
from netsurv_sk._analyses.tipping import joint_tipping_points, tipping_points
from netsurv_sk._columns.types import Column, FrameLike, Period, Times
from netsurv_sk._copulas.base import Copula
from netsurv_sk._copulas.families import Frank, Independence
from netsurv_sk._core.arrays import Bools, Floats, Ints
from netsurv_sk._core.errors import EstimateWarning, InputError, collected_warnings, listing, warn
from netsurv_sk._core.progress import progress_bar
from netsurv_sk._core.units import ROUNDING
from netsurv_sk._curves.curve import Curve, Estimate
from netsurv_sk._curves.nonparametric.hazard import HazardCurve
from netsurv_sk._curves.reliability.rules import (
    EARLIER,
    Doubt,
    critical_times,
    first_doubt,
    lasting_doubts,
    late_start,
    steep_rise,
)
from netsurv_sk._curves.uncertainty.intervals import Interval, survival_limits
from netsurv_sk._curves.uncertainty.robust import RobustCurve
from netsurv_sk._fitters.fitted import warn_if_interpolated
from netsurv_sk._fitters.models.base import estimates_rate_factor
from netsurv_sk._fitters.study import Study
from netsurv_sk._fitters.survival import SurvivalFitter
from netsurv_sk._fitters.unwrap import read_for, study_of
from netsurv_sk._intake.patients import Patients
from netsurv_sk._intake.times import read_times
from netsurv_sk._kernels.copula.cases import Case
from netsurv_sk._methods.logrank import LogRankStatistics
from netsurv_sk._methods.method import curves_up_to
from netsurv_sk._plots.axes import Axes
from netsurv_sk._plots.labels import group_words, time_words
from netsurv_sk._plots.sensitivity import SignificanceRule, plot_assumptions, plot_fans

CURVE_POINTS = 121  # evenly spaced times, at which the result holds each curve
VALUE_COLUMNS = ("time", "estimate", "std_error", "lower", "upper")


@dataclass(frozen=True, eq=False)
class SensitivityResult:
    """What `sensitivity_analysis` returns.

    Attributes
    ----------
    summary : DataFrame
        A row for each group, ``tau`` and ``time``, with ``estimate``, ``std_error``, ``lower``
        and ``upper``. With `rate_factors`, also for each ``rate_factor``.
    curves : DataFrame
        The same on a fine grid from 0 to the last time.
    envelope : DataFrame
        For each group and time, the ``lowest`` and ``highest`` estimate over τ and any rate
        factors, and the outermost limits, ``lower`` and ``upper``. It is NaN where any curve has
        ended.
    p_values : DataFrame or None
        With groups: `net_logrank_test` for each τ (rows) and horizon (columns). With
        `rate_factors`, the rows are by ``rate_factor`` and ``tau``.
    tipping_points : DataFrame or None
        With groups: each ``tau`` at which p crosses the estimator's `alpha`, interpolated
        between the neighbouring values tried, and where the test is ``significant``: "above" or
        "below" that τ, or, with no crossing, "always" or "never". With `rate_factors`, the column
        ``varied`` says which of ``tau`` and ``rate_factor`` crosses, while the other is held.

    Examples
    --------
    >>> from netsurv_sk import CopulaPoharPerme, Frank
    >>> from netsurv_sk.datasets import load_colrec
    >>> estimator = CopulaPoharPerme("slopop", copula=Frank())
    >>> result = sensitivity_analysis(
    ...     estimator, "time", "status", load_colrec(), taus=[0, 0.3], times=[5], groups="stage"
    ... )
    >>> result.tipping_points
       horizon  tau significant
    0      5.0  NaN      always
    """

    summary: pd.DataFrame
    curves: pd.DataFrame = field(repr=False)
    envelope: pd.DataFrame = field(repr=False)
    p_values: pd.DataFrame | None = field(repr=False)
    tipping_points: pd.DataFrame | None = field(repr=False)
    _time_unit: str = field(repr=False)
    # Whether each row of `curves` is reliable. Only the plots need it, so it is computed for them.
    _reliable: Callable[[], Bools] = field(repr=False)
    _by: list[Hashable] = field(repr=False)  # the names of the group columns
    _test: SignificanceRule | None = field(repr=False)

    def plot(self, *, ax: Axes | None = None, ci_show: bool = True) -> Axes:
        """Draw a fan of curves for each group, coloured by τ, over the envelope of intervals.

        A curve is dotted where it is unreliable. With `rate_factors`, the fan is at the one
        nearest 1 and the envelope is over all; with only one τ, the fan is over the factors.
        """
        envelope = _envelope(self.curves, self._by) if ci_show else None
        return plot_fans(self.curves, self._reliable(), envelope, self._by, self._time_unit, ax)

    def plot_assumptions(self, time: float | None = None, *, ax: Axes | None = None) -> Axes:
        """Draw where a conclusion holds, over τ and the rate factor.

        With groups it shows p, and where the test is significant; without, net survival. A point
        is hollow if a curve behind it is unreliable. If only one of the two varies, it is a line.

        Parameters
        ----------
        time : float, optional
            One of the analysis's `times`; by default, the last.
        ax : matplotlib.axes.Axes, optional
            By default, the current axis.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> from netsurv_sk import CopulaPoharPerme
        >>> from netsurv_sk.datasets import load_colrec
        >>> options = {"taus": [0, 0.3], "rate_factors": [1, 1.5], "times": [5], "groups": "sex"}
        >>> estimator = CopulaPoharPerme("slopop")
        >>> result = sensitivity_analysis(estimator, "time", "status", load_colrec(), **options)
        >>> result.plot_assumptions().get_title()
        'p between the groups, up to 5 years'
        """
        times = self.summary["time"].unique()
        if time is None:
            time = times[-1]
        if time not in times.tolist():
            raise InputError(
                f"The analysis has no time {time!r}. Give one of its times: {listing(times)}.",
                argument="time",
            )
        assumptions = self.curves.columns[len(self._by) : -len(VALUE_COLUMNS)].tolist()
        # The "#" keeps the name apart from those of the user's group columns.
        rows = self.curves.assign(**{"#reliable": self._reliable()})
        by_assumption = rows[rows["time"] == time].groupby(assumptions)
        when = time_words(time, self._time_unit)
        if self.p_values is None:
            values = by_assumption["estimate"].first()
            label = f"Net survival at {when}"
        else:
            values = self.p_values[time]
            label = f"p between the groups, up to {when}"
        return plot_assumptions(values, by_assumption["#reliable"].all(), label, self._test, ax)


@progress_bar("Sweeping")
def sensitivity_analysis(
    estimator: SurvivalFitter,
    durations: Column,
    event_observed: Column,
    covariates: FrameLike,
    *,
    taus: ArrayLike,
    times: Times,
    rate_factors: ArrayLike | None = None,
    groups: Grouping | None = None,
    strata: Grouping | None = None,
    entry: Column | None = None,
    weights: Column | None = None,
    cause: Column | None = None,
    sampling_weights: Column | None = None,
    cluster: Column | None = None,
    id: Column | None = None,
    period: Period | None = None,
) -> SensitivityResult:
    """Estimate net survival, and compare groups, over ranges of Kendall's τ and a rate factor.

    The data cannot identify the dependence between the disease and other causes of death, nor
    whether the rate table fits the patients. This shows which conclusions hold over the values that
    are plausible.

    Parameters
    ----------
    estimator : fitter
        Any that takes a copula, which gives the family (`Frank` if it has none). It is not
        changed. With `rate_factors` and ``taus=[0]``, it may also be one that assumes independence.
    durations, event_observed, covariates, entry, weights, cause, sampling_weights, cluster, id
        As in the estimator's `fit`.
    period : pair of dates, optional
        Likewise.
    taus : array-like
        The values of τ.
    times : array-like
        The times of the summary, and the horizons of the tests.
    rate_factors : array-like, optional
        Repeat each τ with the patients dying of other causes at these multiples of the table's
        rates. They multiply a model's own `rate_factor`, which must then be a number.
    groups : column name, array-like, or a list of them, optional
        Fit each group, and compare them by `net_logrank_test`, whatever the estimator. The tests
        use the influence if the estimator does.
    strata : column name, array-like, or a list of them, optional
        Stratify those tests. For `AgeStandardized` they are also stratified by its age bands.

    Returns
    -------
    SensitivityResult

    References
    ----------
    Laverny (2025). Non-parametric estimation of net survival under dependence assumptions. JS2O.

    Examples
    --------
    >>> from netsurv_sk import CopulaPoharPerme, Frank
    >>> from netsurv_sk.datasets import load_colrec
    >>> estimator = CopulaPoharPerme("slopop", copula=Frank())
    >>> result = sensitivity_analysis(
    ...     estimator, "time", "status", load_colrec(), taus=[-0.3, 0, 0.3], times=[5]
    ... )
    >>> result.envelope.round(2)
       time  lowest  highest  lower  upper
    0   5.0    0.39      0.5   0.38   0.52

    If the patients also die of other causes up to half as often again as the public:

    >>> result = sensitivity_analysis(
    ...     estimator, "time", "status", load_colrec(), taus=[0], times=[5], rate_factors=[1, 1.5]
    ... )
    >>> result.summary[["rate_factor", "estimate"]].round(2)
       rate_factor  estimate
    0          1.0      0.44
    1          1.5      0.50
    """
    arguments = PatientArguments(
        durations=durations,
        event_observed=event_observed,
        covariates=covariates,
        entry=entry,
        weights=weights,
        cause=cause,
        sampling_weights=sampling_weights,
        cluster=cluster,
        id=id,
        period=period,
    )
    patients = read_for(estimator, arguments)
    study = study_of(estimator, patients)
    horizons = read_times(times)
    if strata is not None and groups is None:
        raise InputError("`strata` stratifies the tests between groups: give `groups` too.")
    sweep = _Sweep(estimator, patients, study, taus, rate_factors, horizons)
    labels, members = patients.rows.groups(groups, "groups")
    by = [] if groups is None else list(labels.names)
    check_group_names(by, (*sweep.index.names, *VALUE_COLUMNS, "lowest", "highest"), "groups")

    tests = None
    if groups is None:
        fits = sweep.fit_group(rows=None, tested_curves=[], prefix="")
    else:
        _warn_if_factor_is_estimated(estimator)
        comparison = GroupComparison.of_study(study, patients.rows, groups, strata, horizons)
        solved = comparison.solve(sweep.cases, curve_times=sweep.curve_times)
        tested = _reusable_curves(comparison, solved) if study.method.copula is not None else {}
        fits = []
        for g, rows in enumerate(members):
            prefix = f"Group {group_words(by, labels[g])}: "
            fits += sweep.fit_group(rows, tested.get(g, []), prefix)
        tests = _summarise_tests(comparison, solved, sweep, study.alpha)
    warn_if_interpolated(fits[0].curve.display.interpolated(horizons, study.cohort.time.max()))

    curves = _curves_frame(fits, labels.to_frame(index=False)[by], sweep, study.interval)
    summary = curves[curves["time"].isin(horizons)].reset_index(drop=True)
    return SensitivityResult(
        summary=summary,
        curves=curves,
        envelope=_envelope(summary, by),
        p_values=None if tests is None else tests.p_values,
        tipping_points=None if tests is None else tests.tipping_points,
        _time_unit=study.cohort.population.time_unit,
        _reliable=partial(_reliable_rows, fits, sweep.curve_times),
        _by=by,
        _test=None if tests is None else tests.rule,
    )


# The curves


class _SweepPoint(NamedTuple):
    """One pair of assumptions. The factor is None if the user varies τ alone."""

    factor: float | None
    tau: float


class _SweepFit(NamedTuple):
    """One group's curve under one pair of assumptions, and its estimate at the curves' times."""

    curve: Curve
    estimate: Estimate


class _Sweep:
    """The assumptions to try, and the way to fit a group under all of them.

    `points` holds the pairs of assumptions for messages, `cases` holds them for the numerical
    methods, and `index` labels them in frames. `horizons` are the user's times, and `curve_times`
    adds a fine grid to them.
    """

    def __init__(
        self,
        estimator: SurvivalFitter,
        patients: Patients,
        study: Study,
        taus: ArrayLike,
        rate_factors: ArrayLike | None,
        horizons: Floats,
    ) -> None:
        tau_values = np.unique(np.asarray(taus, dtype=np.float64))
        if not len(tau_values):
            raise InputError("Give at least one value in `taus`.")
        self.varies_factor = rate_factors is not None
        self.index = pd.Index(tau_values, name="tau")
        if rate_factors is None:
            factors = [1.0]
            self.points = [_SweepPoint(None, tau) for tau in tau_values]
        else:
            factors = read_factors(rate_factors, estimator, patients).tolist()
            self.points = [_SweepPoint(*pair) for pair in product(factors, tau_values)]
            factor_index = pd.Index(factors, name="rate_factor")
            self.index = pd.MultiIndex.from_product([factor_index, self.index])
        copulas = _copulas(estimator, study.method.copula, tau_values, self.varies_factor)
        self.cases = [Case(copula, factor) for factor, copula in product(factors, copulas)]

        self.horizons = horizons
        self.curve_times = np.union1d(np.linspace(0, horizons[-1], CURVE_POINTS), horizons)
        self._row_labels = patients.rows.frame.index

        # A method with a copula solves all the cases at once. Any other may hold the rates itself,
        # so it gets a study of its own for each factor, and no cases.
        self._studies: list[tuple[Study, list[Case]]] = [(study, self.cases)]
        if study.method.copula is None:
            with collected_warnings():  # the user has had the warnings about these patients already
                self._studies = [
                    (study_of(estimator, at_factor(patients, factor)), []) for factor in factors
                ]

    def fit_group(
        self, rows: Ints | None, tested_curves: list[HazardCurve], prefix: str
    ) -> list[_SweepFit]:
        """Fit the group of these `rows`, or all patients, under each pair of assumptions.

        `tested_curves` are any curves that the tests have already solved for the group. `prefix`
        names the group in errors and warnings.
        """
        curves = []
        for study, cases in self._studies:
            cohort = study.cohort if rows is None else study.cohort.take(rows)
            observed = cohort.observed()
            try:
                curves += curves_up_to(
                    study.method, observed, self.curve_times, cases, tested_curves
                )
            except InputError as error:
                raise error.within(prefix) from None
        fits = [_SweepFit(curve, self._estimate(curve)) for curve in curves]
        self._warn_of_group(fits, prefix)
        return fits

    def _estimate(self, curve: Curve) -> Estimate:
        """Return the estimate at the curves' times, with exact variances at the horizons.

        Along a fine grid, a variance that comes from the influence is interpolated.
        """
        estimate = curve.along(self.curve_times)
        if not isinstance(curve, RobustCurve):
            return estimate
        log_variance = estimate.log_variance.copy()
        at_horizons = np.searchsorted(self.curve_times, self.horizons)
        log_variance[at_horizons] = curve.at(self.horizons).log_variance
        return estimate.with_variance(log_variance)

    def _warn_of_group(self, fits: list[_SweepFit], prefix: str) -> None:
        """Give each warning about one group's curves once, with the assumptions it concerns."""
        times = critical_times(fits[0].curve.cohort, self.horizons)
        points_by_message: dict[tuple[str, str], list[_SweepPoint]] = {}
        # Curves that first fail at the same horizon share the explanation of the first of them.
        explanations: dict[str, str] = {}
        for point, fit in zip(self.points, fits, strict=True):
            messages = self._notes(fit.curve)
            doubt = self._first_doubt(fit, times)
            if doubt is not None and doubt.time <= self.horizons[-1]:
                horizon = self.horizons[self.horizons >= doubt.time].min()
                facts = f"The time {horizon:g} lies in an unreliable range."
                why = f"{facts} At {_points_words([point])} and time {doubt.time:g}: {doubt.reason}"
                messages.append((explanations.setdefault(facts, why), EARLIER))
            for message in messages:
                points_by_message.setdefault(message, []).append(point)
        for (facts, advice), points in points_by_message.items():
            warn(f"{prefix}At {_points_words(points)}: {facts}", EstimateWarning, advice)

    def _notes(self, curve: Curve) -> list[tuple[str, str]]:
        """Return the facts and the advice of each note on a curve, up to the last horizon."""
        last = self.horizons[-1]
        messages = [
            (note.text_with_rows(self._row_labels), note.advice)
            for note in (*late_start(curve.cohort), *curve.all_notes())
            if note.time <= last
        ]
        if curve.cohort.time.max() <= curve.end < last * (1 - ROUNDING):
            facts = f"Follow-up ends at time {curve.end:g}, so later estimates are NaN."
            messages.append((facts, ""))
        return messages

    def _first_doubt(self, fit: _SweepFit, times: Floats) -> Doubt | None:
        """Return when and why a curve first fails the rules of reliability, tried at `times`."""
        curve = fit.curve
        times = times[times <= curve.end * (1 + ROUNDING)]
        std_error = np.interp(times, self.curve_times, fit.estimate.std_error)
        doubts = [*steep_rise(curve), *first_doubt(times, curve.support(times), std_error)]
        return min(doubts, default=None)


def _copulas(
    estimator: SurvivalFitter, copula: Copula | None, taus: Floats, varies_factor: bool
) -> list[Copula | None]:
    """Return the family of the estimator's `copula` at each τ, or [None] if it takes none."""
    if copula is not None:
        family = Frank() if isinstance(copula, Independence) else copula
        return [clone(family).set_params(tau=tau) for tau in taus.tolist()]
    if taus.any() or not varies_factor:
        unstandardized = getattr(estimator, "estimator", estimator)
        raise InputError(
            f"{type(unstandardized).__name__} assumes independence and has no τ to vary. Use "
            "CopulaPoharPerme, or another estimator with a `copula`; or give taus=[0] and vary "
            "`rate_factors`."
        )
    return [None]


def _points_words(points: Sequence[_SweepPoint]) -> str:
    """Return words like "τ = 0, 0.3 with rate factor 1, 1.5; τ = 0.3 with rate factor 2"."""
    factors_by_taus: dict[str, list[str]] = {}
    for factor, with_factor in groupby(points, lambda point: point.factor):
        taus = ", ".join(f"{point.tau:g}" for point in with_factor)
        factors = factors_by_taus.setdefault(taus, [])
        if factor is not None:
            factors.append(f"{factor:g}")
    return "; ".join(
        f"τ = {taus} with rate factor {', '.join(factors)}" if factors else f"τ = {taus}"
        for taus, factors in factors_by_taus.items()
    )


def _curves_frame(
    fits: list[_SweepFit], group_keys: pd.DataFrame, sweep: _Sweep, interval: Interval
) -> pd.DataFrame:
    """Return a row for each group, pair of assumptions and time. `fits` are in that order."""
    times, n_points = sweep.curve_times, len(sweep.index)
    groups = group_keys.loc[group_keys.index.repeat(n_points * len(times))]
    points = sweep.index[np.tile(range(n_points), len(group_keys))].repeat(len(times))
    keys = groups.reset_index(drop=True).join(points.to_frame(index=False))
    numbers = [
        (estimate.survival, estimate.std_error, *survival_limits(curve, times, estimate, interval))
        for curve, estimate in fits
    ]
    columns = (np.tile(times, len(fits)), *np.hstack(numbers))
    return keys.join(pd.DataFrame(dict(zip(VALUE_COLUMNS, columns, strict=True))))


def _envelope(curves: pd.DataFrame, by: list[Hashable]) -> pd.DataFrame:
    """Return the range of the estimates and limits over the assumptions, by group and time."""
    same_time = curves.groupby([*by, "time"], dropna=False, observed=True, sort=False)
    envelope = same_time.agg(
        lowest=("estimate", "min"),
        highest=("estimate", "max"),
        lower=("lower", "min"),
        upper=("upper", "max"),
    )
    some_curve_has_ended = same_time["estimate"].count() < same_time.size()
    envelope[some_curve_has_ended.to_numpy()] = np.nan
    return envelope.reset_index()


def _reliable_rows(fits: list[_SweepFit], times: Floats) -> Bools:
    """Return, for each fit and time in turn, whether it comes before the curve's first doubt."""
    reliable = []
    positive = times[1:]  # the first time is 0
    for curve, estimate in fits:
        doubts = first_doubt(positive, curve.support(positive), estimate.std_error[1:])
        reliable.append(times < min([*lasting_doubts(curve), *doubts]).time)
    return np.concatenate(reliable)


# The tests between groups


class _SweepTests(NamedTuple):
    """The tests' part of a `SensitivityResult`."""

    p_values: pd.DataFrame
    tipping_points: pd.DataFrame
    rule: SignificanceRule


def _warn_if_factor_is_estimated(estimator: SurvivalFitter) -> None:
    """Warn that the tests do not use the rate factor that each group's model estimates."""
    if estimates_rate_factor(estimator):
        warn(
            "Each group's model estimates its own rate factor, but the tests take the table's "
            "rates as they are. To test at the estimate, give that number as `rate_factor`.",
            EstimateWarning,
        )


def _reusable_curves(
    comparison: GroupComparison, solved: LogRankStatistics
) -> dict[int, list[HazardCurve]]:
    """Return the curves that the tests solved under each case, by the position of their group.

    With strata there are none, since each curve then holds only part of a group.
    """
    if len(comparison.strata) != 1:
        return {}
    return {
        group: [by_group[position][0] for by_group in solved.curves if by_group[position]]
        for position, group in enumerate(comparison.compared)
    }


def _summarise_tests(
    comparison: GroupComparison, solved: LogRankStatistics, sweep: _Sweep, alpha: float
) -> _SweepTests:
    """Give the tests' warnings, and return their p-values and tipping points."""
    comparison.warn_of_early_ends(sweep.cases, solved)
    comparison.warn_of_few_deaths(solved)
    statistics = solved.statistics.reshape(-1, len(sweep.horizons))
    degrees = comparison.degrees_of_freedom
    horizons = pd.Index(sweep.horizons, name="horizon")
    # A margin is positive where the test is significant: see `tipping.py`.
    margins = np.sqrt(statistics) - np.sqrt(chdtri(degrees, alpha))
    find_tipping_points = joint_tipping_points if sweep.varies_factor else tipping_points
    return _SweepTests(
        p_values=pd.DataFrame(chdtrc(degrees, statistics), sweep.index, horizons),
        tipping_points=find_tipping_points(pd.DataFrame(margins, sweep.index, horizons)),
        rule=SignificanceRule(degrees, alpha),
    )
