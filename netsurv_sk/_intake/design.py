"""From users' covariates to a regression's design matrix: strata, covariates, and the offset."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from netsurv_sk._columns.checks import numbers, reject, reject_missing
from netsurv_sk._columns.rows import named_column
from netsurv_sk._columns.storage import column_types
from netsurv_sk._core.arrays import Bools, Floats, Ints
from netsurv_sk._core.errors import InputError, listing
from netsurv_sk._intake.formula import Matrix
from netsurv_sk._population.people import Population
from netsurv_sk._rates.column import find_population, population_columns

Columns = dict[Any, Any]  # arrays, by the covariates' names


class Encoder:
    """Makes the same numeric columns from the training covariates and from later ones."""

    def __init__(self, formula: str | None, strata: Sequence[Any] = ()) -> None:
        self.formula, self.strata = formula, list(strata)
        self.names: list[str] = []  # of the design's columns
        self.terms: dict[str, list[int]] = {}  # the columns that each name stands for
        self.whole_terms: list[str] = []  # one name for each term of the formula
        self.sources: list[Any] = []  # the covariates that the formula reads
        self.training: Columns = {}  # those and the strata, as they were fitted
        self.groups = pd.Index([None])  # the strata that occur
        self._levels: dict[Any, pd.Index] = {}  # of the columns that are factors
        self._kinds: dict[Any, str] = {}
        self._matrix: Matrix | None = None  # None for plain columns, which need no formulaic

    def fit(self, frame: pd.DataFrame, outcomes: list[pd.Series]) -> Floats:
        """Without a formula, take the numeric columns, but none that is one of the `outcomes`."""
        typed, plain = as_typed(frame), True
        if self.formula is None:
            self.sources = covariates_of(frame, outcomes, self.strata, kinds="fiub")
        elif not isinstance(self.formula, str) or re.match(
            r"[^(){}`]*(\([^~]*\))?\s*~", self.formula
        ):
            raise InputError("Give only the right-hand side of the formula, as 'age + sex'.")
        else:
            words = [word.strip() for word in self.formula.split("+")]
            self.sources = [word for word in dict.fromkeys(words) if word != "1"]
            if not (plain := all(w.isidentifier() and w in typed.columns for w in self.sources)):
                self.sources = [name for name in typed if _mentions(self.formula, str(name))]
        for name in [*self.sources, *self.strata]:
            column = named_column(typed, name, "Check the formula and `strata`.")
            self._kinds[name] = kind = column.dtype.kind
            if kind not in "fiubmM":
                self._levels[name] = levels_of(column)
        self.training = self._read(typed)
        if self.strata:
            self.groups = self._strata_of(self.training).unique().sort_values()
        own = {str(name): self._plain_names(name) for name in self.sources}
        names, terms = [name for some in own.values() for name in some], {}
        if plain and not any(self._kinds[name] in "mM" for name in self.sources):
            terms = {name: list(map(names.index, some)) for name, some in own.items()}
        else:
            data = pd.DataFrame({name: self.training[name] for name in self.sources}, frame.index)
            self._matrix = Matrix(str(self.formula), data, listing(typed.columns, 30))
            names, terms = self._matrix.names, self._matrix.terms
        first = [f"stratum[{', '.join(map(str, group))}]" for group in self.groups[1:]]
        self.whole_terms = list({tuple(some): name for name, some in terms.items()}.values())
        terms = {name: [k] for k, name in enumerate(names)} | terms
        self.terms = {name: [len(first) + k for k in some] for name, some in terms.items()}
        self.names = first + names
        return self._design(self.training, frame.index)

    def __call__(self, frame: pd.DataFrame) -> Floats:
        return self._design(self._read(as_typed(frame)), frame.index)

    def typical(self, rows: int = 1) -> pd.DataFrame:
        """So many patients with the median of each number, and the commonest of each level."""
        middles = {}
        for name, values in self.training.items():
            column = pd.Series(values)
            if name in self._levels or name in self.strata:
                column = column.mode()
            middles[name] = column.sort_values().iloc[[(len(column) - 1) // 2] * rows].array
        return pd.DataFrame(middles, index=range(rows))

    def problems(self, event: Bools, seen: Bools) -> list[str]:
        """Name the levels in which nobody dies, and columns that seem to hold the outcome."""
        barren, absent, telling = [], [], []
        for name, values in self.training.items():
            coded = any(term.startswith((f"C({name})", f"C({name},")) for term in self.terms)
            factor = name in self._levels or name in self.strata or coded
            if not (str(name) in self.terms or name in self.strata):
                continue
            if factor or len(pd.unique(values[:1000])) <= 2:
                if name in self._levels:
                    codes, levels = values.codes[seen], self._levels[name]
                else:
                    codes, levels = pd.factorize(values[seen], sort=True)
                if factor or len(levels) == 2:
                    none = (np.bincount(codes, event[seen]) == 0) & (np.bincount(codes) > 0)
                    barren += [f"{name} = {levels[k]}" for k in np.flatnonzero(none)]
                    if name in self._levels and not (codes == 0).any():
                        absent.append(f"{name} = {levels[0]}")
                    telling += [name] * (self.formula is None and tells(codes, event[seen]))
        text = (
            f"There are no deaths where {', '.join(barren)}, so the excess hazard there cannot be "
            "told from zero. Merge levels, or rely on a penalty."
        )
        gone = (
            f"Nobody is at risk in the reference level {', '.join(absent)}, so its factor's "
            "coefficients compare with the level that is left out instead. Remove those rows."
        )
        return [text] * bool(barren) + [gone] * bool(absent) + telling_outcome(telling, "a formula")

    def _plain_names(self, name: Any) -> list[str]:
        if name not in self._levels:
            return [str(name)]
        return [f"{name}[T.{level}]" for level in self._levels[name][1:]]

    def _design(self, columns: Columns, index: pd.Index) -> Floats:
        design = np.zeros((len(self.names) + 1, len(index)))  # each column lies together in memory
        if self.strata:
            labels = self._strata_of(columns)
            codes = self.groups.get_indexer(labels)
            if (codes < 0).any():
                column = pd.Series(labels.to_flat_index(), index, name="strata")
                reject(codes < 0, column, "has a new stratum", f"There are {listing(self.groups)}.")
            design[: len(self.groups) - 1] = codes == np.arange(1, len(self.groups))[:, None]
        if self._matrix is None:
            for name in self.sources:
                places, values = self.terms[str(name)], columns[name]
                if name in self._levels:
                    values = values.codes == np.arange(1, len(places) + 1)[:, None]
                design[places] = values
        elif self._matrix.fitted is not None:
            design[len(self.groups) - 1 :], self._matrix.fitted = self._matrix.fitted.T, None
        else:
            data = pd.DataFrame({name: columns[name] for name in self.sources}, index)
            design[len(self.groups) - 1 :] = self._matrix(data).T
        return design.T

    def _strata_of(self, columns: Columns) -> pd.MultiIndex:
        return pd.MultiIndex.from_arrays([columns[name] for name in self.strata], names=self.strata)

    def _read(self, frame: pd.DataFrame) -> Columns:
        """Fresh arrays, each a factor or a number as it was in the fit, whatever its type now."""
        columns: Columns = {}
        for name, kind in self._kinds.items():
            column = named_column(frame, name, "The model was fitted with it.")
            if name in self._levels:
                levels = self._levels[name]
                if (new := (codes := level_codes(column, levels)) < 0).any():
                    reject_missing(column)
                    known = f"The model was fitted with {listing(levels)}."
                    reject(new, column, "has a new level", known)
                columns[name] = pd.Categorical.from_codes(codes, levels, validate=False)
            elif kind in "mM":
                reject_missing(column)
                columns[name] = column.array.copy()
            else:
                values = numbers(column)
                with np.errstate(invalid="ignore"):  # so that C() keeps its levels' names
                    narrow = values.astype({"b": bool, "f": float}.get(kind, np.int64), copy=False)
                columns[name] = narrow if kind == "f" or (narrow == values).all() else values
        return columns


def levels_of(column: pd.Series) -> pd.Index:
    """The values that occur, in the order of their categories, or sorted."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object).astype("category")
    codes, levels = column.array.codes, column.array.categories
    occur = np.bincount(codes + 1, minlength=len(levels) + 1)[1:] > 0
    return levels if occur.all() else levels[occur]


