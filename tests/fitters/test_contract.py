"""What every fitter must do. A new one is found here, and fails until it has a recipe."""

import inspect
import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from helpers import UNRELIABLE, YEAR, outcome, repeated
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.compose import ColumnTransformer
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks, estimator_html_repr
from sksurv.metrics import integrated_brier_score

import netsurv_sk as ns

TIMES = [0.5, 2.0, 4.0]
RECIPES = {
    "PoharPermeFitter": ns.PoharPermeFitter,
    "EdererIFitter": ns.EdererIFitter,
    "EdererIIFitter": ns.EdererIIFitter,
    "HakulinenFitter": ns.HakulinenFitter,
    "LifeTableFitter": lambda r: ns.LifeTableFitter(r, breaks=year(r) / 2, max_time=5 * year(r)),
    "ReferenceAdjustedFitter": lambda r: ns.ReferenceAdjustedFitter(r, reference="survexp_us"),
    "CrudeMortalityFitter": ns.CrudeMortalityFitter,
    "CopulaPoharPerme": lambda r: ns.CopulaPoharPerme(r, copula=ns.Frank(0.3)),
    "WeightedKaplanMeierFitter": lambda r: ns.WeightedKaplanMeierFitter(r, copula=ns.Clayton(0.2)),
    "AgeStandardized": lambda r: ns.AgeStandardized(ns.PoharPermeFitter(r), {40: 0.3, 60: 0.7}),
    "ParametricNetSurvival": lambda r: ns.ParametricNetSurvival(
        copula=ns.Gumbel(0.3), rate_table=r
    ),
    "ExcessHazardRegression": lambda r: ns.ExcessHazardRegression("1", rate_table=r),
}
# These have no curve of their own to compare, and are tested in their own files.
OTHERS = {"RateTableTransformer", "ExcessHazardFitter", "ExcessHazardBoosting"}
FITTERS = [name for name in ns.__all__ if hasattr(getattr(ns, name), "fit") and name not in OTHERS]


def year(rates):
    return {"years": 1, "months": 12, "days": YEAR}[getattr(rates, "time_unit", "years")]


class Case:
    def __init__(self, name):
        self.name, self.make = name, RECIPES[name]
        self.df = ns.datasets.make_cohort(
            600, excess=5, max_time=5, whole_days=True, random_state=4
        )
        self.X, self.y = self.df[["age", "date", "sex"]], outcome(self.df)
        self.extra = self.columns(self.df)

    def columns(self, df):
        return {"cause": df["cause"].to_numpy()} if "Kaplan" in self.name else {}

    def fit(self, df=None, rates="slopop", **options):
        df = self.df if df is None else df
        return self.make(rates).fit(df["time"], df["status"], df, **self.columns(df), **options)


@pytest.fixture(params=FITTERS)
def case(request):
    return Case(request.param)


def same(a, b, rtol=1e-9):
    assert_allclose(a.summary_at_times(TIMES), b.summary_at_times(TIMES), rtol=rtol)


def test_every_way_of_calling_fit_agrees(case):
    """Arrays, names, keywords and scikit-learn's (X, y) all give the same estimates."""
    df, fitted = case.df, case.fit()
    same(case.make("slopop").fit(case.X, case.y, **case.extra), fitted)
    same(case.make("slopop").fit("time", "status", df, **case.extra), fitted)
    keywords = {"durations": df["time"].tolist(), "event_observed": df["status"] == 1}
    same(case.make("slopop").fit(covariates=df, **keywords, **case.extra), fitted)
    same(case.fit(ns.RateTableTransformer("slopop").transform(df), rates=None), fitted)
    same(case.fit(df.sample(frac=1, random_state=0)), fitted, rtol=1e-7)


def test_weights_count_patients(case):
    """Weights give the estimates of the same rows repeated."""
    df = case.df.assign(weight=np.arange(600) % 3)
    same(case.fit(df, weights="weight"), case.fit(repeated(df)), rtol=1e-7)
    same(case.fit(df, sample_weight=df["weight"]), case.fit(df, weights="weight"))


