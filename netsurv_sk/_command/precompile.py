"""Compiling every kernel ahead of time, for container images and read-only installations.

numba compiles a kernel for the types of the arrays that it is given. The surest way to meet the
types of a real analysis is to run one, so this runs each kind of analysis on a small cohort.
"""

import os
import warnings

import pandas as pd

import netsurv_sk as ns
from netsurv_sk._core.compile import cache_folders
from netsurv_sk._core.progress import progress_bar

TIMES = [1.0, 3.0]


def precompile() -> str:
    """Compile and cache every kernel, and return a line that says where the code is."""
    cohort = ns.datasets.make_cohort(300, max_time=4, random_state=0)
    cohort["entry"] = cohort["time"] / 2 * (cohort.index % 2)  # every other patient enters late
    with warnings.catch_warnings(), progress_bar(None):
        warnings.simplefilter("ignore")  # nobody reads these estimates
        _run_estimators(cohort)
        _run_population_summaries(cohort)
    folders = cache_folders()
    if folders is None:
        raise OSError(
            "The compiled code could not be saved. Run this as a user who may write to the "
            "installation, or set NUMBA_CACHE_DIR to a folder with free space."
        )
    return f"Every kernel is compiled, and cached in {os.path.commonpath(folders)}"


def _run_estimators(cohort: pd.DataFrame) -> None:
    """Fit each kind of estimator, with and without late entry, alone and by group."""
    for estimator in (
        ns.PoharPermeFitter("slopop", variance="influence"),
        ns.CopulaPoharPerme("slopop", copula=ns.Frank(0.3), variance="influence"),
        ns.EdererIIFitter("slopop"),
        ns.LifeTableFitter("slopop"),
    ):
        for entry in (None, "entry"):
            estimator.fit("time", "status", cohort, entry=entry).summary_at_times(TIMES)
            ns.survival_table(
                estimator, "time", "status", cohort, times=TIMES, by="sex", entry=entry
            )
    ns.EdererIFitter("slopop").fit("time", "status", cohort).summary_at_times(TIMES)
    model = ns.ExcessHazardRegression("age", rate_table="slopop")
    model.fit("time", "status", cohort)
    model.standardized(TIMES, measure="crude_disease")


def _run_population_summaries(cohort: pd.DataFrame) -> None:
    ns.life_expectancy(cohort, rate_table="slopop")
    ns.expected_sample_size(cohort, TIMES, rate_table="slopop")
