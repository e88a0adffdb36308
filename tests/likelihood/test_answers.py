"""A model's measures, contrasts, plots and checks."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import YEAR, awkward_cohort, flat_table, quiet, repeated
from lifelines import CoxPHFitter
from numpy.testing import assert_allclose
from scipy import optimize, stats

import netsurv_sk as ns
from netsurv_sk.datasets import load_rate_table, make_cohort

COPULA = ns.Frank(0.4)
MEASURES = ["net_survival", "all_cause_survival", "excess_hazard", "crude_disease", "crude_other"]
MEASURES += ["restricted_mean", "life_expectancy", "life_years_lost"]


def fit(formula, df, baseline="spline", **options):
    model = ns.ExcessHazardRegression(formula, baseline, **{"rate_table": "slopop"} | options)
    return model.fit("time", "status", df)


@pytest.fixture(scope="module")
def weibull():
    df = make_cohort(800, excess=stats.weibull_min(0.7, scale=6), copula=COPULA, random_state=0)
    return df, fit("age", df, "weibull", copula=COPULA)


def by_definition(measure, p, patient, given, time):
    """On a fine grid, for the Weibull regression on age."""
    t = given + (time - given) * np.linspace(0, 1, 20_001) ** 3
    level = np.exp(p[0] * patient["age"] + p[1])
    u = np.exp(-level * t ** (1 + p[2]) / (1 + p[2]))
    v = load_rate_table("slopop").life(patient["age"], patient["date"], sex=patient["sex"]).sf(t)
    alive = COPULA.cdf(u, v) / COPULA.cdf(u[0], v[0])
    return {
        "net_survival": u[-1] / u[0],
        "all_cause_survival": alive[-1],
        "excess_hazard": level * time ** p[2],
        "crude_disease": -np.trapezoid(COPULA.partial_u(u, v), u) / COPULA.cdf(u[0], v[0]),
        "crude_other": -np.trapezoid(COPULA.partial_v(u, v), v) / COPULA.cdf(u[0], v[0]),
        "restricted_mean": np.trapezoid(u, t) / u[0],
        "life_expectancy": np.trapezoid(alive, t),
        "life_years_lost": np.trapezoid(v / v[0] - alive, t),
    }[measure]


@pytest.mark.parametrize("given", [None, 2.0])
@pytest.mark.parametrize("measure", MEASURES)
def test_each_measure_and_its_error_are_the_definitions(weibull, measure, given):
    """Each measure and its error match the definition, integrated on a fine grid."""
    (df, model), time = weibull, None if measure.startswith("life") else 8
    table = model.predict_summary(df[3:6], time, measure=measure, given=given)
    assert table.index.tolist() == [(k, time or np.inf) for k in (3, 4, 5)]

    def value(p):
        return by_definition(measure, p, df.iloc[4], given or 0, time or 100)

    slope = optimize.approx_fprime(model.params_, value)
    error = np.sqrt(slope @ model.variance_matrix_ @ slope)
    assert_allclose(table.iloc[1, :2], [value(model.params_.values), error], rtol=2e-4)
    assert ((table["lower"] < table["estimate"]) & (table["estimate"] < table["upper"])).all()
    mean = model.standardized(time, df[3:6], measure=measure, given=given, weights=[1, 0, 3])
    assert mean["estimate"].item() == pytest.approx(table["estimate"] @ [0.25, 0, 0.75])


@pytest.mark.parametrize(("contrast", "join"), [("difference", np.subtract), ("ratio", np.divide)])
def test_contrasts_allow_for_the_shared_parameters(weibull, contrast, join):
    """Differences and ratios match the definition, with its numerical delta-method error."""
    df, model = weibull
    young, old = df[:2].assign(age=50.0), df[:2].assign(age=75.0)

    def value(p):
        def mean(X):
            return np.mean([by_definition("crude_disease", p, X.iloc[k], 0, 5) for k in (0, 1)])

        return join(mean(old), mean(young))

    slope = optimize.approx_fprime(model.params_, value)
    expected = value(model.params_.values), np.sqrt(slope @ model.variance_matrix_ @ slope)
    table = model.standardized(5, old, measure="crude_disease", versus=young, contrast=contrast)
    assert_allclose(table.iloc[0, :2], expected, rtol=2e-4)


@pytest.mark.parametrize("baseline", ["spline", "piecewise", "weibull", "royston-parmar"])
def test_measures_agree_with_the_curve_in_any_unit(baseline):
    """The measures agree with our own curve, and with a fit to repeated rows in days."""
    df, times = awkward_cohort(400, 0, late=False), np.array([0.7, 4.0])
    model = ns.ExcessHazardRegression(
        "age + sex", baseline, rate_table="slopop", time_varying="sex"
    )
    model.fit("time", "status", df, weights="weight")
    assert_allclose(model.standardized(times), model.summary_at_times(times), rtol=1e-5)
    area = model.standardized(times, measure="restricted_mean")
    assert_allclose(area, model.restricted_mean(times), rtol=1e-5)
    rise = model.cumulative_hazard_at_times(times + 1e-6).values - model.cumulative_hazard_at_times(
        times
    )
    assert_allclose(model.hazard_at_times(times), rise / 1e-6, rtol=1e-4)
    late = model.predict_summary(df[:1], 7, measure="crude_other")
    assert late.isna().all(axis=None) == (baseline in ("spline", "piecewise"))

    days = repeated(df).eval(f"time = time * {YEAR}")
    rates = ns.RateTableTransformer("slopop", time_unit="days")
    other = fit("age + sex", days, baseline, rate_table=rates, time_varying="sex")
    for measure, unit in ("excess_hazard", 1 / YEAR), ("life_years_lost", YEAR), ("crude_other", 1):
        in_days = other.standardized(times * YEAR, measure=measure)
        assert_allclose(in_days, unit * model.standardized(times, measure=measure), rtol=1e-4)


def test_questions_that_have_no_answer(weibull):
    """A measure that the model or the arguments cannot give raises an error that says why."""
    df, model = weibull
    with pytest.raises(ValueError, match="ends with follow-up.*royston-parmar"):
        fit("age", df).standardized(measure="life_expectancy")
    with pytest.raises(ValueError, match="needs a cure model"):
        model.predict_summary(df, measure="cure_fraction")
    with pytest.raises(ValueError, match="would live for ever"):
        fit("1", df, "weibull", rate_table=flat_table(0.0)).standardized(measure="life_years_lost")
    with pytest.raises(ValueError, match="none may come before given=2"):
        model.standardized(1, given=2)
    with pytest.raises(ValueError, match="give `versus`"):
        model.standardized(1, contrast="ratio")
    with pytest.raises(ValueError, match="measure must be one of"):
        model.standardized(1, measure="hazard")


def test_only_nested_models_are_compared(weibull):
    """Nested models get scipy's χ² p-value of their likelihood ratio; others are refused."""
    df = weibull[0]
    linear = fit("age", df, "weibull")
    options = {"baseline": "royston-parmar", "rate_table": "slopop"}
    two, three = (
        ns.ExcessHazardRegression("bs(age, df=3)", df=k, **options).fit("time", "status", df)
        for k in (2, 3)
    )
    test = linear.log_likelihood_ratio_test(two)
    assert test.degrees_freedom == 3
    assert test.p_value == pytest.approx(
        stats.chi2(3).sf(2 * (two.log_likelihood_ - linear.log_likelihood_))
    )
    simplest = ns.ParametricNetSurvival("exponential", rate_table="slopop").fit(
        "time", "status", df
    )
    assert simplest.log_likelihood_ratio_test(linear).degrees_freedom == 2
    for other, message in [
        (three, "Neither model"),
        (fit("sex", df, "weibull"), "Neither model"),
        (fit("age", df[1:], "weibull"), "same rows"),
        (weibull[1], "different copulas"),
        (fit("age", df, "weibull", robust=True), "no χ² distribution"),
    ]:
        with pytest.raises(ValueError, match=message):
            two.log_likelihood_ratio_test(other)


