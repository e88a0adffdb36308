"""Shared by the tests and the docstring examples."""

import os
from pathlib import Path

import matplotlib
import pytest

matplotlib.use("Agg")

DEPRECATIONS = (
    "DeprecationWarning",
    "PendingDeprecationWarning",
    "FutureWarning",
    "numpy.exceptions.VisibleDeprecationWarning",
)


def pytest_configure(config):
    """In CI, a deprecation is an error if the line that it points to is in our package or tests."""
    if os.environ.get("CI"):
        tests = {path.stem for path in Path(__file__).parent.glob("tests/**/*.py")}
        ours = "|".join([r"netsurv_sk(\..*)?", *sorted(tests)])
        for category in DEPRECATIONS:
            config.addinivalue_line("filterwarnings", f"error::{category}:({ours})$")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
