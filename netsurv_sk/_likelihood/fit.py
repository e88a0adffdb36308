"""Fitting a model: starting values, the search, and what must be said about the result."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from netsurv_sk._cohort import Cohort
from netsurv_sk._copulas.base import Copula, is_independent
from netsurv_sk._core.arrays import Floats
from netsurv_sk._core.errors import InputError, listing
from netsurv_sk._core.units import ROUNDING
from netsurv_sk._kernels.dependent import fine_knots, weighted_sums
from netsurv_sk._kernels.grid import Grid
from netsurv_sk._kernels.weighted import observed_hazard
from netsurv_sk._likelihood.likelihood import Likelihood, Value
from netsurv_sk._likelihood.model import Model
from netsurv_sk._likelihood.newton import Optimum, maximize

SEVERAL_STARTS_UP_TO = 50_000  # patients; larger cohorts take a second start only if need be
UNDETERMINED = 20.0  # a standard error that says nothing of a logarithm


class Fit(NamedTuple):
    """A maximum of the likelihood."""

    params: Floats
    covariance: Floats
    log_likelihood: float  # without the penalty
    converged: bool
    problems: list[str]


def death_quantiles(cohort: Cohort, shares: Floats) -> Floats:
    """Quantiles, in years, of the positive times of death; weights count as repeated rows."""
    rows = cohort.event & (cohort.time > 0)
    if not rows.any():
        raise InputError(
            "There are no deaths after time 0, so the excess hazard is zero and no model can be "
            "fitted. Check the status column, or use a non-parametric fitter."
        )
    times = np.quantile(
        cohort.time[rows], shares, weights=cohort.count[rows], method="inverted_cdf"
    )
    return times / cohort.population.per_year


def fit_model(
    model: Model, cohort: Cohort, design: Floats, copula: Copula | None, penalty: Floats
) -> Fit:
    """Maximise the log-likelihood less Σ penalty · params² / 2."""
    likelihood = Likelihood(model, cohort, design, copula)

    def cost(params: Floats) -> float:
        return float(penalty @ params**2) / 2

    def penalized(params: Floats) -> Value:
        value, gradient, hessian = likelihood(params)
        return Value(value - cost(params), gradient - penalty * params, hessian - np.diag(penalty))

    found: list[Optimum] = []
    for years, cumulative in _rough_hazards(cohort, copula):
        # A copula that is 0 on a region allows every patient only if the hazard is low enough.
        for shrink in 0.5 ** np.arange(25):
            params = model.start(years, shrink * cumulative)
            if np.isfinite((at := penalized(params)).value):
                found.append(maximize(penalized, params, at))
                break
        single_peak = is_independent(copula) or len(cohort) > SEVERAL_STARTS_UP_TO
        if found and found[-1].converged and single_peak:
            break
    if not found:
        raise InputError(f"The data are impossible under {copula}. Assume weaker dependence.")
    params, at, converged = max(found, key=lambda each: each.at.value + 1e-6 * each.converged)

    curvatures, axes = np.linalg.eigh(-at.hessian)
    covariance = (axes / np.maximum(curvatures, 1e-14 * max(curvatures.max(), 1))) @ axes.T
    problems = _problems(model, cohort, converged, np.sqrt(np.diag(covariance)))
    if not converged:
        covariance[:] = np.nan
    return Fit(params, covariance, at.value + cost(params), converged, problems)


def _rough_hazards(cohort: Cohort, copula: Copula | None) -> Iterator[tuple[Floats, Floats]]:
    """Rising cumulative hazards to start from: the non-parametric one, then the all-cause one."""
    per_year = cohort.population.per_year
    years = np.unique(death_quantiles(cohort, np.linspace(0.1, 0.9, 9)))
    early = cohort.censored_at(years[-1] * per_year)
    grid = Grid(early, early.knots if is_independent(copula) else fine_knots(early))
    steps = np.searchsorted(grid.times, years * per_year * (1 + ROUNDING), side="right") - 1
    excess = weighted_sums(grid, [copula])[0].hazard()
    observed = np.diff(np.cumsum(observed_hazard(grid).jump)[steps], prepend=0)
    net = np.diff(np.cumsum(excess.jump - excess.drift)[steps], prepend=0)
    yield years, np.cumsum(np.fmin(np.fmax(net, 0.05 * observed), 5 * observed))
    yield years, np.cumsum(observed)


def _problems(model: Model, cohort: Cohort, converged: bool, errors: Floats) -> list[str]:
    problems = []
    deaths = cohort.count @ cohort.event
    expected = cohort.count @ (cohort.exposure[0] - cohort.hazard_at_entry)
    if deaths - expected < 2 * np.sqrt(expected):
        problems.append(
            f"The excess hazard is near zero: {deaths:,.0f} deaths against {expected:,.1f} "
            "expected in the population. The parameters and their intervals are unreliable; "
            "prefer a non-parametric fitter."
        )
    if not converged:
        problems.append(
            "The fit did not converge, so the estimates are no maximum of the likelihood and "
            "have no standard errors. Use a simpler model, a penalty, or weaker dependence."
        )
    elif loose := [n for n, e in zip(model.names, errors, strict=True) if not e < UNDETERMINED]:
        problems.append(
            f"The data do not determine {listing(loose)}: the excess hazard is near zero for some "
            "patients or times, or columns are nearly collinear. Merge levels or intervals, use "
            "fewer knots, or add a penalty."
        )
    return problems
