"""A curve at chosen times, and what follows from it."""

from typing import Any

import numpy as np
import pandas as pd

from netsurv_sk._columns.checks import query_times
from netsurv_sk._core.arrays import Floats
from netsurv_sk._core.errors import EstimateWarning, InputError, warn
from netsurv_sk._core.units import ROUNDING
from netsurv_sk._curves.reliability.divergence import (
    HIGHEST_CEILING,
    LOWEST_CEILING,
    blank_above_ceiling,
)
from netsurv_sk._curves.reliability.rules import EARLIER, first_entry
from netsurv_sk._curves.uncertainty.band import band
from netsurv_sk._fitters.fitted import Ability, Fitted
from netsurv_sk._fitters.frames import plain_frame, survival_frame
from netsurv_sk._intake.times import check_given


class AtTimes(Ability):
    """Past the curve's end, values are NaN."""

    def survival_function_at_times(self, times: Any, label: str | None = None) -> pd.Series:
        """Net survival at exactly these times."""
        return self._fitted.series(times, label, self._curve.values)

    def cumulative_hazard_at_times(self, times: Any, label: str | None = None) -> pd.Series:
        """The cumulative excess hazard at these times."""
        return self._fitted.series(times, label, lambda t: self._curve.at(t).cumulative_hazard)

    def cumulative_density_at_times(self, times: Any, label: str | None = None) -> pd.Series:
        """One minus net survival at these times."""
        return 1 - self.survival_function_at_times(times, label)

    def observed_survival_at_times(self, times: Any, label: str | None = "observed") -> pd.Series:
        """Kaplan and Meier's all-cause survival at these times."""
        return self._fitted.series(times, label, self._curve.observed)

    def expected_survival_at_times(self, times: Any, label: str | None = "expected") -> pd.Series:
        """The general population's survival in the patients' place, at these times.

        Ederer I and Hakulinen give their own; every other fitter gives Ederer II's.
        """
        return self._fitted.series(times, label, self._curve.expected)

    def confidence_interval_at_times(self, times: Any) -> pd.DataFrame:
        """The lower and upper limits of net survival at these times."""
        times = self._fitted.asked(times)
        return self._fitted.limits_frame(times, self._study.interval(self._curve.at(times)))

    def summary_at_times(self, times: Any) -> pd.DataFrame:
        """Net survival at these times: ``estimate``, ``std_error``, ``lower`` and ``upper``.

        Where nobody has died yet, the lower limit is the exact binomial one.
        """
        times = self._fitted.judged(times)
        return survival_frame(self._curve, times, self._curve.at(times), self._study.interval)

    def influence_at_times(self, times: Any) -> pd.DataFrame:
        """The derivative of net survival in each row's `weights`: patients by times.

        A row that is never at risk, as one of weight zero, has 0. Rows of one `id` that continue
        one another have their whole influence on the first.
        """
        times = self._fitted.asked(times)
        values = self._fitted.by_row(times, self._curve.influence)
        return pd.DataFrame(values, self._fitted.index, pd.Index(times, name="time"), copy=False)

    def conditional_survival(self, times: Any, given: float) -> pd.DataFrame:
        """Net survival to `times` from diagnosis, for those who reach `given`.

        The columns are those of `summary_at_times`.
        """
        times = self._fitted.asked(times)
        estimate = self._curve.conditional(times, given := check_given(given, times))
        if (high := times[estimate.survival > LOWEST_CEILING]).size:
            warn(
                f"Conditional survival is above {LOWEST_CEILING:g} at time {high.min():g}, which "
                f"no reader would believe. Above {HIGHEST_CEILING:g} it is NaN.",
                EstimateWarning,
                EARLIER,
            )
        elif not first_entry(self._curve.cohort):  # or a late start would spoil all
            self._fitted.judged(times)
        return survival_frame(
            self._curve, times, blank_above_ceiling(estimate), self._study.interval, given
        )

    def restricted_mean(self, times: Any) -> pd.DataFrame:
        """The area under net survival up to each of `times`.

        The columns are those of `summary_at_times`.
        """
        times = self._fitted.judged(times)
        area, variance = self._curve.restricted_mean(times)
        return plain_frame(times, area, variance, self._study.alpha)

    def confidence_band(
        self, start: float, stop: float, *, random_state: Any = None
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
        limits = band_frame(self._fitted, start, stop, self._fitted.timeline, random_state)
        return limits.rename_axis("timeline")


def band_frame(fitted: Fitted, start: float, stop: float, times: Floats, seed: Any) -> pd.DataFrame:
    """See `confidence_band`."""
    curve, ends = fitted.curve, query_times([start, stop], "The band's start and stop")
    if not ends[0] < ends[1] <= curve.end * (1 + ROUNDING):
        raise InputError(
            f"A band needs start < stop, within the curve, which ends at time {curve.end:g}. "
            f"Got start={start:g} and stop={stop:g}."
        )
    covered = np.union1d(fitted.judged(ends), _between(fitted.own_timeline, ends))
    times, rng = _between(times, ends), np.random.default_rng(seed)
    lower, upper = fitted.study.interval(*band(curve, covered, times, fitted.study.alpha, rng))
    return pd.DataFrame({"lower": lower, "upper": upper}, times)


def _between(times: Floats, ends: Floats) -> Floats:
    return times[(times >= ends[0] * (1 - ROUNDING)) & (times <= ends[1] * (1 + ROUNDING))]
