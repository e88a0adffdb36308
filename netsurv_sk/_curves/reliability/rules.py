"""The rules by which an estimate is too unreliable to publish.

Some rules concern one time: too few at risk, too small an effective sample, or too large a standard
error (`doubts_by_time`). Others spoil the curve from some time on (`lasting_doubts`).
"""

from typing import NamedTuple

import numpy as np

from netsurv_sk._cohort import Cohort
from netsurv_sk._core.arrays import Floats, sorted_unique
from netsurv_sk._core.errors import Message
from netsurv_sk._core.units import ROUNDING
from netsurv_sk._curves.curve import Curve, Note, Support
from netsurv_sk._curves.reliability.divergence import is_steep
from netsurv_sk._curves.uncertainty.robust import plug_in_curve

MIN_SIZE = 10  # of the number at risk, and of the effective sample size
LARGEST_ERROR = 0.15  # the standard error of survival
MOST_LASTING_REASONS = 7  # that are listed for one time
# Advice for a warning. The braces name an option, as in `errors.Message`.
EARLIER = "Use an earlier time, or censor the oldest with {max_age}."


class Doubt(NamedTuple):
    """A reason to doubt the estimate, and the time from which it holds."""

    time: float
    reason: str


def doubts_by_time(support: Support, errors: Floats, least: float = MIN_SIZE) -> list[list[str]]:
    """Return, for each time, a sentence for each rule that fails.

    `errors` are the standard errors of survival, and `least` is the smallest acceptable size.
    """
    reasons: list[list[str]] = [[] for _ in errors]
    for name, part in support.parts or [("", support)]:
        where = f" in the age band {name}" if name else ""
        few = part.at_risk < least
        for k in np.flatnonzero(few):
            reasons[k].append(f"Few at risk{where} ({part.at_risk[k]:g}).")
        for k in np.flatnonzero(~few & (part.effective_size < least * (1 - ROUNDING))):
            reasons[k].append(f"Small effective sample{where} ({part.effective_size[k]:.1f}).")
    # One huge weight affects the curve long after that patient has left the risk set.
    for k in np.flatnonzero(errors > LARGEST_ERROR):
        reasons[k].append(f"Large standard error ({errors[k]:.2g}).")
    return reasons


def first_doubt(times: Floats, support: Support, errors: Floats) -> list[Doubt]:
    """Return the first of `times` that fails `doubts_by_time`, or an empty list if none does."""
    for time, reasons in zip(times.tolist(), doubts_by_time(support, errors), strict=True):
        if reasons:
            return [Doubt(time, " ".join(reasons))]
    return []


def steep_rise(curve: Curve) -> list[Doubt]:
    """Return when the curve first rises steeply, or an empty list if it never does."""
    steep_times = [each.times[is_steep(each.rise)] for each in curve.yearly_rises()]
    time = min((times[0] for times in steep_times if len(times)), default=None)
    if time is None:
        return []
    return [Doubt(time, f"It rises by a quarter in the year to time {time:g}.")]


def first_entry(cohort: Cohort) -> float:
    """Return the first time at which anyone enters."""
    return 0.0 if cohort.entry is None else float(cohort.entry.min())


def late_start(cohort: Cohort) -> list[Note]:
    """Return a note if nobody is followed from diagnosis, and otherwise an empty list."""
    first = first_entry(cohort)
    if not first:
        return []
    why = "Everyone enters late" if cohort.opens is None else "Nobody was diagnosed in the period"
    text = (
        f"{why}, so nobody is at risk before time {first:g} and the data "
        "say nothing of deaths until then. Use survival conditional on a later time."
    )
    return [Note(0.0, text, until=first)]


def lasting_doubts(curve: Curve, given: float | None = None) -> list[Doubt]:
    """Return what spoils the curve, or that conditional on `given`, from some time on.

    The end of follow-up is always among them.
    """
    doubts = [
        Doubt(note.time, str(Message(note.text, note.advice)))
        for note in curve.all_notes()
        if note.casts_doubt and (given is None or given < note.until)
    ]
    first = first_entry(curve.cohort)
    if first > (given or 0):
        doubts.append(Doubt(0.0, f"Nobody is at risk before time {first:g}."))
    last = curve.cohort.time.max()
    end = Doubt(last * (1 + 2 * ROUNDING), f"Follow-up ends at time {last:g}.")
    return [*doubts, *steep_rise(curve), end]


def reasons_for_doubt(
    curve: Curve,
    times: Floats,
    support: Support,
    errors: Floats,
    given: float | None = None,
    least: float = MIN_SIZE,
) -> list[str]:
    """Return, for each of `times`, the text of every rule that it fails; empty if it fails none."""
    lasting = lasting_doubts(curve, given)
    by_time = doubts_by_time(support, errors, least)
    for band, no_deaths in curve.before_any_death(times, given).items():
        if band:  # for the whole curve, the exact binomial limit takes care of it
            for k in np.flatnonzero(no_deaths & np.isfinite(errors)):
                by_time[k].append(
                    f"No deaths in the age band {band}, so the interval is too narrow."
                )

    texts = []
    for time, error, own in zip(times, errors, by_time, strict=True):
        begun = [each.reason for each in lasting if each.time <= time]
        reasons = begun[:MOST_LASTING_REASONS] + own
        if not reasons and np.isnan(error):
            reasons = ["The estimate is undefined."]
        texts.append(" ".join(reasons))
    return texts


def reliable_until(curve: Curve, times: Floats) -> float:
    """Return when the curve first fails the rules, having passed them.

    That is sought among the increasing `times`, and then again between two of them. A start that
    fails only because few have entered yet is passed over.
    """
    end = min(curve.cohort.time.max(), *(doubt.time for doubt in lasting_doubts(curve)))
    times = np.append(times[times < end], end)
    for _ in range(2):
        reasons = doubts_by_time(curve.support(times), curve.along(times).std_error)
        fails = np.array([bool(each) for each in reasons])
        turns = np.flatnonzero(fails[1:] & ~fails[:-1])
        if not len(turns):
            return 0.0 if fails.all() else float(end)
        passes, end = times[turns[0] : turns[0] + 2]
        # The risk set changes just after a time, so that is tried too.
        just_after = min(passes * (1 + 4 * ROUNDING), end)
        times = np.append(passes, np.linspace(just_after, end, 6))
    return float(end)


def clearly_reliable(curve: Curve, time: float) -> bool:
    """Return whether the curve passes by so wide a margin, up to `time`, as to need no search.

    It must pass with three times the least size, and with its standard error doubled. That error
    is the estimator's own plug-in one, since the robust one costs a pass over the patients.
    """
    if min(lasting_doubts(curve)).time <= time:
        return False
    times = critical_times(curve.cohort, np.array([time]))
    errors = 2 * plug_in_curve(curve).at(times).std_error
    return not any(doubts_by_time(curve.support(times), errors, 3 * MIN_SIZE))


def critical_times(cohort: Cohort, horizons: Floats) -> Floats:
    """Return the `horizons`, and for each the exit with the highest Λ_Pi up to then, sorted.

    The effective size is lowest at such exits, and may have recovered by the horizon.
    """
    hazard, time = cohort.cumulative_hazard_at_exit, cohort.time
    exits = [min(time[np.argmax(hazard * (time <= horizon))], horizon) for horizon in horizons]
    return sorted_unique(horizons, exits)
