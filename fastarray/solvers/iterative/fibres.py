"""A preconditioner for the missing side of two terms, made of P_MM's blocks along single fibres."""

import math
from typing import Any, NamedTuple

import numpy as np

from fastarray import compute
from fastarray.compute import elementwise
from fastarray.solvers.joint_basis import JointBasis

_USUAL_PRODUCTS = 20  # in an evaluation, over which the inversions of the blocks are spread
_ENTRY_FLOPS, _BLOCK_FLOPS = 50.0, 3e4  # to read an entry of an inverse; to form any block at all


class WholeFibres(NamedTuple):
    """Wholly missing ones: their `indices` on the other slots, and their cells' `places`."""

    slot: int
    indices: tuple[np.ndarray, ...]
    places: np.ndarray  # (fibres, levels), among the missing cells


class PartFibres(NamedTuple):
    """The other missing cells, fibre by fibre, as `compute.StoredInverses` takes them."""

    cells: np.ndarray
    starts: np.ndarray
    places: np.ndarray


class Gaps:
    """How the missing `cells` lie along the fibres of each slot.

    Attributes
    ----------
    whole : list of WholeFibres
        They are disjoint. Long slots choose first.
    """

    def __init__(self, observed: np.ndarray, cells: np.ndarray) -> None:
        self.cells, self._rest, self.whole = cells, ~observed, []
        for slot in sorted(range(1, observed.ndim), key=lambda k: -observed.shape[k]):
            is_whole, size = self._rest.all(axis=slot, keepdims=True), observed.shape[slot]
            if size > 1 and is_whole.any():
                self._rest &= ~is_whole
                steps = math.prod(observed.shape[slot + 1 :]) * np.arange(size)
                indices = np.nonzero(is_whole)
                firsts = np.ravel_multi_index(indices, observed.shape)
                places = np.searchsorted(cells, firsts[:, None] + steps)
                self.whole.append(WholeFibres(slot, indices[:slot] + indices[slot + 1 :], places))
        self._parts: dict[int, PartFibres] = {}
        # For each slot, what blocks along it add to each product.
        self.block_flops = []
        for slot in range(observed.ndim):
            sizes = self._rest.sum(axis=slot, dtype=float).ravel()
            inversions = sizes**2 @ (2 * sizes + 200) + _BLOCK_FLOPS * np.count_nonzero(sizes)
            self.block_flops.append(_ENTRY_FLOPS * sizes @ sizes + inversions / _USUAL_PRODUCTS)

    def parts(self, slot: int) -> PartFibres:
        """Those along one slot."""
        if slot not in self._parts:
            moved, places = np.moveaxis(self._rest, slot, -1), np.zeros(self._rest.shape, np.intp)
            places.flat[self.cells] = np.arange(len(self.cells))
            starts = np.append(0, np.cumsum(moved.sum(axis=-1)))
            cells = np.flatnonzero(moved).astype(self.cells.dtype)
            self._parts[slot] = PartFibres(cells, starts, np.moveaxis(places, slot, -1)[moved])
        return self._parts[slot]


class FibreJacobi:
    """Each wholly missing fibre has its own block, and any other cell its diagonal.

    Where the levels of one slot are so correlated that it pays, those cells have blocks too:
    multiples of that of an average fibre. `product_flops` is the cost of a product with P.
    """

    def __init__(self, basis: JointBasis, gaps: Gaps, product_flops: float) -> None:
        diagonal = np.broadcast_to(basis.precision_diagonal(), basis.shape)
        self._variances, self._whole = 1 / diagonal.reshape(-1)[gaps.cells], []
        self._formed: dict[Any, Any] = {}
        self._logdet, self._is_single = 0.0, np.ones(len(gaps.cells), dtype=bool)
        for slot, indices, places in gaps.whole:
            if basis.pencils[slot].vectors is not None:
                rotated = np.broadcast_to(basis.precision_diagonal(rotated=slot), basis.shape)
                own, self._is_single[places] = np.moveaxis(rotated, slot, -1)[indices], False
                self._whole.append((places, basis.pencils[slot].inverse, 1 / own))
                self._logdet += np.log(own).sum() - len(own) * basis.pencils[slot].logdet
        self._parts, best = None, 1.0
        for slot, pencil in enumerate(basis.pencils):
            if pencil.vectors is not None and gaps.block_flops[slot]:
                spectrum = basis.fibre_precisions[slot]
                own = pencil.vectors**2 @ spectrum
                # The steps of a solve go as about the root of the inflation that the blocks remove.
                inflation = np.mean(own * ((1 / spectrum) @ pencil.inverse**2))
                gain = math.sqrt(inflation) / (1.2 + gaps.block_flops[slot] / product_flops)
                if gain > best:
                    best, average = gain, (pencil.vectors * spectrum) @ pencil.vectors.T
                    weights = (np.moveaxis(diagonal, slot, -1) / own).mean(axis=-1)
                    self._parts = gaps.parts(slot), average, weights.reshape(-1, 1)
        if self._parts is not None:
            self._is_single[self._parts[0].places] = False

    def _in_precision(self, dtype: Any) -> Any:
        if dtype not in self._formed:
            blocks = None
            if self._parts is not None:
                (cells, starts, _), average, weights = self._parts
                blocks = compute.StoredInverses(cells, starts, [[average]], weights, dtype)
            whole = [(at, a.astype(dtype), b.astype(dtype)) for at, a, b in self._whole]
            self._formed[dtype] = (self._variances * self._is_single).astype(dtype), whole, blocks
        return self._formed[dtype]

    def __call__(self, vectors: np.ndarray, out: np.ndarray) -> None:
        singles, whole, blocks = self._in_precision(vectors.dtype)
        elementwise.apply(np.multiply, vectors, singles, out=out)
        if self._parts is not None:
            own = vectors.take(places := self._parts[0].places, axis=1)
            blocks.multiply(own, solved := np.empty_like(own))
            compute.expand(solved, places, out, clear=False)
        for places, inverse, variances in whole:
            own = compute.mode_product(vectors.take(places, axis=1), inverse, 2)
            own *= variances
            compute.mode_product(own, inverse.T, 2, own)
            compute.expand(own.reshape(len(own), -1), places.ravel(), out, clear=False)

    def logdet(self) -> float:
        """The log-determinant of the blocks."""
        blocks = self._in_precision(np.dtype(float))[2]
        of_singles = np.log(self._variances[self._is_single]).sum()
        return float(self._logdet - of_singles + (0.0 if blocks is None else blocks.logdet))
