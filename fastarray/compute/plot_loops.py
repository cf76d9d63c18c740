"""Kernels on the plots of a trial, which are sorted by line and hold t traits each.

Line i has the plots from ``first[i]`` to ``first[i + 1]``, and `environment` says where each is.
Vectors are (k, plots · t), loadings (environments, t, r), and factor scores (lines, k, r).
Each kernel takes a range of lines or of plots last, and works in the precision of its arrays.
`traits` is any tuple of length t: Numba then compiles for that length, and unrolls the loops.
"""

from typing import Any

import numpy as np

from fastarray.compute.blas import PLAIN, TRANSPOSED, gemm
from fastarray.compute.jit import kernel, subroutine
from fastarray.compute.simd import at

_RUN = 64  # plots whose places in a table stay in the cache from one vector to the next


@subroutine
def _own_loadings(
    environment: np.ndarray, begin: int, end: int, loadings: np.ndarray, room: np.ndarray
) -> Any:
    """The rows of the loadings for one line's plots, side by side."""
    if end - begin == len(loadings):
        return at(loadings, 0)
    width = loadings.shape[1] * loadings.shape[2]
    for plot in range(begin, end):
        source, target = at(loadings, environment[plot] * width), at(room, (plot - begin) * width)
        for j in range(width):
            target[j] = source[j]
    return at(room, 0)


@subroutine
def _add_by_environment(
    environment: np.ndarray, begin: int, end: int, width: int, rows: Any, weight: float, sums: Any
) -> None:
    for plot in range(begin, end):
        source, target = (plot - begin) * width, environment[plot] * width
        for j in range(width):
            sums[target + j] += weight * rows[source + j]


@kernel
def collect(
    first: np.ndarray, environment: np.ndarray, loadings: np.ndarray,
    x: np.ndarray, scores: np.ndarray, start: int, stop: int,
) -> None:  # fmt: skip
    """``scores_i = x_i A_i``, for the rows A_i of the loadings that line i has."""
    (k, n), (_, t, r), room = x.shape, loadings.shape, np.empty_like(loadings)
    for i in range(start, stop):
        own, m = (
            _own_loadings(environment, first[i], first[i + 1], loadings, room),
            first[i + 1] - first[i],
        )
        gemm(
            PLAIN,
            PLAIN,
            k,
            r,
            m * t,
            1.0,
            at(x, first[i] * t),
            n,
            own,
            r,
            0.0,
            at(scores, i * k * r),
            r,
        )


@kernel
def spread(
    first: np.ndarray, environment: np.ndarray, loadings: np.ndarray,
    scores: np.ndarray, x: np.ndarray, start: int, stop: int,
) -> None:  # fmt: skip
    """``x_i += scores_i A_i'``."""
    (k, n), (_, t, r), room = x.shape, loadings.shape, np.empty_like(loadings)
    for i in range(start, stop):
        own, m = (
            _own_loadings(environment, first[i], first[i + 1], loadings, room),
            first[i + 1] - first[i],
        )
        gemm(
            PLAIN,
            TRANSPOSED,
            k,
            m * t,
            r,
            1.0,
            at(scores, i * k * r),
            r,
            own,
            r,
            1.0,
            at(x, first[i] * t),
            n,
        )


@kernel
def cross(
    first: np.ndarray, environment: np.ndarray, x: np.ndarray,
    scores: np.ndarray, sums: np.ndarray, start: int, stop: int,
) -> None:  # fmt: skip
    """Add ``x_i' scores_i`` to the rows of `sums`, which is shaped like the loadings."""
    (k, n), (_, t, r), room = x.shape, sums.shape, np.empty(sums.size, x.dtype)
    for i in range(start, stop):
        m, own = (first[i + 1] - first[i]) * t, at(scores, i * k * r)
        gemm(TRANSPOSED, PLAIN, m, r, k, 1.0, at(x, first[i] * t), n, own, r, 0.0, at(room, 0), r)
        _add_by_environment(
            environment, first[i], first[i + 1], t * r, at(room, 0), 1.0, at(sums, 0)
        )


@kernel
def add_block_products(
    traits: tuple[int, ...], blocks: np.ndarray, which: np.ndarray,
    x: np.ndarray, out: np.ndarray, start: int, stop: int,
) -> None:  # fmt: skip
    """Add to each plot its values times the (t, t) block that `which` gives it."""
    t, index, entries = len(traits), at(which, 0), at(blocks, 0)
    for row in range(len(x)):
        source, target = at(x, row * x.shape[1]), at(out, row * x.shape[1])
        for plot in range(start, stop):
            for a in range(t):
                total, base = target[plot * t + a], (index[plot] * t + a) * t
                for b in range(t):
                    total += entries[base + b] * source[plot * t + b]
                target[plot * t + a] = total


@kernel
def plot_products(
    traits: tuple[int, ...], environment: np.ndarray, x: np.ndarray,
    y: np.ndarray, sums: np.ndarray, start: int, stop: int,
) -> None:  # fmt: skip
    """Add the (t, t) outer product of each plot's values to its environment's."""
    t, total, index = len(traits), at(sums, 0), at(environment, 0)
    for row in range(len(x)):
        left, right = at(x, row * x.shape[1]), at(y, row * x.shape[1])
        for plot in range(start, stop):
            for a in range(t):
                value, base = left[plot * t + a], (index[plot] * t + a) * t
                for b in range(t):
                    total[base + b] += value * right[plot * t + b]


