"""The plots of fitted models: their estimates, hazard ratios, fit to the data, and profiles of τ.

Each function draws on `ax`, or on the current axis if that is None, and returns the axis. `style`
holds the user's options for the main matplotlib call, and `level` is text such as "95%".
"""

import textwrap
from typing import Any

import numpy as np
import pandas as pd

from netsurv_sk._core.arrays import Floats
from netsurv_sk._core.errors import InputError
from netsurv_sk._plots.axes import Axes, Style, axis, plain_text, scaled_to

# The style of a line that marks no effect, or a threshold.
REFERENCE_LINE: Style = {"color": "0.5", "linestyle": "--", "linewidth": 1}
# With more groups than this, a plot of their effects shows ranks in place of names.
MAX_NAMED_GROUPS = 30


def new_axis() -> Axes:
    """Return the axis of a new figure."""
    import matplotlib.pyplot as plt

    return plt.figure().add_subplot()


def label_ratios(side: Any) -> None:
    """Give a logarithmic x- or y-axis plain numbers, as many as its range has room for."""
    from matplotlib.ticker import AutoLocator, LogLocator, NullFormatter, StrMethodFormatter

    low, high = sorted(side.get_view_interval())
    if high / low > 1000:
        side.set_major_locator(LogLocator(subs=(1,)))
    elif high / low > 12:
        side.set_major_locator(LogLocator(subs=(1, 2, 5)))
    else:
        side.set_major_locator(AutoLocator())
    side.set_major_formatter(StrMethodFormatter("{x:g}"))
    side.set_minor_formatter(NullFormatter())


def plot_estimates(
    estimates: pd.DataFrame,
    labels: tuple[str, str],
    null: float | None,
    ax: Axes | None,
    style: Style,
    log: bool = False,
) -> Axes:
    """Draw ``estimate`` over the index, with its interval, and a line at any `null` value.

    `labels` are those of the x- and y-axis, and `log` makes the y-axis logarithmic.
    """
    ax = axis(ax)
    (line,) = ax.plot(estimates.index, estimates["estimate"], **style)
    # The band is clipped, since a ratio's interval becomes huge where the hazards vanish.
    values = estimates["estimate"].replace([np.inf, -np.inf], np.nan)
    low, high = values.min(), values.max()
    if log:
        bounds = values[values > 0].min() / 4, high * 4
    else:
        typical_width = (estimates["upper"] - estimates["lower"]).fillna(0).median()
        margin = 2 * max(high - low, typical_width)
        bounds = low - margin, high + margin
    lower, upper = estimates[["lower", "upper"]].clip(*bounds).to_numpy().T
    ax.fill_between(estimates.index, lower, upper, color=line.get_color(), alpha=0.25, linewidth=0)
    if null is not None:
        ax.axhline(null, **REFERENCE_LINE)
    if log:
        ax.set_yscale("log")
        label_ratios(ax.yaxis)
    ax.set(xlabel=plain_text(labels[0]), ylabel=plain_text(labels[1]))
    if "label" in style:
        ax.legend()
    return ax


def forest_plot(
    ratios: pd.DataFrame, not_shown: list[str], level: str, ax: Axes | None, style: Style
) -> Axes:
    """Draw each row of (ratio, lower, upper) on a log axis, and name the terms `not_shown`."""
    if ratios.empty:
        raise InputError(
            "The model has no constant hazard ratio to draw. Use plot_hazard_ratio for a spline or "
            "a time-varying effect, or plot_survival_function."
        )
    ax = axis(ax)
    # Without the clip, an undetermined coefficient would make the axis endless.
    ratio, lower, upper = ratios.to_numpy().T.clip(1e-4, 1e4)
    heights = -np.arange(len(ratios))
    style = {"fmt": "s", "capsize": 3, "markersize": 5, **style}
    ax.errorbar(ratio, heights, xerr=[ratio - lower, upper - ratio], **style)
    ax.axvline(1, **REFERENCE_LINE)
    xlabel = f"Excess hazard ratio ({level} interval)"
    if not_shown:
        hint = plain_text(f"See plot_hazard_ratio for {', '.join(not_shown)}")
        xlabel += "\n" + textwrap.fill(hint, 50)
    ax.set(xscale="log", xlabel=xlabel, ylim=(heights[-1] - 0.5, 0.5))
    ax.set_yticks(heights, [textwrap.fill(plain_text(name), 40) for name in ratios.index])
    label_ratios(ax.xaxis)
    figure = ax.figure.figure  # the whole figure, if the axis is in a subfigure
    if figure.get_layout_engine() is None:  # without one, long names are cut off
        figure.set_layout_engine("tight")
    return ax


