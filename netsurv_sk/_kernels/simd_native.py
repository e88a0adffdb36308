"""The operations of `simd` as LLVM vector instructions, which numba would not find by itself.

`simd` says what each one computes. Here each is a numba intrinsic: a function that receives the
types of its arguments, and returns its signature and a function that generates its LLVM code.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types

WIDTH = 8
LLVM_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
LLVM_INDEX = ir.IntType(32)


class VectorType(types.Type):
    """numba's type for a vector of eight floats."""


VECTOR = VectorType("netsurv_sk.vector")


@extending.register_model(VectorType)
class _VectorDataModel(extending.models.PrimitiveModel):
    """Tells numba that a `VECTOR` is stored as an `LLVM_VECTOR`."""

    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, LLVM_VECTOR)


def _build_vector(builder: Any, numbers: list[Any]) -> Any:
    """Generate a vector that starts with these `numbers`; any other elements are undefined."""
    result = ir.Constant(LLVM_VECTOR, ir.Undefined)
    for q, number in enumerate(numbers):
        result = builder.insert_element(result, number, LLVM_INDEX(q))
    return result


def _broadcast(builder: Any, value: Any) -> Any:
    """Generate a vector with the number `value` in every element. A vector is left as it is."""
    if value.type == LLVM_VECTOR:
        return value
    first = _build_vector(builder, [value])
    return builder.shuffle_vector(first, first, ir.VectorType(LLVM_INDEX, WIDTH)(None))


def _pointer(context: Any, builder: Any, signature: Any, array: Any, start: Any) -> Any:
    """Generate a pointer to the vector at the flat position `start` of the first argument."""
    data = context.make_array(signature.args[0])(context, builder, array).data
    return builder.bitcast(builder.gep(data, [start]), LLVM_VECTOR.as_pointer())


@extending.intrinsic
def load(_: Any, array: Any, start: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = _pointer(context, builder, signature, *arguments)
        return builder.load(pointer, align=8, typ=LLVM_VECTOR)

    return VECTOR(array, types.int64), generate


@extending.intrinsic
def store(_: Any, array: Any, start: Any, values: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array, start, values = arguments
        builder.store(values, _pointer(context, builder, signature, array, start), align=8)
        return context.get_dummy_value()

    return types.void(array, types.int64, VECTOR), generate


@extending.intrinsic
def move(_: Any, array: Any, source: Any, target: Any, values: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array, source, target, values = arguments
        for start, operation in (source, builder.fsub), (target, builder.fadd):
            pointer = _pointer(context, builder, signature, array, start)
            changed = operation(builder.load(pointer, align=8, typ=LLVM_VECTOR), values)
            builder.store(changed, pointer, align=8)
        return context.get_dummy_value()

    return types.void(array, types.int64, types.int64, VECTOR), generate


@extending.intrinsic
def vector(_: Any, numbers: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        elements = [builder.extract_value(arguments[0], q) for q in range(WIDTH)]
        return _build_vector(builder, elements)

    return VECTOR(types.UniTuple(types.float64, WIDTH)), generate


@extending.intrinsic
def shuffle(_: Any, values: Any, indices: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values, indices = arguments
        wanted = (builder.extract_value(indices, q) for q in range(WIDTH))
        # With constant indices, LLVM folds these into one shuffle instruction.
        return _build_vector(builder, [builder.extract_element(values, q) for q in wanted])

    return VECTOR(VECTOR, types.UniTuple(types.int64, WIDTH)), generate


@extending.intrinsic
def element(_: Any, values: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.extract_element(*arguments)

    return types.float64(VECTOR, types.int64), generate


@extending.intrinsic
def vector_sum(_: Any, values: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        # Each element adds the one 4 away, then 2, then 1, after which all hold the sum.
        sums = arguments[0]
        for bit in 4, 2, 1:
            partners = ir.VectorType(LLVM_INDEX, WIDTH)([q ^ bit for q in range(WIDTH)])
            sums = builder.fadd(sums, builder.shuffle_vector(sums, sums, partners))
        return builder.extract_element(sums, LLVM_INDEX(0))

    return types.float64(VECTOR), generate


@extending.intrinsic
def powers(_: Any, x: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        # Element q is multiplied by x, x² and x⁴ according to the binary digits of q.
        factor = _broadcast(builder, arguments[0])
        result = LLVM_VECTOR([1.0] * WIDTH)
        for bit in 1, 2, 4:
            mask = ir.VectorType(ir.IntType(1), WIDTH)([int(q & bit > 0) for q in range(WIDTH)])
            result = builder.select(mask, builder.fmul(result, factor), result)
            factor = builder.fmul(factor, factor)
        return result

    return VECTOR(types.float64), generate


def _define_operator(operation: Callable[..., Any], instruction: str) -> None:
    """Make `operation` an LLVM `instruction`, between a vector or a number and a vector."""

    def result_type(left: Any, right: Any) -> Any:
        return VECTOR if right == VECTOR and left in (VECTOR, types.float64) else None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return getattr(builder, instruction)(*(_broadcast(builder, each) for each in arguments))

    extending.type_callable(operation)(lambda context: result_type)
    for left in VectorType, types.float64:
        extending.lower_builtin(operation, left, VectorType)(generate)


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
