"""A column that a method holds beside the cohort."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from netsurv_sk._cohort import Cohort
from netsurv_sk._core.arrays import Ints


class ByRow(NamedTuple):
    """Codes of the rows as the user gave them, or of those rising `rows` alone."""

    codes: Ints
    rows: Ints | None = None

    def of(self, cohort: Cohort) -> Ints:
        return self._at(cohort.rows)

    def only(self, cohorts: Sequence[Cohort]) -> "ByRow":
        """As much as a worker needs for these `cohorts` and their parts."""
        rows = np.unique(np.concatenate([cohort.rows for cohort in cohorts]))
        return ByRow(self._at(rows), rows)

    def _at(self, rows: Ints) -> Ints:
        return self.codes[rows if self.rows is None else np.searchsorted(self.rows, rows)]
