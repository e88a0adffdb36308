"""From users' covariates to a tree model's features: numbers, codes of levels, and NaN."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from netsurv_sk._columns.checks import as_numbers, name_rows
from netsurv_sk._columns.dates import to_days
from netsurv_sk._columns.rows import named_column
from netsurv_sk._core.arrays import Bools, Floats
from netsurv_sk._core.errors import EstimateWarning, InputError, listing, warn
from netsurv_sk._intake.covariates import (
    NUMERIC_KINDS,
    TEXT_KINDS,
    default_covariates,
    level_codes,
    levels_of,
    recorded_outcome_warning,
    refuse_outcomes,
    seems_to_record_outcome,
    with_inferred_types,
)
from netsurv_sk._intake.patients import Patients

# Text with more levels is taken for an identifier or a date, unless the user chose the column.
MAX_LEVELS = 250


class FeatureEncoder:
    """Makes the same features from the training covariates and from later ones.

    Without `names`, it takes every column of numbers, categories or text but the outcomes.

    Attributes
    ----------
    names : list
        The columns that are features, in order.
    categorical : list of int
        The positions of the features that are codes of levels.
    """

    def __init__(self, patients: Patients, names: list[Hashable] | None) -> None:
        frame = patients.rows.frame
        typed = with_inferred_types(frame)
        self.chosen_by_user = names is not None
        if names is None:
            outcomes = list(patients.follow_up.values())
            names = default_covariates(frame, outcomes, (), NUMERIC_KINDS + TEXT_KINDS)
        columns = {name: named_column(typed, name, "Check `features`.") for name in names}
        if self.chosen_by_user:
            refuse_outcomes(typed, names, patients.follow_up)

        self.dates = [name for name, column in columns.items() if column.dtype.kind == "M"]
        self.levels = {
            name: levels_of(column)
            for name, column in columns.items()
            if column.dtype.kind in TEXT_KINDS
        }
        self.left_out = []
        if not self.chosen_by_user:
            self.left_out = [name for name in self.levels if len(self.levels[name]) > MAX_LEVELS]
        self.names = [name for name in columns if name not in self.left_out]
        if not self.names:
            raise InputError("There is no covariate to learn from. Name some as `features`.")
        self.categorical = [k for k, name in enumerate(self.names) if name in self.levels]

    def __call__(self, frame: pd.DataFrame) -> Floats:
        """Return (rows, features). A missing value is NaN, and so is a level that is new."""
        typed = with_inferred_types(frame)
        features = np.full((len(self.names), len(frame)), np.nan)
        for values, name in zip(features, self.names, strict=True):
            column = named_column(typed, name, "The model was fitted with it.")
            is_known = column.notna().to_numpy()
            if name in self.levels:
                codes = level_codes(column, self.levels[name])
                values[codes >= 0] = codes[codes >= 0]
                is_new = is_known & (codes < 0)
                if is_new.any():
                    facts = f"{name!r} has a new level in {name_rows(is_new, column)}"
                    warn(f"{facts}. It is taken as missing.", EstimateWarning)
            elif is_known.any():
                read = to_days if name in self.dates else as_numbers
                values[is_known] = read(column if is_known.all() else column[is_known])
        return features.T

    def problems(self, features: Floats, event: Bools) -> list[str]:
        """Return warnings of default features that were left out, or seem to hold the outcome."""
        if self.chosen_by_user:
            return []
        warnings = []
        if self.left_out:
            warnings.append(
                f"The columns {listing(self.left_out)} have over {MAX_LEVELS} levels, like "
                "identifiers or dates, so they are left out. To choose the columns, give "
                "`features`."
            )
        suspects = []
        for name, values in zip(self.names, features.T, strict=True):
            is_factor = name in self.levels or len(pd.unique(values[:1000])) <= 3  # 0, 1 and NaN
            if is_factor:
                codes, _ = pd.factorize(values, use_na_sentinel=False)
                if seems_to_record_outcome(codes, event):
                    suspects.append(name)
        if suspects:
            warnings.append(recorded_outcome_warning(suspects, "`features`"))
        return warnings
