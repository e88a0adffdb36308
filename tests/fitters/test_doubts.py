"""Input is not taken for something else, and a doubtful number does not look certain."""

import numpy as np
import polars as pl
import pytest
from helpers import UNRELIABLE, flat_table, outcome, patients, quiet
from numpy.testing import assert_allclose
from scipy.integrate import quad

import netsurv_sk as ns
from netsurv_sk import EstimateWarning, NetSurvivalWarning
from netsurv_sk.datasets import make_cohort


def regression(formula, **options):
    return ns.ExcessHazardRegression(formula, rate_table="slopop", **options)


@pytest.mark.parametrize(
    ("formula", "what"),
    [
        ("age + age:np.log(time)", "follow-up time.*time_varying"),
        ("age + I(days > 365)", "follow-up time"),
        ("C(status)", "vital status"),
        ("alive", "vital status"),
        ("age:cause", "cause of death"),
    ],
)
def test_the_outcome_is_refused_in_a_formula(formula, what):
    """The time, status or cause is refused as a covariate, in any unit or coding."""
    df = make_cohort(300, random_state=0)
    df = df.assign(days=df["time"] * 365.25, alive=1 - df["status"])
    with pytest.raises(ValueError, match=what):
        regression(formula).fit("time", "status", df, cause="cause")
    with pytest.raises(ValueError, match=what):
        regression(formula).fit(df, outcome(df), cause=df["cause"].to_numpy())


def test_the_outcome_is_refused_among_strata_and_features(colrec):
    """The status is refused as a stratum, and as a feature for boosting."""
    boosting = ns.ExcessHazardBoosting("slopop", features=["age", "status"])
    for model in regression("age", strata="status"), boosting:
        with pytest.raises(ValueError, match="vital status"):
            model.fit("time", "status", colrec)


def test_two_equal_calls_both_keep_their_state(colrec):
    """A term that calls center() twice predicts as a column that was computed beforehand."""
    model = regression("I(center(age) * (center(age) > 0))").fit("time", "status", colrec)
    df = colrec.assign(x=(colrec["age"] - colrec["age"].mean()).clip(0))
    expected = regression("x").fit("time", "status", df).predict_net_survival(df[5:6], 5)
    assert_allclose(model.predict_net_survival(colrec[5:6], 5), expected)
    assert model.hazard_ratios_.index.tolist() == ["I(center(age) * (center(age) > 0))"]


@pytest.mark.parametrize("formula", ["age + age**2", "age + age^2", "age*age", "age + age:age"])
def test_a_power_that_is_no_term_gets_a_warning(colrec, formula):
    """age**2 outside I() gets a warning, and real powers and interactions get none."""
    with pytest.warns(EstimateWarning, match=r"is age alone.*I\(age\*\*2\)"):
        regression(formula).fit("time", "status", colrec)
    regression("(age + sex)**2 + I(age**2)").fit("time", "status", colrec)


def test_text_columns_are_not_left_out_in_silence(colrec):
    """Without a formula, the columns of text that are left out are named."""
    with pytest.warns(EstimateWarning, match="'sex', 'stage', 'site' are left out"):
        ns.ExcessHazardFitter(rate_table="slopop").fit(colrec, "time", "status")


def test_unusual_spellings_and_frames_are_accepted_or_explained(colrec):
    """Other spacing and a lazy polars frame work; | and cure="yes" get clear errors."""
    model = regression("bs(age, df=3)", time_varying="bs(age,df = 3)", df=1)
    model.fit("time", "status", colrec)
    assert sum(":t=" in name for name in model.params_.index) == 4
    lazy = pl.from_pandas(colrec.head()).lazy()
    assert_allclose(model.predict(lazy), model.predict(colrec.head()))
    with pytest.raises(ValueError, match=r"\| would split the formula.*`strata`"):
        regression("age | sex").fit("time", "status", colrec)
    with pytest.raises(ValueError, match="one of False, True, not 'yes'"):
        regression("age", cure="yes").fit("time", "status", colrec)


def boosted(colrec, **settings):
    options = {"n_estimators": 5, "validation_fraction": 0, "lightgbm_params": settings}
    return ns.ExcessHazardBoosting("slopop", **options).fit("time", "status", colrec).predict(5)


@pytest.mark.parametrize(
    ("alias", "name", "value"),
    [
        ("reg_lambda", "lambda_l2", 0),
        ("min_child_samples", "min_data_in_leaf", 900),
        ("eta", "learning_rate", 0.9),
        ("random_state", "seed", 7),
    ],
)
def test_lightgbms_aliases_count(colrec, alias, name, value):
    """An alias gives the same model as LightGBM's main name, and both together are refused."""
    assert boosted(colrec, **{alias: value}) == boosted(colrec, **{name: value}) != boosted(colrec)
    with pytest.raises(ValueError, match="are one setting"):
        boosted(colrec, **{alias: value, name: value})


