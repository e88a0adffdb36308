"""A factor on the population's rates, fixed or learnt."""

import numpy as np
import pandas as pd
import pytest
from direct import derivatives, direct_likelihood
from helpers import awkward_cohort, outcome, quiet
from numpy.testing import assert_allclose
from scipy import optimize, stats

import netsurv_sk as ns
from netsurv_sk.datasets import load_rate_table, make_cohort

SMOKERS = load_rate_table("slopop").scaled(1.5)
ROWS = {"entry": "entry", "weights": "weight"}


def exponential(df, copula, cause):
    """The direct log-likelihood of the logarithms of the mean and of the factor."""
    direct = direct_likelihood(df, copula, cause)
    return lambda p: direct(
        lambda t: np.exp(-t / np.exp(p[0])), lambda t: np.exp(-p[0]), np.exp(p[1])
    )


def learnt(copula=None, **options):
    return ns.ParametricNetSurvival(
        "exponential", copula, "slopop", rate_factor="estimate", **options
    )


@pytest.mark.parametrize("causes", [True, False])
@pytest.mark.parametrize("copula", [ns.Independence(), ns.Frank(-0.3), ns.Gumbel(0.3)], ids=repr)
def test_the_estimate_is_the_direct_likelihoods_maximum(copula, causes):
    """The factor, its error and its limits come from the direct likelihood's maximum."""
    df = awkward_cohort(400, 0, copula=copula, rate_table=SMOKERS, max_time=12)
    cause = df["cause"].astype(float).mask(df.index % 5 == 0) if causes else None
    with quiet():
        model = learnt(copula).fit("time", "status", df, cause=cause, **ROWS)
    factor, error, lower, upper = model.rate_factor_.iloc[0]
    value, params = exponential(df, copula, cause), np.log([model.lambda_, factor])
    gradient, hessian = derivatives(value, params)
    errors = np.sqrt(np.diag(np.linalg.inv(-hessian)))
    assert_allclose(gradient * errors, 0, atol=1e-4)
    assert_allclose([model.standard_errors_.item() / model.lambda_, error / factor], errors, 1e-4)
    assert_allclose(
        np.log([lower, upper]), params[1] + 1.959964 * errors[1] * np.array([-1, 1]), 1e-3
    )
    assert pytest.approx(4 - 2 * value(params)) == model.AIC_


def answers(model, df):
    measures = "all_cause_survival", "crude_other", "life_years_lost"
    return [
        model.log_likelihood_,
        model.excess_log_likelihood_,
        model.score(df, outcome(df), times=[1, 3]),
        model.predict_survival_function(df.head(), [1, 3]),
        model.expected_survival_at_times([1, 3]),
        model.residuals("martingale"),
        ns.net_calibration(model, df, outcome(df), time=3).summary,
        *(model.standardized([3], measure=measure)["estimate"] for measure in measures),
        *(model.predict_summary(df.head(), [3], measure=each)["estimate"] for each in measures),
    ]


@pytest.mark.parametrize("factor", [1.3, "estimate"])
def test_every_answer_is_that_of_the_scaled_table(factor):
    """With a factor, each result equals that of our fit to a table scaled by it."""
    df = make_cohort(1000, age=(60, 85), rate_table=SMOKERS, random_state=0)
    options = {"formula": "age", "baseline": "weibull", "copula": ns.Frank(0.2)}
    model = ns.ExcessHazardRegression(rate_table="slopop", rate_factor=factor, **options)
    model.fit("time", "status", df, cause="cause")
    table = load_rate_table("slopop").scaled(model.rate_factor_["estimate"].item())
    scaled = ns.ExcessHazardRegression(rate_table=table, **options)
    scaled.fit("time", "status", df, cause="cause")
    for ours, theirs in zip(answers(model, df), answers(scaled, df), strict=True):
        assert_allclose(ours, theirs, rtol=1e-5, atol=1e-5)
    assert (model.rate_factor_["std_error"].item() == 0) == (factor == 1.3)


def test_a_measures_interval_allows_for_the_factor():
    """The error of all-cause survival is the delta method's on the direct likelihood."""
    df, copula = awkward_cohort(400, 1, late=False, rate_table=SMOKERS), ns.Frank(0.3)
    model = learnt(copula).fit("time", "status", df, cause="cause", weights="weight")
    params = np.log([model.lambda_, model.rate_factor_["estimate"].item()])
    covariance = np.linalg.inv(-derivatives(exponential(df, copula, df["cause"]), params)[1])
    one = df.head(1)
    v = load_rate_table("slopop").life(one["age"], one["date"], sex=one["sex"]).sf(5).item()

    def alive(p):
        return copula.cdf(np.exp(-5 / np.exp(p[0])), v ** np.exp(p[1]))

    slope = derivatives(alive, params)[0]
    expected = [alive(params), np.sqrt(slope @ covariance @ slope)]
    assert_allclose(
        model.predict_summary(one, [5], measure="all_cause_survival").iloc[0, :2], expected, 1e-4
    )
    assert_allclose(
        model.standardized([5], one, measure="all_cause_survival").iloc[0, :2], expected, 1e-4
    )


