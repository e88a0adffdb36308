"""Boosted trees on the excess hazard, against simulated truth and our own regression."""

import pickle
import sys

import numpy as np
import pandas as pd
import pytest
from helpers import YEAR, outcome, quiet
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import clone
from sklearn.compose import ColumnTransformer
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks
from sksurv import metrics

import netsurv_sk as ns
from netsurv_sk.datasets import make_cohort


def boosting(**options):
    return ns.ExcessHazardBoosting(**{"rate_table": "slopop", "progress": False} | options)


def simulated(n, seed, **options):
    """A wave in a, which is worse where missing, and a step in b for one level of g."""
    rng = np.random.default_rng(seed)
    a, b, noise = rng.uniform(-1, 1, (3, n))
    g, missing = rng.choice(list("uvw"), n), rng.random(n) < 0.15
    risk = np.where(missing, 1, np.cos(4 * a)) + 1.2 * (g == "v") * (b > 0)
    law = stats.expon(scale=12 * np.exp(-risk))
    df = make_cohort(n, excess=law, age=(55, 85), random_state=rng, **options)
    df = df.drop(columns=["cause", "reported_cause"])
    return df.assign(a=np.where(missing, np.nan, a), b=b, g=g, noise=noise), law.sf(5)


def error(model):
    df, truth = simulated(2000, 99)
    return np.sqrt(np.mean((model.predict_net_survival(df, 5).iloc[:, 0] - truth) ** 2))


@pytest.fixture(scope="module")
def fitted():
    return boosting().fit("time", "status", simulated(8000, 0)[0])


def test_it_learns_curves_interactions_levels_and_missing_values(fitted):
    """Predictions are near the simulated survival, and the true features matter most."""
    assert error(fitted) < 0.07
    assert list(fitted.importances_.index) == ["age", "sex", "a", "b", "g", "noise"]
    assert set(fitted.importances_.nlargest(3).index) == {"a", "b", "g"}
    shares = pd.Series(fitted.feature_importances_, fitted.feature_names_in_)
    assert (shares.sum(), shares["time"], shares.idxmax()) == (pytest.approx(1), 0, "a")
    assert fitted.n_estimators_ == fitted.validation_score_.argmax()
    best = np.maximum.accumulate(fitted.validation_score_)
    assert np.flatnonzero(best[50:] - best[:-50] < 2e-4).tolist() == [len(best) - 51]


def test_it_allows_for_the_copula_late_entry_and_sampling_weights():
    """The bias from the simulated survival is small only when all three are given."""
    copula, rng = ns.Frank(0.5), np.random.default_rng(0)
    df = simulated(16_000, 1, copula=copula)[0].assign(entry=rng.uniform(-2, 4, 16_000).clip(0))
    df = df[(df["entry"] < df["time"]) & ((df["status"] == 1) | (df.index % 3 == 0))]
    columns = {"entry": df.pop("entry"), "sampling_weights": 3.0 - 2 * df["status"]}

    def bias(model):
        new, truth = simulated(2000, 99)
        return abs(model.predict_net_survival(new, 5).iloc[:, 0].mean() - truth.mean())

    right = boosting(copula=copula).fit("time", "status", df, **columns)
    assert error(right) < 0.07
    assert bias(right) < 0.015
    quick = {"n_estimators": 0, "validation_fraction": 0}
    assert bias(boosting(**quick).fit("time", "status", df, **columns)) > 0.03
    for name, values in columns.items():
        assert (
            bias(boosting(copula=copula, **quick).fit("time", "status", df, **{name: values}))
            > 0.03
        )


def test_no_tree_is_kept_where_there_is_nothing_to_learn():
    """No tree is kept for features that have no effect in the simulation."""
    for seed in range(3):
        df = make_cohort(2000, random_state=seed).assign(x=lambda d: d.index % 17)
        assert boosting(features=["age", "x"]).fit("time", "status", df).n_estimators_ == 0


