import pickle

import numpy as np
import pandas as pd
import pytest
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
    placed = RateTableTransformer("slopop").fit_transform(colrec)
    assert "population" not in colrec
    assert five_years(handle(placed)) == pytest.approx(five_years(colrec, "slopop"), rel=1e-12)


def test_the_column_alone(colrec):
    rates = RateTableTransformer("slopop", passthrough=False).fit(colrec)
    assert list(rates.transform(colrec)) == list(rates.get_feature_names_out()) == ["population"]


def test_conflicts_are_refused(colrec):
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
    from sklearn.preprocessing import StandardScaler

    scaler = ColumnTransformer(
        [("s", StandardScaler(), ["age"])], remainder="passthrough", verbose_feature_names_out=False
    ).set_output(transform="pandas")
    with pytest.raises(ValueError, match="put any scaler after it"):
        make_pipeline(scaler, RateTableTransformer("slopop"), PoharPermeFitter()).fit(
            colrec, outcome(colrec)
        )


def test_a_score_with_late_entry_is_that_of_the_whole_cohort_from_there():
    df = make_cohort(3000, censoring=None, random_state=0)
    fitter, later = PoharPermeFitter("slopop").fit(df, outcome(df)), df[df["time"] > 2]
    survival = fitter.predict_survival_function(later, True, times=[2, 6])
    brier = np.mean(((later["time"] > 6) - survival[:, 1] / survival[:, 0]) ** 2)
    score = fitter.score(later, outcome(later), entry=np.full(len(later), 2.0), times=[6])
    assert score == pytest.approx(-brier)
