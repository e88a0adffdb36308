"""Drawing a survival table."""

from typing import Any

import pandas as pd

from netsurv_sk._core.errors import InputError
from netsurv_sk._plots.axes import (
    Axes,
    axis,
    grouped,
    legend,
    plain_text,
    plot_doubtful,
    scaled_to,
    time_label,
)


def plot_survival_table(
    table: pd.DataFrame, *, ax: Axes | None = None, ci_show: bool = True
) -> Axes:
    """Draw the net survival of each group in a `survival_table`, dotted where it is unreliable.

    Parameters
    ----------
    table : DataFrame
        From `survival_table`, or some of its rows. Give it many `times` for smooth curves.
    ax : matplotlib.axes.Axes, optional
        By default, the current axis.
    ci_show : bool, default True
        Shade the intervals.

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
    """
    if absent := [c for c in ("time", "net_survival", "lower", "upper") if c not in table.columns]:
        raise InputError(f"This is not a table from survival_table: it lacks {absent}.")
    ax, by = axis(ax), table.columns[: table.columns.get_loc("time")].tolist()
    doubted = table["unreliable"] if "unreliable" in table else pd.Series(False, table.index)
    with scaled_to(ax, table["net_survival"][~doubted | doubted.all()].to_numpy()):
        for label, rows in grouped(table.assign(unreliable=doubted), by):
            time, net = rows["time"], rows["net_survival"]
            style: dict[str, Any] = {"marker": "o"} if len(rows) < 15 else {}
            (line,) = ax.plot(time, net.mask(rows["unreliable"]), label=plain_text(label), **style)
            if rows["unreliable"].any():
                plot_doubtful(ax, time, net, color=line.get_color(), fillstyle="none", **style)
            if ci_show:
                limits = rows["lower"], rows["upper"]
                ax.fill_between(time, *limits, color=line.get_color(), alpha=0.2, linewidth=0)
    unit = table.attrs.get("time_unit", "time")
    ax.set(xlabel=time_label(unit), ylabel="Net survival")
    legend(ax, title=plain_text(tuple(by)) or None)
    return ax
