"""Regressions whose linear predictor (see `linear.py`) is the log excess hazard:

    h_i(t) = exp(x_i·β + offset_i) · exp(Σ_k z_ik B(t)·θ_k).

The first factor is called the patient's level, and the second the shape. With d_i(t) the vector
(x_i, z_i ⊗ B(t)), the derivatives in the parameters are

    ∇ log h = d_i(t),    ∇H = ∫ h_i(s) d_i(s) ds,    ∇²H = ∫ h_i(s) d_i(s) d_i(s)' ds,

with integrals from 0 to t. For a piecewise-constant baseline this is the model of Estève and
others (1990). Smooths of time follow Fauvernier and others (2019).
"""

from collections.abc import Callable

import numpy as np

from netsurv_sk._core.arrays import Floats, Ints
from netsurv_sk._likelihood.linear import (
    ONES_COLUMN,
    DesignLayout,
    DesignScaler,
    LinearPredictorModel,
)
from netsurv_sk._likelihood.model import (
    HazardTerms,
    crossprod,
    initial_line,
    join_columns,
    log_time,
    row_kron,
)
from netsurv_sk._likelihood.splines import SplineBasis, TimeBasis

# The error that is accepted in a cumulative hazard.
INTEGRATION_TOLERANCE = 1e-3
# If the log hazard changes by less than this from node to node, no spike can lie between them.
MAX_CHANGE_BETWEEN_NODES = 0.7
# A basis gets at most this many times its usual number of nodes.
MAX_REFINEMENT = 9


