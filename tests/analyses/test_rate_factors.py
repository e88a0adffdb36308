"""A sweep over rate factors must give what fits on the scaled table do."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import YEAR
from numpy.testing import assert_allclose
from scipy.stats import chi2

import netsurv_sk as ns
from netsurv_sk.datasets import load_rate_table, make_cohort

SLOPOP, BANDS = load_rate_table("slopop"), {40: 0.5, 65: 0.5}
NUMBERS = ["estimate", "std_error", "lower", "upper"]
DEPENDENT = {
    "plug-in": lambda t, c: ns.CopulaPoharPerme(t, copula=c),
    "influence": lambda t, c: ns.CopulaPoharPerme(t, copula=c, variance="influence"),
    "bootstrap": lambda t, c: ns.CopulaPoharPerme(
        t, copula=c, variance="bootstrap", n_bootstrap=3, random_state=0
    ),
    "causes": lambda t, c: ns.WeightedKaplanMeierFitter(t, copula=c),
    "standardised": lambda t, c: ns.AgeStandardized(ns.CopulaPoharPerme(t, copula=c), BANDS),
    "individual": lambda t, c: ns.AgeStandardized(
        ns.CopulaPoharPerme(t, copula=c, variance="influence"), BANDS, "individual"
    ),
    "parametric": lambda t, c: ns.ParametricNetSurvival(copula=c, rate_table=t, rate_factor=1.2),
    "regression": lambda t, c: ns.ExcessHazardRegression("age", copula=c, rate_table=t),
}
INDEPENDENT = {
    "Pohar Perme": ns.PoharPermeFitter,
    "Ederer I": ns.EdererIFitter,
    "Ederer II": ns.EdererIIFitter,
    "Hakulinen": ns.HakulinenFitter,
    "life table": lambda t: ns.AgeStandardized(ns.LifeTableFitter(t), BANDS),
    "reference": lambda t: ns.ReferenceAdjustedFitter(t, reference="survexp_us"),
}


@pytest.fixture(scope="module")
def df():
    return make_cohort(600, age=(45, 80), excess=4.0, max_time=5, random_state=0)


def row(result, factor, tau, **group):
    wanted = {"rate_factor": factor, "tau": tau} | group
    return result.summary[(result.summary[list(wanted)] == wanted).all(axis=1)][NUMBERS]


@pytest.mark.parametrize("name", DEPENDENT)
def test_each_estimator_equals_its_fit_on_the_scaled_table(df, name):
    """Each row of a sweep equals our single fit on the table scaled by its factor."""
    make, cause = DEPENDENT[name], {"cause": "cause"} if name == "causes" else {}
    options = {"taus": [0.3], "rate_factors": [1.5, 0.7], "times": [1, 3]}
    result = ns.sensitivity_analysis(make(SLOPOP, None), "time", "status", df, **options, **cause)
    for factor in 0.7, 1.5:
        fitter = make(SLOPOP.scaled(factor), ns.Frank(0.3))
        fitter.fit("time", "status", df, timeline=[1, 3], **cause)
        assert_allclose(row(result, factor, 0.3), fitter.summary_at_times([1, 3]), rtol=1e-5)


@pytest.mark.parametrize("name", INDEPENDENT)
def test_one_that_assumes_independence_takes_factors_alone(df, name):
    """Its sweep equals our fit on the scaled table, and any τ but 0 is refused."""
    make, options = INDEPENDENT[name], {"rate_factors": [1, 1.5], "times": 3, "groups": "sex"}
    result = ns.sensitivity_analysis(make(SLOPOP), "time", "status", df, taus=[0], **options)
    fitter = make(SLOPOP.scaled(1.5)).fit("time", "status", df.query("sex == 'male'"))
    assert_allclose(row(result, 1.5, 0, sex="male"), fitter.summary_at_times(3), rtol=1e-9)
    assert set(result.tipping_points["varied"]) == {"rate_factor"}
    with pytest.raises(ValueError, match=r"taus=\[0\]"):
        ns.sensitivity_analysis(make(SLOPOP), "time", "status", df, taus=[0, 0.1], **options)


@pytest.mark.parametrize(
    ("family", "taus", "variance", "given"),
    [
        (ns.Clayton, [0, 0.4], "influence", {"entry": "entry", "weights": "w"}),
        (ns.Gumbel, [0, 0.3], "plug-in", {"period": ("1995-01-01", "2004-12-31")}),
        (ns.Frank, [0], "plug-in", {"sampling_weights": "w"}),
    ],
)
def test_groups_and_tests_equal_those_on_the_scaled_table(df, family, taus, variance, given):
    """A sweep's estimates and p-values equal our single fits and tests on the scaled table."""
    df = df.assign(time=df["time"] * YEAR, w=1 + df.index % 3)
    df["entry"] = df["time"] * (df.index % 4 == 0) / 2

    def make(factor, tau):
        table = ns.RateTableTransformer(SLOPOP.scaled(factor), time_unit="days")
        return ns.CopulaPoharPerme(table, copula=family(tau), variance=variance)

    options = {"taus": taus, "rate_factors": [0.5, 2], "times": 1000, "groups": "sex"}
    result = ns.sensitivity_analysis(make(1, 0), "time", "status", df, **options, **given)
    for factor in 0.5, 2:
        fitter = make(factor, taus[-1])
        fitter.fit("time", "status", df.query("sex == 'male'"), timeline=[1000], **given)
        ours = row(result, factor, taus[-1], sex="male")
        assert_allclose(ours, fitter.summary_at_times(1000), rtol=1e-5)
        same = {name: getattr(fitter, name) for name in ("rate_table", "copula", "variance")}
        test = ns.net_logrank_test("time", "status", df, "sex", horizon=1000, **same, **given)
        assert result.p_values.loc[(factor, taus[-1]), 1000] == pytest.approx(test.p_value, 1e-4)


