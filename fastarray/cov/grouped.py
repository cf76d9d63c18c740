"""The matrix of a few rows in which some columns are clearly related, and others not."""

from collections.abc import Sequence

import numpy as np

from fastarray.cov.unstructured import Unstructured


class Grouped(Unstructured):
    """Any covariance within groups of levels, and none between them.

    `groups` has a number for each level. The symmetric root has the same blocks, and so does any
    function of the spectrum, so θ is that of `Unstructured` less the entries between groups.
    """

    def __init__(self, groups: Sequence[int], shrinkage: float) -> None:
        super().__init__(shrinkage)
        self.groups = tuple(groups)

    def prepare(self) -> None:
        super().prepare()
        own = np.take(self.groups, self.levels.seen)
        self._is_free = np.equal.outer(own, own)
        kept = self._is_free[self._rows, self._columns]
        self._entries = (np.cumsum(kept) - 1)[self._entries]
        self._rows, self._columns = self._rows[kept], self._columns[kept]
        self._lower, self._weight = self._lower[kept], self._weight[kept]

    def _root(self, theta: np.ndarray) -> np.ndarray:
        return super()._root(theta) * self._is_free

    def maximise(self, theta: np.ndarray, scatter: np.ndarray, n_fibres: float) -> np.ndarray:
        return super().maximise(theta, scatter * self._is_free, n_fibres)
