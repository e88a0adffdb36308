"""Dates that lack a day or a month, and the rules that complete them."""

from typing import Literal, NamedTuple, get_args

import numpy as np
import pandas as pd

from netsurv_sk._columns.checks import reject
from netsurv_sk._core.errors import check_choice

PartialDateRule = Literal["start", "middle", "end"]
PARTIAL_DATE_RULES = get_args(PartialDateRule)
CHOOSE_RULE = (
    "Say which day stands for it with {partial_dates:`partial_dates`, an option of read_cohort, "
    "follow_up_from_dates and RateTableTransformer}: 'start', 'middle' or 'end'."
)
DAY = np.timedelta64(1, "D")


class DateRanges(NamedTuple):
    """The first and the last day that each date can be, as datetime64 arrays of shape (n,).

    They are equal for a complete date, and NaT for what is no date.
    """

    first: np.ndarray
    last: np.ndarray

    @classmethod
    def of_periods(cls, column: pd.Series) -> "DateRanges":
        """Return the days that a column of pandas periods covers."""

        def day_at(edge: str) -> np.ndarray:
            return column.array.asfreq("D", edge).asi8.view("M8[D]").astype("M8[s]")

        return cls(day_at("start"), day_at("end"))

    def take(self, rows: np.ndarray) -> "DateRanges":
        return DateRanges(self.first[rows], self.last[rows])

    def completed(self, rule: str | None, column: pd.Series) -> np.ndarray:
        """Return one datetime for each row. Without a `rule`, a partial date in `column` fails."""
        check_rule(rule)
        if rule is None:
            reject(self.first < self.last, column, "gives no day", "", CHOOSE_RULE)
        if rule == "middle":
            return self._middles()
        return self.last if rule == "end" else self.first

    def _middles(self) -> np.ndarray:
        """Return the middles as registries take them: the 15th of a month, and 1 July of a year."""
        first_month = self.first.astype("M8[M]")
        n_months = ((self.last + DAY).astype("M8[M]") - first_month).astype(np.int64)
        # An odd number of months has its middle on a 15th, and an even number on a 1st.
        by_months = (first_month + n_months // 2).astype("M8[s]") + 14 * DAY * (n_months % 2)
        length = self.last - self.first
        # A range shorter than February, such as a week or one day, takes its own midpoint.
        return np.where(length >= 27 * DAY, by_months, self.first + length // 2)


def check_rule(rule: str | None) -> None:
    """Refuse a value of `partial_dates` that is no rule."""
    check_choice(rule, "partial_dates", (None, *PARTIAL_DATE_RULES))
