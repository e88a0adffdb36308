"""Laverny's test of whether the reported causes of death agree with the rate table.

If they do, the deaths that are reported from other causes occur at the population's rates. So

    Z(t) = ∫ Σ w_i (dN_i - Y_i dΛ_Pi) / Σ Y_i w_i

has mean 0, where N_i counts only those deaths, Y_i says whether patient i is at risk, Λ_Pi is their
cumulative population hazard, and w_i = exp(Λ_Pi). Under a copula the weights are those of the
generalised Pohar Perme estimator, fitted to all deaths.

See Laverny, "Relative survival analysis and dependency assumptions" (IME 2025).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from netsurv_sk._cohort import DISEASE, Cohort
from netsurv_sk._copulas.base import Copula, is_independent
from netsurv_sk._core.arrays import Floats, Ints
from netsurv_sk._core.errors import InputError
from netsurv_sk._curves.nonparametric.hazard import HazardCurve
from netsurv_sk._curves.uncertainty.robust import influence_variances, interpolated_variances
from netsurv_sk._kernels.autodiff import influence, value_of
from netsurv_sk._kernels.copula.dependent import horizon_steps, weighted_sums
from netsurv_sk._kernels.grid import Grid
from netsurv_sk._methods.generalised import Generalised


class Discrepancy(NamedTuple):
    """The process Z on a grid of times."""

    times: Floats
    z: Floats
    plug_in: Floats  # its plug-in variance
    steps: Ints  # the last step of each horizon
    curve: HazardCurve  # the net survival that gives the weights
    increments: Floats | None  # differentiable, if the variance is to come from the influence

    def variance(self, steps: Ints) -> Floats:
        """Return the variance of Z at `steps`. It is 0 until a death from other causes."""
        plug_in = self.plug_in[steps]
        if self.increments is None:
            return plug_in
        return np.where(plug_in > 0, self._robust_variance(self.times[steps]), plug_in)

    def variances(self) -> Floats:
        """Return the variance at every time of the grid, where it may be interpolated."""
        variance = self.plug_in.copy()
        if self.increments is not None:
            defined = self.plug_in > 0
            variance[defined] = interpolated_variances(
                self.curve.cohort, self.times[defined], variance[defined], self._robust_variance
            )
        return variance

    def _robust_variance(self, times: Floats) -> Floats:
        cohort = self.curve.cohort

        def influence_on_z(increasing: Floats) -> Iterator[Floats]:
            steps = np.searchsorted(self.times, increasing)
            return (each[0] for each in influence(cohort, [self.increments], steps))

        return influence_variances(cohort, times, influence_on_z)


def discrepancy(
    cohort: Cohort, horizons: Floats, copula: Copula | None, robust: bool
) -> Discrepancy:
    """Return Z up to the last of the `horizons`. If `robust`, its variance is the influence's."""
    cohort = cohort.observed().censored_at(horizons.max())
    other_causes = cohort.event & (cohort.cause != DISEASE)
    if not other_causes.any():
        raise InputError(
            f"The test is undefined: no death up to time {horizons.max():g} is reported from other "
            "causes, so it has no variance. Check how `cause` is coded, or use a later horizon."
        )
    times, steps = horizon_steps(cohort, horizons)
    grid = Grid(cohort, times)
    method = Generalised(copula=copula)
    curve = HazardCurve(method, grid, method.hazard(grid))

    (sums,) = weighted_sums(grid.copy_with(differentiable=robust), [copula], counted=other_causes)
    hazard = sums.hazard()
    increments = hazard.jump - hazard.population_term
    # Under a copula the weights need the estimate, so adding this makes Z NaN once that has ended.
    nan_after_end = 0 if is_independent(copula) else curve.hazard.jump * 0
    return Discrepancy(
        times=times,
        z=np.cumsum(value_of(increments) + nan_after_end),
        plug_in=np.cumsum(hazard.variance + nan_after_end),
        steps=steps,
        curve=curve,
        increments=increments if robust else None,
    )
