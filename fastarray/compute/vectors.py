"""Masks, and the vector work of conjugate gradients on stacks (k, n) of the cells they select."""

import numpy as np

from fastarray.compute import elementwise, threads
from fastarray.compute.jit import kernel
from fastarray.compute.simd import at


@kernel
def _expand(
    vectors: np.ndarray, cells: np.ndarray, out: np.ndarray, clear: bool, start: int, stop: int
) -> None:
    first = cells[start] if start else 0
    last = cells[stop] if stop < len(cells) else out.shape[1]
    cell = at(cells, 0)
    for row in range(len(vectors)):
        source, target = at(vectors, row * len(cells)), at(out, row * out.shape[1])
        for i in range(first, last if clear else first):
            target[i] = 0.0
        for i in range(start, stop):
            target[cell[i]] += source[i]


@kernel
def _compress(
    arrays: np.ndarray, cells: np.ndarray, out: np.ndarray, start: int, stop: int
) -> None:
    cell = at(cells, 0)
    for row in range(len(out)):
        source, target = at(arrays, row * arrays.shape[1]), at(out, row * len(cells))
        for i in range(start, stop):
            target[i] = source[cell[i]]


@kernel
def _clear(arrays: np.ndarray, cells: np.ndarray, start: int, stop: int) -> None:
    cell = at(cells, 0)
    for row in range(len(arrays)):
        target = at(arrays, row * arrays.shape[1])
        for i in range(start, stop):
            target[cell[i]] = 0.0


@kernel
def _entries(
    left: np.ndarray, right: np.ndarray, cells: np.ndarray, out: np.ndarray, start: int, stop: int
) -> None:
    row, length = 0, right.shape[1]
    for i in range(start, stop):
        if cells[i] >= (row + 1) * length:
            row = cells[i] // length
        total = 0.0
        for k in range(len(right)):
            total += left[row, k] * right[k, cells[i] - row * length]
        out[i] = total


@kernel
def _combine(
    y: np.ndarray, keep: np.ndarray, x: np.ndarray, add: np.ndarray, start: int, stop: int
) -> None:
    for row in range(len(y)):
        target, source = at(y, row * y.shape[1]), at(x, row * y.shape[1])
        own, other = keep[row], add[row]
        for i in range(start, stop):
            target[i] = own * target[i] + other * source[i]


@kernel
def _dots(x: np.ndarray, y: np.ndarray, out: np.ndarray, start: int, stop: int) -> None:
    for row in range(len(x)):
        left, right, total = at(x, row * x.shape[1]), at(y, row * x.shape[1]), 0.0
        for i in range(start, stop):
            total += np.float64(left[i]) * right[i]
        out[row] = total


@kernel
def _split(
    values: np.ndarray, own: np.ndarray, observed: np.ndarray, start: int, stop: int
) -> float:
    source, target, flags = at(values, 0), at(own, 0), at(observed, 0)
    largest = 0.0
    for i in range(start, stop):
        value = source[i]
        flags[i] = value == value
        target[i] = value if value == value else 0.0
        largest = abs(value) if abs(value) > largest else largest
    return largest


def split_missing(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """A copy with zeros for NaN, the mask of the other cells, and their largest magnitude."""
    ready = values.flags.c_contiguous and values.flags.aligned and values.flags.writeable
    own = np.empty(values.shape) if ready else elementwise.copy(values)
    source, observed = (values if ready else own).reshape(-1), np.empty(own.size, dtype=np.uint8)
    largest = threads.run_ranges(
        lambda i, j: _split(source, own.reshape(-1), observed, i, j),
        own.size,
        own.size * threads.STREAM_FLOPS,
    )
    return own, observed.view(bool).reshape(own.shape), max(largest)


def expand(
    vectors: np.ndarray, cells: np.ndarray, out: np.ndarray, clear: bool = True
) -> np.ndarray:
    """Add `vectors` to the flat `cells` of the (k, …) arrays `out`, zeroed first if `clear`."""
    flat = out.reshape(len(out), -1)
    threads.run_ranges(
        lambda i, j: _expand(vectors, cells, flat, clear, i, j),
        len(cells),
        out.size * threads.STREAM_FLOPS,
    )
    return out


def compress(arrays: np.ndarray, cells: np.ndarray, out: np.ndarray) -> np.ndarray:
    """Copy the flat `cells` of (k, …) arrays to (k, n) `out`."""
    flat = arrays.reshape(len(arrays), -1)
    threads.run_ranges(
        lambda i, j: _compress(flat, cells, out, i, j),
        len(cells),
        arrays.size * threads.STREAM_FLOPS,
    )
    return out


def clear(arrays: np.ndarray, cells: np.ndarray) -> None:
    """Set the flat `cells` of (k, …) arrays to zero."""
    flat, flops = arrays.reshape(len(arrays), -1), arrays.size * threads.STREAM_FLOPS
    threads.run_ranges(lambda i, j: _clear(flat, cells, i, j), len(cells), flops)


def product_entries(
    left: np.ndarray, right: np.ndarray, cells: np.ndarray, out: np.ndarray
) -> np.ndarray:
    """Write the ascending flat `cells` of ``left @ right`` to `out`, and form no others."""
    flops = 2 * len(cells) * threads.STREAM_FLOPS
    threads.run_ranges(lambda i, j: _entries(left, right, cells, out, i, j), len(cells), flops)
    return out


def combine(
    y: np.ndarray, keep: np.ndarray | float, x: np.ndarray, add: np.ndarray | float
) -> None:
    """``y = keep · y + add · x``, with a pair of numbers for each row."""
    own, other = np.full(len(y), keep, dtype=y.dtype), np.full(len(y), add, dtype=y.dtype)
    threads.run_ranges(
        lambda i, j: _combine(y, own, x, other, i, j), y.shape[1], y.size * threads.STREAM_FLOPS
    )


def row_dots(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The (k,) inner products of matching rows, in double precision."""

    def work(start: int, stop: int) -> np.ndarray:
        _dots(x, y, out := np.empty(len(x)), start, stop)
        return out

    return np.sum(threads.run_ranges(work, x.shape[1], x.size * threads.STREAM_FLOPS), axis=0)
