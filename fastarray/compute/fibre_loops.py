"""Loops over the fibres of an array that is seen as (before, m, after).

A tile is a run of fibres that fits in the cache. Each loop serves the fibres `start` to `stop`.
"""

from typing import Any

import numpy as np

from fastarray.compute.blas import PLAIN, TRANSPOSED, gemm
from fastarray.compute.jit import kernel, subroutine
from fastarray.compute.registers import product
from fastarray.compute.short_products import times_rows, times_slabs
from fastarray.compute.simd import at, lanes_of, load, store

_LOOKAHEAD = 1024  # cells to prefetch ahead: nearer ones come late, farther ones are evicted
_SHORT_RUN = 16  # a shorter one is gathered with its neighbours, to make a loop worth entering
_LONG_RUN = 64  # from here on, BLAS transposes faster than we do


@subroutine
def _copy(source: Any, target: Any, size: int) -> None:
    lanes = lanes_of(source)
    whole = size - size % lanes
    for index in range(0, whole, lanes):
        store(target, index, load(source, index))
    if 0 < whole < size:
        store(target, size - lanes, load(source, size - lanes))
    for index in range(0 if whole else size):
        target[index] = source[index]


@subroutine
def _move_tile(
    array: Any, length: int, after: int, first: int, fibres: int, tile: Any,
    level_step: int, fibre_step: int, inward: bool,
) -> None:  # fmt: skip
    """Copy fibres between the array and a tile with these strides; outward, `fibre_step` is 1."""
    lanes = lanes_of(array)
    done, (slab, offset) = 0, divmod(first, after)
    while done < fibres:
        run = min(after - offset, fibres - done)
        outer, inner = at(array, slab * length * after + offset), at(tile, done * fibre_step)
        if fibre_step == 1 and run >= lanes:
            for level in range(length):
                there, here = at(outer, level * after), at(inner, level * level_step)
                _copy(there if inward else here, here if inward else there, run)
        elif run >= lanes:
            for level in range(length):
                there, here = at(outer, level * after), at(inner, level * level_step)
                for j in range(run):
                    here[j * fibre_step] = there[j]
        else:
            source, target = (outer, inner) if inward else (inner, outer)
            read, write = (after, level_step) if inward else (level_step, after)
            for _ in range(run):
                for level in range(length):
                    target[level * write] = source[level * read]
                source = at(source, 1 if inward else fibre_step)
                target = at(target, fibre_step if inward else 1)
        done, slab, offset = done + run, slab + 1, 0


