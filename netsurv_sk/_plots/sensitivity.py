"""Plots of a sensitivity analysis, over Kendall's τ and the factor on the population's rates."""

from collections.abc import Hashable
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtri

from netsurv_sk._core.arrays import Bools
from netsurv_sk._plots.axes import (
    UNRELIABLE,
    Axes,
    Style,
    axis,
    grouped,
    legend,
    plain_text,
    plot_unreliable,
    scaled_to,
    time_label,
)
from netsurv_sk._plots.models import label_ratios

ASSUMPTION_LABELS = {"tau": "Kendall's τ", "rate_factor": "Rate factor"}
GROUP_LINE_STYLES = ("-", "--", "-.", (0, (8, 2)))  # dots are kept for unreliable ranges
NOT_SIGNIFICANT_COLOUR = "#e4e4e4"
SIGNIFICANT_COLOUR = "#9ecae1"
MOST_WRITTEN = 63  # values on the plane of both assumptions; more would overlap


class SignificanceRule(NamedTuple):
    """A χ² test's degrees of freedom, and the level under which its p-value is significant."""

    degrees_of_freedom: int
    alpha: float


# The curves


def plot_fans(
    curves: pd.DataFrame,
    reliable: Bools,
    envelope: pd.DataFrame | None,
    by: list[Hashable],
    time_unit: str,
    ax: Axes | None,
) -> Axes:
    """Draw each group's curves in one line style, coloured by τ, over any `envelope` of limits.

    `curves` is a sensitivity analysis's frame, whose first columns are the groups `by`, and
    `reliable` has a value for each of its rows. If the rate factor varies too, the curves are those
    at the factor nearest 1. If it varies alone, it gives the colours.
    """
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize

    ax = axis(ax)
    estimates = curves["estimate"].to_numpy()
    coloured_by = "tau"
    if "rate_factor" in curves.columns[len(by) :]:
        if curves["tau"].nunique() == 1:
            coloured_by = "rate_factor"
        else:
            factors = curves["rate_factor"]
            nearest = factors[(factors - 1).abs().idxmin()]
            curves = curves[factors == nearest]
            shading = "" if envelope is None else "; shading over all factors"
            ax.set_title(f"Curves at rate factor {nearest:g}{shading}")
    values = curves[coloured_by]
    colours = ScalarMappable(Normalize(values.min(), values.max()), "viridis")

    with scaled_to(ax, estimates[reliable] if reliable.any() else estimates):
        if envelope is not None:
            for _, rows in grouped(envelope, by):
                time, lower, upper = rows[["time", "lower", "upper"]].to_numpy().T
                ax.fill_between(time, lower, upper, color="0.5", alpha=0.15)
        for (labels, rows), style in zip(grouped(curves, by), cycle(GROUP_LINE_STYLES)):
            for value, curve in rows.groupby(coloured_by):
                _draw_curve(ax, curve, reliable[curve.index], style, colours.to_rgba(value))
            if by:  # a line with no points, for the legend
                ax.plot([], [], linestyle=style, color="0.2", label=plain_text(labels))
    ax.set(xlabel=time_label(time_unit), ylabel="Net survival")
    ax.figure.colorbar(colours, ax=ax, label=ASSUMPTION_LABELS[coloured_by])
    legend(ax, title=plain_text(tuple(by)))
    return ax


def _draw_curve(ax: Axes, curve: pd.DataFrame, reliable: Bools, style: Any, colour: Any) -> None:
    """Draw one curve, dotted from its last reliable time on."""
    time, net = curve["time"], curve["estimate"]
    ax.plot(time, net.where(reliable), linestyle=style, color=colour)
    if not reliable.all():
        dotted = ~np.append(reliable[1:], reliable[-1])
        plot_unreliable(ax, time[dotted], net[dotted], color=colour)


# One result over the assumptions


