"""Units of age and follow-up, and the signs that a column is in another one."""

import numpy as np
import pandas as pd

from netsurv_sk._columns.checks import name_rows, non_negative, reject
from netsurv_sk._core.arrays import Floats
from netsurv_sk._core.errors import InputError, choose, warn
from netsurv_sk._core.units import PER_YEAR

TIME_UNIT = "{time_unit:`time_unit` of RateTableTransformer}"
OLDEST = 130  # years; past any recorded life, with room for patients never traced


def per_year(unit: str, name: str = "time_unit") -> float:
    """How many of `unit` make a year."""
    choose(unit, name, PER_YEAR)
    return PER_YEAR[unit]


def ages_in_years(column: pd.Series, unit: str) -> Floats:
    """Ages at diagnosis, refused if they cannot be in `unit`."""
    unscaled = "Ages must reach the rate table unscaled: put any scaler after it."
    given = non_negative(column, f"Correct these rows. {unscaled}")
    years = given / per_year(unit, "age_unit")
    reject(
        years > OLDEST,
        column,
        f"is over {OLDEST} years, read in {unit},",
        "",
        "Set {age_unit:`age_unit` of RateTableTransformer} to the column's unit, or correct these "
        "rows.",
    )
    oldest = given.max(initial=0)
    if np.isclose(oldest, 1, rtol=1e-12) and given.min() == 0 and len(np.unique(given)) > 2:
        reject(given <= 1, column, "runs from exactly 0 to 1, as if scaled,", unscaled)
    if unit != "years" and 0 < oldest <= OLDEST:
        _doubt_unit(column, given, unit, "age_unit", certain=unit == "days")
    return years


def check_follow_up(column: pd.Series, time: Floats, age: Floats, unit: str) -> None:
    """Refuse follow-up times that cannot be in `unit`."""
    reject(
        age + time / per_year(unit) > OLDEST,
        column,
        f"takes patients past age {OLDEST}, read in {unit},",
        "",
        f"Set {TIME_UNIT} to the column's unit, or correct these rows.",
    )
    # Short follow-up in months stays below that limit, but makes centenarians common.
    ancient = (age < 100) & (age + time / per_year(unit) > 105)
    if ancient.sum() > max(10, 0.01 * len(age)):
        warn(
            f"Read in {unit}, {column.name!r} takes {ancient.mean():.0%} of patients past age 105, "
            f"in {name_rows(ancient, column)}.",
            advice=f"Check {TIME_UNIT}.",
        )
    if unit == "days" and 0 < time.max() <= OLDEST / 2:
        _doubt_unit(column, time, unit, "time_unit", certain=bool((time % 0.5).any()))


def _doubt_unit(column: pd.Series, values: Floats, unit: str, option: str, certain: bool) -> None:
    facts = f"{column.name!r} is at most {values.max():g} in all {len(values):,} rows, which looks"
    advice = (
        f"like years, but {{{option}:{option}}} is {unit!r}. "
        f"Set {{{option}_years:{option}='years'}}, "
        f"and convert the column to years if it really is in {unit}."
    )
    if certain:
        raise InputError(facts, advice, option)
    warn(facts, advice=advice)
