"""Standardisation: Σ w_g S_g over cells, or one fit with Brenner's individual weights."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from netsurv_sk._cohort import Cohort
from netsurv_sk._copulas.base import Copula
from netsurv_sk._core.arrays import Floats, Ints
from netsurv_sk._core.errors import InputError, attempted
from netsurv_sk._core.threads import thread_map
from netsurv_sk._core.units import ROUNDING
from netsurv_sk._curves.curve import Curve, Note
from netsurv_sk._curves.nonparametric.standardized import MixtureCurve, ReweightedCurve
from netsurv_sk._kernels.copula.cases import Case
from netsurv_sk._methods.method import Method, case_mix
from netsurv_sk._methods.standard import Standard

MOST_NAMED = 6  # empty cells, in an error


class Division(NamedTuple):
    """The cohorts that a standardised curve needs, and the way from their curves to it."""

    parts: list[Cohort]
    join: Callable[[Sequence[Any]], Curve]


@dataclass(frozen=True)
class Standardized(Method):
    inner: Method
    standard: Standard
    individual: bool
    merge_below: float = 0
    small_sample: bool = False

    @property
    def copula(self) -> Copula | None:
        return self.inner.copula

    @property
    def stacks(self) -> bool:
        return self.inner.stacks

    def curve(self, cohort: Cohort, times: Floats) -> Curve:
        parts, join = self._divided(cohort)
        return join(thread_map(lambda part: self.inner.curve(part, times), parts))

    def under(
        self, cohort: Cohort, times: Floats, cases: Sequence[Case], early: Sequence[Any] = ()
    ) -> list[Curve]:
        parts, join = self._divided(cohort)
        fits = thread_map(lambda part: self.inner.under(part, times, cases), parts)
        return list(map(join, zip(*fits, strict=True)))

    def tabulated(self, cohorts: Sequence[Cohort], times: Floats) -> list[Curve | ValueError]:
        plans = list(map(attempted(self._divided), cohorts))
        parts = [part for plan in plans if isinstance(plan, Division) for part in plan.parts]
        fits = iter(self.inner.tabulated(parts, times))

        def joined(cohort: Cohort, plan: Division | ValueError) -> Curve | ValueError:
            if isinstance(plan, Division):
                own = list(islice(fits, len(plan.parts)))
                if not any(map(partial(_falls_short, times.max()), plan.parts, own)):
                    return plan.join(own)
            # What is wrong is told of the whole group, and of its follow-up up to those times.
            return Method.tabulated(self, [cohort], times)[0]

        return list(map(joined, cohorts, plans))

    def up_to(self, cohort: Cohort, horizon: float) -> Cohort:
        # Late entrants past the horizon still count in the individual mix, and in a band's size.
        counted = self.merge_below or (self.individual and cohort.opens is None)
        if counted and cohort.entry is not None:
            return cohort
        return self.inner.up_to(cohort, horizon)

    def strata(self, cohort: Cohort) -> Ints:
        return self.standard.place(cohort)

    def _divided(self, cohort: Cohort) -> Division:
        diagnosed = case_mix(cohort)  # in a period, those who enter late cannot start a curve
        band, names, shares, joined = self.standard.cells(
            cohort, cohort.frequency_weight * (diagnosed > 0), self.merge_below
        )
        mix = diagnosed if self.individual else cohort.weight
        sizes = np.bincount(band, mix, len(names))
        if empty := [name for name, n in zip(names, sizes, strict=True) if n == 0]:
            listed = ", ".join(empty[:MOST_NAMED]) + " and others" * (len(empty) > MOST_NAMED)
            raise InputError(
                f"No patients in the age band{'s' * (len(empty) > 1)} {listed}, so the "
                "estimate cannot be standardised.",
                "" if self.merge_below else "Use a standard with wider bands, or {merge_below}.",
            )
        members: dict[str, Ints] = {name: (band == b).nonzero()[0] for b, name in enumerate(names)}
        remarks = [Note(0.0, text, casts_doubt=False, in_row=True) for text in joined]
        remarks += self._remarks(cohort, members)

        def join(curves: Sequence[Any]) -> Curve:
            if self.individual:
                curve: Curve = ReweightedCurve(curves[0], cohort, band, mix, names)
            else:
                bands = dict(zip(names, curves, strict=True))
                curve = MixtureCurve(cohort, shares, bands, self.small_sample)
            # Past the curve's end, it no longer matters where other bands end.
            curve.remarks = [n for n in remarks if n.time <= curve.end * (1 + 2 * ROUNDING)]
            return curve

        if not self.individual:
            return Division(list(map(cohort.take, members.values())), join)
        scale = (shares * sizes.sum() / sizes)[band] * (cohort.weight / cohort.frequency_weight)
        return Division([cohort.but(sampling_weight=scale)], join)

    def _remarks_on_entry(
        self, cohort: Cohort, entry: Floats, members: dict[str, Ints]
    ) -> list[Note]:
        notes, opens, month = [], entry.min(), cohort.population.per_year / 12
        for name, rows in members.items():
            if (first := entry[rows].min()) > opens + month:
                text = f"Nobody in the age band {name} is at risk before time {first:g}, so its"
                notes.append(Note(opens, f"{text} deaths until then are left out.", until=first))
        if self.individual and cohort.opens is None:
            text = (
                "With late entry, individual weights rest on the ages of those who lived to enter, "
                "which can bias the curve. Use the traditional method, or a `period`."
            )
            notes.append(Note(0.0, text))
        return notes

    def _remarks(self, cohort: Cohort, members: dict[str, Ints]) -> list[Note]:
        notes, standard = [], self.standard
        young = cohort.population.age * (1 + ROUNDING) < standard.starts[0]
        if young.any():
            text = (
                f"Patients younger than {standard.starts[0]:g} ({cohort.patients[young].sum():g}) "
                f"are counted in the age band {standard.ages(0)}."
            )
            notes.append(Note(0.0, text, casts_doubt=False))
        if cohort.entry is not None:
            notes += self._remarks_on_entry(cohort, cohort.entry, members)
        effect = "no longer stands for that band" if self.individual else "is NaN"
        ends = [cohort.time[rows].max() for rows in members.values()]
        early = sorted(zip(ends, members, strict=True))
        for end, name in early:
            if end * (1 + ROUNDING) < max(ends):
                text = f"Follow-up in the age band {name} ends at time {end:g}, so after that"
                text += f" the standardised curve {effect}."
                notes.append(Note(end * (1 + ROUNDING), text, at_fit=False))
        return notes


def _falls_short(horizon: float, part: Cohort, curve: Curve | ValueError) -> bool:
    """Whether a band fails, or has nobody at risk at the `horizon` though others enter later."""
    if isinstance(curve, ValueError):
        return True
    return part.entry is not None and curve.times[-1] < horizon * (1 - ROUNDING) < part.time.max()
