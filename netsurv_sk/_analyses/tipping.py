"""Tipping points: the assumptions at which a test turns significant, or ceases to be.

The assumptions are Kendall's τ and the rate factor. At each one that was tried, the test has the
margin √χ² - √(critical value), which is positive if the test is significant. A tipping point is a
root of the margin, by linear interpolation between the neighbouring values tried.
"""

import numpy as np
import pandas as pd

from netsurv_sk._core.arrays import Floats

# Each assumption that can be varied, with the one that is held meanwhile.
HELD_WHILE_VARYING = {"tau": "rate_factor", "rate_factor": "tau"}


def tipping_points(margins: pd.DataFrame) -> pd.DataFrame:
    """Return the tipping points in one assumption.

    `margins` has a row for each value of the assumption, which names its index, and a column for
    each horizon. The result has the columns ``horizon``, the assumption and ``significant``.
    """
    tried = margins.index.to_numpy()
    rows = [
        (horizon, root, significant)
        for horizon, column in margins.items()
        for root, significant in _roots(tried, column.to_numpy())
    ]
    return pd.DataFrame(rows, columns=["horizon", margins.index.name, "significant"])


def joint_tipping_points(margins: pd.DataFrame) -> pd.DataFrame:
    """Return the tipping points in τ at each rate factor, and in the factor at each τ.

    The rows of `margins` are indexed by both. An assumption with one value is not varied, except
    that τ is if both have one.
    """
    varied = [name for name in HELD_WHILE_VARYING if len(margins.index.unique(name)) > 1]
    tables = []
    for name in varied or ["tau"]:
        held = HELD_WHILE_VARYING[name]
        for value, rows in margins.groupby(level=held):
            points = tipping_points(rows.droplevel(held))
            tables.append(points.assign(varied=name, **{held: value}))
    table = pd.concat(tables)[["horizon", "varied", "rate_factor", "tau", "significant"]]
    return table.sort_values("horizon", kind="stable", ignore_index=True)


def _roots(tried: Floats, margins: Floats) -> list[tuple[float, str]]:
    """Return each root of the `margins`, and whether the test is significant "above" or "below" it.

    With no root there is one entry, NaN, with "always", "never" or "undefined".
    """
    defined = np.isfinite(margins)
    x, margin = tried[defined], margins[defined]
    roots = []
    for k in np.flatnonzero(np.diff(margin > 0)):
        root = x[k] + (x[k + 1] - x[k]) * margin[k] / (margin[k] - margin[k + 1])
        roots.append((root, "below" if margin[k] > 0 else "above"))
    if roots:
        return roots
    if not defined.all():
        return [(np.nan, "undefined")]
    return [(np.nan, "always" if margin[0] > 0 else "never")]
