"""`RateTable`: building one, looking up hazards, remaining life, and joining."""

import pickle

import numpy as np
import pandas as pd
import pytest
import slow
from helpers import SLOPOP, flat_table
from numpy.testing import assert_allclose
from scipy import integrate, stats

from netsurv_sk import RateTable, RateTableWarning
from netsurv_sk.datasets import load_rate_table


@pytest.fixture
def frame():
    cells = pd.MultiIndex.from_product(
        [[0, 1, 60], [1990, 1995, 1996], ["M", "F"], [1, 2]], names=["age", "year", "sex", "area"]
    )
    return cells.to_frame(index=False).assign(rate=np.arange(1, 37) / 100)


def test_every_cell_is_found_whatever_the_order_of_rows(frame):
    """Each hazard is the frame's own rate, and tables compare by content."""
    table = RateTable.from_frame(frame.sample(frac=1, random_state=0))
    found = table.hazard(frame["age"], frame["year"], sex=frame["sex"], area=frame["area"])
    assert_allclose(found, frame["rate"], rtol=0)
    assert table == RateTable.from_frame(frame) == pickle.loads(pickle.dumps(table))
    assert table != RateTable.from_frame(frame.assign(rate=frame["rate"] * 2))


def test_cells_change_on_1_january_and_edges_extend(frame):
    """On either side of each edge, the hazard is the frame's rate for that cell."""
    table = RateTable.from_frame(frame).select(sex="male", area=1)
    dates = ["1800-01-01", "1994-12-31", "1995-01-01", "1995-12-31", "1996-01-01", "2100-01-01"]
    assert_allclose(table.hazard(0.5, dates), [0.01, 0.01, 0.05, 0.05, 0.09, 0.09])
    assert_allclose(table.hazard([59.99, 60, 120], 1990), [0.13, 0.25, 0.25])


@pytest.mark.parametrize(("name", "value"), [("qx", 1 - np.exp(-0.2)), ("prob", np.exp(-0.2))])
def test_probabilities_become_hazards(name, value):
    """The hazard is -log(1 - q) or -log p, over the band's width if that is asked for."""
    yearly = pd.DataFrame({"age": [0, 1], "year": 2000, name: value})
    assert RateTable.from_frame(yearly).hazard(0, 2000) == pytest.approx(0.2)
    banded = yearly.assign(age=[0, 5])
    with pytest.raises(ValueError, match="per='band'"):
        RateTable.from_frame(banded)
    assert RateTable.from_frame(banded, per="band").hazard(0, 2000) == pytest.approx(0.04)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda f: f.drop(index=5), "gaps: 1 of .* sex=male, area=2, year=1995.0, age=0"),
        (lambda f: pd.concat([f, f.iloc[[3]]]), "duplicate.*rows: 3"),
        (lambda f: f.assign(rate=f["rate"].mask(f.index == 7, -1)), "'rate' is negative in row 7"),
        (lambda f: f.assign(rate=f["rate"].mask(f.index == 7)), "'rate' is missing in row 7"),
        (lambda f: f.assign(qx=0.1), "exactly one"),
        (lambda f: f.drop(columns="year"), "no column 'year'"),
        (lambda f: f.assign(age=f["age"] * 365), "not an age in years"),
        (lambda f: f.rename(columns={"rate": "qx"}).assign(qx=1.0), "death certain"),
    ],
)
def test_bad_tables_are_refused(frame, spoil, message):
    """Each spoilt frame gets the error that names its fault."""
    with pytest.raises(ValueError, match=message):
        RateTable.from_frame(spoil(frame))


def test_a_table_cannot_be_changed_from_outside(frame):
    """After writes to what it returned, the table still has the frame's rate."""
    table = RateTable.from_frame(frame)
    table.ages[:] = 0
    long = table.to_frame()
    long.loc[:, "rate"] = 0.0  # which writes into the frame's own array
    assert table.hazard(60, 1996, sex="f", area=2) == 0.36


