"""Mode products and per-axis scatters: the choice of a loop, its tiles and its threads."""

import math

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


def _flat(array: np.ndarray) -> np.ndarray:
    # A read-only array would make Numba compile the kernel a second time.
    if type(array) is np.ndarray and array.flags.carray and array.dtype == np.float64:
        return array.reshape(-1)
    return np.require(array, np.float64, ["C", "A", "W", "E"]).reshape(-1)


def _spaced(size: int) -> int:
    """Room for a row. Rows a power of two apart would compete for a few sets of the cache."""
    return padded(size) + LANES * (padded(size) % 64 == 0)


def _tile_width(length: int, fibres: int, after: int, by_blas: bool) -> int:
    """Fibres in a tile: whole vectors, and an equal share of a slab."""
    width = _BLAS_FIBRES if by_blas else max(_FEWEST_FIBRES, _TILE_CELLS // length)
    if after > width:
        width = math.ceil(after / round(after / width))
    return _spaced(min(fibres, width))


def _gap(x: np.ndarray, out: np.ndarray) -> int:
    """How far the cells to be read lie after those being written, as a hint for prefetching."""
    apart = x.size == out.size > _CACHED_CELLS
    return (x.ctypes.data - out.ctypes.data) // 8 if apart else 0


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
    rows, length = a.shape
    if after == 1:
        matrix = np.zeros((length, LANES))
        matrix[:, :rows] = a.T
    else:
        matrix = np.zeros((rows + 3, length))
        matrix[:rows] = a
    span = max(rows, length) * after
    count = max(1, _SHORT_TILE_CELLS // span)

    def multiply(start: int, stop: int) -> None:
        scratch = aligned_zeros(2 * padded((count + 4) * span + 4 * after + 2 * LANES))
        fibre_loops.multiply_slabs(x, matrix, out, rows, length, after, count, start, stop, scratch)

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
    source, target, fibres, longer = _flat(x), out.reshape(-1), x.size // length, max(a.shape)
    if longer <= _LONGEST_SHORT and (rows if after == 1 else after) < LANES:
        _multiply_short(source, a, target, after)
        return out
    if length > _LONGEST_TILED and fibres < rows:
        # The matrix is the larger operand, so the threads share its rows and each reads it once.
        unfolded = source.reshape(-1, length, after).transpose(1, 0, 2).reshape(length, fibres)
        product = matmul(a, unfolded).reshape(rows, -1, after)
        target.reshape(-1, rows, after)[...] = product.transpose(1, 0, 2)
        return out
    gap = _gap(source, target)
    if after == 1 and rows >= LANES and longer <= _LONGEST_CACHED and fibres >= _FEWEST_FIBRES:
        transposed = aligned_zeros(length * _spaced(rows)).reshape(length, -1)
        transposed[:, :rows] = a.T
        count = max(1, _TILE_CELLS // longer // _FEWEST_FIBRES) * _FEWEST_FIBRES

        def multiply(start: int, stop: int) -> None:
            scratch = aligned_zeros(count * length)
            fibre_loops.multiply_rows(
                source, transposed, target, rows, count, gap, start, stop, scratch
            )
    else:
        matrix, by_blas = _flat(a).reshape(a.shape), length > _LONGEST_TILED
        width = _tile_width(longer, fibres, after, by_blas)

        def multiply(start: int, stop: int) -> None:
            scratch = aligned_zeros((rows + length) * width)
            fibre_loops.multiply_fibres(
                source, matrix, target, after, width, by_blas, gap, start, stop, scratch
            )

    threads.run_ranges(multiply, fibres, x.size * (2.0 * rows + threads.STREAM_FLOPS))
    return out


def cross_scatter(x: np.ndarray, y: np.ndarray, axis: int) -> np.ndarray:
    """The (m, m) sum of the outer products of matching fibres of `x` and `y` along `axis`."""
    levels = x.shape[axis]
    if x.size == 0:
        return np.zeros((levels, levels))
    slabs, folded, after = _folding(x.shape, axis)
    length = slabs * levels * folded
    fibres, by_blas = x.size // length, length > _LONGEST_CACHED // 2
    width = _tile_width(length, fibres, after, by_blas or after >= _FEWEST_FIBRES)
    left, right = _flat(x), _flat(y)

    def scatter(start: int, stop: int) -> np.ndarray:
        partial = np.zeros((length, padded(length)))
        scratch = aligned_zeros(2 * length * width + LANES)
        fibre_loops.scatter_fibres(
            left, right, partial, after, width, by_blas, start, stop, scratch
        )
        return partial[:, :length]

    first, *others = threads.run_ranges(
        scatter, fibres, x.size * (2.0 * length + threads.STREAM_FLOPS)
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
