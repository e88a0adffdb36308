"""Smooths and random effects."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from direct import derivatives, direct_likelihood
from helpers import awkward_cohort, peers_data, quiet
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.interpolate import CubicSpline

import netsurv_sk as ns
from netsurv_sk._likelihood import smoothing
from netsurv_sk.datasets import make_cohort

SURVPEN = {  # log-likelihood, degrees of freedom, and net survival at 1 and 5 years by age
    "te(_t, age, k=5)": (-2042.381, 10.53, [9696, 8693, 9243, 7341, 8252, 5137, 6477, 2884]),
    "s(_t, k=5) + s(age, k=5)": (-2059.403, 4.81, [9610, 8709, 9157, 7362, 8227, 5073, 7015, 2916]),
    "te(_t, age, yod, k=(6, 5, 4))": (
        -2033.135,
        19.85,
        [9691, 8692, 9239, 7356, 8313, 5152, 6685, 2949],
    ),
}
LOWER = [0.9568, 0.8395, 0.9096, 0.7078, 0.7995, 0.4762, 0.5875, 0.2250]
UPPER = [0.9787, 0.8939, 0.9368, 0.7585, 0.8479, 0.5499, 0.7014, 0.3547]


def regression(formula, *args, **options):
    return ns.ExcessHazardRegression(formula, *args, **{"rate_table": "slopop"} | options)


def hospitals(n, count, seed, spread=0.5, **options):
    rng = np.random.default_rng(seed)
    group, effects = rng.integers(count, size=n), rng.normal(0, spread, count)
    excess = stats.expon(scale=5 * np.exp(-effects[group]))
    return awkward_cohort(n, seed, excess=excess, **options).assign(
        hospital=group, effect=effects[group]
    )


@pytest.mark.parametrize("formula", SURVPEN)
def test_survpen(formula):
    """Survival, its limits, the degrees of freedom and AIC match R's survPen on datCancer."""
    model = regression(formula, rate_table=ns.RatesAtExit("rate"))
    model.fit("fu", "dead", peers_data("datCancer"))
    value, freedom, survival = SURVPEN[formula]
    table = model.predict_summary(pd.DataFrame({"age": [30, 50, 70, 85], "yod": 2000}), [1, 5])
    assert_allclose(table["estimate"], np.divide(survival, 1e4), atol=0.002)
    assert model.edf_.sum() == pytest.approx(freedom, abs=0.3)
    assert pytest.approx(2 * freedom - 2 * value, abs=0.6) == model.AIC_
    if formula == "te(_t, age, k=5)":
        assert_allclose(table[["lower", "upper"]].T, [LOWER, UPPER], atol=0.002)


def test_mexhaz():
    """Coefficients and σ are close to R's mexhaz, and the errors match a direct calculation."""
    model = regression("agecr + depindex + IsexH + re(clust)", "weibull")
    model.set_params(rate_table=ns.RatesAtExit("popmrate"))
    model.fit("timesurv", "vstat", peers_data("simdatn1"))
    errors = np.array([0.18396, 0.031237, 0.043364])
    assert_allclose((model.coef_ - [4.78545, 0.094391, 1.032580]) / errors, 0, atol=0.1)
    assert_allclose(model.standard_errors_[:3], [0.1837, 0.0318, 0.0432], atol=1e-4)
    assert model.random_sd_.loc["clust", "estimate"] == pytest.approx(0.2167, rel=0.05)
    assert model.random_effects_.loc["clust"].shape == (50, 4)


def test_the_default_tensor_follows_pohar_perme_at_every_age(colrec):
    """In each age band the model is within 2.5 standard errors of our Pohar Perme estimate."""
    model, times = regression("te(_t, age)").fit("time", "status", colrec), [0.25, 1, 5]
    for _, band in colrec.groupby(np.digitize(colrec["age"], [55, 65, 75, 85])):
        theirs = ns.PoharPermeFitter("slopop", max_time=5).fit("time", "status", band)
        theirs = theirs.summary_at_times(times)
        gap = model.standardized(times, band)["estimate"] - theirs["estimate"]
        assert (gap.abs() < 2.5 * theirs["std_error"]).all()
    assert model.summary.index.tolist() == ["baseline", "te(_t, age)"]
    assert model.summary["edf"].iloc[1] == model.edf_["te(_t, age)"]


