"""Dates, durations, encodings and missing codes of Stata, SAS and SPSS, from their manuals."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from helpers import REFERENCE

from netsurv_sk import NetSurvivalWarning, read_cohort

DAY = 86400
# SAS's manual shows its formats on 17 October 1991, at 14:25:32; PSPP's on 1 October 1978.
SAS_DAY, CLOCK, SPSS_DAY = 11612, 51932, 12_495_427_200
SAS = {
    "DATE9. DDMMYYP10. YYMMDDN8. E8601DA10. WORDDATE18. WORDDATX18. WEEKDATE29. NLDATE20. JULIAN7. "
    "EURDFDE9. MONYY7. YYQ6. YEAR4. DOWNAME9.": (SAS_DAY, pd.Timestamp("1991-10-17")),
    "DATETIME22.3 DTDATE9. DTMONYY7. DTWKDATX29. E8601DT19. E8601DN10. NLDATM30. DATEAMPM22.": (
        SAS_DAY * DAY + CLOCK,
        pd.Timestamp("1991-10-17 14:25:32"),
    ),
    "MONYY7. YYMMN6. MMYYS7. NLDATEYM16.": (SAS_DAY - 16, pd.Period("1991-10")),
    "YYQ6. YYQR8.": (SAS_DAY - 16, pd.Period("1991Q4")),
    "TIME12. HHMM8. HOUR6. MMSS9.": (504 * DAY, pd.Timedelta("504 days")),
    "TOD8. E8601TM8.": (CLOCK, pd.Timedelta("14:25:32")),
    "BEST12. COMMA8. Z5.": (SAS_DAY, SAS_DAY),
}
SPSS = {
    "DATE11 ADATE10 EDATE10 JDATE7 SDATE10 WKYR10": (SPSS_DAY, pd.Timestamp("1978-10-01")),
    "DATETIME23.2 YMDHMS22.2": (SPSS_DAY + 16277.01, pd.Timestamp("1978-10-01 04:31:17.01")),
    "MOYR8": (SPSS_DAY, pd.Period("1978-10")),
    "QYR8": (SPSS_DAY, pd.Period("1978Q4")),
    "DTIME12 TIME12 MTIME10": (504 * DAY, pd.Timedelta("504 days")),
    "WKDAY9 MONTH9 F8.2": (3, 3),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "cohort"


@pytest.mark.parametrize(
    ("write", "manual"), [(pyreadstat.write_xport, SAS), (pyreadstat.write_sav, SPSS)]
)
def test_formats_of_dates_and_times(path, write, manual):
    """Each display format gives the date or duration that the program's manual defines."""
    cases = [(shown, *pair) for formats, pair in manual.items() for shown in formats.split()]
    df = pd.DataFrame({f"c{k}": [case[1], np.nan] for k, case in enumerate(cases)})
    write(df.assign(x=1.0), path, variable_format={f"c{k}": c[0] for k, c in enumerate(cases)})
    df = read_cohort(path).drop(columns="x")
    found = zip(cases, df.iloc[0], strict=True)
    assert [(shown, got) for (shown, _, expected), got in found if got != expected] == []
    assert df.iloc[1].isna().all()


def test_statas_leap_seconds(path):
    """%tC has counted 22 leap seconds by the end of 2005, which the reader takes off."""
    # %tC counts leap seconds, of which there had been 22 by then.
    elapsed = (pd.Timestamp("2005-12-31 23:59:50") - pd.Timestamp("1960")).total_seconds()
    pd.DataFrame({"dx": [1000 * (elapsed + 22)]}).to_stata(path, write_index=False)
    path.write_bytes(path.read_bytes().replace(b"%10.0g", b"%tC\0\0\0"))
    assert read_cohort(path)["dx"][0] == pd.Timestamp("2005-12-31 23:59:50")


def recoded(path, text, encoding):
    """Put `text` in place of as many X's, so that the file's layout stays."""
    path.write_bytes(path.read_bytes().replace(b"X" * len(text), text.encode(encoding)))


@pytest.mark.parametrize("version", [114, 117, 118])
def test_stata_takes_an_encoding(path, version):
    """Old Stata files give the written text under its code page, and warn without it."""
    df = pd.DataFrame({"town": ["XXXX"], "area": [1]})
    df.to_stata(path, write_index=False, version=version, value_labels={"area": {1: "XXXX"}})
    recoded(path, "Łódź", "cp1250")
    assert read_cohort(path, encoding="cp1250").iloc[0].tolist() == ["Łódź", "Łódź"]
    with pytest.warns(NetSurvivalWarning, match="Windows-1252.*`encoding`"):
        read_cohort(path)


def test_unicode_stata_needs_no_encoding_and_ignores_one(path):
    """Format 118 gives the written text, with or without `encoding`."""
    pd.DataFrame({"łódź": ["Łódź"]}).to_stata(path, write_index=False, version=118)
    assert read_cohort(path)["łódź"][0] == read_cohort(path, encoding="cp1250")["łódź"][0] == "Łódź"


@pytest.mark.parametrize("write", [pyreadstat.write_xport, pyreadstat.write_sav])
def test_sas_and_spss_take_pythons_names_for_encodings(path, write):
    """Every name of the code page gives the written text."""
    write(pd.DataFrame({"town": ["XXXXXX"], "age": [60.0]}), path)
    recoded(path, "Zürich", "latin-1")
    for name in ("latin-1", "latin_1", "ISO-8859-1", "cp1252"):
        assert read_cohort(path, encoding=name)["town"][0] == "Zürich"
    with pytest.warns(NetSurvivalWarning, match="Windows-1252.*Zürich"):
        assert read_cohort(path)["town"][0] == "Zürich"
    for name, message in (("utf-8", "is not utf-8 text"), ("wlatin", "no encoding 'wlatin'")):
        with pytest.raises(ValueError, match=message):
            read_cohort(path, encoding=name)


def test_a_sas_data_set_takes_an_encoding():
    """The file that haven wrote reads the same with and without `encoding`."""
    path = REFERENCE / "cohort.sas7bdat"
    pd.testing.assert_frame_equal(read_cohort(path, encoding="latin-1"), read_cohort(path))


def test_user_missing_codes_are_reported(path):
    """The codes that the file declares missing are read as missing, with a warning."""
    df = pd.DataFrame({"age": [60.0, 999, 998], "stage": ["I", "X", "II"], "code": 8140.0})
    ranges = {"age": [{"lo": 990, "hi": 999}], "stage": ["X"], "code": [9999]}
    pyreadstat.write_sav(df, path, missing_ranges=ranges)
    with pytest.warns(NetSurvivalWarning) as said:
        df = read_cohort(path, text=["code"])
    assert [str(each.message) for each in said] == [
        "cohort declares 998.0, 999.0 in 'age' to be missing, so 2 of its values are read as "
        "missing.",
        "cohort declares 'X' in 'stage' to be missing, so 1 of its values are read as missing.",
    ]
    assert df.isna().sum().tolist() == [2, 1, 0] and df["code"].tolist() == ["8140"] * 3
