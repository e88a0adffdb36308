"""Cohorts and rate tables: bundled, downloaded or simulated."""

from netsurv_sk._rates.bundled import load_rate_table
from netsurv_sk.datasets._colrec import load_colrec
from netsurv_sk.datasets._fetch import fetch_ccolon, fetch_rate_table, list_rate_tables
from netsurv_sk.datasets._simulate import make_cohort

__all__ = [
    "fetch_ccolon",
    "fetch_rate_table",
    "list_rate_tables",
    "load_colrec",
    "load_rate_table",
    "make_cohort",
]