def test_with_no_trees_it_is_the_ridge_regression():
    """With no trees, predictions and the score equal those of our ridge regression."""
    df = make_cohort(2000, random_state=0).assign(
        x=lambda d: d.index % 7, w=lambda d: 1 + d.index % 2
    )
    df["age"], columns = df["age"].round(), {"weights": "w", "cause": "cause"}
    options = {"copula": ns.Clayton(0.3), "rate_table": "slopop"}
    ours = boosting(features=["age", "x", "sex"], n_estimators=0, validation_fraction=0, **options)
    theirs = ns.ExcessHazardRegression("age + x + sex", penalizer=10 / 3000, **options)
    models = [each.fit("time", "status", df, **columns) for each in (ours, theirs)]
    assert_allclose(*(each.predict(df) for each in models), rtol=1e-5)
    assert_allclose(*(each.predict([1, 5]) for each in models), rtol=1e-5)
    assert_allclose(*(each.score(df, outcome(df), cause="cause") for each in models), rtol=1e-6)


def test_units_types_and_pickling_change_nothing():
    """A pickled fit in days, with other types of column, predicts as our fit in years does."""
    df, options = simulated(1000, 2)[0], {"n_estimators": 20, "validation_fraction": 0}
    expected = boosting(**options).fit("time", "status", df).predict_net_survival(df, 5)
    other = df.assign(time=df["time"] * YEAR).astype({"g": "category", "a": "Float64"})
    model = boosting(rate_table=ns.RateTableTransformer("slopop", time_unit="days"), **options)
    model = pickle.loads(
        pickle.dumps(model.fit(other.drop(columns=["time", "status"]), outcome(other)))
    )
    assert_allclose(model.predict_net_survival(df[df.columns[::-1]], 5 * YEAR), expected, rtol=1e-5)
    assert model.n_estimators_ == 20
    with pytest.raises(NotFittedError):
        clone(model).predict(df)
    for check in (
        "check_no_attributes_set_in_init",
        "check_get_params_invariance",
        "check_set_params",
    ):
        getattr(estimator_checks, check)("boosting", boosting())


@pytest.mark.parametrize("output", ["default", "pandas"])
def test_in_pipelines_searches_and_scikit_survivals_scorers(output):
    """A search over a pipeline prefers trees, which then score better than chance."""
    df = simulated(1200, 3)[0]
    steps = [("scaled", StandardScaler(), ["a", "b"]), ("kept", "passthrough", ["g"])]
    steps.append(
        ("rates", ns.RateTableTransformer("slopop", passthrough=False), ["age", "date", "sex"])
    )
    columns, y = ColumnTransformer(steps).set_output(transform=output), outcome(df)
    pipe = make_pipeline(columns, boosting(rate_table=None, validation_fraction=0))
    grid = {"excesshazardboosting__n_estimators": [0, 60]}
    search = GridSearchCV(pipe, grid, cv=2, error_score="raise").fit(df, y)
    assert (best := search.best_estimator_)[-1].n_estimators_ == 60
    assert best[-1].feature_importances_.sum() == pytest.approx(1)
    assert metrics.as_concordance_index_ipcw_scorer(best, tau=8).fit(df, y).score(df, y) > 0.6
    assert metrics.as_integrated_brier_score_scorer(best, [1, 5]).fit(df, y).score(df, y) > -0.2
    assert ns.net_concordance(search, df, y, time=5) > 0.65


def test_slips_are_named(fitted, monkeypatch):
    """Doubtful features, bad options and a missing LightGBM each get a warning or an error."""
    df = make_cohort(600, random_state=0).assign(id=lambda d: d.index.astype(str))
    with pytest.warns(ns.EstimateWarning) as caught:
        boosting(n_estimators=3).fit("time", "status", df.drop(columns="reported_cause"))
    assert "'id' have over 250 levels" in str(caught[0].message)
    assert "Everyone dies in one level of 'cause'" in str(caught[1].message)
    few = simulated(2000, 4)[0]
    with pytest.warns(ns.EstimateWarning, match="still rising after 3 trees"):
        boosting(n_estimators=3).fit("time", "status", few)
    with pytest.warns(ns.EstimateWarning, match="'g' has a new level.*taken as missing"):
        assert fitted.predict(few[:1].assign(g="x")) == fitted.predict(few[:1].assign(g=None))
    with quiet():
        assert boosting(features="one").fit("time", "status", df.assign(one=1)).n_estimators_ == 0
    with pytest.raises(ValueError, match="too few deaths to hold some out"):
        boosting(features="age").fit("time", df.index == 0, df)
    for options in {"num_leaves": 1}, {"learning_rate": 0}, {"validation_fraction": 1}:
        with pytest.raises(ValueError, match=f"{next(iter(options))} must be"):
            boosting(**options).fit("time", "status", df)
    monkeypatch.setitem(sys.modules, "lightgbm", None)
    with pytest.raises(ImportError, match="pip install lightgbm"):
        boosting().fit("time", "status", df)


