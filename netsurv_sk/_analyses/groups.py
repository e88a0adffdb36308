"""One tidy table of net survival over groups and times."""

from collections import defaultdict
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from joblib import effective_n_jobs

from netsurv_sk._analyses.periods import Groups, groups_of
from netsurv_sk._analyses.results import check_group_names
from netsurv_sk._analyses.suppression import Suppression
from netsurv_sk._cohort import Cohort
from netsurv_sk._core.arrays import Floats
from netsurv_sk._core.errors import EstimateWarning, InputError, warn
from netsurv_sk._core.parallel import parallel_map
from netsurv_sk._core.progress import waiting
from netsurv_sk._core.threads import CHUNK, in_turns, thread_map
from netsurv_sk._core.units import ROUNDING
from netsurv_sk._curves.curve import Curve
from netsurv_sk._curves.display import Display
from netsurv_sk._curves.reliability.divergence import blank_above_ceiling
from netsurv_sk._curves.reliability.rules import reasons_for_doubt
from netsurv_sk._curves.uncertainty.intervals import Interval, published_limits
from netsurv_sk._fitters.fitted import warn_if_interpolated
from netsurv_sk._fitters.models.base import ModelFitter
from netsurv_sk._fitters.nonparametric.columns import CRUDE, crude_columns
from netsurv_sk._fitters.unwrap import read_for
from netsurv_sk._intake.times import check_given, read_times
from netsurv_sk._methods.method import Method
from netsurv_sk._plots.labels import group_words

COUNTS = ("patients", "deaths", "at_risk")
ESTIMATES = (
    "observed_survival",
    "expected_survival",
    "net_survival",
    "std_error",
    "lower",
    "upper",
    "effective_size",
)
N_TASKS = 16  # enough for a progress bar; the small groups of each are estimated in batches
MOST_REMARKS = 5
TITLE = "Survival table"


