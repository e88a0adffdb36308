"""The actuarial life table, against Stata, popEpi and its definition; and coarse times."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import slow
from helpers import (
    SLOPOP,
    UNRELIABLE,
    awkward_cohort,
    flat_table,
    patients,
    quiet,
    reference,
    shared,
)
from numpy.testing import assert_allclose

import netsurv_sk as ns
from netsurv_sk import AgeStandardized, EstimateWarning, LifeTableFitter

METHODS = pytest.mark.parametrize("method", ["pohar-perme", "ederer2"])
NOBODY = flat_table(0.0)


def life_table(df, rates="slopop", columns=None, **options):
    return LifeTableFitter(rates, **options).fit("time", "status", df, **columns or {}).life_table_


def course(name, query):
    df = ns.read_cohort(shared(f"stata/{name}.dta")).query(query)
    df = df.assign(time=df["surv_mm"] / 12, status=df["status"].str.startswith("Dead"))
    rates = ns.read_rate_table(shared("stata/popmort.dta")).to_frame().query("age <= 99")
    rates = ns.RateTableTransformer(ns.RateTable.from_frame(rates), date="yydx")
    return life_table(df, rates, method="ederer2", max_time=10)


def test_the_published_strs_table():
    """Counts, survival and limits equal Stata's `strs` in Dickman and Lambert's course."""
    table = course("colon", "stage == 'Localised' and sex == 'Male'").loc[[1, 2, 5, 10]].round(4)
    assert table[["at_risk", "deaths", "withdrawals"]].to_numpy().tolist() == [
        [2620, 328, 0],
        [2292, 229, 166],
        [1319, 113, 104],
        [535, 33, 58],
    ]
    assert table["observed_survival"].drop(2).tolist() == [0.8748, 0.5845, 0.3847]
    assert table["expected_survival"].drop(2).tolist() == [0.9470, 0.7576, 0.5537]
    assert table[["net_survival", "lower", "upper"]].to_numpy().tolist() == [
        [0.9238, 0.9098, 0.9366],
        [0.8732, 0.8549, 0.8904],
        [0.7715, 0.7444, 0.7977],
        [0.6948, 0.6538, 0.7357],
    ]


def test_the_published_crude_probabilities():
    """Cronin and Feuer's probabilities equal Stata's in Dickman and Lambert's course."""
    table = course("melanoma", "age >= 75 and sex == 'Male' and yydx >= 1985")
    crude = table[["crude_disease", "crude_other"]]
    assert_allclose(crude.loc[[1, 5]], [[0.09282, 0.10599], [0.27747, 0.37673]], atol=1e-5)
    assert_allclose(crude.sum(axis=1), 1 - table["observed_survival"])


@pytest.mark.parametrize("cohort", ["sire", "sibr"])
def test_popepis_life_tables(cohort):
    """Observed and net survival agree with the stored results of R's popEpi."""
    columns = {"birth": "bi_date", "diagnosis": "dg_date", "exit": "ex_date", "status": "status"}
    df = ns.follow_up_from_dates(reference(f"{cohort}.csv.gz"), death_codes=[1, 2], **columns)
    rates = reference("popmort.csv.gz").rename(columns={"agegroup": "age", "haz": "rate"})
    rates, tables = ns.RateTable.from_frame(rates), reference("popepi_life_tables.csv")
    cases = tables[tables["cohort"] == cohort].groupby(["method", "per_year", "period"])
    for (method, per_year, period), r in cases:
        name = {"e2": "ederer2", "pp": "pohar-perme"}[method]
        ours = LifeTableFitter(rates, breaks=1 / per_year, method=name)
        window = ("2008-01-02", "2012-12-31") if period else None
        ours = ours.fit("time", "status", df, period=window).life_table_.iloc[
            r["years"] * per_year - 1
        ]
        if not period:
            assert_allclose(ours["observed_survival"], r["observed"], atol=1e-5)
        # popEpi subtracts expected deaths where we divide: the gap shrinks with the intervals.
        assert_allclose(ours["net_survival"], r["survival"], atol=0.012 / per_year)


def by_definition(df, breaks, method, scale=1.0):
    """Each interval's net survival, and the variance of its logarithm."""
    people, (time, died, entry, count) = slow.People(SLOPOP, df), slow.columns(df)
    for start, end in pairwise(breaks):
        share = np.clip((end - entry) / (end - start), 0, 1) * (time > start)
        dies = died & (start < time) & (time <= end)
        effective = share / (1 + (~died & (time < end)))
        before, after = np.exp(people.cumulative([start, end]).T)
        expected = np.average(before / after, weights=count * scale * share)
        if method == "ederer2":
            before, after = np.ones(len(df)), np.full(len(df), 1 / expected)
        top, bottom = (
            (count * scale) @ ((effective - dies) * after),
            (count * scale) @ (effective * before),
        )
        yield top / bottom, (count * scale**2) @ (dies * before * after) / top / bottom


