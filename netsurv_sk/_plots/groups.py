"""Plots of a survival table: its groups over time, over one group column, or in a funnel."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from netsurv_sk._core.arrays import Floats
from netsurv_sk._core.errors import InputError, listing
from netsurv_sk._core.normal import normal_quantile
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
from netsurv_sk._plots.labels import label_words, time_words

MOST_MARKERS = 14  # a curve with more times than this is a plain line
MOST_NUMERIC_TICKS = 12  # with more values than this, matplotlib chooses the ticks
MOST_TICK_CHARACTERS = 30  # that fit side by side; beyond this the ticks' labels are slanted
FUNNEL_LEVELS = {95: "--", 99.8: ":"}  # the limits' levels in percent, rising, and their lines


def plot_survival_table(
    table: pd.DataFrame,
    *,
    over: Hashable | None = None,
    ax: Axes | None = None,
    ci_show: bool = True,
) -> Axes:
    """Draw the net survival of each group in a `survival_table`, dotted where it is unreliable.

    Parameters
    ----------
    table : DataFrame
        From `survival_table`, or some of its rows. Give it many `times` for smooth curves.
    over : column name, optional
        Draw against this group column, such as a trend's ``"period"``, with a line for each other
        group and time. An unreliable point is hollow, and a period analysis is marked.
    ax : matplotlib.axes.Axes, optional
        By default, the current axis.
    ci_show : bool, default True
        Show the intervals.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import numpy as np
    >>> from netsurv_sk import PoharPermeFitter, survival_table
    >>> from netsurv_sk.datasets import load_colrec
    >>> estimator, times = PoharPermeFitter("slopop"), np.linspace(0, 10, 121)
    >>> table = survival_table(estimator, "time", "status", load_colrec(), times=times, by="stage")
    >>> plot_survival_table(table).get_ylabel()
    'Net survival'

    A trend:

    >>> import matplotlib.pyplot as plt
    >>> table = survival_table(estimator, "time", "status", load_colrec(), times=[1, 5], trend=2)
    >>> plot_survival_table(table, over="period", ax=plt.figure().gca()).get_xlabel()
    'period'
    """
    by = read_group_columns(table, ("net_survival", "lower", "upper"))
    if "unreliable" not in table:
        table = table.assign(unreliable=False)
    if over is None or over == "time":
        return _plot_over_time(table, by, axis(ax), ci_show)
    if over not in by:
        raise InputError(
            f"The table is not grouped by {over!r}. Give `over` one of its group columns "
            f"({listing(by) or 'it has none'}), or make it with `by` or `trend`.",
            argument="over",
        )
    return _plot_over_column(table, by, over, axis(ax), ci_show)


def read_group_columns(table: pd.DataFrame, needed: Sequence[str]) -> list[Hashable]:
    """Check that a survival table has the `needed` columns, and return those before ``time``."""
    columns = getattr(table, "columns", ())
    absent = [name for name in ("time", *needed) if name not in columns]
    if absent:
        raise InputError(f"This is not a table from survival_table: it lacks {absent}.")
    return table.columns[: table.columns.get_loc("time")].tolist()


def _plot_over_time(table: pd.DataFrame, by: list[Hashable], ax: Axes, ci_show: bool) -> Axes:
    """Draw a curve for each group."""
    with scaled_to(ax, _reliable_rows(table)["net_survival"].to_numpy()):
        for labels, rows in grouped(table, by):
            time, net = rows["time"], rows["net_survival"]
            style: Style = {"marker": "o"} if len(rows) <= MOST_MARKERS else {}
            name = _legend_entry(rows, [label_words(label) for label in labels])
            (line,) = ax.plot(time, net.mask(rows["unreliable"]), label=name, **style)
            colour = line.get_color()
            if rows["unreliable"].any():
                plot_unreliable(ax, time, net, color=colour, fillstyle="none", **style)
            if ci_show:
                lower, upper = rows["lower"], rows["upper"]
                ax.fill_between(time, lower, upper, color=colour, alpha=0.2, linewidth=0)
    ax.set(xlabel=time_label(table.attrs.get("time_unit", "time")), ylabel="Net survival")
    legend(ax, title=plain_text(tuple(by)))
    return ax


def _plot_over_column(
    table: pd.DataFrame, by: list[Hashable], over: Hashable, ax: Axes, ci_show: bool
) -> Axes:
    """Draw a line over the group column `over`, for each other group and time."""
    others = [name for name in by if name != over]
    codes, levels = pd.factorize(table[over], sort=True, use_na_sentinel=False)
    is_numeric = table[over].dtype.kind in "fiu" and table[over].notna().all()
    positions = np.asarray(levels, dtype=float) if is_numeric else np.arange(len(levels))

    in_view = ["net_survival", "lower", "upper"] if ci_show else ["net_survival"]
    coded = table.assign(**{"#code": codes})  # the "#" keeps it apart from the user's columns
    with scaled_to(ax, _reliable_rows(table)[in_view].to_numpy()):
        for (*labels, time), rows in grouped(coded, [*others, "time"]):
            rows = rows.sort_values("#code")
            x, net, hollow = positions[rows["#code"]], rows["net_survival"], rows["unreliable"]
            words = [*map(label_words, labels), time_words(time, table.attrs.get("time_unit"))]
            (line,) = ax.plot(x, net, "o-", label=_legend_entry(rows, words))
            colour = line.get_color()
            if ci_show:
                ax.vlines(x, rows["lower"], rows["upper"], color=colour, alpha=0.6)
            ax.scatter(x[hollow], net[hollow], color="white", edgecolors=colour, zorder=3)

    if (table["unreliable"] & table["net_survival"].notna()).any():
        _explain_hollow_points(ax)
    if over == "period" and "approach" in table:
        for x in np.unique(codes[table["approach"] == "period"]):
            ax.axvspan(x - 0.3, x + 0.3, color="0.93", zorder=0, label="Period analysis")
    if not is_numeric or len(levels) <= MOST_NUMERIC_TICKS:
        names = [plain_text(label_words(level)) for level in levels]
        is_crowded = len(names) * max(map(len, names)) > MOST_TICK_CHARACTERS
        slant: Style = {"rotation": 30, "ha": "right"} if is_crowded else {}
        ax.set_xticks(positions, names, **slant)
    ax.set(xlabel=plain_text(over), ylabel="Net survival")
    legend(ax, title=plain_text(tuple(others)))
    return ax


def _reliable_rows(table: pd.DataFrame) -> pd.DataFrame:
    """Return the rows that set the y axis: the reliable ones, or all if there are none."""
    return table if table["unreliable"].all() else table[~table["unreliable"]]


def _legend_entry(rows: pd.DataFrame, words: list[str]) -> str | None:
    """Return a group's name for the legend, or None if the group is suppressed."""
    is_suppressed = "patients" in rows and rows["patients"].isna().all()
    return None if is_suppressed else plain_text(tuple(words))


