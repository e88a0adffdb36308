"""The named distributions, with covariates on the scale and on the cure fraction."""

import lifelines
import numpy as np
import pytest
from direct import assert_is_the_maximum, direct_likelihood
from helpers import awkward_cohort, flat_table, quiet
from numpy.testing import assert_allclose
from scipy import special, stats

import netsurv_sk as ns
from netsurv_sk._likelihood.families import FAMILIES


def prentice(mu, ln_sigma, skew):
    shape = skew / np.exp(ln_sigma)
    return stats.gengamma(skew**-2, shape, scale=np.exp(mu) * (skew**2) ** (1 / shape))


# From the parameters as they are reported with covariates, the first for each patient.
SCIPY = {
    "gamma": lambda scale, shape: stats.gamma(np.exp(shape), scale=np.exp(scale)),
    "gompertz": lambda scale, growth: stats.gompertz(1 / growth, scale=np.exp(scale) / growth),
    "generalized_gamma": prentice,
}


@pytest.fixture(scope="module")
def df():
    df = awkward_cohort(500, 3, excess=stats.weibull_min(1.5, scale=4), max_time=9)
    return df.assign(x=(df["age"] - 70) / 10, z=np.arange(500) % 2)


@pytest.mark.filterwarnings("ignore:With late entry")
@pytest.mark.parametrize("cure", [None, "mixture", "non-mixture"])
@pytest.mark.parametrize("name", SCIPY)
def test_the_fit_is_the_direct_likelihoods_maximum(name, cure):
    """With covariates and cure, the fit and predictions match scipy's distributions."""
    times = np.random.default_rng(0).gamma(3, 0.7, 500) + 1000 * bool(cure) * (
        np.arange(500) % 3 == 0
    )
    df = awkward_cohort(500, 0, excess=stats.uniform(times, 1e-9), max_time=9)
    df, copula = df.assign(x=(df["age"] - 70) / 10, z=np.arange(500) % 2), ns.Frank(0.2)
    model = ns.ParametricNetSurvival(name, copula, "slopop", formula="x + offset(z / 9)", cure=cure)
    model.set_params(cure_formula=cure and "z").fit(
        "time", "status", df, entry="entry", weights="weight"
    )
    direct, x, z = direct_likelihood(df, copula), df["x"].to_numpy(), df["z"].to_numpy()

    def curves(p):
        own = SCIPY[name](p[0] + p[1] * x + z / 9, *p[2 : -2 if cure else None])
        cured = special.expit(p[-2] + p[-1] * z) if cure else 0
        if cure == "non-mixture":
            return lambda t: cured ** own.cdf(t), lambda t: -np.log(cured) * own.pdf(t)
        survival = lambda t: cured + (1 - cured) * own.sf(t)  # noqa: E731
        return survival, lambda t: (1 - cured) * own.pdf(t) / survival(t)

    with np.errstate(divide="ignore"):
        assert_is_the_maximum(model, lambda p: direct(*curves(p)))
    survival, hazard = curves(model.params_.to_numpy())
    assert_allclose(model.predict_net_survival(df, [2])[2], survival(2.0))
    assert_allclose(
        model.predict_summary(df, [2], measure="excess_hazard")["estimate"], hazard(2.0)
    )
    assert_allclose(model.standardized([2]), model.summary_at_times([2]), 1e-4)


@pytest.mark.parametrize(
    ("name", "theirs"),
    [
        ("weibull", lifelines.WeibullAFTFitter),
        ("lognormal", lifelines.LogNormalAFTFitter),
        ("loglogistic", lifelines.LogLogisticAFTFitter),
    ],
)
def test_with_no_other_deaths_it_is_lifelines_aft_fitter(df, name, theirs):
    """With a table of zeros, the summary and likelihood are those of lifelines' AFT fitters."""
    theirs = theirs().fit(
        df[["time", "status", "x", "z"]], "time", "status", fit_options={"ftol": 1e-15}
    )
    ours = ns.ParametricNetSurvival(name, rate_table=flat_table(0), formula="x + z")
    ours = ours.fit("time", "status", df)
    columns = ["coef", "se(coef)"]
    assert_allclose(
        ours.summary.loc[theirs.summary.index, columns], theirs.summary[columns], atol=1e-4
    )
    assert ours.log_likelihood_ == pytest.approx(theirs.log_likelihood_)


