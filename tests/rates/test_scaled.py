"""Multiplying a table's rates by factors."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from netsurv_sk import RateTable, read_rate_table

CELLS = pd.MultiIndex.from_product(
    [[0, 60], [1990, 2000], ["female", "male"]], names=["age", "year", "sex"]
)
TABLE = RateTable.from_frame(CELLS.to_frame(index=False).assign(rate=np.arange(1, 9) / 100))


def by(name, values):
    return pd.Series(values).rename_axis(name)


def test_a_number_raises_survival_to_its_power():
    """A factor k gives the closed form S to the power k."""
    survival = [table.life(55, 1995, sex="male").sf(20) for table in (TABLE, TABLE.scaled(1.5))]
    assert survival[1] == pytest.approx(survival[0] ** 1.5, rel=1e-12)


def test_factors_by_every_kind_of_axis(tmp_path):
    """Each hazard is the original one times the factor of its age, year and strata."""
    levels = [["yes", "no"], [1900, 1995], ["M", "F"], [70, 0]]
    index = pd.MultiIndex.from_product(levels, names=["smokes", "year", "sex", "age"])
    factor = pd.Series(np.linspace(0.5, 3, 16), index)
    table = TABLE.scaled(factor.sample(frac=1, random_state=0))
    assert (table.ages.tolist(), table.years.tolist()) == ([0, 60, 70], [1990, 1995, 2000])
    for (smokes, year, sex, age), value in factor.items():
        ages, years = np.meshgrid(
            [age, 69.9 if age < 70 else 99], [1991, 1994.9] if year < 1995 else [1995, 2010]
        )
        expected = value * TABLE.hazard(ages, years, sex=sex)
        assert_allclose(table.hazard(ages, years, sex=sex, smokes=smokes), expected, rtol=1e-15)
    table.to_csv(tmp_path / "scaled.csv")
    assert read_rate_table(tmp_path / "scaled.csv") == table


@pytest.mark.parametrize(
    ("factor", "message"),
    [
        *((bad, "positive finite") for bad in (0, -1, np.nan, np.inf, True, "2", [1, 2], None)),
        (by("sex", {"M": 1, "F": 0}), r"not positive in row F \(0\)"),
        (by("sex", {"M": 1, "F": np.nan}), "missing in row F"),
        (by("sex", {"M": np.inf, "F": 1}), "not a finite number in row M"),
        (by("sex", {"M": 1}), "`factor` has gaps.*sex=female"),
        (by("sex", {"M": 1, "male": 2, "F": 1}), "given twice.*M .*male"),
        (by("sex", {1: 1, 2: 1}), "not in the rate table"),
        (by("age", {40: 1, 60: 2}), "starts late in row 40.*from age 0"),
        (by("year", {1995: 1}), "starts late.*from year 1990"),
        (by("year", {0: 1}), "not a calendar year"),
        (by("Age", {0: 1}), "rename 'Age'"),
        (by("rate", {"a": 1}), "rename_axis"),
        (pd.Series([1, 2]), "rename_axis"),
    ],
)
def test_refusals(factor, message):
    """Each unusable factor gets the error that names its fault."""
    with pytest.raises(ValueError, match=message):
        TABLE.scaled(factor)
