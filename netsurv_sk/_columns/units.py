"""Units of age and follow-up, and the signs that a column is in another one."""

import re

import numpy as np
import pandas as pd

from netsurv_sk._columns.checks import name_rows, non_negative, reject
from netsurv_sk._core.arrays import Floats
from netsurv_sk._core.errors import InputError, choose, warn
from netsurv_sk._core.units import PER_YEAR

TIME_UNIT = "{time_unit:`time_unit` of RateTableTransformer}"
IN_YEARS = re.compile(r"(?i)(\d{1,3}) ?(?:years?|yrs?)")  # as SEER writes ages
AGE_GROUP = re.compile(r"(?i)(\d+ ?(\+|[-–] ?\d+)|[<>]=? ?\d+) ?(years?|yrs?)?")
OLDEST = 130  # years; past any recorded life, with room for patients never traced


def per_year(unit: str, name: str = "time_unit") -> float:
    """How many of `unit` make a year."""
    choose(unit, name, PER_YEAR)
    return PER_YEAR[unit]


def ages_in_years(column: pd.Series, unit: str) -> Floats:
    """Ages at diagnosis, refused if they cannot be in `unit`."""
    unscaled = "Ages must reach the rate table unscaled: put any scaler after it."
    if column.dtype.kind == "O":
        column = _written_ages(column, unit)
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
    if abs(oldest - 1) <= 1e-8 and given.min() == 0 and len(np.unique(given)) > 2:
        reject(given <= 1, column, "runs from exactly 0 to 1, as if scaled,", unscaled)
    if unit != "years" and 0 < oldest <= OLDEST:
        _doubt_unit(column, given, unit, "age_unit", certain=unit == "days")
    return years


def _written_ages(column: pd.Series, unit: str) -> pd.Series:
    """Text such as "63 years" as its number."""
    codes, labels = pd.factorize(column, use_na_sentinel=False)
    cells = [str(label).strip() for label in labels]
    reject(
        np.array([bool(AGE_GROUP.fullmatch(cell)) for cell in cells], dtype=bool)[codes],
        column,
        "is a group of ages",
        "The rate table needs each patient's own age. Get single ages, or replace each group by "
        "the age that you take for it, or leave these patients out.",
    )
    found = [IN_YEARS.fullmatch(cell) for cell in cells]
    ages = [
        int(f[1]) * per_year(unit, "age_unit") if f else v
        for f, v in zip(found, labels, strict=True)
    ]
    return pd.Series(np.array(ages, dtype=object)[codes], column.index, name=column.name)


def check_follow_up(column: pd.Series, time: Floats, age: Floats, unit: str) -> None:
    """Refuse follow-up times that cannot be in `unit`."""
    attained = age + time / per_year(unit)
    reject(
        attained > OLDEST,
        column,
        f"takes patients past age {OLDEST}, read in {unit},",
        "",
        f"Set {TIME_UNIT} to the column's unit, or correct these rows.",
    )
    # Short follow-up in months stays below that limit, but makes centenarians common.
    ancient = (age < 100) & (attained > 105)
    if np.count_nonzero(ancient) > max(10, 0.01 * len(age)):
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
