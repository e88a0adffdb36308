"""The tables of a report, all computed from one reading of the patients.

A report may repeat everything under several assumptions: values of Kendall's τ, and factors on the
population's rates. Each table is then made under each of them, and the parts are joined, with a
column for each assumption that the user gave.

The τ is that of the copula between the times to death from the disease and from other causes.
"""

import inspect
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import chdtrc, chdtri

from netsurv_sk._analyses.arguments import Grouping
from netsurv_sk._analyses.factors import at_factor, read_factors
from netsurv_sk._analyses.funnel import FUNNEL_COLUMNS, against_whole
from netsurv_sk._analyses.groups import SurvivalTable, TableRequest, survival_table, tabulate
from netsurv_sk._analyses.logrank import GroupComparison
from netsurv_sk._analyses.periods import TableGroups, split_into_groups
from netsurv_sk._analyses.results import check_group_names
from netsurv_sk._analyses.suppression import Suppression
from netsurv_sk._analyses.tipping import joint_tipping_points, tipping_points
from netsurv_sk._columns.types import Column, FrameLike, Times
from netsurv_sk._core.caching import cached_property
from netsurv_sk._core.errors import InputError, listing
from netsurv_sk._core.units import ROUNDING
from netsurv_sk._fitters.models.regression import ExcessHazardRegression
from netsurv_sk._fitters.nonparametric.life_table import LifeTableFitter, life_table_frame
from netsurv_sk._fitters.nonparametric.standardized import AgeStandardized
from netsurv_sk._fitters.study import Study
from netsurv_sk._fitters.survival import SurvivalFitter
from netsurv_sk._fitters.unwrap import fit_to, read_for, study_of
from netsurv_sk._intake.coarse import dies_in_middles
from netsurv_sk._intake.patients import Patients
from netsurv_sk._intake.times import read_times
from netsurv_sk._likelihood.splines import death_quantiles
from netsurv_sk._plots.axes import grouped
from netsurv_sk._reports.contents import group_columns
from netsurv_sk._reports.regression import regression_tables


class Assumed(NamedTuple):
    """The assumptions of one part of a table. One that the user did not give is None."""

    rate_factor: float | None
    tau: float | None


class LogRankColumns(NamedTuple):
    """The columns whose groups the log-rank test compares, and those within which it does so."""

    groups: list[pd.Series]
    strata: list[pd.Series]


