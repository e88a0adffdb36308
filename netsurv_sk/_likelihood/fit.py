"""Fitting a model of the excess hazard by penalised maximum likelihood.

`fit_model` maximises

    l(β) - β'Sβ / 2 - N Σ_j (ridge · β_j² / 2 + lasso · |β_j|),

where l is the log-likelihood (`likelihood.py`), S is the penalty of any smooths and random
effects (`smoothing.py`), N is the number of patients, and the sum is over the coefficients of the
standardised covariates. With A the penalised information at the maximum and U_c the total score
of cluster c,

    the covariance is            A⁻¹,
    the robust covariance is     A⁻¹ (Σ_c U_c U_c' + S) A⁻¹,
    the effective degrees of freedom of the parameters are the diagonal of I - A⁻¹S.

The module has three parts: the fit, its starting values, and its diagnostics.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from netsurv_sk._cohort import Cohort
from netsurv_sk._copulas.base import Copula, is_independent
from netsurv_sk._core.arrays import Bools, Floats, sorted_unique
from netsurv_sk._core.blas import one_blas_thread
from netsurv_sk._core.errors import InputError, listing
from netsurv_sk._core.units import ROUNDING
from netsurv_sk._kernels.copula.dependent import fine_times, weighted_sums
from netsurv_sk._kernels.grid import Grid
from netsurv_sk._likelihood.likelihood import Likelihood
from netsurv_sk._likelihood.linear import LinearPredictorModel
from netsurv_sk._likelihood.model import Model, crossprod
from netsurv_sk._likelihood.newton import Evaluation, Maximum, NewtonSolver
from netsurv_sk._likelihood.smoothing import (
    INITIAL_LOG_SMOOTHING,
    MarginalLikelihood,
    choose_smoothing,
    with_smoothing_penalty,
)
from netsurv_sk._likelihood.splines import death_quantiles

# A cohort with more rows is large. It starts from a pilot fit to about `PILOT_ROWS` of them.
LARGE_COHORT = 50_000
PILOT_ROWS = 25_000
# A large cohort's `step_tolerance`. The Hessian before so short a step is right to five digits.
LARGE_STEP_TOLERANCE = 5e-6
# A gain in a large cohort's marginal likelihood, per row, that is not worth a weaker penalty.
NEGLIGIBLE_GAIN_PER_ROW = 1e-3
# Past this |τ|, even two searches that agree may have missed the highest local maximum.
STRONG_DEPENDENCE = 0.7
# Two maxima whose objectives differ by less than the first are the same one. If they differ by
# less than the second, the user is warned of them.
SAME_MAXIMUM_GAP = 0.01
RIVAL_MAXIMUM_GAP = 20.0


class ModelSpec(NamedTuple):
    """All that defines a fit: the model, the data and the options."""

    model: Model
    cohort: Cohort
    design: Floats  # (n, columns)
    copula: Copula | None
    ridge: float = 0.0
    lasso: float = 0.0
    robust: bool = False
    # If so, the logarithm of a factor on the population's rates is a further, last parameter.
    estimates_rate_factor: bool = False
    log_smoothing: Floats | None = None  # if these are to be held, and not chosen

    def likelihood(self) -> Likelihood:
        return Likelihood(self.model, self.cohort, self.design, self.copula)

    @property
    def uses_sandwich(self) -> bool:
        """Whether the covariance is the robust one. Sampling weights and clusters make it so."""
        return self.robust or self.cohort.is_sample

    @property
    def n_params(self) -> int:
        """The number of parameters, with the rate factor if that is estimated."""
        return len(self.model.names) + int(self.estimates_rate_factor)


class ModelFit(NamedTuple):
    """A fitted model.

    `params` holds the model's parameters alone. If the rate factor is estimated, `free`, `edf`
    and the matrices end with its logarithm, and the cohort in `spec` has its rates scaled by it.
    """

    spec: ModelSpec
    params: Floats
    rate_factor: float  # 1 unless it is estimated
    log_smoothing: Floats  # one for each of the model's penalties
    marginal_likelihood: MarginalLikelihood | None  # the criterion that chose them
    free: Bools  # false where the lasso holds a parameter at 0
    edf: Floats  # each parameter's effective degrees of freedom
    inverse_information: Floats  # A⁻¹
    covariance: Floats  # the same, or the robust one
    log_likelihood: float  # without the penalty
    penalty: float  # its value at the estimates: the user's and S together
    converged: bool
    problems: list[str]  # warnings that cast doubt on the fitted curve
    cautions: list[str]  # warnings that cast none on it within follow-up

    def scores(self) -> Floats | csr_array:
        """Return each row's penalised score. Times `inverse_information`, it is the influence."""
        spec = self.spec
        params = self.params
        if spec.estimates_rate_factor:
            params = np.append(params, 0.0)  # the cohort's rates are scaled already
        scores = spec.likelihood().scores(params)
        if spec.ridge or spec.lasso:
            # A row adds to the user's penalty in two ways: it counts in N, and it changes the
            # standard deviations by which the covariates are standardised.
            penalized = spec.model.penalized
            beta = self.params[penalized]
            squares = spec.model.penalized_columns(spec.design) ** 2
            scores[:, penalized] -= (
                spec.ridge * beta * squares + spec.lasso * np.sign(beta) * (1 + squares) / 2
            )
        return scores

    @property
    def warm_start(self) -> Floats:
        """The estimates as a `start` for a similar fit, whose cohort's rates are not yet scaled."""
        if self.spec.estimates_rate_factor:
            return np.append(self.params, np.log(self.rate_factor))
        return self.params.copy()


