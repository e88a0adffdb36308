"""Cure models on a named distribution S_u. The last parameter is the logit of the cured share π."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit, log_expit, logit

from netsurv_sk._core.arrays import Floats
from netsurv_sk._likelihood.model import Model, Terms, cross


class Smooth(NamedTuple):
    """A function of y = -log S_u and a = logit π, with its derivatives."""

    value: Floats
    y: Floats
    a: Floats
    yy: Floats
    ya: Floats
    aa: Floats


def _mixture(y: Floats, a: float) -> tuple[Smooth, Smooth]:
    """S_E = π + (1 - π) S_u: its H, and the log of its hazard over the distribution's."""
    cured, uncured = expit(a), expit(-y - a)  # at diagnosis, and among the survivors
    bend = -uncured * (1 - uncured)
    cumulative = -np.log1p((1 - cured) * np.expm1(-y))
    return (
        Smooth(cumulative, uncured, cured - 1 + uncured, bend, bend, cured * (1 - cured) + bend),
        Smooth(log_expit(-y - a), uncured - 1, uncured - 1, bend, bend, bend),
    )


def _non_mixture(y: Floats, a: float) -> tuple[Smooth, Smooth]:
    """As `_mixture`, for S_E = π^(1 - S_u)."""
    limit, first, second = -log_expit(a), -expit(-a), expit(a) * expit(-a)
    alive, dead, zero = np.exp(-y), -np.expm1(-y), np.zeros(len(y))
    slope, bend = zero + first / limit, zero + second / limit - (first / limit) ** 2
    return (
        Smooth(
            limit * dead, limit * alive, first * dead, -limit * alive, first * alive, second * dead
        ),
        Smooth(np.log(limit) - y, zero - 1, slope, zero, zero, bend),
    )


CURES = {"mixture": _mixture, "non-mixture": _non_mixture}


class Cure(Model):
    cures = True

    def __init__(self, inner: Model, form: str) -> None:
        self.inner, self.form, self.takes_time_zero = inner, form, inner.takes_time_zero
        self.names = [*inner.names, "cured_fraction_"]

    def at(self, design: Floats, years: Floats) -> Callable[[Floats], Terms]:
        inner_terms = self.inner.at(design, years)

        def terms(params: Floats) -> Terms:
            inner = inner_terms(params[:-1])
            dy, (h, g) = inner.cumulative_gradient, CURES[self.form](inner.cumulative, params[-1])

            def curvature(c: Floats, d: Floats) -> Floats:
                _, y, _, yy, ya, aa = (c * p + d * q for p, q in zip(h, g, strict=True))
                top, side = inner.curvature(y, d) + cross(dy, yy, dy), ya @ dy
                return np.vstack([np.column_stack([top, side]), np.append(side, aa.sum())])

            return Terms(
                h.value,
                np.where(np.isinf(inner.cumulative), 0, inner.hazard * np.exp(g.value)),
                np.column_stack([h.y[:, None] * dy, h.a]),
                np.column_stack([inner.log_hazard_gradient + g.y[:, None] * dy, g.a]),
                curvature,
            )

        return terms

    def start(self, years: Floats, cumulative: Floats) -> Floats:
        dead = -np.expm1(-cumulative)
        uncured = min(1.15 * dead[-1], (1 + dead[-1]) / 2)
        return np.append(self.inner.start(years, -np.log1p(-dead / uncured)), -logit(uncured))
