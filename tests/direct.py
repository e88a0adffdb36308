"""The models' likelihood, straight from its definition."""

import numpy as np
import pytest
import slow
from helpers import SLOPOP
from numpy.testing import assert_allclose


def direct_likelihood(df, copula, cause=None, each=False):
    """The definition, from functions that give each patient's S_E and h_E at their own time."""
    people, (time, died, entry, weight) = slow.People(SLOPOP, df), slow.columns(df)
    (total, rates), at_entry = people.own(time), np.exp(-people.own(entry)[0])
    at_exit = np.exp(-total)
    cause = np.full(len(df), np.nan) if cause is None else np.asarray(cause)

    def value(survival, hazard, factor=1.0):
        u, v, v0, rate = survival(time), at_exit**factor, at_entry**factor, factor * rates
        disease, other = (
            copula.partial_u(u, v) * u * hazard(time),
            copula.partial_v(u, v) * v * rate,
        )
        density = disease * (cause != 0) + other * (cause != 1)
        seen = np.where(died, density, copula.cdf(u, v))
        values = np.log(seen / copula.cdf(survival(entry), v0))
        return values if each else weight @ values

    return value


def assert_is_the_maximum(model, value):
    """The value, a vanishing gradient and the observed information, by finite differences."""
    params = model.params_.to_numpy()
    assert value(params) == pytest.approx(model.log_likelihood_, rel=1e-7)
    assert_is_a_peak(value, params, model.variance_matrix_)


def assert_is_a_peak(value, params, covariance):
    """The gradient of `value` vanishes at `params`, and its Hessian is minus 1 / `covariance`."""
    steps = 0.01 * np.linalg.cholesky(covariance).T
    assert_allclose([(value(params + a) - value(params - a)) / 0.02 for a in steps], 0, atol=1e-3)
    hessian = [
        [
            sum(i * j * value(params + i * a + j * b) for i in (1, -1) for j in (1, -1))
            for a in steps
        ]
        for b in steps
    ]
    assert_allclose(np.divide(hessian, -4e-4), np.eye(len(params)), atol=2e-3)


def derivatives(value, params, step=1e-4):
    """The gradient and the Hessian, by central differences."""
    steps = step * np.eye(len(params))
    gradient = np.array([value(params + a) - value(params - a) for a in steps]) / (2 * step)
    hessian = [
        [
            sum(i * j * value(params + i * a + j * b) for i in (1, -1) for j in (1, -1))
            for a in steps
        ]
        for b in steps
    ]
    return gradient, np.divide(hessian, 4 * step**2)
