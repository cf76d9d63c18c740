"""Simulated tables, for traces and for prediction error variances."""

import numpy as np

from fastarray.factors import KnownKernel
from fastarray.solvers.blocks.plots import Plots
from fastarray.solvers.blocks.system import Noise

_POOL = 256  # draws from N(0, K) that tables share, if none has more columns


class Draws:
    """Noise for tables of `width` columns. The lines are related by `kernel`, if there is one.

    A draw from N(0, K) costs as much as a product, so the columns of all tables come from one
    pool, with random signs. They are then uncorrelated, which is all that sums of squares need.
    """

    def __init__(self, kernel: KnownKernel | None, width: int, count: int, seed: list[int]) -> None:
        self._kernel, self._width, self._rng = kernel, width, np.random.default_rng(seed)
        size = min(count * width, max(width, _POOL))
        self._pool = None if kernel is None else kernel.draw(size, self._rng).T.copy()

    def _signs(self, *shape: int) -> np.ndarray:
        """They stand in for normal draws, and have no error in their squares."""
        return 2 * self._rng.integers(2, size=shape, dtype=np.int8) - np.float32(1)

    def noise(self, plots: Plots, count: int, rank: int) -> Noise:
        """That of `count` tables, on some plots."""
        scores, own = self._signs(plots.shape[0], count, rank), self._signs(count, plots.size)
        if self._kernel is None or self._pool is None:
            return Noise(0 * scores, scores, 0 * own, own)
        (lines, columns), size = plots.cells(), len(self._pool)
        rounds = [self._rng.permutation(size) for _ in range(-(-count * self._width // size))]
        which = np.concatenate(rounds)[: count * self._width].reshape(count, -1)
        related, signs = np.empty_like(own), self._signs(count, self._width)
        for row in range(count):
            related[row] = (self._pool[which[row]] * signs[row, :, None])[columns, lines]
        related_scores = self._kernel.draw(count * rank, self._rng).reshape(scores.shape)
        return Noise(related_scores, scores, related, own)
