"""Passes over large square matrices that NumPy would make slowly."""

import numpy as np

from fastarray.compute import threads
from fastarray.compute.jit import kernel
from fastarray.compute.simd import at

_TILE = 32  # a tile and its mirror image stay in the first cache


@kernel
def _pick(matrix: np.ndarray, levels: np.ndarray, out: np.ndarray, start: int, stop: int) -> None:
    level = at(levels, 0)
    for row in range(start, stop):
        source, target = at(matrix, level[row] * matrix.shape[1]), at(out, row * len(levels))
        for i in range(len(levels)):
            target[i] = source[level[i]]


def submatrix(matrix: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """``matrix[np.ix_(levels, levels)]``, several times faster."""
    matrix, levels = np.ascontiguousarray(matrix), np.arange(len(matrix))[levels]
    out = np.empty((len(levels),) * 2, matrix.dtype)
    threads.run_ranges(
        lambda i, j: _pick(matrix, levels, out, i, j), len(levels), threads.STREAM_FLOPS * out.size
    )
    return out


@kernel
def _average(matrix: np.ndarray, out: np.ndarray) -> float:
    gap, size = 0.0, len(matrix)
    for top in range(0, size, _TILE):
        for left in range(0, top + 1, _TILE):
            for i in range(top, min(top + _TILE, size)):
                for j in range(left, min(left + _TILE, size)):
                    out[i, j] = out[j, i] = (matrix[i, j] + matrix[j, i]) / 2
                    gap = max(gap, abs(matrix[i, j] - matrix[j, i]))
    return gap


def symmetrise(matrix: np.ndarray) -> tuple[np.ndarray, float]:
    """The mean of a matrix and its transpose, and the largest difference between the two."""
    matrix = matrix.T if matrix.flags.f_contiguous else np.ascontiguousarray(matrix)
    out = np.empty(matrix.shape)
    return out, _average(matrix, out)
