"""One group's curves under many assumptions: their estimates, and what is said of them."""

from collections.abc import Sequence
from itertools import groupby
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from netsurv_sk._core.arrays import Bools, Floats, Ints
from netsurv_sk._core.errors import EstimateWarning, warn
from netsurv_sk._core.units import ROUNDING
from netsurv_sk._curves.curve import Curve, Estimate
from netsurv_sk._curves.reliability.rules import (
    EARLIER,
    critical_times,
    first_doubt,
    lasting_doubts,
    late_start,
    steep_rise,
)
from netsurv_sk._curves.uncertainty.robust import RobustCurve


class Point(NamedTuple):
    """One pair of assumptions. The factor is None where only τ varies."""

    factor: float | None
    tau: float


def exact_at(curve: Curve, times: Floats, asked: Ints) -> Estimate:
    """The curve `along` the `times`, with exact variances at those `asked` for."""
    estimate = curve.along(times)
    if not isinstance(curve, RobustCurve):
        return estimate
    variance = estimate.log_variance.copy()
    variance[asked] = curve.at(times[asked]).log_variance
    return estimate.with_variance(variance)


def warn_of_sweep(
    curves: list[Curve],
    estimates: list[Estimate],
    points: list[Point],
    fine: Floats,
    horizons: Floats,
    index: pd.Index,
    name: str,
) -> None:
    """Say each thing once, with the `points` that it concerns."""
    said: dict[tuple[str, str], list[Point]] = {}
    first: dict[str, str] = {}
    times = critical_times(curves[0].cohort, horizons)
    for point, curve, estimate in zip(points, curves, estimates, strict=True):
        notes = [
            note
            for note in (*late_start(curve.cohort), *curve.all_notes())
            if note.time <= horizons[-1]
        ]
        texts = [(note.text_with_rows(index), note.advice) for note in notes]
        if curve.cohort.time.max() <= curve.end < horizons[-1] * (1 - ROUNDING):
            texts.append((f"Follow-up ends at time {curve.end:g}, so later estimates are NaN.", ""))
        known = times[times <= curve.end * (1 + ROUNDING)]
        errors = np.interp(known, fine, estimate.std_error)
        doubts = [*steep_rise(curve), *first_doubt(known, curve.support(known), errors)]
        if doubts and (doubt := min(doubts))[0] <= horizons[-1]:
            horizon = horizons[horizons >= doubt[0]].min()
            text = f"The time {horizon:g} lies in an unreliable range."
            why = f"{text} At {_words([point])} and time {doubt[0]:g}: {doubt[1]}"
            texts.append((first.setdefault(text, why), EARLIER))
        for message in texts:
            said.setdefault(message, []).append(point)
    for (facts, advice), where in said.items():
        warn(f"{name}At {_words(where)}: {facts}", EstimateWarning, advice)


def _words(points: Sequence[Point]) -> str:
    """As "τ = 0, 0.3 with rate factor 1, 1.5; τ = 0.3 with rate factor 2"."""
    factors: dict[str, list[str]] = {}
    for factor, same in groupby(points, attrgetter("factor")):
        taus = ", ".join(f"{point.tau:g}" for point in same)
        factors.setdefault(taus, []).extend([] if factor is None else [f"{factor:g}"])
    return "; ".join(
        f"τ = {taus}" + f" with rate factor {', '.join(own)}" * bool(own)
        for taus, own in factors.items()
    )


def reliable(curves: list[Curve], times: Floats, numbers: list[Any]) -> Bools:
    """For each curve and time in turn, whether it comes before the first that fails the rules."""
    sound = []
    for curve, (_, errors, *_) in zip(curves, numbers, strict=True):
        doubt = first_doubt(times[1:], curve.support(times[1:]), errors[1:])
        sound.append(times < min([*lasting_doubts(curve), *doubt])[0])
    return np.concatenate(sound)
