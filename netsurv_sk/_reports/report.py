"""`survival_report`: a registry's report of tables, figures, counts, warnings and methods.

`Analysis` computes the tables, `words` writes the text, and `contents_of` joins the two. `page` and
`workbook` turn those contents into files. The command line takes the same steps.
"""

import os
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import TypedDict, Unpack

import pandas as pd
from numpy.typing import ArrayLike

from netsurv_sk._analyses.arguments import Grouping
from netsurv_sk._columns.types import Column, FrameLike, Period, Times
from netsurv_sk._core.errors import InputError, collected_warnings, warn
from netsurv_sk._core.writing import write_whole
from netsurv_sk._fitters.survival import SurvivalFitter
from netsurv_sk._reports import words
from netsurv_sk._reports.analysis import Analysis
from netsurv_sk._reports.contents import ReportContents
from netsurv_sk._reports.page import page
from netsurv_sk._reports.workbook import workbook

FORMATS = {".html": page, ".htm": page, ".xlsx": workbook}  # what writes a file of each suffix


class SurvivalTableOptions(TypedDict, total=False):
    """The options that `survival_report` passes on to `survival_table`."""

    by: Grouping | None
    period: Period | None
    given: float | None
    entry: Column | None
    weights: Column | None
    cause: Column | None
    sampling_weights: Column | None
    cluster: Column | None
    id: Column | None
    crude: bool
    min_size: float
    trend: ArrayLike | None
    n_jobs: int | None
    progress: bool


class Report:
    """What `survival_report` returns."""

    def __init__(self, contents: ReportContents) -> None:
        self._contents = contents

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The data frames.

        They are ``survival``, and where they apply ``funnel``, ``life_table``, ``logrank``,
        ``tipping_points``, ``regression``, the curved ``effects``, the ``penalised`` terms and
        ``random_effects``.
        """
        return {name: table.copy() for name, table in self._contents.tables.items()}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained page (``.html``), or a workbook (``.xlsx``)."""
        path = Path(path).expanduser()
        to_bytes = FORMATS.get(path.suffix.lower())
        if to_bytes is None:
            raise InputError(f"Cannot write {path}: name a report .html or .xlsx.", argument="path")
        write_whole({path: to_bytes(self._contents)})


def survival_report(
    estimator: SurvivalFitter,
    durations: Column,
    event_observed: Column,
    covariates: FrameLike,
    *,
    times: Times,
    title: str | None = None,
    logrank: bool | Grouping | None = None,
    formula: str | None = None,
    funnel: Hashable | None = None,
    suppress: int | None = None,
    rate_factors: ArrayLike | None = None,
    **options: Unpack[SurvivalTableOptions],
) -> Report:
    """Make a report of tables, curves by group, counts, warnings and methods.

    Parameters
    ----------
    estimator, durations, event_observed, covariates, times
        As in `survival_table`. A `LifeTableFitter` adds each group's life table.
    title : str, optional
        By default, the name of what is estimated.
    logrank : True, column name or list of them, optional
        Add `net_logrank_test` up to each time: between the `by` groups, or between these within
        the other `by` groups. If the estimator standardises, it is also within age bands.
    formula : str, optional
        Add the hazard ratios of an `ExcessHazardRegression`. The test and the regression rest on
        the same rows as the table, under the same copula. A number that enters by a spline, powers
        or a smooth is drawn in place of its coefficients, and so is a random effect.
    funnel : column name, optional
        One of `by`. Add a `plot_funnel` of its units at each time, within the other groups.
    suppress : int, optional
        As in `survival_table`, for every table and picture. Warnings are then given to you,
        but left out of the files.
    rate_factors : array-like, optional
        Repeat everything at these multiples of the table's rates, as `sensitivity_analysis` does.
        The tables gain a column ``rate_factor``, and a test gains its tipping points.
    **options
        Those of `survival_table`, such as `by`, `trend` and `crude`.

    Returns
    -------
    Report
        ``save("report.html")`` writes one self-contained page, and ``save("report.xlsx")`` a
        workbook. ``tables`` holds the data frames.

    Examples
    --------
    >>> from netsurv_sk import LifeTableFitter
    >>> from netsurv_sk.datasets import load_colrec
    >>> fitter, df = LifeTableFitter("slopop"), load_colrec()
    >>> report = survival_report(fitter, "time", "status", df, times=[1, 5], by="sex", logrank=True)
    >>> list(report.tables)
    ['survival', 'life_table', 'logrank']
    """
    # The warnings are held back, so that the report can list them and the user gets each once.
    with collected_warnings() as messages:
        analysis = Analysis(
            estimators={None: estimator},
            data=(durations, event_observed, covariates),
            times=times,
            options={**options, "suppress": suppress},
            logrank=None if logrank is False else logrank,
            formula=formula,
            funnel=funnel,
            rate_factors=rate_factors,
        )
        contents = contents_of(analysis, title)
    distinct = {str(message): message for message in messages}
    for message in distinct.values():
        warn(message.facts, type(message), message.advice)
    return Report(contents.with_warnings(list(distinct)))


def contents_of(
    analysis: Analysis,
    title: str | None,
    table_name: str | None = None,
    reference_name: str | None = None,
    first_counts: Mapping[str, float | str] | None = None,
) -> ReportContents:
    """Run the `analysis`, and return all of its report but the warnings.

    Python and the command line word the warnings differently, so each adds its own. The command
    also knows the names of the rate table and the reference table, and has `first_counts` of the
    file that it read.
    """
    tables = analysis.tables
    measure = words.measure_and_method(analysis).measure
    return ReportContents(
        title=measure if title is None else title,
        measure=measure,
        meaning=words.meaning(analysis),
        time_unit=analysis.study.cohort.population.time_unit,
        level=1 - analysis.study.interval.alpha,
        standardized=analysis.is_standardized,
        tables=tables,
        captions=words.captions(analysis),
        curves=analysis.curves(),
        counts=words.counts(analysis, first_counts or {}),
        methods=words.methods(analysis, table_name, reference_name),
        warnings=[],
        least_count=analysis.request.suppress.least,
        has_trend=analysis.has_trend,
        funnel=analysis.funnel,
    )
