"""However a column is stored or written, it means the same."""

import io
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import YEAR, flat_table, outcome, patients
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV

import netsurv_sk as ns

DF = ns.datasets.make_cohort(300, max_time=5, whole_days=True, random_state=0)
DF = DF.assign(age=DF["age"].round(), date=DF["date"].dt.floor("D"), k=np.arange(300) % 3 + 1)
CSV = DF.to_csv(index=False).encode()


def arrow(**types):
    columns = {k: pa.array(DF[k]).cast(t, safe=False) for k, t in types.items()}
    return DF.assign(**{k: pd.arrays.ArrowExtensionArray(v) for k, v in columns.items()})


STORED = {
    "arrow csv": lambda: pd.read_csv(io.BytesIO(CSV), engine="pyarrow", dtype_backend="pyarrow"),
    "arrow types": lambda: arrow(
        age=pa.decimal128(5, 1), date=pa.date64(), sex=pa.large_string(), k=pa.uint8()
    ),
    "arrow dictionary": lambda: arrow(sex=pa.array(DF["sex"]).type, status=pa.bool_()),
    "arrow table": lambda: pa.Table.from_pandas(DF),
    "nullable": lambda: DF.astype({"sex": str}).convert_dtypes(),
    "narrow": lambda: DF.astype({"age": "int8", "status": "uint8", "k": "float16"}),
    "sparse": lambda: DF.astype({"status": "Sparse[int]"}),
    "decimal": lambda: DF.assign(age=DF["age"].map(Decimal)),
    "seer": lambda: DF.assign(age=DF["age"].map("{:02.0f} years".format)),
    "polars": lambda: pl.from_pandas(DF),
    "polars csv": lambda: pl.read_csv(CSV, try_parse_dates=True),
}


def analyses(df):
    fitter = ns.PoharPermeFitter("slopop")
    table = ns.survival_table(fitter, df["time"], df["status"], df, times=2, by="sex", weights="k")
    test = ns.net_logrank_test("time", "status", df, df["k"], rate_table="slopop", horizon=3)
    placed = ns.RateTableTransformer("slopop").fit_transform(df)
    risks = ns.PoharPermeFitter().fit("time", "status", placed, weights=df["k"]).predict(placed)
    return [*table["net_survival"], test.p_value, *risks]


@pytest.mark.parametrize("form", STORED)
def test_every_storage_gives_one_result(form):
    """Each way of storing the frame gives the results of the plain one."""
    assert_allclose(analyses(STORED[form]()), analyses(DF), rtol=1e-12)


def test_a_group_of_ages_is_refused():
    """ "85+ years" is no age, and the error names its row."""
    df = patients([1.0, 2.0], 1, age=["63 years", "85+ years"])
    with pytest.raises(ValueError, match=r"group of ages in row 1 \(85\+ years\)"):
        ns.PoharPermeFitter("slopop").fit("time", "status", df)


@pytest.mark.parametrize("one", [DF.iloc[4], DF.iloc[4].to_dict()])
def test_one_patient(one):
    """A single row, in any form, gets the prediction that it has among all the rows."""
    fitter = ns.PoharPermeFitter("slopop").fit("time", "status", DF)
    assert fitter.predict_net_survival(one, [1, 2]).shape == (1, 2)
    expected = fitter.predict_survival_function(DF, True, times=[1, 2])[[4]]
    assert_allclose(fitter.predict_survival_function(one, True, times=[1, 2]), expected)
    assert_allclose(fitter.predict(DF.iloc[4]), fitter.predict(DF)[[4]])


def test_times_that_differ_by_rounding_are_tied():
    """0.1 + 0.2 is 0.3, so the curve is the Kaplan-Meier estimate worked by hand."""
    fitter = ns.PoharPermeFitter(flat_table(0.0))
    fitter.fit("time", "status", patients([0.3, 0.1 + 0.2, 1.0], [0, 1, 0]))
    assert fitter.predict(0.5) == pytest.approx(2 / 3)
    late = patients([0.1 + 0.2, 1.0, 1.0], [1, 0, 0], entry=[0, 0, 0.3])
    assert fitter.fit("time", "status", late, entry="entry").predict(0.5) == pytest.approx(1 / 2)


@pytest.mark.filterwarnings("ignore::netsurv_sk.NetSurvivalWarning")
@pytest.mark.parametrize("horizon", [0.3, 0.1 + 0.2, np.nextafter(0.1 + 0.2, 1)])
def test_a_horizon_that_differs_from_a_death_by_rounding_keeps_its_risk_set(horizon):
    """With no population mortality, the table is Kaplan-Meier worked by hand."""
    df = patients([0.1, 0.1 + 0.2, 1, 1, 0.2, 1, 1, 1], 1, k=[0] * 4 + [1] * 4, cause=[1, 0] * 4)
    rates, data = {"rate_table": flat_table(0.0)}, ("time", "status", df)
    fitter = ns.CopulaPoharPerme(**rates)
    for by, expected in (None, [5 / 8]), ("k", [2 / 4, 3 / 4]):
        table = ns.survival_table(fitter, *data, times=horizon, by=by)
        assert_allclose(table["net_survival"], expected)
    assert_allclose(table["effective_size"], [3, 3])
    sweep = ns.sensitivity_analysis(fitter, *data, taus=[0], times=horizon)
    assert_allclose(sweep.summary["estimate"], 5 / 8)
    # Nobody dies from then until time 1.
    for test, column in (ns.net_logrank_test, "k"), (ns.misclassification_test, "cause"):
        at, after = (test(*data, column, horizon=h, **rates).p_value for h in (horizon, 0.5))
        assert at == pytest.approx(after)


