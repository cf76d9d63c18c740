"""The variance that each term gives a cell, as a function of θ."""

from collections.abc import Collection
from functools import reduce

import numpy as np

from fastarray.cov import Basis, Shared
from fastarray.cov.kernel import KernelStructure
from fastarray.cov.model import Component, CovarianceModel
from fastarray.data.grid import Axes, spread_levels
from fastarray.data.layout import PLOT
from fastarray.data.observations import RECORD


def known_spreads(cov: CovarianceModel, term: int) -> np.ndarray:
    """The `times` by which `cov.trial` puts a term in each column's units; or else 1."""
    spec = cov.spec[term]
    if not cov.is_trial or spec.times is None or spec.scale is not None:
        return np.ones((1,) * cov.grid.ndim)
    return spec.times.max(axis=tuple(range(cov.cells.ndim, cov.grid.ndim)), keepdims=True)


def is_among_plots(cov: CovarianceModel, term: int) -> bool:
    """Whether a term makes neighbouring plots differ, as the effects of blocks and sites do not."""
    return any(
        (k == 0 and not isinstance(c.structure, Shared))
        or cov.grid.names[k] in (RECORD, PLOT)
        or (k >= cov.cells.ndim and not c.structure.is_diagonal)
        for c in cov.of_term(term)
        for k in c.axes
    )


class TermVariances:
    """A kernel counts with its variance among the observed levels, ``mean(diag K) − mean(K)``.

    The variances are averaged over the levels of the axes `over`; a term that is `Shared` by those
    makes no difference among them, and counts for nothing. A basis has a variance for each
    level, or with `coefficients`, for each of those. It is NaN for a level that a group lacks.
    Kernels on `spherical` axes are like the identity, and count as it does, without its 1/n off.
    """

    def __init__(
        self,
        cov: CovarianceModel,
        over: Axes = (),
        coefficients: bool = False,
        spherical: Collection[Axes] = (),
    ) -> None:
        self._spherical = spherical
        self._cov, self._over, self._coefficients = cov, over, coefficients
        self._components = [cov.of_term(term) for term in range(cov.n_terms)]
        # Differencing moves one structure's parameters at a time, so the others' are kept.
        self._kept: dict[tuple[int, bool], tuple[bytes, np.ndarray]] = {}

    def is_shared(self, term: int) -> bool:
        """Whether a term counts for nothing."""
        own = self._components[term]
        return any(isinstance(c.structure, Shared) and c.axes == self._over for c in own)

    def _own(self, c: Component, theta: np.ndarray, ridge: bool) -> np.ndarray:
        structure, shape = c.structure, self._cov.grid.shape
        if isinstance(structure, KernelStructure):
            spread, count = structure.spread(theta), len(structure.levels.seen)
            if c.axes in self._spherical:
                spread *= count / max(count - 1, 1)
            return np.full((1,) * len(shape), spread + ridge * structure.noise(theta))
        if isinstance(structure, Shared) and c.axes == self._over:
            return np.zeros((1,) * len(shape))
        if isinstance(structure, Basis) and self._coefficients:
            along = [-1 if k == c.axes[0] else 1 for k in range(len(shape))]
            return structure.coefficients(theta).diagonal().reshape(along)
        if c.axes == self._over or not (
            structure.has_level_variances or isinstance(structure, Basis)
        ):
            return np.full((1,) * len(shape), structure.factor(theta).diagonal().mean())
        own = structure.whole_factor(theta).diagonal()
        if c.group is not None and structure.has_level_variances:
            own = np.where(np.isin(np.arange(len(own)), structure.levels.seen), own, np.nan)
        return spread_levels(own, c.axes, shape).mean(axis=self._over, keepdims=True)

    def of(self, term: int, theta: np.ndarray, ridge: bool = True) -> np.ndarray:
        """One term's, with length 1 on the axes where it does not vary; or less its kernels' λI."""
        cov, by = self._cov, self._cov.spec[term].by
        parts: dict[Axes, np.ndarray] = {}
        for c in self._components[term]:
            key, own = (id(c), ridge), theta[c.part].tobytes()
            if key not in self._kept or self._kept[key][0] != own:
                found = self._own(c, theta[c.part], ridge or self._over not in ((), c.axes))
                self._kept[key] = own, found / cov.divisor(c, theta)
            found = self._kept[key][1]
            if c.group is None:
                parts[c.axes] = found
                continue
            shape = [cov.grid.shape[k] if k == by else m for k, m in enumerate(found.shape)]
            if c.axes not in parts:
                parts[c.axes] = np.full(shape, np.nan)
            parts[c.axes][(slice(None),) * by + ([c.group],)] = found
        spreads = known_spreads(cov, term) ** 2
        scale = cov.scales(theta)[term] * spreads.mean(axis=self._over, keepdims=True)
        total = reduce(np.multiply, parts.values(), scale)
        return np.nanmean(total, axis=by, keepdims=True) if by in self._over else total
