"""The rules of the test run itself: deprecations, and the data of other projects."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import external_data
import pytest
from helpers import shared

ROOT = Path(__file__).parents[1]
DEPRECATING = """
import warnings
import pytest

@pytest.mark.parametrize("category", [DeprecationWarning, FutureWarning])
@pytest.mark.parametrize("module", ["pandas.core.frame", "netsurv_sk._cohort", "test_planted"])
def test_deprecation(module, category):
    warnings.warn_explicit("old", category, "file.py", 1, module=module)
"""


@pytest.mark.parametrize(("ci", "outcome"), [("", "6 passed"), ("true", "4 failed, 2 passed")])
def test_only_our_own_deprecations_fail_and_only_in_ci(tmp_path, ci, outcome):
    """Planted warnings point to another library, to the package and to a test."""
    for name in "pyproject.toml", "conftest.py":
        shutil.copy(ROOT / name, tmp_path)
    (tmp_path / "tests").mkdir()
    (tmp_path / "tests" / "test_planted.py").write_text(DEPRECATING)
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "--tb=no", "tests"],
        cwd=tmp_path,
        env=os.environ | {"CI": ci},
        capture_output=True,
        text=True,
    )
    assert done.stdout.splitlines()[-1].startswith(outcome), done.stdout
    assert not any("FAILED" in line and "pandas" in line for line in done.stdout.splitlines())


def test_without_the_data_folder_a_test_skips(tmp_path, monkeypatch):
    """The folder is neither named nor in its default place."""
    monkeypatch.delenv(external_data.VARIABLE, raising=False)
    monkeypatch.setattr(external_data, "DEFAULT_FOLDER", tmp_path / "absent")
    with pytest.raises(pytest.skip.Exception, match="CONTRIBUTING"):
        shared("stata/colon.dta")


@pytest.mark.parametrize("named", [True, False])
def test_with_the_data_folder_a_missing_or_changed_file_fails(tmp_path, monkeypatch, named):
    """The message gives the file's public address."""
    monkeypatch.setenv(external_data.VARIABLE, str(tmp_path) if named else "")
    monkeypatch.setattr(external_data, "DEFAULT_FOLDER", tmp_path / "absent" if named else tmp_path)
    with pytest.raises(pytest.fail.Exception, match="is missing.*paul-dickman"):
        shared("stata/colon.dta")
    (tmp_path / "stata").mkdir()
    (tmp_path / "stata" / "colon.dta").write_text("another file")
    with pytest.raises(pytest.fail.Exception, match="wrong checksum"):
        shared("stata/colon.dta")
