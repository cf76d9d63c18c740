"""Loops over `LANES` small blocks at a time, one in each lane of the vectors.

A small matrix has rows too short to fill vectors, and pivots that wait for each other. Here every
number of the plain algorithm is a vector instead. A matrix is its lower triangle, row after row.
The blocks of a group may select different numbers of cells; the shorter ones get rows of the
identity. The last group is filled up by repeating its last block.
"""

import math
from typing import Any

import numpy as np

from fastarray.compute.jit import kernel, subroutine
from fastarray.compute.lane_moves import (
    aligned,
    gather_row,
    prefetch,
    read_tile,
    reciprocal,
    scatter_row,
    split_exponent,
    write_tile,
)
from fastarray.compute.simd import LANES, as_written, at, load, splat, store, total

PIVOTS = 4  # swept together: with two rows at a time, their multipliers fill the registers
_ROW = LANES // 2  # row i of a triangle starts at i · (i + 1) · _ROW


@subroutine
def _sweep(a: Any, size: int, panel: Any, determinant: Any) -> None:
    """Replace `a` by minus its inverse, as `inverse.sweep` does.

    `a` continues as the identity to a multiple of `PIVOTS`. Its `determinant` comes as a vector of
    fractions, NaN where there is none, and one of powers of two: logarithms would cost more than
    the inverse.
    """
    as_written()
    zero, order = splat(0.0), (size + PIVOTS - 1) // PIVOTS * PIVOTS
    fraction, exponent = splat(1.0), zero
    for k in range(0, size, PIVOTS):
        r0 = at(a, k * (k + 3) * _ROW)
        r1 = at(r0, (k + 1) * LANES)
        r2 = at(r1, (k + 2) * LANES)
        r3 = at(r2, (k + 3) * LANES)
        # The pivot block as L D L', with a unit triangle.
        d0, e10, e20, e30 = load(r0, 0), load(r1, 0), load(r2, 0), load(r3, 0)
        s0 = reciprocal(d0)
        l10, l20, l30 = e10 * s0, e20 * s0, e30 * s0
        d1 = load(r1, LANES) - l10 * e10
        e21, e31 = load(r2, LANES) - l20 * e10, load(r3, LANES) - l30 * e10
        s1 = reciprocal(d1)
        l21, l31 = e21 * s1, e31 * s1
        d2 = load(r2, 2 * LANES) - l20 * e20 - l21 * e21
        e32 = load(r3, 2 * LANES) - l30 * e20 - l31 * e21
        s2 = reciprocal(d2)
        l32 = e32 * s2
        d3 = load(r3, 3 * LANES) - l30 * e30 - l31 * e31 - l32 * e32
        s3 = reciprocal(d3)
        for pivot in (d0, d1, d2, d3):
            own_fraction, own_exponent = split_exponent(pivot)
            fraction, exponent = fraction * own_fraction, exponent + own_exponent

        # The panel holds the four vectors of each column side by side.
        for j in range(order):
            u = at(panel, j * PIVOTS * LANES)
            if j < k:
                offset = (j - k) * LANES
                p0, p1, p2, p3 = at(r0, offset), at(r1, offset), at(r2, offset), at(r3, offset)
            else:
                p0 = at(a, j * (j + 1) * _ROW + k * LANES)
                p1, p2, p3 = at(p0, LANES), at(p0, 2 * LANES), at(p0, 3 * LANES)
                if j < k + PIVOTS:
                    for r in range(PIVOTS):
                        store(u, r * LANES, splat(-1.0 if r == j - k else 0.0))
                        store(p0, min(r, j - k) * LANES, zero)
                    p0, p1, p2, p3 = u, at(u, LANES), at(u, 2 * LANES), at(u, 3 * LANES)
            v0 = load(p0, 0)
            v1 = load(p1, 0) - l10 * v0
            v2 = load(p2, 0) - l20 * v0 - l21 * v1
            v3 = load(p3, 0) - l30 * v0 - l31 * v1 - l32 * v2
            store(p0, 0, zero)
            store(p1, 0, zero)
            store(p2, 0, zero)
            store(p3, 0, zero)
            store(u, 0, v0)
            store(u, LANES, v1)
            store(u, 2 * LANES, v2)
            store(u, 3 * LANES, v3)

        for i in range(0, size, 2):
            upper, u = at(a, i * (i + 1) * _ROW), at(panel, i * PIVOTS * LANES)
            lower, w = at(upper, (i + 1) * LANES), at(u, PIVOTS * LANES)
            f0, f1 = load(u, 0) * s0, load(u, LANES) * s1
            f2, f3 = load(u, 2 * LANES) * s2, load(u, 3 * LANES) * s3
            g0, g1 = load(w, 0) * s0, load(w, LANES) * s1
            g2, g3 = load(w, 2 * LANES) * s2, load(w, 3 * LANES) * s3
            u, j, end = panel, 0, (i + 1) * LANES
            while True:
                v0, v1, v2, v3 = load(u, 0), load(u, LANES), load(u, 2 * LANES), load(u, 3 * LANES)
                store(lower, j, load(lower, j) - g0 * v0 - g1 * v1 - g2 * v2 - g3 * v3)
                if j == end:
                    break
                store(upper, j, load(upper, j) - f0 * v0 - f1 * v1 - f2 * v2 - f3 * v3)
                u, j = at(u, PIVOTS * LANES), j + LANES
    store(determinant, 0, fraction)
    store(determinant, LANES, exponent)


