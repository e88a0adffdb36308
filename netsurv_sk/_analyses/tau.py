"""`estimate_tau`: the dependence between the causes of death, from trusted reported causes.

`_methods/profile.py` computes the profile likelihood that the estimate and its interval come from.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import PchipInterpolator
from scipy.special import chdtrc, chdtri
from sklearn.base import clone

from netsurv_sk._cohort import DISEASE
from netsurv_sk._columns.types import Column, FrameLike, Period
from netsurv_sk._core.errors import EstimateWarning, InputError, warn
from netsurv_sk._core.normal import normal_quantile
from netsurv_sk._core.progress import progress_bar
from netsurv_sk._fitters.models.base import ModelFitter, rate_factor_frame
from netsurv_sk._fitters.models.lifelines_regression import ExcessHazardFitter
from netsurv_sk._fitters.study import Study
from netsurv_sk._fitters.unwrap import fit_to, model_within, read_for, study_of
from netsurv_sk._likelihood.fit import ModelSpec
from netsurv_sk._methods.parametric import Parametric
from netsurv_sk._methods.profile import IMPOSSIBLE, MAX_TAU, TauProfile
from netsurv_sk._methods.regression import Regression
from netsurv_sk._plots.axes import Axes
from netsurv_sk._plots.models import plot_profile, plot_region

# The user is warned if the data reject a fixed rate factor at this level.
RATE_FACTOR_TEST_LEVEL = 0.01


class TauResult:
    """What `estimate_tau` returns.

    Attributes
    ----------
    tau_ : float
        The maximum-likelihood estimate of Kendall's τ.
    confidence_interval_ : pair of float
        Its profile-likelihood interval, at the model's `alpha`.
    p_value : float
        Of the likelihood-ratio test against τ = 0.
    rate_factor_ : DataFrame
        As the model's. If the factor is estimated, its interval here allows for τ too.
    model_ : estimator
        The model, fitted at `tau_`. Its own intervals take τ as known.
    """

    model_: Any  # of the class that was given

    def __init__(self, profile: TauProfile, study: Study) -> None:
        self._profile = profile
        self._study = study
        self.tau_ = profile.maximise()
        # The robust variance of τ over the model-based one, which scales the likelihood ratio.
        self._design_effect = profile.design_effect()
        if not self._design_effect > 0:
            raise InputError(
                f"The likelihood has no smooth maximum at τ = {self.tau_:.3f}, so there is no "
                "robust interval. Use a simpler model, or another family."
            )
        # The interval is where the profile is within this of its maximum.
        self._drop = self._design_effect * normal_quantile(study.alpha) ** 2 / 2
        self.confidence_interval_ = profile.limits(self._drop)

        factor, variance = 1.0, 0.0  # the variance is that of the factor's logarithm
        if profile.spec.estimates_rate_factor:
            factor, variance = profile.rate_factor()
        factor *= study.rules.rate_factor
        self.rate_factor_ = rate_factor_frame(factor, variance, study.interval)

        statistic = 2 * (profile(self.tau_) - profile(0.0)) / self._design_effect
        self.p_value = float(chdtrc(1, statistic))
        if 0 in (profile.low, profile.high) and statistic > 0:
            # τ = 0 is on the family's boundary, so under it half of all statistics are exactly 0.
            self.p_value /= 2

    def __repr__(self) -> str:
        low, high = self.confidence_interval_
        text = f"tau={self.tau_:.3f} ({low:.3f}, {high:.3f}), p={self.p_value:.2g}"
        if self._profile.spec.estimates_rate_factor:
            factor, _, lower, upper = self.rate_factor_.iloc[0]
            text += f", rate_factor={factor:.3g} ({lower:.3g}, {upper:.3g})"
        return f"TauResult({text})"

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the profile log-likelihood around the interval."""
        maximum = self._profile(self.tau_)
        values = self._profile_around_interval()
        return plot_profile(values, maximum, self._drop, self.confidence_interval_, ax)

    def plot_region(self, ax: Axes | None = None) -> Axes:
        """Draw the joint confidence region of τ and the rate factor, if that was estimated.

        It follows the profile in τ, and at each τ takes the likelihood as normal in log factor.
        """
        profile = self._profile
        if not profile.spec.estimates_rate_factor:
            raise InputError("A joint region needs a model with rate_factor='estimate'.")
        values = self._profile_around_interval().dropna()
        fits = [profile.fits[tau] for tau in values.index]
        # At each τ: the profile's fall from its maximum, the log factor, and its variance. The log
        # factor is a fit's last parameter.
        known = np.column_stack(
            [
                profile(self.tau_) - values,
                [np.log(fit.rate_factor) for fit in fits],
                [fit.covariance[-1, -1] for fit in fits],
            ]
        )
        taus = np.linspace(values.index[0], values.index[-1], 2001)
        drop, log_factor, variance = PchipInterpolator(values.index, known.clip(-1e9, 1e9))(taus).T
        # Of the χ² quantile on two degrees of freedom, this much is left for the factor.
        remaining = chdtri(2, self._study.alpha) - 2 * drop / self._design_effect
        half_width = np.sqrt(np.where(remaining >= 0, remaining * variance, np.nan))
        edges = {"lower": log_factor - half_width, "upper": log_factor + half_width}
        estimate = self.tau_, self.rate_factor_["estimate"].item()
        return plot_region(np.exp(pd.DataFrame(edges, taus)), estimate, self._study.level, ax)

    def _profile_around_interval(self) -> pd.Series:
        """Return the profile over twice the interval's width; NaN where the data are impossible."""
        profile = self._profile
        low, high = self.confidence_interval_
        ends = np.clip([1.5 * low - 0.5 * high, 1.5 * high - 0.5 * low], profile.low, profile.high)
        taus = np.union1d(np.linspace(ends[0], ends[1], 25), self.tau_)
        return pd.Series([profile(tau) for tau in taus], taus).replace(IMPOSSIBLE, np.nan)


