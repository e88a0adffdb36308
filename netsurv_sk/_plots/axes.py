"""What the plots share: the axes, their labels and limits, and the marks of unreliable ranges.

matplotlib is slow to import, so the plots import it within the functions that draw.
"""

from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from netsurv_sk._core.arrays import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes as Axes
else:
    Axes = Any  # to name the class would import matplotlib

Style = dict[str, Any]  # keyword arguments for matplotlib
HIGHEST_SHOWN = 1.25  # net survival above this is noise, and would flatten the rest of a plot

# The legend's words for two kinds of mark. They are also the marks' ids, by which it finds them.
UNRELIABLE = "Unreliable"
ENDED = "Unreliable: no estimate"


def axis(ax: Axes | None) -> Axes:
    """Return `ax`, or else the current axes."""
    import matplotlib.pyplot as plt

    return plt.gca() if ax is None else ax


def time_label(time_unit: str) -> str:
    """Return the label of an axis of time, such as "Years since diagnosis"."""
    return f"{time_unit.title()} since diagnosis"


def plain_text(label: object) -> str:
    """Return a user's label, or a tuple of them, as text that matplotlib shows as it is.

    matplotlib reads text between dollar signs as mathematics, and leaves a label that starts with
    an underscore out of the legend.
    """
    text = ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)
    if text.startswith("_"):
        text = " " + text
    return text.replace("$", r"\$")


@contextmanager
def scaled_to(
    ax: Axes, values: Floats, bounds: tuple[float, float] = (0.0, HIGHEST_SHOWN)
) -> Iterator[None]:
    """Let what the block draws extend the y axis only to 0 and to `values`, clipped to `bounds`.

    This sets the data limits and not the view, so later curves and the user's limits still count.
    """
    earlier_limits = ax.dataLim.intervaly.copy()
    yield
    covered = np.concatenate([np.clip(values.ravel(), *bounds), earlier_limits, [0.0]])
    covered = covered[np.isfinite(covered)]
    ax.dataLim.intervaly = covered.min(), covered.max()
    ax.autoscale_view(scalex=False)


def plot_unreliable(ax: Axes, times: ArrayLike, values: ArrayLike, **style: Any) -> None:
    """Draw an unreliable range of a curve as a dotted line, which `legend` explains."""
    ax.plot(times, values, ":", gid=UNRELIABLE, **style)


def shade_after_end(ax: Axes, start: float, stop: float, colour: Any) -> None:
    """Shade the follow-up that remains once a curve has ended, which `legend` explains."""
    ax.axvspan(start, stop, color=colour, alpha=0.06, linewidth=0, gid=ENDED)


def legend(ax: Axes, title: str | None = None) -> None:
    """Draw the legend, if it has entries, with last ones for any marks of unreliable ranges."""
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    handles, _ = ax.get_legend_handles_labels()
    if any(line.get_gid() == UNRELIABLE for line in ax.lines):
        handles.append(Line2D([], [], linestyle=":", color="0.3", label=UNRELIABLE))
    if any(patch.get_gid() == ENDED for patch in ax.patches):
        handles.append(Patch(color="0.92", label=ENDED))
    if handles:
        ax.legend(handles=handles, title=title or None)


def grouped(frame: pd.DataFrame, by: list[Hashable]) -> Iterable[tuple[Any, pd.DataFrame]]:
    """Return each group's labels and rows, in order of appearance. With no `by` there is one."""
    if not by:
        return [("", frame)]
    return frame.groupby(by, dropna=False, observed=True, sort=False)
