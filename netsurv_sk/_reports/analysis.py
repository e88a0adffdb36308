"""The tables of a report, all from one reading of the patients."""

import inspect
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc, chdtri

from netsurv_sk._analyses.factors import at_factor, read_factors
from netsurv_sk._analyses.funnel import ADDED, against_whole
from netsurv_sk._analyses.groups import Request, survival_table, tabulate
from netsurv_sk._analyses.logrank import Comparison
from netsurv_sk._analyses.periods import groups_of
from netsurv_sk._analyses.results import check_group_names
from netsurv_sk._analyses.tipping import joint_tipping_points, tipping_points
from netsurv_sk._core.caching import cached_property
from netsurv_sk._core.errors import InputError, listing
from netsurv_sk._core.units import ROUNDING
from netsurv_sk._curves.display import Display
from netsurv_sk._fitters.models.regression import ExcessHazardRegression
from netsurv_sk._fitters.nonparametric.life_table import LifeTableFitter, life_table_frame
from netsurv_sk._fitters.nonparametric.standardized import AgeStandardized
from netsurv_sk._fitters.study import Study
from netsurv_sk._fitters.unwrap import fit_to, read_for, study_of
from netsurv_sk._intake.coarse import dies_in_middles
from netsurv_sk._intake.patients import Patients
from netsurv_sk._kernels.copula.cases import Case
from netsurv_sk._likelihood.splines import death_quantiles
from netsurv_sk._plots.axes import grouped
from netsurv_sk._reports.contents import group_columns
from netsurv_sk._reports.regression import regression_tables


