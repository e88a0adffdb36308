"""Predictions for each patient, as scikit-learn and scikit-survival expect them.

scikit-survival scores predictions against deaths from any cause. So `predict_survival_function`
gives all-cause survival: C(S_E, S_P), for net survival S_E, the patient's population survival S_P
and the fitter's copula C.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from sklearn.utils.metadata_routing import UNUSED

from netsurv_sk._columns.checks import query_times
from netsurv_sk._columns.rows import as_frame
from netsurv_sk._columns.storage import from_other_library
from netsurv_sk._columns.types import FrameLike, Times
from netsurv_sk._copulas.base import Copula
from netsurv_sk._core.arrays import Floats
from netsurv_sk._core.errors import InputError
from netsurv_sk._core.threads import chunks
from netsurv_sk._fitters.fitted import Fitted, FittedStateMixin
from netsurv_sk._population.people import Population

# A risk score is the mean probability of death at this many evenly spaced times.
RISK_SCORE_TIMES = 32


@dataclass(frozen=True, eq=False)
class StepFunction:
    """A curve with the values `y` from the times `x`, called as scikit-survival calls its own."""

    x: Floats
    y: Floats
    start: float = 1.0  # the value before the first time

    @property
    def domain(self) -> tuple[float, float]:
        return 0.0, float(self.x[-1])

    def __call__(self, times: Times) -> Any:
        wanted = np.asarray(times, dtype=np.float64)
        if not ((wanted >= 0) & (wanted <= self.x[-1])).all():
            raise InputError(f"Times must lie within the fitted follow-up, 0 to {self.x[-1]:g}.")
        return np.append(self.start, self.y)[np.searchsorted(self.x, wanted, side="right")]


class PredictionsMixin(FittedStateMixin):
    """`predict` and the predictions of each patient's curve, for any fitted curve."""

    # This tells scikit-learn that these arguments of `predict` are not metadata to be routed.
    __metadata_request__predict: ClassVar = {"times": UNUSED, "interpolate": UNUSED}

    @property
    def unique_times_(self) -> Floats:
        """The distinct follow-up times up to the curve's end."""
        time = self._curve.cohort.time
        return np.unique(time[time <= self._curve.end])

    def predict(
        self,
        X: Times | FrameLike | None = None,
        interpolate: bool = False,
        *,
        times: Times | None = None,
    ) -> Any:
        """Net survival at given times, as in lifelines; or, for a 2-D `X`, a risk score.

        Parameters
        ----------
        X : float, array-like or DataFrame
            Times, or covariates.
        interpolate : bool
            Accepted for lifelines' sake; values are exact either way.
        times : float or array-like, optional
            lifelines' name for the first argument.

        Returns
        -------
        float, Series or ndarray
            For covariates, each patient's probability of death from any cause, averaged over
            the fitted follow-up: higher is worse, as scikit-survival's metrics expect.
        """
        if X is not None and times is not None:
            raise InputError("For survival by patient and time, use `predict_survival_function`.")
        given = from_other_library(X)
        names = [name for name in self._fitted.columns if isinstance(name, str)]
        is_one_patient = isinstance(given, pd.Series) and given.index.isin(names).any()
        if np.ndim(given) == 2 or is_one_patient:
            end = min(self._curve.end, self._curve.cohort.time.max())
            grid = np.linspace(0, end, RISK_SCORE_TIMES + 1)[1:]
            return 1 - self.predict_survival_function(given, True, times=grid).mean(axis=1)
        return self._predicted(times if given is None else given)

    def _predicted(self, times: Any) -> Any:
        """Return net survival: a Series for several times, and a float for one."""
        if np.ndim(times):
            return self._fitted.series(times, None, self._curve.values)
        return float(self._curve.values(self._fitted.checked_times(times))[0])

    def predict_net_survival(self, X: FrameLike, times: Times) -> pd.DataFrame:
        """Net survival of each patient (rows) at each of `times` (columns)."""
        frame, at = as_frame(X), query_times(times)
        survival = self._curve.each(self._fitted.design(frame), at)
        survival = np.broadcast_to(survival, (len(frame), len(at)))  # one row may stand for all
        return pd.DataFrame(survival, frame.index, pd.Index(at, name="time"), copy=True)

    def predict_survival_function(
        self, X: FrameLike, return_array: bool | Times = False, *, times: Times | None = None
    ) -> np.ndarray:
        """All-cause survival of each patient, as in scikit-survival.

        Parameters
        ----------
        X : DataFrame
            Covariates, as given to `fit`.
        return_array : bool, default False
            Return an array of patients by times, rather than one step function per patient.
            Anything but a boolean is taken as `times`, and gives the array.
        times : array-like, optional
            By default, `unique_times_`.

        Returns
        -------
        ndarray
        """
        if not isinstance(return_array, bool | np.bool_):  # lifelines has the times second
            if times is not None:
                raise InputError("Give the times once: as the second argument, or as `times`.")
            times = return_array
            return_array = True
        at = self.unique_times_ if times is None else query_times(times)
        if not return_array:
            at = np.unique(at)
        frame = as_frame(X)
        design, population = self._fitted.design(frame), self._study.place(frame)
        survival = all_cause_survival(self._fitted, design, population, at)
        if return_array:
            return survival
        return np.array([StepFunction(at, row) for row in survival], dtype=object)

    def predict_cumulative_hazard_function(
        self, X: FrameLike, return_array: bool | Times = False, *, times: Times | None = None
    ) -> np.ndarray:
        """Minus the logarithm of `predict_survival_function`: the all-cause cumulative hazard."""
        survival = self.predict_survival_function(X, return_array, times=times)
        with np.errstate(divide="ignore"):
            if survival.dtype != object:
                return -np.log(survival)
            return np.array([StepFunction(f.x, -np.log(f.y), 0.0) for f in survival], dtype=object)


def all_cause_survival(
    fitted: Fitted, design: Floats, population: Population, times: Floats, held_from: float = np.inf
) -> Floats:
    """Return C(S_E, S_P), by patient and time. After `held_from`, S_E keeps its value there."""
    survival = np.empty((len(population), len(times)))
    # About a million values at a time, which bounds the working memory.
    for rows in chunks(len(survival), 1 + 2**20 // max(len(times), 1)):
        net = fitted.curve.each(design[rows], np.minimum(times, held_from))
        expected = population.take(rows).survival(times)
        survival[rows] = join_survival(fitted.study.method.copula, net, expected)
    return survival


def join_survival(copula: Copula | None, net: Floats, population: Floats) -> Floats:
    """Return C(S_E, S_P). An estimate of S_E can exceed 1, and then counts as 1."""
    net = np.minimum(net, 1)
    return net * population if copula is None else copula.cdf(net, population)
