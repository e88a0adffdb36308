"""`RateTableTransformer`, and what an estimator's ``rate_table=`` stands for.

To *place* patients in a rate table is to find each one's age, date and stratum at diagnosis. The
result is a `Population`.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from sklearn.utils.validation import check_is_fitted

from netsurv_sk._columns.dates import to_days
from netsurv_sk._columns.partial import PartialDateRule, check_rule
from netsurv_sk._columns.rows import as_pandas, named_column
from netsurv_sk._columns.types import FrameLike
from netsurv_sk._columns.units import ages_in_years
from netsurv_sk._core.arrays import Floats
from netsurv_sk._core.errors import InputError, RateTableWarning, check_choice, warn
from netsurv_sk._core.units import PER_YEAR, TimeUnit, decimal_year_to_days
from netsurv_sk._hosts import BaseEstimator, TransformerMixin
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

    Attributes
    ----------
    n_features_in_ : int
        The number of columns that `fit` saw.
    feature_names_in_ : ndarray
        Their names.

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
        age_unit: TimeUnit = "years",
        time_unit: TimeUnit = "years",
        passthrough: bool = True,
        partial_dates: PartialDateRule | None = None,
    ) -> None:
        self.table = table
        self.age = age
        self.date = date
        self.strata = strata
        self.age_unit = age_unit
        self.time_unit = time_unit
        self.passthrough = passthrough
        self.partial_dates = partial_dates

    def fit(self, X: FrameLike, y: object = None) -> Self:
        """Check the columns of `X` and note their names; nothing is learnt."""
        frame = as_pandas(X)
        self._columns(frame)
        self.n_features_in_ = frame.shape[1]
        self.feature_names_in_ = frame.columns.to_numpy(dtype=object)
        return self

    def transform(self, X: FrameLike) -> pd.DataFrame:
        """A copy of `X` with the column ``population`` added; in the order of `fit`, if any."""
        frame = as_pandas(X)
        if hasattr(self, "feature_names_in_"):  # later steps may go by position
            fitted = {name: position for position, name in enumerate(self.feature_names_in_)}
            order = np.argsort([fitted.get(name, len(fitted)) for name in frame], kind="stable")
            if not (np.diff(order) > 0).all():
                frame = frame.iloc[:, order]
        kept = frame if self.passthrough else frame[[]]
        if COLUMN in kept.columns:
            raise InputError(f"There is already a column {COLUMN!r}. Rename or remove it.")
        return kept.assign(**{COLUMN: PopulationArray.of(self._place(frame))})

    def set_output(
        self, *, transform: Literal["default", "pandas", "polars"] | None = None
    ) -> Self:
        """Change nothing: the output is always a pandas frame, as only that can hold the column."""
        check_choice(transform, "transform", (None, "default", "pandas", "polars"))
        return self

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> NDArray[np.object_]:
        """The input's column names, then ``population``."""
        check_is_fitted(self, "feature_names_in_")
        names: Any = self.feature_names_in_ if input_features is None else input_features
        return np.array([*names, COLUMN] if self.passthrough else [COLUMN], dtype=object)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.requires_fit = False
        return tags

    def _columns(self, frame: pd.DataFrame) -> tuple[pd.Series, pd.Series, dict[str, pd.Series]]:
        """Check the options, and return the columns of age, of date, and of each stratum."""
        table = as_table(self.table)
        renamed = self.strata or {}
        if not isinstance(renamed, Mapping):
            raise TypeError("`strata` must map the table's axes to columns: {'sex': 'gender'}.")
        table._check_axes(renamed)
        check_choice(self.time_unit, "time_unit", PER_YEAR)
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
        """Place the patients of `frame` in the table."""
        table = as_table(self.table)
        age, date, strata = self._columns(frame)
        years = ages_in_years(age, self.age_unit)
        stratum = table._stratum(strata, len(frame))
        days = to_days(date, rule=self.partial_dates)
        _warn_of_gaps(table, days)
        return Population(table._rates, years, days, stratum, self.time_unit, self.age_unit)


