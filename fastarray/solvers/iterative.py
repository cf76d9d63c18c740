"""The matrix-free solver: conjugate gradients on mode products, and probes for the traces."""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property, reduce

import numpy as np

from fastarray import compute
from fastarray.compute import elementwise, threads
from fastarray.errors import NotPositiveDefinite
from fastarray.factors import DenseFactor, Factor, Kronecker
from fastarray.solvers.base import LARGEST_INFLATION, Cost, Inverse, PackedGradient, Solver
from fastarray.solvers.joint_basis import JointBasis, SharedKernel
from fastarray.solvers.krylov import Run
from fastarray.solvers.preconditioner import (
    BlockJacobi,
    Blocks,
    block_term,
    exact_slots,
    inverse_of,
)
from fastarray.solvers.probing import IterativeInverse
from fastarray.solvers.sides import MissingSide, quadratic_gradient

_BATCH_CELLS = 2**21
# The probes' error in the estimates, in standard errors; small problems get more probes.
_PROBE_ERROR = 0.42
_AMPLE_PROBES, _MOST_PROBES = 64, 256
_AMPLE_CELLS = 1e5  # observed cells times probes
_SPARE_FLOPS = 1e9
_USUAL_EVALUATIONS = 25
_TYPICAL_PRODUCTS = 12
_MEAN_ERROR = 1e-5  # squared, in conditional standard deviations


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

    `product_flops` is the cost, per cell, of multiplying by V. The more `evaluations` are to
    come, the fewer probes each can spare beyond those that accuracy needs.
    """

    name = "iterative"

    def __init__(
        self,
        observed: np.ndarray,
        n_terms: int,
        shared: SharedKernel | None,
        product_flops: float,
        seed: int,
        evaluations: float = 1.0,
    ) -> None:
        self.observed, self.n_terms, self._shared, self.seed = observed, n_terms, shared, seed
        seen = np.count_nonzero(observed) / observed.size
        self.by_missing = (n_terms == 1 or shared is not None) and seen >= 0.45
        self._is_exact = self.by_missing and seen == 1
        share = 1 - seen if self.by_missing else seen
        flops = observed.size * (product_flops + 5 * threads.STREAM_FLOPS)
        self.spare_solves = int(_SPARE_FLOPS / flops)
        # The mean square error of a few estimates can be well above its expectation.
        most_parameters = n_terms * sum(m * (m + 1) / 2 for m in observed.shape[1:])
        noise = min(1.0, share / seen) ** 2 * (1 + 2 * math.sqrt(2 / most_parameters))
        # With few observations, even a small share of a standard error moves the imputations.
        ample = np.clip(_AMPLE_CELLS / (seen * observed.size), _AMPLE_PROBES, _MOST_PROBES)
        spare = self.spare_solves * min(1.0, _USUAL_EVALUATIONS / evaluations)
        self.n_probes = max(1, round(noise / _PROBE_ERROR**2), int(min(spare, ample)))
        self.batch = max(1, _BATCH_CELLS // observed.size)
        self._n_exact = exact_slots(observed.shape, share, flops * min(self.batch, self.n_probes))
        rows = min(self.batch, self.n_probes)
        arrays = 1 + 2 * rows + share * (3 + self.n_probes + 3 * rows) + n_terms * self.n_probes / 8
        self.cost = Cost(
            flops=_TYPICAL_PRODUCTS * (1 + self.n_probes) * flops,
            solve_flops=4 * _TYPICAL_PRODUCTS * flops,
            n_bytes=8.0 * observed.size * (arrays - 1),
        )

    @cached_property
    def blocks(self) -> Blocks:
        """The cells of the chosen side."""
        return Blocks(self.observed != self.by_missing, self._n_exact)

    @cached_property
    def signs(self) -> np.ndarray:
        """The white noise of the probes, (draws per probe, probes, …)."""
        shape = (self.n_terms, self.n_probes, *self.observed.shape)
        size = math.prod(shape)
        random = np.frombuffer(np.random.default_rng(self.seed).bytes(size // 8 + 1), np.uint8)
        signs = np.unpackbits(random, count=size).view(np.int8)
        signs *= 2
        signs -= 1
        return signs.reshape(shape)

    def batches(self, count: int) -> Iterator[slice]:
        """Rows that are solved together."""
        size = math.ceil(count / math.ceil(count / self.batch)) if count else 1
        return (slice(start, min(start + size, count)) for start in range(0, count, size))

    def invert(self, terms: list[Kronecker]) -> Inverse:
        basis = None if self._shared is None else JointBasis(terms, self._shared)
        if self._is_exact:
            return basis or MissingSide(terms[0], None)
        inflation = basis.inflation if basis else _inflation(terms)
        # Where V is near singular, so is P_MM, though V_OO need not be. There is no way back,
        # since each side has its own probes' error.
        if self.by_missing and inflation > LARGEST_INFLATION:
            self.by_missing = False
            vars(self).pop("blocks", None)
        return (_ByMissing if self.by_missing else _ByObserved)(self, terms, basis, inflation)


class _ByMissing(IterativeInverse):
    """Solves with P_MM. The solution is what must be taken from the missing cells of x."""

    def __init__(
        self,
        solver: IterativeSolver,
        terms: list[Kronecker],
        basis: JointBasis | None,
        inflation: float,
    ) -> None:
        super().__init__(solver, terms, basis, inflation)
        # Conditional means multiply what is left of the residual by V, which magnifies it.
        self._relative = min(self._relative, _MEAN_ERROR / inflation**3)
        split, term = solver.blocks.split, terms[0]
        if basis is None:
            self._complete: Inverse = MissingSide(term, None)
            diagonals = [factor.inverse_diagonal() for factor in term.factors[:split]]
            block = block_term(
                1 / term.scale, diagonals, list(map(inverse_of, term.factors[split:]))
            )
        else:
            self._complete = basis
            average: Factor = DenseFactor(basis.mean_precision())
            ones = [np.ones(size) for size in self._shape[:2]]
            exact = split == len(ones)
            block = block_term(
                1.0, ones if exact else [*ones, average.diagonal()], [average][:exact]
            )
        self._precondition = BlockJacobi(solver.blocks, [block])

    def _product(self, x: np.ndarray, out: np.ndarray) -> np.ndarray:
        return self._complete.solve(x, out)

    def _condition(
        self,
        x: np.ndarray,
        solution: np.ndarray,
        work: np.ndarray,
        absolute: float,
        relative: float,
    ) -> Run:
        residual = np.negative(solution)
        if work is not x:
            elementwise.apply(np.positive, x, out=work)
        compute.expand(residual, self._cells, work, clear=False)
        compute.compress(self._product(work, work), self._cells, residual)
        return self._iterate(solution, residual, work, absolute, relative)

    def solve(self, x: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        out, solutions = np.empty(x.shape) if out is None else out, self._warm("data", len(x))
        elementwise.apply(np.multiply, x, self._solver.observed, out=x)
        for rows in self._solver.batches(len(x)):
            self._condition(x[rows], solutions[rows], out[rows], *self._accuracy())
            compute.expand(np.negative(solutions[rows]), self._cells, x[rows], clear=False)
        return self._product(x, out)

    def logdets(self) -> np.ndarray:
        return np.array([self._complete.logdets().sum() + self._logdet[0]])

    def gradient(
        self, x: np.ndarray, alpha: np.ndarray, wanted: list[set[int]]
    ) -> list[PackedGradient]:
        total, nothing = (
            self._complete.gradient(x, alpha, wanted),
            self._complete.gradient(x[:0], alpha[:0], wanted),
        )
        for probes in self._probes():
            more = self._complete.gradient(probes, self._complete.solve(probes), wanted)
            total = [a.plus(b).plus(c, -1.0) for a, b, c in zip(total, more, nothing, strict=True)]
        return total

    def least_variances(self) -> np.ndarray | None:
        if self._basis is not None:
            return 1 / self._basis.precision_diagonal()
        diagonals = [factor.inverse_diagonal() for factor in self._terms[0].factors]
        return self._terms[0].scale / reduce(np.multiply.outer, diagonals)


class _ByObserved(IterativeInverse):
    """Solves with V_OO. The solution is α on the observed cells."""

    def __init__(
        self,
        solver: IterativeSolver,
        terms: list[Kronecker],
        basis: JointBasis | None,
        inflation: float,
    ) -> None:
        super().__init__(solver, terms, basis, inflation)
        split = solver.blocks.split
        blocks = [
            block_term(t.scale, [f.diagonal() for f in t.factors[:split]], t.factors[split:])
            for t in self._terms
        ]
        self._precondition = BlockJacobi(solver.blocks, blocks)

    def _product(self, x: np.ndarray, out: np.ndarray) -> np.ndarray:
        others = [term.multiply(x) for term in self._terms[1:]]
        self._terms[0].multiply(x, out)
        for other in others:
            elementwise.apply(np.add, out, other, out=out)
        return out

    def _condition(
        self,
        x: np.ndarray,
        solution: np.ndarray,
        work: np.ndarray,
        absolute: float,
        relative: float,
    ) -> Run:
        residual = compute.compress(x, self._cells, np.empty(solution.shape))
        if solution.any():
            self._product(compute.expand(solution, self._cells, work), work)
            compute.combine(
                residual, 1.0, compute.compress(work, self._cells, np.empty(solution.shape)), -1.0
            )
        return self._iterate(solution, residual, work, absolute, relative)

    def solve(self, x: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        out, solutions = np.empty(x.shape) if out is None else out, self._warm("data", len(x))
        for rows in self._solver.batches(len(x)):
            self._condition(x[rows], solutions[rows], out[rows], *self._accuracy())
            compute.expand(solutions[rows], self._cells, out[rows])
        return out

    def logdets(self) -> np.ndarray:
        return np.array([self._logdet[0]])

    def gradient(
        self, x: np.ndarray, alpha: np.ndarray, wanted: list[set[int]]
    ) -> list[PackedGradient]:
        total = quadratic_gradient(self._terms, alpha, alpha, wanted)
        for probes in self._probes():
            more = quadratic_gradient(self._terms, probes, probes, wanted)
            total = [a.plus(b, -1.0) for a, b in zip(total, more, strict=True)]
        return total
