"""Random cohorts and tables, against the direct implementation."""

import numpy as np
import pandas as pd
import pytest
import slow
from helpers import UNRELIABLE, quiet
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import netsurv_sk as ns

FITTERS = {
    "pohar-perme": ns.PoharPermeFitter,
    "ederer1": ns.EdererIFitter,
    "ederer2": ns.EdererIIFitter,
    "hakulinen": ns.HakulinenFitter,
    "cause": ns.WeightedKaplanMeierFitter,
}


@st.composite
def problems(draw, late):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    n, largest = draw(st.integers(1, 40)), draw(st.sampled_from([0.01, 0.3, 3, 40, 2000]))
    ages = np.sort(rng.choice(np.arange(50, 70, 0.5), draw(st.integers(1, 20)), replace=False))
    years = np.sort(rng.choice(np.arange(1995, 2010), draw(st.integers(1, 10)), replace=False))
    cells = pd.MultiIndex.from_product([ages, years, ["a", "b"]], names=["age", "year", "kind"])
    rates = largest * rng.random(len(cells)) ** 3 * (rng.random(len(cells)) > 0.1)
    span = min(10, 250 / largest)
    time, entry = rng.uniform(0, span, n), rng.random(n) * (rng.random(n) < 0.6)
    if draw(st.booleans()):  # ties, and follow-up of zero
        time, entry = np.round(time * 8 / span) * span / 8, np.floor(entry * 2) / 2
    status = rng.random(n) < draw(st.sampled_from([0, 0.6, 1]))
    cohort = pd.DataFrame(
        {
            "time": time,
            "status": status * 1,
            "cause": status & (rng.random(n) < 0.5),
            "age": rng.uniform(48, 68, n),
            "date": pd.Timestamp("1993-01-01") + pd.to_timedelta(rng.integers(0, 5000, n), "D"),
            "kind": rng.choice(["a", "b"], n),
            "weight": rng.uniform(0.1, 5, n) if draw(st.booleans()) else 1.0,
            "entry": entry * time * (late and draw(st.booleans())),
        }
    )
    times = np.unique(np.concatenate([rng.uniform(0, time.max(), 5), time[:5], [0, time.max()]]))
    return cells.to_frame(index=False).assign(rate=rates), cohort, times


@UNRELIABLE
@pytest.mark.usefixtures("uncut")
@pytest.mark.parametrize("method", FITTERS)
@settings(max_examples=120)
@given(data=st.data())
def test_estimates_match_to_1e_9(method, data):
    """Survival, its error, the hazard and the effective size equal the slow implementation's."""
    table, df, times = data.draw(problems(late=method not in ("ederer1", "hakulinen")))
    columns = {
        "entry": "entry",
        "weights": "weight",
        "cause": "cause" if method == "cause" else None,
    }
    with quiet():
        fitter = FITTERS[method](ns.RateTable.from_frame(table)).fit(
            "time", "status", df, **columns
        )
    truth, ours = slow.estimate(table, df, times, method), fitter.summary_at_times(times)
    assert_allclose(fitter.cumulative_hazard_at_times(times), truth["hazard"], rtol=1e-9, atol=1e-9)
    assert_allclose(fitter.effective_sample_size_at_times(times), truth["size"], rtol=1e-9)
    assert_allclose(ours["estimate"], truth["survival"], rtol=1e-9)
    assert_allclose(ours["std_error"], truth["survival"] * truth["variance"] ** 0.5, rtol=1e-9)


@pytest.mark.usefixtures("uncut")
@pytest.mark.parametrize("whole_days", [True, False])
def test_a_cohort_of_many_chunks_equals_its_weighted_rows(whole_days):
    """Repeating 300 rows 250 times gives the slow implementation's survival for the 300."""
    df = ns.datasets.make_cohort(300, age=(60, 100), whole_days=whole_days, random_state=1)
    large = df.loc[df.index.repeat(250)].reset_index(drop=True)
    times = np.linspace(0, df["time"].max(), 40_000)
    fitter = ns.PoharPermeFitter("slopop").fit("time", "status", large, timeline=times)
    truth = slow.estimate(ns.datasets.load_rate_table("slopop").to_frame(), df, times[::4000])
    assert_allclose(fitter.survival_function_.iloc[::4000, 0], truth["survival"], rtol=1e-9)


def test_results_do_not_depend_on_the_number_of_threads(monkeypatch):
    """Our fits on one thread and on three are identical."""
    df = ns.datasets.make_cohort(80_000, max_time=3, whole_days=True, random_state=2)
    curves = []
    for threads in (1, 3):
        monkeypatch.setattr("numba.config.NUMBA_NUM_THREADS", threads)
        for fitter in (
            ns.PoharPermeFitter("slopop"),
            ns.CopulaPoharPerme("slopop", copula=ns.Frank(0.3)),
        ):
            curves.append(fitter.fit("time", "status", df).survival_function_)
    assert curves[0].equals(curves[2])
    assert curves[1].equals(curves[3])