class Assumed(NamedTuple):
    """What sets one part of a table apart from the others. None has no column."""

    rate_factor: float | None
    tau: float | None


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
    funnel: Any = None
    rate_factors: Any = None

    def __post_init__(self) -> None:
        call = inspect.signature(survival_table).bind(
            self.estimator, *self.data, times=self.times, **self.options
        )
        call.apply_defaults()
        self.patients = read_for(self.estimator, call.arguments)
        self.request = request = Request.of(call.arguments)
        self.scaled: dict[float | None, Patients] = {None: self.patients}
        if self.rate_factors is not None:
            factors = read_factors(self.rate_factors, self.estimator, self.patients)
            self.scaled = {factor: at_factor(self.patients, factor) for factor in factors.tolist()}
        self.groups = {
            Assumed(factor, tau): groups_of(each, patients, request.by, request.trend)
            for factor, patients in self.scaled.items()
            for tau, each in self.estimators.items()
        }
        self.studies = {assumed: groups.study for assumed, groups in self.groups.items()}
        self.study, names = next(iter(self.studies.values())), [column.name for column in self.by]
        if self.funnel is not None and not (np.isscalar(self.funnel) and self.funnel in names):
            raise InputError(
                f"The funnel's units must be a column of groups ({listing(names) or 'none'}).",
                "Name it in both {by} and {funnel}.",
                "funnel",
            )

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        tables = {"survival": self._survival[0]}
        if self.funnel is not None:
            tables["funnel"] = self._funnels(tables["survival"])
        if self.life_table is not None:
            tables["life_table"] = self._stacked(map(self._life_tables, self.groups), "start")
        if self.logrank is not None:
            tables["logrank"] = self._stacked(map(self._logrank, self.studies.values()), "time")
            if len(self.scaled) > 1:
                tables["tipping_points"] = self._tipping_points(tables["logrank"])
        if self.formula is not None:
            frame, suppress = self.patients.rows.frame, self.request.suppress
            each = [
                regression_tables(model, frame, self.request.times, suppress)
                for model in self.models
            ]
            tables |= {name: self._stacked((own[name] for own in each), "term") for name in each[0]}
        return tables

    def curves(self) -> pd.DataFrame:
        """The survival table at enough times to draw it."""
        times = self._survival[1].table_times(self.request.given or 0, self.request.times[-1])
        return self._tabulate(self.request._replace(times=np.unique(times), crude=False))[0]

    @property
    def by_period_analysis(self) -> bool:
        """Whether a trend ends with one."""
        return (
            "period" in next(iter(self.groups.values())).approaches
            and self.request.trend is not None
        )

    @property
    def estimator(self) -> Any:
        return next(iter(self.estimators.values()))

    @property
    def unstandardized(self) -> Any:
        standardized = isinstance(self.estimator, AgeStandardized)
        return self.estimator.estimator if standardized else self.estimator

    @cached_property
    def life_table(self) -> Study | None:
        """The estimator's without any standardisation, if it makes a life table."""
        fitter = self.unstandardized
        return study_of(fitter, self.patients) if isinstance(fitter, LifeTableFitter) else None

    @cached_property
    def by(self) -> list[pd.Series]:
        by = self.request.by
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

    @cached_property
    def model(self) -> dict[str, Any]:
        """The regression's options. Whole years show no shape within a year, so it has none."""
        cohort = self.study.cohort
        if "baseline" in self.model_options or not dies_in_middles(cohort):
            return {"baseline": "spline"} | self.model_options
        years = np.ceil(death_quantiles(cohort.observed(), np.linspace(0.1, 0.9, 9)))
        cuts = np.unique(years) * cohort.population.per_year
        own = {"breakpoints": cuts[cuts < cohort.time[cohort.event].max()].tolist()}
        return {"baseline": "piecewise"} | (self.model_options or own)

    @cached_property
    def models(self) -> list[Any]:
        """The regression, fitted under each assumption."""
        return list(map(self._regression, self.studies))

    def _stacked(self, tables: Iterable[pd.DataFrame], before: str) -> pd.DataFrame:
        """One table from those under each assumption."""
        tables = list(tables)
        for assumed, table in zip(self.studies, tables, strict=True):
            for name, value in zip(Assumed._fields, assumed, strict=True):
                if value is not None:
                    check_group_names(table.columns, [name], "by")
                    table.insert(table.columns.get_loc(before), name, value)
        return pd.concat(tables, ignore_index=True)

    @cached_property
    def _survival(self) -> tuple[pd.DataFrame, Display]:
        return self._tabulate(self.request)

    def _tabulate(self, request: Request) -> tuple[pd.DataFrame, Display]:
        each = [tabulate(groups, request) for groups in self.groups.values()]
        return self._stacked((table for table, _ in each), "time"), each[0][1]

    def _funnels(self, table: pd.DataFrame) -> pd.DataFrame:
        """The units are compared at each time, within the other groups."""
        groups = group_columns("survival", table)
        check_group_names(groups, ADDED, "by")
        others = [name for name in groups if name != self.funnel]
        units = pd.concat(against_whole(rows) for _, rows in grouped(table, [*others, "time"]))
        shown = [*groups, "time", "net_survival", "lower", "upper", *ADDED, "unreliable"]
        return units[shown + ["approach"] * (self.request.trend is not None)].reset_index(drop=True)

    def _life_tables(self, assumed: Assumed) -> pd.DataFrame:
        study, groups, suppress = self.life_table, self.groups[assumed], self.request.suppress
        assert study is not None
        times, cohorts = self.request.times, [cohort.observed() for cohort in groups.cohorts]
        frames = {
            g: life_table_frame(study.method.curve(cohort, times), study.interval)
            for g, cohort in enumerate(cohorts)
            if len(cohort) and not suppress.hides_group(cohort)
        }
        if not frames:
            return groups.repeated(0).assign(start=np.empty(0))
        table = pd.concat(frames.values()).reset_index()
        table.insert(0, "start", table.pop("start"))
        check_group_names(groups.keys.columns, table.columns, "by")
        if suppress.least:
            table = suppress.columns(table)[0]
        keys = groups.repeated([len(frames.get(g, ())) for g in range(len(cohorts))])
        table = pd.concat([keys, table], axis=1)
        return table[table["start"] < times[-1] * (1 - ROUNDING)].reset_index(drop=True)

    def _logrank(self, study: Study) -> pd.DataFrame:
        (groups, strata), times = self.compared, self.request.times
        comparison = Comparison.after(study, self.patients.rows, groups, strata, times)
        statistics, freedom = (
            comparison.statistics([Case(study.method.copula)])[0],
            len(comparison.labels) - 1,
        )
        facts = {
            "chi_squared": statistics,
            "degrees_of_freedom": freedom,
            "p": chdtrc(freedom, statistics),
        }
        return pd.DataFrame({"time": times} | facts)

    def _tipping_points(self, tests: pd.DataFrame) -> pd.DataFrame:
        varied = group_columns("logrank", tests)
        border = chdtri(tests["degrees_of_freedom"].iloc[0], self.study.alpha)
        margins = (
            tests.pivot(index=varied, columns="time", values="chi_squared") ** 0.5 - border**0.5
        )
        found = joint_tipping_points(margins) if "tau" in varied else tipping_points(margins)
        return found.rename(columns={"horizon": "time"})

    def _regression(self, assumed: Assumed) -> Any:
        study, patients = self.studies[assumed], self.scaled[assumed.rate_factor]
        shared: dict[str, Any] = {
            "copula": study.method.copula,
            "robust": study.method.robust,
            "alpha": study.alpha,
        }
        return fit_to(ExcessHazardRegression(self.formula, **shared | self.model), patients)
