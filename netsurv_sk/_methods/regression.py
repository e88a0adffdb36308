"""Regression: the excess hazard is baseline(t) · exp(x·β), by penalised maximum likelihood."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from netsurv_sk._cohort import Cohort
from netsurv_sk._copulas.base import Copula
from netsurv_sk._core.arrays import Floats
from netsurv_sk._core.errors import InputError, listing
from netsurv_sk._core.units import ROUNDING
from netsurv_sk._curves.curve import Note
from netsurv_sk._curves.regression import RegressionCurve
from netsurv_sk._likelihood.baselines import Spline, Steps
from netsurv_sk._likelihood.fit import death_quantiles, fit_model
from netsurv_sk._likelihood.proportional import LogLinear, OnBasis, Weibull
from netsurv_sk._likelihood.scaling import Scaling
from netsurv_sk._methods.method import Method, case_mix

DEATHS_PER_INTERVAL, MOST_INTERVALS = 50, 4
SURVIVORS_ONLY = (
    "With late entry, the fitted rows leave out those who died before entering, so their mean net "
    "survival is too high. Give standardized_survival the patients as diagnosed."
)


@dataclass(frozen=True, eq=False)
class DesignCohort(Cohort):
    """A cohort whose covariates follow its rows into each group."""

    design: Floats = field(kw_only=True)


@dataclass(frozen=True)
class Regression(Method):
    baseline: str
    breakpoints: Floats | None
    penalizer: float
    copula: Copula | None = None
    names: Sequence[str] = ()  # of the design's columns
    varying: Sequence[int] = ()  # the columns whose effect varies with time
    problems: Sequence[str] = ()  # what was noticed in the covariates

    def curve(self, cohort: Cohort, times: Floats) -> RegressionCurve:
        assert isinstance(cohort, DesignCohort)
        scaling = Scaling(cohort.design, cohort.count, keep_collinear=self.penalizer > 0)
        model = self._model(cohort, scaling.kept)
        penalty = np.full(len(model.names), self.penalizer * cohort.count.sum())
        penalty[model.baseline_params] = 0
        fit = fit_model(model, cohort, scaling(cohort.design), self.copula, penalty)
        problems = [*scaling.problems(self.names), *self.problems, *self._unused(cohort)]
        curve = RegressionCurve(
            model, fit._replace(problems=problems + fit.problems), cohort, scaling
        )
        if not scaling.kept:
            return curve
        if not (weight := case_mix(cohort)).any():
            raise InputError("Nobody was diagnosed in the period, to average the model over.")
        if cohort.entry is not None and cohort.opens is None:
            curve.remarks = [Note(0.0, SURVIVORS_ONLY, at_fit=False)]
        return curve.over(cohort.design, weight)

    def _model(self, cohort: Cohort, kept: list[int]) -> LogLinear:
        columns = [self.names[k] for k in kept]
        varying = [place for place, k in enumerate(kept) if k in self.varying]
        if self.baseline == "weibull":
            return Weibull(columns, varying)
        per_year = cohort.population.per_year
        count = min(int(cohort.count @ cohort.event) // DEATHS_PER_INTERVAL, MOST_INTERVALS)
        quantiles = death_quantiles(cohort, np.append(0.1, np.arange(1, count) / max(count, 1)))
        inner, end = quantiles[1:], cohort.time.max() / per_year
        if self.breakpoints is not None:
            inner = self.breakpoints / per_year
        inner = np.unique(inner[(inner > 0) & (inner * (1 + ROUNDING) < end)])
        if self.baseline == "piecewise":
            return OnBasis(columns, varying, Steps(inner, end, per_year))
        return OnBasis(columns, varying, Spline(inner, end, quantiles[0], per_year))

    def _unused(self, cohort: Cohort) -> list[str]:
        end = cohort.time.max() * (1 + ROUNDING)
        if self.breakpoints is None or not len(late := self.breakpoints[self.breakpoints > end]):
            return []
        unit = cohort.population.time_unit
        return [
            f"The breakpoints {listing(late)} ({unit}) are past the end of follow-up, and unused."
        ]
