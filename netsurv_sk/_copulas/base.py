"""What every copula family shares: its parameters, its values on the edges, and sampling.

A copula C(u, v) is a distribution function on the unit square with uniform margins. Here u is net
survival and v is population survival. C₁ = ∂C/∂u and C₂ = ∂C/∂v are its partial derivatives.

A family gives formulas for the inside of the square. The public methods check their arguments, and
supply the exact values on the edges, where those formulas may pass through infinities.
"""

from collections.abc import Callable
from functools import partial
from numbers import Real
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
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

    Attributes
    ----------
    tau_range : pair of floats
        The lowest and the highest τ of the family. -1 and 1 themselves are never allowed.

    References
    ----------
    Laverny (2025). Non-parametric estimation of net survival under dependence assumptions. JS2O.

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

    tau_range: ClassVar[tuple[float, float]] = (-1.0, 1.0)
    _independent_theta: ClassVar[float | None] = None  # at which C(u, v) = uv, if that is known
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
        """Return the arguments as they were given, for scikit-learn."""
        return dict(self._given)

    def set_params(self, **params: Any) -> Self:
        """Set `tau` or `theta`, and derive the other from it."""
        name = type(self).__name__
        unknown = params.keys() - {"tau", "theta"}
        if unknown:
            raise InputError(f"{name} has the parameters 'tau' and 'theta', not {sorted(unknown)}.")
        if not params:
            return self
        tau, theta = params.get("tau"), params.get("theta")
        self._tau = self._checked_tau(tau, theta)
        self._theta = float(self._theta_from_tau(self._tau) if theta is None else theta)
        self._given = {"tau": tau, "theta": theta}
        return self

    def _checked_tau(self, tau: float | None, theta: float | None) -> float:
        """Return the τ that the arguments give, or raise an error if the family has no such τ."""
        name = type(self).__name__
        if tau is not None and theta is not None:
            raise InputError(f"Give {name} either tau or theta, not both.")
        given: object = theta if tau is None else tau
        if given is not None and not (isinstance(given, Real) and np.isfinite(float(given))):
            raise InputError(
                f"{name} needs a finite number, with {self._range_text()}, not {given!r}."
            )
        value = float(tau or 0) if theta is None else self._tau_from_theta(float(theta))
        low, high = self.tau_range
        if not (low <= value <= high and abs(value) < 1):
            argument = f"tau={tau}" if theta is None else f"theta={theta}"
            raise InputError(
                f"{name} needs {self._range_text()}, and {argument} is outside that range."
            )
        return value

    def _range_text(self) -> str:
        """Return the range of τ as an interval, open at -1 and 1."""
        low, high = self.tau_range
        opening, closing = "(" if low == -1 else "[", ")" if high == 1 else "]"
        return f"tau in {opening}{low:g}, {high:g}{closing}"

    def cdf(self, u: ArrayLike, v: ArrayLike) -> Floats:
        """Return the distribution function C(u, v). The arguments are broadcast together."""
        u, v = _in_unit_square(u, v)
        value = self._evaluate(self._cdf, u, v, if_independent=u * v)
        smaller = np.minimum(u, v)  # which is C on the edges, and an upper bound inside
        on_edge = (smaller == 0) | (np.maximum(u, v) == 1)
        return np.where(on_edge, smaller, np.clip(value, 0, smaller))[()]

    def partial_u(self, u: ArrayLike, v: ArrayLike) -> Floats:
        """Return the derivative ∂C/∂u, which is P(V ≤ v | U = u)."""
        u, v = _in_unit_square(u, v)
        value = self._evaluate(self._partial_u, u, v, if_independent=v)
        return _as_conditional_probability(value, given=u, limit=v)

    def partial_v(self, u: ArrayLike, v: ArrayLike) -> Floats:
        """Return the derivative ∂C/∂v, which is P(U ≤ u | V = v)."""
        u, v = _in_unit_square(u, v)
        value = self._evaluate(self._partial_v, u, v, if_independent=u)
        return _as_conditional_probability(value, given=v, limit=u)

    def sample(
        self, n: int, random_state: int | np.random.Generator | np.random.RandomState | None = None
    ) -> Floats:
        """Draw `n` pairs (U, V), as an array of shape (n, 2)."""
        rng = np.random.default_rng(random_state)  # type: ignore[arg-type, unused-ignore]
        # V is drawn given U, by inverting its conditional distribution function C₁.
        u, probability = 1 - rng.random((2, n))
        v = probability if self._is_independent else self._conditional_quantile(u, probability)
        return np.column_stack([u, v])

    @property
    def _is_independent(self) -> bool:
        return self.theta == self._independent_theta

    def _evaluate(
        self,
        formula: Callable[[Floats, Floats, float], Floats],
        u: Floats,
        v: Floats,
        if_independent: Floats,
    ) -> Floats:
        """Return one of the family's formulas, which need not hold at independence itself."""
        if self._is_independent:
            return if_independent
        if not self._broadcasts:
            u, v = np.broadcast_arrays(u, v)
        with np.errstate(all="ignore"):
            return formula(u, v, self.theta)

    # What a family must write.

    def _theta_from_tau(self, tau: float) -> float:
        """Return the family's parameter for Kendall's `tau`."""
        raise NotImplementedError

    def _cdf(self, u: Floats, v: Floats, theta: float) -> Floats:
        """Return C inside the square."""
        raise NotImplementedError

    def _partial_u(self, u: Floats, v: Floats, theta: float) -> Floats:
        """Return C₁ inside the square."""
        raise NotImplementedError

    # What a family may write, if it is not symmetric or has a more exact formula.

    def _partial_v(self, u: Floats, v: Floats, theta: float) -> Floats:
        """Return C₂ inside the square."""
        return self._partial_u(v, u, theta)

    def _partial_u_complement(self, u: Floats, v: Floats, theta: float) -> Floats:
        """Return 1 - C₁. A family that knows it to full precision makes `Rotated` exact too."""
        return 1 - self._partial_u(u, v, theta)

    def _partial_v_complement(self, u: Floats, v: Floats, theta: float) -> Floats:
        """Return 1 - C₂, likewise."""
        return 1 - self._partial_v(u, v, theta)

    def _second_partials(self, u: Floats, v: Floats, theta: float) -> tuple[Floats, Floats]:
        """Return ∂²C/∂u² and ∂²C/∂u∂v inside the square, here by central differences in u."""
        step = np.maximum(1e-5 * np.minimum(u, 1 - u), np.minimum(1e-15, u / 2))
        above, below = np.minimum(u + step, 1), u - step
        change_1 = self._partial_u(above, v, theta) - self._partial_u(below, v, theta)
        change_2 = self._partial_v(above, v, theta) - self._partial_v(below, v, theta)
        return change_1 / (above - below), change_2 / (above - below)

    def _tau_from_theta(self, theta: float) -> float:
        """Return Kendall's τ, here by inverting `_theta_from_tau`; NaN outside the family."""
        low, high = np.clip(self.tau_range, -1 + 1e-9, 1 - 1e-9)
        if (self._theta_from_tau(low) - theta) * (self._theta_from_tau(high) - theta) > 0:
            return np.nan
        return brentq(lambda tau: self._theta_from_tau(tau) - theta, low, high, xtol=1e-15)

    def _conditional_quantile(self, u: Floats, probability: Floats) -> Floats:
        """Return the v at which C₁(u, v) is `probability`, here by bisection."""
        v = np.full(len(u), 0.5)
        with np.errstate(all="ignore"):
            for halving in range(2, 48):
                too_low = self._partial_u(u, v, self.theta) < probability
                v += np.where(too_low, 1, -1) / 2**halving
        return v

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self.get_params() == other.get_params()

    __hash__ = None  # type: ignore[assignment]  # since `set_params` can change it

    def __repr__(self) -> str:
        given = [f"{name}={value}" for name, value in self._given.items() if value is not None]
        return f"{type(self).__name__}({', '.join(given)})"


