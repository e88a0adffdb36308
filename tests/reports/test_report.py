"""Reports, as pages and as workbooks, from Python and from the command line."""

import base64
import re
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import netsurv_sk as ns
from netsurv_sk._command.main import main

LABELS = ["<script>x</script>", "=1+1", '"&amp;\x07', "$癌_$", "#N/A"]


class Page(HTMLParser):
    """The page's tags, the text in each kind, and its tables' rows."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.rows, self.text = [], [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))
        if tag == "tr":
            self.rows.append([])
        self.in_cell = tag in ("td", "th", "sup")
        if tag in ("td", "th"):
            self.rows[-1].append("")

    def handle_endtag(self, tag):
        self.in_cell = tag == "sup"

    def handle_data(self, data):
        self.text += data
        if getattr(self, "in_cell", False):
            self.rows[-1][-1] += data

    def pictures(self):
        sources = [attrs["src"].partition(",")[2] for tag, attrs in self.tags if tag == "img"]
        return ["".join(ElementTree.fromstring(base64.b64decode(s)).itertext()) for s in sources]


@pytest.fixture
def df(colrec):
    return colrec.query("age >= 15")[::4]


def test_the_page_and_the_workbook_hold_the_tables(df, tmp_path):
    """Both files hold the numbers of our separate calls, and the counts of the input."""
    fitter = ns.AgeStandardized(ns.LifeTableFitter("slopop", max_time=15), "icss2")
    options = {"times": [1, 5, 15], "by": "sex", "crude": True}
    with pytest.warns(ns.EstimateWarning, match="unreliable range"):
        report = ns.survival_report(
            fitter, "time", "status", df, logrank=True, formula="age", **options
        )
    table, tables = ns.survival_table(fitter, "time", "status", df, **options), report.tables
    assert tables["survival"].equals(table)
    men = fitter.estimator.fit("time", "status", df.query("sex == 'male'")).life_table_
    assert_allclose(tables["life_table"].query("sex == 'male'")["upper"], men["upper"])
    bands = np.digitize(df["age"], [45, 55, 65, 75])
    test = ns.net_logrank_test(
        "time", "status", df, "sex", rate_table="slopop", strata=bands, horizon=5
    )
    assert tables["logrank"]["p"][1] == pytest.approx(test.p_value)

    report.save(tmp_path / "r.xlsx")
    sheets = pd.read_excel(tmp_path / "r.xlsx", sheet_name=None)
    for sheet, ours in zip(sheets.values(), tables.values(), strict=False):
        assert list(sheet) == list(ours)
        assert_allclose(
            sheet.select_dtypes("number").drop(columns="reason", errors="ignore"),
            ours.select_dtypes("number"),
        )

    report.save(tmp_path / "r.html")
    page, row = Page(tmp_path / "r.html"), table.iloc[0]
    interval = f"({100 * row['lower']:.1f}–{100 * row['upper']:.1f})"
    assert page.rows[1][0] == "female"
    assert page.rows[1][7:9] == [f"{100 * row['net_survival']:.1f}", interval]
    assert ["†" in cells[-1] for cells in page.rows[1:7]] == table["unreliable"].tolist()
    assert table["unreliable"].any()
    assert table["reason"].iloc[-1] in page.text
    late = (df["time"] > 15) & (df["status"] == 1)
    assert ["Deaths counted", f"{df['status'].sum() - late.sum():,}"] in page.rows
    assert ["Censored: died only after the period or a limit", str(late.sum())] in page.rows
    for words in (
        "ICSS2",
        "15-44: 0.28",
        "table slopop",
        "a time of 15 years",
        ns.__version__,
        "unreliable range",
    ):
        assert words in page.text
    with pytest.raises(ValueError, match="name a report .html or .xlsx"):
        report.save(tmp_path / "r.pdf")


def test_labels_stay_text_and_the_page_stands_alone(df, tmp_path, monkeypatch):
    """The input's labels never become markup or formulas, and the page links to nothing."""
    monkeypatch.chdir(tmp_path)
    df.assign(**{"<b>=x": np.resize(LABELS, len(df))}).to_csv("<i>.csv", index=False)
    flags = ["<i>.csv", "--table", "slopop", "--by", "<b>=x", "--title", "=</title><u>"]
    assert [main([*flags, "--times", "1", "-o", name]) for name in ("r.html", "r.xlsx")] == [0, 0]

    page = Page(tmp_path / "r.html")
    assert not {tag for tag, _ in page.tags} & {"script", "b", "i", "u", "link", "a"}
    assert [row[0] for row in page.rows[:6]] == ["<b>=x", *sorted(LABELS)]
    assert not re.search(r"https?:|url\(", (tmp_path / "r.html").read_text("utf-8"))
    (picture,) = page.pictures()
    assert all(label.strip("\x07") in picture for label in LABELS)

    book = openpyxl.load_workbook("r.xlsx")
    first = [(cell.value, cell.data_type) for cell in book.worksheets[0]["A"]]
    assert first == [(t.replace("\x07", "\ufffd"), "s") for t in ("<b>=x", *sorted(LABELS))]
    assert not any(cell.data_type in "fe" for sheet in book for row in sheet for cell in row)


