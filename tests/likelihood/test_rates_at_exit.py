"""Population rates that come as columns."""

import pickle

import numpy as np
import pandas as pd
import pytest
import slow
from helpers import SLOPOP, YEAR, awkward_cohort, outcome, peers_data, quiet
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import netsurv_sk as ns

ALL = ns.RatesAtExit("rate", "total", "early")
ROWS = {"entry": "entry", "weights": "weight"}


def looked_up(df):
    people = slow.People(SLOPOP, df)
    total, rate = people.own(df["time"])
    return df.assign(rate=rate, total=total, early=people.own(df["entry"])[0])


@pytest.fixture(scope="module")
def df():
    return looked_up(awkward_cohort(500, 0))


def regression(rates, formula="age + sex", **options):
    return ns.ExcessHazardRegression(formula, rate_table=rates, **options)


MODELS = {
    "plain": lambda rates: regression(rates),
    "smooth": lambda rates: regression(rates, "te(_t, age, k=4)", copula=ns.Frank(0.3)),
    "factor": lambda rates: regression(rates, rate_factor=1.4, baseline="royston-parmar"),
    "parametric": lambda rates: ns.ParametricNetSurvival("gamma", ns.Clayton(0.2), rates),
    "boosting": lambda rates: ns.ExcessHazardBoosting(rates, features="age", n_estimators=3),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_fit_equals_the_tables(df, name):
    """Rates that the slow implementation looked up give our results from the rate table."""
    bare = df.drop(columns="date")
    ours = MODELS[name](ALL).fit("time", "status", bare, **ROWS)
    theirs = MODELS[name]("slopop").fit("time", "status", df, **ROWS)
    new = df[["age", "sex"]].head()
    ours = pickle.loads(pickle.dumps(ours))
    assert_allclose(ours.predict_summary(new, [1, 4]), theirs.predict_summary(new, [1, 4]), 1e-6)
    assert_allclose(*(m.score(df, outcome(df), cause="cause") for m in (ours, theirs)), 1e-6)


@pytest.mark.filterwarnings("ignore:With late entry")
def test_the_hazard_alone_serves_under_independence(df):
    """With only the rate at exit, the fit equals our fit from the rate table."""
    ours, theirs = (
        regression(rates, max_time=4).fit("time", "status", df, **ROWS)
        for rates in (ns.RatesAtExit("rate"), "slopop")
    )
    assert_allclose(ours.summary.iloc[:, :5], theirs.summary.iloc[:, :5], 1e-4, 1e-6)
    assert ours.log_likelihood_ == pytest.approx(theirs.excess_log_likelihood_)
    assert_allclose(ours.restricted_mean([3]), theirs.restricted_mean([3]), 1e-6)
    assert ours.plot_survival_function().lines


def test_days_split_rows_and_a_learnt_factor(df):
    """Split rows in days give our fit to whole rows in years, from the rate table."""
    early = looked_up(df.assign(time=(df["entry"] + df["time"]) / 2, status=0, cause=False))
    late = df.assign(entry=early["time"], early=early["total"])
    split = pd.concat([late, early]).reset_index(names="who")
    split = split.assign(
        time=split["time"] * YEAR, entry=split["entry"] * YEAR, rate=split["rate"] / YEAR
    )
    days = ns.RatesAtExit("rate", "total", "early", time_unit="days")
    ours, theirs = (regression(r, "s(age)", rate_factor="estimate") for r in (days, "slopop"))
    ours.fit("time", "status", split, cause="cause", id="who", **ROWS)
    theirs.fit("time", "status", df, cause="cause", **ROWS)
    assert_allclose(ours.rate_factor_, theirs.rate_factor_, 1e-6)
    assert_allclose(ours.predict_summary(df[:2], [YEAR]), theirs.predict_summary(df[:2], [1]), 1e-6)


def test_the_columns_are_never_covariates(df):
    """The rates' columns are left out of default covariates, and refused in a formula."""
    numbers = df[["time", "status", "age", "rate", "total"]]
    rates = ns.RatesAtExit("rate", "total")
    fitter = ns.ExcessHazardFitter(rate_table=rates).fit(numbers, "time", "status")
    boosted = ns.ExcessHazardBoosting(rates, n_estimators=0).fit("time", "status", numbers)
    assert list(fitter.hazard_ratios_.index) == list(boosted.importances_.index) == ["age"]
    for formula in "age + np.log(rate)", "s(total)":
        with pytest.raises(
            ValueError, match="population's .* exit, which is not known at diagnosis"
        ):
            regression(rates, formula).fit("time", "status", numbers)


def test_in_a_pipeline_and_a_search(df):
    """A search's score is our held-out likelihood from the table, without its population term."""
    steps = make_column_transformer((StandardScaler(), ["age"]), ("passthrough", ["rate"]))
    model = regression(ns.RatesAtExit("rate"), None, baseline="weibull")
    pipeline = make_pipeline(steps.set_output(transform="pandas"), model)
    search = GridSearchCV(pipeline, {"excesshazardregression__penalizer": [0]}, cv=2)
    search.fit(df, outcome(df))
    plain = regression("slopop", "age", baseline="weibull").fit(df[250:], outcome(df[250:]))
    held, unknown = df[:250], np.full(250, np.nan)
    expected = plain.score(held, outcome(held), cause=unknown) + held["total"].mean()
    assert search.cv_results_["split0_test_score"][0] == pytest.approx(expected)
    assert list(search.best_estimator_[-1].hazard_ratios_.index) == ["standardscaler__age"]


def test_what_needs_more_says_so(df):
    """Each call that needs a whole table, or cumulative rates, says which."""
    rates = ns.RatesAtExit("rate")
    model = regression(rates).fit("time", "status", df)
    for call in (
        lambda: ns.PoharPermeFitter(rates).fit("time", "status", df),
        lambda: ns.net_logrank_test("time", "status", df, "sex", rate_table=rates),
        lambda: ns.life_expectancy(df, rate_table=rates),
        lambda: regression(rates, max_age=80).fit("time", "status", df),
        lambda: regression(rates).fit("time", "status", df, period=("1995-01-01", "2000-12-31")),
        lambda: model.standardized([1], measure="crude_disease"),
        lambda: model.predict_summary(df, [1], measure="life_expectancy"),
        lambda: model.predict_survival_function(df),
        lambda: model.expected_survival_at_times([1]),
        lambda: model.score(df, outcome(df), times=[1]),
        lambda: ns.net_concordance(model, df, outcome(df), time=3),
        model.plot_fit,
    ):
        with pytest.raises(ValueError, match="needs a whole rate table"):
            call()
    for call in (
        lambda: regression(rates, copula=ns.Frank(0.2)).fit("time", "status", df),
        lambda: regression(rates, rate_factor="estimate").fit("time", "status", df),
        lambda: ns.estimate_tau(
            regression(rates, copula=ns.Frank()), "time", "status", df, "cause"
        ),
        lambda: ns.sensitivity_analysis(model, "time", "status", df, taus=[0, 0.3], times=[1]),
        model.residuals,
    ):
        with pytest.raises(ValueError, match="cumulative population hazard too"):
            call()
    with pytest.raises(ValueError, match="both `cumulative` and `cumulative_at_entry`"):
        regression(ns.RatesAtExit("rate", "total")).fit("time", "status", df, entry="entry")
    with pytest.raises(ValueError, match="cut where RatesAtExit's `cumulative` is not known"):
        regression(ALL, max_time=3).fit("time", "status", df, entry="entry")


@pytest.mark.parametrize(
    ("column", "value", "said"),
    [
        ("rate", -0.01, "is negative"),
        ("rate", np.nan, "is missing"),
        ("rate", 25.0, "is no population's rate, with durations in years,"),
        ("rate", 2e-6, "is no population's rate, with durations in years,"),
        ("total", 99.0, "is too large for its time"),
    ],
)
def test_a_bad_rate_is_named_by_its_row(df, column, value, said):
    """An impossible rate is refused, with the row that it was put in."""
    df = df.assign(**{column: df[column].mask(df.index == 7, value)})
    with pytest.raises(ValueError, match=f"'{column}' {said} in row 7 "):
        regression(ALL).fit("time", "status", df, entry="entry")


def test_rates_in_another_unit_are_noticed(df):
    """Rates and durations in different units get a warning or an error."""
    old = df.query("age > 70")
    with pytest.warns(ns.NetSurvivalWarning, match="suits only the young"):
        regression(ns.RatesAtExit("rate")).fit(
            "time", "status", old.assign(rate=old["rate"] / YEAR)
        )
    with pytest.raises(ValueError, match="no population's rate, with durations in days"), quiet():
        regression(ns.RatesAtExit("rate", time_unit="days")).fit(old["time"] * YEAR, "status", old)
    with pytest.raises(ValueError, match="is over 130 years, read in years"):
        regression(ns.RatesAtExit("rate")).fit(old["time"] * YEAR, "status", old)


def test_mexhazs_own_example():
    """The log-likelihood and coefficients are those of R's mexhaz on simdatn1."""
    model = regression(ns.RatesAtExit("popmrate"), "agecr + depindex + IsexH", baseline="weibull")
    model.fit("timesurv", "vstat", peers_data("simdatn1"))
    assert model.log_likelihood_ == pytest.approx(-5765.091, abs=1e-3)
    assert_allclose(model.coef_, [4.70348, 0.093581, 1.005422], atol=1e-5)
