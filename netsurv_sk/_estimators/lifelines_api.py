"""All that touches lifelines' private names, or replaces its methods for falling curves."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
import pandas as pd
from lifelines.fitters import NonParametricUnivariateFitter
from lifelines.plotting import _plot_estimate
from lifelines.utils import CensoringType

from netsurv_sk._core.arrays import Floats
from netsurv_sk._core.errors import InputError
from netsurv_sk._plots.axes import HIGHEST_SHOWN, Axes, axis, plain_text, scaled_to, time_label

PLOT_POINTS = 10_000


class LifelinesMixin(NonParametricUnivariateFitter):
    """Lets lifelines' tools take a fitter. Its constructor is never called."""

    _estimate_name = _estimation_method = "survival_function_"
    _censoring_type = CensoringType.RIGHT

    @property
    def _class_name(self) -> str:
        return type(self).__name__

    @property
    def _cumulative_sq_(self) -> pd.Series:
        return pd.Series(self._on_timeline.log_variance, index=self.timeline)

    @property
    def durations(self) -> Floats:
        """The follow-up times that were fitted."""
        return self._cohort.time.copy()

    @property
    def event_observed(self) -> Any:
        """Who died, among the rows that were fitted."""
        return self._cohort.event.copy()

    @property
    def weights(self) -> Floats:
        """How many patients each fitted row stands for."""
        return self._cohort.count.copy()

    def fit_right_censoring(self, *args: Any, **kwargs: Any) -> Any:
        """Another name for `fit`."""
        return self.fit(*args, **kwargs)

    def subtract(self, other: Any) -> pd.DataFrame:
        """This curve less another fitter's, at the times of both."""
        ours, theirs = self._beside(other)
        return (ours - theirs).to_frame("diff")

    def divide(self, other: Any) -> pd.DataFrame:
        """This curve over another fitter's, at the times of both."""
        ours, theirs = self._beside(other)
        return (ours / theirs).to_frame("ratio")

    def _beside(self, other: Any) -> tuple[pd.Series, pd.Series]:
        times = np.union1d(self.timeline, other.timeline)
        return self.survival_function_at_times(times), other.survival_function_at_times(times)

    @property
    def conditional_time_to_event_(self) -> pd.DataFrame:
        """From each time of the timeline, how long until net survival first halves."""
        waits = self._fitted.time_to_halve(self.timeline, self._on_timeline.survival)
        name = f"{self._label} - Conditional median duration remaining to event"
        return self._frame(waits).set_axis([name], axis=1)

    def plot_survival_function(self, **kwargs: Any) -> Axes:
        """Draw net survival and its interval, and return the axis.

        Takes lifelines' options, such as ``ax``, ``label``, ``color``, ``ci_show``, ``loc``,
        ``show_censors`` and ``at_risk_counts``. Unless ``ylim`` is given, the axis follows the
        estimate, so that a late interval that explodes does not flatten the curve.
        """
        return self._plot("survival_function_", (0.0, HIGHEST_SHOWN), kwargs)

    plot = plot_survival_function

    def plot_cumulative_density(self, **kwargs: Any) -> Axes:
        """Draw one minus net survival; options are as in `plot_survival_function`."""
        return self._plot("cumulative_density_", (1 - HIGHEST_SHOWN, 1.0), kwargs)

    def plot_cumulative_hazard(self, **kwargs: Any) -> Axes:
        """Draw the cumulative excess hazard; options are as in `plot_survival_function`."""
        return self._plot("cumulative_hazard_", (-np.log(HIGHEST_SHOWN), np.inf), kwargs)

    def _plot(self, estimate: str, bounds: tuple[float, float], options: dict[str, Any]) -> Axes:
        ax = axis(options.pop("ax", None))
        iloc = options.pop("iloc", None)
        if iloc is not None:
            if options.get("loc") is not None:
                raise InputError("Give only one of `loc` and `iloc`.")
            options["loc"] = slice(*self.timeline[iloc][[0, -1]])
        options.setdefault("xlabel", time_label(self._cohort.population.time_unit))
        options.setdefault("label", plain_text(self._label))
        shown = self._for_plot()
        values = getattr(shown, estimate).loc[options.get("loc") or slice(None)]
        with scaled_to(ax, values.to_numpy(), bounds):
            _plot_estimate(shown, estimate=estimate, ax=ax, **options)
        return ax

    def _for_plot(self) -> Any:
        """A copy on a timeline fine enough to show the rise between deaths, but no finer."""
        times = self.timeline
        if self._timeline is not None:
            return self
        shown = copy.copy(self)
        even = np.linspace(0, times[-1], 500)
        shown._timeline = np.union1d(times[:: 1 + len(times) // PLOT_POINTS], even)
        shown._cache = {}
        return shown