def plot_ranked(
    ratios: pd.DataFrame, group: str, level: str, ax: Axes | None, style: Style
) -> Axes:
    """Draw the groups' rows of (``estimate``, lower, upper), from the lowest to the highest."""
    ax = axis(ax)
    ratios = ratios.sort_values("estimate")
    ratio, lower, upper = ratios.to_numpy().T
    ranks = 1 + np.arange(len(ratios))
    is_named = len(ratios) <= MAX_NAMED_GROUPS
    defaults: Style = {
        "fmt": "o",
        "markersize": 4 if is_named else 2,
        "ecolor": "0.65",
        "elinewidth": 1,
    }
    ax.errorbar(ranks, ratio, [ratio - lower, upper - ratio], **(defaults | style))
    ax.axhline(1, color="0.3", linestyle="--", linewidth=1)
    xlabel = plain_text(group if is_named else f"{group}, by rank")
    ax.set(yscale="log", xlabel=xlabel, ylabel=f"Excess hazard ratio ({level} interval)")
    label_ratios(ax.yaxis)
    if is_named:
        ax.set_xticks(ranks, [plain_text(name) for name in ratios.index], rotation=90)
    return ax


def plot_surface(
    surface: pd.DataFrame,
    labels: tuple[str, str, str],
    is_hazard: bool,
    ax: Axes | None,
    style: Style,
) -> Axes:
    """Draw contours of values by covariate (rows) and time (columns).

    `labels` are those of the x-axis, the y-axis and the colour bar. Darker is always worse.
    """
    from matplotlib.colors import BoundaryNorm

    ax = axis(ax)
    values = surface.to_numpy()
    defaults: dict[str, Any] = {"cmap": "viridis_r" if is_hazard else "viridis"}
    if "levels" not in style:
        levels = _contour_levels(np.nanmin(values), np.nanmax(values), is_hazard)
        extend = "min" if np.nanmin(values) < levels[0] else "neither"
        defaults |= {"levels": levels, "norm": BoundaryNorm(levels, 256), "extend": extend}
    contours = ax.contourf(surface.columns, surface.index, values, **(defaults | style))
    ax.figure.colorbar(contours, ax=ax, label=labels[2], ticks=contours.levels, format="{x:g}")
    ax.set(xlabel=labels[0], ylabel=plain_text(labels[1]))
    return ax


def _contour_levels(low: float, high: float, may_be_logarithmic: bool) -> Floats:
    """Return round levels: evenly spaced, or 1, 2, 5, 10 and so on over a twentyfold range."""
    from matplotlib.ticker import MaxNLocator

    floor = max(low, high / 1000)
    if may_be_logarithmic and high > 20 * floor:
        steps = np.outer(10.0 ** np.arange(-12, 6), [1, 2, 5]).ravel()
        return steps[np.searchsorted(steps, floor, "right") - 1 : np.searchsorted(steps, high) + 1]
    return np.asarray(MaxNLocator(10).tick_values(low, high))


