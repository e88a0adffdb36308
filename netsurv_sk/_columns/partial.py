"""Dates without a day or a month, and the rules that complete them."""

from typing import Literal, NamedTuple, get_args

import numpy as np
import pandas as pd

from netsurv_sk._columns.checks import reject
from netsurv_sk._core.errors import choose

PartialDateRule = Literal["start", "middle", "end"]
RULES = get_args(PartialDateRule)
CHOOSE_RULE = (
    "Say which day stands for it with {partial_dates:`partial_dates`, an option of read_cohort, "
    "follow_up_from_dates and RateTableTransformer}: 'start', 'middle' or 'end'."
)
DAY = np.timedelta64(1, "D")


class Spans(NamedTuple):
    """The first and last day that each date can be, as datetimes; the same if it is complete."""

    first: np.ndarray
    last: np.ndarray

    @classmethod
    def of_periods(cls, column: pd.Series) -> "Spans":
        first, last = (
            column.array.asfreq("D", how).asi8.view("M8[D]").astype("M8[s]") for how in "SE"
        )
        return cls(first, last)

    def take(self, rows: np.ndarray) -> "Spans":
        return Spans(self.first[rows], self.last[rows])

    def completed(self, rule: str | None, column: pd.Series) -> np.ndarray:
        """One datetime for each row of `column`, which the error names if a rule is lacking."""
        check_rule(rule)
        if rule is None:
            reject(self.first < self.last, column, "gives no day", "", CHOOSE_RULE)
        if rule != "middle":
            return self.last if rule == "end" else self.first
        # As registries do: the 15th of a month, and 1 July of a year.
        start, stop = (day.astype("M8[M]") for day in (self.first, self.last + DAY))
        months = (stop - start).astype(np.int64)
        middle = (start + months // 2).astype("M8[s]") + 14 * DAY * (months % 2)
        halfway = self.first + (self.last - self.first) // 2
        return np.where(self.last - self.first >= 27 * DAY, middle, halfway)


def check_rule(rule: str | None) -> None:
    choose(rule, "partial_dates", (None, *RULES))
