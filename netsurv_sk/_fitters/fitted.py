"""What `fit` leaves behind: the curve, the warnings that are still to be given, and its frames."""

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import NotFittedError

from netsurv_sk._columns.checks import query_times
from netsurv_sk._core.arrays import Floats
from netsurv_sk._core.caching import cached_property
from netsurv_sk._core.errors import EstimateWarning, InputError, warn
from netsurv_sk._core.progress import progress_bar
from netsurv_sk._core.units import ROUNDING
from netsurv_sk._curves.curve import Estimate, Note
from netsurv_sk._curves.reliability.rules import (
    EARLIER,
    clearly_reliable,
    late_start,
    reliable_until,
)
from netsurv_sk._fitters.study import Study

MAX_WARNINGS = 10  # at one call
TOO_FEW = "At no time are there enough patients at risk for its interval to be trusted."


class Fitted:
    """A study's estimated curve.

    Its frames are made only when they are asked for, since they cost more than the arithmetic.
    A note is a message about the curve from some time on. Each becomes a warning once, when the
    user first asks for a result at or after that time.

    Attributes
    ----------
    study : Study
    curve : Curve
    index, columns : Index
        Those of the covariates as the user gave them.
    user_timeline : ndarray or None
        The `timeline` that the user gave.
    ci_labels : pair of str or None
        The user's names for the limits' columns.
    cache : dict
        Results that have been computed, by name.
    """

    def __init__(
        self, study: Study, frame: pd.DataFrame, timeline: Any = None, ci_labels: Any = None
    ) -> None:
        if ci_labels is not None and len(ci_labels) != 2:
            raise InputError("ci_labels must hold two names: the lower and the upper limit's.")
        observed = study.cohort.observed()
        if not len(observed):
            raise InputError(
                "Nobody is followed within the period. Check its dates.", argument="period"
            )
        self.study = study
        self.ci_labels = ci_labels
        self.index, self.columns = frame.axes
        times = np.empty(0) if timeline is None else np.unique(query_times(timeline, "timeline"))
        self.user_timeline = None if timeline is None else times
        self.curve = study.method.curve(observed, times)
        self.cache: dict[str, Any] = {}
        self._notes: list[Note] = [*late_start(observed), *self.curve.all_notes()]
        self._pending_notes = self._notes
        self.warn_until(np.inf if timeline is None else times.max(initial=0), fitting=True)

    def warn_until(self, time: float, fitting: bool = False) -> None:
        """Give the warnings about the curve up to `time` that have not been given yet.

        While `fitting`, some wait until that part of the curve is asked for.
        """
        due = [n for n in self._pending_notes if n.time <= time and (n.at_fit or not fitting)]
        self._pending_notes = [note for note in self._pending_notes if note not in due]
        for note in due[:MAX_WARNINGS]:
            warn(note.text_with_rows(self.index), EstimateWarning, note.advice)

    def checked_times(self, times: Any, name: str = "times") -> Floats:
        """Read the times that the user asks for, and give any warnings that concern them."""
        values = query_times(times, name)
        self.warn_until(values.max(initial=0))
        warn_if_interpolated(self.curve.display.interpolated(values, self.curve.end))
        return values

    def checked_interval_times(self, times: Any, whose: str = "the") -> Floats:
        """Do as `checked_times` does, and also warn of any time at which an interval is unreliable.

        The warning speaks of `whose` curve, such as "the first".
        """
        values = self.checked_times(times)
        within = values[(values > 0) & (values <= self.curve.end)]
        if not len(within) or clearly_reliable(self.curve, within.max()):
            return values
        until = self.reliable_until * (1 + ROUNDING)
        too_late = within[within > until]
        is_explained = any(note.casts_doubt and note.time <= until for note in self._notes)
        if len(too_late) and not is_explained:
            facts = f"The time {too_late.min():g} lies in {whose} curve's unreliable range"
            warn(f"{facts}, from {until:g}.", EstimateWarning, EARLIER if until else TOO_FEW)
        return values

    @cached_property
    def reliable_until(self) -> float:
        """The time from which the estimate fails the rules of reliability."""
        return reliable_until(self.curve, self.default_timeline)

    @cached_property
    def default_timeline(self) -> Floats:
        """The times at which this kind of curve is shown unless the user chooses others."""
        return self.curve.display.timeline(self.curve.cohort, self.curve.end)

    @property
    def timeline(self) -> Floats:
        """The times of the result frames."""
        return self.default_timeline if self.user_timeline is None else self.user_timeline

    @cached_property
    def on_timeline(self) -> Estimate:
        """The estimate at every time of the `timeline`."""
        times = self.timeline
        self.warn_until(times.max(initial=0))
        # A curve recognises its own array of times, and then needs no search.
        return self.along(self.curve.times if np.array_equal(times, self.curve.times) else times)

    def along(self, times: Floats) -> Estimate:
        """Return the estimate at many increasing `times`.

        Its variance may be interpolated between times, unless the user gave a timeline.
        """
        return self.curve.along(times) if self.user_timeline is None else self.curve.at(times)

    def design(self, frame: pd.DataFrame) -> Floats:
        """Return other patients' covariates in the form that the curve predicts from."""
        return self.curve.design_for(self.study.encode(frame))

    def influence_by_row(
        self, times: Floats, influence: Callable[[Floats], Iterator[Floats]]
    ) -> Floats:
        """Return the derivatives in each of the user's rows' `weights`, as (n_rows, ..., n_times).

        `influence` yields, for each of some increasing times, an array whose last axis has the rows
        that are ever at risk. The user's other rows get 0.
        """
        if not len(times):
            raise InputError("Give at least one time.", argument="times")
        cohort = self.curve.cohort
        distinct, positions = np.unique(times, return_inverse=True)
        with progress_bar("Influence"):
            by_time = np.array(list(influence(distinct)))
        if cohort.sampling_weight is not None:
            by_time *= cohort.sampling_weight
        if len(cohort) < len(self.index):
            all_rows = np.zeros((*by_time.shape[:-1], len(self.index)))
            all_rows[..., cohort.rows] = by_time
            by_time = all_rows
        if not np.array_equal(distinct, times):
            by_time = by_time[positions]
        return by_time.T

    def series(self, times: Any, label: str | None, at: Callable[[Floats], Floats]) -> pd.Series:
        """Return the function `at` of the user's `times`, as a labelled series."""
        name = self.study.label if label is None else label
        values = at(self.checked_times(times))
        return pd.Series(values, index=np.atleast_1d(times), name=name, copy=True)

    def frame(self, values: Floats) -> pd.DataFrame:
        """Return `values` on the timeline, as a frame of one column."""
        return pd.DataFrame({self.study.label: values}, pd.Index(self.timeline, name="timeline"))

    def limits_frame(self, times: Floats, limits: tuple[Floats, Floats]) -> pd.DataFrame:
        """Return the lower and upper `limits` at `times`, with the column names of lifelines."""
        if self.ci_labels is None:
            columns = _limit_columns(f"{self.study.label}", 1 - self.study.alpha).copy()
        else:
            columns = list(self.ci_labels)
        index = pd.Index(times, name="timeline")
        return pd.DataFrame(np.array(limits).T, index=index, columns=columns, copy=False)