def test_a_sparse_corner_does_not_lead_the_search_astray(colrec):
    """It converges to a lower AIC than a linear fit, though stage 1's late hazard is near 0."""
    model = regression("s(_t, by=stage) + s(age, by=stage)").fit("time", "status", colrec)
    assert model.converged_
    assert model.AIC_ < regression("age + stage").fit("time", "status", colrec).AIC_


def test_random_effects_under_a_copula_are_the_direct_penalised_maximum():
    """The estimates, errors and degrees of freedom match the penalised direct likelihood."""
    df, copula = hospitals(500, 5, 0, copula=ns.Frank(0.3), max_time=12), ns.Frank(0.3)
    cause = df["cause"].astype(float).mask(df.index % 4 == 0)
    model = regression("re(hospital) + re(sex)", "weibull", copula=copula, rate_factor="estimate")
    with pytest.warns(ns.EstimateWarning, match=r"re\(sex\) has only 2 groups"):
        model.fit("time", "status", df, cause=cause, entry="entry", weights="weight")
    direct, sd = direct_likelihood(df, copula, cause), model.random_sd_["estimate"]
    members = np.hstack([pd.get_dummies(df[name]) for name in sd.index])

    def value(p):
        level, shape = np.exp(p[0] + members @ p[2:-1]), 1 + p[1]
        curves = lambda t: np.exp(-level * t**shape / shape), lambda t: level * t ** (shape - 1)
        return direct(*curves, np.exp(p[-1]))

    tables = model.summary[["coef", "se(coef)"]][:2], model.random_effects_, model.rate_factor_
    params, errors = np.vstack([table.to_numpy()[:, :2] for table in tables]).T
    params[-1], errors[-1] = np.log(params[-1]), errors[-1] / params[-1]
    gradient, hessian = derivatives(value, params)
    prior = np.concatenate([[0, 0], np.repeat(sd**-2.0, [5, 2]), [0]])
    covariance = np.linalg.inv(np.diag(prior) - hessian)
    assert_allclose((gradient - prior * params) * errors, 0, atol=1e-3)
    assert_allclose(errors, np.sqrt(np.diag(covariance)), rtol=1e-3)
    assert model.edf_.sum() == pytest.approx(-np.trace(covariance @ hessian), abs=1e-3)
    # Where the marginal likelihood is level, the variance is the effects' mean square.
    assert sd["hospital"] ** 2 == pytest.approx(np.mean(params[2:7] ** 2 + errors[2:7] ** 2), 0.02)


def test_a_smooth_under_a_copula_is_the_direct_penalised_maximum():
    """The smooth, its errors and its smoothing parameter match the direct likelihood's."""
    rng = np.random.default_rng(0)
    x, copula = rng.uniform(0, 3, 600), ns.Clayton(0.3)
    excess = stats.expon(scale=5 * np.exp(np.sin(2 * x)))
    df = awkward_cohort(600, 0, excess=excess, copula=copula).assign(x=x)
    model = regression("s(x, k=5)", "piecewise", df=1, copula=copula)
    model.fit("time", "status", df, entry="entry", weights="weight")
    knots, fine = np.quantile(x, np.linspace(0, 1, 5)), np.linspace(x.min(), x.max(), 20_001)
    spline, direct = CubicSpline(knots, np.eye(5), bc_type="natural"), direct_likelihood(df, copula)
    rough = integrate.trapezoid(
        spline(fine, 2)[:, None] * spline(fine, 2)[:, :, None], fine, axis=0
    )
    table = model.predict_summary(pd.DataFrame({"x": knots}), [1], measure="excess_hazard")
    params = np.log(table["estimate"].to_numpy())

    def value(p):
        return direct(lambda t: np.exp(-np.exp(spline(x) @ p) * t), lambda t: np.exp(spline(x) @ p))

    gradient, hessian = derivatives(value, params)
    weight = gradient @ params / (params @ rough @ params)
    covariance = np.linalg.inv(weight * rough - hessian)
    assert_allclose(gradient, weight * rough @ params, atol=1e-3)
    assert_allclose(table["std_error"] / table["estimate"], np.sqrt(np.diag(covariance)), 1e-3)
    assert weight * (params @ rough @ params + np.trace(covariance @ rough)) == pytest.approx(
        3, 0.01
    )


