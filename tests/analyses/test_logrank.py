"""The log-rank-type test, and the sensitivity analysis that repeats it over τ."""

import numpy as np
import pandas as pd
import pytest
import slow
from helpers import SLOPOP, YEAR, awkward_cohort, reference, repeated, shared
from lifelines.statistics import StatisticalResult
from numpy.testing import assert_allclose

import netsurv_sk as ns
from netsurv_sk import EstimateWarning, Frank
from netsurv_sk.datasets import fetch_ccolon, fetch_rate_table, make_cohort


def run(df, groups, rate_table="slopop", test=ns.net_logrank_test, **options):
    return test("time", "status", df, groups, rate_table=rate_table, **options)


@pytest.mark.parametrize(
    "row", reference("logrank.csv").to_dict("records"), ids=lambda r: r["model"]
)
def test_colrec_matches_rs_diff(colrec, row):
    """The statistic and its degrees of freedom on colrec are those of R's relsurv::rs.diff."""
    strata = "sex" if "strata" in row["model"] else None
    result = run(colrec, row["model"].split()[0], strata=strata, horizon=4000 / YEAR)
    assert isinstance(result, StatisticalResult)
    assert result.degrees_of_freedom == row["df"]
    # R's daily grid moves each standardised score by about a thousandth.
    assert result.test_statistic**0.5 == pytest.approx(row["statistic"] ** 0.5, abs=3e-3)


def test_the_52_published_p_values():
    """The p-values over τ and horizons, and where they cross 0.05, are those of Laverny's table."""
    cache = {"data_home": shared("juliasurv/ccolon.csv").parent, "download": False}
    df, table = fetch_ccolon(**cache), fetch_rate_table("survexp_fr", **cache)
    published = reference("laverny_table_1.csv").set_index("tau")
    estimator = ns.CopulaPoharPerme(table, copula=Frank())
    thin = pytest.warns(EstimateWarning, match="time 10 lies in an unreliable range")
    coarse = pytest.warns(EstimateWarning, match="times of death are whole months")
    with coarse, thin, pytest.warns(ns.RateTableWarning, match="outside the rate table's years"):
        result = ns.sensitivity_analysis(
            estimator,
            "time",
            "status",
            df,
            taus=published.index,
            times=[3, 5, 8, 10],
            groups="side",
        )
        one = run(df, "side", table, copula=Frank(0.4), horizon=[3, 5, 8, 10])
    assert_allclose(result.p_values, published, rtol=0.05)
    assert_allclose(one.p_value, result.p_values.loc[0.4], rtol=1e-4)
    tips = result.tipping_points.groupby("horizon").first()
    assert (tips["significant"] == "above").all()
    # The published table crosses 0.05 between these neighbours.
    assert_allclose(tips["tau"], [-0.55, -0.35, 0.15, 0.45], atol=0.05)


@pytest.mark.parametrize("copula", [ns.Independence(), Frank(0.5), ns.Clayton(-0.3)], ids=repr)
def test_matches_the_slow_test_with_strata_late_entry_and_weights(copula):
    """The statistic is the slow implementation's, and weights equal our test on repeated rows."""
    df = awkward_cohort(120, 2, max_time=2.5, excess=4).assign(group=np.arange(120) % 3)
    df["layer"] = (df.index < 50) & (df["group"] < 2)  # this stratum lacks a group
    z, covariance = slow.logrank(SLOPOP, df[~df["layer"]], 2.0, copula)
    extra = slow.logrank(SLOPOP, df[df["layer"]], 2.0, copula)
    z, covariance = z[:2] + extra[0], covariance[:2, :2] + extra[1]
    options = {"strata": "layer", "copula": copula, "horizon": [1, 2.0], "entry": "entry"}
    result = run(df, "group", weights="weight", **options)
    assert result.test_statistic[1] == pytest.approx(z @ np.linalg.solve(covariance, z), rel=1e-4)
    assert result.degrees_of_freedom == 2
    assert_allclose(run(repeated(df), "group", **options).p_value, result.p_value, rtol=1e-7)
    alone = run(df, "group", weights="weight", **options | {"horizon": 1})
    assert alone.p_value == pytest.approx(result.p_value[0], rel=1e-5)


def test_pairs_are_the_test_on_two_groups(colrec):
    """A pair's statistic equals our test on those two groups alone."""
    options = {"strata": "sex", "copula": Frank(0.2), "horizon": [2, 4]}
    pairs = run(colrec, "stage", test=ns.pairwise_net_logrank_test, **options).summary
    two = run(colrec[colrec["stage"].isin([2, 99])], "stage", **options)
    assert_allclose(pairs.loc[(2, 99), "test_statistic"], two.test_statistic, rtol=1e-5)


def test_one_group_is_refused(colrec):
    """A single group is refused, with its label from the input."""
    with pytest.raises(ValueError, match="holds only 'male'"):
        run(colrec[colrec["sex"] == "male"], "sex")


def test_no_deaths_or_no_overlap_is_undefined(colrec):
    """With no death while the groups are at risk together, p is NaN, with a warning."""
    for options in ({"horizon": 0.5 / YEAR}, {"strata": "sex"}):
        with pytest.warns(EstimateWarning, match="undefined"):
            assert np.isnan(run(colrec, "sex", **options).p_value)


