"""Arithmetic that numba would do one number at a time."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from netsurv_sk._core.compile import inline


def _vector_move(_: Any, flat: Any, source: Any, target: Any, values: Any, factor: Any) -> Any:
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


def _plain_move(flat: Any, source: int, target: int, values: Any, factor: float) -> None:
    row = flat.reshape(-1)
    for q in range(len(values)):
        row[source + q] -= factor * values[q]
        row[target + q] += factor * values[q]


move: Callable[[Any, int, int, tuple[float, ...], float], None]
try:
    from llvmlite import ir
    from numba.core.base import BaseContext
    from numba.extending import intrinsic

    _ = ir.VectorType, BaseContext.make_array, BaseContext.get_dummy_value
    move = intrinsic(_vector_move)  # type: ignore[assignment]
except (ImportError, AttributeError):
    move = inline(_plain_move)


@inline
def exp(x: float) -> float:
    """np.exp to the last digit or so, for |x| < 700, at a third of the cost of calling it."""
    x = x if x > -700 else -700.0
    n = np.floor(x * 1.4426950408889634 + 0.5)
    r = x - n * 0.6931471803691238 - n * 1.9082149292705877e-10  # log 2, in two parts
    r2 = r * r
    even, odd = 1.0, 1.0
    for q in range(12, 0, -2):
        even = 1 + even * (r2 * (1 / (q * (q - 1))))
        odd = 1 + odd * (r2 * (1 / (q * (q + 1))))
    return (even + r * odd) * np.int64((np.int64(n) + 1023) << 52).view(np.float64)
