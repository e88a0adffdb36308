"""The built-in copula families.

C₁ is ∂C/∂u. The formulas work in logarithms, to stay accurate when τ is near 0 or ±1 and when u or
v is tiny. Each family's docstring gives the plain formula that they rearrange.
"""

from functools import cache

import numpy as np
from scipy.optimize import brentq
from scipy.special import log_expit, log_ndtr, ndtr, ndtri, owens_t, spence

from netsurv_sk._copulas.base import Copula
from netsurv_sk._core.arrays import Floats

MILD_FRANK = 5.0  # the |θ| below which Frank's plain formulas are exact, and twice as fast


class Independence(Copula):
    """The product copula C(u, v) = uv, which the usual estimators assume.

    Examples
    --------
    >>> float(Independence().cdf(0.5, 0.4))
    0.2
    """

    tau_range = (0.0, 0.0)
    _independent_theta = 0.0

    def _theta_from_tau(self, tau: float) -> float:
        return tau

    def _tau_from_theta(self, theta: float) -> float:
        return theta


class _SymmetricCopula(Copula):
    """A family with C(u, v) = C(v, u) that gives log C₁, from which 1 - C₁ is exact too."""

    _broadcasts = True

    def _log_partial_u(self, u: Floats, v: Floats, theta: float) -> Floats:
        raise NotImplementedError

    def _partial_u(self, u: Floats, v: Floats, theta: float) -> Floats:
        return np.exp(self._log_partial_u(u, v, theta))

    def _partial_u_complement(self, u: Floats, v: Floats, theta: float) -> Floats:
        return -np.expm1(self._log_partial_u(u, v, theta))

    def _partial_v_complement(self, u: Floats, v: Floats, theta: float) -> Floats:
        return self._partial_u_complement(v, u, theta)


def _log_abs_expm1(z: Floats | float) -> Floats:
    """Return log |exp(z) - 1|, without overflow."""
    return np.maximum(z, 0) + np.log(-np.expm1(-np.abs(z)))


class Frank(_SymmetricCopula):
    """Frank's copula: dependence of either sign, spread evenly, with none in the tails.

    C(u, v) = -log(1 + (exp(-θu) - 1) (exp(-θv) - 1) / (exp(-θ) - 1)) / θ.

    Parameters
    ----------
    tau : float, optional
        Kendall's τ, in (-1, 1).
    theta : float, optional
        Any real number, instead of `tau`.

    Examples
    --------
    >>> round(Frank(tau=0.3).theta, 5)
    2.91743
    """

    _independent_theta = 0.0

    def _cdf(self, u: Floats, v: Floats, theta: float) -> Floats:
        # C = -log(1 + fraction) / θ, where the fraction has the sign of -θ.
        if abs(theta) < MILD_FRANK:
            fraction = np.expm1(-theta * u) * (np.expm1(-theta * v) / np.expm1(-theta))
            return np.log1p(fraction) / -theta
        log_v_factor, log_denominator = _log_abs_expm1(-theta * v), _log_abs_expm1(-theta)
        log_fraction = _log_abs_expm1(-theta * u) + log_v_factor - log_denominator
        if theta < 0:
            return np.logaddexp(0, log_fraction) / -theta
        # Where the fraction is near -1, 1 + fraction cancels, and is written as a positive sum.
        log_sum = np.logaddexp(
            log_v_factor - theta * u, _log_abs_expm1(theta * (v - 1)) - theta * v
        )
        directly = np.log1p(-np.exp(log_fraction))
        return np.where(log_fraction < -1, directly, log_sum - log_denominator) / -theta

    def _log_odds(self, u: Floats, v: Floats, theta: float) -> Floats:
        """Return log(C₁ / (1 - C₁))."""
        return theta * (v - u) + _log_abs_expm1(-theta * v) - _log_abs_expm1(theta * (v - 1))

    def _odds_against(self, u: Floats, v: Floats, theta: float) -> Floats:
        """Return (1 - C₁) / C₁."""
        if abs(theta) < MILD_FRANK:
            return np.exp(theta * (u - v)) * (np.expm1(theta * (v - 1)) / np.expm1(-theta * v))
        return np.exp(-self._log_odds(u, v, theta))

    def _log_partial_u(self, u: Floats, v: Floats, theta: float) -> Floats:
        return log_expit(self._log_odds(u, v, theta))

    def _partial_u(self, u: Floats, v: Floats, theta: float) -> Floats:
        return 1 / (1 + self._odds_against(u, v, theta))

    def _second_partials(self, u: Floats, v: Floats, theta: float) -> tuple[Floats, Floats]:
        # By the chain rule through the log odds, in which C₁ has the derivative C₁ (1 - C₁).
        odds = self._odds_against(u, v, theta)
        common = theta / (odds + 2 + 1 / odds)  # θ C₁ (1 - C₁)
        return -common, common * (1 / np.expm1(theta * (1 - v)) - 1 / np.expm1(-theta * v))

    def _tau_from_theta(self, theta: float) -> float:
        """Return τ = 1 - 4 (1 - D(θ)) / θ, where D is the first Debye function."""
        z = abs(theta)
        if z < 0.25:  # the formula cancels, so use its series
            return theta * (1 / 9 - z**2 / 900 + z**4 / 52920 - z**6 / 2721600)
        debye = (np.pi**2 / 6 + z * np.log(-np.expm1(-z)) - spence(-np.expm1(-z))) / z
        return float(np.sign(theta) * (1 - 4 * (1 - debye) / z))

    def _theta_from_tau(self, tau: float) -> float:
        if abs(tau) < 1e-9:
            return 9 * tau
        bracket = 8 * abs(tau), 10 * abs(tau) / (1 - abs(tau))
        root = brentq(lambda z: self._tau_from_theta(z) - abs(tau), *bracket, xtol=1e-300)
        return float(np.sign(tau) * root)


