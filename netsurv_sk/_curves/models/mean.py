"""A fitted model's net survival, averaged over patients (regression standardisation).

For rows with weights w_i, and the fitted parameters θ with covariance Σ,

    S(t) = Σ w_i exp(-H_i(t; θ)) / Σ w_i.

The variance of any function f of that curve is ∇f' Σ ∇f, by the delta method, with the
covariates taken as fixed. Times here are in the cohort's time unit, but a model's are in years.
H_i is row i's cumulative excess hazard, and h_i its excess hazard. In shapes, n counts rows, m
times and p parameters. A name like `in_nodes` holds derivatives with respect to what it names.
"""

import copy
from collections.abc import Callable, Iterator
from functools import partial
from typing import Self

import numpy as np
from scipy.optimize import brentq

from netsurv_sk._cohort import Cohort
from netsurv_sk._core.arrays import Bools, Floats, Ints, safe_divide
from netsurv_sk._core.caching import cached_property
from netsurv_sk._core.errors import InputError
from netsurv_sk._core.threads import chunks
from netsurv_sk._core.units import ROUNDING
from netsurv_sk._curves.curve import SURVIVAL, Curve, Estimand, Estimate, Note
from netsurv_sk._curves.display import Display, SmoothDisplay
from netsurv_sk._likelihood.fit import ModelFit
from netsurv_sk._likelihood.model import ChainRule
from netsurv_sk._likelihood.splines import gauss_rule

# The step of a forward difference in a parameter.
DIFFERENCE_STEP = 1e-7


def panel_edges(times: Floats, n_panels: int, breaks: Floats) -> Floats:
    """Return the edges of panels for integrating up to each of `times`.

    They include the times and the hazard's `breaks`, and are dense near 0, where a hazard can be
    infinite.
    """
    last = times.max(initial=0)
    graded = last * np.linspace(0, 1, n_panels + 1) ** 3
    return np.union1d(graded, [*times, *breaks[breaks < last]])


def reference_derivatives(
    function: Callable[[Floats], Floats], params: Floats, rule: ChainRule
) -> tuple[Floats, Floats]:
    """Return a function's values, (n, m), and their forward differences, (n, m, references).

    Only the distinct reference parameters of the `rule` are moved, in order. The rest of the
    gradient follows from those: a coefficient's derivative is its covariate times the intercept's.
    """
    values = function(params)
    moved = [
        function(params + DIFFERENCE_STEP * (np.arange(len(params)) == reference))
        for reference in np.unique(rule.references)
    ]
    return values, (np.stack(moved, axis=-1) - values[..., None]) / DIFFERENCE_STEP


def gradient_of_sum(derivatives: Floats, rule: ChainRule, weight: Floats, n_params: int) -> Floats:
    """From `reference_derivatives`, return the gradient of the rows' weighted sum: (m, p)."""
    reference_of = np.unique(rule.references, return_inverse=True)[1]
    factors = weight[:, None] * rule.factors
    places = np.broadcast_to(rule.places, factors.shape)
    same_for_all = (places == places[:1]).all(axis=0)  # false for random effects
    gradient = np.zeros((derivatives.shape[1], n_params))
    for k, in_reference in enumerate(np.moveaxis(derivatives, -1, 0)):
        in_reference = np.broadcast_to(in_reference, (len(weight), len(gradient)))
        columns = same_for_all & (reference_of == k)
        gradient[:, places[0, columns]] += in_reference.T @ factors[:, columns]
        for j in np.flatnonzero(~same_for_all & (reference_of == k)):
            np.add.at(gradient.T, places[:, j], in_reference * factors[:, [j]])
    return gradient