@METHODS
def test_against_the_definition(method):
    """Survival and its error, also with individual weights, equal `by_definition`."""
    df, breaks = awkward_cohort(200, 3), [0, 0.25, 1, 2.5, 5]
    fitter, columns = LifeTableFitter("slopop", breaks=breaks, method=method), {"entry": "entry"}
    band = (df["age"] >= 70).to_numpy(int)
    scale = (0.5 / df["weight"].groupby(band).sum()).to_numpy()[band]
    for each, factor in (
        (fitter, 1.0),
        (AgeStandardized(fitter, {0: 1, 70: 1}, "individual"), scale),
    ):
        with quiet():
            ours = each.fit("time", "status", df, weights="weight", **columns).summary_at_times(
                breaks[1:]
            )
        net, variance = np.transpose(list(by_definition(df, breaks, method, factor)))
        assert_allclose(ours["estimate"], net.cumprod(), rtol=1e-10)
        assert_allclose(ours["std_error"], net.cumprod() * variance.cumsum() ** 0.5, rtol=1e-10)


def test_without_withdrawals_it_is_pohar_permes_estimate():
    """With no withdrawals, the life table equals our continuous Pohar Perme fit."""
    df = ns.datasets.make_cohort(500, censoring=None, max_time=4, random_state=0)
    exact = ns.PoharPermeFitter("slopop").fit("time", "status", df).predict([1, 2, 3, 4])
    assert_allclose(life_table(df)["net_survival"], exact, rtol=1e-10)


