"""All-cause survival had the patients' other causes been those of a reference table.

With r_i the survival in that table and w_i = r_i / v_i, the hazard is
(Σ w_i dN_i - Σ Y_i w_i (dΛ_Pi - dΛ_Ri)) / Σ Y_i w_i: Pohar Perme's, on the tables' difference.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np

from netsurv_sk._cohort import Cohort
from netsurv_sk._core.arrays import Floats, Ints
from netsurv_sk._core.caching import cached_property
from netsurv_sk._curves.curve import Curve, Measure
from netsurv_sk._curves.display import Display
from netsurv_sk._curves.nonparametric.hazard import HazardCurve
from netsurv_sk._kernels.grid import Grid, subdivide
from netsurv_sk._kernels.independent.weighted import Hazard
from netsurv_sk._methods.by_row import ByRow
from netsurv_sk._methods.method import HazardMethod
from netsurv_sk._methods.pohar_perme import PoharPerme
from netsurv_sk._population.people import Population
from netsurv_sk._population.rates import Rates

BLOCK = 1 / 12  # years, over which the mean reference hazard is taken as constant


@dataclass(frozen=True, eq=False)
class Tables:
    """The reference table, and the patients' own less it, for each pair of strata that occurs."""

    reference: Rates
    difference: Rates
    pair: ByRow  # each row's stratum in the difference
    stratum: Ints  # each pair's in the reference table

    @classmethod
    def of(cls, own: Population, reference: Population) -> "Tables":
        a, b = own.rates, reference.rates
        width = len(b.lexis.rates)
        pairs, pair = np.unique(
            own.stratum * np.int64(width) + reference.stratum, return_inverse=True
        )
        ages, years = np.union1d(a.ages, b.ages), np.union1d(a.years, b.years)
        values = a.cells(pairs // width, years, ages) - b.cells(pairs % width, years, ages)
        difference = Rates(ages, years, {"pair": pairs.tolist()}, values)
        return cls(b, difference, ByRow(pair.astype(np.int32)), (pairs % width).astype(np.int32))

    def in_reference(self, cohort: Cohort) -> Population:
        stratum = self.stratum[self.pair.of(cohort)]
        return replace(cohort.population, rates=self.reference, stratum=stratum)

    def in_difference(self, cohort: Cohort) -> Population:
        return replace(cohort.population, rates=self.difference, stratum=self.pair.of(cohort))


@dataclass(frozen=True)
class ReferenceAdjusted(HazardMethod):
    tables: Tables = field(kw_only=True)
    stacks = False

    def hazard(self, grid: Grid) -> Hazard:
        return PoharPerme().hazard(self._adjusted(grid))

    def effective_size(self, grid: Grid, steps: Ints, y: Floats) -> Floats:
        return PoharPerme().effective_size(self._adjusted(grid), steps, y)

    def drift_until(self, grid: Grid, step: int, time: float, y: float) -> float:
        return super().drift_until(self._adjusted(grid), step, time, y)

    def curve(self, cohort: Cohort, times: Floats) -> Curve:
        grid = self.grid(cohort, times)
        return AdjustedCurve(self, grid, self.hazard(grid))

    def _adjusted(self, grid: Grid) -> Grid:
        cohort = replace(grid.cohort, population=self.tables.in_difference(grid.cohort))
        return grid.but(cohort=cohort, known={})


class AdjustedCurve(HazardCurve):
    """Patients live under their own table, so predictions for them start from net survival."""

    method: ReferenceAdjusted
    display = Display("all-cause", "all-cause")

    @cached_property
    def _net(self) -> Curve:
        return PoharPerme(self.method.form).curve(self.cohort, np.empty(0))

    def each(self, design: Floats, times: Floats) -> Floats:
        return self._net.values(times)

    def own(self, design: Floats, time: Floats) -> Floats:
        return self._net.values(time)

    def crude(self, times: Floats) -> tuple[Floats, Floats]:
        """The two crude probabilities at the rising `times`, and their variances."""
        values, variances = np.full((2, 2, len(times)), np.nan)
        for k, (value, moves) in enumerate(self._split(times[np.isfinite(self.values(times))])):
            values[:, k], variances[:, k] = value, (self.cohort.totals(moves) ** 2).sum(axis=1)
        return values, variances

    def _split(self, times: Floats) -> Iterator[tuple[Floats, Floats]]:
        """At each time, the probabilities and their influence.

        Other causes take ∫ S dΛ_R, with dΛ_R = Σ Y_i w_i dΛ_Ri / Σ Y_i w_i, and the disease the
        rest of 1 - S.
        """
        cohort, survivals = self.cohort, iter(self.values(times))
        edges = subdivide(np.union1d(0, times), BLOCK * cohort.population.per_year)
        areas = np.diff(self.restricted_mean(edges)[0], prepend=0)
        moves, finals = self.influence(edges, Measure(area=True)), self.influence(times)
        hazards = _reference_hazards(cohort, self.method.tables, edges)
        other, (influence, earlier) = 0.0, np.zeros((2, len(cohort)))
        for edge, area, moved, (hazard, rows, own) in zip(
            edges, areas, moves, hazards, strict=True
        ):
            other += hazard * area
            influence += hazard * (moved - earlier)
            influence[rows] += area * own
            earlier[:] = moved
            if edge in times:
                probabilities = np.array([1 - next(survivals) - other, other])
                yield probabilities, np.array([-next(finals) - influence, influence])


def _reference_hazards(cohort: Cohort, tables: Tables, edges: Floats) -> Iterator[tuple[Any, ...]]:
    """The mean dΛ_R in the block up to each edge; who is at risk, and their influence on it."""
    reference, difference = tables.in_reference(cohort), tables.in_difference(cohort)
    entry = np.zeros(len(cohort)) if cohort.entry is None else cohort.entry
    for start, end in pairwise([0.0, *edges]):
        low, high = np.maximum(entry, start), np.minimum(cohort.time, end)
        rows = np.flatnonzero(low < high)
        if not len(rows):
            yield 0.0, rows, 0.0
            continue
        low, high, people = low[rows], high[rows], reference.take(rows)
        w = np.exp(difference.take(rows).cumulative_hazard((low + high) / 2))
        lived, lost = (
            w * (high - low),
            w * (people.cumulative_hazard(high) - people.cumulative_hazard(low)),
        )
        total = cohort.weight[rows] @ lived
        hazard = cohort.weight[rows] @ lost / total
        yield hazard, rows, (lost - hazard * lived) / total
