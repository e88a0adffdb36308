"""The estimators of net survival under a copula.

The copula C joins net survival u = exp(-Λ_E) and patient i's population survival v_i = exp(-Λ_Pi).
C₁ and C₂ are its partial derivatives in u and v.
With a_i = C₁(u, v_i), b_i = C₂(u, v_i) v_i / u and c_i = C(u, v_i) / u:

    generalised Pohar Perme:   dΛ_E = Σ (dN_i / a_i - Y_i b_i dΛ_Pi / (a_i c_i)) / Σ (Y_i / c_i)
    weighted Kaplan-Meier:     dΛ_E = Σ (dN_i / a_i) / Σ (Y_i / c_i)

Y_i says whether the patient is at risk. N_i counts any death in the first, and only a death that is
reported from the disease in the second. Under independence a_i = b_i = c_i = v_i.

They are from Laverny, "Non-parametric estimation of net survival under dependence assumptions"
(JS2O 2025) and "Relative survival analysis and dependency assumptions" (IME 2025).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, cast

import numpy as np

from netsurv_sk._cohort import DISEASE, Cohort
from netsurv_sk._copulas.base import Copula, is_independent
from netsurv_sk._core.arrays import Floats, Ints
from netsurv_sk._curves.curve import Curve
from netsurv_sk._curves.nonparametric.hazard import HazardCurve
from netsurv_sk._kernels.copula import dependent
from netsurv_sk._kernels.copula.cases import Case, scaled_grids
from netsurv_sk._kernels.copula.equation import Checkpoint
from netsurv_sk._kernels.grid import Grid, with_snapped_times
from netsurv_sk._kernels.independent.weighted import Hazard
from netsurv_sk._methods.method import HazardMethod


@dataclass(frozen=True)
class Generalised(HazardMethod):
    """The generalised Pohar Perme estimator. A `copula` of None means independence."""

    copula: Copula | None = None
    has_population_term: ClassVar[bool] = True

    def with_counted_deaths(self, grid: Grid) -> Grid:
        """Return the grid whose events are the deaths that N_i counts."""
        return grid

    def grid_times(self, cohort: Cohort) -> Floats:
        """The weights depend on Λ_E, so its equation is solved in steps that must be short."""
        return dependent.fine_times(cohort)

    def hazard(self, grid: Grid) -> Hazard:
        return self._hazards(grid, [self.copula])[0]

    def effective_size(self, grid: Grid, steps: Ints, y: Floats) -> Floats:
        return dependent.dependent_effective_size(
            self.with_counted_deaths(grid), steps, y, self.copula, self.has_population_term
        )

    def population_term_until(self, grid: Grid, step: int, time: float, y: float) -> float:
        if not self.has_population_term:
            return 0.0
        return dependent.dependent_population_term(grid.partial_step(step, time), y, self.copula)

    def death_weight(self, u: Floats, v: Floats) -> Floats:
        return 1 / (v if self.copula is None else self.copula.partial_u(u, v))

    def disease_share(self, grid: Grid) -> tuple[Floats, Floats]:
        return dependent.disease_share(
            self.with_counted_deaths(grid), self.copula, self.has_population_term
        )

    def curves_for_cases(
        self, cohort: Cohort, times: Floats, cases: Sequence[Case], early: Sequence[Any] = ()
    ) -> list[Curve]:
        """Solve all the `cases` in one pass over the cohort, going on from `early` if possible."""
        copulas, factors = zip(*cases, strict=True)
        grid = Grid(cohort, with_snapped_times(dependent.fine_times(cohort, max(factors)), times))
        step = int(grid.times.searchsorted(times.max())) if early else 0
        # A small cohort's whole grid is finer than its early one, and a large one's is the same.
        same_start = step > 0 and np.array_equal(grid.times[:step], early[0].times[:step])
        if same_start and not all(map(is_independent, copulas)):
            hazards = self._continued(grid, cases, [curve.uncut_hazard for curve in early], step)
        else:
            hazards = self._hazards(grid, copulas, factors)
        grids = scaled_grids(grid, factors)
        return [
            HazardCurve(replace(self, copula=copula), scaled, hazard)
            for copula, scaled, hazard in zip(copulas, grids, hazards, strict=True)
        ]

    def curves_from_test(self, tested: Sequence[HazardCurve]) -> list[Curve] | None:
        if not self.has_population_term:  # the test has solved generalised Pohar Perme's equation
            return None
        curves: list[Curve] = []
        for each in tested:
            method = replace(self, copula=cast(Generalised, each.method).copula)
            curves.append(HazardCurve(method, each.grid, each.uncut_hazard))
        return curves

    def _hazards(
        self,
        grid: Grid,
        copulas: Sequence[Copula | None],
        factors: Sequence[float] = (),
        checkpoint: Checkpoint | None = None,
    ) -> list[Hazard]:
        """Return the hazard under each of the `copulas`, with its factor on the rates."""
        sums = dependent.weighted_sums(
            self.with_counted_deaths(grid),
            copulas,
            with_population_term=self.has_population_term,
            factors=factors,
            checkpoint=checkpoint,
        )
        return [each.hazard() for each in sums]

    def _continued(
        self, grid: Grid, cases: Sequence[Case], early: list[Hazard], step: int
    ) -> list[Hazard]:
        """Return the `early` hazards before `step`, and their continuations from it.

        Few patients stay so long, so the continuation is cheap: see `Checkpoint` for the gain.
        """
        copulas, factors = zip(*cases, strict=True)
        # Λ_E as `step` begins, in each case. It is NaN if the early hazard had failed by then.
        reached = [(each.jump - each.population_term)[:step].sum() for each in early]
        late = self._hazards(grid, copulas, factors, Checkpoint(step, reached))
        return [
            Hazard(
                jump=np.append(first.jump[:step], rest.jump[step:]),
                population_term=np.append(
                    first.population_term[:step], rest.population_term[step:]
                ),
                variance=np.append(first.variance[:step], rest.variance[step:]),
                failure=first.failure if np.isnan(y) else rest.failure,
            )
            for first, rest, y in zip(early, late, reached, strict=True)
        ]


class WeightedKaplanMeier(Generalised):
    """The weighted Kaplan-Meier estimator, which trusts the reported cause of death."""

    has_population_term = False

    def with_counted_deaths(self, grid: Grid) -> Grid:
        return grid.copy_with(cohort=grid.cohort.copy_with(event=grid.cohort.cause == DISEASE))
