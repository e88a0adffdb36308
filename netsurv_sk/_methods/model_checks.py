"""What may be wrong with a fitted model's shape, and tests between models."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from netsurv_sk._copulas.base import Copula, is_independent
from netsurv_sk._core.arrays import Floats, Ints
from netsurv_sk._core.errors import InputError
from netsurv_sk._core.threads import chunks
from netsurv_sk._curves.curve import Estimate
from netsurv_sk._curves.models.mean import ModelCurve
from netsurv_sk._curves.uncertainty.robust import RobustCurve
from netsurv_sk._likelihood.cure import Cure
from netsurv_sk._likelihood.distributions import Distribution
from netsurv_sk._likelihood.fit import Fit
from netsurv_sk._likelihood.royston_parmar import RoystonParmar
from netsurv_sk._methods.generalised import Generalised
from netsurv_sk._methods.method import HazardMethod, case_mix
from netsurv_sk._methods.pohar_perme import PoharPerme

STILL_TO_DIE = 0.1  # of the deaths from the disease; more, after follow-up, is no plateau
FEWEST = 10  # patients' worth at risk; an estimate on fewer says nothing of a model


class ChiSquared(NamedTuple):
    name: str
    statistic: float
    degrees: float


def negative_hazard(fit: Fit) -> list[str]:
    """A spline on the log cumulative hazard is free to fall."""
    model, cohort, design = fit.task.model.core, *fit.task[1:3]
    assert isinstance(model, RoystonParmar)
    params = fit.params[: len(model.names)]
    years = np.exp(np.linspace(model.baseline.places[0], model.baseline.places[-1], 200))
    when, who = np.zeros(len(years), dtype=bool), 0.0
    for rows in chunks(len(design), 4096) if model.movers[1:] else [slice(1)]:
        falls = model.slope(params, design[rows], years) < -1e-8
        when, who = when | falls.any(axis=0), who + cohort.patients[rows][falls.any(axis=1)].sum()
    if not when.any():
        return []
    first, last = years[when][[0, -1]] * cohort.population.per_year
    end = "on, past follow-up too" if when[-1] else f"to {last:.3g}"
    patients = f" for {who:,.0f} of {cohort.size:,.0f} patients" if model.movers[1:] else ""
    return [
        f"The fitted excess hazard is negative{patients} at times from {first:.3g} {end}, so net "
        "survival rises there. Use fewer degrees of freedom, or baseline='spline', which keeps it "
        "positive."
    ]


def not_level(curve: ModelCurve, horizon: float) -> list[str]:
    """Whether `curve` still falls between the end of follow-up and `horizon`."""
    end = curve.cohort.time.max()
    at_end, later = curve.values(np.array([end, horizon]))
    if not at_end - later > STILL_TO_DIE * (1 - later):
        return []
    return [
        f"Net survival has not levelled off by the end of follow-up, at {end:.3g}: it is "
        f"{at_end:.2f} there, and heads for {later:.2f} or less. The cure fraction then rests on "
        "the model's form, not on the data. Fit without `cure`, or follow patients for longer."
    ]


def beside_estimate(curve: ModelCurve, rows: Ints) -> tuple[Floats, Floats, Estimate]:
    """Times, the model's mean over these rows, and their non-parametric estimate."""
    task, cohort = curve.fit.task, curve.cohort.take(rows)
    if not (weight := case_mix(cohort)).any():
        weight = cohort.weight
    estimate = nonparametric(task.copula).curve(cohort, np.empty(0))
    times = np.linspace(0, 1, 100) ** 1.5 * cohort.time.max()
    firm = ~(estimate.at(times).std_error > 0.1)
    enough = np.minimum.accumulate(firm & (estimate.effective_size(times) >= FEWEST))
    times = times[enough] if enough.sum() > 1 else times
    if cohort.is_sample:
        estimate = RobustCurve(estimate)
    return times, curve.over(task.design[rows], weight).values(times), estimate.at(times)


def nonparametric(copula: Copula | None) -> HazardMethod:
    """The estimator that assumes the same dependence as a model."""
    return PoharPerme() if is_independent(copula) else Generalised(copula=copula)