def level_codes(column: pd.Series, levels: pd.Index) -> Ints:
    """Matched by value, so that 1, 1.0 and True are one level; -1 if missing or unknown."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes, labels = column.array.codes, column.array.categories
    else:
        codes, labels = pd.factorize(column)
    places = {level: k for k, level in enumerate(levels)}
    return np.array([*(places.get(label, -1) for label in labels), -1]).take(codes)


def tells(codes: Ints, event: Bools) -> bool:
    """Whether a factor seems to record the outcome: whole levels die, though not everyone."""
    rows, deaths = np.bincount(codes), np.bincount(codes, event)
    return bool((rows > deaths).any() and rows[rows == deaths].sum() > 50)


def telling_outcome(names: list[Any], remedy: str) -> list[str]:
    text = (
        f"Everyone dies in one level of {listing(names)}. If that records the outcome, it is no "
        f"covariate: remove it, or give {remedy}."
    )
    return [text] if names else []


def covariates_of(
    frame: pd.DataFrame, outcomes: list[pd.Series], but: Sequence[Any], kinds: str
) -> list[Any]:
    """The columns of these `kinds` that are neither outcomes nor the rate table's own."""
    typed = as_typed(frame)
    kept = {
        name: named_column(typed, name)
        for name, column in typed.items()
        if column.dtype.kind in kinds and name not in but and not _is_among(column, outcomes)
    }
    spare = _raw_age(
        {n: c for n, c in kept.items() if c.dtype.kind in "fiu"}, find_population(frame)
    )
    return [name for name in kept if name not in spare]


