"""The `netsurv-sk` command. Most expected values are those of the same analysis from Python."""

import shlex
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from helpers import YEAR, shared
from numpy.testing import assert_allclose

import netsurv_sk as ns
from netsurv_sk._command.main import main
from netsurv_sk._core.compile import NOTICE

SAMPLES = Path(__file__).parents[2] / "data" / "samples"


@pytest.fixture
def df(colrec, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    df = colrec[colrec["age"] > 15][::3]
    df.to_csv("cohort.csv", index=False)
    return df


def run(line):
    assert main([*shlex.split(line), "-o", "out.csv"]) == 0
    return pd.read_csv("out.csv")


def test_the_example(tmp_path):
    """It prints colrec's Pohar Perme figures of the direct computation, and saves a PNG."""
    done = subprocess.run(
        [sys.executable, "-m", "netsurv_sk"], cwd=tmp_path, capture_output=True, text=True
    )
    # Whether it must compile depends on which tests have run before.
    assert (done.returncode, done.stderr.removeprefix(f"{NOTICE}\n")) == (0, "")
    assert all(figure in done.stdout for figure in ("0.6818", "0.4413", "0.4212"))
    assert (tmp_path / "net_survival.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("flags", "estimator", "options"),
    [
        ("--by sex,Site", ns.PoharPermeFitter("slopop"), {"by": ["sex", "site"]}),
        ("--method hakulinen --alpha 0.1", ns.HakulinenFitter("slopop", 0.1), {}),
        ("--tau -0.3", ns.CopulaPoharPerme("slopop", copula=ns.Frank(-0.3)), {}),
        (
            "--copula rotated-gumbel --tau 0.2",
            ns.CopulaPoharPerme("slopop", copula=ns.Rotated(ns.Gumbel(0.2))),
            {},
        ),
        (
            "--standardize icss2 --individual",
            ns.AgeStandardized(ns.PoharPermeFitter("slopop"), "icss2", "individual"),
            {},
        ),
        (
            "--period 1999-01-01 2000-12-31 --given 1",
            ns.PoharPermeFitter("slopop"),
            {"period": ("1999-01-01", "2000-12-31"), "given": 1},
        ),
    ],
)
def test_flags_reach_survival_table(df, flags, estimator, options):
    """Each set of flags gives the table of the matching call of `survival_table`."""
    expected = ns.survival_table(estimator, "time", "status", df, times=[2, 5], **options)
    result = run(f"cohort.csv --table slopop --times 2,5 {flags}")
    assert_allclose(result[["net_survival", "lower"]], expected[["net_survival", "lower"]])


def test_columns_units_and_codes(df):
    """A workbook with other names, units and codes gives the clean file's table."""
    clean = run("cohort.csv --table slopop")
    coded = {"Days": df["time"] * YEAR, "V": df["status"] * 3 + 2, "G": (df["sex"] == "male") + 1}
    pd.DataFrame(coded | {"Age m": df["age"] * 12, "date": df["date"]}).to_excel(
        "other.xlsx", index=False
    )
    flags = "--time days --time-unit days --status v --death-codes 5 --sex g --male 2 --female 1"
    result = run(f"other.xlsx --table slopop {flags} --age 'age m' --age-unit months")
    assert_allclose(result["net_survival"], clean["net_survival"])
    assert_allclose(result["time"], clean["time"] * YEAR)


def test_a_registrys_dates(df):
    """The sample registry's estimates are within three standard errors of its known truth."""
    flags = "--birth born --date diagnosed --exit 'last seen'"
    flags += " --status 'vital status' --death-codes dead"
    result = run(
        f"{SAMPLES}/registry.csv --table {SAMPLES}/life_table.csv {flags} --by site --plot p.svg"
    )
    truth = [
        0.8542,
        0.6148,
        0.4538,
        0.6846,
        0.3107,
        0.1497,
    ]  # see make_samples.py
    assert (abs(result["net_survival"] - truth) < 3 * result["std_error"]).all()
    assert b"<svg" in Path("p.svg").read_bytes()


def test_statas_colon_in_one_line(df):
    """Dickman's colon data give the direct computation's figures, by codes or by labels."""
    files = f"{shared('stata/colon.dta')} --table {shared('stata/popmort.dta')}"
    line = f"{files} --time surv_mm --time-unit months --date dx --death-codes"
    assert_allclose(run(f"{line} 1 2")["net_survival"], [0.6770, 0.4745, 0.4360], atol=2e-4)
    assert run(f"{line} 'Dead: cancer' 'Dead: other'").equals(run(f"{line} 1,2"))


def test_causes_of_death(df):
    """--disease-codes gives the estimate of `WeightedKaplanMeierFitter`."""
    cause = (df["status"] == 1) & (df["stage"] != 1)
    df.assign(status=df["status"] + cause).to_csv("cohort.csv")
    result = run(
        "cohort.csv --table slopop --death-codes 1 2 --method weighted-km --disease-codes 2"
    )
    fitter = ns.WeightedKaplanMeierFitter("slopop").fit("time", "status", df, cause=cause)
    assert_allclose(result["net_survival"], fitter.predict([1, 5, 10]))


def test_dayfirst_reaches_the_options(df):
    """A period written day first gives the table of the same period in ISO form."""
    iso = run("cohort.csv --table slopop --period 1999-02-01 2000-12-01")
    assert run("cohort.csv --table slopop --dayfirst --period 01/02/1999 01/12/2000").equals(iso)


def test_an_unknown_status_is_not_alive(df, capsys):
    """A missing status is an error that names its row in the file."""
    df.assign(status=["NA", *df["status"].map({0: "alive", 1: "dead"})[1:]]).to_csv("cohort.csv")
    assert main(["cohort.csv", "--table", "slopop", "--death-codes", "dead"]) == 1
    assert "'status' is missing in row 2" in capsys.readouterr().err


def test_labels_stay_text(df):
    """Labels come out as written, after an apostrophe if a spreadsheet would run them."""
    df.assign(group=(["=1+1", "@x", "07", "NA", "$a_$"] * len(df))[: len(df)]).to_csv("cohort.csv")
    run("cohort.csv --table slopop --by group --times 1 --plot p.png")
    labels = [line.split(",")[0] for line in Path("out.csv").read_text().splitlines()[1:]]
    assert labels == ["$a_$", "07", "'=1+1", "'@x", "NA"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("cohort.csv", "--table is needed"),
        ("absent.csv --table slopop", "no file absent.csv"),
        ("cohort.csv --table slopo", "--list-tables"),
        ("cohort.csv --table slopop --time t", "with --time or --exit"),
        ("cohort.csv --table slopop --time-unit days", "Set --time-unit years"),
        ("cohort.csv --table slopop --status stage", "--death-codes"),
        ("cohort.csv --table slopop --sex stage", "--male and --female"),
        ("cohort.csv --table slopop --copula gumbel --tau -0.2", "tau in [0, 1)"),
        ("cohort.csv --table slopop --method ederer2 --tau 0.2", "cannot take a copula"),
        ("cohort.csv --table slopop --plot nowhere/p.png", "Cannot write"),
        ("cohort.csv --table slopop --table survexp_us", "name goes alone"),
        ("cohort.csv --table slopop --breaks 1", "needs --life-table"),
        ("cohort.csv --table slopop --life-table --tau 0.2", "no copula"),
        ("cohort.csv --table slopop --logrank", "Name them in --logrank or --by"),
        ("cohort.csv --table slopop --formula grade", "cannot be used with the columns"),
        ("cohort.csv --table slopop --standardize cohort.csv", "two columns, age and weight"),
        ("cohort.csv --table slopop --title Report", "needs an --output of .html"),
        ("cohort.csv --table slopop --merge-below 3", "need --standardize"),
        ("cohort.csv --table slopop --funnel site", "both --by and --funnel"),
        ("cohort.csv --table slopop --suppress 1", "Give --suppress the least"),
        ("cohort.csv --table slopop --trend 1994 2001", "the latest runs through 2000"),
        ("cohort.csv --table slopop --plot p.doc", "not supported"),
        ("cohort.csv --table slopop --plot cohort.csv", "must differ"),
    ],
)
def test_an_error_is_one_line_and_leaves_no_output(df, capsys, line, message):
    """Each bad command prints its one message, and writes nothing."""
    assert main([*line.split(), "-o", "out.csv"]) == 1
    printed = capsys.readouterr()
    assert (printed.out, printed.err.count("\n")) == ("", 1)
    assert message in printed.err
    assert [path.name for path in Path().iterdir()] == ["cohort.csv"]


