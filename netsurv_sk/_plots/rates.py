"""Population hazards by age."""

from typing import Any

import numpy as np

from netsurv_sk._core.arrays import Floats
from netsurv_sk._plots.axes import Axes, axis, plain_text


def plot_rates(
    ages: Floats, lines: dict[Any, Floats], ax: Axes | None, style: dict[str, Any]
) -> Axes:
    ax = axis(ax)
    for label, rates in lines.items():
        options = {"where": "post", "label": plain_text(label), **style}
        ax.step(ages, np.where(rates > 0, rates, np.nan), **options)
    ax.set(xlabel="Age", ylabel="Hazard per year", yscale="log")
    if len(ax.lines) <= 16:
        ax.legend()
    return ax
