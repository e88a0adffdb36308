"""For functions that take an estimator and fit it to parts of a cohort."""

from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from netsurv_sk._cohort import Cohort
from netsurv_sk._columns.checks import query_times
from netsurv_sk._columns.rows import Rows
from netsurv_sk._core.arrays import Floats
from netsurv_sk._core.errors import InputError
from netsurv_sk._estimators.intervals import normal_quantile
from netsurv_sk._estimators.survival import SurvivalFitter


def read_for(
    estimator: Any, durations: Any, events: Any, covariates: Any, **columns: Any
) -> tuple[SurvivalFitter, Rows, Cohort]:
    """A private copy of `estimator`, and the cohort as it reads it."""
    if not isinstance(estimator, SurvivalFitter):
        hint = " Pass its last step, with the covariates transformed by the others."
        raise TypeError(
            "The estimator must be a net survival fitter, such as PoharPermeFitter(...), not "
            f"{type(estimator).__name__}.{hint if isinstance(estimator, Pipeline) else ''}"
        )
    method, rows = clone(estimator), Rows(covariates)
    cohort = method._read(rows, durations, events, **columns)
    normal_quantile(method._level())
    return method, rows, cohort


def read_times(times: Any) -> Floats:
    """Distinct rising times, at least one."""
    distinct = np.unique(query_times(times))
    if not len(distinct):
        raise InputError("Give at least one time.")
    return distinct


def check_group_names(names: Any, own: Any, argument: str) -> None:
    """Refuse a grouping column whose name the result needs for one of its own."""
    for name in names:
        if name in own or list(names).count(name) > 1:
            raise InputError(
                f"The result cannot hold two columns {name!r}: rename the one in",
                f"{{{argument}}}.",
                argument,
            )
