"""Mode products with a small matrix, in registers.

Both loops read a tile and write its product with stores of whole vectors. What a store writes
past the end of a row, the next one overwrites, so rows of any length fill the lanes that they can
and no value mixes with those of another fibre. Buffers have a spare vector at their end.
"""

from typing import Any

from fastarray.compute.jit import subroutine
from fastarray.compute.simd import as_written, at, lanes_of, load, splat, store, zeros_for


@subroutine
def times_rows(tile: Any, count: int, length: int, columns: Any, rows: int, out: Any) -> None:
    """Multiply `count` fibres that lie end to end, by a matrix whose column fits a vector.

    `columns` holds the matrix's columns, each padded to a vector.
    """
    as_written()
    lanes = lanes_of(tile)
    for first in range(0, count, 4):
        x = at(tile, first * length)
        s0 = s1 = s2 = s3 = zeros_for(tile)
        for level in range(length):
            column = load(columns, level * lanes)
            s0 = s0 + column * splat(x[level])
            s1 = s1 + column * splat(x[length + level])
            s2 = s2 + column * splat(x[2 * length + level])
            s3 = s3 + column * splat(x[3 * length + level])
        target = at(out, first * rows)
        store(target, 0, s0)
        store(target, rows, s1)
        store(target, 2 * rows, s2)
        store(target, 3 * rows, s3)


@subroutine
def times_slabs(
    tile: Any, count: int, length: int, after: int, matrix: Any, rows: int, out: Any
) -> None:
    """Multiply `count` slabs (length, after) that lie end to end.

    `matrix` is padded with zero rows to a multiple of four.
    """
    as_written()
    lanes = lanes_of(tile)
    for slab in range(count):
        source = at(tile, slab * length * after)
        for row in range(0, rows, 4):
            a, target = at(matrix, row * length), at(out, (slab * rows + row) * after)
            # The last vector of a row spills into the next, so it is stored before the others.
            for j in range((after - 1) // lanes * lanes, -1, -lanes):
                s0 = s1 = s2 = s3 = zeros_for(tile)
                for level in range(length):
                    x = load(source, level * after + j)
                    s0 = s0 + x * splat(a[level])
                    s1 = s1 + x * splat(a[length + level])
                    s2 = s2 + x * splat(a[2 * length + level])
                    s3 = s3 + x * splat(a[3 * length + level])
                store(target, j, s0)
                store(target, after + j, s1)
                store(target, 2 * after + j, s2)
                store(target, 3 * after + j, s3)
