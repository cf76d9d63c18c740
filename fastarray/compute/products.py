"""Mode products and per-axis scatters, computed tile by tile.

An array is seen as (before, m, after), and its fibres run along the middle axis. A tile is a
run of fibres that fits in the cache, and one `gemm` serves it.
"""

import math
from typing import Any

import numpy as np

from fastarray.compute import threads
from fastarray.compute.blas import PLAIN, TRANSPOSED, gemm
from fastarray.compute.jit import kernel, subroutine
from fastarray.compute.short_products import times_rows, times_slabs
from fastarray.compute.simd import LANES, aligned_zeros, at, load, store

_TILE_CELLS = 4096
_FEWEST_FIBRES = 192  # a long axis needs this many in a tile to pay for reading its matrix
_SHORT_TILE_CELLS = 512
_LONGEST_SHORT, _NARROW = 48, 32  # below these m and `after`, a call of BLAS has too little to do
_WIDEST_FUSED = 24  # up to this m × after, the trailing axes are scattered along


@subroutine
def _copy(source: Any, target: Any, size: int) -> None:
    whole = size - size % LANES
    for index in range(0, whole, LANES):
        store(target, index, load(source, index))
    for index in range(whole, size):
        target[index] = source[index]


@subroutine
def _move_tile(
    array: Any, length: int, after: int, first: int, fibres: int, tile: Any, inward: bool
) -> None:
    """Copy fibres between the array and a (length, fibres) tile."""
    done = 0
    while done < fibres:
        slab, offset = divmod(first + done, after)
        run = min(after - offset, fibres - done)
        for level in range(length):
            outer = at(array, (slab * length + level) * after + offset)
            inner = at(tile, level * fibres + done)
            if inward:
                _copy(outer, inner, run)
            else:
                _copy(inner, outer, run)
        done += run


@kernel
def _multiply_fibres(
    x: np.ndarray, a: np.ndarray, out: np.ndarray, after: int, width: int,
    start: int, stop: int, scratch: np.ndarray,
) -> None:  # fmt: skip
    rows, length = a.shape
    matrix, tile, product = at(a, 0), at(scratch, 0), at(scratch, length * width)
    first = start
    while first < stop:
        fibres = min(width, stop - first)
        if after == 1:
            _copy(at(x, first * length), tile, fibres * length)
            gemm(PLAIN, TRANSPOSED, fibres, rows, length, 1.0, tile, length, matrix, length,
                 0.0, at(out, first * rows), rows)  # fmt: skip
        elif after * 4 >= min(width, 4 * length + 64):
            slab, offset = divmod(first, after)
            fibres = min(fibres, after - offset)
            _move_tile(at(x, 0), length, after, first, fibres, tile, True)
            gemm(PLAIN, PLAIN, rows, fibres, length, 1.0, matrix, length, tile, fibres,
                 0.0, at(out, slab * rows * after + offset), after)  # fmt: skip
        else:
            _move_tile(at(x, 0), length, after, first, fibres, tile, True)
            gemm(PLAIN, PLAIN, rows, fibres, length, 1.0, matrix, length, tile, fibres,
                 0.0, product, fibres)  # fmt: skip
            _move_tile(at(out, 0), rows, after, first, fibres, product, False)
        first += fibres