def test_with_no_other_deaths_it_is_lifelines_generalised_gamma(df):
    """With a table of zeros, the summary and likelihood are GeneralizedGammaFitter's."""
    theirs = lifelines.GeneralizedGammaFitter().fit(df["time"], df["status"])
    ours = ns.ParametricNetSurvival("generalized_gamma", rate_table=flat_table(0))
    ours.fit("time", "status", df)
    columns = ["coef", "se(coef)"]
    assert_allclose(
        ours.summary.loc[theirs.summary.index, columns], theirs.summary[columns], atol=2e-3
    )
    assert ours.log_likelihood_ == pytest.approx(theirs.log_likelihood_)
    assert ours.mu_ == ours.params_["mu_"]


@pytest.mark.parametrize("skew", [-1.5, -0.05, -1e-3, -1.1e-5, 0.9e-5, 0, 1e-3, 0.08, 2])
def test_the_generalised_gamma_passes_smoothly_through_the_log_normal(skew):
    """Its cumulative hazard is scipy's, or near λ = 0 the first-order expansion in λ."""
    z = np.linspace(-3, 3, 13)
    psi = FAMILIES["generalized_gamma"].standard_hazard(z, skew)
    if abs(skew) > 0.01:
        expected = prentice(0, 0, skew).logsf(np.exp(z))
    else:  # to first order in the skew
        expected = np.log(stats.norm.sf(z) - skew * stats.norm.pdf(z) * (z**2 + 2) / 6)
    assert_allclose(-psi.cumulative, expected, atol=1e-7 + 20 * skew**2 * (abs(skew) < 0.01))
    nearby = [
        FAMILIES["generalized_gamma"].standard_hazard(z + step, skew).cumulative
        for step in (1e-4, -1e-4)
    ]
    assert_allclose(np.exp(psi.log_hazard), np.subtract(*nearby) / 2e-4, rtol=1e-4)


def test_a_gompertz_hazard_may_fall(colrec):
    """On colrec the growth is negative, and the hazard and its plateau match the closed forms."""
    model = ns.ParametricNetSurvival("gompertz", rate_table="slopop").fit("time", "status", colrec)
    scale, growth = model.params_
    assert growth < 0
    assert_allclose(
        model.hazard_at_times([0, 2]), np.exp(growth * np.array([0, 2]) / scale) / scale
    )
    assert model.survival_function_at_times([np.inf]).item() == pytest.approx(np.exp(1 / growth))


@pytest.mark.parametrize("name", SCIPY)
def test_the_measures_of_a_whole_life_are_finite(df, name):
    """Over a whole life the two crude probabilities add to 1, and the years lost are finite."""
    with quiet():
        model = ns.ParametricNetSurvival(name, rate_table="slopop").fit("time", "status", df)
    disease, other = (
        model.standardized([np.inf], df[:20], measure=f"crude_{cause}")
        for cause in ("disease", "other")
    )
    assert disease["estimate"].item() + other["estimate"].item() == pytest.approx(1)
    assert np.isfinite(model.standardized(X=df[:20], measure="life_years_lost").to_numpy()).all()


@pytest.mark.parametrize(
    ("small", "large", "degrees"),
    [
        (("lognormal", None), ("generalized_gamma", "x"), 2),
        (("gamma", "x"), ("gamma", "age + z"), 1),
        (("exponential", "x"), ("gompertz", "x"), 1),
        (("loglogistic", None), ("generalized_gamma", None), None),
        (("gamma", "z"), ("generalized_gamma", "x"), None),
    ],
)
def test_only_nested_models_are_compared(df, small, large, degrees):
    """Nested distributions get scipy's χ² p-value of their ratio; others are refused."""
    small, large = (
        ns.ParametricNetSurvival(name, None, "slopop", formula=formula).fit("time", "status", df)
        for name, formula in (small, large)
    )
    if degrees is None:
        with pytest.raises(ValueError, match="Neither model is the other"):
            small.log_likelihood_ratio_test(large)
        return
    gain = large.log_likelihood_ - small.log_likelihood_
    p = small.log_likelihood_ratio_test(large).p_value
    assert p == pytest.approx(stats.chi2(degrees).sf(2 * gain))


def test_slips_are_named(df):
    """Formulas that a parametric model cannot take are refused, and collinear columns named."""
    for options, said in (
        ({"cure_formula": "x"}, "needs a cure model"),
        ({"formula": "s(x)"}, "need ExcessHazardRegression"),
        ({"formula": "time"}, "is the follow-up time"),
    ):
        with pytest.raises(ValueError, match=said):
            ns.ParametricNetSurvival(rate_table="slopop", **options).fit("time", "status", df)
    with pytest.warns(ns.EstimateWarning, match="'x' is collinear with 'age'"):
        ns.ParametricNetSurvival(rate_table="slopop", formula="age + x").fit("time", "status", df)
