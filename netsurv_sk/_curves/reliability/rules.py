"""The rules by which an estimate is too unreliable to publish."""

import numpy as np

from netsurv_sk._cohort import Cohort
from netsurv_sk._core.arrays import Floats, distinct
from netsurv_sk._core.errors import Message
from netsurv_sk._core.units import ROUNDING
from netsurv_sk._curves.curve import Curve, Note, Support
from netsurv_sk._curves.uncertainty.robust import plug_in_curve

MIN_SIZE = 10  # at risk, and in effect
LARGEST_ERROR = 0.15
EARLIER = "Use an earlier time, or censor the oldest with {max_age}."
LARGEST_RISE = 1.25  # within a year


def shortcomings(support: Support, errors: Floats, least: float = MIN_SIZE) -> list[list[str]]:
    """For each time, how the `support` or the standard error falls short."""
    found: list[list[str]] = [[] for _ in errors]
    for name, part in support.parts or [("", support)]:
        where, few = f" in the age band {name}" if name else "", part.at_risk < least
        for k in np.flatnonzero(few):
            found[k].append(f"Few at risk{where} ({part.at_risk[k]:g}).")
        for k in np.flatnonzero(~few & (part.effective_size < least * (1 - ROUNDING))):
            found[k].append(f"Small effective sample{where} ({part.effective_size[k]:.1f}).")
    # One huge weight leaves its mark on the curve long after that patient has gone.
    for k in np.flatnonzero(errors > LARGEST_ERROR):
        found[k].append(f"Large standard error ({errors[k]:.2g}).")
    return found


def soaring(curve: Curve) -> list[tuple[float, str]]:
    """When the curve first rises too fast. Its variance, which comes from deaths, hides that."""
    fast = [times[rise > np.log(LARGEST_RISE)] for times, _, rise in curve.climbs()]
    time = min((each[0] for each in fast if len(each)), default=None)
    return [] if time is None else [(time, f"It rises by a quarter in the year to time {time:g}.")]


def first_entry(cohort: Cohort) -> float:
    return 0.0 if cohort.entry is None else float(cohort.entry.min())


def late_start(cohort: Cohort) -> list[Note]:
    """The warning for a curve that nobody is followed on from diagnosis."""
    why = "Everyone enters late" if cohort.opens is None else "Nobody was diagnosed in the period"
    text = (
        f"{why}, so nobody is at risk before time {(first := first_entry(cohort)):g} and the data "
        "say nothing of deaths until then. Use survival conditional on a later time."
    )
    return [Note(0.0, text, until=first)] if first else []


def flaws(curve: Curve, given: float | None = None) -> list[tuple[float, str]]:
    """What spoils the curve from some time on, whatever its support."""
    last, first = curve.cohort.time.max(), first_entry(curve.cohort)
    notes = [n for n in curve.all_notes() if n.casts_doubt and (given is None or given < n.until)]
    found = [(note.time, str(Message(note.text, note.advice))) for note in notes]
    if first > (given or 0):
        found.append((0.0, f"Nobody is at risk before time {first:g}."))
    return [
        *found,
        *soaring(curve),
        (last * (1 + 2 * ROUNDING), f"Follow-up ends at time {last:g}."),
    ]


def reasons_for_doubt(
    curve: Curve,
    times: Floats,
    support: Support,
    errors: Floats,
    given: float | None = None,
    least: float = MIN_SIZE,
) -> list[str]:
    """For each of `times`, every rule that the estimate fails; empty if it is sound."""
    lasting, reasons, passing = flaws(curve, given), [], shortcomings(support, errors, least)
    for name, spared in curve.before_any_death(times, given).items():
        for k in np.flatnonzero(spared & np.isfinite(errors) & bool(name)):
            passing[k].append(f"No deaths in the age band {name}, so the interval is too narrow.")
    for time, error, own in zip(times, errors, passing, strict=True):
        found = [text for start, text in lasting if start <= time][:7] + own
        reasons.append(" ".join(found) or "The estimate is undefined." * bool(np.isnan(error)))
    return reasons


def reliable_until(curve: Curve, times: Floats) -> float:
    """When the curve first fails the rules, found among the rising `times` and then between two.

    A start that fails only because few have entered yet is passed over.
    """
    end = min(curve.cohort.time.max(), *(time for time, _ in flaws(curve)))
    times = np.append(times[times < end], end)
    for _ in range(2):
        fails = np.array(
            list(map(bool, shortcomings(curve.support(times), curve.along(times).std_error)))
        )
        falls = np.flatnonzero(fails[1:] & ~fails[:-1])
        if not len(falls):
            return 0.0 if fails.all() else float(end)
        last, end = times[falls[0] : falls[0] + 2]
        times = np.append(last, np.linspace(min(last * (1 + 4 * ROUNDING), end), end, 6))
    return float(end)


def plainly_reliable(curve: Curve, time: float) -> bool:
    """Whether the curve passes by such a margin, up to `time`, that no search need be made."""
    if min(flaws(curve))[0] <= time:
        return False
    times = trying_times(curve.cohort, np.array([time]))
    errors = 2 * plug_in_curve(curve).at(times).std_error
    return not any(shortcomings(curve.support(times), errors, 3 * MIN_SIZE))


def trying_times(cohort: Cohort, horizons: Floats) -> Floats:
    """The `horizons`, and for each the exit of the heaviest patient who has left by then.

    The effective size is lowest at such exits, and may have recovered by the horizon.
    """
    hazard, time = cohort.cumulative_hazard_at_exit, cohort.time
    exits = [min(time[np.argmax(hazard * (time <= horizon))], horizon) for horizon in horizons]
    return distinct(horizons, exits)


def first_doubt(times: Floats, support: Support, errors: Floats) -> list[tuple[float, str]]:
    """The first of `times` that fails the rules, if any does, and why."""
    found = zip(times.tolist(), shortcomings(support, errors), strict=True)
    return [(time, " ".join(reasons)) for time, reasons in found if reasons][:1]
