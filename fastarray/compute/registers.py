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
from fastarray.compute.simd import at, broadcast, lanes_of, vector_ir

# With 32 whole-length registers, each value of `a` can serve two vectors, which halves the loads.
_IS_WIDE = "+avx512f" in codegen.get_host_cpu_features()
# Six vectors fill twelve of sixteen half-length registers; whole-length ones need eight in flight.
ROWS = 8 if _IS_WIDE else 6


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


def _block_of(width: int) -> Any:
    @intrinsic
    def block(
        _: Any, rows: Any, inner: Any, a: Any, a_row: Any, a_step: Any, b: Any, b_step: Any,
        b_next: Any, c: Any, c_row: Any, c_next: Any, add: Any, ahead: Any,
    ) -> Any:  # fmt: skip
        """`width` vectors from each of `ROWS` rows of the product, `b_next` and `c_next` apart.

        Rows beyond `rows` repeat the last.
        """
        kind = vector_ir(c.dtype)

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            rows, inner, a, a_row, a_step, b, b_step, b_next = arguments[:8]
            c, c_row, c_next, add, ahead = arguments[8:]

            def shifted(pointer: Any, index: Any, stride: Any) -> Any:
                return builder.gep(pointer, [builder.mul(index, stride)])

            def vector(pointer: Any) -> Any:
                return builder.bitcast(pointer, kind.as_pointer())

            def load(pointer: Any) -> Any:
                return builder.load(vector(pointer), align=4, typ=kind)

            last, across = builder.sub(rows, rows.type(1)), [*map(rows.type, range(width))]
            indices = [
                builder.select(builder.icmp_signed("<", rows.type(i), last), rows.type(i), last)
                for i in range(ROWS)
            ]
            sources = [shifted(a, i, a_row) for i in indices]
            targets = [shifted(shifted(c, i, c_row), j, c_next) for i in indices for j in across]
            sums = [cgutils.alloca_once_value(builder, kind(None)) for _ in targets]
            with builder.if_then(add):
                for own, target in zip(sums, targets, strict=True):
                    builder.store(load(target), own)
            for target in targets:
                _prefetch(builder, builder.gep(target, [ahead]))
            with cgutils.for_range(builder, inner) as loop:
                rights = [load(shifted(shifted(b, loop.index, b_step), j, b_next)) for j in across]
                for i, source in enumerate(sources):
                    left = broadcast(builder, builder.load(shifted(source, loop.index, a_step)))
                    for own, right in zip(sums[i * width :], rights, strict=False):
                        product = builder.fmul(left, right, flags=("contract",))
                        total = builder.fadd(builder.load(own), product, flags=("contract",))
                        builder.store(total, own)
            for own, target in zip(sums, targets, strict=True):
                builder.store(builder.load(own), vector(target), align=4)

        size, pointer = types.intp, types.CPointer(c.dtype)
        operand = pointer, size, size
        return types.none(size, size, *operand * 3, types.boolean, size), generate

    return block


_one_vector, _two_vectors = _block_of(1), _block_of(2)


@subroutine
def product(
    rows: int, columns: int, inner: int, a: Any, a_row: int, a_step: int, b: Any, b_row: int,
    b_column: int, c: Any, c_row: int, add: bool, ahead: int,
) -> None:  # fmt: skip
    """``c = a b``, or ``c += a b``, where ``a[i, k]`` lies at ``i · a_row + k · a_step``.

    The vector of `b` that starts at ``[k, j]`` lies at ``k · b_row + j · b_column``.
    `columns` is at least a vector, and to `add` whole ones. For each place in `c`, the
    memory `ahead` of it is fetched meanwhile.
    """
    lanes = lanes_of(c)
    for i in range(0, rows, ROWS):
        left, target, column = at(a, i * a_row), at(c, i * c_row), 0
        while _IS_WIDE and column + lanes < columns:
            step = min(lanes, columns - lanes - column)
            _two_vectors(rows - i, inner, left, a_row, a_step, at(b, column * b_column), b_row,
                         step * b_column, at(target, column), c_row, step, add, ahead)  # fmt: skip
            column += 2 * lanes
        while column < columns:
            j = min(column, columns - lanes)
            _one_vector(rows - i, inner, left, a_row, a_step, at(b, j * b_column), b_row, 0,
                        at(target, j), c_row, 0, add, ahead)  # fmt: skip
            column += lanes
