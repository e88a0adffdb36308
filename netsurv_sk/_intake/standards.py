"""Standard age distributions."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from netsurv_sk._core.errors import InputError, choose
from netsurv_sk._methods.standardized import Standard

# The International Cancer Survival Standards.
ICSS_AGES = (15, 45, 55, 65, 75)
ICSS = {
    "icss1": (0.07, 0.12, 0.23, 0.29, 0.29),
    "icss2": (0.28, 0.17, 0.21, 0.20, 0.14),
    "icss3": (0.60, 0.10, 0.10, 0.10, 0.10),
}


def read_standard(standard: Any) -> Standard:
    """A standard's name, or a mapping from each band's first age to its weight."""
    if isinstance(standard, str):
        name = standard.casefold().replace(" ", "")
        choose(name, "standard", ICSS)
        standard = dict(zip(ICSS_AGES, ICSS[name], strict=True))
    form = "such as {15: 0.2, 55: 0.3, 70: 0.5}"
    try:
        if not isinstance(standard, Mapping | pd.Series):
            raise TypeError
        starts, weights = np.array(sorted(standard.items()), dtype=np.float64).T
    except (TypeError, ValueError):
        raise InputError(
            f"`standard` must be a name, or map each band's first age to its weight, {form}."
        ) from None
    if not (np.isfinite([starts, weights]).all() and (weights > 0).all() and np.diff(starts).all()):
        raise InputError(f"A standard needs distinct ages and positive weights, {form}.")
    # Counts and percentages are scaled; shares that miss 1 are more likely a slip.
    if abs(weights.sum() - 1) > 2e-3 and weights.sum() < 2:
        raise InputError(f"The standard's weights sum to {weights.sum():g}. They must sum to 1.")
    return Standard(starts, weights / weights.sum())
