"""Sums in each step that remember how they depend on the patients' weights.

A method's formula, run on these in place of arrays, gives its own derivative. `influence` then
follows that back to each patient.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from netsurv_sk._cohort import Cohort
from netsurv_sk._core.arrays import Bools, Floats, Ints

# Each function's derivatives in its arguments, from those arguments.
RULES: dict[Any, Callable[..., tuple[Any, ...]]] = {
    np.add: lambda a, b: (1.0, 1.0),
    np.subtract: lambda a, b: (1.0, -1.0),
    np.negative: lambda a: (-1.0,),
    np.multiply: lambda a, b: (b, a),
    np.divide: lambda a, b: (1 / b, -a / b / b),
    np.log: lambda a: (1 / a,),
}


class Source(Protocol):
    """Some sums over a cohort, each linear in the patients' weights."""

    cohort: Cohort
    size: int  # how many sums

    def follow(self, slopes: Floats, stops: Ints) -> Iterator[Floats]:
        """The derivative of Σ slopes · sums, up to each of the steps `stops`, in each weight.

        `slopes` has the shape (target, sum, step), and each result (target, patient).
        """


@dataclass(frozen=True, eq=False)
class Traced(NDArrayOperatorsMixin):
    """A `value` in each step, and its slope in each (source, sum) of that step."""

    value: Floats
    slopes: dict[tuple[Any, int], Any]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.value.shape

    def __array_ufunc__(self, function: Any, _: str, *inputs: Any, **options: Any) -> Any:
        values = [plain(each) for each in inputs]
        result = function(*values, **options)
        if result.dtype == bool:
            return result
        slopes: dict[tuple[Any, int], Any] = {}
        with np.errstate(all="ignore"):
            for each, factor in zip(inputs, RULES[function](*values), strict=True):
                # Where nobody is at risk, or the curve has ended, nothing moves the result.
                factor = np.where(np.isfinite(factor) & options.get("where", True), factor, 0)
                for term, slope in getattr(each, "slopes", {}).items():
                    slopes[term] = slopes.get(term, 0) + factor * slope
        return Traced(result, slopes)

    def slopes_in(self, source: Any) -> Floats:
        """An array of (sum, step)."""
        slopes = np.zeros((source.size, len(self.value)))
        for (owner, place), slope in self.slopes.items():
            if owner is source:
                slopes[place] = slope
        return np.nan_to_num(slopes, copy=False, posinf=0, neginf=0)


def plain(values: Any) -> Any:
    """`values` without their trace."""
    return values.value if isinstance(values, Traced) else values


def within(values: Any, kept: Bools) -> Any:
    """`values` in the `kept` steps, and 0 in the others."""
    value = np.where(kept, plain(values), 0)
    if not isinstance(values, Traced):
        return value
    return Traced(value, {term: np.where(kept, slope, 0) for term, slope in values.slopes.items()})


def trace(source: Source, *sums: Floats) -> list[Any]:
    return [Traced(value, {(source, place): 1.0}) for place, value in enumerate(sums)]


def influence(cohort: Cohort, increments: Sequence[Any], stops: Ints) -> Iterator[Floats]:
    """For each of the rising `stops`: how each increment's total so far moves with each weight.

    The sums behind the increments may run over any parts of `cohort`.
    """
    targets = [each if isinstance(each, Traced) else Traced(each, {}) for each in increments]
    distinct, repeats = np.unique(stops, return_counts=True)
    streams = []
    for source in dict.fromkeys(source for each in targets for source, _ in each.slopes):
        slopes = np.array([each.slopes_in(source) for each in targets])
        streams.append((cohort.places_of(source.cohort), source.follow(slopes, distinct)))
    for count in repeats:
        total = np.zeros((len(targets), len(cohort)))
        for rows, stream in streams:
            total[:, rows] += next(stream)
        yield from [total] * count
