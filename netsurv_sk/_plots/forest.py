"""The forest plot."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd

from netsurv_sk._core.errors import InputError
from netsurv_sk._plots.axes import Axes, axis, plain_text
from netsurv_sk._plots.models import label_ratios


def forest_plot(
    ratios: pd.DataFrame, hidden: list[str], level: str, ax: Axes | None, style: dict[str, Any]
) -> Axes:
    """Draw each row of (ratio, lower, upper) on a log axis, and name the `hidden` terms."""
    if ratios.empty:
        raise InputError(
            "The model has no constant hazard ratio to draw. Use plot_hazard_ratio for a spline or "
            "a time-varying effect, or plot_survival_function."
        )
    # An undetermined coefficient would stretch the axis without end.
    ax, (ratio, lower, upper) = axis(ax), ratios.to_numpy().T.clip(1e-4, 1e4)
    rows, label = -np.arange(len(ratios)), f"Excess hazard ratio ({level} interval)"
    style = {"fmt": "s", "capsize": 3, "markersize": 5, **style}
    ax.errorbar(ratio, rows, xerr=[ratio - lower, upper - ratio], **style)
    ax.axvline(1, color="0.5", linestyle="--", linewidth=1)
    if hidden:
        label += "\n" + textwrap.fill(
            plain_text(f"See plot_hazard_ratio for {', '.join(hidden)}"), 50
        )
    ax.set(xscale="log", xlabel=label, ylim=(rows[-1] - 0.5, 0.5))
    ax.set_yticks(rows, [textwrap.fill(plain_text(name), 40) for name in ratios.index])
    label_ratios(ax.xaxis)
    figure = ax.figure.figure  # of a subfigure too
    if figure.get_layout_engine() is None:  # or long names would run off its edge
        figure.set_layout_engine("tight")
    return ax
