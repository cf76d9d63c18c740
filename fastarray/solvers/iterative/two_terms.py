"""The matrix-free solver for any two terms: the missing side in their joint eigenbasis.

That side serves however many cells are missing. A strong signal gives V_OO a few huge eigenvalues,
which slow its solves, but gives P_MM small ones only where a whole fibre is missing.
"""

import math
from functools import cached_property

import numpy as np

from fastarray import compute
from fastarray.compute import elementwise
from fastarray.factors import Kronecker, TermGradient
from fastarray.factors.base import scaled
from fastarray.solvers.base import Cost, Inverse, Solver
from fastarray.solvers.iterative.budget import Budget
from fastarray.solvers.iterative.fibres import FibreJacobi, Gaps
from fastarray.solvers.iterative.inverse import ByMissing
from fastarray.solvers.iterative.preconditioner import Blocks
from fastarray.solvers.iterative.probes import Probes
from fastarray.solvers.iterative.solver import IterativeSolver
from fastarray.solvers.joint_basis import JointBasis
from fastarray.solvers.pencil import basis_flops

_USUAL_EVALUATIONS = 40  # in a fit, however many parameters it has
_CALL_FLOPS = 1e8  # the interpreter's time for one evaluation
_BASIS_ARRAYS, _MATRICES = 8, 8  # held beside those of any iterative solver, and for each slot


class ByJointBasis(ByMissing):
    """A probe splits into what conditioning predicts and what it leaves, and both give the traces.

    The first does so best along directions that the data hardly show, and the second along those
    that they fix. In the joint eigenbasis each direction gets its own blend.
    """

    def __init__(
        self,
        blocks: Blocks,
        preconditioner: FibreJacobi,
        probes: Probes,
        budget: Budget,
        basis: JointBasis,
    ) -> None:
        self.basis, self._own_preconditioner = basis, preconditioner
        # Rounding is made in the basis, where only the root of the inflation magnifies it.
        super().__init__(blocks, probes, budget, basis.terms, math.sqrt(basis.inflation), basis)

    def _prepare(self, blocks: Blocks, inflation: float) -> FibreJacobi:
        return self._own_preconditioner

    def gradient(
        self, x: np.ndarray, alpha: np.ndarray, wanted: list[set[int]]
    ) -> list[TermGradient]:
        probes, basis, dtype = self._probes, self.basis, self.precision.search
        kept = basis.thinned(1 - len(self._cells) / probes.observed.size)[1].astype(dtype)
        # The weight of the second estimate: each counts by the inverse of its variance.
        weights = np.square(kept) / (np.square(kept) + np.square(1 - kept))
        total = basis.gradient_of(basis.dual(x), wanted, weights * basis.precisions)
        solutions, is_warm = self._start("probes", probes.count, dtype)
        for rows in probes.batches(probes.count):
            noise = probes.signs(rows)
            draws = self._draws(noise, np.empty(noise[0].shape, dtype))
            left, predicted, plain = duals = np.empty((3, *draws.shape), dtype)
            self._solve_rows(draws, solutions[rows], left, is_warm)
            basis.dual(compute.expand(solutions[rows], self._cells, left), left)
            elementwise.apply(np.subtract, basis.dual(draws, draws), left, out=plain)
            scaled(left, roots := np.sqrt(weights), left)
            scaled(plain, roots, predicted)
            signs = np.repeat([1.0, 1.0, -1.0], len(draws)) / probes.count
            more = basis.gradient_of(duals.reshape(-1, *basis.shape), wanted, None, signs)
            total = [a.plus(b) for a, b in zip(total, more, strict=True)]
        return total


class TwoTermIteration(IterativeSolver):
    """`product_flops` is the cost, per cell, of one rotation."""

    _has_basis = True

    def __init__(
        self, observed: np.ndarray, product_flops: float, seed: int, is_rough: bool
    ) -> None:
        super().__init__(observed, 2, None, 2 * product_flops, seed, _USUAL_EVALUATIONS, is_rough)
        self._flops, self.by_missing = self._batch_flops / self._rows, True
        matrices = _MATRICES * sum(float(size) ** 2 for size in observed.shape[1:])
        self.cost = Cost(
            flops=self.cost.flops + basis_flops(observed.shape) + _CALL_FLOPS,
            solve_flops=self.cost.solve_flops,
            n_bytes=self.cost.n_bytes + 8.0 * (_BASIS_ARRAYS * observed.size + matrices),
        )

    @cached_property
    def _missing(self) -> tuple[Blocks, Gaps]:
        blocks = Blocks(~self._observed, 0)
        return blocks, Gaps(self._observed, blocks.cells)

    def go_on_from(self, other: Solver, scale: float, guess: np.ndarray) -> None:
        if isinstance(other, TwoTermIteration) and self.needs_probes:
            self._missing = other._missing
            earlier = other._probes.solutions.items()
            self._probes.solutions = {key: own * own.dtype.type(scale) for key, own in earlier}
            cells = self._missing[0].cells
            self._probes.solutions[ByJointBasis.key("data", 1)] = -guess.reshape(1, -1)[:, cells]

    def invert(self, terms: list[Kronecker]) -> Inverse:
        basis = JointBasis(terms)
        if not self.needs_probes:
            return basis
        blocks, gaps = self._missing
        preconditioner = FibreJacobi(basis, gaps, self._flops)
        return ByJointBasis(blocks, preconditioner, self._probes, self.budget, basis)