def test_late_entry_is_splitting_follow_up_or_is_refused(case):
    """Follow-up that is split at one year gives the estimates of the unsplit."""
    df = case.df.assign(entry=0.0)
    later = df[df["time"] > 1].assign(entry=1.0)
    first = df.assign(status=df["status"] * (df["time"] <= 1), time=df["time"].clip(upper=1))
    split = pd.concat(
        [first.assign(cause=df["cause"] & (df["time"] <= 1)), later], ignore_index=True
    )
    if case.name in ("EdererIFitter", "HakulinenFitter"):
        with pytest.raises(ValueError, match="cannot take late entry.*whole cohort"):
            case.fit(split, entry="entry")
    else:
        same(case.fit(split, entry="entry"), case.fit(), rtol=1e-6)


def test_the_unit_does_not_matter(case):
    """Times in days and ages in months give the estimates in years."""
    days = case.df.assign(time=case.df["time"] * YEAR, age=case.df["age"] * 12)
    rates = ns.RateTableTransformer("slopop", time_unit="days", age_unit="months")
    in_days = case.fit(days, rates).summary_at_times(np.multiply(TIMES, YEAR))
    assert_allclose(in_days, case.fit().summary_at_times(TIMES), rtol=1e-6)


def test_input_is_neither_changed_nor_kept(case):
    """The frame is as before the fit, and changing it later changes no estimate."""
    df = case.df.copy()
    fitted = case.fit(df)
    pd.testing.assert_frame_equal(df, case.df)
    df.loc[:, ["time", "age"]] = 1.0
    same(fitted, case.fit())


def test_timeline_label_and_alpha(case):
    """The limits on a given timeline are those at its times, and narrower at 90%."""
    fitted = case.fit(timeline=[4, 0.5, 2], label="mine", alpha=0.1)
    limits = fitted.confidence_interval_
    assert limits.index.tolist() == TIMES
    assert limits.columns[0].endswith("_lower_0.9")
    assert_allclose(limits, fitted.confidence_interval_at_times(TIMES))
    assert (
        limits.iloc[:, 0] > case.fit().confidence_interval_at_times(TIMES).iloc[:, 0].values
    ).all()
    assert_allclose(fitted.cumulative_density_.squeeze(), fitted.cumulative_density_at_times(TIMES))
    assert_allclose(fitted.predict(TIMES), case.fit().predict(times=TIMES), rtol=1e-7)


@UNRELIABLE
def test_nothing_is_claimed_past_follow_up(case):
    """Past the last exit the estimate is NaN, unless a parametric model extrapolates."""
    late = case.fit().summary_at_times([5.01])
    assert late.notna().all(axis=None) if "Parametric" in case.name else late.isna().all(axis=None)


def test_clone_pickle_and_refit(case):
    """A pickle keeps the fit, a clone drops it, and a second fit equals a fresh one."""
    fitted = case.fit()
    same(pickle.loads(pickle.dumps(fitted)), fitted)
    with pytest.raises(NotFittedError):
        clone(fitted).predict(1)
    fitted.summary_at_times(TIMES), fitted.confidence_interval_
    half = case.df.head(400)
    fitted.fit("time", "status", half, **case.columns(half))
    assert fitted.confidence_interval_.equals(case.fit(half).confidence_interval_)
    with pytest.raises(ValueError, match="negative"):
        fitted.fit(-half["time"], half["status"], half, **case.columns(half))
    with pytest.raises(NotFittedError):
        fitted.predict(1)


def test_set_params_after_fit_changes_no_result(case):
    """The estimates and the score stay those of an untouched fit."""
    fitted = case.fit()
    names = [name for name in fitted.get_params() if name.endswith(("rate_table", "copula__tau"))]
    fitted.set_params(**{name: 0.6 if "tau" in name else "survexp_us" for name in names})
    same(fitted, case.fit())
    assert fitted.score(case.X, case.y) == case.fit().score(case.X, case.y)


