"""How rows become a cohort. A fit keeps these, so that other rows are read in the same way."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from netsurv_sk._columns.checks import as_numbers, non_negative
from netsurv_sk._columns.rows import Rows, named_column
from netsurv_sk._core.arrays import Floats
from netsurv_sk._core.errors import EstimateWarning, InputError, warn
from netsurv_sk._intake.coarse import Timing
from netsurv_sk._intake.limits import Limits
from netsurv_sk._rates.at_exit import RatesAtExit
from netsurv_sk._rates.transformer import RateTableLike

WEIGHTS = ("weights", "sampling_weights")


@dataclass(frozen=True, eq=False)
class Rules:
    """All that decides how rows are read, beyond their own values."""

    rate_table: RateTableLike | RatesAtExit = None
    period: Any = None  # the first and the last day of a period analysis
    rate_factor: float = 1.0  # by which the population's rates are multiplied
    limits: Limits = Limits()  # noqa: RUF009
    # Whether times are exact, or stand for a life table's intervals.
    timing: Timing = Timing()  # noqa: RUF009
    unknown_causes: bool = False  # whether a death may lack its cause
    # The column's name for each per-row argument of the fit, such as `entry`; None for an array.
    names: Mapping[str, Any] = field(default_factory=dict)

    def found_in(self, rows: Rows) -> dict[str, Any]:
        """Return, by argument, the names of the fitted columns that other `rows` have too."""
        names = self.names.items()
        return {k: name for k, name in names if name is not None and name in rows.frame.columns}

    def weights_in_mean(self, rows: Rows, weights: Any) -> Floats:
        """Return the weight of each of these `rows` in a mean over patients.

        That is the `weights` given, or else the product of the fitted columns of weights. A patient
        with several rows counts in the first alone.
        """
        found = {k: named_column(rows.frame, name) for k, name in self.found_in(rows).items()}
        weight = read_weights(rows, weights)
        if weights is None:
            for argument in found.keys() & WEIGHTS:
                weight *= non_negative(found[argument])
            missing = [k for k in (*WEIGHTS, "id") if k in self.names and k not in found]
            if missing and len(weight) > 1:
                warn(
                    f"The fit had `{missing[0]}`, but these rows have no such column, so each "
                    "counts as one patient in the mean. Give `weights=`, or add the fitted column.",
                    EstimateWarning,
                )
        if "id" in found and "entry" in found:
            entry = pd.Series(as_numbers(found["entry"]))
            first_entry = entry.groupby(found["id"].to_numpy()).transform("min")
            weight *= (entry == first_entry).to_numpy()
        elif "id" in found:
            weight *= ~found["id"].duplicated().to_numpy()
        if not weight.sum() > 0:
            raise InputError("There is nobody to average over: give rows of positive weight.")
        return weight


def read_weights(rows: Rows, weights: Any) -> Floats:
    """Return how many patients each row stands for: its `weights`, or else 1."""
    if weights is None:
        return np.ones(len(rows.frame))
    return non_negative(rows.column(weights, "weights"))
