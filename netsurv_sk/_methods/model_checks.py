"""Checking a fitted model: its shape, tests between models, and its residuals."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

from netsurv_sk._copulas.base import Copula, is_independent
from netsurv_sk._copulas.families import Independence
from netsurv_sk._copulas.rotated import Rotated
from netsurv_sk._core.arrays import Floats, Ints, safe_divide
from netsurv_sk._core.errors import InputError
from netsurv_sk._core.threads import chunks
from netsurv_sk._curves.curve import Estimate
from netsurv_sk._curves.models.mean import ModelCurve
from netsurv_sk._curves.uncertainty.robust import RobustCurve
from netsurv_sk._likelihood.distributions import CureModel, DistributionModel
from netsurv_sk._likelihood.fit import ModelFit, ModelSpec
from netsurv_sk._likelihood.royston_parmar import RoystonParmarModel
from netsurv_sk._methods.generalised import Generalised
from netsurv_sk._methods.method import HazardMethod, case_mix
from netsurv_sk._methods.pohar_perme import PoharPerme

# A curve has no plateau if more than this share of its deaths come after the end of follow-up.
MAX_SHARE_AFTER_FOLLOW_UP = 0.1
# A non-parametric estimate is compared with a model only while it is at least this precise.
MIN_EFFECTIVE_SIZE = 10
MAX_STANDARD_ERROR = 0.1


def check_negative_hazard(fit: ModelFit) -> list[str]:
    """Return a warning if a Royston-Parmar model's hazard is negative for any fitted patient."""
    model, cohort, design = fit.spec.model.fixed_part, fit.spec.cohort, fit.spec.design
    assert isinstance(model, RoystonParmarModel)
    params = fit.params[: len(model.names)]
    log_knots = model.baseline_spline.log_knots
    years = np.exp(np.linspace(log_knots[0], log_knots[-1], 200))
    negative_times = np.zeros(len(years), dtype=bool)
    n_patients = 0.0
    # Under proportional hazards the sign is the same for everyone, so one row is enough.
    for rows in [slice(1)] if model.is_proportional else chunks(len(design), 4096):
        negative = model.eta_prime(params, design[rows], years) < -1e-8
        negative_times |= negative.any(axis=0)
        n_patients += cohort.patients[rows][negative.any(axis=1)].sum()
    if not negative_times.any():
        return []
    first, last = years[negative_times][[0, -1]] * cohort.population.per_year
    until = "on, past follow-up too" if negative_times[-1] else f"to {last:.3g}"
    who = "" if model.is_proportional else f" for {n_patients:,.0f} of {cohort.size:,.0f} patients"
    return [
        f"The fitted excess hazard is negative{who} at times from {first:.3g} {until}, so net "
        "survival rises there. Use fewer degrees of freedom, or baseline='spline', which keeps it "
        "positive."
    ]


def check_plateau(curve: ModelCurve, horizon: float) -> list[str]:
    """Return a warning if `curve` still falls much between the end of follow-up and `horizon`."""
    end = curve.cohort.time.max()
    at_end, at_horizon = curve.values(np.array([end, horizon]))
    if not at_end - at_horizon > MAX_SHARE_AFTER_FOLLOW_UP * (1 - at_horizon):
        return []
    return [
        f"Net survival has not levelled off by the end of follow-up, at {end:.3g}: it is "
        f"{at_end:.2f} there, and heads for {at_horizon:.2f} or less. The cure fraction then rests "
        "on the model's form, not on the data. Fit without `cure`, or follow patients for longer."
    ]


def nonparametric_method(copula: Copula | None) -> HazardMethod:
    """Return the non-parametric estimator that assumes this dependence."""
    return PoharPerme() if is_independent(copula) else Generalised(copula=copula)


def compare_with_nonparametric(curve: ModelCurve, rows: Ints) -> tuple[Floats, Floats, Estimate]:
    """Return times, the model's mean over these fitted rows, and their non-parametric estimate."""
    spec, cohort = curve.fit.spec, curve.cohort.take(rows)
    weight = case_mix(cohort)
    if not weight.any():  # nobody in the group was diagnosed in the period
        weight = cohort.weight
    estimate = nonparametric_method(spec.copula).curve(cohort, np.empty(0))
    times = np.linspace(0, 1, 100) ** 1.5 * cohort.time.max()  # closer together near diagnosis
    imprecise = estimate.at(times).std_error > MAX_STANDARD_ERROR
    large_enough = estimate.effective_size(times) >= MIN_EFFECTIVE_SIZE
    precise_so_far = np.minimum.accumulate(~imprecise & large_enough)
    if precise_so_far.sum() > 1:
        times = times[precise_so_far]
    if cohort.is_sample:
        estimate = RobustCurve(estimate)
    modelled = curve.averaged_over(spec.design[rows], weight).values(times)
    return times, modelled, estimate.at(times)


# Tests


class ChiSquaredTest(NamedTuple):
    """A test whose statistic is χ² under the null. The statistic is NaN if a fit failed."""

    name: str
    statistic: float
    degrees_of_freedom: float


