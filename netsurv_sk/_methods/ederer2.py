"""Ederer II: dΛ_E = (Σ dN_i - Σ Y_i dΛ_Pi) / Σ Y_i."""

from netsurv_sk._kernels.grid import Grid
from netsurv_sk._kernels.weighted import Hazard, observed_hazard
from netsurv_sk._methods.method import HazardMethod


class EdererII(HazardMethod):
    def hazard(self, grid: Grid) -> Hazard:
        return observed_hazard(grid)._replace(drift=self.expected_hazard(grid))
