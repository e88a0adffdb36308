"""`SurvivalFitter`: what every fitter of one survival curve can tell and draw.

Each method reads the fitted `Curve`, and gives the answer as a labelled series, frame or plot, with
the names that lifelines' univariate fitters use. Past the curve's end, values are NaN.
"""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
import pandas as pd
from lifelines.utils import CensoringType

from netsurv_sk._columns.checks import query_times
from netsurv_sk._columns.types import HasSurvivalCurve, RandomState, Times
from netsurv_sk._core.arrays import Bools, Floats
from netsurv_sk._core.errors import EstimateWarning, InputError, warn
from netsurv_sk._core.units import ROUNDING
from netsurv_sk._curves.display import Display
from netsurv_sk._curves.reliability.divergence import (
    HIGHEST_CEILING,
    LOWEST_CEILING,
    blank_above_ceiling,
)
from netsurv_sk._curves.reliability.rules import EARLIER, first_entry
from netsurv_sk._curves.uncertainty.band import band
from netsurv_sk._curves.uncertainty.intervals import on_scale
from netsurv_sk._fitters.base import Fitter
from netsurv_sk._fitters.frames import plain_frame, survival_frame
from netsurv_sk._fitters.mixins.predictions import PredictionsMixin
from netsurv_sk._hosts import NonParametricUnivariateFitter
from netsurv_sk._intake.times import check_given
from netsurv_sk._plots.axes import Axes
from netsurv_sk._plots.curves import CurveToDraw, add_expected, plot_curve