def test_a_group_with_few_deaths_is_named(colrec):
    """The warnings name the input's group of one patient."""
    thin = pytest.warns(EstimateWarning, match="unreliable range of group site = .missing.")
    with thin, pytest.warns(EstimateWarning, match="5 die by time 5 in group 'site = .missing"):
        run(colrec, colrec["site"].mask(colrec.index == 3), horizon=5)


def test_sensitivity_names_the_group_whose_follow_up_ends():
    """The warning names the group whose follow-up the input cuts short, and each τ."""
    df = make_cohort(400, max_time=6, random_state=0).query("sex == 'male' or time < 4")
    estimator = ns.CopulaPoharPerme("slopop", copula=ns.Independence())
    with pytest.warns(
        EstimateWarning, match="Group sex = female: At τ = -0.1, 0: Follow-up ends at time 3"
    ):
        ns.sensitivity_analysis(
            estimator, "time", "status", df, taus=[0, -0.1], times=5, groups="sex"
        )


def test_a_group_whose_curve_ends_is_named(colrec):
    """A group whose curve ends under a copula is named in a warning, and p stays finite."""
    with pytest.warns(
        EstimateWarning, match="group sex = (fe)?male leaves the comparison at time 1"
    ):
        assert np.isfinite(run(colrec, "sex", copula=Frank(0.3)).p_value)


def test_sensitivity_gives_each_fit_and_their_envelope(colrec):
    """The summary equals our separate fits at each τ, and the envelope holds their extremes."""
    df = colrec.assign(sex2=colrec["sex"].mask(colrec.index % 3 == 0))
    estimator = ns.CopulaPoharPerme("slopop", copula=ns.Gumbel(0.9))
    result = ns.sensitivity_analysis(
        estimator, "time", "status", df, taus=[0.3, 0], times=[5, 1], groups="sex2"
    )
    assert estimator.copula.tau == 0.9
    unknown = result.summary[result.summary["sex2"].isna()].set_index(["tau", "time"])
    for tau in (0, 0.3):
        fitter = ns.CopulaPoharPerme("slopop", copula=ns.Gumbel(tau))
        fitter.fit("time", "status", df[df["sex2"].isna()], timeline=[1, 5])
        assert_allclose(unknown.loc[tau].iloc[:, 1:], fitter.summary_at_times([1, 5]), rtol=1e-5)
    last = result.envelope.iloc[-1]
    assert (last["lowest"], last["upper"]) == (unknown["estimate"][0.3, 5], unknown["upper"][0, 5])
    assert len(result.plot().get_legend().get_texts()) == 3


def test_the_envelope_is_unknown_where_a_curve_has_ended(colrec):
    """The envelope is NaN at a time after one of the curves has diverged."""
    estimator = ns.CopulaPoharPerme("slopop")
    thin = pytest.warns(EstimateWarning, match="τ = 0: The time 15 lies in an unreliable")
    with thin, pytest.warns(EstimateWarning, match=r"τ = 0.3: The curve diverges after time 12"):
        result = ns.sensitivity_analysis(
            estimator, "time", "status", colrec, taus=[0, 0.3], times=[5, 15]
        )
    assert result.envelope["lowest"].isna().tolist() == [False, True]


@pytest.mark.parametrize(
    "make",
    [
        lambda c: ns.ParametricNetSurvival(copula=c, rate_table="slopop"),
        lambda c: ns.ExcessHazardRegression("age", copula=c, rate_table="slopop"),
        lambda c: ns.AgeStandardized(ns.CopulaPoharPerme("slopop", copula=c), {40: 0.5, 60: 0.5}),
        lambda c: ns.AgeStandardized(
            ns.CopulaPoharPerme("slopop", copula=c), {40: 0.5, 60: 0.5}, "individual"
        ),
    ],
)
def test_sensitivity_takes_other_estimators(make):
    """For models and standardised estimators, the results equal our direct fit and test."""
    df = make_cohort(800, max_time=6, random_state=0)
    result = ns.sensitivity_analysis(
        make(Frank()), "time", "status", df, taus=[0, 0.4], times=3, groups="sex"
    )
    direct = make(Frank(0.4)).fit("time", "status", df[df["sex"] == "male"]).summary_at_times(3)
    assert_allclose(result.summary.iloc[-1:, -4:], direct, rtol=1e-5)
    strata = pd.Series(df["age"] >= 60) if isinstance(make(None), ns.AgeStandardized) else None
    test = run(df, "sex", strata=strata, copula=Frank(0.4), horizon=3)
    assert result.p_values.iloc[-1, 0] == pytest.approx(test.p_value, rel=1e-5)


def test_sensitivity_needs_an_estimator_with_a_copula(colrec):
    """An estimator that assumes independence is refused if no rate factor is varied."""
    with pytest.raises(ValueError, match="Use CopulaPoharPerme"):
        ns.sensitivity_analysis(
            ns.PoharPermeFitter("slopop"), "time", "status", colrec, taus=[0], times=5
        )
