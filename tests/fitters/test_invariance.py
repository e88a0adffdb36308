"""No estimator's result depends on how its patients are stored, ordered or named."""

import numpy as np
import pandas as pd
import pytest
from helpers import YEAR, quiet
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from test_contract import FITTERS, RECIPES, Case

import netsurv_sk as ns

DAY, WINDOW = np.timedelta64(1, "D"), pd.to_datetime(["1996-01-01", "2003-12-31"])
TIMES = np.array([1.0, 3.0])
DF = ns.datasets.make_cohort(250, age=(45, 80), excess=4, max_time=4, random_state=1)
DF = pd.DataFrame(
    {
        "time": np.ceil(DF["time"] * 512) / 512,  # exact in every type of float
        "status": DF["status"],
        "age": DF["age"].astype(int),
        "date": DF["date"].dt.floor("D"),
        "sex": DF["sex"].astype(str),
        "cause": DF["cause"],
        "k": np.arange(250) % 100 + 1,
        "group": np.resize(["a", "b", "c"], 250),
    }
)
WHOLE = [
    "int8",
    "uint8",
    "Int16",
    "UInt64",
    "float32",
    "Float64",
    "int8[pyarrow]",
    "category",
    "O",
    str,
]
TEXT = ["O", "category", "string", "string[pyarrow]"]
TYPES = {
    "time": ["float32", "Float64", "float[pyarrow]", "O", str],
    "status": [*WHOLE, bool, "boolean"],
    "age": WHOLE[:-3],
    "date": ["M8[s]", "M8[ms]", "date32[pyarrow]", "timestamp[us][pyarrow]", "category", "O", str],
    "sex": TEXT,
    "cause": [bool, "boolean", "int8", "float64"],
    "k": WHOLE,
    "group": TEXT,
}
INDEXES = [
    lambda n: np.arange(n)[::-1],
    lambda n: np.zeros(n, int),
    lambda n: [f"p{k}" for k in range(n)],
    lambda n: pd.MultiIndex.from_arrays([np.arange(n) % 3, np.arange(n)], names=["sex", "age"]),
]
SEXES = [("male", "female"), ("M", "F"), (" Men", "women")]
GROUPS = ["abc", ["z z", "é", "1"], ["T.b", "[x]", "a:b"]]


@st.composite
def forms(draw):
    """The same patients in another form, and the unit of its times."""
    unit, per_year = draw(st.sampled_from([("years", 1), ("months", 12), ("days", YEAR)]))
    df = DF.assign(
        sex=DF["sex"].map(dict(zip(SEXES[0], draw(st.sampled_from(SEXES)), strict=True))),
        group=DF["group"].map(dict(zip("abc", draw(st.sampled_from(GROUPS)), strict=True))),
    ).astype({name: draw(st.sampled_from(types)) for name, types in TYPES.items()})
    df["time"] = df["time"] if per_year == 1 else DF["time"] * per_year
    order = np.random.default_rng(draw(st.integers(0, 99))).permutation(len(df))
    df = df.iloc[order][draw(st.permutations(list(df)))]
    return df.set_axis(draw(st.sampled_from(INDEXES))(len(df))), unit, per_year


def fitted(name):
    def results(df, rates, times):
        extra = {"cause": df["cause"]} if "Kaplan" in name else {}
        fitter = RECIPES[name](rates).fit(df["time"], df["status"], df, weights="k", **extra)
        return [*fitter.summary_at_times(times).to_numpy().ravel(), fitter.predict(df).mean()]

    return results


def regression(df, rates, times):
    model = ns.ExcessHazardRegression("age + group + sex", "weibull", rate_table=rates)
    model.fit("time", "status", df, weights="k")
    return np.sort(model.predict_net_survival(df, times), axis=0)


def lifelines_regression(df, rates, times):
    model = ns.ExcessHazardFitter(baseline="weibull", rate_table=rates)
    model.fit(df, "time", "status", formula="I(age**2) + group", weights_col="k")
    return np.sort(model.predict_survival_function(df, times=times), axis=1)


def table(df, rates, times):
    fitter = ns.PoharPermeFitter(rates)
    result = ns.survival_table(fitter, "time", "status", df, times=times, by=["group", "sex"])
    return np.sort(result[["deaths", "net_survival", "std_error"]], axis=0)


