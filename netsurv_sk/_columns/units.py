"""The units of ages and of follow-up, and the signs that a column is in another unit than stated.

A unit is never guessed. What cannot be in the stated unit is refused, and what is unlikely to be
gets a warning.
"""

import re

import numpy as np
import pandas as pd

from netsurv_sk._columns.checks import name_rows, non_negative, reject
from netsurv_sk._core.arrays import Floats
from netsurv_sk._core.errors import InputError, check_choice, warn
from netsurv_sk._core.units import PER_YEAR

# Advice names an option as {option:words for Python}; see `Message` in `_core/errors.py`.
TIME_UNIT = "{time_unit:`time_unit` of RateTableTransformer}"
IN_YEARS = re.compile(r"(?i)(\d{1,3}) ?(?:years?|yrs?)")  # "63 years", as SEER writes ages
AGE_GROUP = re.compile(r"(?i)(\d+ ?(\+|[-–] ?\d+)|[<>]=? ?\d+) ?(years?|yrs?)?")  # 85+, 60-64, <1
OLDEST = 130  # years; past any recorded life, with room for patients who were never traced


def per_year(unit: str, name: str = "time_unit") -> float:
    """Return how many of `unit` make a year. `name` is the argument that gave the unit."""
    check_choice(unit, name, PER_YEAR)
    return PER_YEAR[unit]


def ages_in_years(column: pd.Series, unit: str) -> Floats:
    """Convert ages at diagnosis from `unit` to years, refusing any that cannot be in that unit."""
    not_scaled = "Ages must reach the rate table unscaled: put any scaler after it."
    if column.dtype.kind == "O":
        column = _without_unit_words(column, unit)
    ages = non_negative(column, f"Correct these rows. {not_scaled}")
    years = ages / per_year(unit, "age_unit")
    reject(
        years > OLDEST,
        column,
        f"is over {OLDEST} years, read in {unit},",
        "",
        "Set {age_unit:`age_unit` of RateTableTransformer} to the column's unit, or correct these "
        "rows.",
    )
    oldest = ages.max(initial=0)
    # This is what scikit-learn's MinMaxScaler makes of them.
    if abs(oldest - 1) <= 1e-8 and ages.min() == 0 and len(np.unique(ages)) > 2:
        reject(ages <= 1, column, "runs from exactly 0 to 1, as if scaled,", not_scaled)
    if unit != "years" and 0 < oldest <= OLDEST:
        # In months these could be children, but in days they would all be newborn.
        _report_looks_like_years(column, ages, unit, "age_unit", is_certain=unit == "days")
    return years


def _without_unit_words(column: pd.Series, unit: str) -> pd.Series:
    """Replace text such as "63 years" by that age in `unit`, and refuse groups of ages."""
    positions, values = pd.factorize(column, use_na_sentinel=False)
    cells = [str(value).strip() for value in values]
    is_group = np.array([AGE_GROUP.fullmatch(cell) is not None for cell in cells], dtype=bool)
    reject(
        is_group[positions],
        column,
        "is a group of ages",
        "The rate table needs each patient's own age. Get single ages, or replace each group by "
        "the age that you take for it, or leave these patients out.",
    )
    ages = []
    for cell, value in zip(cells, values, strict=True):
        found = IN_YEARS.fullmatch(cell)
        ages.append(int(found[1]) * per_year(unit, "age_unit") if found else value)
    return pd.Series(np.array(ages, dtype=object)[positions], column.index, name=column.name)


def check_follow_up(column: pd.Series, time: Floats, age: Floats, unit: str) -> None:
    """Refuse a `column` of follow-up whose `time` cannot be in `unit`. `age` is in years."""
    attained_age = age + time / per_year(unit)
    reject(
        attained_age > OLDEST,
        column,
        f"takes patients past age {OLDEST}, read in {unit},",
        "",
        f"Set {TIME_UNIT} to the column's unit, or correct these rows.",
    )
    # Short follow-up in months, read as years, stays below that limit but makes many centenarians.
    grows_very_old = (age < 100) & (attained_age > 105)
    if np.count_nonzero(grows_very_old) > max(10, 0.01 * len(age)):
        warn(
            f"Read in {unit}, {column.name!r} takes {grows_very_old.mean():.0%} of patients past "
            f"age 105, in {name_rows(grows_very_old, column)}.",
            advice=f"Check {TIME_UNIT}.",
        )
    if unit == "days" and 0 < time.max() <= OLDEST / 2:
        # Registries record whole days, and half a day for a death on the day of diagnosis.
        has_finer_than_half_days = bool((time % 0.5).any())
        _report_looks_like_years(column, time, unit, "time_unit", has_finer_than_half_days)


def _report_looks_like_years(
    column: pd.Series, values: Floats, unit: str, option: str, is_certain: bool
) -> None:
    """Say that a column seems to be in years though `option` is `unit`: as an error if certain."""
    facts = f"{column.name!r} is at most {values.max():g} in all {len(values):,} rows, which looks"
    advice = (
        f"like years, but {{{option}:{option}}} is {unit!r}. "
        f"Set {{{option}_years:{option}='years'}}, "
        f"and convert the column to years if it really is in {unit}."
    )
    if is_certain:
        raise InputError(facts, advice, option)
    warn(facts, advice=advice)
