"""Raw pointers for the kernels, and vectors of eight doubles or sixteen singles.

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
_SINGLE_VECTOR_IR = ir.VectorType(ir.FloatType(), 2 * LANES)


def vector_ir(dtype: Any) -> Any:
    """LLVM's type for a vector of one of Numba's two kinds of float."""
    return _SINGLE_VECTOR_IR if dtype == types.float32 else VECTOR_IR


class _VectorType(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"fastarray.vector({dtype})")


_vector = _VectorType(types.float64)


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, vector_ir(numba_type.dtype))


def padded(size: int, lanes: int = LANES) -> int:
    """`size` rounded up to whole vectors."""
    return (size + lanes - 1) // lanes * lanes


def aligned_zeros(size: int, dtype: Any = np.float64) -> np.ndarray:
    """A zeroed buffer that starts on a cache line."""
    raw = np.zeros(size + 2 * LANES, dtype)
    skip = -raw.ctypes.data % (8 * LANES) // raw.itemsize
    return raw[skip : skip + size]


def _pointer(context: Any, builder: Any, source_type: Any, source: Any, offset: Any) -> Any:
    if isinstance(source_type, types.Array):
        source = context.make_array(source_type)(context, builder, source).data
    return builder.gep(source, [offset])


def _vector_pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    first = _pointer(context, builder, signature.args[0], *arguments[:2])
    return builder.bitcast(first, vector_ir(signature.args[0].dtype).as_pointer())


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
def lanes_of(_: Any, source: Any) -> Any:
    """The number of values in a vector from this array or pointer."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.get_constant(types.intp, vector_ir(source.dtype).count)

    return types.intp(source), generate


@intrinsic
def zeros_for(_: Any, source: Any) -> Any:
    """A vector of zeros in the precision of this array or pointer."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return vector_ir(source.dtype)(None)

    return _VectorType(source.dtype)(source), generate


@intrinsic
def load(_: Any, source: Any, offset: Any) -> Any:
    """The vector from `offset` on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = _vector_pointer(context, builder, signature, arguments)
        return builder.load(pointer, align=4, typ=vector_ir(source.dtype))

    return _VectorType(source.dtype)(source, types.intp), generate


@intrinsic
def store(_: Any, target: Any, offset: Any, value: Any) -> Any:
    """Write a vector from `offset` on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = _vector_pointer(context, builder, signature, arguments)
        builder.store(arguments[2], pointer, align=4)

    return types.none(target, types.intp, _VectorType(target.dtype)), generate


def broadcast(builder: Any, number: Any) -> Any:
    """The instructions of `splat`."""
    kind = _SINGLE_VECTOR_IR if number.type == ir.FloatType() else VECTOR_IR
    empty = ir.Constant(kind, ir.Undefined)
    first = builder.insert_element(empty, number, ir.IntType(32)(0))
    zeros = ir.Constant(ir.VectorType(ir.IntType(32), kind.count), None)
    return builder.shuffle_vector(first, empty, zeros)


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """A vector of copies of a number."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return broadcast(builder, arguments[0])

    dtype = value if value == types.float32 else types.float64
    return _VectorType(dtype)(dtype), generate


@intrinsic
def total(_: Any, value: Any) -> Any:
    """The sum of eight doubles."""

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

        return left(left, left), generate

    @overload(symbol)
    def _(left, right):  # type: ignore[no-untyped-def]  # Numba compares the two signatures
        if isinstance(left, _VectorType) and right == left:
            return lambda left, right: apply(left, right)
        return None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
