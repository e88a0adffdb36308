"""Scripts written for lifelines' regressions run on `ExcessHazardFitter`."""

import inspect
import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import flat_table, outcome, quiet
from lifelines import CoxPHFitter, WeibullAFTFitter
from lifelines.exceptions import ProportionalHazardAssumptionError
from lifelines.fitters import RegressionFitter
from lifelines.utils import k_fold_cross_validation
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.exceptions import NotFittedError

import netsurv_sk as ns

ZEROS = flat_table(0.0)


@pytest.fixture(scope="module")
def df():
    rng = np.random.default_rng(0)
    x, g = rng.normal(size=400), rng.choice(list("abc"), 400)
    excess = stats.weibull_min(1.3, scale=6 * np.exp(x / 2 - (g == "b") / 2))
    df = ns.datasets.make_cohort(400, excess=excess, rate_table=ZEROS, random_state=rng)
    entry = df["time"] * rng.uniform(0, 0.5, 400) * (df.index % 3 == 0)
    df = df.assign(x=x, g=g, w=rng.integers(1, 4, 400), entry=entry, family=df.index // 2)
    return df.set_axis(df.index + 1000)


@pytest.mark.parametrize("columns", [{}, {"weights_col": "w", "entry_col": "entry"}], ids=str)
def test_with_a_table_of_zeros_it_is_the_weibull_aft(df, columns):
    """Predictions, scores and tests equal those of lifelines' WeibullAFTFitter."""
    options = {"duration_col": "time", "event_col": "status", "formula": "x + g"} | columns
    ours = ns.ExcessHazardFitter(baseline="weibull", rate_table=ZEROS).fit(df, **options)
    theirs = WeibullAFTFitter().fit(df, **options, fit_options={"ftol": 1e-14})
    X, after = df.head(4), np.array([0, 1, 2.5, 30])

    def same(method, *args, **kwargs):
        a, b = (getattr(each, method)(*args, **kwargs) for each in (ours, theirs))
        assert type(a) is type(b)
        assert all(p.equals(q) for p, q in zip(a.axes, b.axes, strict=True))
        assert_allclose(a, b, rtol=2e-4)

    for method in "predict_survival_function", "predict_cumulative_hazard", "predict_hazard":
        same(method, X)
        same(method, X, times=[0.5, 20], conditional_after=after)
    same("predict_median", X)
    same("predict_percentile", X, p=0.2, conditional_after=after)
    same("predict_expectation", X)
    # lifelines' concordance and typical patient know neither weights nor entry: see test_rows.py.
    counting_rows = () if columns else ("concordance_index_", "median_survival_time_")
    for name in "log_likelihood_", "AIC_", *counting_rows:
        assert getattr(ours, name) == pytest.approx(
            getattr(theirs, name), rel=1e-3 if "median" in name else 1e-6
        )
    assert pytest.approx(5 * (np.log(ours.weights.sum()) - 2)) == ours.BIC_ - ours.AIC_
    for method in "log_likelihood", *(() if columns else ["concordance_index"]):
        assert ours.score(df[:200], method) == pytest.approx(theirs.score(df[:200], method), 1e-5)
    later = df.assign(time=2 * df["time"])
    assert ours.score(later) == pytest.approx(theirs.score(later), 1e-4)
    a, b = ours.log_likelihood_ratio_test(), theirs.log_likelihood_ratio_test()
    assert (a.test_statistic, a.degrees_freedom) == pytest.approx((b.test_statistic, 3), rel=1e-5)
    shape = np.exp(theirs.params_["rho_"].item())
    assert ours.params_["x"] == pytest.approx(-shape * theirs.params_["lambda_"]["x"], rel=1e-4)


@pytest.mark.parametrize("strata", [None, "g"])
def test_a_script_for_cox_gives_nearly_its_results(df, strata, capsys):
    """One script gives the same layouts as with CoxPHFitter, and nearly the same numbers."""

    def script(fitter):
        data = df.drop(columns=["cause", "reported_cause"])
        options = {"weights_col": "w", "cluster_col": "family", "robust": True, "strata": strata}
        fitter.fit(data, duration_col="time", event_col="status", formula="x", **options)
        fitter.print_summary(decimals=3, style="ascii", columns=["coef", "p"], study="mine")
        if not (strata and isinstance(fitter, CoxPHFitter)):  # where lifelines' own fails
            axes = fitter.plot_partial_effects_on_outcome("x", [-1, 1], cmap="coolwarm")
            assert [len(ax.lines) for ax in np.ravel(axes)] == [3] * (3 if strata else 1)
        fitter.plot(hazard_ratios=True)
        return [
            fitter.summary.iloc[:1, :7],
            fitter.confidence_intervals_.iloc[:1],
            fitter.baseline_survival_.iloc[[100, 200]],
            fitter.baseline_cumulative_hazard_.iloc[[200]],
            fitter.predict_partial_hazard(data.head()).sort_index(),
            fitter.predict_survival_function(data.head(), times=[2.0, 5.0]).sort_index(axis=1),
            pd.Series([fitter.concordance_index_]),
        ]

    with quiet(Warning):
        theirs = script(CoxPHFitter())
    capsys.readouterr()
    for a, b in zip(script(ns.ExcessHazardFitter(rate_table=ZEROS)), theirs, strict=True):
        assert [list(axis) for axis in a.axes] == [list(axis) for axis in b.axes]
        assert_allclose(a, b, rtol=0.08, atol=0.02)
    assert "study = mine" in capsys.readouterr().out


def test_checks_residuals_and_cross_validation(colrec, capsys):
    """lifelines' checks, residuals, printing and cross-validation all run on colrec."""
    df = colrec[::4]
    fitter = ns.ExcessHazardFitter(rate_table="slopop", penalizer=0.001, copula=ns.Frank(0.2))
    fitter.fit(df, "time", "status", formula="age + sex")
    assert len(fitter.check_assumptions(df, show_plots=True)) == 2
    assert "Refit with time_varying=['age']" in capsys.readouterr().out
    with pytest.raises(ProportionalHazardAssumptionError):
        fitter.check_assumptions(df, columns=["age"], raise_on_fail=True)
    assert list(fitter.compute_residuals(df, "deviance")) == ["time", "status", "deviance"]
    assert fitter.compute_residuals(df, "scaled_schoenfeld").shape == (df["status"].sum(), 2)
    with pytest.raises(ValueError, match="frame that was fitted"):
        fitter.compute_residuals(colrec, "score")
    for style, sign in ("html", "<table"), ("latex", "tabular"), (None, "Concordance"):
        fitter.print_summary(style=style)
        assert sign in capsys.readouterr().out
    both = [ns.ExcessHazardFitter(formula, rate_table="slopop") for formula in ("1", "stage")]
    null, staged = k_fold_cross_validation(both, df, "time", "status", k=3, seed=0)
    assert np.mean(staged) > np.mean(null)


@pytest.mark.parametrize("baseline", ["piecewise", "royston-parmar"])
def test_it_predicts_the_regressions_net_survival(colrec, baseline):
    """Its curves, percentiles and expectations agree with our `ExcessHazardRegression`."""
    options = {"formula": "age + stage", "baseline": baseline, "rate_table": "slopop", "df": 3}
    fitter = ns.ExcessHazardFitter(**options).fit(colrec, "time", "status")
    fitter, X = pickle.loads(pickle.dumps(fitter)), colrec.drop_duplicates("stage")
    model = ns.ExcessHazardRegression(**options).fit(colrec, outcome(colrec))
    assert_allclose(
        fitter.predict_survival_function(X, [1, 5]).T, model.predict_net_survival(X, [1, 5])
    )
    assert_allclose(fitter.standardized(5), model.summary_at_times(5), rtol=1e-5)
    waits = fitter.predict_percentile(X, 0.8, conditional_after=1)
    for label, wait in waits[np.isfinite(waits)].items():
        reached = model.predict_summary(X.loc[label], 1 + wait, given=1)["estimate"].item()
        assert reached == pytest.approx(0.8)
    if baseline == "piecewise":
        assert np.isinf(fitter.predict_median(X)).any()
        with pytest.warns(ns.EstimateWarning, match="restricted to the follow-up"):
            areas = fitter.predict_expectation(X)
        exact = model.predict_summary(X, colrec["time"].max(), measure="restricted_mean")
        assert_allclose(areas, exact["estimate"], rtol=1e-5)


def test_patients_followed_for_longer_are_scored_at_the_last_hazard(colrec):
    """A baseline of one interval scores longer follow-up as our exponential model does."""
    early = colrec.assign(
        time=colrec["time"].clip(upper=3), status=colrec["status"] * (colrec["time"] < 3)
    )
    flat = ns.ExcessHazardFitter("1", "piecewise", df=1, rate_table="slopop").fit(
        early, "time", "status"
    )
    exponential = ns.ParametricNetSurvival("exponential", rate_table="slopop").fit(
        early, outcome(early)
    )
    unknown = np.where(colrec["status"], np.nan, 0)
    assert flat.score(colrec) == pytest.approx(
        exponential.score(colrec, outcome(colrec), cause=unknown)
    )


def test_each_class_keeps_to_its_own_call(colrec):
    """The two classes have the same options, and each refuses the other's way to call `fit`."""
    fitter, model = ns.ExcessHazardFitter(), ns.ExcessHazardRegression(rate_table="slopop")
    assert isinstance(fitter, RegressionFitter)
    assert inspect.signature(type(fitter)) == inspect.signature(type(model))
    with pytest.raises(NotFittedError):
        fitter.predict_median(colrec)
    with pytest.raises(ValueError, match="use ExcessHazardFitter"):
        model.fit(colrec, duration_col="time", event_col="status")
    with pytest.raises(ValueError, match="use ExcessHazardFitter"):
        model.fit(colrec, "time", "status")
    with pytest.raises(ValueError, match="Name the columns"):
        fitter.fit(colrec["time"], colrec["status"], colrec)
