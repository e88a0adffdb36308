"""Placing patients in a rate table."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from netsurv_sk._columns.dates import to_days
from netsurv_sk._columns.partial import check_rule
from netsurv_sk._columns.rows import as_given, named_column
from netsurv_sk._columns.units import ages_in_years, per_year
from netsurv_sk._core.arrays import Floats
from netsurv_sk._core.errors import InputError, RateTableWarning, choose, warn
from netsurv_sk._core.units import new_year
from netsurv_sk._population.people import Population
from netsurv_sk._rates.bundled import load_rate_table
from netsurv_sk._rates.column import PopulationArray, find_population
from netsurv_sk._rates.table import RateTable

COLUMN = "population"


# scikit-learn's wrapping of the output would rename its columns by position.
class RateTableTransformer(TransformerMixin, BaseEstimator, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    """Say how a cohort's columns map to a rate table.

    Give it to an estimator as ``rate_table=``, or use it as a pipeline step: `transform` adds
    one column, ``population``, in which later steps find each patient's place in the table.

    Parameters
    ----------
    table : RateTable or str
        A table, or the name of a bundled one (see `datasets.load_rate_table`).
    age : str, default "age"
        The column of ages at diagnosis.
    date : str, default "date"
        The column of dates of diagnosis: dates, date strings or decimal years.
    strata : dict, optional
        Maps axes of the table to columns with other names, as in ``{"sex": "gender"}``.
    age_unit, time_unit : {"years", "months", "days"}, default "years"
        The unit of the ages, `max_age` included, and of every follow-up time in or out.
    passthrough : bool, default True
        If false, `transform` gives the new column alone, so that in a `ColumnTransformer` the
        raw age and date do not become a regression's covariates.
    partial_dates : {"start", "middle", "end"}, optional
        The day that stands for a month or a year alone: its first, the 15th or 1 July, or its
        last. With it, a column of whole numbers holds years alone; without, each is 1 January.

    Examples
    --------
    >>> from netsurv_sk.datasets import load_colrec
    >>> RateTableTransformer("slopop").fit_transform(load_colrec())["population"][0]
    <age 63.0, 1994-08-26, male>
    """

    def __init__(
        self,
        table: RateTable | str,
        *,
        age: str = "age",
        date: str = "date",
        strata: Mapping[str, str] | None = None,
        age_unit: str = "years",
        time_unit: str = "years",
        passthrough: bool = True,
        partial_dates: str | None = None,
    ) -> None:
        self.table = table
        self.age = age
        self.date = date
        self.strata = strata
        self.age_unit = age_unit
        self.time_unit = time_unit
        self.passthrough = passthrough
        self.partial_dates = partial_dates

    def fit(self, X: Any, y: Any = None) -> Self:
        """Check the columns of `X` and note their names; nothing is learnt."""
        frame = as_given(X)
        self._columns(frame)
        self.n_features_in_ = frame.shape[1]
        self.feature_names_in_ = frame.columns.to_numpy(dtype=object)
        return self

    def transform(self, X: Any) -> pd.DataFrame:
        """A copy of `X` with the column ``population`` added; in the order of `fit`, if any."""
        frame = as_given(X)
        if hasattr(self, "feature_names_in_"):  # later steps may go by position
            places = {name: place for place, name in enumerate(self.feature_names_in_)}
            order = np.argsort([places.get(name, len(places)) for name in frame], kind="stable")
            frame = frame if (np.diff(order) > 0).all() else frame.iloc[:, order]
        kept = frame if self.passthrough else frame[[]]
        if COLUMN in kept.columns:
            raise InputError(f"There is already a column {COLUMN!r}. Rename or remove it.")
        return kept.assign(**{COLUMN: PopulationArray.of(self._place(frame))})

    def set_output(self, *, transform: str | None = None) -> Self:
        """Change nothing: the output is always a pandas frame, as only that can hold the column."""
        choose(transform, "transform", (None, "default", "pandas", "polars"))
        return self

    def get_feature_names_out(self, input_features: Any = None) -> Any:
        """The input's column names, then ``population``."""
        check_is_fitted(self, "feature_names_in_")
        names = self.feature_names_in_ if input_features is None else input_features
        return np.array([*names, COLUMN] if self.passthrough else [COLUMN], dtype=object)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.requires_fit = False
        return tags

    def _columns(self, frame: pd.DataFrame) -> tuple[pd.Series, pd.Series, dict[str, pd.Series]]:
        table, renamed = as_table(self.table), self.strata or {}
        if not isinstance(renamed, Mapping):
            raise TypeError("`strata` must map the table's axes to columns: {'sex': 'gender'}.")
        table._check_axes(renamed)
        per_year(self.time_unit)
        check_rule(self.partial_dates)
        hint = "Name the right one with RateTableTransformer(..., {})."
        strata = {
            axis: named_column(
                frame,
                renamed.get(axis, axis),
                hint.format(f"strata={{{axis!r}: ...}}") + " Or fix the axis with `table.select`.",
            )
            for axis in table.strata
        }
        age = named_column(frame, self.age, hint.format("age=..."))
        return age, named_column(frame, self.date, hint.format("date=...")), strata

    def _place(self, frame: pd.DataFrame) -> Population:
        table, (age, date, strata) = as_table(self.table), self._columns(frame)
        years, stratum = ages_in_years(age, self.age_unit), table._stratum(strata, len(frame))
        days = to_days(date, rule=self.partial_dates)
        _warn_of_gaps(table, days)
        return Population(table._rates, years, days, stratum, self.time_unit, self.age_unit)