class SurvivalFitter(Fitter, PredictionsMixin, NonParametricUnivariateFitter):
    """A fitter whose result is one survival curve.

    It derives from lifelines' class so that lifelines' tools accept it, but never calls that
    class's constructor.
    """

    # What lifelines' tools read

    _estimate_name = _estimation_method = "survival_function_"
    _censoring_type = CensoringType.RIGHT

    @property
    def _class_name(self) -> str:
        return type(self).__name__

    @property
    def _cumulative_sq_(self) -> pd.Series:
        """The variance of log survival, under lifelines' name for Greenwood's sum."""
        return pd.Series(self._fitted.on_timeline.log_variance, index=self.timeline)

    @property
    def durations(self) -> Floats:
        """The follow-up times that were fitted."""
        return self._study.cohort.time.copy()

    @property
    def event_observed(self) -> Bools:
        """Who died, among the rows that were fitted."""
        return self._study.cohort.event.copy()

    @property
    def weights(self) -> Floats:
        """How many patients each fitted row stands for."""
        return self._study.cohort.frequency_weight.copy()

    def fit_right_censoring(self, *args: Any, **kwargs: Any) -> Self:
        """Another name for `fit`."""
        return self.fit(*args, **kwargs)

    def subtract(self, other: HasSurvivalCurve) -> pd.DataFrame:
        """This curve less another fitter's, at the times of both."""
        ours, theirs = self._both_curves(other)
        return (ours - theirs).to_frame("diff")

    def divide(self, other: HasSurvivalCurve) -> pd.DataFrame:
        """This curve over another fitter's, at the times of both."""
        ours, theirs = self._both_curves(other)
        return (ours / theirs).to_frame("ratio")

    def _both_curves(self, other: HasSurvivalCurve) -> tuple[pd.Series, pd.Series]:
        """Return this curve and the `other`, on the union of their timelines."""
        times = np.union1d(self.timeline, other.timeline)
        return self.survival_function_at_times(times), other.survival_function_at_times(times)

    # The curve on its timeline

    @property
    def survival_function_(self) -> pd.DataFrame:
        """Net survival on the timeline."""
        return self._cached(
            "survival", lambda: self._fitted.frame(self._fitted.on_timeline.survival)
        )

    @property
    def cumulative_hazard_(self) -> pd.DataFrame:
        """The cumulative excess hazard on the timeline."""
        return self._cached(
            "hazard", lambda: self._fitted.frame(self._fitted.on_timeline.cumulative_hazard)
        )

    @property
    def cumulative_density_(self) -> pd.DataFrame:
        """One minus net survival on the timeline."""
        return 1 - self.survival_function_

    @property
    def confidence_interval_(self) -> pd.DataFrame:
        """The lower and upper limits of net survival on the timeline."""
        return self._cached(
            "limits",
            lambda: self._fitted.limits_frame(
                self.timeline, self._study.interval(self._fitted.on_timeline)
            ),
        )

    confidence_interval_survival_function_ = confidence_interval_

    @property
    def confidence_interval_cumulative_hazard_(self) -> pd.DataFrame:
        """The limits of the cumulative excess hazard on the timeline."""
        return self._limits_on_timeline("cumulative_hazard")

    @property
    def confidence_interval_cumulative_density_(self) -> pd.DataFrame:
        """The limits of one minus net survival on the timeline."""
        return self._limits_on_timeline("cumulative_density")

    def _limits_on_timeline(self, measure: str) -> pd.DataFrame:
        _, limits = on_scale(measure, self._fitted.on_timeline, self._study.interval)
        return self._fitted.limits_frame(self.timeline, limits)

    @property
    def reliable_until_(self) -> float:
        """The time from which the estimate fails `survival_table`'s rules of reliability.

        That is the end of follow-up if it never does, and 0 if it always does.
        """
        return self._fitted.reliable_until

    # Quantiles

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

    # The curve at chosen times

    def survival_function_at_times(self, times: Times, label: str | None = None) -> pd.Series:
        """Net survival at exactly these times."""
        return self._fitted.series(times, label, self._curve.values)

    def cumulative_hazard_at_times(self, times: Times, label: str | None = None) -> pd.Series:
        """The cumulative excess hazard at these times."""
        return self._fitted.series(times, label, lambda t: self._curve.at(t).cumulative_hazard)

    def cumulative_density_at_times(self, times: Times, label: str | None = None) -> pd.Series:
        """One minus net survival at these times."""
        return 1 - self.survival_function_at_times(times, label)

    def observed_survival_at_times(self, times: Times, label: str | None = "observed") -> pd.Series:
        """Kaplan and Meier's all-cause survival at these times."""
        return self._fitted.series(times, label, self._curve.observed)

    def expected_survival_at_times(self, times: Times, label: str | None = "expected") -> pd.Series:
        """The general population's survival in the patients' place, at these times.

        Ederer I and Hakulinen give their own; every other fitter gives Ederer II's.
        """
        return self._fitted.series(times, label, self._curve.expected)

    def confidence_interval_at_times(self, times: Times) -> pd.DataFrame:
        """The lower and upper limits of net survival at these times."""
        times = self._fitted.checked_times(times)
        return self._fitted.limits_frame(times, self._study.interval(self._curve.at(times)))

    def summary_at_times(self, times: Times) -> pd.DataFrame:
        """Net survival at these times: ``estimate``, ``std_error``, ``lower`` and ``upper``.

        Where nobody has died yet, the lower limit is the exact binomial one.
        """
        times = self._fitted.checked_interval_times(times)
        return survival_frame(self._curve, times, self._curve.at(times), self._study.interval)

    def influence_at_times(self, times: Times) -> pd.DataFrame:
        """The derivative of net survival in each row's `weights`: patients by times.

        A row that is never at risk, as one of weight zero, has 0. Rows of one `id` that continue
        one another have their whole influence on the first.
        """
        times = self._fitted.checked_times(times)
        values = self._fitted.influence_by_row(times, self._curve.influence)
        return pd.DataFrame(values, self._fitted.index, pd.Index(times, name="time"), copy=False)

    def conditional_survival(self, times: Times, given: float) -> pd.DataFrame:
        """Net survival to `times` from diagnosis, for those who reach `given`.

        The columns are those of `summary_at_times`.
        """
        times = self._fitted.checked_times(times)
        given = check_given(given, times)
        estimate = self._curve.conditional(times, given)
        too_high = times[estimate.survival > LOWEST_CEILING]
        if len(too_high):
            warn(
                f"Conditional survival is above {LOWEST_CEILING:g} at time {too_high.min():g}, "
                f"which no reader would believe. Above {HIGHEST_CEILING:g} it is NaN.",
                EstimateWarning,
                EARLIER,
            )
        elif first_entry(self._curve.cohort) == 0:
            # A curve that starts late is unreliable throughout, but conditioning cures that.
            self._fitted.checked_interval_times(times)
        return survival_frame(
            self._curve, times, blank_above_ceiling(estimate), self._study.interval, given
        )

    def restricted_mean(self, times: Times) -> pd.DataFrame:
        """The area under net survival up to each of `times`.

        The columns are those of `summary_at_times`.
        """
        times = self._fitted.checked_interval_times(times)
        area, variance = self._curve.restricted_mean(times)
        return plain_frame(times, area, variance, self._study.alpha)

    def confidence_band(
        self, start: float, stop: float, *, random_state: RandomState = None
    ) -> pd.DataFrame:
        """Limits that hold the whole curve from `start` to `stop` with probability ``1 - alpha``.

        They come from each patient's influence, whatever the `variance` option.

        Parameters
        ----------
        start, stop : float
            The range, which the curve must reach.
        random_state : int or numpy.random.Generator, optional
            The seed of the multipliers.

        Returns
        -------
        DataFrame
            ``lower`` and ``upper``, at the times of the timeline within the range.
        """
        limits = self._band(start, stop, self._fitted.timeline, random_state)
        return limits.rename_axis("timeline")

    def _band(self, start: float, stop: float, times: Floats, seed: RandomState) -> pd.DataFrame:
        """Return the band from `start` to `stop`, at those of the `times` that lie between."""
        fitted, curve = self._fitted, self._curve
        ends = query_times([start, stop], "The band's start and stop")
        if not ends[0] < ends[1] <= curve.end * (1 + ROUNDING):
            raise InputError(
                f"A band needs start < stop, within the curve, which ends at time {curve.end:g}. "
                f"Got start={start:g} and stop={stop:g}."
            )
        # The band must hold wherever the curve moves, and not only where it is shown.
        covered = np.union1d(
            fitted.checked_interval_times(ends), _between(fitted.default_timeline, ends)
        )
        shown = _between(times, ends)
        rng = np.random.default_rng(seed)
        lower, upper = self._study.interval(*band(curve, covered, shown, self._study.alpha, rng))
        return pd.DataFrame({"lower": lower, "upper": upper}, shown)

    # Plots

    def plot_survival_function(self, **kwargs: Any) -> Axes:
        """Draw net survival and its interval, and return the axis.

        Takes lifelines' options, such as ``ax``, ``label``, ``color``, ``ci_show``, ``loc``,
        ``show_censors`` and ``at_risk_counts``. ``band=(start, stop)`` adds the `confidence_band`.
        From `reliable_until_` the curve is dotted, and does not stretch the axis.
        """
        return self._plot("survival_function", kwargs)

    plot = plot_survival_function

    def plot_cumulative_density(self, **kwargs: Any) -> Axes:
        """Draw one minus net survival; options are as in `plot_survival_function`."""
        return self._plot("cumulative_density", kwargs)

    def plot_cumulative_hazard(self, **kwargs: Any) -> Axes:
        """Draw the cumulative excess hazard; options are as in `plot_survival_function`."""
        return self._plot("cumulative_hazard", kwargs)

    def plot_loglogs(self, **kwargs: Any) -> Axes:
        """Draw log(-log S) against log time, where proportional excess hazards run parallel.

        It does not exist while net survival is 1 or more. Options are as in `plot`.
        """
        times = self._plot_times()
        times = times[times > 0]
        estimate = self._fitted.along(times)
        lower, upper = self._study.interval(estimate)
        shown = self._shown(
            times,
            _loglog(estimate.survival),
            (_loglog(upper), _loglog(lower)),
            lambda t: _loglog(self.survival_function_at_times(t)),
        )
        return plot_curve(shown, "loglogs", {"logx": True, "ci_show": False} | kwargs)

    def plot_density(self, **kwargs: Any) -> Axes:
        """Not available: it raises an error that says what to use."""
        raise NotImplementedError(
            "Net survival can rise, so it has no density to draw. Use `plot_hazard` for the "
            "excess hazard, or `plot_cumulative_density`."
        )

    def plot_with_expected(self, **kwargs: Any) -> Axes:
        """Draw net survival beside observed and expected survival, with `plot`'s options."""
        ax = self.plot(**kwargs)
        curve = self._curve
        times = pd.Index(Display().plot_times(self.timeline)).to_series()
        times = times.loc[kwargs.get("loc") or slice(None)].to_numpy()
        return add_expected(ax, times, curve.expected(times), curve.observed(times))

    def _plot(self, measure: str, options: dict[str, Any]) -> Axes:
        """Draw the `measure`, which is "survival_function" or one of its two transformations."""
        times = self._plot_times()
        band_range = options.pop("band", None)
        values, limits = on_scale(measure, self._fitted.along(times), self._study.interval)
        shown = self._shown(times, values, limits, getattr(self, f"{measure}_at_times"))
        if band_range is not None:
            if measure != "survival_function" or np.shape(band_range) != (2,):
                raise InputError("`band` is a pair (start, stop), and only for net survival.")
            start, stop = band_range
            band_limits = self._band(start, stop, np.union1d(times, band_range), seed=0)
            shown = shown._replace(band=(f"{self._study.level} band", band_limits))
        return plot_curve(shown, measure, options)

    def _plot_times(self) -> Floats:
        """Return the user's timeline, or else as many times as this kind of curve needs."""
        times = self.timeline
        if self._fitted.user_timeline is None:
            times = self._curve.display.plot_times(times)
        return self._fitted.checked_times(times)

    def _shown(
        self, times: Floats, values: Floats, limits: tuple[Floats, Floats], at: Callable[..., Any]
    ) -> CurveToDraw:
        """Gather what a plot needs. `at` gives the values at other times, for censoring marks."""
        return CurveToDraw(
            self._study.legend,
            self._study.cohort.population.time_unit,
            self.timeline,
            self.event_table,
            pd.Series(values, times),
            self._fitted.limits_frame(times, limits),
            at,
            self._curve.display,
            self._fitted.reliable_until,
        )


def _between(times: Floats, ends: Floats) -> Floats:
    """Return those of the `times` from the first of the two `ends` through the second."""
    return times[(times >= ends[0] * (1 - ROUNDING)) & (times <= ends[1] * (1 + ROUNDING))]


def _loglog(survival: Any) -> Any:
    """Return log(-log S) of an array or a series, and NaN where S is not between 0 and 1."""
    # Adding NaN, unlike `np.where` on the values, keeps a series' index.
    nan_where_undefined = np.where((survival > 0) & (survival < 1), 0, np.nan)
    return np.log(-np.log(survival + nan_where_undefined))
