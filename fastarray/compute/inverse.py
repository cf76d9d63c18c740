"""In-place inversion of positive definite matrices, by the sweep operator.

Sweeping a block K of pivots takes the panel ``U = L⁻¹ A[K, :]``, where ``A[K, K] = L L'``, puts
``−L⁻¹`` in its columns K, clears the rows and columns K of `A`, and subtracts ``U'U``. Once every
pivot is swept, `A` holds minus its inverse. This costs the n³ flops of a Cholesky inverse, but
in equal, fully parallel steps. Only the lower triangle is used, and rows are padded with zeros
to whole vectors.
"""

import math
from typing import Any

import numpy as np
from scipy.linalg import lapack

from fastarray.compute import threads
from fastarray.compute.blas import PLAIN, TRANSPOSED, gemm
from fastarray.compute.jit import kernel, subroutine
from fastarray.compute.simd import LANES, aligned_zeros, at, load, splat, store

LARGEST_SERIAL = 512  # beyond this a matrix leaves the cache, and wide panels through BLAS win
_PANEL = 192
_ROWS = 96


@subroutine
def sweep(a: Any, size: int, stride: int, panel: Any) -> float:
    """Replace `a` by minus its inverse; return its log-determinant, or NaN if not definite.

    `a` has `stride` rows, and `panel` has room for four more.
    """
    order = (size + 3) // 4 * 4
    for i in range(size, order):
        for j in range(stride):
            a[i * stride + j] = 0.0
        a[i * stride + i] = 1.0
    u0, u1, u2, u3 = panel, at(panel, stride), at(panel, 2 * stride), at(panel, 3 * stride)
    for j in range(order, stride):
        u0[j] = u1[j] = u2[j] = u3[j] = 0.0
    logdet = 0.0
    for k in range(0, order, 4):
        r0, r1 = at(a, k * stride), at(a, (k + 1) * stride)
        r2, r3 = at(a, (k + 2) * stride), at(a, (k + 3) * stride)
        # The pivot block as L D L', with a unit triangle.
        d0 = r0[k]
        l10, l20, l30 = r1[k] / d0, r2[k] / d0, r3[k] / d0
        d1 = r1[k + 1] - l10 * r1[k]
        e21, e31 = r2[k + 1] - l20 * r1[k], r3[k + 1] - l30 * r1[k]
        l21, l31 = e21 / d1, e31 / d1
        d2 = r2[k + 2] - l20 * r2[k] - l21 * e21
        e32 = r3[k + 2] - l30 * r2[k] - l31 * e21
        l32 = e32 / d2
        d3 = r3[k + 3] - l30 * r3[k] - l31 * e31 - l32 * e32
        if not (d0 > 0.0 and d1 > 0.0 and d2 > 0.0 and d3 > 0.0):
            return math.nan
        s0, s1 = 1.0 / math.sqrt(d0), 1.0 / math.sqrt(d1)
        s2, s3 = 1.0 / math.sqrt(d2), 1.0 / math.sqrt(d3)
        logdet -= 2.0 * (math.log(s0 * s1) + math.log(s2 * s3))

        for r in range(4):
            row, u = at(a, (k + r) * stride), at(panel, r * stride)
            for j in range(0, k + 4, LANES):
                store(u, j, load(row, j))
                store(row, j, splat(0.0))
            u[k] = u[k + 1] = u[k + 2] = u[k + 3] = 0.0
            u[k + r] = -1.0
        for i in range(k + 4, order):
            row = at(a, i * stride + k)
            u0[i], u1[i], u2[i], u3[i] = row[0], row[1], row[2], row[3]
            row[0] = row[1] = row[2] = row[3] = 0.0
        for j in range(0, order, LANES):
            v0 = load(u0, j)
            v1 = load(u1, j) - splat(l10) * v0
            v2 = load(u2, j) - splat(l20) * v0 - splat(l21) * v1
            v3 = load(u3, j) - splat(l30) * v0 - splat(l31) * v1 - splat(l32) * v2
            store(u0, j, v0 * splat(s0))
            store(u1, j, v1 * splat(s1))
            store(u2, j, v2 * splat(s2))
            store(u3, j, v3 * splat(s3))

        # Two rows at a time, so that each panel vector is loaded once for both.
        for i in range(0, order, 2):
            upper, lower = at(a, i * stride), at(a, (i + 1) * stride)
            p0, p1, p2, p3 = splat(u0[i]), splat(u1[i]), splat(u2[i]), splat(u3[i])
            q0, q1, q2, q3 = splat(u0[i + 1]), splat(u1[i + 1]), splat(u2[i + 1]), splat(u3[i + 1])
            for j in range(0, i + 1, LANES):
                v0, v1, v2, v3 = load(u0, j), load(u1, j), load(u2, j), load(u3, j)
                store(upper, j, load(upper, j) - p0 * v0 - p1 * v1 - p2 * v2 - p3 * v3)
                store(lower, j, load(lower, j) - q0 * v0 - q1 * v1 - q2 * v2 - q3 * v3)
    return logdet


