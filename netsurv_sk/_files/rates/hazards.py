"""Converting a life table in long form to one hazard per year for each cell.

The hazard comes from the column that `choice` picks. A table with no rate or probability gives it
as deaths over population, or as the fall in log survivors over the width of the age band.
"""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from netsurv_sk._columns.checks import reject
from netsurv_sk._core.arrays import Floats, Ints
from netsurv_sk._core.errors import InputError, RateTableWarning, listing, warn
from netsurv_sk._files.rates.choice import YEARLY_RATE, ChosenColumn, ColumnChooser, columns_called
from netsurv_sk._files.rates.long_form import has_fractions
from netsurv_sk._files.rates.options import TableOptions
from netsurv_sk._files.rates.strata import find_strata
from netsurv_sk._files.rates.survivors import SurvivorCheck, to_fraction, to_hazard
from netsurv_sk._files.rates.vocabulary import (
    MEASURE,
    VALUE,
    MortalityMeasure,
    count_of,
    measure_of,
)
from netsurv_sk._files.text import decimal_marks, to_number
from netsurv_sk._rates.long_frame import band_widths

NO_VALUE = (":", "…", "...", "–")  # as Eurostat, the UN and others print a missing one
KIND_IN_WORDS = {
    "rate": "a hazard",
    "qx": "the probability of dying",
    "prob": "the probability of surviving",
}


class _Reading(NamedTuple):
    """Part of a table as hazards."""

    frame: pd.DataFrame  # the axes and strata, and ``rate``
    column: str  # the header that the hazards came from; for counts, the part's first header
    description: str  # how that was read, for `RateTable.source`


def to_rates(
    long: pd.DataFrame, options: TableOptions, is_stata: bool
) -> tuple[pd.DataFrame, list[str]]:
    """Return a row for each cell with its hazard per year, or NaN, as ``rate``; and how, in words.

    Years or sexes that were printed with different columns are read separately.
    """

    def has_usable_column(part: pd.DataFrame) -> bool:
        names = list(part[MEASURE].unique())
        if options.value:
            return bool(columns_called(options.value, names))
        return any(measure_of(name) or count_of(name) for name in names)

    parts = list(_split_by_columns(long))
    readings: list[_Reading] = []
    for part in parts:
        names = list(part[MEASURE].unique())
        has_year_and_sex = part[long.columns.intersection(["year", "sex"])].notna().all(axis=None)
        if not has_year_and_sex and readings and not any(r.column in names for r in readings):
            continue  # these columns stand beside those of the sexes or years, and are of none
        if not has_usable_column(part) and any(map(has_usable_column, parts)):
            years = listing(f"{year:g}" for year in part["year"].unique())
            warn(
                f"{listing(names, 4)} for {years} hold no known rates, and are passed over.",
                RateTableWarning,
            )
            continue
        readings.append(_read_part(part, options, is_stata))
    return pd.concat([each.frame for each in readings]), [each.description for each in readings]


def _split_by_columns(long: pd.DataFrame) -> Iterator[pd.DataFrame]:
    """Yield the rows in parts, each of the years and sexes that have the same set of measures.

    Rows that lack a year or a sex come last.
    """
    keys = list(long.columns.intersection(["year", "sex"]))
    table = long.groupby(keys, dropna=False).ngroup().to_numpy()
    lacks_key = long[keys].isna().any(axis=1).to_numpy()
    measures_of_table = long[MEASURE].groupby(table).unique().map(frozenset)
    set_of_measures = pd.factorize(measures_of_table)[0][table]
    for _, part in long.groupby([lacks_key, set_of_measures]):
        yield part


