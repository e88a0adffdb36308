"""All that a report holds, and the headings that its page and its workbook share."""

from typing import Any, NamedTuple

import pandas as pd


class Contents(NamedTuple):
    title: str
    measure: str
    meaning: str
    time_unit: str
    level: float  # of the intervals
    standardized: bool
    tables: dict[str, pd.DataFrame]
    captions: dict[str, str]  # of some tables
    curves: pd.DataFrame
    counts: dict[str, Any]
    methods: str
    warnings: list[str]

    def heading(self, table: str) -> str:
        return {
            "survival": self.measure,
            "life_table": "Life table" + " (not standardised)" * self.standardized,
            "logrank": "Log-rank test",
            "regression": "Excess hazard ratios",
        }[table]


def group_columns(name: str, table: pd.DataFrame) -> list[Any]:
    """Those that label the rows: the user's groups, τ, and a regression's terms."""
    first = {"life_table": "start", "regression": "hazard_ratio"}.get(name, "time")
    return list(table.columns[: table.columns.get_loc(first)])
