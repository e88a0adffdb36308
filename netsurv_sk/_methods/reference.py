"""Reference-adjusted survival: all-cause survival, had other causes followed a reference table.

Patient i has the cumulative population hazard Λ_Pi in their own rate table, and Λ_Ri in the
reference table. With the weights w_i = exp(Λ_Pi - Λ_Ri), the all-cause hazard is

    (Σ w_i dN_i - Σ Y_i w_i (dΛ_Pi - dΛ_Ri)) / Σ Y_i w_i,

where N_i counts the patient's death and Y_i says whether they are at risk. That is Pohar Perme's
estimator with the difference of the two tables as its table. So the patients' own table as the
reference gives Kaplan-Meier, and a table of zeros gives net survival.

See Lambert and others (2020), and Rutherford and others (2022).
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from netsurv_sk._cohort import Cohort
from netsurv_sk._core.arrays import Floats, Ints
from netsurv_sk._core.caching import cached_property
from netsurv_sk._curves.curve import Curve, Estimand
from netsurv_sk._curves.display import Display
from netsurv_sk._curves.nonparametric.hazard import HazardCurve
from netsurv_sk._kernels.grid import Grid, subdivide
from netsurv_sk._kernels.independent.weighted import Hazard
from netsurv_sk._methods.method import HazardMethod
from netsurv_sk._methods.pohar_perme import PoharPerme
from netsurv_sk._population.people import Population
from netsurv_sk._population.rates import Rates

LONGEST_INTERVAL = 1 / 12  # years, over which the mean reference hazard is taken as constant


@dataclass(frozen=True, eq=False)
class ReferenceTables:
    """The reference table, and the patients' own table less it.

    The difference has a stratum for each pair of an own and a reference stratum that some row has.
    """

    reference: Rates
    difference: Rates
    pair_of_row: Ints  # for the rows as the user gave them
    reference_stratum: Ints  # of each pair

    @classmethod
    def of(cls, own: Population, reference: Population) -> Self:
        """Return the tables for the same rows, placed in their `own` table and the `reference`."""
        n_strata = len(reference.rates.lexis.rates)
        codes = own.stratum * np.int64(n_strata) + reference.stratum
        pairs, pair_of_row = np.unique(codes, return_inverse=True)
        own_stratum, reference_stratum = np.divmod(pairs, n_strata)

        ages = np.union1d(own.rates.ages, reference.rates.ages)
        years = np.union1d(own.rates.years, reference.rates.years)
        own_values = own.rates.cells(own_stratum, years, ages)
        reference_values = reference.rates.cells(reference_stratum, years, ages)
        return cls(
            reference=reference.rates,
            difference=Rates(ages, years, {"pair": pairs.tolist()}, own_values - reference_values),
            pair_of_row=pair_of_row.astype(np.int32),
            reference_stratum=reference_stratum.astype(np.int32),
        )

    def in_reference(self, cohort: Cohort) -> Population:
        """Return the cohort's rows, placed in the reference table."""
        stratum = self.reference_stratum[self.pair_of_row[cohort.rows]]
        return replace(cohort.population, rates=self.reference, stratum=stratum)

    def in_difference(self, cohort: Cohort) -> Population:
        """Return the cohort's rows, placed in the difference of the tables."""
        stratum = self.pair_of_row[cohort.rows]
        return replace(cohort.population, rates=self.difference, stratum=stratum)


@dataclass(frozen=True)
class ReferenceAdjusted(HazardMethod):
    """Pohar Perme's estimator on the difference of the `tables`."""

    tables: ReferenceTables = field(kw_only=True)
    supports_batches = False

    def hazard(self, grid: Grid) -> Hazard:
        return PoharPerme().hazard(self._on_difference(grid))

    def effective_size(self, grid: Grid, steps: Ints, y: Floats) -> Floats:
        return PoharPerme().effective_size(self._on_difference(grid), steps, y)

    def population_term_until(self, grid: Grid, step: int, time: float, y: float) -> float:
        return super().population_term_until(self._on_difference(grid), step, time, y)

    def curve(self, cohort: Cohort, times: Floats) -> Curve:
        grid = self.grid(cohort, times)
        return AdjustedCurve(self, grid, self.hazard(grid))

    def _on_difference(self, grid: Grid) -> Grid:
        """Return the same grid, with the difference of the tables as its rate table."""
        cohort = replace(grid.cohort, population=self.tables.in_difference(grid.cohort))
        return grid.copy_with(cohort=cohort, cache={})


