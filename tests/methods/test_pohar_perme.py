"""The Pohar Perme estimator, against R, lifelines, closed forms and the slow implementation."""

import numpy as np
import pandas as pd
import pytest
import slow
from helpers import DAYS, SLOPOP, UNRELIABLE, YEAR, awkward_cohort, flat_table, patients, reference
from lifelines import KaplanMeierFitter, NelsonAalenFitter
from lifelines.plotting import add_at_risk_counts
from lifelines.statistics import survival_difference_at_fixed_point_in_time_test
from lifelines.utils import median_survival_times, restricted_mean_survival_time
from numpy.testing import assert_allclose
from scipy import integrate

import netsurv_sk as ns
from netsurv_sk import PoharPermeFitter
from netsurv_sk.datasets import make_cohort


def fit(df, table="slopop", **options):
    return PoharPermeFitter(table, **options).fit(df["time"], df["status"], df)


def test_colrec_matches_the_direct_figures(colrec):
    """Survival and its error on colrec equal figures from a direct computation."""
    summary = fit(colrec).summary_at_times([1, 5, 10])
    assert_allclose(summary["estimate"], [0.68183, 0.44131, 0.42125], atol=5e-6)
    assert_allclose(
        summary["std_error"] / summary["estimate"], [0.009405, 0.017916, 0.029059], atol=5e-7
    )


def test_colrec_matches_the_julia_papers_first_days(colrec):
    """The first five days equal Table 7 of Alhajal and Laverny's paper on NetSurvival.jl."""
    published = [0.997105, 0.995214, 0.992149, 0.988748, 0.986016]
    # Its daily factor holds jump and population term, which adds their product, 4e-7, each day.
    ours = fit(colrec).predict(np.arange(1, 6) / YEAR) + 4e-7 * np.arange(1, 6)
    assert_allclose(ours, published, atol=1e-6)


@pytest.mark.parametrize(
    ("method", "fitter"),
    [
        ("pohar-perme", ns.PoharPermeFitter),
        ("ederer1", ns.EdererIFitter),
        ("ederer2", ns.EdererIIFitter),
        ("hakulinen", ns.HakulinenFitter),
    ],
)
def test_colrec_matches_r(colrec, method, fitter):
    """Four estimators and their errors on colrec equal R's stored results."""
    r = reference("curves.csv").query("method == @method")
    ours = fitter("slopop").fit("time", "status", colrec).summary_at_times(DAYS)
    # R integrates the population term on a daily grid.
    assert_allclose(ours["estimate"], r["survival"], atol=2e-4)
    assert_allclose(ours["std_error"], r["std_error"], atol=2e-5)


def test_one_old_patient_dominates_the_weights_at_13_years(colrec):
    """The effective size is below the bound set by one patient with 55% of the weight."""
    fitter = fit(colrec)
    assert fitter.effective_sample_size_at_times(13).item() < 1 / 0.55**2
    assert fitter.event_table.loc[13:, "at_risk"].iloc[0] > 1000


def test_no_population_mortality_is_kaplan_meier():
    """With a table of zeros, the results are those of lifelines' Kaplan-Meier."""
    df = awkward_cohort(400, 0, whole_days=True)
    columns = {"entry": df["entry"], "weights": df["weight"], "label": "x"}
    ours = PoharPermeFitter(flat_table(0.0)).fit(df["time"], df["status"], df, **columns)
    km = KaplanMeierFitter().fit(df["time"], df["status"], **columns)
    pd.testing.assert_frame_equal(ours.survival_function_, km.survival_function_, rtol=1e-12)
    pd.testing.assert_frame_equal(ours.event_table, km.event_table, check_dtype=False)
    assert ours.confidence_interval_.columns.equals(km.confidence_interval_.columns)
    assert ours.median_survival_time_ == median_survival_times(ours) == km.median_survival_time_
    assert ours.restricted_mean(4)["estimate"].item() == pytest.approx(
        restricted_mean_survival_time(km, 4)
    )
    assert_allclose(ours.subtract(km), 0, atol=1e-12)


