"""The base of the non-parametric fitters: each subclass supplies its excess hazard."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from netsurv_sk._cohort import Cohort
from netsurv_sk._core.arrays import Floats, Ints
from netsurv_sk._core.errors import choose
from netsurv_sk._estimators.curve import Curve
from netsurv_sk._estimators.hazard_curve import HazardCurve
from netsurv_sk._estimators.survival import SurvivalFitter
from netsurv_sk._kernels.grid import Grid, with_times
from netsurv_sk._kernels.search import snap
from netsurv_sk._kernels.weighted import Hazard, effective_size, expected_hazard
from netsurv_sk._rates.transformer import RateTableLike


class RiskSetFitter(SurvivalFitter):
    """A fitter whose curve rests on those at risk."""

    def effective_sample_size_at_times(self, times: Any, label: str | None = None) -> pd.Series:
        """(Σ w)² / Σ w² over those at risk, where w are the estimator's weights.

        It falls far below the number at risk when a few old patients carry the curve.
        """
        return self._series(times, label, self._fitted.effective_size)

    @property
    def effective_sample_size_(self) -> pd.DataFrame:
        """The effective sample size on the timeline."""
        return self._once("size", lambda: self._frame(self._fitted.effective_size(self.timeline)))


class NonParametricFitter(RiskSetFitter):
    """A fitter defined by `_hazard`."""

    def __init__(
        self,
        rate_table: RateTableLike = None,
        alpha: float = 0.05,
        label: str | None = None,
        *,
        ci_method: str = "log",
        form: str = "product-limit",
    ) -> None:
        self.rate_table = rate_table
        self.alpha = alpha
        self.label = label
        self.ci_method = ci_method
        self.form = form

    def _hazard(self, grid: Grid) -> Hazard:
        """The excess hazard in each step of `grid`."""
        raise NotImplementedError

    def _effective_size(self, grid: Grid, steps: Ints) -> Floats:
        return effective_size(grid, steps, power=0)

    def _expected_hazard(self, grid: Grid) -> Floats:
        """The population's hazard in each step; by default, among those at risk."""
        return expected_hazard(grid)

    def _disease_share(self, grid: Grid) -> tuple[Floats, Floats]:
        """What turns the excess hazard into the crude one: at each jump, and over each step."""
        return np.ones(len(grid)), np.ones(len(grid))

    def _up_to(self, cohort: Cohort, horizon: float) -> Cohort:
        return cohort.censored_at(horizon)

    def _knots(self, cohort: Cohort) -> Floats:
        """The times that `_hazard` needs on its grid."""
        return cohort.knots

    def _check(self, cohort: Cohort) -> None:
        choose(self.form, "form", ("product-limit", "exponential"))
        super()._check(cohort)

    def _grid(self, cohort: Cohort, times: Floats) -> Grid:
        knots = self._knots(cohort)
        return Grid(cohort, with_times(knots, snap(times, knots)))

    def _estimate(self, cohort: Cohort, times: Floats) -> Curve:
        grid = self._grid(cohort, times)
        return HazardCurve(self, grid, self._hazard(grid))
