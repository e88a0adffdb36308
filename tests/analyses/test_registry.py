"""Survival tables, age standardisation, period analysis and follow-up from dates."""

import numpy as np
import pandas as pd
import pytest
import slow
from helpers import SLOPOP, YEAR, awkward_cohort, flat_table, patients, reference, shared
from numpy.testing import assert_allclose

import netsurv_sk as ns
from netsurv_sk import AgeStandardized, EstimateWarning, PoharPermeFitter, survival_table
from netsurv_sk._methods.pohar_perme import PoharPerme
from netsurv_sk.datasets import make_cohort

BANDS = {40: 0.2, 60: 0.5, 75: 0.3}
NET = ["net_survival", "std_error", "lower", "upper"]


def table(df, estimator=None, **options):
    return survival_table(estimator or PoharPermeFitter("slopop"), "time", "status", df, **options)


def test_statas_colon_figures():
    """On the colon data, plain and standardised net survival are within 0.003 of Stata's."""
    df = ns.read_cohort(shared("stata/colon.dta"))
    df = df.assign(
        time=df["surv_mm"] / 12, status=df["status"].str.startswith("Dead"), date=df["dx"]
    )
    fitter, times = PoharPermeFitter(ns.read_rate_table(shared("stata/popmort.dta"))), [1, 5, 10]
    overall = table(df, fitter, times=times)["net_survival"]
    assert_allclose(overall, [0.6769, 0.4749, 0.4365], atol=0.003)
    assert_allclose(overall, [0.6770, 0.4745, 0.4360], atol=2e-4)
    for method, expected, tolerance in [
        ("individual", [0.6915, 0.4843, 0.4247, 0.6962, 0.4853, 0.4520], 0.003),
        ("traditional", [0.6917, 0.4843, 0.4230, 0.6963, 0.4853, 0.4536], 2e-4),
    ]:
        with pytest.warns(EstimateWarning, match="Group sex = Male: Patients younger than 15"):
            result = table(df, AgeStandardized(fitter, method=method), times=times, by="sex")
        assert_allclose(result["net_survival"], expected, atol=tolerance)


@pytest.mark.parametrize("analysis", ["standardised", "period"])
def test_popepis_sire_figures(analysis):
    """Standardised and period estimates, and their errors, are those of R's popEpi."""
    columns = {"birth": "bi_date", "diagnosis": "dg_date", "exit": "ex_date", "status": "status"}
    df = ns.follow_up_from_dates(reference("sire.csv.gz"), death_codes=[1, 2], **columns)
    rates = reference("popmort.csv.gz").rename(columns={"agegroup": "age", "haz": "rate"})
    # popEpi's window opens on 1 January 2008 and leaves out the two deaths on that day.
    fitter, period = PoharPermeFitter(ns.RateTable.from_frame(rates)), ("2008-01-02", "2012-12-31")
    if analysis == "standardised":
        fitter, period = AgeStandardized(fitter), None
    ours, r = (
        table(df, fitter, times=[1, 3, 5], period=period),
        reference("popepi.csv").query("analysis == @analysis"),
    )
    # popEpi takes the hazard as constant over each week, and its years have 365.242 days.
    assert_allclose(ours["net_survival"], r["survival"], atol=2e-4)
    assert_allclose(ours["std_error"], r["std_error"], atol=5e-5)


def test_both_methods_against_the_slow_estimator():
    """Traditional and individual standardisation agree with the slow implementation."""
    df, times = awkward_cohort(150, 0), np.array([1.0, 4.0])
    band = pd.cut(df["age"], [*BANDS, 200], right=False, labels=False)
    shares, columns = (
        np.array(list(BANDS.values())),
        {"entry": "entry", "weights": "weight", "timeline": times},
    )

    parts = [slow.estimate(SLOPOP, part, times) for _, part in df.groupby(band)]
    survival = shares @ [part["survival"] for part in parts]
    variance = shares**2 @ [part["survival"] ** 2 * part["variance"] for part in parts]
    ours = AgeStandardized(PoharPermeFitter("slopop"), BANDS).fit("time", "status", df, **columns)
    assert_allclose(
        ours.summary_at_times(times).iloc[:, :2].T, [survival, variance**0.5], rtol=1e-9
    )
    assert_allclose(
        ours.effective_sample_size_.squeeze(), 1 / (shares**2 @ [1 / p["size"] for p in parts])
    )

    scale = (shares / (df["weight"].groupby(band).sum() / df["weight"].sum())).to_numpy()[band]
    truth = slow.estimate(SLOPOP, df, times, scale=scale)
    for inner in PoharPermeFitter("slopop"), ns.CopulaPoharPerme("slopop", copula=ns.Frank(1e-10)):
        with pytest.warns(EstimateWarning, match="those who lived to enter"):
            ours = AgeStandardized(inner, BANDS, "individual").fit("time", "status", df, **columns)
        expected = [truth["survival"], truth["survival"] * truth["variance"] ** 0.5]
        assert_allclose(ours.summary_at_times(times).iloc[:, :2].T, expected, rtol=1e-7)
        assert_allclose(ours.effective_sample_size_.squeeze(), truth["size"], rtol=1e-7)


