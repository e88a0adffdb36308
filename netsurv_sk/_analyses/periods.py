"""The groups of a survival table, which for a trend are cut into periods of diagnosis.

In a trend each period but the latest is a cohort analysis: it holds the patients diagnosed in its
years, with all their follow-up. The latest is a period analysis: it holds the follow-up lived in
its years, whenever the patient was diagnosed.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from netsurv_sk._analyses.arguments import Grouping
from netsurv_sk._analyses.results import check_group_names
from netsurv_sk._cohort import Cohort
from netsurv_sk._columns.dates import are_whole_years
from netsurv_sk._core.arrays import Ints
from netsurv_sk._core.errors import InputError, collected_warnings, warn
from netsurv_sk._core.units import to_datetime
from netsurv_sk._fitters.study import Study
from netsurv_sk._fitters.survival import SurvivalFitter
from netsurv_sk._fitters.unwrap import study_of
from netsurv_sk._intake.patients import Patients

WIDEST_PERIOD = 100  # in years


class TableGroups(NamedTuple):
    """A study's patients, split into the groups of a survival table."""

    study: Study
    keys: pd.DataFrame  # a row of labels for each group; no columns if the table has no groups
    cohorts: list[Cohort]  # each group's follow-up

    @property
    def approaches(self) -> list[str]:
        """Whether each group is a "cohort" or a "period" analysis."""
        return ["cohort" if cohort.opens is None else "period" for cohort in self.cohorts]

    def repeated_keys(self, n_rows: int | list[int]) -> pd.DataFrame:
        """Return the keys, each repeated `n_rows` times: one number, or one for each group."""
        return self.keys.loc[self.keys.index.repeat(n_rows)].reset_index(drop=True)


def split_into_groups(
    estimator: SurvivalFitter, patients: Patients, by: Grouping | None, trend: ArrayLike | None
) -> TableGroups:
    """Split the patients by the options `by` and `trend` of `survival_table`."""
    study = study_of(estimator, patients)
    labels, members = patients.rows.groups(by, "by")
    check_group_names(labels.names, [] if trend is None else ["period"], "by")
    keys = labels.to_frame(index=False)
    if labels.names == [None]:  # the one group of all patients needs no label
        keys = keys.iloc[:, :0]
    if trend is None:
        return TableGroups(study, keys, study.cohort.split(members))
    if patients.rules.period is not None:
        raise InputError("", "{trend} sets its own periods: leave out {period}.", "trend")

    # NumPy counts years from 1970.
    year = to_datetime(study.cohort.population.day).astype("M8[Y]").astype(np.int64) + 1970
    followed = patients.recorded.ever_at_risk()
    last_year = year[followed].max()
    starts = _first_years(trend, year[followed].min(), last_year)
    period_of_row = np.searchsorted(starts, year, side="right") - 1
    if (followed & (period_of_row < 0)).any():
        warn(
            f"Patients diagnosed before {starts[0]} count in no period, except by period analysis."
        )

    n_periods = len(starts)
    cohorts = [
        study.cohort.take(rows[period_of_row[rows] == k])
        for rows in members
        for k in range(n_periods)
    ]
    latest = _period_analysis(estimator, patients, starts[-1], last_year)
    if latest is not None:
        cohorts[n_periods - 1 :: n_periods] = latest.split(members)  # each group's last period
    keys = keys.loc[keys.index.repeat(n_periods)].reset_index(drop=True)
    keys = keys.assign(period=_period_names(starts, last_year) * len(members))
    return TableGroups(study, keys, cohorts)


def _first_years(trend: ArrayLike, first_year: int, last_year: int) -> Ints:
    """Return each period's first year, from the periods' one width or from a list of those years.

    A width counts back from the last year of diagnosis, so only the earliest period can be short.
    """
    given = np.asarray(trend)
    is_numeric = given.dtype.kind in "fiu" and given.size > 0
    if is_numeric and given.ndim == 0 and given in range(1, WIDEST_PERIOD + 1):
        width = int(given)
        years_after = np.arange(last_year + 1, first_year, -width)[::-1]
        return np.maximum(years_after - width, first_year)

    is_list_of_years = is_numeric and given.ndim == 1 and are_whole_years(given)
    if not (is_list_of_years and (np.diff(given) > 0).all()):
        raise InputError(
            f"The trend cannot be cut by {trend!r}.",
            "Give {trend} the periods' one width in whole years, or each one's first year, rising.",
            "trend",
        )
    if given[-1] > last_year:
        raise InputError(
            f"Nobody was diagnosed from {given[-1]:g} on.",
            f"Give {{trend}} each period's first year only: the latest runs through {last_year}.",
            "trend",
        )
    return given.astype(np.int64)


def _period_names(starts: Ints, last_year: int) -> list[str]:
    """Return the periods' labels, such as "1994" and "1995-1997"."""
    ends = [*(starts[1:] - 1), last_year]
    return [
        f"{start}-{end}" if start < end else str(start)
        for start, end in zip(starts, ends, strict=True)
    ]


def _period_analysis(
    estimator: SurvivalFitter, patients: Patients, first_year: int, last_year: int
) -> Cohort | None:
    """Return the follow-up lived in these years, or None if the estimator takes no late entry."""
    period = (f"{first_year}-01-01", f"{last_year}-12-31")
    try:
        with collected_warnings():  # the user has had the warnings about these rows already
            return study_of(estimator, patients.under(period=period)).cohort
    except InputError as error:
        if error.argument != "entry":
            raise
    warn(
        "This estimator cannot take a period analysis, so the latest period rests on those "
        "diagnosed in it, as the others do.",
        advice="For one, use {late_methods:EdererIIFitter or PoharPermeFitter}.",
    )
    return None
