"""The normal quantile behind every confidence interval."""

from numbers import Real

from scipy.special import ndtri

from netsurv_sk._core.errors import InputError


def normal_quantile(alpha: float) -> float:
    """Return z = Φ⁻¹(1 - alpha / 2), for a two-sided interval at the level 1 - `alpha`."""
    if not (isinstance(alpha, Real) and 0 < alpha < 1):
        raise InputError(f"alpha must lie between 0 and 1, such as 0.05 for 95%, not {alpha!r}.")
    return float(ndtri(1 - alpha / 2))