def _warn_of_gaps(table: RateTable, days: Floats) -> None:
    """Say how many were diagnosed, on these `days`, in years that a decennial table skips."""
    gaps = table._rates.gaps  # the table's years on either side of each gap, of shape (n_gaps, 2)
    if table._provenance.covers_every_year or not len(gaps):
        return
    if days.min(initial=np.inf) >= decimal_year_to_days(gaps[-1])[1]:  # as for most cohorts
        return
    counts = {}
    # A gap runs from the end of the earlier year to the start of the later one.
    for (before, after), (start, stop) in zip(
        gaps, decimal_year_to_days(np.add(gaps, [1, 0])), strict=True
    ):
        n_inside = np.count_nonzero((days >= start) & (days < stop))
        if n_inside:
            counts[f"{before:g} and {after:g}"] = n_inside
    if counts:
        warn(
            f"{sum(counts.values()):,} of {len(days):,} rows were diagnosed between the rate "
            f"table's years {', or '.join(counts)}, and use the rates of the earlier one.",
            RateTableWarning,
            "Unless those hold for the whole period, use {interpolated:`table.interpolated()`}.",
        )


RateTableLike = RateTableTransformer | RateTable | str | None


def as_table(table: RateTable | str) -> RateTable:
    """Return a table as it is, or load the bundled one of that name."""
    table = load_rate_table(table) if isinstance(table, str) else table
    if not isinstance(table, RateTable):
        raise TypeError(
            f"A rate table must be a RateTable or a bundled table's name, not "
            f"{type(table).__name__}. Use RateTable.from_frame or read_rate_table."
        )
    return table


def as_transformer(rate_table: Any) -> RateTableTransformer:
    """Return the transformer that a ``rate_table=`` argument stands for."""
    if isinstance(rate_table, RateTableTransformer):
        return rate_table
    return RateTableTransformer(rate_table)


def read_population(frame: pd.DataFrame, rate_table: RateTableLike) -> Population:
    """Return the patients of `frame`, placed by `rate_table` or by an earlier pipeline step."""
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
    is_same_table = placed.rates == as_table(transformer.table)._rates
    # A bare table states no units, so only a transformer's can disagree.
    states_units = isinstance(rate_table, RateTableTransformer)
    units = (transformer.time_unit, transformer.age_unit)
    if not is_same_table or (states_units and units != (placed.time_unit, placed.age_unit)):
        raise InputError(
            "The covariates were already transformed with another rate table or unit than "
            "`rate_table`. Leave out `rate_table`, or pass the untransformed covariates."
        )
    return placed


def place_again(frame: pd.DataFrame, people: Population, other: Any) -> Population:
    """Return the `people` of `frame`, at the same ages and dates, in an `other` rate table.

    They keep their labels on the axes that both tables have, since a pipeline may have dropped
    those columns. Any further axis, or one that `other` maps to a column, is read from `frame`.
    """
    other = as_transformer(other)
    table = as_table(other.table)
    renamed = dict(other.strata or {})
    table._check_axes(renamed)
    own_strata = people.rates.strata
    # The last axis of length 1 lets this work for a table with no strata.
    codes = np.unravel_index(people.stratum, [*map(len, own_strata.values()), 1])[:-1]
    strata = {
        axis: pd.Series(pd.Categorical.from_codes(positions, levels), frame.index, name=axis)
        for (axis, levels), positions in zip(own_strata.items(), codes, strict=True)
    }
    hint = "The reference table needs it: name it with RateTableTransformer(..., strata=...)."
    for axis in table.strata:
        if axis in renamed or axis not in strata:
            strata[axis] = named_column(frame, renamed.get(axis, axis), hint)
    return replace(people, rates=table._rates, stratum=table._stratum(strata, len(frame)))


def same_placing(first: Any, second: Any) -> bool:
    """Whether two ``rate_table=`` arguments give the same table, columns and units."""

    def settings(rate_table: Any) -> dict[str, Any]:
        transformer = as_transformer(rate_table)
        return transformer.get_params() | {"table": as_table(transformer.table)}

    return settings(first) == settings(second)
