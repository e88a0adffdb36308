"""Lifetime distributions with H = ψ(z), where z = shape · (log t - log scale)."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit, log_expit, log_ndtr, ndtri_exp

from netsurv_sk._core.arrays import Floats
from netsurv_sk._likelihood.model import Model, Terms, cross, line_through, log_time


class Link(NamedTuple):
    """ψ, and log ψ' with its first two derivatives."""

    value: Floats
    log_slope: Floats
    first: Floats
    second: Floats


def _extreme_value(z: Floats) -> Link:
    return Link(np.exp(z), z, np.ones_like(z), np.zeros_like(z))


def _logistic(z: Floats) -> Link:
    return Link(-log_expit(-z), log_expit(z), expit(-z), -expit(z) * expit(-z))


def _normal(z: Floats) -> Link:
    value = -log_ndtr(-z)
    log_slope = value - z**2 / 2 - np.log(2 * np.pi) / 2
    slope = np.exp(log_slope)
    return Link(value, log_slope, slope - z, slope * (slope - z) - 1)


def _logistic_inverse(value: Floats) -> Floats:
    return np.log(np.expm1(value))


def _normal_inverse(value: Floats) -> Floats:
    return -ndtri_exp(-value)


class Distribution(Model):
    """Its parameters are log scale and, unless it is fixed at 1, log shape."""

    def __init__(
        self, names: list[str], link: Callable[[Floats], Link], inverse: Callable[[Floats], Floats]
    ) -> None:
        self.names, self.link, self.inverse = names, link, inverse
        self.takes_time_zero = len(names) == 1

    def at(self, design: Floats, years: Floats) -> Callable[[Floats], Terms]:
        logs, size, begun = log_time(years), len(self.names), years > 0

        def terms(params: Floats) -> Terms:
            log_shape = params[1] if size == 2 else 0.0
            shape = np.exp(log_shape)
            z = shape * (logs - params[0])
            link = self.link(z)
            slope = np.exp(link.log_slope) * begun
            dz = np.column_stack([np.full(len(z), -shape), z])[:, :size]

            def curvature(c: Floats, d: Floats) -> Floats:
                along = c * slope + d * link.first
                mixed = -shape * along.sum()
                bend = np.array([[0, mixed], [mixed, along @ z]])[:size, :size]
                return cross(dz, c * slope * link.first + d * link.second, dz) + bend

            return Terms(
                cumulative=link.value * begun,
                hazard=np.exp(link.log_slope - logs + log_shape),
                cumulative_gradient=slope[:, None] * dz,
                log_hazard_gradient=link.first[:, None] * dz + np.array([0, 1])[:size],
                curvature=curvature,
            )

        return terms

    def start(self, years: Floats, cumulative: Floats) -> Floats:
        x, z = np.log(years), self.inverse(cumulative)
        if len(self.names) == 1:
            return np.array([np.mean(x - z)])
        intercept, shape = line_through(x, z)
        return np.array([-intercept / shape, np.log(shape)])


# The parameters have lifelines' names.
DISTRIBUTIONS = {
    "weibull": Distribution(["lambda_", "rho_"], _extreme_value, np.log),
    "exponential": Distribution(["lambda_"], _extreme_value, np.log),
    "lognormal": Distribution(["mu_", "sigma_"], _normal, _normal_inverse),
    "loglogistic": Distribution(["alpha_", "beta_"], _logistic, _logistic_inverse),
}
