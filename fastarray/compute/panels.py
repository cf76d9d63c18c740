"""The three parts of sweeping a wide block of pivots; `inverse` says what a sweep is.

The panel U is kept twice: in `strips` of `LANES` columns, and as the rows of ``−U'``.
"""

import math
from typing import Any

from fastarray.compute.jit import subroutine
from fastarray.compute.registers import ROWS, product
from fastarray.compute.simd import LANES, as_written, at, load, splat, store

_CACHED_CELLS = 24_576  # of the panel, which every row of the matrix meets in turn


@subroutine
def invert_root(a: Any, stride: int, first: int, width: int, root: Any) -> float:
    """Write L⁻¹ for the pivot block ``L L'``; return its log-determinant, or NaN if it has none.

    `root` has room for two such squares.
    """
    lower, logdet = at(root, width * width), 0.0
    for i in range(width):
        given, own, inverse = (
            at(a, (first + i) * stride + first),
            at(lower, i * width),
            at(root, i * width),
        )
        for j in range(width):
            inverse[j] = 0.0
        pivot = given[i]
        for j in range(i):
            earlier, entry = at(root, j * width), 0.0
            for k in range(j + 1):
                entry += earlier[k] * given[k]
            own[j] = entry
            pivot -= entry * entry
        if not pivot > 0.0:
            return math.nan
        scale = inverse[i] = 1.0 / math.sqrt(pivot)
        logdet += math.log(pivot)
        for j in range(i):
            earlier, weight = at(root, j * width), scale * own[j]
            for k in range(j + 1):
                inverse[k] -= weight * earlier[k]
    return logdet


@subroutine
def take_panel(
    a: Any, size: int, stride: int, first: int, width: int, root: Any, strips: Any, rows: Any,
    start: int, stop: int,
) -> None:  # fmt: skip
    """Make the strips `start` to `stop` of the panel, and clear their part of the pivots."""
    as_written()
    for corner in range(start * LANES, stop * LANES, LANES):
        raw, strip = at(rows, corner * width), at(strips, corner * width)
        if corner < first:
            for k in range(width):
                store(raw, k * LANES, load(a, (first + k) * stride + corner))
                store(a, (first + k) * stride + corner, splat(0.0))
        else:
            for i in range(corner, corner + LANES):
                source, target = at(a, i * stride + first), at(raw, i - corner)
                below = first + width <= i < size
                for k in range(width):
                    target[k * LANES] = source[k] if below else 0.0
                    source[k] = 0.0
                if i < first + width:
                    target[(i - first) * LANES] = -1.0
        for k in range(0, width, ROWS):
            last = min(k + ROWS, width)
            product(last - k, LANES, last, at(root, k * width), width, 1, raw, LANES, 1,
                    at(strip, k * LANES), LANES, False, 0)  # fmt: skip
        for lane in range(LANES):
            for k in range(width):
                raw[lane * width + k] = -strip[k * LANES + lane]


@subroutine
def subtract_panel(
    a: Any, stride: int, width: int, strips: Any, rows: Any, start: int, stop: int
) -> None:
    """Subtract U'U from the lower triangle of the rows `start` to `stop`."""
    as_written()
    span = _CACHED_CELLS // width // LANES * LANES
    for left in range(0, stop, span):
        for i in range(max(start, left), stop, ROWS):
            count = min(ROWS, stop - i)
            columns = min(span, (i + count - left + LANES - 1) // LANES * LANES)
            target = at(a, i * stride + left)
            product(count, columns, width, at(rows, i * width), width, 1, at(strips, left * width),
                    LANES, width, target, stride, True, ROWS * stride)  # fmt: skip
