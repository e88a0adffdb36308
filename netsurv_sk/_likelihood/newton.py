"""Newton's method, made safe where a likelihood is not concave.

scipy's trust-region methods cannot step back from impossible parameters, which a copula that is
0 on a region brings about.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from netsurv_sk._core.arrays import Floats
from netsurv_sk._likelihood.likelihood import Value

MOST_STEPS = 200
LONGEST_STEP = 3.0  # parameters are logarithms, on standardised covariates
TOLERANCE = 1e-10  # on the step's squared length, in standard errors


class Optimum(NamedTuple):
    params: Floats
    at: Value
    converged: bool


def maximize(function: Callable[[Floats], Value], params: Floats, at: Value) -> Optimum:
    """Climb from `params`, where `function` is `at`."""
    for _ in range(MOST_STEPS):
        curvatures, axes = np.linalg.eigh(-at.hessian)
        floor = 1e-14 * max(np.abs(curvatures).max(), 1)
        along = axes.T @ at.gradient
        lengths = along / np.maximum(np.abs(curvatures), floor)
        if along @ lengths < TOLERANCE:
            return Optimum(params, at, converged=bool(curvatures.min() > -1e-6))
        step = axes @ np.clip(lengths, -LONGEST_STEP, LONGEST_STEP)
        # Near the top, the gain is lost in the rounding of a long sum.
        noise = 1e-13 * abs(at.value)
        for _ in range(30):
            trial = function(params + step)
            if trial.value >= at.value + 1e-4 * (at.gradient @ step) - noise:
                break
            step /= 2
        else:
            break
        params, at = params + step, trial
    return Optimum(params, at, converged=False)
