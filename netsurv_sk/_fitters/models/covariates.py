"""The link between a fitted regression's covariates, its design's columns and its parameters.

A variable is a column of the user's frame. A term of the formula makes one or more columns of the
design. Ordinary terms are all but the smooths and random effects. Hazard ratios, tests, plots and
reports all ask here which columns and rows of the design to use.
"""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from netsurv_sk._core.arrays import Floats, weighted_quantiles
from netsurv_sk._core.errors import check_choice, collected_warnings
from netsurv_sk._curves.models.mean import ModelCurve
from netsurv_sk._fitters.study import Study
from netsurv_sk._intake.design import DesignEncoder
from netsurv_sk._intake.formula import CURVED_TERM
from netsurv_sk._likelihood.linear import LinearPredictorModel
from netsurv_sk._likelihood.random_effects import RandomEffectsModel
from netsurv_sk._likelihood.splines import death_centiles
from netsurv_sk._methods.regression import Regression

# A number with fewer distinct values than this is drawn at those values.
FEW_VALUES = 20


class ValueComparison(NamedTuple):
    """A hazard ratio: that of a variable's `value` against its `reference`."""

    variable: Hashable
    value: Any
    reference: Any


class FittedCovariates:
    """The covariates of one fitted regression.

    Attributes
    ----------
    model, params
        The model without its random effects, and its parameters as fitted: those of the centred
        and scaled columns. `model.scaler.kept` lists the design's columns that it uses.
    columns : list of int
        The design's columns that belong to ordinary terms, and were not left out of the fit.
    column_names : list of str
    """

    def __init__(self, study: Study, curve: ModelCurve) -> None:
        model = curve.model.fixed_part
        assert isinstance(model, LinearPredictorModel)
        assert isinstance(study.encode, DesignEncoder) and isinstance(study.method, Regression)
        self.encoder = study.encode
        self.method = study.method
        self.layout = study.method.layout
        self.curve = curve
        self.model = model
        self.params = curve.fit.params[: len(model.names)]
        after_strata = model.scaler.kept[model.n_strata :]
        self.columns = [k for k in after_strata if k < self.layout.n_ordinary]
        self.column_names = [self.layout.names[k] for k in self.columns]

    # Terms

    @property
    def has_effects(self) -> bool:
        """Whether anything but the strata and the offset was fitted."""
        return len(self.model.scaler.kept) > self.model.n_strata or bool(self.layout.random_effects)

    @property
    def numeric_variables(self) -> list[Hashable]:
        training = self.encoder.training
        return [name for name in self.encoder.variables if training[name].dtype.kind in "fi"]

    def fitted_terms(self) -> dict[str, list[int]]:
        """Return the ordinary terms that have fitted columns, each with those columns."""
        terms = {}
        for name in self.encoder.term_names:
            columns = [k for k in self.encoder.columns_of[name] if k in self.columns]
            if columns:
                terms[name] = columns
        return terms

    def fitted_names(self, columns: list[int]) -> list[str]:
        """Return the names of those of the `columns` that are ordinary and fitted."""
        return [self.layout.names[k] for k in columns if k in self.columns]

    def variable_in_smooth(self, column: int, with_time: bool = False) -> Hashable | None:
        """Return the variable of an ordinary `column` if a smooth has it too, and otherwise None.

        With `with_time`, only smooths that include time count.
        """
        encoder = self.encoder
        for smooth in encoder.smooths:
            if with_time and not smooth.time_knots:
                continue
            for name in encoder.smooth_variables[smooth.name]:
                if column in encoder.columns_of.get(str(name), ()):
                    return name
        return None

    def time_constant_terms(self, with_single_columns: bool) -> dict[str, list[int]]:
        """Return the terms whose effect is constant in time, each with the columns that could vary.

        For a smooth those are its linear columns. With `with_single_columns`, each column's own
        name counts as a term too.
        """
        constant = {k for k in self.columns if self.variable_in_smooth(k, with_time=True) is None}
        constant -= set(self.layout.time_varying)
        candidates = self.encoder.columns_of if with_single_columns else self.fitted_terms()
        terms = {name: columns for name, columns in candidates.items() if constant & set(columns)}
        for smooth in self.layout.smooths:
            columns = [k for k in smooth.unpenalised if k in self.model.scaler.kept]
            if columns and not smooth.time_knots:
                terms[smooth.name] = columns
        return terms

    def forest_plot_rows(self) -> tuple[list[str], list[str]]:
        """Return the columns whose coefficient alone is a hazard ratio, and the other terms."""
        names = self.layout.names
        shown = [
            names[k]
            for k in self.columns
            if k not in self.layout.time_varying
            and self.variable_in_smooth(k) is None
            and not CURVED_TERM.search(names[k])
        ]
        others = [
            term
            for term, columns in self.fitted_terms().items()
            if any(names[k] not in shown for k in columns)
        ]
        smooths = [name for name, variables in self.encoder.smooth_variables.items() if variables]
        return shown, others + smooths

    def smooth_comparisons(self) -> dict[str, ValueComparison]:
        """Return the hazard ratios of the smooths' variables, named as ordinary columns are.

        A number is compared at its median plus 1 with its median, and a level with the first.
        """
        encoder = self.encoder
        comparisons = {}
        for smooth in encoder.smooths:
            for name in encoder.smooth_variables[smooth.name]:
                if name == smooth.by:
                    first, *others = smooth.levels
                    for level in others:
                        comparisons[f"{name}[T.{level}]"] = ValueComparison(name, level, first)
                    continue
                typical = encoder.typical_patients()[name]
                if typical.dtype.kind in "fi":
                    comparisons[str(name)] = ValueComparison(name, typical[0] + 1, typical[0])
        # An ordinary column of such a variable cannot change without the smooth changing too.
        for k in self.columns:
            name, label = self.variable_in_smooth(k), self.layout.names[k]
            # A sum or polynomial contrast, such as C(x, contr.sum)[S.1], compares no two levels.
            is_other_contrast = label.endswith("]") and "[T." not in label
            if name is not None and label not in comparisons and not is_other_contrast:
                levels = pd.Series(encoder.training[name]).drop_duplicates().sort_values().tolist()
                own = encoder.columns_of[str(name)]
                reference, *others = _coded_order(levels, [self.layout.names[j] for j in own])
                level = others[own.index(k)]
                comparisons[label] = ValueComparison(name, level, reference)
        return comparisons

    # Rows of the design

    def mean_rows(self) -> Floats:
        """Return a design with a row for each stratum: the mean covariates, no random effect."""
        n_strata, weight = self.layout.n_strata, self.curve.cohort.weight
        mean = weight @ self.curve.fit.spec.design / weight.sum()
        rows = np.tile(mean, (n_strata + 1, 1))
        rows[:, :n_strata] = np.eye(n_strata + 1)[:, 1:]
        rows[:, [effect.column for effect in self.layout.random_effects]] = 0
        return rows

    def typical_patients(self, count: int, at: Mapping[str, Any] | None) -> pd.DataFrame:
        """Return so many typical patients, but with the values in `at`."""
        at = dict(at or {})
        known = [*self.encoder.training, *(term.column for term in self.encoder.random_terms)]
        for name in at:
            check_choice(name, "Each of `at`", known)
        return self.encoder.typical_patients(count).assign(**at)

    def design_of(self, made_up: pd.DataFrame) -> Floats:
        """Return the design of made-up patients, with no warning that they lack re()'s groups."""
        with collected_warnings():
            return self.encoder(made_up)

    def rows_to_compare(self, column: str) -> tuple[Floats, Floats]:
        """Return two rows of the design, whose hazards' ratio is the effect of this `column`."""
        column = self.encoder.canonical_name(column)
        comparisons = self.smooth_comparisons()
        if column in comparisons:
            variable, value, reference = comparisons[column]
            patients = self.encoder.typical_patients(2)
            patients[variable] = [value, reference]
            changed, base = self.design_of(patients)
            return changed, base
        check_choice(column, "column", dict.fromkeys([*self.column_names, *comparisons]))
        # Indicators, whose least value is 0, go to their reference level, and numbers to the mean.
        base = np.where(self.curve.fit.spec.design.min(axis=0) == 0, 0, self.mean_rows()[0])
        if self.layout.smooths:  # the mean of a smooth's columns is no possible patient's
            penalised = slice(self.layout.n_ordinary, -1)
            base[penalised] = self.design_of(self.encoder.typical_patients())[0, penalised]
        changed = base.copy()
        changed[self.layout.names.index(column)] += 1
        return changed, base

    @np.errstate(all="ignore")
    def hazard_ratios(self, changed: Floats, base: Floats, times: Floats) -> tuple[Floats, Floats]:
        """Return the ratio of each `changed` row's hazard to the `base` row's, and its variance.

        Each row has its own time. The ratio is NaN where either hazard is not positive.
        """
        years = self.curve.years(times)
        top = self.model.terms_at(changed, years)(self.params)
        bottom = self.model.terms_at(np.tile(base, (len(times), 1)), years)(self.params)
        positive = (top.hazard > 0) & (bottom.hazard > 0)
        ratio = np.where(positive, top.hazard / bottom.hazard, np.nan)
        ratio += self.curve.nan_past_end(times)
        log_variance = self.curve.variance(top.log_hazard_gradient - bottom.log_hazard_gradient)
        return ratio, ratio**2 * log_variance

    def log_partial_hazards(self, design: Floats) -> Floats:
        """Return the time-constant part of each row's predictor, less that of the mean row."""
        rows = np.vstack([design, self.mean_rows()[:1]])
        x, _, offset = self.model.columns(rows)
        # x holds the intercept, the strata's indicators, and then the standardised covariates.
        covariates = slice(1 + self.model.n_strata, self.model.n_constant)
        predictor = x[:, covariates] @ self.params[covariates] + offset
        if isinstance(self.curve.model, RandomEffectsModel):
            predictor += self.curve.model.patient_effects(self.curve.fit.params, rows)[0]
        return predictor[:-1] - predictor[-1]

    def strata_of(self, design: Floats) -> Floats:
        """Return the number of each row's stratum, from 0."""
        return design[:, : self.layout.n_strata] @ np.arange(1, self.layout.n_strata + 1)

    # Default times and values

    def death_times(self, percentages: list[float]) -> Floats:
        """Return centiles of the times of death, in the time unit."""
        cohort = self.curve.cohort
        return death_centiles(cohort, np.array(percentages)) * cohort.population.per_year

    @property
    def median_death_time(self) -> float:
        """The default for results that need some time, but hardly depend on it."""
        return self.death_times([50])[0]

    def values_to_draw(self, variable: Hashable, count: int = 101) -> Floats:
        """Return a number's values if they are few, or else `count` from centile 1 to 99."""
        encoder = self.encoder
        values = encoder.training[variable]
        distinct = np.unique(values)
        if len(distinct) < FEW_VALUES:
            return distinct
        low, high = weighted_quantiles(
            values[encoder.fitted_rows], [0.01, 0.99], encoder.fitted_weight
        )
        return np.linspace(low, high, count)


def _coded_order(levels: list[Any], column_names: list[str]) -> list[Any]:
    """Return a factor's reference level, and then the level of each of its columns.

    C() can choose another reference or order, which names such as ``C(x, ...)[T.3]`` show. Columns
    with other names are taken to follow the sorted `levels`.
    """
    named = [level for name in column_names for level in levels if name.endswith(f"[T.{level}]")]
    if len(named) != len(column_names):
        return levels
    return [next(level for level in levels if level not in named), *named]
