"""The copula families' formulas, parameters and samples."""

import pickle

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import clone

from netsurv_sk import Clayton, Frank, Gaussian, Gumbel, Independence, Rotated
from netsurv_sk.datasets import make_cohort

TAUS = [-0.95, -0.4, -1e-9, 1e-9, 0.4, 0.95]
COPULAS = [
    family(t) for family in (Frank, Clayton, Gumbel) for t in TAUS if t > 0 or family != Gumbel
]
GAUSSIANS = [Gaussian(tau) for tau in TAUS]
POINTS = [1e-12, 1e-4, 0.2, 0.5, 0.93, 1 - 1e-9]
ORDINARY = [Frank(-0.5), Frank(0.7), Clayton(-0.3), Clayton(0.6), Gumbel(0.5), Gaussian(-0.6)]
ORDINARY += [Rotated(Gumbel(0.5)), Rotated(Clayton(0.4))]


def exact(copula, u, v):
    """The textbook distribution function."""
    if isinstance(copula, Rotated):
        return u + v - 1 + exact(copula.copula, 1 - u, 1 - v)
    t = mp.mpf(copula.theta)
    if isinstance(copula, Frank):
        return -mp.log(1 + mp.expm1(-t * u) * mp.expm1(-t * v) / mp.expm1(-t)) / t
    if isinstance(copula, Clayton):
        return max(u**-t + v**-t - 1, mp.mpf(0)) ** (-1 / t)
    return mp.exp(-(((-mp.log(u)) ** t + (-mp.log(v)) ** t) ** (1 / t)))


@pytest.mark.parametrize(
    "copula", [*COPULAS, Rotated(Gumbel(0.9)), Rotated(Clayton(0.4))], ids=repr
)
def test_against_high_precision(copula):
    """C and its derivatives equal the textbook formulas, evaluated to 260 digits."""
    # A rotation takes 1 - u, so it is exact in absolute terms only.
    floor = 1e-11 if isinstance(copula, Rotated) else 1e-150
    with mp.workdps(260):
        for u, v in ((mp.mpf(u), mp.mpf(v)) for u in POINTS for v in POINTS):
            if isinstance(copula, Rotated) and min(u, v) < 1e-6:
                continue
            h, value = mp.mpf(10) ** -50, exact(copula, u, v)
            truth = (
                value,
                (exact(copula, u + h, v) - value) / h,
                (exact(copula, u, v + h) - value) / h,
            )
            ours = [f(float(u), float(v)) for f in (copula.cdf, copula.partial_u, copula.partial_v)]
            assert_allclose(ours, np.array(truth, dtype=float), rtol=1e-9, atol=floor)


@pytest.mark.parametrize("copula", GAUSSIANS, ids=repr)
def test_gaussian_against_high_precision(copula):
    """The Gaussian C and ∂C/∂u equal their definitions, evaluated by mpmath to 40 digits."""
    with mp.workdps(40):
        rho = mp.mpf(copula.theta)
        for u, v in [
            (1e-12, 1e-4),
            (1e-12, 0.5),
            (1e-4, 0.93),
            (0.5, 0.5),
            (0.2, 0.5),
            (1e-4, 1 - 1e-9),
        ]:
            h, k = (mp.sqrt(2) * mp.erfinv(2 * mp.mpf(w) - 1) for w in (u, v))

            def conditional(z, k=k):
                return mp.ncdf((k - rho * z) / mp.sqrt(1 - rho**2))

            scale = mp.npdf(h) * conditional(h)
            cuts = [h - step for step in (12, 3, 1, 0.3, 0.1, 0.03, 0.01, 0.003, 0)]
            truth = scale * mp.quad(lambda z, s=scale: mp.npdf(z) * conditional(z) / s, cuts)
            assert_allclose(copula.cdf([u, v], [v, u]), float(truth), rtol=1e-8, atol=1e-150)
            assert_allclose(copula.partial_u(u, v), float(conditional(h)), rtol=1e-9, atol=1e-150)


