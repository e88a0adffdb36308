"""Royston-Parmar, cure, causes, offsets, strata, penalties and the sandwich, by definition."""

import lifelines
import numpy as np
import pandas as pd
import pytest
from direct import assert_is_the_maximum, direct_likelihood
from helpers import YEAR, awkward_cohort, flat_table, outcome, quiet, repeated
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.interpolate import CubicSpline

import netsurv_sk as ns
from netsurv_sk import EstimateWarning, ExcessHazardRegression, ParametricNetSurvival
from netsurv_sk._curves.curve import Estimand
from netsurv_sk._likelihood import fit, likelihood
from netsurv_sk.datasets import make_cohort

COLUMNS = {"entry": "entry", "weights": "weight"}
COPULAS = [ns.Independence(), ns.Frank(0.4), ns.Clayton(0.3)]
RP = "royston-parmar"


def regression(formula, baseline="spline", **options):
    return ExcessHazardRegression(formula, baseline, **{"rate_table": "slopop"} | options)


def partly_known(df):
    return df["cause"].astype(float).mask(df.index % 4 == 0)


class Cured:
    """Exponential, with mean 1, but for 40% who never die of it."""

    def isf(self, u):
        with np.errstate(divide="ignore"):
            return -np.log(np.maximum(u - 0.4, 0) / 0.6)


@pytest.mark.parametrize("copula", COPULAS, ids=repr)
@pytest.mark.parametrize("with_cause", [False, True])
def test_royston_parmar_maximises_the_direct_likelihood(copula, with_cause):
    """The fit maximises the direct likelihood, and predicts as the spline written out here."""
    df = awkward_cohort(300, 2, copula=copula, excess=3).assign(o=lambda d: d.index % 3 / 5)
    cause = partly_known(df) if with_cause else None
    options = {"df": 2, "time_varying": "age", "time_varying_df": 1, "copula": copula}
    model = regression("age + offset(o)", RP, **options)
    model.fit("time", "status", df, cause=cause, **COLUMNS)
    deaths = np.log(repeated(df).query("status == 1")["time"])
    knots, age = np.quantile(deaths, [0, 0.5, 1], method="averaged_inverted_cdf"), df["age"].values

    def survival(p, t):
        x = np.log(np.maximum(t, 1e-300))
        spline, inside = CubicSpline(knots, [*p[3:], 0], bc_type="natural"), x.clip(*knots[::2])
        varying = p[1] * (knots[2] - x) / (knots[2] - knots[0])
        baseline = p[2] + spline(inside) + spline(inside, 1) * (x - inside)
        return np.exp(-np.exp(baseline + age * (p[0] + varying) + df["o"].values))

    def hazard(p, t):
        return np.log(survival(p, t * (1 - 1e-4)) / survival(p, t * (1 + 1e-4))) / (2e-4 * t)

    direct, params = direct_likelihood(df, copula, cause), model.params_.to_numpy()
    assert_is_the_maximum(model, lambda p: direct(lambda t: survival(p, t), lambda t: hazard(p, t)))
    late = np.full(300, 25.0)
    assert_allclose(model.predict_net_survival(df, 25).iloc[:, 0], survival(params, late))
    assert_allclose(model.standardized_survival([2, 25], df), model.standardized([2, 25], df), 1e-4)
    mean = model.hazard_ratio_at_times("age", 25)["estimate"].item()
    age = np.average(age, weights=df["weight"])
    lower, age = hazard(params, late)[0], age + 1
    assert mean == pytest.approx(hazard(params, late)[0] / lower)


@pytest.mark.parametrize("copula", COPULAS[:2], ids=repr)
@pytest.mark.parametrize("cure", ["mixture", "non-mixture"])
@pytest.mark.parametrize("name", ["weibull", "lognormal"])
def test_cure_models_maximise_the_direct_likelihood(name, cure, copula):
    """Both forms of cure maximise the direct likelihood, written with scipy's distributions."""
    df = awkward_cohort(400, 1, copula=copula, excess=Cured(), max_time=15)
    model = ParametricNetSurvival(name, copula, "slopop", cure=cure)
    with quiet():
        model.fit("time", "status", df, cause=partly_known(df), **COLUMNS)
    direct = direct_likelihood(df, copula, partly_known(df))

    def value(p):
        law = stats.lognorm(p[1], scale=np.exp(p[0]))
        law = stats.weibull_min(p[1], scale=p[0]) if name == "weibull" else law
        if cure == "non-mixture":
            return direct(lambda t: p[2] ** law.cdf(t), lambda t: -np.log(p[2]) * law.pdf(t))
        return direct(
            lambda t: 1 - (1 - p[2]) * law.cdf(t),
            lambda t: (1 - p[2]) * law.pdf(t) / (1 - (1 - p[2]) * law.cdf(t)),
        )

    assert_is_the_maximum(model, value)
    assert model.predict(1e9) == pytest.approx(model.cure_fraction_["estimate"].item())


