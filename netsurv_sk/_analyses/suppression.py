"""Suppression: hiding small counts, and all about small groups, which could identify a patient."""

import re
from numbers import Real
from typing import Any, NamedTuple, Self

import pandas as pd

from netsurv_sk._cohort import Cohort
from netsurv_sk._core.errors import InputError
from netsurv_sk._core.units import ROUNDING

# The columns of a survival table or a life table that count patients.
COUNTS = ("patients", "deaths", "at_risk", "entrants", "withdrawals")
# Other columns, each with the counts that could be worked out from it almost exactly.
REVEALED_COUNTS = {
    "effective_size": ["at_risk"],
    "effective_at_risk": ["at_risk", "entrants", "withdrawals"],
    "interval_observed": ["at_risk", "deaths"],
    "interval_net": ["at_risk", "deaths"],
}

NUMBER = r"\d+(\.\d+)?(e[+-]\d+)?"
# What replaces the figures in a message about a curve. Such a message gives any count in brackets,
# and its times are often those of one patient's death.
WITHOUT_FIGURES = {
    rf" \({NUMBER}\)": "",
    rf"ends at time {NUMBER}": "ends early",
    rf"between times {NUMBER} and {NUMBER}": "for a while",
    rf"\btime {NUMBER}": "some time",
}


def without_figures(message: str) -> str:
    """Return a `message` about a curve without its counts and times."""
    for pattern, replacement in WITHOUT_FIGURES.items():
        message = re.sub(pattern, replacement, message)
    return message


class Suppression(NamedTuple):
    """The rule that a count above 0 and under `least` is hidden. If `least` is 0, none is."""

    least: int

    @classmethod
    def of(cls, option: object) -> Self:
        """Check the user's option `suppress`, and return its rule."""
        if option is None:
            return cls(0)
        if not (isinstance(option, Real) and float(option) >= 2 and float(option).is_integer()):
            raise InputError(
                f"Counts cannot be hidden under {option!r}.",
                "Give {suppress} the least that may be shown: a whole number from 2, such as 5.",
                "suppress",
            )
        return cls(int(float(option)))

    def hides(self, count: Any) -> Any:
        """Return whether a count is hidden; for an array or a frame, whether each of them is."""
        return (count > 0) & (count < self.least * (1 - ROUNDING))

    def hides_group(self, cohort: Cohort, given: float | None = None) -> bool:
        """Return whether a group is too small for any of its numbers to be shown.

        Survival conditional on the time `given` rests on those who are followed past that time, so
        there must be enough of them too.
        """
        if self.hides(cohort.size):
            return True
        if given and self.least:
            return bool(self.hides(cohort.take(cohort.time > given).size))
        return False

    @property
    def group_reason(self) -> str:
        """The reason in each row of a hidden group."""
        return f"Suppressed: fewer than {self.least} patients."

    @property
    def counts_reason(self) -> str:
        """The reason in a row that has a hidden count."""
        return f"Suppressed: counts under {self.least}."

    def redact(self, message: str) -> str:
        """Return a `message` about a curve as it may be published."""
        return without_figures(message) if self.least else message

    def mask_counts(self, numbers: pd.DataFrame) -> tuple[pd.DataFrame, pd.Series]:
        """Return the `numbers` with NaN for small counts and what reveals them, and those rows."""
        hidden = self.hides(numbers.filter(COUNTS))
        for name, counts in REVEALED_COUNTS.items():
            if name in numbers:
                hidden[name] = hidden.filter(counts).any(axis=1)
        if "effective_size" in hidden:
            # A small one can reveal the number at risk in one age band, though the total is large.
            hidden["effective_size"] |= self.hides(numbers["effective_size"])
        masked = {name: numbers[name].mask(cells) for name, cells in hidden.items()}
        return numbers.assign(**masked), hidden.any(axis=1)
