"""From users' covariates to a regression's design matrix: strata, covariates, and the offset."""

import re
from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from netsurv_sk._cohort import Cohort
from netsurv_sk._columns.checks import numbers, reject, reject_missing
from netsurv_sk._columns.rows import named_column
from netsurv_sk._core.arrays import Bools, Floats, quantiles
from netsurv_sk._core.errors import InputError, listing
from netsurv_sk._intake.covariates import (
    as_typed,
    covariates_of,
    level_codes,
    levels_of,
    refuse_outcomes,
    telling_outcome,
    tells,
)
from netsurv_sk._intake.formula import Matrix, idle_powers, repeated_rows
from netsurv_sk._intake.patients import Patients
from netsurv_sk._intake.smooths import TIME, RandomTerm, SmoothTerm, Written, split_formula
from netsurv_sk._likelihood.linear import Groups, Layout
from netsurv_sk._methods.regression import DesignCohort
from netsurv_sk._rates.column import population_columns

Columns = dict[Any, Any]  # arrays, by the covariates' names
LEFT_SIDE = re.compile(r"[^(){}`]*(\([^~]*\))?\s*~")


class Encoder:
    """Makes the same numeric columns from the training covariates and from later ones."""

    def __init__(self, formula: str | None, strata: Sequence[Any] = ()) -> None:
        self.formula, self.strata = formula, list(strata)
        self.names: list[str] = []  # of the design's columns, but for those of penalised terms
        self.terms: dict[str, list[int]] = {}  # the columns that each name stands for
        self.whole_terms: list[str] = []  # one name for each term of the formula
        self.sources: list[Any] = []  # the covariates that the formula reads
        self.training: Columns = {}  # those and the strata, as they were fitted
        self.smoothed: dict[str, list[Any]] = {}  # the sources of each smooth
        self.left_out: list[Any] = []  # the columns of text, if there is no formula
        self.groups = pd.Index([None])  # the strata that occur
        self._levels: dict[Any, pd.Index] = {}  # of the columns that are factors
        self._kinds: dict[Any, str] = {}
        self._matrix: Matrix | None = None  # None for plain columns, which need no formulaic
        self._plain: list[Any] = []  # the sources of the ordinary terms
        self.smooths: list[SmoothTerm] = []
        self.random: list[RandomTerm] = []

    def fit(self, patients: Patients) -> DesignCohort:
        typed = as_typed(patients.rows.frame)
        formula, written = self._choose(patients, typed)
        grouping = {w.name: named_column(typed, w.arguments[0]) for w in written if w.kind == "re"}
        for name in [*self.sources, *self.strata]:
            column = named_column(typed, name, "Check the formula and `strata`.")
            self._kinds[name] = kind = column.dtype.kind
            if kind not in "fiubmM":
                self._levels[name] = levels_of(column)
        used = [*self.sources * bool(self.formula), *(c.name for c in grouping.values())]
        refuse_outcomes(typed, [*used, *self.strata], patients.follow_up)
        self.training = self._read(typed)
        cohort = patients.cohort.differing_in(
            *(v.codes if n in self._levels else v for n, v in self.training.items()),
            *(pd.factorize(column)[0] for column in grouping.values()),
        )
        seen = cohort.observed()
        self.rows, self.weight = seen.rows, seen.weight * seen.earliest
        if self.strata:
            self.groups = self._strata_of(self.training).unique().sort_values()
        self._name_columns(formula, typed, seen)
        for each in written if len(seen) else ():
            if each.kind == "re":
                self.random.append(RandomTerm(each, grouping[each.name], seen.rows))
            else:
                data = self._data(self.training, typed.index)
                self.smooths.append(SmoothTerm(each, data, seen.rows))
        return DesignCohort.of(cohort, self._design(self.training, typed, fitting=True))

    def _choose(self, patients: Patients, typed: pd.DataFrame) -> tuple[str | None, list[Written]]:
        """Find the `sources`. Return the ordinary terms, unless they are columns, and the others.

        Without a formula they are the numeric columns, but none that describes the follow-up.
        """
        if self.formula is None:
            frame, given = patients.rows.frame, list(patients.follow_up.values())
            self.sources = self._plain = covariates_of(frame, given, self.strata, kinds="fiub")
            text = covariates_of(frame, given, self.strata, kinds="OUS")
            self.left_out = [] if population_columns(frame) else text  # a pipeline chose them
            return None, []
        if not isinstance(self.formula, str) or LEFT_SIDE.match(self.formula):
            raise InputError("Give only the right-hand side of the formula, as 'age + sex'.")
        formula, written = split_formula(self.formula)
        if TIME not in typed and _mentions(formula, TIME):
            raise InputError(f"Follow-up time, {TIME}, can stand only in s() or te().")
        words = [word for word in dict.fromkeys(map(str.strip, formula.split("+"))) if word != "1"]
        plain = all(
            w.isidentifier() and w in typed and named_column(typed, w).dtype.kind not in "mM"
            for w in words
        )
        self._plain = words if plain else [name for name in typed if _mentions(formula, str(name))]
        for name in (each.name for each in written if each.kind != "re"):
            self.smoothed[name] = [n for n in typed if n != TIME and _mentions(name, str(n))]
        self.sources = list(dict.fromkeys(chain(self._plain, *self.smoothed.values())))
        return None if plain else formula, written

    def _name_columns(self, formula: str | None, typed: pd.DataFrame, seen: Cohort) -> None:
        """Those of the strata and the ordinary terms."""
        if formula is None:
            own = {str(name): self._plain_names(name) for name in self._plain}
            names = [name for some in own.values() for name in some]
            terms = {name: list(map(names.index, some)) for name, some in own.items()}
        else:
            data = self._data(self.training, typed.index)
            self._matrix = Matrix(formula, data, repeated_rows(seen), listing(typed.columns, 30))
            names, terms = self._matrix.names, self._matrix.terms
        first = [f"stratum[{', '.join(map(str, group))}]" for group in self.groups[1:]]
        self.whole_terms = list({tuple(some): name for name, some in terms.items()}.values())
        terms = {name: [k] for k, name in enumerate(names)} | terms
        self.terms = {name: [len(first) + k for k in some] for name, some in terms.items()}
        self.names = first + names

    def layout(self, varying: Sequence[int]) -> Layout:
        names, smooths, groups = [*self.names], [], []
        for term in self.smooths:
            smooths += term.smooths(len(names))
            names += term.names
        for each in self.random:
            groups.append(Groups(each.name, len(names), each.levels))
            names.append(each.name)
        return Layout(names, varying, len(self.groups) - 1, smooths, groups)

    def __call__(self, frame: pd.DataFrame) -> Floats:
        return self._design(self._read(typed := as_typed(frame)), typed)

    def typical(self, rows: int = 1) -> pd.DataFrame:
        """So many patients with the median of each number, and the commonest of each level."""
        middles = {}
        for name, values in self.training.items():
            totals = pd.Series(self.weight).groupby(values[self.rows], observed=True).sum()
            if name in self._levels or name in self.strata:
                totals = totals[totals == totals.max()]
            middle = quantiles(np.arange(len(totals)), 0.5, totals.to_numpy())
            middles[name] = totals.index[np.full(rows, middle, dtype=np.intp)].array
        return pd.DataFrame(middles, index=range(rows))

    def term(self, name: Any) -> Any:
        """A term's or a column's name as the model has it, however it is spaced or quoted."""
        known = {_bare(each): each for each in self.terms}
        return name if name in self.terms else known.get(_bare(name), name)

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

    def cautions(self) -> list[str]:
        """Where the model may not be the one that was meant."""
        text = (
            f"With no formula only numbers are covariates, so the columns {listing(self.left_out)} "
            "are left out. To choose the covariates, give `formula`."
        )
        powers = idle_powers(self._matrix.formula) if self._matrix else []
        return (
            [text] * bool(self.left_out) + powers + [c for r in self.random for c in r.cautions()]
        )

    def _plain_names(self, name: Any) -> list[str]:
        if name not in self._levels:
            return [str(name)]
        return [f"{name}[T.{level}]" for level in self._levels[name][1:]]

    def _design(self, columns: Columns, frame: pd.DataFrame, fitting: bool = False) -> Floats:
        index, size = frame.index, len(self.names)
        more = sum(len(term.names) for term in self.smooths) + len(self.random)
        design = np.zeros((size + more + 1, len(index)))  # each column lies together in memory
        if self.strata:
            labels = self._strata_of(columns)
            codes = self.groups.get_indexer(labels)
            if (codes < 0).any():
                column = pd.Series(labels.to_flat_index(), index, name="strata")
                reject(codes < 0, column, "has a new stratum", f"There are {listing(self.groups)}.")
            design[: len(self.groups) - 1] = codes == np.arange(1, len(self.groups))[:, None]
        if self._matrix is None:
            for name in self._plain:
                places, values = self.terms[str(name)], columns[name]
                if name in self._levels:
                    values = values.codes == np.arange(1, len(places) + 1)[:, None]
                design[places] = values
        else:
            made = self._matrix.fitted if fitting else self._matrix(self._data(columns, index))
            design[[*range(len(self.groups) - 1, size), -1]] = np.asarray(made).T
            self._matrix.fitted = None
        for term in self.smooths:
            made = term(self._data(columns, index), fitting).T
            design[size : (size := size + len(made))] = made
        for row, each in zip(design[size:], self.random, strict=False):
            row[:] = each(frame, quiet=fitting)
        return design.T

    def _data(self, columns: Columns, index: pd.Index) -> pd.DataFrame:
        return pd.DataFrame({name: columns[name] for name in self.sources}, index)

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