def _read_part(long: pd.DataFrame, options: TableOptions, is_stata: bool) -> _Reading:
    """Read rows that all have the same measures."""
    columns = dict(iter(long.groupby(MEASURE, sort=False)))
    ages = np.unique(long["age"])
    check = SurvivorCheck(long)
    chooser = ColumnChooser(
        {name: has_fractions(rows[VALUE]) for name, rows in columns.items()},
        check,
        options,
        is_stata,
        is_abridged=bool((band_widths(ages) != 1).any()),
    )
    chosen = chooser.by_survivors() if check.reference else None
    if chosen is None:
        user_has_said = options.value or options.kind or options.per or options.scale
        if not user_has_said and not any(map(measure_of, columns)):
            from_counts = _read_counts(columns, check.survivors, options.decimal)
            if from_counts:
                check_plausible(from_counts.frame, YEARLY_RATE, "what its counts give")
                return from_counts
        chosen = chooser.by_name()
    frame = _hazards(columns[chosen.name], chosen.measure, ages, options.decimal)

    # A probability of 1 gives no hazard for the open last band, but a death rate beside it does.
    if chosen.measure.kind != "rate" and frame["rate"].hasnans:
        beside = chooser.death_rate_beside(chosen.name)
        keys = frame.columns.intersection(["age", "year", "sex"])
        if beside and np.array_equal(columns[beside.name][keys], frame[keys]):
            rates = _hazards(columns[beside.name], beside.measure, ages, options.decimal)["rate"]
            frame["rate"] = np.where(frame["rate"].isna(), rates, frame["rate"])
    check_plausible(frame, chosen.measure, chosen.name)
    return _Reading(frame, chosen.name, _in_words(chosen))


def _in_words(chosen: ChosenColumn) -> str:
    kind, per, scale = chosen.measure
    column = repr(chosen.name) if chosen.name else "the values"
    text = f"{column} as {KIND_IN_WORDS[kind]} per {per or 'year'}"
    if scale != 1:
        text += f" and per {scale:,.0f} people"
    if chosen.confirmed_by:
        text += f", which {chosen.confirmed_by!r} confirms"
    return text


# From rates or probabilities


def _hazards(
    rows: pd.DataFrame, measure: MortalityMeasure, ages: Floats, decimal: str | None
) -> pd.DataFrame:
    """Return one column's `rows` with ``rate`` for their value. `ages` are all the table's."""
    cells = rows[VALUE].rename(rows[MEASURE].iloc[0] or "rate")
    cells = cells.mask(cells.isin(NO_VALUE), "")
    if rows.index.has_duplicates and rows.drop(columns=VALUE).reset_index().duplicated().any():
        raise InputError(
            f"Several columns give {cells.name!r}, and no sex or year that we know heads each. "
            "Head them so, or keep one population's."
        )
    # Per 1,000, only certain death reaches the thousands; per 100,000, most rates do.
    if measure.scale <= 1000:
        values = _parse_fractions(cells, measure.scale)
    else:
        values = _parse_counts(cells, decimal)
    if measure.kind != "rate":
        advice = "Check {kind}. If it is per 100 or per 1,000, give that as {scale}."
        reject(values > measure.scale, cells, "is above 1", "A probability cannot be.", advice)
    widths = band_widths(ages)[np.searchsorted(ages, rows["age"])]
    return rows.drop(columns=[MEASURE, VALUE]).assign(rate=to_hazard(values, measure, widths))


def _parse_fractions(cells: pd.Series, scale: float) -> Floats:
    """Parse values per `scale` people, in which a comma or a point is the decimal mark."""
    positions, distinct = pd.factorize(cells)
    parsed = [to_fraction(cell) for cell in distinct]
    if scale == 1000:
        # The exception is 1.000 among values such as 2,795, which is a thousand.
        for thousands, decimal in ((".", ","), (",", ".")):
            grouped = {k: cell for k, cell in enumerate(distinct) if thousands in cell}
            about_a_thousand = re.compile(rf"1[{thousands}]\d{{3}}([{decimal}]\d*)?")
            has_decimals = any(decimal in cell for cell in distinct)
            if has_decimals and all(map(about_a_thousand.fullmatch, grouped.values())):
                for k, cell in grouped.items():
                    parsed[k] = to_number(cell, decimal)
    return _checked_numbers(parsed, positions, cells)


def _parse_counts(cells: pd.Series, decimal: str | None) -> Floats:
    """Parse values that reach the thousands, so that the mark in 1,234 must be told from others."""
    positions, distinct = pd.factorize(cells)
    name = str(cells.name)
    mark = decimal or decimal_marks({name: distinct}, assume_point=False)[name]
    return _checked_numbers([to_number(cell, mark) for cell in distinct], positions, cells)


def _checked_numbers(parsed: Sequence[float | None], positions: Ints, cells: pd.Series) -> Floats:
    """Spread the `parsed` distinct cells to their rows, refusing text and negative numbers."""
    is_text = np.array([number is None for number in parsed])
    reject(is_text[positions], cells, "is not a number", "Correct these rows.")
    values = np.array(parsed, dtype=np.float64)[positions]
    reject(values < 0, cells, "is negative", "Correct these rows.")
    return values