@pytest.mark.parametrize(
    "check",
    [
        "check_no_attributes_set_in_init",
        "check_get_params_invariance",
        "check_set_params",
        "check_estimator_cloneable",
        "check_estimator_repr",
        "check_valid_tag_types",
    ],
)
def test_scikit_learns_own_checks(case, check):
    """The fitter passes these checks of scikit-learn's."""
    assert getattr(estimator_checks, check)(case.name, case.make("slopop")) is None


@pytest.mark.parametrize("output", ["default", "pandas"])
def test_after_a_column_transformer(case, output):
    """As a pipeline's last step, the fitter gives the results of a direct fit."""
    steps = [("scaled", StandardScaler(), ["age"])]
    steps.append(("rates", ns.RateTableTransformer("slopop"), ["age", "date", "sex"]))
    columns = ColumnTransformer(steps).set_output(transform=output)
    pipe = Pipeline([("columns", columns), ("net", case.make(None))])
    pipe.fit(case.X, case.y, **{f"net__{name}": value for name, value in case.extra.items()})
    same(pipe[-1], case.fit())
    assert pipe.score(case.X, case.y) == pytest.approx(case.fit().score(case.X, case.y))
    assert case.name in estimator_html_repr(pipe)


def test_cross_validation_with_workers_and_routed_weights(case):
    """Routed weights reach the fit and the score in worker processes, as in a direct call."""
    weights = 1 + np.arange(600) % 2
    with sklearn.config_context(enable_metadata_routing=True):
        net = case.make(None).set_fit_request(sample_weight=True, cause=True)
        pipe = Pipeline([("rates", ns.RateTableTransformer("slopop")), ("net", net)])
        net.set_score_request(sample_weight=True)
        params = {"sample_weight": weights, **case.extra}
        scores = cross_val_score(
            pipe, case.X, case.y, cv=2, n_jobs=2, params=params, error_score="raise"
        )
    by_hand = case.fit(case.df[300:], weights=weights[300:])
    assert scores[0] == pytest.approx(by_hand.score(case.X[:300], case.y[:300], weights[:300]))


def test_score_is_scikit_survivals_brier_score(case):
    """The score is minus scikit-survival's `integrated_brier_score`."""
    fitted, times = case.fit(case.df[:400]), np.linspace(0.2, 4.5, 30)
    X, y = case.X[400:], case.y[400:]
    survival = fitted.predict_survival_function(X, return_array=True, times=times)
    theirs = integrated_brier_score(case.y[:400], y, survival, times)
    assert fitted.score(X, y, times=times) == pytest.approx(-theirs, rel=1e-12)
    weights = np.arange(200) % 3
    rows = np.repeat(np.arange(200), weights)
    assert fitted.score(X, y, weights) == pytest.approx(fitted.score(X.iloc[rows], y[rows]))


def test_predictions_join_net_and_population_survival(case):
    """All-cause survival is the copula of net survival and the table's own survival."""
    fitted, X = case.fit(), case.X.head(20)
    life = ns.datasets.load_rate_table("slopop").life(X["age"], X["date"], sex=X["sex"])
    times = fitted.unique_times_[[50, 200]]
    net, copula = fitted.predict_net_survival(X, times), getattr(fitted, "copula", None)
    expected = (copula or ns.Independence()).cdf(net, life.sf(times[:, None]).T)
    assert_allclose([step(times) for step in fitted.predict_survival_function(X)], expected)
    assert np.corrcoef(fitted.predict(X), expected[:, 1])[0, 1] < -0.9


def test_plots_return_their_axis(case):
    """The axis has the label of time, and the cohort's 600 patients at risk."""
    fitted = case.fit()
    ax = fitted.plot_cumulative_density(at_risk_counts=True)
    assert ax.get_xlabel() == "Years since diagnosis"
    assert "600" in ax.figure.axes[1].get_xticklabels()[0].get_text()


@pytest.mark.parametrize("name", sorted({*ns.__all__, *ns.datasets.__all__} - {"datasets"}))
def test_public_names_have_an_example(name):
    """Each public name's docstring holds a doctest."""
    assert ">>>" in inspect.getdoc(getattr(ns, name, None) or getattr(ns.datasets, name))
