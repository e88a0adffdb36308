"""The bivariate normal distribution function, vectorised and accurate in the tails.

scipy's is randomised in older releases, and accurate only in absolute terms.
"""

from functools import cache

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri, owens_t

from netsurv_sk._core.arrays import Floats


def bivariate_normal(u: Floats, v: Floats, rho: float) -> Floats:
    """P(Φ(X) ≤ u, Φ(Y) ≤ v) for standard normal X and Y of correlation `rho`."""
    low, high = np.atleast_1d(np.minimum(u, v), np.maximum(u, v))
    # Owen's formula divides by the quantiles, and is continuous where they are 0.
    h, k = (np.where(w == 0.5, 1e-100, ndtri(w)) for w in (low, high))
    spread = np.sqrt((1 - rho) * (1 + rho))
    value = (
        (low + high - (h * k < 0)) / 2
        - owens_t(h, (k - rho * h) / (h * spread))
        - owens_t(k, (h - rho * k) / (k * spread))
    )
    cancelled = (value < 1e-5 * high) & (low > 0) & (high < 1)
    if cancelled.any():
        value[cancelled] = _tail(h[cancelled], k[cancelled], rho, spread)
    return value.reshape(np.broadcast(u, v).shape)


def _tail(h: Floats, k: Floats, rho: float, spread: float) -> Floats:
    """∫ φ(z) Φ((k - ρz) / spread) dz up to h, where the integrand dies away from h."""
    score = (k - rho * h) / spread
    mills = np.exp(-(score**2) / 2 - log_ndtr(score)) / np.sqrt(2 * np.pi)
    width = 36 / np.maximum(-h - rho / spread * mills, 1)
    total = np.zeros(len(h))
    for node, weight in zip(*_legendre(), strict=True):
        z = h - width * (node + 1) / 2
        total += weight * np.exp(-(z**2) / 2) * ndtr((k - rho * z) / spread)
    return total * width / np.sqrt(8 * np.pi)


@cache
def _legendre() -> tuple[Floats, Floats]:
    return np.polynomial.legendre.leggauss(96)