@pytest.mark.parametrize("inner", [ns.EdererIFitter, ns.EdererIIFitter, PoharPermeFitter])
def test_derived_results_are_the_bands_weighted(inner):
    """Restricted means and conditional survival are the weighted means of our fits to each band."""
    df = make_cohort(900, age=(45, 85), max_time=5, random_state=0)
    bands = [
        inner("slopop").fit("time", "status", part)
        for _, part in df.groupby(np.digitize(df["age"], [60, 75]))
    ]
    ours = AgeStandardized(inner("slopop"), {age: 100 * share for age, share in BANDS.items()}).fit(
        "time", "status", df
    )
    for result in (lambda f: f.restricted_mean(4), lambda f: f.conditional_survival(4, 1)):
        expected = np.dot(list(BANDS.values()), [result(band)["estimate"].item() for band in bands])
        assert result(ours)["estimate"].item() == pytest.approx(expected)


@pytest.mark.parametrize("method", ["traditional", "individual"])
def test_trouble_with_bands_is_reported_by_name(method):
    """Messages name the input's age bands that are empty, end early or take younger patients."""
    fitter = AgeStandardized(PoharPermeFitter(flat_table(0.0)), method=method)
    df = patients([5.0, 5, 5, 5, 2], 0, age=[10, 50, 60, 70, 80])
    with pytest.warns(EstimateWarning, match=r"than 15 \(1\) are counted in the age band 15-44"):
        fitter.fit("time", "status", df)
    assert fitter.predict(2) == 1  # only a time that is asked for gets its warning
    with pytest.warns(EstimateWarning, match=r"age band 75\+ ends at time 2"):
        assert_allclose(fitter.predict(3), np.nan if method == "traditional" else 1)
    with pytest.raises(ValueError, match="No patients in the age bands 15-44, 55-64"):
        fitter.fit("time", "status", df.drop(index=[0, 2]))


@pytest.mark.parametrize("standard", ["icss4", {0: 0.5, 60: 0.4}, [0.5, 0.5], {0: 1.5, 60: -0.5}])
def test_bad_standards(colrec, standard):
    """An unknown name, a list, and weights that are negative or do not add up are refused."""
    with pytest.raises(ValueError, match="standard"):
        AgeStandardized(PoharPermeFitter("slopop"), standard).fit("time", "status", colrec)


@pytest.mark.parametrize("given", [None, 1])
def test_rows_are_the_groups_own_fits(given):
    """A row equals our fit to its group, and its counts are those of the input."""
    df = awkward_cohort(900, 1).assign(site=np.resize(["b", None, "a"], 900))
    columns = {"entry": "entry", "weights": "weight"}
    result = table(df, times=[4, 2], by=["site", "sex"], given=given, **columns)
    assert result["site"].fillna("?").tolist() == [*"aaaabbbb????"]
    part, row = df[df["site"].isna() & (df["sex"] == "male")], result.iloc[-1]
    fitter = PoharPermeFitter("slopop").fit("time", "status", part, **columns)
    assert_allclose(row[NET].astype(float), fitter.conditional_survival(4, given or 0).iloc[0])
    for name in ("observed", "expected"):
        start, end = getattr(fitter, f"{name}_survival_at_times")([given or 0, 4])
        assert row[f"{name}_survival"] == pytest.approx(end / start)
    assert row["effective_size"] == pytest.approx(fitter.effective_sample_size_at_times(4).item())
    dead = (part["status"] == 1) & part["time"].between(given or 0, 4)
    counted = [part.index == part.index, dead, (part["entry"] < 4) & (part["time"] >= 4)]
    assert row[["patients", "deaths", "at_risk"]].tolist() == [
        part["weight"][rows].sum() for rows in counted
    ]


def test_thin_groups_are_flagged_and_stop_nothing(colrec):
    """Rows with no estimate are flagged with their reasons, and the others are still estimated."""
    df = colrec[colrec["age"] > 15].assign(site=lambda d: np.where(d.index < 3, "rare", "common"))
    result = table(df, AgeStandardized(PoharPermeFitter("slopop")), times=[5, 13, 30], by="site")
    assert result["unreliable"].tolist() == [False] + [True] * 5
    assert result["net_survival"].notna().tolist() == [True] + [False] * 5
    for row, reason in [
        (1, "Age band 75+: The curve diverges"),
        (2, "Follow-up ends"),
        (3, "No patients in"),
    ]:
        assert reason in result["reason"][row]
    assert table(df, times=1, by="site")["reason"].tolist()[1].startswith("Few at risk (")
    assert len(ns.plot_survival_table(result).get_legend().get_texts()) == 3


