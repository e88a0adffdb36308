"""Estimating τ from causes of death, by its profile likelihood and by held-out scores."""

import numpy as np
import pandas as pd
import pytest
from direct import direct_likelihood
from helpers import awkward_cohort, outcome
from scipy import optimize, stats
from sklearn.model_selection import GridSearchCV, KFold

import netsurv_sk as ns
from netsurv_sk.datasets import make_cohort


def with_cause(df):
    return np.rec.fromarrays([df["status"] == 1, df["time"], df["cause"]], names="died,time,cause")


def exponential(df, copula, cause):
    """The direct log-likelihood, as a function of the mean."""
    direct = direct_likelihood(df, copula, cause)
    return lambda mean: direct(lambda t: np.exp(-t / mean), lambda t: 1 / mean)


# These entries depend on the exits, which crowds the deaths into less time at risk.
@pytest.mark.filterwarnings("ignore:The data reject a rate factor")
@pytest.mark.parametrize("family", [ns.Frank, ns.Clayton, ns.Gumbel])
def test_the_profile_is_the_direct_likelihoods(family):
    """The estimate, limits and p-value come from the profile of the direct likelihood."""
    df = awkward_cohort(300, 0, copula=family(0.4), max_time=12)
    cause = df["cause"].astype("boolean").mask(df.index % 5 == 0)
    model = ns.ParametricNetSurvival("exponential", family(), "slopop", alpha=0.1)
    result = ns.estimate_tau(model, "time", "status", df, cause, entry="entry", weights="weight")

    def profile(tau):
        value = exponential(df, family(tau), cause.astype(float))
        return -optimize.minimize_scalar(lambda mean: -value(mean), bounds=(2, 15)).fun

    top = profile(result.tau_)
    assert top > max(profile(result.tau_ - 0.002), profile(result.tau_ + 0.002))
    for limit in result.confidence_interval_:
        assert 2 * (top - profile(limit)) == pytest.approx(stats.chi2(1).ppf(0.9), abs=0.01)
    p = stats.chi2(1).sf(2 * (top - profile(0))) / (2 if family is ns.Gumbel else 1)
    assert result.p_value == pytest.approx(p, rel=1e-4)
    assert result.model_.log_likelihood_ == pytest.approx(top)
    assert (result.model_.copula.tau, model.copula.tau) == (result.tau_, 0)
    assert result.plot().lines[0].get_ydata().max() == 0


def test_the_score_with_causes_is_the_held_out_likelihood():
    """With causes the score is the direct likelihood per patient; without, it warns."""
    df, copula = make_cohort(600, max_time=8, random_state=0), ns.Frank(0.3)
    model = ns.ParametricNetSurvival("exponential", copula, "slopop").fit(
        df[:400], with_cause(df[:400])
    )
    test = df[400:]
    expected = exponential(test, copula, test["cause"])(model.lambda_) / 200
    assert model.score(test, with_cause(test)) == pytest.approx(expected)
    assert model.score(test, outcome(test), cause="cause") == pytest.approx(expected)
    with pytest.warns(ns.EstimateWarning, match="cannot choose τ"):
        assert -0.3 < model.score(test, outcome(test)) < 0


def test_a_plain_grid_search_finds_tau():
    """With causes in y, a grid search chooses the τ that was simulated."""
    df = make_cohort(5000, age=(45, 85), copula=ns.Frank(0.4), random_state=0)
    model = ns.ExcessHazardRegression("age", copula=ns.Frank(), rate_table="slopop")
    search = GridSearchCV(model, {"copula__tau": [0, 0.2, 0.4, 0.6]}, cv=2, error_score="raise")
    assert search.fit(df, with_cause(df)).best_params_ == {"copula__tau": 0.4}


def test_what_cannot_give_tau_says_why():
    """Data without both causes, and a model without a family of copulas, are refused."""
    df = make_cohort(300, random_state=0)
    for options, cause, message in [
        ({}, None, "cannot identify τ"),
        ({}, "status", "some from other causes"),
        ({"copula": None}, "cause", "family of copulas"),
    ]:
        model = ns.ExcessHazardRegression("age", copula=ns.Frank(), rate_table="slopop")
        with pytest.raises(ValueError, match=message):
            ns.estimate_tau(model.set_params(**options), "time", "status", df, cause)
    with pytest.raises(TypeError, match="must be an ExcessHazardRegression"):
        ns.estimate_tau(ns.CopulaPoharPerme("slopop"), "time", "status", df, "cause")


@pytest.mark.parametrize(("young", "old", "best"), [(12, 4, -0.5), (4, 12, 0.5)])
def test_without_causes_the_best_score_follows_the_effect_of_age(young, old, best):
    """For data simulated under independence, the best-scoring τ only mirrors age's effect."""
    both = pd.concat(
        make_cohort(2000, age=age, excess=excess, max_time=8, random_state=seed)
        for seed, (age, excess) in enumerate([((50, 65), young), ((70, 85), old)])
    )
    estimator, folds = (
        ns.CopulaPoharPerme("slopop", copula=ns.Frank()),
        KFold(3, shuffle=True, random_state=0),
    )
    search = GridSearchCV(estimator, {"copula__tau": [-0.5, 0, 0.5]}, cv=folds)
    assert search.fit(both, outcome(both)).best_params_ == {"copula__tau": best}


def test_a_sweep_says_that_its_tests_do_not_use_an_estimated_factor():
    """A sweep of a model that estimates its rate factor warns about its log-rank tests."""
    df = make_cohort(1500, age=(60, 85), random_state=0)
    model = ns.ParametricNetSurvival("exponential", rate_table="slopop", rate_factor="estimate")
    with pytest.warns(ns.EstimateWarning, match="the tests take the table's rates as they are"):
        ns.sensitivity_analysis(
            model, "time", "status", df, taus=[0], times=3, groups="sex", cause="cause"
        )