def plot_partial_effects(
    panels: dict[str, tuple[pd.DataFrame, pd.Series | None]],
    labels: tuple[str, str],
    ax: Axes | None,
    style: Style,
) -> list[Axes]:
    """Draw each panel's curves and any baseline, under its title: on `ax`, or in new figures."""
    if ax is not None and len(panels) > 1:
        raise InputError("Each stratum has its own figure: leave out `ax`.")
    axes = []
    for title, (curves, baseline) in panels.items():
        panel = new_axis() if ax is None else ax
        panel.set(xlabel=labels[0], ylabel=labels[1])
        if title:
            panel.set_title(plain_text(title))
        curves.rename(columns=plain_text).plot(ax=panel, **style)
        if baseline is not None:
            panel.plot(baseline, ":", color="k", label="baseline")
        panel.legend()
        axes.append(panel)
    return axes


def plot_model_fit(
    groups: dict[Any, pd.DataFrame], legend_title: str | None, xlabel: str, ax: Axes | None
) -> Axes:
    """Draw each group's column ``model`` over its non-parametric ``estimate`` and interval."""
    ax = axis(ax)
    for label, frame in groups.items():
        name = plain_text(label) if len(groups) > 1 else None
        with scaled_to(ax, frame[["estimate", "model"]].to_numpy()):
            color = ax.plot(frame["model"], label=name)[0].get_color()
            ax.plot(frame["estimate"], ":", color=color)
            ax.fill_between(frame.index, frame["lower"], frame["upper"], color=color, alpha=0.15)
    # Two empty lines explain the line styles in the legend.
    ax.plot([], "-", color="0.3", label="Model")
    ax.plot([], ":", color="0.3", label="Non-parametric")
    ax.set(xlabel=xlabel, ylabel="Net survival")
    ax.legend(title=plain_text(legend_title) if legend_title else None)
    return ax


def plot_calibration(groups: pd.DataFrame, horizon: str, ax: Axes | None, style: Style) -> Axes:
    """Draw each group's non-parametric ``estimate`` and interval against its ``predicted``."""
    ax = axis(ax)
    estimate = groups["estimate"]
    bars = [estimate - groups["lower"], groups["upper"] - estimate]
    defaults: Style = {"fmt": "o-", "capsize": 3}
    ax.axline((0, 0), slope=1, **REFERENCE_LINE)
    with scaled_to(ax, groups[["predicted", "estimate", "upper"]].to_numpy()):
        ax.errorbar(groups["predicted"], estimate, bars, **(defaults | style))
    ax.set(xlabel=f"Predicted net survival at {horizon}", ylabel="Non-parametric estimate")
    if "label" in style:
        ax.legend()
    return ax


def plot_profile(
    profile: pd.Series, maximum: float, drop: float, interval: tuple[float, float], ax: Axes | None
) -> Axes:
    """Draw the profile log-likelihood of τ, less its `maximum`.

    The confidence `interval` is where it lies at most `drop` below that maximum.
    """
    ax = axis(ax)
    ax.plot(profile - maximum, label="Profile log-likelihood")
    ax.axvspan(*interval, color="0.5", alpha=0.15, linewidth=0, label="Interval")
    ax.axhline(-drop, **REFERENCE_LINE)
    ax.set(xlabel="Kendall's τ", ylabel="Log-likelihood less its maximum")
    ax.legend()
    return ax


def plot_region(
    edges: pd.DataFrame, estimate: tuple[float, float], level: str, ax: Axes | None
) -> Axes:
    """Draw the joint confidence region of τ and the rate factor, around their `estimate`.

    `edges` is indexed by τ, and holds the ``lower`` and ``upper`` rate factor at each.
    """
    ax = axis(ax)
    (marker,) = ax.plot(*estimate, "o", label="Estimate")
    style: Style = {"color": marker.get_color(), "alpha": 0.25, "linewidth": 0}
    ax.fill_between(edges.index, *edges.to_numpy().T, label=f"{level} region", **style)
    ax.plot(0, 1, "+", color="0.2", markersize=10, label="Independence, and the table as it is")
    ax.axhline(1, **REFERENCE_LINE)
    ax.axvline(0, **REFERENCE_LINE)
    ax.set(xlabel="Kendall's τ", ylabel="Rate factor")
    ax.legend()
    return ax