@METHODS
@pytest.mark.parametrize("per_year", [1, 12])
@pytest.mark.parametrize("options", [{}, {"max_time": 5}, {"max_age": 85, "variance": "influence"}])
def test_completed_units_give_the_table_of_exact_times(colrec, method, per_year, options):
    """Times in completed years or months give our table for the exact times."""
    df = colrec.assign(age=colrec["age"] // 1).query("age < 85")
    df.loc[df.index[:4], ["time", "status"]] = [[4, 0], [4, 1], [5, 0], [5, 1]]  # on a break
    completed = df.assign(time=np.floor(df["time"] * per_year) / per_year)
    pd.testing.assert_frame_equal(
        *(life_table(d, method=method, **options) for d in (df, completed))
    )


def test_tabulated_from_completed_years(colrec):
    """A standardised table is that of exact times, and the ICSS mean of our tables by band."""
    fitter, df = AgeStandardized(LifeTableFitter("slopop")), colrec.query("age >= 15")
    exact, completed = (
        ns.survival_table(fitter, time, "status", df, times=[1, 5], by="sex")
        for time in (df["time"], df["time"] // 1)
    )
    pd.testing.assert_frame_equal(exact, completed)
    bands = df.query("sex == 'male'").groupby(
        lambda row: np.digitize(df["age"][row], [45, 55, 65, 75])
    )
    by_band = [life_table(band, max_time=5)["net_survival"][5] for _, band in bands]
    assert exact["net_survival"][3] == pytest.approx(
        np.dot([0.07, 0.12, 0.23, 0.29, 0.29], by_band)
    )


def test_follow_up_that_is_cut_on_a_break_is_not_at_risk_after_it():
    """The numbers at risk and of deaths equal a count of the ten input rows."""
    df = patients([0.31, *[1.0] * 6, 1.31, 1.62, 2.1], [1, *[0] * 5, 1, 1, 0, 0])
    table = life_table(df, NOBODY)
    assert table[["at_risk", "deaths", "effective_at_risk"]].to_numpy().tolist() == [
        [10, 2, 10],
        [3, 1, 2.5],
    ]


def test_splitting_records_anywhere_changes_nothing():
    """Rows that are split at time 0.1 give our table for the whole rows."""
    df = ns.datasets.make_cohort(300, max_time=4, random_state=0)
    first = df.assign(time=df["time"].clip(upper=0.1), status=df["status"] * (df["time"] < 0.1))
    dying = df.query("time > 0.1 and (time > 1 or status == 1)")  # a withdrawal's half is its own
    split = pd.concat([first.loc[dying.index], dying.assign(entry=0.1), df.drop(dying.index)])
    table = life_table(split.fillna({"entry": 0}), columns={"entry": "entry"})
    assert_allclose(*(t.loc[:, "effective_at_risk":"crude_other"] for t in (table, life_table(df))))


def test_a_period_of_whole_years_takes_whole_intervals():
    """Each interval's survival is the share who survive it among the period's input rows."""
    df = ns.datasets.make_cohort(3000, censoring=None, random_state=0)
    df["date"] = df["date"].dt.year
    ours = life_table(df, NOBODY, {"period": ("2000-01-01", "2002-12-31")}, max_time=4)
    for k in range(4):
        seen = df[df["date"].between(2000 - k, 2002 - k) & (df["time"] > k)]
        survived = (seen["time"] > k + 1).mean()
        assert ours["interval_observed"][k + 1] == pytest.approx(survived, abs=0.005)


@METHODS
@pytest.mark.parametrize("variance", ["plug-in", "influence"])
def test_limits_are_finite_where_nobody_dies_or_everybody_does(method, variance):
    """Four patients give the actuarial formula's survival, within finite limits."""
    df = patients([1.21, 1.53, 3.17, 3.42], [1, 0, 1, 1])
    table = life_table(df, method=method, variance=variance)
    assert table["interval_observed"].tolist() == pytest.approx([1, 1 - 1 / 3.5, 1, 0])
    assert np.isfinite(table.astype(float)).all(axis=None)
    assert (table["lower"] <= table["net_survival"] + 1e-12).all()
    assert (table["upper"] >= table["net_survival"] - 1e-12).all()


@UNRELIABLE
def test_between_breaks_the_curve_is_straight():
    """For five patients, values, median, area and plot equal linear interpolation's."""
    df = patients([0.31, 0.62, 1.31, 2.2, 2.3], [1, 1, 1, 0, 0])
    fitter = LifeTableFitter(NOBODY).fit("time", "status", df)
    assert fitter.timeline.tolist() == [0, 1, 2]
    with pytest.warns(EstimateWarning, match="no break at time 1.5"):
        assert fitter.predict(1.5) == pytest.approx(0.5)
    with pytest.warns(EstimateWarning, match="no break at time 0.5"):
        ns.survival_table(fitter, "time", "status", df, times=0.5)
    assert fitter.median_survival_time_ == pytest.approx(1.5, abs=1 / 365)
    assert fitter.restricted_mean(2)["estimate"].item() == pytest.approx(0.8 + 0.5)
    assert fitter.conditional_survival(2, 1).iloc[0, :2].tolist() == pytest.approx(
        [2 / 3, (2 / 27) ** 0.5]
    )
    line = fitter.plot().lines[-1]
    assert line.get_drawstyle() == "default"
    assert_allclose(line.get_xydata(), [[0, 1], [1, 0.6], [2, 0.4]])
    assert fitter.life_table_["unreliable"].all()


@METHODS
@pytest.mark.parametrize("standardized", [False, True])
def test_influence_is_the_derivative_in_the_weights(method, standardized):
    """The influence and the errors equal those from finite differences in the weights."""
    df = awkward_cohort(60, 2, max_time=4)
    fitter = LifeTableFitter("slopop", method=method, variance="influence")
    fitter = AgeStandardized(fitter, {0: 1, 70: 2}, "individual") if standardized else fitter

    def results(weights):
        fitter.fit("time", "status", df, entry="entry", weights=weights)
        parts = fitter.summary_at_times([1, 2.5]), fitter.conditional_survival(3, 1.5)
        return pd.concat([*parts, fitter.restricted_mean(3.5)])

    with quiet():
        steps = 1e-4 * np.eye(len(df))
        derivatives = [
            (results(df["weight"] + h) - results(df["weight"] - h))["estimate"] for h in steps
        ]
        derivatives, errors = np.array(derivatives) / 2e-4, results("weight")["std_error"]
        assert_allclose(fitter.influence_at_times([1, 2.5]), derivatives[:, :2], atol=1e-9)
    assert_allclose(errors, np.sqrt(df["weight"] @ derivatives**2), rtol=1e-6)


def test_sampling_weights_and_clusters():
    """The clustered error is the norm of the clusters' totals of our weighted influence."""
    df = awkward_cohort(200, 0, late=False).assign(family=np.arange(200) // 4)
    fitter = LifeTableFitter("slopop")
    influences = (
        fitter.fit("time", "status", df, weights="weight").influence_at_times(3)[3] * df["weight"]
    )
    fitter.fit("time", "status", df, sampling_weights="weight", cluster="family")
    expected = np.linalg.norm(influences.groupby(df["family"]).sum())
    assert fitter.life_table_["std_error"][3] == pytest.approx(expected)


@pytest.mark.parametrize(
    "options",
    [{"breaks": [2, 1]}, {"breaks": 0}, {"breaks": []}, {"breaks": 1e-6}, {"method": "e"}],
)
def test_bad_options(colrec, options):
    """A bad option is refused, with a message that names it."""
    with pytest.raises(ValueError, match=next(iter(options))):
        life_table(colrec, **options)


@pytest.mark.parametrize(
    ("per_year", "unit", "biased"), [(1, "years", 0.546), (12, "months", 0.666)]
)
def test_continuous_methods_warn_of_coarse_times(colrec, per_year, unit, biased):
    """Continuous methods warn of whole years or months; the biased value is a recorded one."""
    df = colrec.assign(time=np.floor(colrec["time"] * per_year) / per_year)
    fitter, said = ns.PoharPermeFitter("slopop", max_time=5), f"whole {unit}.*LifeTableFitter"
    with pytest.warns(EstimateWarning, match=said):
        assert fitter.fit("time", "status", df).predict(1) == pytest.approx(biased, abs=5e-4)
    with pytest.warns(EstimateWarning, match=said):
        ns.net_logrank_test(
            df["time"].round(2), "status", df, "sex", rate_table="slopop", horizon=5
        )
    days = ns.RateTableTransformer("slopop", time_unit="days")
    with pytest.warns(EstimateWarning, match=said):
        ns.ParametricNetSurvival(rate_table=days).fit(df["time"].clip(0.04) * 365, "status", df)


def test_no_warning_where_the_bias_is_small(colrec):
    """Mid-month times, or few deaths, give no warning and about the exact times' estimate."""
    fitter = ns.PoharPermeFitter("slopop", max_time=5)
    middles = (np.floor(colrec["time"] * 12) + 0.5) / 12
    assert fitter.fit(middles, "status", colrec).predict(1) == pytest.approx(0.682, abs=1e-3)
    slow_deaths = ns.datasets.make_cohort(800, age=(40, 50), excess=30, random_state=0)
    exact = fitter.fit("time", "status", slow_deaths).summary_at_times(4).iloc[0]
    fitter.fit(np.floor(slow_deaths["time"] * 12) / 12, "status", slow_deaths)
    assert abs(fitter.predict(4) - exact["estimate"]) < exact["std_error"] / 2


def test_breaks_finer_than_the_times(colrec):
    """Half-year breaks for times in whole years give a warning."""
    with pytest.warns(EstimateWarning, match="whole years but the breaks are not"):
        life_table(colrec.assign(time=colrec["time"] // 1), breaks=0.5, max_time=3)


@pytest.mark.parametrize(
    ("method", "continuous"), [("pohar-perme", ns.PoharPermeFitter), ("ederer2", ns.EdererIIFitter)]
)
def test_it_rests_on_the_same_patients_as_the_continuous_method(method, continuous):
    """Effective sizes and reasons for doubt equal those of our continuous estimator."""
    df, options = awkward_cohort(60, 0), {"times": [1, 3, 5], "entry": "entry", "weights": "weight"}
    ours, theirs = (
        ns.survival_table(fitter, "time", "status", df, min_size=45, **options)
        for fitter in (LifeTableFitter("slopop", method=method), continuous("slopop"))
    )
    assert_allclose(ours["effective_size"], theirs["effective_size"])
    assert ours["reason"].equals(theirs["reason"])
    assert ours["unreliable"].any()


def test_a_period_that_cuts_within_whole_years(colrec):
    """Such a period warns, and is close to our table with dates that are whole years too."""
    df, columns = colrec.assign(time=colrec["time"] // 1), {"period": ("1998-01-01", "2000-12-31")}
    with pytest.warns(EstimateWarning, match="cuts follow-up within a year"):
        rough = life_table(df, columns=columns, max_time=3)
    aligned = life_table(df.assign(date=df["date"].dt.year), columns=columns, max_time=3)
    assert_allclose(rough["net_survival"], aligned["net_survival"], atol=0.02)


def test_years_that_were_rounded_up(colrec):
    """Times that were rounded up give a warning, with the input's count of first-year deaths."""
    with pytest.warns(EstimateWarning, match="nobody dies at 0 and 2,048 die at 1"):
        life_table(colrec.assign(time=np.ceil(colrec["time"])), max_time=3)
