"""What fitters, tabulations, sweeps and standardisation ask of a method."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, ClassVar, Protocol

import numpy as np

from netsurv_sk._cohort import Cohort
from netsurv_sk._copulas.base import Copula
from netsurv_sk._core.arrays import Floats, Ints
from netsurv_sk._core.errors import InputError, attempted
from netsurv_sk._core.threads import thread_map
from netsurv_sk._curves.curve import Curve
from netsurv_sk._curves.nonparametric.hazard import HazardCurve
from netsurv_sk._curves.reliability.runaway import is_climbing
from netsurv_sk._kernels.copula.cases import Case
from netsurv_sk._kernels.grid import Grid, holding
from netsurv_sk._kernels.independent.weighted import Hazard, effective_size, expected_hazard
from netsurv_sk._methods.stacks import in_stacks


class Method(Protocol):
    """A frozen way from a cohort to a curve. It changes nothing and warns of nothing."""

    @property
    def copula(self) -> Copula | None:
        """The assumed dependence; None if the method cannot take one."""
        return None

    @property
    def robust(self) -> bool:
        """Whether its variance comes from the influence, whatever the cohort."""
        return False

    @property
    def stacks(self) -> bool:
        """Whether its formulas hold for a stack of cohorts."""
        return False

    def curve(self, cohort: Cohort, times: Floats) -> Curve:
        """The estimate, ready at `times`."""

    def tabulated(self, cohorts: Sequence[Cohort], times: Floats) -> list[Curve | ValueError]:
        """Each cohort's curve, as `curves_up_to` gives it, or else what is wrong with its data."""
        return thread_map(attempted(lambda cohort: curves_up_to(self, cohort, times)[0]), cohorts)

    def under(
        self, cohort: Cohort, times: Floats, cases: Sequence[Case], early: Sequence[Any] = ()
    ) -> list[Curve]:
        """The estimate in each of the `cases`.

        It may go on from `early`, the same curves of the cohort `up_to` the last of the `times`.
        """
        scaled = {factor: cohort.scaled(factor) for factor in {case.factor for case in cases}}
        return [
            replace(self, copula=copula).curve(scaled[factor], times)  # type: ignore[type-var]
            for copula, factor in cases
        ]

    def reusing(self, tested: Sequence[HazardCurve]) -> list[Curve] | None:
        """Its curves `under` the cases, if those are what a log-rank test has solved already."""
        return None

    def up_to(self, cohort: Cohort, horizon: float) -> Cohort:
        """As little of the cohort as gives the same estimate up to `horizon`."""
        return cohort

    def strata(self, cohort: Cohort) -> Ints | None:
        """What a test between groups must be stratified by, to compare what this estimates."""
        return None


@dataclass(frozen=True)
class HazardMethod(Method):
    """A non-parametric method, defined by its `hazard`."""

    form: str = "product-limit"
    stacks: ClassVar[bool] = True

    def hazard(self, grid: Grid) -> Hazard:
        """The excess hazard in each step of `grid`."""
        raise NotImplementedError

    def knots(self, cohort: Cohort) -> Floats:
        """The times that `hazard` needs on its grid."""
        return cohort.event_times

    def effective_size(self, grid: Grid, steps: Ints, y: Floats) -> Floats:
        """Kish's size of the method's weights at `steps`. Λ_E is `y` before each step's jump."""
        return effective_size(grid, steps, power=0)

    def drift_until(self, grid: Grid, step: int, time: float, y: float) -> float:
        """The population term from the start of `step`, where Λ_E is `y`, to a `time` within it."""
        finer = Grid(grid.cohort, np.insert(grid.times, step, time))
        return self.hazard(finer).drift[step]

    def weigh(self, u: Floats, v: Floats) -> Floats:
        """The weight of a death, where net survival is `u` and the population's is `v`."""
        return np.ones(len(v))

    def expected_hazard(self, grid: Grid) -> Floats:
        """The population's hazard in each step; by default, among those at risk."""
        return expected_hazard(grid)

    def disease_share(self, grid: Grid) -> tuple[Floats, Floats]:
        """What turns the excess hazard into the crude one: at each jump, and over each step."""
        return np.ones(len(grid)), np.ones(len(grid))

    def curve(self, cohort: Cohort, times: Floats) -> Curve:
        grid = self.grid(cohort, times)
        return HazardCurve(self, grid, self.hazard(grid))

    def grid(self, cohort: Cohort, times: Floats) -> Grid:
        return Grid(cohort, holding(self.knots(cohort), times))

    def tabulated(self, cohorts: Sequence[Cohort], times: Floats) -> list[Curve | ValueError]:
        horizon, curves = times.max(), dict[int, Any]()
        if self.stacks:
            curves = in_stacks(self, dict(enumerate(cohorts)), times, horizon)
            unsure = [k for k, curve in curves.items() if is_climbing(curve)]
            longer = {k: cohorts[k] for k in unsure if cohorts[k].time.max() > curves[k].times[-1]}
            for k, whole in in_stacks(self, longer, times, np.inf).items():
                if min(whole.end, curves[k].end) < horizon:  # or else later follow-up adds nothing
                    curves[k] = whole
        rest = [k for k in range(len(cohorts)) if k not in curves]
        alone = super().tabulated([cohorts[k] for k in rest], times)
        curves.update(zip(rest, alone, strict=True))
        return [curves[k] for k in range(len(cohorts))]

    def up_to(self, cohort: Cohort, horizon: float) -> Cohort:
        return cohort.censored_at(horizon)


def curves_up_to(
    method: Method,
    cohort: Cohort,
    times: Floats,
    cases: Sequence[Case] = (),
    tested: Sequence[HazardCurve] = (),
) -> list[Curve]:
    """The curve, or one for each of the `cases`, from as little follow-up as `times` need.

    Only later follow-up can tell whether a curve that is climbing there has begun to run away.
    """

    def fit(part: Cohort, some: Sequence[Case], early: Sequence[Curve] = ()) -> list[Curve]:
        return method.under(part, times, some, early) if some else [method.curve(part, times)]

    part = method.up_to(cohort, times.max())
    if not len(part):
        raise InputError(f"Nobody is at risk by time {times.max():g}.")
    # A test's grid runs to the last exit of all groups, which must be this one's too.
    whole_grid = tested and tested[0].times[-1] == part.time.max()
    curves = (whole_grid and method.reusing(tested)) or fit(part, cases)
    climbing = list(map(is_climbing, curves))
    if part is cohort or not any(climbing):
        return curves
    whole = iter(fit(cohort, list(compress(cases, climbing)), list(compress(curves, climbing))))
    return [next(whole) if again else curve for curve, again in zip(curves, climbing, strict=True)]


def case_mix(cohort: Cohort) -> Floats:
    """The weights that show the mix at diagnosis: those who survive into a period are healthier."""
    weight = cohort.weight if cohort.patient is None else cohort.weight * cohort.earliest
    return weight if cohort.opens is None else weight * (cohort.population.day > cohort.opens - 1)
