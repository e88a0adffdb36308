"""From users' covariates to a regression's design matrix.

The design has a row for each patient. Its columns are, in order:

1. an indicator of each stratum but the first;
2. the ordinary terms, with factors coded against their first level, and no intercept;
3. the smooths' bases (`smooths.py`);
4. a code of the group for each random effect;
5. the offset, which is 0 if the formula has none.

A variable is a column of the user's frame. Smooths and random effects are the penalised terms, and
all others are ordinary. A formula that only adds variables is encoded here directly, because
formulaic (`formula.py`) would take longer than a small fit.
"""

import re
from collections.abc import Hashable, Sequence
from itertools import chain, pairwise
from typing import Any

import numpy as np
import pandas as pd

from netsurv_sk._cohort import Cohort
from netsurv_sk._columns.checks import as_numbers, reject, reject_missing
from netsurv_sk._columns.rows import named_column
from netsurv_sk._core.arrays import Bools, Floats, Ints, weighted_quantiles
from netsurv_sk._core.errors import InputError, listing
from netsurv_sk._intake.covariates import (
    NUMERIC_KINDS,
    TEXT_KINDS,
    default_covariates,
    level_codes,
    levels_of,
    recorded_outcome_warning,
    refuse_outcomes,
    seems_to_record_outcome,
    with_inferred_types,
)
from netsurv_sk._intake.formula import FittedFormula, check_powers, repeated_rows
from netsurv_sk._intake.patients import Patients
from netsurv_sk._intake.smooths import TIME, ParsedTerm, RandomTerm, SmoothTerm, split_formula
from netsurv_sk._likelihood.linear import DesignLayout, RandomEffectColumn
from netsurv_sk._methods.regression import DesignCohort
from netsurv_sk._rates.column import population_columns

# Arrays of numbers, categories or dates, by the names of their variables.
Variables = dict[Any, Any]
DATE_KINDS = "mM"
# It matches a formula with a left-hand side, but not a ~ inside a term such as I(~x).
LEFT_HAND_SIDE = re.compile(r"[^(){}`]*(\([^~]*\))?\s*~")