class SearchResult(NamedTuple):
    """The maximum of the penalised likelihood, and how the search for it went."""

    maximum: Maximum
    has_rival: bool  # whether another local maximum is nearly as high
    log_smoothing: Floats
    marginal_likelihood: MarginalLikelihood | None = None
    smoothing_converged: bool = True


@one_blas_thread()
def fit_model(
    spec: ModelSpec, start: Floats | None = None, log_smoothing: Floats | None = None
) -> ModelFit:
    """Fit the model. `start` and `log_smoothing` are starting values, which are tried first."""
    model, cohort = spec.model, spec.cohort
    # Sampling weights may have any scale, but the solver's tolerances are in standard errors. So
    # it sees the likelihood divided by their mean.
    weight_scale = cohort.weight.sum() / cohort.frequency_weight.sum()
    solver = _make_solver(spec, weight_scale)
    roughness = _roughness_matrix(spec)
    search = _search(spec, solver, roughness, start, log_smoothing)

    # A maximum can be an artefact of integrating the hazard on too few nodes.
    maximum = search.maximum
    if maximum.converged:
        years = cohort.time / cohort.population.per_year
        refined = model.refined(maximum.params[: len(model.names)], spec.design, years)
        if refined is None:
            search = search._replace(maximum=maximum._replace(converged=False))
        elif refined is not model:
            return fit_model(spec._replace(model=refined), maximum.params, search.log_smoothing)
    return _fit_at_maximum(spec, search, solver, roughness, weight_scale)


def _search(
    spec: ModelSpec,
    solver: NewtonSolver,
    roughness: Floats,
    start: Floats | None,
    log_smoothing: Floats | None,
) -> SearchResult:
    """Maximise under the first smoothing parameters, and then choose them unless they are held."""
    is_large = len(spec.cohort) > LARGE_COHORT
    if start is None and is_large:
        pilot = _pilot_fit(spec)
        if pilot is not None:
            start, log_smoothing = pilot.warm_start, pilot.log_smoothing
    if spec.log_smoothing is not None:
        log_smoothing = spec.log_smoothing
    elif log_smoothing is None:
        log_smoothing = np.full(len(roughness), INITIAL_LOG_SMOOTHING)

    first_solver = with_smoothing_penalty(solver, roughness, log_smoothing)
    maximum, has_rival = _highest_maximum(spec, first_solver, start)
    if not len(log_smoothing) or spec.log_smoothing is not None:
        return SearchResult(maximum, has_rival, log_smoothing)

    negligible_gain = NEGLIGIBLE_GAIN_PER_ROW * len(spec.cohort) if is_large else 0.0
    chosen = choose_smoothing(solver, roughness, log_smoothing, maximum, negligible_gain)
    return SearchResult(
        chosen.maximum,
        has_rival,
        chosen.log_smoothing,
        chosen.marginal_likelihood,
        chosen.converged,
    )


