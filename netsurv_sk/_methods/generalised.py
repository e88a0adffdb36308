"""Generalised Pohar Perme: dΛ_E = Σ (dN_i / a_i - Y_i b_i / (a_i c_i)) / Σ (Y_i / c_i)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from netsurv_sk._cohort import Cohort
from netsurv_sk._copulas.base import Copula, is_independent
from netsurv_sk._core.arrays import Floats, Ints
from netsurv_sk._curves.curve import Curve
from netsurv_sk._curves.nonparametric.hazard import HazardCurve
from netsurv_sk._kernels.copula import dependent
from netsurv_sk._kernels.copula.cases import Case, scaled_grids
from netsurv_sk._kernels.copula.equation import Resumed
from netsurv_sk._kernels.grid import Grid, holding
from netsurv_sk._kernels.independent.weighted import Hazard
from netsurv_sk._methods.method import HazardMethod


@dataclass(frozen=True)
class Generalised(HazardMethod):
    copula: Copula | None = None
    drifts: ClassVar[bool] = True  # whether the equation has its population term

    def driven(self, grid: Grid) -> Grid:
        """The grid whose deaths move the estimate."""
        return grid

    def hazard(self, grid: Grid) -> Hazard:
        return self._hazards(grid, [self.copula])[0]

    def knots(self, cohort: Cohort) -> Floats:
        return dependent.fine_knots(cohort)

    def effective_size(self, grid: Grid, steps: Ints, y: Floats) -> Floats:
        return dependent.dependent_effective_size(
            self.driven(grid), steps, y, self.copula, self.drifts
        )

    def drift_until(self, grid: Grid, step: int, time: float, y: float) -> float:
        return dependent.drift(*grid.crossing(step, time), y, self.copula) if self.drifts else 0.0

    def weigh(self, u: Floats, v: Floats) -> Floats:
        return 1 / (v if self.copula is None else self.copula.partial_u(u, v))

    def disease_share(self, grid: Grid) -> tuple[Floats, Floats]:
        return dependent.disease_share(self.driven(grid), self.copula, self.drifts)

    def under(
        self, cohort: Cohort, times: Floats, cases: Sequence[Case], early: Sequence[Any] = ()
    ) -> list[Curve]:
        copulas, factors = zip(*cases, strict=True)
        grid = Grid(cohort, holding(dependent.fine_knots(cohort, max(factors)), times))
        step = int(grid.times.searchsorted(times.max())) if early else 0
        # A small cohort's whole grid is finer than the early one; a large one's is the same.
        alike = step and np.array_equal(grid.times[:step], early[0].times[:step])
        if alike and not all(map(is_independent, copulas)):
            hazards = self._resumed(grid, cases, [curve.uncut for curve in early], step)
        else:
            hazards = self._hazards(grid, copulas, factors=factors)
        return [
            HazardCurve(replace(self, copula=copula), own, hazard)
            for copula, own, hazard in zip(
                copulas, scaled_grids(grid, factors), hazards, strict=True
            )
        ]

    def reusing(self, tested: Sequence[HazardCurve]) -> list[Curve] | None:
        if not self.drifts:
            return None
        return [
            HazardCurve(replace(self, copula=each.method.copula), each.grid, each.uncut)  # type: ignore[attr-defined]
            for each in tested
        ]

    def _hazards(
        self, grid: Grid, copulas: Sequence[Copula | None], **options: Any
    ) -> list[Hazard]:
        sums = dependent.weighted_sums(self.driven(grid), copulas, drifts=self.drifts, **options)
        return [each.hazard() for each in sums]

    def _resumed(
        self, grid: Grid, cases: Sequence[Case], early: list[Hazard], step: int
    ) -> list[Hazard]:
        """The `early` hazards before `step`. Few patients stay longer, so the rest is cheap."""
        copulas, factors = zip(*cases, strict=True)
        resumed = Resumed(step, [(each.jump - each.drift)[:step].sum() for each in early])
        late = self._hazards(grid, copulas, factors=factors, resumed=resumed)
        return [
            Hazard(
                np.append(a.jump[:step], b.jump[step:]),
                np.append(a.drift[:step], b.drift[step:]),
                np.append(a.variance[:step], b.variance[step:]),
                a.stop if np.isnan(y) else b.stop,
            )
            for a, b, y in zip(early, late, resumed.y, strict=True)
        ]
