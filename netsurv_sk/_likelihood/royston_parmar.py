"""Royston and Parmar's (2002) flexible parametric model, for the excess hazard.

The log cumulative excess hazard is the linear predictor of `linear.py`,

    η(t) = x·β + offset + Σ_k z_k B_k(t)·θ_k,

where x holds 1 and the covariates, and z holds 1, the strata's indicators and the covariates whose
effects vary with time. Each B_k is a natural cubic spline in log time. With η' = dη / d log t,
which is linear in the parameters too,

    H = exp(η),    h = H η' / t,    ∇ log h = ∇η + ∇η' / η'.

Nothing is integrated, but nothing keeps η' positive either, so h can be negative. In Andersson's
cure model, η is constant after the last knot.

Shapes are for n patients, m times and p parameters.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from netsurv_sk._core.arrays import Floats, safe_divide
from netsurv_sk._likelihood.linear import DesignLayout, DesignScaler, LinearPredictorModel
from netsurv_sk._likelihood.model import (
    TINY_TIME,
    HazardTerms,
    crossprod,
    initial_line,
    join_columns,
    log_time,
    row_kron,
)


class SplineValues(NamedTuple):
    """A spline's functions at m times, and their derivatives in log time: (m, functions)."""

    values: Floats
    derivatives: Floats


class LogTimeSpline:
    """A natural cubic spline in log time, which is 0 at the last knot and linear beyond the ends.

    Its coefficients are its values at the other knots. With `has_cure`, its derivative at the
    last knot is 0 too. That determines its value at the last knot but one, which then has no
    coefficient. The `knots` are in years, and their labels in the user's unit, of which there are
    `per_year` in a year.
    """

    def __init__(self, knots: Floats, has_cure: bool, per_year: float) -> None:
        self.log_knots = np.log(knots)
        self.has_cure = has_cure
        values = np.eye(len(knots))[:, :-1]  # by knot and function
        if has_cure:
            at_end = CubicSpline(self.log_knots, values, bc_type="natural")(self.log_knots[-1], 1)
            values = values[:, :-1] - np.outer(values[:, -1], at_end[:-1] / at_end[-1])
        self.spline = CubicSpline(self.log_knots, values, bc_type="natural")
        self.labels = [f"t={knot * per_year:.6g}" for knot in knots[: values.shape[1]]]

    def __call__(self, years: Floats) -> SplineValues:
        log_years = log_time(years)
        inside = np.clip(log_years, self.log_knots[0], self.log_knots[-1])
        derivatives = self.spline(inside, 1)
        if self.has_cure:  # exactly 0, since a rounding error would be extrapolated for ever
            derivatives[log_years >= self.log_knots[-1]] = 0
        values = self.spline(inside) + derivatives * (log_years - inside)[:, None]
        return SplineValues(values, derivatives)

    def increasing_coefficients(self) -> Floats:
        """Return the coefficients of a spline that never falls, and starts with derivative 1."""
        if not self.has_cure:
            return self.log_knots[:-1] - self.log_knots[-1]
        # A concave spline that ends level is increasing. This one has f'' = -1 at the inner knots.
        second_derivatives = self.spline(self.log_knots[1:-1], 2)
        concave = np.linalg.solve(second_derivatives, -np.ones(len(self.labels)))
        return concave / (self.spline(self.log_knots[0], 1) @ concave)