def _explain_hollow_points(ax: Axes) -> None:
    """Add an entry to the legend, by a line that has no points."""
    ax.plot([], "o", color="0.3", fillstyle="none", label=UNRELIABLE)


# Funnel plots


def funnel_limits(centre: Floats | float, precision: Floats, level: float) -> tuple[Floats, Floats]:
    """Return the lower and upper limits, centre ± z / √precision, at a `level` in percent.

    They are on the plain scale, since net survival can pass 1, where log(-log) has no value.
    """
    half_width = normal_quantile(1 - level / 100) / np.sqrt(precision)
    return np.maximum(centre - half_width, 0), centre + half_width


def draw_funnel(
    units: pd.DataFrame,
    by: list[Hashable],
    time_unit: str | None,
    centre_name: str,
    ax: Axes | None,
) -> Axes:
    """Draw each unit's net survival against its precision, within the funnel's limits.

    `units` holds a survival table's rows at one time, with the columns ``whole``, ``precision``
    and ``outside``: the funnel's centre, 1 / variance, and the limit that the unit passes or "".
    A unit is a group, such as a hospital. Those outside the limits are named by their columns `by`.
    """
    ax = axis(ax)
    units = units[units["precision"].notna()]
    precision, net = units["precision"], units["net_survival"]
    centre = units["whole"].iloc[0]

    x = np.geomspace(min(precision.min() / 2, precision.max() / 50), 1.15 * precision.max(), 200)
    ax.plot(x[[0, -1]], [centre, centre], color="0.3", linewidth=1, label=centre_name)
    for level, dashes in FUNNEL_LEVELS.items():
        lower, upper = funnel_limits(centre, x, level)
        ax.plot(x, upper, dashes, color="0.3", linewidth=1, label=f"{level:g}% limits")
        ax.plot(x, lower, dashes, color="0.3", linewidth=1)

    outside = (units["outside"] != "").to_numpy()
    hollow = np.zeros(len(units), bool)
    if "unreliable" in units:
        hollow = units["unreliable"].to_numpy(bool)
    colours = np.where(outside, "C3", "C0")
    fills = np.where(hollow, "white", colours)
    ax.scatter(precision, net, s=24, c=fills, edgecolors=list(colours), zorder=3)
    if hollow.any():
        _explain_hollow_points(ax)
    _name_units(ax, units[outside], by, centre, right_from=0.8 * precision.max())

    # The wide limits of the smallest units would flatten the rest, so the y axis covers only those
    # at half the median precision.
    limits = funnel_limits(centre, np.array([precision.median() / 2]), max(FUNNEL_LEVELS))
    in_view = np.append(net, limits)
    margin = 0.1 * np.ptp(in_view)
    ax.set_ylim(in_view.min() - margin, in_view.max() + margin)
    ax.locator_params(axis="x", nbins=5)
    ylabel = f"Net survival at {time_words(units['time'].iloc[0], time_unit)}"
    ax.set(xlabel="Precision (1 / variance)", ylabel=ylabel, xlim=(0, x[-1]))
    ax.legend()
    return ax


def _name_units(
    ax: Axes, units: pd.DataFrame, by: list[Hashable], centre: float, right_from: float
) -> None:
    """Write the units' names on the side away from the centre.

    Beyond the precision `right_from` a name ends at its point, so that it stays within the axes.
    """
    points = zip(units["precision"], units["net_survival"], strict=True)
    for labels, (x, y) in zip(units[by].to_numpy(object), points, strict=True):
        ax.annotate(
            plain_text(tuple(map(label_words, labels))),
            (x, y),
            xytext=(0, 4 if y > centre else -4),
            textcoords="offset points",
            fontsize="small",
            va="bottom" if y > centre else "top",
            ha="right" if x > right_from else "left",
        )