def as_typed(frame: pd.DataFrame) -> pd.DataFrame:
    """An object array from `ColumnTransformer`, with its numbers and a name for each column."""
    if isinstance(frame.columns, pd.RangeIndex):
        frame = frame.add_prefix("x")
    if all(dtype != np.object_ and dtype.name != "population" for dtype in column_types(frame)):
        return frame
    return frame.drop(columns=frame.columns[population_columns(frame)]).infer_objects()


def _mentions(formula: str, name: str) -> bool:
    """formulaic's own list misses the arguments of transforms such as bs(age, df=4)."""
    return re.search(rf"(?<![\w.]){re.escape(name)}(?!\w|\s*(\(|=(?!=)))", formula) is not None


def _is_among(column: pd.Series, outcomes: list[pd.Series]) -> bool:
    if any(column.name == outcome.name for outcome in outcomes):
        return True

    def same(rows: slice, outcome: pd.Series) -> bool:
        ours, theirs = (c.iloc[rows].to_numpy(float, na_value=np.nan) for c in (column, outcome))
        return np.array_equal(ours, theirs, equal_nan=True)

    numeric = [each for each in outcomes if each.dtype.kind in "fiub"]
    return column.dtype.kind in "fiub" and any(
        same(slice(100), each) and same(slice(None), each) for each in numeric
    )


def _raw_age(numeric: dict[Any, pd.Series], placed: Population | None) -> list[Any]:
    """In a `ColumnTransformer` the rate table's step passes age on, beside its scaled copy."""
    if placed is None or np.ptp(placed.age) == 0:
        return []
    with np.errstate(all="ignore"):
        ages = [
            name
            for name, column in numeric.items()
            if np.corrcoef(column.to_numpy(float, na_value=np.nan), placed.age)[0, 1] > 1 - 1e-12
        ]
    raw = [name for name in ages if numeric[name].min() >= 0 and numeric[name].max() > 1]
    return raw[-1:] if len(ages) > 1 else []
