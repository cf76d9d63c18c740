"""The masked solve: inverses of the submatrices that patterns select from a Kronecker sum."""

from collections.abc import Sequence

import numpy as np

from fastarray.compute import threads
from fastarray.compute.block_loops import BATCH, STRIP, add_solutions, solve_patterns, walk_strip
from fastarray.compute.inverse import LARGEST_SERIAL, SCRATCH_ROWS, invert, padded_square
from fastarray.compute.patterns import Patterns
from fastarray.compute.simd import aligned_zeros, padded
from fastarray.errors import NotPositiveDefinite

_PAIR_FLOPS = 100.0  # to build and scatter one entry
_SHARED_BY_MANY = 2e7  # solves that cost this much are spread over the threads


def solve_with(
    negative_inverse: np.ndarray, cells: np.ndarray, blocks: np.ndarray,
    source: np.ndarray, target: np.ndarray, sign: float,
) -> None:  # fmt: skip
    """``target[:, b, cells] += sign · inverse @ source[:, b, cells]`` for each of `blocks`."""
    n_pairs = len(source) * len(blocks)

    def solve(start: int, stop: int) -> None:
        scratch = aligned_zeros(2 * BATCH * len(negative_inverse))
        matrix = negative_inverse.reshape(-1)
        add_solutions(matrix, cells, blocks, source, target, -sign, start, stop, scratch)

    threads.run_ranges(solve, n_pairs, 2.0 * n_pairs * len(cells) * (len(cells) + _PAIR_FLOPS))


class BlockInverses:
    """The inverse of ``Σ_t weights[p, t] ⊗_k factors[t][k]`` on the cells of each pattern ``p``.

    Factors cover ``patterns.used_levels`` only. Small inverses are rebuilt in the cache for each
    solve, which is faster than storing them; large or much shared ones are kept, and all threads
    work on each.

    Attributes
    ----------
    logdets : (patterns,)
    diagonals : (cells,)
        The diagonal of each inverse, in the order of ``patterns.cells``.
    scatters : list of lists of matrices
        The derivative of the sum of all blocks' log-determinants by each factor.
    traces : (patterns, terms)
        The derivative of each pattern's log-determinant by its weights.

    The first solve fills these in.
    """

    def __init__(
        self, patterns: Patterns, factors: Sequence[Sequence[np.ndarray]], weights: np.ndarray
    ) -> None:
        self._patterns = patterns
        self._weights = np.ascontiguousarray(weights)
        self._factors = np.array([np.concatenate([f.ravel() for f in term]) for term in factors])
        self._orders = np.array([len(used) for used in patterns.used_levels])
        sizes = patterns.sizes.astype(float)
        self._inversion_flops = sizes**2 * (sizes + _PAIR_FLOPS * len(factors)) + 1e4
        self._solve_flops = 2.0 * patterns.counts * sizes * (sizes + _PAIR_FLOPS)
        flops = self._inversion_flops + self._solve_flops
        dominant = flops > flops.sum() / (4 * threads.count())
        kept = dominant & ((sizes > LARGEST_SERIAL) | (self._solve_flops > _SHARED_BY_MANY))
        self._rebuilt = np.flatnonzero(~kept)
        self.logdets = np.zeros(len(sizes))
        self.diagonals = np.zeros(len(patterns.cells))
        self.traces = np.zeros(self._weights.shape)
        self.scatters: list[list[np.ndarray]] = []
        self._kept = {p: self._invert(p) for p in np.flatnonzero(kept).tolist()}

    def _scratch(self, size: int) -> tuple[np.ndarray, np.ndarray]:
        n_levels, stride = int(self._orders.sum()), padded(size)
        cells = max(2 * n_levels * min(STRIP, stride), max(2 * BATCH, SCRATCH_ROWS) * stride)
        return aligned_zeros(cells), np.zeros(n_levels, dtype=np.int64)

    def _walk(self, pattern: int, matrix: np.ndarray, scatter: bool) -> list[np.ndarray]:
        patterns = self._patterns
        levels = patterns.levels[patterns.cell_range(pattern)]
        weights = self._weights[pattern] * (len(patterns.members(pattern)) if scatter else 1)
        firsts = np.arange(0, len(levels), STRIP)

        def walk(start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
            gradients, traces = np.zeros(self._factors.shape), np.zeros(len(weights))
            scratch = self._scratch(len(levels))
            for first in firsts[start:stop]:
                walk_strip(matrix.reshape(-1), len(levels), first, levels, self._factors,
                           self._orders, weights, scatter, gradients, traces, *scratch)  # fmt: skip
            return gradients, traces

        flops = _PAIR_FLOPS * STRIP * len(weights) * (len(levels) - firsts)
        parts = threads.run_ranges(walk, len(firsts), flops)
        self.traces[pattern] += sum(traces for _, traces in parts)
        return [gradients for gradients, _ in parts]

    def _invert(self, pattern: int) -> np.ndarray:
        size = int(self._patterns.sizes[pattern])
        matrix = padded_square(size)
        self._walk(pattern, matrix, scatter=False)
        self.logdets[pattern] = invert(matrix, size)
        self.diagonals[self._patterns.cell_range(pattern)] = -matrix.diagonal()[:size]
        return matrix

    def add_solution(self, source: np.ndarray, target: np.ndarray, sign: float) -> None:
        """``target[r, b, cells] += sign · inverse @ source[r, b, cells]`` in every block ``b``.

        Both arrays are (right-hand sides, blocks, cells), in C order.
        """
        patterns, rebuilt, summarise = self._patterns, self._rebuilt, not self.scatters
        largest = int(patterns.sizes[rebuilt].max(initial=0))

        def solve(start: int, stop: int) -> np.ndarray:
            gradients = np.zeros(self._factors.shape)
            solve_patterns(
                rebuilt[start:stop], patterns.cell_starts, patterns.cells, patterns.levels,
                patterns.block_starts, patterns.blocks, self._factors, self._orders,
                self._weights, source, target, sign, summarise, self.logdets, self.diagonals,
                gradients, self.traces, padded_square(largest).reshape(-1),
                *self._scratch(largest), np.zeros(len(self._factors)),
            )  # fmt: skip
            return gradients

        flops = (self._inversion_flops + len(source) * self._solve_flops)[rebuilt]
        halves = threads.run_ranges(solve, len(rebuilt), flops) if len(rebuilt) else []
        if not np.isfinite(self.logdets).all():
            raise NotPositiveDefinite
        for pattern, matrix in self._kept.items():
            cells = patterns.cells[patterns.cell_range(pattern)]
            solve_with(matrix, cells, patterns.members(pattern), source, target, sign)
            if summarise:
                halves += self._walk(pattern, matrix, scatter=True)
        if summarise:
            # The loops walk the lower triangle of minus the inverse.
            self.traces *= -2.0
            ends = np.cumsum(self._orders**2)[:-1]
            for term in sum(halves, np.zeros(self._factors.shape)):
                parts = zip(np.split(term, ends), self._orders, strict=True)
                squares = [part.reshape(order, order) for part, order in parts]
                self.scatters.append([-(square + square.T) for square in squares])