@progress_bar("Profiling")
def estimate_tau(
    model: ModelFitter | ExcessHazardFitter,
    durations: Column,
    event_observed: Column,
    covariates: FrameLike,
    cause: Column,
    *,
    entry: Column | None = None,
    weights: Column | None = None,
    sampling_weights: Column | None = None,
    cluster: Column | None = None,
    id: Column | None = None,
    period: Period | None = None,
) -> TauResult:
    """Estimate the dependence between death from the disease and from other causes.

    The rate table fixes one margin, so the causes of death identify the copula. That assumes
    that the causes are right, that the patients' other-cause mortality is the table's, and that
    the model and the family are right. Each failure is absorbed into τ: above all, put age in
    the model. Without causes, τ is a matter for `sensitivity_analysis`.

    A model with ``rate_factor="estimate"`` needs only that their other-cause mortality is some
    multiple of the table's. With a fixed factor, there is a warning if the data reject it at 1%.

    Parameters
    ----------
    model : ExcessHazardRegression, ExcessHazardFitter or ParametricNetSurvival
        With the copula's family, as ``copula=Frank()``. It is not changed. With a penalty, it is
        the penalised likelihood that is profiled.
    durations, event_observed, covariates, entry, weights, sampling_weights, cluster, id, period
        As in `fit`. With a robust variance the likelihood ratio is scaled to match it.
    cause : column name or array-like
        True for a death from the disease, and missing for a death of unknown cause.

    Returns
    -------
    TauResult
        With ``tau_``, ``confidence_interval_``, ``p_value``, ``rate_factor_``, ``model_``,
        ``plot()`` and ``plot_region()``.

    Examples
    --------
    >>> from netsurv_sk import ExcessHazardRegression, Frank
    >>> from netsurv_sk.datasets import make_cohort
    >>> df = make_cohort(2000, age=(45, 85), copula=Frank(tau=0.4), random_state=0)
    >>> model = ExcessHazardRegression("age", "weibull", copula=Frank(), rate_table="slopop")
    >>> low, high = estimate_tau(model, "time", "status", df, "cause").confidence_interval_
    >>> low < 0.4 < high
    True
    """
    estimator, as_given_class = model_within(model)
    call = {
        "durations": durations,
        "event_observed": event_observed,
        "covariates": covariates,
        "cause": cause,
        "entry": entry,
        "weights": weights,
        "sampling_weights": sampling_weights,
        "cluster": cluster,
        "id": id,
        "period": period,
    }
    patients = read_for(estimator, call)
    study = study_of(estimator, patients)
    assert isinstance(study.method, Regression | Parametric)
    spec = study.method.spec(study.cohort.observed())
    _check_identifiable(spec)

    profile = TauProfile(spec)
    result = TauResult(profile, study)
    if not spec.estimates_rate_factor:
        _warn_if_rate_factor_rejected(profile, study.rules.rate_factor)
    _warn_if_interval_unreliable(profile, *result.confidence_interval_)
    at_estimate = clone(estimator).set_params(copula__tau=result.tau_)
    result.model_ = as_given_class(fit_to(at_estimate, patients), patients)
    return result


def _check_identifiable(spec: ModelSpec) -> None:
    """Raise unless the model has a family of copulas, and the data have both causes of death."""
    cohort = spec.cohort
    if spec.copula is None or np.ptp(spec.copula.tau_range) == 0:
        raise InputError("Give the model a family of copulas, such as copula=Frank().")
    cohort.population.require_cumulative("A copula")
    if cohort.cause is None:
        raise InputError(
            "Times of death alone cannot identify τ. Give `cause`, or try a range of values with "
            "sensitivity_analysis.",
            argument="cause",
        )
    if not (cohort.cause == DISEASE).any() or not (cohort.event & (cohort.cause == 0)).any():
        raise InputError(
            "τ needs some deaths known to be from the disease, and some from other causes. Check "
            "`cause`.",
            argument="cause",
        )


def _warn_if_rate_factor_rejected(profile: TauProfile, fixed_factor: float) -> None:
    """Estimate the rate factor too, and test it by Wald's test. A wrong factor would bias τ."""
    with_factor = TauProfile(profile.spec._replace(estimates_rate_factor=True))
    tau = with_factor.maximise()
    relative_factor, log_variance = with_factor.rate_factor()
    if chdtrc(1, np.log(relative_factor) ** 2 / log_variance) < RATE_FACTOR_TEST_LEVEL:
        warn(
            f"The data reject a rate factor of {fixed_factor:g}: the patients die of other causes "
            f"at {relative_factor * fixed_factor:.2f} times the table's rates, and with that τ is "
            f"{tau:.2f}. Give the model rate_factor='estimate', or a table that suits these "
            "patients.",
            EstimateWarning,
        )


def _warn_if_interval_unreliable(profile: TauProfile, low: float, high: float) -> None:
    """Warn if the interval reaches the end of the search, or a fit within it did not converge."""
    if max(-low, high) >= MAX_TAU:
        warn(
            f"The interval reaches |τ| = {MAX_TAU}, where the search ends: the data set no limit "
            "there. Check the causes, and that the rate table suits these patients.",
            EstimateWarning,
        )
    failed = [tau for tau, fit in profile.fits.items() if low <= tau <= high and not fit.converged]
    if failed:
        warn(
            f"The model did not converge at τ = {failed[0]:.3f}, so the estimate and its interval "
            "are unreliable. Use a simpler model, or another family.",
            EstimateWarning,
        )
