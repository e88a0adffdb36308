"""Stata's results in the solutions to Dickman and Lambert's course."""

from functools import cache

import numpy as np
import pytest
from helpers import shared
from numpy.testing import assert_allclose

import netsurv_sk as ns

CUT = 120.5 / 12


@cache
def popmort():
    """The course gives everyone over 99 the rate at 99."""
    frame = ns.read_rate_table(shared("stata/popmort.dta")).to_frame()
    return ns.RateTable.from_frame(frame[frame["age"] <= 99])


@cache
def registry(name):
    df = ns.read_cohort(shared(f"stata/{name}.dta"))
    late = df["year8594"].str.contains("85").astype(int)
    died = df["status"].str.startswith("Dead")
    return df.assign(time=df["surv_mm"] / 12, status=died, date=df["yydx"] + 0.0, year8594=late)


def stpm2(formula, patients, **options):
    options = {"rate_table": popmort(), "max_time": CUT} | options
    model = ns.ExcessHazardRegression(formula, "royston-parmar", **options)
    return model.fit("time", "status", patients)


@pytest.mark.parametrize(
    ("df", "published"), [(2, -8598.883), (3, -8590.0249), (4, -8588.117), (6, -8587.141)]
)
def test_no_covariates(df, published):
    """The log-likelihoods and knots are those of Stata's stpm2 on the melanoma data."""
    model = stpm2("1", registry("melanoma"), df=df)
    assert model.excess_log_likelihood_ == pytest.approx(published, abs=0.005)
    if df == 3:
        assert list(model.params_.index[1:]) == [
            f"baseline:t={m / 12:.6g}" for m in (0.5, 17.5, 42.5)
        ]


def test_covariates_and_a_time_varying_effect():
    """The hazard ratios, errors and likelihood ratio are those of Stata's stpm2."""
    df, formula = registry("melanoma"), "agegrp + sex + year8594"
    plain = stpm2(formula, df, df=3)
    assert plain.excess_log_likelihood_ == pytest.approx(-8485.5808, abs=0.005)
    ratios = [1.285618, 1.730903, 2.617489, 0.5817067, 0.6791693]
    assert_allclose(plain.coef_, np.log(ratios), atol=1e-4)
    female = plain.hazard_ratio_at_times("sex[T.Female]", 3).iloc[0]
    assert_allclose(female[["estimate", "std_error"]], [0.5817067, 0.0335759], atol=1e-5)

    varying = stpm2(formula, df, df=3, time_varying="agegrp", time_varying_df=2)
    assert varying.excess_log_likelihood_ == pytest.approx(-8479.6437, abs=0.005)
    row = varying.summary.loc["sex[T.Female]", ["coef", "se(coef)"]]
    assert_allclose(row, [-0.5457334, 0.0579363], atol=1e-4)
    test = varying.log_likelihood_ratio_test(plain)
    assert test.degrees_freedom == 6
    assert test.test_statistic == pytest.approx(2 * (8485.5808 - 8479.6437), abs=0.01)
    same = stpm2(formula, df, df=3, time_varying_df=2).proportional_hazard_test("agegrp")
    assert same.p_value[0] == pytest.approx(test.p_value, rel=1e-6)


def test_standardised_survival():
    """Mean survival, its limits and a contrast of periods are those published from Stata."""
    df = registry("melanoma").query("stage == 'Localised'")
    model = stpm2("agegrp", df, df=5, ci_method="log")
    assert model.excess_log_likelihood_ == pytest.approx(-5044.5762, abs=0.005)
    mean = model.standardized(10)[["estimate", "lower", "upper"]].iloc[0]
    assert_allclose(mean, [0.78256963, 0.76368, 0.801926], atol=1e-5)

    model, early = stpm2("agegrp + year8594", df, df=5), df.query("year8594 == 0")
    assert model.excess_log_likelihood_ == pytest.approx(-5033.261, abs=0.005)
    gain = model.standardized(10, early.assign(year8594=1), versus=early)["estimate"]
    assert model.standardized(10, early)["estimate"].item() == pytest.approx(0.75120467, abs=1e-5)
    assert gain.item() == pytest.approx(0.82744076 - 0.75120467, abs=1e-5)


def test_the_weibull_mixture():
    """The log-likelihood and the cure fraction with its error are those published from Stata."""
    model = ns.ParametricNetSurvival(rate_table=popmort(), cure="mixture", max_time=CUT)
    model.fit("time", "status", registry("colon").query("year8594 == 0"))
    assert model.excess_log_likelihood_ == pytest.approx(-9988.719, abs=0.005)
    assert_allclose(model.cure_fraction_.iloc[0, :2], [0.4151695, 0.0081152], atol=1e-5)
    assert_allclose(model.summary.iloc[-1, :4], model.cure_fraction_.iloc[0], rtol=1e-5)


def test_the_weibull_mixture_with_covariates():
    """The likelihood, cure fractions and coefficients match a separate direct calculation."""
    model = ns.ParametricNetSurvival(rate_table=popmort(), cure="mixture", max_time=CUT)
    model.set_params(formula="year8594", cure_formula="year8594")
    model.fit("time", "status", df := registry("colon"))
    assert model.excess_log_likelihood_ == pytest.approx(-21329.515, abs=0.005)
    cured = model.predict_summary(df.head(2).assign(year8594=[0, 1]), measure="cure_fraction")
    assert_allclose(cured["estimate"], [0.41325, 0.46344], atol=2e-5)
    assert_allclose(model.params_.xs("year8594", level=1), [0.10402, 0.20402], atol=5e-5)


def test_the_flexible_cure_model():
    """The likelihood, cure fractions and medians of the uncured are those of Stata's stpm2."""
    df = registry("colon")
    model = stpm2("year8594", df, df=6, cure=True)
    assert model.excess_log_likelihood_ == pytest.approx(-21095.385, abs=0.005)
    assert_allclose(model.summary.iloc[0, [0, 2]], [-0.1556103, 0.025088], atol=1e-4)
    periods = df.head(2).assign(year8594=[0, 1])
    cured = model.predict_summary(periods, measure="cure_fraction")["estimate"]
    assert_allclose(cured, [0.408669, 0.464917], atol=1e-5)
    uncured = model.predict_summary(periods, [0.75329, 0.80036], measure="uncured_survival")
    assert_allclose(uncured["estimate"].iloc[[0, 3]], 0.5, atol=1e-4)


def test_expected_life():
    """Life expectancy and its loss add up to the recorded expectation in the course's table."""
    model = stpm2("sex", registry("melanoma"), df=3)
    X = {"age": [70, 70], "date": [1994.0] * 2, "sex": ["Male", "Female"]}
    with_disease, lost = (
        model.predict_summary(X, measure=measure)["estimate"]
        for measure in ("life_expectancy", "life_years_lost")
    )
    assert_allclose(with_disease + lost, [11.533, 14.862], atol=0.02)
