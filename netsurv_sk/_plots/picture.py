"""A plot as the bytes of a file, with no window."""

import io
from collections.abc import Callable
from pathlib import Path
from typing import Any

from netsurv_sk._plots.axes import Axes


def picture(path: Path, draw: Callable[[Axes], Any]) -> bytes:
    from matplotlib.figure import Figure

    figure, buffer = Figure(figsize=(7, 4.5), layout="constrained"), io.BytesIO()
    draw(figure.subplots())
    figure.savefig(buffer, format=path.suffix[1:].lower() or "png", dpi=150)
    return buffer.getvalue()
