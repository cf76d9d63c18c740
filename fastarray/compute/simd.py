"""Raw pointers and vectors of eight doubles for the kernels.

LLVM maps the vectors onto whatever registers the processor has. A pointer does not keep its
array alive, so kernels take every buffer, scratch included, as an argument.
"""

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

LANES = 8  # the doubles of an AVX-512 register; LLVM splits them on narrower processors
VECTOR_IR = ir.VectorType(ir.DoubleType(), LANES)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="fastarray.vector")


_vector = _VectorType()


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, VECTOR_IR)


def padded(size: int) -> int:
    """`size` rounded up to whole vectors."""
    return (size + LANES - 1) // LANES * LANES


def aligned_zeros(size: int) -> np.ndarray:
    """A zeroed buffer that starts on a cache line."""
    raw = np.zeros(size + LANES)
    skip = -raw.ctypes.data // 8 % LANES
    return raw[skip : skip + size]


def _pointer(context: Any, builder: Any, source_type: Any, source: Any, offset: Any) -> Any:
    if isinstance(source_type, types.Array):
        source = context.make_array(source_type)(context, builder, source).data
    return builder.gep(source, [offset])


def _vector_pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    first = _pointer(context, builder, signature.args[0], *arguments[:2])
    return builder.bitcast(first, VECTOR_IR.as_pointer())


@intrinsic
def as_written(_: Any) -> Any:
    """Keep LLVM from unrolling, vectorising or inlining the calling function.

    Loops over whole vectors gain nothing by it, and take several times as long to compile.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.function.attributes.add("optsize")
        builder.function.attributes.add("noinline")

    return types.none(), generate


@intrinsic
def at(_: Any, source: Any, offset: Any) -> Any:
    """A pointer to element `offset` of a contiguous array, or past another pointer."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _pointer(context, builder, source, *arguments)

    return types.CPointer(source.dtype)(source, types.intp), generate


@intrinsic
def load(_: Any, source: Any, offset: Any) -> Any:
    """The eight values from `offset` on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = _vector_pointer(context, builder, signature, arguments)
        return builder.load(pointer, align=8, typ=VECTOR_IR)

    return _vector(source, types.intp), generate


@intrinsic
def store(_: Any, target: Any, offset: Any, value: Any) -> Any:
    """Write eight values from `offset` on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = _vector_pointer(context, builder, signature, arguments)
        builder.store(arguments[2], pointer, align=8)

    return types.none(target, types.intp, _vector), generate


def broadcast(builder: Any, number: Any) -> Any:
    """The instructions of `splat`."""
    empty = ir.Constant(VECTOR_IR, ir.Undefined)
    first = builder.insert_element(empty, number, ir.IntType(32)(0))
    zeros = ir.Constant(ir.VectorType(ir.IntType(32), LANES), None)
    return builder.shuffle_vector(first, empty, zeros)


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """Eight copies of a number."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return broadcast(builder, arguments[0])

    return _vector(types.float64), generate


@intrinsic
def total(_: Any, value: Any) -> Any:
    """The sum of the eight values."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        double = ir.DoubleType()
        reduce = cgutils.get_or_insert_function(
            builder.module,
            ir.FunctionType(double, [double, VECTOR_IR]),
            f"llvm.vector.reduce.fadd.v{LANES}f64",
        )
        return builder.call(reduce, [double(-0.0), arguments[0]], fastmath=("reassoc",))

    return types.float64(_vector), generate


def _define(symbol: Any, instruction: str) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*arguments, flags=("contract",))

        return _vector(_vector, _vector), generate

    @overload(symbol)
    def _(left, right):  # type: ignore[no-untyped-def]  # Numba compares the two signatures
        if left == _vector and right == _vector:
            return lambda left, right: apply(left, right)
        return None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