@kernel
def exchange(
    traits: tuple[int, ...], place: np.ndarray, x: np.ndarray,
    table: np.ndarray, back: bool, start: int, stop: int,
) -> None:  # fmt: skip
    """Copy each plot to its `place` in a (places, k, t) table, or `back` from there."""
    k, t, index, entries = len(x), len(traits), at(place, 0), at(table, 0)
    for first in range(start, stop, _RUN):
        for row in range(k):
            values = at(x, row * x.shape[1])
            for plot in range(first, min(first + _RUN, stop)):
                for a in range(t):
                    if back:
                        values[plot * t + a] = entries[(index[plot] * k + row) * t + a]
                    else:
                        entries[(index[plot] * k + row) * t + a] = values[plot * t + a]


@subroutine
def _sweep(a: Any, size: int) -> float:
    """Invert a small positive definite matrix in place. Returns its log-determinant, or NaN."""
    logdet = 0.0
    for p in range(size):
        pivot = a[p * size + p]
        if not pivot > 0:
            return np.nan
        logdet += np.log(pivot)
        a[p * size + p] = 1.0
        for j in range(size):
            a[p * size + j] /= pivot
        for i in range(size):
            if i != p:
                multiple, a[i * size + p] = a[i * size + p], 0.0
                for j in range(size):
                    a[i * size + j] -= multiple * a[p * size + j]
    return logdet


@subroutine
def _invert_plot(genetic: Any, residual: Any, kinship: float, seen: Any, t: int, out: Any) -> float:
    """The inverse of ``kinship · genetic + residual`` on the `seen` traits, padded with zeros."""
    for a in range(t):
        for b in range(t):
            entry = kinship * genetic[a * t + b] + residual[a * t + b]
            out[a * t + b] = entry if seen[a] and seen[b] else 1.0 * (a == b)
    logdet = _sweep(out, t)
    for a in range(t):
        out[a * t + a] *= seen[a]
    return logdet


@kernel
def factorise(
    first: np.ndarray, environment: np.ndarray, seen: np.ndarray, kinship: np.ndarray,
    loadings: np.ndarray, weights: np.ndarray, blocks: np.ndarray, counts: np.ndarray,
    inverses: np.ndarray, grams: np.ndarray, cores: np.ndarray,
    thin_traces: np.ndarray, block_traces: np.ndarray, start: int, stop: int,
) -> float:  # fmt: skip
    """Woodbury's identity for each line: ``W = B⁻¹ − B⁻¹A S A'B⁻¹`` inverts ``B + A diag(w) A'``.

    B and w are the line's `kinship` times the first of `blocks` and `weights`, plus the second.
    Writes B⁻¹ by plot, ``H = A'B⁻¹A`` to `grams`, and ``S = (diag(1 / w) + H)⁻¹`` to `cores`.
    Adds WA and the blocks of W to the traces, first times the kinship and then as they are.
    Returns the log-determinant. In the sums, each line stands for `counts` lines.
    """
    (n_environments, t, r), logdet = loadings.shape, 0.0
    room, solved, shrunk = np.empty_like(loadings), np.empty(loadings.size), np.empty(loadings.size)
    roots, own_blocks = np.empty(r), np.empty(n_environments * t * t)
    for i in range(start, stop):
        # Taken inside the loop: Numba frees an array after its last mention.
        g, gs, begin, end = at(solved, 0), at(shrunk, 0), first[i], first[i + 1]
        a, m = _own_loadings(environment, begin, end, loadings, room), (end - begin) * t
        for plot in range(begin, end):
            place, inverse = environment[plot] * t * t, at(inverses, plot * t * t)
            genetic, residual = at(blocks, place), at(blocks, n_environments * t * t + place)
            logdet += counts[i] * _invert_plot(
                genetic, residual, kinship[i], at(seen, plot * t), t, inverse
            )
            base = (plot - begin) * t
            for u in range(t):
                for f in range(r):
                    g[(base + u) * r + f] = inverse[u * t] * a[base * r + f]
                for v in range(1, t):
                    for f in range(r):
                        g[(base + u) * r + f] += inverse[u * t + v] * a[(base + v) * r + f]
        gram, core = at(grams, i * r * r), at(cores, i * r * r)
        gemm(TRANSPOSED, PLAIN, r, r, m, 1.0, a, r, g, r, 0.0, gram, r)
        for f in range(r):
            roots[f] = np.sqrt(kinship[i] * weights[0, f] + weights[1, f])
        for f in range(r):
            for h in range(r):
                core[f * r + h] = roots[f] * gram[f * r + h] * roots[h] + (f == h)
        logdet += counts[i] * _sweep(core, r)
        for f in range(r):
            for h in range(r):
                core[f * r + h] *= roots[f] * roots[h]
        gemm(PLAIN, PLAIN, m, r, r, 1.0, g, r, core, r, 0.0, gs, r)
        for cell in range(m):
            for v in range(t):
                entry, other = inverses[begin + cell // t, cell % t, v], cell - cell % t + v
                for f in range(r):
                    entry -= gs[cell * r + f] * g[other * r + f]
                own_blocks[cell * t + v] = entry
        gemm(PLAIN, PLAIN, m, r, r, -1.0, gs, r, gram, r, 1.0, g, r)
        for part in range(2):
            weight = counts[i] * (1.0 if part else kinship[i])
            thin = at(thin_traces, part * loadings.size)
            _add_by_environment(environment, begin, end, t * r, g, weight, thin)
            square = at(block_traces, part * n_environments * t * t)
            _add_by_environment(environment, begin, end, t * t, at(own_blocks, 0), weight, square)
    return logdet
