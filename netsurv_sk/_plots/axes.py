"""What the plots share."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from netsurv_sk._core.arrays import Bools, Floats
from netsurv_sk._core.units import ROUNDING

Axes = Any  # matplotlib's; naming its class would import it
HIGHEST_SHOWN = 1.25  # net survival above this is noise, and would flatten the rest
UNRELIABLE, ENDED = "Unreliable", "Unreliable: no estimate"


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


def parted(times: Any, reliable_until: float) -> tuple[Bools, Bools]:
    """Which of the rising `times` are reliable, and which not; they share one, so lines join."""
    sound = np.asarray(times < reliable_until * (1 - ROUNDING)) | (times.max() <= reliable_until)
    return sound, ~np.append(sound[1:], sound[-1:])


def plot_doubtful(ax: Axes, times: Any, values: Any, **style: Any) -> None:
    """An unreliable range, which `legend` explains."""
    ax.plot(times, values, ":", gid=UNRELIABLE, **style)


def mark_ending(ax: Axes, start: float, stop: float, colour: Any) -> None:
    """The rest of follow-up, once a curve has ended."""
    ax.axvspan(start, stop, color=colour, alpha=0.06, linewidth=0, gid=ENDED)


def legend(ax: Axes, **options: Any) -> None:
    """The axis' legend, with last lines for any marks of unreliable ranges."""
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    handles = ax.get_legend_handles_labels()[0]
    if any(line.get_gid() == UNRELIABLE for line in ax.lines):
        handles.append(Line2D([], [], linestyle=":", color="0.3", label=UNRELIABLE))
    if any(patch.get_gid() == ENDED for patch in ax.patches):
        handles.append(Patch(color="0.92", label=ENDED))
    if handles:
        ax.legend(handles=handles, **options)


def grouped(frame: pd.DataFrame, by: list[Any]) -> Any:
    """Each group's label and rows; with no `by`, the one group of all."""
    return frame.groupby(by, dropna=False, observed=True, sort=False) if by else [("", frame)]
