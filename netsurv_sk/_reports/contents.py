"""All that a report holds, and the headings and labels that its page and its workbook share."""

import re
from collections.abc import Hashable
from typing import NamedTuple, Self

import pandas as pd

# Each table's heading, by its name. The survival table's is the measure that it holds.
HEADINGS = {
    "funnel": "Funnel plots",
    "effects": "Curved effects",
    "penalised": "Smooths and random effects",
    "random_effects": "Each group's random effect",
    "tipping_points": "Tipping points",
    "life_table": "Life table",
    "logrank": "Log-rank test",
    "regression": "Excess hazard ratios",
}
# The first column after those that label a table's rows, where it is not ``time``.
FIRST_VALUE_COLUMN = {
    "life_table": "start",
    "regression": "hazard_ratio",
    "effects": "value",
    "penalised": "edf",
    "random_effects": "hazard_ratio",
}
# A factor's level as formulaic names it: "C(stage)[T.2]" or "stage[T.2]".
FACTOR_LEVEL = re.compile(r"(?:C\((\w+)\)|(\w+))\[T\.([^]]*)\]")


class ReportContents(NamedTuple):
    """The numbers and the text of a report, ready for any format."""

    title: str
    measure: str  # such as "Net survival"
    meaning: str  # of the measure, in plain words
    time_unit: str
    level: float  # of the intervals, such as 0.95
    standardized: bool
    tables: dict[str, pd.DataFrame]  # by their names
    captions: dict[str, str]  # of some of the tables
    curves: pd.DataFrame  # the survival table at enough times to draw it
    counts: dict[str, float | str]  # what was read, and what became of it
    methods: str  # a paragraph on each line
    warnings: list[str]
    least_count: int  # the smallest that may be shown; 0 if none is suppressed
    has_trend: bool
    funnel: Hashable | None  # the column of a funnel's units

    def with_warnings(self, warnings: list[str]) -> Self:
        """Return the contents with these `warnings`, or under suppression with a note of them."""
        if self.least_count and warnings:
            warnings = [
                "The analyst was given warnings. They are left out here, since they can hold "
                "small counts or describe one patient."
            ]
        return self._replace(warnings=warnings)

    def heading(self, name: str) -> str:
        """Return the heading of the table of this `name`."""
        if name == "survival":
            return self.measure
        if name == "life_table" and self.standardized:
            return f"{HEADINGS[name]} (not standardised)"
        return HEADINGS[name]

    @property
    def level_words(self) -> str:
        """The intervals' level, such as "95%"."""
        return f"{100 * self.level:g}%"


def group_columns(name: str, table: pd.DataFrame) -> list[Hashable]:
    """Return the columns that label the rows of the `table` of this `name`.

    They are the user's groups, any assumptions that were varied, and a regression's terms.
    """
    first_value = FIRST_VALUE_COLUMN.get(name, "time")
    return list(table.columns[: table.columns.get_loc(first_value)])


def mark_period_analysis(table: pd.DataFrame, mark: str) -> pd.DataFrame:
    """Return a trend's `table`, with the `mark` after the label of any period analysis."""
    marked = table["period"] + mark
    return table.assign(period=marked.where(table["approach"] == "period", table["period"]))


def readable_term(term: object) -> str:
    """Return a regression's term in words, such as "stage: 2" for "C(stage)[T.2]"."""
    return FACTOR_LEVEL.sub(r"\1\2: \3", str(term))