class Clayton(_SymmetricCopula):
    """Clayton's copula: dependence that is strongest among those who live long.

    C(u, v) = max(u^-θ + v^-θ - 1, 0)^(-1/θ), and τ = θ / (θ + 2). With negative τ it is 0 on a
    whole region, so some combinations of survival are impossible.

    Parameters
    ----------
    tau : float, optional
        Kendall's τ, in (-1, 1).
    theta : float, optional
        Above -1, instead of `tau`.

    Examples
    --------
    >>> Clayton(theta=2).tau
    0.5
    """

    _independent_theta = 0.0

    def _log_cdf_over_u(self, u: Floats, v: Floats, theta: float) -> Floats:
        """Return log(C / u) = -log(1 + u^θ (v^-θ - 1)) / θ."""
        # This is log |u^θ (v^-θ - 1)|. The term itself has the sign of θ.
        log_term = _log_abs_expm1(-theta * np.log(v)) + theta * np.log(u)
        if theta > 0:
            return np.logaddexp(0, log_term) / -theta
        return np.log1p(-np.exp(np.minimum(log_term, 0))) / -theta

    def _cdf(self, u: Floats, v: Floats, theta: float) -> Floats:
        return u * np.exp(self._log_cdf_over_u(u, v, theta))

    def _log_partial_u(self, u: Floats, v: Floats, theta: float) -> Floats:
        return (1 + theta) * self._log_cdf_over_u(u, v, theta)

    def _second_partials(self, u: Floats, v: Floats, theta: float) -> tuple[Floats, Floats]:
        log_ratio = self._log_cdf_over_u(u, v, theta)
        common = (1 + theta) * np.exp((1 + theta) * log_ratio) / u  # (1 + θ) C₁ / u
        in_u = common * np.expm1(theta * log_ratio)
        in_v = common * np.exp(self._log_partial_u(v, u, theta) - log_ratio)
        is_positive = log_ratio > -np.inf
        return np.where(is_positive, in_u, 0), np.where(is_positive, in_v, 0)

    def _theta_from_tau(self, tau: float) -> float:
        return 2 * tau / (1 - tau)

    def _tau_from_theta(self, theta: float) -> float:
        return theta / (theta + 2) if theta > -1 else np.nan


class Gumbel(_SymmetricCopula):
    """Gumbel's copula: positive dependence that is strongest among those who die early.

    C(u, v) = exp(-r), where r = (y^θ + x^θ)^(1/θ) with y = -log u and x = -log v. Kendall's τ is
    1 - 1 / θ.

    Parameters
    ----------
    tau : float, optional
        Kendall's τ, in [0, 1).
    theta : float, optional
        At least 1, instead of `tau`.

    Examples
    --------
    >>> Gumbel(tau=0.5).theta
    2.0
    """

    tau_range = (0.0, 1.0)
    _independent_theta = 1.0

    def _r_against_y(self, u: Floats, v: Floats, theta: float) -> tuple[Floats, Floats]:
        """Return r - y and log(r / y), without the cancellation where r is close to y."""
        y, x = np.abs(np.log(u)), np.abs(np.log(v))
        larger = np.maximum(x, y)
        log_over_larger = np.log1p((np.minimum(x, y) / larger) ** theta) / theta
        difference = larger * np.expm1(log_over_larger) + (larger - y)
        return difference, log_over_larger + np.log(larger / y)

    def _cdf(self, u: Floats, v: Floats, theta: float) -> Floats:
        return u * np.exp(-self._r_against_y(u, v, theta)[0])

    def _log_partial_u(self, u: Floats, v: Floats, theta: float) -> Floats:
        # C₁ = (C / u) (y / r)^(θ - 1)
        difference, log_ratio = self._r_against_y(u, v, theta)
        return np.where(u == 0, 0, -difference - (theta - 1) * log_ratio)

    def _second_partials(self, u: Floats, v: Floats, theta: float) -> tuple[Floats, Floats]:
        y = -np.log(u)
        difference = self._r_against_y(u, v, theta)[0]
        c_1, c_2 = self._partial_u(u, v, theta), self._partial_v(u, v, theta)
        # (C₁ / C) (1 + (θ - 1) / r)
        common = c_1 / u * np.exp(difference) * (1 + (theta - 1) / (y + difference))
        return c_1 * (common - (1 + (theta - 1) / y) / u), common * c_2

    def _theta_from_tau(self, tau: float) -> float:
        return 1 / (1 - tau)

    def _tau_from_theta(self, theta: float) -> float:
        return (theta - 1) / theta if theta >= 1 else np.nan


