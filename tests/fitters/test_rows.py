"""What describes the rows reaches every score, mean, test and report."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import sklearn
from helpers import YEAR, awkward_cohort, outcome, quiet
from numpy.testing import assert_allclose
from sklearn.model_selection import KFold, cross_val_score

import netsurv_sk as ns
from netsurv_sk import EstimateWarning
from netsurv_sk.datasets import make_cohort

WINDOW = "1996-01-01", "2000-12-31"


def regression(formula="age + sex", **options):
    return ns.ExcessHazardRegression(formula, rate_table="slopop", **options)


def start_stop(df, at=1.0):
    df = df.assign(who=np.arange(len(df)), start=0.0)
    first = df.assign(status=df["status"] * (df["time"] <= at), time=df["time"].clip(upper=at))
    return pd.concat([first, df[df["time"] > at].assign(start=at)], ignore_index=True)


def test_a_period_is_routed_to_each_fold_and_its_score(colrec):
    """Cross-validation gives the scores of fitting and scoring each fold by hand."""
    y, folds = outcome(colrec), KFold(2, shuffle=True, random_state=0)
    by_fold = [
        regression().fit(colrec.iloc[a], y[a], period=WINDOW).score(colrec.iloc[b], y[b])
        for a, b in folds.split(colrec)
    ]
    assert all(-0.25 < score < 0 for score in by_fold)
    with sklearn.config_context(enable_metadata_routing=True):
        for scored in True, False:
            model = regression().set_fit_request(period=True).set_score_request(period=scored)
            routed = cross_val_score(model, colrec, y, cv=folds, params={"period": WINDOW})
            assert_allclose(routed, by_fold)


@pytest.mark.parametrize("argument", ["weights", "sampling_weights"])
def test_a_mean_takes_the_fitted_weights_or_says_that_it_cannot(colrec, argument):
    """The mean is the weighted average of the patients' predictions, or a warning says why not."""
    df = colrec.assign(w=1 + 2 * (colrec["age"] > 70))
    for column in "w", df["w"]:
        model = regression().fit("time", "status", df, **{argument: column})
        assert model.standardized(5, versus=df)["estimate"].item() == pytest.approx(0, abs=1e-12)
    expected = np.average(model.predict_net_survival(df, 5).iloc[:, 0], weights=df["w"])
    given = model.standardized(5, colrec, weights=df["w"])
    assert given["estimate"].item() == pytest.approx(expected)
    with pytest.warns(EstimateWarning, match=f"had `{argument}`, but these rows have no such"):
        model.standardized(5, colrec)
    model.fit("time", "status", df, **{argument: df["w"].to_numpy()})
    assert model.standardized(5, versus=df, weights="w")["estimate"].item() == pytest.approx(0)


def test_a_cohort_in_a_period_does_not_differ_from_itself(colrec):
    """The contrast between a cohort and itself is exactly 0."""
    with quiet():
        model = regression(max_age=85).fit("time", "status", colrec, period=WINDOW)
    assert model.standardized(3, versus=colrec)["estimate"].item() == pytest.approx(0, abs=1e-12)


def test_concordance_counts_every_pair_at_risk():
    """The concordance equals a direct count over all pairs, with ties, weights and entry."""
    df = awkward_cohort(150, 0).assign(age=lambda d: d["age"].round(-1))
    df["time"], df["entry"] = np.ceil(df["time"] * 7) / 7, np.floor(df["entry"] * 7) / 7
    fitter = ns.ExcessHazardFitter("age", rate_table="slopop")
    fitter.fit(df, "time", "status", weights_col="weight", entry_col="entry")
    t, dead, entry, w = (df[c].to_numpy() for c in ("time", "status", "entry", "weight"))
    outlives = (t > t[:, None]) | ((t == t[:, None]) & (dead == 0))
    pairs = np.outer(w * dead, w) * outlives * (entry < t[:, None])
    risk = fitter.predict_log_partial_hazard(df).round(9).to_numpy()
    right = (risk[:, None] > risk) + (risk[:, None] == risk) / 2
    assert fitter.concordance_index_ == pytest.approx((pairs * right).sum() / pairs.sum())


