"""The derivative of an estimator with respect to each patient's weight: its influence.

An estimator's increment in a step is a formula in a few sums over that step's risk set, and each
sum is linear in the patients' weights. So the chain rule has two parts.

1. The formula is run on `Differentiable` values in place of arrays. That gives its derivative with
   respect to each sum, step by step, and no estimator needs a derivative written by hand.
2. The adjoint (the reverse-mode derivative) of the sums takes those derivatives back to the
   patients, in one more pass over the cohort.

`influence` joins the two.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from netsurv_sk._cohort import Cohort
from netsurv_sk._core.arrays import Bools, Floats, Ints

# For each function that a formula may use: its partial derivatives, given its arguments.
PARTIAL_DERIVATIVES: dict[np.ufunc, Callable[..., tuple[Any, ...]]] = {
    np.add: lambda a, b: (1.0, 1.0),
    np.subtract: lambda a, b: (1.0, -1.0),
    np.negative: lambda a: (-1.0,),
    np.multiply: lambda a, b: (b, a),
    np.divide: lambda a, b: (1 / b, -a / b / b),
    np.log: lambda a: (1 / a,),
}


class LinearSums(Protocol):
    """One or more sums over a cohort in each step, which are linear in the patients' weights."""

    cohort: Cohort
    n_sums: int

    def adjoint(self, derivatives: Floats, stops: Ints) -> Iterator[Floats]:
        """Yield the gradient of Σ derivatives · sums with respect to the patients' weights.

        `derivatives` has shape (n_outputs, n_sums, n_steps). There is one result for each of the
        increasing steps `stops`, over all steps through it, of shape (n_outputs, n_rows). A result
        may be overwritten when the next is asked for.
        """


@dataclass(frozen=True, eq=False)
class Differentiable(NDArrayOperatorsMixin):
    """A value in each step, with its derivatives with respect to the sums of the same step.

    The keys of `derivatives` are a `LinearSums` and the position of one of its sums. Each entry is
    a number or has the shape of `value`, (n_steps,).
    """

    value: Floats
    derivatives: dict[tuple[LinearSums, int], Any]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.value.shape

    def __array_ufunc__(self, function: np.ufunc, _: str, *inputs: Any, **options: Any) -> Any:
        """Apply a numpy `function` to the values, and the chain rule to the derivatives."""
        values = [value_of(each) for each in inputs]
        result = function(*values, **options)
        if result.dtype == bool:  # a comparison has no derivative
            return result
        derivatives: dict[tuple[LinearSums, int], Any] = {}
        with np.errstate(all="ignore"):
            for argument, partial in zip(
                inputs, PARTIAL_DERIVATIVES[function](*values), strict=True
            ):
                # Where nobody is at risk, or the curve has ended, nothing changes the result.
                partial = np.where(np.isfinite(partial) & options.get("where", True), partial, 0)
                for key, inner in getattr(argument, "derivatives", {}).items():
                    derivatives[key] = derivatives.get(key, 0) + partial * inner
        return Differentiable(result, derivatives)

    def derivatives_in(self, sums: LinearSums) -> Floats:
        """Return the derivatives with respect to `sums`, of shape (n_sums, n_steps)."""
        result = np.zeros((sums.n_sums, len(self.value)))
        for (owner, position), derivative in self.derivatives.items():
            if owner is sums:
                result[position] = derivative
        return np.nan_to_num(result, copy=False, posinf=0, neginf=0)


def as_variables(sums: LinearSums, *values: Floats) -> list[Any]:
    """Return the `values` of `sums` as variables: each has the derivative 1 in itself."""
    return [Differentiable(value, {(sums, k): 1.0}) for k, value in enumerate(values)]


def value_of(quantity: Any) -> Any:
    """Return the value of a `Differentiable`, and anything else as it is."""
    return quantity.value if isinstance(quantity, Differentiable) else quantity


def masked(quantity: Any, kept: Bools) -> Any:
    """Return an array or a `Differentiable` as it is in the `kept` steps, and 0 in the others."""
    value = np.where(kept, value_of(quantity), 0)
    if not isinstance(quantity, Differentiable):
        return value
    derivatives = {key: np.where(kept, each, 0) for key, each in quantity.derivatives.items()}
    return Differentiable(value, derivatives)


def influence(cohort: Cohort, increments: Sequence[Any], stops: Ints) -> Iterator[Floats]:
    """Yield the derivatives of cumulative `increments` with respect to each row's weight.

    There is one result for each of the non-decreasing steps `stops`, for the totals through that
    step, of shape (len(increments), n_rows). The sums behind the increments may run over any
    subsets of `cohort`. An increment that is a plain array has no influence.
    """
    outputs = [
        each if isinstance(each, Differentiable) else Differentiable(each, {})
        for each in increments
    ]
    distinct_stops, repeats = np.unique(stops, return_counts=True)
    adjoints = []
    for sums in dict.fromkeys(sums for output in outputs for sums, _ in output.derivatives):
        derivatives = np.array([output.derivatives_in(sums) for output in outputs])
        rows = cohort.positions_of(sums.cohort)
        adjoints.append((rows, sums.adjoint(derivatives, distinct_stops)))
    for count in repeats:
        total = np.zeros((len(outputs), len(cohort)))
        for rows, gradients in adjoints:
            total[:, rows] += next(gradients)
        yield from [total] * count