@pytest.mark.parametrize("baseline", ["spline", "weibull", "royston-parmar", "distribution"])
@pytest.mark.parametrize(
    ("small", "large", "nested"),
    [
        ("offset(x)", "x", True),
        ("offset(x)", "sex + offset(x)", True),
        ("1", "x + offset(x)", True),
        ("offset(x)", "sex", False),
        ("1", "sex + offset(x)", False),
    ],
)
def test_offsets_count_in_nesting(weibull, baseline, small, large, nested):
    """By definition, nested models' offsets differ by a combination of the larger's terms."""
    df = weibull[0].assign(x=np.random.default_rng(0).normal(0, 0.3, 800))

    def fitted(formula):
        if baseline != "distribution":
            return fit(formula, df, baseline)
        model = ns.ParametricNetSurvival("weibull", None, "slopop", formula=formula)
        return model.fit("time", "status", df)

    small, large = fitted(small), fitted(large)
    if nested:
        assert small.log_likelihood_ratio_test(large).degrees_freedom == 1
    else:
        with pytest.raises(ValueError, match="Neither model"):
            small.log_likelihood_ratio_test(large)


def test_rotations_of_different_families_are_not_compared(weibull):
    """By definition, models are nested only under one copula, and one τ does not make it so."""
    df = weibull[0]
    gumbel, clayton = ns.Rotated(ns.Gumbel(0.3)), ns.Rotated(ns.Clayton(0.3))
    small = fit("1", df, "weibull", copula=gumbel)
    test = small.log_likelihood_ratio_test(fit("age", df, "weibull", copula=gumbel))
    assert test.degrees_freedom == 1
    with pytest.raises(ValueError, match="different copulas"):
        small.log_likelihood_ratio_test(fit("age", df, "weibull", copula=clayton))


