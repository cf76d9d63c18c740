"""What the matrix-free solver costs, and which side it solves on."""

import math
from contextlib import suppress
from functools import cached_property

import numpy as np

from fastarray.compute import threads
from fastarray.errors import NotPositiveDefinite
from fastarray.factors import Kronecker
from fastarray.solvers.base import LARGEST_INFLATION, Cost, Inverse, Solver
from fastarray.solvers.exact.sides import MissingSide
from fastarray.solvers.iterative.budget import Budget
from fastarray.solvers.iterative.inverse import ByMissing, ByObserved
from fastarray.solvers.iterative.preconditioner import Blocks, exact_slots
from fastarray.solvers.iterative.probes import Probes
from fastarray.solvers.joint_basis import JointBasis, SharedKernel

# The missing side is taken down to this share of observed cells. It lies just below a half because
# that side's probes estimate only a correction to exact traces.
_LEAST_SEEN = 0.45
_TYPICAL_PRODUCTS = 12  # in a warm solve; a cold and tight one takes about four times as many


def _inflation(terms: list[Kronecker]) -> float:
    """A bound for a sum: each term alone leaves a cell some variance given all the others."""
    total = left = 0.0
    for term in terms:
        variance = term.scale * math.prod(f.diagonal().mean() for f in term.factors)
        total += variance
        with suppress(NotPositiveDefinite):
            left += variance / term.inflation()
    return total / left if left > 0 else math.inf


class IterativeSolver(Solver):
    """For any sum of terms. One term, or two with a `shared` kernel, may use the missing side.

    `product_flops` is the cost, per cell, of multiplying by V.
    """

    name = "iterative"

    def __init__(
        self,
        observed: np.ndarray,
        n_terms: int,
        shared: SharedKernel | None,
        product_flops: float,
        seed: int,
        evaluations: float,
    ) -> None:
        self._observed, self._shared = observed, shared
        seen = np.count_nonzero(observed) / observed.size
        self.by_missing = (n_terms == 1 or shared is not None) and seen >= _LEAST_SEEN
        self.needs_probes = not (self.by_missing and seen == 1)
        solved = 1 - seen if self.by_missing else seen
        flops = observed.size * (product_flops + 5 * threads.STREAM_FLOPS)
        self._probes = Probes(observed, n_terms, solved, flops, evaluations, seed)
        count, rows = self._probes.count, min(self._probes.batch, self._probes.count)
        self.budget = Budget(flops * (1 + count))
        self._batch_flops = flops * rows
        entries = exact_slots(observed != self.by_missing, self._batch_flops)[1]
        arrays = 2 * rows + solved * (3 + count + 3 * rows) + n_terms * count / 8
        self.cost = Cost(
            flops=_TYPICAL_PRODUCTS * (1 + count) * flops,
            solve_flops=4 * _TYPICAL_PRODUCTS * flops,
            n_bytes=8.0 * (observed.size * arrays + entries),
        )

    @cached_property
    def _blocks(self) -> Blocks:
        selected = self._observed != self.by_missing
        return Blocks(selected, exact_slots(selected, self._batch_flops)[0])

    def allow_error(self, error: float) -> None:
        self.budget.error = error
        if not error:
            self._probes.forget()

    def invert(self, terms: list[Kronecker]) -> Inverse:
        basis = None if self._shared is None else JointBasis(terms, self._shared)
        if not self.needs_probes:
            return basis or MissingSide(terms[0], None)
        inflation = basis.inflation if basis else _inflation(terms)
        # Where V is near singular, so is P_MM, though V_OO need not be. There is no way back,
        # since each side has its own probes' error.
        if self.by_missing and inflation > LARGEST_INFLATION:
            self.by_missing = False
            self._probes.solutions.clear()
            vars(self).pop("_blocks", None)
        if self.by_missing:
            return ByMissing(self._blocks, self._probes, self.budget, terms, inflation, basis)
        return ByObserved(self._blocks, self._probes, self.budget, terms, inflation)
