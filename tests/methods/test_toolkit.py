"""Hakulinen's options, crude mortality, expected survival and the cause of death."""

import numpy as np
import pytest
import slow
from helpers import DAYS, SLOPOP, YEAR, awkward_cohort, flat_table, patients, reference, repeated
from lifelines import AalenJohansenFitter, KaplanMeierFitter
from numpy.testing import assert_allclose

import netsurv_sk as ns
from netsurv_sk.datasets import make_cohort


def test_hakulinen_with_a_distant_closing_date_and_no_censoring_is_ederer_i():
    """Hakulinen then equals our Ederer I, and a closing date within follow-up is refused."""
    df = make_cohort(200, censoring=None, max_time=8, random_state=0)
    distant = ns.HakulinenFitter("slopop", closing_date="2100-12-31").fit("time", "status", df)
    assert_allclose(
        distant.predict([3, 8]),
        ns.EdererIFitter("slopop").fit("time", "status", df).predict([3, 8]),
    )
    with pytest.raises(ValueError, match="followed past closing_date"):
        ns.HakulinenFitter("slopop", closing_date="2005-12-31").fit("time", "status", df)


@pytest.mark.parametrize("fitter", [ns.EdererIFitter, ns.EdererIIFitter, ns.HakulinenFitter])
def test_relative_survival_is_observed_over_expected(colrec, fitter):
    """Observed survival is lifelines' Kaplan-Meier, and the estimate is that over expected."""
    fitted, times = fitter("slopop").fit("time", "status", colrec), [0.7, 5, 12]
    km = KaplanMeierFitter().fit(colrec["time"], colrec["status"]).predict(times)
    assert_allclose(fitted.observed_survival_at_times(times), km)
    assert_allclose(km / fitted.expected_survival_at_times(times), fitted.predict(times))
    labels = fitted.plot_with_expected(label="Net").get_legend_handles_labels()[1]
    assert labels == ["Net", "Expected", "Observed"]


def test_crude_mortality_matches_r(colrec):
    """The crude probabilities, their errors and the years lost equal R's stored results."""
    r, crude = (
        reference("crude.csv"),
        ns.CrudeMortalityFitter("slopop").fit("time", "status", colrec),
    )
    summary = crude.summary_at_times(DAYS)
    assert_allclose(summary["estimate"], r["probability"], atol=2e-4)
    assert_allclose(summary["std_error"], r["std_error"], atol=2e-5)
    # R's area takes each day at its end, so every death loses a day too many; see the next test.
    whole_days = crude.cumulative_density_at_times(np.arange(1, 3653) / YEAR).sum() / YEAR
    assert_allclose(whole_days, r["years_lost_by_3652"].unique(), atol=2e-4)


def test_years_lost_in_closed_form():
    """For two patients and a constant rate, the years lost have a closed form."""
    crude = ns.CrudeMortalityFitter(flat_table(0.1)).fit(
        "time", "status", patients([1.0, 3.0], [1, 0])
    )
    other = 0.05 + 0.1 * 2 + 0.05 * 2  # M_P is 0.1 t, and then rises half as fast
    assert_allclose(crude.years_lost(3), [[0.5 * 2 - other, other]])


@pytest.mark.parametrize(
    "estimator",
    [
        None,
        ns.PoharPermeFitter(),
        ns.HakulinenFitter(),
        ns.CopulaPoharPerme(copula=ns.Frank(-0.3)),
    ],
    ids=repr,
)
def test_the_two_parts_sum_to_one_less_kaplan_meier(colrec, estimator):
    """With any estimator, the two probabilities add up to lifelines' all-cause mortality."""
    crude = ns.CrudeMortalityFitter("slopop", estimator=estimator).fit("time", "status", colrec)
    km = KaplanMeierFitter().fit(colrec["time"], colrec["status"])
    assert_allclose(
        crude.cumulative_density_.sum(axis=1), km.cumulative_density_.iloc[:, 0], atol=1e-12
    )


@pytest.mark.parametrize("copula", [ns.Independence(), ns.Frank(0.5), ns.Gumbel(0.3)], ids=repr)
def test_under_a_copula_against_the_slow_solver(copula):
    """Crude mortality, the test's Z and weighted Kaplan-Meier equal the slow implementation's."""
    df, times = awkward_cohort(80, 7, copula=copula, max_time=3.5), [1.5, 3.0]
    columns = {"entry": "entry", "weights": "weight"}
    steps = slow.generalised(SLOPOP, df, times, copula)

    alive = (1 - steps["all_cause"]).cumprod().shift(fill_value=1)
    disease = (
        alive * (steps["share"] * steps["jump"] - steps["mean_share"] * steps["population_term"])
    ).cumsum()
    crude = ns.CrudeMortalityFitter("slopop", estimator=ns.CopulaPoharPerme(copula=copula))
    crude.fit("time", "status", df, timeline=times, **columns)
    assert_allclose(crude.cumulative_density_["disease"], disease.loc[times], atol=1e-4)

    test = ns.misclassification_test(
        "time", "status", df, "cause", rate_table="slopop", copula=copula, horizon=times, **columns
    )
    z, variance = (
        (steps["other"] - steps["population_term"]).cumsum(),
        steps["other_variance"].cumsum(),
    )
    assert_allclose(test.z, z.loc[times], atol=1e-4)
    assert_allclose(test.test_statistic, (z**2 / variance).loc[times], atol=1e-2)

    weighted = ns.WeightedKaplanMeierFitter("slopop", copula=copula)
    weighted.fit("time", "status", df, cause="cause", timeline=times, **columns)
    truth = slow.generalised(SLOPOP, df, times, copula, cause=True).loc[times]
    assert_allclose(weighted.predict(times), truth["survival"], atol=1e-4)


