"""Threads and joblib's backends."""

import subprocess
import sys

import joblib
import pytest
from helpers import quiet

import netsurv_sk as ns


def test_the_multiprocessing_backend(colrec):
    """Two processes give the results of one."""
    df = colrec[:400]

    def results(n_jobs):
        fitter = ns.CopulaPoharPerme(
            "slopop", variance="bootstrap", n_bootstrap=4, random_state=0, n_jobs=n_jobs
        )
        table = ns.survival_table(
            ns.PoharPermeFitter("slopop"), "time", "status", df, times=1, by="sex", n_jobs=n_jobs
        )
        errors = fitter.fit("time", "status", df, timeline=[1]).summary_at_times(1)["std_error"]
        return [*table["net_survival"], *errors]

    alone = results(1)
    with quiet(DeprecationWarning), joblib.parallel_config(backend="multiprocessing"):
        assert results(2) == pytest.approx(alone)


def test_numbas_setting_and_a_thread_that_outlives_the_main_one():
    """A map uses as many threads as numba is set to, and one after the main thread ends."""
    code = """
import threading, time, numba
from netsurv_sk._core.threads import thread_map
def threads():
    return len(set(thread_map(lambda _: time.sleep(0.02) or threading.get_ident(), range(20))))
for count in 1, 2:
    numba.set_num_threads(count)
    print(threads())
threading.Thread(target=lambda: threading.main_thread().join() or print(threads())).start()
"""
    code = f"import os; os.environ['NUMBA_NUM_THREADS'] = '3'{code}"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "1\n2\n1\n"
