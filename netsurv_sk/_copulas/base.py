"""What every copula family shares: parameters, edges, sampling."""

from collections.abc import Callable
from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np
from scipy.optimize import brentq

from netsurv_sk._core.arrays import Floats
from netsurv_sk._core.errors import InputError


class Copula:
    """Base class of one-parameter copula families.

    A copula C joins the two *survival* functions: all-cause survival is C(S_E, S_P).

    To add a family, set `tau_range` and write three methods in plain numpy, as below. Also
    write ``_partial_v`` unless C(u, v) = C(v, u).

    Parameters
    ----------
    tau : float, optional
        Kendall's τ. With neither argument, it is 0.
    theta : float, optional
        The family's own parameter, instead of `tau`.

    Examples
    --------
    >>> class FGM(Copula):
    ...     tau_range = (-2 / 9, 2 / 9)
    ...
    ...     def _theta_from_tau(self, tau):
    ...         return 4.5 * tau
    ...
    ...     def _cdf(self, u, v, theta):
    ...         return u * v * (1 + theta * (1 - u) * (1 - v))
    ...
    ...     def _partial_u(self, u, v, theta):
    ...         return v * (1 + theta * (1 - 2 * u) * (1 - v))
    >>> float(FGM(tau=0.1).cdf(0.5, 0.5))
    0.278125
    """

    tau_range: ClassVar[tuple[float, float]] = (-1.0, 1.0)  # -1 and 1 themselves are never in it
    _independent_theta: ClassVar[float | None] = None
    _broadcasts = False  # whether the formulas take u and v of different shapes, which is faster

    def __init__(self, tau: float | None = None, *, theta: float | None = None) -> None:
        self.set_params(tau=tau, theta=theta)

    @property
    def tau(self) -> float:
        """Kendall's τ."""
        return self._tau

    @property
    def theta(self) -> float:
        """The family's own parameter."""
        return self._theta

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The arguments as they were given, for scikit-learn."""
        return dict(self._given)

    def set_params(self, **params: Any) -> Self:
        """Set `tau` or `theta`; the other follows."""
        name = type(self).__name__
        if unknown := params.keys() - {"tau", "theta"}:
            raise InputError(f"{name} has the parameters 'tau' and 'theta', not {sorted(unknown)}.")
        if not params:
            return self
        tau, theta = params.get("tau"), params.get("theta")
        if tau is not None and theta is not None:
            raise InputError(f"Give {name} either tau or theta, not both.")
        given = theta if tau is None else tau
        if given is not None and not (isinstance(given, Real) and np.isfinite(float(given))):
            raise InputError(f"{name} needs a finite number, with {self._range()}, not {given!r}.")
        value = float(tau or 0) if theta is None else self._tau_from_theta(float(theta))
        low, high = self.tau_range
        if not (low <= value <= high and abs(value) < 1):
            said = f"tau={tau}" if theta is None else f"theta={theta}"
            raise InputError(f"{name} needs {self._range()}, and {said} is outside that range.")
        self._given, self._tau = {"tau": tau, "theta": theta}, value
        self._theta = float(self._theta_from_tau(value) if theta is None else theta)
        return self

    def cdf(self, u: Any, v: Any) -> Any:
        """The distribution function C(u, v)."""
        u, v = _unit_square(u, v)
        value = self._apply(self._cdf, u, v, independent=u * v)
        smaller = np.minimum(u, v)
        edge = (smaller == 0) | (np.maximum(u, v) == 1)
        return np.where(edge, smaller, np.clip(value, 0, smaller))[()]

    def partial_u(self, u: Any, v: Any) -> Any:
        """The derivative ∂C/∂u, which is P(V ≤ v | U = u)."""
        u, v = _unit_square(u, v)
        return _conditional(self._apply(self._partial_u, u, v, independent=v), u, v)

    def partial_v(self, u: Any, v: Any) -> Any:
        """The derivative ∂C/∂v, which is P(U ≤ u | V = v)."""
        u, v = _unit_square(u, v)
        return _conditional(self._apply(self._partial_v, u, v, independent=u), v, u)

    def sample(self, n: int, random_state: Any = None) -> Floats:
        """Draw `n` pairs (U, V), as an array of shape (n, 2)."""
        u, share = 1 - np.random.default_rng(random_state).random((2, n))
        return np.column_stack([u, share if self._is_independent else self._quantile(u, share)])

    @property
    def _is_independent(self) -> bool:
        return self.theta == self._independent_theta

    def _cdf(self, u: Floats, v: Floats, theta: float) -> Floats:
        raise NotImplementedError

    def _partial_u(self, u: Floats, v: Floats, theta: float) -> Floats:
        raise NotImplementedError

    def _partial_v(self, u: Floats, v: Floats, theta: float) -> Floats:
        return self._partial_u(v, u, theta)

    def _partial_u_complement(self, u: Floats, v: Floats, theta: float) -> Floats:
        """1 - ∂C/∂u. A family that knows it to full precision makes `Rotated` exact too."""
        return 1 - self._partial_u(u, v, theta)

    def _partial_v_complement(self, u: Floats, v: Floats, theta: float) -> Floats:
        return 1 - self._partial_v(u, v, theta)

    def _curvatures(self, u: Floats, v: Floats, theta: float) -> tuple[Floats, Floats]:
        """∂²C/∂u² and ∂²C/∂u∂v inside the square; by central differences unless overridden."""
        step = np.maximum(1e-5 * np.minimum(u, 1 - u), np.minimum(1e-15, u / 2))
        above, below = np.minimum(u + step, 1), u - step
        first, second = (
            (slope(above, v, theta) - slope(below, v, theta)) / (above - below)
            for slope in (self._partial_u, self._partial_v)
        )
        return first, second

    def _theta_from_tau(self, tau: float) -> float:
        raise NotImplementedError

    def _tau_from_theta(self, theta: float) -> float:
        """NaN for a θ outside the family."""
        low, high = np.clip(self.tau_range, -1 + 1e-9, 1 - 1e-9)
        if (self._theta_from_tau(low) - theta) * (self._theta_from_tau(high) - theta) > 0:
            return np.nan
        return brentq(lambda tau: self._theta_from_tau(tau) - theta, low, high, xtol=1e-15)

    def _quantile(self, u: Floats, share: Floats) -> Floats:
        """The v at which `partial_u` is `share`, by bisection."""
        v = np.full(len(u), 0.5)
        with np.errstate(all="ignore"):
            for halving in range(2, 48):
                v += np.where(self._partial_u(u, v, self.theta) < share, 1, -1) / 2**halving
        return v

    def _apply(self, formula: Callable[..., Any], u: Floats, v: Floats, independent: Any) -> Any:
        if self._is_independent:
            return independent
        with np.errstate(all="ignore"):  # formulas pass through infinities at the edges
            return formula(*((u, v) if self._broadcasts else np.broadcast_arrays(u, v)), self.theta)

    def _range(self) -> str:
        low, high = self.tau_range
        return f"tau in {'(' if low == -1 else '['}{low:g}, {high:g}{')' if high == 1 else ']'}"

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self.get_params() == other.get_params()

    __hash__ = None  # type: ignore[assignment]

    def __repr__(self) -> str:
        given = [f"{name}={value}" for name, value in self._given.items() if value is not None]
        return f"{type(self).__name__}({', '.join(given)})"


def _unit_square(u: Any, v: Any) -> tuple[Floats, Floats]:
    u, v = np.asarray(u, dtype=np.float64), np.asarray(v, dtype=np.float64)
    if (u < 0).any() or (u > 1).any() or (v < 0).any() or (v > 1).any():
        raise InputError("A copula takes probabilities: u and v must lie between 0 and 1.")
    return u, v


def _conditional(value: Floats, given: Floats, limit: Floats) -> Any:
    exact = np.where((limit == 0) | (limit == 1), limit, np.clip(value, 0, 1))
    return np.where(np.isnan(given), np.nan, exact)[()]


def check_copula(copula: Any) -> None:
    """Refuse what is no copula, and a user's family whose derivatives are not its own."""
    if copula is None:
        return
    if not isinstance(copula, Copula):
        raise TypeError(f"`copula` must be a copula, such as Frank(tau=0.3), not {copula!r}.")
    family = getattr(copula, "copula", copula)
    if type(family).__module__.startswith("netsurv_sk._copulas.families"):
        return
    u, v, step = np.array([0.3, 0.55, 0.8, 0.9]), np.array([0.85, 0.6, 0.35, 0.7]), 1e-6
    for name, du, dv in (("partial_u", step, 0), ("partial_v", 0, step)):
        slope = (family.cdf(u + du, v + dv) - family.cdf(u - du, v - dv)) / (2 * step)
        if not np.allclose(slope, getattr(family, name)(u, v), rtol=0, atol=1e-4):
            raise InputError(
                f"{type(family).__name__}.{name} is not the derivative of its cdf. Correct "
                f"`_{name}`; a family that is not symmetric needs its own `_partial_v`."
            )


def is_independent(copula: Copula | None) -> bool:
    return copula is None or copula._is_independent


def inner_formulas(copula: Copula) -> list[Callable[[Floats, Floats], Any]]:
    """C, C₁, C₂ and (C₁₁, C₁₂), without the checks and rules that the square's edges need."""
    formulas = copula._cdf, copula._partial_u, copula._partial_v, copula._curvatures
    return [lambda u, v, f=f: f(u, v, copula.theta) for f in formulas]  # type: ignore[misc]
