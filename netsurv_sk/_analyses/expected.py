"""What the rate table alone says about a cohort, with no follow-up.

Patient i has the frequency weight w_i and the population survival S_Pi(t). The expected sample size
is Σ w_i S_Pi(t), and life expectancy is Σ w_i ∫ S_Pi(t) dt / Σ w_i.
"""

import numpy as np
import pandas as pd

from netsurv_sk._analyses.arguments import Grouping
from netsurv_sk._columns.checks import query_times
from netsurv_sk._columns.rows import Rows
from netsurv_sk._columns.types import Column, FrameLike, Times
from netsurv_sk._core.arrays import Floats, Ints, safe_divide
from netsurv_sk._core.errors import InputError
from netsurv_sk._core.threads import chunks, thread_map
from netsurv_sk._intake.cohort import place_rows
from netsurv_sk._intake.rules import read_weights
from netsurv_sk._population.people import Population
from netsurv_sk._rates.transformer import RateTableLike

VALUES_PER_TASK = 2**18  # of S_Pi(t), which bounds the memory that a task takes


def expected_sample_size(
    covariates: FrameLike,
    times: Times,
    *,
    rate_table: RateTableLike = None,
    groups: Grouping | None = None,
    weights: Column | None = None,
) -> pd.DataFrame:
    """How many patients would be alive at each time, were it not for the disease.

    Net survival is hard to estimate where this is small. Past the rate table's last year,
    that year's rates hold.

    Parameters
    ----------
    covariates : DataFrame
        Age and date at diagnosis, and the rate table's strata.
    times : array-like
        Times from diagnosis.
    rate_table : RateTableTransformer, RateTable or str, optional
        Leave it out if the covariates come already transformed.
    groups, weights : column name or array-like, optional
        Each patient's group (or a list of such columns), and how many each row stands for.

    Returns
    -------
    DataFrame
        A row for each time and a column for each group, or the one column ``all``.

    Examples
    --------
    >>> from netsurv_sk.datasets import load_colrec
    >>> expected_sample_size(load_colrec(), [0, 10], rate_table="slopop", groups="sex").round()
    sex   female    male
    time
    0.0   2682.0  3289.0
    10.0  1715.0  1920.0
    """
    rows = Rows(covariates)
    population = _read_population(rows, rate_table)
    weight = read_weights(rows, weights)
    labels, members = rows.groups(groups, "groups")
    at = query_times(times)

    rows_per_task = 1 + VALUES_PER_TASK // max(len(at), 1)
    tasks = [
        (group, group_rows[chunk])
        for group, group_rows in enumerate(members)
        for chunk in chunks(len(group_rows), rows_per_task)
    ]

    def number_alive(task: tuple[int, Ints]) -> Floats:
        _, task_rows = task
        return np.einsum("i,it->t", weight[task_rows], population.take(task_rows).survival(at))

    totals = np.zeros((len(at), len(labels)))
    for (group, _), alive in zip(tasks, thread_map(number_alive, tasks), strict=True):
        totals[:, group] += alive
    return pd.DataFrame(totals, index=pd.Index(at, name="time"), columns=labels)


def life_expectancy(
    covariates: FrameLike,
    *,
    rate_table: RateTableLike = None,
    groups: Grouping | None = None,
    weights: Column | None = None,
) -> pd.DataFrame:
    """The patients' mean remaining life at diagnosis, were it not for the disease.

    Parameters
    ----------
    covariates, rate_table, groups, weights
        As in `expected_sample_size`.

    Returns
    -------
    DataFrame
        A row for each group, or the one row ``all``, with the column ``life_expectancy`` in the
        rate table's `time_unit`.

    Examples
    --------
    >>> from netsurv_sk.datasets import load_colrec
    >>> life_expectancy(load_colrec(), rate_table="slopop", groups="sex").round()
            life_expectancy
    sex
    female             17.0
    male               15.0
    """
    rows = Rows(covariates)
    population = _read_population(rows, rate_table)
    weight = read_weights(rows, weights)
    labels, members = rows.groups(groups, "groups")

    mean_life = population.mean_life()
    n_infinite = np.count_nonzero(np.isinf(mean_life))
    if n_infinite:
        raise InputError(
            f"{n_infinite:,} patients would live for ever, because the rate table's oldest age has "
            "a rate of 0 in its last year. Give that cell a rate."
        )
    total_life = np.array([(weight[group] * mean_life[group]).sum() for group in members])
    sizes = np.array([weight[group].sum() for group in members])
    return pd.DataFrame(
        {"life_expectancy": safe_divide(total_life, sizes, empty=np.nan)}, index=labels
    )


def _read_population(rows: Rows, rate_table: RateTableLike) -> Population:
    """Return the patients' places in the rate table, and warn of any diagnosed outside it."""
    population = place_rows(rows, rate_table)
    population.warn_diagnosed_outside_table()
    return population
