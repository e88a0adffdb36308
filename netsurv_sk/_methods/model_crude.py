"""Crude probabilities of death under a parametric excess hazard and a copula."""

import numpy as np

from netsurv_sk._copulas.base import Copula
from netsurv_sk._core.arrays import Floats
from netsurv_sk._core.threads import chunks
from netsurv_sk._curves.model import ModelCurve, panel_edges
from netsurv_sk._kernels.weighted import ratio
from netsurv_sk._likelihood.baselines import gauss_rule
from netsurv_sk._population.people import Population


def crude_probabilities(
    curve: ModelCurve, copula: Copula, population: Population, weight: Floats, times: Floats
) -> tuple[Floats, Floats]:
    """Rows for the disease and for other causes, averaged over patients, and their variances.

    M_E(t) = ∫ C₁(S_E, v) f_E ds up to t, and M_P = 1 - C(S_E, v) - M_E.
    """
    edges = panel_edges(times, 60)
    nodes, weights = gauss_rule(edges, 2)
    years, place = np.append(edges, nodes) / curve.per_year, np.searchsorted(edges, times)
    at_times = curve.model.at(curve.design, years)
    size, step = len(curve.fit.params), 1e-5
    trials = curve.fit.params + step * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])

    totals = np.zeros((len(trials), 2, len(times)))
    for rows in chunks(len(population), 2048):
        v, share = (
            population.take(rows).survival(np.append(times, nodes)),
            weight[rows] / weight.sum(),
        )
        for total, params in zip(totals, trials, strict=True):
            terms = at_times(params)
            u, inner = np.exp(-terms.cumulative), slice(len(edges), None)
            density = weights * (u[inner] * np.exp(terms.log_hazard[inner])).reshape(nodes.shape)
            first = share @ copula.partial_u(u[inner], v[:, len(times) :])
            # Each panel's exact fall in S_E is shared out, so an infinite density does no harm.
            mean = ratio((density * first.reshape(nodes.shape)).sum(axis=1), density.sum(axis=1))
            disease = np.append(0, np.cumsum(-np.diff(u[: len(edges)]) * mean))[place]
            dead = share @ (1 - copula.cdf(u[place], v[:, : len(times)]))
            total += disease, dead - disease
    gradients = (totals[1 : size + 1] - totals[size + 1 :]) / (2 * step)
    return totals[0], curve.variance(gradients.reshape(size, -1).T).reshape(2, -1)
