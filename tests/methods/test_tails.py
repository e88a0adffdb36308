"""Limits of age and time, curves that diverge, and what is marked unreliable."""

import re

import numpy as np
import pytest
from helpers import flat_table, patients, quiet
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import netsurv_sk as ns
from netsurv_sk import Clayton, EstimateWarning, Frank, Gaussian, Gumbel
from netsurv_sk._curves.reliability.divergence import _highest_cumulative_hazards
from netsurv_sk._kernels.grid import Grid


def fit(df, copula=None, **options):
    return ns.CopulaPoharPerme("slopop", copula=copula, **options).fit("time", "status", df)


@pytest.mark.parametrize(
    ("copula", "reference"),
    [
        (Frank(0.3), [0.3908, 0.3250]),
        (Clayton(0.3), [0.3954, 0.3157]),
        (Gumbel(0.3), None),
        (Gaussian(0.3), None),
    ],
)
def test_censored_at_95_colrec_has_a_whole_curve(colrec, copula, reference):
    """Censored at 95, the curve runs 22 years and meets the direct figures where there are any."""
    past = (colrec["age"] > 95).sum()
    with pytest.warns(EstimateWarning, match=f"{past} of 5,971 patients were past max_age=95"):
        fitter = fit(colrec, copula, max_age=95)
    assert fitter.survival_function_.iloc[:, 0].between(0, 1.001).all()
    assert fitter.timeline[-1] > 22
    if reference:
        assert_allclose(fitter.predict([5, 10]), reference, atol=1e-4)


def test_limits_equal_censoring_by_hand(colrec):
    """`max_age` and `max_time` give our results for rows that were censored beforehand."""
    df = colrec[colrec["age"] < 85]
    end = np.minimum(85 - df["age"], 8)
    cut = df.assign(time=df["time"].clip(upper=end), status=df["status"] * (df["time"] <= end))
    limits = {"max_age": 85, "max_time": 8}
    assert_allclose(fit(df, **limits).summary_at_times([3, 8]), fit(cut).summary_at_times([3, 8]))
    for test, column in (
        (ns.net_logrank_test, "site"),
        (ns.pairwise_net_logrank_test, "site"),
        (ns.misclassification_test, "told"),
    ):
        ours, theirs = (
            test(
                "time", "status", d.assign(told=d["status"] * (d["stage"] == 3)), column, **options
            )
            for d, options in (
                (df, {"rate_table": "slopop"} | limits),
                (cut, {"rate_table": "slopop"}),
            )
        )
        assert_allclose(ours.test_statistic, theirs.test_statistic)


def test_a_period_in_a_test_is_late_entry(colrec):
    """A test in a period equals our test with the same entries given as a column."""
    days = (np.datetime64("2001-12-31") - colrec["date"]).dt.days / 365.241
    df = colrec.assign(entry=days)[colrec["time"] > days + 1e-9]
    options = {"rate_table": "slopop", "horizon": 9}
    period = ("2002-01-01", "2020-01-01")
    with quiet():
        ours = ns.net_logrank_test("time", "status", colrec, "sex", period=period, **options)
        theirs = ns.net_logrank_test("time", "status", df, "sex", entry="entry", **options)
    assert ours.p_value == pytest.approx(theirs.p_value)


@pytest.mark.parametrize(
    "copula", [Frank(0.3), Clayton(0.3), Clayton(0.6), Gumbel(0.3), Frank(0.6), Frank(0.9)]
)
def test_a_divergence_is_cut_and_its_advice_works(colrec, copula):
    """The curve ends before it rises, the named row has the input's age, and `max_age` helps."""
    df = colrec.set_axis([f"id{i}" for i in range(len(colrec))])
    with pytest.warns(EstimateWarning, match="diverges") as said:
        curve = fit(df, copula).survival_function_.iloc[:, 0].dropna()
    assert curve.loc[1:].max() < 0.7
    assert curve.iloc[-1] < 1.1 * curve.min()
    text = str(said[0].message)
    row, age = re.search(r"row '(\w+)' \(then aged (\d+)", text).groups()
    assert df["age"][row] + curve.index[-1] == pytest.approx(int(age), abs=0.6)
    with quiet():
        censored = fit(df, copula, max_age=int(re.search(r"max_age=(\d+)", text)[1]))
        assert censored.predict(15) < 0.6


def test_the_dominant_rows_have_the_highest_cumulative_hazards_of_those_at_risk(colrec):
    """The rows found are the five with the lowest survival by `RateTable.life`."""
    grid = Grid(cohort := fit(colrec)._curve.cohort, cohort.event_times)
    table = ns.datasets.load_rate_table("slopop")
    for step in 0, 2000, len(grid) - 4:
        left = colrec[colrec["time"] >= grid.times[step]]
        life = table.life(left["age"], left["date"], sex=left["sex"])
        hazard = left["age"] * 0 - np.log(life.sf(grid.times[step]))
        rows, found = _highest_cumulative_hazards(grid, step)
        assert_allclose(found, hazard.nlargest(5))
        assert_allclose(found, hazard.loc[rows])


