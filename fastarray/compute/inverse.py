"""In-place inversion of positive definite matrices, by the sweep operator.

Sweeping a block K of pivots takes the panel ``U = L⁻¹ A[K, :]``, where ``A[K, K] = L L'``, puts
``−L⁻¹`` in its columns K, clears the rows and columns K of `A`, and subtracts ``U'U``. Once every
pivot is swept, `A` holds minus its inverse. This costs the n³ flops of a Cholesky inverse, but
in equal, fully parallel steps. Only the lower triangle is used, and rows are padded with zeros
to whole vectors.
"""

import math
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import lapack

from fastarray.compute import threads
from fastarray.compute.jit import kernel, subroutine
from fastarray.compute.panels import invert_root, subtract_panel, take_panel
from fastarray.compute.simd import LANES, aligned_zeros, as_written, at, load, padded, splat, store

LARGEST_SERIAL = 512  # beyond this, a panel is work enough for several threads
_LARGEST_NARROW = 128  # up to this, four pivots at a time are fastest
_LARGEST_UNPADDED = 32  # up to this, LAPACK is done before a padded copy is made and mirrored
# Pivots in a panel, on one thread and on several: wider ones make fewer passes over the matrix,
# but cost more to prepare.
_SERIAL_WIDTH, _WIDEST_PANEL = 24, 192
SCRATCH_ROWS = 3 * _SERIAL_WIDTH


@subroutine
def _sweep_narrow(a: Any, size: int, stride: int, panel: Any) -> float:
    as_written()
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


@subroutine
def sweep(a: Any, size: int, stride: int, scratch: Any) -> float:
    """Replace `a` by minus its inverse; return its log-determinant, or NaN if not definite.

    `a` has `stride` rows, and `scratch` has room for `SCRATCH_ROWS` more.
    """
    as_written()
    if size <= _LARGEST_NARROW:
        return _sweep_narrow(a, size, stride, scratch)
    rows, root = at(scratch, _SERIAL_WIDTH * stride), at(scratch, 2 * _SERIAL_WIDTH * stride)
    logdet = 0.0
    for first in range(0, size, _SERIAL_WIDTH):
        width = min(_SERIAL_WIDTH, size - first)
        logdet += invert_root(a, stride, first, width, root)
        if math.isnan(logdet):
            break
        take_panel(a, size, stride, first, width, root, scratch, rows, 0, stride // LANES)
        subtract_panel(a, stride, width, scratch, rows, 0, size)
    return logdet


@kernel
def _sweep_matrix(a: np.ndarray, size: int, scratch: np.ndarray) -> float:
    return sweep(at(a, 0), size, len(a), at(scratch, 0))


@kernel
def _sweep_part(
    part: int, a: np.ndarray, size: int, first: int, width: int, root: np.ndarray,
    panel: np.ndarray, start: int, stop: int,
) -> float:  # fmt: skip
    matrix, strips, rows = at(a, 0), at(panel, 0), at(panel, len(panel) // 2)
    if part == 0:
        return invert_root(matrix, len(a), first, width, at(root, 0))
    if part == 1:
        take_panel(matrix, size, len(a), first, width, at(root, 0), strips, rows, start, stop)
    else:
        subtract_panel(matrix, len(a), width, strips, rows, start, stop)
    return 0.0


def _sweep_on_threads(a: np.ndarray, size: int) -> float:
    # Preparing panels costs in proportion to their width, and each is a pass over the matrix.
    logdet, widest = 0.0, min(_WIDEST_PANEL, padded(size // 16 + 8))
    root, panel = np.empty(2 * widest**2), aligned_zeros(2 * widest * len(a))
    row_flops = 2.0 * widest * (np.arange(size) + LANES)
    for first in range(0, size, widest):
        shared = a, size, first, min(widest, size - first), root, panel
        logdet += _sweep_part(0, *shared, 0, 0)
        if math.isnan(logdet):
            break
        flops = size * widest * (widest + 2 * threads.STREAM_FLOPS)
        threads.run_ranges(partial(_sweep_part, 1, *shared), len(a) // LANES, flops)
        threads.run_ranges(partial(_sweep_part, 2, *shared), size, row_flops)
    return logdet


def padded_square(size: int) -> np.ndarray:
    """Zeroed storage for a matrix that `invert` can work on."""
    return aligned_zeros(padded(size) ** 2).reshape(padded(size), padded(size))


def invert(a: np.ndarray, size: int) -> float:
    """Replace the lower triangle of ``a[:size, :size]`` by that of minus its inverse.

    `a` comes from `padded_square`. Returns the log-determinant, or NaN if there is none.
    """
    if size <= LARGEST_SERIAL:
        return _sweep_matrix(a, size, aligned_zeros(SCRATCH_ROWS * len(a)))
    return _sweep_on_threads(a, size)


def inverse_of(matrix: np.ndarray) -> tuple[np.ndarray, float]:
    """The whole inverse of a symmetric matrix and its log-determinant, NaN if it has none."""
    size = len(matrix)
    if 0 < size <= _LARGEST_UNPADDED:
        root, failed = lapack.dpotrf(matrix, lower=True)
        if failed:
            return root, math.nan
        whiten = lapack.dtrtri(root, lower=True)[0]
        return whiten.T.dot(whiten), 2.0 * math.fsum(map(math.log, root.diagonal().tolist()))
    work = padded_square(size)
    work[:size, :size] = matrix
    logdet, negative = invert(work, size), work[:size, :size]
    return -np.where(np.tri(size, dtype=bool), negative, negative.T), logdet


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