@pytest.mark.parametrize("baseline", ["spline", "royston-parmar"])
def test_an_unknown_group_gets_the_mean_over_the_random_effect(baseline):
    """A new group's survival is scipy's integral over the effect, in all our predictions."""
    df = hospitals(1000, 12, 1, late=False)
    model = regression("age + re(hospital)", baseline).fit("time", "status", df)
    sd, effect = (
        model.random_sd_["estimate"].item(),
        model.random_effects_["estimate"]["hospital", 3],
    )
    one = pd.DataFrame({"age": [70.0]})
    typical = model.predict_net_survival(one.assign(hospital=3), [4]).iat[0, 0] ** np.exp(-effect)
    expected = stats.norm(0, sd).expect(lambda b: typical ** np.exp(b), lb=-8, ub=8)
    for new in one, one.assign(hospital=99), one.assign(hospital=np.nan):
        with pytest.warns(ns.EstimateWarning, match="the mean over the random effect"):
            assert model.predict_net_survival(new, [4]).iat[0, 0] == pytest.approx(expected)
    with quiet():
        mixed = one.loc[[0, 0, 0]].assign(hospital=[3, 99, 5])
        near = -np.log(model.predict_net_survival(one, [3.999, 4.001]).to_numpy())
        hazard = model.predict_summary(one, [4], measure="excess_hazard")["estimate"]
        assert_allclose(hazard, np.diff(near)[0] / 0.002, 1e-4)
        assert_allclose(
            model.standardized([4], mixed), model.standardized_survival([4], mixed), 1e-5
        )
        for k in range(3):
            alone = model.standardized_survival([4], mixed[k : k + 1]).iloc[0]
            assert_allclose(model.predict_summary(mixed, [4]).iloc[k], alone, 1e-5)


def test_groups_that_do_not_differ_have_a_limit_of_zero():
    """For groups that are simulated alike, the lower limit of σ is 0."""
    model = regression("re(hospital)").fit("time", "status", hospitals(1000, 10, 0, 0, late=False))
    _, _, lower, upper = model.random_sd_.iloc[0]
    assert lower == 0
    assert 0.05 < upper < 0.4


def test_many_groups_need_no_matrix_of_patients_by_groups():
    """With 600 groups memory stays below half that matrix, and σ's limits hold the true value."""
    df = hospitals(24_000, 600, 0, late=False)
    tracemalloc.start()
    model = regression("age + re(hospital)", "weibull", robust=True).fit("time", "status", df)
    model.standardized([1], measure="excess_hazard")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 24_000 * 600 * 8 / 2
    spread = df.groupby("hospital")["effect"].first().std()
    assert model.random_sd_["lower"].item() < spread < model.random_sd_["upper"].item()


def test_smooths_by_a_factor_are_each_levels_own_fit(colrec):
    """A smooth with by=sex predicts as our separate fits to each sex do."""
    df = colrec.assign(age=colrec["age"].clip(50, 85).round(), time=colrec["time"].clip(upper=5))
    df = df.assign(status=df["status"] * (df["time"] < 5), time=np.ceil(df["time"] * 20) / 20)
    with quiet():
        both = regression("te(_t, age, by=sex, k=4)").fit("time", "status", df)
        for _, own in df.groupby("sex", observed=True):
            alone = regression("te(_t, age, k=4)").fit("time", "status", own)
            ours, theirs = (model.predict_summary(own[:3], [1, 4]) for model in (both, alone))
            assert_allclose(ours, theirs, atol=2e-4)
            ratio = {"covariate": "age", "values": [80], "reference": 60, "time": 1}
            ours = both.hazard_ratio_at_values(**ratio, at={"sex": own["sex"].iloc[0]})
            assert_allclose(ours, alone.hazard_ratio_at_values(**ratio), atol=2e-3)


