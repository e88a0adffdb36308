"""`RatesAtExit`: population rates that come as columns of the cohort, in place of a table."""

from collections.abc import Hashable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pandas as pd

from netsurv_sk._columns.checks import non_negative, reject
from netsurv_sk._columns.rows import named_column
from netsurv_sk._columns.units import OLDEST, per_year
from netsurv_sk._core.arrays import Floats
from netsurv_sk._core.errors import InputError, warn
from netsurv_sk._core.units import TimeUnit
from netsurv_sk._hosts import BaseEstimator
from netsurv_sk._population.at_exit import AtExit

# Hazards per year, by which a column in the wrong unit is recognised.
LOWEST_RATE, HIGHEST_RATE = 1e-5, 10.0  # no population has a positive rate outside these
RATE_AT_FIFTY = 2e-3  # adults pass this by about age 50
UNITS = "Give it per person and unit of the durations, and name that as RatesAtExit's `time_unit`."


@dataclass(repr=False, eq=False)
class RatesAtExit(BaseEstimator):
    """Name the columns that hold each patient's population rate, in place of a rate table.

    Give it to a model or to `ExcessHazardBoosting` as ``rate_table=``. Those columns are never
    covariates, and predictions do not need them. `score` is then the mean log-likelihood. What
    needs a whole table says so, as the non-parametric estimators and measures of all causes do.

    Parameters
    ----------
    hazard : str
        The population hazard at exit, per unit of the durations: stpm2's ``bhazard``. After a
        `ColumnTransformer`, the name may have its prefix.
    cumulative : str, optional
        The cumulative population hazard from diagnosis to exit. A copula needs it, and so does
        ``rate_factor="estimate"``. Without it, log-likelihoods leave out its sum.
    cumulative_at_entry : str, optional
        The same up to a late `entry`.
    time_unit : {"years", "months", "days"}, default "years"
        The unit of the durations, and of every time in or out.

    Examples
    --------
    >>> from netsurv_sk import ExcessHazardRegression
    >>> from netsurv_sk.datasets import make_cohort
    >>> df = make_cohort(2000, random_state=0)
    >>> df["rate"] = 0.01 * np.exp((df["age"] + df["time"] - 60) / 12)
    >>> model = ExcessHazardRegression("age", rate_table=RatesAtExit("rate"))
    >>> model.fit("time", "status", df).summary_at_times([5]).shape
    (1, 4)
    """

    hazard: Hashable
    cumulative: Hashable | None = None
    cumulative_at_entry: Hashable | None = None
    _: KW_ONLY
    time_unit: TimeUnit = "years"


def rate_columns(frame: pd.DataFrame, rates: Any) -> dict[str, pd.Series]:
    """Return the columns that a `RatesAtExit` names, by its arguments; none for anything else."""
    if not isinstance(rates, RatesAtExit):
        return {}
    columns = {}
    for argument in ("hazard", "cumulative", "cumulative_at_entry"):
        name = getattr(rates, argument)
        if name is None and argument != "hazard":
            continue
        if np.ndim(name):
            raise InputError(f"RatesAtExit's `{argument}` must be the name of a column.")
        # A ColumnTransformer puts the name of its step before each column's.
        prefixed = [each for each in frame.columns if str(each).endswith(f"__{name}")]
        if name not in frame.columns and len(prefixed) == 1:
            name = prefixed[0]
        columns[argument] = named_column(frame, name, f"RatesAtExit names it as `{argument}`.")
    return columns


def read_at_exit(
    frame: pd.DataFrame, rates: RatesAtExit, durations: pd.Series, time: Floats, entry: Floats
) -> AtExit:
    """Read and check the rates of the patients in `frame`, who are followed from `entry` to `time`.

    `durations` is the column that `time` came from, for an error to name.
    """
    unit = rates.time_unit
    columns = rate_columns(frame, rates)
    not_scaled = "Correct these rows, and let no scaler change the column."
    values = {argument: non_negative(column, not_scaled) for argument, column in columns.items()}
    years_to_exit = time / per_year(unit)
    reject(years_to_exit > OLDEST, durations, f"is over {OLDEST} years, read in {unit},", UNITS)
    _check_hazard(columns["hazard"], values["hazard"] * per_year(unit), unit)
    cumulative = _cumulative_hazards(columns, values, years_to_exit, entry / per_year(unit))
    return AtExit(values["hazard"], np.column_stack([time, entry]), cumulative, unit)


def _check_hazard(column: pd.Series, yearly: Floats, unit: str) -> None:
    """Catch a `column` of hazards in the wrong unit, from what it comes to as `yearly` rates."""
    is_impossible = (yearly > HIGHEST_RATE) | ((yearly > 0) & (yearly < LOWEST_RATE))
    reject(is_impossible, column, f"is no population's rate, with durations in {unit},", UNITS)
    if len(yearly) >= 100 and 0 < yearly.max() < RATE_AT_FIFTY:
        warn(
            f"With durations in {unit}, {column.name!r} is at most {yearly.max():.2g} a "
            f"year, which suits only the young. {UNITS}"
        )


def _cumulative_hazards(
    columns: dict[str, pd.Series],
    values: dict[str, Floats],
    years_to_exit: Floats,
    years_to_entry: Floats,
) -> Floats | None:
    """Return the cumulative hazards at exit and at entry, of shape (n, 2), if they were given."""
    has_exit, has_entry = "cumulative" in values, "cumulative_at_entry" in values
    if not (has_exit or has_entry):
        return None
    if not has_exit or (years_to_entry.any() and not has_entry):
        raise InputError(
            "With late entry, RatesAtExit needs both `cumulative` and `cumulative_at_entry`, "
            "or neither."
        )
    for argument, years, until in (
        ("cumulative", years_to_exit, "exit"),
        ("cumulative_at_entry", years_to_entry, "`entry`"),
    ):
        if argument in values:
            is_too_large = values[argument] > HIGHEST_RATE * years + 1e-6
            remedy = f"Give minus the log of expected survival from diagnosis to {until}."
            reject(is_too_large, columns[argument], "is too large for its time", remedy)
    at_exit = values["cumulative"]
    at_entry = values.get("cumulative_at_entry", np.zeros(len(at_exit)))
    problem = "is less than `cumulative_at_entry`"
    reject(at_exit < at_entry, columns["cumulative"], problem, "Count both from diagnosis.")
    return np.column_stack([at_exit, at_entry])
