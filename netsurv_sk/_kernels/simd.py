"""SIMD vectors of eight floats, and a vectorisable exponential, for the compiled functions.

SIMD (single instruction, multiple data) lets the processor do one operation on all eight at once.
Vectors can be added, subtracted and multiplied element by element, also with a number on the left.
This module defines their operations on small arrays. Where numba allows it, those definitions are
replaced by the processor's own vector instructions, from `simd_native`.

A position in an array is always a flat one, counted through the whole contiguous array.
"""

from contextlib import suppress
from math import factorial, prod

import numpy as np
from numpy.typing import DTypeLike

from netsurv_sk._core.arrays import Floats
from netsurv_sk._core.compile import inline, leaf

WIDTH = 8  # floats in a vector
ZEROS = (0.0,) * WIDTH
CACHE_LINE = 64  # bytes

# Adding this to a float rounds it to a whole number n, and leaves n + 1023 in the lowest bits.
# That is the biased exponent of the float 2ⁿ.
ROUNDING_SHIFT = 1.5 * 2**52 + 1023
LOG2_E = 1.4426950408889634
# log 2 in two parts, of which the first can be multiplied by n without rounding.
LOG_2_HIGH, LOG_2_LOW = 0.6931471803691238, 1.9082149292705877e-10
EXP_COEFFICIENTS = np.array([1 / factorial(q) for q in range(14)])


def aligned(*shape: int, dtype: DTypeLike = np.float64) -> np.ndarray:
    """Return an array of zeros that starts on a cache line.

    A vector that straddles two cache lines takes twice as long to load or store.
    """
    memory = np.zeros(prod(shape) * np.dtype(dtype).itemsize + CACHE_LINE, dtype=np.uint8)
    return np.ndarray(shape, dtype, memory, -memory.ctypes.data % CACHE_LINE)


@inline
def exp(x: float) -> float:
    """Return exp(x) to about the last digit, for |x| < 700.

    It writes x = n log 2 + r and multiplies 2ⁿ by the Taylor series of exp(r). Since it calls no
    library, a loop over it is vectorised, and costs a third as much as one over `np.exp`.
    """
    x = x if x > -700 else -700.0
    shifted = x * LOG2_E + ROUNDING_SHIFT
    n = shifted - ROUNDING_SHIFT
    r = x - n * LOG_2_HIGH - n * LOG_2_LOW
    # Horner's rule runs on the even and the odd terms apart, so that the two overlap in time.
    r2 = r * r
    even, odd = EXP_COEFFICIENTS[12], EXP_COEFFICIENTS[13]
    for q in range(10, -2, -2):
        even = EXP_COEFFICIENTS[q] + even * r2
        odd = EXP_COEFFICIENTS[q + 1] + odd * r2
    two_to_the_n = np.int64(np.float64(shifted).view(np.int64) << 52).view(np.float64)
    return (even + r * odd) * two_to_the_n


@leaf
def load(array: Floats, start: int) -> Floats:
    """Return the vector that begins at the position `start` of `array`."""
    return array.reshape(-1)[start : start + WIDTH].copy()


@leaf
def store(array: Floats, start: int, values: Floats) -> None:
    """Write the vector `values` into `array`, from the position `start`."""
    for q in range(WIDTH):
        array.flat[start + q] = values[q]


@leaf
def move(array: Floats, source: int, target: int, values: Floats) -> None:
    """Subtract the vector `values` at the position `source`, and add it at `target`."""
    for q in range(WIDTH):
        array.flat[source + q] -= values[q]
        array.flat[target + q] += values[q]


@leaf
def vector(numbers: tuple[float, ...]) -> Floats:
    """Return the vector of these eight `numbers`."""
    return np.array(numbers)


@leaf
def shuffle(values: Floats, indices: tuple[int, ...]) -> Floats:
    """Return the vector of the elements of `values` at eight constant `indices`."""
    return np.array([values[q] for q in indices])


@leaf
def element(values: Floats, index: int) -> float:
    """Return one element of a vector."""
    return values[index]


@leaf
def vector_sum(values: Floats) -> float:
    """Return the sum of a vector's elements."""
    return values.sum()


@leaf
def powers(x: float) -> Floats:
    """Return the vector 1, x, x², ..., x⁷."""
    return np.array([x**q for q in range(WIDTH)])


# The native versions rest on parts of numba that a later release may change or remove.
with suppress(ImportError, AttributeError):
    from netsurv_sk._kernels.simd_native import (  # type: ignore[assignment]  # noqa: F401
        element,
        load,
        move,
        powers,
        shuffle,
        store,
        vector,
        vector_sum,
    )
