"""What a registry publishes: suppression, standards, crude limits, trends and funnels."""

import numpy as np
import pandas as pd
import pytest
from helpers import awkward_cohort, flat_table, patients, quiet
from numpy.testing import assert_allclose
from scipy import stats

import netsurv_sk as ns
from netsurv_sk import AgeStandardized, EstimateWarning, PoharPermeFitter
from netsurv_sk.datasets import make_cohort

NET = ["net_survival", "std_error", "lower", "upper"]
CAUSES = ["crude_disease", "crude_other"]
PLAIN, DEPENDENT = PoharPermeFitter("slopop"), ns.CopulaPoharPerme("slopop", copula=ns.Frank(0.3))
INTERVALS, BANDS = ns.LifeTableFitter("slopop"), {50: 0.3, 70: 0.7}
CELLS = pd.Series(
    [1.0, 2, 3, 4], pd.MultiIndex.from_product([[50, 70], ["F", "M"]], names=["age", "sex"])
)
LATE = {"entry": "entry", "weights": "weight"}


def table(df, estimator=PLAIN, **options):
    return ns.survival_table(estimator, "time", "status", df, **options)


def test_suppression_hides_small_counts_and_groups_and_nothing_else():
    """A suppressed table equals our full one, but for small counts and small groups."""
    df = awkward_cohort(150, 0).assign(site=["rare"] * 2 + ["common"] * 148)
    options = {"times": [0.05, 2, 5.9], "by": "site", "crude": True, "min_size": 100} | LATE
    full, hidden = table(df, **options), table(df, suppress=12, **options)
    rare, counts = full["site"] == "rare", ["patients", "deaths", "at_risk"]
    assert hidden[rare].select_dtypes("number").drop(columns="time").isna().all(axis=None)
    assert set(hidden["reason"][rare]) == {"Suppressed: fewer than 12 patients."}
    small = (full[counts] > 0) & (full[counts] < 12)
    assert small["deaths"][0]
    assert_allclose(hidden[counts][~rare], full[counts].mask(small)[~rare])
    assert_allclose(hidden[[*NET, *CAUSES]][~rare], full[[*NET, *CAUSES]][~rare])
    assert hidden["unreliable"][~rare].equals(full["unreliable"][~rare])
    assert (hidden["reason"][0], hidden["reason"][2]) == (
        "Suppressed: counts under 12.",
        "Few at risk.",
    )
    assert full["reason"][2] == f"Few at risk ({full['at_risk'][2]})."


def test_a_conditional_estimate_of_few_survivors_is_hidden():
    """A conditional estimate is hidden if only three of the input's patients reach its start."""
    df = patients([1.0] * 20 + [3, 4, 5], 1).assign(time=lambda d: d["time"] + d.index / 97)
    assert table(df, times=3.5, given=2, suppress=5)[NET].isna().all(axis=None)


@pytest.mark.parametrize("method", ["traditional", "individual"])
@pytest.mark.parametrize(
    ("sizes", "wider", "said"),
    [
        (
            [0, 2, 9, 9, 9],
            {15: 0.42, 65: 0.29, 75: 0.29},
            "15-44, 45-54 and 55-64 are joined as 15-64",
        ),
        (
            [9, 9, 2, 4, 9],
            {15: 0.07, 45: 0.12, 55: 0.52, 75: 0.29},
            "55-64 and 65-74 are joined as 55-74",
        ),
        (
            [9, 4, 2, 9, 3],
            {15: 0.07, 45: 0.35, 65: 0.29, 75: 0.29},
            "45-54 and 55-64 are joined as 45-64",
        ),
    ],
)
def test_a_small_band_joins_its_smaller_neighbour(method, sizes, wider, said):
    """Merging bands equals our estimate under a standard with the wider bands, and is reported."""
    age = np.repeat([30, 50, 60, 70, 80], sizes)
    df = patients(np.resize([0.53, 3.1, 0.71], len(age)), 1, age=age)
    merging = AgeStandardized(DEPENDENT, method=method, merge_below=3)
    row = table(df, merging, times=0.8, min_size=0)
    assert_allclose(row[NET], table(df, AgeStandardized(DEPENDENT, wider, method), times=0.8)[NET])
    assert row["reason"].item() == f"The age bands {said}."
    assert not row["unreliable"].item()
    with pytest.warns(EstimateWarning, match=said):
        merging.fit("time", "status", df, timeline=[0.8])