class Encoders:
    """The designs of several formulas side by side, each with its own offset."""

    def __init__(self, formulas: Sequence[str]) -> None:
        self.parts = list(map(Encoder, formulas))

    def fit(self, patients: Patients) -> DesignCohort:
        designs = [each.fit(patients).design for each in self.parts]
        if any(each.smooths or each.random for each in self.parts):
            raise InputError("s(), te() and re() need ExcessHazardRegression. Here, use bs().")
        ends = np.cumsum([0, *(design.shape[1] for design in designs)]).tolist()
        self.spans, design = list(map(slice, ends, ends[1:])), np.hstack(designs)
        self.training = {k: v for each in self.parts for k, v in each.training.items()}
        return DesignCohort.of(patients.cohort.differing_in(*design.T), design)

    def __call__(self, frame: pd.DataFrame) -> Floats:
        return np.hstack([each(frame) for each in self.parts])

    def problems(self, event: Bools, seen: Bools) -> list[str]:
        return list(
            dict.fromkeys(text for each in self.parts for text in each.problems(event, seen))
        )

    def cautions(self) -> list[str]:
        return [text for each in self.parts for text in each.cautions()]


def _bare(term: Any) -> str:
    return "".join(str(term).replace('"', "'").split())


def _mentions(formula: str, name: str) -> bool:
    """formulaic's own list misses the arguments of transforms such as bs(age, df=4)."""
    return re.search(rf"(?<![\w.]){re.escape(name)}(?!\w|\s*(\(|=(?!=)))", formula) is not None
