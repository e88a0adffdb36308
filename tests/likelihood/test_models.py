"""The parametric models and regressions, against lifelines, R and the direct likelihood."""

import lifelines
import numpy as np
import pandas as pd
import pytest
from direct import assert_is_the_maximum, direct_likelihood
from helpers import (
    FGM,
    UNRELIABLE,
    YEAR,
    awkward_cohort,
    flat_table,
    outcome,
    quiet,
    reference,
    repeated,
)
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats
from scipy.interpolate import CubicSpline
from sklearn.compose import ColumnTransformer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sksurv import metrics

import netsurv_sk as ns
from netsurv_sk import EstimateWarning, ExcessHazardRegression, ParametricNetSurvival
from netsurv_sk.datasets import make_cohort

COPULAS = [ns.Independence(), ns.Frank(-0.4), ns.Clayton(0.5), ns.Clayton(-0.15), ns.Gumbel(0.5)]
COPULAS += [ns.Gaussian(0.4), ns.Rotated(ns.Gumbel(0.7)), ns.Rotated(ns.Clayton(0.5)), FGM(0.2)]
COLUMNS = {"entry": "entry", "weights": "weight"}


@UNRELIABLE
@pytest.mark.parametrize(
    ("name", "theirs"),
    [
        ("weibull", lifelines.WeibullFitter),
        ("exponential", lifelines.ExponentialFitter),
        ("log-normal", lifelines.LogNormalFitter),
        ("loglogistic", lifelines.LogLogisticFitter),
    ],
)
def test_no_population_mortality_is_lifelines(name, theirs):
    """With a table of zeros, each distribution gives the results of lifelines' own fitter."""
    df, times = awkward_cohort(400, 0), [0.5, 3, 20]
    ours = ParametricNetSurvival(name, rate_table=flat_table(0.0), ci_method="plain")
    ours.fit("time", "status", df, timeline=times, **COLUMNS)
    theirs = theirs().fit(
        df["time"], df["status"], entry=df["entry"], weights=df["weight"], timeline=times
    )
    # lifelines stops its search at about four digits.
    assert_allclose(
        ours.summary[["coef", "se(coef)"]], theirs.summary[["coef", "se(coef)"]], rtol=1e-3
    )
    assert ours.summary.columns.equals(theirs.summary.columns)
    assert (ours.log_likelihood_, ours.AIC_) == pytest.approx(
        (theirs.log_likelihood_, theirs.AIC_), rel=1e-7
    )
    assert_allclose(ours.hazard_at_times(times), theirs.hazard_.squeeze(), rtol=1e-3)
    assert_allclose(ours.hazard_, theirs.hazard_, rtol=1e-3)
    assert_allclose(
        ours.confidence_interval_, theirs.confidence_interval_survival_function_, atol=2e-4
    )
    assert_allclose(
        ours.confidence_interval_hazard_.iloc[1],
        theirs.confidence_interval_hazard_.iloc[1],
        rtol=0.01,
    )
    assert ours.median_survival_time_ == pytest.approx(theirs.median_survival_time_, rel=1e-3)
    assert getattr(ours, ours.params_.index[0]) == ours.params_.iloc[0]
    area = integrate.quad(ours.predict, 0, 9)[0]
    assert ours.restricted_mean(9)["estimate"].item() == pytest.approx(area, rel=1e-8)
    wait = ours.conditional_time_to_event_.iloc[1, 0]
    assert ours.predict(3 + wait) == pytest.approx(ours.predict(3) / 2, rel=1e-4)
    assert ours.plot_hazard().lines[0].get_drawstyle() == "default"


@pytest.mark.parametrize("copula", COPULAS, ids=repr)
@pytest.mark.parametrize(
    ("name", "make"),
    [
        ("weibull", lambda p: stats.weibull_min(p[1], scale=p[0])),
        ("lognormal", lambda p: stats.lognorm(p[1], scale=np.exp(p[0]))),
        ("loglogistic", lambda p: stats.fisk(p[1], scale=p[0])),
    ],
)
def test_distributions_maximise_the_direct_likelihood(copula, name, make):
    """Under each copula the fit maximises the direct likelihood of scipy's distribution."""
    df = awkward_cohort(150, 1, copula=copula)
    model = ParametricNetSurvival(name, copula, "slopop").fit("time", "status", df, **COLUMNS)
    direct = direct_likelihood(df, copula)
    with np.errstate(divide="ignore"):
        assert_is_the_maximum(
            model, lambda p: direct(make(p).sf, lambda t: make(p).pdf(t) / make(p).sf(t))
        )


