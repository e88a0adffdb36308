"""Log-linear excess hazards: log h_i(t) = x_i·β + Σ_k z_ik B(t)·θ_k.

z_i is 1, for the baseline, followed by the covariates whose effect varies with time. B leaves
out the constant, which x_i holds: the parameters are the intercept, β, and then each θ_k.
"""

from collections.abc import Callable

import numpy as np

from netsurv_sk._core.arrays import Floats
from netsurv_sk._likelihood.baselines import Basis
from netsurv_sk._likelihood.model import Model, Terms, cross, line_through


class LogLinear(Model):
    """What the baselines share."""

    def __init__(self, columns: list[str], varying: list[int], labels: list[str]) -> None:
        self.varying, self.fixed = varying, 1 + len(columns)
        movers = ["baseline", *(columns[k] for k in varying)]
        self.names = ["baseline", *columns, *(f"{m}:{label}" for m in movers for label in labels)]
        self.baseline_params = np.append(0, self.fixed + np.arange(len(labels)))

    def of_time(self, years: Floats) -> Floats:
        """B(t), without the constant."""
        raise NotImplementedError

    def effect(self, column: int, years: Floats) -> Floats:
        """The rows that turn the parameters into a column's log hazard ratio at each time."""
        design = np.zeros((len(years), self.fixed - 1))
        design[:, column] = 1
        x, z = self._columns(design)
        x[:, 0] = z[:, 0] = 0
        return np.hstack([x, _outer(z, self.of_time(years))])

    def _columns(self, design: Floats) -> tuple[Floats, Floats]:
        """x and z."""
        ones = np.ones((len(design), 1))
        return np.hstack([ones, design]), np.hstack([ones, design[:, self.varying]])

    def _with_baseline(self, baseline: Floats) -> Floats:
        params = np.zeros(len(self.names))
        params[self.baseline_params] = baseline
        return params


def _outer(z: Floats, values: Floats) -> Floats:
    """Each row's z ⊗ values."""
    return (z[:, :, None] * values[:, None, :]).reshape(len(z), z.shape[1] * values.shape[1])


class OnBasis(LogLinear):
    """A piecewise-constant or spline baseline, integrated on nodes that all patients share."""

    def __init__(self, columns: list[str], varying: list[int], basis: Basis) -> None:
        super().__init__(columns, varying, basis.labels)
        self.basis, self.end = basis, basis.end
        self.on_nodes = self.of_time(basis.nodes)

    def of_time(self, years: Floats) -> Floats:
        return self.basis(years)[:, 1:]

    def _hazards(self, params: Floats, x: Floats, z: Floats) -> Floats:
        """Each patient's hazard at each node."""
        shapes = params[self.fixed :].reshape(z.shape[1], -1) @ self.on_nodes.T
        return np.exp(x @ params[: self.fixed])[:, None] * np.exp(
            z @ shapes if self.varying else shapes
        )

    def at(self, design: Floats, years: Floats) -> Callable[[Floats], Terms]:
        (x, z), weights, nodes = self._columns(design), self.basis.quadrature(years), self.on_nodes
        direction = np.hstack([x, _outer(z, self.of_time(years))])

        def terms(params: Floats) -> Terms:
            parts = self._hazards(params, x, z)
            parts *= weights()
            cumulative = parts.sum(axis=1)
            gradient = np.hstack([cumulative[:, None] * x, _outer(z, parts @ nodes)])

            def curvature(c: Floats, d: Floats) -> Floats:
                top = cross(x, c, gradient)
                pairs = cross(_outer(z, z), c, parts).reshape(z.shape[1], z.shape[1], -1)
                size = len(params) - self.fixed
                corner = np.einsum("klq,qi,qj->kilj", pairs, nodes, nodes).reshape(size, size)
                return np.vstack([top, np.hstack([top[:, self.fixed :].T, corner])])

            return Terms(cumulative, direction @ params, gradient, direction, curvature)

        return terms

    def start(self, years: Floats, cumulative: Floats) -> Floats:
        edges = np.append(0, years)
        log_hazard = np.log(np.diff(cumulative, prepend=0) / np.diff(edges))
        on_nodes = np.interp(self.basis.nodes, (edges[:-1] + years) / 2, log_hazard)
        return self._with_baseline(np.linalg.lstsq(self.basis(self.basis.nodes), on_nodes)[0])

    def cumulative(self, params: Floats, design: Floats, years: Floats) -> Floats:
        return self._hazards(params, *self._columns(design)) @ self.basis.quadrature(years)().T

    def total_survival(
        self, params: Floats, design: Floats, weight: Floats, years: Floats
    ) -> tuple[Floats, Floats]:
        (x, z), weights = self._columns(design), self.basis.quadrature(years)()
        hazards = self._hazards(params, x, z)
        cumulative = hazards @ weights.T
        survival = weight[:, None] * np.exp(-cumulative)
        moving = [(cross(survival, column, hazards) * weights) @ self.on_nodes for column in z.T]
        return survival.sum(axis=0), -np.hstack([(survival * cumulative).T @ x, *moving])


class Weibull(LogLinear):
    """B(t) = log t, so that each patient's hazard is Weibull, of shape 1 + z_i·θ."""

    def __init__(self, columns: list[str], varying: list[int]) -> None:
        super().__init__(columns, varying, ["log(years)"])

    def of_time(self, years: Floats) -> Floats:
        return np.log(np.maximum(years, 1e-300))[:, None]

    def at(self, design: Floats, years: Floats) -> Callable[[Floats], Terms]:
        (x, z), log_time = self._columns(design), self.of_time(years)
        direction, lifted = np.hstack([x, z * log_time]), np.hstack([np.zeros_like(x), z])

        def terms(params: Floats) -> Terms:
            shape, log_hazard = 1 + lifted @ params, direction @ params
            shape = np.where(shape > 0, shape, np.nan)  # no such distribution
            cumulative = np.exp(log_hazard + log_time[:, 0]) / shape * (years > 0)
            slope = direction - lifted / shape[:, None]

            def curvature(c: Floats, d: Floats) -> Floats:
                share = c * cumulative
                return cross(slope, share, slope) + cross(lifted, share / shape**2, lifted)

            return Terms(cumulative, log_hazard, cumulative[:, None] * slope, direction, curvature)

        return terms

    def start(self, years: Floats, cumulative: Floats) -> Floats:
        intercept, shape = line_through(np.log(years), np.log(cumulative))
        return self._with_baseline(np.array([intercept + np.log(shape), shape - 1]))
