"""Pseudo-observations, and the metrics of net survival."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from helpers import flat_table, outcome, quiet, repeated
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.model_selection import cross_validate
from sklearn.pipeline import make_pipeline
from sksurv import metrics

import netsurv_sk as ns
from netsurv_sk.datasets import load_rate_table, make_cohort

ESTIMATORS = [
    ns.PoharPermeFitter("slopop"),
    ns.EdererIIFitter("slopop"),
    ns.CopulaPoharPerme("slopop", copula=ns.Frank(0.3)),
    ns.AgeStandardized(ns.PoharPermeFitter("slopop"), {40: 0.3, 60: 0.7}),
]


def simulated(n, seed, table="slopop"):
    """Old patients, with the time to death from the disease, which falls with x and with age."""
    rng = np.random.default_rng(seed)
    df = make_cohort(
        n,
        rate_table=table,
        excess=None,
        censoring=None,
        max_time=200,
        age=(50, 85),
        random_state=rng,
    )
    df["x"] = rng.normal(size=n)
    df["disease"] = rng.exponential(8 * np.exp(0.01 * (70 - df["age"]) - 0.7 * df["x"]))
    death, exit_ = np.minimum(df["time"], df["disease"]), rng.uniform(1, 15, n)
    return df.assign(time=np.minimum(death, exit_), status=death <= exit_)


def regression(df, **options):
    model = ns.ExcessHazardRegression("age + x", "weibull", **{"rate_table": "slopop"} | options)
    return model.fit(df, outcome(df))


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=lambda each: type(each).__name__)
def test_pseudo_observations_are_the_jackknifes_in_the_limit(estimator):
    """Their mean is our estimate, and they approach our own jackknife as the cohort grows."""
    gaps = []
    for n in 100, 1600:
        df = make_cohort(n, max_time=6, random_state=0).set_axis(np.arange(n) + 10)
        with quiet():
            values = ns.pseudo_observations(estimator, "time", "status", df, times=[5, 2])

            def estimate(df):
                return estimator.fit("time", "status", df, timeline=[2, 5]).predict([5, 2]).values

            assert_allclose(values.mean(), whole := estimate(df), rtol=1e-5)
            jackknife = [n * whole - (n - 1) * estimate(df.drop(k)) for k in range(10, 18)]
        gaps.append(np.abs(values.loc[10:17].to_numpy() - jackknife).max())
    assert gaps[1] < min(0.005, gaps[0] / 5)


def test_pseudo_observations_give_net_survival_given_the_covariates():
    """Their means in groups match the simulated times to death from the disease."""
    df = simulated(30_000, 0)
    values = ns.pseudo_observations(ESTIMATORS[0], "time", "status", df, times=5).iloc[:, 0]
    groups = [df["x"] > 0, df["age"] > 70]
    assert_allclose(
        values.groupby(groups).mean(), (df["disease"] > 5).groupby(groups).mean(), atol=0.015
    )


def test_pseudo_observations_with_weights_and_bad_calls():
    """Weights give the values of repeated rows; late times and models are refused."""
    df = make_cohort(300, max_time=6, random_state=0).assign(weight=lambda d: d.index % 3)
    pseudo = partial(ns.pseudo_observations, ESTIMATORS[0], "time", "status")
    weighted = pseudo(df, times=3, weights="weight")
    assert weighted.isna().iloc[:, 0].tolist() == (df["weight"] == 0).tolist()
    copies = weighted.loc[df.index.repeat(df["weight"])]
    assert_allclose(copies, pseudo(repeated(df), times=3), rtol=0, atol=1e-12)  # one of them is 0
    with pytest.raises(ValueError, match="no estimate at time 7"):
        pseudo(df, times=[1, 7])
    with pytest.raises(TypeError, match="non-parametric"):
        ns.pseudo_observations(ns.ParametricNetSurvival(), "time", "status", df, times=1)


def test_each_metric_is_that_of_the_true_times():
    """Each metric matches its value on the simulated times to death from the disease."""
    model, df = regression(simulated(2000, 0)), simulated(50_000, 1)
    survival, spared = model.predict_net_survival(df, 5).iloc[:, 0], df["disease"] > 5
    y = outcome(df)
    first, second = np.random.default_rng(0).integers(50_000, size=(2, 10**6))
    disease, predicted = df["disease"].to_numpy(), survival.to_numpy()
    ordered = disease[first] < np.minimum(disease[second], 5)
    ranked = (predicted[first] < predicted[second])[ordered].mean()
    assert ns.net_concordance(model, df, y, time=5) == pytest.approx(ranked, abs=0.01)
    brier = ((spared - survival) ** 2).mean()
    assert ns.net_brier_score(model, df, y, time=5) == pytest.approx(brier, abs=0.01)
    result, bins = (
        ns.net_calibration(model, df, y, time=5, groups=4),
        pd.qcut(survival, 4, labels=False),
    )
    assert_allclose(result.summary["predicted"], survival.groupby(bins).mean())
    assert_allclose(result.summary["estimate"], spared.groupby(bins).mean(), atol=0.01)
    assert result.error == pytest.approx(
        (spared - survival).groupby(bins).mean().abs().mean(), abs=0.01
    )
    assert_allclose(result.plot().lines[1].get_ydata().astype(float), result.summary["estimate"])


def test_knowing_the_life_table_earns_nothing():
    """Age, which has no simulated effect, ranks all-cause deaths but has net concordance 0.5."""
    df = make_cohort(30_000, age=(40, 88), random_state=0).assign(o=lambda d: d["age"] / 1000)
    model = ns.ExcessHazardRegression("offset(o)", "weibull", rate_table="slopop").fit(
        df, y := outcome(df)
    )
    assert metrics.concordance_index_ipcw(y[:3000], y[:3000], model.predict(df[:3000]), 5)[0] > 0.56
    assert ns.net_concordance(model, df, y, time=5) == pytest.approx(0.5, abs=0.01)


def test_with_no_population_mortality_they_are_the_usual_ones():
    """With a table of zeros they are scikit-survival's Uno concordance and the squared error."""
    df = simulated(1500, 2, zeros := flat_table(0.0))
    model, y = regression(df, rate_table=zeros), outcome(df)
    survival = model.predict_net_survival(df, 5).iloc[:, 0]
    uno = metrics.concordance_index_ipcw(y, y, -survival, 5)[0]
    assert ns.net_concordance(model, df, y, time=5) == pytest.approx(uno, abs=0.001)
    whole = df.assign(time=df["disease"].clip(upper=5), status=df["disease"] <= 5)
    brier = (((df["disease"] > 5) - survival) ** 2).mean()
    assert ns.net_brier_score(model, whole, outcome(whole), time=5) == pytest.approx(brier)


