"""Net survival from the reported cause of death."""

import copy

from netsurv_sk._cohort import Cohort
from netsurv_sk._core.errors import InputError
from netsurv_sk._estimators.copula_pohar_perme import CopulaFitter
from netsurv_sk._kernels.grid import Grid


class WeightedKaplanMeierFitter(CopulaFitter):
    """Kaplan-Meier for deaths from the disease, weighted by inverse population survival.

    `fit` needs ``cause=``, true where a death is reported as due to the disease. It may be
    missing for survivors. `misclassification_test` checks those reports against the rate table.

    Parameters
    ----------
    rate_table, alpha, label, copula, ci_method, form
        As in `CopulaPoharPerme`.
    variance, n_bootstrap, random_state, n_jobs, progress
        Likewise.

    Examples
    --------
    >>> from netsurv_sk.datasets import make_cohort
    >>> df = make_cohort(20_000, excess=10.0, random_state=0)
    >>> fitter = WeightedKaplanMeierFitter("slopop").fit("time", "status", df, cause="cause")
    >>> round(fitter.predict(5), 1)  # the truth is exp(-0.5)
    0.6
    """

    _default_label = "weighted_KM_estimate"
    _drifts = False

    def _check(self, cohort: Cohort) -> None:
        if cohort.cause is None:
            raise InputError(
                "WeightedKaplanMeierFitter needs `cause=`: true where a death is reported as due "
                "to the disease. Without causes of death, use PoharPermeFitter."
            )
        super()._check(cohort.but(cause=None))

    def _driven(self, grid: Grid) -> Grid:
        driven = copy.copy(grid)
        driven.cohort = grid.cohort.but(event=grid.cohort.cause)
        return driven