def test_hazard_ratios_go_through_the_smooths(colrec):
    """The hazard ratios of smoothed covariates equal ratios of our predicted hazards."""
    model = regression("sex + s(_t, by=sex, k=5) + te(_t, age, k=4)", max_time=8)
    model.fit("time", "status", colrec[::2])
    middle = np.quantile(colrec["age"][::2], 0.5, method="inverted_cdf")
    rows = pd.DataFrame({"sex": ["male", "female", "male"], "age": [middle, middle, middle + 1]})
    hazards = model.predict_summary(rows, [0.5, 3], measure="excess_hazard")["estimate"]
    for column, top, bottom in ("sex[T.male]", 0, 1), ("age", 2, 0):
        ratio = model.hazard_ratio_at_times(column, [0.5, 3])["estimate"]
        assert_allclose(ratio, hazards[top] / hazards[bottom])
    with pytest.raises(ValueError, match="varies with time: give `time`"):
        model.hazard_ratio_at_values("age", [60])
    with pytest.raises(ValueError, match="no constant hazard ratio"):
        model.plot()
    assert len(model.plot_hazard_ratio("age").get_legend().texts) == 3


def test_the_tests_find_an_effect_that_fades_and_no_other(colrec):
    """The tests reject for age on colrec, and do not for a column of noise."""
    df = colrec.assign(noise=np.random.default_rng(0).normal(size=len(colrec)))
    for robust in False, True:
        model = regression("s(_t) + s(age) + noise", max_time=5, robust=robust)
        p = model.fit("time", "status", df).proportional_hazard_test().summary["p"]
        assert p["s(age)"] < 1e-6 < 0.05 < p["noise"]
        assert model.log_likelihood_ratio_test().p_value < 1e-6
        model.set_params(formula="te(_t, noise)").fit("time", "status", df)
        assert model.log_likelihood_ratio_test().p_value > 0.05


def test_the_robust_test_of_no_effect_sees_hazards_that_cross():
    """For simulated crossing hazards, Wald's statistic is near our likelihood ratio's."""
    df, rng = make_cohort(4000, age=(40, 45), max_time=3, random_state=0), np.random.default_rng(0)
    shape = rng.choice([0.7, 1.4], len(df))
    time = 2 * rng.weibull(shape)
    df = df.assign(kind=shape > 1, time=time.clip(max=3), status=time < 3)
    plain, robust = (
        regression("s(_t, by=kind)", robust=robust)
        .fit("time", "status", df)
        .log_likelihood_ratio_test()
        for robust in (False, True)
    )
    assert robust.test_statistic == pytest.approx(plain.test_statistic, rel=0.3)
    assert robust.p_value < 1e-30


def test_the_pictures():
    """The plot of random effects shows `random_effects_`, and the surface has its labels."""
    model = regression("te(_t, age, k=4) + re(hospital)").fit(
        "time", "status", hospitals(800, 8, 0)
    )
    ax = model.plot_random_effects()
    effects = model.random_effects_.loc["hospital", "estimate"].sort_values()
    assert_allclose(ax.lines[0].get_ydata(), np.exp(effects))
    assert [label.get_text() for label in ax.get_xticklabels()] == list(map(str, effects.index))
    ax = model.plot_surface(measure="net_survival", ax=ax.figure.add_subplot())
    assert (ax.get_ylabel(), ax.figure.axes[-1].get_ylabel()) == ("age", "Net survival")