@pytest.mark.parametrize("key", ["lamda_l2", "num_boost_round", "objective", "subsample"])
def test_a_setting_with_no_effect_gets_a_warning(colrec, key):
    """An unused setting is warned of, and the model equals our model without it."""
    with pytest.warns(NetSurvivalWarning, match=f"'{key}' has no effect"):
        assert boosted(colrec, **{key: 0.5}) == boosted(colrec)


@pytest.mark.parametrize(
    "fitter",
    [
        ns.PoharPermeFitter(flat_table(0.02)),
        ns.PoharPermeFitter(flat_table(0.02), variance="influence"),
        ns.CopulaPoharPerme(flat_table(0.02), copula=ns.Frank(0.2)),
        ns.EdererIIFitter(flat_table(0.02)),
        ns.LifeTableFitter(flat_table(0.02)),
    ],
    ids=lambda fitter: type(fitter).__name__,
)
def test_with_no_deaths_the_lower_limit_is_the_binomial_one(fitter):
    """With no deaths among 30, the lower limit is the estimate times 0.025^(1/30)."""
    df = patients(np.full(30, 5.3), 0)
    for given in None, 1:
        table = ns.survival_table(fitter, "time", "status", df, times=[1, 5], given=given)
        expected = [0.025 ** (1 / 30) if given is None else 1, 0.025 ** (1 / 30)]
        assert_allclose(table["lower"] / table["net_survival"], expected)
    summary = fitter.fit("time", "status", df).summary_at_times([0, 5])
    assert_allclose(summary["lower"] / summary["estimate"], [1, 0.025 ** (1 / 30)])


@pytest.mark.parametrize("method", ["traditional", "individual"])
def test_a_band_with_no_deaths_flags_the_standardised_estimate(method):
    """The row's reason names the age band that has no deaths in the input."""
    df = patients(np.linspace(0.2, 9, 200), np.arange(200) % 2, age=np.tile([50.0, 70.0], 100))
    fitter = ns.AgeStandardized(ns.PoharPermeFitter("slopop"), {15: 0.5, 60: 0.5}, method)
    (reason,) = ns.survival_table(fitter, "time", "status", df, times=2)["reason"]
    assert reason == "No deaths in the age band 15-59, so the interval is too narrow."


def test_intervals_past_the_reliable_range_get_a_warning(colrec):
    """Intervals get a warning at times after `reliable_until_`, and none just before it."""
    fitter = ns.PoharPermeFitter("slopop").fit("time", "status", colrec)
    until = fitter.reliable_until_
    for answer in fitter.summary_at_times, fitter.restricted_mean:
        answer(until - 0.01)
        for time in np.linspace(until + 0.01, 22, 9):
            with pytest.warns(EstimateWarning, match=f"unreliable range, from {until:g}"):
                answer(time)


def test_a_standardised_life_table_has_limits_near_one():
    """With almost no excess hazard, the limits are about 1.96 standard errors to each side."""
    df = make_cohort(3000, age=(50, 85), excess=1000, max_time=3, random_state=2)
    fitter = ns.AgeStandardized(ns.LifeTableFitter("slopop"), {15: 0.5, 70: 0.5})
    estimate, error, lower, upper = (
        fitter.fit("time", "status", df).summary_at_times([1, 2]).T.values
    )
    assert (abs(estimate - 1) < 2 * error).all()
    assert_allclose(upper - lower, 2 * 1.96 * error, rtol=0.02)


def test_a_yearly_life_table_gives_each_years_hazard(colrec):
    """The hazard is minus the log of our own yearly net survival; a narrow bandwidth warns."""
    fitter = ns.LifeTableFitter("slopop", max_time=10).fit("time", "status", colrec)
    yearly = -np.log(fitter.life_table_["interval_net"].to_numpy())
    assert_allclose(fitter.hazard_at_times([0, 0.1, 1, 1.5]), yearly[[0, 0, 0, 1]])
    with pytest.warns(EstimateWarning, match="too wide for bandwidth=0.5"):
        fitter.hazard_at_times(1, bandwidth=0.5)


@UNRELIABLE
def test_a_spline_on_ten_patients_has_its_true_likelihood_or_none():
    """A converged fit's cumulative hazard is scipy's integral of its hazard; others are NaN."""
    converged = []
    for seed in range(12):
        df = make_cohort(10, excess=1, random_state=seed)
        with quiet():
            model = regression("1", df=5).fit("time", "status", df)
            converged.append(model.converged_)
            if not model.converged_:
                assert np.isnan([model.log_likelihood_, model.AIC_]).all()
                continue
            times = np.sort(df["time"])
            pieces = [
                quad(lambda t, m=model: m.hazard_at_times(t).item(), a, b, epsabs=1e-4)[0]
                for a, b in zip([0, *times], times, strict=False)
            ]
            assert_allclose(model.cumulative_hazard_at_times(times), np.cumsum(pieces), atol=2e-3)
    assert any(converged)
