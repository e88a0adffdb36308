"""The profile likelihood of a copula's Kendall's τ.

    l_p(τ) = max over the model's parameters of the penalised log-likelihood at τ.

The estimate maximises l_p, and its interval holds the τ at which l_p is within χ² / 2 of that
maximum. With a robust variance, the likelihood ratio is first divided by Rao and Scott's design
effect. Each value of l_p costs a fit, so all are kept, and each fit starts from the nearest ones.
"""

import copy
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from netsurv_sk._core.arrays import Floats
from netsurv_sk._core.errors import InputError
from netsurv_sk._likelihood.fit import ModelFit, ModelSpec, fit_model

# The search covers τ up to this size, within the family's own range.
MAX_TAU = 0.9
# l_p can have several local maxima, so a grid with this spacing is searched first.
GRID_SPACING = 0.15
# That search stops where its next value would be this far below the best.
HOPELESS_DROP = 50.0
# The step of finite differences in τ.
TAU_STEP = 0.01
# l_p where the data are impossible. It is finite because scipy's searches do arithmetic on it.
IMPOSSIBLE = -1e12


class AroundMaximum(NamedTuple):
    """Minus the second derivative of l_p at its maximum, and the fits a step to either side."""

    information: float
    below: ModelFit
    above: ModelFit