def test_crude_mortality_under_the_true_copula_recovers_the_true_causes():
    """The crude probabilities match the shares of the simulated causes of death."""
    copula = ns.Frank(0.6)
    df = make_cohort(
        60_000, age=(60, 80), copula=copula, censoring=None, max_time=8, random_state=0
    )
    crude = ns.CrudeMortalityFitter("slopop", estimator=ns.CopulaPoharPerme(copula=copula))
    model = ns.ParametricNetSurvival("exponential", copula, "slopop").fit("time", "status", df)
    for summary in (
        crude.fit("time", "status", df).summary_at_times(8),
        model.crude_mortality(8, df[:3000]),
    ):
        shares = [df["cause"].mean(), df["status"].mean() - df["cause"].mean()]
        assert_allclose(summary["estimate"], shares, atol=0.008)


def test_with_known_causes_crude_mortality_is_aalen_johansen():
    """With reported causes, the estimate and its variance are lifelines' Aalen-Johansen."""
    df = make_cohort(300, random_state=0, censoring=5, max_time=100)
    crude = ns.CrudeMortalityFitter(flat_table(0.0), estimator=ns.WeightedKaplanMeierFitter())
    crude.fit("time", "status", df, cause="cause")
    theirs = AalenJohansenFitter().fit(df["time"], df["status"] * (2 - df["cause"]), 1)
    assert crude.predict(5)["disease"] == pytest.approx(theirs.predict(5))
    assert crude.summary_at_times(5)["std_error"].iloc[0] ** 2 == pytest.approx(
        theirs.variance_.asof(5), rel=0.02
    )


def test_crude_mortality_refuses_what_it_cannot_use(colrec):
    """A model, another rate table and a bootstrap are each refused, with the reason."""
    for estimator, message in [
        (ns.ParametricNetSurvival(), "non-parametric"),
        (ns.PoharPermeFitter("survexp_us"), "different rate tables"),
        (ns.CopulaPoharPerme(variance="bootstrap"), "own variance"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            ns.CrudeMortalityFitter("slopop", estimator=estimator).fit("time", "status", colrec)


def test_sample_size_and_life_expectancy_match_nessie(colrec):
    """Expected sample sizes and life expectancy equal the stored results of R's `nessie`."""
    r = reference("nessie.csv").set_index("sex").sort_index()
    sizes = ns.expected_sample_size(colrec, [0, 1, 5, 10], rate_table="slopop", groups="sex")
    assert_allclose(sizes.T, r.iloc[:, :4], rtol=2e-4)
    life = ns.life_expectancy(colrec, rate_table="slopop", groups=colrec["sex"])
    assert_allclose(life["life_expectancy"], r["life_expectancy"], rtol=2e-4)


def test_sample_size_takes_weights_units_and_any_order():
    """Sizes equal the slow implementation's, and life expectancy that of repeated rows."""
    df = awkward_cohort(50, 0)
    rates = ns.RateTableTransformer("slopop", time_unit="months")
    ours = ns.expected_sample_size(df, [120, 6], rate_table=rates, weights="weight")["all"]
    assert_allclose(ours, df["weight"] @ np.exp(-slow.People(SLOPOP, df).cumulative([10, 0.5])))
    in_years = ns.life_expectancy(repeated(df), rate_table="slopop")
    assert_allclose(ns.life_expectancy(df, rate_table=rates, weights="weight"), 12 * in_years)


def misclassification(df, cause="reported_cause", **options):
    return ns.misclassification_test("time", "status", df, cause, rate_table="slopop", **options)


def test_z_is_the_gap_between_the_two_estimators():
    """Z is our Pohar Perme cumulative hazard less our weighted Kaplan-Meier one."""
    df = make_cohort(3000, misreported_other=0.5, random_state=0)
    result = misclassification(df, horizon=10)
    plain = ns.PoharPermeFitter("slopop").fit("time", "status", df)
    reported = ns.WeightedKaplanMeierFitter("slopop").fit(
        "time", "status", df, cause="reported_cause"
    )
    gap = plain.cumulative_hazard_at_times(10) - reported.cumulative_hazard_at_times(10)
    assert result.z == pytest.approx(gap.item())
    assert (result.p_value < 1e-3, result.direction[:5]) == (True, "fewer")
    assert result.process["p"].iloc[-1] == result.p_value
    assert result.plot()[1].get_yscale() == "log"


def test_missing_causes():
    """Survivors may lack a cause, with the same p-value; other faulty causes are reported."""
    df = make_cohort(300, random_state=0)
    survivors_blank = df["cause"].where(df["status"] == 1)
    assert misclassification(df, survivors_blank).p_value == misclassification(df).p_value
    with pytest.raises(ValueError, match="missing for a death"):
        misclassification(df, df["cause"].where(df["cause"]))
    with pytest.raises(ValueError, match="reports a death for a survivor"):
        misclassification(df, np.ones(300))
    with pytest.raises(ValueError, match="undefined: no death"):
        misclassification(df, df["status"])
    with pytest.warns(ns.EstimateWarning, match="undefined"):
        assert np.isnan(misclassification(df, horizon=[1e-5, 5]).p_value).tolist() == [True, False]
    with pytest.raises(ValueError, match="needs `cause=`"):
        ns.WeightedKaplanMeierFitter("slopop").fit("time", "status", df)


def test_misreporting_rates():
    """The simulated causes are misreported at the rates that were asked for."""
    df = make_cohort(40_000, misreported_disease=0.1, misreported_other=0.3, random_state=0)
    wrong = (df["cause"] != df["reported_cause"]).groupby([df["status"], df["cause"]]).mean()
    assert_allclose(wrong, [0, 0.3, 0.1], atol=0.02)
