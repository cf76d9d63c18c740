"""The plots of a trial that hold an observation, and products on them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fastarray.compute import threads

_LINE_FLOPS = 2e4  # what calling BLAS for one line costs, beside its arithmetic
_LOOP_FLOPS = 25.0  # one turn of a short loop


def _loops() -> Any:
    from fastarray.compute import plot_loops  # Numba is slow to import.

    return plot_loops


class Plots:
    """The observed cells of a (lines, environments, t) table, a plot at a time, sorted by line.

    *Vectors* are (k, plots · t), with zeros for the traits that a plot lacks. *Scores* are
    (lines, k, r): each line's values of r factors.
    """

    def __init__(self, observed: np.ndarray) -> None:
        self.observed, self.shape = observed, observed.shape
        n_lines, _, self.t = observed.shape
        self.line, environment = np.nonzero(observed.any(axis=2))
        self.environment = np.ascontiguousarray(environment)
        self.first = np.searchsorted(self.line, np.arange(n_lines + 1))
        self.seen = observed[self.line, self.environment]
        self.size, self.n_obs = self.seen.size, int(np.count_nonzero(self.seen))
        self.counts = np.bincount(self.environment, minlength=self.shape[1])
        self.each, self._traits = np.arange(len(self.line)), (0,) * self.t

    def pack(self, table: np.ndarray) -> np.ndarray:
        """One vector, from a table."""
        return np.where(self.seen, table[self.line, self.environment], 0).ravel()

    def tables(self, x: np.ndarray) -> np.ndarray:
        """(lines, k, columns): some vectors, with zeros in the other cells."""
        tables = np.zeros((self.shape[0], len(x), self.shape[1] * self.t), x.dtype)
        lines, columns = self.cells()
        places = lines * tables[0].size + columns
        for row, vector in enumerate(x):
            tables.ravel()[row * tables.shape[2] :][places] = vector
        return tables

    def cells(self) -> tuple[np.ndarray, np.ndarray]:
        """The line and the column of each entry of a vector."""
        columns = self.environment[:, None] * self.t + np.arange(self.t)
        return self.line.repeat(self.t), columns.ravel()

    def clear_missing(self, x: np.ndarray) -> np.ndarray:
        """Zero, in place, the traits that plots lack."""
        if self.n_obs < self.size:
            x *= self.seen.ravel()
        return x

    def by_line(self, task: Callable[[int, int], Any], cell_flops: float) -> list[Any]:
        """Share ranges of lines among the threads."""
        flops = _LINE_FLOPS * self.shape[0] + _LOOP_FLOPS * cell_flops * self.size
        return threads.run_ranges(task, self.shape[0], flops)

    def _by_plot(self, task: Callable[[int, int], Any], x: np.ndarray) -> list[Any]:
        return threads.run_ranges(task, len(self.line), _LOOP_FLOPS * self.t * x.size)

    def collect(self, loadings: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The scores ``x A`` of each line."""
        scores = np.empty((self.shape[0], len(x), loadings.shape[2]), x.dtype)
        arguments = self.first, self.environment, loadings, x, scores
        self.by_line(lambda i, j: _loops().collect(*arguments, i, j), sum(scores.shape[1:]))
        return scores

    def add_spread(self, loadings: np.ndarray, scores: np.ndarray, out: np.ndarray) -> None:
        """Add ``scores A'`` to some vectors."""
        arguments = self.first, self.environment, loadings, scores, out
        self.by_line(lambda i, j: _loops().spread(*arguments, i, j), sum(scores.shape[1:]))

    def cross(self, x: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """(environments, t, r): ``x' scores``, summed over the lines and the vectors."""

        def work(start: int, stop: int) -> np.ndarray:
            sums = np.zeros((*self.shape[1:], scores.shape[2]))
            _loops().cross(self.first, self.environment, x, scores, sums, start, stop)
            return sums

        return np.sum(self.by_line(work, sum(scores.shape[1:])), axis=0)

    def add_blocks(
        self, blocks: np.ndarray, which: np.ndarray, x: np.ndarray, out: np.ndarray
    ) -> np.ndarray:
        """Add to `out` each plot of `x` times its block, the one that `which` names."""
        self._by_plot(
            lambda i, j: _loops().add_block_products(self._traits, blocks, which, x, out, i, j), x
        )
        return out

    def outer(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """(environments, t, t): the outer products of plots, summed over lines and vectors."""

        def work(start: int, stop: int) -> np.ndarray:
            sums = np.zeros((*self.shape[1:], self.t))
            _loops().plot_products(self._traits, self.environment, x, y, sums, start, stop)
            return sums

        return np.sum(self._by_plot(work, x), axis=0)

    def exchange(self, place: np.ndarray, x: np.ndarray, table: np.ndarray, back: bool) -> None:
        """Copy each plot to its `place` in a (places, k, t) table, or `back` from there."""
        self._by_plot(lambda i, j: _loops().exchange(self._traits, place, x, table, back, i, j), x)

    def factorise(self, *arrays: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """`plot_loops.factorise` from its kinship to its cores: the log-determinant and traces."""
        loadings, blocks = arrays[1], arrays[3]

        def work(start: int, stop: int) -> tuple[float, np.ndarray, np.ndarray]:
            traces = np.zeros((2, *loadings.shape)), np.zeros(blocks.shape)
            index = self.first, self.environment, self.seen.view(np.uint8)
            return _loops().factorise(*index, *arrays, *traces, start, stop), *traces

        parts = self.by_line(work, 8.0 * loadings.shape[2] * self.t)
        logdet, thin, square = (np.sum(own, axis=0) for own in zip(*parts, strict=True))
        return float(logdet), thin, square