def test_the_sandwich_allows_for_the_factor():
    """The factor's robust error matches the sandwich of the direct likelihood."""
    df = awkward_cohort(300, 2, rate_table=SMOKERS)
    model = learnt().fit(
        "time", "status", df, cause="cause", entry="entry", sampling_weights="weight"
    )
    params = np.log([model.lambda_, model.rate_factor_["estimate"].item()])
    direct = direct_likelihood(df, ns.Independence(), df["cause"], each=True)

    def each(p):
        return direct(lambda t: np.exp(-t / np.exp(p[0])), lambda t: np.exp(-p[0]), np.exp(p[1]))

    scores, hessians = derivatives(each, params)
    moves = np.linalg.solve(hessians @ df["weight"].to_numpy(), scores * df["weight"].to_numpy())
    factor, error = model.rate_factor_.iloc[0, :2]
    assert error / factor == pytest.approx(np.linalg.norm(moves[1]), rel=1e-4)


def test_a_factor_of_one_is_tested_by_the_likelihood_ratio():
    """Under independence, the factor and its test match the Poisson closed forms."""
    df = make_cohort(1000, age=(60, 85), rate_table=SMOKERS, random_state=0)
    free, held = (
        learnt().set_params(rate_factor=factor).fit("time", "status", df, cause="cause")
        for factor in ("estimate", 1)
    )
    # Under independence the other deaths are Poisson, with a mean in proportion to the factor.
    people = load_rate_table("slopop").life(df["age"], df["date"], sex=df["sex"])
    seen, expected = (df["status"] & ~df["cause"]).sum(), -people.logsf(df["time"]).sum()
    test = free.log_likelihood_ratio_test(held)
    assert free.rate_factor_["estimate"].item() == pytest.approx(seen / expected)
    assert test.test_statistic == pytest.approx(
        2 * (seen * np.log(seen / expected) - seen + expected)
    )
    assert test.degrees_freedom == 1


def test_without_causes_it_warns_where_the_data_say_little():
    """A small cohort without causes of death gets the warning of an undetermined factor."""
    df = make_cohort(500, random_state=0)
    with pytest.warns(ns.EstimateWarning, match="barely determine the rate factor.*model's form"):
        ns.ExcessHazardRegression("age", rate_table="slopop", rate_factor="estimate").fit(
            "time", "status", df
        )


@pytest.mark.parametrize("factor", [0, -1.5, np.nan, np.inf, True, "free", None, [1, 2]])
def test_a_bad_factor_is_refused(factor):
    """Anything but a positive number or "estimate" is refused."""
    with pytest.raises(ValueError, match="rate_factor must be a positive number or 'estimate'"):
        learnt().set_params(rate_factor=factor).fit("time", "status", make_cohort(50))


def test_tau_and_the_factor_are_learnt_together():
    """Both estimates, the factor's error and the joint region match the direct likelihood."""
    df = make_cohort(2000, age=(55, 85), copula=ns.Frank(0.3), rate_table=SMOKERS, random_state=0)
    result = ns.estimate_tau(learnt(ns.Frank()), "time", "status", df, "cause")
    direct = direct_likelihood(df, copula := ns.Frank(), df["cause"])

    def value(p):
        copula.set_params(tau=float(p[2]))
        return direct(lambda t: np.exp(-t / np.exp(p[0])), lambda t: np.exp(-p[0]), np.exp(p[1]))

    top = optimize.minimize(lambda p: -value(p), [2.3, 0.4, 0.3], method="Nelder-Mead")
    covariance = np.linalg.inv(-derivatives(value, top.x, 1e-3)[1])
    factor, error = result.rate_factor_.iloc[0, :2]
    assert_allclose([np.log(factor), result.tau_], top.x[1:], atol=1e-3)
    assert error / factor == pytest.approx(np.sqrt(covariance[1, 1]), rel=0.01)
    assert error > 1.2 * result.model_.rate_factor_["std_error"].item()  # which takes τ as known

    edge = result.plot_region().collections[0].get_paths()[0].vertices[::150]
    for tau, factor in edge:
        best = optimize.minimize_scalar(lambda m: -value([m, np.log(factor), tau]), bounds=(1, 4))  # noqa: B023
        assert 2 * (best.fun - top.fun) == pytest.approx(stats.chi2(2).ppf(0.95), rel=0.05)


def test_tau_warns_of_a_table_that_the_data_reject():
    """With rates simulated at 1.5 times the table's, a factor of 1 biases τ and is warned of."""
    df = make_cohort(2000, age=(55, 85), copula=ns.Frank(0.3), rate_table=SMOKERS, random_state=0)
    model = learnt(ns.Frank())
    with pytest.warns(
        ns.EstimateWarning, match=r"reject a rate factor of 1: .* at 1\.[456]\d times"
    ):
        held = ns.estimate_tau(model.set_params(rate_factor=1), "time", "status", df, "cause")
    with pytest.raises(ValueError, match="needs a model with rate_factor='estimate'"):
        held.plot_region()
    right = ns.estimate_tau(model.set_params(rate_factor=1.5), "time", "status", df, "cause")
    assert held.confidence_interval_[1] < 0.3 < right.confidence_interval_[1]
    pd.testing.assert_series_equal(right.rate_factor_.iloc[0], right.model_.rate_factor_.iloc[0])
