"""The variance that each term gives a cell, as a function of θ."""

from functools import reduce

import numpy as np

from fastarray.cov import Shared
from fastarray.cov.kernel import KernelStructure
from fastarray.cov.model import Component, CovarianceModel
from fastarray.data.grid import Axes, spread_levels


class TermVariances:
    """A kernel counts with its variance among the observed levels, ``mean(diag K) − mean(K)``.

    The variances are averaged over the levels of the axes `over`; a term that is `Shared` by those
    makes no difference among them, and counts for nothing.
    """

    def __init__(self, cov: CovarianceModel, over: Axes = ()) -> None:
        self._cov, self._over = cov, over
        # Differencing moves one structure's parameters at a time, so the others' are kept.
        self._kept: dict[tuple[int, bool], tuple[bytes, np.ndarray]] = {}

    def _own(self, c: Component, theta: np.ndarray, ridge: bool) -> np.ndarray:
        structure, shape = c.structure, self._cov.grid.shape
        if isinstance(structure, KernelStructure):
            return np.full(
                (1,) * len(shape), structure.spread(theta) + ridge * structure.noise(theta)
            )
        if isinstance(structure, Shared) and c.axes == self._over:
            return np.zeros((1,) * len(shape))
        if c.axes == self._over or not structure.has_level_variances:
            return np.full((1,) * len(shape), structure.factor(theta).diagonal().mean())
        own = spread_levels(structure.whole_factor(theta).diagonal(), c.axes, shape)
        return own.mean(axis=self._over, keepdims=True)

    def of(self, term: int, theta: np.ndarray, ridge: bool = True) -> np.ndarray:
        """One term's, with length 1 on the axes where it does not vary; or less its kernels' λI."""
        parts = []
        for c in self._cov.of_term(term):
            key, own = (id(c), ridge), theta[c.part].tobytes()
            if key not in self._kept or self._kept[key][0] != own:
                self._kept[key] = (
                    own,
                    self._own(c, theta[c.part], ridge or self._over not in ((), c.axes)),
                )
            parts.append(self._kept[key][1])
        return self._cov.scales(theta)[term] * reduce(np.multiply, parts)
