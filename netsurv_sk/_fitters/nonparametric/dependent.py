"""Net survival when the disease and other causes of death depend on each other."""

import copy
from dataclasses import KW_ONLY, dataclass
from numbers import Integral
from typing import Any, ClassVar

from netsurv_sk._copulas.base import Copula
from netsurv_sk._core.errors import InputError
from netsurv_sk._fitters.nonparametric.base import NonParametricFitter
from netsurv_sk._fitters.study import frozen_copula
from netsurv_sk._intake.patients import Patients
from netsurv_sk._methods.bootstrapped import Bootstrapped
from netsurv_sk._methods.generalised import Generalised, WeightedKaplanMeier
from netsurv_sk._methods.method import Method


@dataclass(repr=False, eq=False)
class CopulaFitter(NonParametricFitter):
    """A non-parametric method under a copula."""

    _method_type: ClassVar[type[Generalised]]

    _: KW_ONLY
    copula: Copula | None = None
    n_bootstrap: int = 200
    random_state: Any = None
    n_jobs: int | None = None
    progress: bool = True

    def _method(self, patients: Patients) -> Method:
        method = self._method_type(self.form, frozen_copula(self.copula))
        if not (isinstance(self.n_bootstrap, Integral) and self.n_bootstrap >= 2):
            raise InputError(
                f"n_bootstrap must be a whole number from 2, not {self.n_bootstrap!r}."
            )
        plain = self._wrap(method, patients.cohort, "bootstrap")
        if self.variance != "bootstrap" or plain.robust:
            return plain
        return Bootstrapped(
            inner=method,
            copula=method.copula,
            n=self.n_bootstrap,
            random_state=copy.deepcopy(self.random_state),
            n_jobs=self.n_jobs,
            progress=self.progress,
        )


class CopulaPoharPerme(CopulaFitter):
    """The generalised Pohar Perme estimator: net survival under an assumed copula.

    The data cannot tell which copula holds, so see how the result moves with τ in
    `sensitivity_analysis`. At τ = 0 this is `PoharPermeFitter`. Where the equation cannot go on,
    the curve ends with a warning that gives the time and the reason.

    Parameters
    ----------
    rate_table, alpha, label, ci_method, form, max_age, max_time
        As in `PoharPermeFitter`.
    copula : Copula, optional
        Joins net survival and population survival. By default, independence.
    variance : {"plug-in", "influence", "bootstrap"}, default "plug-in"
        The papers' plug-in variance treats the weights as known, and can be far off under strong
        dependence. Prefer "influence", which is what the bootstrap estimates by resampling.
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
    _method_type = Generalised


class WeightedKaplanMeierFitter(CopulaFitter):
    """Kaplan-Meier for deaths from the disease, weighted by inverse population survival.

    `fit` needs ``cause=``, true where a death is reported as due to the disease. It may be
    missing for survivors. `misclassification_test` checks those reports against the rate table.

    Parameters
    ----------
    rate_table, alpha, label, copula, ci_method, form
        As in `CopulaPoharPerme`.
    variance, n_bootstrap, random_state, n_jobs, progress, max_age, max_time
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
    _method_type = WeightedKaplanMeier
    _takes_cause = True

    def _method(self, patients: Patients) -> Method:
        if patients.cohort.cause is None:
            raise InputError(
                "WeightedKaplanMeierFitter needs `cause=`: true where a death is reported as due "
                "to the disease. Without causes of death, use PoharPermeFitter.",
                argument="cause",
            )
        return super()._method(patients)
