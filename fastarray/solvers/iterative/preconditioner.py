"""Block Jacobi: long axes are treated as independent, and the short ones exactly."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any, Protocol

import numpy as np

from fastarray import compute
from fastarray.compute import elementwise
from fastarray.factors import DiagonalFactor, Factor, Kronecker

_CHEAP_FLOPS = 2e7  # blocks that cost less are hidden by the interpreter, whatever a product costs
# The blocks' inverses may have as many entries as the array has cells, or else this many.
_AFFORDABLE_ENTRIES = 2**26


def _block_sizes(selected: np.ndarray, n_exact: int) -> np.ndarray:
    return selected.reshape(-1, math.prod(selected.shape[-n_exact:])).sum(axis=1)


def exact_slots(selected: np.ndarray, product_flops: float) -> tuple[int, float]:
    """How many trailing slots the blocks can span, if inverting them may cost only a product.

    Also returns the number of entries in their inverses.
    """
    shape, affordable = selected.shape, max(product_flops, _CHEAP_FLOPS)
    share = np.count_nonzero(selected) / selected.size
    for count in range(min(len(shape), max(len(shape) - 1, 2)) - 1, 0, -1):
        size = share * math.prod(shape[-count:])
        if math.prod(shape[:-count]) * (size**2 * (size + 200) + 3e4) <= affordable:
            entries = float(np.square(_block_sizes(selected, count), dtype=float).sum())
            if entries <= max(selected.size, _AFFORDABLE_ENTRIES):
                return count, entries
    return 0, 0.0


def block_term(scale: float, diagonals: list[np.ndarray], exact: Sequence[Factor]) -> Kronecker:
    """A term with its leading slots replaced by their diagonals, and merged.

    The last slot stays apart, since merging all would take as much memory as the array.
    """
    if not exact:
        diagonals, exact = diagonals[:-1], [DiagonalFactor(diagonals[-1])]
    merged = reduce(np.multiply.outer, diagonals).ravel()
    return Kronecker(scale, [DiagonalFactor(merged), *exact])


class Blocks:
    """How the `selected` cells fall into blocks that span the last `n_exact` slots."""

    def __init__(self, selected: np.ndarray, n_exact: int) -> None:
        self.split = selected.ndim - n_exact
        self.cells = np.flatnonzero(selected).astype(np.int32 if selected.size < 2**31 else int)
        self.starts = None
        if n_exact:
            self.starts = np.append(0, np.cumsum(_block_sizes(selected, n_exact)))


class Preconditioner(Protocol):
    """An approximate inverse of the matrix that is solved with."""

    def __call__(self, vectors: np.ndarray, out: np.ndarray) -> None:
        """Write its products with (k, cells) vectors."""

    def logdet(self) -> float:
        """The log-determinant of the approximate matrix."""


class BlockJacobi:
    """The inverse, on the selected cells, of a sum of terms made by `block_term`.

    It is formed at its first use in each precision.
    """

    def __init__(self, blocks: Blocks, terms: list[Kronecker]) -> None:
        self._blocks, self._terms = blocks, terms
        self._formed: dict[Any, Any] = {}

    def _form(self, dtype: Any) -> Any:
        cells, starts, terms = self._blocks.cells, self._blocks.starts, self._terms
        weights = np.column_stack([term.scale * term.factors[0].diagonal() for term in terms])
        if starts is None:
            last = np.array([term.factors[1].diagonal() for term in terms])
            return compute.product_entries(weights, last, cells, np.empty(len(cells), dtype))
        factors = [[factor.dense() for factor in term.factors[1:]] for term in terms]
        return compute.StoredInverses(cells, starts, factors, weights, dtype)

    def _in_precision(self, dtype: Any) -> Any:
        if dtype not in self._formed:
            self._formed[dtype] = self._form(dtype)
        return self._formed[dtype]

    def __call__(self, vectors: np.ndarray, out: np.ndarray) -> None:
        formed = self._in_precision(vectors.dtype)
        if self._blocks.starts is None:
            elementwise.apply(np.divide, vectors, formed, out=out)
        else:
            formed.multiply(vectors, out)

    def logdet(self) -> float:
        """The log-determinant of the blocks."""
        formed = self._in_precision(np.dtype(float))
        return float(np.log(formed).sum()) if self._blocks.starts is None else formed.logdet
