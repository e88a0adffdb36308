"""The forest plot."""

from typing import Any

import numpy as np
import pandas as pd

from netsurv_sk._core.errors import InputError
from netsurv_sk._plots.axes import Axes, axis, plain_text


def forest_plot(ratios: pd.DataFrame, level: str, ax: Axes | None, style: dict[str, Any]) -> Axes:
    """Draw each row of (ratio, lower, upper) on a log axis."""
    from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

    if ratios.empty:
        raise InputError("The model has no covariates to draw. Use plot_survival_function.")
    # An undetermined coefficient would stretch the axis without end.
    ax, (ratio, lower, upper) = axis(ax), ratios.to_numpy().T.clip(1e-4, 1e4)
    rows = -np.arange(len(ratios))
    style = {"fmt": "s", "capsize": 3, "markersize": 5, **style}
    ax.errorbar(ratio, rows, xerr=[ratio - lower, upper - ratio], **style)
    ax.axvline(1, color="0.5", linestyle="--", linewidth=1)
    ax.set(
        xscale="log", xlabel=f"Excess hazard ratio ({level} interval)", ylim=(rows[-1] - 0.5, 0.5)
    )
    ax.set_yticks(rows, [plain_text(name) for name in ratios.index])
    wide = np.divide(*ax.get_xlim()[::-1]) > 1000
    ax.xaxis.set_major_locator(LogLocator(subs=(1,) if wide else (1, 2, 5)))
    ax.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    ax.xaxis.set_minor_formatter(NullFormatter())
    return ax