def test_merging_does_not_depend_on_the_times_asked_for():
    """A band that is just large enough in the input is not merged at an early time."""
    df = awkward_cohort(200, 0)
    merging = AgeStandardized(PLAIN, BANDS, merge_below=(df["age"] >= 70).sum())
    assert "joined" not in table(df, merging, times=0.1, entry="entry")["reason"].item()


@pytest.mark.parametrize("inner", [DEPENDENT, INTERVALS])
def test_a_standard_over_several_columns_weights_each_cells_own_fit(inner):
    """The estimate and its error are the weighted sums over our fits to each cell."""
    df, options = awkward_cohort(600, 0), {"times": [1, 3]} | LATE
    with quiet():
        cells = table(df.assign(old=df["age"] >= 70), inner, by=["old", "sex"], **options)
        ours = table(df, AgeStandardized(inner, CELLS.swaplevel()[::-1]), **options)
    shares, (value, error) = CELLS.to_numpy() / 10, cells[NET[:2]].to_numpy().T.reshape(2, 4, 2)
    assert_allclose(ours[NET[:2]].T, [shares @ value, np.sqrt(shares**2 @ error**2)])


def test_a_standard_of_stage_alone_is_not_read_as_ages(colrec):
    """Individual standardisation by stage equals our fit with the same sampling weights."""
    standard, df = colrec.value_counts(["stage"]), colrec[::5]
    weight = (colrec["stage"].value_counts() / df["stage"].value_counts())[df["stage"]].to_numpy()
    ours = table(df, AgeStandardized(PLAIN, standard, "individual"), times=2)
    assert_allclose(ours[NET[0]], table(df, times=2, sampling_weights=weight)[NET[0]])


@pytest.mark.parametrize(
    ("standard", "message"),
    [
        (CELLS.replace(2, -2), "cell age = 50, sex = M has a weight that is negative"),
        (CELLS.replace(3, np.nan), "cell age = 70, sex = F has a missing weight"),
        (CELLS.drop((70, "M")), r"age band 70\+ \(sex = M\), but the standard has no such cell"),
        (CELLS.rename({"M": "1"}), r"\(sex = male\), but the standard has no such cell"),
        (CELLS.rename({"M": "women"}), "age = 50, sex = women is given twice"),
        (pd.concat([CELLS, CELLS[:1].rename({"F": "X"})]), "for sex = X, but no patient"),
        (CELLS.rename({70: "70+"}), r"age = 70\+, sex = F has no age"),
        (CELLS.rename_axis(["age", "gender"]), "no column 'gender'"),
        (CELLS.rename_axis([None, None]), "a name for each level"),
        ({50: 1.5, 70: -0.5}, "cell age = 70 has a weight that is negative"),
    ],
)
def test_a_bad_standard_is_refused_by_its_cell(standard, message):
    """Each fault in the input's standard is refused, with the cell or level that has it."""
    with pytest.raises(ValueError, match=message):
        table(awkward_cohort(60, 0), AgeStandardized(PLAIN, standard), times=1)


def test_a_standard_may_call_its_ages_as_the_data_do():
    """A standard indexed by the data's name for age gives our table under the usual name."""
    df, fitter = awkward_cohort(60, 0), PoharPermeFitter(ns.RateTableTransformer("slopop", age="a"))
    named = AgeStandardized(fitter, pd.Series(BANDS).rename_axis("a"))
    ours = table(df.rename(columns={"age": "a"}), named, times=1)
    assert ours.equals(table(df, AgeStandardized(PLAIN, BANDS), times=1))


def test_a_patient_cannot_change_cell():
    """A patient whose rows lie in two cells of the standard is refused, with the row."""
    df = patients([1.0, 2.5], 0, entry=[0, 1], id=1, stage=["a", "b"])
    standard = pd.Series({"a": 1, "b": 1}).rename_axis("stage")
    with pytest.raises(ValueError, match="changes its cell of the standard in row 1"):
        table(df, AgeStandardized(PLAIN, standard), times=1, entry="entry", id="id")


