"""Loops over one block: build its matrix from Kronecker factors, solve with it, scatter it back.

Entry (i, j) of a term is the product over axes of ``F[level[i], level[j]]``. For a strip of
columns, each level's row ``F[l, level[j]]`` is written out once; after that, every row of the
block is a product of whole vectors.

``factors`` holds each term's matrices end to end, ``sizes`` their orders, and ``levels`` is
(cells, axes), counted through all axes together so that it indexes the written-out rows.
"""

import math
from typing import Any

import numpy as np

from fastarray.compute.blas import times_symmetric
from fastarray.compute.inverse import sweep
from fastarray.compute.jit import kernel, subroutine
from fastarray.compute.simd import LANES, as_written, at, load, splat, store, total

STRIP = 128  # columns built together: wider strips spread the set-up, but leave the L1 cache
BATCH = 128  # right-hand sides in one BLAS call
# Row i weights the vector that holds diagonal entry i: lower entries whole, the diagonal half.
_TRIANGLE = np.tril(np.ones((LANES, LANES)), -1) + np.eye(LANES) / 2


@kernel
def walk_strip(
    matrix: np.ndarray, size: int, first: int, levels: np.ndarray, factors: np.ndarray,
    sizes: np.ndarray, weights: np.ndarray, scatter: bool, gradients: np.ndarray,
    traces: np.ndarray, scratch: np.ndarray, reach: np.ndarray,
) -> None:  # fmt: skip
    """Build a strip of the lower triangle, or scatter it into half of each factor's gradient.

    Building adds ``Σ_t weights[t] ⊗_k F[t, k]`` to zero. Scattering adds the derivatives of half
    the inner product with that sum to `gradients`, and that with each term to `traces`.
    """
    as_written()
    n_axes, stride = len(sizes), (size + LANES - 1) // LANES * LANES
    width = min(STRIP, stride - first)
    rows, sums = at(scratch, 0), at(scratch, len(reach) * width)
    level = at(levels, 0)
    # A level's row is needed only as far as the diagonal of the last cell that has it.
    for row in range(len(reach)):
        reach[row] = 0
    for i in range(first, size):
        for k in range(n_axes):
            reach[level[i * n_axes + k]] = min(width, (i - first) // LANES * LANES + LANES)
    columns = at(level, first * n_axes)

    for term in range(len(weights)):
        row, corner = 0, term * factors.shape[1]
        for k in range(n_axes):
            lowest = row
            for _ in range(sizes[k]):
                source, target = at(factors, corner - lowest), at(rows, row * width)
                real = min(reach[row], size - first)
                for j in range(0, reach[row], LANES):
                    store(target, j, splat(0.0))
                    store(sums, row * width + j, splat(0.0))
                for j in range(real):
                    target[j] = source[columns[j * n_axes + k]]
                row, corner = row + 1, corner + sizes[k]

        if not scatter:
            for i in range(first, size):
                own, target = at(level, i * n_axes), at(matrix, i * stride + first)
                for j in range(0, min(width, i - first + 1), LANES):
                    entry = splat(weights[term])
                    for k in range(n_axes):
                        entry = entry * load(rows, own[k] * width + j)
                    store(target, j, entry + load(target, j) if term else entry)
            continue

        trace = splat(0.0)
        for i in range(first, size):
            own, source = at(level, i * n_axes), at(matrix, i * stride + first)
            for j in range(0, min(width, i - first + 1), LANES):
                leading = load(source, j)
                if j + LANES > i - first:
                    leading = leading * load(_TRIANGLE, (i - first - j) * LANES)
                for k in range(n_axes):
                    entry = leading
                    for later in range(k + 1, n_axes):
                        entry = entry * load(rows, own[later] * width + j)
                    place = own[k] * width + j
                    store(sums, place, load(sums, place) + entry)
                    leading = leading * load(rows, place)
                trace = trace + leading
        traces[term] += total(trace)
        row, corner = 0, term * factors.shape[1]
        for k in range(n_axes):
            lowest = row
            for _ in range(sizes[k]):
                source, target = at(sums, row * width), at(gradients, corner - lowest)
                for j in range(min(reach[row], size - first)):
                    target[columns[j * n_axes + k]] += weights[term] * source[j]
                row, corner = row + 1, corner + sizes[k]


@subroutine
def _times_vector(lower: Any, size: int, stride: int, x: Any, out: Any) -> None:
    as_written()
    for j in range(0, stride, LANES):
        store(out, j, splat(0.0))
    for i in range(size):
        row, own, dot = at(lower, i * stride), splat(x[i]), splat(0.0)
        for j in range(0, i + 1, LANES):
            entries = load(row, j)
            if j + LANES > i:
                entries = entries * load(_TRIANGLE, (i - j) * LANES)
            dot = dot + entries * load(x, j)
            store(out, j, load(out, j) + entries * own)
        out[stride + i] = total(dot)
    for j in range(0, stride, LANES):
        store(out, j, load(out, j) + load(out, stride + j))


@kernel
def add_solutions(
    matrix: np.ndarray, cells: np.ndarray, blocks: np.ndarray, source: np.ndarray,
    target: np.ndarray, sign: float, start: int, stop: int, scratch: np.ndarray,
) -> None:  # fmt: skip
    """``target[r, b, cells] += sign · matrix @ source[r, b, cells]`` for some pairs (r, b)."""
    as_written()
    size = len(cells)
    stride = (size + LANES - 1) // LANES * LANES
    n_blocks, n_cells = source.shape[1], source.shape[2]
    step = BATCH if stop - start > 4 else 1
    inputs, outputs = at(scratch, 0), at(scratch, step * stride)
    cell = at(cells, 0)
    for first in range(start, stop, step):
        count = min(step, stop - first)
        for item in range(count):
            side, member = divmod(first + item, len(blocks))
            origin = at(source, (side * n_blocks + blocks[member]) * n_cells)
            store(inputs, (item + 1) * stride - LANES, splat(0.0))
            for i in range(size):
                inputs[item * stride + i] = origin[cell[i]]
        if step == 1:
            _times_vector(at(matrix, 0), size, stride, inputs, outputs)
        else:
            times_symmetric(count, size, inputs, at(matrix, 0), stride, outputs)
        for item in range(count):
            side, member = divmod(first + item, len(blocks))
            origin = at(target, (side * n_blocks + blocks[member]) * n_cells)
            for i in range(size):
                origin[cell[i]] += sign * outputs[item * stride + i]


@kernel
def solve_patterns(
    patterns: np.ndarray, cell_starts: np.ndarray, cells: np.ndarray, levels: np.ndarray,
    block_starts: np.ndarray, blocks: np.ndarray, factors: np.ndarray, sizes: np.ndarray,
    weights: np.ndarray, source: np.ndarray, target: np.ndarray, sign: float, summarise: bool,
    logdets: np.ndarray, diagonals: np.ndarray, gradients: np.ndarray, traces: np.ndarray,
    matrix: np.ndarray, scratch: np.ndarray, reach: np.ndarray, totals: np.ndarray,
) -> None:  # fmt: skip
    """Build, invert and use each pattern's matrix while it is in the cache, then forget it."""
    as_written()
    for pattern in patterns:
        begin, end = cell_starts[pattern], cell_starts[pattern + 1]
        members = blocks[block_starts[pattern] : block_starts[pattern + 1]]
        size, own_levels = end - begin, levels[begin:end]
        stride = (size + LANES - 1) // LANES * LANES
        for stage in range(2 if summarise else 1):
            for term in range(len(totals)):
                totals[term] = weights[pattern, term] * (len(members) if stage else 1)
            for first in range(0, size, STRIP):
                walk_strip(matrix, size, first, own_levels, factors, sizes, totals, stage == 1,
                           gradients, traces[pattern], scratch, reach)  # fmt: skip
            if stage == 0:
                logdets[pattern] = sweep(at(matrix, 0), size, stride, at(scratch, 0))
                if math.isnan(logdets[pattern]):
                    return
        for i in range(size):
            diagonals[begin + i] = -matrix[i * stride + i]
        n_pairs = len(members) * source.shape[0]
        add_solutions(matrix, cells[begin:end], members, source, target, -sign,
                      begin - begin, n_pairs, scratch)  # fmt: skip
