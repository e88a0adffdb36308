"""`RateTableTransformer`, and its column in frames and pipelines."""

import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from helpers import outcome
from sklearn.compose import ColumnTransformer
from sklearn.pipeline import make_pipeline

from netsurv_sk import PoharPermeFitter, RateTableTransformer
from netsurv_sk.datasets import make_cohort


def five_years(df, rates=None):
    return PoharPermeFitter(rates).fit("time", "status", df).predict(5)


@pytest.mark.parametrize(
    "handle",
    [
        lambda df: pd.concat([df[:100], pickle.loads(pickle.dumps(df[100:]))]),
        lambda df: df.sort_values("age").rename(columns={"population": "other"}),
        lambda df: df.astype(object),
        lambda df: df.drop(columns=["age", "date", "sex"]).copy(),
        lambda df: df.merge(pd.DataFrame({"stage": [1, 2, 3, 99], "x": 0})),
    ],
)
def test_the_column_survives_pandas(colrec, handle):
    """After each operation, the estimate equals that from the untransformed frame."""
    placed = RateTableTransformer("slopop").fit_transform(colrec)
    assert "population" not in colrec
    assert five_years(handle(placed)) == pytest.approx(five_years(colrec, "slopop"), rel=1e-12)


def test_the_column_alone(colrec):
    """Without `passthrough`, the one column is "population"."""
    rates = RateTableTransformer("slopop", passthrough=False).fit(colrec)
    assert list(rates.transform(colrec)) == list(rates.get_feature_names_out()) == ["population"]


def test_conflicts_are_refused(colrec):
    """No table, two tables or two columns each get the error that says so."""
    placed, other = (RateTableTransformer(t).transform(colrec) for t in ("slopop", "survexp_us"))
    for df, rates, message in [
        (colrec, None, "no rate table"),
        (placed, "survexp_us", "already transformed with another"),
        (pd.concat([placed[:9], other[9:]]), None, "different rate tables"),
        (placed.assign(again=other["population"]), None, "Keep only one"),
        (placed.assign(population=placed["population"].shift()), None, "missing in row 0"),
    ]:
        with pytest.raises(ValueError, match=message):
            five_years(df, rates)


def test_scaling_ahead_of_the_transformer_is_caught(colrec):
    """Standardised ages are refused, with the advice to move the scaler."""
    from sklearn.preprocessing import StandardScaler

    scaler = ColumnTransformer(
        [("s", StandardScaler(), ["age"])], remainder="passthrough", verbose_feature_names_out=False
    ).set_output(transform="pandas")
    with pytest.raises(ValueError, match="put any scaler after it"):
        make_pipeline(scaler, RateTableTransformer("slopop"), PoharPermeFitter()).fit(
            colrec, outcome(colrec)
        )


def test_a_score_with_late_entry_is_that_of_the_whole_cohort_from_there():
    """The score is minus the Brier score of conditional survival, computed directly."""
    df = make_cohort(3000, censoring=None, random_state=0)
    fitter, later = PoharPermeFitter("slopop").fit(df, outcome(df)), df[df["time"] > 2]
    survival = fitter.predict_survival_function(later, True, times=[2, 6])
    brier = np.mean(((later["time"] > 6) - survival[:, 1] / survival[:, 0]) ** 2)
    score = fitter.score(later, outcome(later), entry=np.full(len(later), 2.0), times=[6])
    assert score == pytest.approx(-brier)


def test_pandas_output_keeps_each_column_under_its_name(colrec):
    """Under scikit-learn's pandas output, reordered input gives the same frame."""
    X = colrec[["age", "date", "sex"]].assign(a=colrec["stage"] == 3, b=colrec["site"] == "colon")
    rates = RateTableTransformer("slopop").set_output(transform="pandas").fit(X)
    expected = rates.transform(X)
    assert expected[list(X)].equals(X)
    with sklearn.config_context(transform_output="pandas"):
        assert rates.transform(X[["age", "date", "sex", "b", "a"]]).equals(expected)
        assert rates.transform(X.assign(more=1)).drop(columns="more").equals(expected)


@pytest.mark.parametrize("as_step", [False, True])
def test_max_age_is_in_the_unit_of_the_ages(as_step):
    """A limit in months equals the same follow-up cut by hand."""
    df = make_cohort(300, age=(60, 79), random_state=0)
    left = 80 - df["age"]
    cut = df.assign(time=np.minimum(df["time"], left), status=df["status"] * (df["time"] <= left))
    months, rates = df.assign(age=df["age"] * 12), RateTableTransformer("slopop", age_unit="months")
    if as_step:
        months, rates = pickle.loads(pickle.dumps(rates.transform(months))).astype(object), None
    fitter = PoharPermeFitter(rates, max_age=960).fit("time", "status", months)
    assert fitter.predict(5) == pytest.approx(five_years(cut, "slopop"), rel=1e-9)


def test_a_transformed_frame_can_be_described(colrec):
    """pandas' `describe` counts the three rows and the two distinct patients."""
    placed = RateTableTransformer("slopop").transform(colrec.iloc[[0, 1, 1]])
    described = placed.describe(include="all")["population"]
    assert described[["count", "unique", "top"]].tolist() == [3, 2, placed["population"].iloc[1]]
