"""What Excel and OpenDocument workbooks hold beyond plain cells."""

import zipfile

import openpyxl
import pandas as pd
import pytest

from netsurv_sk import RateTableWarning, read_cohort, read_rate_table

HEADER = ["hospital", "age", "code"]


@pytest.fixture
def xlsx(tmp_path):
    def write(rows, merged=(), **cells):
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        for area in merged:
            book.active.merge_cells(area)
        for name, value in cells.items():
            book.active[name] = value
        book.save(tmp_path / "a.xlsx")
        return tmp_path / "a.xlsx"

    return write


def cell(value="", more=""):
    if isinstance(value, str):
        return f"<t:table-cell {more}>{f'<x:p>{value}</x:p>' * bool(value)}</t:table-cell>"
    return f'<t:table-cell o:value-type="float" o:value="{value}" {more}/>'


def row(*values, times=1):
    cells = "".join(value if str(value).startswith("<t:") else cell(value) for value in values)
    return f'<t:table-row t:number-rows-repeated="{times}">{cells}</t:table-row>'


@pytest.fixture
def ods(tmp_path):
    def write(*rows):
        spaces = {"o": "office", "t": "table", "x": "text", "s": "style"}
        names = " ".join(
            f'xmlns:{short}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
            for short, name in spaces.items()
        )
        with zipfile.ZipFile(tmp_path / "a.ods", "w") as archive:
            archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
            archive.writestr(
                "content.xml",
                f'<o:document-content {names}><o:automatic-styles><s:style s:name="off">'
                '<s:table-properties t:display="false"/></s:style></o:automatic-styles><o:body>'
                f'<o:spreadsheet><t:table t:name="old" t:style-name="off">{row(1, 2, 3, times=3)}'
                f'</t:table><t:table t:name="Sheet">{"".join(rows)}</t:table></o:spreadsheet>'
                "</o:body></o:document-content>",
            )
        return tmp_path / "a.ods"

    return write


def test_opendocuments_types_and_repeats(ods):
    """Typed and repeated cells give the values that their XML states."""
    typed = [
        cell("26.08.94", 'o:value-type="date" o:date-value="1994-08-26"'),
        cell("12096:00", 'o:value-type="time" o:time-value="PT12096H00M00S"'),
        '<t:table-cell><o:annotation><x:p>Check</x:p></o:annotation><x:p>a<x:s x:c="2"/>'
        "<x:span>b</x:span>c</x:p></t:table-cell>",
        cell(61.5, 't:number-columns-repeated="2"'),
        cell("", 't:number-columns-repeated="16000"'),
    ]
    header = row("date", "time", "note", "age", "weight")
    df = read_cohort(ods(header, row(*typed, times=2), row("", times=1_048_000)))
    expected = [pd.Timestamp("1994-08-26"), pd.Timedelta("504 days"), "a  bc", 61.5, 61.5]
    assert df.to_numpy().tolist() == [expected] * 2


def test_a_merged_cell_fills_its_rows(xlsx, ods):
    """The written label holds for just the rows that its merged cell covers."""
    rows = [HEADER, ["North", 60, 1], *([None, 61 + k, 1] for k in range(5))]
    covered = [row("<t:covered-table-cell/>", 61 + k, 1) for k in range(5)]
    first = row(cell("North", 't:number-rows-spanned="5"'), 60, 1)
    for path in (xlsx(rows, ["A2:A6"]), ods(row(*HEADER), first, *covered)):
        assert read_cohort(path)["hospital"].fillna("").tolist() == ["North"] * 5 + [""]


def test_a_patient_two_rows_high_is_one_patient(xlsx):
    """The two written patients come back, and no third."""
    path = xlsx([HEADER, ["North", 60, 1], [], ["South", 70, 2]], ["A2:A3", "B2:B3", "C2:C3"])
    assert read_cohort(path)["age"].tolist() == [60, 70]


def test_formulas_with_no_stored_value(xlsx, ods):
    """Their cells are named: in an error for a cohort, and a warning for a life table."""
    formula = cell("", 't:formula="of:=[.B2]"')
    for path in (
        xlsx([HEADER, ["North", 60, "=B2"], ["South", 70, "=B3"]]),
        ods(row(*HEADER), row("North", 60, formula), row("South", 70, formula)),
    ):
        with pytest.raises(ValueError, match="formulas in 'C2', 'C3'.*recalculate"):
            read_cohort(path)
    with pytest.warns(RateTableWarning, match="formulas in 'C2'"):
        read_rate_table(xlsx([["age", "qx", "px"], [70, 0.02, "=1-B2"]]), year=2000)


@pytest.mark.parametrize("stored", [60, 0])
def test_a_stored_value_is_read_unless_it_only_holds_the_place(xlsx, stored):
    """A formula gives its stored value, but a placeholder of 0 is refused."""
    path = xlsx([HEADER, ["North", 60, "=B2"]])
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in parts.items():
            archive.writestr(name, data.replace(b"</f>", f"</f><v>{stored}</v>".encode()))
    if stored:
        assert read_cohort(path)["code"].tolist() == [60]
    else:
        with pytest.raises(ValueError, match="formulas in 'C2'"):
            read_cohort(path)


@pytest.mark.parametrize("read", [read_cohort, read_rate_table])
def test_a_stray_cell_is_named_before_the_sheet_is_built(xlsx, ods, read):
    """A far cell, or a vast repeat, gets the error of the size limit."""
    stray = row(cell("", 't:number-columns-repeated="16383"'), "x")
    for path in (
        xlsx([HEADER, ["North", 60, 1]], XFD1048576="x"),
        ods(row(*HEADER), row("", times=1_048_574), stray),
    ):
        with pytest.raises(ValueError, match="as far as XFD1048576: the size limit"):
            read(path)
    for huge in (row(1, times=10**12), row(cell(1, f't:number-columns-repeated="{10**12}"'))):
        with pytest.raises(ValueError, match="size limit"):
            read(ods(huge))


def test_numeric_cells_as_text(xlsx):
    """Under `text`, numbers are as a spreadsheet shows them."""
    path = xlsx([HEADER, ["North", 60, 8140], ["South", 70, None], ["East", 80, 8140.3]])
    assert read_cohort(path, text=["code"])["code"].fillna("").tolist() == ["8140", "", "8140.3"]