# From counts


def _read_counts(
    columns: dict[str, pd.DataFrame], survivors: str | None, decimal: str | None
) -> _Reading | None:
    """Read deaths over population, or else the column of `survivors`; None if there is neither."""
    names = {count_of(name): name for name in columns}
    first_column = next(iter(columns))
    if "deaths" in names and "population" in names:
        deaths, population = names["deaths"], names["population"]
        frame = _rates_from_deaths(columns[deaths], columns[population], decimal)
        return _Reading(frame, first_column, f"{deaths!r} over {population!r} as a hazard per year")
    if survivors:
        frame = _rates_from_survivors(columns[survivors], decimal)
        return _Reading(frame, first_column, f"{survivors!r} as survivors")
    return None


def _rates_from_deaths(
    deaths: pd.DataFrame, population: pd.DataFrame, decimal: str | None
) -> pd.DataFrame:
    keys = list(deaths.columns.drop([MEASURE, VALUE]))
    deaths = deaths.sort_values(keys, kind="stable")
    population = population.sort_values(keys, kind="stable")
    if not deaths[keys].reset_index(drop=True).equals(population[keys].reset_index(drop=True)):
        raise InputError("Its deaths and its population are not given for the same cells.")
    n_deaths = _parse_counts(deaths[VALUE].rename(deaths[MEASURE].iloc[0]), decimal)
    person_years = _parse_counts(population[VALUE].rename(population[MEASURE].iloc[0]), decimal)
    is_impossible = (n_deaths > 0) & (person_years == 0)
    reject(is_impossible, deaths[VALUE].rename("deaths"), "has no population", "")
    return deaths[keys].assign(rate=n_deaths / np.where(person_years > 0, person_years, np.nan))


def _rates_from_survivors(rows: pd.DataFrame, decimal: str | None) -> pd.DataFrame:
    """Return (log l(x) - log l(x + n)) / n. The last age has no next one, and so no rate."""
    rows = rows.sort_values("age", kind="stable")
    cells = rows[VALUE].rename("lx")
    survivors = _parse_counts(cells, decimal)
    log_survivors = np.log(np.where(survivors > 0, survivors, np.nan))
    # They go under the name "rate", which `find_strata` knows to be no stratum.
    frame = rows.drop(columns=[MEASURE, VALUE]).assign(rate=log_survivors)
    tables = frame.groupby(["year", *find_strata([frame.copy()], [])], dropna=False)
    fall = tables["rate"].diff(-1).to_numpy()
    width = -tables["age"].diff(-1).to_numpy()
    reject(width == 0, cells, "is given twice for one cell (duplicate rows)", "Remove one.")
    reject(fall < 0, cells, "rises with age", "Survivors cannot: correct these rows.")
    return frame.assign(rate=fall / width)


def check_plausible(frame: pd.DataFrame, measure: MortalityMeasure, name: str = "") -> None:
    """Refuse hazards that no human population has, which were read from `name` as `measure`.

    They are compared with the Gompertz-Makeham law 0.0003 + 0.00005 exp(0.09 age), at adult ages
    if there are any, and loosely enough for any real population.
    """
    age, rate = frame["age"].to_numpy(), frame["rate"].to_numpy()
    adults = (age >= 30) & (age <= 95) & (rate > 0)
    rows = adults if adults.any() else rate > 0
    if not rows.any():
        raise InputError("All its rates are 0 or missing.")
    ratio = np.median(rate[rows] / (3e-4 + 5e-5 * np.exp(0.09 * age[rows])))
    highest_ratio = 30 if adults.any() else 2000  # the law leaves out infant mortality
    if 1 / 20 < ratio < highest_ratio:
        return
    reading = (
        f"Read as {measure.kind!r} per {measure.per or 'year'}, {name or 'it'} is implausible:"
    )
    if ratio < 1:
        raise InputError(
            f"{reading} about {1 / ratio:,.0f} times too low for people.",
            "If they are daily, give {per} 'day'; else check {kind}.",
        )
    raise InputError(
        f"{reading} about {ratio:,.0f} times too high for people.",
        "Check {kind} and {per}, and that they are not counts. If they are per 1,000 or per "
        "100,000, give that as {scale}. From HMD, use Mx_1x1.txt or a life table.",
    )