def test_a_report_on_completed_years_tests_and_fits_within_its_intervals(colrec):
    """The report on completed years agrees with that on the exact times."""

    def report(df):
        options = {"times": 1, "by": "site", "logrank": True, "formula": "stage"}
        fitter = ns.LifeTableFitter("slopop", max_time=10)
        return ns.survival_report(fitter, "time", "status", df, **options).tables

    exact, coarse = report(colrec), report(colrec.assign(time=colrec["time"] // 1))
    # Whole years cannot show who died first within one, so they compare survival at its end.
    ends = coarse["survival"]
    expected = np.ptp(ends["net_survival"]) ** 2 / (ends["std_error"] ** 2).sum()
    assert coarse["logrank"]["chi_squared"].item() == pytest.approx(expected, rel=0.05)
    ratios, limits = coarse["regression"]["hazard_ratio"], exact["regression"]
    assert ratios.between(limits["lower"], limits["upper"]).all()


def test_a_reports_regression_has_the_causes():
    """The report's hazard ratios are those of the same regression fitted directly."""
    df = make_cohort(2000, random_state=0)
    fitter, data = ns.WeightedKaplanMeierFitter("slopop"), ("time", "status", df)
    report = ns.survival_report(fitter, *data, times=5, cause="cause", formula="age")
    expected = regression("age").fit(*data, cause="cause").hazard_ratios_
    assert_allclose(report.tables["regression"]["hazard_ratio"], expected)
    assert abs(expected - regression("age").fit(*data).hazard_ratios_).item() > 1e-4


def test_a_sweep_of_a_model_tests_with_its_clusters():
    """The sweep's test is `net_logrank_test` with the same clusters."""
    df = make_cohort(300, random_state=0).loc[np.repeat(range(300), 3)].reset_index()
    data, options = ("time", "status", df), {"cluster": "index"}
    model = ns.ParametricNetSurvival(rate_table="slopop")
    swept = ns.sensitivity_analysis(model, *data, taus=[0], times=3, groups="sex", **options)
    test = ns.net_logrank_test(*data, "sex", rate_table="slopop", horizon=3, **options)
    assert swept.p_values.iloc[0, 0] == pytest.approx(test.p_value, rel=1e-5)


def test_tau_with_copies_in_clusters_is_tau_of_one_copy():
    """Three copies of each patient, as one cluster, agree with the cohort itself."""
    df = make_cohort(1500, age=(45, 85), copula=ns.Frank(0.3), random_state=0)
    model = regression("age", baseline="weibull", copula=ns.Frank())
    plain = ns.estimate_tau(model, "time", "status", df, "cause")
    thrice = df.loc[df.index.repeat(3)].reset_index()
    clustered = ns.estimate_tau(model, "time", "status", thrice, "cause", cluster="index")
    sampled = ns.estimate_tau(model, "time", "status", df, "cause", sampling_weights=[9.5] * 1500)
    assert_allclose(clustered.confidence_interval_, sampled.confidence_interval_, atol=3e-4)
    # The model is true, so the sandwich is near the likelihood's own variance.
    assert_allclose(clustered.confidence_interval_, plain.confidence_interval_, atol=0.01)


def test_tau_of_a_penalised_model_and_of_lifelines_face():
    """τ equals that of the plain regression which each of these models amounts to."""
    df = make_cohort(1500, age=(45, 85), copula=ns.Frank(0.3), random_state=0)
    data, options = ("time", "status", df, "cause"), {"baseline": "weibull", "copula": ns.Frank()}
    held_at_zero = ns.estimate_tau(regression("age", penalizer=1e4, **options), *data)
    assert held_at_zero.tau_ == pytest.approx(
        ns.estimate_tau(regression("1", **options), *data).tau_, abs=1e-3
    )
    fitter = ns.ExcessHazardFitter(rate_table="slopop", **options)
    result = ns.estimate_tau(fitter.fit(df, "time", "status", formula="sex"), *data)
    assert result.tau_ == ns.estimate_tau(regression("sex", **options), *data).tau_
    assert result.model_.score(df) * 1500 == pytest.approx(result.model_.log_likelihood_)


def test_start_stop_rows_are_counted_by_patient(colrec, capsys):
    """colrec split into 9,890 rows still counts as its 5,971 patients."""
    df = start_stop(colrec).assign(treated=lambda d: (d["start"] > 0) & (d["who"] % 2 == 0))
    rows = {"entry": "start", "id": "who"}
    table = ns.survival_table(ns.PoharPermeFitter("slopop"), "time", "status", df, times=5, **rows)
    assert (len(df), table["patients"].item()) == (9890, 5971)
    model = regression("age + treated", robust=True).fit("time", "status", df, **rows)
    model.print_summary()
    assert "patients = 5,971" in capsys.readouterr().out
    same = regression("age + treated").fit("time", "status", df, entry="start", cluster="who")
    assert_allclose(model.summary, same.summary, rtol=1e-5, atol=1e-8)
    first_rows = model.predict_net_survival(df[:5971], 5).mean().item()
    assert model.predict(5) == pytest.approx(first_rows)
    assert model.standardized(5, df)["estimate"].item() == pytest.approx(first_rows)


def test_patients_may_move_between_the_groups_of_a_test(colrec):
    """The log-rank test with `id` agrees with the test of the same rows without it."""
    df = start_stop(colrec).assign(treated=lambda d: (d["start"] > 0) & (d["who"] % 2 == 0))
    options = {"rate_table": "slopop", "horizon": 5, "entry": "start"}
    with_id = ns.net_logrank_test("time", "status", df, "treated", id="who", **options)
    without = ns.net_logrank_test("time", "status", df, "treated", **options)
    assert with_id.test_statistic == pytest.approx(without.test_statistic, rel=1e-6)


def test_completed_years_may_be_split_too(colrec):
    """The life table of split rows equals that of the unsplit."""
    df, fitter = colrec.assign(time=colrec["time"] // 1), ns.LifeTableFitter("slopop", max_time=9)
    whole = fitter.fit("time", "status", df).life_table_
    fitter.fit("time", "status", start_stop(df, 2.5), entry="start", id="who")
    pd.testing.assert_frame_equal(fitter.life_table_, whole)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"start": 0.5}, "overlapping follow-up in row 1"),
        ({"age": 71.0}, "changes its age.*at diagnosis"),
        ({"sex": "female"}, "changes its stratum"),
        ({"w": 2}, "changes its weight"),
        ({"who": None}, "is missing"),
    ],
)
def test_rows_of_one_id_must_fit_together(change, message):
    """Each contradiction between a patient's two rows gets the error that names it."""
    first = {"time": 1, "status": 0, "start": 0, "age": 70.0, "date": 2000, "sex": "male"}
    first |= {"w": 1, "who": "a"}
    df = pd.DataFrame([first, first | {"start": 1, "time": 2} | change])
    fitter, rows = ns.PoharPermeFitter("slopop"), {"entry": "start", "id": "who", "weights": "w"}
    with pytest.raises(ValueError, match=message):
        fitter.fit("time", "status", df, **rows)
    with pytest.raises(ValueError, match="followed after death"):
        fitter.fit([1, 2], [1, 0], pd.DataFrame([first] * 2), entry=[0, 1], id="who")


