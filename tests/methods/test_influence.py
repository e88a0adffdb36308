"""Each patient's influence, against finite differences in their weight."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import UNRELIABLE, awkward_cohort, flat_table, quiet
from numpy.testing import assert_allclose
from scipy.stats import chi2

import netsurv_sk as ns
from netsurv_sk import Clayton, Frank, Gaussian, Gumbel

TIMES, STEP, ROWS = [0.7, 2.0, 4.5], 1e-3, range(0, 150, 13)
STANDARD = {50: 0.3, 68: 0.7}


def dependent(copula, **options):
    return ns.CopulaPoharPerme("slopop", copula=copula, variance="influence", **options)


def plain(kind, **options):
    return kind("slopop", variance="influence", **options)


FITTERS = {
    "pohar-perme": plain(ns.PoharPermeFitter),
    "exponential": plain(ns.PoharPermeFitter, form="exponential"),
    "ederer1": plain(ns.EdererIFitter),
    "ederer2": plain(ns.EdererIIFitter),
    "hakulinen": plain(ns.HakulinenFitter),
    "cause": plain(ns.WeightedKaplanMeierFitter, copula=Frank(0.3)),
    "frank": dependent(Frank(-0.6)),
    "clayton": dependent(Clayton(0.3), max_age=86),
    "gumbel": dependent(Gumbel(0.3)),
    "gaussian": dependent(Gaussian(0.3)),
    "traditional": ns.AgeStandardized(dependent(Frank(0.3)), STANDARD),
    "individual": ns.AgeStandardized(dependent(Frank(0.3)), STANDARD, "individual"),
    "crude": plain(ns.CrudeMortalityFitter),
    "crude copula": ns.CrudeMortalityFitter(estimator=dependent(Frank(0.4))),
}


def derivatives(value, df, rows=ROWS):
    """Central differences of ``value(weights)`` in the weight of each of these `rows`."""

    def moved(row, step):
        return np.asarray(value(df["weight"] + step * (df.index == row)))

    with quiet():
        return np.array([(moved(i, STEP) - moved(i, -STEP)).T.ravel() / (2 * STEP) for i in rows])


def fit(name, df, weights="weight", **columns):
    if name not in ("ederer1", "hakulinen"):
        columns["entry"] = "entry"
    if name == "cause":
        columns["cause"] = "cause"
    with quiet():
        return FITTERS[name].fit("time", "status", df, weights=weights, **columns)


@pytest.mark.parametrize("name", FITTERS)
def test_influence_is_the_derivative_in_the_weights(name):
    """The influence equals finite differences in the weights, and gives the standard errors."""
    df = awkward_cohort(150, 1, whole_days=True)
    truth = derivatives(lambda weights: fit(name, df, weights).predict(TIMES), df)
    fitter = fit(name, df)
    influence = fitter.influence_at_times(TIMES)
    assert_allclose(influence.iloc[ROWS], truth, atol=1e-4 * np.abs(truth).max())
    errors = np.sqrt(df["weight"] @ influence**2)
    assert_allclose(fitter.summary_at_times(TIMES)["std_error"], errors)


@pytest.mark.parametrize("name", ["pohar-perme", "frank", "individual"])
def test_conditional_survival_and_areas_have_their_own_influence(name):
    """Their standard errors equal those from finite differences in the weights."""
    df = awkward_cohort(40, 2)

    def results(weights="weight"):
        fitter = fit(name, df, weights)
        return pd.concat([fitter.conditional_survival([3], 1), fitter.restricted_mean([3])])

    truth = derivatives(lambda weights: results(weights)["estimate"], df, df.index)
    assert_allclose(results()["std_error"], np.sqrt(df["weight"] @ truth**2), rtol=1e-4)


@pytest.mark.parametrize("copula", [None, Frank(-0.5)])
def test_the_misclassification_test_has_the_variance_of_its_derivatives(copula):
    """The statistic is Z² over the variance from finite differences in the weights."""
    df = awkward_cohort(50, 3, excess=20)

    def test(weights="weight", **options):
        options |= {"rate_table": "slopop", "copula": copula, "horizon": 4, "entry": "entry"}
        return ns.misclassification_test("time", "status", df, "cause", weights=weights, **options)

    truth = derivatives(lambda weights: test(weights).z, df, df.index)[:, 0]
    with quiet():
        result = test(variance="influence")
    assert result.test_statistic == pytest.approx(result.z**2 / (df["weight"] @ truth**2), rel=1e-4)


@pytest.mark.parametrize("copula", [None, Frank(-0.5)])
def test_the_logrank_test_has_the_variance_of_its_derivatives(copula, monkeypatch):
    """The p-values, by rows and by clusters, follow from finite differences of the scores."""
    df, seen = awkward_cohort(48, 4), []
    df = df.assign(arm=df.index % 3, family=df.index // 2)
    options = {"rate_table": "slopop", "copula": copula, "horizon": [4, 2], "entry": "entry"}

    def test(weights="weight", kind=ns.net_logrank_test, **more):
        return kind("time", "status", df, "arm", strata="sex", weights=weights, **options | more)

    def scores(weights):
        test(weights)
        return seen.pop()[0, 0, :, :2].T

    with quiet():
        rows, families = test(variance="influence"), test(cluster="family")
        pairs = test(kind=ns.pairwise_net_logrank_test, variance="influence", horizon=4)
        monkeypatch.setattr(
            "netsurv_sk._methods.logrank._quadratic_form", lambda z, _: seen.append(z) or z[..., 0]
        )
        z, influences = scores("weight").T, derivatives(scores, df, df.index).reshape(-1, 2, 2)
        monkeypatch.undo()
        df = df[df["arm"] < 2]
        assert pairs.p_value[0] == pytest.approx(
            test(variance="influence", horizon=4).p_value, 1e-4
        )
    weight = awkward_cohort(48, 4)["weight"].to_numpy()[:, None]
    for h in range(2):
        totals = (weight * influences[:, h]).reshape(-1, 2, 2).sum(axis=1)
        for result, terms in (rows, weight**0.5 * influences[:, h]), (families, totals):
            statistic = z[h] @ np.linalg.solve(terms.T @ terms, z[h])
            assert result.p_value[h] == pytest.approx(chi2.sf(statistic, 2), rel=1e-4)


@pytest.mark.parametrize(
    ("copula", "bootstrap"),
    [(Frank(-0.6), [0.0087, 0.0133, 0.0158]), (Frank(0.3), [0.0095, 0.0186, 0.0297])],
)
def test_the_reference_bootstrap_on_colrec(colrec, copula, bootstrap):
    """The errors on colrec are within 3% of recorded figures from a bootstrap."""
    summary = (
        dependent(copula, max_time=10).fit("time", "status", colrec).summary_at_times([1, 5, 10])
    )
    assert_allclose(summary["std_error"] / summary["estimate"], bootstrap, rtol=0.03)


def test_without_population_deaths_it_is_greenwood(colrec):
    """With a table of zeros, the variance is Greenwood's, as lifelines gives it."""
    from lifelines import KaplanMeierFitter

    fitter = ns.PoharPermeFitter(flat_table(0), variance="influence").fit("time", "status", colrec)
    greenwood = KaplanMeierFitter().fit(colrec["time"], colrec["status"])._cumulative_sq_.asof(5)
    summary = fitter.summary_at_times(5).iloc[0]
    assert (summary["std_error"] / summary["estimate"]) ** 2 == pytest.approx(greenwood)


