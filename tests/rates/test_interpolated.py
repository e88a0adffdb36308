"""Tables whose years have gaps, and their interpolation."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from netsurv_sk import RateTable, RateTableTransformer, RateTableWarning, read_rate_table


def falling(years):
    """Rates that fall by 2% a year, so that their logarithms are linear."""
    cells = pd.MultiIndex.from_product([[60, 70], years, ["F", "M"]], names=["age", "year", "sex"])
    frame = cells.to_frame(index=False)
    rate = frame["age"] / 2000 * (1 + (frame["sex"] == "M")) * 0.98 ** (frame["year"] - 1980)
    return RateTable.from_frame(frame.assign(rate=rate))


def test_the_years_between_are_log_linear():
    """Rates that fall exponentially, by a closed form, are recovered in every year."""
    sparse, yearly = falling([1980, 1990, 1991, 2005]), falling(range(1980, 2006))
    pd.testing.assert_frame_equal(sparse.interpolated().to_frame(), yearly.to_frame(), rtol=1e-13)
    assert yearly.interpolated() == yearly and falling([1990]).interpolated() == falling([1990])


def test_next_to_zero_the_rate_itself_is_linear():
    """From 0.0004 to 0 in four years, the rate falls by 0.0001 a year."""
    table = RateTable.from_frame(pd.DataFrame({"age": 5, "year": [1990, 1994], "rate": [4e-4, 0]}))
    assert_allclose(table.interpolated().hazard(5, np.arange(1990, 1995)), np.r_[4:-1:-1] * 1e-4)


def test_patients_in_a_gap_are_counted(tmp_path):
    """The warning counts the two patients who were placed between the table's years."""
    df = pd.DataFrame({"age": 65, "sex": "M", "date": [1980.5, 1981.5, 1989.9, 1990.5, 1993]})
    table = falling([1980, 1990, 1995])
    with pytest.warns(RateTableWarning, match="2 of 5 rows.*1980 and 1990.*interpolated"):
        RateTableTransformer(table).transform(df)
    (tmp_path / "a.csv").write_text("year,age,mx\n1980-1989,60,0.02\n1990-1999,60,0.01")
    for gapless in (table.interpolated(), read_rate_table(tmp_path / "a.csv")):
        RateTableTransformer(gapless).transform(df)  # a warning would fail the test
