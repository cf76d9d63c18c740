"""The variance of a signal that each line's own plots explain: ``s'W s``, for its covariances s.

For line i and a column of the signal, s is ``C diag(u_i) c + D_i e``: C are the signal's loadings,
c is that column's row of them, and D_i its blocks.
"""

from collections.abc import Iterator

import numpy as np

from fastarray import compute
from fastarray.solvers.blocks.form import Columns
from fastarray.solvers.blocks.projection import batches
from fastarray.solvers.blocks.system import LineBlocks


def _by_line(lines: LineBlocks, weights: np.ndarray) -> np.ndarray:
    """(lines, r): each line's variances of the factors."""
    return (lines.kinship.diagonal[:, None] * weights[0] + weights[1]).astype(lines.dtype)


def explained_in_sums(lines: LineBlocks, signal: Columns, weights: np.ndarray) -> np.ndarray:
    """(lines, h), for (h, environments, t) sums of the columns. Each costs a solve."""
    plots, explained = lines.plots, np.zeros((lines.plots.shape[0], len(weights)))
    loadings, _, blocks = (np.ascontiguousarray(own, lines.dtype) for own in signal)
    sown, columns = np.flatnonzero(np.diff(plots.first)), plots.cells()[1]
    for which in batches(len(weights), plots.size):
        rows = weights[which].astype(lines.dtype)
        by_column = np.einsum("seab,keb->skea", blocks, rows).reshape(2, len(rows), -1)
        related, x = by_column.take(columns, 2)
        x += lines.kinship.times_plots(related)
        plots.add_spread(
            loadings, _by_line(lines, signal.weights)[:, None] * np.tensordot(rows, loadings), x
        )
        explained[sown, which] = np.add.reduceat(
            lines.solve(x) * x, plots.t * plots.first[sown], 1
        ).T
    return explained


def explained_in_columns(lines: LineBlocks, signal: Columns) -> np.ndarray:
    """(lines, columns), at the cost of a solve for each factor. `lines` are in double precision."""
    plots, (line, column) = lines.plots, lines.plots.cells()
    blocks = signal.blocks[:, plots.environment]
    blocks = lines.kinship.diagonal[plots.line, None, None] * blocks[0] + blocks[1]

    def times(own: np.ndarray, x: np.ndarray) -> np.ndarray:
        return plots.add_blocks(own, plots.each, x, np.zeros_like(x))

    def factors(columns: Columns) -> Iterator[tuple[slice, np.ndarray, np.ndarray, np.ndarray]]:
        """Batches of factors: their loadings at the plots, W times those, and their variances."""
        flat, variances = (
            columns.loadings.reshape(-1, columns.weights.shape[1]).T,
            _by_line(lines, columns.weights).T,
        )
        for which in batches(len(flat), plots.size):
            x = flat[which].take(column, 1)
            yield which, x, lines.solve(x), variances[which].take(line, 1)

    # D W D, where W = B⁻¹ − W A diag(w) A'B⁻¹.
    scaled = blocks @ lines.inverses
    in_plots = np.sum(scaled * blocks, axis=2).ravel()
    for _, x, solved, variances in factors(lines.columns):
        in_plots -= np.sum(times(blocks, solved) * variances * times(scaled, x), axis=0)
    loadings, sizes = np.ascontiguousarray(signal.loadings), _by_line(lines, signal.weights)
    grams = np.empty((*sizes.shape, sizes.shape[1]))
    for which, x, solved, variances in factors(signal):
        in_plots += 2 * np.sum(times(blocks, solved) * variances * x, axis=0)
        grams[:, which] = plots.collect(loadings, solved)
    grams *= sizes[:, None] * sizes[:, :, None]
    pairs = (loadings[..., None] * loadings[..., None, :]).reshape(-1, grams[0].size)
    return (
        compute.matmul(grams.reshape(len(grams), -1), pairs.T) + plots.tables(in_plots[None])[:, 0]
    )