@pytest.mark.parametrize(
    "model",
    [ParametricNetSurvival(cure="mixture"), ExcessHazardRegression("1", RP, cure=True)],
    ids=["mixture", "flexible"],
)
def test_cure_is_found_and_its_absence_named(model):
    """The simulated cure fraction of 0.4 is recovered, and data with no plateau get a warning."""
    df = make_cohort(4000, excess=Cured(), copula=ns.Frank(0.3), random_state=0)
    model.set_params(rate_table="slopop", copula=ns.Frank(0.3))
    for cause in None, "cause":
        with quiet() if cause else np.errstate():
            cured = model.fit("time", "status", df, cause=cause).standardized(
                measure="cure_fraction"
            )
        assert cured["estimate"].item() == pytest.approx(0.4, abs=0.03)
    with pytest.warns(EstimateWarning) as caught:
        model.fit("time", "status", make_cohort(4000, max_time=5, random_state=0))
    assert any("has not levelled off" in str(each.message) for each in caught)


def test_a_negative_excess_hazard_is_named():
    """Patients simulated with less mortality than the table's get a warned-of negative hazard."""
    df = make_cohort(5000, rate_table=flat_table(0.01), excess=Cured(), random_state=0)
    with pytest.warns(EstimateWarning, match="excess hazard is negative at times from"):
        model = regression("1", RP, rate_table=flat_table(0.05)).fit("time", "status", df)
    assert model.hazard_at_times(10).item() < 0
    row = model.standardized(10, measure="excess_hazard").iloc[0]
    assert row["lower"] < row["estimate"] < row["upper"]


@pytest.mark.parametrize("baseline", ["spline", "piecewise", "weibull", RP])
def test_strata_are_separate_baselines_and_an_offset_a_known_coefficient(baseline):
    """Strata equal our time-varying factor, and an offset equals its fitted coefficient."""
    df = awkward_cohort(600, 3, excess=3).assign(old=lambda d: d["age"] > 65)
    options = {"copula": ns.Frank(0.3), "breakpoints": None if baseline == "weibull" else [1.5]}

    def fitted(formula, **more):
        return regression(formula, baseline, **options, **more).fit("time", "status", df, **COLUMNS)

    stratified = fitted("age", strata=["sex", "old"])
    df["group"] = df["sex"].astype(str) + df["old"].astype(str)
    varying = fitted("age + group", time_varying="group")
    assert list(stratified.hazard_ratios_.index) == ["age"]
    assert_allclose(stratified.summary.iloc[0], varying.summary.iloc[0], rtol=1e-4)
    assert_allclose(stratified.predict(df), varying.predict(df), rtol=1e-5)
    df["known"] = stratified.coef_[0] * df["age"]
    offset = fitted("offset(known)", strata=["sex", "old"])
    assert offset.log_likelihood_ == pytest.approx(stratified.log_likelihood_, abs=1e-6)
    assert_allclose(offset.predict(df), stratified.predict(df), rtol=1e-4)
    with pytest.raises(ValueError, match="has a new stratum"):
        stratified.predict(df.assign(old=2))


@pytest.mark.parametrize("l1_ratio", [0.5, 1])
def test_the_elastic_net_meets_the_conditions_of_its_optimum(l1_ratio):
    """The coefficients meet the subgradient conditions of the penalised direct likelihood."""
    noise = np.random.default_rng(0).normal(size=(500, 4))
    df = awkward_cohort(500, 5, excess=stats.expon(scale=4 * np.exp(noise[:, 0] / 2)))
    df[list("abcd")], copula, strength = noise, ns.Frank(0.3), 0.06
    model = regression("a + b + c + d", "weibull", copula=copula, penalizer=strength)
    model.set_params(l1_ratio=l1_ratio).fit("time", "status", df, **COLUMNS)
    direct = direct_likelihood(df, copula)

    def value(p):
        level, shape = np.exp(noise @ p[:4] + p[4]), 1 + p[5]
        return direct(lambda t: np.exp(-level * t**shape / shape), lambda t: level * t ** p[5])

    spread = repeated(df)[list("abcd")].std(ddof=0).to_numpy()
    slope = (
        optimize.approx_fprime(model.params_, value)[:4] / spread / df["weight"].sum() / strength
    )
    beta, zero = model.coef_ * spread, model.coef_ == 0
    assert 0 < zero.sum() < 4
    assert (abs(slope[zero]) < l1_ratio).all()
    assert_allclose(slope[~zero], (l1_ratio * np.sign(beta) + (1 - l1_ratio) * beta)[~zero], 1e-3)
    assert model.standard_errors_[:4].isna().tolist() == zero.tolist()
    assert model.AIC_ + 2 * model.log_likelihood_ == pytest.approx(2 * (6 - zero.sum()))