def test_a_suppressed_report_holds_nothing_small(df, tmp_path, monkeypatch, capsys):
    """No file shows a count under the limit, or an estimate of the input's small group."""
    monkeypatch.chdir(tmp_path)
    site = np.where(np.arange(len(df)) < 7, "rare", df["site"])
    df = df.assign(site=site, status=df["status"].mask(df.index == df.index[9], 9))
    df.assign(age=df["age"].mask(df.index == df.index[20], 3)).to_csv("c.csv", index=False)
    flags = "c.csv --table slopop --death-codes 1 --by site --times 1 15 --life-table --crude "
    flags += "--standardize icss1 --merge-below 3 --formula site --funnel site --suppress 8 -o"
    assert [main([*flags.split(), name]) for name in ("r.html", "r.xlsx", "r.csv")] == [0] * 3
    assert "'9' (1)" in capsys.readouterr().err.replace(" 9 (", " '9' (")  # the analyst is told

    sheets = pd.read_excel("r.xlsx", sheet_name=None)
    files = [pd.read_csv(path) for path in tmp_path.glob("r*.csv")]
    assert len(files) == 4
    for table in *list(sheets.values())[:4], *files:
        counts = table.filter(["patients", "deaths", "at_risk", "withdrawals", "effective_size"])
        assert not ((counts > 0) & (counts < 8)).any(axis=None)
        rare = table[table.iloc[:, 0].str.contains("rare")].select_dtypes("number")
        assert rare.drop(columns=["time", "whole"], errors="ignore").isna().all(axis=None)
    assert sheets["Life table (not standardised)"]["deaths"].isna().any()
    assert sheets["Excess hazard ratios"]["hazard_ratio"].notna().tolist() == [False, True]
    assert f",{(site == 'colon').sum()}," in (tmp_path / "r.csv").read_text()

    page = Page(tmp_path / "r.html")
    assert not any("rare" in picture for picture in page.pictures())
    for text in page.text, *(sheets[name].to_csv() for name in ("Data", "Methods")):
        assert not re.search(r"\(\d+\)|at time \d|Status in the file|Age at diagnosis", text)
    assert "They are left out here" in page.text


def test_a_small_reference_level_hides_its_factors_ratios(df):
    """The ratios against the input's level of nine patients are hidden, and no others."""
    df = df.assign(
        site=np.where(np.isin(df.index, df.query("time < 1").index[:9]), "a", df["site"])
    )
    options = {"times": 1, "formula": "site + sex", "suppress": 10}
    report = ns.survival_report(ns.PoharPermeFitter("slopop"), "time", "status", df, **options)
    assert report.tables["regression"]["hazard_ratio"].isna().tolist() == [True, True, False]


@pytest.mark.parametrize("term", ["bs(age, df=3)", "age + I(age**2)"])
def test_a_curved_effect_is_drawn_and_not_printed(df, tmp_path, term):
    """A curved effect leaves the table of ratios, and its curve equals our direct regression's."""
    fitter, formula = ns.PoharPermeFitter("slopop", max_time=5), f"{term} + sex"
    report = ns.survival_report(fitter, "time", "status", df, times=1, formula=formula)
    assert report.tables["regression"]["term"].tolist() == ["sex[T.male]"]
    drawn = report.tables["effects"]
    model = ns.ExcessHazardRegression(formula, rate_table="slopop", max_time=5)
    expected = model.fit("time", "status", df).hazard_ratio_at_values("age", drawn["value"])
    assert_allclose(drawn[["hazard_ratio", "upper"]], expected[["estimate", "upper"]])
    report.save(tmp_path / "r.html")
    page = Page(tmp_path / "r.html")
    assert "Excess hazard ratio" in page.pictures()[-1]
    assert "(sex: female)" in page.text


def test_smooths_and_random_effects_are_drawn_and_small_groups_hidden(df, tmp_path):
    """The tables equal our direct regression's, but for the hidden effect of a small group."""
    df = df.assign(unit=np.where(np.arange(len(df)) < 3, 0, df["date"].dt.year))
    formula = "te(_t, age, k=3) + C(sex) + s(age, by=sex, k=3) + s(_t, by=site, k=3) + re(unit)"
    options = {"times": [1, 2], "formula": formula, "suppress": 5}
    fitter = ns.PoharPermeFitter("slopop", max_time=2)
    report = ns.survival_report(fitter, "time", "status", df, **options)
    model = ns.ExcessHazardRegression(formula, rate_table="slopop", max_time=2)
    model, tables = model.fit("time", "status", df), report.tables

    def same(ours, theirs):
        assert_allclose(ours[["hazard_ratio", "upper"]], theirs[["estimate", "upper"]])

    same(tables["regression"], model.hazard_ratio_at_times("sex[T.male]", 1))
    age = tables["effects"].query("term == 'age' and time == 2")
    same(age, model.hazard_ratio_at_values("age", age["value"], time=2))
    site = tables["effects"].query("term == 'site[T.rectum]'")
    same(site, model.hazard_ratio_at_times("site[T.rectum]", site["time"]))
    same(tables["random_effects"][1:], np.exp(model.random_effects_[1:]))
    assert tables["random_effects"]["hazard_ratio"].isna()[0]
    assert tables["penalised"].iloc[-1, 1:3].tolist() == pytest.approx(
        [model.edf_["re(unit)"], model.random_sd_["estimate"].item()]
    )
    report.save(tmp_path / "r.html")
    page = Page(tmp_path / "r.html")
    for words, picture in zip(
        ["At 2 years", "site: rectum", "1994"], page.pictures()[1:], strict=True
    ):
        assert words in picture
    assert "drawn only for sex: male" in page.text