@dataclass
class Analysis:
    """The arguments of a report, and its tables, which are computed when first asked for.

    Attributes
    ----------
    estimators : mapping
        An estimator for each τ, or the one estimator under the key None.
    data : tuple
        The durations, the events and the covariates.
    options : dict
        Keyword arguments of `survival_table`.
    model_options : dict
        Keyword arguments of `ExcessHazardRegression`.
    times, logrank, formula, funnel, rate_factors
        As in `survival_report`.
    """

    estimators: Mapping[float | None, SurvivalFitter]
    data: tuple[Column, Column, FrameLike]
    times: Times
    options: dict[str, Any]
    logrank: bool | Grouping | None = None
    formula: str | None = None
    model_options: dict[str, Any] = field(default_factory=dict)
    funnel: Hashable | None = None
    rate_factors: ArrayLike | None = None

    def __post_init__(self) -> None:
        arguments = self._table_arguments()
        self.patients = read_for(self.estimator, arguments)
        self.request = TableRequest(
            times=read_times(self.times),
            by=arguments["by"],
            given=arguments["given"],
            crude=arguments["crude"],
            min_size=arguments["min_size"],
            trend=arguments["trend"],
            suppress=Suppression.of(arguments["suppress"]),
            n_jobs=arguments["n_jobs"],
            progress=arguments["progress"],
        ).checked_for(self.estimator)

        self.patients_by_factor: dict[float | None, Patients] = {None: self.patients}
        if self.rate_factors is not None:
            factors = read_factors(self.rate_factors, self.estimator, self.patients).tolist()
            self.patients_by_factor = {k: at_factor(self.patients, k) for k in factors}
        by, trend = self.request.by, self.request.trend
        self.groups = {
            Assumed(factor, tau): split_into_groups(estimator, patients, by, trend)
            for factor, patients in self.patients_by_factor.items()
            for tau, estimator in self.estimators.items()
        }
        self.studies = {assumed: groups.study for assumed, groups in self.groups.items()}
        # What does not depend on the assumptions is read from the first study.
        self.study = next(iter(self.studies.values()))
        self._check_funnel()

    def _table_arguments(self) -> dict[str, Any]:
        """Return every argument of `survival_table`, with its defaults. It refuses unknown ones."""
        call = inspect.signature(survival_table).bind(
            self.estimator, *self.data, times=self.times, **self.options
        )
        call.apply_defaults()
        return call.arguments

    def _check_funnel(self) -> None:
        """Refuse a `funnel` that does not name one of the group columns."""
        names = [column.name for column in self.by]
        if self.funnel is not None and not (np.isscalar(self.funnel) and self.funnel in names):
            raise InputError(
                f"The funnel's units must be a column of groups ({listing(names) or 'none'}).",
                "Name it in both {by} and {funnel}.",
                "funnel",
            )

    # What is analysed

    @property
    def estimator(self) -> SurvivalFitter:
        """The first estimator. The others differ from it only in τ."""
        return next(iter(self.estimators.values()))

    @property
    def is_standardized(self) -> bool:
        return isinstance(self.estimator, AgeStandardized)

    @property
    def unstandardized(self) -> SurvivalFitter:
        """The estimator within any standardisation."""
        estimator = self.estimator
        return estimator.estimator if isinstance(estimator, AgeStandardized) else estimator

    @property
    def has_trend(self) -> bool:
        return self.request.trend is not None

    @property
    def trend_has_period_analysis(self) -> bool:
        """Whether there is a trend whose latest period is a period analysis."""
        return self.has_trend and "period" in next(iter(self.groups.values())).approaches

    @cached_property
    def life_table_study(self) -> Study | None:
        """The study without any standardisation, if the estimator makes a life table."""
        fitter = self.unstandardized
        return study_of(fitter, self.patients) if isinstance(fitter, LifeTableFitter) else None

    @cached_property
    def by(self) -> list[pd.Series]:
        """The columns of the table's groups."""
        by = self.request.by
        return [] if by is None else self.patients.rows.columns(by, "by")

    @cached_property
    def logrank_columns(self) -> LogRankColumns:
        """The test's groups. The `by` columns that are not among them are its strata."""
        groups = self.by
        if self.logrank is not True:
            groups = self.patients.rows.columns(self.logrank, "logrank")
        if not groups:
            raise InputError("The test has no groups.", "Name them in {logrank} or {by}.")
        names = [column.name for column in groups]
        return LogRankColumns(groups, [column for column in self.by if column.name not in names])

    @cached_property
    def regression_options(self) -> dict[str, Any]:
        """The `model_options`, with a baseline that suits the data if they name none.

        That is a spline, unless follow-up is in whole years. Such data show no shape within a year,
        so the baseline is then piecewise constant, cut at the deaths' deciles rounded up to years.
        """
        cohort = self.study.cohort
        if "baseline" in self.model_options or not dies_in_middles(cohort):
            return {"baseline": "spline"} | self.model_options
        if self.model_options:
            return {"baseline": "piecewise"} | self.model_options
        deciles = death_quantiles(cohort.observed(), np.linspace(0.1, 0.9, 9))  # in years
        cuts = np.unique(np.ceil(deciles)) * cohort.population.per_year
        last_death = cohort.time[cohort.event].max()
        return {"baseline": "piecewise", "breakpoints": cuts[cuts < last_death].tolist()}

    @cached_property
    def models(self) -> list[ExcessHazardRegression]:
        """The regression, fitted under each assumption."""
        models = []
        for assumed, study in self.studies.items():
            as_in_table: dict[str, Any] = {
                "copula": study.method.copula,
                "robust": study.method.robust,
                "alpha": study.alpha,
            }
            model = ExcessHazardRegression(self.formula, **as_in_table | self.regression_options)
            models.append(fit_to(model, self.patients_by_factor[assumed.rate_factor]))
        return models

    # The tables

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The report's tables by their names, in the order in which it shows them."""
        tables = {"survival": self._survival.frame}
        if self.funnel is not None:
            tables["funnel"] = self._funnels(tables["survival"])
        if self.life_table_study is not None:
            study = self.life_table_study
            parts = [self._life_tables(study, groups) for groups in self.groups.values()]
            tables["life_table"] = self._joined(parts, before="start")
        if self.logrank is not None:
            parts = [self._logrank(study) for study in self.studies.values()]
            tables["logrank"] = self._joined(parts, before="time")
            if len(self.patients_by_factor) > 1:
                tables["tipping_points"] = self._tipping_points(tables["logrank"])
        if self.formula is not None:
            tables |= self._regression_tables()
        return tables

    def curves(self) -> pd.DataFrame:
        """Return the survival table at enough times to draw it."""
        start, stop = self.request.given or 0, self.request.times[-1]
        times = np.unique(self._survival.display.table_times(start, stop))
        return self._tabulate(self.request._replace(times=times, crude=False)).frame

    def _joined(self, parts: Iterable[pd.DataFrame], before: str) -> pd.DataFrame:
        """Join a table's `parts`, with their assumptions in new columns `before` the one named."""
        parts = list(parts)
        for assumed, part in zip(self.studies, parts, strict=True):
            for name, value in assumed._asdict().items():
                if value is not None:
                    check_group_names(part.columns, [name], "by")
                    part.insert(part.columns.get_loc(before), name, value)
        return pd.concat(parts, ignore_index=True)

    @cached_property
    def _survival(self) -> SurvivalTable:
        return self._tabulate(self.request)

    def _tabulate(self, request: TableRequest) -> SurvivalTable:
        """Return the survival table under all the assumptions."""
        parts = [tabulate(groups, request) for groups in self.groups.values()]
        frame = self._joined((part.frame for part in parts), before="time")
        return SurvivalTable(frame, parts[0].display)

    def _funnels(self, survival: pd.DataFrame) -> pd.DataFrame:
        """Compare the units of the `survival` table at each time, within the other groups."""
        by = group_columns("survival", survival)
        check_group_names(by, FUNNEL_COLUMNS, "by")
        others = [name for name in by if name != self.funnel]
        units = pd.concat(against_whole(rows) for _, rows in grouped(survival, [*others, "time"]))
        shown = [*by, "time", "net_survival", "lower", "upper", *FUNNEL_COLUMNS, "unreliable"]
        if self.has_trend:
            shown.append("approach")
        return units[shown].reset_index(drop=True)

    def _life_tables(self, study: Study, groups: TableGroups) -> pd.DataFrame:
        """Return the life tables up to the last time, of the groups that may be shown."""
        times, suppress = self.request.times, self.request.suppress
        cohorts = [cohort.observed() for cohort in groups.cohorts]
        frames = {
            g: life_table_frame(study.method.curve(cohort, times), study.interval)
            for g, cohort in enumerate(cohorts)
            if len(cohort) and not suppress.hides_group(cohort)
        }
        if not frames:
            return groups.repeated_keys(0).assign(start=np.empty(0))

        table = pd.concat(frames.values()).reset_index()
        table.insert(0, "start", table.pop("start"))
        check_group_names(groups.keys.columns, table.columns, "by")
        if suppress.least:
            table, _ = suppress.mask_counts(table)
        n_rows = [len(frames.get(g, ())) for g in range(len(cohorts))]
        table = pd.concat([groups.repeated_keys(n_rows), table], axis=1)
        return table[table["start"] < times[-1] * (1 - ROUNDING)].reset_index(drop=True)

    def _logrank(self, study: Study) -> pd.DataFrame:
        """Return the log-rank test up to each time, under the assumptions of one `study`."""
        groups, strata = self.logrank_columns
        times = self.request.times
        comparison = GroupComparison.of_study(study, self.patients.rows, groups, strata, times)
        (statistics,) = comparison.statistics(study.method.copula)
        return pd.DataFrame(
            {
                "time": times,
                "chi_squared": statistics,
                "degrees_of_freedom": comparison.degrees_of_freedom,
                "p": chdtrc(comparison.degrees_of_freedom, statistics),  # the upper tail of χ²
            }
        )

    def _tipping_points(self, tests: pd.DataFrame) -> pd.DataFrame:
        """Return the assumptions at which the log-rank `tests` turn significant, for each time."""
        varied = group_columns("logrank", tests)
        statistics = tests.pivot(index=varied, columns="time", values="chi_squared")
        critical = chdtri(tests["degrees_of_freedom"].iloc[0], self.study.alpha)
        # Positive where the test is significant. Tipping points interpolate its zeros, in √χ².
        margins = statistics**0.5 - critical**0.5
        points = joint_tipping_points(margins) if "tau" in varied else tipping_points(margins)
        return points.rename(columns={"horizon": "time"})

    def _regression_tables(self) -> dict[str, pd.DataFrame]:
        """Return the hazard ratios, and any tables of curved effects and penalised terms."""
        frame, request = self.patients.rows.frame, self.request
        by_model = [
            regression_tables(model, frame, request.times, request.suppress)
            for model in self.models
        ]
        return {
            name: self._joined((tables[name] for tables in by_model), before="term")
            for name in by_model[0]
        }