@pytest.mark.parametrize(
    "model",
    [
        ParametricNetSurvival("lognormal", ns.Clayton(0.3), "slopop"),
        regression("age + sex", "piecewise", breakpoints=[1, 3], copula=ns.Frank(0.4)),
        regression("age + sex", RP, breakpoints=[2], time_varying="age", penalizer=0.02),
        regression("age + sex", "weibull", penalizer=0.01, l1_ratio=0.5),
    ],
    ids=["lognormal", "piecewise", "ridge", "elastic"],
)
def test_influence_is_the_derivative_in_the_weights(model):
    """The influence equals central differences of our own refits in a row's weight."""
    df = awkward_cohort(200, 6, excess=3).assign(scale=lambda d: 1 + d.index % 3 / 2)

    def fitted(weights):
        columns = {"entry": "entry", "weights": weights, "sampling_weights": "scale"}
        return model.fit("time", "status", df, **columns)

    with quiet():
        influence = fitted(df["weight"]).influence_at_times([4, 1])
        for row in 0, 1, 7, df["entry"].idxmax():
            up, down = (
                fitted(df["weight"] + s * (df.index == row)).predict([4, 1]) for s in (0.05, -0.05)
            )
            assert_allclose(
                (up - down) / 0.1, influence.loc[row], atol=1e-4 * abs(influence).max().max()
            )


def test_the_sandwich_is_its_definition():
    """The robust covariance matches clusters' scores of the direct likelihood, at any scale."""
    df = awkward_cohort(400, 7).assign(family=lambda d: d.index // 4)
    df["scale"], copula = np.random.default_rng(0).uniform(20, 90, 400), ns.Frank(0.3)
    model = ParametricNetSurvival("weibull", copula, "slopop")
    bread = model.fit(
        "time", "status", df, entry="entry", weights=df["scale"].round()
    ).variance_matrix_
    df["scale"] = df["scale"].round()
    model.fit("time", "status", df, entry="entry", sampling_weights="scale", cluster="family")
    direct = direct_likelihood(df, copula, each=True)

    def each(p):
        law = stats.weibull_min(p[1], scale=p[0])
        return direct(law.sf, lambda t: law.pdf(t) / law.sf(t))

    scores = pd.DataFrame(optimize.approx_fprime(model.params_, each)).mul(df["scale"], axis=0)
    totals = scores.groupby(df["family"]).sum().to_numpy() @ bread.to_numpy()
    assert_allclose(model.variance_matrix_, totals.T @ totals, rtol=1e-4)
    before = model.summary
    model.fit(
        "time", "status", df, entry="entry", sampling_weights=df["scale"] / 1e6, cluster="family"
    )
    assert_allclose(model.summary, before, rtol=1e-6)


def test_robust_errors_are_lifelines():
    """With a table of zeros, the robust errors are those of lifelines' WeibullAFTFitter."""
    df = make_cohort(150, rate_table=flat_table(0.0), random_state=0)
    ours = ParametricNetSurvival(rate_table=flat_table(0.0), robust=True).fit("time", "status", df)
    theirs = lifelines.WeibullAFTFitter().fit(df[["time", "status"]], "time", "status", robust=True)
    assert_allclose(ours.standard_errors_ / ours.params_, theirs.standard_errors_, rtol=1e-3)


def test_blocks_threads_and_a_pilot_fit_change_nothing(monkeypatch):
    """The route for large cohorts gives the same summary as our route for small ones."""
    df = awkward_cohort(3000, 8, copula=ns.Frank(0.3))
    df["rare"] = (df.index % 100 == 1) & (df["status"] == 1) | (df.index == 5)
    for formula in "age + sex", "age + rare":
        model = regression(formula, copula=ns.Frank(0.3))
        whole = model.fit("time", "status", df, **COLUMNS).summary
        with monkeypatch.context() as patch:
            for module, name in (
                (fit, "LARGE_COHORT"),
                (likelihood, "MAX_STORED_ROWS"),
                (likelihood, "BLOCK_ROWS"),
            ):
                patch.setattr(module, name, 1000)
            patch.setattr(fit, "PILOT_ROWS", 600)
            parts = model.fit("time", "status", df, **COLUMNS).summary
        assert_allclose(parts.iloc[:, :3], whole.iloc[:, :3], rtol=1e-4, atol=1e-5)


def test_limits_periods_and_fields_of_y_are_the_same_as_doing_it_by_hand():
    """Limits, a period and fields of y give the same fit as follow-up that is cut by hand."""
    df, model = awkward_cohort(800, 9, max_time=10), regression("age + sex", RP, df=2)
    end = np.minimum(6, 87 - df["age"])
    within = df["time"] <= end
    cut = df.assign(time=df["time"].clip(upper=end), status=df["status"] * within)
    cut = cut.assign(cause=df["cause"] & within)[df["entry"] < end]
    by_hand = model.fit("time", "status", cut, entry="entry", cause="cause").summary
    y = np.rec.fromarrays(
        [df["status"] == 1, df["time"], df["cause"], df["entry"]], names="died,time,cause,entry"
    )
    assert_allclose(model.set_params(max_time=6, max_age=87).fit(df, y).summary, by_hand, rtol=1e-5)
    assert list(model.feature_names_in_) == list(df)

    since = ((pd.Timestamp("1999-12-31") - df["date"]).dt.days / YEAR).clip(lower=0)
    model, seen = regression("age", "weibull"), since < df["time"]
    by_hand = model.fit("time", "status", df[seen], entry=since[seen]).summary
    period = "2000-01-01", "2030-01-01"
    assert_allclose(model.fit("time", "status", df, period=period).summary, by_hand, rtol=1e-5)
    survival = model.fit(df, outcome(df)).predict_survival_function(df[:3], [1, 5])
    assert_allclose(survival, model.predict_survival_function(df[:3], True, times=[1, 5]))
    hazards = model.predict_cumulative_hazard_function(df[:3], times=[1, 5])
    assert_allclose([each([1, 5]) for each in hazards], -np.log(survival))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cure": True}, "need baseline='royston-parmar'"),
        ({"time_varying_df": 2}, "need baseline='royston-parmar'"),
        ({"baseline": RP, "cure": "mixture"}, "cure must be one of"),
        ({"baseline": RP, "cure": True, "df": 1}, "2 to 20"),
        ({"df": 2.5}, "whole number"),
        ({"df": 3, "breakpoints": [1]}, "not both"),
        ({"baseline": "weibull", "df": 3}, "no breakpoints or df"),
        ({"l1_ratio": 2}, "between 0 and 1"),
        ({"strata": "grade"}, "no column 'grade'"),
        ({"formula": "sex:offset(age)"}, "a term of its own"),
    ],
)
def test_bad_options(colrec, options, message):
    """Each option that is invalid, or conflicts with another, is refused by name."""
    with pytest.raises(ValueError, match=message):
        regression("age").set_params(**options).fit("time", "status", colrec)


