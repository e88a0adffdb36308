"""What `fit` leaves behind: a study's curve, its warnings, and the labels of its results."""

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
from netsurv_sk._core.progress import waiting
from netsurv_sk._core.units import ROUNDING
from netsurv_sk._curves.curve import Estimate
from netsurv_sk._curves.reliability.rules import (
    EARLIER,
    clearly_reliable,
    late_start,
    reliable_until,
)
from netsurv_sk._fitters.study import Study

MOST_WARNINGS = 10
TOO_FEW = "At no time are there enough patients at risk for its interval to be trusted."


class Fitted:
    """Results are made when first asked for, since frames cost more than the arithmetic."""

    def __init__(
        self, study: Study, frame: pd.DataFrame, timeline: Any = None, ci_labels: Any = None
    ) -> None:
        if ci_labels is not None and len(ci_labels) != 2:
            raise InputError("ci_labels must hold two names: the lower and the upper limit's.")
        if not len(observed := study.cohort.observed()):
            raise InputError(
                "Nobody is followed within the period. Check its dates.", argument="period"
            )
        self.study, self.ci_labels, (self.index, self.columns) = study, ci_labels, frame.axes
        self.chosen = None if timeline is None else np.unique(query_times(timeline, "timeline"))
        self.curve = study.method.curve(
            observed, np.empty(0) if self.chosen is None else self.chosen
        )
        self.kept: dict[str, Any] = {}
        self._notes = self._unsaid = [*late_start(observed), *self.curve.all_notes()]
        self.warn_until(np.inf if self.chosen is None else self.chosen.max(initial=0), fitting=True)

    def warn_until(self, time: float, fitting: bool = False) -> None:
        """Give, once, each warning about the estimate up to `time`."""
        due = [note for note in self._unsaid if note.time <= time and (note.at_fit or not fitting)]
        self._unsaid = [note for note in self._unsaid if note not in due]
        for note in due[:MOST_WARNINGS]:
            warn(note.text_with_rows(self.index), EstimateWarning, note.advice)

    def asked(self, times: Any, name: str = "times") -> Floats:
        """The times at which a result is wanted, once the user has been warned about them."""
        values = query_times(times, name)
        self.warn_until(values.max(initial=0))
        warn_if_interpolated(self.curve.display.interpolated(values, self.curve.end))
        return values

    def judged(self, times: Any, whose: str = "the") -> Floats:
        """As `asked`, for a result with an interval, which an unreliable range would belie."""
        values = self.asked(times)
        known = values[(values > 0) & (values <= self.curve.end)]
        if not len(known) or clearly_reliable(self.curve, known.max()):
            return values
        until = self.reliable_until * (1 + ROUNDING)
        explained = any(note.casts_doubt and note.time <= until for note in self._notes)
        if len(late := known[known > until]) and not explained:
            facts = f"The time {late.min():g} lies in {whose} curve's unreliable range"
            warn(f"{facts}, from {until:g}.", EstimateWarning, EARLIER if until else TOO_FEW)
        return values

    @cached_property
    def reliable_until(self) -> float:
        return reliable_until(self.curve, self.own_timeline)

    @cached_property
    def own_timeline(self) -> Floats:
        return self.curve.display.timeline(self.curve.cohort, self.curve.end)

    @property
    def timeline(self) -> Floats:
        return self.own_timeline if self.chosen is None else self.chosen

    @cached_property
    def on_timeline(self) -> Estimate:
        curve, times = self.curve, self.timeline
        self.warn_until(times.max(initial=0))
        return self.along(curve.times if np.array_equal(times, curve.times) else times)

    def along(self, times: Floats) -> Estimate:
        """Exact on a timeline that the user gave."""
        return self.curve.along(times) if self.chosen is None else self.curve.at(times)

    def design(self, frame: pd.DataFrame) -> Floats:
        """Other patients' covariates, as the curve takes them."""
        return self.curve.design_for(self.study.encode(frame))

    def by_row(self, times: Floats, influence: Callable[[Floats], Iterator[Floats]]) -> Floats:
        """A curve's `influence` per unit of `weights`, by the user's rows and then by time."""
        cohort, (rising, places) = self.curve.cohort, np.unique(times, return_inverse=True)
        if not len(times):
            raise InputError("Give at least one time.", argument="times")
        with waiting("Influence"):
            columns = np.array(list(influence(rising)))
        if cohort.sampling_weight is not None:
            columns *= cohort.sampling_weight
        if len(cohort) < len(self.index):
            seen, columns = columns, np.zeros((*columns.shape[:-1], len(self.index)))
            columns[..., cohort.rows] = seen
        return (columns if np.array_equal(rising, times) else columns[places]).T

    def series(self, times: Any, label: str | None, at: Callable[[Floats], Floats]) -> pd.Series:
        name = self.study.label if label is None else label
        return pd.Series(at(self.asked(times)), index=np.atleast_1d(times), name=name, copy=True)

    def frame(self, values: Floats) -> pd.DataFrame:
        return pd.DataFrame({self.study.label: values}, pd.Index(self.timeline, name="timeline"))

    def limits_frame(self, times: Floats, limits: tuple[Floats, Floats]) -> pd.DataFrame:
        label, level = self.study.label, 1 - self.study.alpha
        names = _columns(*(f"{label}_{side}_{level:g}" for side in ("lower", "upper"))).copy()
        return pd.DataFrame(
            np.array(limits).T,
            index=pd.Index(times, name="timeline"),
            columns=names if self.ci_labels is None else list(self.ci_labels),
            copy=False,
        )


@lru_cache(64)
def _columns(*names: str) -> pd.Index:
    """pandas takes as long over these as over the rest of a frame."""
    return pd.Index(names)


class Ability:
    """The root of every mixin: it finds what `fit` left."""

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

    def _once(self, name: str, make: Callable[[], Any]) -> Any:
        """A result that is kept until the next fit."""
        kept = self._fitted.kept
        if name in kept:
            return kept[name]
        with waiting("Working" if getattr(self, "progress", True) else None):
            return kept.setdefault(name, make())


def warn_if_interpolated(times: Floats) -> None:
    if len(times):
        warn(
            f"The life table has no break at time {times[0]:g}, so its estimate there lies on a "
            "straight line between two.",
            EstimateWarning,
            "Add such times to {breaks}.",
        )
