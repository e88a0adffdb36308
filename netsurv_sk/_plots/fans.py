"""Curves over a range of τ."""

from typing import Any

import pandas as pd

from netsurv_sk._plots.axes import Axes, axis, grouped, plain_text, scaled_to, time_label


def plot_fans(
    curves: pd.DataFrame, band: pd.DataFrame | None, by: list[Any], time_unit: str, ax: Axes | None
) -> Axes:
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize

    ax, taus = axis(ax), curves["tau"]
    colours = ScalarMappable(Normalize(taus.min(), taus.max()), "viridis")
    with scaled_to(ax, curves["estimate"].to_numpy()):
        for _, rows in [] if band is None else grouped(band, by):
            ax.fill_between(*rows[["time", "lower", "upper"]].to_numpy().T, color="0.5", alpha=0.15)
        for k, (label, fan) in enumerate(grouped(curves, by)):
            style = ("-", "--", ":", "-.")[k % 4]
            for tau, curve in fan.groupby("tau"):
                ax.plot(curve["time"], curve["estimate"], style, color=colours.to_rgba(tau))
            if by:
                ax.plot([], [], style, color="0.2", label=plain_text(label))
    ax.set(xlabel=time_label(time_unit), ylabel="Net survival")
    ax.figure.colorbar(colours, ax=ax, label="Kendall's τ")
    if by:
        ax.legend(title=plain_text(tuple(by)))
    return ax