@pytest.mark.parametrize("copula", [*COPULAS, *GAUSSIANS, *ORDINARY[-2:], Independence()], ids=repr)
def test_edges(copula):
    """On the square's edges, C and its derivatives have the values that define a copula."""
    w = np.array([0, 1e-300, 0.3, 1])
    assert_allclose([copula.cdf(w, 1), copula.cdf(1, w), copula.cdf(w, 0)], [w, w, 0 * w])
    for partial in (copula.partial_u(w[:, None], w), copula.partial_v(w, w[:, None])):
        assert ((partial >= 0) & (partial <= 1)).all()
        assert_allclose(partial[:, [0, -1]], [[0, 1]] * 4)
    assert np.isnan(copula.cdf(np.nan, [0.5, 1])).all()


@pytest.mark.parametrize("copula", ORDINARY, ids=repr)
def test_samples_have_the_right_tau_and_distribution(copula):
    """A sample's Kendall's τ and joint frequencies match the copula's own `tau` and `cdf`."""
    u, v = copula.sample(20_000, random_state=0).T
    assert stats.kendalltau(u, v).statistic == pytest.approx(copula.tau, abs=0.015)
    for a, b in [(0.2, 0.2), (0.8, 0.8), (1, 0.4)]:
        assert np.mean((u <= a) & (v <= b)) == pytest.approx(copula.cdf(a, b), abs=0.011)


@pytest.mark.parametrize("theta", [-80, -3, 1e-6, 0.249, 0.251, 2.91743, 400])
def test_franks_tau(theta):
    """Frank's τ and θ convert both ways as the Debye integral, by mpmath, says."""
    with mp.workdps(50):
        t = mp.mpf(theta)
        tau = float(1 - 4 / t * (1 - mp.quad(lambda s: s / mp.expm1(s), [0, t / 50, t]) / t))
    assert Frank(theta=theta).tau == pytest.approx(tau, rel=1e-10)
    assert Frank(tau=tau).theta == pytest.approx(theta, rel=1e-10)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Gumbel(tau=-0.1), r"tau in \[0, 1\)"),
        (lambda: Gumbel(theta=0.5), r"tau in \[0, 1\)"),
        (lambda: Frank(tau=1), r"tau in \(-1, 1\)"),
        (lambda: Clayton(theta=-3), r"tau in \(-1, 1\)"),
        (lambda: Gaussian(tau=np.nan), "finite"),
        (lambda: Rotated(Gumbel()).set_params(tau=-0.5), r"tau in \[0, 1\)"),
        (lambda: Frank(tau=0.1, theta=2), "not both"),
        (lambda: Frank(0.1).cdf(1.2, 0.5), "between 0 and 1"),
    ],
)
def test_bad_parameters(make, message):
    """An argument outside its range is refused, with a message that says what is allowed."""
    with pytest.raises(ValueError, match=message):
        make()


def test_parameters_never_go_stale():
    """θ follows Clayton's 2τ / (1 - τ) after `set_params`, cloning and pickling."""
    copula = Clayton(theta=2).set_params(tau=0.2)
    assert (copula.theta, clone(copula).theta, pickle.loads(pickle.dumps(copula)).theta) == (
        0.5,
    ) * 3
    rotated = Rotated(copula)
    assert clone(rotated).set_params(copula__tau=0.5).theta == 2
    assert rotated.theta == 0.5


def test_simulated_lifetimes_are_joined_by_their_survival_functions():
    """The simulated share alive at 8 years is C(S_E, S_P), for exponential margins."""
    from helpers import flat_table

    copula = Clayton(0.6)
    df = make_cohort(
        40_000, rate_table=flat_table(0.2), censoring=None, copula=copula, random_state=0
    )
    assert (df["time"] > 8).mean() == pytest.approx(
        copula.cdf(np.exp(-0.8), np.exp(-1.6)), abs=0.006
    )
