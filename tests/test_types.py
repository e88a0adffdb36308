"""What a user's type checker says of calls to the package."""

import re
from pathlib import Path

import pytest

api = pytest.importorskip("mypy.api", reason="needs the extra `lint`")

ROOT = Path(__file__).parents[1]
PROGRAM = """
import datetime
import numpy as np
import netsurv_sk as ns

df = ns.datasets.load_colrec()
rates = ns.RateTableTransformer("slopop", time_unit="days", partial_dates="middle")
fitter = ns.PoharPermeFitter(rates, ci_method="log-log", variance="influence")
fitter.fit("time", [1, 0], df, weights=np.ones(2), period=("2000-01-01", datetime.date.today()))
fitter.summary_at_times([1, 5]), fitter.predict(5), fitter.survival_function_, fitter.get_params()
copula = ns.CopulaPoharPerme("slopop", copula=ns.Frank(0.3), variance="bootstrap")
ns.survival_table(ns.AgeStandardized(copula, {15: 0.4, 65: 0.6}), "time", "status", df, times=5)
ns.sensitivity_analysis(copula, "time", "status", df, taus=[0, 0.3], times=[1, 5]).summary
model = ns.ParametricNetSurvival("weibull", rate_table="slopop").fit("time", "status", df)
model.standardized([5], measure="crude_disease"), model.lambda_
regression = ns.ExcessHazardRegression("age", "royston-parmar", rate_table="slopop")
lifelines = ns.ExcessHazardFitter(rate_table="slopop").fit(df, "time", "status")
ns.read_rate_table("a.csv", kind="qx").hazard([60, 70], "2000-01-01", sex="male")

ns.ParametricNetSurvival("weibul")  # wrong
ns.ExcessHazardRegression("age", "splines")  # wrong
model.standardized([5], measure="nonsense")  # wrong
ns.PoharPermeFitter("slopop", variance="bootstrap")  # wrong
ns.RateTableTransformer("slopop", time_unit="year")  # wrong
ns.read_cohort("a.csv", partial_dates="centre")  # wrong
ns.survival_table(fitter, "time", "status", df, times=5, crude="yes")  # wrong
fitter.survival_fuction_  # wrong
model.sumary  # wrong
regression.hazard_ratio_  # wrong
lifelines.param_  # wrong
rates.tabel  # wrong
"""


def test_mypy_refuses_each_slip_and_no_valid_call(tmp_path, monkeypatch):
    """The lines with errors are exactly those that are marked as wrong."""
    (tmp_path / "program.py").write_text(PROGRAM)
    monkeypatch.chdir(ROOT)
    report, *_ = api.run([str(tmp_path / "program.py")])
    refused = {int(line) for line in re.findall(r"program\.py:(\d+): error", report)}
    lines = enumerate(PROGRAM.splitlines(), start=1)
    assert refused == {number for number, line in lines if line.endswith("# wrong")}, report