@subroutine
def _times_vector(a: Any, size: int, x: Any, out: Any) -> None:
    as_written()
    for i in range(0, size * LANES, LANES):
        own, dot = load(x, i), splat(0.0)
        for j in range(0, i, LANES):
            entry = load(a, j)
            dot = dot + entry * load(x, j)
            store(out, j, load(out, j) + entry * own)
        store(out, i, dot + load(a, i) * own)
        a = at(a, i + LANES)


@subroutine
def _times_kronecker(
    factors: Any, orders: Any, n_axes: int, n_cells: int, tile: Any, one: Any, other: Any
) -> Any:
    """Multiply a tile by every factor; returns `one` or the `other`, whichever has the product.

    Each step multiplies the first axis and makes it the last, so all have the same form.
    """
    as_written()
    for axis in range(n_axes):
        m = orders[axis]
        rest = n_cells // m
        # Two levels of four fibres at a time; beyond the ends, the last ones are repeated.
        for r0 in range(0, rest, 4):
            r1, r2, r3 = min(r0 + 1, rest - 1), min(r0 + 2, rest - 1), min(r0 + 3, rest - 1)
            for i in range(0, m, 2):
                j = min(i + 1, m - 1)
                s0 = s1 = s2 = s3 = t0 = t1 = t2 = t3 = splat(0.0)
                for level in range(m):
                    x = at(tile, level * rest * LANES)
                    f, g = splat(factors[i * m + level]), splat(factors[j * m + level])
                    x0, x1 = load(x, r0 * LANES), load(x, r1 * LANES)
                    x2, x3 = load(x, r2 * LANES), load(x, r3 * LANES)
                    s0, s1, s2, s3 = s0 + f * x0, s1 + f * x1, s2 + f * x2, s3 + f * x3
                    t0, t1, t2, t3 = t0 + g * x0, t1 + g * x1, t2 + g * x2, t3 + g * x3
                first, second = at(one, i * LANES), at(one, j * LANES)
                store(first, r0 * m * LANES, s0)
                store(second, r0 * m * LANES, t0)
                store(first, r1 * m * LANES, s1)
                store(second, r1 * m * LANES, t1)
                store(first, r2 * m * LANES, s2)
                store(second, r2 * m * LANES, t2)
                store(first, r3 * m * LANES, s3)
                store(second, r3 * m * LANES, t3)
        factors, tile, one, other = at(factors, m * m), one, other, one
    return tile