def likelihood_ratio_test(
    smaller: ModelFit, larger: ModelFit, same_penalties: bool = False
) -> ChiSquaredTest:
    """Test a model against a larger one that contains it, on effective degrees of freedom.

    If both were fitted under the `same_penalties`, their penalised likelihoods are compared, and
    the degrees of freedom are the number of added parameters.
    """
    gain = larger.log_likelihood - smaller.log_likelihood
    if same_penalties:
        gain = gain - larger.penalty + smaller.penalty
        degrees = float(len(larger.free) - len(smaller.free))
    else:
        degrees = larger.edf.sum() - smaller.edf.sum()
        if len(larger.log_smoothing):
            # A penalty can leave almost 0 degrees, on which any gain would look significant.
            degrees = max(degrees, 1)
    statistic = 2 * max(gain, 0) if smaller.converged and larger.converged else np.nan
    return ChiSquaredTest("log-likelihood ratio test", statistic, degrees)


def wald_test(fit: ModelFit, places: Ints) -> ChiSquaredTest:
    """Test that the parameters at `places` are 0. It holds under a robust variance too."""
    places = places[fit.free[places]]
    values, covariance = fit.params[places], fit.covariance[np.ix_(places, places)]
    statistic = np.nan
    if fit.converged and np.linalg.matrix_rank(covariance) == len(places):
        statistic = float(values @ np.linalg.solve(covariance, values))
    return ChiSquaredTest("robust Wald test", statistic, fit.edf[places].sum())


def order_nested(first: ModelFit, second: ModelFit) -> tuple[ModelFit, ModelFit]:
    """Return the smaller fit and the larger. Raise if their likelihood ratio is not χ²."""
    # `free` has an element for every parameter, any rate factor included.
    small, large = sorted((first, second), key=lambda fit: len(fit.free))
    specs = small.spec, large.spec
    if any(spec.uses_sandwich or spec.ridge or spec.lasso for spec in specs):
        raise InputError(
            "With a penalty, sampling weights, clusters or robust variances, the likelihood ratio "
            "has no χ² distribution. Fit without them, or use the Wald tests in `summary`."
        )
    if not _same_data(*specs):
        raise InputError("Fit both models to the same rows, in one order, with one rate table.")
    # At τ = 0 all families are the same copula.
    copulas = [spec.copula for spec in specs if spec.copula is not None]
    if len({(_family(copula), copula.tau) if copula.tau else None for copula in copulas}) > 1:
        raise InputError("The models have different copulas. To test τ, use estimate_tau.")
    small_groups, large_groups = (  # the names of their random effects
        set(spec.model.names[len(spec.model.fixed_part.names) :]) for spec in specs
    )
    if not (
        len(small.free) < len(large.free)
        and small.spec.estimates_rate_factor <= large.spec.estimates_rate_factor
        and small_groups <= large_groups
        and _is_submodel(small, large)
    ):
        raise InputError(
            "Neither model is the other with some parameters fixed (splines with different knots "
            "are not, nor are models whose offsets differ by more than the larger one's terms, "
            "nor is a cure fraction of 0 an ordinary value). Compare their AIC_."
        )
    return small, large


def _family(copula: Copula) -> tuple[type, ...]:
    """Return the copula's class, followed by that of any copula that it rotates."""
    return (Rotated, *_family(copula.copula)) if isinstance(copula, Rotated) else (type(copula),)


def _same_data(first: ModelSpec, second: ModelSpec) -> bool:
    """Return whether two fits had the same outcomes, and the same population rates at exit."""
    cohorts = [spec.cohort.by_patient().observed() for spec in (first, second)]
    outcomes = [(c.time, c.event, c.frequency_weight, c.entry, c.cause) for c in cohorts]
    rates = [cohort.population.hazard(cohort.time) for cohort in cohorts]
    if first.estimates_rate_factor or second.estimates_rate_factor:
        # An estimated factor contains every fixed one, so the rates need only be proportional.
        rates = [values / (values.sum() or 1) for values in rates]
    same_outcomes = all(map(np.array_equal, *outcomes))
    return same_outcomes and np.allclose(rates[0], rates[1], rtol=1e-9, atol=0)


