"""The examples in the README and the manual run, page by page."""

import doctest
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import netsurv_sk as ns
from netsurv_sk._analyses.sensitivity import SensitivityResult
from netsurv_sk._analyses.tau import TauResult
from netsurv_sk._command.main import main

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```(python|pycon|console)\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if BLOCK.search(page.read_text("utf-8"))
]


@pytest.mark.filterwarnings("ignore", "error::netsurv_sk.NetSurvivalWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples(page, tmp_path, monkeypatch):
    """Each block of code runs without our warnings, and prints what the page shows."""
    shutil.copytree(ROOT / "data" / "samples", tmp_path / "data" / "samples")
    monkeypatch.chdir(tmp_path)
    names = {}
    for kind, code in BLOCK.findall(page.read_text("utf-8")):
        if kind == "python":
            exec(code, names)
        elif kind == "console":
            assert main(shlex.split(code.replace("\\\n", ""))[2:]) == 0
        else:
            examples = doctest.DocTestParser().get_doctest(code, names, page.name, None, 0)
            assert doctest.DocTestRunner().run(examples, clear_globs=False).failed == 0
            names = examples.globs
        plt.close("all")


def test_the_api_page_lists_every_public_name():
    """The page's names are those of ``__all__``."""
    listed = re.findall(
        r":: netsurv_sk\.(?:datasets\.)?(\w+)\n", (ROOT / "docs/api.rst").read_text()
    )
    assert set(listed) == {*ns.__all__, *ns.datasets.__all__} - {"datasets"}


def test_the_gallery_has_every_kind_of_plot_and_every_picture_is_shown():
    """The gallery names every plotting method, and no picture is unused or missing."""
    classes = [item for item in vars(ns).values() if isinstance(item, type)]
    holders = ns, *classes, SensitivityResult, TauResult
    kinds = {name for holder in holders for name in dir(holder) if name.startswith("plot_")}
    # The first is `plot`, and the others are lifelines' and draw nothing of their own.
    kinds -= {"plot_survival_function", "plot_density", "plot_covariate_groups"}
    assert kinds <= set(re.findall(r"plot_\w+", (ROOT / "docs/gallery.md").read_text("utf-8")))
    shown = {
        name for page in PAGES for name in re.findall(r"pictures/(.*?)\)", page.read_text("utf-8"))
    }
    assert shown == {path.name for path in ROOT.glob("docs/pictures/*")}


def test_importing_changes_no_global_state():
    """Filters, error states, the environment and threads are as before the import."""
    code = """
import logging, os, sys, threading, warnings
import lifelines, numpy, sklearn.base
def state():
    return (list(warnings.filters), numpy.geterr(), dict(os.environ), list(logging.root.handlers),
            threading.active_count(), "matplotlib.pyplot" in sys.modules)
before = state()
import netsurv_sk
print(state() == before)
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "True\n"
