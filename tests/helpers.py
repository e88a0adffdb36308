"""Data and small tools that several test files use."""

import gzip
import warnings
from contextlib import contextmanager
from pathlib import Path

import external_data
import numpy as np
import pandas as pd
import pytest

import netsurv_sk as ns
from netsurv_sk._files.rates.r_data import read_objects
from netsurv_sk.datasets import load_rate_table, make_cohort

YEAR = 365.241
REFERENCE = Path(__file__).parent / "reference"
DAYS = np.array([365, 1826, 3652]) / YEAR
SLOPOP = load_rate_table("slopop").to_frame()


# For tests of arithmetic on a handful of patients, or past follow-up.
UNRELIABLE = pytest.mark.filterwarnings("ignore:The time .* unreliable range")


def reference(name):
    return pd.read_csv(REFERENCE / name)


def shared(name):
    """The path of another project's data file. Without their folder, the test is skipped."""
    folder = external_data.folder()
    if folder is None:
        pytest.skip("needs other projects' data files: see CONTRIBUTING.md")
    if problem := external_data.problem_with(folder, name):
        pytest.fail(problem, pytrace=False)
    return folder / name


def peers_data(name):
    """The example data of survPen or mexhaz."""
    (frame,) = read_objects(gzip.decompress(shared(f"peers/{name}.RData").read_bytes())).values()
    return pd.DataFrame({n: c.value for n, c in zip(frame.get("names"), frame.value, strict=True)})


def flat_table(rate):
    frame = pd.DataFrame({"age": 0, "year": [1900, 2100], "rate": rate})
    return ns.RateTable.from_frame(frame)


def outcome(df):
    """scikit-survival's structured array."""
    return np.array(
        list(zip(df["status"] == 1, df["time"], strict=True)),
        dtype=[("event", "?"), ("time", "f8")],
    )


def patients(time, status, **columns):
    frame = {"time": time, "status": status, "age": 70.0, "date": "2000-01-01", "sex": "male"}
    return pd.DataFrame(frame | columns)


def awkward_cohort(n, seed, late=True, **options):
    """A simulated cohort with weights and, if `late`, late entry."""
    rng = np.random.default_rng(seed)
    df = make_cohort(n, random_state=rng, **{"age": (50, 85), "max_time": 6, "excess": 5} | options)
    entry = df["time"] * rng.uniform(0, 0.8, n) * (rng.random(n) < 0.3 * late)
    return df.assign(entry=entry, weight=rng.integers(1, 4, n))


def repeated(df):
    return df.loc[df.index.repeat(df["weight"])].reset_index(drop=True)


@contextmanager
def quiet(category=ns.NetSurvivalWarning):
    """For tests of something other than the warnings."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", category)
        yield


class FGM(ns.Copula):
    tau_range = (-2 / 9, 2 / 9)

    def _theta_from_tau(self, tau):
        return 4.5 * tau

    def _cdf(self, u, v, theta):
        return u * v * (1 + theta * (1 - u) * (1 - v))

    def _partial_u(self, u, v, theta):
        return v * (1 + theta * (1 - 2 * u) * (1 - v))