class Gaussian(_SymmetricCopula):
    """The Gaussian copula: dependence of either sign, as between two normal variables.

    C(u, v) = P(Φ(X) ≤ u, Φ(Y) ≤ v), for standard normal X and Y with the correlation θ. Kendall's
    τ is 2 arcsin(θ) / π.

    Parameters
    ----------
    tau : float, optional
        Kendall's τ, in (-1, 1).
    theta : float, optional
        The correlation, in (-1, 1), instead of `tau`.

    Examples
    --------
    >>> round(Gaussian(theta=0.5).tau, 4)
    0.3333
    """

    _independent_theta = 0.0

    def _cdf(self, u: Floats, v: Floats, theta: float) -> Floats:
        return _bivariate_normal(u, v, theta)

    def _conditional_score(self, u: Floats, v: Floats, theta: float) -> Floats:
        """Return the z with C₁ = Φ(z): Y = Φ⁻¹(v), standardised given X = Φ⁻¹(u)."""
        return (ndtri(v) - theta * ndtri(u)) / _conditional_sd(theta)

    def _log_partial_u(self, u: Floats, v: Floats, theta: float) -> Floats:
        return log_ndtr(self._conditional_score(u, v, theta))

    def _second_partials(self, u: Floats, v: Floats, theta: float) -> tuple[Floats, Floats]:
        # Each is a ratio of normal densities, φ(z) / φ(Φ⁻¹(u)) or φ(z) / φ(Φ⁻¹(v)), times a factor.
        z_squared = self._conditional_score(u, v, theta) ** 2
        in_u = np.exp((ndtri(u) ** 2 - z_squared) / 2) / _conditional_sd(theta)
        in_v = np.exp((ndtri(v) ** 2 - z_squared) / 2) / _conditional_sd(theta)
        return -theta * in_u, in_v

    def _conditional_quantile(self, u: Floats, probability: Floats) -> Floats:
        return ndtr(self.theta * ndtri(u) + np.sqrt(1 - self.theta**2) * ndtri(probability))

    def _theta_from_tau(self, tau: float) -> float:
        return np.sin(np.pi / 2 * tau)

    def _tau_from_theta(self, theta: float) -> float:
        return float(2 / np.pi * np.arcsin(theta)) if abs(theta) < 1 else np.nan


def _conditional_sd(rho: float) -> float:
    """Return √(1 - ρ²), in a form that keeps its digits near ρ = ±1."""
    return np.sqrt((1 - rho) * (1 + rho))


def _bivariate_normal(u: Floats, v: Floats, rho: float) -> Floats:
    """Return P(Φ(X) ≤ u, Φ(Y) ≤ v) for standard normal X and Y with the correlation `rho`.

    It uses Owen's T function, and a quadrature where that formula cancels. scipy's own function is
    randomised in older releases, and accurate only in absolute terms.
    """
    low, high = np.atleast_1d(np.minimum(u, v), np.maximum(u, v))
    # Owen's formula divides by the quantiles h and k, but is continuous where they are 0.
    h = np.where(low == 0.5, 1e-100, ndtri(low))
    k = np.where(high == 0.5, 1e-100, ndtri(high))
    sd = _conditional_sd(rho)
    value = (
        (low + high - (h * k < 0)) / 2
        - owens_t(h, (k - rho * h) / (h * sd))
        - owens_t(k, (h - rho * k) / (k * sd))
    )
    cancelled = (value < 1e-5 * high) & (low > 0) & (high < 1)
    if cancelled.any():
        value[cancelled] = _bivariate_normal_tail(h[cancelled], k[cancelled], rho)
    return value.reshape(np.broadcast(u, v).shape)


def _bivariate_normal_tail(h: Floats, k: Floats, rho: float) -> Floats:
    """Return P(X ≤ h, Y ≤ k) = ∫ φ(z) Φ((k - ρz) / √(1 - ρ²)) dz over z ≤ h, where it is small.

    The integrand then decays from h downwards. The Gauss-Legendre rule covers the range over which
    it would fall by exp(-36), at the rate that it has at h.
    """
    sd = _conditional_sd(rho)
    score = (k - rho * h) / sd
    inverse_mills = np.exp(-(score**2) / 2 - log_ndtr(score)) / np.sqrt(2 * np.pi)
    width = 36 / np.maximum(-h - rho / sd * inverse_mills, 1)
    total = np.zeros(len(h))
    for node, weight in zip(*_gauss_legendre(), strict=True):
        z = h - width * (node + 1) / 2
        total += weight * np.exp(-(z**2) / 2) * ndtr((k - rho * z) / sd)
    return total * width / np.sqrt(8 * np.pi)  # half the width, over φ's √(2π)


@cache
def _gauss_legendre() -> tuple[Floats, Floats]:
    """Return the nodes and weights of the 96-point rule, which are too slow to make on import."""
    return np.polynomial.legendre.leggauss(96)