class ModelCurve(Curve):
    """The mean net survival of the rows of `design`, under their `weight`.

    Those are the fitted rows where `averaged_rows` is true. Without it, the model treats all
    patients alike, and the first row stands for them.
    """

    display: Display = SmoothDisplay()

    def __init__(self, fit: ModelFit, averaged_rows: Bools | None = None) -> None:
        self.fit = fit
        self.model = fit.spec.model
        self.cohort = fit.spec.cohort
        self.per_year = self.cohort.population.per_year
        self.end = self.model.end * self.per_year * (1 + ROUNDING)
        self.breaks = self.model.breaks * self.per_year
        self.averaged_rows = averaged_rows
        self.design = fit.spec.design
        self.weight: Floats = np.ones(1)
        if averaged_rows is None:
            self.design = self.design[:1]
        else:
            self.weight = averaged_rows * self.cohort.weight

    def averaged_over(self, design: Floats, weight: Floats) -> Self:
        """Return the mean curve of other rows, under the same fit."""
        curve = copy.copy(self)
        curve.design = design
        curve.weight = weight
        curve.averaged_rows = None
        curve.__dict__.pop("_at_bracketing_times", None)
        return curve

    def years(self, times: Floats) -> Floats:
        """Convert times to years. An infinite time becomes a huge finite one."""
        return np.minimum(times, 1e100) / self.per_year

    def nan_past_end(self, times: Floats) -> Floats:
        """Return 0 up to the model's end and NaN after it, to be added to a result."""
        return np.where(times <= self.end, 0.0, np.nan)

    def variance(self, gradients: Floats, places: Ints | None = None) -> Floats:
        """Return the delta-method variance for each gradient along the last axis.

        Gradients of length k are with respect to the first k parameters. With random effects,
        each row depends on k parameters of its own: `places`, (n, k), then gives their positions,
        and the gradients are (n, m, k).
        """
        if places is None or places.ndim == 1:
            size = gradients.shape[-1]
            covariance = self.fit.covariance[:size, :size]
        else:
            covariance = self.fit.covariance[places[:, :, None], places[:, None]]
        with np.errstate(invalid="ignore"):
            return np.maximum(((gradients @ covariance) * gradients).sum(axis=-1), 0)

    def notes(self) -> list[Note]:
        cautions = [Note(0.0, text, casts_doubt=False) for text in self.fit.cautions]
        return [Note(0.0, text) for text in self.fit.problems] + cautions

    # Predictions for single rows

    @np.errstate(all="ignore")
    def each(self, design: Floats, times: Floats) -> Floats:
        cumulative = self.model.cumulative_hazard(self.fit.params, design, self.years(times))
        return np.exp(self.nan_past_end(times) - cumulative)

    def own(self, design: Floats, time: Floats) -> Floats:
        return np.exp(-self.hazards_at_own_times(design, time)[0])

    @np.errstate(all="ignore")
    def hazards_at_own_times(self, design: Floats, time: Floats) -> Floats:
        """Return H, and h per time unit, of each row at its own `time`: (2, n)."""
        values = np.empty((2, len(time)))
        for rows in chunks(len(time), 8192):
            terms = self.model.terms_at(design[rows], self.years(time[rows]))(self.fit.params)
            values[:, rows] = terms.cumulative, terms.hazard / self.per_year
        return values + self.nan_past_end(time)

    def row_hazards(self, params: Floats, design: Floats, times: Floats) -> Floats:
        """Return h per time unit, (n, m). At time 0 it is the limit, which may be infinite."""
        hazard = self.model.hazard(params, design, self.years(times)) / self.per_year
        if not self.model.allows_death_at_zero and (times == 0).any():
            # Near 0 the hazard is like a power of t, so its limit is infinite if it is falling.
            first, later = self.model.hazard(params, design, np.array([1e-30, 1e-20])).T
            hazard[:, times == 0] = np.where(first > later, np.inf, 0)[:, None]
        return hazard

    def log_likelihoods(self, cohort: Cohort, design: Floats) -> Floats:
        """Return the log-likelihood of each row of another cohort, under the fitted parameters."""
        spec = self.fit.spec._replace(cohort=cohort, design=design)
        return spec.likelihood().row_values(self.fit.params)

    # The mean curve

    def at(self, times: Floats) -> Estimate:
        survival, gradient = self._mean_survival(times)
        return self._estimate(survival, safe_divide(gradient, survival[:, None]))

    def conditional(self, times: Floats, given: float) -> Estimate:
        survival, gradient = self._mean_survival(np.append(times, given))
        log_gradient = safe_divide(gradient, survival[:, None])
        conditional = safe_divide(survival[:-1], survival[-1], np.nan)
        return self._estimate(conditional, log_gradient[:-1] - log_gradient[-1])

    def restricted_mean(self, times: Floats) -> tuple[Floats, Floats]:
        nodes, weights = self._area_rule(times)
        survival, gradient = self._mean_survival(nodes)
        return weights @ survival, self.variance(weights @ gradient)

    @np.errstate(all="ignore")
    def hazard(self, times: Floats) -> tuple[Floats, Floats]:
        """Return the mean curve's hazard, Σ w_i S_i h_i / Σ w_i S_i, and its variance."""
        params, m = self.fit.params, len(times)
        # The numerators and the denominators lie side by side.
        sums = np.zeros(2 * m)
        gradients = np.zeros((2 * m, len(params)))
        for rows in self._row_chunks(16 * m):
            counted = self.weight[rows] > 0
            design, weight = self.design[rows][counted], self.weight[rows][counted]
            if len(design):
                rule = self.model.chain_rule(design)
                function = partial(self._density_and_survival, design=design, times=times)
                values, derivatives = reference_derivatives(function, params, rule)
                sums += weight @ values
                gradients += gradient_of_sum(derivatives, rule, weight, len(params))
        hazard = sums[:m] / sums[m:] + self.nan_past_end(times)
        gradient = (gradients[:m] - hazard[:, None] * gradients[m:]) / sums[m:, None]
        return hazard, self.variance(gradient)

    def _density_and_survival(self, params: Floats, design: Floats, times: Floats) -> Floats:
        """Return S_i h_i and S_i side by side: (n, 2 m)."""
        survival = np.exp(-self.model.cumulative_hazard(params, design, self.years(times)))
        if len(self.design) == 1:  # S cancels in the ratio, and might have underflowed to 0
            survival[:] = 1
        return np.hstack([survival * self.row_hazards(params, design, times), survival])

    def influence(self, times: Floats, estimand: Estimand = SURVIVAL) -> Iterator[Floats]:
        """A row's weight changes the parameters, and also the mean over rows that it is part of."""
        # The estimand at each time depends on S at some `nodes`, with the derivatives `jacobian`.
        jacobian: Floats = np.eye(len(times))
        nodes = times
        if estimand.area:
            nodes, jacobian = self._area_rule(times)
        elif estimand.given is not None:
            nodes = np.append(times, estimand.given)
        survival, gradient = self._mean_survival(np.minimum(nodes, self.end))
        if estimand.given is not None and not estimand.area:
            jacobian = np.column_stack([jacobian, -survival[:-1] / survival[-1]]) / survival[-1]

        # A row moves the parameters by the inverse information times its score.
        scores = self.fit.scores()
        inverse = self.fit.inverse_information[:, : gradient.shape[1]]
        for in_nodes, nan_or_zero in zip(jacobian, self.nan_past_end(times), strict=True):
            influence = scores @ (inverse @ (in_nodes @ gradient)) + nan_or_zero
            if self.averaged_rows is not None:
                used = np.flatnonzero(in_nodes)
                for rows in self._row_chunks(len(used)):
                    deviations = self.each(self.design[rows], nodes[used]) - survival[used]
                    on_mean = self.averaged_rows[rows] * (deviations @ in_nodes[used])
                    influence[rows] += on_mean / self.weight.sum()
            yield influence

    @cached_property
    def times(self) -> Floats:  # type: ignore[override]
        """The curve has no jumps. These times only bracket where it crosses a level."""
        last = self.cohort.time.max()
        return np.append(0, np.geomspace(1e-4 * last, min(self.end, 1e6 * last), 60))

    @cached_property
    def _at_bracketing_times(self) -> Estimate:
        return self.at(self.times)

    def first_time(self, value: Callable[[Estimate], Floats], level: float) -> float:
        below = np.flatnonzero(value(self._at_bracketing_times) <= level)
        if not len(below) or level == 0:  # a value of 0 is only an underflow
            return np.inf
        if below[0] == 0:
            return 0.0
        bracket = self.times[below[0] - 1 : below[0] + 1]
        return brentq(lambda t: value(self.at(np.array([t])))[0] - level, *bracket, xtol=1e-12)

    def time_to_halve(self, times: Floats, survival: Floats) -> Floats:
        """Find where H reaches log 2 - log `survival`. Log t is nearly linear in log H."""
        grid = np.geomspace(self.times[1] / 100, self.times[-1], 1000)
        cumulative = self.at(grid).cumulative_hazard
        usable = (cumulative > 0) & np.isfinite(cumulative)
        with np.errstate(divide="ignore"):
            target = np.log(np.log(2) - np.log(survival))
        log_time = np.interp(target, np.log(cumulative[usable]), np.log(grid[usable]), right=np.inf)
        return np.exp(log_time) - times

    def _area_rule(self, times: Floats) -> tuple[Floats, Floats]:
        """Return quadrature nodes, and weights that integrate from 0 to each time: (m, nodes)."""
        if np.isinf(times).any():
            raise InputError("A restricted mean needs a finite time.")
        edges = panel_edges(np.append(np.minimum(times, self.end), 0), 40, self.breaks)
        nodes, weights = (array.ravel() for array in gauss_rule(edges, 5))
        return nodes, weights * (nodes < times[:, None]) + self.nan_past_end(times)[:, None]

    def _row_chunks(self, n_columns: int) -> list[slice]:
        """Split the rows, so that an array with so many columns has about half a million cells."""
        return chunks(len(self.design), 64 + 2**19 // max(n_columns, 64))

    @np.errstate(all="ignore")
    def _mean_survival(self, times: Floats) -> tuple[Floats, Floats]:
        """Return S, (m,), and its gradient, (m, p)."""
        params, years = self.fit.params, self.years(times)
        total = self.nan_past_end(times)
        gradient = np.zeros((len(times), len(params)))
        for rows in self._row_chunks(len(times)):
            design, weight = self.design[rows], self.weight[rows]
            survival, its_gradient = self.model.total_survival(params, design, weight, years)
            total += survival
            gradient += np.nan_to_num(its_gradient)  # NaN is 0 · ∞, where survival is 0
        return total / self.weight.sum(), gradient / self.weight.sum()

    def _estimate(self, survival: Floats, log_gradient: Floats) -> Estimate:
        with np.errstate(divide="ignore"):
            cumulative_hazard = 0 - np.log(survival)  # the 0 prevents a result of -0
            return Estimate(survival, self.variance(log_gradient), cumulative_hazard)