def test_the_exponential_form_is_nelson_aalen():
    """With a table of zeros, the exponential form is lifelines' Nelson-Aalen."""
    df = make_cohort(200, random_state=0)
    hazard = NelsonAalenFitter(nelson_aalen_smoothing=False).fit(df["time"], df["status"])
    ours = fit(df, flat_table(0.0), form="exponential")
    assert_allclose(ours.cumulative_hazard_, hazard.cumulative_hazard_)
    assert_allclose(ours.survival_function_, np.exp(-hazard.cumulative_hazard_))


@UNRELIABLE
def test_the_curve_moves_between_deaths_and_ends_with_follow_up():
    """For two patients and a constant rate, the curve and its area have closed forms."""
    fitter = fit(patients([2.0, 4.0], [1, 0]), flat_table(0.1))
    expected = [1, np.exp(0.1), np.exp(0.2) / 2, np.exp(0.4) / 2, np.nan]
    assert_allclose(fitter.predict([0, 1, 2, 4, 4.001]), expected)
    area = (np.exp(0.2) - 1 + (np.exp(0.3) - np.exp(0.2)) / 2) / 0.1
    mean = fitter.restricted_mean([3, 5])
    assert_allclose(mean["estimate"], [area, np.nan])
    assert mean["std_error"].iloc[0] == pytest.approx((np.exp(0.3) - np.exp(0.2)) / 0.2 / 2)


def test_restricted_mean_is_the_area_under_the_slow_curve():
    """The restricted mean equals a quadrature of the slow implementation's curve."""
    df = awkward_cohort(25, 3, late=False).drop(columns="weight")
    edges = np.unique(np.concatenate([[0, 3], df["time"], slow.People(SLOPOP, df).crossings()]))
    edges = edges[edges <= 3]
    points, weights = np.polynomial.legendre.leggauss(3)
    half = np.diff(edges)[:, None] / 2
    curve = slow.estimate(SLOPOP, df, (edges[:-1, None] + half * (points + 1)).ravel())
    area = curve["survival"] @ (half * weights).ravel()
    assert fit(df).restricted_mean(3)["estimate"].item() == pytest.approx(area, rel=1e-8)


@pytest.mark.usefixtures("uncut")
def test_conditional_survival_is_late_entry(colrec):
    """Survival conditional on one year equals our fit in which everyone enters then."""
    later = colrec[colrec["time"] > 1]
    with pytest.warns(ns.EstimateWarning, match="nobody is at risk before time 1 "):
        landmark = PoharPermeFitter("slopop").fit(
            "time", "status", later, entry=np.ones(len(later))
        )
    assert_allclose(
        fit(colrec).conditional_survival([2, 6], given=1), landmark.summary_at_times([2, 6])
    )
    with pytest.raises(ValueError, match="count from diagnosis"):
        landmark.conditional_survival(1, given=2)


def test_limits_of_the_median_the_hazard_and_the_density(colrec):
    """These limits are transformations of the same fit's limits of survival."""
    fitter = fit(colrec, form="exponential")
    limits = fitter.confidence_interval_
    assert fitter.median_confidence_interval_ == tuple((limits <= 0.5).idxmax())
    assert_allclose(np.exp(-fitter.confidence_interval_cumulative_hazard_), limits.iloc[:, ::-1])
    assert_allclose(1 - fitter.confidence_interval_cumulative_density_, limits.iloc[:, ::-1])
    assert fitter.plot_cumulative_hazard().get_ylim()[1] < 1


def test_the_three_intervals(colrec):
    """The plain, log and log-log limits equal their textbook formulas."""
    s, error = fit(colrec).summary_at_times(5).iloc[0, :2]
    reach = 1.959963984540054 * np.array([-1, 1]) * error
    expected = {
        "plain": s + reach,
        "log": s * np.exp(reach / s),
        "log-log": np.exp(-np.exp(np.log(-np.log(s)) + reach / (s * np.log(s)))),
    }
    for method, limits in expected.items():
        assert_allclose(
            fit(colrec, ci_method=method).confidence_interval_at_times(5).iloc[0], limits
        )


