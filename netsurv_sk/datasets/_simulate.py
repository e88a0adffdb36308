"""Simulated cohorts, whose true net survival is known.

Each patient draws a pair (u, v) from the copula. The time to death from the disease is where net
survival falls to u, and the time to death from other causes is where the patient's population
survival falls to v. The earliest of those two and of censoring is observed.
"""

from numbers import Integral, Real
from typing import Any, Protocol

import numpy as np
import pandas as pd

from netsurv_sk._columns.dates import one_day
from netsurv_sk._columns.types import DateLike, RandomState
from netsurv_sk._copulas.base import Copula, check_copula
from netsurv_sk._copulas.families import Independence
from netsurv_sk._core.arrays import Floats
from netsurv_sk._core.errors import InputError
from netsurv_sk._core.units import DAYS_PER_YEAR, to_datetime
from netsurv_sk._rates.table import RateTable
from netsurv_sk._rates.transformer import as_table, read_population


class InverseSurvival(Protocol):
    """A distribution with an inverse survival function, such as a frozen one of scipy.stats."""

    def isf(self, survival: Any, /) -> Any: ...


def make_cohort(
    n: int,
    *,
    rate_table: RateTable | str = "slopop",
    excess: float | InverseSurvival | None = 10.0,
    censoring: float | InverseSurvival | None = 20.0,
    max_time: float = 15.0,
    age: tuple[float, float] = (45, 75),
    date: tuple[DateLike, DateLike] = (1990, 2005),
    copula: Copula | None = None,
    misreported_disease: float = 0.0,
    misreported_other: float = 0.0,
    whole_days: bool = False,
    random_state: RandomState = None,
) -> pd.DataFrame:
    """Simulate patients who die of the disease or of what the population dies of.

    Parameters
    ----------
    n : int
        The number of patients.
    rate_table : RateTable or str, default "slopop"
        The population's mortality. Its strata are drawn with equal chances.
    excess, censoring : float, frozen scipy.stats distribution or None, default 10 and 20
        Years to death from the disease, and to censoring. A number is the mean of an
        exponential distribution, and None is never. A distribution may have one set of
        parameters per patient.
    max_time : float, default 15
        Everyone still followed after this many years is censored.
    age, date : pair, default (45, 75) and (1990, 2005)
        Age and date at diagnosis are uniform over these ranges.
    copula : Copula, optional
        Joins the survival functions of the two lifetimes. By default they are independent.
    misreported_disease, misreported_other : float, default 0
        The chance that a death from the disease, or from another cause, is reported as the
        opposite.
    whole_days : bool, default False
        Round follow-up up to whole days, as registries record it.
    random_state : int or numpy.random.Generator, optional
        The seed.

    Returns
    -------
    DataFrame
        ``time`` and ``age`` in years, ``status``, ``date``, the table's strata, ``cause``,
        true for a death from the disease, and ``reported_cause``, the same as it is reported.

    Examples
    --------
    >>> make_cohort(100, excess=5.0, random_state=0).columns.tolist()
    ['time', 'status', 'age', 'date', 'sex', 'cause', 'reported_cause']
    """
    if not isinstance(n, Integral) or n < 1:
        raise InputError(f"n must be a whole number of patients, at least 1, not {n!r}.")
    if not max_time > 0:
        raise InputError(f"max_time must be a positive number of years, not {max_time!r}.")
    if not (0 <= misreported_disease <= 1 and 0 <= misreported_other <= 1):
        raise InputError("The misreporting rates are probabilities, between 0 and 1.")
    check_copula(copula)
    rng = np.random.default_rng(random_state)
    table = as_table(rate_table)

    days = np.floor(rng.uniform(*(one_day(limit, "date") for limit in date), n))
    patients = pd.DataFrame(
        {"age": rng.uniform(*age, n), "date": to_datetime(days).astype("M8[ns]")}
        | {
            axis: pd.Categorical.from_codes(rng.integers(len(levels), size=n), list(levels))
            for axis, levels in table.strata.items()
        }
    )

    u, v = (copula or Independence()).sample(n, rng).T
    disease_time = _lifetimes(excess, u, "excess")
    other_time = read_population(patients, table).time_at(-np.log(v))
    death_time = np.minimum(disease_time, other_time)
    censoring_time = np.minimum(_lifetimes(censoring, 1 - rng.random(n), "censoring"), max_time)
    time = np.minimum(death_time, censoring_time)
    if whole_days:
        time = np.ceil(time * DAYS_PER_YEAR) / DAYS_PER_YEAR

    died = death_time <= censoring_time
    of_disease = died & (disease_time <= other_time)
    chance_of_misreport = np.where(of_disease, misreported_disease, misreported_other)
    is_misreported = died & (rng.random(n) < chance_of_misreport)
    outcome = pd.DataFrame({"time": time, "status": died.astype(np.int64)})
    return pd.concat([outcome, patients], axis=1).assign(
        cause=of_disease, reported_cause=of_disease ^ is_misreported
    )


def _lifetimes(distribution: Any, survival: Floats, name: str) -> Floats:
    """Return the times at which the `distribution`, the argument `name`, falls to `survival`."""
    if distribution is None:
        return np.full(len(survival), np.inf)
    if isinstance(distribution, Real):
        times = -float(distribution) * np.log(survival)
    else:
        times = distribution.isf(survival)
    if not (times >= 0).all():
        raise InputError(f"`{name}` must be a positive mean or a distribution of positive times.")
    return times
