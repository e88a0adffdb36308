"""Net survival as a named distribution, by maximum likelihood."""

from dataclasses import dataclass

import numpy as np

from netsurv_sk._cohort import Cohort
from netsurv_sk._copulas.base import Copula
from netsurv_sk._core.arrays import Floats
from netsurv_sk._curves.model import ModelCurve
from netsurv_sk._likelihood.distributions import Distribution
from netsurv_sk._likelihood.fit import fit_model
from netsurv_sk._methods.method import Method


@dataclass(frozen=True)
class Parametric(Method):
    model: Distribution
    copula: Copula | None = None

    def curve(self, cohort: Cohort, times: Floats) -> ModelCurve:
        design, penalty = np.empty((len(cohort), 0)), np.zeros(len(self.model.names))
        return ModelCurve(
            self.model, fit_model(self.model, cohort, design, self.copula, penalty), cohort
        )
