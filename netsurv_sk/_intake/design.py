"""From users' covariates to a regression's design matrix."""

import re
import warnings
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.errors import DataMismatchWarning, FormulaicError

from netsurv_sk._columns.checks import numbers, reject, reject_missing
from netsurv_sk._columns.rows import named_column
from netsurv_sk._core.arrays import Bools, Floats
from netsurv_sk._core.errors import InputError, listing
from netsurv_sk._population.people import Population
from netsurv_sk._rates.column import find_population, population_columns


class Encoder:
    """Makes the same numeric columns from the training covariates and from later ones."""

    def __init__(self, formula: str | None) -> None:
        self.formula = formula
        self.names: list[str] = []
        self.sources: list[Any] = []  # the covariates that are read
        self.terms: dict[str, list[int]] = {}  # the columns that each name stands for
        self._levels: dict[Any, pd.CategoricalDtype] = {}  # of the sources that are factors
        self._numeric: list[Any] = []
        self._spec: Any = None

    def fit(self, frame: pd.DataFrame, outcomes: list[pd.Series]) -> Floats:
        """Without a formula, take the numeric columns, but none that is one of the `outcomes`."""
        if self.formula is not None:
            return self._fit_formula(_typed(frame), self.formula)
        numeric = _typed(frame).select_dtypes(["number", "bool"], exclude="timedelta")
        kept = [name for name, column in numeric.items() if not _is_among(column, outcomes)]
        self.sources = _without_raw_age(numeric[kept], find_population(frame))
        self.names = list(map(str, self.sources))
        self.terms = {name: [k] for k, name in enumerate(self.names)}
        return self.transform(frame)

    def _fit_formula(self, frame: pd.DataFrame, formula: str) -> Floats:
        if "~" in formula:
            raise InputError("Give only the right-hand side of the formula, as 'age + sex'.")
        self.sources = [name for name in frame.columns if _mentions(formula, str(name))]
        for name, column in frame[self.sources].items():
            if column.dtype.kind == "O":
                self._levels[name] = column.astype("category").cat.remove_unused_categories().dtype
            elif column.dtype.kind in "fiu":
                self._numeric.append(name)
        data = self._read(frame)
        try:
            # The baseline holds the intercept, so factors are coded against a level in any case.
            matrix = Formula(f"{formula} + 1").get_model_matrix(data, na_action="ignore")
        except (FormulaicError, TypeError) as error:
            raise InputError(
                f"The formula {formula!r} cannot be used with the columns "
                f"{listing(frame.columns, 30)}: {error}"
            ) from None
        self._spec, self.names = matrix.model_spec, list(matrix.columns[1:])
        self.terms = {name: [k] for k, name in enumerate(self.names)}
        for term, places in list(self._spec.term_indices.items())[1:]:
            bare = re.sub(r"^C\((\w+)(,.*)?\)$", r"\1", str(term))
            self.terms[bare] = self.terms[str(term)] = [k - 1 for k in places]
        design = _finite(matrix.iloc[:, 1:].set_axis(frame.index))
        alone = self._spec.get_model_matrix(data[:1]) if "(" in formula else matrix[:1]
        if not np.allclose(alone.to_numpy(dtype=float)[:, 1:], design[:1]):
            raise InputError(
                f"In {formula!r}, one patient's values depend on the other rows, so predictions "
                "would be wrong. Use center() or scale(), or make the column beforehand."
            )
        return design

    def transform(self, frame: pd.DataFrame) -> Floats:
        data = self._read(_typed(frame))
        if self._spec is None:
            return _finite(data.set_axis(frame.index))
        with warnings.catch_warnings():
            # formulaic would code an unseen level as the reference level.
            warnings.simplefilter("error", DataMismatchWarning)
            try:
                matrix = self._spec.get_model_matrix(data)
            except (DataMismatchWarning, FormulaicError) as error:
                reason = str(error).partition(". They")[0]
                raise InputError(f"The covariates differ from those fitted. {reason}.") from None
        return _finite(matrix.iloc[:, 1:].set_axis(frame.index))

    def problems(self, frame: pd.DataFrame, event: Bools, seen: Bools) -> list[str]:
        """Name the levels in which nobody dies, and columns that seem to hold the outcome."""
        barren, telling = [], []
        for name, column in _typed(frame)[self.sources][seen].items():
            two_valued = column.iloc[:1000].nunique() <= 2 and column.nunique() == 2
            coded = any(term.startswith((f"C({name})", f"C({name},")) for term in self.terms)
            if str(name) in self.terms and (name in self._levels or coded or two_valued):
                codes, levels = pd.factorize(column, sort=True)
                rows, deaths = np.bincount(codes), np.bincount(codes, event[seen])
                barren += [f"{name} = {level}" for level in levels[deaths == 0]]
                if (
                    self.formula is None
                    and (rows > deaths).any()
                    and rows[rows == deaths].sum() > 50
                ):
                    telling.append(name)
        found = []
        if barren:
            found.append(
                f"There are no deaths where {', '.join(barren)}, so the excess hazard there "
                "cannot be told from zero. Merge levels, or rely on a penalty."
            )
        if telling:
            found.append(
                f"Everyone dies in one level of {listing(telling)}. If that records the outcome, "
                "it is no covariate: remove it, or give a formula."
            )
        return found

    def _read(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The sources, each a factor or a number as it was in the fit, whatever its type now."""
        columns = {}
        for name in self.sources:
            column = named_column(frame, name, "The model was fitted with it.")
            reject_missing(column)
            if name in self._levels:
                levels = self._levels[name].categories
                known = f"The model was fitted with {listing(levels)}."
                reject(~column.isin(levels).to_numpy(), column, "has a new level", known)
                column = column.astype("category").cat.set_categories(levels)
            elif name in self._numeric and column.dtype.kind not in "fiu":
                column = pd.Series(numbers(column))
            columns[name] = column.reset_index(drop=True)
        return pd.DataFrame(columns, index=range(len(frame)))


def _mentions(formula: str, name: str) -> bool:
    """formulaic's own list misses the arguments of transforms such as bs(age, df=4)."""
    return re.search(rf"(?<![\w.]){re.escape(name)}(?!\w|\s*(\(|=(?!=)))", formula) is not None


def _typed(frame: pd.DataFrame) -> pd.DataFrame:
    """An object array from `ColumnTransformer`, with its numbers and a name for each column."""
    if not isinstance(frame.columns, pd.RangeIndex) and not (frame.dtypes == np.object_).any():
        return frame
    if isinstance(frame.columns, pd.RangeIndex):
        frame = frame.add_prefix("x")
    return frame.drop(columns=frame.columns[population_columns(frame)]).infer_objects()


def _is_among(column: pd.Series, outcomes: list[pd.Series]) -> bool:
    if any(column.name == outcome.name for outcome in outcomes):
        return True
    return any(np.array_equal(numbers(column), numbers(outcome)) for outcome in outcomes)


def _without_raw_age(numeric: pd.DataFrame, placed: Population | None) -> list[Any]:
    """In a `ColumnTransformer` the rate table's step passes age on, beside its scaled copy."""
    if placed is None or np.ptp(placed.age) == 0:
        return list(numeric)
    with np.errstate(all="ignore"):
        ages = [
            n for n, c in numeric.items() if np.corrcoef(numbers(c), placed.age)[0, 1] > 1 - 1e-12
        ]
    raw = [name for name in ages if numeric[name].min() >= 0 and numeric[name].max() > 1]
    spare = raw[-1:] if len(ages) > 1 else []
    return [name for name in numeric if name not in spare]


def _finite(frame: pd.DataFrame) -> Floats:
    matrix = np.empty(frame.shape)
    for k, (_, column) in enumerate(frame.items()):
        matrix[:, k] = numbers(column)
    return matrix
