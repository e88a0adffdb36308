"""Reading cohort files. Expected values are those that each test wrote into its file."""

import pandas as pd
import pytest

from netsurv_sk import read_cohort

DATES = ["1994-08-26", "1995-02-01", "2000-12-03"]
CLEAN = pd.DataFrame(
    {
        "time": [1.5, 0.25, 12.0],
        "status": [1, 0, 1],
        "date_of_diagnosis": pd.DatetimeIndex(DATES, dtype="datetime64[ns]"),
        "area": ["NA", "Süd, Ost", "007"],
    }
)
CSV = CLEAN.to_csv(index=False)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "c.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_cohort(tmp_path / "c.csv", **options)

    return read


SAVED = {
    "clean": CSV,
    "bom": CSV.encode("utf-8-sig"),
    "utf-16": CLEAN.to_csv(index=False, sep="\t").encode("utf-16"),
    "german": CLEAN.to_csv(index=False, sep=";", decimal=",", date_format="%d.%m.%Y"),
    "quoted commas": CLEAN.to_csv(index=False, decimal=","),
    "american": CLEAN.to_csv(index=False, date_format="%m/%d/%Y 12:00 AM"),
    "stata dates": CLEAN.to_csv(index=False, date_format="%d%b%Y"),
    "old mac": CSV.replace("\n", "\r"),
    "blank rows": CSV.replace("\n", "\r\n,,,\r\n \r\n"),
    "title": f"Registry export, 2020,,\nPrinted on Monday\n\n{CSV}",
    "headers": CSV.replace("time,status,date_of_diagnosis", " TIME ,Status,Date of Diagnosis"),
    "decomposed accents": CSV.replace("ü", "u\u0308"),
    "trailing separators": CSV.replace("\n", ",,\n"),
}


@pytest.mark.parametrize("form", SAVED)
def test_files_as_people_save_them(read, form):
    """Every way of saving the frame CLEAN reads back as that frame."""
    pd.testing.assert_frame_equal(read(SAVED[form]), CLEAN)


def test_other_formats(tmp_path):
    """Excel, Stata, Parquet and zipped CSV read back as the frame that pandas wrote."""
    CLEAN.to_excel(tmp_path / "a.xlsx", index=False, startrow=3, startcol=1)
    CLEAN.to_stata(
        tmp_path / "b.dta",
        write_index=False,
        version=118,
        convert_dates={"date_of_diagnosis": "td"},
    )
    CLEAN.to_parquet(tmp_path / "c.parquet")
    CLEAN.to_csv(tmp_path / "d.csv.zip", index=False)
    for path in tmp_path.iterdir():
        pd.testing.assert_frame_equal(read_cohort(path), CLEAN, check_dtype=False)


def test_one_date_settles_the_order_for_the_whole_file(read):
    """A 25th in any column makes 01/02 February; without one, `dayfirst` is asked for."""
    assert read("a,b\n01/02/2000,25/12/2000\n")["a"][0] == pd.Timestamp("2000-02-01")
    with pytest.raises(ValueError, match="cannot be told apart.*01/02/2000 in 'a'.*`dayfirst`"):
        read("a,b\n01/02/2000,1\n")
    assert read("a,b\n01/02/2000,1\n", dayfirst=False)["a"][0] == pd.Timestamp("2000-01-02")


def test_a_workbooks_numbers_and_text(tmp_path):
    """Numbers held as text get the written value, and what is ambiguous is refused."""

    def read(**columns):
        pd.DataFrame(columns).to_excel(tmp_path / "a.xlsx", index=False)
        return read_cohort(tmp_path / "a.xlsx")

    assert read(age=["61,5", "70"], time=[1.234, "NA"]).iloc[0].tolist() == [61.5, 1.234]
    with pytest.raises(ValueError, match="'7.313' in 'days' may be"):
        read(age=["61,5"], days=["7.313"])
    with pytest.raises(ValueError, match="swapped their day and month"):
        read(age=[1, 2], date=[pd.Timestamp("2000-03-04"), "25/04/2000"])


def test_each_column_has_its_own_decimal_mark(read):
    """Points in one column and commas in another each give the written numbers."""
    assert read("icd;time\n153.4;1,5\n154.1;1.234,5\n").to_numpy().tolist() == [
        [153.4, 1.5],
        [154.1, 1234.5],
    ]
    assert read("a;b\n1.234;0,5\n", decimal=",").iloc[0].tolist() == [1234, 0.5]


def test_rows_without_a_number_are_still_rows(read):
    """All 700 written rows are kept, and none is taken for the header."""
    assert len(read("id,born\n" + "".join(f"P{k},02-Jan-1930\n" for k in range(700)))) == 700
    assert read("id,sex\n" + "".join(f"P{k},m\n" for k in range(700)))["id"][0] == "P0"


def test_rs_row_names(read):
    """The row names of R's write.table do not shift the written ages."""
    assert read('"age" "time"\n"1" 61 1.5\n"2" 70 2.5\n')["age"].tolist() == [61, 70]


def test_a_stray_quote_is_reported(read):
    """A quotation mark that swallows rows gets a warning."""
    with pytest.warns(UserWarning, match="stray quotation mark"):
        read('age\tnote\ttime\n1\t"big\t1\n2\tx\t2\n3\t2"\t3\n4\ty\t4\n')


def test_missing_numbers_and_codes(read):
    """NA is missing, and codes keep their zeros as written."""
    df = read("age,code,site\nNA,01,18.10\n61.5,02,18.1\n", text="site")
    assert df["age"].isna().tolist() == [True, False]
    assert df[["code", "site"]].to_numpy().tolist() == [["01", "18.10"], ["02", "18.1"]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b\n13/02/2000,02/13/2000\n", "both orders"),
        ("a,b\n1,13/02/45\n", "'b' is not a date in row 2.*four-digit year"),
        (CSV.replace("1995-02-01", "1995-02-31"), "not a date in row 3"),
        ('a,b\n"1,234",1\n', "decimal number or thousands.*`decimal`"),
        ("a,b\n1,2\n1,2,3\n4,5\n", "more cells than the header"),
        ("a,b\n" + "1,2\n" * 600 + "1,2,3\n", "line 602"),
        ("age,Age \n1,2\n", "Several columns are called 'age'"),
        ("a,b\n", "no rows"),
        ("icd;time\n153.4;1,234\n154.1;3,850\n", "'1,234' in 'time' may be"),
        ("age\tdays\n61\t1.234\n70\t850\n", "'1.234' in 'days' may be"),
        ("age stage time\n61 1 1.5\n62   2.5\n63 2 1\n", "Row 3 is short"),
        ("a,b\nüü,1\nüü,2\n".encode() + b"\xff,3\n", "stray byte in line 4"),
        ("1,2\n3,4\n", "no header"),
    ],
)
def test_refusals(read, content, message):
    """Each broken file gets the error that names its fault."""
    with pytest.raises(ValueError, match=message):
        read(content)