class RoystonParmarModel(LinearPredictorModel):
    """The model that the module describes.

    The baseline and the strata use `baseline_spline`. The time-varying effects use `effect_spline`,
    or the baseline's if that is None.
    """

    def __init__(
        self,
        layout: DesignLayout,
        scaler: DesignScaler,
        baseline_spline: LogTimeSpline,
        effect_spline: LogTimeSpline | None,
    ) -> None:
        effect_labels = None if effect_spline is None else effect_spline.labels
        super().__init__(layout, scaler, baseline_spline.labels, effect_labels)
        self.baseline_spline = baseline_spline
        self.effect_spline = baseline_spline if effect_spline is None else effect_spline
        self.has_cure = baseline_spline.has_cure

    def _splines_at(self, years: Floats) -> list[SplineValues]:
        """Return B_k at these times, for each column k of z."""
        splines = [self.baseline_spline(years)] * (1 + self.n_strata)
        n_varying = len(self.z_columns) - len(splines)
        if n_varying:
            splines += [self.effect_spline(years)] * n_varying
        return splines

    def terms_at(self, design: Floats, years: Floats) -> Callable[[Floats], HazardTerms]:
        """Compute ∇η and ∇η' once, since η and η' are linear in the parameters."""
        x, z, offset = self.columns(design)
        splines = list(enumerate(self._splines_at(years)))
        grad_eta = join_columns(x, *(row_kron(z[:, [k]], b.values) for k, b in splines))
        grad_eta_prime = join_columns(
            np.zeros_like(x), *(row_kron(z[:, [k]], b.derivatives) for k, b in splines)
        )

        def terms(params: Floats) -> HazardTerms:
            exp_eta = np.exp(grad_eta @ params + offset)
            eta_prime = grad_eta_prime @ params
            cumulative = exp_eta * (years > 0)
            hazard = exp_eta * eta_prime / np.maximum(years, TINY_TIME)
            # After a cure model's last knot η' is 0, and no parameter changes h.
            grad_log_prime = grad_eta_prime * safe_divide(np.ones(len(x)), eta_prime)[:, None]

            def weighted_hessian(c: Floats, d: Floats) -> Floats:
                """Return Σ c_i ∇²H_i + d_i ∇² log h_i, (p, p)."""
                of_cumulative = crossprod(grad_eta, c * cumulative, grad_eta)
                return of_cumulative - crossprod(grad_log_prime, d, grad_log_prime)

            gradient = cumulative[:, None] * grad_eta
            return HazardTerms(
                cumulative, hazard, gradient, grad_eta + grad_log_prime, weighted_hessian
            )

        return terms

    def initial_params(self, years: Floats, cumulative: Floats) -> Floats:
        """Fit a + b · (an increasing spline) to the log of a rough `cumulative` excess hazard.

        The hazard is then positive at the start of the search.
        """
        theta = self.baseline_spline.increasing_coefficients()
        spline = self.baseline_spline(years).values @ theta
        intercept, slope = initial_line(spline, np.log(cumulative))
        return self._params_with_baseline(np.append(intercept, slope * theta))

    def _time_functions(self, params: Floats, years: Floats) -> Floats:
        """Return B_k(t)·θ_k and then its derivative in log time: (2, columns of z, m)."""
        # The first `n_constant` parameters are β. Each later one multiplies a column of x, and
        # `z_columns` lists the columns of x that make up z.
        theta, columns = params[self.n_constant :], self.x_column_of[self.n_constant :]
        splines = zip(self.z_columns, self._splines_at(years), strict=True)
        return np.stack([np.array(b) @ theta[columns == column] for column, b in splines], axis=1)

    def _scaled_exp_eta(
        self, params: Floats, design: Floats, years: Floats, factor: Floats | float
    ) -> Floats:
        """Return exp(η) multiplied by `factor`, (n, m)."""
        x, z, offset = self.columns(design)
        of_time = self._time_functions(params, years)[0]
        constant = x @ params[: self.n_constant] + offset
        if self.is_proportional:  # this takes n + m exponentials, not n m
            return np.outer(np.exp(constant), np.exp(of_time) * factor)
        return np.exp(constant[:, None] + z @ of_time) * factor

    def eta_prime(self, params: Floats, design: Floats, years: Floats) -> Floats:
        """Return η', which has the hazard's sign: (n, m)."""
        _, z, _ = self.columns(design)
        return z @ self._time_functions(params, years)[1]

    def cumulative_hazard(self, params: Floats, design: Floats, years: Floats) -> Floats:
        cumulative = self._scaled_exp_eta(params, design, years, 1.0)
        cumulative[:, years == 0] = 0
        return cumulative

    def hazard(self, params: Floats, design: Floats, years: Floats) -> Floats:
        rows = design[:1] if self.is_proportional else design  # then all have the same η'
        factor = self.eta_prime(params, rows, years) / np.maximum(years, TINY_TIME)
        return self._scaled_exp_eta(params, design, years, factor)

    def total_survival(
        self, params: Floats, design: Floats, weight: Floats, years: Floats
    ) -> tuple[Floats, Floats]:
        """Return Σ w_i S_i, (m,), and its gradient -Σ w_i S_i H_i ∇η_i, (m, p)."""
        x, z, _ = self.columns(design)
        # `decline` holds w_i S_i H_i, (m, n).
        total, decline = self._survival_and_decline(params, design, weight, years)
        in_theta = [(decline @ z[:, [k]]) * b.values for k, b in enumerate(self._splines_at(years))]
        return total, -np.hstack([decline @ x, *in_theta])
