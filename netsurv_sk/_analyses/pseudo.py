"""Pseudo-observations of net survival, by the infinitesimal jackknife.

Patient i's pseudo-observation at time t is S(t) + n U_i(t). Here S is the estimate, n is the number
of patients, and the influence U_i is the derivative of S in the patient's weight. It approximates
the jackknife's n S - (n - 1) S_(-i) with no further fits.
"""

import numpy as np
import pandas as pd
from sklearn.base import clone

from netsurv_sk._analyses.arguments import PatientArguments
from netsurv_sk._columns.checks import query_times
from netsurv_sk._columns.types import Column, FrameLike, Times
from netsurv_sk._core.errors import InputError
from netsurv_sk._core.progress import progress_bar
from netsurv_sk._fitters.nonparametric.base import RiskSetFitter
from netsurv_sk._fitters.unwrap import fit_to, fitted_of, read_for


@progress_bar("Working")
def pseudo_observations(
    estimator: RiskSetFitter,
    durations: Column,
    event_observed: Column,
    covariates: FrameLike,
    *,
    times: Times,
    weights: Column | None = None,
    cause: Column | None = None,
) -> pd.DataFrame:
    """Each patient's pseudo-observation of net survival, as a target for any regressor.

    It is S + n·U, where S is the estimate and U the patient's influence on it. Values fall outside
    0 to 1, and their mean is the estimate. With `PoharPermeFitter`, their mean given the
    covariates is net survival given the covariates, if censoring does not depend on those: where
    it does, as on the date of diagnosis, make them within groups. With other estimators, that
    holds only roughly. Late entry would bias them, so it is not offered.

    Parameters
    ----------
    estimator : non-parametric fitter
        It is not changed.
    durations, event_observed, covariates, weights, cause
        As in `fit`.
    times : array-like
        Times from diagnosis.

    Returns
    -------
    DataFrame
        Patients by times. A row that is never at risk, as one of weight zero, is NaN.

    Examples
    --------
    >>> from netsurv_sk import PoharPermeFitter
    >>> from netsurv_sk.datasets import load_colrec
    >>> fitter = PoharPermeFitter("slopop")
    >>> values = pseudo_observations(fitter, "time", "status", load_colrec(), times=[1, 5])
    >>> values.mean().round(3).tolist()
    [0.682, 0.441]
    """
    if not isinstance(estimator, RiskSetFitter):
        raise TypeError(
            "The estimator must be a non-parametric net survival fitter, such as "
            f"PoharPermeFitter(...), not {type(estimator).__name__}."
        )
    arguments = PatientArguments(
        durations=durations,
        event_observed=event_observed,
        covariates=covariates,
        weights=weights,
        cause=cause,
    )
    patients = read_for(estimator, arguments)
    at = query_times(times)
    fitter = fit_to(clone(estimator), patients, at)
    survival = fitter.survival_function_at_times(at).to_numpy()
    if np.isnan(survival).any():
        raise InputError(
            f"There is no estimate at time {at[np.isnan(survival)].min():g}, since the curve "
            "ends before it. Give earlier times.",
            argument="times",
        )
    fitted_of(fitter).checked_interval_times(at)  # which warns of the unreliable times

    cohort = patients.cohort
    values = survival + fitter.influence_at_times(at) * cohort.frequency_weight.sum()
    values.iloc[~cohort.ever_at_risk()] = np.nan
    return values
