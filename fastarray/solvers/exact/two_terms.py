"""The exact solver for any two terms: the missing side in their joint eigenbasis.

``P_MM`` takes one product for each missing cell. The columns of a root of its inverse then serve
as probes that make no error.
"""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import linalg

from fastarray.compute import threads
from fastarray.compute.patterns import Patterns
from fastarray.errors import NotPositiveDefinite
from fastarray.factors import Kronecker, TermGradient
from fastarray.solvers.base import Cost, Inverse
from fastarray.solvers.exact.direct import MissingSideSolver, PatternCounts
from fastarray.solvers.joint_basis import JointBasis
from fastarray.solvers.pencil import basis_flops

_CALL_FLOPS = 4e7  # the interpreter's time for one pattern, or for the bases
_BATCH_CELLS = 2**20  # multiplied together: more spare the interpreter, but leave the cache
_PRODUCTS = 6  # for each missing cell: two for P_MM, one for a dual, and its weighted scatters


class TwoTermSolver(MissingSideSolver):
    """`product_flops` is the cost, per cell, of one rotation."""

    def __init__(self, observed: np.ndarray, counts: PatternCounts, product_flops: float) -> None:
        super().__init__(observed, counts, 2)
        sizes, block = counts.n_missing[counts.n_missing > 0], observed[0].size
        each = _CALL_FLOPS + sizes * (_PRODUCTS * block * product_flops + 2 * sizes**2)
        products = observed.size * (product_flops + threads.STREAM_FLOPS)
        self.cost = Cost(
            flops=_CALL_FLOPS + basis_flops(observed.shape) + each.sum() + 8 * products,
            solve_flops=4 * products + 4.0 * counts.n_blocks @ counts.n_missing**2,
            n_bytes=8.0
            * (
                2 * sizes @ sizes
                + 8 * np.square(observed.shape[1:], dtype=float).sum()
                + 4 * observed.size
                + 3 * max(block, _BATCH_CELLS)
            ),
        )

    @cached_property
    def _patterns(self) -> Patterns:
        return Patterns.group(~self._observed, self._counts.kinds)

    def invert(self, terms: list[Kronecker]) -> Inverse:
        try:
            basis = JointBasis(terms)
        except NotPositiveDefinite:
            # Two singular terms may still leave the observed cells a density.
            if (stable := self._fallback(terms, math.inf)) is None:
                raise
            return stable
        return self._fallback(terms, basis.inflation) or _TwoTermInverse(basis, self._patterns)


class _Gap:
    """The missing `cells` that some `blocks` share. ``root' root`` is their covariance."""

    def __init__(self, basis: JointBasis, blocks: np.ndarray, cells: np.ndarray) -> None:
        self.blocks, self.cells, self.basis = blocks, cells, basis.on_block(blocks[0])
        rows = [
            self.basis.solve(arrays, arrays).reshape(len(arrays), -1)[:, cells]
            for arrays in self.spread(np.eye(len(cells)))
        ]
        with threads.lend_to_lapack(float(len(cells)) ** 3):
            root, failed = linalg.lapack.dpotrf(np.concatenate(rows), lower=True)
            if failed:
                raise NotPositiveDefinite
            self.root = linalg.lapack.dtrtri(root, lower=True)[0]
        self.logdet = 2 * np.log(root.diagonal()).sum()

    def spread(self, rows: np.ndarray) -> Iterator[np.ndarray]:
        """Batches of single blocks, each with one of the `rows` in its missing cells."""
        size = math.prod(self.basis.shape)
        step = max(1, _BATCH_CELLS // size)
        for own in np.split(rows, range(step, len(rows), step)):
            arrays = np.zeros((len(own), size))
            arrays[:, self.cells] = own
            yield arrays.reshape(len(own), *self.basis.shape)


class _TwoTermInverse(Inverse):
    def __init__(self, basis: JointBasis, patterns: Patterns) -> None:
        self.basis = basis
        self._gaps = [
            _Gap(basis, patterns.members(index), patterns.cells[patterns.cell_range(index)])
            for index in range(len(patterns.sizes))
        ]

    def solve(self, x: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        if self._gaps:
            out, flat = self.basis.solve(x, out), (*x.shape[:2], math.prod(x.shape[2:]))
            for gap in self._gaps:
                own = slice(None), gap.blocks[:, None], gap.cells
                x.reshape(flat)[own] -= out.reshape(flat)[own] @ gap.root.T @ gap.root
        return self.basis.solve(x, out)

    def logdets(self) -> np.ndarray:
        logdets = self.basis.logdets()
        for gap in self._gaps:
            logdets[gap.blocks] += gap.logdet
        return logdets

    def gradient(
        self, x: np.ndarray, alpha: np.ndarray, wanted: list[set[int]]
    ) -> list[TermGradient]:
        total = self.basis.gradient(x, alpha, wanted)
        for gap in self._gaps:
            for probes in gap.spread(gap.root):
                more = gap.basis.gradient_of(gap.basis.dual(probes, probes), wanted)
                for result, own in zip(total, more, strict=True):
                    result.log_scale += len(gap.blocks) * own.log_scale
                    for slot, gamma in own.factors.items():
                        if slot:
                            result.factors[slot] += len(gap.blocks) * gamma
                        else:
                            result.factors[0][gap.blocks] += gamma
        return total

    def missing_variances(self) -> np.ndarray | None:
        shape = self.basis.shape
        variances = np.zeros((shape[0], math.prod(shape[1:])))
        for gap in self._gaps:
            variances[np.ix_(gap.blocks, gap.cells)] = np.square(gap.root).sum(axis=0)
        return variances.reshape(shape)
