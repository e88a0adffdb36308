"""Weighted Kaplan-Meier: dΛ_E = Σ (dN_i / a_i) / Σ (Y_i / c_i), over deaths from the disease."""

from netsurv_sk._cohort import DISEASE
from netsurv_sk._kernels.grid import Grid
from netsurv_sk._methods.generalised import Generalised


class WeightedKaplanMeier(Generalised):
    drifts = False

    def driven(self, grid: Grid) -> Grid:
        return grid.but(cohort=grid.cohort.but(event=grid.cohort.cause == DISEASE))