@kernel
def _multiply_slabs(
    x: np.ndarray, padded: np.ndarray, out: np.ndarray, rows: int, length: int, after: int,
    count: int, start: int, stop: int, scratch: np.ndarray,
) -> None:  # fmt: skip
    tile, product = at(scratch, 0), at(scratch, len(scratch) // 2)
    for first in range(start, stop, count):
        slabs = min(count, stop - first)
        _copy(at(x, first * length * after), tile, slabs * length * after)
        if after == 1:
            times_rows(tile, slabs, length, at(padded, 0), rows, product)
        else:
            times_slabs(tile, slabs, length, after, at(padded, 0), rows, product)
        _copy(product, at(out, first * rows * after), slabs * rows * after)


@kernel
def _scatter_fibres(
    x: np.ndarray, y: np.ndarray, out: np.ndarray, after: int, width: int,
    start: int, stop: int, scratch: np.ndarray,
) -> None:  # fmt: skip
    length = out.shape[0]
    left, right, target = at(scratch, 0), at(scratch, length * width), at(out, 0)
    first = start
    while first < stop:
        fibres = min(width, stop - first)
        if after == 1:
            gemm(TRANSPOSED, PLAIN, length, length, fibres, 1.0, at(x, first * length), length,
                 at(y, first * length), length, 1.0, target, length)  # fmt: skip
        elif after * 4 >= min(width, 4 * length + 64):
            slab, offset = divmod(first, after)
            fibres = min(fibres, after - offset)
            corner = slab * length * after + offset
            gemm(PLAIN, TRANSPOSED, length, length, fibres, 1.0, at(x, corner), after,
                 at(y, corner), after, 1.0, target, length)  # fmt: skip
        else:
            _move_tile(at(x, 0), length, after, first, fibres, left, True)
            _move_tile(at(y, 0), length, after, first, fibres, right, True)
            gemm(PLAIN, TRANSPOSED, length, length, fibres, 1.0, left, fibres, right, fibres,
                 1.0, target, length)  # fmt: skip
        first += fibres


def _flat(array: np.ndarray) -> np.ndarray:
    # A read-only array would make Numba compile the kernel a second time.
    return np.require(array, np.float64, ["C", "A", "W", "E"]).reshape(-1)


def _tile_width(length: int, fibres: int) -> int:
    return min(fibres, max(_FEWEST_FIBRES, _TILE_CELLS // length // LANES * LANES))


def _folding(shape: tuple[int, ...], axis: int) -> tuple[int, int, int]:
    """How many slabs and trailing cells to scatter along with an axis, and the cells left.

    Short fibres would leave most vector lanes idle; the wanted sums are a trace of the larger ones.
    """
    before, after = math.prod(shape[:axis]), math.prod(shape[axis + 1 :])
    span = shape[axis] * after
    if span > _WIDEST_FUSED or before < _FEWEST_FIBRES:
        return 1, 1, after
    return math.gcd(before, LANES // math.gcd(span, LANES)) if span < LANES else 1, after, 1


def _multiply_short(x: np.ndarray, a: np.ndarray, out: np.ndarray, after: int) -> None:
    rows, length = a.shape
    if after == 1:
        padded = np.zeros((length, LANES))
        padded[:, :rows] = a.T
    else:
        padded = np.zeros((rows + 3, length))
        padded[:rows] = a
    span = max(rows, length) * after
    count = max(1, _SHORT_TILE_CELLS // span)

    def multiply(start: int, stop: int) -> None:
        scratch = aligned_zeros(2 * LANES * (((count + 4) * span + 4 * after) // LANES + 2))
        _multiply_slabs(x, padded, out, rows, length, after, count, start, stop, scratch)

    threads.run_ranges(
        multiply, x.size // (length * after), x.size * (2.0 * rows + threads.STREAM_FLOPS)
    )


def mode_product(
    x: np.ndarray, a: np.ndarray, axis: int, out: np.ndarray | None = None
) -> np.ndarray:
    """Multiply each fibre of `x` along `axis` by `a`. A C-ordered `out` may be `x` itself."""
    if out is None:
        out = np.empty((*x.shape[:axis], a.shape[0], *x.shape[axis + 1 :]))
    if x.size == 0 or out.size == 0:
        out[...] = 0.0
        return out
    (rows, length), after = a.shape, math.prod(x.shape[axis + 1 :])
    if max(rows, length) <= _LONGEST_SHORT and (rows <= LANES if after == 1 else after < _NARROW):
        _multiply_short(_flat(x), a, out.reshape(-1), after)
        return out
    matrix, source, target = _flat(a).reshape(a.shape), _flat(x), out.reshape(-1)
    fibres = x.size // length
    width = _tile_width(max(rows, length), fibres)

    def multiply(start: int, stop: int) -> None:
        scratch = np.empty((rows + length) * width)
        _multiply_fibres(source, matrix, target, after, width, start, stop, scratch)

    threads.run_ranges(multiply, fibres, x.size * (2.0 * rows + threads.STREAM_FLOPS))
    return out


def cross_scatter(x: np.ndarray, y: np.ndarray, axis: int) -> np.ndarray:
    """The (m, m) sum of the outer products of matching fibres of `x` and `y` along `axis`."""
    levels = x.shape[axis]
    if x.size == 0:
        return np.zeros((levels, levels))
    slabs, folded, after = _folding(x.shape, axis)
    length = slabs * levels * folded
    fibres = x.size // length
    width = _tile_width(length, fibres)
    left, right = _flat(x), _flat(y)

    def scatter(start: int, stop: int) -> np.ndarray:
        partial = np.zeros((length, length))
        scratch = np.empty(2 * length * width)
        _scatter_fibres(left, right, partial, after, width, start, stop, scratch)
        return partial

    first, *others = threads.run_ranges(
        scatter, fibres, x.size * (2.0 * length + threads.STREAM_FLOPS)
    )
    for partial in others:
        first += partial
    if length == levels:
        return first
    return np.einsum("siusju->ij", first.reshape((slabs, levels, folded) * 2))


def matmul(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """``a @ b`` for two matrices of any layout, on all our threads."""
    out = np.empty((a.shape[0], b.shape[1]))
    flops = 2.0 * a.size * b.shape[1]
    if a.shape[0] >= b.shape[1]:
        threads.run_ranges(lambda i, j: np.matmul(a[i:j], b, out=out[i:j]), len(a), flops)
    else:
        threads.run_ranges(lambda i, j: np.matmul(a, b[:, i:j], out=out[:, i:j]), b.shape[1], flops)
    return out


def gram(rows: np.ndarray) -> np.ndarray:
    """``rows @ rows.T``, of which only one triangle is computed."""
    size = len(rows)
    out, starts = np.empty((size, size), rows.dtype), np.arange(0, size, _FEWEST_FIBRES)

    def work(start: int, stop: int) -> None:
        for first in starts[start:stop]:
            last = first + _FEWEST_FIBRES
            np.matmul(rows[first:last], rows[:last].T, out=out[first:last, :last])
            out[:first, first:last] = out[first:last, :first].T

    threads.run_ranges(
        work, len(starts), 2.0 * _FEWEST_FIBRES * rows.shape[1] * (starts + _FEWEST_FIBRES)
    )
    return out
