"""The named lifetime distributions, each written as H(t) = ψ(z) with z = ρ (log t - μ).

μ is the log scale and ρ the shape, which is 1 in some families. ψ is the cumulative hazard of the
standardised log time z, and may have one extra parameter. The hazard is h(t) = ψ'(z) ρ / t.

    weibull, exponential    ψ = e^z
    lognormal               ψ = -log Φ(-z)
    loglogistic             ψ = log(1 + e^z)
    gompertz                ψ = (exp(γ e^z) - 1) / γ
    gamma                   ψ = -log Q(a, e^z), for the regularised upper incomplete gamma Q
    generalized_gamma       ψ = -log Q(a, a e^(λz)) with a = 1 / λ², and 1 - Q if λ < 0
"""

from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from scipy.special import (
    expit,
    exprel,
    gammainc,
    gammaincc,
    gammaln,
    log_expit,
    log_ndtr,
    ndtri_exp,
)

from netsurv_sk._core.arrays import Floats

# Below this |λ|, the generalised gamma is computed as a perturbed normal distribution.
NEARLY_NORMAL = 1e-5
HALF_LOG_2PI = np.log(2 * np.pi) / 2


class StandardHazard(NamedTuple):
    """The cumulative hazard of z, and its log hazard with two derivatives in z."""

    cumulative: Floats  # ψ
    log_hazard: Floats  # log ψ'
    d_log_hazard: Floats
    d2_log_hazard: Floats


def _extreme_value(z: Floats) -> StandardHazard:
    return StandardHazard(np.exp(z), z, np.ones_like(z), np.zeros_like(z))


def _logistic(z: Floats) -> StandardHazard:
    return StandardHazard(-log_expit(-z), log_expit(z), expit(-z), -expit(z) * expit(-z))


def _normal(z: Floats) -> StandardHazard:
    return _from_density(-log_ndtr(-z), -(z**2) / 2 - HALF_LOG_2PI, -z, -1.0)


def _gompertz(z: Floats, gamma: float) -> StandardHazard:
    growth = gamma * np.exp(z)
    return StandardHazard(np.exp(z) * exprel(growth), z + growth, 1 + growth, growth)


def _gamma(z: Floats, log_a: float) -> StandardHazard:
    a, x = np.exp(log_a), np.exp(z)
    log_density = a * z - x - gammaln(a)
    cumulative = _gamma_cumulative_hazard(a, x, True, log_density, a - x)
    return _from_density(cumulative, log_density, a - x, -x)


def _generalized_gamma(z: Floats, lambda_: float) -> StandardHazard:
    """This is Prentice's form, which is Weibull at λ = 1 and log-normal at λ = 0."""
    if abs(lambda_) < NEARLY_NORMAL:
        # The first term of the Cornish-Fisher expansion takes z to a standard normal variable.
        bounded = np.clip(z, -40, 40)
        normal = _normal(z + lambda_ * (bounded**2 + 2) / 6)
        return normal._replace(log_hazard=normal.log_hazard + lambda_ * bounded / 3)
    a = lambda_**-2
    # This is log Γ(a) less Stirling's formula. For a large a, that difference would cancel.
    if a < 200:
        remainder = gammaln(a) - (a - 0.5) * np.log(a) + a - HALF_LOG_2PI
    else:
        remainder = 1 / (12 * a) - 1 / (360 * a**3)
    expm1 = np.expm1(lambda_ * z)
    log_density = a * (lambda_ * z - expm1) - HALF_LOG_2PI - remainder
    d_log_density = -expm1 / lambda_
    x = a * np.exp(lambda_ * z)
    cumulative = _gamma_cumulative_hazard(a, x, lambda_ > 0, log_density, d_log_density)
    return _from_density(cumulative, log_density, d_log_density, -1 - expm1)


@np.errstate(divide="ignore")
def _gamma_cumulative_hazard(
    a: float, x: Floats, x_increases: bool, log_density: Floats, d_log_density: Floats
) -> Floats:
    """Return ψ, where x(z) has a gamma distribution of shape `a` and rises or falls with z.

    The density is that of z, not of x.
    """
    survival, cdf = (gammaincc, gammainc) if x_increases else (gammainc, gammaincc)
    # Each of the two is accurate where it is small.
    cumulative = -np.log1p(-cdf(a, x))
    late = ~(cumulative < 1)  # which includes NaN
    cumulative[late] = -np.log(survival(a, x[late]))
    # Where survival underflows, use its leading term: the density over |d log density / dz|.
    return np.where(cumulative < 600, cumulative, np.log(np.abs(d_log_density)) - log_density)