def test_constant_hazard_is_exponential():
    """Remaining life under a flat table is scipy's exponential distribution."""
    life, truth = flat_table(0.1).life(50, 2000), stats.expon(scale=10)
    times, shares = [-1, 0, 0.5, 30, np.inf, np.nan], [-0.1, 0, 0.3, 1, 1.1]
    for name in ("sf", "cdf", "pdf"):
        assert_allclose(getattr(life, name)(times), getattr(truth, name)(times))
    assert_allclose(life.ppf(shares), truth.ppf(shares))
    assert life.mean() == pytest.approx(10)
    assert stats.kstest(life.rvs(5000, random_state=0), truth.cdf).pvalue > 0.01


def test_life_matches_direct_integration(colrec):
    """Survival and mean life equal those of the slow implementation in slow.py."""
    some = colrec.head(6)
    life = load_rate_table("slopop").life(some["age"], some["date"], sex=some["sex"])
    people, times = slow.People(SLOPOP, some), np.array([0.3, 7, 45])
    assert_allclose(life.sf(times[:, None]).T, np.exp(-people.cumulative(times)), rtol=1e-12)
    for mean, (cuts, total, _) in zip(life.mean(), people.paths, strict=True):
        area = integrate.quad(
            lambda t, c=cuts, h=total: np.exp(-np.interp(t, c, h)), 0, 200, points=cuts, limit=500
        )
        assert mean == pytest.approx(area[0], rel=1e-10)
    assert_allclose(life.cdf(life.ppf(0.7)), 0.7)


def test_nobody_dies_at_rate_zero():
    """With no mortality, life is infinite and survival stays 1."""
    life = flat_table(0.0).life(50, 2000)
    assert (life.mean(), life.ppf(0.5), life.sf(np.inf)) == (np.inf, np.inf, 1)


@pytest.mark.parametrize(
    ("name", "shape"),
    [("slopop", 104 * 45 * 2), ("survexp.us", 16500), ("survexp_usr", 33000), ("survexp_mn", 9680)],
)
def test_bundled_tables_have_the_size_of_rs(name, shape):
    """Each has as many cells as R's table."""
    assert len(load_rate_table(name).to_frame()) == shape


def test_tables_join_across_years_and_strata(frame):
    """The parts of a table join to the table itself, and conflicting rates are refused."""
    whole = RateTable.from_frame(frame)
    for column in ("year", "area"):
        parts = [RateTable.from_frame(part) for _, part in frame.groupby(column)]
        assert RateTable.concat(parts) == whole
    with pytest.raises(ValueError, match="different rates"):
        RateTable.concat([whole, RateTable.from_frame(frame.assign(rate=0.5))])


def test_joining_keeps_every_hazard_and_reports_other_years():
    """Each country's hazards equal its own table's, and what was filled is said."""
    tables = {"SI": load_rate_table("slopop"), "US": load_rate_table("survexp_us")}
    with pytest.warns(RateTableWarning) as caught:
        joined = RateTable.concat(tables, axis="country")
    assert "US (1940 to 2014)" in str(caught[0].message)
    assert "ages differ (0 to 103; 0 to 109)" in str(caught[1].message)
    ages, years = np.arange(0.5, 115)[:, None], np.arange(1925.5, 2025)
    for country, table in tables.items():
        ours = joined.hazard(ages, years, sex="f", country=country)
        assert_allclose(ours, table.hazard(ages, years, sex="f"), rtol=0)


def test_plot_has_a_line_for_each_stratum_and_year():
    """The lines carry their labels, and the table's own rates."""
    ax = load_rate_table("slopop").plot(years=[1990, 2010])
    assert [line.get_label() for line in ax.lines][:2] == ["female, 1990", "female, 2010"]
    assert_allclose(
        ax.lines[3].get_ydata()[70], SLOPOP.query("year == 2010 and age == 70").rate.max()
    )