def _warn_of_gaps(table: RateTable, days: Floats) -> None:
    """Say how many were diagnosed in years that a table skips, as a decennial one does."""
    gaps = table._rates.gaps
    if (
        table._origin.covers_every_year
        or not len(gaps)
        or days.min(initial=np.inf) >= new_year(gaps[-1])[1]
    ):
        return
    counts = {
        f"{first:g} and {last:g}": np.count_nonzero((days >= opens) & (days < closes))
        for (first, last), (opens, closes) in zip(gaps, new_year(np.add(gaps, [1, 0])), strict=True)
    }
    if inside := sum(counts.values()):
        warn(
            f"{inside:,} of {len(days):,} rows were diagnosed between the rate table's years "
            f"{', or '.join(filter(counts.get, counts))}, and use the rates of the earlier one.",
            RateTableWarning,
            "Unless those hold for the whole period, use {interpolated:`table.interpolated()`}.",
        )


RateTableLike = RateTableTransformer | RateTable | str | None


def as_table(table: RateTable | str) -> RateTable:
    table = load_rate_table(table) if isinstance(table, str) else table
    if not isinstance(table, RateTable):
        raise TypeError(
            f"A rate table must be a RateTable or a bundled table's name, not "
            f"{type(table).__name__}. Use RateTable.from_frame or read_rate_table."
        )
    return table


def as_transformer(rate_table: RateTableTransformer | RateTable | str) -> RateTableTransformer:
    """What a ``rate_table=`` argument stands for."""
    if isinstance(rate_table, RateTableTransformer):
        return rate_table
    return RateTableTransformer(rate_table)


def read_population(frame: pd.DataFrame, rate_table: RateTableLike) -> Population:
    """The patients of `frame`, placed by `rate_table` or by an earlier pipeline step."""
    placed = find_population(frame)
    if rate_table is None:
        if placed is None:
            raise InputError(
                "There is no rate table. Pass `rate_table=`, or put a RateTableTransformer "
                "earlier in the pipeline and let its 'population' column through."
            )
        return placed
    transformer = as_transformer(rate_table)
    if placed is None:
        return transformer._place(frame)
    units = transformer.time_unit, transformer.age_unit
    same_unit = transformer is not rate_table or units == (placed.time_unit, placed.age_unit)
    if placed.rates != as_table(transformer.table)._rates or not same_unit:
        raise InputError(
            "The covariates were already transformed with another rate table or unit than "
            "`rate_table`. Leave out `rate_table`, or pass the untransformed covariates."
        )
    return placed


def place_again(frame: pd.DataFrame, people: Population, other: Any) -> Population:
    """The `people` of `frame`, at the same ages and dates in an `other` table."""
    other = as_transformer(other)
    table, own = as_table(other.table), people.rates.strata
    named = dict(other.strata or {})
    table._check_axes(named)
    places = np.unravel_index(people.stratum, [*map(len, own.values()), 1])
    strata = {
        axis: pd.Series(pd.Categorical.from_codes(codes, levels), frame.index, name=axis)
        for (axis, levels), codes in zip(own.items(), places, strict=False)
    }
    hint = "The reference table needs it: name it with RateTableTransformer(..., strata=...)."
    for axis in table.strata:
        if axis in named or axis not in strata:
            strata[axis] = named_column(frame, named.get(axis, axis), hint)
    return replace(people, rates=table._rates, stratum=table._stratum(strata, len(frame)))


def same_placing(first: Any, second: Any) -> bool:
    """Whether two ``rate_table=`` arguments mean the same."""
    a, b = as_transformer(first), as_transformer(second)
    return a.get_params() | {"table": as_table(a.table)} == b.get_params() | {
        "table": as_table(b.table)
    }