class DesignEncoder:
    """Makes the same design from the training covariates, in `fit`, and from later ones.

    Attributes
    ----------
    names : list of str
        Of the columns of the strata and the ordinary terms.
    term_names : list of str
        One name for each ordinary term.
    columns_of : dict
        The design's columns for each name of an ordinary term or column.
    variables : list
        Those that the ordinary terms and the smooths read.
    smooth_variables : dict
        Those that each smooth reads, by its name.
    training : dict
        The training values of the `variables` and the strata.
    fitted_rows, fitted_weight : ndarray
        The training rows that are in the fit, and their weights, with each patient counted once.
    strata_levels : Index
        The combinations of the strata that occur; a single None without strata.
    smooths, random_terms : list
    """

    def __init__(self, formula: str | None, strata: Sequence[Hashable] = ()) -> None:
        self.formula = formula
        self.strata = list(strata)
        self.names: list[str] = []
        self.term_names: list[str] = []
        self.columns_of: dict[str, list[int]] = {}
        self.variables: list[Any] = []
        self.smooth_variables: dict[str, list[Any]] = {}
        self.training: Variables = {}
        self.strata_levels = pd.Index([None])
        self.smooths: list[SmoothTerm] = []
        self.random_terms: list[RandomTerm] = []
        self._ordinary_variables: list[Any] = []
        self._fitted_formula: FittedFormula | None = None  # None if the terms are just variables
        self._text_left_out: list[Hashable] = []  # when there is no formula
        self._kinds: dict[Hashable, str] = {}  # numpy's code for each variable's type in the fit
        self._levels: dict[Hashable, pd.Index] = {}  # of the variables that are factors

    # Fitting

    def fit(self, patients: Patients) -> DesignCohort:
        """Learn the levels, knots and columns, and return the patients' cohort with its design."""
        frame = with_inferred_types(patients.rows.frame)
        if self.formula is None:
            self._choose_default_variables(patients)
            ordinary, penalised = None, list[ParsedTerm]()
        else:
            ordinary, penalised = self._read_formula(self.formula, frame)
        group_columns = {
            term.name: named_column(frame, term.arguments[0])
            for term in penalised
            if term.kind == "re"
        }
        self._learn_types(frame)
        chosen = [] if self.formula is None else self.variables  # defaults are never outcomes
        groups = [column.name for column in group_columns.values()]
        refuse_outcomes(frame, [*chosen, *groups, *self.strata], patients.follow_up)
        self.training = self._read_variables(frame)

        # One patient's consecutive rows are joined unless they differ in any of these.
        cohort = patients.cohort.differing_in(
            *(x.codes if name in self._levels else x for name, x in self.training.items()),
            *(pd.factorize(column)[0] for column in group_columns.values()),
        )
        observed = cohort.observed()
        self.fitted_rows = observed.rows
        self.fitted_weight = observed.weight * observed.is_first_row
        if self.strata:
            self.strata_levels = self._strata_of(self.training).unique().sort_values()
        self._name_columns(ordinary, frame, observed)
        if len(observed):  # an empty cohort is refused later, with a clearer message
            for term in penalised:
                if term.kind == "re":
                    column = group_columns[term.name]
                    self.random_terms.append(RandomTerm(term, column, observed.rows))
                else:
                    data = self._as_frame(self.training, frame.index)
                    self.smooths.append(SmoothTerm(term, data, observed.rows))
        return DesignCohort.of(cohort, self._design(self.training, frame, fitting=True))

    def _choose_default_variables(self, patients: Patients) -> None:
        """Without a formula, take the numeric columns that do not describe the follow-up."""
        frame, outcomes = patients.rows.frame, list(patients.follow_up.values())
        self.variables = default_covariates(frame, outcomes, self.strata, NUMERIC_KINDS)
        self._ordinary_variables = self.variables
        text = default_covariates(frame, outcomes, self.strata, TEXT_KINDS)
        if not population_columns(frame):  # otherwise a pipeline has chosen the columns
            self._text_left_out = text

    def _read_formula(
        self, formula: str, frame: pd.DataFrame
    ) -> tuple[str | None, list[ParsedTerm]]:
        """Find the formula's variables, and return its ordinary part and its penalised terms.

        The ordinary part is None if it only adds variables.
        """
        if not isinstance(formula, str) or LEFT_HAND_SIDE.match(formula):
            raise InputError("Give only the right-hand side of the formula, as 'age + sex'.")
        ordinary, penalised = split_formula(formula)
        if TIME not in frame and _mentions(ordinary, TIME):
            raise InputError(f"Follow-up time, {TIME}, can stand only in s() or te().")
        words = [word for word in dict.fromkeys(map(str.strip, ordinary.split("+"))) if word != "1"]
        only_adds = all(
            word.isidentifier()
            and word in frame
            and named_column(frame, word).dtype.kind not in DATE_KINDS
            for word in words
        )
        if only_adds:
            self._ordinary_variables = words
        else:
            self._ordinary_variables = [name for name in frame if _mentions(ordinary, str(name))]
        for term in penalised:
            if term.kind != "re":
                self.smooth_variables[term.name] = [
                    name for name in frame if name != TIME and _mentions(term.name, str(name))
                ]
        every = chain(self._ordinary_variables, *self.smooth_variables.values())
        self.variables = list(dict.fromkeys(every))
        return None if only_adds else ordinary, penalised

    def _learn_types(self, frame: pd.DataFrame) -> None:
        """Record each variable's type, and the levels of those that are not numbers or dates."""
        for name in [*self.variables, *self.strata]:
            column = named_column(frame, name, "Check the formula and `strata`.")
            self._kinds[name] = column.dtype.kind
            if column.dtype.kind not in NUMERIC_KINDS + DATE_KINDS:
                self._levels[name] = levels_of(column)

    def _name_columns(self, ordinary: str | None, frame: pd.DataFrame, observed: Cohort) -> None:
        """Set `names`, `term_names` and `columns_of`. Any formula is fitted for this."""
        if ordinary is None:
            by_variable = {str(name): self._names_of(name) for name in self._ordinary_variables}
            names = list(chain(*by_variable.values()))
            terms = {term: list(map(names.index, own)) for term, own in by_variable.items()}
        else:
            data = self._as_frame(self.training, frame.index)
            available = listing(frame.columns, 30)
            self._fitted_formula = FittedFormula(ordinary, data, repeated_rows(observed), available)
            names, terms = self._fitted_formula.names, self._fitted_formula.columns_of
        # A term with two names, such as C(stage) and stage, keeps the later and shorter.
        self.term_names = list({tuple(columns): name for name, columns in terms.items()}.values())
        strata = [f"stratum[{', '.join(map(str, levels))}]" for levels in self.strata_levels[1:]]
        every = {name: [k] for k, name in enumerate(names)} | terms
        self.columns_of = {name: [len(strata) + k for k in own] for name, own in every.items()}
        self.names = strata + names

    def _names_of(self, variable: Hashable) -> list[str]:
        """Return the names of a variable's columns, as formulaic would give them."""
        if variable not in self._levels:
            return [str(variable)]
        return [f"{variable}[T.{level}]" for level in self._levels[variable][1:]]

    def layout(self, time_varying: Sequence[int]) -> DesignLayout:
        """Describe the design to the model. The `time_varying` columns' effects vary with time."""
        names = list(self.names)
        smooths, random_effects = [], []
        for smooth in self.smooths:
            smooths += smooth.layout(first_column=len(names))
            names += smooth.names
        for term in self.random_terms:
            random_effects.append(RandomEffectColumn(term.name, len(names), term.levels))
            names.append(term.name)
        n_strata = len(self.strata_levels) - 1
        return DesignLayout(names, time_varying, n_strata, smooths, random_effects)

    # Encoding

    def __call__(self, frame: pd.DataFrame) -> Floats:
        """Return the design of other patients."""
        frame = with_inferred_types(frame)
        return self._design(self._read_variables(frame), frame)

    def _read_variables(self, frame: pd.DataFrame) -> Variables:
        """Return fresh arrays, each of the type that it had in the fit, whatever it has now."""
        variables: Variables = {}
        for name, kind in self._kinds.items():
            column = named_column(frame, name, "The model was fitted with it.")
            if name in self._levels:
                variables[name] = _as_factor(column, self._levels[name])
            elif kind in DATE_KINDS:
                reject_missing(column)
                variables[name] = column.array.copy()
            else:
                variables[name] = _as_numbers(column, kind)
        return variables

    def _design(self, variables: Variables, frame: pd.DataFrame, fitting: bool = False) -> Floats:
        """Return the design, (n_rows, n_columns) and column-major. `frame` gives re()'s groups."""
        index = frame.index
        n_strata, n_ordinary = len(self.strata_levels) - 1, len(self.names)
        n_penalised = sum(len(smooth.names) for smooth in self.smooths) + len(self.random_terms)
        columns = np.zeros((n_ordinary + n_penalised + 1, len(index)))
        if self.strata:
            codes = self._stratum_codes(variables, index)
            columns[:n_strata] = codes == np.arange(1, n_strata + 1)[:, None]

        if self._fitted_formula is None:
            for name in self._ordinary_variables:
                places, values = self.columns_of[str(name)], variables[name]
                if name in self._levels:
                    values = values.codes == np.arange(1, len(places) + 1)[:, None]
                columns[places] = values
        else:
            if fitting:
                terms_and_offset = self._fitted_formula.pop_training_columns()
            else:
                terms_and_offset = self._fitted_formula(self._as_frame(variables, index))
            columns[[*range(n_strata, n_ordinary), -1]] = terms_and_offset.T

        start = n_ordinary
        for smooth in self.smooths:
            stop = start + len(smooth.names)
            columns[start:stop] = smooth(self._as_frame(variables, index), fitting).T
            start = stop
        for k, term in enumerate(self.random_terms, start):
            columns[k] = term(frame, quiet=fitting)
        return columns.T

    def _as_frame(self, variables: Variables, index: pd.Index) -> pd.DataFrame:
        return pd.DataFrame({name: variables[name] for name in self.variables}, index)

    def _strata_of(self, variables: Variables) -> pd.MultiIndex:
        arrays = [variables[name] for name in self.strata]
        return pd.MultiIndex.from_arrays(arrays, names=self.strata)

    def _stratum_codes(self, variables: Variables, index: pd.Index) -> Ints:
        """Return each row's position in `strata_levels`. Raise if any has a new stratum."""
        labels = self._strata_of(variables)
        codes = self.strata_levels.get_indexer(labels)
        if (codes < 0).any():
            column = pd.Series(labels.to_flat_index(), index, name="strata")
            known = f"There are {listing(self.strata_levels)}."
            reject(codes < 0, column, "has a new stratum", known)
        return codes

    # What results and messages need to know

    def typical_patients(self, count: int = 1) -> pd.DataFrame:
        """Return so many patients with each number's median, and each factor's commonest level."""
        typical = {}
        for name, values in self.training.items():
            weights = pd.Series(self.fitted_weight)
            totals = weights.groupby(values[self.fitted_rows], observed=True).sum()
            if name in self._levels or name in self.strata:
                # Only the commonest levels are left, so the median below is one of them.
                totals = totals[totals == totals.max()]
            middle = weighted_quantiles(np.arange(len(totals)), 0.5, totals.to_numpy())
            typical[name] = totals.index[np.full(count, middle, dtype=np.intp)].array
        return pd.DataFrame(typical, index=range(count))

    def canonical_name(self, name: Any) -> Any:
        """Return a term's or a column's name as the model has it, however it is spaced or quoted.

        A name that matches none comes back as it is.
        """
        if name in self.columns_of:
            return name
        known = {_normalised(each): each for each in self.columns_of}
        return known.get(_normalised(name), name)

    def in_time_smooth(self, variable: Hashable) -> bool:
        """Return whether a smooth of follow-up time reads this variable."""
        return any(
            smooth.time_knots and variable in self.smooth_variables[smooth.name]
            for smooth in self.smooths
        )

    def problems(self, event: Bools, at_risk: Bools) -> list[str]:
        """Return warnings that the data cannot support a factor, from the rows ever `at_risk`."""
        no_deaths, empty_references, suspects = [], [], []
        for name in self.training:
            factor = self._factor_codes(name, at_risk)
            if factor is None:
                continue
            codes, levels = factor
            deaths, rows = np.bincount(codes, event[at_risk]), np.bincount(codes)
            no_deaths += [
                f"{name} = {levels[k]}" for k in np.flatnonzero((deaths == 0) & (rows > 0))
            ]
            if name in self._levels and not (codes == 0).any():
                empty_references.append(f"{name} = {levels[0]}")
            if self.formula is None and seems_to_record_outcome(codes, event[at_risk]):
                suspects.append(name)

        warnings = []
        if no_deaths:
            warnings.append(
                f"There are no deaths where {', '.join(no_deaths)}, so the excess hazard there "
                "cannot be told from zero. Merge levels, or rely on a penalty."
            )
        if empty_references:
            warnings.append(
                f"Nobody is at risk in the reference level {', '.join(empty_references)}, so its "
                "factor's coefficients compare with the level that is left out instead. Remove "
                "those rows."
            )
        if suspects:
            warnings.append(recorded_outcome_warning(suspects, "a formula"))
        return warnings

    def _factor_codes(self, name: Hashable, rows: Bools) -> tuple[Ints, Any] | None:
        """Return these rows' codes and the levels, if a variable enters the model as a factor.

        Strata do, and so do numbers that are in C() or have only two values.
        """
        if not (str(name) in self.columns_of or name in self.strata):
            return None
        values = self.training[name]
        if name in self._levels:
            return values.codes[rows], self._levels[name]
        in_c = any(term.startswith((f"C({name})", f"C({name},")) for term in self.columns_of)
        is_declared = in_c or name in self.strata
        if not is_declared and len(pd.unique(values[:1000])) > 2:  # this spares most a full pass
            return None
        codes, levels = pd.factorize(values[rows], sort=True)
        return (codes, levels) if is_declared or len(levels) == 2 else None

    def cautions(self) -> list[str]:
        """Return warnings that the model may not be the one that the user meant."""
        warnings = []
        if self._text_left_out:
            warnings.append(
                "With no formula only numbers are covariates, so the columns "
                f"{listing(self._text_left_out)} are left out. To choose the covariates, give "
                "`formula`."
            )
        if self._fitted_formula is not None:
            warnings += check_powers(self._fitted_formula.formula)
        for term in self.random_terms:
            warnings += term.cautions()
        return warnings


