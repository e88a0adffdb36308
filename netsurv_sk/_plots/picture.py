"""A plot as the bytes of an image, for a file or a report's page. No window is opened."""

import io
import re
import threading
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from netsurv_sk._plots.axes import Axes

# Widths and heights, in inches.
SIZE = (7, 4.5)
SMALL_SIZE = (5.6, 3.3)
CONTROL_CHARACTERS = rb"[\0-\x08\x0b-\x1f]"  # which a label may hold, but an SVG file may not

# matplotlib's settings and Python's warning filters belong to the whole process, so only one thread
# at a time may change them.
_settings_lock = threading.Lock()


def picture(path: Path, draw: Callable[[Axes], object], size: tuple[float, float] = SIZE) -> bytes:
    """Return what `draw` puts on new axes, in the format that the suffix of `path` names."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=size, layout="constrained")
    draw(figure.subplots())
    buffer = io.BytesIO()
    figure.savefig(buffer, format=path.suffix[1:].lower() or "png", dpi=150)
    return buffer.getvalue()


def svg_panel(draw: Callable[[Axes], object], small: bool) -> bytes:
    """Return what `draw` puts on new axes, as an SVG image in the style of a report.

    Its text stays text, so a browser can show scripts that matplotlib's own fonts lack.
    """
    from matplotlib import rc_context

    def draw_in_style(ax: Axes) -> None:
        draw(ax)
        ax.spines[["top", "right"]].set_visible(False)
        ax.grid(axis="y", color="0.9")
        _move_legend_outside(ax)

    with _settings_lock, rc_context({"svg.fonttype": "none"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        svg = picture(Path("panel.svg"), draw_in_style, SMALL_SIZE if small else SIZE)
    return re.sub(CONTROL_CHARACTERS, b"", svg)


def _move_legend_outside(ax: Axes) -> None:
    """Put any legend to the right of the axes, where it hides no curve."""
    legend = ax.get_legend()
    if legend is None:
        return
    handles: list[Any] = legend.legend_handles
    ax.legend(
        handles,
        [text.get_text() for text in legend.texts],
        title=legend.get_title().get_text(),
        alignment="left",
        loc="upper left",
        bbox_to_anchor=(1, 1),
        frameon=False,
    )


def label_in_percent(ax: Axes, measure: str, *, from_zero: bool) -> None:
    """Name the `measure` on the y axis, and show it in percent; if `from_zero`, from 0 to 100%."""
    from matplotlib.ticker import FuncFormatter

    ax.set_ylabel(measure)
    ax.yaxis.set_major_formatter(FuncFormatter(lambda y, _: f"{100 * y:.4g}%"))
    if from_zero:
        ax.set_ylim(0, max(1.03, ax.get_ylim()[1]))
