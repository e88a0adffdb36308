"""A generalised estimator, with the variances of its resamples."""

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
    inner: Generalised
    copula: Copula | None = None
    n: int
    random_state: Any
    n_jobs: int | None
    progress: bool

    def curve(self, cohort: Cohort, times: Floats) -> Curve:
        method = replace(self.inner, copula=self.copula)
        curve, title = method.curve(cohort, times), "Bootstrap" if self.progress else None
        stride = 1 + len(curve.times) // MOST_TIMES
        seeds = np.random.default_rng(self.random_state).integers(2**63, size=self.n)
        tasks = ((method, cohort, curve.times, stride, seed) for seed in seeds)
        survivals, stops = zip(
            *parallel_map(_resample, tasks, self.n, self.n_jobs, title), strict=True
        )
        return BootstrapCurve(curve, curve.times[::stride], np.array(survivals), np.array(stops))

    def up_to(self, cohort: Cohort, horizon: float) -> Cohort:
        return self.inner.up_to(cohort, horizon)


def _resample(
    method: Generalised, cohort: Cohort, times: Floats, stride: int, seed: int
) -> tuple[Floats, float]:
    """One resample's survival, held at its last value, and when the equation failed if it did."""
    total = cohort.size
    draws = max(round(total), 1)
    count = np.random.default_rng(seed).multinomial(draws, cohort.patients / total)
    if cohort.patient is not None:  # who is drawn with all their rows
        count = np.bincount(cohort.patient, count)[cohort.patient]
    grid = Grid(replace(cohort, frequency_weight=count * (total / draws)).observed(), times)
    curve = HazardCurve(method, grid, method.hazard(grid))
    survival = curve.on_grid.survival
    known = np.isfinite(survival)
    held = np.where(known, survival, np.append(1.0, survival[known])[-1])
    return held[::stride], curve.end if curve.hazard.stop else np.inf
