"""The disk cache of compiled code: damaged, out of date, full, read-only, and filled in advance."""

import errno
import importlib.util
import os
import subprocess
import sys
from pathlib import Path

import pytest
from numba.core import caching, config

import netsurv_sk as ns
from netsurv_sk._core import compile as compiling
from netsurv_sk._core import kernel_cache

MODULE = """
from netsurv_sk._core.compile import kernel
from helper import step

@kernel
def advance(x):
    return step(x)
"""
HELPER = """
from netsurv_sk._core.compile import inline

@inline
def step(x):
    return x + {}
"""


@pytest.fixture
def load(tmp_path, monkeypatch):
    """A function that imports a small kernel and its inlined helper, as a new process would."""
    source = tmp_path / "_kernels"
    source.mkdir()
    (source / "small.py").write_text(MODULE)
    monkeypatch.setattr(kernel_cache, "PACKAGE", tmp_path)
    monkeypatch.setattr(compiling, "KERNELS", [])
    monkeypatch.setattr(config, "CACHE_DIR", "")
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def load(increment=1):
        (source / "helper.py").write_text(HELPER.format(increment))
        kernel_cache.source_digest.cache_clear()
        for name in "helper", "small":
            spec = importlib.util.spec_from_file_location(name, source / f"{name}.py")
            monkeypatch.setitem(sys.modules, name, importlib.util.module_from_spec(spec))
            spec.loader.exec_module(sys.modules[name])
        return sys.modules["small"].advance

    yield load
    kernel_cache.source_digest.cache_clear()


def from_cache(kernel):
    return bool(kernel.stats.cache_hits) and not kernel.stats.cache_misses


def failing(number):
    def fail(*arguments):
        raise OSError(number, os.strerror(number))

    return fail


DAMAGE = {
    "empty": lambda data: b"",
    "truncated": lambda data: data[: len(data) // 2],
    "zeros within": lambda data: data[:-300] + bytes(200) + data[-100:],
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_file_is_compiled_again_and_replaced(load, tmp_path, suffix, damage):
    """The kernel adds 1, as its source says, and the run after that reads the cache again."""
    load()(1)
    (path,) = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(DAMAGE[damage](path.read_bytes()))
    second = load()
    assert second(1) == 2 and not from_cache(second)
    third = load()
    assert third(1) == 2 and from_cache(third)


def test_an_edit_to_an_inlined_helper_takes_effect(load):
    """The helper is in another file, which numba's own cache does not watch."""
    assert [load(increment)(0) for increment in (1, 2, 1)] == [1, 2, 1]


def test_a_failed_write_neither_stops_the_call_nor_revives_old_code(load, monkeypatch):
    """The disk fills after the new index is written, which then points to the old code."""
    assert load(1)(0) == 1
    monkeypatch.setattr(caching.IndexDataCacheFile, "_save_data", failing(errno.ENOSPC))
    assert [load(2)(0), load(2)(0)] == [2, 2]
    assert compiling.cache_folders() is None


def test_a_folder_that_has_become_read_only_is_still_read(load, monkeypatch):
    """numba tests each folder by making a temporary file in it."""
    load()(1)
    monkeypatch.setattr(caching.tempfile, "TemporaryFile", lambda dir: failing(errno.EROFS)())
    kernel = load()
    assert kernel(1) == 2 and from_cache(kernel)
    assert kernel(0.5) == 1.5 and compiling.cache_folders() is None


def test_the_cache_watches_the_file_of_every_kernel():
    """The list of kernels is the one that the decorator keeps."""
    package = Path(ns.__file__).parent
    watched = {path for pattern in kernel_cache.KERNEL_SOURCES for path in package.glob(pattern)}
    files = {Path(kernel.py_func.__code__.co_filename) for kernel in compiling.KERNELS}
    assert len(files) > 3 and files <= watched


AFTER_THE_FLAG = """
import sys, warnings
sys.path[:0] = ["tests", "tests/laws"]
from netsurv_sk._command.main import main
from netsurv_sk._core.compile import KERNELS
assert main(["--compile"]) == 0
compiled = [len(kernel.signatures) for kernel in KERNELS]
assert all(compiled), [k.__name__ for k in KERNELS if not k.signatures]

import matplotlib; matplotlib.use("Agg")
import subjects
warnings.simplefilter("ignore")
form = subjects.Form(subjects.FITTED, subjects.HELD_OUT, {"weights": "w"})
for name in [*subjects.ESTIMATORS, *subjects.FUNCTIONS]:
    list(subjects.answers(name, form, lambda _, member: not member.startswith(("plot", "check"))))
more = [k.__name__ for k, count in zip(KERNELS, compiled) if len(k.signatures) > count]
assert not more, more
"""


def test_after_the_flag_no_analysis_waits_for_the_compiler():
    """Every kernel is compiled, and the questions of the laws need no further version of any."""
    done = subprocess.run(
        [sys.executable, "-c", AFTER_THE_FLAG],
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0 and "Every kernel is compiled" in done.stdout, done.stderr