def test_rival_maxima_are_named():
    """A cohort simulated under very strong dependence gets the warning of several maxima."""
    df = make_cohort(600, age=(60, 85), copula=ns.Frank(0.9), excess=60.0, random_state=1)
    with pytest.warns(EstimateWarning) as caught:
        regression("age + sex", copula=ns.Frank(0.9)).fit("time", "status", df)
    assert any("several local maxima" in str(each.message) for each in caught)


def test_the_influence_on_an_area_and_on_conditional_survival():
    """Both influences equal central differences of our own refits in a row's weight."""
    df, model = awkward_cohort(200, 6, late=False), regression("age", "weibull")

    def values(change):
        weights = df["weight"] + change * (df.index == 3)
        with quiet():
            model.fit("time", "status", df, weights=weights)
        return pd.concat([model.restricted_mean(4), model.conditional_survival(4, 1)])["estimate"]

    slopes, _ = (values(0.01) - values(-0.01)) / 0.02, values(0)
    measures = Estimand(area=True), Estimand(given=1.0)
    ours = [next(model._curve.influence(np.array([4.0]), each))[3] for each in measures]
    assert_allclose(ours, slopes, rtol=1e-4)


def test_what_cannot_be_fitted_says_why():
    """Tied times of death, and deaths that the table rules out, are named as the cause."""
    df = make_cohort(300, random_state=0)
    with pytest.raises(ValueError, match="too few distinct times"):
        regression("1", RP).fit(np.ones(300), "status", df)
    with pytest.raises(
        ValueError, match="put down to other causes where the rate table's hazard is 0"
    ):
        regression("1", rate_table=flat_table(0.0)).fit("time", "status", df, cause="cause")
    with pytest.warns(EstimateWarning) as caught:
        regression("1", RP, df=6).fit(np.ceil(df["time"] / 5), "status", df)
    assert any("df is 2, not 6" in str(each.message) for each in caught)