def _fit_at_maximum(
    spec: ModelSpec,
    search: SearchResult,
    solver: NewtonSolver,
    roughness: Floats,
    weight_scale: float,
) -> ModelFit:
    """Compute the covariance, the degrees of freedom and the warnings at the maximum."""
    maximum, n_model = search.maximum, len(spec.model.names)
    rate_factor = float(np.exp(maximum.params[-1])) if spec.estimates_rate_factor else 1.0
    smoothing = np.exp(search.log_smoothing)
    spec = spec._replace(
        model=spec.model.with_smoothing(smoothing), cohort=spec.cohort.scaled(rate_factor)
    )
    final_solver = with_smoothing_penalty(solver, roughness, search.log_smoothing)
    free, inverse = _invert_information(final_solver, maximum)

    problems = _diagnose(spec, maximum.converged, np.sqrt(inverse.diagonal()), rate_factor)
    if search.has_rival:
        problems.append(SEVERAL_MAXIMA)
    if maximum.converged and not search.smoothing_converged:
        problems.append(SMOOTHING_NOT_CONVERGED)

    penalty_diagonal = smoothing @ roughness  # of S
    edf = free - penalty_diagonal * inverse.diagonal()
    inverse *= 1 / weight_scale if maximum.converged else np.nan
    fit = ModelFit(
        spec=spec,
        params=maximum.params[:n_model],
        rate_factor=rate_factor,
        log_smoothing=search.log_smoothing,
        marginal_likelihood=search.marginal_likelihood,
        free=free,
        edf=edf,
        inverse_information=inverse,
        covariance=inverse,
        log_likelihood=float(weight_scale * maximum.evaluation.value),
        penalty=float(weight_scale * maximum.penalty),
        converged=maximum.converged,
        problems=problems,
        cautions=[],
    )
    if spec.uses_sandwich:  # S is on the solver's scale, and joins a sum of squared scores
        return fit._replace(covariance=_sandwich(fit, weight_scale**2 * penalty_diagonal))
    return fit


def _make_solver(spec: ModelSpec, weight_scale: float) -> NewtonSolver:
    """Return a solver for the likelihood over `weight_scale`, with the user's penalty alone."""
    likelihood = spec.likelihood()

    def rescaled(params: Floats) -> Evaluation:
        value, gradient, hessian = likelihood(params)
        return Evaluation(value / weight_scale, gradient / weight_scale, hessian / weight_scale)

    penalty_weight = np.zeros(spec.n_params)
    penalty_weight[spec.model.penalized] = spec.cohort.size
    return NewtonSolver(
        function=likelihood if weight_scale == 1 else rescaled,
        ridge=spec.ridge * penalty_weight,
        lasso=spec.lasso * penalty_weight,
        step_tolerance=LARGE_STEP_TOLERANCE if len(spec.cohort) > LARGE_COHORT else 0.0,
        diagonal_block=spec.model.diagonal_block,
    )


def _roughness_matrix(spec: ModelSpec) -> Floats:
    """Return the diagonal of each of the model's penalty matrices: (penalties, parameters)."""
    roughness = np.zeros((len(spec.model.penalties), spec.n_params))
    for row, penalty in zip(roughness, spec.model.penalties, strict=True):
        row[penalty.places] = penalty.roughness
    return roughness


def _highest_maximum(
    spec: ModelSpec, solver: NewtonSolver, start: Floats | None
) -> tuple[Maximum, bool]:
    """Search from one start after another, until the result can be trusted.

    Return the highest maximum, and whether a different one is nearly as high.
    """
    is_strong = spec.copula is not None and abs(spec.copula.tau) > STRONG_DEPENDENCE
    log_rate_factor = _initial_log_rate_factor(spec.cohort) if spec.estimates_rate_factor else 0.0
    results: list[Maximum] = []
    for candidates, is_sufficient in _starts(spec, start):
        for params in candidates:
            if len(params) < spec.n_params:  # a model's own starts have no rate factor
                params = np.append(params, log_rate_factor)
            evaluation = solver.function(params)
            if np.isfinite(evaluation.value):
                results.append(solver.maximise(params, evaluation))
                break
        objectives = sorted(result.objective for result in results if result.converged)
        found_twice = len(objectives) > 1 and objectives[-1] - objectives[-2] < SAME_MAXIMUM_GAP
        if objectives and (is_sufficient or (found_twice and not is_strong)):
            break
    if not results:
        raise InputError(_why_impossible(spec.cohort, spec.copula))
    # Of two results that are equally high, prefer one that converged.
    best = max(results, key=lambda result: result.objective + (1e-6 if result.converged else 0))
    gaps = (best.objective - objective for objective in objectives)
    return best, any(SAME_MAXIMUM_GAP < gap < RIVAL_MAXIMUM_GAP for gap in gaps)


