"""A table's small curves are made in batches, and must be what each would be alone."""

import numpy as np
import pandas as pd
import pytest
from helpers import YEAR, quiet

import netsurv_sk as ns
from netsurv_sk._curves.nonparametric.batch import CurveBatch
from netsurv_sk._methods.method import HazardMethod

FITTERS = {
    "Pohar Perme": ns.PoharPermeFitter,
    "Ederer II": ns.EdererIIFitter,
    "Frank": lambda table: ns.CopulaPoharPerme(table, copula=ns.Frank(0.5)),
    "standardised": lambda table: ns.AgeStandardized(ns.PoharPermeFitter(table)),
    "standardised Clayton": lambda table: ns.AgeStandardized(
        ns.CopulaPoharPerme(table, copula=ns.Clayton(0.3))
    ),
    "individual": lambda table: ns.AgeStandardized(ns.PoharPermeFitter(table), method="individual"),
}
OPTIONS = {
    "past follow-up": {"times": [0, 1, 5, 15, 21, 30]},
    "weights and late entry": {"weights": "weight", "entry": "entry"},
    "period and given": {"period": ("1999-01-01", "2002-12-31"), "given": 0.5},
    "many times": {"times": np.arange(1, 13) * 0.9},
    "crude and sampled": {"crude": True, "sampling_weights": "weight"},
    "days": {"times": np.array([1, 5, 10]) * YEAR},
    "patients who change group": {"entry": "entry", "id": "id"},
}


def rows_for(case, colrec):
    df = colrec[::5].assign(weight=lambda df: 1 + df.index % 3, id=lambda df: df.index)
    df = df.assign(entry=df["time"] * (df.index % 4 == 0) * 0.6, unit=np.sqrt(df.index) // 26)
    if case == "days":
        return df.assign(time=df["time"] * YEAR)
    if case != "patients who change group":
        return df
    first = df.assign(entry=0.0, time=df["time"] / 2, status=0)
    return pd.concat([first, df.assign(entry=first["time"], unit=df.index % 3)], ignore_index=True)


@pytest.mark.parametrize("case", OPTIONS)
@pytest.mark.parametrize("name", FITTERS)
def test_a_batched_table_is_that_of_separate_curves(colrec, monkeypatch, name, case):
    """A table that is made in batches equals our table with batches switched off."""
    unit, df = "days" if case == "days" else "years", rows_for(case, colrec)
    fitter = FITTERS[name](ns.RateTableTransformer("slopop", time_unit=unit))
    options, made, curves = (
        {"times": [1, 5, 10], "by": "unit"} | OPTIONS[case],
        [],
        CurveBatch.curves,
    )
    monkeypatch.setattr(CurveBatch, "curves", lambda *call: made.append(1) or curves(*call))
    # One task, as a registry's groups come.
    monkeypatch.setattr("netsurv_sk._analyses.groups.N_TASKS", 1)
    with quiet():
        batched = ns.survival_table(fitter, "time", "status", df, **options)
        assert made
        monkeypatch.setattr(HazardMethod, "supports_batches", False)
        alone = ns.survival_table(fitter, "time", "status", df, **options)
    assert batched["net_survival"].notna().any()
    # A copula's bins depend on the batch, and each solution is right to about 1e-6.
    tolerance = 1e-6 if "Frank" in name or "Clayton" in name else 1e-9
    sizes = [each.pop("effective_size") for each in (batched, alone)]
    pd.testing.assert_frame_equal(batched, alone, rtol=tolerance, atol=tolerance)
    pd.testing.assert_series_equal(*sizes, rtol=100 * tolerance)


@pytest.mark.parametrize("name", ["standardised", "Frank"])
def test_many_groups_give_the_same_bits_however_they_are_shared(colrec, monkeypatch, name):
    """Our table on one thread is identical to that on two threads or two workers."""

    def table(threads, n_jobs=None):
        monkeypatch.setattr("netsurv_sk._core.threads.thread_count", lambda: threads)
        options = {"times": [1, 5, 15], "by": colrec.index % 40, "n_jobs": n_jobs}
        with quiet():
            return ns.survival_table(FITTERS[name]("slopop"), "time", "status", colrec, **options)

    alone = table(1)
    assert alone["net_survival"].notna().any()
    assert alone.equals(table(2))
    assert alone.equals(table(2, n_jobs=2))
