"""Bad columns get clear errors, and other forms of good ones give the same curve."""

import numpy as np
import pandas as pd
import pytest
from helpers import YEAR, flat_table, patients
from numpy.testing import assert_allclose

from netsurv_sk import NetSurvivalWarning, PoharPermeFitter, RateTableTransformer, RateTableWarning


@pytest.fixture
def df(colrec):
    return colrec.head(300).rename(index=lambda row: f"p{row}")


def curve(df, rates="slopop", **columns):
    fitter = PoharPermeFitter(rates).fit(df["time"], df["status"], df, timeline=[1, 5], **columns)
    return fitter.predict([1, 5])


def one(column, value):
    return lambda df: df.assign(**{column: df[column].astype(object).mask(df.index == "p7", value)})


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (
            lambda df: df.assign(age=df["age"] * YEAR),
            "'age' is over 130 years.*300 rows: p0.*age_unit",
        ),
        (lambda df: df.assign(time=df["time"] * YEAR), "'time' takes patients past.*time_unit"),
        (lambda df: df.assign(time=df["time"] * 12), "'time' takes patients past.*time_unit"),
        (lambda df: df.assign(age=df["age"] - df["age"].mean()), "'age' is negative.*scaler"),
        (lambda df: df.assign(age=(df.age - df.age.min()) / np.ptp(df.age)), "as if scaled"),
        (lambda df: df.assign(date=12656), "'date' is a number but not a calendar year.*origin"),
        (lambda df: df.assign(date=pd.to_datetime(np.full(300, 1995))), "nanoseconds"),
        (lambda df: df.assign(date="01/02/1995"), "cannot be told apart.*dayfirst"),
        (lambda df: df.assign(time=pd.to_timedelta(df["time"], "D")), "'time' holds timedelta"),
        (lambda df: df.assign(status=df["status"] + 2), "neither 0 nor 1"),
        (lambda df: df.assign(date=df["date"].dt.year + df["date"].dt.month / 100), "year.month"),
        (lambda df: df.assign(sex=1), "'sex' is not in the rate table.*never guessed"),
        (lambda df: df.drop(columns="sex"), "no column 'sex'.*strata="),
        (lambda df: df.head(0), "no rows"),
        (one("time", -1), r"'time' is negative in row p7 \(-1"),
        (one("time", np.nan), "'time' is missing in row p7"),
        (one("time", np.inf), "'time' is not a finite number in row p7"),
        (one("time", "soon"), "'time' is not a finite number in row p7"),
        (one("status", 2), "'status' is neither 0 nor 1 in row p7.*Recode"),
        (one("status", np.nan), "'status' is missing in row p7"),
        (one("age", np.nan), "'age' is missing in row p7"),
        (one("date", pd.NaT), "'date' is missing in row p7"),
        (one("date", "1995-02-30"), "'date' is not a date in row p7"),
        (one("sex", "x"), "'sex' is not in the rate table in row p7.*'female', 'male'"),
        (one("sex", np.nan), "'sex' is missing in row p7"),
    ],
)
def test_errors_name_the_column_rows_and_remedy(df, spoil, message):
    """Each spoilt column gets the error that names it."""
    with pytest.raises(ValueError, match=message):
        curve(spoil(df))


@pytest.mark.parametrize("option", ["age_unit", "time_unit"])
def test_years_declared_as_days(df, option):
    """Times or ages in years are refused when the unit is said to be days."""
    with pytest.raises(ValueError, match=f"looks like years, but {option} is 'days'"):
        curve(df, RateTableTransformer("slopop", **{option: "days"}))


def test_years_declared_as_months_of_age(df):
    """Ages in years get a warning when the unit is said to be months."""
    with pytest.warns(NetSurvivalWarning, match="looks like years"):
        curve(df, RateTableTransformer("slopop", age_unit="months"))


def test_two_years_of_months_read_as_years(colrec):
    """Follow-up in months gets the warning that patients pass age 105."""
    df = colrec.assign(
        status=colrec["status"] * (colrec["time"] < 2), time=np.minimum(colrec["time"] * 12, 24)
    )
    with pytest.warns(NetSurvivalWarning) as caught:
        curve(df)
    assert "past age 105" in str(caught[0].message)


