"""Fitted curves, drawn by lifelines so that they take its options."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from lifelines.plotting import _plot_estimate, add_at_risk_counts

from netsurv_sk._core.arrays import Floats
from netsurv_sk._core.errors import InputError
from netsurv_sk._plots.axes import HIGHEST_SHOWN, Axes, axis, plain_text, scaled_to, time_label

PLOT_POINTS = 10_000
BOUNDS = {
    "survival_function": (0.0, HIGHEST_SHOWN),
    "cumulative_density": (1 - HIGHEST_SHOWN, 1.0),
    "cumulative_hazard": (-np.log(HIGHEST_SHOWN), np.inf),
    "hazard": (0.0, np.inf),
}


class Shown(NamedTuple):
    """A curve to draw, and what lifelines' options may ask for."""

    label: Any
    time_unit: str
    timeline: Floats
    event_table: pd.DataFrame
    values: pd.Series
    limits: pd.DataFrame
    at: Callable[[Any], pd.Series]
    survival_at: Callable[[Any], pd.Series]


def plot_curve(shown: Shown, measure: str, options: dict[str, Any]) -> Axes:
    ax, iloc = axis(options.pop("ax", None)), options.pop("iloc", None)
    if iloc is not None:
        if options.get("loc") is not None:
            raise InputError("Give only one of `loc` and `iloc`.")
        options["loc"] = slice(*shown.timeline[iloc][[0, -1]])
    options = {"xlabel": time_label(shown.time_unit), "label": plain_text(shown.label)} | options
    fitter = SimpleNamespace(
        _label=shown.label,
        timeline=shown.values.index.to_numpy(),
        event_table=shown.event_table,
        curve_=shown.values.to_frame(),
        confidence_interval_curve_=shown.limits,
        curve_at_times=shown.at,
        survival_function_at_times=shown.survival_at,
    )
    with scaled_to(
        ax, shown.values.loc[options.get("loc") or slice(None)].to_numpy(), BOUNDS[measure]
    ):
        return _plot_estimate(fitter, estimate="curve_", ax=ax, **options)


def add_expected(ax: Axes, times: Floats, expected: Floats, observed: Floats) -> Axes:
    ax.plot(times, expected, "--", color="0.4", label="Expected")
    ax.step(times, observed, where="post", color="0.15", label="Observed")
    ax.legend()
    return ax


def plot_causes(
    shown: pd.DataFrame, time_unit: str, ax: Axes | None, counted: Any, style: dict[str, Any]
) -> Axes:
    """Stack the crude probabilities, over the numbers at risk of a `counted` fitter."""
    ax, shown = axis(ax), shown.iloc[:: 1 + len(shown) // PLOT_POINTS]
    style = {"labels": ["Disease", "Other causes"], "alpha": 0.8, "step": "post", **style}
    with scaled_to(ax, np.ones(1)):
        ax.stackplot(shown.index, *shown.to_numpy().T, **style)
    ax.set(xlabel=time_label(time_unit), ylabel="Probability of death")
    ax.legend(loc="upper left")
    if counted is not None:
        add_at_risk_counts(counted, ax=ax)
    return ax
