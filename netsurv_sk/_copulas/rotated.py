"""A copula rotated by 180°: the distribution of (1 - U, 1 - V), where (U, V) follows the copula."""

from typing import Any, Self

import numpy as np

from netsurv_sk._copulas.base import Copula
from netsurv_sk._core.arrays import Floats


class Rotated(Copula):
    """A copula rotated by 180°: it joins the distribution functions, not the survival functions.

    If the given copula is K, this is C(u, v) = u + v - 1 + K(1 - u, 1 - v). Kendall's τ is
    unchanged, and the two tails swap. ``tau`` and ``theta`` can be set on the rotation itself, so
    one parameter grid serves rotated and plain families alike.

    Parameters
    ----------
    copula : Copula
        The copula to rotate.

    References
    ----------
    Adatorwovor, Latouche and Fine (2020). Relaxing the independence assumption in relative survival
    analysis: a parametric approach. JSM. Its Gumbel and Clayton copulas are the rotated ones.

    Examples
    --------
    >>> from netsurv_sk import Gumbel
    >>> Rotated(Gumbel(tau=0.5)).set_params(tau=0.2)
    Rotated(Gumbel(tau=0.2))
    """

    def __init__(self, copula: Copula) -> None:
        if not isinstance(copula, Copula):
            raise TypeError(f"Rotated needs a copula, such as Gumbel(tau=0.5), not {copula!r}.")
        self.copula = copula

    @property
    def tau(self) -> float:
        """Kendall's τ."""
        return self.copula.tau

    @property
    def theta(self) -> float:
        """The rotated family's own parameter."""
        return self.copula.theta

    @property
    def tau_range(self) -> tuple[float, float]:  # type: ignore[override]
        """The values that τ can take."""
        return self.copula.tau_range

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the copula that is rotated and, if `deep`, its parameters."""
        inner = self.copula.get_params() if deep else {}
        return {"copula": self.copula} | {f"copula__{name}": v for name, v in inner.items()}

    def set_params(self, **params: Any) -> Self:
        """Set the copula that is rotated, or its parameters."""
        self.copula = params.pop("copula", self.copula)
        self.copula.set_params(**{k.removeprefix("copula__"): v for k, v in params.items()})
        return self

    @property
    def _is_independent(self) -> bool:
        return self.copula._is_independent

    def _cdf(self, u: Floats, v: Floats, theta: float) -> Floats:
        return u + v - 1 + self.copula.cdf(1 - u, 1 - v)

    def _partial_u(self, u: Floats, v: Floats, theta: float) -> Floats:
        return self.copula._partial_u_complement(1 - u, _complement(v), theta)

    def _partial_v(self, u: Floats, v: Floats, theta: float) -> Floats:
        return self.copula._partial_v_complement(_complement(u), 1 - v, theta)

    def _second_partials(self, u: Floats, v: Floats, theta: float) -> tuple[Floats, Floats]:
        return self.copula._second_partials(_complement(u), _complement(v), theta)

    def _conditional_quantile(self, u: Floats, probability: Floats) -> Floats:
        return 1 - self.copula._conditional_quantile(_complement(u), 1 - probability)

    def __repr__(self) -> str:
        return f"Rotated({self.copula!r})"


def _complement(p: Floats) -> Floats:
    """Return 1 - p, kept below 1: a tiny p would round onto the edge, where formulas fail."""
    return np.minimum(1 - p, 1 - 2.0**-53)
