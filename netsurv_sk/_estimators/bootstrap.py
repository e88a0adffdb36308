"""A curve whose variances come from resampling patients."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from netsurv_sk._cohort import Cohort
from netsurv_sk._core.arrays import Floats
from netsurv_sk._core.parallel import parallel_map
from netsurv_sk._core.units import ROUNDING
from netsurv_sk._estimators.curve import Curve, Estimate, Note
from netsurv_sk._estimators.hazard_curve import HazardCurve, Method
from netsurv_sk._kernels.grid import Grid
from netsurv_sk._kernels.weighted import ratio

MOST_TIMES = 20_000  # resampled curves are kept at no more times than this


class BootstrapCurve(Curve):
    """The estimates of `curve`, with the variances of its resamples."""

    def __init__(
        self, curve: HazardCurve, n: int, random_state: Any, n_jobs: int | None, progress: bool
    ) -> None:
        self.curve, self.times, self.end = curve, curve.times, curve.end
        self.cohort = curve.cohort
        stride = 1 + len(curve.times) // MOST_TIMES
        self._kept = curve.times[::stride]
        seeds = np.random.default_rng(random_state).integers(2**63, size=n)
        tasks = ((curve.method, curve.cohort, curve.times, stride, seed) for seed in seeds)
        results = parallel_map(_resample, tasks, n, n_jobs, "Bootstrap" if progress else None)
        self._resamples = np.array([survival for survival, _ in results])
        self._stops = np.array([stop for _, stop in results if stop < self.end])

    def at(self, times: Floats) -> Estimate:
        return self._with_variance(self.curve.at(times), self._resamples[:, self._place(times)])

    def conditional(self, times: Floats, given: float) -> Estimate:
        later, start = (
            self._resamples[:, self._place(times)],
            self._resamples[:, self._place(given)],
        )
        return self._with_variance(
            self.curve.conditional(times, given), ratio(later, start[:, None])
        )

    def restricted_mean(self, times: Floats) -> tuple[Floats, Floats]:
        area = self.curve.restricted_mean(times)[0]
        widths = np.diff(np.minimum(np.append(self._kept, np.inf)[:, None], times), axis=0)
        variance = (self._resamples @ widths).var(axis=0, ddof=1)
        return area, np.where(np.isnan(area), np.nan, variance)

    def effective_size(self, times: Floats) -> Floats:
        return self.curve.effective_size(times)

    def notes(self) -> list[Note]:
        if not len(self._stops):
            return self.curve.notes()
        text = (
            f"{len(self._stops)} of {len(self._resamples)} bootstrap curves end early, the first "
            f"after time {self._stops.min():g}. Each keeps its last value, so later intervals are "
            "approximate."
        )
        return [*self.curve.notes(), Note(self._stops.min(), text)]

    def _place(self, times: Any) -> Any:
        return np.searchsorted(self._kept, times * (1 + ROUNDING), side="right") - 1

    @staticmethod
    def _with_variance(estimate: Estimate, resamples: Floats) -> Estimate:
        variance = ratio(resamples.var(axis=0, ddof=1), estimate.survival**2)
        return estimate._replace(log_variance=variance)


def _resample(
    method: Method, cohort: Cohort, times: Floats, stride: int, seed: int
) -> tuple[Floats, float]:
    """One resample's survival, held at its last value, and when the equation failed if it did."""
    total = cohort.count.sum()
    draws = max(round(total), 1)
    count = np.random.default_rng(seed).multinomial(draws, cohort.count / total)
    grid = Grid(replace(cohort, count=count * (total / draws)).observed(), times)
    curve = HazardCurve(method, grid, method._hazard(grid))
    survival = curve.values.survival
    known = np.isfinite(survival)
    held = np.where(known, survival, np.append(1.0, survival[known])[-1])
    return held[::stride], curve.end if curve.hazard.stop else np.inf
