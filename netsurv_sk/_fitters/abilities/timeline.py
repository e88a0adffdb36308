"""A curve on its timeline, as lifelines' univariate fitters give it."""

from typing import Any

import numpy as np
import pandas as pd
from lifelines.fitters import NonParametricUnivariateFitter
from lifelines.utils import CensoringType

from netsurv_sk._core.arrays import Floats
from netsurv_sk._core.errors import InputError
from netsurv_sk._curves.uncertainty.intervals import on_scale
from netsurv_sk._fitters.fitted import Ability
from netsurv_sk._fitters.frames import event_frame


class Timeline(Ability):
    """The times of the frames, and who was at risk at them."""

    @property
    def _label(self) -> str:  # lifelines' tables of numbers at risk read it
        return self._study.label

    @property
    def timeline(self) -> Floats:
        """The times of the result frames."""
        return self._fitted.timeline

    @property
    def event_table(self) -> pd.DataFrame:
        """Entries, deaths and censorings at each time, laid out as in lifelines."""
        return self._once("event_table", lambda: event_frame(self._study.cohort))


class Reliability(Ability):
    @property
    def reliable_until_(self) -> float:
        """The time from which the estimate fails `survival_table`'s rules of reliability.

        That is the end of follow-up if it never does, and 0 if it always does.
        """
        return self._fitted.reliable_until


class LifelinesFrames(Timeline, NonParametricUnivariateFitter):
    """lifelines' base class lets its tools take the fitter; its constructor is never called."""

    _estimate_name = _estimation_method = "survival_function_"
    _censoring_type = CensoringType.RIGHT

    @property
    def _class_name(self) -> str:
        return type(self).__name__

    @property
    def _cumulative_sq_(self) -> pd.Series:
        return pd.Series(self._fitted.on_timeline.log_variance, index=self.timeline)

    @property
    def durations(self) -> Floats:
        """The follow-up times that were fitted."""
        return self._study.cohort.time.copy()

    @property
    def event_observed(self) -> Any:
        """Who died, among the rows that were fitted."""
        return self._study.cohort.event.copy()

    @property
    def weights(self) -> Floats:
        """How many patients each fitted row stands for."""
        return self._study.cohort.frequency_weight.copy()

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
        waits = self._curve.time_to_halve(self.timeline, self._fitted.on_timeline.survival)
        name = f"{self._label} - Conditional median duration remaining to event"
        return self._fitted.frame(waits).set_axis([name], axis=1)

    def percentile(self, p: float) -> float:
        """The first time at which net survival is `p` or less; infinite if it never is."""
        if not 0 <= p <= 1:
            raise InputError(f"p must lie between 0 and 1, not {p!r}.")
        return self._curve.first_time(lambda estimate: estimate.survival, p)

    @property
    def median_survival_time_(self) -> float:
        """The first time at which net survival is one half or less."""
        return self.percentile(0.5)

    @property
    def median_confidence_interval_(self) -> tuple[float, float]:
        """The first times at which the lower and the upper limit are one half or less."""
        first_time = self._curve.first_time
        return (
            first_time(lambda estimate: self._study.interval(estimate)[0], 0.5),
            first_time(lambda estimate: self._study.interval(estimate)[1], 0.5),
        )

    @property
    def survival_function_(self) -> pd.DataFrame:
        """Net survival on the timeline."""
        return self._once("survival", lambda: self._fitted.frame(self._fitted.on_timeline.survival))

    @property
    def cumulative_hazard_(self) -> pd.DataFrame:
        """The cumulative excess hazard on the timeline."""
        return self._once(
            "hazard", lambda: self._fitted.frame(self._fitted.on_timeline.cumulative_hazard)
        )

    @property
    def cumulative_density_(self) -> pd.DataFrame:
        """One minus net survival on the timeline."""
        return 1 - self.survival_function_

    @property
    def confidence_interval_(self) -> pd.DataFrame:
        """The lower and upper limits of net survival on the timeline."""
        return self._once(
            "limits",
            lambda: self._fitted.limits_frame(
                self.timeline, self._study.interval(self._fitted.on_timeline)
            ),
        )

    confidence_interval_survival_function_ = confidence_interval_

    @property
    def confidence_interval_cumulative_hazard_(self) -> pd.DataFrame:
        """The limits of the cumulative excess hazard on the timeline."""
        return self._fitted.limits_frame(
            self.timeline,
            on_scale("cumulative_hazard", self._fitted.on_timeline, self._study.interval)[1],
        )

    @property
    def confidence_interval_cumulative_density_(self) -> pd.DataFrame:
        """The limits of one minus net survival on the timeline."""
        return self._fitted.limits_frame(
            self.timeline,
            on_scale("cumulative_density", self._fitted.on_timeline, self._study.interval)[1],
        )
