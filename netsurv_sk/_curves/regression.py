"""A regression's standardised curve."""

from typing import Any, Self

import numpy as np

from netsurv_sk._cohort import Cohort
from netsurv_sk._core.arrays import Floats
from netsurv_sk._curves.model import ModelCurve
from netsurv_sk._likelihood.fit import Fit
from netsurv_sk._likelihood.proportional import LogLinear
from netsurv_sk._likelihood.scaling import Scaling


class RegressionCurve(ModelCurve):
    """A curve that takes designs as users give them, and standardises them as the fit did."""

    model: LogLinear

    def __init__(self, model: LogLinear, fit: Fit, cohort: Cohort, scaling: Scaling) -> None:
        super().__init__(model, fit, cohort)
        self.scaling = scaling

    def over(self, design: Floats, weight: Floats) -> Self:
        return super().over(self.scaling(design), weight)

    def each(self, design: Floats, times: Floats) -> Floats:
        return super().each(self.scaling(design), times)

    def own(self, design: Floats, time: Floats) -> Floats:
        return super().own(self.scaling(design), time)

    def unscaling(self) -> Floats:
        """The matrix from the fitted parameters to those of the unscaled columns."""
        model, kept = self.model, self.scaling.kept
        mean, spread = self.scaling.mean[kept], self.scaling.spread[kept]

        def block(columns: Any) -> Floats:
            matrix = np.diag(np.append(1, 1 / spread[columns]))
            matrix[0, 1:] = -mean[columns] / spread[columns]
            return matrix

        matrix, fixed = np.zeros((len(model.names),) * 2), model.fixed
        width = (len(model.names) - fixed) // (1 + len(model.varying))
        matrix[:fixed, :fixed] = block(slice(None))
        matrix[fixed:, fixed:] = np.kron(block(model.varying), np.eye(width))
        return matrix