@pytest.mark.parametrize(
    ("flags", "estimator", "options"),
    [
        ("--life-table --crude", ns.LifeTableFitter("slopop"), {"crude": True}),
        (
            "--life-table --method ederer2 --breaks 1/12 --ci-method log",
            ns.LifeTableFitter("slopop", breaks=1 / 12, method="ederer2", ci_method="log"),
            {},
        ),
        (
            "--max-age 99 --max-time 4 --variance influence --min-size 900",
            ns.PoharPermeFitter("slopop", max_age=99, max_time=4, variance="influence"),
            {"min_size": 900},
        ),
        (
            "--sampling-weights stage --cluster family",
            ns.PoharPermeFitter("slopop"),
            {"sampling_weights": "stage", "cluster": "family"},
        ),
        (
            "--reference survexp_us --max-time 4",
            ns.ReferenceAdjustedFitter("slopop", reference="survexp_us", max_time=4),
            {},
        ),
        (
            "--standardize cells.csv --merge-below 300 --small-sample --trend 4 --suppress 5",
            ns.AgeStandardized(
                ns.PoharPermeFitter("slopop"),
                pd.Series(
                    {("male", 15): 1, ("male", 60): 2, ("female", 15): 3, ("female", 60): 4}
                ).rename_axis(["sex", "age"]),
                merge_below=300,
                small_sample=True,
            ),
            {"trend": 4, "suppress": 5},
        ),
        (
            "--standardize stages.csv",
            ns.AgeStandardized(
                ns.PoharPermeFitter("slopop"),
                pd.Series({1: 2, 2: 5, 3: 2, 99: 1}).rename_axis("stage"),
            ),
            {},
        ),
        (
            "--standardize mine.csv",
            ns.AgeStandardized(ns.PoharPermeFitter("slopop"), {15: 0.25, 60: 0.35, 75: 0.4}),
            {},
        ),
    ],
)
def test_a_registrys_flags(df, flags, estimator, options):
    """Standards, weights and the like give the table of the matching call from Python."""
    df = df.assign(family=df.index // 9, stage=df["stage"].astype(int))
    df.to_csv("cohort.csv", index=False)
    Path("mine.csv").write_text("Weight;Age group\n0,25;15-59\n0,35;60-74\n0,4;75+\n")
    Path("cells.csv").write_text("Sex,Age,Weight\nM,15-59,1\nM,60+,2\nF,15-59,3\nF,60+,4\n")
    Path("stages.csv").write_text("share,Stage\n.2,1\n.5,2\n.2,3\n.1,99\n")
    expected = ns.survival_table(estimator, "time", "status", df, times=[2, 4], **options)
    result = run(f"cohort.csv --table slopop --times 2,4 {flags}").drop(columns="reason")
    pd.testing.assert_frame_equal(result, expected.drop(columns="reason"), check_dtype=False)


def test_the_test_and_the_regression(df, capsys):
    """The further tables equal the log-rank test and the regression from Python."""
    flags = "--by sex --logrank site --formula 'age + sex + C(stage)' --baseline piecewise"
    line = f"cohort.csv --table slopop --max-time 5 --tau 0.2 {flags} --knots 1 2 3 4"
    run(line)
    shared_options = {"rate_table": "slopop", "copula": ns.Frank(0.2), "max_time": 5}
    test = ns.net_logrank_test(
        "time", "status", df, "site", strata="sex", horizon=[1, 5], **shared_options
    )
    assert_allclose(pd.read_csv("out_logrank.csv")["p"], test.p_value)
    model = ns.ExcessHazardRegression(
        "age + sex + stage", "piecewise", [1, 2, 3, 4], **shared_options
    ).fit("time", "status", df)
    ratios = pd.read_csv("out_regression.csv")
    assert_allclose(ratios["hazard_ratio"], model.hazard_ratios_, rtol=1e-6)
    assert_allclose(ratios["lower"], model.summary["exp(coef) lower 95%"][:5], rtol=1e-6)
    assert main(shlex.split(line)) == 0
    assert "sex[T.male]" in capsys.readouterr().out


def test_completed_years_name_the_flag(df, capsys):
    """Completed years give the exact times' life table, and otherwise a warning."""
    exact = run("cohort.csv --table slopop --life-table")
    df.assign(time=df["time"] // 1).to_csv("cohort.csv", index=False)
    assert run("cohort.csv --table slopop --life-table").equals(exact)
    assert pd.read_csv("out_life_table.csv")["end"].tolist() == list(range(1, 11))
    assert capsys.readouterr().err == ""
    run("cohort.csv --table slopop")
    assert "Use exact times or --life-table." in capsys.readouterr().err


def test_alive_codes_and_dates_without_a_day(df, capsys):
    """Errors name the flag or the row, and the table is that of the 15th of each month."""
    status = ["dead.", *df["status"].map({0: "alive", 1: "dead"})[1:]]
    df.assign(status=status, date=df["date"].dt.strftime("%m/%Y")).to_csv("cohort.csv")
    line = "cohort.csv --table slopop --death-codes dead"
    for flags, message in (
        ("", "--partial-dates"),
        ("--partial-dates end --alive-codes alive", "row 2"),
    ):
        assert main(f"{line} {flags}".split()) == 1
        assert message in capsys.readouterr().err
    result = run(f"{line} --partial-dates middle")
    assert "'dead.' (1)" in capsys.readouterr().err
    df = df.assign(
        status=pd.Series(status, df.index) == "dead", date=df["date"].dt.strftime("%Y-%m-15")
    )
    fitter = ns.PoharPermeFitter("slopop", max_time=10).fit("time", "status", df)
    assert_allclose(result["net_survival"], fitter.predict([1, 5, 10]))


def test_groups_do_not_change_what_a_formula_means(df):
    """A numeric column is one term, whether or not --by names it too."""
    for by in "", "--by stage":
        run(f"cohort.csv --table slopop --max-time 3 --formula stage {by}")
        assert pd.read_csv("out_regression.csv")["term"].tolist() == ["stage"]


def test_rows_with_one_id_are_one_patient_and_the_status_is_no_covariate(colrec, tmp_path, capsys):
    """Split follow-up counts each patient once, and a formula of the status is refused."""
    df = colrec.assign(who=colrec.index, start=0.0, status=colrec["status"].map({0: "a", 1: "d"}))
    first = df.assign(
        status=df["status"].where(df["time"] <= 1, "a"), time=df["time"].clip(upper=1)
    )
    pd.concat([first, df[df["time"] > 1].assign(start=1.0)]).to_csv(
        tmp_path / "in.csv", index=False
    )
    command = f"{tmp_path}/in.csv --table slopop --death-codes d --entry start --id who --times 5"
    assert main(command.split()) == 0
    assert {"5971", "0.4413"} <= set(capsys.readouterr().out.split())
    assert main([*command.split(), "--formula", "age + status"]) == 1
    assert "'status' is the vital status" in capsys.readouterr().err
