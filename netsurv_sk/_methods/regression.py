"""Regression on the excess hazard, by penalised maximum likelihood."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from netsurv_sk._cohort import DISEASE, Cohort
from netsurv_sk._copulas.base import Copula
from netsurv_sk._core.arrays import Bools, Floats
from netsurv_sk._core.blas import one_blas_thread
from netsurv_sk._core.errors import InputError, listing
from netsurv_sk._core.units import ROUNDING
from netsurv_sk._curves.curve import Note
from netsurv_sk._curves.models.mean import ModelCurve
from netsurv_sk._likelihood.baselines import Spline, Steps
from netsurv_sk._likelihood.fit import Fit, Task, fit_model
from netsurv_sk._likelihood.groups import Grouped
from netsurv_sk._likelihood.knots import death_centiles, death_quantiles
from netsurv_sk._likelihood.linear import CONSTANT, Layout, Linear, Smooth
from netsurv_sk._likelihood.margins import Margin, margin_of
from netsurv_sk._likelihood.proportional import OnBasis, Weibull
from netsurv_sk._likelihood.royston_parmar import LogSpline, RoystonParmar
from netsurv_sk._likelihood.scaling import Scaling
from netsurv_sk._likelihood.smoothed import Smoothed
from netsurv_sk._methods.method import Method, case_mix
from netsurv_sk._methods.model_checks import ChiSquared, against, negative_hazard, not_level, wald

BASELINES = "spline", "piecewise", "weibull", "royston-parmar"
DEATHS_PER_INTERVAL, MOST_INTERVALS = 50, 4
SURVIVORS_ONLY = (
    "With late entry, the fitted rows leave out those who died before entering, so their mean net "
    "survival is too high. Give `standardized` the patients as diagnosed, as `X`."
)


@dataclass(frozen=True, eq=False)
class DesignCohort(Cohort):
    """A cohort whose covariates follow its rows into each group."""

    design: Floats = field(kw_only=True)

    @classmethod
    def of(cls, cohort: Cohort, design: Floats) -> Self:
        """It keeps what was worked out from the times."""
        made = cls(
            cohort.time, cohort.event, cohort.population, cohort.frequency_weight, design=design
        )
        return made.but(**vars(cohort))


@dataclass(frozen=True)
class Regression(Method):
    baseline: str = "spline"
    breakpoints: Floats | None = None
    df: int | None = None
    time_varying_df: int | None = None
    cure: bool = False
    ridge: float = 0.0
    lasso: float = 0.0
    robust: bool = False
    copula: Copula | None = None
    learns_factor: bool = False
    layout: Layout = Layout()  # noqa: RUF009
    problems: Sequence[str] = ()  # what was noticed in the covariates
    cautions: Sequence[str] = ()  # likewise, but casting no doubt on the curve

    @one_blas_thread()
    def task(self, cohort: Cohort) -> Task:
        assert isinstance(cohort, DesignCohort)
        scaling = self.layout.scaling(cohort.design, cohort.weight, self.ridge > 0)
        linear, groups = self.model(cohort, scaling), self.layout.groups
        model = Grouped(linear, groups) if groups else linear
        options = self.ridge, self.lasso, self.robust, self.learns_factor
        return Task(model, cohort, cohort.design, self.copula, *options)

    @one_blas_thread()
    def curve(self, cohort: Cohort, times: Floats) -> ModelCurve:
        fit = fit_model(task := self.task(cohort))
        model, plain = task.model.core, self.layout.names[: self.layout.plain]
        assert isinstance(model, Linear)
        fit.problems[:0] = *model.scaling.problems(plain), *self.problems
        fit.problems.extend(self._unused(cohort, model))
        fit.cautions.extend(self.cautions)
        if isinstance(model, RoystonParmar):
            fit.cautions.extend(negative_hazard(fit))
        if self.cure:  # it levels off by construction, so ask the model that need not
            free = replace(self, cure=False, breakpoints=self._knots(cohort, self.df)[1:-1])
            twin = ModelCurve(fit_model(free.task(cohort)), np.ones(len(cohort), dtype=bool))
            fit.cautions.extend(not_level(twin, 2 * cohort.time.max()))
        if not (model.scaling.kept or self.layout.groups or np.ptp(task.design[:, -1])):
            return ModelCurve(fit)
        return mean_curve(fit)

    def varying(self, columns: list[int]) -> Self:
        """With these columns' effects varying with time too."""
        return replace(self, layout=self.layout._replace(varying=[*self.layout.varying, *columns]))

    def no_effects(self, fit: Fit) -> ChiSquared:
        """The test that no covariate matters; strata, the offset and a smooth of time stay."""
        count, layout = self.layout.strata, self.layout
        knots = [each.time_knots for each in layout.smooths if each.time_knots]
        time = [Smooth("s(_t)", [CONSTANT], np.empty((0, 1)), k) for k in knots[:1]]
        null = replace(self, layout=Layout(layout.names[:count], (), count, time))
        if not fit.task.sandwich:
            design = fit.task.design[:, [*range(count), -1]]
            return against(fit_model(null.task(fit.task.cohort.but(design=design))), fit)
        if time and not any(
            each.time_knots and CONSTANT in each.columns for each in layout.smooths
        ):
            # Each level has its own smooth of time, and only what they do not share is an effect.
            shared = replace(self, layout=layout._replace(smooths=[*time, *layout.smooths]))
            fit = fit_model(shared.task(fit.task.cohort))
        # What moves one patient's hazard as it moves another's of the stratum is no effect.
        design, model = fit.task.design, fit.task.model.core
        assert isinstance(model, Linear)
        factors = model.moves(design[:: 1 + len(design) // 5000]).factors
        strata = np.flatnonzero((model.owners > 0) & (model.owners <= model.strata))
        moving = np.ones(len(fit.params), dtype=bool)
        moving[: len(model.names)] = (model.owners > 0) | (np.ptp(factors, axis=0) > 0)
        moving[strata] = False
        return wald(fit, np.flatnonzero(moving))

    def constant_effects(self, fit: Fit, terms: list[list[int]]) -> list[ChiSquared]:
        """For each term's columns, the test against an effect that varies with time.

        Smooths stay as smooth as they were fitted.
        """
        plain, cohort, tests = replace(self, ridge=0.0, lasso=0.0), fit.task.cohort, []
        shrunk = self.ridge or self.lasso
        null = fit_model(plain.task(cohort)._replace(logs=fit.logs)) if shrunk else fit
        known = dict(zip(null.task.model.names, null.params, strict=True))
        for columns in terms:
            task = plain.varying(columns).task(cohort)._replace(logs=fit.logs)
            wider = fit_model(task, np.array([known.get(name, 0.0) for name in task.model.names]))
            added = np.flatnonzero([name not in known for name in task.model.names])
            if not len(added):
                raise InputError("A baseline of one interval has no form for a varying effect.")
            tests.append(wald(wider, added) if task.sandwich else against(null, wider, held=True))
        return tests

    def model(self, cohort: Cohort, scaling: Scaling) -> Linear:
        per_year = cohort.population.per_year
        if self.baseline == "weibull":
            return Weibull(self.layout, scaling)
        if self.baseline == "royston-parmar":
            knots, effects = self._knots(cohort, self.df) / per_year, None
            if self.time_varying_df is not None:
                own = replace(self, breakpoints=None)._knots(cohort, self.time_varying_df)
                if not np.array_equal(own / per_year, knots):
                    effects = LogSpline(own / per_year, self.cure, per_year)
            spline = LogSpline(knots, self.cure, per_year)
            return RoystonParmar(self.layout, scaling, spline, effects)
        count, timed = self.df or _intervals(cohort), self._timed(cohort)
        quantiles = death_quantiles(cohort, np.append(0.1, np.arange(1, count) / count))
        inner, end = quantiles[1:], cohort.time.max() / per_year
        if self.breakpoints is not None:
            inner = self.breakpoints / per_year
        inner = np.unique(inner[(inner > 0) & (inner * (1 + ROUNDING) < end)])
        if self.baseline == "piecewise":
            return OnBasis(self.layout, scaling, Steps(inner, end, per_year))
        if not timed:
            return OnBasis(self.layout, scaling, Spline(inner, end, quantiles[0], per_year))
        margins, shift = list({len(m.knots): m for m in timed.values()}.values()), quantiles[0]
        if not (self.layout.varying or self.layout.strata):  # so the spline only sets the nodes
            inner, shift = inner[:0], min(margin.knots[1] for margin in margins)
        smooths = [
            each._replace(time_knots=len(timed[each.name].knots)) if each.time_knots else each
            for each in self.layout.smooths
        ]
        basis = Spline(inner, end, shift, per_year, margins)
        return Smoothed(self.layout._replace(smooths=smooths), scaling, basis)

    def _timed(self, cohort: Cohort) -> dict[str, Margin]:
        """The spline in time of each smooth that has one."""
        timed = [each for each in self.layout.smooths if each.time_knots]
        years = np.unique(cohort.time) / cohort.population.per_year if timed else np.empty(0)
        return {
            each.name: margin_of(years, each.time_knots, each.insists, f"Time in {each.name}")
            for each in timed
        }

    def _knots(self, cohort: Cohort, df: int | None) -> Floats:
        """Royston and Parmar's, in the time unit. A cure model's last inner one is at 95%."""
        even = _intervals(cohort) if df is None else df - self.cure
        shares = [0, 100, *np.floor(100 * np.arange(1, even) / even + 0.5), *[95] * self.cure]
        first, last, *inner = death_centiles(cohort, np.array(shares)) * cohort.population.per_year
        if self.cure:
            # The excess hazard is 0 at the last knot, so a death there must have another cause.
            sure = cohort.population.hazard(cohort.time) == 0
            sure |= False if cohort.cause is None else cohort.cause == DISEASE
            last = max(last, 1.05 * cohort.time[sure & cohort.event].max(initial=0))
        chosen = np.array(inner) if self.breakpoints is None else self.breakpoints
        inside = (chosen > first * (1 + ROUNDING)) & (chosen * (1 + ROUNDING) < last)
        knots = np.unique([first, *chosen[inside], last])
        if len(knots) < 2 + self.cure:
            raise InputError(
                "The deaths fall at too few distinct times for this spline's knots. Use "
                "baseline='piecewise', or give breakpoints between the first and the last death."
            )
        return knots

    def _unused(self, cohort: Cohort, model: Linear) -> list[str]:
        if self.breakpoints is None and model.has_baseline:
            asked, got = self.df or 0, np.count_nonzero(model.owners == 0) - 1
            got += self.cure or self.baseline == "piecewise"
            tied = f"Tied times of death make some knots coincide, so df is {got}, not {asked}."
            return [tied] if got < asked else []
        if self.breakpoints is None:
            return []
        points, where = self.breakpoints, "past the end of follow-up"
        unused = points[points > cohort.time.max() * (1 + ROUNDING)]
        if isinstance(model, RoystonParmar):
            first, last = self._knots(cohort, None)[[0, -1]]
            unused = points[(points * (1 + ROUNDING) < first) | (points > last * (1 + ROUNDING))]
            where = "outside the times of death"
        unit = cohort.population.time_unit
        text = f"The breakpoints {listing(unused)} ({unit}) are {where}, and unused."
        return [text] if len(unused) else []


def mean_curve(fit: Fit) -> ModelCurve:
    """The mean over the fitted patients."""
    mix, remarks = averaged_over(fit.task.cohort)
    curve = ModelCurve(fit, mix)
    curve.remarks = remarks
    return curve


def averaged_over(cohort: Cohort) -> tuple[Bools, list[Note]]:
    """The rows whose mean is a model's own curve, and what is to be said of them."""
    if not (mix := case_mix(cohort) > 0).any():  # hazard ratios need no mean, so the fit goes on
        text = "Nobody was diagnosed in the period, so the mean is over earlier years' survivors."
        return cohort.earliest, [Note(0.0, text, at_fit=False)]
    late = cohort.entry is not None and cohort.opens is None and bool(cohort.entry[mix].any())
    return mix, [Note(0.0, SURVIVORS_ONLY, at_fit=False)] * late


def _intervals(cohort: Cohort) -> int:
    return min(
        max(int(cohort.frequency_weight @ cohort.event) // DEATHS_PER_INTERVAL, 1), MOST_INTERVALS
    )
