"""How kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

F = TypeVar("F", bound=Callable[..., Any])

njit: Any = numba.njit  # its stubs cannot say that a function keeps its signature


def _compile(function: F, liberties: set[str], **options: Any) -> F:
    fastmath = {"contract", *liberties}
    return njit(error_model="numpy", fastmath=fastmath, no_cfunc_wrapper=True, **options)(function)


def kernel(function: F, *liberties: str) -> F:
    """Compile `function` on first use, free of the GIL, and cache it on disk if possible."""
    try:
        return _compile(function, {*liberties}, nogil=True, cache=True)
    except RuntimeError:  # neither the install nor the home folder is writable
        return _compile(function, {*liberties}, nogil=True)


def summing(function: F) -> F:
    """A `kernel` whose sums may be reordered, which lets them be vectorised."""
    return kernel(function, "reassoc")


def leaf(function: F) -> F:
    """Compile a much-called helper that allocates nothing, sparing it reference counting.

    Its sums may be reordered, which lets them be vectorised.
    """
    return _compile(function, {"reassoc"}, _nrt=False, no_cpython_wrapper=True)


def inline(function: F) -> F:
    """Compile a small helper into the kernels that call it."""
    return njit(inline="always", error_model="numpy")(function)


@intrinsic
def _move(_: Any, flat: Any, source: Any, target: Any, values: Any, factor: Any) -> Any:
    """Subtract `factor` times the tuple `values` from `flat` at `source`, and add it at `target`.

    numba would do this one number at a time; here it is written as vector instructions.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(flat)(context, builder, arguments[0]).data
        row = ir.VectorType(ir.DoubleType(), len(values))
        vector = factors = ir.Constant(row, ir.Undefined)
        for q in range(len(values)):
            value = builder.extract_value(arguments[3], q)
            vector = builder.insert_element(vector, value, ir.IntType(32)(q))
            factors = builder.insert_element(factors, arguments[4], ir.IntType(32)(q))
        vector = builder.fmul(vector, factors)
        for offset, operation in ((arguments[1], builder.fsub), (arguments[2], builder.fadd)):
            place = builder.bitcast(builder.gep(data, [offset]), row.as_pointer())
            builder.store(operation(builder.load(place, align=8, typ=row), vector), place, align=8)
        return context.get_dummy_value()

    return numba.void(flat, numba.int64, numba.int64, values, numba.float64), generate


move: Callable[[Any, int, int, tuple[float, ...], float], None] = _move  # type: ignore[assignment]


@inline
def exp(x: float) -> float:
    """np.exp to the last digit or so, for |x| < 700, at a third of the cost of calling it."""
    n = np.floor(max(x, -700.0) * 1.4426950408889634 + 0.5)
    r = max(x, -700.0) - n * 0.6931471803691238 - n * 1.9082149292705877e-10  # log 2, in two parts
    r2 = r * r
    even, odd = 1.0, 1.0
    for q in range(12, 0, -2):
        even = 1 + even * (r2 * (1 / (q * (q - 1))))
        odd = 1 + odd * (r2 * (1 / (q * (q + 1))))
    return (even + r * odd) * np.int64((np.int64(n) + 1023) << 52).view(np.float64)
