"""Plots of one cohort over time: a fitted curve, crude probabilities and the test of causes.

A fitted curve is drawn by lifelines, so that it takes all of lifelines' options.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from lifelines import KaplanMeierFitter
from lifelines.plotting import add_at_risk_counts
from lifelines.utils import CensoringType

from netsurv_sk._core.arrays import Bools, Floats
from netsurv_sk._core.errors import InputError
from netsurv_sk._core.normal import normal_quantile
from netsurv_sk._core.units import ROUNDING
from netsurv_sk._curves.display import PLOT_POINTS, Display
from netsurv_sk._plots.axes import (
    HIGHEST_SHOWN,
    UNRELIABLE,
    Axes,
    Style,
    axis,
    legend,
    plain_text,
    plot_unreliable,
    scaled_to,
    shade_after_end,
    time_label,
)

# For each measure: the label of the y axis, and the bounds within which a curve may extend it.
Y_AXES = {
    "survival_function": ("{survival} survival", (0.0, HIGHEST_SHOWN)),
    "cumulative_density": ("{survival} probability of death", (1 - HIGHEST_SHOWN, 1.0)),
    "cumulative_hazard": ("cumulative {hazard} hazard", (-np.log(HIGHEST_SHOWN), np.inf)),
    "hazard": ("{hazard} hazard per {unit}", (-np.inf, np.inf)),
    "loglogs": ("log(-log {survival} survival)", (-np.inf, np.inf)),
}
MOST_TEST_POINTS = 10_000  # of the misclassification test's process; a longer one is thinned
SMALLEST_P_SHOWN = 1e-16


class CurveToDraw(NamedTuple):
    """A fitted curve on the scale of one measure, with all that lifelines' options may ask for."""

    label: object
    time_unit: str
    timeline: Floats  # the fitter's, to which the option `iloc` refers
    event_table: pd.DataFrame  # for the numbers at risk and the marks of censoring
    values: pd.Series  # indexed by time
    limits: pd.DataFrame  # the lower and the upper, at the same times
    at: Callable[[Any], pd.Series]  # gives the values at other times
    display: Display  # the measure's words, such as "net", and whether the curve is drawn in steps
    reliable_until: float = np.inf
    band: tuple[str, pd.DataFrame] | None = None  # a simultaneous band's name and limits


def plot_curve(curve: CurveToDraw, measure: str, options: dict[str, Any]) -> Axes:
    """Draw a `curve` with lifelines' `options`, dotted where it is unreliable.

    `measure` is a key of `Y_AXES`.
    """
    ax = axis(options.pop("ax", None))
    options = _with_defaults(curve, measure, options)
    window = options.get("loc") or slice(None)
    is_reliable, is_dotted = _split_at(curve.values.index, curve.reliable_until)
    fitter = _as_kaplan_meier(curve, is_reliable, options["label"])

    # The reliable range sets the y axis, if there is one to speak of.
    reliable = fitter.survival_function_.loc[window].dropna()
    in_view = reliable if len(reliable) > 1 else curve.values.loc[window]
    _, bounds = Y_AXES[measure]
    with scaled_to(ax, in_view.to_numpy(), bounds):
        n_earlier = len(ax.lines)
        fitter.plot_survival_function(ax=ax, **options)
        # The marks of censoring are a line too, but have no line style.
        line = next(line for line in ax.lines[n_earlier:] if line.get_linestyle() != "None")
        colour, drawstyle = line.get_color(), line.get_drawstyle()

        dotted = curve.values[is_dotted].loc[window].dropna()
        if len(dotted):
            plot_unreliable(ax, dotted.index, dotted, color=colour, drawstyle=drawstyle)
            if options.get("ci_show", True):
                lower, upper = curve.limits.loc[dotted.index].to_numpy().T
                shading: Style = {"color": colour, "alpha": 0.08, "lw": 0}
                if "steps" in drawstyle:
                    shading["step"] = "post"
                ax.fill_between(dotted.index, lower, upper, **shading)
        after_end = curve.values.loc[window].loc[curve.values.last_valid_index() :]
        if len(after_end) > 1:
            shade_after_end(ax, after_end.index[0], after_end.index[-1], colour)
        if curve.band is not None:
            band_name, band = curve.band
            lines = ax.plot(band.loc[window], "--", linewidth=1, color=colour, drawstyle=drawstyle)
            lines[0].set_label(f"{options['label']}: {band_name}")
    if options.get("legend", True):
        legend(ax)
    return ax


