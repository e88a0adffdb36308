"""Standardisation of any method to a standard population, with shares w_g in the age bands g.

The traditional method fits each band on its own, and takes Σ w_g S_g. The individual method
(Brenner's) makes one fit, in which each patient has the sampling weight w_g / (the band's share of
the cohort). A "band" may also be an age band within one level of other columns, such as sex.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from netsurv_sk._cohort import Cohort
from netsurv_sk._copulas.base import Copula
from netsurv_sk._core.arrays import Floats, Ints
from netsurv_sk._core.errors import InputError, returning_errors
from netsurv_sk._core.threads import thread_map
from netsurv_sk._core.units import ROUNDING
from netsurv_sk._curves.curve import Curve, Note
from netsurv_sk._curves.nonparametric.standardized import MixtureCurve, ReweightedCurve
from netsurv_sk._kernels.copula.cases import Case
from netsurv_sk._methods.method import Method, case_mix
from netsurv_sk._methods.standard import Standard, StandardCells

MOST_NAMED = 6  # an error names at most so many empty bands


class _Division(NamedTuple):
    """A cohort divided among the bands of a standard."""

    cohort: Cohort
    cells: StandardCells
    mix: Floats  # each row's weight in the size of its band
    parts: list[Cohort]  # the cohorts to fit: each band, or else the whole with other weights
    remarks: list[Note]


@dataclass(frozen=True)
class Standardized(Method):
    """The `inner` method, standardised to `standard`."""

    inner: Method
    standard: Standard
    individual: bool  # rather than traditional
    merge_below: float = 0  # bands with fewer patients are joined to a neighbour
    small_sample: bool = False  # whether the limits use Student's t

    @property
    def copula(self) -> Copula | None:
        return self.inner.copula

    @property
    def supports_batches(self) -> bool:
        return self.inner.supports_batches

    def curve(self, cohort: Cohort, times: Floats) -> Curve:
        division = self._divide(cohort)
        curves = thread_map(lambda part: self.inner.curve(part, times), division.parts)
        return self._combine(division, curves)

    def curves_for_cases(
        self, cohort: Cohort, times: Floats, cases: Sequence[Case], early: Sequence[Any] = ()
    ) -> list[Curve]:
        division = self._divide(cohort)
        by_part = thread_map(
            lambda part: self.inner.curves_for_cases(part, times, cases), division.parts
        )
        return [self._combine(division, curves) for curves in zip(*by_part, strict=True)]

    def curves_for_groups(
        self, cohorts: Sequence[Cohort], times: Floats
    ) -> list[Curve | ValueError]:
        """Fit the bands of all the groups together, so that they can share batches."""
        divisions = list(map(returning_errors(self._divide), cohorts))
        parts = [part for each in divisions if isinstance(each, _Division) for part in each.parts]
        fitted = iter(self.inner.curves_for_groups(parts, times))
        horizon = times.max()

        def group_curve(cohort: Cohort, division: _Division | ValueError) -> Curve | ValueError:
            if isinstance(division, _Division):
                curves = list(islice(fitted, len(division.parts)))
                pairs = zip(division.parts, curves, strict=True)
                if all(_band_is_usable(part, curve, horizon) for part, curve in pairs):
                    return self._combine(division, curves)
            # Fit the group on its own, so that the error or note speaks of the whole group, and
            # of its follow-up up to `times`.
            return Method.curves_for_groups(self, [cohort], times)[0]

        return list(map(group_curve, cohorts, divisions))

    def up_to(self, cohort: Cohort, horizon: float) -> Cohort:
        # Those who enter after the horizon still count in a band's size and in the individual mix.
        late_entrants_count = self.merge_below or (self.individual and cohort.opens is None)
        if late_entrants_count and cohort.entry is not None:
            return cohort
        return self.inner.up_to(cohort, horizon)

    def strata(self, cohort: Cohort) -> Ints:
        return self.standard.position(cohort)

    def _divide(self, cohort: Cohort) -> _Division:
        """Divide the `cohort` among the bands, or raise an error if one is empty."""
        at_diagnosis = case_mix(cohort)
        # In a period, those who enter late cannot start a band's curve, so they do not count.
        patients = cohort.frequency_weight * (at_diagnosis > 0)
        cells = self.standard.cells(cohort, patients, self.merge_below)
        mix = at_diagnosis if self.individual else cohort.weight
        sizes = np.bincount(cells.of_row, mix, len(cells.names))
        self._refuse_empty_bands(
            [n for n, size in zip(cells.names, sizes, strict=True) if not size]
        )

        members: dict[str, Ints] = {
            name: (cells.of_row == k).nonzero()[0] for k, name in enumerate(cells.names)
        }
        remarks = [
            *(Note(0.0, text, casts_doubt=False, in_row=True) for text in cells.joined),
            *self._remark_on_the_young(cohort),
            *self._remarks_on_entry(cohort, members),
            *self._remarks_on_exit(cohort, members),
        ]
        if self.individual:
            factor = (cells.shares * sizes.sum() / sizes)[cells.of_row]
            own_sampling_weight = cohort.weight / cohort.frequency_weight
            parts = [cohort.copy_with(sampling_weight=factor * own_sampling_weight)]
        else:
            parts = [cohort.take(rows) for rows in members.values()]
        return _Division(cohort, cells, mix, parts, remarks)

    def _combine(self, division: _Division, curves: Sequence[Any]) -> Curve:
        """Return the standardised curve, from the `curves` of the division's parts."""
        cohort, cells = division.cohort, division.cells
        curve: Curve
        if self.individual:
            curve = ReweightedCurve(curves[0], cohort, cells.of_row, division.mix, cells.names)
        else:
            bands = dict(zip(cells.names, curves, strict=True))
            curve = MixtureCurve(cohort, cells.shares, bands, self.small_sample)
        # Past the curve's end, it no longer matters where other bands end.
        curve.remarks = [n for n in division.remarks if n.time <= curve.end * (1 + 2 * ROUNDING)]
        return curve

    def _refuse_empty_bands(self, names: list[str]) -> None:
        if not names:
            return
        listed = ", ".join(names[:MOST_NAMED])
        if len(names) > MOST_NAMED:
            listed += " and others"
        bands = "bands" if len(names) > 1 else "band"
        raise InputError(
            f"No patients in the age {bands} {listed}, so the estimate cannot be standardised.",
            "" if self.merge_below else "Use a standard with wider bands, or {merge_below}.",
        )

    def _remark_on_the_young(self, cohort: Cohort) -> list[Note]:
        """Return a note if some patients are younger than the first band."""
        first_age = self.standard.starts[0]
        young = cohort.population.age * (1 + ROUNDING) < first_age
        if not young.any():
            return []
        text = (
            f"Patients younger than {first_age:g} ({cohort.patients[young].sum():g}) "
            f"are counted in the age band {self.standard.ages(0)}."
        )
        return [Note(0.0, text, casts_doubt=False)]

    def _remarks_on_entry(self, cohort: Cohort, members: dict[str, Ints]) -> list[Note]:
        """Return the notes on late entry, such as a band that starts over a month after others."""
        if cohort.entry is None:
            return []
        notes = []
        start = cohort.entry.min()
        month = cohort.population.per_year / 12
        for name, rows in members.items():
            first = cohort.entry[rows].min()
            if first > start + month:
                text = (
                    f"Nobody in the age band {name} is at risk before time {first:g}, so its "
                    "deaths until then are left out."
                )
                notes.append(Note(start, text, until=first))
        if self.individual and cohort.opens is None:
            text = (
                "With late entry, individual weights rest on the ages of those who lived to enter, "
                "which can bias the curve. Use the traditional method, or a `period`."
            )
            notes.append(Note(0.0, text))
        return notes

    def _remarks_on_exit(self, cohort: Cohort, members: dict[str, Ints]) -> list[Note]:
        """Return a note for each band whose follow-up ends before the cohort's, earliest first."""
        effect = "no longer stands for that band" if self.individual else "is NaN"
        ends = [cohort.time[rows].max() for rows in members.values()]
        notes = []
        for end, name in sorted(zip(ends, members, strict=True)):
            if end * (1 + ROUNDING) < max(ends):
                text = (
                    f"Follow-up in the age band {name} ends at time {end:g}, so after that the "
                    f"standardised curve {effect}."
                )
                notes.append(Note(end * (1 + ROUNDING), text, at_fit=False))
        return notes


def _band_is_usable(part: Cohort, curve: Curve | ValueError, horizon: float) -> bool:
    """Return False if a band failed, or has nobody at risk at `horizon` though some enter later."""
    if isinstance(curve, ValueError):
        return False
    if part.entry is None:
        return True
    return not curve.times[-1] < horizon * (1 - ROUNDING) < part.time.max()