def _from_density(
    cumulative: Floats, log_density: Floats, d_log_density: Floats, d2_log_density: Floats | float
) -> StandardHazard:
    """Differentiate log ψ' = log density + ψ."""
    log_hazard = cumulative + log_density
    hazard = np.exp(log_hazard)
    d_log_hazard = d_log_density + hazard
    return StandardHazard(
        cumulative, log_hazard, d_log_hazard, d2_log_density + hazard * d_log_hazard
    )


def _logistic_inverse(cumulative: Floats) -> Floats:
    return np.log(np.expm1(cumulative))


def _normal_inverse(cumulative: Floats) -> Floats:
    return -ndtri_exp(-cumulative)


class ReportedParameter(NamedTuple):
    """A parameter as users see it: `sign` times the fitted one, exponentiated if `positive`."""

    name: str
    positive: bool = True
    sign: int = 1


class LifetimeFamily(NamedTuple):
    """A distribution. The fitted parameters are μ, log ρ if `has_shape`, and any extra one."""

    name: str
    parameters: list[ReportedParameter]
    standard_hazard: Callable[..., StandardHazard]  # of z and the extra parameter
    inverse: Callable[[Floats], Floats] = np.log  # of ψ, at the extra parameter's initial value
    has_shape: bool = True
    initial_extra: tuple[float, ...] = ()  # empty if there is no extra parameter
    allows_death_at_zero: bool = False
    special_cases: tuple[str, ...] = ()  # the families that fixing its parameters gives

    def contains(self, other: "LifetimeFamily") -> bool:
        """Return whether the `other` family is this one, or a special case of it."""
        return other.name == self.name or other.name in self.special_cases


# The parameters have lifelines' names, where it has the family. A sign of -1 gives σ = 1 / ρ.
_SCALE = ReportedParameter("lambda_")
_MU = ReportedParameter("mu_", positive=False)
_ALL_FAMILIES = [
    LifetimeFamily(
        "weibull",
        [_SCALE, ReportedParameter("rho_")],
        _extreme_value,
        special_cases=("exponential",),
    ),
    LifetimeFamily(
        "exponential", [_SCALE], _extreme_value, has_shape=False, allows_death_at_zero=True
    ),
    LifetimeFamily(
        "lognormal", [_MU, ReportedParameter("sigma_", sign=-1)], _normal, _normal_inverse
    ),
    LifetimeFamily(
        "loglogistic",
        [ReportedParameter("alpha_"), ReportedParameter("beta_")],
        _logistic,
        _logistic_inverse,
    ),
    LifetimeFamily(
        "gompertz",
        [_SCALE, ReportedParameter("gamma_", positive=False)],
        _gompertz,
        has_shape=False,
        initial_extra=(0.0,),
        allows_death_at_zero=True,
        special_cases=("exponential",),
    ),
    LifetimeFamily(
        "gamma",
        [_SCALE, ReportedParameter("alpha_")],
        _gamma,
        has_shape=False,
        initial_extra=(0.0,),
        special_cases=("exponential",),
    ),
    LifetimeFamily(
        "generalized_gamma",
        [
            _MU,
            ReportedParameter("ln_sigma_", positive=False, sign=-1),
            ReportedParameter("lambda_", positive=False),
        ],
        _generalized_gamma,
        initial_extra=(1.0,),
        special_cases=("exponential", "weibull", "gamma", "lognormal"),
    ),
]
FAMILIES = {family.name: family for family in _ALL_FAMILIES}
# The fitter ignores case, hyphens and spaces too. These are the usual spellings.
DistributionName: TypeAlias = Literal[
    "weibull",
    "exponential",
    "lognormal",
    "loglogistic",
    "gompertz",
    "gamma",
    "generalized_gamma",
    "Weibull",
    "Exponential",
    "LogNormal",
    "Lognormal",
    "Log-Normal",
    "log-normal",
    "log_normal",
    "LogLogistic",
    "Log-Logistic",
    "log-logistic",
    "log_logistic",
    "Gompertz",
    "Gamma",
    "GeneralizedGamma",
    "generalized gamma",
    "generalized-gamma",
    "generalised_gamma",
    "generalised gamma",
    "generalised-gamma",
]