@UNRELIABLE
@pytest.mark.parametrize("ci_method", ["log", "log-log", "plain"])
@pytest.mark.parametrize(
    ("time", "status", "last"),
    [
        ([0.0], [0], 1),
        ([0.0, 0.0], [1, 0], 0.5),
        ([3.0], [0], np.exp(0.3)),
        ([3.0], [1], 0),
        ([1.0, 2.0, 2.0], [1, 1, 1], 0),
        ([0.0, 1.0, 9.0], [0, 0, 0], np.exp(0.9)),
    ],
)
@pytest.mark.usefixtures("uncut")
def test_the_smallest_cohorts(time, status, last, ci_method):
    """With one to three patients, the last value has a closed form and the limits are finite."""
    fitter = fit(patients(time, status), flat_table(0.1), ci_method=ci_method)
    assert fitter.survival_function_.iloc[-1, 0] == pytest.approx(last)
    assert np.isfinite(fitter.confidence_interval_).all(axis=None)
    assert np.isfinite(fitter.restricted_mean(max(time))).all(axis=None)


@pytest.mark.usefixtures("uncut")
def test_the_median_is_the_first_crossing_of_a_curve_that_rises_again():
    """The median is the time of the input's two deaths, though the curve later passes 1."""
    fitter = fit(patients([1.0, 1.0, 20.0], [1, 1, 0]), flat_table(0.1))
    assert fitter.predict(20) > 1
    assert (fitter.median_survival_time_, fitter.percentile(0.2)) == (1, np.inf)
    assert fitter.conditional_time_to_event_.iloc[:, 0].tolist() == [1, np.inf, np.inf]


def test_times_that_differ_by_rounding_are_one_time_of_the_timeline():
    """0.3 and 0.1 + 0.2 are tied, so the timeline has the input's two distinct times."""
    fitter = fit(patients([0.3, 0.1 + 0.2, 1.7], [1, 1, 0]), flat_table(0.0))
    assert fitter.timeline.tolist() == [0, 0.3, 1.7]


def test_a_death_on_the_horizon_survives_a_change_of_units():
    """A death one rounding error after time 3 counts at 3, and leaves one patient of two."""
    df = patients([np.nextafter(3, 4), 5.0], [1, 0])
    assert fit(df, flat_table(0.0)).predict(3) == 0.5


@pytest.mark.usefixtures("uncut")
def test_the_death_of_a_patient_with_nearly_all_the_weight_leaves_the_rest():
    """Survival is a half, in closed form, although 1 - jump would round to 0."""
    rates = pd.DataFrame({"age": [0, 80], "year": 2000, "rate": [0.0, 100.0]})
    fitter = fit(patients([0.5, 0.6], [1, 0], age=[90, 20]), ns.RateTable.from_frame(rates))
    assert fitter.predict(0.6) == pytest.approx(0.5, rel=1e-12)


def test_a_gap_in_the_risk_set_is_reported():
    """The warning gives the input's gap, and the closed form leaves that gap out."""
    df = patients([1.0, 5.0], [0, 0], entry=[0, 3.0])
    with pytest.warns(ns.EstimateWarning, match="between times 1 and 3"):
        fitter = PoharPermeFitter(flat_table(0.1)).fit("time", "status", df, entry="entry")
    assert fitter.predict(5) == pytest.approx(np.exp(0.3))


@UNRELIABLE
def test_a_curve_that_dies_out_before_others_enter_is_reported_and_can_be_conditioned():
    """The curve is flagged, but survival conditional on a later time has its closed form."""
    df = patients([1.0, 3, 5], [1, 1, 0], entry=[0, 1.0, 1.0])
    with pytest.warns(ns.EstimateWarning, match="Everyone at risk at time 1 dies"):
        fitter = PoharPermeFitter(flat_table(0.1)).fit("time", "status", df, entry="entry")
    assert fitter.conditional_survival(5, given=1)["estimate"].item() == pytest.approx(
        np.exp(0.4) / 2
    )
    for given, flagged in (None, True), (1, False):
        table = ns.survival_table(
            fitter, "time", "status", df, times=2, entry="entry", given=given, min_size=1
        )
        assert table["unreliable"].item() == flagged