def test_a_table_sees_a_divergence_that_has_only_begun(colrec):
    """A table at 12.4 years is NaN, as the plot of our whole fit has no estimate at its end."""
    estimator = ns.CopulaPoharPerme("slopop", copula=Frank(0.3))
    row = ns.survival_table(estimator, "time", "status", colrec, times=[12.4]).iloc[0]
    assert np.isnan(row["net_survival"]) and "diverges" in row["reason"]
    assert fit(colrec, Frank(0.3), max_time=12.5).reliable_until_ < 12.4
    with quiet():
        assert (
            "no estimate" in fit(colrec, Frank(0.3)).plot().get_legend().get_texts()[-1].get_text()
        )


@pytest.mark.parametrize("rate", [0.1, 0.125])
@pytest.mark.parametrize("n", [1, 7, 30])
def test_rounding_does_not_move_the_start_of_a_divergence(rate, n):
    """With no deaths and a constant rate, the curve ends at 0.05 / rate, in closed form."""
    df, times = patients([9.0] * n, 0), np.arange(0.005, 9, 0.01)
    with pytest.warns(EstimateWarning, match="diverges"):
        fitter = ns.PoharPermeFitter(flat_table(rate)).fit("time", "status", df, timeline=times)
    # Log survival is rate × time, and is kept until it has risen by 0.05.
    assert (fitter.predict(times).notna() == (times < 0.05 / rate)).all()


def test_an_honest_estimate_above_one_stays():
    """A slow rise above 1 is kept, and equals exp(rate × time)."""
    fitter = ns.PoharPermeFitter(flat_table(0.02)).fit("time", "status", patients([5.0] * 30, 0))
    assert fitter.predict(5) == pytest.approx(np.exp(0.1))
    assert fitter.reliable_until_ == 5


@pytest.mark.parametrize("standardized", [False, True])
def test_reliable_until_is_where_the_table_starts_to_flag(colrec, standardized):
    """`reliable_until_` is the first time that our `survival_table` flags."""
    df, fitter = colrec[colrec["age"] >= 15], ns.PoharPermeFitter("slopop")
    fitter = ns.AgeStandardized(fitter) if standardized else fitter
    with quiet():
        until = fitter.fit("time", "status", df).reliable_until_
    times = np.append(np.linspace(0, until - 0.01, 50), until)
    table = ns.survival_table(fitter, "time", "status", df, times=times)
    assert table["unreliable"].tolist() == [False] * 50 + [True]


@pytest.mark.parametrize(
    "plot", ["plot", "plot_cumulative_hazard", "plot_cumulative_density", "plot_hazard"]
)
def test_plots_dot_the_unreliable_range(colrec, plot):
    """Each plot is dotted from the fit's `reliable_until_`, and scaled to the solid part."""
    fitter = ns.PoharPermeFitter("slopop").fit("time", "status", colrec)
    ax = getattr(fitter, plot)()
    solid, dotted = ax.lines
    assert dotted.get_linestyle() == ":"
    assert dotted.get_xdata()[0] == pytest.approx(fitter.reliable_until_, abs=1.1)
    assert ax.get_ylim()[1] < 1.1 * np.nanmax(np.ma.filled(solid.get_ydata(), np.nan))
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [
        "Pohar Perme",
        "Unreliable",
    ]
    assert re.search("Net|xcess", ax.get_ylabel())


def test_a_band_and_a_tuple_label_are_drawn(colrec):
    """The legend shows the given tuple label, for the curve and for its band."""
    fitter = ns.PoharPermeFitter("slopop", max_time=10).fit(
        "time", "status", colrec, label=("a", 1)
    )
    legend = fitter.plot(band=(1, 10)).get_legend()
    assert [text.get_text() for text in legend.get_texts()] == ["a, 1", "a, 1: 95% band"]
    assert fitter.survival_function_.shape[1] == 1


def test_tests_say_when_a_horizon_is_unreliable(colrec):
    """Both tests warn of the given horizon of 15 years, past colrec's reliable range."""
    df = colrec.assign(cause=colrec["status"] * (colrec["stage"] == 3))
    for test, column in (ns.net_logrank_test, "site"), (ns.misclassification_test, "cause"):
        with pytest.warns(EstimateWarning, match="horizon 15 lies in an unreliable range"):
            test("time", "status", df, column, rate_table="slopop", horizon=[5, 15])


def test_the_smoothed_hazard_and_loglogs_follow_a_weibull():
    """The smoothed hazard and the log-log plot match the simulated Weibull's closed forms."""
    from scipy.stats import weibull_min

    df = ns.datasets.make_cohort(
        100_000, excess=weibull_min(2, scale=5), max_time=6, random_state=0
    )
    fitter = ns.PoharPermeFitter("slopop").fit("time", "status", df, timeline=[1, 2, 4, 6])
    times = np.array([0, 1, 3, 6])
    assert_allclose(fitter.hazard_at_times(times), 2 * times / 25, rtol=0.08, atol=0.003)
    x, y = fitter.plot_loglogs().lines[0].get_data()
    assert_allclose(y, 2 * np.log(x / 5), atol=0.05)
    with pytest.raises(NotImplementedError, match="plot_hazard"):
        fitter.plot_density()


