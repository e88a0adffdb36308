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


def group_columns(table: pd.DataFrame) -> list[Any]:
    """Those before the first column of our own, which hold the user's labels."""
    names = list(table.columns)
    own = "time" if "net_survival" not in names or "effective_size" in names else "start"
    return names[: names.index("term") + 1 if "hazard_ratio" in names else names.index(own)]
