"""Independent blocks, grouped by the cells that they select."""

from dataclasses import dataclass

import numpy as np


def number_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For a matrix of bytes: the first row of each distinct kind, and each row's kind."""
    keys = np.ascontiguousarray(rows).view(f"V{rows.shape[1]}").ravel()
    return np.unique(keys, return_index=True, return_inverse=True)[1:]


@dataclass(frozen=True)
class Patterns:
    """Distinct selections of cells, and the blocks that share each one.

    Pattern ``p`` selects ``cells[cell_starts[p]:cell_starts[p + 1]]`` (flat, ascending) in the
    blocks ``blocks[block_starts[p]:block_starts[p + 1]]``. Blocks that select nothing have none.
    """

    cell_starts: np.ndarray
    cells: np.ndarray
    block_starts: np.ndarray
    blocks: np.ndarray
    # (cells, axes): each cell's place in the concatenation of `used_levels`.
    levels: np.ndarray
    used_levels: list[np.ndarray]

    @classmethod
    def group(cls, selected: np.ndarray, kinds: np.ndarray) -> "Patterns":
        """Group the blocks of `selected` (blocks, m1, …); those of one kind are all alike."""
        rows = selected.reshape(len(selected), -1)
        blocks = np.flatnonzero(rows.any(axis=1))
        blocks = blocks[np.argsort(kinds[blocks], kind="stable")]
        firsts = np.flatnonzero(np.diff(kinds[blocks], prepend=-1))
        distinct = selected[blocks[firsts]]
        cells = np.flatnonzero(distinct)
        cell_starts = np.searchsorted(cells, np.arange(len(firsts) + 1) * rows.shape[1])
        cells %= rows.shape[1]
        anywhere = np.asarray(distinct.any(axis=0))
        levels = np.empty((len(cells), anywhere.ndim), dtype=np.int32)
        used_levels, n_before = [], 0
        for axis, coordinates in enumerate(np.unravel_index(cells, anywhere.shape)):
            used = anywhere.any(axis=tuple(set(range(anywhere.ndim)) - {axis}))
            levels[:, axis] = (np.cumsum(used) - 1 + n_before)[coordinates]
            used_levels.append(np.flatnonzero(used))
            n_before += len(used_levels[-1])
        return cls(cell_starts, cells, np.append(firsts, len(blocks)), blocks, levels, used_levels)

    @property
    def sizes(self) -> np.ndarray:
        """The number of cells in each pattern."""
        return np.diff(self.cell_starts)

    @property
    def counts(self) -> np.ndarray:
        """The number of blocks with each pattern."""
        return np.diff(self.block_starts)

    def cell_range(self, pattern: int) -> slice:
        """Where a pattern lies in `cells` and `levels`."""
        return slice(self.cell_starts[pattern], self.cell_starts[pattern + 1])

    def members(self, pattern: int) -> np.ndarray:
        """The blocks with a pattern."""
        return self.blocks[self.block_starts[pattern] : self.block_starts[pattern + 1]]

    def spread(self, values: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
        """A (blocks, cells) array with each pattern's `values` in its blocks, and zeros."""
        table = np.zeros((len(self.sizes), shape[1]))
        table[np.repeat(np.arange(len(table)), self.sizes), self.cells] = values
        out = np.zeros(shape)
        out[self.blocks] = np.repeat(table, self.counts, axis=0)
        return out
