"""The survival table: net survival by group and time, as a registry publishes it.

`survival_table` reads the patients and splits them into groups. `tabulate` shares the groups among
threads or workers, and joins their rows into one frame.
"""

from collections import defaultdict
from functools import partial
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from joblib import effective_n_jobs
from numpy.typing import ArrayLike

from netsurv_sk._analyses.arguments import Grouping, PatientArguments
from netsurv_sk._analyses.periods import TableGroups, split_into_groups
from netsurv_sk._analyses.results import check_group_names
from netsurv_sk._analyses.suppression import Suppression
from netsurv_sk._cohort import Cohort
from netsurv_sk._columns.types import Column, FrameLike, Period, Times
from netsurv_sk._core.arrays import Floats
from netsurv_sk._core.errors import EstimateWarning, InputError, warn
from netsurv_sk._core.parallel import parallel_map
from netsurv_sk._core.progress import progress_bar
from netsurv_sk._core.threads import CHUNK, one_thread_at_a_time, thread_map
from netsurv_sk._core.units import ROUNDING
from netsurv_sk._curves.curve import Curve
from netsurv_sk._curves.display import Display
from netsurv_sk._curves.reliability.divergence import blank_above_ceiling
from netsurv_sk._curves.reliability.rules import reasons_for_doubt
from netsurv_sk._curves.uncertainty.intervals import Interval, survival_limits
from netsurv_sk._fitters.fitted import warn_if_interpolated
from netsurv_sk._fitters.frames import CRUDE, crude_columns
from netsurv_sk._fitters.models.base import ModelFitter
from netsurv_sk._fitters.survival import SurvivalFitter
from netsurv_sk._fitters.unwrap import read_for
from netsurv_sk._intake.times import check_given, read_times
from netsurv_sk._methods.method import Method
from netsurv_sk._plots.labels import group_words

COUNT_COLUMNS = ("patients", "deaths", "at_risk")
ESTIMATE_COLUMNS = (
    "observed_survival",
    "expected_survival",
    "net_survival",
    "std_error",
    "lower",
    "upper",
    "effective_size",
)
# The groups are shared among at most this many tasks. That is enough for a progress bar, and leaves
# each task enough small groups to estimate them in batches.
N_TASKS = 16
MOST_REMARKS = 5  # the warning about the groups spells out at most this many
PROGRESS_TITLE = "Survival table"