@pytest.mark.parametrize("copula", COPULAS[::4], ids=repr)
@pytest.mark.parametrize("baseline", ["spline", "piecewise", "weibull"])
def test_regression_maximises_the_direct_likelihood(copula, baseline):
    """The fit, its predictions and their errors match a hazard that is integrated directly."""
    df = awkward_cohort(200, 2, copula=copula, excess=3)
    knots = None if baseline == "weibull" else [2.0]
    model = ExcessHazardRegression(
        "age + sex", baseline, knots, copula, 0, "slopop", time_varying="sex"
    )
    model.fit("time", "status", df, **COLUMNS)
    male, age = (df["sex"] == "male").to_numpy()[:, None], df["age"].to_numpy()[:, None]
    shift = np.quantile(repeated(df).query("status == 1")["time"], 0.1, method="inverted_cdf")

    def shape(values, t):
        if baseline == "spline":
            places = np.log(np.array([0, 2, df["time"].max()]) + shift)
            return CubicSpline(places, [0, *values], bc_type="natural")(np.log(t + shift))
        return values[0] * (t > 2 if baseline == "piecewise" else np.log(t + 1e-300))

    def hazard(p, t):
        k = (len(p) - 3) // 2
        return np.exp(
            p[0] * age + male * (p[1] + shape(p[2 : 2 + k], t)) + p[2 + k] + shape(p[3 + k :], t)
        )

    def survival(p, t):
        points, weights = np.polynomial.legendre.leggauss(40)
        s, t = (points + 1) / 2, t[:, None]
        first, rest = np.minimum(t, 2), np.maximum(t - 2, 0)
        parts = hazard(p, first * s**4) * first * 4 * s**3 + hazard(p, 2 + rest * s) * rest
        return np.exp(-parts @ weights / 2)

    direct, params = direct_likelihood(df, copula), model.params_.to_numpy()
    assert_is_the_maximum(
        model, lambda p: direct(lambda t: survival(p, t), lambda t: hazard(p, t[:, None])[:, 0])
    )

    def marginal(p):
        return np.average(survival(p, np.full(200, 4.0)), weights=df["weight"])

    assert_allclose(
        model.predict_net_survival(df, 4).iloc[:, 0], survival(params, np.full(200, 4.0)), rtol=1e-6
    )
    gradient = optimize.approx_fprime(params, marginal, 1e-8)
    error = np.sqrt(gradient @ model.variance_matrix_ @ gradient)
    assert_allclose(
        model.standardized_survival(4, df, weights="weight").iloc[0, :2],
        [marginal(params), error],
        rtol=1e-4,
    )
    with pytest.warns(EstimateWarning, match="leave out those who died before entering"):
        assert_allclose(
            model.standardized_survival(4),
            model.standardized_survival(4, repeated(df).assign(weight=1)),
        )
    ratio = np.exp(params[1] + shape(params[2 : 2 + (len(params) - 3) // 2], 3.0))
    assert model.hazard_ratio_at_times("sex[T.male]", 3)["estimate"].item() == pytest.approx(ratio)


def test_colrec_matches_rsadd(colrec):
    """The piecewise model's coefficients and errors are those of rsadd in R's relsurv."""
    df = colrec.assign(
        status=colrec["status"] * (colrec["time"] <= 5), time=colrec["time"].clip(upper=5)
    )
    df = df.assign(sex2=1 + (df["sex"] == "female"), days=df["age"] * YEAR)
    model = ExcessHazardRegression(
        "sex2 + days + stage", "piecewise", range(6), rate_table="slopop"
    )
    model.fit("time", "status", df)
    # R gives each interval's own level; ours are differences from the first.
    levels = np.eye(10)
    levels[5:, 5] = 1
    r = reference("rsadd.csv")
    assert_allclose(levels @ model.params_, r["coef"], atol=1e-4)
    assert_allclose(
        np.diag(levels @ model.variance_matrix_.to_numpy() @ levels.T) ** 0.5, r["se"], atol=1e-4
    )
    assert model.summary["exp(coef)"].iloc[3] == pytest.approx(np.exp(r["coef"][3]), rel=1e-4)
    assert [label.get_text() for label in model.plot().get_yticklabels()] == list(
        model.hazard_ratios_.index
    )


@pytest.mark.parametrize("baseline", ["spline", "piecewise", "weibull"])
def test_weights_and_units_with_covariates_and_a_penalty(baseline):
    """A penalised fit with weights, in years, equals our fit to repeated rows in days."""
    df = awkward_cohort(300, 3, late=False)

    def fit(df, rates="slopop", **columns):
        model = ExcessHazardRegression("age + sex", baseline, None, ns.Frank(0.4), 0.05, rates)
        return model.fit("time", "status", df, **columns)

    weighted = fit(df, weights="weight")
    in_days = fit(
        repeated(df).eval(f"time = time * {YEAR}"),
        ns.RateTableTransformer("slopop", time_unit="days"),
    )
    assert_allclose(in_days.summary.iloc[:, :3], weighted.summary.iloc[:, :3], rtol=1e-6)
    assert in_days.log_likelihood_ == pytest.approx(weighted.log_likelihood_)


def test_the_ridge_penalty_is_lifelines():
    """With a table of zeros, a penalised coefficient is within 2% of lifelines' Cox model's."""
    df = make_cohort(3000, random_state=0, age=(50, 90))
    ours = ExcessHazardRegression("age", penalizer=0.5, rate_table=flat_table(0.0)).fit(
        "time", "status", df
    )
    cox = lifelines.CoxPHFitter(penalizer=0.5).fit(df[["time", "status", "age"]], "time", "status")
    assert ours.params_["age"] == pytest.approx(cox.params_["age"], rel=0.02)


@pytest.mark.parametrize(
    "family", [ns.Gumbel, ns.Clayton, ns.Frank, lambda t: ns.Rotated(ns.Gumbel(t))]
)
@pytest.mark.parametrize("tau", [0.65, 0.8, 0.9])
def test_strong_dependence_with_heavy_censoring(family, tau):
    """The fit converges to within four standard errors of the simulated parameters."""
    for seed in range(3):
        options = {"excess": stats.weibull_min(1.5, scale=8), "censoring": stats.uniform(0, 6)}
        df = make_cohort(1500, age=(60, 80), copula=family(tau), random_state=seed, **options)
        model = ParametricNetSurvival("weibull", family(tau), "slopop").fit("time", "status", df)
        assert df["status"].mean() < 0.35
        assert model.converged_
        assert (abs(model.params_ - [8, 1.5]) < 4 * model.standard_errors_).all()


@pytest.mark.filterwarnings("ignore:With no formula only numbers")
def test_the_outcome_is_never_taken_for_a_covariate():
    """Without a formula, columns that describe the follow-up are left out of the model."""
    df = awkward_cohort(300, 0).drop(columns=["cause", "reported_cause"])
    model = ExcessHazardRegression(rate_table="slopop")
    assert list(model.fit("time", "status", df, **COLUMNS).hazard_ratios_.index) == ["age"]
    assert list(
        model.fit(df.drop(columns=["entry", "weight"]), outcome(df)).hazard_ratios_.index
    ) == ["age"]


@pytest.mark.parametrize("output", ["default", "pandas"])
def test_in_a_pipeline_with_scikit_survivals_scorers(colrec, output):
    """A pipeline predicts as our formula does, and scores as scikit-survival's scorer does."""
    df, times = colrec[::3], np.linspace(0.5, 8, 10)
    steps = [
        ("dummies", OneHotEncoder(drop="first", sparse_output=False), ["stage"]),
        ("scaled", StandardScaler(), ["age"]),
        ("rates", ns.RateTableTransformer("slopop"), ["age", "date", "sex"]),
    ]
    pipe = make_pipeline(
        ColumnTransformer(steps).set_output(transform=output), ExcessHazardRegression()
    )
    y, by_formula = (
        outcome(df),
        ExcessHazardRegression("stage + age", rate_table="slopop").fit(df, outcome(df)),
    )
    assert_allclose(pipe.fit(df, y).predict(df), by_formula.predict(df), rtol=1e-6)
    assert metrics.as_concordance_index_ipcw_scorer(pipe, tau=8).fit(df, y).score(df, y) > 0.7
    assert metrics.as_cumulative_dynamic_auc_scorer(pipe, times).fit(df, y).score(df, y) > 0.75
    brier = metrics.as_integrated_brier_score_scorer(pipe, times).fit(df, y).score(df, y)
    assert brier == pytest.approx(pipe[-1].score(pipe[0].transform(df), y, times=times), abs=1e-3)


def test_grid_search_finds_that_covariates_help(colrec):
    """On colrec, a grid search prefers no penalty to one that removes age and stage."""
    df = colrec.sample(1500, random_state=0)
    model = ExcessHazardRegression("age + stage", copula=ns.Frank(), rate_table="slopop")
    grid = {"penalizer": [100.0, 0.0], "copula__tau": [0, 0.3]}
    search = GridSearchCV(model, grid, cv=2, n_jobs=2, error_score="raise").fit(df, outcome(df))
    assert search.best_params_["penalizer"] == 0


def test_collinear_columns_are_named_and_left_out(colrec):
    """Redundant columns get a warning, and the fit equals our fit without them."""
    df = colrec.assign(months=12 * colrec["age"] + 1, one=1.0)
    with pytest.warns(EstimateWarning) as caught:
        model = ExcessHazardRegression("age + months + one", rate_table="slopop").fit(
            "time", "status", df
        )
    assert "'months' is collinear with 'age'" in str(caught[0].message)
    assert "'one' is constant" in str(caught[1].message)
    plain = ExcessHazardRegression("age", rate_table="slopop").fit("time", "status", df)
    assert_allclose(model.summary, plain.summary, rtol=1e-6)


@pytest.mark.parametrize("level", [1, 99])
def test_a_level_without_deaths_is_named(colrec, level):
    """A level whose deaths are removed from the input is named in the first warning."""
    df = colrec.assign(status=colrec["status"] * (colrec["stage"] != level))
    with pytest.warns(EstimateWarning) as caught:
        ExcessHazardRegression("stage", rate_table="slopop").fit("time", "status", df)
    assert f"no deaths where stage = {level}" in str(caught[0].message)


@pytest.mark.parametrize(
    "model", [ParametricNetSurvival(), ExcessHazardRegression("age")], ids=repr
)
@pytest.mark.parametrize("copula", [None, ns.Gumbel(0.5)], ids=repr)
def test_near_zero_excess_hazard_is_named(model, copula):
    """A cohort simulated with no excess hazard gets a warning, and one with no deaths an error."""
    df = make_cohort(1000, excess=None, random_state=1)
    with pytest.warns(EstimateWarning) as caught:
        model.set_params(rate_table="slopop", copula=copula).fit("time", "status", df)
    assert "excess hazard is near zero" in str(caught[0].message)
    with pytest.raises(ValueError, match="no deaths"):
        model.fit("time", np.zeros(1000), df)


def test_a_fit_that_does_not_converge_says_so(capsys):
    """When all die at one time there is no maximum: it warns, and has no standard errors."""
    df = make_cohort(50, random_state=0).assign(time=1.0, status=1)  # the shape runs to infinity
    with pytest.warns(EstimateWarning, match="did not converge"):
        model = ParametricNetSurvival(rate_table="slopop").fit("time", "status", df)
    model.print_summary()
    assert "converged = False" in capsys.readouterr().out
    assert model.standard_errors_.isna().all()


@pytest.mark.parametrize("seed", [22, 29])
def test_a_spline_without_a_maximum_gains_nothing_from_negative_hazards(seed):
    """With almost no excess deaths the fit fails, with a log-likelihood below 0 and no AIC."""
    df = make_cohort(100, excess=500, random_state=seed)
    with pytest.warns(EstimateWarning) as caught:
        model = ExcessHazardRegression("age + sex", rate_table="slopop").fit("time", "status", df)
    assert any("did not converge" in str(each.message) for each in caught)
    assert model._curve.fit.log_likelihood < 0
    assert np.isnan(model.AIC_)  # or a search might choose it


def test_bad_covariates(colrec):
    """New levels, missing values, unknown columns and deaths at time 0 are refused by name."""
    model = ExcessHazardRegression("age + site", rate_table="slopop").fit("time", "status", colrec)
    with pytest.raises(ValueError, match="'site' has a new level in 5 rows: 0 .liver"):
        model.predict(colrec.head().assign(site="liver"))
    with pytest.raises(ValueError, match="'site' is missing in row 3"):
        model.fit("time", "status", colrec.assign(site=colrec["site"].mask(colrec.index == 3)))
    with pytest.raises(ValueError, match="cannot be used with the columns"):
        model.set_params(formula="grade").fit("time", "status", colrec)
    with quiet(RuntimeWarning), pytest.raises(ValueError, match="log.* is missing in"):
        model.set_params(formula="np.log(age - 30)").fit("time", "status", colrec)
    with quiet(), pytest.raises(ValueError, match="'time' is 0 for a death"):
        ParametricNetSurvival(rate_table="slopop").fit(
            "time", "status", colrec.assign(time=colrec["time"] // 1)
        )


@pytest.mark.parametrize(
    "formula",
    ["C(stage) + site", "stage * site", "bs(age, df=4) + center(date.dt.year) + C(age > 70)"],
)
def test_predictions_code_columns_as_the_fit_did(colrec, formula):
    """A few rows with other types get the predictions that they have within the fitted frame."""
    model = ExcessHazardRegression(formula, rate_table="slopop").fit("time", "status", colrec)
    few = colrec.tail(3).astype({"stage": int, "site": pd.CategoricalDtype(["rectum", "colon"])})
    assert_allclose(
        model.predict_net_survival(few, 5), model.predict_net_survival(colrec, 5).tail(3)
    )


def test_a_column_fitted_as_a_number_stays_one(colrec):
    """A column that was fitted as integers predicts the same when it comes as categories."""
    df = colrec.astype({"stage": int})
    model = ExcessHazardRegression("stage", rate_table="slopop").fit("time", "status", df)
    assert_allclose(model.predict(colrec), model.predict(df))


@pytest.mark.filterwarnings("ignore:With no formula only numbers")
def test_slips_in_the_model_are_caught(colrec):
    """Four common mistakes in a formula or its data each get their error or warning."""

    def fit(df=colrec, **options):
        ExcessHazardRegression(rate_table="slopop", **options).fit("time", "status", df)

    with pytest.raises(ValueError, match="depend on the other rows"):
        fit(formula="I(age - age.mean())")
    with pytest.raises(ValueError, match="date"):
        fit(formula="date")
    with pytest.warns(EstimateWarning, match="breakpoints 365.0 .years. are past the end"):
        fit(formula="sex", baseline="piecewise", breakpoints=[1, 365])
    with pytest.warns(EstimateWarning, match="Everyone dies in one level of 'cause'"):
        fit(colrec.assign(cause=colrec["status"] * (colrec.index % 2)))


def test_in_a_period_the_mean_is_over_the_newly_diagnosed():
    """A period's mean survival is the closed form for the simulated mix at diagnosis."""
    severe = np.arange(20_000) % 2
    df = make_cohort(20_000, excess=stats.expon(scale=20 - 19 * severe), random_state=0)
    model, period = ExcessHazardRegression("x", rate_table="slopop"), ("2002-01-01", "2004-12-31")
    table = ns.survival_table(model, "time", "status", df.assign(x=severe), times=5, period=period)
    assert table["net_survival"].item() == pytest.approx(np.exp([-0.25, -5]).mean(), abs=0.025)


def test_parametric_crude_mortality_in_closed_form():
    """With constant hazards, crude mortality and its error match their closed forms."""
    df = make_cohort(2000, rate_table=flat_table(0.05), random_state=0)
    model = ParametricNetSurvival("exponential", rate_table=flat_table(0.05)).fit(
        "time", "status", df
    )

    def crude(scale):
        total = 1 / scale + 0.05
        return np.array([1 / scale, 0.05]) / total * -np.expm1(-7 * total)

    slope = (crude(model.lambda_ + 1e-6) - crude(model.lambda_)) / 1e-6
    summary = model.crude_mortality(7)
    assert_allclose(summary["estimate"], crude(model.lambda_), rtol=1e-7)
    assert_allclose(summary["std_error"], abs(slope) * model.standard_errors_.item(), rtol=1e-4)


def test_a_reference_level_without_weight_is_named(colrec):
    """A reference level whose rows all have the weight 0 is named in a warning."""
    model = ns.ExcessHazardRegression("stage", "weibull", rate_table="slopop")
    with pytest.warns(ns.EstimateWarning) as said:
        model.fit("time", "status", colrec, weights=(colrec["stage"] != 1) * 1)
    assert any("reference level stage = 1" in str(each.message) for each in said)
