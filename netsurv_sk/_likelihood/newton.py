"""Newton's method, made safe where a likelihood is not concave, with a lasso penalty.

scipy's trust-region methods cannot step back from impossible parameters, which a copula that is
0 on a region brings about.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from netsurv_sk._core.arrays import Floats
from netsurv_sk._likelihood.likelihood import Value

MOST_STEPS = 200
FIRST_REACH = 1.0  # of a step; parameters are logarithms, on standardised covariates
TOLERANCE = 1e-10  # on the step's squared length, in standard errors
SHORT = 5e-6


class Optimum(NamedTuple):
    params: Floats
    at: Value
    converged: bool


def maximize(
    function: Callable[[Floats], Value], params: Floats, at: Value, lasso: Floats, costly: bool
) -> Optimum:
    """Climb `function` less Σ lasso · |params| from `params`, where `function` is `at`.

    If it is `costly`, a last short step is taken unseen, so the Hessian is right to five digits.
    """
    reach = FIRST_REACH
    for _ in range(MOST_STEPS):
        curvatures, axes = np.linalg.eigh(-at.hessian)
        sizes = np.maximum(np.abs(curvatures), 1e-14 * max(np.abs(curvatures).max(), 1))
        along = axes.T @ at.gradient
        # A step that would be too long is damped, by taking the function as more curved.
        damped = np.maximum(sizes, np.abs(along) / reach)
        step = _step(params, along, axes, damped, lasso)
        length = damped @ (axes.T @ step) ** 2
        if short := costly and np.abs(step).max() < SHORT and length < SHORT:
            at = at._replace(value=at.value + float((at.gradient + at.hessian @ step / 2) @ step))
        if short or length < TOLERANCE:
            params = np.where(short | (params + step == 0), params + step, params)
            free = np.flatnonzero((params != 0) | (lasso == 0))
            lowest = np.linalg.eigvalsh(-at.hessian[np.ix_(free, free)])[0]
            return Optimum(params, at, bool(lowest > -1e-6))
        # Near the top, the gain is lost in the rounding of a long sum.
        noise = 1e-13 * abs(at.value)
        for halvings in range(30):  # noqa: B007
            trial, cost = function(params + step), lasso @ (np.abs(params + step) - np.abs(params))
            gain, promised = trial.value - at.value - cost, at.gradient @ step - cost
            if gain >= 1e-4 * promised - noise:
                break
            step /= 2
        else:
            break
        # Nearly collinear columns need long steps, along which the function is nearly straight.
        held_back = not halvings and (damped > sizes).any() and curvatures[0] > 0
        reach = 2 * reach if held_back and gain > 0.4 * promised else FIRST_REACH
        params, at = params + step, trial
    return Optimum(params, at, converged=False)


def _step(params: Floats, along: Floats, axes: Floats, sizes: Floats, lasso: Floats) -> Floats:
    """To the top of the quadratic less the penalty, whose dual is least squares within bounds."""
    if not len(shrunk := np.flatnonzero(lasso)):
        return axes @ (along / sizes)
    root = np.sqrt(sizes)
    target, pulls = root * (axes.T @ params) + along / root, axes[shrunk].T / root[:, None]
    dual = lsq_linear(pulls, target, (-lasso[shrunk], lasso[shrunk]), "bvls", tol=1e-14)
    top = axes @ ((target - pulls @ dual.x) / root)
    top[shrunk[dual.active_mask == 0]] = 0
    return top - params
