"""Crude probabilities of death: from the disease, and from other causes, in each other's presence.

With S_O the Kaplan-Meier estimate of all-cause survival and Λ_E the cumulative excess hazard,

    M_E(t) = ∫ S_O(s-) dΛ_E(s),        M_P(t) = 1 - S_O(t) - M_E(t).

Under a copula, dΛ_E is first multiplied by the method's `disease_share`, which turns the net hazard
into the cause-specific one. Every result here has a row for the disease and one for other causes,
and so the shape (2, n_times) or (2, n_rows).

A variance is either the plug-in one, a sum over the deaths, or the robust one from the influence:
the estimate's derivative in each row's weight, which `_kernels/autodiff.py` takes.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from netsurv_sk._copulas.base import is_independent
from netsurv_sk._core.arrays import Floats, safe_divide
from netsurv_sk._core.caching import cached_property
from netsurv_sk._curves.curve import Curve, CurveWrapper
from netsurv_sk._curves.nonparametric.hazard import HazardCurve
from netsurv_sk._curves.nonparametric.life_table import LifeTableCurve
from netsurv_sk._curves.nonparametric.standardized import MixtureCurve, ReweightedCurve
from netsurv_sk._curves.uncertainty.robust import (
    RobustCurve,
    influence_variances,
    interpolated_variances,
    plug_in_curve,
)
from netsurv_sk._kernels.autodiff import influence, value_of
from netsurv_sk._kernels.grid import lookup
from netsurv_sk._kernels.independent.weighted import Hazard, observed_hazard, product_limit
from netsurv_sk._kernels.search import snap
from netsurv_sk._methods.reference import AdjustedCurve
from netsurv_sk._methods.relative import EdererII


class CrudeEstimate(NamedTuple):
    """The crude probabilities at some times."""

    probability: Floats
    variance: Floats
    area: Floats  # under each probability: the life lost to that cause


class CrudeCurve:
    """The crude probabilities that follow from the `net` curve of a `HazardMethod`.

    If that is a `RobustCurve`, their variances come from the influence too.
    """

    def __init__(self, net: Curve) -> None:
        self.robust = isinstance(net, RobustCurve)
        self.net: HazardCurve = plug_in_curve(net)

    def at(self, times: Floats, *, along: bool = False) -> CrudeEstimate:
        """Return the estimate at `times`.

        `along` says that they are a whole timeline, on which robust variances may be interpolated.
        """
        estimate = self._plug_in(times)
        if not self.robust or not len(times):
            return estimate
        cohort = self.net.cohort
        exact = partial(influence_variances, cohort, influence=self.influence)
        if along:
            variance = interpolated_variances(cohort, times, estimate.variance, exact)
        else:
            variance = exact(times)
        return estimate._replace(variance=variance)

    def probability(self, times: Floats) -> Floats:
        """Return the two probabilities alone, which cost less than with robust variances."""
        return self._plug_in(times).probability

    def area(self, times: Floats) -> Floats:
        """Return the life lost to each cause up to `times`."""
        return self._plug_in(times, for_area=True).area

    def influence(self, times: Floats) -> Iterator[Floats]:
        """Yield, for each of the increasing `times`, the derivatives in each row's weight."""
        times = snap(times, self.net.times)
        net = self.net.refined(times)
        grid = net.grid.copy_with(differentiable=True)
        excess, observed = net.differentiable_hazard, observed_hazard(grid)
        share_at_jump, share_over_step = net.method.disease_share(grid)
        alive = np.append(1, product_limit(value_of(observed.jump))[:-1])
        # These are the increments of M_E, with their derivatives. `value_of` drops derivatives.
        gains = alive * (share_at_jump * excess.jump - share_over_step * excess.population_term)

        # A change d in log S_O at s changes M_E(t) by (M_E(t) - M_E(s)) d. The part with M_E(s) is
        # summed with the gains, and that with M_E(t) is added afterwards.
        log_increments = observed.log_survival_increments("product-limit")
        combined = gains - np.cumsum(value_of(gains)) * log_increments
        steps = np.minimum(np.searchsorted(net.times, times), len(net.times) - 1)
        influences = influence(net.cohort, [combined, log_increments], steps)
        probabilities = self._plug_in(times).probability.T
        for (disease, other), (on_combined, on_log) in zip(probabilities, influences, strict=True):
            on_disease = on_combined + disease * on_log
            survival = 1 - disease - other
            yield np.array([on_disease, -survival * on_log - on_disease])

    def _plug_in(self, times: Floats, for_area: bool = False) -> CrudeEstimate:
        """Return the estimate at `times`, with the plug-in variances."""
        times = snap(times, self.net.times)
        curve = self.net.refined_for_area(times) if for_area else self.net.refined(times)
        on_grid = self._on_own_grid if curve is self.net else _on_grid(curve)
        return CrudeEstimate(
            *(np.array([lookup(curve.times, row, times) for row in field]) for field in on_grid)
        )

    @cached_property
    def _on_own_grid(self) -> CrudeEstimate:
        return _on_grid(self.net)