def against(smaller: Fit, larger: Fit, held: bool = False) -> ChiSquared:
    """The likelihood-ratio test of a model within another, on effective degrees of freedom.

    If both were `held` to the same penalties, it is the penalised likelihoods that are compared.
    """
    degrees = larger.freedom.sum() - smaller.freedom.sum()
    gain = larger.log_likelihood - smaller.log_likelihood
    if held:
        degrees, gain = (
            len(larger.free) - len(smaller.free),
            gain - larger.penalty + smaller.penalty,
        )
    elif len(larger.logs):  # a penalty may leave next to nothing, where χ² would see a miracle
        degrees = max(degrees, 1)
    statistic = 2 * max(gain, 0) if smaller.converged and larger.converged else np.nan
    return ChiSquared("log-likelihood ratio test", statistic, degrees)


def wald(fit: Fit, places: Ints) -> ChiSquared:
    """That these parameters are 0. It holds under sampling weights and clusters too."""
    places = places[fit.free[places]]
    values, block, statistic = fit.params[places], fit.covariance[np.ix_(places, places)], np.nan
    if fit.converged and np.linalg.matrix_rank(block) == len(places):
        statistic = float(values @ np.linalg.solve(block, values))
    return ChiSquared("robust Wald test", statistic, fit.freedom[places].sum())


def nested(first: Fit, second: Fit) -> tuple[Fit, Fit]:
    """The smaller and the larger, if their likelihoods can be compared."""
    small, large = sorted((first, second), key=lambda fit: len(fit.free))
    a, b = small.task, large.task
    if a.sandwich or b.sandwich or a.ridge or b.ridge or a.lasso or b.lasso:
        raise InputError(
            "With a penalty, sampling weights, clusters or robust variances, the likelihood ratio "
            "has no χ² distribution. Fit without them, or use the Wald tests in `summary`."
        )
    cohorts = [task.cohort.by_patient().observed() for task in (a, b)]
    outcomes = [(c.time, c.event, c.frequency_weight, c.entry, c.cause) for c in cohorts]
    rates = [c.population.hazard(c.time) for c in cohorts]
    if b.learns_factor or a.learns_factor:  # which holds every other factor
        rates = [each / (each.sum() or 1) for each in rates]
    if not (all(map(np.array_equal, *outcomes)) and np.allclose(rates[0], rates[1], 1e-9, 0)):
        raise InputError("Fit both models to the same rows, in one order, with one rate table.")
    if len({(type(t.copula), t.copula.tau) if t.copula.tau else 0 for t in (a, b) if t.copula}) > 1:
        raise InputError("The models have different copulas. To test τ, use estimate_tau.")
    groups = [set(task.model.names[len(task.model.core.names) :]) for task in (a, b)]
    fewer = len(small.free) < len(large.free) and a.learns_factor <= b.learns_factor
    if not (fewer and groups[0] <= groups[1] and _within(small, large)):
        raise InputError(
            "Neither model is the other with some parameters fixed (splines with different knots "
            "are not, nor is a cure fraction of 0 an ordinary value). Compare their AIC_."
        )
    return small, large


def _within(small: Fit, large: Fit) -> bool:
    """Whether all the ways in which the small model's log h, or log H, can move are the large's."""
    cohort = small.task.cohort
    rows = np.flatnonzero(cohort.time > 0)
    rows = rows[:: 1 + len(rows) // 20_000]

    def directions(fit: Fit) -> tuple[Floats, Floats]:
        years = cohort.time[rows] / cohort.population.per_year
        terms = fit.task.model.at(fit.task.design[rows], years)(fit.params)
        return terms.log_hazard_gradient, terms.cumulative_gradient / terms.cumulative[:, None]

    def spans(ours: Floats, theirs: Floats) -> bool:
        return bool(np.abs(theirs @ np.linalg.lstsq(theirs, ours)[0] - ours).max() < 1e-6)

    # A distribution's directions move with its parameters, so its parts are compared instead.
    a, b, designs = (
        small.task.model,
        large.task.model,
        [f.task.design[rows] for f in (small, large)],
    )

    def columns(*parts: Cure | Distribution) -> Iterator[Floats]:
        ones = np.ones((len(rows), 1))
        return (ones * part.effects(design)[0] for part, design in zip(parts, designs, strict=True))

    if isinstance(a, Cure) and isinstance(b, Cure) and a.form == b.form and spans(*columns(a, b)):
        a, b = a.inner, b.inner
    if isinstance(a, Distribution) and isinstance(b, Distribution):
        return b.family.holds(a.family) and spans(*columns(a, b))
    return any(map(spans, directions(small), directions(large)))
