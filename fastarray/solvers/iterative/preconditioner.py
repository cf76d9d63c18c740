"""Block Jacobi: long axes are treated as independent, and the short ones exactly."""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np

from fastarray import compute
from fastarray.compute import elementwise
from fastarray.compute.patterns import Patterns
from fastarray.factors import DiagonalFactor, Factor, Kronecker
from fastarray.solvers.exact.sides import ObservedSide

_CHEAP_FLOPS = 2e7  # blocks that cost less are hidden by the interpreter, whatever a product costs


def exact_slots(shape: tuple[int, ...], share: float, product_flops: float) -> int:
    """How many trailing slots the blocks can span, at no more than the cost of a product."""
    for count in range(len(shape) - 1, 0, -1):
        size = share * math.prod(shape[-count:])
        flops = math.prod(shape[:-count]) * (size**2 * (size + 200) + 3e4)
        if flops <= max(product_flops, _CHEAP_FLOPS) and count < max(len(shape) - 1, 2):
            return count
    return 0


def block_term(scale: float, diagonals: list[np.ndarray], exact: Sequence[Factor]) -> Kronecker:
    """A term with its leading slots replaced by their diagonals, and merged."""
    merged = reduce(np.multiply.outer, diagonals).ravel()
    return Kronecker(scale, [DiagonalFactor(merged), *exact])


class Blocks:
    """How the `selected` cells fall into blocks that span the last `n_exact` slots."""

    def __init__(self, selected: np.ndarray, n_exact: int) -> None:
        self.split = selected.ndim - n_exact
        self.cells = np.flatnonzero(selected)
        self.shape = (math.prod(selected.shape[: self.split]), *selected.shape[self.split :])
        self.patterns = None
        if n_exact:
            self.patterns = Patterns.group(selected.reshape(self.shape), np.arange(self.shape[0]))


class BlockJacobi:
    """The inverse, on the selected cells, of a sum of terms made by `block_term`."""

    def __init__(self, blocks: Blocks, terms: list[Kronecker]) -> None:
        self._blocks, self._inverse = blocks, None
        if blocks.patterns is not None:
            self._inverse = ObservedSide(terms, blocks.patterns)
        else:
            self._diagonal = sum(t.scale * t.factors[0].diagonal()[blocks.cells] for t in terms)

    def __call__(self, vectors: np.ndarray, out: np.ndarray) -> None:
        if self._inverse is None:
            elementwise.apply(np.divide, vectors, self._diagonal, out=out)
            return
        spread = compute.expand(
            vectors, self._blocks.cells, np.empty((len(vectors), *self._blocks.shape))
        )
        compute.compress(self._inverse.solve(spread), self._blocks.cells, out)

    def logdet(self) -> float:
        """The log-determinant of the blocks. Call it after a solve."""
        if self._inverse is None:
            return float(np.log(self._diagonal).sum())
        return float(self._inverse.logdets().sum())