@pytest.mark.parametrize(
    ("formula", "options", "said"),
    [
        ("s(status2)", {}, "only 2 distinct values, too few for a smooth.* Use a plain term"),
        ("s(few, k=8)", {}, "only 5 distinct values, too few for a smooth with 8 knots. Give k=5"),
        ("re(one)", {}, "has a single group"),
        ("re(holes)", {}, "'holes' is missing in row 3"),
        ("s(sex)", {}, "must be one number for each patient"),
        ("s(date)", {}, "make a number of a date"),
        ("s(t)", {}, "Follow-up time is written _t"),
        ("te(time, age)", {}, "'time' is the follow-up time"),
        ("age:_t", {}, r"can stand only in s\(\) or te\(\)"),
        ("s(age):sex", {}, "must stand alone between"),
        ("s(age) - 1", {}, "must stand alone between"),
        ("s(age, few)", {}, "has the wrong arguments"),
        ("s(age, df=4)", {}, "has the wrong arguments"),
        ("te(_t, age, k=(4, 4, 4))", {}, "has the wrong arguments"),
        ("s(age, k=2)", {}, "whole numbers from 3"),
        ("s(_t, by=age)", {}, r"Use te\(\) for a number"),
        ("s(_t)", {"baseline": "weibull"}, "takes the baseline's place"),
        ("s(_t)", {"df": 3}, "takes the baseline's place"),
        ("s(age)", {"time_varying": "s(age)"}, r"varies with time as te\(_t, x\)"),
        ("s(age)", {"penalizer": 0.1, "l1_ratio": 1}, "The lasso cannot go with"),
    ],
)
def test_slips_are_named(formula, options, said):
    """Each wrong use of s(), te() or re() is refused, with its remedy."""
    df = make_cohort(200, random_state=0).assign(one="a", few=np.arange(200) % 5)
    df = df.assign(status2=df["few"] % 2, holes=df["few"].mask(df.index == 3))
    with pytest.raises(ValueError, match=said):
        regression(formula, **options).fit("time", "status", df)


def test_a_search_that_does_not_settle_says_so(colrec, monkeypatch):
    """With only one round allowed, the choice of smoothing parameters warns that it failed."""
    monkeypatch.setattr(smoothing, "MAX_ROUNDS", 1)
    with pytest.warns(ns.EstimateWarning, match="smoothness did not settle.*fewer knots"):
        regression("s(_t)").fit("time", "status", colrec)


def test_a_smoothed_factor_is_compared_with_its_chosen_reference(colrec):
    """The hazards are proportional, so each ratio is that of two patients' log net survival."""
    df = colrec[colrec["stage"] != 99][::4].astype({"stage": int})
    df = df.assign(decade=df["age"] // 10)
    factor = "C(stage, contr.treatment(base=2))"
    model = regression(f"{factor} + s(decade, k=3, by=stage)", max_time=5).fit("time", "status", df)
    patients = pd.DataFrame({"stage": [1, 2, 3], "decade": df["decade"].median()}, [1, 2, 3])
    log_survival = np.log(model.predict_net_survival(patients, [1])[1])
    for stage in 1, 3:
        ratio = model.hazard_ratio_at_times(f"{factor}[T.{stage}]", [1])["estimate"]
        assert_allclose(ratio, log_survival[stage] / log_survival[2])


def test_a_sum_contrast_is_not_taken_for_two_levels(colrec):
    """It compares no two levels, so its ratio is by definition the exponent of its coefficient."""
    column = "C(sex, contr.sum)[S.female]"
    model = regression("C(sex, contr.sum) + s(age, k=3, by=sex)", max_time=5)
    model.fit("time", "status", colrec[::4])
    ratio = model.hazard_ratio_at_times(column, [1])["estimate"]
    assert_allclose(ratio, np.exp(model.params_[column]))


@quiet()
def test_a_smooths_check_draws_its_own_variable_alone(colrec):
    """The name "age" is a part of "stage", but only stage is in the smooth that is checked."""
    df = colrec[::4].assign(
        stage=lambda d: d["stage"].astype(float).clip(upper=4) + d.index % 7 / 10
    )
    model = regression("s(age, k=4) + s(stage, k=4)", max_time=5).fit("time", "status", df)
    ax = model._plot_as_time_varying("s(stage, k=4)")
    assert [text.get_text() for text in ax.get_legend().texts] == ["stage"]