def test_entry_and_weights_are_checked(df):
    """Each impossible entry or weight gets the error that names it."""
    for columns, message in [
        ({"entry": df["time"] + 1}, "after the end of follow-up"),
        ({"entry": df["time"], "weights": None}, "equals the time of death|Nobody is ever"),
        ({"weights": -np.ones(300)}, "'weights' is negative"),
        ({"weights": np.zeros(300)}, "Nobody is ever at risk"),
        ({"weights": np.ones(3)}, "300 rows"),
        ({"weights": np.ones(300), "sample_weight": np.ones(300)}, "only one"),
        ({"cause": df["status"]}, "does not use the cause"),
    ]:
        with pytest.raises(ValueError, match=message):
            curve(df, **columns)


def test_indexes_must_agree(df):
    """A series in another order than the covariates is refused."""
    with pytest.raises(ValueError, match="index of `durations` differs.*to_numpy"):
        PoharPermeFitter("slopop").fit(df["time"], df["status"], df.sort_values("age"))
    with pytest.raises(ValueError, match="index of `weights` differs"):
        curve(df, weights=pd.Series(np.ones(300)))


@pytest.mark.parametrize("spelling", [("M", "F"), ("Males", "Females"), (" MAN", "woman ")])
def test_spellings_of_sex(df, spelling):
    """Each spelling gives the curve of "male" and "female"."""
    spelt = df["sex"].map(dict(zip(["male", "female"], spelling, strict=True))).astype(object)
    assert curve(df.assign(sex=spelt)).equals(curve(df))


@pytest.mark.parametrize(
    "spell",
    [
        lambda d: d.dt.strftime("%Y-%m-%d"),
        lambda d: d.dt.strftime("%d/%m/%Y"),
        lambda d: d.dt.strftime("%m/%d/%Y"),
        lambda d: d.dt.strftime("%d%b%Y"),
        lambda d: d.dt.strftime("%B %d, %Y"),
        lambda d: d.dt.strftime("%Y%m%d").astype(int),
        lambda d: d.dt.date,
        lambda d: d.astype("M8[s]"),
        lambda d: d.dt.tz_localize("Asia/Tokyo"),
        lambda d: d.dt.year + (d.dt.day_of_year - 1) / (365 + d.dt.is_leap_year),
    ],
)
def test_forms_of_dates(df, spell):
    """Each form gives the curve of the real dates."""
    assert_allclose(curve(df.assign(date=spell(df["date"]))), curve(df), rtol=1e-11)


def test_nullable_dtypes_and_other_names(df):
    """pandas' nullable types and renamed columns give the curve of the plain frame."""
    other = df.convert_dtypes().rename(columns={"sex": "gender", "age": "a", "date": "d"})
    rates = RateTableTransformer("slopop", age="a", date="d", strata={"sex": "gender"})
    assert curve(other, rates).equals(curve(df))


def test_follow_up_outside_the_table_gives_one_warning_that_says_how_much():
    """Two of the eight person-years lie past 2020, and the warning points to this file."""
    df = patients([4.0, 4.0], [0, 0], date=["2019-01-01", "2000-01-01"])
    with pytest.warns(RateTableWarning, match=r"2.0 person-years .*25.0%, in 1 patients") as caught:
        curve(df)
    assert [warning.filename for warning in caught] == [__file__]


def test_weights_too_large_for_a_float_are_refused():
    """A cumulative population hazard of 1,000 is an error, and no overflow."""
    with pytest.raises(ValueError, match="longer than the rate table lets anyone live"):
        curve(patients([10.0], [0]), flat_table(100.0))


def test_several_times_are_refused_where_one_is_needed(df):
    fitter = PoharPermeFitter("slopop").fit("time", "status", df, timeline=[1, 5])
    with pytest.raises(ValueError, match="given must be one time, not 2"):
        fitter.conditional_survival([5], given=[1, 2])