@pytest.mark.parametrize("options", [{}, {"robust": True}, {"penalizer": 0.1}], ids=str)
def test_the_effect_that_varies_is_found(options):
    """The proportional hazards test rejects only the effect that was simulated to vary."""
    x = np.arange(2000) % 2
    df = make_cohort(2000, excess=stats.weibull_min(0.7 + 0.6 * x, scale=5), random_state=0)
    table = fit("C(x) + sex", df.assign(x=x), **options).proportional_hazard_test().summary
    assert table.loc["x", "p"] < 1e-6 < 0.01 < table.loc["sex", "p"]


def test_residuals_with_no_population_mortality_are_coxs():
    """With a table of zeros, the residuals are close to those of lifelines' Cox model."""
    x = np.random.default_rng(0).normal(size=300)
    excess, rates = stats.expon(scale=5 * np.exp(x / 2)), flat_table(0.0)
    df = make_cohort(300, excess=excess, rate_table=rates, random_state=1).assign(x=x)
    cox = CoxPHFitter().fit(few := df[["time", "status", "x"]], "time", "status")
    model = fit("x", df, rate_table=rates)
    for kind in "schoenfeld", "scaled_schoenfeld", "martingale":
        with quiet(Warning):
            theirs = cox.compute_residuals(few, kind).iloc[:, -1].sort_index()
        ours = model.residuals(kind).iloc[:, 0]
        assert ours.index.equals(theirs.index)
        assert (ours - theirs).std() < 0.06 * theirs.std()  # the baselines differ


