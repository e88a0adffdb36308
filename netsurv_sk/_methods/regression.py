"""Regression on the excess hazard: from the user's options to a model, its fit and its tests.

The models themselves are in `_likelihood`. This module chooses one, places its knots, and adds
the warnings that depend on the options. Breakpoints are in the cohort's time unit, and the
models' knots in years.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, Self, TypeAlias, get_args

import numpy as np

from netsurv_sk._cohort import DISEASE, Cohort
from netsurv_sk._copulas.base import Copula
from netsurv_sk._core.arrays import Bools, Floats
from netsurv_sk._core.blas import one_blas_thread
from netsurv_sk._core.errors import InputError, listing
from netsurv_sk._core.units import ROUNDING
from netsurv_sk._curves.curve import Note
from netsurv_sk._curves.models.mean import ModelCurve
from netsurv_sk._likelihood.fit import ModelFit, ModelSpec, fit_model
from netsurv_sk._likelihood.linear import (
    ONES_COLUMN,
    DesignLayout,
    DesignScaler,
    LinearPredictorModel,
    SmoothColumns,
)
from netsurv_sk._likelihood.log_hazard import LogHazardModel, TimeSmoothModel, WeibullModel
from netsurv_sk._likelihood.random_effects import RandomEffectsModel
from netsurv_sk._likelihood.royston_parmar import LogTimeSpline, RoystonParmarModel
from netsurv_sk._likelihood.splines import (
    PenalisedSpline,
    PiecewiseBasis,
    SplineBasis,
    death_centiles,
    death_quantiles,
)
from netsurv_sk._methods.method import Method, case_mix
from netsurv_sk._methods.model_checks import (
    ChiSquaredTest,
    check_negative_hazard,
    check_plateau,
    likelihood_ratio_test,
    wald_test,
)

BaselineName: TypeAlias = Literal["spline", "piecewise", "weibull", "royston-parmar"]
BASELINES = get_args(BaselineName)
# By default a baseline has one interval between knots for so many deaths, up to the maximum.
DEATHS_PER_INTERVAL = 50
MAX_DEFAULT_INTERVALS = 4
SURVIVORS_ONLY = (
    "With late entry, the fitted rows leave out those who died before entering, so their mean net "
    "survival is too high. Give `standardized` the patients as diagnosed, as `X`."
)
NONE_DIAGNOSED = "Nobody was diagnosed in the period, so the mean is over earlier years' survivors."


@dataclass(frozen=True, eq=False)
class DesignCohort(Cohort):
    """A cohort with a design matrix, whose rows stay with the patients when some are taken."""

    design: Floats = field(kw_only=True)

    @classmethod
    def of(cls, cohort: Cohort, design: Floats) -> Self:
        """Add a design to a cohort, and keep all that the cohort has cached."""
        minimal = cls(
            cohort.time, cohort.event, cohort.population, cohort.frequency_weight, design=design
        )
        return minimal.copy_with(**vars(cohort))


class CohortMeanCurve(ModelCurve):
    """A model's mean net survival over the fitted patients, as they were at diagnosis."""

    def __init__(self, fit: ModelFit) -> None:
        rows, remarks = rows_to_average(fit.spec.cohort)
        super().__init__(fit, rows)
        self.remarks = remarks


def rows_to_average(cohort: Cohort) -> tuple[Bools, list[Note]]:
    """Return the rows whose mean is a model's own curve, and any warning about that mean.

    The warnings wait until the curve is asked for, since hazard ratios do not depend on it.
    """
    rows = case_mix(cohort) > 0
    if not rows.any():
        return cohort.is_first_row, [Note(0.0, NONE_DIAGNOSED, at_fit=False)]
    is_period = cohort.opens is not None
    if cohort.entry is not None and not is_period and cohort.entry[rows].any():
        return rows, [Note(0.0, SURVIVORS_ONLY, at_fit=False)]
    return rows, []


