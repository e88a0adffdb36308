"""A regression's standardised curve."""

from typing import Any

import numpy as np

from netsurv_sk._cohort import Cohort
from netsurv_sk._core.arrays import Floats
from netsurv_sk._estimators.curve import Note
from netsurv_sk._models.fit import Fit
from netsurv_sk._models.model_curve import ModelCurve
from netsurv_sk._models.proportional import LogLinear
from netsurv_sk._models.scaling import Scaling


class RegressionCurve(ModelCurve):
    """A curve that also knows how its design was standardised."""

    model: LogLinear

    def __init__(self, model: LogLinear, fit: Fit, cohort: Cohort, scaling: Scaling) -> None:
        super().__init__(model, fit, cohort)
        self.scaling = scaling

    def notes(self) -> list[Note]:
        cohort = self.cohort
        if cohort.entry is None or cohort.incident is not None or not self.scaling.kept:
            return super().notes()
        text = (
            "With late entry, the fitted rows leave out those who died before entering, so their "
            "mean net survival is too high. Give standardized_survival the patients as diagnosed."
        )
        return [*super().notes(), Note(0.0, text, at_fit=False)]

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