@pytest.mark.parametrize(
    "times",
    [
        ["low", "high"],
        np.array([[0, 1], [1, 2], [2, 3]]),
        [(0, 1), (1, 2), (2, 3)],
        pd.interval_range(0, 3),
        ["0-1", "1-2", "2-3"],
    ],
)
def test_interval_censoring_is_refused_by_name(times):
    """Two bounds for a time, in any form, get the error that says so."""
    df, fitter = patients([1, 2, 3], 1, low=0, high=4), ns.PoharPermeFitter("slopop")
    with pytest.raises(ValueError, match="interval censoring is not supported"):
        fitter.fit(times, "status", df)
    with pytest.raises(ValueError, match="interval censoring are not supported"):
        fitter.fit_interval_censoring(df["low"], df["high"])


def test_a_plain_grid_search_scores_the_entry_in_y():
    """The search's score equals that of a direct fit and score with `entry`."""
    entry = (DF["time"] * (DF["k"] == 1) / 2).to_numpy()
    y = np.rec.fromarrays([DF["status"] == 1, DF["time"], entry], names="event,time,entry")
    fitter, folds = ns.PoharPermeFitter("slopop"), [(np.arange(200), np.arange(200, 300))]
    search = GridSearchCV(fitter, {"form": ["product-limit"]}, cv=folds)
    fitter.fit("time", "status", DF[:200], entry=entry[:200])
    by_hand = fitter.score(DF[200:], outcome(DF[200:]), entry=entry[200:])
    assert search.fit(DF, y).best_score_ == pytest.approx(by_hand)
    with pytest.warns(ns.EstimateWarning, match="late entry but the score has none"):
        assert search.fit(DF, outcome(DF), entry=entry).best_score_ != pytest.approx(by_hand)


@pytest.mark.parametrize(("rule", "day"), [("start", 0), ("middle", 182), ("end", 365)])
def test_years_alone_follow_the_rule(rule, day):
    """Each rule places the year 2000 on its documented day."""
    placed = ns.RateTableTransformer("slopop", partial_dates=rule).transform(
        patients([1.0], 1, date=2000)
    )
    assert placed["population"][0].day == np.datetime64("2000-01-01").astype(int) + day


def test_months_need_a_rule():
    """A month as text is refused, and as a pandas period it gets a warning."""
    fitter = ns.PoharPermeFitter("slopop")
    with pytest.raises(ValueError, match="gives no day in row 0.*partial_dates"):
        fitter.fit("time", "status", patients([1.0], 1, date="2000-03"))
    with pytest.warns(ns.NetSurvivalWarning, match="gives no day, so the first"):
        fitter.fit("time", "status", patients([1.0], 1, date=pd.Period("2000-03")))


def follow_up(status="dead", found="2000-03-10", left="2001-01-01", **options):
    df = pd.DataFrame({"status": np.atleast_1d(status), "found": found, "left": left})
    columns = {"birth": None, "diagnosis": "found", "exit": "left", "status": "status"}
    return ns.follow_up_from_dates(df, death_codes="dead", **columns, **options)


def test_a_rule_never_puts_an_exit_before_its_diagnosis():
    """The times are the days counted by hand; dates that cannot be in order are refused."""
    dates = {
        "found": ["2000-03-20", "2000-03", "2000"],
        "left": ["2000-03", "2000-05", "2000-02-03"],
    }
    df = follow_up(["dead"] * 3, **dates, partial_dates="middle")
    assert_allclose(df["time"] * YEAR, [0, 61, 0])
    with pytest.raises(ValueError, match="'left' is before 'found'"):
        follow_up(left="2000-02", partial_dates="middle")
    with pytest.warns(ns.NetSurvivalWarning, match="whole years, each read as 1 January"):
        follow_up(["dead"] * 2, found=[1999, 2000])


def test_a_misspelt_death_is_no_survivor():
    """An unknown status gets a warning, or with `alive_codes` an error."""
    status = ["dead", "alive", "alive", "dead.", "Lost"]
    with pytest.warns(ns.NetSurvivalWarning, match=r"'alive' \(2\), 'dead.' \(1\), 'Lost' \(1\)"):
        follow_up(status)
    with pytest.raises(ValueError, match=r"neither a death code nor an alive code in row 3 \(dead"):
        follow_up(status, alive_codes=["alive", "lost"])
    assert follow_up(status[:3], alive_codes="alive")["status"].tolist() == [1, 0, 0]
    with pytest.raises(ValueError, match="both dead and alive"):
        follow_up(status, alive_codes=["alive", "DEAD"])


def test_an_exit_in_9999_is_censored_at_the_closing_date():
    """The times are the days counted by hand; a death in 9999 is refused."""
    options = {"status": ["dead", "alive"], "left": ["2000-03-11", "9999-12-31"]}
    assert_allclose(follow_up(**options, closing_date="2000-03-20")["time"] * YEAR, [1, 10])
    with pytest.raises(ValueError, match="has not ended in row 1.*closing_date"):
        follow_up(**options)
    with pytest.raises(ValueError, match="no date for a death"):
        follow_up(left="9999-12-31", closing_date="2000-03-20")