def test_a_curve_that_is_rising_at_the_last_time_ends_as_its_whole_fit_does(colrec):
    """A sweep's diverging curve has the values and the warning of our fit to all follow-up."""
    # Rows of next to no weight leave on every day, as in a large cohort, whose sweep is resumed.
    days = colrec.iloc[[0] * 4000].assign(time=np.arange(4000) / YEAR, status=0, age=50.0, w=1)
    df = pd.concat([colrec.assign(w=1000), days], ignore_index=True)
    df["entry"] = np.floor(df["time"] * YEAR / 2) / YEAR * (df.index % 9 == 0)
    options, given = {"rate_factors": [1, 1.5], "times": 9.6}, {"entry": "entry", "weights": "w"}
    with pytest.warns(ns.EstimateWarning) as said:
        result = ns.sensitivity_analysis(
            ns.CopulaPoharPerme(SLOPOP), "time", "status", df, taus=[0, 0.2], **options, **given
        )
    ours = result.curves.query("rate_factor == 1.5 and tau == 0.2")
    fitter = ns.CopulaPoharPerme(SLOPOP.scaled(1.5), copula=ns.Frank(0.2))
    with pytest.warns(ns.EstimateWarning, match="diverges") as own:
        fitter.fit("time", "status", df, timeline=ours["time"], **given)
    assert any(str(own[0].message) in str(each.message) for each in said)
    assert_allclose(
        ours[["estimate", "upper"]],
        fitter.summary_at_times(ours["time"])[["estimate", "upper"]],
        rtol=1e-6,
    )


def test_tipping_points_are_where_p_is_alpha_and_the_picture_shows_them(colrec):
    """At each tipping point our own log-rank test has p near 0.05, and the plot marks it."""
    estimator = ns.CopulaPoharPerme("slopop")
    options = {"taus": [-0.1, 0, 0.1], "rate_factors": [0.8, 1.1], "times": 10, "groups": "sex"}
    result = ns.sensitivity_analysis(estimator, "time", "status", colrec, **options)
    ax = result.plot_assumptions(ax=plt.figure().gca())
    border = np.concatenate([path.vertices for path in ax.collections[0].get_paths()])
    tips = result.tipping_points.dropna()
    assert set(tips["varied"]) == {"tau", "rate_factor"}
    for tip in tips.itertuples():
        same = {"rate_table": SLOPOP.scaled(tip.rate_factor), "copula": ns.Frank(tip.tau)}
        test = ns.net_logrank_test("time", "status", colrec, "sex", horizon=10, **same)
        assert test.test_statistic == pytest.approx(chi2.isf(0.05, 1), rel=0.03)
        assert np.abs(border - [tip.tau, tip.rate_factor]).sum(axis=1).min() < 1e-9
        held = "tau" if tip.varied == "rate_factor" else "rate_factor"
        tried = result.p_values[10].xs(getattr(tip, held), level=held)
        assert tried.iloc[-1 if tip.significant == "above" else 0] < 0.05
    men = result.summary.query("sex == 'male'")["estimate"]
    assert result.envelope[["lowest", "highest"]].iloc[-1].tolist() == [men.min(), men.max()]
    assert "rate factor 1.1;" in result.plot(ax=plt.figure().gca()).get_title()
    with pytest.raises(ValueError, match="one of its times: 10.0"):
        result.plot_assumptions(3)


def test_warnings_name_the_factors_and_the_picture_marks_them(df):
    """A warning lists its τ and factors, and the plot shows the sweep's own estimates."""
    options = {"taus": [0, 0.1], "rate_factors": [1, 1.5], "times": [1, 6]}
    with pytest.warns(ns.EstimateWarning, match="τ = 0, 0.1 with rate factor 1, 1.5: Follow-up"):
        result = ns.sensitivity_analysis(
            ns.CopulaPoharPerme(SLOPOP), "time", "status", df, **options
        )
    early, late = (result.plot_assumptions(time, ax=plt.figure().gca()) for time in (1, 6))
    estimates = result.summary.query("time == 1")["estimate"]
    assert [text.get_text() for text in early.texts] == [f"{s:.3f}" for s in estimates]
    assert (early.get_legend(), late.get_legend().texts[0].get_text()) == (None, "Unreliable")


@pytest.mark.parametrize(
    ("factors", "own", "message"),
    [
        *((bad, 1, "must be a positive") for bad in ([1, 0], -1, [np.nan], [], "estimate", True)),
        ([1, 5000], 1, "not percentages"),
        ([1, 2], "estimate", "Leave out rate_factor='estimate' or"),
    ],
)
def test_bad_factors(df, factors, own, message):
    """Factors that are not positive, look like percentages, or meet an estimate are refused."""
    model = ns.ParametricNetSurvival(rate_table=SLOPOP, rate_factor=own)
    with pytest.raises(ValueError, match=message):
        ns.sensitivity_analysis(model, "time", "status", df, taus=0, times=1, rate_factors=factors)