def test_residuals_under_a_copula_with_late_entry():
    """Each kind of residual matches its definition, computed from our own predictions."""
    df = awkward_cohort(300, 1, copula=COPULA).assign(weight=lambda d: d["weight"] * (d.index != 2))
    model = ns.ExcessHazardRegression("age + sex", "weibull", copula=COPULA, rate_table="slopop")
    model.fit("time", "status", df, entry="entry", weights="weight")
    seen = df[df["weight"] > 0]
    exit_, entry = (
        np.diag(model.predict_survival_function(seen, seen[t])) for t in ("time", "entry")
    )
    assert_allclose(model.residuals()["martingale"], seen["status"] + np.log(exit_ / entry))
    met = -np.log(exit_ / entry)  # the deviance is Poisson's
    gap = stats.poisson.logpmf(seen["status"], seen["status"]) - stats.poisson.logpmf(
        seen["status"], met
    )
    assert_allclose(
        model.residuals("deviance")["deviance"], np.sign(seen["status"] - met) * np.sqrt(2 * gap)
    )
    scores = model.residuals("score")
    assert_allclose(seen["weight"] @ scores / scores.std(), 0, atol=1e-3)
    assert_allclose(model.residuals("delta_beta"), scores @ model.variance_matrix_, atol=1e-9)

    death = seen[seen["status"] == 1].iloc[5]
    risk = seen[(seen["entry"] < death["time"]) & (seen["time"] >= death["time"])]
    disease, other = (
        model.predict_summary(risk, death["time"] + 1e-5, measure=m, given=death["time"])[
            "estimate"
        ].droplevel(1)
        for m in ("crude_disease", "crude_other")
    )
    mean = np.average(risk["age"], weights=risk["weight"] * disease)
    expected = (disease / (disease + other))[death.name] * (death["age"] - mean)
    assert model.residuals("schoenfeld").loc[death.name, "age"] == pytest.approx(expected, rel=1e-3)


def test_plots_draw_the_estimates(colrec):
    """The lines of each plot hold the numbers that our matching call returns."""
    model = fit("bs(age, df=4) + sex + stage + site", colrec, time_varying="sex")
    ax = model.plot()
    assert [t.get_text()[:5] for t in ax.get_yticklabels()] == ["stage"] * 3 + ["site["]
    assert "bs(age, df=4), sex" in ax.get_xlabel()
    ax.set_yticks([0], ["a label that is far too long for the margin"])
    ax.figure.canvas.draw()
    assert ax.get_yticklabels()[0].get_window_extent().x0 >= 0

    def drawn(plot, *args, **options):
        return plot(*args, ax=plt.figure().gca(), **options).lines[0].get_data()

    x, y = drawn(model.plot_hazard_ratio, "age", reference=60)
    hazards = model.predict_summary(
        colrec.iloc[[0] * 2].assign(age=[x[-1], 60]), 1, measure="excess_hazard"
    )
    assert y[-1] == pytest.approx(np.divide(*hazards["estimate"]))
    x, y = drawn(model.plot_hazard_ratio, name := model.hazard_ratios_.index[4])
    assert_allclose(y, model.hazard_ratio_at_times(name, x)["estimate"])
    x, y = drawn(model.plot_hazard)
    assert_allclose(y, model.hazard_at_times(x))
    few = colrec[:50]
    x, y = drawn(model.plot_standardized, X=few.assign(stage=1), versus=few)
    assert_allclose(y, model.standardized(x, few.assign(stage=1), versus=few)["estimate"])
    with pytest.raises(ValueError, match="varies with time: give `time`"):
        model.hazard_ratio_at_values("sex", ["male", "female"])

    fitted, estimate = model.plot_fit("stage", ax=plt.figure().gca()).lines[:2]
    first, (x, y) = colrec[colrec["stage"] == 1], estimate.get_data()
    assert_allclose(fitted.get_ydata(), model.standardized_survival(x, first)["estimate"])
    with quiet():
        assert_allclose(y, ns.PoharPermeFitter("slopop").fit("time", "status", first).predict(x))


@pytest.mark.parametrize("measure", ["crude_disease", "crude_other", "life_years_lost"])
def test_a_mean_over_many_rows_is_that_over_their_counts(colrec, measure):
    """A mean over 5,000 rows, which uses fewer panels, equals that over 500 weighted ones."""
    model = ns.ExcessHazardRegression("age + stage", "weibull", rate_table="slopop")
    model.fit("time", "status", colrec)
    few, times = colrec[:500], [0.1, 5, np.inf]
    many = model.standardized(times, few.loc[few.index.repeat(10)], measure=measure)
    counted = model.standardized(times, few, measure=measure, weights=np.full(500, 10))
    assert_allclose(many["estimate"], counted["estimate"], 1e-12)
    assert_allclose(many["std_error"], counted["std_error"], 1e-4)
