"""Formulas read ordinary data as their writer means."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import outcome
from numpy.testing import assert_allclose
from sklearn.model_selection import cross_val_score

import netsurv_sk as ns


@pytest.fixture
def df(colrec):
    df = colrec[::3].assign(age=lambda d: d["age"].round(), flag=lambda d: d["site"] == "colon")
    return df.assign(year=df["date"].dt.year.astype(float), male=df["sex"] == "male")


def fit(formula, df):
    model = ns.ExcessHazardRegression(formula, "weibull", rate_table="slopop")
    return model.fit("time", "status", df)


@pytest.mark.parametrize("dtype", ["int8", "uint8", "float16", "Int8", "int8[pyarrow]"])
def test_narrow_numbers_give_the_float_result(df, dtype):
    """Small integer and float types give the same fit as the same values in float64."""
    formula = "age + I(age**2) + I(60 - age):male + np.exp(age / 50) + np.sqrt(age)"
    narrow, wide = fit(formula, df.astype({"age": int}).astype({"age": dtype})), fit(formula, df)
    pd.testing.assert_frame_equal(narrow.summary, wide.summary)
    assert_allclose(wide.predict(df.astype({"age": "int8"})), wide.predict(df))


@pytest.mark.parametrize(
    ("term", "values"),
    [
        ("I(date.dt.year ** 3)", lambda d: d["year"] ** 3),
        ("I(flag + male)", lambda d: d["flag"] * 1 + d["male"] * 1),
        ("I((age > 60) + (age > 75))", lambda d: np.digitize(d["age"], [60.5, 75.5])),
        ("I(flag & ~male)", lambda d: d["flag"] * 1 * (1 - d["male"])),
        ("I(`my age` ** 12)", lambda d: d["age"] ** 12),
    ],
)
def test_arithmetic_is_arithmetic(df, term, values):
    """An expression in I() gives the same fit as a column that was computed beforehand."""
    df = df.assign(x=values(df), **{"my age": df["age"].astype(int)})
    model = pickle.loads(pickle.dumps(fit(term, df)))
    assert list(model.hazard_ratios_.index) == [term]
    assert_allclose(model.coef_, fit("x", df).coef_, rtol=1e-6)
    assert_allclose(model.predict(df[:5]), fit("x", df).predict(df[:5]), rtol=1e-6)


@pytest.mark.parametrize("formula", ["C(flag)", "flag", "C(flag):age"])
@pytest.mark.parametrize("fitted", [bool, int, float, "category", "boolean"])
def test_levels_match_by_value(df, formula, fitted):
    """A flag predicts the same in any type as it does as booleans, and a new level is refused."""
    model, few = fit(formula, df.astype({"flag": fitted})), df.drop_duplicates("flag")
    expected = fit(formula, df).predict(few)
    for dtype in bool, int, float, "Int8", object:
        assert_allclose(model.predict(few.astype({"flag": dtype})), expected, rtol=1e-6)
    if formula != "flag":
        with pytest.raises(ValueError, match="new level|differ from those fitted"):
            model.predict(few.assign(flag=[0, 2]))


@pytest.mark.parametrize(
    "term",
    [
        "I(age > age.median())",
        "C(age < np.mean(age))",
        "I(age / max(age))",
        "np.minimum(age, age.quantile(0.9))",
        "age.rank()",
        "I(age / age.std())",
        "I(date > date.median())",
    ],
)
def test_a_term_that_looks_at_other_rows_is_refused(df, term):
    """A term that uses a mean, a rank or the like is refused, in either order of the rows."""
    for rows in df, df.sort_values("age"):
        with pytest.raises(ValueError, match="depend on the other rows"):
            fit(f"sex + {term}", rows)


def test_a_caret_is_refused_as_a_power_but_still_crosses_terms(df):
    """^ is refused inside I(), and outside it gives the same terms as *."""
    with pytest.raises(ValueError, match=r"Write a power as \*\*"):
        fit("age + I(age^2)", df.astype({"age": int}))
    assert fit("(age + sex)^2", df).params_.index.equals(fit("age * sex", df).params_.index)


def test_plain_columns_are_coded_as_formulaic_codes_them(df):
    """Our own coding of added columns gives the same summary as formulaic's."""
    df = df.assign(text=df["site"].astype(str), count=df.index % 4)
    df["sex"] = df["sex"].astype(pd.CategoricalDtype(["other", "male", "female"]))
    formula = "stage + age + sex + text + count"
    pd.testing.assert_frame_equal(fit(formula, df).summary, fit(f"({formula})", df).summary)


@pytest.mark.parametrize("formula", ["~ age", "time ~ age", "Surv(time, status) ~ I(~flag)"])
def test_a_left_hand_side_is_refused(df, formula):
    """A formula with an outcome before ~ is refused."""
    with pytest.raises(ValueError, match="only the right-hand side"):
        fit(formula, df)


def test_one_patient_as_a_series(df):
    """A Series predicts as the same row does within a frame."""
    model = fit("age + stage + C(flag) + sex", df)
    assert_allclose(model.predict(df.iloc[4]), model.predict(df)[4])
    assert_allclose(model.predict_summary(df.iloc[4], 5), model.predict_summary(df[4:5], 5))


def test_a_spline_goes_on_as_a_straight_line(df):
    """Beyond the fitted range, bs() keeps the slope that it has at its end."""
    middle = df.query("50 <= age <= 80")
    model = fit("bs(age, df=4)", middle)
    for ages in [79.999, 80, 85, 95], [50.001, 50, 45, 30]:
        slopes = np.diff(np.log(model.hazard_ratio_at_values("age", ages)["estimate"])) / np.diff(
            ages
        )
        assert_allclose(slopes, slopes[0], rtol=2e-3)
    shuffled = df.sample(frac=1, random_state=0)
    assert np.isfinite(cross_val_score(model, shuffled, outcome(shuffled), cv=3)).all()


@pytest.mark.parametrize("formula", ["age * {0}", "{0} + I({0}**2) + sex:{0} + sex"])
def test_uncentred_years_give_the_centred_fit_and_no_warning(df, formula):
    """Nearly collinear columns of calendar years give our fit to the centred years."""
    df = df.assign(since=df["year"] - 1997)
    raw, centred = fit(formula.format("year"), df), fit(formula.format("since"), df)
    assert raw.log_likelihood_ == pytest.approx(centred.log_likelihood_, abs=1e-6)
    assert_allclose(raw.predict_summary(df[:5], 5), centred.predict_summary(df[:5], 5), rtol=1e-3)
