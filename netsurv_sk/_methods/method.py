"""What fitters, survival tables, sweeps and standardisation ask of a statistical method.

- A `Case` is a copula and a factor on the population's rates. A sweep fits several.
- A `Grid` holds the times between which the risk set does not change. Step k ends at its time k.
- A step's increment of the cumulative excess hazard Λ_E is the jump, from the deaths at its end,
  less the population term, from the population's hazard over it.
- The influence is an estimate's derivative in each row's weight. It gives the robust variance.
- A batch is several small cohorts, padded to one length and estimated in one pass.

Times are in the cohort's own unit.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, ClassVar, Protocol

import numpy as np

from netsurv_sk._cohort import Cohort
from netsurv_sk._copulas.base import Copula
from netsurv_sk._core.arrays import Floats, Ints
from netsurv_sk._core.errors import InputError, returning_errors
from netsurv_sk._core.threads import CHUNK, allow_other_threads, thread_map
from netsurv_sk._curves.curve import Curve
from netsurv_sk._curves.nonparametric.batch import CurveBatch
from netsurv_sk._curves.nonparametric.hazard import HazardCurve
from netsurv_sk._curves.reliability.divergence import ends_rising
from netsurv_sk._kernels.copula.cases import Case
from netsurv_sk._kernels.grid import Grid, with_snapped_times
from netsurv_sk._kernels.independent.weighted import Hazard, effective_size, expected_hazard

BATCH_SIZE = 2**16  # the most rows in a batch, counting its padding
ADDED_STEPS = 500  # the steps that a method may add to a curve's event times, counted as rows


class Method(Protocol):
    """An immutable way from a cohort to a curve. It changes nothing, and issues no warnings.

    Only `curve` must be written. The other members have defaults, which a method overrides to be
    faster or to take a copula.
    """

    @property
    def copula(self) -> Copula | None:
        """The assumed dependence; None if the method cannot take one."""
        return None

    @property
    def robust(self) -> bool:
        """Whether its variance comes from the influence, whatever the cohort."""
        return False

    @property
    def supports_batches(self) -> bool:
        """Whether its formulas also hold for a batch of cohorts, with steps along the last axis."""
        return False

    def curve(self, cohort: Cohort, times: Floats) -> Curve:
        """Return the estimate, prepared to be read at `times`."""

    def curves_for_groups(
        self, cohorts: Sequence[Cohort], times: Floats
    ) -> list[Curve | ValueError]:
        """Return each cohort's curve as `curves_up_to` gives it, or the error in its data."""
        return thread_map(
            returning_errors(lambda cohort: curves_up_to(self, cohort, times)[0]), cohorts
        )

    def curves_for_cases(
        self, cohort: Cohort, times: Floats, cases: Sequence[Case], early: Sequence[Any] = ()
    ) -> list[Curve]:
        """Return the estimate under each of the `cases`.

        `early` may hold the same curves for the cohort `up_to` the last of the `times`, which a
        method is free to continue.
        """
        scaled = {factor: cohort.scaled(factor) for factor in {case.factor for case in cases}}
        return [
            replace(self, copula=copula).curve(scaled[factor], times)  # type: ignore[type-var]
            for copula, factor in cases
        ]

    def curves_from_test(self, tested: Sequence[HazardCurve]) -> list[Curve] | None:
        """Return its `curves_for_cases` from those that a log-rank test has solved, if they serve.

        A sweep over τ by group both tests and tabulates the groups. Solving each group once for
        the two saves 30% of its time. None means that this method's curves are other ones.
        """
        return None

    def up_to(self, cohort: Cohort, horizon: float) -> Cohort:
        """Return as little of the cohort as gives the same estimate up to `horizon`."""
        return cohort

    def strata(self, cohort: Cohort) -> Ints | None:
        """Return the codes by which to stratify a test, so that it compares what this estimates."""
        return None


