"""Turning a copula by 180°."""

from typing import Any, Self

import numpy as np

from netsurv_sk._copulas.base import Copula
from netsurv_sk._core.arrays import Floats


class Rotated(Copula):
    """A copula turned by 180°: it joins the distribution functions, not the survival functions.

    Kendall's τ is unchanged, and the two tails swap. ``tau`` and ``theta`` can be set on the
    rotation itself, so one parameter grid serves rotated and plain families alike.

    Parameters
    ----------
    copula : Copula
        The copula to turn.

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
        """The turned family's own parameter."""
        return self.copula.theta

    @property
    def tau_range(self) -> tuple[float, float]:  # type: ignore[override]
        """The values that τ can take."""
        return self.copula.tau_range

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The turned copula and, if `deep`, its parameters."""
        inner = self.copula.get_params() if deep else {}
        return {"copula": self.copula} | {f"copula__{name}": v for name, v in inner.items()}

    def set_params(self, **params: Any) -> Self:
        """Set the turned copula or its parameters."""
        self.copula = params.pop("copula", self.copula)
        self.copula.set_params(**{k.removeprefix("copula__"): v for k, v in params.items()})
        return self

    @property
    def _is_independent(self) -> bool:
        return self.copula._is_independent

    def _cdf(self, u: Floats, v: Floats, theta: float) -> Floats:
        return u + v - 1 + self.copula.cdf(1 - u, 1 - v)

    def _partial_u(self, u: Floats, v: Floats, theta: float) -> Floats:
        return self.copula._partial_u_complement(1 - u, _flip(v), theta)

    def _partial_v(self, u: Floats, v: Floats, theta: float) -> Floats:
        return self.copula._partial_v_complement(_flip(u), 1 - v, theta)

    def _curvatures(self, u: Floats, v: Floats, theta: float) -> tuple[Floats, Floats]:
        return self.copula._curvatures(_flip(u), _flip(v), theta)

    def _quantile(self, u: Floats, share: Floats) -> Floats:
        return 1 - self.copula._quantile(_flip(u), 1 - share)

    def __repr__(self) -> str:
        return f"Rotated({self.copula!r})"


def _flip(p: Floats) -> Floats:
    """1 - p, kept off the edge on which a tiny p would round."""
    return np.minimum(1 - p, 1 - 2.0**-53)
