"""Reading life-table files, and the stored rate-table CSV."""

import gzip
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
from helpers import REFERENCE, YEAR, shared
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from netsurv_sk import NetSurvivalWarning, RateTable, RateTableWarning, read_rate_table
from netsurv_sk.datasets import load_rate_table

CELLS = pd.MultiIndex.from_product(
    [[2000, 2001], [70, 71, 72], ["male", "female"]], names=["year", "age", "sex"]
)
LONG = CELLS.to_frame(index=False).assign(rate=np.arange(20, 32) / 1000)
TABLE, CSV = RateTable.from_frame(LONG), LONG.to_csv(index=False)
MX = """Utopia, Death rates (period 1x1), \tLast modified: 1 Jan 2020

  Year   Age   Female   Male   Total
  2000    70   0.020    0.030  0.025
  2000    71   0.000    .      0.025
  2000  110+   1.500    0.000  1.000
  2001    70   .        .      .
  2001    71   .        .      .
  2001  110+   .        .      .
  2003    70   0.010    0.020  0.015
  2003    71   0.011    0.021  0.016
  2003  110+   0.700    0.800  0.750
"""


@pytest.fixture
def read(tmp_path):
    def read(content, file="table.csv", **options):
        (tmp_path / file).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_rate_table(tmp_path / file, **options)

    return read


def assert_same(table, expected=TABLE, rtol=1e-12):
    pd.testing.assert_frame_equal(table.to_frame(), expected.to_frame(), rtol=rtol, atol=0)


SAVED = {
    "bom": CSV.encode("utf-8-sig"),
    "utf-16": CSV.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CSV.encode("utf-16-be"),
    "semicolons": CSV.replace(",", ";").replace(".", ","),
    "blanks": CSV.replace(",", "   "),
    "old mac": CSV.replace("\n", "\r"),
    "blank rows": CSV.replace("\n", "\r\n,,,\r\n\r\n"),
    "title and note": f"Mortality, Utopia,,\n\n{CSV}\nSource: the office,,,\n",
    "headers": CSV.replace("year,age,sex,rate", " Calendar Year, AGE ,Gender,Death rate"),
    "units": CSV.replace("rate\n", "rate\n,(years),,(per year)\n"),
    "suffixes": LONG.pivot(index=["year", "age"], columns="sex", values="rate")
    .set_axis(["mx_f", "mx_m"], axis=1)
    .to_csv(),
    "row names": LONG.to_csv(sep=" ").lstrip(),
    "row numbers": LONG.to_csv(),
    "gzip": gzip.compress(CSV.encode()),
    "qx": LONG.assign(qx=-np.expm1(-LONG["rate"])).drop(columns="rate").to_csv(index=False),
    "daily": LONG.assign(daily_hazard=LONG["rate"] / YEAR).drop(columns="rate").to_csv(index=False),
    "sexes across": LONG.pivot(index=["year", "age"], columns="sex", values="rate")
    .add_prefix("mx_")
    .to_csv(),
    "stata names": CSV.replace("year,age", "_year,_age")
    .replace("female", "2")
    .replace("male", "1"),
}


@pytest.mark.parametrize("form", SAVED)
def test_files_as_people_save_them(read, form):
    """Every way of saving the frame LONG gives its rates."""
    assert_same(read(SAVED[form]))


@pytest.mark.parametrize("across", ["year", "age", "sex"])
def test_wide_tables_need_their_kind(read, across):
    """A wide table names no measure; with `kind` it gives the written rates."""
    wide = LONG.pivot(
        index=LONG.columns.drop([across, "rate"]).tolist(), columns=across, values="rate"
    ).to_csv()
    with pytest.raises(ValueError, match="Give `kind`"):
        read(wide)
    assert_same(read(wide, kind="rate"))


def test_excel_parquet_and_stata(tmp_path):
    """Each binary format gives the rates that pandas wrote."""
    LONG.to_excel(tmp_path / "a.xlsx", startrow=2, startcol=1, index=False)
    LONG.set_index("age").to_parquet(tmp_path / "b")
    stata = LONG.assign(prob=np.exp(-LONG["rate"]), sex=1 + (LONG["sex"] == "female"))
    stata.drop(columns="rate").rename(columns={"age": "_age", "year": "_year"}).to_stata(
        tmp_path / "c.dta", write_index=False
    )
    with pd.ExcelWriter(tmp_path / "d.xlsx") as book:
        for sex, part in LONG.groupby("sex"):
            part.drop(columns="sex").to_excel(book, sheet_name=f"{sex}s", index=False)
    for name in ("a.xlsx", "b", "c.dta", "d.xlsx"):
        assert_same(read_rate_table(tmp_path / name))


