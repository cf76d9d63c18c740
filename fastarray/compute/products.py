"""Mode products and per-axis scatters: the choice of a loop, its tiles and its threads.

Arrays of float32 are multiplied in single precision, and all others in double.
"""

import math
from typing import Any

import numpy as np

from fastarray.compute import fibre_loops, threads
from fastarray.compute.simd import LANES, aligned_zeros, padded

_TILE_CELLS = 2048  # a tile and its product then fit the L1 cache together
_CACHED_CELLS = 2**16  # a smaller array is in the cache already, and prefetching only costs
_FEWEST_FIBRES = 48  # a long axis needs this many in a tile to pay for reading its matrix
_BLAS_FIBRES = 192  # in one BLAS call: more repay its packing, fewer leave tasks for all threads
_SHORT_TILE_CELLS = 512  # the same as _TILE_CELLS, for tiles that are gathered cell by cell
_LONGEST_SHORT = 48  # up to this m, gathering short fibres beats part-filled vectors
_LONGEST_CACHED = 256  # up to this m, a matrix stays in the cache beside a tile
_LONGEST_TILED = 1024  # up to this m, a tile does; beyond it BLAS takes over
_WIDEST_FUSED = 24  # up to this m × after, the trailing axes are scattered along
_SINGLE_FIBRES = 2048  # summed in single precision at a time, which keeps six digits
_FEWEST_RUNS = 8  # of such sums, so that a small array still has work for several threads


def precision_of(*arrays: np.ndarray) -> Any:
    """float32 if all the arrays have it, and else float64."""
    return np.float32 if all(own.dtype == np.float32 for own in arrays) else np.float64


def _lanes(dtype: Any) -> int:
    return 2 * LANES if dtype == np.float32 else LANES


def _flat(array: np.ndarray, dtype: Any) -> np.ndarray:
    # A read-only array would make Numba compile the kernel a second time.
    if type(array) is np.ndarray and array.flags.carray and array.dtype == dtype:
        return array.reshape(-1)
    return np.require(array, dtype, ["C", "A", "W", "E"]).reshape(-1)


def _spaced(size: int, lanes: int) -> int:
    """Room for a row. Rows a power of two apart would compete for a few sets of the cache."""
    return padded(size, lanes) + lanes * (padded(size, lanes) % (8 * lanes) == 0)