def test_a_curve_stays_flagged_after_a_huge_weight_has_left(colrec):
    """A large standard error flags a row whose effective sample size has recovered."""
    row = table(colrec, times=20).iloc[0]
    assert row["effective_size"] > 10
    assert row["reason"].endswith("Large standard error (0.29).")


def test_a_period_is_late_entry_and_holds_both_its_days(colrec):
    """A period analysis equals our fit with late entry, and counts the deaths on both its days."""
    exits = colrec["date"] + pd.to_timedelta((colrec["time"] * YEAR).round(), "D")
    first, last = exits[colrec["status"] == 1].sort_values().iloc[[1500, 3000]]
    since = lambda day: (day - colrec["date"]).dt.days / YEAR  # noqa: E731
    df = colrec.assign(
        entry=since(first - np.timedelta64(1, "D")).clip(lower=0),
        time=np.minimum(colrec["time"], since(last)),
        status=colrec["status"] * (exits <= last),
    )[(exits >= first) & (colrec["date"] <= last)]
    result = table(colrec, times=[1, 5, 20], period=(first, last))
    fitter = PoharPermeFitter("slopop").fit("time", "status", df, entry="entry")
    assert_allclose(result[NET], fitter.summary_at_times([1, 5, 20]))
    assert result["deaths"].iloc[-1] == colrec["status"][exits.between(first, last)].sum()


def test_a_period_without_new_patients_is_flagged(colrec):
    """Periods with no new patients are flagged; Hakulinen refuses one, and bare years warn."""
    reasons = table(colrec, times=[8], period=("2005-01-01", "2006-12-31"))["reason"]
    assert "Nobody is at risk before time 4" in reasons[0]
    assert table(colrec, times=1, period=(1980.0, 1981.0))["reason"][0] == "Nobody is at risk."
    with pytest.raises(ValueError, match="cannot take late entry or a period"):
        table(colrec, ns.HakulinenFitter("slopop"), times=1, period=(1998.0, 2000.0))
    with pytest.warns(ns.NetSurvivalWarning, match="read as 1 January 2000"):
        table(colrec, times=1, period=(1998, 2000))


def test_a_band_that_enters_a_period_late_is_flagged(colrec):
    """A band with no new patients is named, and a month ends a period as its last day does."""
    df = colrec.query("age > 15 and (age < 75 or date < '1997-01-01')")
    options = {"times": 5, "period": ("1999-01-01", pd.Period("2001-12"))}
    result = table(df, AgeStandardized(PoharPermeFitter("slopop")), **options)
    assert "Nobody in the age band 75+ is at risk before time 2" in result["reason"].item()
    assert result.equals(
        table(
            df,
            AgeStandardized(PoharPermeFitter("slopop")),
            times=5,
            period=("1999-01-01", "2001-12-31"),
        )
    )


def test_individual_weights_in_a_period_follow_the_age_mix_at_diagnosis():
    """The estimate is near the closed form for the simulated cohorts, weighted equally."""
    # Few old patients survive into the window, so the mix of all who enter it is too young.
    young = make_cohort(20_000, age=(50, 60), excess=30, censoring=None, random_state=0)
    old = make_cohort(20_000, age=(70, 80), excess=2, censoring=None, random_state=1)
    fitter = AgeStandardized(PoharPermeFitter("slopop"), {40: 0.5, 65: 0.5}, "individual")
    result = table(pd.concat([young, old]), fitter, times=3, period=("2002-01-01", "2004-12-31"))
    assert result["net_survival"].item() == pytest.approx(np.exp([-0.1, -1.5]).mean(), abs=0.015)


def test_workers_give_the_same_table(colrec):
    """Our table on two workers is identical to that on one."""
    options = {"times": [1, 5], "by": ["stage", "sex"]}
    assert table(colrec, n_jobs=2, **options).equals(table(colrec, **options))


@pytest.fixture
def registry():
    return pd.DataFrame(
        {
            "born": ["1930-01-01", "1940-06-01"],
            "found": pd.to_datetime(["2000-01-01", "2001-06-01"]),
            "left": ["2000-01-11", "2005-01-01"],
            "status": ["Dead", "dead "],
        },
        index=["a", "b"],
    )


def follow_up(registry, **options):
    columns = {"birth": "born", "diagnosis": "found", "exit": "left", "status": "status"}
    return ns.follow_up_from_dates(registry, **columns | {"death_codes": "dead"} | options)


