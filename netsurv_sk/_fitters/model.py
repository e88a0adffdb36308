"""What the two parametric fitters share."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from netsurv_sk._columns.checks import reject
from netsurv_sk._copulas.base import Copula
from netsurv_sk._core.arrays import Floats
from netsurv_sk._fitters.study import Study
from netsurv_sk._fitters.survival import SurvivalFitter
from netsurv_sk._intake.cohort import Patients
from netsurv_sk._plots.axes import Axes
from netsurv_sk._rates.transformer import RateTableLike


class ModelFitter(SurvivalFitter):
    """A fitter by maximum likelihood."""

    copula: Copula | None
    _fitted: Any  # a ModelCurve, or the regression's kind of it

    def _read(self, patients: Patients, rate_table: RateTableLike = None) -> Study:
        study = super()._read(patients)
        if not self._takes_time_zero():
            cohort = study.cohort
            reject(
                cohort.event & (cohort.time == 0) & (cohort.count > 0),
                patients["durations"],
                "is 0 for a death, where this model's hazard is 0 or infinite,",
                "Give those deaths half a day, or use a model with a finite hazard at 0.",
            )
        return replace(study, options=copy.deepcopy(self.get_params(deep=False)))

    def _takes_time_zero(self) -> bool:
        raise NotImplementedError

    def _reported(self) -> tuple[pd.Series, Floats]:
        """The parameters as users read them, and their Jacobian in those that were fitted."""
        raise NotImplementedError

    def _default_timeline(self) -> Floats:
        return self._cohort.time.max() * np.linspace(0, 1, 101) ** 2

    def _plot_times(self) -> pd.Index:
        return pd.Index(self.timeline)

    def _plot(self, measure: str, options: dict[str, Any]) -> Axes:
        return super()._plot(measure, {"drawstyle": "default"} | options)

    @property
    def params_(self) -> pd.Series:
        """The estimated parameters."""
        return self._reported()[0]

    @property
    def variance_matrix_(self) -> pd.DataFrame:
        """Their covariance, from the observed information."""
        params, jacobian = self._reported()
        matrix = jacobian @ self._fitted.fit.covariance @ jacobian.T
        return pd.DataFrame(matrix, params.index, params.index)

    @property
    def standard_errors_(self) -> pd.Series:
        """Their standard errors."""
        matrix = self.variance_matrix_
        return pd.Series(np.sqrt(np.diag(matrix)), matrix.index, name="se")

    @property
    def log_likelihood_(self) -> float:
        """With its population terms, and densities per year, so that it compares across copulas."""
        return float(self._fitted.fit.log_likelihood)

    @property
    def AIC_(self) -> float:
        """Akaike's information criterion, counting every fitted parameter."""
        return 2 * len(self._fitted.fit.params) - 2 * self.log_likelihood_

    @property
    def converged_(self) -> bool:
        """Whether the search reached a maximum."""
        return self._fitted.fit.converged

    def print_summary(self, decimals: int = 2) -> None:
        """Print the fit and its `summary`."""
        cohort = self._cohort
        facts = {
            "model": " ".join(repr(type(self)(**self._study.options or {})).split()),
            "patients": f"{cohort.count.sum():,g}",
            "deaths": f"{cohort.count @ cohort.event:,g}",
            "log-likelihood": f"{self.log_likelihood_:.{decimals}f}",
            "AIC": f"{self.AIC_:.{decimals}f}",
            "converged": self.converged_,
        }
        print(*(f"{name:>14} = {fact}" for name, fact in facts.items()), sep="\n")
        print(*(f"Warning: {problem}" for problem in self._fitted.fit.problems), sep="\n")
        print(self.summary.to_string(float_format=f"{{:.{decimals}f}}".format))

    def _wald_table(self, limits: tuple[Any, Any], null: Any) -> pd.DataFrame:
        """lifelines' columns."""
        coef, error, level = self.params_, self.standard_errors_, self._percent()
        z = (coef - null) / error
        p = 2 * ndtr(-z.abs())
        columns = {"coef": coef, "se(coef)": error}
        columns |= {f"coef lower {level}": limits[0], f"coef upper {level}": limits[1]}
        with np.errstate(divide="ignore"):
            return pd.DataFrame(columns | {"cmp to": null, "z": z, "p": p, "-log2(p)": -np.log2(p)})

    def _percent(self) -> str:
        return f"{100 * (1 - self._alpha):g}%"