def p_values(df, rates, times):
    options = {"rate_table": rates, "horizon": times}
    return [
        ns.net_logrank_test("time", "status", df, "group", strata="sex", **options).p_value,
        ns.misclassification_test("time", "status", df, "cause", **options).p_value,
    ]


ANALYSES = {name: fitted(name) for name in FITTERS} | {
    f.__name__: f for f in (regression, lifelines_regression, table, p_values)
}


@pytest.mark.parametrize("name", ANALYSES)
def test_the_form_of_the_input_does_not_matter(name):
    """Each generated form of the cohort gives the results of the plain frame."""

    @settings(max_examples=12, phases=[Phase.generate])
    @given(forms())
    def check(form):
        df, unit, per_year = form
        rates = ns.RateTableTransformer("slopop", time_unit=unit)
        assert_allclose(ANALYSES[name](df, rates, TIMES * per_year), expected, rtol=1e-6)

    with quiet():
        expected = ANALYSES[name](DF, "slopop", TIMES)
        assert np.isfinite(expected).all()
        check()


def by_hand(df, window):
    opens, closes = ((day - df["date"]).dt.days / YEAR for day in (window[0] - DAY, window[1]))
    within = df["time"] <= closes + 1e-9
    return df.assign(
        entry=opens.clip(lower=0),
        time=np.minimum(df["time"], closes),
        status=df["status"] * within,
        cause=df["cause"] & within,
    )[(df["time"] > opens + 1e-9) & (closes >= 0)]


@pytest.mark.parametrize("name", FITTERS)
def test_a_period_is_late_entry_and_censoring(name):
    """A period gives the estimates of the same follow-up cut by hand."""
    case = Case(name)
    if name in ("EdererIFitter", "HakulinenFitter"):
        with pytest.raises(ValueError, match="cannot take late entry or a period"):
            case.fit(period=WINDOW)
        return
    ours = case.fit(period=WINDOW).summary_at_times(TIMES)
    expected = case.fit(by_hand(case.df, WINDOW), entry="entry").summary_at_times(TIMES)
    # A life table knows when the period closes, but takes other withdrawals as midway.
    assert_allclose(ours, expected, atol=2e-3 * (name == "LifeTableFitter"), rtol=1e-6)
    assert not np.allclose(ours, case.fit().summary_at_times(TIMES), atol=2e-3)


def test_a_period_in_the_tests_and_the_other_models():
    """A period gives the tests, sweeps and models of the same follow-up cut by hand."""

    def results(df, entry=None, period=None):
        data, late = ("time", "status", df), {"entry": entry, "period": period}
        tests = {"rate_table": "slopop", "horizon": 3} | late
        model = ns.ExcessHazardFitter(baseline="weibull", rate_table="slopop")
        model.fit(df, "time", "status", formula="age", entry_col=entry, period=period)
        swept = ns.sensitivity_analysis(
            ns.CopulaPoharPerme("slopop"), *data, taus=[0.2], times=3, groups="sex", **late
        )
        parametric = ns.ParametricNetSurvival(copula=ns.Frank(), rate_table="slopop")
        return [
            ns.net_logrank_test(*data, "sex", **tests).p_value,
            *ns.pairwise_net_logrank_test(*data, "group", **tests).p_value,
            ns.misclassification_test(*data, "cause", **tests).p_value,
            model.log_likelihood_,
            swept.p_values.iloc[0, 0],
            ns.estimate_tau(parametric, *data, "cause", **late).tau_,
        ]

    df = DF.assign(time=np.ceil(DF["time"] * YEAR) / YEAR)
    with quiet():
        assert_allclose(
            results(df, period=WINDOW), results(by_hand(df, WINDOW), "entry"), rtol=1e-5
        )


@pytest.mark.parametrize("kind", [ns.PoharPermeFitter, ns.LifeTableFitter])
def test_a_period_without_new_patients(colrec, kind):
    """A period with nobody in it is refused, and one with survivors alone gets a warning."""
    fitter = kind("slopop", max_time=10)
    with pytest.raises(ValueError, match="Nobody is followed within the period"):
        fitter.fit("time", "status", colrec, period=("1980-01-01", "1981-12-31"))
    # The life table also says that its first interval is too wide for these entrants.
    with pytest.warns(ns.EstimateWarning) as said:
        fitter.fit("time", "status", colrec, period=("2005-01-01", "2006-12-31"))
    assert any("nobody is at risk before time 4" in str(each.message) for each in said)