def _invert_information(solver: NewtonSolver, maximum: Maximum) -> tuple[Bools, Floats]:
    """Return which parameters are free, and A⁻¹, with zeros for those that are not."""
    free = solver.free(maximum.params)
    inverse = np.zeros(maximum.evaluation.hessian.shape)
    inverse[np.ix_(free, free)] = solver.information(maximum.params, maximum.evaluation).inverse()
    return free, inverse


def _sandwich(fit: ModelFit, penalty_diagonal: Floats) -> Floats:
    """Return the robust covariance.

    S is added to the middle to allow for smoothing bias, as the Bayesian covariance A⁻¹ does.
    """
    cluster_scores = fit.spec.cohort.unit_totals_matrix() @ fit.scores()
    middle = cluster_scores.T @ cluster_scores
    if not isinstance(middle, np.ndarray):
        middle = middle.toarray()
    return fit.inverse_information @ (middle + np.diag(penalty_diagonal)) @ fit.inverse_information


# Starting values

DECILES = np.linspace(0.1, 0.9, 9)
# A time, in years, that is later than any follow-up.
FAR_FUTURE = 1e6
# The covariates' effects start from 0 unless this share of the deaths are excess deaths, and the
# rough coefficients of the standardised covariates all lie within the limit.
MIN_EXCESS_SHARE = 0.2
MAX_INITIAL_EFFECT = 2.0


class Start(NamedTuple):
    """One search's starting values. It uses the first candidate whose likelihood is not 0."""

    candidates: Iterable[Floats]
    is_sufficient: bool  # whether a maximum that is found from here needs no confirmation


def _starts(spec: ModelSpec, given: Floats | None) -> Iterator[Start]:
    """Yield the starts in the order to try them. Each is computed only if it is reached."""
    if given is not None:
        yield Start([given], is_sufficient=True)
    model = spec.model
    is_large = len(spec.cohort) > LARGE_COHORT
    is_penalised = bool(spec.ridge or spec.lasso or model.penalties)
    # A copula, a cure fraction or a rate factor can each give the likelihood several maxima.
    is_unimodal = is_independent(spec.copula) and not (model.has_cure or spec.estimates_rate_factor)
    for k, (years, cumulative) in enumerate(_rough_cumulative_hazards(spec.cohort, spec.copula)):
        if k == 0 and is_unimodal and not is_large and not is_penalised:
            candidates = _start_with_covariate_effects(spec, years, cumulative)
            yield Start(candidates, is_sufficient=True)
        yield Start(_halved_hazards(model, years, cumulative), is_large or is_unimodal)


def _halved_hazards(model: Model, years: Floats, cumulative: Floats) -> Iterator[Floats]:
    """Yield parameters for this cumulative hazard, then for half of it, and so on.

    Under a copula that is 0 on a region, every patient is possible only if the hazard is low.
    """
    for halvings in range(25):
        yield model.initial_params(years, 0.5**halvings * cumulative)


