"""The kernels' notice, and what they do without numba's undocumented parts."""

import os
import subprocess
import sys

import pytest

WITHOUT = """
import numba, numba.core.cpu, numba.extending
numba.njit(lambda: 0)()
del numba.extending.intrinsic, numba.core.cpu.CPUTargetOptions
import netsurv_sk as ns
from netsurv_sk._core import progress
from netsurv_sk._kernels import simd
progress.DELAY = 1e9  # the fallback is slow enough for a bar, which is not what is tested
assert simd.move.py_func.__module__ == simd.__name__
df = ns.datasets.load_colrec()
for copula in None, ns.Frank(0.3):
    fitter = ns.CopulaPoharPerme("slopop", copula=copula, max_time=5)
    print(fitter.fit("time", "status", df).predict(5))
import gc; assert gc.isenabled()
"""


def test_a_plainer_numba_gives_the_reference_figures_and_says_why_it_waits(tmp_path):
    """Without intrinsics, colrec gives the direct computation's figures and one notice."""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, "-c", WITHOUT], env=environment, capture_output=True, text=True
    )
    assert done.stderr.count("\n") == 1 and "is compiling" in done.stderr, done.stderr
    assert list(map(float, done.stdout.split())) == pytest.approx([0.44131, 0.3906], abs=5e-5)