@UNRELIABLE
def test_the_robust_variance_given_a_time_after_the_curve_dies_out():
    """One of two dies, so the jackknife's variance of survival is the binomial 1 / 8 (× e^0.8)."""
    df = patients([1.0, 3, 5], [1, 1, 0], entry=[0, 1.0, 1.0])
    fitter = PoharPermeFitter(flat_table(0.1), variance="influence")
    with pytest.warns(ns.EstimateWarning, match="Everyone at risk at time 1 dies"):
        fitter.fit("time", "status", df, entry="entry")
    std_error = fitter.conditional_survival(5, given=1)["std_error"].item()
    assert std_error == pytest.approx(np.exp(0.4) / np.sqrt(8))


def test_a_warning_past_the_timeline_comes_when_it_is_needed():
    """The input's gap is reported when a time after it is asked for, and not at the fit."""
    df = patients([1.0, 5.0], [0, 0], entry=[0, 3.0])
    fitter = PoharPermeFitter("slopop").fit("time", "status", df, entry="entry", timeline=[0.5])
    with pytest.warns(ns.EstimateWarning, match="between times 1 and 3"):
        fitter.predict(4)


def test_intervals_cover():
    """In 300 simulated cohorts, 95% of the intervals hold the true values."""
    truth = np.array(
        [np.exp(-0.5), np.exp(-0.4), integrate.quad(lambda t: np.exp(-t / 10), 0, 5)[0]]
    )
    covered = []
    for seed in range(300):
        fitter = fit(make_cohort(400, max_time=5, random_state=seed))
        rows = [
            fitter.summary_at_times(5),
            fitter.conditional_survival(5, 1),
            fitter.restricted_mean(5),
        ]
        limits = pd.concat(rows)
        covered.append((limits["lower"] < truth) & (truth < limits["upper"]))
    # Three standard errors of a share of 300.
    assert_allclose(np.mean(covered, axis=0), 0.95, atol=0.038)


def test_the_default_plot_is_readable_and_shares_an_axis_with_lifelines(colrec):
    """Huge limits do not widen the axis, and the numbers at risk are lifelines'."""
    ours, km = fit(colrec), KaplanMeierFitter().fit(colrec["time"], colrec["status"])
    assert ours.confidence_interval_.max(axis=None) > 2
    ax = km.plot_survival_function(ax=ours.plot())
    add_at_risk_counts(ours, km, ax=ax)
    assert 1 < ax.get_ylim()[1] < 1.3
    counts = ax.figure.axes[1].get_xticklabels()[1].get_text().split()
    assert counts[:3] == counts[3:]


def test_plot_options(colrec):
    """The plot has the range, limits, label and colour that were given."""
    ax = fit(colrec).plot(loc=slice(0, 5), color="red", label="x", show_censors=True, ylim=(0.3, 1))
    assert ax.get_ylim() == (0.3, 1)
    assert ax.lines[-1].get_xdata().max() <= 5
    assert (ax.lines[-1].get_label(), ax.lines[-1].get_color()) == ("x", "red")


@pytest.mark.usefixtures("uncut")
def test_lifelines_fixed_time_test_reads_our_variance(colrec):
    """lifelines' statistic equals its formula, applied to our estimates and errors."""
    a, b = (fit(part) for _, part in colrec.groupby("sex", observed=True))
    time = np.intersect1d(a.timeline, b.timeline)[300]
    (s1, e1), (s2, e2) = (f.summary_at_times(time).iloc[0, :2] for f in (a, b))
    variance = (e1 / s1 / np.log(s1)) ** 2 + (e2 / s2 / np.log(s2)) ** 2
    result = survival_difference_at_fixed_point_in_time_test(time, a, b)
    assert result.test_statistic == pytest.approx(np.log(np.log(s1) / np.log(s2)) ** 2 / variance)
