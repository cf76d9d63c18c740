"""Blocks of a matrix whose entries are ``Σ_l w[c_i, c_j, l] · rows[i, l] · rows[j, l]``.

The cells i are sorted by their group ``c_i``. Only lower triangles are written or read.
"""

import numpy as np

from fastarray.compute import threads
from fastarray.compute.jit import kernel
from fastarray.compute.registers import product
from fastarray.compute.simd import LANES, aligned_zeros, as_written, at, load, padded, splat, store

_PIECE = 48  # cells of one group that are worked on together
_DEPTH = 64  # values of l that are contracted together


@kernel
def _build(
    matrix: np.ndarray, weights: np.ndarray, rows: np.ndarray, pieces: np.ndarray,
    strips: np.ndarray, columns: np.ndarray, start: int, stop: int, scratch: np.ndarray,
) -> None:  # fmt: skip
    as_written()
    n_groups, depth = weights.shape[1:]
    block, weighted = at(scratch, 0), at(scratch, _PIECE * LANES)
    for piece in range(start, stop):
        first, count, group = pieces[piece, 0], pieces[piece, 1], pieces[piece, 2]
        for strip in range(len(strips)):
            left, width, other = strips[strip, 0], strips[strip, 1], strips[strip, 2]
            if left >= first + count:
                break
            if strip == 0 or other != strips[strip - 1, 2]:
                pair = at(weights, (group * n_groups + other) * depth)
                for i in range(count):
                    for k in range(0, depth, LANES):
                        entries = load(pair, k) * load(rows, (first + i) * depth + k)
                        store(weighted, i * depth + k, entries)
            product(count, LANES, depth, weighted, depth, 1, at(columns, strip * depth * LANES),
                    LANES, 1, block, LANES, False, 0)  # fmt: skip
            for i in range(count):
                target = at(matrix, (first + i) * len(matrix) + left)
                for j in range(width):
                    target[j] = block[i * LANES + j]


@kernel
def _contract(
    matrix: np.ndarray, out: np.ndarray, scale: float, rows: np.ndarray, pieces: np.ndarray,
    start: int, stop: int, scratch: np.ndarray,
) -> None:  # fmt: skip
    as_written()
    n_groups, depth = out.shape[1:]
    triangle, block = at(scratch, 0), at(scratch, _PIECE * _PIECE)
    for lowest in range(start * LANES, stop * LANES, _DEPTH):
        width = min(_DEPTH, stop * LANES - lowest)
        for piece in range(len(pieces)):
            first, count, group = pieces[piece, 0], pieces[piece, 1], pieces[piece, 2]
            for earlier in range(piece + 1):
                left, inner, other = pieces[earlier, 0], pieces[earlier, 1], pieces[earlier, 2]
                entries, stride = at(matrix, first * len(matrix) + left), len(matrix)
                if earlier == piece:
                    for i in range(count):
                        for j in range(count):
                            triangle[i * count + j] = entries[i * stride + j] if j <= i else 0.0
                        triangle[i * count + i] /= 2
                    entries, stride = triangle, count
                continued = earlier > 0 and other == pieces[earlier - 1, 2]
                product(count, width, inner, entries, stride, 1, at(rows, left * depth + lowest),
                        depth, 1, block, width, continued, 0)  # fmt: skip
                if earlier < piece and other == pieces[earlier + 1, 2]:
                    continue
                target = at(out, (group * n_groups + other) * depth + lowest)
                for k in range(0, width, LANES):
                    own, total = at(rows, first * depth + lowest + k), splat(0.0)
                    for i in range(count):
                        total = total + load(block, i * width + k) * load(own, i * depth)
                    store(target, k, load(target, k) + total * splat(scale))


def _runs(groups: np.ndarray, longest: int) -> np.ndarray:
    """(runs, 3): the first cell, the length and the group of runs within one group."""
    places = np.arange(len(groups)) - np.searchsorted(groups, groups)
    firsts = np.flatnonzero(places % longest == 0)
    return np.column_stack([firsts, np.diff(firsts, append=len(groups)), groups[firsts]])


class SpectralBlock:
    """The cells with these ascending `groups` and (cells, depth) `rows`.

    Weights are (groups, groups, `depth`), where `depth` is padded to whole vectors.
    """

    def __init__(self, groups: np.ndarray, rows: np.ndarray) -> None:
        self.depth = padded(rows.shape[1])
        self._rows = aligned_zeros(len(rows) * self.depth).reshape(len(rows), -1)
        self._rows[:, : rows.shape[1]] = rows
        self._pieces, self._strips = _runs(groups, _PIECE), _runs(groups, LANES)
        cells = np.minimum(self._strips[:, :1] + np.arange(LANES), len(rows) - 1)
        self._columns = aligned_zeros(cells.size * self.depth).reshape(len(cells), -1, LANES)
        self._columns[...] = self._rows[cells].transpose(0, 2, 1)
        firsts, counts, _ = self._pieces.T
        self._flops = 2.0 * self.depth * counts * (firsts + counts)

    def build(self, weights: np.ndarray, matrix: np.ndarray) -> None:
        """Write the block into `matrix`."""

        def work(start: int, stop: int) -> None:
            scratch = aligned_zeros(_PIECE * (LANES + self.depth))
            _build(matrix, weights, self._rows, self._pieces, self._strips, self._columns,
                   start, stop, scratch)  # fmt: skip

        threads.run_ranges(work, len(self._pieces), self._flops)

    def contract(self, matrix: np.ndarray, scale: float, out: np.ndarray) -> None:
        """Add to `out` the derivatives by the weights of ``scale / 2 · tr(matrix @ block)``."""

        def work(start: int, stop: int) -> None:
            scratch = aligned_zeros(_PIECE * (_PIECE + _DEPTH))
            _contract(matrix, out, scale, self._rows, self._pieces, start, stop, scratch)

        threads.run_ranges(work, self.depth // LANES, float(self._flops.sum()))