def test_every_table_is_repeated_at_each_rate_factor(df):
    """Each table at a rate factor equals our report with the rate table scaled by it."""
    options = {"times": 2, "by": "sex", "logrank": True, "formula": "age", "trend": 4}
    table = ns.datasets.load_rate_table("slopop")
    ours, scaled = (
        ns.survival_report(ns.LifeTableFitter(t, max_time=2), "time", "status", df, **options, **k)
        for t, k in ((table, {"rate_factors": [1.5, 1]}), (table.scaled(1.5), {}))
    )
    for name, expected in scaled.tables.items():
        own = ours.tables[name].query("rate_factor == 1.5").drop(columns="rate_factor")
        pd.testing.assert_frame_equal(own.reset_index(drop=True), expected)


@pytest.mark.parametrize(
    ("factor", "words"), [(1.2, "model's rate factor of 1.2."), ("estimate", "model estimates")]
)
def test_the_methods_name_a_models_rate_factor(df, tmp_path, factor, words):
    """The methods give the model's rate factor from the input, or say that it is estimated."""
    model = ns.ParametricNetSurvival(rate_table="slopop", rate_factor=factor)
    report = ns.survival_report(model, "time", "status", df, times=1, formula="s(age, k=3)")
    assert report.tables["regression"].empty
    report.save(tmp_path / "r.xlsx")
    assert words in pd.read_excel(tmp_path / "r.xlsx", sheet_name="Methods").iloc[1, 0]


def test_the_command_finds_the_tipping_points_of_a_sensitivity_analysis(
    colrec, tmp_path, monkeypatch
):
    """The page's tipping points are those of our sensitivity analysis."""
    monkeypatch.chdir(tmp_path)
    colrec.to_csv("c.csv", index=False)
    flags = "c.csv --table slopop --by sex --logrank --tau -0.1 0 --rate-factors 0.8 1.1 --times 10"
    assert main([*flags.split(), "-o", "r.html"]) == 0
    options = {"taus": [-0.1, 0], "rate_factors": [0.8, 1.1], "times": 10, "groups": "sex"}
    swept = ns.sensitivity_analysis(
        ns.CopulaPoharPerme("slopop"), "time", "status", colrec, **options
    )
    page, (first, last) = Page(tmp_path / "r.html"), swept.tipping_points.dropna().itertuples()
    assert ["10", "Kendall's τ", "0.8", f"{first.tau:.3g}", "above"] in page.rows
    assert ["10", "Rate factor", f"{last.rate_factor:.3g}", "0", "below"] in page.rows
    assert "p < 0.05" in page.pictures()[-1]
    assert "a rate factor of 0.8 or 1.1." in page.text


def test_the_tests_warnings_name_groups_as_the_table_does(df):
    """The log-rank test's warning names a group by the input's columns and labels."""
    options = {"times": 0.005, "by": ["site", "sex"], "logrank": True}
    with pytest.warns(ns.EstimateWarning, match="group 'site = colon, sex = female', "):
        ns.survival_report(ns.PoharPermeFitter("slopop"), "time", "status", df, **options)


def test_many_groups_get_several_panels_and_empty_ones_a_flag(df, tmp_path):
    """The input's eight areas take two panels, and a group with nobody at risk gets a reason."""
    df = df.assign(area=np.resize([*"abcdefg", None], len(df)), rare=df.index == df.index[0])
    fitter, period = ns.LifeTableFitter("slopop"), ("1998-01-01", "1999-12-31")
    report = ns.survival_report(
        fitter, "time", "status", df, times=2, by=["rare", "area"], period=period
    )
    report.save(tmp_path / "r.html")
    page = Page(tmp_path / "r.html")
    assert len(page.pictures()) == 2  # and none for the group that has no curve
    assert all(
        words in page.text for words in ("(missing)", "Nobody is at risk.", "1998-01-01 through")
    )


def test_the_short_notes_leave_out_the_advice_on_a_diverging_curve(df, tmp_path):
    """Our table's reasons hold advice for the analyst, which the page's short notes leave out."""
    fitter, options = ns.PoharPermeFitter("slopop"), {"times": [10, 15, 20], "by": ["stage", "sex"]}
    report = ns.survival_report(fitter, "time", "status", df, **options)
    assert report.tables["survival"]["reason"].str.contains("To prevent this").any()
    report.save(tmp_path / "r.html")
    assert "To prevent this" not in Page(tmp_path / "r.html").text