class TauProfile:
    """l_p as a function of τ, for the family of the copula in `spec`.

    Attributes
    ----------
    low, high : float
        The range of τ that is searched.
    values, fits : dict
        l_p and the fit at each τ so far. Where the data are impossible there is no fit.
    """

    def __init__(self, spec: ModelSpec) -> None:
        assert spec.copula is not None
        self.spec = spec
        self.family = spec.copula  # its own τ is not used
        self.low, self.high = np.clip(self.family.tau_range, -MAX_TAU, MAX_TAU).tolist()
        self.nearest_to_zero = float(np.clip(0, self.low, self.high))
        self.values: dict[float, float] = {}
        self.fits: dict[float, ModelFit] = {}
        if spec.model.penalties and spec.log_smoothing is None:
            # Penalised likelihoods are comparable only under the same smoothing parameters. They
            # are chosen at a first estimate of τ, for which they are chosen at independence.
            first_tau = TauProfile(self._with_smoothing_at(self.nearest_to_zero)).maximise()
            self.spec = self._with_smoothing_at(first_tau)

    def __call__(self, tau: float) -> float:
        """Return l_p(τ). The model is fitted at each τ only once."""
        tau = float(tau)
        if tau not in self.values:
            try:
                fit = fit_model(self._spec_at(tau), self._start_at(tau))
            except InputError:
                if not self.fits:  # the data are at fault, not this τ
                    raise
                self.values[tau] = IMPOSSIBLE
            else:
                self.fits[tau] = fit
                self.values[tau] = fit.log_likelihood - fit.penalty
        return self.values[tau]

    def maximise(self) -> float:
        """Return the estimate of τ: search a grid outwards from 0, then refine its best point."""
        middle = self.nearest_to_zero
        for end in self.high, self.low:
            previous = self(middle)
            for tau in np.linspace(middle, end, 1 + int(np.ceil(abs(end - middle) / GRID_SPACING))):
                value = self(tau)
                # From a parabola's maximum, the second step falls three times as far as the first.
                predicted_next = 4 * value - 3 * previous
                if predicted_next < max(self.values.values()) - HOPELESS_DROP:
                    break
                previous = value
        best = self._best_tau()
        bounds = max(best - GRID_SPACING, self.low), min(best + GRID_SPACING, self.high)
        minimize_scalar(lambda tau: -self(tau), bounds=bounds, options={"xatol": 1e-4})
        return self._best_tau()

    def limits(self, drop: float) -> tuple[float, float]:
        """Return the outermost τ at which l_p is within `drop` of its maximum, within the range."""
        maximum = self(self._best_tau())
        # Extend the grid on each side, until it brackets the limit or reaches the range's end.
        for outermost, end, step in (min, self.low, -GRID_SPACING), (max, self.high, GRID_SPACING):
            while (tau := outermost(self.values)) != end and self(tau) >= maximum - drop:
                self(np.clip(tau + step, self.low, self.high))

        def margin(tau: float) -> float:
            """It is 0 at a limit. Square roots make it nearly linear, which saves fits."""
            return np.sqrt(drop) - np.sqrt(max(maximum - self(tau), 0))

        taus = sorted(self.values)
        inside = [k for k, tau in enumerate(taus) if margin(tau) >= 0]
        first, last = inside[0], inside[-1]
        lower, upper = taus[0], taus[-1]
        if first > 0:
            lower = brentq(margin, taus[first - 1], taus[first], xtol=1e-4)
        if last < len(taus) - 1:
            upper = brentq(margin, taus[last], taus[last + 1], xtol=1e-4)
        return lower, upper

    def design_effect(self) -> float:
        """Return the robust variance of τ over the model-based one; NaN if l_p is not smooth."""
        if not self.spec.uses_sandwich:
            return 1.0
        around = self._around_maximum()
        if around is None:
            return np.nan
        totals = self.spec.cohort.unit_totals(self._tau_scores(around))
        return float(totals @ totals / around.information)

    def rate_factor(self) -> tuple[float, float]:
        """Return the estimated rate factor, and the variance of its logarithm k.

        k depends on the estimate of τ, which adds (dk/dτ)² Var τ to the variance at a known τ.
        """
        fit = self.fits[self._best_tau()]
        around = self._around_maximum()
        if around is None:
            return fit.rate_factor, np.nan
        dk_dtau = np.log(around.above.rate_factor / around.below.rate_factor) / (2 * TAU_STEP)
        if not self.spec.uses_sandwich:
            return fit.rate_factor, fit.covariance[-1, -1] + dk_dtau**2 / around.information
        at_known_tau = fit.scores() @ fit.inverse_information[:, -1]
        influence = at_known_tau + dk_dtau * self._tau_scores(around) / around.information
        totals = self.spec.cohort.unit_totals(influence)
        return fit.rate_factor, float(totals @ totals)

    def _best_tau(self) -> float:
        return max(self.values, key=self.values.__getitem__)

    def _spec_at(self, tau: float) -> ModelSpec:
        return self.spec._replace(copula=copy.deepcopy(self.family).set_params(tau=tau))

    def _with_smoothing_at(self, tau: float) -> ModelSpec:
        """Return the spec with its smoothing parameters held at those that `tau` chooses."""
        return self.spec._replace(log_smoothing=fit_model(self._spec_at(tau)).log_smoothing)

    def _start_at(self, tau: float) -> Floats | None:
        """Return starting values on the line through the estimates at the two nearest τ.

        The nearest alone is used if that line would reach far, or is not to be trusted.
        """
        nearest = sorted(self.fits, key=lambda known: abs(known - tau))[:2]
        if not nearest:
            return None
        first, second = self.fits[nearest[0]], self.fits[nearest[-1]]
        if len(nearest) == 1 or first.problems or second.problems or self.spec.lasso:
            return first.warm_start
        share = (tau - nearest[0]) / (nearest[1] - nearest[0])
        if abs(share) >= 1.5:
            return first.warm_start
        return first.warm_start + share * (second.warm_start - first.warm_start)

    def _around_maximum(self) -> AroundMaximum | None:
        """Take the second difference at the maximum. Return None if l_p is not concave there."""
        middle = np.clip(self._best_tau(), self.low + TAU_STEP, self.high - TAU_STEP)
        taus = (middle + TAU_STEP * np.array([-1.0, 0.0, 1.0])).tolist()
        values = [self(tau) for tau in taus]
        information = -np.diff(values, 2)[0] / TAU_STEP**2
        if IMPOSSIBLE in values or not information > 0:
            return None
        return AroundMaximum(information, self.fits[taus[0]], self.fits[taus[2]])

    def _tau_scores(self, around: AroundMaximum) -> Floats:
        """Return each row's centred derivative along the profile: its efficient score for τ."""
        below, above = (
            fit.spec.likelihood().row_values(fit.params) for fit in (around.below, around.above)
        )
        scores = (above - below) / (2 * TAU_STEP)
        return scores - np.average(scores, weights=self.spec.cohort.weight)
