"""The estimators that weight by inverse population survival, under independence or a copula."""

import copy
from dataclasses import KW_ONLY, dataclass
from numbers import Integral
from typing import ClassVar, Literal

from netsurv_sk._columns.types import RandomState
from netsurv_sk._copulas.base import Copula
from netsurv_sk._core.errors import InputError
from netsurv_sk._fitters.nonparametric.base import NonParametricFitter
from netsurv_sk._fitters.study import frozen_copula
from netsurv_sk._intake.patients import Patients
from netsurv_sk._methods.bootstrapped import Bootstrapped
from netsurv_sk._methods.generalised import Generalised, WeightedKaplanMeier
from netsurv_sk._methods.method import Method
from netsurv_sk._methods.pohar_perme import PoharPerme


class PoharPermeFitter(NonParametricFitter):
    """The Pohar Perme estimator of net survival.

    Each patient is weighted by the inverse of their population survival, and the population
    term is integrated exactly. The curve rises between deaths and can pass 1. Past the end of
    follow-up it is NaN.

    Parameters
    ----------
    rate_table : RateTableTransformer, RateTable or str, optional
        The population's mortality. Leave it out if the covariates come already transformed.
    alpha : float, default 0.05
        Intervals have the level ``1 - alpha``.
    label : str, optional
        The name of the estimate in frames and plots.
    ci_method : {"log", "log-log", "plain"}, default "log"
        The scale of the intervals. Where the estimate is 1 or more, "log-log" does not exist
        and gives the "log" interval.
    form : {"product-limit", "exponential"}, default "product-limit"
        Whether each jump x of the hazard multiplies the curve by 1 - x or by exp(-x).
    variance : {"plug-in", "influence"}, default "plug-in"
        The papers' variance, which treats the weights as known, or the sum of each patient's
        squared influence, which does not.
    max_age : float, optional
        Censor follow-up at this attained age, in the rate table's `age_unit`. It keeps a few
        very old survivors from dominating the weights.
    max_time : float, optional
        Censor follow-up at this time since diagnosis.

    Attributes
    ----------
    survival_function_, cumulative_hazard_, cumulative_density_ : DataFrame
        Net survival, the cumulative excess hazard, and one minus net survival, on the timeline.
    confidence_interval_ : DataFrame
        The lower and upper limits of net survival, on the timeline.
    timeline : ndarray
        The times of those frames.
    event_table : DataFrame
        The entries, deaths and censorings at each time.
    median_survival_time_ : float
        When net survival first falls to one half.
    median_confidence_interval_ : pair of float
        When its limits do.
    effective_sample_size_ : DataFrame
        How many equally weighted patients those at risk are worth, on the timeline.
    reliable_until_ : float
        The time from which the estimate is unreliable.

    References
    ----------
    Pohar Perme, Stare and Estève (2012). On estimation in relative survival. Biometrics 68.

    Examples
    --------
    >>> from netsurv_sk.datasets import load_colrec
    >>> df = load_colrec()
    >>> ppf = PoharPermeFitter("slopop").fit(df["time"], df["status"], df)
    >>> ppf.summary_at_times([1, 5]).round(3)
          estimate  std_error  lower  upper
    time
    1.0      0.682      0.006  0.669  0.695
    5.0      0.441      0.008  0.426  0.457
    """

    _default_label = "PP_estimate"
    _method_type = PoharPerme


@dataclass(repr=False, eq=False)
class CopulaFitter(NonParametricFitter):
    """A fitter of a non-parametric method under a copula, whose variance may be the bootstrap's."""

    _method_type: ClassVar[type[Generalised]]

    _: KW_ONLY
    variance: Literal["plug-in", "influence", "bootstrap"] = "plug-in"  # type: ignore[assignment]
    copula: Copula | None = None
    n_bootstrap: int = 200
    random_state: RandomState = None
    n_jobs: int | None = None
    progress: bool = True

    def _method(self, patients: Patients) -> Method:
        method = self._method_type(self.form, frozen_copula(self.copula))
        if not (isinstance(self.n_bootstrap, Integral) and self.n_bootstrap >= 2):
            raise InputError(
                f"n_bootstrap must be a whole number from 2, not {self.n_bootstrap!r}."
            )
        analytic = self._with_variance(method, patients.cohort, "bootstrap")
        # Sampling weights and clusters always call for the influence.
        if self.variance != "bootstrap" or analytic.robust:
            return analytic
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

    Attributes
    ----------
    survival_function_ : DataFrame
        The estimate on the `timeline`.
    confidence_interval_ : DataFrame
        Its pointwise limits.
    reliable_until_ : float
        The time from which it is unreliable. The other attributes are as in `PoharPermeFitter`.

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

    Attributes
    ----------
    survival_function_ : DataFrame
        The estimate on the `timeline`.
    confidence_interval_ : DataFrame
        Its pointwise limits.
    reliable_until_ : float
        The time from which it is unreliable. The other attributes are as in `PoharPermeFitter`.

    References
    ----------
    Laverny (2025). Relative survival analysis and dependency assumptions. IME 2025.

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
