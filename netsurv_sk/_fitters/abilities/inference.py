"""A model's parameters, their errors, and its likelihood."""

from typing import Any

import numpy as np
import pandas as pd
from lifelines.statistics import StatisticalResult
from scipy.special import chdtrc, ndtr

from netsurv_sk._core.arrays import Floats
from netsurv_sk._curves.uncertainty.intervals import Interval, limits_on
from netsurv_sk._fitters.fitted import Ability
from netsurv_sk._fitters.frames import summary_frame
from netsurv_sk._methods.model_checks import ChiSquared, against, nested


class Inference(Ability):
    summary: Any
    _options: dict[str, Any]  # as they were fitted

    def _reported(self) -> tuple[pd.Index, Floats, Floats]:
        """The parameters as users read them: names, values, and Jacobian in those fitted."""
        raise NotImplementedError

    @property
    def params_(self) -> pd.Series:
        """The estimated parameters."""
        index, values, _ = self._reported()
        return pd.Series(values, index, name="coef")

    @property
    def variance_matrix_(self) -> pd.DataFrame:
        """Their covariance: from the observed information, or the sandwich if it is robust."""
        index, _, jacobian = self._reported()
        own = self._curve.fit.covariance[: len(index), : len(index)]
        return pd.DataFrame(jacobian @ own @ jacobian.T, index, index)

    @property
    def standard_errors_(self) -> pd.Series:
        """Their standard errors; NaN for one that the lasso holds at 0."""
        index, values, jacobian = self._reported()
        return pd.Series(self._errors(values, jacobian), index, name="se")

    def _errors(self, values: Floats, jacobian: Floats) -> Floats:
        errors = np.sqrt(self._curve.variance(jacobian))
        return np.where((errors == 0) & (values == 0), np.nan, errors)

    @property
    def log_likelihood_(self) -> float:
        """With its population terms, and densities per year, so that it compares across copulas.

        It is NaN if the search found no maximum, so that no criterion prefers such a fit.
        """
        return self._curve.fit.log_likelihood if self.converged_ else np.nan

    @property
    def excess_log_likelihood_(self) -> float:
        """`log_likelihood_` without its term -Σ Λ_P, as Stata prints it."""
        cohort = self._curve.cohort
        return self.log_likelihood_ + float(
            cohort.weight @ (cohort.cumulative_hazard_at_exit - cohort.cumulative_hazard_at_entry)
        )

    @property
    def AIC_(self) -> float:
        """Akaike's information criterion, counting every parameter that is not held at 0.

        A smooth or a random effect counts for its effective degrees of freedom.
        """
        return 2 * float(self._curve.fit.freedom.sum()) - 2 * self.log_likelihood_

    @property
    def BIC_(self) -> float:
        """The Bayesian information criterion, with the number of patients as the sample size."""
        size = float(np.log(self._curve.cohort.size) * self._curve.fit.freedom.sum())
        return size - 2 * self.log_likelihood_

    @property
    def converged_(self) -> bool:
        """Whether the search reached a maximum."""
        return self._curve.fit.converged

    @property
    def rate_factor_(self) -> pd.DataFrame:
        """The factor on the population's rates, as one row of estimates; exact if it was fixed."""
        fit = self._curve.fit
        variance = fit.covariance[-1, -1] if fit.task.learns_factor else 0.0
        return factor_frame(self._study.rules.rate_factor, variance, self._study.interval)

    def _factor_in_words(self) -> dict[str, str]:
        factor, _, lower, upper = self.rate_factor_.iloc[0]
        limits = f" ({lower:.3g}, {upper:.3g})" * self._curve.fit.task.learns_factor
        return {"rate factor": f"{factor:.3g}{limits}"} if limits or factor != 1 else {}

    def print_summary(self, decimals: int = 2) -> None:
        """Print the fit and its `summary`."""
        cohort, fit = self._curve.cohort, self._curve.fit
        facts = {
            "model": " ".join(repr(type(self)(**self._options)).split()),
            "patients": f"{cohort.size:,.10g}",
            "deaths": f"{cohort.frequency_weight @ cohort.event:,.10g}",
            "log-likelihood": f"{self.log_likelihood_:.{decimals}f}",
            "AIC": f"{self.AIC_:.{decimals}f}",
            "converged": self.converged_,
        } | ({"variance": "robust"} if fit.task.sandwich else {})
        facts |= self._factor_in_words()
        print(*(f"{name:>14} = {fact}" for name, fact in facts.items()), sep="\n")
        print(*(f"Warning: {problem}" for problem in fit.problems + fit.cautions), sep="\n")
        print(self.summary.to_string(float_format=f"{{:.{decimals}f}}".format))

    def _wald_columns(
        self, coef: Floats, error: Floats, bounds: Any, null: Floats
    ) -> dict[str, Floats]:
        """lifelines' columns."""
        level, z = self._study.level, (coef - null) / error
        p = 2 * ndtr(-np.abs(z))
        columns = {"coef": coef, "se(coef)": error}
        columns |= {f"coef lower {level}": bounds[0], f"coef upper {level}": bounds[1]}
        with np.errstate(divide="ignore"):
            return columns | {"cmp to": null, "z": z, "p": p, "-log2(p)": -np.log2(p)}

    def log_likelihood_ratio_test(self, other: Any) -> StatisticalResult:
        """Test the smaller of this model and `other`, fitted to the same rows, against the larger.

        Models that are not nested are refused.
        """
        if not isinstance(other, Inference):
            raise TypeError(f"`other` must be another fitted excess hazard model, not {other!r}.")
        return model_test(against(*nested(self._curve.fit, other._curve.fit)))


def factor_frame(factor: float, log_variance: float, interval: Interval) -> pd.DataFrame:
    value, variance = np.array([[factor], [factor**2 * log_variance]])
    table = summary_frame(
        value, value, np.sqrt(variance), limits_on(value, variance, "log", interval)
    )
    return table.set_axis(["rate_factor"])


def model_test(*tests: ChiSquared, names: list[str] | None = None) -> StatisticalResult:
    """lifelines' result, of one test or of several `names`."""
    statistic, degrees = np.array([test[1:] for test in tests]).T
    p = np.where(degrees > 0, chdtrc(degrees, statistic), 1)  # the lasso may leave nothing to test
    values = p, statistic, degrees if (degrees % 1).any() else degrees.astype(int)
    p, statistic, degrees = (each.item() if names is None else each for each in values)
    about = {"degrees_freedom": degrees, "null_distribution": "chi squared"}
    return StatisticalResult(p, statistic, names, test_name=tests[0].name, **about)