def _in_unit_square(u: ArrayLike, v: ArrayLike) -> tuple[Floats, Floats]:
    """Return `u` and `v` as arrays, or raise an error if they are not probabilities."""
    u, v = np.asarray(u, dtype=np.float64), np.asarray(v, dtype=np.float64)
    if (u < 0).any() or (u > 1).any() or (v < 0).any() or (v > 1).any():
        raise InputError("A copula takes probabilities: u and v must lie between 0 and 1.")
    return u, v


def _as_conditional_probability(value: Floats, given: Floats, limit: Floats) -> Floats:
    """Return a formula's `value` of P(one margin ≤ `limit` | the other = `given`), made exact.

    It is kept within [0, 1], equals the limit where that is 0 or 1, and is NaN where `given` is.
    """
    exact = np.where((limit == 0) | (limit == 1), limit, np.clip(value, 0, 1))
    return np.where(np.isnan(given), np.nan, exact)[()]


def check_copula(copula: object) -> None:
    """Raise an error unless `copula` is None or a `Copula`.

    For a user's own family, both derivatives are compared with differences of its cdf.
    """
    if copula is None:
        return
    if not isinstance(copula, Copula):
        raise TypeError(f"`copula` must be a copula, such as Frank(tau=0.3), not {copula!r}.")
    family = getattr(copula, "copula", copula)  # that of a rotated one
    if type(family).__module__.startswith("netsurv_sk._copulas.families"):
        return
    u, v = np.array([0.3, 0.55, 0.8, 0.9]), np.array([0.85, 0.6, 0.35, 0.7])
    step = 1e-6
    for name, du, dv in (("partial_u", step, 0), ("partial_v", 0, step)):
        numerical = (family.cdf(u + du, v + dv) - family.cdf(u - du, v - dv)) / (2 * step)
        if not np.allclose(numerical, getattr(family, name)(u, v), rtol=0, atol=1e-4):
            raise InputError(
                f"{type(family).__name__}.{name} is not the derivative of its cdf. Correct "
                f"`_{name}`; a family that is not symmetric needs its own `_partial_v`."
            )


def is_independent(copula: Copula | None) -> bool:
    """Return whether `copula` is None, or is known to be C(u, v) = uv."""
    return copula is None or copula._is_independent


class CopulaFormulas(NamedTuple):
    """A copula's formulas as functions of (u, v), which hold only inside the unit square."""

    cdf: Callable[[Floats, Floats], Floats]
    partial_u: Callable[[Floats, Floats], Floats]
    partial_v: Callable[[Floats, Floats], Floats]
    second_partials: Callable[[Floats, Floats], tuple[Floats, Floats]]  # ∂²C/∂u² and ∂²C/∂u∂v


def inner_formulas(copula: Copula) -> CopulaFormulas:
    """Return the copula's formulas, without the checks and the rules for the edges."""
    return CopulaFormulas(
        cdf=partial(_at_own_theta, copula, copula._cdf),
        partial_u=partial(_at_own_theta, copula, copula._partial_u),
        partial_v=partial(_at_own_theta, copula, copula._partial_v),
        second_partials=partial(_at_own_theta, copula, copula._second_partials),
    )


def _at_own_theta(copula: Copula, formula: Callable[..., Any], u: Floats, v: Floats) -> Any:
    return formula(u, v, copula.theta)
