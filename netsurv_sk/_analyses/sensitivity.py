"""How far results move as the assumed dependence, and the population's rates, do."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, chdtri
from sklearn.base import clone

from netsurv_sk._analyses.factors import at_factor, read_factors
from netsurv_sk._analyses.logrank import Comparison
from netsurv_sk._analyses.results import check_group_names
from netsurv_sk._analyses.sweep import Point, exact_at, reliable, warn_of_sweep
from netsurv_sk._analyses.tipping import joint_tipping_points, tipping_points
from netsurv_sk._copulas.base import Copula
from netsurv_sk._copulas.families import Frank, Independence
from netsurv_sk._core.arrays import Bools, Floats, Ints
from netsurv_sk._core.errors import EstimateWarning, InputError, collected, listing, warn
from netsurv_sk._core.progress import waiting
from netsurv_sk._curves.curve import Curve
from netsurv_sk._curves.nonparametric.hazard import HazardCurve
from netsurv_sk._curves.uncertainty.intervals import published_limits
from netsurv_sk._fitters.fitted import warn_if_interpolated
from netsurv_sk._fitters.models.base import estimates_rate_factor
from netsurv_sk._fitters.study import Study
from netsurv_sk._fitters.unwrap import read_for, study_of
from netsurv_sk._intake.times import read_times
from netsurv_sk._kernels.copula.cases import Case
from netsurv_sk._methods.method import curves_up_to
from netsurv_sk._plots.assumptions import plot_assumptions
from netsurv_sk._plots.axes import Axes
from netsurv_sk._plots.fans import plot_fans
from netsurv_sk._plots.labels import group_words, time_words

CURVE_POINTS = 121
COLUMNS = ("time", "estimate", "std_error", "lower", "upper")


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
    _reliable: Callable[[], Bools] = field(repr=False)
    _by: list[Any] = field(repr=False)
    _test: tuple[int, float] | None = field(repr=False)  # its degrees of freedom and level

    def plot(self, *, ax: Axes | None = None, ci_show: bool = True) -> Axes:
        """Draw a fan of curves for each group, coloured by τ, over the envelope of intervals.

        A curve is dotted where it is unreliable. With `rate_factors`, the fan is at the one
        nearest 1 and the envelope is over all; with only one τ, the fan is over the factors.
        """
        band = _envelope(self.curves, self._by) if ci_show else None
        return plot_fans(self.curves, self._reliable(), band, self._by, self._time_unit, ax)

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
        if (time := times[-1] if time is None else time) not in times.tolist():
            raise InputError(
                f"The analysis has no time {time!r}. Give one of its times: {listing(times)}.",
                argument="time",
            )
        varied = self.curves.columns[len(self._by) : -len(COLUMNS)].tolist()
        rows = self.curves.assign(**{"#sound": self._reliable()})[self.curves["time"] == time]
        points, when = rows.groupby(varied), time_words(time, self._time_unit)
        if self.p_values is None:
            values, label = points["estimate"].first(), f"Net survival at {when}"
        else:
            values, label = self.p_values[time], f"p between the groups, up to {when}"
        return plot_assumptions(values, points["#sound"].all(), label, self._test, ax)


@waiting("Sweeping")
def sensitivity_analysis(
    estimator: Any,
    durations: Any,
    event_observed: Any,
    covariates: Any,
    *,
    taus: Any,
    times: Any,
    rate_factors: Any = None,
    groups: Any = None,
    strata: Any = None,
    entry: Any = None,
    weights: Any = None,
    cause: Any = None,
    sampling_weights: Any = None,
    cluster: Any = None,
    id: Any = None,
    period: Any = None,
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
    patients = read_for(estimator, locals())
    study, rows = study_of(estimator, patients), patients.rows
    times, taus = read_times(times), np.unique(np.asarray(taus, dtype=np.float64))
    if not len(taus):
        raise InputError("Give at least one value in `taus`.")
    if strata is not None and groups is None:
        raise InputError("`strata` stratifies the tests between groups: give `groups` too.")
    joint = rate_factors is not None
    factors = read_factors(rate_factors, estimator, patients).tolist() if joint else [1.0]
    copulas = _copulas(estimator, study.method.copula, taus, joint)
    cases = [Case(copula, factor) for factor, copula in product(factors, copulas)]
    points = [Point(factor if joint else None, tau) for factor, tau in product(factors, taus)]
    tried = pd.Index(taus, name="tau")
    if joint:
        tried = pd.MultiIndex.from_product([pd.Index(factors, name="rate_factor"), tried])
    labels, members = rows.groups(groups, "groups")
    by = [] if groups is None else list(labels.names)
    check_group_names(by, (*tried.names, *COLUMNS, "lowest", "highest"), "groups")

    plans = [(study, cases)]
    if study.method.copula is None:  # planned anew, since such a method may hold the rates itself
        with collected():
            plans = [(study_of(estimator, at_factor(patients, k)), []) for k in factors]
    fine = np.union1d(np.linspace(0, times[-1], CURVE_POINTS), times)
    fitted, numbers, asked = [], [], np.searchsorted(fine, times)
    solved: dict[int, list[HazardCurve]] = {}  # the groups' curves, where the tests give them too
    if by and estimates_rate_factor(estimator):
        warn(
            "Each group's model estimates its own rate factor, but the tests take the table's "
            "rates as they are. To test at the estimate, give that number as `rate_factor`.",
            EstimateWarning,
        )
    if by:
        comparison = Comparison.after(study, rows, groups, strata, times)
        outcome = comparison.solve(cases, ready=fine)
        if len(comparison.strata) == 1 and study.method.copula is not None:
            solved = {
                g: [each[k][0] for each in outcome.curves if each[k]]
                for k, g in enumerate(comparison.present)
            }
    for g, among in enumerate(members):
        name = f"Group {group_words(by, labels[g])}: " if by else ""
        fitted += (own := _sweep(plans, among if by else None, fine, solved.get(g, []), name))
        estimates = [exact_at(curve, fine, asked) for curve in own]
        warn_of_sweep(own, estimates, points, fine, times, rows.frame.index, name)
        numbers += [
            (e.survival, e.std_error, *published_limits(curve, fine, e, study.interval))
            for curve, e in zip(own, estimates, strict=True)
        ]
    warn_if_interpolated(fitted[0].display.interpolated(times, study.cohort.time.max()))
    keys = labels.repeat(len(tried) * len(fine)).to_frame(index=False)[by]
    keys = keys.join(
        tried[np.tile(range(len(tried)), len(members))].repeat(len(fine)).to_frame(False)
    )
    columns = np.tile(fine, len(fitted)), *np.hstack(numbers)
    curves = keys.join(pd.DataFrame(dict(zip(COLUMNS, columns, strict=True))))
    summary = curves[curves["time"].isin(times)].reset_index(drop=True)

    p_values = tipping = test = None
    if by:
        statistics = comparison.statistics(cases, judged=outcome)
        test, axes = (
            (len(comparison.labels) - 1, study.alpha),
            (tried, pd.Index(times, name="horizon")),
        )
        p_values = pd.DataFrame(chdtrc(test[0], statistics), *axes)
        margins = pd.DataFrame(np.sqrt(statistics) - np.sqrt(chdtri(*test)), *axes)
        tipping = (joint_tipping_points if joint else tipping_points)(margins)
    unit, sound = study.cohort.population.time_unit, partial(reliable, fitted, fine, numbers)
    envelope = _envelope(summary, by)
    return SensitivityResult(summary, curves, envelope, p_values, tipping, unit, sound, by, test)


def _copulas(estimator: Any, own: Copula | None, taus: Floats, joint: bool) -> list[Any]:
    """The estimator's `own` family at each τ."""
    if own is not None:
        family = Frank() if isinstance(own, Independence) else own
        return [clone(family).set_params(tau=tau) for tau in taus.tolist()]
    if taus.any() or not joint:
        raise InputError(
            f"{type(getattr(estimator, 'estimator', estimator)).__name__} assumes independence "
            "and has no τ to vary. Use CopulaPoharPerme, or another estimator with a `copula`; "
            "or give taus=[0] and vary `rate_factors`."
        )
    return [None]


def _sweep(
    plans: list[tuple[Study, list[Case]]],
    among: Ints | None,
    times: Floats,
    solved: list[HazardCurve],
    name: str,
) -> list[Curve]:
    """One group's curves, with its errors under its `name`."""
    curves = []
    for study, cases in plans:
        part = (study.cohort if among is None else study.cohort.take(among)).observed()
        try:
            curves += curves_up_to(study.method, part, times, cases, solved)
        except InputError as error:
            raise error.within(name) from None
    return curves


def _envelope(curves: pd.DataFrame, by: list[Any]) -> pd.DataFrame:
    over_tau = curves.groupby([*by, "time"], dropna=False, observed=True, sort=False)
    envelope = over_tau.agg(
        lowest=("estimate", "min"),
        highest=("estimate", "max"),
        lower=("lower", "min"),
        upper=("upper", "max"),
    )
    envelope[(over_tau["estimate"].count() < over_tau.size()).to_numpy()] = np.nan
    return envelope.reset_index()
