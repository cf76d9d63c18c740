"""A matrix product for operands that are already in the cache.

BLAS first copies both operands into its own layout, which for a short axis costs as much as the
product. Here a block of the result stays in registers while the operands are read where they lie.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen
from numba.extending import intrinsic

from fastarray.compute.jit import subroutine
from fastarray.compute.simd import LANES, VECTOR_IR, at, broadcast

# Six vectors fill twelve of sixteen half-length registers; whole-length ones need eight in flight.
ROWS = 8 if "+avx512f" in codegen.get_host_cpu_features() else 6


def _prefetch(builder: Any, address: Any) -> None:
    flags = [ir.IntType(32)(value) for value in (0, 2, 1)]  # read, second level, data
    builder.call(
        builder.module.declare_intrinsic(
            "llvm.prefetch",
            [cgutils.voidptr_t],
            ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *(flag.type for flag in flags)]),
        ),
        [builder.bitcast(address, cgutils.voidptr_t), *flags],
    )


@intrinsic
def _block(
    _: Any, rows: Any, inner: Any, a: Any, a_row: Any, a_step: Any, b: Any, b_step: Any,
    c: Any, c_row: Any, add: Any, ahead: Any,
) -> Any:  # fmt: skip
    """One vector from each of `ROWS` rows of the product; rows beyond `rows` repeat the last."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        rows, inner, a, a_row, a_step, b, b_step, c, c_row, add, ahead = arguments

        def shifted(pointer: Any, index: Any, stride: Any) -> Any:
            return builder.gep(pointer, [builder.mul(index, stride)])

        def vector(pointer: Any) -> Any:
            return builder.bitcast(pointer, VECTOR_IR.as_pointer())

        last = builder.sub(rows, rows.type(1))
        indices = [
            builder.select(builder.icmp_signed("<", rows.type(i), last), rows.type(i), last)
            for i in range(ROWS)
        ]
        sources = [shifted(a, i, a_row) for i in indices]
        targets = [shifted(c, i, c_row) for i in indices]
        sums = [cgutils.alloca_once_value(builder, VECTOR_IR(None)) for _ in indices]
        with builder.if_then(add):
            for own, target in zip(sums, targets, strict=True):
                builder.store(builder.load(vector(target), align=8, typ=VECTOR_IR), own)
        for target in targets:
            _prefetch(builder, builder.gep(target, [ahead]))
        with cgutils.for_range(builder, inner) as loop:
            right = builder.load(vector(shifted(b, loop.index, b_step)), align=8, typ=VECTOR_IR)
            for own, source in zip(sums, sources, strict=True):
                left = broadcast(builder, builder.load(shifted(source, loop.index, a_step)))
                product = builder.fmul(left, right, flags=("contract",))
                builder.store(builder.fadd(builder.load(own), product, flags=("contract",)), own)
        for own, target in zip(sums, targets, strict=True):
            builder.store(builder.load(own), vector(target), align=8)

    size, pointer = types.intp, types.CPointer(types.float64)
    kinds = size, size, pointer, size, size, pointer, size, pointer, size, types.boolean, size
    return types.none(*kinds), generate


@subroutine
def product(
    rows: int, columns: int, inner: int, a: Any, a_row: int, a_step: int, b: Any, b_row: int,
    b_column: int, c: Any, c_row: int, add: bool, ahead: int,
) -> None:  # fmt: skip
    """``c = a b``, or ``c += a b``, where ``a[i, k]`` lies at ``i · a_row + k · a_step``.

    The vector of `b` that starts at ``[k, j]`` lies at ``k · b_row + j · b_column``.
    `columns` is at least `LANES`, and to `add` a multiple of it. For each place in `c`, the
    memory `ahead` of it is fetched meanwhile.
    """
    for i in range(0, rows, ROWS):
        for column in range(0, columns, LANES):
            j = min(column, columns - LANES)
            _block(rows - i, inner, at(a, i * a_row), a_row, a_step, at(b, j * b_column), b_row,
                   at(c, i * c_row + j), c_row, add, ahead)  # fmt: skip