def _is_submodel(small: ModelFit, large: ModelFit) -> bool:
    """Return whether the large model's fixed part contains the small one's, on a sample of rows."""
    cohort = small.spec.cohort
    rows = np.flatnonzero(cohort.time > 0)
    rows = rows[:: 1 + len(rows) // 20_000]
    small_design, large_design = small.spec.design[rows], large.spec.design[rows]

    def covariates_nested(
        ours: CureModel | DistributionModel, theirs: CureModel | DistributionModel
    ) -> bool:
        ones = np.ones((len(rows), 1))  # without covariates, x and the offset have one row
        x_small, small_offset = ours.covariates.columns(small_design)
        x_large, large_offset = theirs.covariates.columns(large_design)
        needed = np.hstack([ones * x_small, ones * (small_offset - large_offset)[:, None]])
        return _in_column_space(needed, ones * x_large)

    # A distribution's gradients depend on its parameters, so its parts are compared instead.
    ours, theirs = small.spec.model, large.spec.model
    if (
        isinstance(ours, CureModel)
        and isinstance(theirs, CureModel)
        and ours.form == theirs.form
        and covariates_nested(ours, theirs)
    ):
        ours, theirs = ours.distribution, theirs.distribution
    if isinstance(ours, DistributionModel) and isinstance(theirs, DistributionModel):
        return theirs.family.contains(ours.family) and covariates_nested(ours, theirs)

    # A regression is linear in log h or in log H, so the gradient of one of them is its basis.
    # The large basis must span the small one, and also the difference of the fitted logarithms,
    # which holds that of the offsets.
    years = cohort.time[rows] / cohort.population.per_year
    return any(
        _in_column_space(np.column_stack([small_basis, small_log - large_log]), large_basis)
        for (small_log, small_basis), (large_log, large_basis) in zip(
            _log_hazards(small, small_design, years),
            _log_hazards(large, large_design, years),
            strict=True,
        )
    )


def _log_hazards(fit: ModelFit, design: Floats, years: Floats) -> Iterator[tuple[Floats, Floats]]:
    """Yield log |h| and then log H of the fit's fixed part, each with its gradient."""
    model = fit.spec.model.fixed_part
    terms = model.terms_at(design, years)(fit.params[: len(model.names)])
    yield np.log(np.maximum(np.abs(terms.hazard), 1e-300)), terms.log_hazard_gradient
    yield np.log(terms.cumulative), terms.cumulative_gradient / terms.cumulative[:, None]


def _in_column_space(columns: Floats, basis: Floats) -> bool:
    """Return whether each of the `columns` is a linear combination of those of `basis`."""
    return bool(np.abs(basis @ np.linalg.lstsq(basis, columns)[0] - columns).max() < 1e-6)


# Residuals, each per unit of a row's weight


def martingale_residuals(spec: ModelSpec, params: Floats) -> Floats:
    """Return each row's death from any cause, less its all-cause cumulative hazard at risk."""
    cohort = spec.cohort
    cohort.population.require_cumulative("This residual")
    # A censored row's log-likelihood is minus that cumulative hazard, under any copula.
    censored = cohort.copy_with(event=np.zeros(len(cohort), dtype=bool), cause=None)
    return cohort.event + spec._replace(cohort=censored).likelihood().row_values(params)


def deviance_residuals(spec: ModelSpec, params: Floats) -> Floats:
    """Return sign(M) √(-2 (M + δ log(δ - M))), for the martingale residual M and the death δ."""
    martingale, died = martingale_residuals(spec, params), spec.cohort.event
    squared = -2 * (martingale + xlogy(died, died - martingale))
    return np.sign(martingale) * np.sqrt(np.maximum(squared, 0))


def schoenfeld_residuals(spec: ModelSpec, params: Floats, x: Floats, strata: Floats) -> Floats:
    """Return p (x - x̄) for each death: (deaths, columns of x).

    p is the probability that the death is from the disease. x̄ is the mean of x over the risk set
    of the death's stratum, with each patient weighted by their hazard of such a death.
    """
    cohort = spec.cohort
    probability = np.zeros(len(cohort))
    for block, _, contributions in spec.likelihood().by_block(params):
        probability[block.rows] += contributions.d_g  # ∂ℓ / ∂ log h, which is p for a death

    times = np.unique(cohort.time[cohort.event])
    # A row is at risk just after its entry, but a row that enters at 0 is at risk at 0 too.
    entry = np.zeros(len(cohort)) if cohort.entry is None else cohort.entry
    entry = np.where(entry == 0, -1.0, entry)
    one_and_x = np.column_stack([np.ones(len(cohort)), x])
    means = np.zeros(x.shape)
    for stratum in np.unique(strata):
        members = np.flatnonzero(strata == stratum)
        sums = np.zeros((len(times), one_and_x.shape[1]))
        for chunk in chunks(len(members), 1 + 2**20 // len(times)):
            rows = members[chunk]
            hazard = _disease_hazard(spec, params, rows, times)
            hazard *= (entry[rows, None] < times) & (times <= cohort.time[rows, None])
            sums += hazard.T @ (cohort.weight[rows, None] * one_and_x[rows])
        deaths = members[cohort.event[members]]
        at_death = sums[np.searchsorted(times, cohort.time[deaths])]
        means[deaths] = safe_divide(at_death[:, 1:], at_death[:, :1])
    return (probability[:, None] * (x - means))[cohort.event]


def _disease_hazard(spec: ModelSpec, params: Floats, rows: Ints, times: Floats) -> Floats:
    """Return the cause-specific hazard h u C₁(u, v) / C(u, v), by row and time.

    u is net survival and v is population survival. Under independence it is the excess hazard h.
    """
    population, copula = spec.cohort.population, spec.copula or Independence()
    years = times / population.per_year
    hazard = spec.model.hazard(params, spec.design[rows], years)
    if copula.tau:
        u = np.exp(-spec.model.cumulative_hazard(params, spec.design[rows], years))
        v = population.take(rows).survival(times)
        hazard *= safe_divide(copula.partial_u(u, v) * u, copula.cdf(u, v))
    return hazard
