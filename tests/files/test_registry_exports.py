"""Cohorts as registries and their software save them."""

import datetime

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from helpers import REFERENCE

from netsurv_sk import NetSurvivalWarning, read_cohort

ROWS = "61,1994-08-26,1.5\n70,1995-02-01,2.5\n"
CLEAN = pd.DataFrame(
    {"age": [61, 70], "date": pd.to_datetime(["1994-08-26", "1995-02-01"]), "time": [1.5, 2.5]}
).astype({"date": "datetime64[ns]"})


@pytest.fixture
def path(tmp_path):
    return tmp_path / "cohort"


@pytest.fixture
def read(path):
    def read(content, **options):
        path.write_text(content)
        return read_cohort(path, **options)

    return read


@pytest.mark.parametrize("gap", ",;\t")
def test_rs_row_names_before_an_empty_last_column(read, gap):
    """R's quoted row names do not shift the written columns."""
    df = read('"age","time","note"\n"1",61,1.5,\n"2",70,2.5,\n'.replace(",", gap))
    assert df[["age", "time"]].equals(CLEAN[["age", "time"]])


def test_row_names_or_a_trailing_separator(read):
    """A trailing separator gives the written columns, and a doubtful case is refused."""
    assert read("age,time\n61,1.5,\n70,2.5,\n").equals(CLEAN[["age", "time"]])
    assert read("id,age\n1,61,\n2,70,\n")["age"].tolist() == [61, 70]
    with pytest.raises(ValueError, match="R's row names"):
        read("age,time,note\n1,61,1.5,\n2,70,2.5,\n")


@pytest.mark.parametrize("late", ["012", '"012"', "12345678901234567"])
def test_a_code_far_down_keeps_its_column_text(read, late):
    """A code past the sampled rows stays as it was written."""
    df = read("age,code\n" + "61,12\n" * 900 + f"70,{late}\n")
    assert df["code"].unique().tolist() == ["12", late.strip('"')]
    assert df["age"].dtype == np.int64


def test_a_first_decimal_comma_far_down(read):
    """1,5 past the sampled rows is 1.5."""
    assert read("age;time\n" + "61;2\n" * 900 + "70;1,5\n")["time"].iloc[-1] == 1.5


@pytest.mark.parametrize(
    "body",
    [
        f"years,yyyy-mm-dd,years\n{ROWS}",
        f"(years),,[y]\n{ROWS}",
        f"-,,-\n{ROWS}",
        f"{ROWS}(2 rows)\n",
        f"{ROWS}\nSource: the registry, 2020\n",
        f"{ROWS},,\nExported on Monday,,\n* provisional\n",
    ],
)
def test_units_and_closing_notes(read, path, body):
    """With a row of units or a footer, CSV and Excel still give the frame CLEAN."""
    pd.testing.assert_frame_equal(read(f"age,date,time\n{body}"), CLEAN)
    cells = [[cell or None for cell in line.split(",")] for line in body.splitlines()]
    book = path.with_suffix(".xlsx")
    pd.DataFrame([row + [None] * (3 - len(row)) for row in cells], columns=list(CLEAN)).to_excel(
        book, index=False
    )
    pd.testing.assert_frame_equal(read_cohort(book), CLEAN)


@pytest.mark.parametrize("row", ["unknown,,", "P3,NA,NA", "71,,"])
def test_a_patient_with_gaps_is_no_note(read, row):
    """All three written patients are kept, though the last has empty cells."""
    assert len(read(f"age,date,time\n{ROWS}{row}\n")) == 3


@pytest.mark.parametrize(
    "dates", [(20010125, 20010201), (25012001, "01022001"), (1252001, 2012001)]
)
def test_dates_as_digits(read, dates):
    """Digits give the written dates in a named column, and stay numbers elsewhere."""
    content = "age,date\n61,{}\n70,{}\n".format(*dates)
    assert read(content, dates="date")["date"].astype(str).tolist() == ["2001-01-25", "2001-02-01"]
    assert read(content)["date"].dtype.kind != "M"


def test_seers_ages(read):
    """SEER's ages, such as 63 years, give their numbers."""
    assert read("Age recode,x\n63 years,1\n00 years,2\n")["age_recode"].tolist() == [63, 0]