def _with_defaults(curve: CurveToDraw, measure: str, options: dict[str, Any]) -> dict[str, Any]:
    """Return the user's `options` with our labels, and with any `iloc` turned into `loc`."""
    # The curve is drawn at other times than the timeline's, so positions must become times.
    iloc = options.pop("iloc", None)
    if iloc is not None:
        if options.get("loc") is not None:
            raise InputError("Give only one of `loc` and `iloc`.")
        options["loc"] = slice(*curve.timeline[iloc][[0, -1]])

    template, _ = Y_AXES[measure]
    ylabel = template.format(
        survival=curve.display.survival,
        hazard=curve.display.hazard,
        unit=curve.time_unit.removesuffix("s"),
    )
    defaults: Style = {
        "drawstyle": curve.display.drawstyle,
        "xlabel": time_label(curve.time_unit),
        "ylabel": ylabel if measure == "loglogs" else ylabel.capitalize(),
    }
    return defaults | options | {"label": plain_text(options.get("label", curve.label))}


def _split_at(times: pd.Index, reliable_until: float) -> tuple[Bools, Bools]:
    """Return which of the rising `times` are drawn solid, and which dotted.

    The last solid one is also dotted, so that the two lines join.
    """
    all_are_reliable = times.max() <= reliable_until
    solid = np.asarray(times < reliable_until * (1 - ROUNDING)) | all_are_reliable
    next_is_solid = np.append(solid[1:], solid[-1:])
    return solid, ~next_is_solid


def _as_kaplan_meier(curve: CurveToDraw, is_reliable: Bools, label: str) -> KaplanMeierFitter:
    """Return a lifelines fitter that holds the reliable range of `curve` as its survival curve."""
    fitter = KaplanMeierFitter(label=label)
    CensoringType.set_censoring_type(fitter, CensoringType.RIGHT)
    vars(fitter).update(
        timeline=curve.values.index.to_numpy(),
        event_table=curve.event_table,
        survival_function_=curve.values.where(is_reliable).to_frame(),
        confidence_interval_survival_function_=curve.limits.where(
            pd.Series(is_reliable, curve.limits.index), axis=0
        ),
        survival_function_at_times=curve.at,
    )
    return fitter


def add_expected(ax: Axes, times: Floats, expected: Floats, observed: Floats) -> Axes:
    """Add the expected and the observed survival to a plot of net survival."""
    ax.plot(times, expected, "--", color="0.4", label="Expected")
    ax.step(times, observed, where="post", color="0.15", label="Observed")
    ax.set_ylabel("Survival")
    legend(ax)
    return ax


def plot_causes(
    probabilities: pd.DataFrame,
    time_unit: str,
    reliable_until: float,
    ax: Axes | None,
    at_risk_fitter: object,
    style: Mapping[str, Any],
) -> Axes:
    """Stack the crude probabilities of death, and hatch their unreliable range.

    `probabilities` is indexed by time, with a column for the disease and one for other causes.
    Unless `at_risk_fitter` is None, its numbers at risk go below. `style` holds matplotlib's
    options.
    """
    ax = axis(ax)
    thinned = probabilities.iloc[:: 1 + len(probabilities) // PLOT_POINTS]
    times = thinned.index
    style = {"labels": ["Disease", "Other causes"], "alpha": 0.8, "step": "post", **style}
    with scaled_to(ax, np.ones(1)):
        ax.stackplot(times, *thinned.to_numpy().T, **style)
    if reliable_until < times.max():
        hatching: Style = {"hatch": "//", "facecolor": "none", "edgecolor": "0.5", "linewidth": 0}
        ax.axvspan(max(reliable_until, times.min()), times.max(), label=UNRELIABLE, **hatching)
    ax.set(xlabel=time_label(time_unit), ylabel="Probability of death")
    ax.legend(loc="upper left")
    if at_risk_fitter is not None:
        add_at_risk_counts(at_risk_fitter, ax=ax)
    return ax


def plot_misclassification(
    process: pd.DataFrame, alpha: float, time_unit: str, axes: Iterable[Axes] | None
) -> tuple[Axes, Axes]:
    """Draw the misclassification test's Z(t) on the first of two `axes`, and p(t) on the second.

    `process` is indexed by time, with the columns ``z``, ``std_error`` and ``p``. ``z`` is the
    reported less the expected cumulative hazard of other causes, not divided by its standard error.
    """
    import matplotlib.pyplot as plt

    if axes is None:
        _, axes = plt.subplots(2, sharex=True, layout="constrained")
    above, below = axes
    thinned = process.iloc[:: 1 + len(process) // MOST_TEST_POINTS]

    half_width = normal_quantile(alpha) * thinned["std_error"]
    band_name = f"{100 * (1 - alpha):g}% range if causes are right"
    above.fill_between(thinned.index, -half_width, half_width, color="0.85", label=band_name)
    above.plot(thinned["z"], label="Z(t)")
    above.set_ylabel("Reported less expected\nhazard of other causes")
    above.legend()

    below.semilogy(thinned["p"].clip(lower=SMALLEST_P_SHOWN))
    below.axhline(alpha, color="0.4", linestyle="--")
    below.set(xlabel=time_label(time_unit), ylabel="p(t)")
    return above, below