def survival_table(
    estimator: SurvivalFitter,
    durations: Column,
    event_observed: Column,
    covariates: FrameLike,
    *,
    times: Times,
    by: Grouping | None = None,
    period: Period | None = None,
    given: float | None = None,
    entry: Column | None = None,
    weights: Column | None = None,
    cause: Column | None = None,
    sampling_weights: Column | None = None,
    cluster: Column | None = None,
    id: Column | None = None,
    crude: bool = False,
    min_size: float = 10,
    trend: ArrayLike | None = None,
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
    request = TableRequest(
        times=read_times(times),
        by=by,
        given=given,
        crude=crude,
        min_size=min_size,
        trend=trend,
        suppress=Suppression.of(suppress),
        n_jobs=n_jobs,
        progress=progress,
    ).checked_for(estimator)
    with progress_bar(request.progress_title):
        return tabulate(split_into_groups(estimator, patients, by, trend), request).frame


class TableRequest(NamedTuple):
    """The arguments of `survival_table` that describe the table, and not the patients."""

    times: Floats
    by: Grouping | None
    given: float | None
    crude: bool
    min_size: float
    trend: ArrayLike | None
    suppress: Suppression
    n_jobs: int | None
    progress: bool

    def checked_for(self, estimator: SurvivalFitter) -> Self:
        """Refuse options that do not go together or with the `estimator`, and check `given`."""
        if self.crude and isinstance(estimator, ModelFitter):
            raise InputError("For a model's crude probabilities, use its `standardized` method.")
        if self.given is None:
            return self
        if self.crude:
            raise InputError(
                "Crude probabilities count from diagnosis, and", "cannot take {given}."
            )
        return self._replace(given=check_given(self.given, self.times))

    @property
    def number_columns(self) -> tuple[str, ...]:
        """The names of the table's columns of numbers, in order."""
        crude = CRUDE if self.crude else ()
        return ("time", *COUNT_COLUMNS, *ESTIMATE_COLUMNS, *crude)

    @property
    def progress_title(self) -> str | None:
        """The title of the progress bar, or None for no bar."""
        return PROGRESS_TITLE if self.progress else None


class SurvivalTable(NamedTuple):
    """The frame that `survival_table` returns, and how its curves are drawn."""

    frame: pd.DataFrame
    display: Display


class _GroupRows(NamedTuple):
    """One group's rows of the table."""

    numbers: Floats  # of shape (n_number_columns, n_times)
    doubts: list[str]  # why the estimate at each time is unreliable, or "" if it is not
    row_note: str = ""  # what each row says besides, such as that age bands were merged
    remarks: tuple[str, ...] = ()  # what goes into a warning, and not into the rows
    display: Display | None = None  # None if the group has no curve


# From the groups' rows to the frame


def tabulate(groups: TableGroups, request: TableRequest) -> SurvivalTable:
    """Estimate every group, and return the table."""
    cohort, times = groups.study.cohort, request.times
    text_columns = ["unreliable", "reason"]
    if request.trend is not None:
        text_columns.append("approach")
    check_group_names(groups.keys.columns, (*request.number_columns, *text_columns), "by")

    results = _estimate_in_tasks(groups, request)
    _warn_of_remarks(groups.keys, results, request.suppress)
    # All the curves come from one method, so any of them says how to draw them.
    display = next((result.display for result in results if result.display), Display())
    times_used = np.append(times, request.given or 0)
    warn_if_interpolated(display.interpolated(times_used, cohort.time.max()))

    numbers = np.concatenate([result.numbers for result in results], axis=1)
    table = pd.DataFrame(dict(zip(request.number_columns, numbers, strict=True)))
    has_hidden_count = [False] * len(table)
    if request.suppress.least:
        table, hidden_rows = request.suppress.mask_counts(table)
        has_hidden_count = hidden_rows.tolist()
    elif not cohort.has_fractions:
        table = table.astype(dict.fromkeys(COUNT_COLUMNS, np.int64))
    if request.trend is not None:
        table["approach"] = np.repeat(groups.approaches, len(times))
    table = table.assign(
        unreliable=[bool(doubt) for result in results for doubt in result.doubts],
        reason=_reasons(results, has_hidden_count, request.suppress),
    )
    table = pd.concat([groups.repeated_keys(len(times)), table], axis=1)
    table.attrs["time_unit"] = cohort.population.time_unit
    return SurvivalTable(table, display)


def _reasons(
    results: list[_GroupRows], has_hidden_count: list[bool], suppress: Suppression
) -> pd.Series:
    """Return the column ``reason``: each row's doubts, its group's note, and what is hidden."""
    rows = [(doubt, result.row_note) for result in results for doubt in result.doubts]
    reasons = []
    for (doubt, note), is_hidden in zip(rows, has_hidden_count, strict=True):
        sentences = [suppress.redact(doubt), note, suppress.counts_reason if is_hidden else ""]
        reasons.append(" ".join(filter(None, sentences)).strip())
    return pd.Series(reasons, dtype=object)


def _warn_of_remarks(keys: pd.DataFrame, results: list[_GroupRows], suppress: Suppression) -> None:
    """Give one warning for all the groups' remarks, with each distinct remark once."""
    labels = keys.astype(object).to_numpy()
    groups_by_remark = defaultdict(list)
    for g, result in enumerate(results):
        for remark in result.remarks:
            name = group_words(list(keys), tuple(labels[g]))
            groups_by_remark[suppress.redact(remark)].append(name)
    if not groups_by_remark:
        return

    remarks = list(groups_by_remark.items())
    sentences = []
    for remark, (first, *others) in remarks[:MOST_REMARKS]:
        and_more = f", and {len(others)} more" if others else ""
        sentences.append(f"Group {first}{and_more}: {remark}" if first else remark)
    n_left_out = sum(len(names) for _, names in remarks[MOST_REMARKS:])
    if n_left_out:
        sentences.append(f"There are other remarks on {n_left_out} more groups.")
    warn(" ".join(sentences), EstimateWarning)


# Estimating the groups


def _estimate_in_tasks(groups: TableGroups, request: TableRequest) -> list[_GroupRows]:
    """Return every group's rows, from tasks that each take some consecutive groups."""
    method, cohorts = groups.study.method, groups.cohorts
    per_task = 1 + len(cohorts) // N_TASKS
    by_task = [cohorts[start : start + per_task] for start in range(0, len(cohorts), per_task)]
    # `by` may hold a label for every patient, which must not be sent to each worker.
    estimate = partial(
        _estimate_groups, interval=groups.study.interval, request=request._replace(by=None)
    )
    title = request.progress_title
    if method.supports_batches and per_task > 1 and effective_n_jobs(request.n_jobs) == 1:
        # On our own threads, one task can finish its groups while another is in a compiled loop.
        task = partial(estimate, method)
        all_are_small = max(map(len, cohorts)) <= CHUNK
        done = thread_map(one_thread_at_a_time(task) if all_are_small else task, by_task, title)
    else:
        tasks = ((method, task_cohorts) for task_cohorts in by_task)
        done = parallel_map(estimate, tasks, len(by_task), request.n_jobs, title, prefer="threads")
    return [rows for task_rows in done for rows in task_rows]


def _estimate_groups(
    method: Method, cohorts: list[Cohort], interval: Interval, request: TableRequest
) -> list[_GroupRows]:
    """Return the rows of one task's groups. An empty or suppressed group gets no curve."""
    times, given = request.times, request.given
    cohorts = [cohort.observed() for cohort in cohorts]
    shown = [
        cohort
        for cohort in cohorts
        if len(cohort) and not request.suppress.hides_group(cohort, given)
    ]
    times_used = times if given is None else np.append(times, given)
    curves = dict(zip(shown, method.curves_for_groups(shown, times_used), strict=True))
    return thread_map(
        lambda cohort: _group_rows(cohort, curves.get(cohort), interval, request), cohorts
    )


def _group_rows(
    cohort: Cohort, curve: Curve | ValueError | None, interval: Interval, request: TableRequest
) -> _GroupRows:
    """Return one group's rows, from its `curve` or from the error that its fit raised.

    `curve` is None if the group is empty or suppressed.
    """
    times, given = request.times, request.given
    numbers = np.full((len(request.number_columns), len(times)), np.nan)
    numbers[0] = times
    if curve is None and len(cohort):
        return _GroupRows(numbers, [request.suppress.group_reason] * len(times))

    first_estimate = 1 + len(COUNT_COLUMNS)
    numbers[1:first_estimate] = _counts(cohort, times, given)
    if curve is None:
        return _GroupRows(numbers, ["Nobody is at risk."] * len(times))
    if not isinstance(curve, Curve):
        # The options were checked before, so the error concerns this group's data alone.
        return _GroupRows(numbers, [str(curve)] * len(times))

    # A conditional estimate that is too far above 1 to be believed becomes NaN.
    net = curve.at(times) if given is None else blank_above_ceiling(curve.conditional(times, given))
    support = curve.support(times)
    estimates = [
        curve.observed(times, given),
        curve.expected(times, given),
        net.survival,
        net.std_error,
        *survival_limits(curve, times, net, interval, given),
        support.effective_size,
    ]
    if request.crude:
        estimates += crude_columns(curve, times, interval.alpha).values()
    numbers[first_estimate:] = estimates

    doubts = reasons_for_doubt(curve, times, support, net.std_error, given, request.min_size)
    notes = [note for note in curve.all_notes() if not note.casts_doubt]
    row_note = " ".join(note.text for note in notes if note.in_row)
    remarks = tuple(note.text for note in notes if not note.in_row)
    return _GroupRows(numbers, doubts, row_note, remarks, curve.display)


def _counts(cohort: Cohort, times: Floats, given: float | None) -> Floats:
    """Return the patients, the deaths so far and the number at risk, of shape (3, n_times).

    If survival is conditional on reaching the time `given`, only later deaths count.
    """
    weight, exit_time, patients = cohort.frequency_weight, cohort.time, cohort.size
    dying = weight * cohort.event
    if given is not None:
        dying = dying * (exit_time > given * (1 + ROUNDING))
    counts = []
    for time in times:
        deaths = (dying * (exit_time <= time * (1 + ROUNDING))).sum()
        is_at_risk = (exit_time >= time * (1 - ROUNDING)) & cohort.entered_by(time)
        counts.append((patients, deaths, (weight * is_at_risk).sum()))
    return np.transpose(counts)