@pytest.mark.parametrize(
    ("rule", "days"),
    [
        ("start", ["1996-02-01", "1995-01-01", "1994-08-26"]),
        ("middle", ["1996-02-15", "1995-07-01", "1994-08-26"]),
        ("end", ["1996-02-29", "1995-12-31", "1994-08-26"]),
    ],
)
@pytest.mark.parametrize("month", ["1996-02", "02/1996", "Feb 1996", "199602", "19960299"])
def test_partial_dates(read, month, rule, days):
    """Each rule gives its documented day, and no rule is an error."""
    content = f"age,date\n1,{month}\n2,1995\n3,1994-08-26\n"
    assert read(content, dates="date", partial_dates=rule)["date"].astype(str).tolist() == days
    with pytest.raises(ValueError, match="gives no day in 2 rows.*partial_dates"):
        read(content, dates="date")


def test_an_exit_that_has_not_come(read):
    """9999-12-31 is kept as written."""
    assert read("age,left\n1,2001-01-25\n2,9999-12-31\n")["left"][1].year == 9999


def test_value_labels_make_categories_only_of_codes(path):
    """A labelled sex becomes categories; an age with one labelled code stays numbers."""
    df = pd.DataFrame({"age": np.int16([61, 70, 75, 999]), "sex": np.int8([2, 1, 1, 2])})
    labels = {"age": {999: "unknown"}, "sex": {1: "female", 2: "male"}}
    for write in (
        lambda: df.to_stata(path, write_index=False, value_labels=labels),
        lambda: pyreadstat.write_sav(df, path, variable_value_labels=labels),
    ):
        write()
        with pytest.warns(NetSurvivalWarning, match="'age' have no label.*as 'unknown'"):
            result = read_cohort(path)
        assert result["age"].dtype.kind in "if"
        assert result.to_dict("list") == {
            "age": [61, 70, 75, 999],
            "sex": ["male", "female", "female", "male"],
        }


@pytest.mark.parametrize(
    ("shown", "count", "expected", "middle"),
    [
        ("%td", 12656, "1994-08-26", "1994-08-26"),
        ("%-td", 12656, "1994-08-26", "1994-08-26"),
        ("%tdCCYY", -1, "1959-12-31", "1959-12-31"),
        ("%tm", 415, "1994-08", "1994-08-15"),
        ("%tq", 138, "1994Q3", "1994-08-15"),
        ("%ty", 1994, "1994", "1994-07-01"),
    ],
)
def test_statas_dates_get_no_day_that_they_lack(path, shown, count, expected, middle):
    """Stata's counts give the periods that its formats define, and days only by a rule."""
    pd.DataFrame({"dx": [count, np.nan], "x": np.int8(1)}).to_stata(path, write_index=False)
    path.write_bytes(path.read_bytes().replace(b"%10.0g\0", shown.encode().ljust(7, b"\0")))
    assert read_cohort(path)["dx"].astype(str).fillna("NaT").tolist() == [expected, "NaT"]
    completed = read_cohort(path, partial_dates="middle")["dx"]
    assert completed.astype(str).fillna("NaT").tolist() == [middle, "NaT"]


@pytest.mark.parametrize("write", [pyreadstat.write_sav, pyreadstat.write_xport])
def test_spss_and_sas_transport(path, write):
    """Both formats read back as the frame that pyreadstat wrote."""
    write(CLEAN.assign(date=CLEAN["date"].dt.date), path)
    pd.testing.assert_frame_equal(read_cohort(path), CLEAN, check_dtype=False)


@pytest.mark.parametrize("name", ["cohort.xls", "cohort.sas7bdat"])
def test_old_excel_and_sas(name):
    """The files that xlwt and haven wrote give the frame CLEAN."""
    pd.testing.assert_frame_equal(read_cohort(REFERENCE / name), CLEAN, check_dtype=False)


def test_parquets_lists_and_index(path):
    """An index, lists and the year 9999 read back as they were written."""
    df = CLEAN.assign(drugs=[["a", "b"], []], seen=[datetime.date(9999, 12, 31)] * 2)
    df.set_index("age", drop=False).to_parquet(path)
    result = read_cohort(path)
    assert result[list(CLEAN)].equals(CLEAN)
    assert result["drugs"].map(list).tolist() == [["a", "b"], []]
    assert result["seen"][0].year == 9999
