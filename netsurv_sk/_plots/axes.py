"""What the plots share."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from netsurv_sk._core.arrays import Floats

Axes = Any  # matplotlib's; naming its class would import it
HIGHEST_SHOWN = 1.25  # net survival above this is noise, and would flatten the rest


def axis(ax: Axes | None) -> Axes:
    """`ax`, or else the current axis."""
    import matplotlib.pyplot as plt

    return plt.gca() if ax is None else ax


def time_label(time_unit: str) -> str:
    return f"{time_unit.title()} since diagnosis"


def plain_text(label: object) -> str:
    """A user's label, kept from being read as mathematics or as hidden from the legend."""
    text = ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


@contextmanager
def scaled_to(
    ax: Axes, values: Floats, bounds: tuple[float, float] = (0.0, HIGHEST_SHOWN)
) -> Iterator[None]:
    """Let what is drawn inside stretch the y axis only as far as 0 and `values`, within `bounds`.

    The data limits are set, not the view, so later curves and the user's own limits still count.
    """
    earlier = ax.dataLim.intervaly.copy()
    yield
    reach = np.concatenate([np.clip(values.ravel(), *bounds), earlier, [0.0]])
    reach = reach[np.isfinite(reach)]
    ax.dataLim.intervaly = reach.min(), reach.max()
    ax.autoscale_view(scalex=False)


def grouped(frame: pd.DataFrame, by: list[Any]) -> Any:
    """Each group's label and rows; with no `by`, the one group of all."""
    return frame.groupby(by, dropna=False, observed=True, sort=False) if by else [("", frame)]