@pytest.mark.parametrize("name", ["pohar-perme", "frank", "gumbel", "crude"])
def test_a_timeline_is_within_one_percent(colrec, name, monkeypatch):
    """Interpolated intervals are as wide, within 1%, as ours computed at every time."""
    monkeypatch.setattr("netsurv_sk._curves.uncertainty.robust.EXACT_UP_TO", 0)
    with quiet():
        fitter = FITTERS[name].fit("time", "status", colrec)
        along, exact = (
            fitter.confidence_interval_,
            fitter.confidence_interval_at_times(fitter.timeline),
        )
    if name != "crude":
        along, exact = np.log(along.clip(lower=1e-300)), np.log(exact.clip(lower=1e-300))
    assert_allclose(along.diff(axis=1).iloc[:, 1::2], exact.diff(axis=1).iloc[:, 1::2], 0.01, 1e-15)


@UNRELIABLE
def test_sampling_weights_and_clusters_square_their_totals():
    """The errors are the norms of our weighted influence, by row or summed by cluster."""
    df = awkward_cohort(120, 5).assign(family=lambda d: d.index // 3, share=lambda d: d["age"] / 50)
    counted = fit("frank", df, "share")
    terms = counted.influence_at_times(TIMES).mul(df["share"], axis=0)
    assert_allclose(
        counted.predict(TIMES), fit("frank", df, None, sampling_weights="share").predict(TIMES)
    )
    sample = fit("frank", df, None, sampling_weights=df["share"] * 1000)
    assert_allclose(sample.summary_at_times(TIMES)["std_error"], np.sqrt((terms**2).sum()), 1e-6)
    clustered = ns.survival_table(
        ns.CopulaPoharPerme("slopop", copula=Frank(-0.6)),
        "time",
        "status",
        df,
        times=TIMES,
        entry="entry",
        sampling_weights="share",
        cluster="family",
    )
    totals = terms.groupby(df["family"]).sum()
    assert_allclose(clustered["std_error"], np.sqrt((totals**2).sum()), rtol=1e-5)


def test_fractional_weights_point_to_sampling_weights(colrec):
    """A fit and a test warn that fractional `weights` may be meant as `sampling_weights`."""
    with pytest.warns(ns.NetSurvivalWarning, match="sampling_weights"):
        ns.EdererIIFitter("slopop").fit("time", "status", colrec, weights=colrec["age"] / 50)
    options = {"rate_table": "slopop", "horizon": 5, "weights": colrec["age"] / 50}
    with pytest.warns(ns.NetSurvivalWarning, match="sampling_weights"):
        ns.net_logrank_test("time", "status", colrec, "sex", **options)


def test_a_band_has_the_width_of_a_brownian_path():
    """The band's quantile has a 5% tail by Miller and Siegmund's formula, and is seeded."""
    # Without censoring or population deaths, log S is a Brownian motion on the clock 1 / S - 1.
    df = ns.datasets.make_cohort(20_000, rate_table=flat_table(0), censoring=None, random_state=0)
    fitter = ns.PoharPermeFitter(flat_table(0)).fit(
        "time", "status", df, timeline=[0.5, 1, 5, 10, 12]
    )
    band, summary = (
        fitter.confidence_band(1, 10, random_state=0),
        fitter.summary_at_times([1, 5, 10]),
    )
    reach = np.log(band["upper"] / summary["estimate"]) * summary["estimate"] / summary["std_error"]
    # Miller and Siegmund (1982): P(sup > c) = 4φ(c) / c + φ(c) (c - 1 / c) log(ratio of the clock).
    c, span = reach.to_numpy(), np.log(np.expm1(1) / np.expm1(0.1))
    tail = np.exp(-(c**2) / 2) / np.sqrt(2 * np.pi) * (4 / c + (c - 1 / c) * span)
    assert_allclose(tail, 0.05, atol=0.006)
    assert band.equals(fitter.confidence_band(1, 10, random_state=0))
    with pytest.raises(ValueError, match="ends at time 15"):
        fitter.confidence_band(1, 20)


def test_two_cohorts_are_compared_by_their_own_errors(colrec):
    """A comparison's p-value is the Wald test's, from the two fits' own summaries."""
    a, b = (
        dependent(Frank(-0.3), max_time=5).fit("time", "status", rows)
        for _, rows in colrec.groupby("sex", observed=True)
    )
    for measure, method in ("difference", "summary_at_times"), ("restricted_mean",) * 2:
        x, y = (getattr(fitter, method)([1, 5]) for fitter in (a, b))
        z = (x["estimate"] - y["estimate"]) / np.hypot(x["std_error"], y["std_error"])
        assert_allclose(ns.compare_survival(a, b, [1, 5], measure=measure)["p"], chi2.sf(z**2, 1))
    ratio, inverse = (ns.compare_survival(*pair, 5, measure="ratio") for pair in ((a, b), (b, a)))
    assert ratio["estimate"][5] == pytest.approx(a.predict(5) / b.predict(5))
    assert ratio["lower"][5] * inverse["upper"][5] == pytest.approx(1)
    with pytest.warns(ns.EstimateWarning, match="same patients"):
        ns.compare_survival(a, a, 5)


@pytest.mark.parametrize("name", [name for name in FITTERS if "crude" not in name])
def test_a_value_off_the_timeline_is_the_value_on_it(name, monkeypatch):
    """Without a finer grid, a value equals that of our fit with the time on its timeline."""
    df, times = awkward_cohort(60, 6), [1e-4, 0.71, 2.003, 4.49]
    on = fit(name, df, timeline=times).survival_function_.iloc[:, 0]
    off = fit(name, df)
    monkeypatch.setattr("netsurv_sk._curves.nonparametric.hazard.HazardCurve.refined", None)
    assert_allclose(off.predict(times), on, rtol=1e-7 if "Copula" in repr(off) else 1e-12)


def test_results_can_be_pickled_once_the_influence_is_known():
    """A pickled fit and a pickled test give the results of the originals."""
    df = awkward_cohort(150, 1)
    fitter = fit("frank", df)
    summary = fitter.summary_at_times(TIMES)
    assert pickle.loads(pickle.dumps(fitter)).summary_at_times(TIMES).equals(summary)
    options = {"rate_table": "slopop", "copula": Frank(0.3), "variance": "influence", "horizon": 2}
    test = ns.misclassification_test("time", "status", df, "cause", **options)
    assert pickle.loads(pickle.dumps(test)).process["p"].iloc[-1] == pytest.approx(test.p_value)
