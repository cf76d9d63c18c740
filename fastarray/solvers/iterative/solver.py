"""What the matrix-free solver costs, and which side it solves on."""

import math
from contextlib import suppress

import numpy as np

from fastarray.compute import machine, threads
from fastarray.errors import NotPositiveDefinite
from fastarray.factors import Kronecker
from fastarray.solvers.base import LARGEST_INFLATION, Cost, Inverse, Solver
from fastarray.solvers.exact.sides import MissingSide
from fastarray.solvers.iterative.budget import Budget, RoughBudget
from fastarray.solvers.iterative.inverse import ByMissing, ByObserved, IterativeInverse
from fastarray.solvers.iterative.preconditioner import Blocks, exact_slots
from fastarray.solvers.iterative.probes import Probes
from fastarray.solvers.shared_kernel import KernelBasis, SharedKernel

# The two sides are tried once the inflation is this large, and again whenever it has grown by this
# factor. Below it, solves take so few steps that a trial would cost more than it could save.
_FIRST_TRIAL, _TRIAL_GROWTH = 10.0, 3.0
_TRIAL_STEPS = 60  # where both sides need more, neither is much of a remedy
_WORTH_CHANGING = 0.75  # of the cost; a change loses the solutions, and a trial is only a sample
_TRIAL_ARRAYS = 5  # the memory that a trial may need, beside that of the side in use
_ROUGH_FLOPS, _ROUGH_PROBES = 5e7, 8  # products that cost less are hidden by the interpreter
_ROUGH_ERROR = 1e-3  # in x'Wx, for each observed cell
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

    It starts on the side with fewer cells, and changes where the other proves cheaper. Both give
    the same gradient from the same probes.

    `product_flops` is the cost, per cell, of multiplying by V. A solver that `is_rough` has few
    probes, and gives the solves of a search few steps.
    """

    name = "iterative"
    _has_basis = False  # whether a subclass finds P for any two terms

    def __init__(
        self,
        observed: np.ndarray,
        n_terms: int,
        shared: SharedKernel | None,
        product_flops: float,
        seed: int,
        evaluations: float,
        is_rough: bool = False,
    ) -> None:
        self._observed, self._shared = observed, shared
        seen = np.count_nonzero(observed) / observed.size
        self._product_flops, self._next_trial = product_flops, _FIRST_TRIAL
        self._has_choice = n_terms == 1 or shared is not None or self._has_basis
        self.needs_probes = not (self._has_choice and seen == 1)
        flops = observed.size * (product_flops + 5 * threads.STREAM_FLOPS)
        self._probes = Probes(observed, n_terms, self._has_choice, flops, evaluations, seed)
        if is_rough:
            self._probes.count = int(np.clip(_ROUGH_FLOPS / flops, 1, _ROUGH_PROBES))
        self.by_missing = self._probes.uses_leftovers
        solved = 1 - seen if self.by_missing else seen
        count, rows = self._probes.count, min(self._probes.batch, self._probes.count)
        self._blocks: dict[bool, Blocks] = {}
        self.budget = RoughBudget() if is_rough else Budget(flops * (1 + count))
        self._rows, self._batch_flops = rows, flops * rows
        self._rough_error = _ROUGH_ERROR * seen * observed.size
        entries = exact_slots(observed != self.by_missing, self._batch_flops)[1]
        arrays = 2 * rows + solved * (3 + count + 3 * rows) + n_terms * count / 8
        self.cost = Cost(
            flops=_TYPICAL_PRODUCTS * (1 + count) * flops,
            solve_flops=4 * _TYPICAL_PRODUCTS * flops,
            n_bytes=8.0 * (observed.size * arrays + entries),
        )

    def _side(
        self, by_missing: bool, terms: list[Kronecker], inflation: float, basis: KernelBasis | None
    ) -> IterativeInverse:
        if by_missing not in self._blocks:
            selected = self._observed != by_missing
            self._blocks[by_missing] = Blocks(selected, exact_slots(selected, self._batch_flops)[0])
        kind = ByMissing if by_missing else ByObserved
        return kind(self._blocks[by_missing], self._probes, self.budget, terms, inflation, basis)

    def _step_flops(self, by_missing: bool, terms: list[Kronecker]) -> float:
        """For each cell of the array."""
        each = [f.product_flops + threads.STREAM_FLOPS for t in terms for f in t.factors[1:]]
        product = self._product_flops if by_missing and len(terms) > 1 else sum(each)
        share = len(self._blocks[by_missing].cells) / self._observed.size
        return product + (2 + 5 * share) * threads.STREAM_FLOPS

    def _cheaper_side(
        self, terms: list[Kronecker], inflation: float, basis: KernelBasis | None
    ) -> bool:
        """By the steps of a trial solve on each. Times would make a fit depend on the machine."""
        own, other = self.by_missing, not self.by_missing
        steps = self._side(own, terms, inflation, basis).steps_needed(_TRIAL_STEPS)
        rival = self._side(other, terms, inflation, basis)
        even = steps * self._step_flops(own, terms) / self._step_flops(other, terms)
        most = int(min(_WORTH_CHANGING * even, _TRIAL_STEPS))
        return other if most and rival.steps_needed(most) <= most else own

    def _take_side(self, by_missing: bool) -> None:
        if by_missing != self.by_missing:
            self._probes.solutions.clear()
        self.by_missing = by_missing
        self._blocks.pop(not by_missing, None)

    def allow_error(self, error: float) -> None:
        # Beside a strong signal, a solve that is rough in relative terms can leave a huge error.
        if error and (self.budget.is_rough or (self._has_basis and error == math.inf)):
            error = self._rough_error
        self.budget.error = error
        if not error:
            self._probes.forget()

    def settle(self, error: float) -> None:
        self.budget.error, self.budget.steps = error, self.budget.limit

    def invert(self, terms: list[Kronecker]) -> Inverse:
        basis = None if self._shared is None else KernelBasis(terms, self._shared)
        if not self.needs_probes:
            return basis or MissingSide(terms[0], None)
        inflation = basis.inflation if basis else _inflation(terms)
        # Where V is near singular, P has lost its digits, though V_OO need not be singular. There
        # is no way back, since each part of the probes has its own error.
        if inflation > LARGEST_INFLATION:
            self._has_choice = self._probes.uses_leftovers = False
            self._take_side(False)
        elif self._has_choice and inflation > self._next_trial:
            self._next_trial = _TRIAL_GROWTH * inflation
            if machine.fits_in_memory(8.0 * _TRIAL_ARRAYS * self._observed.size):
                self._take_side(self._cheaper_side(terms, inflation, basis))
        return self._side(self.by_missing, terms, inflation, basis)
