"""The compiled parts that have a plain counterpart."""

from itertools import pairwise

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose

import netsurv_sk as ns
from netsurv_sk._core.arrays import distinct_times
from netsurv_sk._kernels.copula.binning import N_POWERS
from netsurv_sk._kernels.copula.moments import WeightedSet, step_blocks
from netsurv_sk._kernels.copula.surface import halve
from netsurv_sk._kernels.grid import Grid, subdivide
from netsurv_sk._kernels.independent.weighted import weighted_risk
from netsurv_sk._kernels.simd import (
    aligned,
    element,
    load,
    move,
    powers,
    shuffle,
    store,
    vector,
    vector_sum,
)
from netsurv_sk._likelihood import fit
from netsurv_sk._likelihood.likelihood import Likelihood
from netsurv_sk.datasets import load_colrec, make_cohort


@pytest.mark.parametrize("n", [0, 1, 500, 100_000])
@pytest.mark.parametrize("unit", [0, 1e-320, 1 / 365.241, 1, 1e300])
def test_distinct_times_are_numpy_s(n, unit):
    """`distinct_times` equals `np.unique`, at any scale of time."""
    rng = np.random.default_rng(0)
    days = rng.integers(9000, size=n) * float(unit)
    for entry in days[:0], days * rng.random(n), np.nextafter(days, 0):
        assert np.array_equal(distinct_times(days, entry), np.unique([0, *days, *entry]))


def test_simd_vectors_do_what_arrays_do():
    """Each SIMD operation gives what the same numpy arithmetic does."""

    @numba.njit
    def work(a, x):
        v = (x * load(a, 3) + powers(x)) * vector((1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0, 8.0))
        store(a, 12, shuffle(v - load(a, 0), (7, 0, 0, 1, 2, 3, 4, 5)))
        move(a, 21, 30, v)
        return vector_sum(v), element(v, 6)

    a = np.random.default_rng(0).normal(size=40)
    v, expected = (0.7 * a[3:11] + 0.7 ** np.arange(8)) * np.arange(1, 9), a.copy()
    expected[12:20] = (v - a[:8])[[7, 0, 0, 1, 2, 3, 4, 5]]
    expected[21:29] -= v
    expected[30:38] += v
    assert work(a.reshape(5, 8), 0.7) == pytest.approx((v.sum(), v[6]), rel=1e-14)
    assert_allclose(a, expected, rtol=1e-13)


def test_working_memory_is_aligned_and_zero_at_every_use():
    """`aligned` returns zeros of the shape asked for, which start on a cache line."""
    for _ in range(2):
        memory = aligned(3, 5)
        assert memory.shape == (3, 5) and memory.ctypes.data % 64 == 0 and not memory.any()
        memory += 1


def weighted_grid(n, late):
    df = make_cohort(n, age=(50, 98), whole_days=True, random_state=0)
    rng = np.random.default_rng(1)
    more = {"entry": df["time"] * rng.random(n) * (rng.random(n) < 0.5)} if late else {}
    fitter = ns.EdererIIFitter("slopop", max_time=14)
    fitter.fit("time", "status", df, weights=rng.integers(1, 4, n), timeline=[0], **more)
    cohort = fitter._study.cohort.observed()
    grid = Grid(cohort, subdivide(cohort.event_times, 0.1))
    steps = np.arange(len(grid))
    weight = (
        cohort.weight[:, None]
        * (grid.first_step[:, None] <= steps)
        * (steps <= grid.last_step[:, None])
    )
    return grid, weight, cohort.population.cumulative_hazards_at(grid.times)


@pytest.mark.filterwarnings("ignore::netsurv_sk.NetSurvivalWarning")
@pytest.mark.parametrize("late", [False, True])
@pytest.mark.parametrize("powers", [(1, 0), (0, 2), (-1, 0)])
def test_one_pass_gives_a_power_and_the_hazard_itself(late, powers):
    """The sums over the risk set equal direct sums over every patient and time."""
    grid, weight, x = weighted_grid(400, late)
    for power in powers:
        expected = (weight * (np.exp(power * x) if power else x)).sum(axis=0)
        assert_allclose(weighted_risk(grid, power).end, expected, rtol=3e-12, atol=1e-13)


@pytest.mark.filterwarnings("ignore::netsurv_sk.NetSurvivalWarning")
@pytest.mark.parametrize("late", [False, True])
def test_moments_stay_right_as_bins_are_halved(late):
    """After each halving, the moments equal direct sums over every patient and time."""
    grid, weight, x = weighted_grid(300, late)
    for block in step_blocks(grid):
        edges = np.linspace(0, block.x_range[1] * 1.01 + 1e-6, 6)
        for rough in [], [2], [0], [1, 4], [8]:
            edges = halve(edges, np.array(rough, dtype=int))
            own, present = x[:, block.steps], weight[:, block.steps]
            expected = [
                [
                    (present * (own >= a) * (own < b) * ((2 * own - a - b) / (b - a)) ** p).sum(0)
                    for p in range(N_POWERS)
                ]
                for a, b in pairwise(edges)
            ]
            found = block.moments(edges, [WeightedSet("end", grid.cohort.weight)])[0, 0]
            assert_allclose(found, np.transpose(expected, (2, 0, 1)), atol=1e-4)


@pytest.mark.parametrize("baseline", ["piecewise", "spline", "weibull", "royston-parmar"])
def test_a_start_with_effects_reaches_the_same_maximum_sooner(monkeypatch, baseline):
    """Starting with rough effects gives our fit without them, in fewer passes."""
    df, call, passes = load_colrec().query("time > 0"), Likelihood.__call__, []
    monkeypatch.setattr(Likelihood, "__call__", lambda *given: passes.append(1) or call(*given))
    model = ns.ExcessHazardRegression(
        "sex + age + stage", baseline, rate_table="slopop", max_time=5
    )
    quick, few = model.fit("time", "status", df).summary, len(passes)
    monkeypatch.setattr(fit, "_start_with_covariate_effects", lambda *given: iter(()))
    plain = model.fit("time", "status", df).summary
    assert ((quick["coef"] - plain["coef"]).abs() < 2e-5 * plain["se(coef)"]).all()
    assert few < len(passes) - few