class JointEncoder:
    """Makes the designs of several formulas side by side, each ending with its own offset.

    After `fit`, `spans` holds the columns of each of the `parts`.
    """

    def __init__(self, formulas: Sequence[str]) -> None:
        self.parts = [DesignEncoder(formula) for formula in formulas]

    def fit(self, patients: Patients) -> DesignCohort:
        designs = [part.fit(patients).design for part in self.parts]
        if any(part.smooths or part.random_terms for part in self.parts):
            raise InputError("s(), te() and re() need ExcessHazardRegression. Here, use bs().")
        bounds = np.cumsum([0, *(design.shape[1] for design in designs)]).tolist()
        self.spans = [slice(start, stop) for start, stop in pairwise(bounds)]
        self.training = {name: x for part in self.parts for name, x in part.training.items()}
        design = np.hstack(designs)
        return DesignCohort.of(patients.cohort.differing_in(*design.T), design)

    def __call__(self, frame: pd.DataFrame) -> Floats:
        return np.hstack([part(frame) for part in self.parts])

    def problems(self, event: Bools, at_risk: Bools) -> list[str]:
        """Return the parts' warnings, once each."""
        return list(dict.fromkeys(chain(*(part.problems(event, at_risk) for part in self.parts))))

    def cautions(self) -> list[str]:
        return [warning for part in self.parts for warning in part.cautions()]


