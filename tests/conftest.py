"""Fixtures and settings that all the tests share."""

import pytest
from hypothesis import settings

from netsurv_sk.datasets import load_colrec

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture
def colrec():
    """The bundled cohort of colorectal cancer, fresh for each test."""
    return load_colrec()


@pytest.fixture
def uncut(monkeypatch):
    """Curves go on where they diverge, to check their arithmetic there."""
    monkeypatch.setattr(
        "netsurv_sk._curves.nonparametric.hazard.find_divergence", lambda *curve: None
    )
    monkeypatch.setattr(
        "netsurv_sk._curves.nonparametric.life_table.find_divergence", lambda *curve: None
    )
