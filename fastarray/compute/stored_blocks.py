"""The inverses of many small blocks of a Kronecker sum, kept for repeated products."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from fastarray.compute import threads
from fastarray.compute.inverse import SCRATCH_ROWS, padded_square, sweep
from fastarray.compute.jit import kernel
from fastarray.compute.simd import (
    LANES,
    aligned_zeros,
    at,
    lanes_of,
    load,
    padded,
    splat,
    store,
    zeros_for,
)
from fastarray.errors import NotPositiveDefinite

_ENTRY_FLOPS = 200.0  # to gather and store one entry of a block
_READ_FLOPS = 8.0  # to multiply by one entry, which comes from memory
_SPARE = 2 * LANES  # a vector of singles, which may be read or written past the end of a row


@kernel
def _invert(
    cells: np.ndarray, starts: np.ndarray, offsets: np.ndarray, factors: np.ndarray,
    orders: np.ndarray, weights: np.ndarray, out: np.ndarray, square: np.ndarray,
    scratch: np.ndarray, levels: np.ndarray, start: int, stop: int,
) -> float:  # fmt: skip
    logdet, a = 0.0, at(square, 0)
    for block in range(start, stop):
        size = starts[block + 1] - starts[block]
        stride = -(-size // LANES) * LANES
        for i in range(size):
            rest = np.int64(cells[starts[block] + i])
            for k in range(len(orders) - 1, -1, -1):
                rest, levels[k, i] = divmod(rest, orders[k])
        for i in range(stride * stride):
            a[i] = 0.0
        for i in range(size):
            for term in range(len(factors)):
                for j in range(i + 1):
                    entry, corner = weights[block, term], 0
                    for k in range(len(orders)):
                        entry *= factors[term, corner + levels[k, i] * orders[k] + levels[k, j]]
                        corner += orders[k] * orders[k]
                    a[i * stride + j] += entry
        logdet += sweep(a, size, stride, at(scratch, 0))
        inverse = at(out, offsets[block])
        for i in range(size):
            for j in range(i + 1):
                inverse[i * size + j] = inverse[j * size + i] = -a[i * stride + j]
    return logdet


@kernel
def _multiply(
    inverses: np.ndarray, starts: np.ndarray, offsets: np.ndarray, x: np.ndarray, out: np.ndarray,
    scratch: np.ndarray, start: int, stop: int,
) -> None:  # fmt: skip
    lanes, result = lanes_of(x), at(scratch, 0)
    for block in range(start, stop):
        size, inverse = starts[block + 1] - starts[block], at(inverses, offsets[block])
        for row in range(len(x)):
            first = row * x.shape[1] + starts[block]
            source, target = at(x, first), at(out, first)
            for j in range(0, size, lanes):
                total = zeros_for(x)
                for i in range(size):
                    total = total + load(inverse, i * size + j) * splat(source[i])
                store(result, j, total)
            # What a whole vector spills, later blocks overwrite; but not those of another task.
            is_inside = starts[block + 1] + lanes <= starts[stop]
            for j in range(0, size if is_inside else 0, lanes):
                store(target, j, load(result, j))
            for j in range(0 if is_inside else size):
                target[j] = result[j]


class StoredInverses:
    """Those of ``Σ_t weights[b, t] ⊗_k factors[t][k]`` on the `cells` of each block b.

    `cells` are ascending flat indices into (blocks, m1, …), and block b has those from
    ``starts[b]`` to ``starts[b + 1]``. The inverses are found in double precision, and held in
    `dtype`.

    Attributes
    ----------
    logdet : float
        The sum of the blocks' log-determinants.
    """

    def __init__(
        self, cells: np.ndarray, starts: np.ndarray, factors: Sequence[Sequence[np.ndarray]],
        weights: np.ndarray, dtype: Any,
    ) -> None:  # fmt: skip
        sizes, orders = np.diff(starts), np.array([len(own) for own in factors[0]])
        self._starts, self._offsets = starts, np.append(0, np.cumsum(sizes**2))
        self._inverses = np.zeros(self._offsets[-1] + _SPARE, dtype)
        self._largest = largest = max(int(sizes.max()), 1)
        flat = np.array([np.concatenate([own.ravel() for own in term]) for term in factors])

        def invert(start: int, stop: int) -> float:
            square, scratch = padded_square(largest), aligned_zeros(SCRATCH_ROWS * padded(largest))
            levels = np.empty((len(orders), largest), np.int64)
            return _invert(cells, starts, self._offsets, flat, orders, weights, self._inverses,
                           square.reshape(-1), scratch, levels, start, stop)  # fmt: skip

        flops = (sizes + LANES) ** 2 * (sizes + _ENTRY_FLOPS)
        self.logdet = float(sum(threads.run_ranges(invert, len(sizes), flops)))
        if not math.isfinite(self.logdet):
            raise NotPositiveDefinite

    def multiply(self, x: np.ndarray, out: np.ndarray) -> None:
        """Write the products with (k, cells) vectors of the same `dtype` into others."""

        def multiply(start: int, stop: int) -> None:
            scratch = np.empty(self._largest + _SPARE, x.dtype)
            _multiply(self._inverses, self._starts, self._offsets, x, out, scratch, start, stop)

        flops = len(x) * _READ_FLOPS * len(self._inverses) + x.size * threads.STREAM_FLOPS
        threads.run_ranges(multiply, len(self._starts) - 1, flops)