class LogHazardModel(LinearPredictorModel):
    """B is a piecewise-constant or spline `basis`, and the integrals are sums over its nodes."""

    allows_death_at_zero = True
    # Which columns of z ⊗ B have a parameter. Only smooths of time leave some out.
    used_products: Ints | slice = slice(None)

    def __init__(
        self,
        layout: DesignLayout,
        scaler: DesignScaler,
        basis: TimeBasis,
        has_baseline: bool = True,
    ) -> None:
        super().__init__(layout, scaler, basis.labels, has_baseline=has_baseline)
        self.layout = layout
        self.basis = basis
        self.end = basis.end
        self.breaks = basis.breaks
        # B leaves out the basis's constant, which is in x: (nodes, functions).
        self.basis_on_nodes = basis(basis.nodes)[:, 1:]
        # For each column of the basis that is part of the baseline, its parameter's place.
        self.baseline_params = dict(enumerate(np.flatnonzero(self.x_column_of == 0).tolist()))

    def _level_and_shape(
        self, params: Floats, x: Floats, z: Floats, offset: Floats, basis_values: Floats
    ) -> tuple[Floats, Floats]:
        """Return the levels, (n,), and the shapes at the m times where B is `basis_values`.

        The shapes are (n, m), or (1, m) if z has only the baseline's column.
        """
        theta = np.zeros(z.shape[1] * basis_values.shape[1])
        theta[self.used_products] = params[self.n_constant :]
        log_shapes = theta.reshape(z.shape[1], -1) @ basis_values.T
        level = np.exp(x @ params[: self.n_constant] + offset)
        return level, np.exp(z @ log_shapes if len(log_shapes) > 1 else log_shapes)

    def terms_at(self, design: Floats, years: Floats) -> Callable[[Floats], HazardTerms]:
        """Take the integrals in H, ∇H and ∇²H as weighted sums over the basis's nodes."""
        n_constant, used = self.n_constant, self.used_products
        x, z, offset = self.columns(design)
        on_nodes = self.basis_on_nodes[: self.basis.nodes_needed(years)]
        # patient_factor @ node_factor is each patient's quadrature weights: (n, nodes).
        patient_factor, node_factor = self.basis.factored_quadrature(years)
        node_factor = node_factor[:, : len(on_nodes)]
        at_own_time = join_columns(x, row_kron(z, self.basis(years)[:, 1:])[:, used])  # d_i(t_i)
        x = at_own_time[:, :n_constant]  # the same values, in memory that each pass reads anyway
        one_and_basis = np.column_stack([np.ones(len(on_nodes)), on_nodes])
        z_pairs = row_kron(z, z)
        identity = np.eye(len(on_nodes))

        def terms(params: Floats) -> HazardTerms:
            level, shape = self._level_and_shape(params, x, z, offset, on_nodes)
            # left @ right is the weights times the shape. A shape that all patients share goes
            # into the small right factor, so that no array of patients by nodes is formed.
            if len(shape) == 1:
                left, right = patient_factor, node_factor * shape
            else:
                left, right = patient_factor @ node_factor * shape, identity
            # ∫ h, and then ∫ h B for each function: (1 + functions, n).
            integrals = np.multiply((right @ one_and_basis).T @ left.T, level, order="C")
            # A spline that oscillates between the nodes can integrate to below 0. The likelihood
            # would reward that, so such parameters are made impossible.
            cumulative = np.where(integrals[0] > -INTEGRATION_TOLERANCE, integrals[0], np.nan)
            gradient = np.empty((len(params), len(x))).T  # ∇H, (n, p), in column order
            np.multiply(cumulative[:, None], x, out=gradient[:, :n_constant])
            gradient[:, n_constant:] = row_kron(z, integrals[1:].T)[:, used]

            def weighted_hessian(c: Floats, d: Floats) -> Floats:
                """Return Σ c_i ∇²H_i, since log h is linear in the parameters."""
                n_z = z.shape[1]
                hessian = np.empty((len(params), len(params)))
                beta_rows = crossprod(gradient, c, x).T  # x does not depend on time
                hessian[:n_constant] = beta_rows
                hessian[:, :n_constant] = beta_rows.T
                # For θ, sum over patients first, for each pair of z's columns and each node.
                by_node = (crossprod(left, c * level, z_pairs).T @ right).reshape(n_z, n_z, -1)
                # Then sum over the nodes: (z's columns, functions, z's columns, functions).
                blocks = ((on_nodes.T * by_node[:, :, None]) @ on_nodes).transpose(0, 2, 1, 3)
                size = n_z * on_nodes.shape[1]
                hessian[n_constant:, n_constant:] = blocks.reshape(size, size)[used][:, used]
                return hessian

            hazard = np.exp(at_own_time @ params + offset)
            return HazardTerms(cumulative, hazard, gradient, at_own_time, weighted_hessian)

        return terms

    @np.errstate(all="ignore")
    def refined(self, params: Floats, design: Floats, years: Floats) -> "LogHazardModel | None":
        """With few deaths, the maximum can have a spike at each death that the nodes miss."""
        sample = slice(None, None, 1 + len(years) // 2000)
        design, years = design[sample], years[sample]
        _, shape = self._level_and_shape(params, *self.columns(design), self.basis_on_nodes)
        if np.abs(np.diff(np.log(shape))).max(initial=0) < MAX_CHANGE_BETWEEN_NODES:
            return self
        finer = type(self)(self.layout, self.scaler, self.basis.finer())
        coarse_values = self.terms_at(design, years)(params).cumulative
        fine_values = finer.terms_at(design, years)(params).cumulative
        if np.abs(coarse_values - fine_values).max() < INTEGRATION_TOLERANCE:
            return self
        return finer if self.basis.refinement < MAX_REFINEMENT else None

    def initial_params(self, years: Floats, cumulative: Floats) -> Floats:
        """Fit the baseline by least squares to the log hazard between the given times."""
        edges = np.append(0, years)
        log_hazard = np.log(np.diff(cumulative, prepend=0) / np.diff(edges))
        target = np.interp(self.basis.nodes, (edges[:-1] + years) / 2, log_hazard)
        functions = self.basis(self.basis.nodes)[:, list(self.baseline_params)]
        baseline = np.linalg.lstsq(functions, target - self.scaler.mean_offset)[0]
        params = np.zeros(len(self.names))
        params[list(self.baseline_params.values())] = baseline
        return params

    def cumulative_hazard(self, params: Floats, design: Floats, years: Floats) -> Floats:
        level, shape = self._level_and_shape(params, *self.columns(design), self.basis_on_nodes)
        return level[:, None] * (shape @ self.basis.quadrature(years).T)

    def hazard(self, params: Floats, design: Floats, years: Floats) -> Floats:
        basis_values = self.basis(years)[:, 1:]
        level, shape = self._level_and_shape(params, *self.columns(design), basis_values)
        return level[:, None] * shape

    def total_survival(
        self, params: Floats, design: Floats, weight: Floats, years: Floats
    ) -> tuple[Floats, Floats]:
        """Sum over patients before the functions of time, so that no (n, m, p) array is made."""
        x, z, offset = self.columns(design)
        quadrature = self.basis.quadrature(years)
        level, shape = self._level_and_shape(params, x, z, offset, self.basis_on_nodes)
        hazard_on_nodes = level[:, None] * shape
        cumulative = level[:, None] * (shape @ quadrature.T)
        survival = weight[:, None] * np.exp(-cumulative)
        # The gradient is -Σ weight_i S_i ∇H_i. These are its columns for β and for each θ_k.
        in_beta = (survival * cumulative).T @ x
        in_theta = [
            (crossprod(survival, z_column, hazard_on_nodes) * quadrature) @ self.basis_on_nodes
            for z_column in z.T
        ]
        gradient = -np.hstack([in_beta, np.hstack(in_theta)[:, self.used_products]])
        return survival.sum(axis=0), gradient


class TimeSmoothModel(LogHazardModel):
    """A log hazard with smooths of follow-up time, which take the place of the baseline.

    Each such smooth adds its design columns to z, and its time margin's functions to B. Only the
    products of a smooth's own columns and functions have parameters. Strata and time-varying
    effects keep the baseline spline's functions, and have no penalty.
    """

    def __init__(self, layout: DesignLayout, scaler: DesignScaler, basis: TimeBasis) -> None:
        assert isinstance(basis, SplineBasis)
        super().__init__(layout, scaler, basis, has_baseline=False)
        self.smooth_columns = layout.time_smooth_columns
        # Each θ as a pair (column of z, function of B), beginning with the unpenalised ones.
        products = [
            (k, function)
            for k in range(1, len(self.z_columns))
            for function in range(len(basis.labels))
        ]
        products += self._add_time_smooths(basis)

        n_added = len(self.names) - len(self.x_column_of)
        self.x_column_of = np.append(self.x_column_of, np.zeros(n_added, dtype=np.intp))
        self.se_inflation = np.append(self.se_inflation, np.ones(n_added))
        n_functions = self.basis_on_nodes.shape[1]
        self.used_products = np.array([k * n_functions + function for k, function in products])

        # A function that multiplies z's column of ones belongs to the baseline. Its parameter is
        # the chain rule's reference for the other parameters of that function.
        numbered = list(enumerate(products, self.n_constant))
        shared = {function: place for place, (k, function) in numbered if k == 0}
        self.baseline_params = {0: 0} | {1 + function: place for function, place in shared.items()}
        self.theta_references = [shared.get(function, place) for place, (_, function) in numbered]
        self.theta_factors = [k if function in shared else 0 for k, function in products]

    def _add_time_smooths(self, basis: SplineBasis) -> list[tuple[int, int]]:
        """Name and penalise the smooths' θ. Return each one's column of z and function of B."""
        smooths = self.layout.time_smooths
        z_column_of = {k: j for j, k in enumerate(self.smooth_columns, len(self.z_columns))}
        z_column_of[ONES_COLUMN] = 0
        # An unpenalised column times the line in time has no penalty at all. Several smooths can
        # hold the same such product, which must then have one parameter only.
        lines = [(smooth.name, k) for smooth in smooths for k in smooth.unpenalised]
        repeated = {lines[j] for j in self.scaler.redundant([k for _, k in lines])}

        products = []
        for smooth in smooths:
            first_function, margin = basis.find_margin(smooth.time_knots)
            # The margin's function 0 is the constant, whose products are in β, and 1 is the line.
            # A pair is a position j among the smooth's columns, and a function f of the margin.
            pairs = [
                (j, f)
                for j, k in enumerate(smooth.columns)
                for f in range(1, smooth.time_knots)
                if f > 1 or (smooth.name, k) not in repeated
            ]
            products += [(z_column_of[smooth.columns[j]], first_function + f - 1) for j, f in pairs]
            columns, functions = np.array(pairs).T
            roughness = np.vstack([margin.roughness[functions], smooth.roughness[:, columns]])
            self._extend_smooth(smooth.name, len(self.names) + np.arange(len(pairs)), roughness)
            self.names += [f"{smooth.name}[{j}, {f}]" for j, f in pairs]
        return products

    def columns(self, design: Floats) -> tuple[Floats, Floats, Floats]:
        x, z, offset = super().columns(design)
        return x, join_columns(z, design[:, self.smooth_columns]), offset


class WeibullModel(LinearPredictorModel):
    """B(t) = log t, so each patient's hazard is Weibull, with the shape ρ_i = 1 + z_i·θ.

    Then H = h t / ρ, so ∇ log H = ∇ log h - ∇ρ / ρ, and nothing is integrated numerically.
    """

    def __init__(self, layout: DesignLayout, scaler: DesignScaler) -> None:
        super().__init__(layout, scaler, ["log(years)"])

    def _rho(self, params: Floats, z: Floats) -> Floats:
        """Return each patient's ρ, or NaN where it is not positive."""
        rho = 1 + z @ params[self.n_constant :]
        return np.where(rho > 0, rho, np.nan)

    def terms_at(self, design: Floats, years: Floats) -> Callable[[Floats], HazardTerms]:
        """Use the closed forms of H and its derivatives."""
        x, z, offset = self.columns(design)
        grad_log_h = join_columns(x, z * log_time(years)[:, None])
        grad_rho = join_columns(np.zeros_like(x), z)

        def terms(params: Floats) -> HazardTerms:
            rho = self._rho(params, z)
            hazard = np.exp(grad_log_h @ params + offset)
            cumulative = hazard * years / rho
            grad_log_H = grad_log_h - grad_rho / rho[:, None]

            def weighted_hessian(c: Floats, d: Floats) -> Floats:
                """∇²H = H (∇log H ∇log H' + ∇ρ ∇ρ' / ρ²), and ∇² log h = 0."""
                weight = c * cumulative
                first = crossprod(grad_log_H, weight, grad_log_H)
                return first + crossprod(grad_rho, weight / rho**2, grad_rho)

            gradient = cumulative[:, None] * grad_log_H
            return HazardTerms(cumulative, hazard, gradient, grad_log_h, weighted_hessian)

        return terms

    def initial_params(self, years: Floats, cumulative: Floats) -> Floats:
        intercept, rho = initial_line(np.log(years), np.log(cumulative))
        return self._params_with_baseline(np.array([intercept + np.log(rho), rho - 1]))

    def hazard(self, params: Floats, design: Floats, years: Floats) -> Floats:
        x, z, offset = self.columns(design)
        log_level = x @ params[: self.n_constant] + offset
        return np.exp(log_level[:, None] + np.outer(self._rho(params, z) - 1, log_time(years)))

    def cumulative_hazard(self, params: Floats, design: Floats, years: Floats) -> Floats:
        _, z, _ = self.columns(design)
        return self.hazard(params, design, years) * years / self._rho(params, z)[:, None]

    def total_survival(
        self, params: Floats, design: Floats, weight: Floats, years: Floats
    ) -> tuple[Floats, Floats]:
        x, z, _ = self.columns(design)
        total, decline = self._survival_and_decline(params, design, weight, years)
        in_theta = log_time(years)[:, None] * (decline @ z) - (decline / self._rho(params, z)) @ z
        return total, -np.hstack([decline @ x, in_theta])