def test_a_life_table_that_diverges_is_cut_too(colrec):
    """A life table of colrec's women ends before it rises, and names a row and a `max_age`."""
    women = colrec[colrec["sex"] == "female"]
    with pytest.warns(EstimateWarning, match="after time 1[12] .*row 2695.*max_age=95"):
        table = ns.LifeTableFitter("slopop").fit("time", "status", women)
    assert table.survival_function_.iloc[2:, 0].max() < 0.7
    assert np.isnan(table.predict(13))


def test_results_from_an_unreliable_range_say_so(colrec):
    """Four results at the given time of 13 years, past colrec's reliable range, all warn."""
    fitter = ns.PoharPermeFitter("slopop").fit("time", "status", colrec)
    other = ns.PoharPermeFitter("slopop").fit(
        "time", "status", ns.datasets.make_cohort(500, random_state=0)
    )
    for call in (
        lambda: ns.compare_survival(fitter, other, [5, 13]),
        lambda: ns.pseudo_observations(fitter, "time", "status", colrec, times=[13]),
        lambda: fitter.confidence_band(1, 13),
    ):
        with pytest.warns(EstimateWarning, match="time 13 lies in the .*unreliable range"):
            call()
    with pytest.warns(EstimateWarning, match="above 1.2 at time 13"):
        assert fitter.conditional_survival([6, 13], 5)["estimate"].isna().tolist() == [False, True]


def test_a_group_may_leave_before_the_others_under_late_entry(colrec):
    """The p-value at 10 years is close to that of our test at 9.9."""
    options = {"rate_table": "slopop", "period": ("1996-01-01", "2003-12-31")}
    with quiet():
        whole, most = ns.net_logrank_test(
            "time", "status", colrec, "sex", horizon=[10, 9.9], **options
        ).p_value
    assert whole == pytest.approx(most, abs=0.02)


def test_yearly_intervals_are_checked_against_monthly_under_a_period(colrec):
    """Yearly intervals are flagged, and monthly ones agree with our Pohar Perme fit."""
    options = {"times": [1], "period": ("2000-01-01", "2001-12-31")}
    yearly, monthly, exact = (
        ns.survival_table(fitter, "time", "status", colrec, **options).iloc[0]
        for fitter in (
            ns.LifeTableFitter("slopop"),
            ns.LifeTableFitter("slopop", breaks=1 / 12),
            ns.PoharPermeFitter("slopop"),
        )
    )
    assert "too wide" in yearly["reason"] and not monthly["unreliable"]
    assert monthly["net_survival"] == pytest.approx(exact["net_survival"], abs=0.002)


def test_times_at_the_middle_of_years_suit_the_life_table(colrec):
    """Pohar Perme warns of mid-year times, and the life table is ours for the exact times."""
    df = colrec.assign(time=np.floor(colrec["time"]) + 0.5)
    with pytest.warns(EstimateWarning, match="middles of years"):
        ns.PoharPermeFitter("slopop", max_time=5).fit("time", "status", df)
    tables = (
        ns.LifeTableFitter("slopop", max_time=5).fit("time", "status", d) for d in (df, colrec)
    )
    assert_allclose(*(table.predict([1, 5]) for table in tables))


def test_the_effective_size_of_a_large_risk_set_under_a_copula():
    """With pooled rows, the size equals Kish's formula over every patient at risk."""
    df, copula = (
        ns.datasets.make_cohort(30_000, max_time=3, whole_days=True, random_state=0),
        Frank(0.4),
    )
    fitter, left = fit(df, copula), df[df["time"] >= 2.001]
    life = ns.datasets.load_rate_table("slopop").life(left["age"], left["date"], sex=left["sex"])
    weights = 1 / copula.cdf(
        np.exp(-fitter.cumulative_hazard_at_times(2.001).item()), life.sf(2.001)
    )
    truth = weights.sum() ** 2 / (weights**2).sum()
    assert fitter.effective_sample_size_at_times(2.001).item() == pytest.approx(truth, rel=1e-6)


def test_the_misclassification_plot_names_its_level_in_full(colrec):
    """The level is the written alpha's: 1 - 0.001 is 99.9%, which must not be rounded to 100%."""
    df = colrec.assign(cause=colrec["status"] * (colrec["stage"] == 3))
    result = ns.misclassification_test(
        "time", "status", df, "cause", rate_table="slopop", horizon=5
    )
    above, _ = result.plot(alpha=0.001, ax=Figure().subplots(2))
    assert above.get_legend().get_texts()[0].get_text() == "99.9% range if causes are right"