@dataclass(frozen=True)
class HazardMethod(Method):
    """A non-parametric method, which is defined by its `hazard`.

    `form` is "product-limit" or "exponential", as `HazardCurve` describes.
    """

    form: str = "product-limit"
    supports_batches: ClassVar[bool] = True

    def hazard(self, grid: Grid) -> Hazard:
        """Return the excess hazard in each step of `grid`."""
        raise NotImplementedError

    def grid_times(self, cohort: Cohort) -> Floats:
        """Return the times that `hazard` needs on its grid."""
        return cohort.event_times

    def effective_size(self, grid: Grid, steps: Ints, y: Floats) -> Floats:
        """Return Kish's (Σ w)² / Σ w² of those at risk at `steps`. `y` is Λ_E before each jump."""
        return effective_size(grid, steps, power=0)  # w = exp(power · Λ_Pi)

    def population_term_until(self, grid: Grid, step: int, time: float, y: float) -> float:
        """Return the population term of `step` up to a `time` in it. Λ_E is `y` at its start."""
        finer = Grid(grid.cohort, np.insert(grid.times, step, time))
        return self.hazard(finer).population_term[step]

    def death_weight(self, u: Floats, v: Floats) -> Floats:
        """Return the weight of a death, where net survival is `u` and population survival `v`."""
        return np.ones(len(v))

    def expected_hazard(self, grid: Grid) -> Floats:
        """Return the population's hazard in each step; by default, the mean of those at risk."""
        return expected_hazard(grid)

    def disease_share(self, grid: Grid) -> tuple[Floats, Floats]:
        """Return the factors from the net hazard to the crude: at each jump, and over each step."""
        return np.ones(len(grid)), np.ones(len(grid))

    def grid(self, cohort: Cohort, times: Floats) -> Grid:
        """Return the method's grid for `cohort`, with `times` added."""
        return Grid(cohort, with_snapped_times(self.grid_times(cohort), times))

    def curve(self, cohort: Cohort, times: Floats) -> Curve:
        grid = self.grid(cohort, times)
        return HazardCurve(self, grid, self.hazard(grid))

    def up_to(self, cohort: Cohort, horizon: float) -> Cohort:
        return cohort.censored_at(horizon)

    def curves_for_groups(
        self, cohorts: Sequence[Cohort], times: Floats
    ) -> list[Curve | ValueError]:
        """Estimate the small cohorts in batches, and the others one by one."""
        curves: dict[int, Curve | ValueError] = {}
        if self.supports_batches:
            curves.update(self._batched_up_to(cohorts, times))
        rest = [k for k in range(len(cohorts)) if k not in curves]
        separate = super().curves_for_groups([cohorts[k] for k in rest], times)
        curves.update(zip(rest, separate, strict=True))
        return [curves[k] for k in range(len(cohorts))]

    def _batched_up_to(self, cohorts: Sequence[Cohort], times: Floats) -> dict[int, Curve]:
        """Do as `curves_up_to` for the cohorts that fit into a batch, keyed by their positions."""
        horizon = times.max()
        curves = self._in_batches(dict(enumerate(cohorts)), times, horizon)
        undecided = {
            k: cohorts[k]
            for k, curve in curves.items()
            if ends_rising(curve) and cohorts[k].time.max() > curve.times[-1]
        }
        for k, whole in self._in_batches(undecided, times, np.inf).items():
            if min(whole.end, curves[k].end) < horizon:  # otherwise later follow-up adds nothing
                curves[k] = whole
        return curves

    def _in_batches(
        self, cohorts: Mapping[int, Cohort], times: Floats, horizon: float
    ) -> dict[int, Curve]:
        """Return the curves up to `horizon` of those `cohorts` that fit into a batch."""

        def estimate(keys: list[int]) -> list[Curve]:
            with allow_other_threads():
                rows = Cohort.batch([cohorts[k] for k in keys])
                if horizon < rows.time.max():
                    rows = rows.censored_at(horizon)
                batch = CurveBatch(self, self.grid(rows, times))
            return batch.curves(times)

        batches = list(_form_batches(cohorts, times.max()))
        curves: dict[int, Curve] = {}
        for keys, estimated in zip(batches, thread_map(estimate, batches), strict=True):
            curves.update(zip(keys, estimated, strict=True))
        return curves


def _form_batches(cohorts: Mapping[int, Cohort], horizon: float) -> Iterator[list[int]]:
    """Yield the keys of each batch, leaving out large cohorts and those empty by `horizon`.

    Cohorts of similar size go together, since each is padded to the largest. Those of one batch
    must agree in whether they have late entry, and in their period.
    """
    compatible = defaultdict(list)
    for k, cohort in sorted(cohorts.items(), key=lambda item: -len(item[1])):
        if len(cohort) <= CHUNK and cohort.entered_by(horizon).any():
            compatible[cohort.entry is None, cohort.opens].append(k)
    for keys in compatible.values():
        while keys:
            count = BATCH_SIZE // (len(cohorts[keys[0]]) + ADDED_STEPS)
            yield keys[:count]
            del keys[:count]


def curves_up_to(
    method: Method,
    cohort: Cohort,
    times: Floats,
    cases: Sequence[Case] = (),
    tested: Sequence[HazardCurve] = (),
) -> list[Curve]:
    """Return the curve, or one for each of the `cases`, from as little follow-up as `times` need.

    A curve that is rising at the last of the times is fitted again in full, since only later
    follow-up can tell whether it has begun to diverge. `tested` may hold a log-rank test's curves
    for the same cohort and cases.
    """

    def fit(rows: Cohort, own_cases: Sequence[Case], early: Sequence[Curve] = ()) -> list[Curve]:
        if own_cases:
            return method.curves_for_cases(rows, times, own_cases, early)
        return [method.curve(rows, times)]

    part = method.up_to(cohort, times.max())
    if not len(part):
        raise InputError(f"Nobody is at risk by time {times.max():g}.")
    curves = None
    # A test's grid runs to the last exit of all its groups, which must be this group's too.
    if tested and tested[0].times[-1] == part.time.max():
        curves = method.curves_from_test(tested)
    if curves is None:
        curves = fit(part, cases)

    rising = [ends_rising(curve) for curve in curves]
    if part is cohort or not any(rising):
        return curves
    whole = iter(fit(cohort, list(compress(cases, rising)), list(compress(curves, rising))))
    return [next(whole) if again else curve for curve, again in zip(curves, rising, strict=True)]


def case_mix(cohort: Cohort) -> Floats:
    """Return the rows' weights in the mix of patients at diagnosis, with each patient once.

    In a period analysis only those diagnosed in the period count, since the earlier patients who
    survive into it are healthier.
    """
    weight = cohort.weight if cohort.patient is None else cohort.weight * cohort.is_first_row
    # `opens` is the period's first day, and `day` is that of diagnosis.
    return weight if cohort.opens is None else weight * (cohort.population.day > cohort.opens - 1)