def test_a_fit_keeps_no_column_that_it_does_not_use(colrec):
    """A patient's name is not in the pickled model."""
    model = regression().fit("time", "status", colrec.assign(name="Jane Roe", w=1), weights="w")
    assert b"Jane Roe" not in pickle.dumps(model)


def test_reports_in_threads_keep_their_own_warnings(colrec):
    """Each of twelve simultaneous reports has the one warning about its own `max_age`."""

    def warnings_of(age):
        fitter = ns.PoharPermeFitter("slopop", max_age=age)
        return ns.survival_report(fitter, "time", "status", colrec, times=1)._contents.warnings

    ages = list(range(80, 92))
    with quiet(), ThreadPoolExecutor(4) as pool:
        for age, (said,) in zip(ages, pool.map(warnings_of, ages), strict=True):
            assert said.startswith(f"{(colrec['age'] > age).sum()} of 5,971 patients were past")


def test_the_held_out_score_is_that_of_the_rows_cut_to_the_period(colrec):
    """A period gives the score of the same follow-up cut by hand."""
    opens, closes = (
        (pd.Timestamp(day) - colrec["date"]).dt.days / YEAR for day in ("1995-12-31", WINDOW[1])
    )
    cut = colrec.assign(
        entry=opens.clip(0),
        status=colrec["status"] * (colrec["time"] <= closes + 1e-9),
        time=np.minimum(colrec["time"], closes),
    )[colrec["time"] > opens + 1e-9]
    ours = regression().fit(colrec, outcome(colrec), period=WINDOW).score(colrec, outcome(colrec))
    by_hand = regression().fit(cut, outcome(cut), entry="entry").score(cut, outcome(cut))
    assert ours == pytest.approx(by_hand, rel=1e-6)