def test_measures_agree_with_the_predictions_and_add_up(colrec):
    """The measures equal our predictions, the probabilities add to 1, and intervals are NaN."""
    model = ns.ExcessHazardBoosting("slopop", features=["age", "stage"]).fit(
        "time", "status", colrec
    )
    rows = colrec.iloc[::2000]
    net, dead, other = (
        model.predict_summary(rows, [5], measure=measure)
        for measure in ("net_survival", "crude_disease", "crude_other")
    )
    assert_allclose(net["estimate"], model.predict_net_survival(rows, [5])[5])
    alive = model.predict_survival_function(rows, [5])[:, 0]
    assert_allclose(dead["estimate"] + other["estimate"] + alive, 1, atol=1e-5)
    assert model.standardized([5])["estimate"].item() == pytest.approx(model.predict(5))
    assert net[["std_error", "lower", "upper"]].isna().all(axis=None)


def test_a_period_of_survivors_is_fitted_as_late_entry(colrec):
    """A period with no new diagnoses gives our fit with the same late entry made by hand."""
    days = (np.datetime64("2002-12-31") - colrec["date"]).dt.days / 365.241
    late = colrec.assign(entry=days)[colrec["time"] > days + 1e-9]
    for model in (
        ns.ExcessHazardRegression("age", rate_table="slopop"),  # a Weibull has no maximum here
        ns.ExcessHazardBoosting("slopop", features=["age"], n_estimators=0, validation_fraction=0),
    ):
        with quiet():
            period = ("2003-01-01", "2020-01-01")
            ours = model.fit("time", "status", colrec, period=period).predict_net_survival(
                late[:3], 8
            )
            theirs = model.fit("time", "status", late, entry="entry").predict_net_survival(
                late[:3], 8
            )
        assert_allclose(ours, theirs, rtol=1e-3)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"monotone_constraints": [1, 1]}, "constrains 'stage'.*Give 0"),
        ({"mc": "0,-1"}, "constrains 'stage'"),
        ({"monotone_constraints": [1]}, "1 values.*2 features.*'age', 'stage'"),
        ({"monotone_constraints": 1}, "1 values"),
        ({"monotone_constraints": {"age": 1}}, "list of numbers"),
        ({"feature_contri": [1, 1, 1]}, "3 values"),
        ({"interaction_constraints": [["age"]]}, "by their positions"),
        ({"boosting": "RF"}, "random forest"),
        ({"feature_fraction": 2}, r"LightGBM cannot.*feature_fraction.*Check `lightgbm_params`"),
    ],
)
def test_settings_that_lightgbm_cannot_use_are_refused(colrec, settings, message):
    """Each gets an error that names its cause; LightGBM itself aborts on the first four."""
    model = boosting(features=["age", "stage"], lightgbm_params=settings)
    with pytest.raises(ValueError, match=message):
        model.fit("time", "status", colrec[::10])


def test_dart_keeps_the_model_that_was_validated():
    """The expected model is that of the same search, ended at the best round."""
    df = simulated(1500, 4)[0]
    options = {"learning_rate": 1.0, "lightgbm_params": {"boosting": "dart", "drop_rate": 0.3}}
    longer = boosting(n_estimators=80, **options).fit("time", "status", df)
    assert 0 < longer.n_estimators_ < len(longer.validation_score_) - 5
    with quiet():
        ended = boosting(n_estimators=longer.n_estimators_, **options).fit("time", "status", df)
    assert_allclose(longer.predict(df), ended.predict(df), rtol=1e-9)


def test_linear_trees_predict_and_say_why_they_have_no_importances():
    """They come closer to the simulation's true survival than the linear regression alone."""
    df = simulated(2000, 4)[0]
    options = {"validation_fraction": 0, "lightgbm_params": {"linear_tree": True}}
    linear, trees = (boosting(n_estimators=n, **options).fit("time", "status", df) for n in (0, 60))
    assert error(trees) < error(linear)
    with pytest.raises(ValueError, match="linear_tree.*permutation_importance"):
        trees.importances_  # noqa: B018