def _pilot_fit(spec: ModelSpec) -> ModelFit | None:
    """Fit evenly spaced rows of a large cohort. Return None if that fit has any problem."""
    # An odd stride takes both kinds of row from data in which two kinds alternate.
    stride = (len(spec.cohort) // PILOT_ROWS) | 1
    rows = np.arange(0, len(spec.cohort), stride)
    sample = spec.cohort.take(rows).copy_with(cluster=None)
    try:
        fit = fit_model(spec._replace(cohort=sample, design=spec.design[rows], robust=False))
    except InputError:
        return None
    return None if fit.problems else fit


def _rough_cumulative_hazards(
    cohort: Cohort, copula: Copula | None
) -> Iterator[tuple[Floats, Floats]]:
    """Yield guesses at the cumulative excess hazard, the best first, as (years, rising values).

    The years are the deciles of the times of death. The guesses are the estimate under the
    copula, the all-cause hazard, and the estimate under independence if that is another.
    """
    per_year = cohort.population.per_year
    years = sorted_unique(death_quantiles(cohort, DECILES))
    ends = years * per_year * (1 + ROUNDING)
    widths = np.diff(ends, prepend=0)

    def time_in_intervals(time: Floats) -> Floats:
        """Return the person-time from diagnosis to `time` that falls in each interval."""
        return np.diff([cohort.weight @ np.minimum(time, end) for end in ends], prepend=0)

    person_time = time_in_intervals(cohort.time)
    if cohort.entry is not None:
        person_time = person_time - time_in_intervals(cohort.entry)
    death_weight = cohort.weight * cohort.event
    deaths = np.diff([death_weight @ (cohort.time <= end) for end in ends], prepend=0)

    # These are increments of cumulative hazards over the intervals. The population's rate is
    # taken as constant, at its mean.
    observed = np.minimum(deaths * widths / np.maximum(person_time, 1e-300), 3)
    expected_deaths = cohort.weight @ cohort.cumulative_hazard_at_exit
    expected = expected_deaths / (cohort.weight @ cohort.time) * widths
    if is_independent(copula) or not cohort.population.has_table:
        guesses = [observed - expected, observed]
    else:
        early = cohort.censored_at(years[-1] * per_year)
        grid = Grid(early, fine_times(early))
        excess = weighted_sums(grid, [copula])[0].hazard()
        steps = np.searchsorted(grid.times, ends, side="right") - 1
        under_copula = np.diff(np.cumsum(excess.jump - excess.population_term)[steps], prepend=0)
        guesses = [under_copula, observed, observed - expected]
    for increments in guesses:
        # Each increment must be positive and plausible. fmin and fmax also replace NaN.
        yield years, np.cumsum(np.fmin(np.fmax(increments, 0.05 * observed), 5 * observed))


def _initial_log_rate_factor(cohort: Cohort) -> float:
    """Return the log of observed over expected deaths from other causes, or 0 without causes."""
    if cohort.cause is None:
        return 0.0
    observed = cohort.weight @ (cohort.event & (cohort.cause == 0))
    expected = cohort.weight @ expected_deaths_by_row(cohort)
    return float(np.log(np.clip(observed / max(expected, 1e-300), 0.5, 2)))


@np.errstate(all="ignore")
def _start_with_covariate_effects(
    spec: ModelSpec, years: Floats, cumulative: Floats
) -> list[Floats]:
    """Return a start with rough coefficients for the covariates, or none if they are implausible.

    It saves Newton steps. Weight the patients once by their baseline cumulative hazard, and once
    by their excess deaths. The score equations ask for the β whose factor exp(x·β) turns the
    first weighted mean of x into the second. To first order, that is the difference of the means
    over the second moments of x. Newton's step from β = 0 takes those moments under the first
    weights alone, and overshoots. Here they are averaged with the moments among the deaths.
    """
    model, cohort = spec.model, spec.cohort
    if not isinstance(model, LinearPredictorModel) or model.n_constant == 1:
        return []
    deaths = cohort.weight * cohort.event
    excess = deaths - cohort.weight * expected_deaths_by_row(cohort)
    if not excess.sum() > MIN_EXCESS_SHARE * deaths.sum():
        return []

    # The baseline's H is linear between the `years`, and keeps its last slope after them.
    times = np.array([0, *years, FAR_FUTURE])
    values = np.array([0, *cumulative, 0])
    values[-1] = values[-2] + (values[-2] - values[-3]) * FAR_FUTURE / (times[-2] - times[-3])
    times *= cohort.population.per_year
    baseline = np.interp(cohort.time, times, values)
    if cohort.entry is not None:
        baseline -= np.interp(cohort.entry, times, values)
    x, _, offset = model.columns(spec.design)
    baseline *= cohort.weight * np.exp(offset - model.scaler.mean_offset)

    baseline, deaths, excess = (weights / weights.sum() for weights in (baseline, deaths, excess))
    moments = crossprod(x, (baseline + deaths) / 2, x) + 1e-9 * np.eye(model.n_constant)
    effects = np.linalg.solve(moments, (excess - baseline) @ x)
    effects[0] -= np.log(baseline @ np.exp(x @ effects))  # so the total hazard stays as it was
    if not np.abs(effects).max() < MAX_INITIAL_EFFECT:
        return []
    params = model.initial_params(years, cumulative)
    params[: model.n_constant] += effects
    return [params]


def expected_deaths_by_row(cohort: Cohort) -> Floats:
    """Return the cumulative population hazard that each row meets while at risk."""
    return cohort.cumulative_hazard_at_exit - cohort.cumulative_hazard_at_entry


# Diagnostics

# A parameter is a logarithm, so a standard error above this says nothing about it.
MAX_STANDARD_ERROR = 20.0
# Above this standard error of its logarithm, the rate factor's 95% limits are twofold apart.
# It is log 2 / (2 · 1.96).
MAX_LOG_FACTOR_ERROR = 0.177
SEVERAL_MAXIMA = (
    "The likelihood has several local maxima of similar height. This is the highest that was "
    "found, but there may be a higher, and the intervals are too narrow. Use a simpler model or "
    "weaker dependence."
)
SMOOTHING_NOT_CONVERGED = (
    "The search for the smoothness did not settle: the excess hazard is near zero for some "
    "patients or times, where the data cannot choose it. Give the smooths fewer knots, as k=4, use "
    "fewer terms, or end follow-up sooner with max_time."
)
NOT_CONVERGED = (
    "The fit did not converge, so the estimates are no maximum of the likelihood and have no "
    "standard errors or AIC. Use a simpler model, a penalty, or weaker dependence."
)


def _why_impossible(cohort: Cohort, copula: Copula | None) -> str:
    """Return the error message for data whose likelihood is 0 at every start."""
    if cohort.cause is not None:
        other_deaths = cohort.event & (cohort.cause == 0)
        impossible = other_deaths & (cohort.population.hazard(cohort.time) == 0)
        if impossible.any():
            return (
                f"{impossible.sum():,} deaths are put down to other causes where the rate table's "
                "hazard is 0. Check `cause`, or smooth the table."
            )
    if is_independent(copula):
        return "The model gives some deaths no chance. Check the offset, or use another baseline."
    return f"The data are impossible under {copula}. Assume weaker dependence."


def _diagnose(
    spec: ModelSpec, converged: bool, standard_errors: Floats, rate_factor: float
) -> list[str]:
    """Return warnings of too few excess deaths, no convergence, and undetermined parameters."""
    model, cohort = spec.model, spec.cohort
    problems = []
    deaths = cohort.frequency_weight @ cohort.event
    expected = cohort.frequency_weight @ expected_deaths_by_row(cohort)
    if cohort.cause is None and deaths - expected < 2 * np.sqrt(expected):
        problems.append(
            f"The excess hazard is near zero: {deaths:,.0f} deaths against {expected:,.1f} "
            "expected in the population. The parameters and their intervals are unreliable; "
            "prefer a non-parametric fitter."
        )
    if not converged:
        return [*problems, NOT_CONVERGED]

    # Correlated columns, such as powers of age, have large errors but still determine the hazard.
    errors = standard_errors[: len(model.names)] / model.se_inflation
    undetermined = np.flatnonzero(~(errors < MAX_STANDARD_ERROR))
    if len(undetermined):
        problems.append(
            f"The data do not determine {listing(model.names[k] for k in undetermined)}: the "
            "excess hazard is near zero for some patients or times, or the model has more parts "
            "than they can show. Merge levels or intervals, use fewer knots, or add a penalty."
        )
    if spec.estimates_rate_factor and not standard_errors[-1] < MAX_LOG_FACTOR_ERROR:
        if cohort.cause is None:
            advice = (
                "Without causes of death it rests on the model's form, and trades against the "
                "effect of age. Give `cause`, or"
            )
        else:
            advice = "Few deaths are put down to other causes. Fix it, or"
        problems.append(
            f"The data barely determine the rate factor: it is {rate_factor:.2g}, with limits over "
            f"twofold apart. {advice} try several with sensitivity_analysis(rate_factors=...)."
        )
    return problems
