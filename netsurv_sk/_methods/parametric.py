"""Net survival as a named distribution, by maximum likelihood.

The models are in `_likelihood/distributions.py`. This module builds one and gathers its warnings.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from netsurv_sk._cohort import Cohort
from netsurv_sk._copulas.base import Copula
from netsurv_sk._core.arrays import Floats
from netsurv_sk._curves.models.mean import ModelCurve
from netsurv_sk._likelihood.distributions import (
    CureForm,
    CureModel,
    DistributionModel,
    ParameterCovariates,
)
from netsurv_sk._likelihood.families import LifetimeFamily
from netsurv_sk._likelihood.fit import ModelSpec, fit_model
from netsurv_sk._methods.method import Method
from netsurv_sk._methods.model_checks import check_plateau
from netsurv_sk._methods.regression import CohortMeanCurve, DesignCohort

NO_COVARIATES = ParameterCovariates()


@dataclass(frozen=True)
class Parametric(Method):
    """The options of `ParametricNetSurvival`, once checked."""

    family: LifetimeFamily
    cure: CureForm | None = None
    copula: Copula | None = None
    robust: bool = False
    estimates_rate_factor: bool = False
    scale_covariates: ParameterCovariates = NO_COVARIATES
    cure_covariates: ParameterCovariates = NO_COVARIATES
    # Warnings about the covariates, which go into the fit's lists of the same names.
    problems: Sequence[str] = ()
    cautions: Sequence[str] = ()

    def spec(self, cohort: Cohort) -> ModelSpec:
        """Build the model for this cohort, without fitting it."""
        design = cohort.design if isinstance(cohort, DesignCohort) else np.empty((len(cohort), 0))
        distribution = DistributionModel(
            self.family, self.scale_covariates.scaled(design, cohort.weight)
        )
        model: DistributionModel | CureModel = distribution
        if self.cure is not None:
            covariates = self.cure_covariates.scaled(design, cohort.weight)
            model = CureModel(distribution, self.cure, covariates)
        return ModelSpec(
            model,
            cohort,
            design,
            self.copula,
            robust=self.robust,
            estimates_rate_factor=self.estimates_rate_factor,
        )

    def curve(self, cohort: Cohort, times: Floats) -> ModelCurve:
        """Fit the model, gather its warnings, and return its curve, or its mean curve."""
        spec = self.spec(cohort)
        fit = fit_model(spec)
        model = spec.model
        assert isinstance(model, DistributionModel | CureModel)
        left_out = model.covariates.problems()
        if isinstance(model, CureModel):
            left_out = model.distribution.covariates.problems() + left_out
        fit.problems[:0] = left_out
        fit.problems.extend(self.problems)
        fit.cautions.extend(self.cautions)
        curve = CohortMeanCurve(fit) if spec.design.shape[1] else ModelCurve(fit)
        if self.cure:
            fit.cautions.extend(check_plateau(curve, np.inf))
        return curve
