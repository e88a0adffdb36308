"""The tables of a report."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from netsurv_sk._analyses.groups import survival_table
from netsurv_sk._analyses.logrank import net_logrank_test
from netsurv_sk._analyses.shapes import check_group_names
from netsurv_sk._core.arrays import Floats
from netsurv_sk._core.errors import InputError
from netsurv_sk._core.units import ROUNDING
from netsurv_sk._fitters.life_table import life_table_frame
from netsurv_sk._fitters.regression import ExcessHazardRegression
from netsurv_sk._fitters.standardized import AgeStandardized
from netsurv_sk._fitters.study import Study
from netsurv_sk._fitters.survival import study_of
from netsurv_sk._intake.cohort import Patients
from netsurv_sk._intake.times import read_times
from netsurv_sk._methods.robust import Robust

DESIGN = ("entry", "weights", "sampling_weights", "cluster", "period")
CURVE_POINTS = 121


@dataclass
class Analysis:
    """The arguments of `survival_report`. Several `estimators` are keyed by their τ."""

    estimators: Mapping[float | None, Any]
    data: tuple[Any, Any, Any]  # durations, events and covariates
    times: Any
    options: dict[str, Any]  # of `survival_table`
    logrank: Any = None
    formula: str | None = None
    model_options: dict[str, Any] = field(default_factory=dict)

    def tables(self) -> dict[str, pd.DataFrame]:
        tables = {"survival": self._survival(self.times, self.options)}
        if self.study.breaks is not None:
            tables["life_table"] = self._life_table()
        if self.logrank is not None:
            tables["logrank"] = self._by_tau(self._logrank, "time")
        if self.formula is not None:
            tables["regression"] = self._by_tau(self._regression, "term")
        return tables

    def curves(self) -> pd.DataFrame:
        """The survival table at enough times to draw it."""
        first, last, breaks = self.options.get("given") or 0, self.horizons[-1], self.study.breaks
        times = np.linspace(first, last, CURVE_POINTS)
        if breaks is not None:
            times = np.append(breaks[(first < breaks) & (breaks < last)], [first, last])
        return self._survival(times, self.options | {"crude": False})

    @cached_property
    def horizons(self) -> Floats:
        return read_times(self.times)

    @property
    def estimator(self) -> Any:
        return next(iter(self.estimators.values()))

    @property
    def unstandardized(self) -> Any:
        standardized = isinstance(self.estimator, AgeStandardized)
        return self.estimator.estimator if standardized else self.estimator

    @cached_property
    def patients(self) -> Patients:
        durations, events, covariates = self.data
        cause = self.options.get("cause")
        return Patients(covariates, durations, events, cause=cause, **self._design)

    @cached_property
    def study(self) -> Study:
        return study_of(self.estimator, self.patients)

    @cached_property
    def by(self) -> list[pd.Series]:
        by = self.options.get("by")
        return [] if by is None else self.patients.rows.columns(by, "by")

    @cached_property
    def compared(self) -> tuple[list[pd.Series], list[pd.Series]]:
        """The log-rank test's groups, and the other `by` columns, which are its strata."""
        groups = self.by
        if self.logrank is not True:
            groups = self.patients.rows.columns(self.logrank, "logrank")
        if not groups:
            raise InputError("The test has no groups.", "Name them in {logrank} or {by}.")
        return groups, [c for c in self.by if c.name not in [group.name for group in groups]]

    @property
    def _design(self) -> dict[str, Any]:
        return {name: self.options.get(name) for name in DESIGN}

    def _by_tau(self, make: Callable[[Any], pd.DataFrame], before: str) -> pd.DataFrame:
        tables = []
        for tau, estimator in self.estimators.items():
            tables.append(table := make(estimator))
            if tau is not None:
                check_group_names(table.columns, ["tau"], "by")
                table.insert(table.columns.get_loc(before), "tau", tau)
        return pd.concat(tables, ignore_index=True)

    def _survival(self, times: Any, options: dict[str, Any]) -> pd.DataFrame:
        return self._by_tau(lambda e: survival_table(e, *self.data, times=times, **options), "time")

    def _life_table(self) -> pd.DataFrame:
        """Each group's own, without any standardisation."""
        limits = self.study.limits
        study = study_of(self.unstandardized, self.patients.limited(*limits))
        labels, members = self.patients.rows.groups(self.by or None, "by")
        cohorts = [study.cohort.take(rows).observed() for rows in members]
        frames = [
            life_table_frame(study.method.curve(cohort, self.horizons), study.interval)
            for cohort in cohorts
            if len(cohort)
        ]
        keys = labels[[len(cohort) > 0 for cohort in cohorts]].repeat(list(map(len, frames)))
        table = pd.concat(frames).reset_index()
        table.insert(0, "start", table.pop("start"))
        if self.by:
            check_group_names(keys.names, table.columns, "by")
            table = pd.concat([keys.to_frame(index=False), table], axis=1)
        return table[table["start"] < self.horizons[-1] * (1 - ROUNDING)].reset_index(drop=True)

    def _shared(self, estimator: Any) -> dict[str, Any]:
        """What a test or a model takes over from the estimator."""
        study = self.study
        age, time = (limit if limit < np.inf else None for limit in study.limits)
        copula = getattr(getattr(estimator, "estimator", estimator), "copula", None)
        return {"rate_table": study.rate_table, "copula": copula, "max_age": age, "max_time": time}

    def _logrank(self, estimator: Any) -> pd.DataFrame:
        (groups, strata), method = self.compared, self.study.method
        bands = method.strata(self.study.cohort)
        durations, events, covariates = self.data
        result = net_logrank_test(
            durations,
            events,
            covariates,
            groups,
            strata=[*strata, *([] if bands is None else [bands])] or None,
            horizon=self.horizons,
            variance="influence" if isinstance(method, Robust) else "plug-in",
            **self._shared(estimator),
            **self._design,
        )
        facts = result.test_statistic, result.degrees_of_freedom, result.p_value
        names = "time", "chi_squared", "degrees_of_freedom", "p"
        return pd.DataFrame(dict(zip(names, (self.horizons, *facts), strict=True)))

    def _regression(self, estimator: Any) -> pd.DataFrame:
        robust, alpha = isinstance(self.study.method, Robust), self.study.interval.alpha
        options = self._shared(estimator) | self.model_options
        model = ExcessHazardRegression(self.formula, robust=robust, alpha=alpha, **options)
        model.fit(*self.data, **self._design)
        summary = model.summary.iloc[: len(model.hazard_ratios_)]
        columns = summary.filter(regex=r"^(exp\(coef\)|p$)")
        table = columns.set_axis(["hazard_ratio", "lower", "upper", "p"], axis=1)
        return table.rename_axis("term").reset_index()
