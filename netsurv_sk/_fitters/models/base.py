"""What the fitters by maximum likelihood share."""

import copy
from numbers import Real
from typing import Any, Self, cast

import numpy as np

from netsurv_sk._columns.checks import reject
from netsurv_sk._copulas.base import Copula
from netsurv_sk._core.errors import InputError, choose
from netsurv_sk._curves.models.mean import ModelCurve
from netsurv_sk._fitters.abilities.inference import Inference
from netsurv_sk._fitters.abilities.model_plots import ModelHazard, ModelPlots
from netsurv_sk._fitters.abilities.scores import LikelihoodScore
from netsurv_sk._fitters.fitted import Fitted
from netsurv_sk._fitters.study import Study
from netsurv_sk._fitters.survival import SurvivalFitter
from netsurv_sk._intake.patients import Patients


class ModelFitter(Inference, ModelHazard, ModelPlots, LikelihoodScore, SurvivalFitter):
    """A fitter by maximum likelihood."""

    copula: Copula | None
    robust: bool
    rate_factor: Any = 1.0
    _takes_cause = _takes_unknown_cause = _takes_rates_at_exit = True

    @property
    def _learns_factor(self) -> bool:
        return isinstance(self.rate_factor, str) and self.rate_factor == "estimate"

    def _reading(self, patients: Patients) -> Patients:
        patients, factor = super()._reading(patients), self.rate_factor
        if self._learns_factor:
            return patients
        if isinstance(factor, bool) or not (
            isinstance(factor, Real) and 0 < float(factor) < np.inf
        ):
            raise InputError(
                f"rate_factor must be a positive number or 'estimate', not {factor!r}. For a "
                "factor that differs between patients, use RateTable.scaled.",
                argument="rate_factor",
            )
        return patients.under(rate_factor=patients.rules.rate_factor * float(factor))

    def _plan(self, patients: Patients) -> Study:
        choose(self.robust, "robust", (False, True))
        study, cohort = super()._plan(patients), patients.cohort
        if self._learns_factor:
            cohort.population.require_cumulative("rate_factor='estimate'")
        if not self._takes_time_zero():
            reject(
                cohort.event & (cohort.time == 0) & (cohort.frequency_weight > 0),
                patients.columns["durations"],
                "is 0 for a death, where this model's hazard is 0 or infinite,",
                "Give those deaths half a day, or use a model with a finite hazard at 0.",
            )
        return study

    def _keep(self, fitted: Fitted) -> Self:
        self._options = copy.deepcopy(self.get_params(deep=False))
        if self._learns_factor:  # so that all that follows has the scaled rates
            fitted.study = fitted.study.scaled(cast(ModelCurve, fitted.curve).fit.factor)
        return super()._keep(fitted)

    def _takes_time_zero(self) -> bool:
        raise NotImplementedError