def _on_grid(net: HazardCurve) -> CrudeEstimate:
    """Return the estimate at each time of the curve's grid, with the plug-in variances."""
    excess, observed = net.hazard, observed_hazard(net.grid)
    share_at_jump, share_over_step = net.method.disease_share(net.grid)
    survival = product_limit(observed.jump)
    alive = np.append(1, survival[:-1])  # just before each jump
    population_terms = alive * share_over_step * excess.population_term
    disease = np.cumsum(alive * share_at_jump * excess.jump - population_terms)
    probability = np.array([disease, 1 - survival - disease])

    # Within a step, the population term moves probability from the disease to other causes. So
    # the mean over the step is the value at its start, with half of that moved.
    means = probability[:, :-1] + np.array([[-0.5], [0.5]]) * population_terms[1:]
    area = np.column_stack([np.zeros(2), np.cumsum(means * np.diff(net.times), axis=1)])
    variance = _plug_in_variance(probability, alive, share_at_jump, excess, observed)
    return CrudeEstimate(probability, variance, area)


def _plug_in_variance(
    probability: Floats, alive: Floats, share_at_jump: Floats, excess: Hazard, observed: Hazard
) -> Floats:
    """Return the variance of each crude `probability` M at each time of the grid.

    A death at s adds some direct part a to M, and takes away 1 / Y of all that M gains later, where
    Y is the number at risk. So Var M(t) = Σ (a - (M(t) - M(s)) / Y)², over the deaths up to t.
    Expanding the square leaves cumulative sums of a², a / Y and 1 / Y², the last being the variance
    of the `observed` hazard. For other causes, a is S_O(s-) / Y less the disease's.
    """
    # The `square`s are a² and the `cross`es a / Y, each summed over a step's deaths.
    disease_square = (alive * share_at_jump) ** 2 * excess.variance
    disease_cross = (
        alive * share_at_jump * excess.jump * safe_divide(observed.variance, observed.jump)
    )
    all_cause_cross = alive * observed.variance
    other_square = disease_square - 2 * alive * disease_cross + alive * all_cause_cross
    by_cause = (disease_square, disease_cross), (other_square, all_cause_cross - disease_cross)

    variance = np.empty_like(probability)
    for row, (square, cross) in enumerate(by_cause):
        m = probability[row]
        constant = np.cumsum(square + 2 * cross * m + observed.variance * m**2)
        linear = np.cumsum(cross + observed.variance * m)
        variance[row] = constant - 2 * m * linear + m**2 * np.cumsum(observed.variance)
    return np.maximum(variance, 0)


class _CrudeParts(NamedTuple):
    """The crude probabilities of any kind of curve, with both ways to their variances."""

    probability: Floats
    plug_in: Floats | None  # the variances, or None if they must come from the influence
    influence: Callable[[Floats], Iterator[Floats]]


def crude_probabilities(curve: Curve, times: Floats) -> tuple[Floats, Floats]:
    """Return both probabilities at the increasing `times`, with variances of the curve's kind."""
    probability, variance, influence = _crude_parts(curve, times)
    if variance is None:
        known = np.isfinite(probability[0])
        variance = np.full_like(probability, np.nan)
        variance[:, known] = influence_variances(curve.cohort, times[known], influence)
    return probability, variance


def _crude_parts(curve: Any, times: Floats) -> _CrudeParts:
    """Return the crude probabilities of any non-parametric `curve`, through those that it wraps."""
    if isinstance(curve, MixtureCurve):
        bands = [_crude_parts(band, times) for band in curve.curves]
        probability = np.tensordot(curve.shares, [band.probability for band in bands], 1)
        variance = None
        if bands[0].plug_in is not None:
            variance = np.tensordot(curve.shares**2, np.array([band.plug_in for band in bands]), 1)
        return _CrudeParts(
            probability,
            variance,
            lambda times: curve.combine_influences([band.influence(times) for band in bands]),
        )
    if isinstance(curve, ReweightedCurve):
        inner = _crude_parts(curve.curve, times)
        return _CrudeParts(
            inner.probability, None, lambda times: curve.allow_for_weights(inner.influence(times))
        )
    if isinstance(curve, CurveWrapper):  # robust, or a bootstrap, for which the influence stands in
        return _crude_parts(curve.curve, times)._replace(plug_in=None)
    if isinstance(curve, LifeTableCurve):
        return _CrudeParts(curve.crude(times), curve.crude_variance(times), curve.crude_influence)
    if isinstance(curve, AdjustedCurve):
        return _CrudeParts(*curve.crude(times), curve.crude_influence)
    # Under independence the crude hazards are Ederer II's, whichever estimator gave net survival.
    if is_independent(getattr(curve.method, "copula", None)):
        curve = EdererII().curve(curve.cohort, times)
    crude = CrudeCurve(curve)
    estimate = crude.at(times)
    return _CrudeParts(estimate.probability, estimate.variance, crude.influence)