def test_small_samples_get_welch_and_satterthwaites_limits():
    """The limits are SciPy's t interval, at the closed form of the degrees of freedom."""
    df = make_cohort(90, age=(50, 80), random_state=0)
    bands = table(df.assign(old=df["age"] >= 70), times=4, by="old")
    terms = (np.array([0.3, 0.7]) * bands["std_error"]) ** 2
    freedom = terms.sum() ** 2 / (terms**2 / (bands["effective_size"] - 1)).sum()
    for variance in "plug-in", "influence":
        inner = PoharPermeFitter("slopop", 0.1, ci_method="plain", variance=variance)
        plain, small = (
            table(df, AgeStandardized(inner, BANDS, small_sample=on), times=4)
            for on in (False, True)
        )
        assert small[NET[:2]].equals(plain[NET[:2]])
        expected = stats.t.interval(0.9, freedom, *plain[NET[:2]].iloc[0])
        assert_allclose(small[NET[2:]].iloc[0], expected)
    with pytest.raises(ValueError, match="traditional method alone"):
        table(df, AgeStandardized(PLAIN, BANDS, "individual", small_sample=True), times=4)


def test_a_conditional_life_table_keeps_its_log_log_limits():
    """The limits of conditional survival follow the closed form on the log(-log) scale."""
    df, fitter = make_cohort(300, random_state=0), ns.LifeTableFitter(flat_table(0.0))
    net, error, *limits = table(df, fitter, times=4, given=1)[NET].iloc[0]
    reach = stats.norm.ppf(0.975) * error / (net * np.log(net))
    assert_allclose(limits, net ** np.exp([-reach, reach]))


def crude_errors(result):
    uppers = result[[f"{cause}_upper" for cause in CAUSES]].to_numpy()
    return (uppers - result[CAUSES].to_numpy()) / stats.norm.ppf(0.975)


@pytest.mark.parametrize("inner", [None, ns.EdererIIFitter(variance="influence"), DEPENDENT])
def test_crude_limits_are_those_of_the_crude_fitter(inner):
    """A table's crude limits equal those of our crude fitter."""
    df = awkward_cohort(200, 0)
    fitter = ns.CrudeMortalityFitter("slopop", estimator=inner).fit("time", "status", df, **LATE)
    estimator = PLAIN if inner is None else inner.set_params(rate_table="slopop")
    ours = table(df, estimator, times=[1, 3], crude=True, **LATE).filter(regex="crude.*_(lo|up)")
    assert_allclose(ours, fitter.confidence_interval_at_times([1, 3]), rtol=1e-4)


@pytest.mark.parametrize(
    "estimator",
    [
        INTERVALS,
        AgeStandardized(INTERVALS, BANDS),
        AgeStandardized(DEPENDENT, BANDS, "individual"),
        AgeStandardized(ns.ReferenceAdjustedFitter("slopop", reference="survexp_us"), BANDS),
    ],
)
def test_crude_errors_are_the_derivatives_in_the_clusters_weights(estimator):
    """The crude standard errors equal those from finite differences of our estimates."""
    df = make_cohort(120, age=(55, 85), excess=3, random_state=0)
    cluster, step = np.arange(120) % 3, 1e-4
    options = {"times": [1, 2], "crude": True, "cluster": cluster}
    with quiet():
        ours, *moved = (
            table(df, estimator, sampling_weights=1 + step * (cluster == k), **options)
            for k in range(-1, 3)
        )
    slopes = np.array([(each[CAUSES] - ours[CAUSES]) / step for each in moved])
    assert_allclose(crude_errors(ours), np.sqrt((slopes**2).sum(axis=0)), rtol=5e-3)


def test_with_no_other_deaths_a_life_tables_crude_error_is_greenwoods():
    """With population rates of 0, the disease's error is Greenwood's closed form."""
    df = make_cohort(300, random_state=0)
    rows = ns.LifeTableFitter(flat_table(0.0), max_time=5).fit("time", "status", df).life_table_
    size, deaths = rows["effective_at_risk"], rows["deaths"]
    greenwood = (1 - deaths / size).cumprod() * (deaths / size / (size - deaths)).cumsum() ** 0.5
    assert_allclose(crude_errors(rows).T, [greenwood, 0 * greenwood], atol=1e-12)


def test_with_no_deaths_the_crude_limit_is_the_exact_binomial_one():
    """With no deaths, the disease's upper limit is SciPy's exact binomial one."""
    row = table(patients([2.5] * 20, 0), PoharPermeFitter(flat_table(0.0)), times=1, crude=True)
    assert_allclose(row["crude_disease_upper"], stats.binomtest(0, 20).proportion_ci().high)