def survival_table(
    estimator: Any,
    durations: Any,
    event_observed: Any,
    covariates: Any,
    *,
    times: Any,
    by: Any = None,
    period: Any = None,
    given: float | None = None,
    entry: Any = None,
    weights: Any = None,
    cause: Any = None,
    sampling_weights: Any = None,
    cluster: Any = None,
    id: Any = None,
    crude: bool = False,
    min_size: float = 10,
    trend: Any = None,
    suppress: int | None = None,
    n_jobs: int | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Tabulate net survival by group and time, as a registry publishes it.

    A group that cannot be estimated gets NaN and a reason, and does not stop the others.

    Parameters
    ----------
    estimator : fitter
        Any net survival fitter, `AgeStandardized` included. It is not changed.
    durations, event_observed, covariates, entry, weights, cause, sampling_weights, cluster, id
        As in the estimator's `fit`.
    times : array-like
        Times from diagnosis.
    by : column name, array-like, or a list of them, optional
        The groups. A missing label is a group of its own.
    period : pair of dates, optional
        Period analysis: only follow-up from the first through the last day counts.
    given : float, optional
        Make survival conditional on reaching this time. `times` still count from diagnosis:
        five more years after the first is ``times=[6], given=1``.
    crude : bool, default False
        Add ``crude_disease`` and ``crude_other``, the probabilities of having died of each, as
        `CrudeMortalityFitter` or the estimator itself gives them, each with its ``_lower`` and
        ``_upper`` limits. Not for models, or with `given`.
    min_size : float, default 10
        Flag a row if the number at risk or the effective sample size is lower, overall or, with
        traditional standardisation, in any age band. A standard error above 0.15 is flagged too,
        and so is a standardised estimate with an age band in which nobody has died.
    trend : int or list of int, optional
        Cut each group into periods of diagnosis: their one width in years, counted back from the
        last year of diagnosis, or each one's first year. The latest is a period analysis of its
        years. It adds the columns ``period`` and ``approach`` ("cohort" or "period").
    suppress : int, optional
        Hide every count from 1 to one less than this, and all the numbers of a group with fewer
        patients. Hidden cells are missing. Totals and survivals can still betray them: see
        the manual's "Publishing".
    n_jobs : int, optional
        How many joblib workers share the groups.
    progress : bool, default True
        Show a progress bar when the run takes more than a moment.

    Returns
    -------
    DataFrame
        The `by` columns; ``time``; ``patients``, ``deaths`` up to that time and ``at_risk``;
        ``observed_survival``, ``expected_survival`` and ``net_survival``; the last one's
        ``std_error``, ``lower`` and ``upper``; ``effective_size``; ``unreliable`` and its
        ``reason``, which also says what was hidden or merged. If the estimator standardises, all
        three survivals are standardised. Where nobody has died, ``lower`` is the exact binomial
        limit.

    Notes
    -----
    Expected survival is Ederer II's, unless the estimator is Ederer I or Hakulinen. Crude
    probabilities rest on Ederer II's hazards, or on the estimator's under a copula, and have limits
    on the plain scale. Their variance is the plug-in one of `CrudeMortalityFitter`, or Greenwood's
    in a life table; it is the influence if the estimator's is not the plug-in one, and with
    individual weights or a reference table. Where nobody has died, the disease's upper limit is the
    exact binomial one.

    Examples
    --------
    >>> from netsurv_sk import PoharPermeFitter
    >>> from netsurv_sk.datasets import load_colrec
    >>> table = survival_table(
    ...     PoharPermeFitter("slopop"), "time", "status", load_colrec(), times=[5], by="sex"
    ... )
    >>> table[["sex", "time", "patients", "net_survival", "unreliable"]].round(2)
          sex  time  patients  net_survival  unreliable
    0  female   5.0      2682          0.45       False
    1    male   5.0      3289          0.43       False
    """
    patients = read_for(estimator, call := locals())
    request = Request.of(call)
    with waiting(TITLE if progress else None):
        return tabulate(groups_of(estimator, patients, by, trend), request)[0]


class Request(NamedTuple):
    """What `survival_table` is asked for, beside the patients."""

    times: Floats
    by: Any
    given: float | None
    crude: bool
    min_size: float
    trend: Any
    suppress: Suppression
    n_jobs: int | None
    progress: bool

    @classmethod
    def of(cls, call: Mapping[str, Any]) -> Self:
        times, suppress = read_times(call["times"]), Suppression.of(call["suppress"])
        request = cls(*(call[name] for name in cls._fields))._replace(
            times=times, suppress=suppress
        )
        if request.crude and isinstance(call["estimator"], ModelFitter):
            raise InputError("For a model's crude probabilities, use its `standardized` method.")
        if request.given is None:
            return request
        if request.crude:
            raise InputError(
                "Crude probabilities count from diagnosis, and", "cannot take {given}."
            )
        return request._replace(given=check_given(request.given, times))


def tabulate(groups: Groups, request: Request) -> tuple[pd.DataFrame, Display]:
    """The table, and how its curves are to be drawn."""
    (study, keys, parts), times = groups, request.times
    cohort, names = study.cohort, _number_columns(request)
    words = ["approach"] * (request.trend is not None) + ["unreliable", "reason"]
    check_group_names(keys.columns, (*names, *words), "by")

    results = _in_tasks(study.method, parts, study.interval, request._replace(by=None))
    _warn_of_remarks(keys, results, request.suppress)
    drawn = [result.display for result in results if result.display] or [Display()]
    asked = np.append(times, request.given or 0)
    warn_if_interpolated(drawn[0].interpolated(asked, cohort.time.max()))

    numbers = np.concatenate([result.numbers for result in results], axis=1)
    table = pd.DataFrame(dict(zip(names, numbers, strict=True)))
    doubts = [reason for result in results for reason in result.reasons]
    said = [(reason, result.about) for result in results for reason in result.reasons]
    if request.suppress.least:
        table, hidden = request.suppress.columns(table)
        said = [
            (request.suppress.text(reason), f"{about} {request.suppress.of_counts * small}")
            for (reason, about), small in zip(said, hidden, strict=True)
        ]
    elif not cohort.has_fractions:
        table = table.astype(dict.fromkeys(COUNTS, np.int64))
    if request.trend is not None:
        table["approach"] = np.repeat(groups.approaches, len(times))
    reasons = pd.Series(
        [f"{reason} {about.strip()}".strip() for reason, about in said], dtype=object
    )
    table = table.assign(unreliable=list(map(bool, doubts)), reason=reasons)
    table = pd.concat([groups.repeated(len(times)), table], axis=1)
    table.attrs["time_unit"] = cohort.population.time_unit
    return table, drawn[0]


def _number_columns(request: Request) -> tuple[str, ...]:
    return ("time", *COUNTS, *ESTIMATES, *CRUDE * request.crude)


class Group(NamedTuple):
    """One group's columns of numbers, each time's reasons for doubt, and what else to say."""

    numbers: Floats
    reasons: list[str]
    about: str = ""  # in each of its rows
    remarks: tuple[str, ...] = ()  # in a warning
    display: Display | None = None


def _warn_of_remarks(keys: pd.DataFrame, results: list[Group], suppress: Suppression) -> None:
    labels, whose = keys.astype(object).to_numpy(), defaultdict(list)
    for g, result in enumerate(results):
        for text in result.remarks:
            whose[suppress.text(text)].append(group_words(list(keys), tuple(labels[g])))
    said = []
    for text, (first, *more) in whose.items():
        others = f", and {len(more)} more" * bool(more)
        said.append(f"Group {first}{others}: {text}" if first else text)
    if said:
        rest = sum(map(len, list(whose.values())[MOST_REMARKS:]))
        like = f" The same holds in {rest} more groups." * bool(rest)
        warn(" ".join(said[:MOST_REMARKS]) + like, EstimateWarning)


def _in_tasks(
    method: Method, cohorts: list[Cohort], interval: Interval, request: Request
) -> list[Group]:
    size = 1 + len(cohorts) // N_TASKS
    shares = [cohorts[start : start + size] for start in range(0, len(cohorts), size)]
    one = partial(_groups, interval=interval, request=request)
    title = TITLE if request.progress else None
    if method.supports_batches and size > 1 and effective_n_jobs(request.n_jobs) == 1:
        # One thread can then finish its groups while another sums over its own.
        each = partial(one, method)
        done = thread_map(each if max(map(len, cohorts)) > CHUNK else in_turns(each), shares, title)
    else:
        tasks = ((method, share) for share in shares)
        done = parallel_map(one, tasks, len(shares), request.n_jobs, title, prefer="threads")
    return [group for share in done for group in share]


def _groups(
    method: Method, cohorts: list[Cohort], interval: Interval, request: Request
) -> list[Group]:
    cohorts, times, given = [cohort.observed() for cohort in cohorts], request.times, request.given
    shown = [
        each for each in cohorts if len(each) and not request.suppress.hides_group(each, given)
    ]
    wanted = times if given is None else np.append(times, given)
    curves = dict(zip(shown, method.curves_for_groups(shown, wanted), strict=True))
    return thread_map(lambda each: _group(each, curves.get(each), interval, request), cohorts)


def _group(
    cohort: Cohort, curve: Curve | ValueError | None, interval: Interval, request: Request
) -> Group:
    times, given = request.times, request.given
    numbers = np.full((len(_number_columns(request)), len(times)), np.nan)
    numbers[0] = times
    if curve is None and len(cohort):
        return Group(numbers, [request.suppress.of_group] * len(times))
    numbers[1:4] = _counts(cohort, times, given)
    if not isinstance(curve, Curve):  # the options were checked before, so it is this group's data
        return Group(numbers, [str(curve or "Nobody is at risk.")] * len(times))
    net = curve.at(times) if given is None else blank_above_ceiling(curve.conditional(times, given))
    support = curve.support(times)
    numbers[4:] = (
        curve.observed(times, given),
        curve.expected(times, given),
        net.survival,
        net.std_error,
        *published_limits(curve, times, net, interval, given),
        support.effective_size,
        *(crude_columns(curve, times, interval.alpha).values() if request.crude else ()),
    )
    reasons = reasons_for_doubt(curve, times, support, net.std_error, given, request.min_size)
    notes = [note for note in curve.all_notes() if not note.casts_doubt]
    about = " ".join(note.text for note in notes if note.in_row)
    remarks = tuple(note.text for note in notes if not note.in_row)
    return Group(numbers, reasons, about, remarks, curve.display)


def _counts(cohort: Cohort, times: Floats, given: float | None) -> Floats:
    """Patients, deaths and the number at risk at each of `times`."""
    count, time = cohort.frequency_weight, cohort.time
    dying = count * cohort.event * (given is None or time > given * (1 + ROUNDING))
    rows, patients = [], cohort.size
    for horizon in times:
        at_risk = (time >= horizon * (1 - ROUNDING)) & cohort.entered_by(horizon)
        deaths = (dying * (time <= horizon * (1 + ROUNDING))).sum()
        rows.append((patients, deaths, (count * at_risk).sum()))
    return np.transpose(rows)