@subroutine
def _list_cells(mask: Any, n_cells: int, skipped: int, blocks: Any, sizes: Any, cells: Any) -> int:
    """List the cells whose mask is not `skipped`, pad with valid ones, and return the most."""
    as_written()
    largest = 0
    for lane in range(LANES):
        row, end = at(mask, blocks[lane] * n_cells), lane
        for cell in range(n_cells):
            cells[end] = cell
            end += LANES * (row[cell] != skipped)
        sizes[lane] = end // LANES
        largest = max(largest, end // LANES)
    return largest


@subroutine
def _pad(a: Any, order: int, sizes: Any, diagonal: float) -> None:
    """Beyond each lane's own size, clear the rows and set their diagonal."""
    as_written()
    for lane in range(LANES):
        for i in range(sizes[lane], order):
            row = at(a, i * (i + 1) * _ROW + lane)
            for j in range(0, i * LANES, LANES):
                row[j] = 0.0
            row[i * LANES] = diagonal


@subroutine
def _walk(table: Any, n_cells: int, cells: Any, size: int, a: Any, scatter: bool) -> None:
    as_written()
    for i in range(size):
        if scatter:
            scatter_row(table, n_cells, cells, i, a)
        else:
            gather_row(table, n_cells, cells, i, a)
        a = at(a, (i + 1) * LANES)


def solving_room(n_cells: int, largest: int, n_terms: int) -> tuple[int, int]:
    """The lengths of the `scratch` and the zeroed `places` of `solve_groups`."""
    room, order = (n_cells + LANES) * LANES, largest + PIVOTS
    return (6 + PIVOTS) * room + (n_terms + 1) * (order * (order + 1) * _ROW + LANES), room


@kernel
def solve_groups(
    order: np.ndarray, start: int, stop: int, mask: np.ndarray, by_missing: bool,
    tables: np.ndarray, weights: np.ndarray, scales: np.ndarray, factors: np.ndarray,
    orders: np.ndarray, x: np.ndarray, out: np.ndarray, summarise: bool, logdets: np.ndarray,
    sums: np.ndarray, traces: np.ndarray, diagonals: np.ndarray, largest: int,
    scratch: np.ndarray, places: np.ndarray,
) -> None:  # fmt: skip
    """`LaneSolver.solve` for some groups of the blocks in `order`.

    Minus the lower triangle of each inverse, times the term's weight, is added to `sums`.
    """
    as_written()
    n_sides, n_blocks, n_cells = x.shape
    n_terms, room = len(tables), (n_cells + LANES) * LANES
    triangle = (largest + PIVOTS) * (largest + PIVOTS + 1) * _ROW
    tile = aligned(at(scratch, 0))
    one, other, right = at(tile, room), at(tile, 2 * room), at(tile, 3 * room)
    solution, numbers = at(tile, 4 * room), at(tile, 5 * room)
    panel, a = at(tile, 6 * room), at(tile, (6 + PIVOTS) * room)
    term_weights = at(a, (n_terms + 1) * triangle)
    sizes, cells = at(places, 0), at(places, LANES)
    for group in range(start, stop):
        blocks = at(order, group * LANES)
        size = _list_cells(at(mask, 0), n_cells, int(by_missing), blocks, sizes, cells)
        # Sorted by size, the blocks lie in no order that the processor could foresee.
        for lane in range(LANES, 2 * LANES if group + 1 < stop else 0):
            for cell in range(blocks[lane] * n_cells, (blocks[lane] + 1) * n_cells, LANES):
                prefetch(at(mask, cell))
                prefetch(at(x, cell))
                prefetch(at(out, cell))

        n_entries = size * (size + 1) * _ROW
        if n_terms == 1:
            _walk(at(tables, 0), n_cells, cells, size, a, False)
        for term in range(n_terms if n_terms > 1 else 0):
            part = at(a, (term + 1) * triangle)
            _walk(at(tables, term * n_cells * n_cells), n_cells, cells, size, part, False)
            for lane in range(LANES):
                term_weights[term * LANES + lane] = weights[blocks[lane], term]
            weight = load(term_weights, term * LANES)
            for j in range(0, n_entries, LANES):
                store(a, j, weight * load(part, j) + (load(a, j) if term else splat(0.0)))
        _pad(a, (size + PIVOTS - 1) // PIVOTS * PIVOTS, sizes, 1.0)
        _sweep(a, size, panel, numbers)
        _pad(a, size, sizes, 0.0)
        for lane in range(LANES if summarise else 0):
            logdets[blocks[lane]] = math.log(numbers[lane]) + math.log(2.0) * numbers[LANES + lane]
        for lane in range(LANES):
            numbers[lane] = 1.0 / scales[blocks[lane]]
            for i in range(sizes[lane] if len(diagonals) else 0):
                diagonals[blocks[lane], cells[i * LANES + lane]] = -a[i * (i + 3) * _ROW + lane]

        for side in range(n_sides):
            source, target = at(x, side * n_blocks * n_cells), at(out, side * n_blocks * n_cells)
            read_tile(source, blocks, n_cells, tile)
            product = tile
            if by_missing:
                product = _times_kronecker(
                    at(factors, 0), at(orders, 0), len(orders), n_cells, tile, one, other
                )
            for lane in range(LANES):
                for i in range(lane, size * LANES, LANES):
                    right[i] = product[cells[i] * LANES + lane] if i < sizes[lane] * LANES else 0.0
            _times_vector(a, size, right, solution)
            for j in range(0, 0 if by_missing else n_cells * LANES, LANES):
                store(tile, j, splat(0.0))
            for lane in range(LANES):
                for i in range(lane, sizes[lane] * LANES, LANES):
                    tile[cells[i] * LANES + lane] += solution[i]
            if by_missing:
                write_tile(source, blocks, n_cells, tile)
                product = _times_kronecker(
                    at(factors, 0), at(orders, 0), len(orders), n_cells, tile, one, other
                )
            multiple = load(numbers, 0) * splat(1.0 if by_missing else -1.0)
            for j in range(0, n_cells * LANES, LANES):
                store(product, j, multiple * load(product, j))
            write_tile(target, blocks, n_cells, product)

        if not summarise:
            continue
        n_distinct = min(LANES, n_blocks - group * LANES)
        if n_distinct < LANES:
            for lane in range(n_distinct, LANES):
                sizes[lane] = 0
            _pad(a, size, sizes, 0.0)
        if n_terms == 1:
            _walk(at(sums, 0), n_cells, cells, size, a, True)
        for term in range(n_terms if n_terms > 1 else 0):
            part, weight = at(a, (term + 1) * triangle), load(term_weights, term * LANES)
            trace, diagonal, step = splat(0.0), 0, 2 * LANES
            for j in range(0, n_entries, LANES):
                entry = weight * load(a, j)
                trace = trace - entry * load(part, j) * splat(1.0 if j == diagonal else 2.0)
                store(part, j, entry)
                if j == diagonal:
                    diagonal, step = diagonal + step, step + LANES
            store(numbers, 0, trace)
            for lane in range(n_distinct):
                traces[blocks[lane], term] = numbers[lane]
            _walk(at(sums, term * n_cells * n_cells), n_cells, cells, size, part, True)


@kernel
def scatter_groups(
    x: np.ndarray, y: np.ndarray, start: int, stop: int, orders: np.ndarray, sums: np.ndarray,
    scratch: np.ndarray, blocks: np.ndarray,
) -> None:  # fmt: skip
    """For each axis, sum the outer products of matching fibres of two (blocks, cells) arrays.

    `sums` has the matrices end to end. The zeroed `scratch` has room for two tiles, and for a
    vector for each entry and one more.
    """
    as_written()
    n_blocks, n_cells = x.shape
    left, room = aligned(at(scratch, 0)), (n_cells + LANES) * LANES
    right, by_lane = at(left, room), at(left, 2 * room)
    for first in range(start * LANES, stop * LANES, LANES):
        for lane in range(LANES):
            blocks[lane] = min(first + lane, n_blocks - 1)
        read_tile(at(x, 0), at(blocks, 0), n_cells, left)
        read_tile(at(y, 0), at(blocks, 0), n_cells, right)
        for lane in range(n_blocks - first, LANES):
            for cell in range(n_cells):
                left[cell * LANES + lane] = 0.0
        matrix, slab = by_lane, n_cells * LANES
        for m in orders:
            after = slab // m
            # Two rows of two columns at a time; beyond the end, the last one is repeated.
            for i in range(0, m, 2):
                below = min(i + 1, m - 1)
                x0, x1 = at(left, i * after), at(left, below * after)
                upper, lower = at(matrix, i * m * LANES), at(matrix, below * m * LANES)
                for j in range(0, m, 2):
                    beside = min(j + 1, m - 1)
                    y0, y1 = at(right, j * after), at(right, beside * after)
                    s0, s1 = load(upper, j * LANES), load(upper, beside * LANES)
                    t0, t1 = load(lower, j * LANES), load(lower, beside * LANES)
                    corner = 0
                    while corner < n_cells * LANES:
                        for place in range(corner, corner + after, LANES):
                            f, g = load(x0, place), load(x1, place)
                            u, v = load(y0, place), load(y1, place)
                            s0, s1, t0, t1 = s0 + f * u, s1 + f * v, t0 + g * u, t1 + g * v
                        corner += slab
                    store(upper, j * LANES, s0)
                    store(upper, beside * LANES, s1)
                    store(lower, j * LANES, t0)
                    store(lower, beside * LANES, t1)
            matrix, slab = at(matrix, m * m * LANES), after
    for entry in range(len(sums)):
        sums[entry] = total(load(by_lane, entry * LANES))
