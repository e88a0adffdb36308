"""Net survival when the disease and other causes of death depend on each other."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral
from typing import Any

from netsurv_sk._cohort import Cohort
from netsurv_sk._copulas.base import Copula, check_copula
from netsurv_sk._core.arrays import Floats, Ints
from netsurv_sk._core.errors import InputError, choose
from netsurv_sk._estimators.bootstrap import BootstrapCurve
from netsurv_sk._estimators.curve import Curve
from netsurv_sk._estimators.hazard_curve import HazardCurve
from netsurv_sk._estimators.nonparametric import NonParametricFitter
from netsurv_sk._kernels import dependent
from netsurv_sk._kernels.grid import Grid
from netsurv_sk._kernels.weighted import Hazard
from netsurv_sk._rates.transformer import RateTableLike


class CopulaFitter(NonParametricFitter):
    """A non-parametric fitter that solves the generalised equation."""

    _drifts = True  # whether the equation has a population term

    def __init__(
        self,
        rate_table: RateTableLike = None,
        alpha: float = 0.05,
        label: str | None = None,
        *,
        copula: Copula | None = None,
        ci_method: str = "log",
        form: str = "product-limit",
        variance: str = "plug-in",
        n_bootstrap: int = 200,
        random_state: Any = None,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> None:
        super().__init__(rate_table, alpha, label, ci_method=ci_method, form=form)
        self.copula = copula
        self.variance = variance
        self.n_bootstrap = n_bootstrap
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.progress = progress

    def _check(self, cohort: Cohort) -> None:
        check_copula(self.copula)
        choose(self.variance, "variance", ("plug-in", "bootstrap"))
        if not (isinstance(self.n_bootstrap, Integral) and self.n_bootstrap >= 2):
            raise InputError(
                f"n_bootstrap must be a whole number from 2, not {self.n_bootstrap!r}."
            )
        super()._check(cohort)

    def _knots(self, cohort: Cohort) -> Floats:
        return dependent.fine_knots(cohort)

    def _hazards(self, grid: Grid, copulas: Sequence[Copula | None]) -> list[Hazard]:
        sums = dependent.weighted_sums(self._driven(grid), copulas, drifts=self._drifts)
        return [each.hazard() for each in sums]

    def _driven(self, grid: Grid) -> Grid:
        """The grid whose deaths move the estimate."""
        return grid

    def _hazard(self, grid: Grid) -> Hazard:
        return self._hazards(grid, [self.copula])[0]

    def _effective_size(self, grid: Grid, steps: Ints) -> Floats:
        return dependent.dependent_effective_size(
            self._driven(grid), steps, self.copula, self._drifts
        )

    def _disease_share(self, grid: Grid) -> tuple[Floats, Floats]:
        return dependent.disease_share(self._driven(grid), self.copula, self._drifts)

    def _estimate(self, cohort: Cohort, times: Floats) -> Curve:
        return self._sweep(cohort, times, [self.copula])[0]

    def _sweep(self, cohort: Cohort, times: Floats, copulas: Sequence[Any]) -> list[Curve]:
        grid = self._grid(cohort, times)
        curves = [
            HazardCurve(self._with_copula(copula), grid, hazard)
            for copula, hazard in zip(copulas, self._hazards(grid, copulas), strict=True)
        ]
        if self.variance == "plug-in":
            return list(curves)
        options = self.n_bootstrap, self.random_state, self.n_jobs, self.progress
        return [BootstrapCurve(curve, *options) for curve in curves]


class CopulaPoharPerme(CopulaFitter):
    """The generalised Pohar Perme estimator: net survival under an assumed copula.

    The data cannot tell which copula holds, so see how the result moves with τ in
    `sensitivity_analysis`. At τ = 0 this is `PoharPermeFitter`. Where the equation cannot go on,
    the curve ends with a warning that gives the time and the reason.

    Parameters
    ----------
    rate_table, alpha, label, ci_method, form
        As in `PoharPermeFitter`.
    copula : Copula, optional
        Joins net survival and population survival. By default, independence.
    variance : {"plug-in", "bootstrap"}, default "plug-in"
        The plug-in variance treats the weights as known; the bootstrap resamples patients.
    n_bootstrap : int, default 200
        The number of resamples.
    random_state : int or numpy.random.Generator, optional
        The bootstrap's seed. Results do not depend on `n_jobs`.
    n_jobs : int, optional
        How many joblib workers share the resamples.
    progress : bool, default True
        Show a progress bar when the bootstrap takes more than a moment.

    References
    ----------
    Laverny (2025). Non-parametric estimation of net survival under dependence assumptions.

    Examples
    --------
    >>> from netsurv_sk import Frank
    >>> from netsurv_sk.datasets import load_colrec
    >>> df = load_colrec()
    >>> fitter = CopulaPoharPerme("slopop", copula=Frank(tau=0.3))
    >>> round(fitter.fit(df["time"], df["status"], df, timeline=[5]).predict(5), 3)
    0.391
    """

    _default_label = "copula_PP_estimate"