@dataclass(frozen=True)
class Regression(Method):
    """The options of `ExcessHazardRegression`, once checked, with the layout of its design."""

    baseline: BaselineName = "spline"
    breakpoints: Floats | None = None  # the baseline's inner knots
    df: int | None = None  # the baseline's degrees of freedom; by default, from the deaths
    # These two are for a Royston-Parmar model.
    time_varying_df: int | None = None
    cure: bool = False
    ridge: float = 0.0
    lasso: float = 0.0
    robust: bool = False
    copula: Copula | None = None
    estimates_rate_factor: bool = False
    layout: DesignLayout = DesignLayout()  # noqa: RUF009
    # Warnings about the covariates, which go into the fit's lists of the same names.
    problems: Sequence[str] = ()
    cautions: Sequence[str] = ()

    @one_blas_thread()
    def spec(self, cohort: Cohort) -> ModelSpec:
        """Build the model for this cohort, without fitting it."""
        assert isinstance(cohort, DesignCohort)
        scaler = self.layout.scaler(cohort.design, cohort.weight, has_ridge=self.ridge > 0)
        fixed_part = self._fixed_part(cohort, scaler)
        random_effects = self.layout.random_effects
        return ModelSpec(
            model=RandomEffectsModel(fixed_part, random_effects) if random_effects else fixed_part,
            cohort=cohort,
            design=cohort.design,
            copula=self.copula,
            ridge=self.ridge,
            lasso=self.lasso,
            robust=self.robust,
            estimates_rate_factor=self.estimates_rate_factor,
        )

    @one_blas_thread()
    def curve(self, cohort: Cohort, times: Floats) -> ModelCurve:
        """Fit the model, gather its warnings, and return the patients' mean curve."""
        spec = self.spec(cohort)
        fit = fit_model(spec)
        model = spec.model.fixed_part
        assert isinstance(model, LinearPredictorModel)

        ordinary_names = self.layout.names[: self.layout.n_ordinary]
        fit.problems[:0] = [*model.scaler.problems(ordinary_names), *self.problems]
        fit.problems.extend(self._check_knots(cohort, model))
        fit.cautions.extend(self.cautions)
        if isinstance(model, RoystonParmarModel):
            fit.cautions.extend(check_negative_hazard(fit))
        if self.cure:
            fit.cautions.extend(self._check_cure(cohort))

        offset = spec.design[:, -1]
        if model.scaler.kept or self.layout.random_effects or np.ptp(offset):
            return CohortMeanCurve(fit)
        return ModelCurve(fit)  # all patients have the same curve

    # Building the model

    def _fixed_part(self, cohort: Cohort, scaler: DesignScaler) -> LinearPredictorModel:
        """Return the model without its random effects."""
        if self.baseline == "weibull":
            return WeibullModel(self.layout, scaler)
        if self.baseline == "royston-parmar":
            return self._royston_parmar_model(cohort, scaler)

        per_year = cohort.population.per_year
        n_intervals = self.df or _default_intervals(cohort)
        margins = self._time_margins(cohort)
        # A spline is in log(t + shift), where the shift is the 10th centile of the deaths.
        quantiles = death_quantiles(cohort, np.append(0.1, np.arange(1, n_intervals) / n_intervals))
        shift = quantiles[0]
        knots = quantiles[1:] if self.breakpoints is None else self.breakpoints / per_year
        end = cohort.time.max() / per_year
        knots = np.unique(knots[(knots > 0) & (knots * (1 + ROUNDING) < end)])
        if self.baseline == "piecewise":
            return LogHazardModel(self.layout, scaler, PiecewiseBasis(knots, end, per_year))
        if not margins:
            return LogHazardModel(self.layout, scaler, SplineBasis(knots, end, shift, per_year))

        # Smooths with the same number of knots in time share one margin.
        distinct_margins = list({len(margin.knots): margin for margin in margins.values()}.values())
        if not (self.layout.time_varying or self.layout.n_strata):
            # Nothing uses the baseline spline's functions, so it only places the nodes.
            knots = knots[:0]
            shift = min(margin.knots[1] for margin in distinct_margins)
        smooths = [
            smooth._replace(time_knots=len(margins[smooth.name].knots))
            if smooth.time_knots
            else smooth
            for smooth in self.layout.smooths
        ]
        basis = SplineBasis(knots, end, shift, per_year, distinct_margins)
        return TimeSmoothModel(self.layout._replace(smooths=smooths), scaler, basis)

    def _time_margins(self, cohort: Cohort) -> dict[str, PenalisedSpline]:
        """Return the spline in time of each smooth that has one, by the smooth's name."""
        smooths = self.layout.time_smooths
        if not smooths:
            return {}
        years = np.unique(cohort.time) / cohort.population.per_year
        return {
            smooth.name: PenalisedSpline.for_values(
                years, smooth.time_knots, smooth.time_knots_required, f"Time in {smooth.name}"
            )
            for smooth in smooths
        }

    def _royston_parmar_model(self, cohort: Cohort, scaler: DesignScaler) -> RoystonParmarModel:
        per_year = cohort.population.per_year
        knots = self._royston_parmar_knots(cohort, self.df, self.breakpoints) / per_year
        effect_spline = None
        if self.time_varying_df is not None:
            effect_knots = self._royston_parmar_knots(cohort, self.time_varying_df, None) / per_year
            if not np.array_equal(effect_knots, knots):
                effect_spline = LogTimeSpline(effect_knots, self.cure, per_year)
        baseline_spline = LogTimeSpline(knots, self.cure, per_year)
        return RoystonParmarModel(self.layout, scaler, baseline_spline, effect_spline)

    def _royston_parmar_knots(
        self, cohort: Cohort, df: int | None, breakpoints: Floats | None
    ) -> Floats:
        """Return all the knots, in the time unit.

        The outer ones are the first and the last death. The inner ones are the `breakpoints`, or
        else even centiles of the deaths, at whole percentages as in Stata's stpm2. A cure model
        spends one of its `df` on a knot at the 95th centile.
        """
        n_intervals = _default_intervals(cohort) if df is None else df - int(self.cure)
        percentages = [0, 100, *np.floor(100 * np.arange(1, n_intervals) / n_intervals + 0.5)]
        if self.cure:
            percentages.append(95)
        centiles = death_centiles(cohort, np.array(percentages)) * cohort.population.per_year
        first, last = centiles[:2]
        if self.cure:
            # The excess hazard is 0 from the last knot on, so that knot must come after every
            # death that can only be from the disease.
            from_disease = cohort.population.hazard(cohort.time) == 0
            if cohort.cause is not None:
                from_disease |= cohort.cause == DISEASE
            last = max(last, 1.05 * cohort.time[from_disease & cohort.event].max(initial=0))
        inner = centiles[2:] if breakpoints is None else breakpoints
        inside = (inner > first * (1 + ROUNDING)) & (inner * (1 + ROUNDING) < last)
        knots = np.unique([first, *inner[inside], last])
        if len(knots) < (3 if self.cure else 2):
            raise InputError(
                "The deaths fall at too few distinct times for this spline's knots. Use "
                "baseline='piecewise', or give breakpoints between the first and the last death."
            )
        return knots

    # Warnings

    def _check_knots(self, cohort: Cohort, model: LinearPredictorModel) -> list[str]:
        """Return a warning if the baseline has fewer knots than the user asked for."""
        points = self.breakpoints
        if points is None:
            # Count the baseline's parameters. A spline's df does not count the intercept, unless
            # the constraint of cure has removed another parameter.
            df = np.count_nonzero(model.x_column_of == 0)
            if not (self.cure or self.baseline == "piecewise"):
                df -= 1
            if model.has_baseline and df < (self.df or 0):
                return [
                    f"Tied times of death make some knots coincide, so df is {df}, not {self.df}."
                ]
            return []
        if isinstance(model, RoystonParmarModel):
            first, last = self._royston_parmar_knots(cohort, None, points)[[0, -1]]
            unused = points[(points * (1 + ROUNDING) < first) | (points > last * (1 + ROUNDING))]
            where = "outside the times of death"
        else:
            unused = points[points > cohort.time.max() * (1 + ROUNDING)]
            where = "past the end of follow-up"
        if not len(unused):
            return []
        unit = cohort.population.time_unit
        return [f"The breakpoints {listing(unused)} ({unit}) are {where}, and unused."]

    def _check_cure(self, cohort: Cohort) -> list[str]:
        """Return a warning if the data show no plateau.

        A cure model levels off by construction, so this fits the same knots without cure.
        """
        inner_knots = self._royston_parmar_knots(cohort, self.df, self.breakpoints)[1:-1]
        without_cure = replace(self, cure=False, breakpoints=inner_knots)
        curve = ModelCurve(fit_model(without_cure.spec(cohort)), np.ones(len(cohort), dtype=bool))
        return check_plateau(curve, 2 * cohort.time.max())

    # Tests

    def with_time_varying(self, columns: list[int]) -> Self:
        """Return the regression in which these columns' effects vary with time too."""
        time_varying = [*self.layout.time_varying, *columns]
        return replace(self, layout=self.layout._replace(time_varying=time_varying))

    def test_no_effects(self, fit: ModelFit) -> ChiSquaredTest:
        """Test that no covariate matters.

        The null model keeps the strata and the offset. If smooths of time took the baseline's
        place, it has one smooth of time alone.
        """
        layout = self.layout
        time_alone = [
            SmoothColumns("s(_t)", [ONES_COLUMN], np.empty((0, 1)), smooth.time_knots)
            for smooth in layout.time_smooths[:1]
        ]
        if not fit.spec.uses_sandwich:
            n_strata = layout.n_strata
            null = replace(
                self, layout=DesignLayout(layout.names[:n_strata], (), n_strata, time_alone)
            )
            strata_and_offset = fit.spec.design[:, [*range(n_strata), -1]]
            cohort = fit.spec.cohort.copy_with(design=strata_and_offset)
            return likelihood_ratio_test(fit_model(null.spec(cohort)), fit)

        if time_alone and not any(ONES_COLUMN in smooth.columns for smooth in layout.time_smooths):
            # Each level of a factor has its own smooth of time. Refit with a shared one too, so
            # that the levels' parameters are only their departures from it.
            shared = replace(self, layout=layout._replace(smooths=[*time_alone, *layout.smooths]))
            fit = fit_model(shared.spec(fit.spec.cohort))
        return wald_test(fit, np.flatnonzero(_is_covariate_effect(fit)))

    def test_proportional_hazards(
        self, fit: ModelFit, terms: list[list[int]]
    ) -> list[ChiSquaredTest]:
        """For each term, given as its columns, test a constant effect against a time-varying one.

        The models are fitted without the user's penalty, and keep the smoothing parameters.
        """
        unpenalised = replace(self, ridge=0.0, lasso=0.0)

        def spec_of(method: Regression) -> ModelSpec:
            return method.spec(fit.spec.cohort)._replace(log_smoothing=fit.log_smoothing)

        null = fit_model(spec_of(unpenalised)) if self.ridge or self.lasso else fit
        null_params = dict(zip(null.spec.model.names, null.params, strict=True))
        tests = []
        for columns in terms:
            spec = spec_of(unpenalised.with_time_varying(columns))
            names = spec.model.names
            larger = fit_model(spec, start=np.array([null_params.get(name, 0.0) for name in names]))
            added = np.flatnonzero([name not in null_params for name in names])
            if not len(added):
                raise InputError("A baseline of one interval has no form for a varying effect.")
            if spec.uses_sandwich:
                tests.append(wald_test(larger, added))
            else:
                tests.append(likelihood_ratio_test(null, larger, same_penalties=True))
        return tests


def _is_covariate_effect(fit: ModelFit) -> Bools:
    """Return which parameters make the hazards of two patients of one stratum differ."""
    design, model = fit.spec.design, fit.spec.model.fixed_part
    assert isinstance(model, LinearPredictorModel)
    # A parameter of a smooth of time is an effect if its factor differs between patients.
    factors = model.chain_rule(design[:: 1 + len(design) // 5000]).factors
    of_fixed_part = (model.x_column_of > 0) | (np.ptp(factors, axis=0) > 0)
    of_strata = (model.x_column_of > 0) & (model.x_column_of <= model.n_strata)
    of_fixed_part[of_strata] = False
    random_effects = np.ones(len(fit.params) - len(model.names), dtype=bool)
    return np.append(of_fixed_part, random_effects)


def _default_intervals(cohort: Cohort) -> int:
    deaths = int(cohort.frequency_weight @ cohort.event)
    return min(max(deaths // DEATHS_PER_INTERVAL, 1), MAX_DEFAULT_INTERVALS)
