"""The Pohar Perme estimator of net survival.

    dΛ_E = (Σ w_i dN_i - Σ Y_i w_i dΛ_Pi) / Σ Y_i w_i,        w_i = 1 / v_i.

N_i counts patient i's death and Y_i says whether they are at risk. Λ_Pi is their cumulative
population hazard, and v_i = exp(-Λ_Pi). The weights make up for those whom other causes remove.
"""

from netsurv_sk._core.arrays import Floats, Ints
from netsurv_sk._kernels.grid import Grid
from netsurv_sk._kernels.independent.weighted import (
    Hazard,
    effective_size,
    independent_sums,
    partial_population_term,
)
from netsurv_sk._methods.method import HazardMethod


class PoharPerme(HazardMethod):
    """The estimator that weights each patient by exp(Λ_Pi)."""

    def hazard(self, grid: Grid) -> Hazard:
        return independent_sums(grid).hazard()

    def effective_size(self, grid: Grid, steps: Ints, y: Floats) -> Floats:
        return effective_size(grid, steps, power=1)

    def death_weight(self, u: Floats, v: Floats) -> Floats:
        return 1 / v

    def population_term_until(self, grid: Grid, step: int, time: float, y: float) -> float:
        return partial_population_term(grid.partial_step(step, time), power=1)