def test_follow_up_from_dates(registry):
    """Times, ages and statuses are those counted from the input's dates, which stay unchanged."""
    before = registry.copy()
    df = follow_up(registry, closing_date="2001-06-21")
    assert_allclose(df[["time", "age"]] * YEAR, [[10, 25567], [20, 22280]])
    assert df["status"].tolist() == [1, 0]
    assert df["status_original"].equals(before["status"])
    assert df["date"].equals(before["found"].dt.as_unit("ns"))
    assert registry.equals(before)


def test_ages_agree_with_the_calendar_on_birthdays(registry):
    """Completed years of age are the calendar's, on a birthday and on its eve."""
    df = follow_up(registry.assign(born=["1945-01-01", "1956-06-02"]))
    assert (df["age"] // 1).tolist() == [55, 44]


def test_columns_share_their_order_and_times_of_day_do_not_count(registry):
    """One column's day-first dates settle the others', and follow-up is the input's whole days."""
    dates = {
        "born": "25/01/1930",
        "found": "01/02/2000 10:00",
        "left": ["01/02/2000", "03/02/2000 14:00"],
    }
    df = follow_up(registry.assign(**dates), closing_date="2000-02-03")
    assert_allclose([df["time"] * YEAR, df["status"]], [[0, 2], [1, 1]])


def test_follow_up_errors_name_the_rows(registry):
    """Errors name the input's row with impossible dates, or the statuses that it holds."""
    with pytest.raises(ValueError, match="'left' is before 'found' in row b"):
        follow_up(registry.assign(left="2000-06-01"))
    with pytest.raises(ValueError, match="after the closing date in row b"):
        follow_up(registry, closing_date="2000-12-31")
    with pytest.raises(ValueError, match="No 'status' is 1; its values are 'Dead'"):
        follow_up(registry, death_codes=[1])


def test_crude_probabilities():
    """A table's crude probabilities equal those of our crude fitter, or of our life table."""
    df, causes = awkward_cohort(300, 0), ["crude_disease", "crude_other"]
    columns = {"entry": "entry", "weights": "weight"}

    def crude(estimator):
        return table(df, estimator, times=[1, 3], crude=True, **columns)[causes]

    def alone(df, **options):
        fitter = ns.CrudeMortalityFitter("slopop", **options)
        return fitter.fit("time", "status", df, **columns).predict([1, 3])

    assert_allclose(crude(PoharPermeFitter("slopop", variance="influence")), alone(df))
    dependent = ns.CopulaPoharPerme("slopop", copula=ns.Frank(0.3))
    assert_allclose(crude(dependent), alone(df, estimator=dependent), rtol=1e-5)
    young, old = (alone(band) for _, band in df.groupby(df["age"] >= 70))
    standardized = AgeStandardized(PoharPermeFitter("slopop"), {0: 1, 70: 3})
    assert_allclose(crude(standardized), (young + 3 * old) / 4)
    adjusted = ns.ReferenceAdjustedFitter("slopop", reference="slopop")
    assert_allclose(crude(adjusted), alone(df), atol=2e-5)
    intervals = ns.LifeTableFitter("slopop").fit("time", "status", df, **columns)
    assert_allclose(crude(intervals), intervals.life_table_.loc[[1, 3], causes])
    with pytest.raises(ValueError, match="cannot take `given`"):
        table(df, times=3, given=1, crude=True)
    with pytest.raises(ValueError, match="its own `crude_mortality`"):
        alone(df, estimator=adjusted)


@pytest.mark.filterwarnings("ignore::netsurv_sk.NetSurvivalWarning")
def test_only_a_rising_band_is_fitted_again_and_the_table_is_the_whole_fit_s(colrec, monkeypatch):
    """Only some bands are refitted on all their follow-up, and the table equals our whole fit."""
    df, times, fits, hazard = colrec[::3], [2, 10], [], PoharPerme.hazard
    spared = (df["age"] >= 75) & df["time"].between(8.5, 10.5)  # so that their curve rises
    df = df.assign(status=df["status"] * ~spared)

    def counted(method, grid):
        fits.extend([] if grid.differentiable else np.atleast_2d(grid.times)[:, -1])
        return hazard(method, grid)

    fitter = ns.AgeStandardized(ns.PoharPermeFitter("slopop", variance="influence"))
    rows = {"entry": df["time"] * (df.index % 4 == 0) * 0.7}
    whole = fitter.fit("time", "status", df, timeline=times, **rows).summary_at_times(times)
    monkeypatch.setattr(PoharPerme, "hazard", counted)
    table = ns.survival_table(fitter, "time", "status", df, times=times, **rows)
    assert max(fits[:5]) <= 10 < min(fits[5:]) and len(fits) < 10
    assert_allclose(table[["net_survival", "std_error"]], whole.iloc[:, :2], rtol=1e-9)
    assert np.isfinite(table["std_error"]).all()
