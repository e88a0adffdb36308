"""The plot of a rate table: population hazards by age."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from netsurv_sk._core.arrays import Floats
from netsurv_sk._plots.axes import Axes, axis, plain_text

MOST_IN_LEGEND = 16  # with more lines than this, a legend would cover the plot


def plot_rates(
    ages: Floats, lines: Mapping[Any, Floats], ax: Axes | None, style: Mapping[str, Any]
) -> Axes:
    """Draw hazards per year on a log scale, as a step function of age for each label in `lines`.

    `style` holds matplotlib's options for the lines. A rate of 0 leaves a gap.
    """
    ax = axis(ax)
    for label, rates in lines.items():
        options = {"where": "post", "label": plain_text(label), **style}
        ax.step(ages, np.where(rates > 0, rates, np.nan), **options)
    ax.set(xlabel="Age", ylabel="Hazard per year", yscale="log")
    if len(ax.lines) <= MOST_IN_LEGEND:
        ax.legend()
    return ax