@lru_cache(64)
def _limit_columns(label: str, level: float) -> pd.Index:
    """Return the limits' column names. pandas takes as long over these as over all else."""
    return pd.Index([f"{label}_lower_{level:g}", f"{label}_upper_{level:g}"])


def warn_if_interpolated(times: Floats) -> None:
    """Warn of these `times`, if there are any, which lie between a life table's breaks."""
    if len(times):
        warn(
            f"The life table has no break at time {times[0]:g}, so its estimate there lies on a "
            "straight line between two.",
            EstimateWarning,
            "Add such times to {breaks}.",
        )


class FittedStateMixin:
    """Gives a fitter and its mixins the result of the last `fit`, or else says there is none."""

    _result: Fitted

    @property
    def _fitted(self) -> Fitted:
        if "_result" not in self.__dict__:
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet: call `fit` first.")
        return self._result

    @property
    def _curve(self) -> Any:
        return self._fitted.curve

    @property
    def _study(self) -> Study:
        return self._fitted.study

    def _cached(self, name: str, make: Callable[[], Any]) -> Any:
        """Return the result of `make`, which is kept under `name` until the next fit."""
        cache = self._fitted.cache
        if name in cache:
            return cache[name]
        with progress_bar("Working" if getattr(self, "progress", True) else None):
            return cache.setdefault(name, make())
