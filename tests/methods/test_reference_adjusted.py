"""Reference-adjusted survival, in its two limits and against its definition."""

import numpy as np
import pandas as pd
import pytest
import slow
from helpers import SLOPOP, awkward_cohort, flat_table, patients, quiet
from lifelines import KaplanMeierFitter
from numpy.testing import assert_allclose

import netsurv_sk as ns
from netsurv_sk import ReferenceAdjustedFitter

TIMES, COLUMNS = [0.7, 2.0, 4.5], {"entry": "entry", "weights": "weight"}
DF = awkward_cohort(80, 1, whole_days=True)
# Other cells than slopop's, and rates on both sides of its own.
OTHER = pd.DataFrame(
    [
        (age, year, sex, (2 if sex == "male" else 0.3) * np.exp(age / 11 - 9.7 - (year > 1990) / 5))
        for age in np.arange(2.5, 100, 5)
        for year in (1900, 2001, 2100)
        for sex in ("male", "female")
    ],
    columns=["age", "year", "sex", "rate"],
)


def fit(reference, df=DF, weights="weight", **options):
    fitter = ReferenceAdjustedFitter("slopop", reference=reference, **options)
    return fitter.fit("time", "status", df, entry="entry", weights=weights)


def test_their_own_table_gives_kaplan_meier_and_the_usual_crude_mortality():
    """With the patients' own table, it is lifelines' Kaplan-Meier and our crude mortality."""
    ours = fit("slopop")
    kaplan_meier = KaplanMeierFitter().fit(
        DF["time"], DF["status"], None, DF["entry"], weights=DF["weight"]
    )
    assert_allclose(ours.predict(TIMES), kaplan_meier.predict(TIMES))
    assert ours.plot().get_ylabel() == "All-cause survival"
    crude = ns.CrudeMortalityFitter("slopop").fit("time", "status", DF, **COLUMNS)
    assert_allclose(
        ours.crude_mortality(TIMES)["estimate"],
        crude.summary_at_times(TIMES)["estimate"],
        atol=2e-5,
    )


def test_a_table_of_zeros_gives_pohar_perme():
    """With a reference of zeros, it is our Pohar Perme fit and nobody dies of other causes."""
    ours, net = (
        fit(flat_table(0.0)),
        ns.PoharPermeFitter("slopop").fit("time", "status", DF, **COLUMNS),
    )
    assert_allclose(ours.summary_at_times(TIMES), net.summary_at_times(TIMES))
    assert_allclose(ours.effective_sample_size_, net.effective_sample_size_)
    crude = ours.crude_mortality([4.5, 0, 99])["estimate"]
    assert_allclose(crude, [1 - net.predict(4.5), 0, np.nan, 0, 0, np.nan], atol=1e-12)


def test_against_the_definition():
    """Survival and the crude probabilities equal the definition, summed here step by step."""
    own, common = slow.People(SLOPOP, DF), slow.People(OTHER, DF)
    survival, other, found = 1.0, 0.0, {}
    for start, end, at_risk, dying in slow.steps(DF, np.append(TIMES, np.arange(0, 4.5, 0.01))):
        p, r = (people.cumulative([start, end]) for people in (own, common))
        w = np.exp(p - r)
        rise = (at_risk @ w[:, 1]) / (at_risk @ w[:, 0])
        other += survival * at_risk @ (w.mean(axis=1) * (r[:, 1] - r[:, 0])) / (at_risk @ w[:, 0])
        survival *= rise * (1 - dying @ w[:, 1] / (at_risk @ w[:, 1]))
        found[end] = survival, other
    survival, other = np.transpose([found[time] for time in TIMES])
    ours = fit(ns.RateTable.from_frame(OTHER))
    assert_allclose(ours.predict(TIMES), survival, rtol=1e-10)
    assert_allclose(
        ours.crude_mortality(TIMES)["estimate"], [*1 - survival - other, *other], atol=2e-5
    )


def test_influence_is_the_derivative_in_the_weights():
    """The influence and the errors equal those from finite differences in the weights."""
    table, df = ns.RateTable.from_frame(OTHER), DF[:25]

    def results(weights):
        fitter = fit(table, df, weights, variance="influence")
        return pd.concat([fitter.summary_at_times(1.0), fitter.crude_mortality(1.0)])

    with quiet():
        steps = 1e-4 * np.eye(len(df))
        derivatives = [
            (results(df["weight"] + h) - results(df["weight"] - h))["estimate"] for h in steps
        ]
    derivatives = np.array(derivatives) / 2e-4
    assert_allclose(fit(table, df).influence_at_times(1.0), derivatives[:, :1], atol=1e-8)
    assert_allclose(
        results("weight")["std_error"], np.sqrt(df["weight"] @ derivatives**2), rtol=1e-5
    )


def test_standardised_and_tabulated():
    """A standardised table equals the weighted mean of our fits to each age band."""
    df = awkward_cohort(400, 0)
    fitter = ns.AgeStandardized(
        ReferenceAdjustedFitter("slopop", reference="survexp_us"), {0: 1, 70: 3}
    )
    table = ns.survival_table(fitter, "time", "status", df, times=3, by="sex", **COLUMNS)
    men = df[df["sex"] == "male"]
    young, old = (fit("survexp_us", band).predict(3) for _, band in men.groupby(men["age"] >= 70))
    assert table["net_survival"][1] == pytest.approx((young + 3 * old) / 4)
    net = ns.AgeStandardized(ns.PoharPermeFitter("slopop"), {0: 1, 70: 3})
    assert_allclose(
        *(f.fit("time", "status", df).predict_net_survival(men, 3) for f in (fitter, net))
    )


def test_the_references_strata():
    """A stratum named by a column equals that stratum selected from the table; a lack is told."""
    expected = fit(ns.datasets.load_rate_table("survexp_usr").select(race="black")).predict(TIMES)
    named = ns.RateTableTransformer("survexp_usr", strata={"race": "group"})
    assert_allclose(fit(named, DF.assign(group="black")).predict(TIMES), expected)
    with pytest.raises(ValueError, match="no column 'race'.*reference table needs it"):
        fit("survexp_usr")
    with pytest.warns(ns.RateTableWarning, match="outside the reference table's years"):
        fit(ns.RateTable.from_frame(SLOPOP.query("year < 1995")))


def test_a_patient_in_two_rows_counts_once_outside_the_references_years():
    """One patient has four years of follow-up, all after the table's end, however it is split."""
    df = patients([1.0, 4.0], 0, entry=[0, 1.0], id=7)
    fitter = ReferenceAdjustedFitter(
        "slopop", reference=ns.RateTable.from_frame(SLOPOP.query("year < 1995"))
    )
    with pytest.warns(ns.RateTableWarning, match=r"4\.0 person-years .* in 1 patients"):
        fitter.fit("time", "status", df, entry="entry", id="id")