def _as_factor(column: pd.Series, levels: pd.Index) -> pd.Categorical:
    """Return the column with the fitted `levels`. Raise if a value is missing or new."""
    codes = level_codes(column, levels)
    is_new = codes < 0
    if is_new.any():
        reject_missing(column)
        reject(is_new, column, "has a new level", f"The model was fitted with {listing(levels)}.")
    return pd.Categorical.from_codes(codes, levels, validate=False)


def _as_numbers(column: pd.Series, fitted_kind: str) -> np.ndarray:
    """Return finite numbers: as booleans or integers if they were in the fit, and still can be.

    The type matters because C() names its columns after the values, as in T.2 and T.2.0.
    """
    values = as_numbers(column)
    if fitted_kind == "f":
        return values
    with np.errstate(invalid="ignore"):
        narrow = values.astype(bool if fitted_kind == "b" else np.int64)
    return narrow if (narrow == values).all() else values


def _normalised(term: object) -> str:
    """Return a term's text without spaces, and with single quotes."""
    return "".join(str(term).replace('"', "'").split())


def _mentions(formula: str, name: str) -> bool:
    """Return whether `name` is a whole word in the formula, and not a function or a keyword.

    formulaic's own list of variables misses the arguments of transforms such as bs(age, df=4).
    """
    return re.search(rf"(?<![\w.]){re.escape(name)}(?!\w|\s*(\(|=(?!=)))", formula) is not None
