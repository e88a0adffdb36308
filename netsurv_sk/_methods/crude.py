"""Crude probabilities of death: Kaplan-Meier's deaths, split between the disease and the rest."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from netsurv_sk._core.arrays import Floats
from netsurv_sk._curves.hazard import HazardCurve
from netsurv_sk._kernels.grid import lookup
from netsurv_sk._kernels.search import snap
from netsurv_sk._kernels.weighted import observed_hazard, product_limit, ratio


class Split(NamedTuple):
    """Rows for the disease and for other causes, on a grid."""

    probability: Floats
    variance: Floats
    area: Floats


class CrudeCurve:
    """M_E(t) = ∫ S_O(s-) dΛ_E(s), and M_P = 1 - S_O - M_E."""

    def __init__(self, net: HazardCurve) -> None:
        self.net = net

    def split(self, times: Floats, *, fine: bool = False) -> Split:
        """The split at `times`. The area needs a `fine` grid."""
        times = snap(times, self.net.times)
        curve = self.net.finely_through(times) if fine else self.net.through(times)
        parts = self._own if curve is self.net else _split(curve)
        return Split(*(np.array([lookup(curve.times, row, times) for row in p]) for p in parts))

    @cached_property
    def _own(self) -> Split:
        return _split(self.net)


def _split(net: HazardCurve) -> Split:
    excess, observed = net.hazard, observed_hazard(net.grid)
    at_jump, over_step = net.method.disease_share(net.grid)
    after = product_limit(observed.jump)
    alive = np.append(1, after[:-1])
    jumps, drifts = alive * at_jump * excess.jump, alive * over_step * excess.drift
    disease = np.cumsum(jumps - drifts)
    probability = np.array([disease, 1 - after - disease])

    # A death at s adds its own part to M, and takes 1 / Y of all that M gains later. So
    # Var M(t) = Σ own² - 2 own·later + later², with later = (M(t) - M(s)) / Y.
    per_patient = ratio(observed.variance, observed.jump)
    own_squared = (alive * at_jump) ** 2 * excess.variance
    own, whole = jumps * per_patient, alive * observed.variance
    variance = np.empty_like(probability)
    for row, (square, cross) in enumerate(
        [(own_squared, own), (own_squared - 2 * alive * own + alive * whole, whole - own)]
    ):
        m = probability[row]
        constant = np.cumsum(square + 2 * cross * m + observed.variance * m**2)
        linear = np.cumsum(cross + observed.variance * m)
        variance[row] = constant - 2 * m * linear + m**2 * np.cumsum(observed.variance)

    means = probability[:, :-1] + np.array([[-0.5], [0.5]]) * drifts[1:]
    area = np.cumsum(means * np.diff(net.times), axis=1)
    return Split(probability, np.maximum(variance, 0), np.column_stack([np.zeros(2), area]))