def test_metrics_take_weights_pipelines_and_cross_validation():
    """Weights equal repeated rows, and cross-validation equals our own calls on a fold."""
    df = simulated(1500, 3).assign(weight=lambda d: d.index % 3)
    model, y, many = regression(df), outcome(df), repeated(df)
    scorers = {
        "ranks": partial(ns.net_concordance, time=4),
        "brier": partial(ns.net_brier_score, time=4, negate=True),
        "gap": lambda *args, **kwargs: ns.net_calibration(*args, time=4, groups=3, **kwargs).error,
    }
    for scorer in scorers.values():
        weighted = scorer(model, df, y, sample_weight="weight")
        assert weighted == pytest.approx(scorer(model, many, outcome(many)), rel=1e-9)
    pipe = make_pipeline(
        ns.RateTableTransformer("slopop"), ns.ExcessHazardRegression("age + x", "weibull")
    )
    scores = cross_validate(pipe, df, y, cv=2, scoring=scorers, error_score="raise")
    for name, scorer in scorers.items():
        assert scores[f"test_{name}"][0] == pytest.approx(
            scorer(regression(df[750:]), df[:750], y[:750])
        )
    assert (scores["test_brier"] < 0).all()
    constant = ns.PoharPermeFitter("slopop", max_time=5).fit(df, y)
    assert ns.net_concordance(constant, df, y, time=4) == pytest.approx(0.5)


def test_only_calibration_takes_a_copula_or_late_entry():
    """Calibration recovers the simulated survival there, and the other two metrics refuse."""
    x, copula = np.arange(20_000) % 2, ns.Frank(0.5)
    law = stats.expon(scale=10 - 6 * x)
    df = make_cohort(20_000, excess=law, age=(60, 85), copula=copula, random_state=0).assign(x=x)
    df = df.assign(entry=df.index % 3 * 1.0).query("entry < time")
    y = np.rec.fromarrays([df["status"] == 1, df["time"], df["entry"]], names="died,time,entry")
    with quiet():
        model = ns.ExcessHazardRegression("x", copula=copula, rate_table="slopop").fit(df, y)
    summary = ns.net_calibration(model, df, y, time=5).summary
    assert_allclose(summary["estimate"], np.exp([-5 / 4, -5 / 10]), atol=0.02)
    for metric in ns.net_concordance, ns.net_brier_score:
        with pytest.raises(ValueError, match="holds only under independence"):
            metric(model, df, outcome(df), time=5)
        with pytest.raises(ValueError, match="no late entry"):
            metric(regression(df[:500]), df, y, time=5)


def test_what_cannot_be_judged_says_why():
    """Bad times, other objects and too few excess deaths are refused; a huge weight warns."""
    df = simulated(500, 4)
    model, y = regression(df), outcome(df)
    with pytest.raises(ValueError, match="past the end"):
        ns.net_brier_score(model, df, y, time=20)
    with pytest.raises(ValueError, match="one positive time"):
        ns.net_calibration(model, df, y, time=[1, 2])
    with pytest.raises(TypeError, match="fitted net survival estimator"):
        ns.net_concordance(load_rate_table("slopop"), df, y, time=1)
    healthy = make_cohort(500, excess=None, random_state=0).assign(x=0)
    with pytest.raises(ValueError, match="too few from the disease"):
        ns.net_concordance(model, healthy, outcome(healthy), time=5)
    df.loc[df["time"].idxmax(), "age"] = 99
    with pytest.warns(ns.EstimateWarning, match="aged 99 at diagnosis stands for"):
        ns.net_brier_score(model, df, y, time=10)