@kernel
def _sweep_matrix(a: np.ndarray, size: int, panel: np.ndarray) -> float:
    return sweep(at(a, 0), size, a.shape[1], at(panel, 0))


@kernel
def _take_panel(a: np.ndarray, first: int, panel: np.ndarray, start: int, stop: int) -> None:
    """Move columns `start` to `stop` of the pivot rows into the transposed `panel`."""
    width = panel.shape[1]
    for corner in range(start, min(stop, first), 32):
        for r in range(width):
            for j in range(corner, min(corner + 32, stop, first)):
                panel[j, r] = a[first + r, j]
                a[first + r, j] = 0.0
    for i in range(max(start, first), stop):
        source, target = at(a, i * a.shape[1] + first), at(panel, i * width)
        for r in range(width):
            target[r] = source[r] if i >= first + width else 0.0
            source[r] = 0.0
        if i < first + width:
            target[i - first] = -1.0


@kernel
def _subtract_panel(a: np.ndarray, panel: np.ndarray, start: int, stop: int) -> None:
    """Subtract ``panel panel'`` from the lower triangle of rows `start` to `stop`."""
    stride, width = a.shape[1], panel.shape[1]
    gemm(PLAIN, TRANSPOSED, stop - start, start, width, -1.0, at(panel, start * width), width,
         at(panel, 0), width, 1.0, at(a, start * stride), stride)  # fmt: skip
    for first in range(start, stop, _ROWS):
        last = min(first + _ROWS, stop)
        gemm(PLAIN, TRANSPOSED, last - first, last - start, width, -1.0,
             at(panel, first * width), width, at(panel, start * width), width,
             1.0, at(a, first * stride + start), stride)  # fmt: skip


def _sweep_panel(a: np.ndarray, size: int, first: int) -> float:
    width = min(_PANEL, size - first)
    root, failed = lapack.dpotrf(a[first : first + width, first : first + width], lower=True)
    if failed:
        return math.nan
    inverse_root = lapack.dtrtri(root, lower=True)[0]
    panel = np.empty((size, width))

    def prepare(start: int, stop: int) -> None:
        _take_panel(a, first, panel, start, stop)
        panel[start:stop] = panel[start:stop] @ inverse_root.T

    threads.run_ranges(prepare, size, 2.0 * size * width * (width + threads.STREAM_FLOPS))
    row_flops = 2.0 * width * (np.arange(size) + _ROWS / 2)
    threads.run_ranges(lambda start, stop: _subtract_panel(a, panel, start, stop), size, row_flops)
    return 2.0 * float(np.log(root.diagonal()).sum())


def padded(size: Any) -> Any:
    """`size` rounded up to whole vectors."""
    return (size + LANES - 1) // LANES * LANES


def padded_square(size: int) -> np.ndarray:
    """Zeroed storage for a matrix that `invert` can work on."""
    return aligned_zeros(padded(size) ** 2).reshape(padded(size), padded(size))


def invert(a: np.ndarray, size: int) -> float:
    """Replace the lower triangle of ``a[:size, :size]`` by that of minus its inverse.

    `a` comes from `padded_square`. Returns the log-determinant, or NaN if there is none.
    """
    if size <= LARGEST_SERIAL:
        return _sweep_matrix(a, size, aligned_zeros(4 * len(a)))
    logdet = 0.0
    for first in range(0, size, _PANEL):
        logdet += _sweep_panel(a, size, first)
        if math.isnan(logdet):
            break
    return logdet


def independent_columns(gram: np.ndarray, tolerance: float) -> np.ndarray:
    """Mark the columns that those before them do not span, given their Gram matrix.

    `gram` has a unit (or zero) diagonal. Pivoting would lose the order, which decides the terms
    that are constrained, so the Cholesky factorisation restarts after each dependent column.
    """
    independent = np.zeros(len(gram), dtype=bool)
    remaining, schur = np.arange(len(gram)), gram
    while True:
        alive = schur.diagonal() > tolerance
        remaining, schur = remaining[alive], schur[np.ix_(alive, alive)]
        if remaining.size == 0:
            return independent
        root, failed_at = lapack.dpotrf(schur, lower=True)
        pivots = root.diagonal()[: failed_at - 1 if failed_at else None] ** 2
        n_good = int(np.argmin(np.append(pivots > tolerance, False)))
        independent[remaining[:n_good]] = True
        if n_good == remaining.size:
            return independent
        cross = lapack.dtrtrs(root[:n_good, :n_good], schur[:n_good, n_good:], lower=True)[0]
        remaining, schur = remaining[n_good:], schur[n_good:, n_good:] - cross.T @ cross