def test_a_code_page_is_said_and_can_be_given(read):
    """Labels are as written under their code page, and a guess gets a warning."""
    text = pd.concat([LONG.assign(area="Škofja"), LONG.assign(area="Čatež")]).to_csv(index=False)
    assert read(text.encode("cp1250"), encoding="cp1250").strata["area"] == ("Čatež", "Škofja")
    with pytest.warns(NetSurvivalWarning, match="Windows-1252.*`encoding`"):
        assert "Škofja" in read(text.encode("cp1250")).strata["area"]


def test_a_sex_in_the_title_is_kept(read):
    """The title's sex becomes the stratum, and a contradiction with `strata` is refused."""
    text = "Life table for males\n" + LONG.query("sex == 'male'").drop(columns="sex").to_csv(
        index=False
    )
    assert read(text).strata == {"sex": ("male",)}
    with pytest.raises(ValueError, match="says male, but `strata` says female"):
        read(text, strata={"sex": "F"})


def test_a_lone_span_of_years_stands_for_its_middle(read):
    """By the documented rule, 2000-2002 is 2001."""
    assert read("year,age,mx\n2000-2002,70,0.02\n").years == [2001]


def test_numeric_sex_outside_statas_format_stays_a_code(read):
    """The written codes 1 and 2 are not guessed to be sexes."""
    assert read(CSV.replace("female", "2").replace("male", "1")).strata == {"sex": (1, 2)}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CSV.replace("rate", "value"), "'value' does not say.*`kind`"),
        (LONG.eval("rate = rate / 365").to_csv(index=False), "too low.*`per` 'day'"),
        (LONG.eval("rate = rate * 1000").to_csv(index=False), "too high"),
        (CSV.replace("rate", "prob"), "too high.*`kind`"),
        (CSV.replace("0.022", "-0.022"), "negative in row 4"),
        (CSV.replace("0.022", "abc"), "not a number in row 4"),
        (CSV.replace("0.022", ""), "missing, the first at age 71 in 2000"),
        (CSV.replace("2000,71,male", "2000,old,male"), "cannot be read in row 4"),
        (CSV.replace("2000,71,male,0.022\n", ""), "gaps"),
        (CSV + "2000,71,male,0.05\n", "duplicate"),
        (LONG.query("year == 2000").drop(columns="year").to_csv(index=False), "`year`"),
        (CSV.replace(",72,", ",75,").replace("rate", "qx"), "`per`: 'year' or 'band'"),
        (
            CSV.replace("2001,70,male", "year,age,mx,sex\n2001,70,male"),
            "'mx' is not a number in 6 rows",
        ),
        ("a,b\n1,2\n", "Is it a life table"),
        ("", "empty"),
        (b"PK\x03\x04 cut short", "damaged"),
        (bytes(range(256)), "not a text"),
        (MX.replace("Death rates", "Deaths"), "counts, not rates.*Mx_1x1.txt"),
        (MX.replace("Death rates (period 1x1)", "Population size (1-year)"), "counts.*Mx_1x1.txt"),
        (MX.replace("period", "cohort"), "birth cohort"),
    ],
)
def test_refusals_name_the_file_and_the_remedy(read, content, message):
    """Each broken table gets an error with the file's name and its fault."""
    with pytest.raises(ValueError, match=f"table.csv: .*{message}"):
        read(content)


@pytest.mark.parametrize("skipped", [0, 2, 3])
def test_hmd_gaps_are_filled_and_reported(read, skipped):
    """Empty cells and years take the nearest written rate, with a warning."""
    with pytest.warns(RateTableWarning, match="2 missing or zero rates.*years 2001, 2002"):
        table = read(MX.split("\n", skipped)[-1])
    assert_allclose(table.hazard([70, 71, 110], 2002, sex="female"), [0.02, 0, 1.5])
    assert_allclose(table.hazard([70, 71, 110], 2000, sex="male"), 0.03)


def test_real_hmd_files(read, tmp_path):
    """Rates equal those printed in HMD's files, also from an archive or without a title."""
    names = ["USA_fltper_1x1.txt", "USA_mltper_1x1.txt", "USA_Mx_1x1.txt"]
    paths = [shared(f"hmd/{name}") for name in names]
    tables, rates = read_rate_table(paths[:2]), read_rate_table(paths[2])
    assert_allclose(tables.hazard(0, 1933, sex=["f", "m"]), [0.05418, 0.06818])
    assert_allclose(rates.hazard(0, 1933, sex=["f", "m"]), [0.054177, 0.068175])
    with zipfile.ZipFile(tmp_path / "USA.zip", "w") as archive:
        for path in paths:
            archive.write(path, f"USA/STATS/{path.name}")
        archive.writestr("USA/STATS/Deaths_1x1.txt", MX.replace("Death rates", "Deaths"))
    assert read_rate_table(tmp_path / "USA.zip") == tables
    untitled = paths[0].read_text().split("\n", 2)[2]
    assert read(untitled, "fltper_1x1.txt").select(sex="f") == tables.select(sex="f")
    with pytest.raises(ValueError, match="which sex"):
        read(untitled)
    assert read(untitled, strata={"sex": "F"}).strata == {"sex": ("female",)}


