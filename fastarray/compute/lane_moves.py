"""Instructions for vectors whose lanes belong to different blocks.

A *tile* holds one vector for each cell of a block, and in it that cell's value for each of
`LANES` blocks.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from fastarray.compute.simd import LANES, VECTOR_IR, broadcast

_INDEX, _DOUBLES, _PLACES = (
    ir.IntType(64),
    types.CPointer(types.float64),
    types.CPointer(types.intp),
)
_INDICES = ir.VectorType(_INDEX, LANES)
# The layout of a double, and the bits of 1.0, which are those of a zero exponent.
_FRACTION_BITS, _ONE = 52, 0x3FF << 52


def _entry(builder: Any, pointer: Any, index: int) -> Any:
    return builder.gep(pointer, [_INDEX(index)])


def _as_vector(builder: Any, pointer: Any) -> Any:
    return builder.bitcast(pointer, VECTOR_IR.as_pointer())


def _transposed(builder: Any, vectors: list[Any]) -> list[Any]:
    """Swap the off-diagonal halves of squares of order 2, then 4, then 8."""
    vectors, order = list(vectors), ir.VectorType(ir.IntType(32), LANES)
    for half in (1, 2, 4):
        upper = [LANES + j - half if j & half else j for j in range(LANES)]
        for i in (i for i in range(LANES) if not i & half):
            pair = vectors[i], vectors[i + half]
            vectors[i] = builder.shuffle_vector(*pair, order(upper))
            vectors[i + half] = builder.shuffle_vector(*pair, order([j + half for j in upper]))
    return vectors


def _masked(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    prototype = ir.FunctionType(result, [argument.type for argument in arguments])
    name = f"llvm.masked.{name}.v{LANES}f64.p0"
    return builder.call(cgutils.get_or_insert_function(builder.module, prototype, name), arguments)


def _transposer(inward: bool) -> Any:
    @intrinsic
    def move(_: Any, rows: Any, blocks: Any, n_cells: Any, tile: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            rows, blocks, n_cells, tile = arguments
            starts = [builder.load(_entry(builder, blocks, lane)) for lane in range(LANES)]
            starts = [builder.gep(rows, [builder.mul(block, n_cells)]) for block in starts]
            alignment, lanes = ir.IntType(32)(8), VECTOR_IR([float(j) for j in range(LANES)])
            with cgutils.for_range_slice(builder, _INDEX(0), n_cells, _INDEX(LANES)) as (first, _):
                left = builder.sitofp(builder.sub(n_cells, first), ir.DoubleType())
                inside = builder.fcmp_ordered("<", lanes, broadcast(builder, left))
                there = [_as_vector(builder, builder.gep(start, [first])) for start in starts]
                square = builder.gep(tile, [builder.mul(first, _INDEX(LANES))])
                here = [
                    _as_vector(builder, _entry(builder, square, i * LANES)) for i in range(LANES)
                ]
                if inward:
                    read = [
                        _masked(builder, "load", VECTOR_IR, own, alignment, inside, VECTOR_IR(None))
                        for own in there
                    ]
                    for vector, own in zip(_transposed(builder, read), here, strict=True):
                        builder.store(vector, own, align=8)
                else:
                    read = [builder.load(own, align=8, typ=VECTOR_IR) for own in here]
                    for vector, own in zip(_transposed(builder, read), there, strict=True):
                        _masked(builder, "store", ir.VoidType(), vector, own, alignment, inside)

        return types.none(_DOUBLES, _PLACES, types.intp, _DOUBLES), generate

    return move


# (rows, blocks, n_cells, tile): copy between `LANES` rows of a (blocks, cells) array and a tile,
# which has room for `padded(n_cells)` vectors.
read_tile, write_tile = _transposer(inward=True), _transposer(inward=False)


def _row_walker(scatter: bool) -> Any:
    @intrinsic
    def walk(_: Any, table: Any, n_cells: Any, cells: Any, i: Any, row: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            table, n_cells, cells, i, row = arguments
            own = builder.gep(cells, [builder.mul(i, _INDEX(LANES))])
            starts = [builder.load(_entry(builder, own, lane)) for lane in range(LANES)]
            starts = [builder.gep(table, [builder.mul(cell, n_cells)]) for cell in starts]
            with cgutils.for_range(builder, builder.add(i, _INDEX(1))) as loop:
                first = builder.mul(loop.index, _INDEX(LANES))
                columns, entries = builder.gep(cells, [first]), builder.gep(row, [first])
                for lane, start in enumerate(starts):
                    there = builder.gep(start, [builder.load(_entry(builder, columns, lane))])
                    here = _entry(builder, entries, lane)
                    if scatter:
                        builder.store(builder.fadd(builder.load(there), builder.load(here)), there)
                    else:
                        builder.store(builder.load(there), here)

        return types.none(_DOUBLES, types.intp, _PLACES, types.intp, _DOUBLES), generate

    return walk


# (table, n_cells, cells, i, row): in each lane and for j ≤ i, copy ``table[cells[i], cells[j]]``
# to ``row[j]``, or add the other way.
gather_row, scatter_row = _row_walker(scatter=False), _row_walker(scatter=True)


@intrinsic
def aligned(_: Any, pointer: Any) -> Any:
    """The first start of a cache line from a pointer on, less than `LANES` values further."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        index = builder.lshr(builder.ptrtoint(arguments[0], _INDEX), _INDEX(3))
        return builder.gep(arguments[0], [builder.and_(builder.neg(index), _INDEX(LANES - 1))])

    return _DOUBLES(_DOUBLES), generate


@intrinsic
def prefetch(_: Any, pointer: Any) -> Any:
    """Ask for a cache line that will be needed soon."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        flags = [ir.IntType(32)(value) for value in (0, 2, 1)]  # read, second level, data
        kinds = [cgutils.voidptr_t, *(flag.type for flag in flags)]
        function = builder.module.declare_intrinsic(
            "llvm.prefetch", kinds[:1], ir.FunctionType(ir.VoidType(), kinds)
        )
        builder.call(function, [builder.bitcast(arguments[0], kinds[0]), *flags])

    return types.none(pointer), generate


@intrinsic
def reciprocal(_: Any, value: Any) -> Any:
    """One over each value."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fdiv(VECTOR_IR([1.0] * LANES), arguments[0])

    return value(value), generate


@intrinsic
def split_exponent(_: Any, value: Any) -> Any:
    """Vectors f in [1, 2) and e with ``value = f · 2^e``; f is NaN unless 0 < value < ∞."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def each(number: int) -> Any:
            return _INDICES([number] * LANES)

        bits = builder.bitcast(arguments[0], _INDICES)
        fraction = builder.or_(builder.and_(bits, each(2**_FRACTION_BITS - 1)), each(_ONE))
        exponent = builder.ashr(builder.sub(bits, each(_ONE)), each(_FRACTION_BITS))
        positive = builder.and_(
            builder.fcmp_ordered(">", arguments[0], VECTOR_IR(None)),
            builder.fcmp_ordered("<", arguments[0], VECTOR_IR([float("inf")] * LANES)),
        )
        fraction = builder.bitcast(fraction, VECTOR_IR)
        fraction = builder.select(positive, fraction, VECTOR_IR([float("nan")] * LANES))
        parts = fraction, builder.sitofp(exponent, VECTOR_IR)
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(value, 2)(value), generate