def _tile_width(length: int, fibres: int, after: int, by_blas: bool, lanes: int) -> int:
    """Fibres in a tile: whole vectors, and an equal share of a slab."""
    width = _BLAS_FIBRES if by_blas else max(_FEWEST_FIBRES, _TILE_CELLS // length) * lanes // LANES
    if after > width:
        width = math.ceil(after / round(after / width))
    return _spaced(min(fibres, width), lanes)


def _gap(x: np.ndarray, out: np.ndarray) -> int:
    """How far the cells to be read lie after those being written, as a hint for prefetching."""
    apart = x.size == out.size > _CACHED_CELLS
    return (x.ctypes.data - out.ctypes.data) // x.itemsize if apart else 0


def _folding(shape: tuple[int, ...], axis: int) -> tuple[int, int, int]:
    """How many slabs and trailing cells to scatter along with an axis, and the cells left.

    Short fibres would leave most vector lanes idle; the wanted sums are a trace of the larger ones.
    """
    before, after = math.prod(shape[:axis]), math.prod(shape[axis + 1 :])
    span = shape[axis] * after
    if span > _WIDEST_FUSED or before < _BLAS_FIBRES:
        return 1, 1, after
    return math.gcd(before, LANES // math.gcd(span, LANES)) if span < LANES else 1, after, 1


def _multiply_short(x: np.ndarray, a: np.ndarray, out: np.ndarray, after: int) -> None:
    (rows, length), lanes = a.shape, _lanes(x.dtype)
    if after == 1:
        matrix = np.zeros((length, lanes), x.dtype)
        matrix[:, :rows] = a.T
    else:
        matrix = np.zeros((rows + 3, length), x.dtype)
        matrix[:rows] = a
    span = max(rows, length) * after
    count = max(1, _SHORT_TILE_CELLS // span)

    def multiply(start: int, stop: int) -> None:
        scratch = aligned_zeros(2 * padded((count + 4) * span + 4 * after + 2 * lanes), x.dtype)
        fibre_loops.multiply_slabs(x, matrix, out, rows, length, after, count, start, stop, scratch)

    threads.run_ranges(
        multiply, x.size // (length * after), x.size * (2.0 * rows + threads.STREAM_FLOPS)
    )


def mode_product(
    x: np.ndarray, a: np.ndarray, axis: int, out: np.ndarray | None = None
) -> np.ndarray:
    """Multiply each fibre of `x` along `axis` by `a`. A C-ordered `out` may be `x` itself.

    The work is done in the precision of `out`, which by default is that of `x`.
    """
    if out is None:
        out = np.empty((*x.shape[:axis], a.shape[0], *x.shape[axis + 1 :]), precision_of(x))
    if x.size == 0 or out.size == 0:
        out[...] = 0.0
        return out
    (rows, length), after = a.shape, math.prod(x.shape[axis + 1 :])
    dtype, lanes = out.dtype, _lanes(out.dtype)
    source, target, fibres = _flat(x, dtype), out.reshape(-1), x.size // length
    longer = max(a.shape)
    if longer <= _LONGEST_SHORT and (rows if after == 1 else after) < lanes:
        _multiply_short(source, a, target, after)
        return out
    if length > _LONGEST_TILED and fibres < rows:
        # The matrix is the larger operand, so the threads share its rows and each reads it once.
        unfolded = source.reshape(-1, length, after).transpose(1, 0, 2).reshape(length, fibres)
        product = matmul(a.astype(dtype, copy=False), unfolded).reshape(rows, -1, after)
        target.reshape(-1, rows, after)[...] = product.transpose(1, 0, 2)
        return out
    gap = _gap(source, target)
    if after == 1 and rows >= lanes and longer <= _LONGEST_CACHED and fibres >= _FEWEST_FIBRES:
        transposed = aligned_zeros(length * _spaced(rows, lanes), dtype).reshape(length, -1)
        transposed[:, :rows] = a.T
        count = max(1, _TILE_CELLS // longer // _FEWEST_FIBRES) * _FEWEST_FIBRES

        def multiply(start: int, stop: int) -> None:
            scratch = aligned_zeros(count * length, dtype)
            fibre_loops.multiply_rows(
                source, transposed, target, rows, count, gap, start, stop, scratch
            )
    else:
        matrix, by_blas = _flat(a, dtype).reshape(a.shape), length > _LONGEST_TILED
        width = _tile_width(longer, fibres, after, by_blas, lanes)

        def multiply(start: int, stop: int) -> None:
            scratch = aligned_zeros((rows + length) * width, dtype)
            fibre_loops.multiply_fibres(
                source, matrix, target, after, width, by_blas, gap, start, stop, scratch
            )

    threads.run_ranges(multiply, fibres, x.size * (2.0 * rows + threads.STREAM_FLOPS))
    return out


def cross_scatter(x: np.ndarray, y: np.ndarray, axis: int) -> np.ndarray:
    """The (m, m) sum of the outer products of matching fibres of `x` and `y` along `axis`.

    The sum is in double precision, whatever that of the products.
    """
    levels = x.shape[axis]
    if x.size == 0:
        return np.zeros((levels, levels))
    slabs, folded, after = _folding(x.shape, axis)
    length = slabs * levels * folded
    fibres, by_blas = x.size // length, length > _LONGEST_CACHED // 2
    lanes = _lanes(dtype := precision_of(x, y))
    width = _tile_width(length, fibres, after, by_blas or after >= _FEWEST_FIBRES, lanes)
    left, right = _flat(x, dtype), _flat(y, dtype)
    # Runs that are summed in single precision must not depend on the number of threads.
    is_single = dtype == np.float32
    unit = min(_SINGLE_FIBRES, padded(fibres // _FEWEST_RUNS + 1, width)) if is_single else 1

    def scatter(start: int, stop: int) -> np.ndarray:
        total = np.zeros((length, padded(length, lanes)))
        partial = np.empty(total.shape, dtype) if is_single else total
        scratch = aligned_zeros(2 * length * width + lanes, dtype)
        arguments = left, right, partial, after, width, by_blas
        if is_single:
            last = min(stop * unit, fibres)
            fibre_loops.scatter_runs(*arguments, start * unit, last, scratch, unit, total)
        else:
            fibre_loops.scatter_fibres(*arguments, start, stop, scratch)
        return total[:, :length]

    first, *others = threads.run_ranges(
        scatter, -(-fibres // unit), x.size * (2.0 * length + threads.STREAM_FLOPS)
    )
    total = sum(others, first)
    if length == levels:
        return np.ascontiguousarray(total)
    return np.einsum("siusju->ij", total.reshape((slabs, levels, folded) * 2))


def matmul(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """``a @ b`` for two matrices of any layout, on all our threads."""
    out = np.empty((a.shape[0], b.shape[1]), np.result_type(a, b))
    flops = 2.0 * a.size * b.shape[1]
    if a.shape[0] >= b.shape[1]:
        threads.run_ranges(lambda i, j: np.matmul(a[i:j], b, out=out[i:j]), len(a), flops)
    else:
        threads.run_ranges(lambda i, j: np.matmul(a, b[:, i:j], out=out[:, i:j]), b.shape[1], flops)
    return out


def gram(rows: np.ndarray) -> np.ndarray:
    """``rows @ rows.T``, of which only one triangle is computed."""
    size = len(rows)
    out, starts = np.empty((size, size), rows.dtype), np.arange(0, size, _BLAS_FIBRES)

    def work(start: int, stop: int) -> None:
        for first in starts[start:stop]:
            last = first + _BLAS_FIBRES
            np.matmul(rows[first:last], rows[:last].T, out=out[first:last, :last])
            out[:first, first:last] = out[first:last, :first].T

    threads.run_ranges(
        work, len(starts), 2.0 * _BLAS_FIBRES * rows.shape[1] * (starts + _BLAS_FIBRES)
    )
    return out