@kernel
def multiply_fibres(
    x: np.ndarray, a: np.ndarray, out: np.ndarray, after: int, width: int, by_blas: bool,
    gap: int, start: int, stop: int, scratch: np.ndarray,
) -> None:  # fmt: skip
    """Multiply by `a`, a (m, fibres) tile at a time. `x` lies `gap` cells after `out`."""
    (rows, length), lanes = a.shape, lanes_of(x)
    tile, spare = at(scratch, 0), at(scratch, length * width)
    ahead = gap + (width if after > width else -(-_LOOKAHEAD // (rows * after)) * rows * after)
    first = start
    while first < stop:
        slab, offset = divmod(first, after)
        fibres = min(width, stop - first)
        in_slab = min(fibres, after - offset) >= (width // 4 + 1 if by_blas else lanes)
        if in_slab:
            columns = fibres = min(fibres, after - offset)
            target, stride = at(out, slab * rows * after + offset), after
        else:
            columns = stride = -(-fibres // lanes) * lanes
            target = spare
        _move_tile(at(x, 0), length, after, first, fibres, tile, columns, 1, True)
        if by_blas:
            gemm(PLAIN, PLAIN, rows, fibres, length, 1.0, at(a, 0), length, tile, columns,
                 0.0, target, stride)  # fmt: skip
        else:
            product(rows, columns, length, at(a, 0), length, 1, tile, columns, 1, target,
                    stride, False, ahead if in_slab else 0)  # fmt: skip
        if not in_slab:
            _move_tile(at(out, 0), rows, after, first, fibres, spare, columns, 1, False)
        first += fibres


@kernel
def multiply_rows(
    x: np.ndarray, transposed: np.ndarray, out: np.ndarray, rows: int, count: int, gap: int,
    start: int, stop: int, scratch: np.ndarray,
) -> None:  # fmt: skip
    """Multiply fibres that lie end to end, `count` at a time, by a matrix given transposed."""
    length, stride = transposed.shape
    for first in range(start, stop, count):
        fibres = min(count, stop - first)
        _copy(at(x, first * length), at(scratch, 0), fibres * length)
        product(fibres, rows, length, at(scratch, 0), length, 1, at(transposed, 0), stride, 1,
                at(out, first * rows), rows, False, gap + count * rows)  # fmt: skip


@kernel
def multiply_slabs(
    x: np.ndarray, padded: np.ndarray, out: np.ndarray, rows: int, length: int, after: int,
    count: int, start: int, stop: int, scratch: np.ndarray,
) -> None:  # fmt: skip
    """Multiply (m, after) slabs too narrow to fill a vector, `count` at a time."""
    tile, result = at(scratch, 0), at(scratch, len(scratch) // 2)
    for first in range(start, stop, count):
        slabs = min(count, stop - first)
        _copy(at(x, first * length * after), tile, slabs * length * after)
        if after == 1:
            times_rows(tile, slabs, length, at(padded, 0), rows, result)
        else:
            times_slabs(tile, slabs, length, after, at(padded, 0), rows, result)
        _copy(result, at(out, first * rows * after), slabs * rows * after)


@kernel
def scatter_fibres(
    x: np.ndarray, y: np.ndarray, out: np.ndarray, after: int, width: int, by_blas: bool,
    start: int, stop: int, scratch: np.ndarray,
) -> None:  # fmt: skip
    """Add the outer products of matching fibres to `out`, whose rows are whole vectors."""
    length, stride = out.shape
    spare, right = at(scratch, 0), at(scratch, length * width)
    first = start
    while first < stop:
        slab, offset = divmod(first, after)
        fibres, corner = min(width, stop - first), slab * length * after + offset
        left, level_step, fibre_step = at(x, corner), 1, length
        if after == 1:
            _copy(at(y, corner), right, fibres * length)
        elif min(fibres, after - offset) >= _LONG_RUN:
            fibres = min(fibres, after - offset)
            gemm(PLAIN, TRANSPOSED, length, length, fibres, 1.0, left, after, at(y, corner), after,
                 1.0, at(out, 0), stride)  # fmt: skip
            first += fibres
            continue
        else:
            if not by_blas and min(fibres, after - offset) >= _SHORT_RUN:
                fibres, level_step, fibre_step = min(fibres, after - offset), after, 1
            else:
                left = spare
                _move_tile(at(x, 0), length, after, first, fibres, left, level_step, length,
                           True)  # fmt: skip
            _move_tile(at(y, 0), length, after, first, fibres, right, 1, length,
                       True)  # fmt: skip
        if by_blas:
            gemm(TRANSPOSED, PLAIN, length, length, fibres, 1.0, left, length, right, length,
                 1.0, at(out, 0), stride)  # fmt: skip
        else:
            product(length, stride, fibres, left, level_step, fibre_step, right, length, 1,
                    at(out, 0), stride, True, 0)  # fmt: skip
        first += fibres


@kernel
def scatter_runs(
    x: np.ndarray, y: np.ndarray, partial: np.ndarray, after: int, width: int, by_blas: bool,
    start: int, stop: int, scratch: np.ndarray, run: int, out: np.ndarray,
) -> None:  # fmt: skip
    """`scatter_fibres` for `run` fibres at a time, added up in the higher precision of `out`."""
    own, total = at(partial, 0), at(out, 0)
    for first in range(start, stop, run):
        for i in range(partial.size):
            own[i] = 0.0
        scatter_fibres(x, y, partial, after, width, by_blas, first, min(first + run, stop), scratch)
        for i in range(partial.size):
            total[i] += own[i]
