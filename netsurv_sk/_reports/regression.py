"""The frames of a report's regression.

- "regression": the hazard ratios that are single numbers.
- "effects": those that are curves, over a number's values or over time.
- "penalised": the effective degrees of freedom of smooths and random effects.
- "random_effects": each group's hazard ratio.

A *number* is a continuous covariate, as against a factor. A *smooth* is a penalised spline, which
may differ `by` the levels of a factor.

Under a `Suppression`, results that would describe only a few patients are NaN.
"""

import re
from collections.abc import Hashable
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from netsurv_sk._analyses.suppression import Suppression
from netsurv_sk._cohort import Cohort
from netsurv_sk._core.arrays import Bools, Floats, weighted_quantiles
from netsurv_sk._fitters.models.covariates import FittedCovariates
from netsurv_sk._fitters.models.regression import ExcessHazardRegression
from netsurv_sk._fitters.unwrap import fitted_of
from netsurv_sk._intake.design import DesignEncoder
from netsurv_sk._intake.formula import CURVED_TERM

RATIO_COLUMNS = ["hazard_ratio", "lower", "upper"]
POINTS_PER_CURVE = 41


def covariates_of(model: ExcessHazardRegression) -> FittedCovariates:
    """Return the fitted model's covariates, whose `encoder` makes its design matrix."""
    fitted: Any = fitted_of(model)
    return FittedCovariates(fitted.study, fitted.curve)


def regression_tables(
    model: ExcessHazardRegression, frame: pd.DataFrame, times: Floats, suppress: Suppression
) -> dict[str, pd.DataFrame]:
    """Return the frames of a `model` that was fitted to `frame`.

    The effects of numbers that change with time are given at `times`.
    """
    encoder = covariates_of(model).encoder
    cohort = fitted_of(model).study.cohort.observed()
    times = np.unique(np.minimum(times, cohort.time.max()))
    curved = _curved_variables(encoder)

    ratios = _single_ratios(model, encoder, curved)
    curves = [_ratios_over_values(model, name, times, cohort, suppress) for name in curved]
    suppressed = []
    if suppress.least:
        design = encoder(frame)[cohort.rows]
        suppressed = _columns_of_few_patients(encoder, design, cohort, suppress)
    for level in _ratios_of_smoothed_levels(model, times[-1], cohort, suppress):
        # Several rows are a curve over time. One row is a single ratio.
        if len(level) > 1:
            curves.append(level)
            continue
        term = level["term"].item()
        ratios.loc[term, RATIO_COLUMNS] = level[RATIO_COLUMNS].iloc[0]
        if level["hazard_ratio"].hasnans:
            suppressed.append(term)

    is_suppressed = ratios.index.isin(suppressed)
    frames = {"regression": _suppress_rows(ratios.rename_axis("term"), is_suppressed, suppress)}
    if curves:
        effects = pd.concat(curves, ignore_index=True)
        keys = ["term", "value", "time"] if effects["time"].notna().any() else ["term", "value"]
        frames["effects"] = effects[keys + RATIO_COLUMNS]
    if encoder.smooths or encoder.random_terms:
        frames["penalised"] = _penalised_terms(model, encoder)
    if encoder.random_terms:
        frames["random_effects"] = _group_ratios(model, frame, cohort, suppress)
    return frames


def reference_levels(model: ExcessHazardRegression) -> list[str]:
    """Return text such as "stage: 1" for each factor that is coded against one of its levels."""
    encoder = covariates_of(model).encoder
    references = []
    for name in encoder.variables:
        columns = [encoder.names[k] for k in encoder.columns_of.get(str(name), ())]
        # formulaic names the columns of treatment contrasts as in "stage[T.2]".
        if not any("[T." in column for column in columns):
            continue
        without_column = [
            level
            for level in pd.unique(encoder.training[name])
            if not any(column.endswith(f"[T.{level}]") for column in columns)
        ]
        if len(without_column) == 1:
            references.append(f"{name}: {without_column[0]}")
    for smooth in encoder.smooths:
        if smooth.by is not None:
            references.append(f"{smooth.by}: {smooth.levels[0]}")
    return list(dict.fromkeys(references))


def drawn_levels(model: ExcessHazardRegression) -> list[str]:
    """Return text such as "sex: male": the level for which a smooth with `by` is drawn."""
    encoder = covariates_of(model).encoder
    factors = dict.fromkeys(smooth.by for smooth in encoder.smooths if smooth.by and smooth.inputs)
    return [f"{name}: {encoder.typical_patients()[name][0]}" for name in factors]


def _as_ratios(estimates: pd.DataFrame) -> pd.DataFrame:
    return estimates[["estimate", "lower", "upper"]].set_axis(RATIO_COLUMNS, axis=1)


def _curved_variables(encoder: DesignEncoder) -> dict[Hashable, list[str]]:
    """Return the numbers that enter by a spline, powers or a smooth, with their ordinary terms."""
    in_smooths = set(chain(*encoder.smooth_variables.values()))
    by_factors = {smooth.by for smooth in encoder.smooths}
    curved = {}
    for name in encoder.variables:
        if encoder.training[name].dtype.kind not in "fiu":
            continue
        mentions = re.compile(rf"(?<!\w){re.escape(str(name))}(?!\w)").search
        terms = [term for term in encoder.term_names if mentions(term)]
        # The parts of those terms that hold the variable, such as age and I(age**2).
        parts = {part for term in terms for part in term.split(":") if mentions(part)}
        column_names = [encoder.names[k] for term in terms for k in encoder.columns_of[term]]
        # A part is a number if it names a column by itself. A factor's columns add their levels.
        numeric_parts = parts & {part for column in column_names for part in column.split(":")}
        is_curved = len(numeric_parts) > 1 or any(CURVED_TERM.search(part) for part in parts)
        if is_curved or (name in in_smooths and name not in by_factors):
            curved[name] = terms
    return curved


