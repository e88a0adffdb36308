"""Which of a frame's columns are covariates, and the levels of those that are factors.

A model without a formula takes every suitable column. The frame often holds the outcome too, under
its own name or another, and a model must never be given that as a covariate.
"""

from collections.abc import Collection, Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from netsurv_sk._columns.rows import named_column
from netsurv_sk._core.arrays import Bools, Ints
from netsurv_sk._core.errors import InputError, listing
from netsurv_sk._population.people import Population
from netsurv_sk._rates.column import find_population, population_columns

# numpy's codes for the kinds of column: numbers with booleans, and text with categories.
NUMERIC_KINDS = "fiub"
TEXT_KINDS = "OUS"
# A perfect correlation counts as evidence only among at least so many rows.
MIN_ROWS_FOR_CORRELATION = 20
# A factor is suspected of recording the outcome if more rows than this are in levels that all die.
MAX_ROWS_THAT_ALL_DIE = 50
# The arguments that hold an outcome, with what an error calls each.
OUTCOME_NAMES = {
    "durations": "follow-up time",
    "event_observed": "vital status",
    "cause": "cause of death",
    "hazard": "population's rate at exit",
    "cumulative": "population's hazard up to exit",
}
TIME_VARYING_ADVICE = (
    " For an effect that changes with time, write `time_varying='age'` or the like, or split "
    "follow-up into rows with `entry` and `id`."
)


def levels_of(column: pd.Series) -> pd.Index:
    """Return the values that occur: in the order of the column's categories, or else sorted."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object).astype("category")
    codes, levels = column.array.codes, column.array.categories
    occurs = np.bincount(codes + 1, minlength=len(levels) + 1)[1:] > 0  # a missing value's is -1
    return levels if occurs.all() else levels[occurs]


def level_codes(column: pd.Series, levels: pd.Index) -> Ints:
    """Return each value's position in `levels`, or -1 if it is missing or not among them.

    Values are matched by equality, so 1, 1.0 and True are one level.
    """
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes, labels = column.array.codes, column.array.categories
    else:
        codes, labels = pd.factorize(column)
    position = {level: k for k, level in enumerate(levels)}
    # A missing value has the code -1, and so takes the last entry.
    return np.array([*(position.get(label, -1) for label in labels), -1]).take(codes)


def with_inferred_types(frame: pd.DataFrame) -> pd.DataFrame:
    """Return the possible covariates in a frame that a `ColumnTransformer` may have made.

    Columns with no names become x0, x1 and so on. Columns of objects that are numbers become
    numeric. The column in which `RateTableTransformer` holds each patient's place in the rate
    table, whose dtype is named "population", is dropped.
    """
    if isinstance(frame.columns, pd.RangeIndex):
        frame = frame.add_prefix("x")
    if all(dtype != np.object_ and dtype.name != "population" for dtype in frame.dtypes):
        return frame
    return frame.drop(columns=frame.columns[population_columns(frame)]).infer_objects()


def default_covariates(
    frame: pd.DataFrame, outcomes: list[pd.Series], excluded: Collection[Hashable], kinds: str
) -> list[Hashable]:
    """Return the columns of these `kinds` that are not `excluded`, outcomes or the rate table's."""
    typed = with_inferred_types(frame)
    columns = {
        name: named_column(typed, name)
        for name, column in typed.items()
        if column.dtype.kind in kinds and name not in excluded and not _is_among(column, outcomes)
    }
    numbers = {name: column for name, column in columns.items() if column.dtype.kind in "fiu"}
    duplicates = _duplicated_age(numbers, find_population(frame))
    return [name for name in columns if name not in duplicates]


def _duplicated_age(
    numbers: dict[Hashable, pd.Series], population: Population | None
) -> list[Hashable]:
    """Return the name of the unscaled age, if there is also a scaled copy.

    In a `ColumnTransformer`, the rate table's step passes age on beside the scaler's output.
    """
    if population is None or np.ptp(population.age) == 0:
        return []
    with np.errstate(all="ignore"):
        ages = [
            name
            for name, column in numbers.items()
            if np.corrcoef(column.to_numpy(float, na_value=np.nan), population.age)[0, 1]
            > 1 - 1e-12
        ]
    unscaled = [name for name in ages if numbers[name].min() >= 0 and numbers[name].max() > 1]
    # If no copy was scaled, one of them must stay.
    return unscaled[-1:] if len(ages) > 1 else []


def refuse_outcomes(
    frame: pd.DataFrame, names: Collection[Any], outcomes: Mapping[str, pd.Series]
) -> None:
    """Raise if any of the covariates `names` holds one of the `outcomes`, given by argument."""
    for argument, what in OUTCOME_NAMES.items():
        if argument not in outcomes:
            continue
        for name in names:
            if _is_among(named_column(frame, name), [outcomes[argument]], constants_match=False):
                advice = TIME_VARYING_ADVICE if argument == "durations" else ""
                raise InputError(
                    f"{name!r} is the {what}, which is not known at diagnosis. As a covariate it "
                    f"would make the model predict the outcome from itself: remove it.{advice}",
                    argument=name,
                )


def _is_among(column: pd.Series, outcomes: list[pd.Series], constants_match: bool = True) -> bool:
    """Return whether a column is one of the `outcomes`, by its name or by its numbers.

    The numbers match if they are a linear function of the outcome, as after a change of unit. With
    `constants_match`, a constant column matches an outcome that is the same constant. That is weak
    evidence: enough to pass over a default covariate, but not to refuse one that the user names.
    """
    if any(column.name == outcome.name for outcome in outcomes):
        return True
    if column.dtype.kind not in NUMERIC_KINDS:
        return False

    @np.errstate(all="ignore")
    def matches(outcome: pd.Series, rows: slice) -> bool:
        a = column.array[rows].to_numpy(float, na_value=-1)
        b = outcome.array[rows].to_numpy(float, na_value=-1)
        if np.ptp(a) and np.ptp(b):
            if (a == b).all():
                return True
            return len(a) >= MIN_ROWS_FOR_CORRELATION and abs(np.corrcoef(a, b)[0, 1]) > 1 - 1e-12
        if len(a) < len(column):  # two columns that start constant may still match
            return np.ptp(a) == np.ptp(b)
        return constants_match and (a == b).all()

    # The first rows rule most columns out, at little cost.
    return any(
        matches(outcome, slice(100)) and matches(outcome, slice(None))
        for outcome in outcomes
        if outcome.dtype.kind in NUMERIC_KINDS
    )


def seems_to_record_outcome(codes: Ints, event: Bools) -> bool:
    """Return whether many rows are in levels of a factor in which everyone dies, but not all rows.

    `codes` numbers each row's level from 0.
    """
    rows, deaths = np.bincount(codes), np.bincount(codes, event)
    return bool((rows > deaths).any() and rows[rows == deaths].sum() > MAX_ROWS_THAT_ALL_DIE)


def recorded_outcome_warning(names: list[Hashable], remedy: str) -> str:
    """Return the warning for factors that seem to record the outcome."""
    return (
        f"Everyone dies in one level of {listing(names)}. If that records the outcome, it is no "
        f"covariate: remove it, or give {remedy}."
    )