def test_real_stata_tables():
    """Hazards equal -log(prob) of the same files as pandas reads them."""
    for name, strata in [("popmort.dta", []), ("Lifetable_2013.dta", ["dep"])]:
        path = shared(f"stata/{name}")
        raw, table = pd.read_stata(path, convert_categoricals=False), read_rate_table(path)
        labels = {"sex": np.where(raw["sex"] == 1, "male", "female")} | {s: raw[s] for s in strata}
        assert_allclose(
            table.hazard(raw["_age"], raw["_year"], **labels), -np.log(raw["prob"].astype(float))
        )


def test_the_ons_workbook_gives_each_three_years_to_their_middle_one():
    """The years are the periods' middles, and the rates those that the ONS printed."""
    table = read_rate_table(shared("other/nationallifetables3yearuk.xlsx"))
    assert_allclose(table.years, range(1981, 2019))
    assert_allclose(table.hazard([0, 100], [2018, 1981], sex=["m", "f"]), [0.004276, 0.439885])


def test_whos_abridged_table_reproduces_its_survivors():
    """Survival to 85, and the open band's rate, are those that the WHO printed."""
    table = read_rate_table(shared("other/life_table_sweden_2019.csv"))
    assert table.life(0, 2019, sex="male").sf(85) == pytest.approx(0.468598187, rel=1e-6)
    assert table.hazard(90, 2019, sex="female") == pytest.approx(0.147280, abs=1e-6)


def test_r_ratetables():
    """The tables as R saves them equal the bundled ones, which R exported as CSV."""
    assert read_rate_table(REFERENCE / "slopop.rds") == load_rate_table("slopop")
    for name in ("slopop", "survexp.mn"):
        assert read_rate_table(REFERENCE / "ratetables.rda", name=name) == load_rate_table(name)
    with pytest.raises(ValueError, match="'slopop', 'survexp.mn'. Choose one with `name`"):
        read_rate_table(REFERENCE / "ratetables.rda")


LABELS = st.one_of(
    st.lists(st.text(max_size=6), min_size=1, max_size=3, unique=True),
    st.lists(st.integers(-9, 9), min_size=1, unique=True),
    st.sampled_from(
        [["01", "1", "NA", "=1+1", "'a", " b ", "a;b;c;d", "True"], [0.5, 2.0], [True, False]]
    ),
)


@given(labels=LABELS, axis=st.sampled_from(["Area", "=x", "a,b", "7"]), seed=st.integers(0, 99))
def test_the_stored_format_reads_back_exactly(tmp_path_factory, labels, axis, seed):
    """A table with any labels and rates equals itself after saving and reading."""
    rng, path = np.random.default_rng(seed), tmp_path_factory.getbasetemp() / "stored.csv"
    cells = pd.MultiIndex.from_product(
        [[0, 1 / 12, 70], [1990, 2000.5], labels], names=["age", "year", axis]
    )
    rates = rng.random(len(cells)) * rng.choice([0, 1e-9, 1, 1e3], len(cells))
    table = RateTable.from_frame(cells.to_frame(index=False).assign(rate=rates))
    table.to_csv(path)
    assert read_rate_table(path) == table


def test_version_1_of_the_stored_format(read, tmp_path):
    """A literal file of version 1 gives its values, and is written back the same."""
    stored = "age,year,area,rate_per_year\n0,2000,'007,0.0\n0,2000,'=A1,1e-05\n0,2000,north,0.1\n"
    table = read(stored)
    assert table.strata == {"area": ("007", "=A1", "north")}
    assert table.to_frame()["rate"].tolist() == [0, 1e-5, 0.1]
    table.to_csv(tmp_path / "again.csv")
    assert (tmp_path / "again.csv").read_text() == stored
    assert read(stored.replace(",", ";").replace(".", ",").encode("utf-16")) == table


def test_size_limits(tmp_path):
    """A file over the limit is refused, also if it is small until it is unpacked."""
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(2**28 + 1)
    with zipfile.ZipFile(
        tmp_path / "bomb.zip", "w", zipfile.ZIP_DEFLATED, compresslevel=1
    ) as archive:
        archive.writestr("a.txt", bytes(2**28 + 1))
    (tmp_path / "bomb.gz").write_bytes(gzip.compress(bytes(2**24), 1) * 17)
    for name in ("big.csv", "bomb.zip", "bomb.gz"):
        with pytest.raises(ValueError, match="size limit is 256 MiB"):
            read_rate_table(tmp_path / name)


def test_a_missing_extra_says_what_to_install(tmp_path, monkeypatch):
    """Without openpyxl, the error names the package and the extra."""
    LONG.to_excel(tmp_path / "a.xlsx")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ImportError, match=r"pip install openpyxl.*\[excel\]"):
        read_rate_table(tmp_path / "a.xlsx")