def _single_ratios(
    model: ExcessHazardRegression, encoder: DesignEncoder, curved: dict[Hashable, list[str]]
) -> pd.DataFrame:
    """Return the rows of `summary` whose coefficient is the whole of an effect."""
    terms = [*chain(*curved.values()), *map(str, chain(*encoder.smooth_variables.values()))]
    partial_columns = {encoder.names[k] for term in terms for k in encoder.columns_of.get(term, ())}
    # The covariates' coefficients are the first rows of the summary.
    summary = model.summary.iloc[: len(model.hazard_ratios_)].drop(
        index=partial_columns, errors="ignore"
    )
    return summary.filter(regex=r"^(exp\(coef\)|p$)").set_axis([*RATIO_COLUMNS, "p"], axis=1)


def _ratios_over_values(
    model: ExcessHazardRegression, name: Any, times: Floats, cohort: Cohort, suppress: Suppression
) -> pd.DataFrame:
    """Return a number's hazard ratios from its 1st to its 99th centile.

    The range is narrower if its ends would reveal the values of only a few patients.
    """
    encoder = covariates_of(model).encoder
    tail = min(max(0.01, suppress.least / cohort.size), 0.5)
    low, high = weighted_quantiles(
        encoder.training[name][cohort.rows], [tail, 1 - tail], cohort.patients
    )
    values = np.unique(np.linspace(low, high, POINTS_PER_CURVE))
    curves = []
    for time in times if encoder.in_time_smooth(name) else [None]:
        ratios = _as_ratios(model.hazard_ratio_at_values(name, values, time=time))
        curve = ratios.rename_axis("value").reset_index()
        curves.append(curve.assign(term=str(name), time=np.nan if time is None else time))
    frame = pd.concat(curves)
    return frame.iloc[:0] if suppress.hides(cohort.size) else frame


def _ratios_of_smoothed_levels(
    model: ExcessHazardRegression, until: float, cohort: Cohort, suppress: Suppression
) -> list[pd.DataFrame]:
    """Return each level of a smooth's factor against the first: over time, or else in one row."""
    covariates = covariates_of(model)
    frames, seen = [], []
    for label, comparison in covariates.smooth_comparisons().items():
        is_number = label == str(comparison.variable)
        if is_number or comparison in seen:  # a level can have two names
            continue
        seen.append(comparison)
        over_time = covariates.encoder.in_time_smooth(comparison.variable)
        if over_time:
            times = np.linspace(0, until, POINTS_PER_CURVE + 1)[1:]
        else:
            times = np.array([covariates.median_death_time])
        ratios = _as_ratios(model.hazard_ratio_at_times(label, times)).reset_index(drop=True)
        values = covariates.encoder.training[comparison.variable][cohort.rows]
        levels = comparison.value, comparison.reference
        if any(suppress.hides_group(cohort.take(values == level)) for level in levels):
            ratios[:] = np.nan
        frames.append(ratios.assign(term=label, value=np.nan, time=times if over_time else np.nan))
    return frames


def _penalised_terms(model: ExcessHazardRegression, encoder: DesignEncoder) -> pd.DataFrame:
    """Return each term's effective degrees of freedom, and a random effect's standard deviation."""
    frame = model.summary[["edf"]].dropna().rename_axis("term")
    if encoder.random_terms:
        sd = _as_ratios(model.random_sd_).set_axis(["sd", "sd_lower", "sd_upper"], axis=1)
        frame = frame.join(sd.set_axis([term.name for term in encoder.random_terms]))
    return frame.reset_index()


def _group_ratios(
    model: ExcessHazardRegression, frame: pd.DataFrame, cohort: Cohort, suppress: Suppression
) -> pd.DataFrame:
    """Return the hazard ratio of each group of each random effect."""
    is_suppressed = []
    if suppress.least:
        for term in covariates_of(model).encoder.random_terms:
            # A term numbers its groups from 1.
            codes = term(frame, quiet=True)[cohort.rows] - 1
            for code in range(len(term.levels)):
                is_suppressed.append(suppress.hides_group(cohort.take(codes == code)))
    ratios = _as_ratios(model.random_effects_).apply(np.exp).rename_axis(["term", "level"])
    return _suppress_rows(ratios, is_suppressed, suppress)


def _columns_of_few_patients(
    encoder: DesignEncoder, design: Floats, cohort: Cohort, suppress: Suppression
) -> list[str]:
    """Return the design's columns whose ratio rests on a level with too few patients to show."""

    def is_few(rows: Bools) -> bool:
        return suppress.hides_group(cohort.take(rows))

    names = []
    for term in encoder.term_names:
        places = encoder.columns_of[term]
        few_in_reference = len(places) > 1 and is_few(
            np.count_nonzero(design[:, places], axis=1) == 0
        )
        for k in places:
            column = design[:, k]
            values = np.unique(column)
            # A column with two values is a factor, however they are coded.
            few_in_a_level = len(values) == 2 and any(is_few(column == value) for value in values)
            if few_in_reference or few_in_a_level or is_few(column != 0):
                names.append(encoder.names[k])
    return names


def _suppress_rows(
    frame: pd.DataFrame, is_suppressed: ArrayLike, suppress: Suppression
) -> pd.DataFrame:
    """Blank these rows and give the reason, if suppression is on. The index becomes columns."""
    if suppress.least:
        frame = frame.copy()
        frame.loc[is_suppressed] = np.nan
        frame["reason"] = np.where(is_suppressed, suppress.group_reason, "")
    return frame.reset_index()