def plot_assumptions(
    values: pd.Series,
    reliable: pd.Series,
    label: str,
    test: SignificanceRule | None,
    ax: Axes | None,
) -> Axes:
    """Draw a result over the assumptions: as a line if one varies, and on a plane if both do.

    `values` holds the p-values of the `test`, or estimates if there is none. It is indexed by
    ``rate_factor``, ``tau`` or both, and so is `reliable`. An unreliable point is hollow.
    """
    ax = axis(ax)
    varied = [name for name in values.index.names if len(values.index.unique(name)) > 1]
    if len(varied) > 1:
        x = values.index.get_level_values("tau")
        y = values.index.get_level_values("rate_factor")
        handles = _draw_plane(ax, values, label, test)
    else:
        name = str(varied[0]) if varied else "tau"
        x = values.index.get_level_values(name)
        y = pd.Index(values)
        handles = _draw_line(ax, x, values, test)
        ax.set(xlabel=ASSUMPTION_LABELS[name], ylabel=label)

    ax.use_sticky_edges = False
    ax.margins(0.07, 0.12)  # room for the written values and the legend
    dots: Style = {
        "color": "0.15",
        "marker": "o",
        "markersize": 4,
        "linestyle": "",
        "clip_on": False,
    }
    ax.plot(x[reliable], y[reliable], **dots)
    if not reliable.all():
        hollow = ~reliable
        handles += ax.plot(x[hollow], y[hollow], markerfacecolor="white", label=UNRELIABLE, **dots)
    if handles:
        ax.legend(handles=handles, loc="lower center", ncols=3, frameon=False, borderaxespad=0)
    return ax


def _draw_line(
    ax: Axes, x: pd.Index, values: pd.Series, test: SignificanceRule | None
) -> list[Any]:
    """Draw the `values` over one assumption, and return the legend's handles."""
    ax.plot(x, values.to_numpy())
    if test is None:
        return []
    level = ax.axhline(test.alpha, color="0.4", linestyle="--", label=f"p = {test.alpha:g}")
    ax.set_yscale("log")
    label_ratios(ax.yaxis)
    return [level]


def _draw_plane(
    ax: Axes, values: pd.Series, label: str, test: SignificanceRule | None
) -> list[Any]:
    """Shade and write the `values` over both assumptions, and return the legend's handles."""
    grid = values.unstack("tau")
    handles = []
    if test is not None:
        handles = _shade_significance(ax, grid, test)
    elif values.nunique() > 1:
        contours = ax.contourf(grid.columns, grid.index, grid, cmap="YlGnBu", alpha=0.6)
        ax.figure.colorbar(contours, ax=ax)
    if len(values) <= MOST_WRITTEN:
        for (factor, tau), value in values.items():
            text = "–" if np.isnan(value) else f"{value:.3f}"
            if test is not None and value < 0.001:
                text = "<0.001"
            point = (tau, factor)
            ax.annotate(text, point, (0, 4), textcoords="offset points", ha="center", size=8)
    ax.set(xlabel=ASSUMPTION_LABELS["tau"], ylabel=ASSUMPTION_LABELS["rate_factor"], title=label)
    return handles


def _shade_significance(ax: Axes, p_values: pd.DataFrame, test: SignificanceRule) -> list[Any]:
    """Shade where the `p_values`, by factor and τ, are significant; return the legend's handles."""
    from matplotlib.patches import Patch

    # The contour is that of √χ², as the tipping points are, so that it runs through them.
    positive = np.maximum(p_values.to_numpy(), 1e-300)
    roots = np.sqrt(chdtri(test.degrees_of_freedom, positive))
    critical = np.sqrt(chdtri(test.degrees_of_freedom, test.alpha))
    colours = (NOT_SIGNIFICANT_COLOUR, SIGNIFICANT_COLOUR)
    ax.contourf(p_values.columns, p_values.index, roots, [-1, critical, 1e9], colors=colours)
    return [
        Patch(color=NOT_SIGNIFICANT_COLOUR, label=f"p ≥ {test.alpha:g}"),
        Patch(color=SIGNIFICANT_COLOUR, label=f"p < {test.alpha:g}"),
    ]