class AdjustedCurve(HazardCurve):
    """The reference-adjusted all-cause survival S, and its crude probabilities of death."""

    method: ReferenceAdjusted
    display = Display("all-cause", "all-cause")

    @cached_property
    def _net(self) -> Curve:
        """Net survival, which predictions start from: patients live under their own table."""
        return PoharPerme(self.method.form).curve(self.cohort, np.empty(0))

    def each(self, design: Floats, times: Floats) -> Floats:
        """Return each patient's net survival at all `times`."""
        return self._net.values(times)

    def own(self, design: Floats, time: Floats) -> Floats:
        """Return each patient's net survival at their own `time`."""
        return self._net.values(time)

    def crude(self, times: Floats) -> tuple[Floats, Floats]:
        """Return the crude probabilities at the increasing `times`, and their variances.

        Each has a row for the disease and one for other causes.
        """
        values, variances = np.full((2, 2, len(times)), np.nan)
        known = times[np.isfinite(self.values(times))]
        for k, (value, influence) in enumerate(self._crude_with_influence(known)):
            values[:, k] = value
            variances[:, k] = (self.cohort.unit_totals(influence) ** 2).sum(axis=1)
        return values, variances

    def crude_influence(self, times: Floats) -> Iterator[Floats]:
        """Yield, for each of the increasing `times`, their derivatives in each row's weight."""
        return (influence for _, influence in self._crude_with_influence(times))

    def _crude_with_influence(self, times: Floats) -> Iterator[tuple[Floats, Floats]]:
        """Yield the two probabilities at each time, and their influence, of shape (2, n_rows).

        Other causes take ∫ S dΛ_R, with dΛ_R = Σ Y_i w_i dΛ_Ri / Σ Y_i w_i, and the disease takes
        the rest of 1 - S. On each short interval, the integral is the mean of that hazard times the
        area under S.
        """
        cohort = self.cohort
        survivals = iter(self.values(times))
        ends = subdivide(np.union1d(0, times), LONGEST_INTERVAL * cohort.population.per_year)
        areas = np.diff(self.restricted_mean(ends)[0], prepend=0)
        area_influences = self.influence(ends, Estimand(area=True))
        survival_influences = self.influence(times)
        hazards = _mean_reference_hazards(cohort, self.method.tables, ends)

        # Each `on_x` is the influence on x: its derivative in each row's weight.
        other = 0.0
        on_other, on_earlier_area = np.zeros((2, len(cohort)))
        for end, area, on_area, hazard in zip(ends, areas, area_influences, hazards, strict=True):
            other += hazard.value * area
            on_other += hazard.value * (on_area - on_earlier_area)
            on_other[hazard.rows] += area * hazard.influence
            on_earlier_area[:] = on_area
            if end in times:
                probabilities = np.array([1 - next(survivals) - other, other])
                yield probabilities, np.array([-next(survival_influences) - on_other, on_other])


class _MeanHazard(NamedTuple):
    """The weighted mean reference hazard in one interval."""

    value: float
    rows: Ints  # that are at risk in it
    influence: Floats | float  # of those rows on it


def _mean_reference_hazards(
    cohort: Cohort, tables: ReferenceTables, ends: Floats
) -> Iterator[_MeanHazard]:
    """Yield the mean hazard in the interval up to each of `ends`, with w_i taken at the middle."""
    reference, difference = tables.in_reference(cohort), tables.in_difference(cohort)
    entry = np.zeros(len(cohort)) if cohort.entry is None else cohort.entry
    for start, end in pairwise([0.0, *ends]):
        enters, leaves = np.maximum(entry, start), np.minimum(cohort.time, end)
        rows = np.flatnonzero(enters < leaves)
        if not len(rows):
            yield _MeanHazard(0.0, rows, 0.0)
            continue
        enters, leaves = enters[rows], leaves[rows]
        at_risk = reference.take(rows)
        w = np.exp(difference.take(rows).cumulative_hazard((enters + leaves) / 2))
        person_time = w * (leaves - enters)
        expected_deaths = w * (
            at_risk.cumulative_hazard(leaves) - at_risk.cumulative_hazard(enters)
        )
        total_time = cohort.weight[rows] @ person_time
        hazard = cohort.weight[rows] @ expected_deaths / total_time
        yield _MeanHazard(hazard, rows, (expected_deaths - hazard * person_time) / total_time)
