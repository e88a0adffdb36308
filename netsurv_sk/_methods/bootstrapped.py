"""An estimator under a copula, with variances from the non-parametric bootstrap of patients."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from netsurv_sk._cohort import Cohort
from netsurv_sk._copulas.base import Copula
from netsurv_sk._core.arrays import Floats
from netsurv_sk._core.parallel import parallel_map
from netsurv_sk._curves.curve import Curve
from netsurv_sk._curves.nonparametric.hazard import HazardCurve
from netsurv_sk._curves.uncertainty.bootstrap import BootstrapCurve
from netsurv_sk._kernels.grid import Grid
from netsurv_sk._methods.generalised import Generalised
from netsurv_sk._methods.method import Method

MOST_TIMES = 20_000  # resampled curves are kept at no more times than this


@dataclass(frozen=True, kw_only=True)
class Bootstrapped(Method):
    """The `inner` estimator under `copula`, with the variances of `n` resamples.

    The copula is a field of its own, so that a sweep can replace it.
    """

    inner: Generalised
    copula: Copula | None = None
    n: int
    random_state: Any  # whatever `numpy.random.default_rng` takes
    n_jobs: int | None
    progress: bool

    def curve(self, cohort: Cohort, times: Floats) -> Curve:
        method = replace(self.inner, copula=self.copula)
        curve = method.curve(cohort, times)
        stride = 1 + len(curve.times) // MOST_TIMES
        # Each resample has a seed of its own, so the result does not depend on the workers.
        seeds = np.random.default_rng(self.random_state).integers(2**63, size=self.n)
        tasks = ((method, cohort, curve.times, stride, seed) for seed in seeds)
        title = "Bootstrap" if self.progress else None
        results = parallel_map(_resample, tasks, self.n, self.n_jobs, title)
        survivals, failures = zip(*results, strict=True)
        return BootstrapCurve(curve, curve.times[::stride], np.array(survivals), np.array(failures))

    def up_to(self, cohort: Cohort, horizon: float) -> Cohort:
        return self.inner.up_to(cohort, horizon)


def _resample(
    method: Generalised, cohort: Cohort, times: Floats, stride: int, seed: int
) -> tuple[Floats, float]:
    """Return one resample's survival at every `stride`-th of `times`, and when it failed.

    A curve that ends early is held at its last value. The second result is its last time if the
    estimator's equation for Λ_E could not be solved further, and otherwise infinite.
    """
    size = cohort.size
    n_draws = max(round(size), 1)  # frequency weights may be fractions
    counts = np.random.default_rng(seed).multinomial(n_draws, cohort.patients / size)
    if cohort.patient is not None:  # a patient is drawn with all their rows
        counts = np.bincount(cohort.patient, counts)[cohort.patient]
    resample = replace(cohort, frequency_weight=counts * (size / n_draws)).observed()

    grid = Grid(resample, times)
    curve = HazardCurve(method, grid, method.hazard(grid))
    survival = curve.on_grid.survival
    known = np.isfinite(survival)
    last_value = np.append(1.0, survival[known])[-1]
    failed_at = curve.end if curve.hazard.failure else np.inf
    return np.where(known, survival, last_value)[::stride], failed_at