def test_a_trend_is_each_periods_patients_and_then_a_period_analysis(colrec):
    """Each period's rows equal our separate table, and the plot draws those rows."""
    df, options = colrec[::4], {"times": [1, 5], "by": "sex"}
    trend, year = table(df, DEPENDENT, trend=3, **options), df["date"].dt.year
    for name, approach, expected in [
        ("1994", "cohort", table(df[year == 1994], DEPENDENT, **options)),
        ("1995-1997", "cohort", table(df[year.between(1995, 1997)], DEPENDENT, **options)),
        (
            "1998-2000",
            "period",
            table(df, DEPENDENT, period=("1998-01-01", "2000-12-31"), **options),
        ),
    ]:
        rows = trend[trend["period"] == name].reset_index(drop=True)
        assert set(rows["approach"]) == {approach}
        pd.testing.assert_frame_equal(rows[list(expected)], expected)

    ax = ns.plot_survival_table(trend[::-1], over="period")
    lines = {line.get_label(): line.get_ydata() for line in ax.lines}
    assert_allclose(lines["male, 5 years"], trend.query("sex == 'male' and time == 5")[NET[0]])
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ["1994", "1995-1997", "1998-2000"]
    assert "Period analysis" in [text.get_text() for text in ax.get_legend().texts]
    with pytest.raises(ValueError, match="not grouped by 'site'"):
        ns.plot_survival_table(trend, over="site")


def test_a_trend_says_what_it_leaves_out(colrec):
    """A trend warns of earlier patients and of no period analysis, and refuses bad periods."""
    with pytest.warns(ns.NetSurvivalWarning, match="diagnosed before 1996"):
        assert table(colrec, times=1, trend=[1996, 1999])["period"][0] == "1996-1998"
    with pytest.warns(ns.NetSurvivalWarning, match="cannot take a period analysis"):
        rows = table(colrec, ns.EdererIFitter("slopop"), times=1, trend=4)
    assert (set(rows["approach"]), rows["patients"].sum()) == ({"cohort"}, len(colrec))
    for bad in 0, 2.5, [1998, 1994], "5", []:
        with pytest.raises(ValueError, match="one width in whole years"):
            table(colrec, times=1, trend=bad)
    with pytest.raises(ValueError, match="leave out `period`"):
        table(colrec, times=1, trend=3, period=("1998-01-01", "2000-12-31"))


def test_with_no_other_deaths_a_funnel_is_the_binomial_one():
    """With population rates of 0, the precisions and limits follow the binomial closed form."""
    sizes, deaths = np.array([400, 900, 1600, 100, 20, 2]), np.array([80, 140, 360, 45, 0, 1])
    rows = [(u, 1, 0.53, d) for u, d in enumerate(deaths)]
    rows += [(u, 0, 2.1, n) for u, n in enumerate(sizes - deaths)]
    unit, status, time, weight = np.transpose(rows)
    df = patients(time, status, unit=np.array(list("abcdef"))[unit.astype(int)], weight=weight)
    fitter = PoharPermeFitter(flat_table(0.0), variance="influence")
    units = table(df, fitter, times=1, by="unit", weights="weight", suppress=5)
    sizes, deaths = sizes[:-1], deaths[:-1]
    whole = 1 - deaths.sum() / sizes.sum()
    with pytest.warns(EstimateWarning, match="no point, for 'unit = f'"):
        ax = ns.plot_funnel(units, 1)
    variance = whole * (1 - whole) * (1 / sizes - 1 / sizes.sum())
    assert_allclose(ax.collections[0].get_offsets().T, [1 / variance, 1 - deaths / sizes])
    assert [text.get_text() for text in ax.texts] == ["b", "c", "d", "e"]
    for line, errors in zip(ax.lines, [0, 1.95996, -1.95996, 3.09023, -3.09023], strict=False):
        x, y = line.get_data()
        assert_allclose(y, whole + errors / np.sqrt(x), rtol=1e-5)

    ax.clear()
    known = ns.plot_funnel(units[:-1], 1, target=0.5, ax=ax).collections[0].get_offsets()
    assert_allclose(known[:, 0], sizes / 0.25)
    with pytest.raises(ValueError, match="no time 2. Give one of 1.0"):
        ns.plot_funnel(units, 2)
    with pytest.raises(ValueError, match="needs two units"):
        ns.plot_funnel(units[:1], 1)
