"""W by conjugate gradients, through the missing cells or through the observed ones.

A probe is a draw u from N(0, V) that is conditioned like the data. On the missing side, what
conditioning leaves of it has covariance ``P_MM⁻¹``; on the observed side, W u has covariance W.
Either gives the traces that the gradient needs.
"""

import math
from abc import abstractmethod
from collections.abc import Iterator
from functools import cached_property, reduce

import numpy as np

from fastarray import compute
from fastarray.compute import elementwise
from fastarray.factors import DenseFactor, Kronecker, TermGradient
from fastarray.solvers.base import LARGEST_INFLATION, Inverse
from fastarray.solvers.exact.sides import MissingSide, quadratic_gradient
from fastarray.solvers.iterative.krylov import Run, Tolerance, conjugate_gradients
from fastarray.solvers.iterative.preconditioner import BlockJacobi, Blocks, block_term
from fastarray.solvers.iterative.probes import Probes
from fastarray.solvers.joint_basis import JointBasis

# Shares of its squared error that a solve may leave:
_TIGHT = 1e-11  # for results that are reported
_FIRST = 1e-3  # at the start of a fit, where a rough direction serves
_QUADRATURE = 1e-5  # for the determinant, whose probes leave a larger error anyway
_MEAN_ERROR = 1e-5  # allowed in a conditional mean: squared, in conditional standard deviations
_WORST_CONDITION = 1e10  # allowing for more would ask for residuals below rounding


class IterativeInverse(Inverse):
    """Solves are tight and start from zero, unless `Solver.allow_error` says otherwise.

    `inflation` is the typical ratio of a cell's variance to its variance given all the others.
    """

    _precondition: BlockJacobi

    def __init__(
        self, blocks: Blocks, probes: Probes, terms: list[Kronecker], inflation: float
    ) -> None:
        self._cells, self._probes, self._terms = blocks.cells, probes, terms
        self._relative = _TIGHT
        # Where V is well conditioned, the course of the residuals is a good guide by itself.
        self._condition = min(inflation * min(1.0, inflation / LARGEST_INFLATION), _WORST_CONDITION)

    @abstractmethod
    def _product(self, x: np.ndarray, out: np.ndarray) -> np.ndarray:
        """The matrix whose selected cells are solved with, times whole arrays."""

    @abstractmethod
    def _residual(self, x: np.ndarray, solution: np.ndarray, work: np.ndarray) -> np.ndarray:
        """What `solution` leaves of the equations for the arrays `x`; `work` may be `x`."""

    @property
    def _tolerance(self) -> Tolerance:
        if (error := self._probes.error) == 0:
            return Tolerance(0.0, self._relative)
        return Tolerance(error, _TIGHT) if error < math.inf else Tolerance(0.0, _FIRST)

    def _multiply(self, vectors: np.ndarray, out: np.ndarray, work: np.ndarray) -> np.ndarray:
        compute.expand(vectors, self._cells, work)
        return compute.compress(self._product(work, work), self._cells, out)

    def _improve(
        self, x: np.ndarray, solution: np.ndarray, work: np.ndarray, tolerance: Tolerance
    ) -> Run:
        return conjugate_gradients(
            lambda vectors, out: self._multiply(vectors, out, work),
            self._precondition,
            solution,
            self._residual(x, solution, work),
            tolerance,
            self._condition,
        )

    def _start(self, kind: str, count: int) -> np.ndarray:
        """Solutions to improve in place: the last ones of this kind, or zeros."""
        kept, key = self._probes.solutions if self._probes.error else {}, (kind, count)
        if key not in kept or not np.isfinite(kept[key][:, 0]).all():
            kept[key] = np.zeros((count, len(self._cells)))
        return kept[key]

    def _solutions(self, x: np.ndarray, work: np.ndarray) -> np.ndarray:
        solutions = self._start("data", len(x))
        for rows in self._probes.batches(len(x)):
            self._improve(x[rows], solutions[rows], work[rows], self._tolerance)
        return solutions

    def _draws(self, noise: np.ndarray) -> np.ndarray:
        """Draws from N(0, V), from white noise with a stack for each term."""
        total = self._terms[0].colour(elementwise.copy(noise[0]))
        for term, own in zip(self._terms[1:], noise[1:], strict=True):
            elementwise.apply(np.add, total, term.colour(elementwise.copy(own)), out=total)
        return total

    def _conditioned_probes(self) -> Iterator[np.ndarray]:
        """Batches of them, over the root of their number."""
        count = self._probes.count
        solutions = self._start("probes", count)
        for rows in self._probes.batches(count):
            draws = self._draws(self._probes.signs[:, rows])
            self._improve(draws, solutions[rows], draws, self._tolerance)
            compute.expand(solutions[rows], self._cells, draws)
            yield elementwise.apply(np.multiply, draws, count**-0.5, out=draws)

    def roughly_solve(self, x: np.ndarray, relative: float) -> np.ndarray:
        """`solve`, leaving this share of the squared error."""
        usual, self._relative = self._relative, max(relative, self._relative)
        try:
            return self.solve(x)
        finally:
            self._relative = usual

    @cached_property
    def _logdet(self) -> tuple[float, float]:
        """Stochastic Lanczos quadrature, with its standard error.

        For the preconditioner M of the n × n matrix A that is solved with,
        ``log|A| = log|M| + n · mean(log λ)`` over the eigenvalues λ of M⁻¹A.
        """
        probes, size, rules = self._probes, len(self._cells), []
        count, rng = probes.logdet_count, np.random.default_rng([probes.seed, 1])
        # The solves' error stays a hundredth of the probes'.
        tolerance = Tolerance(0.0, min(_QUADRATURE, 1e-2 / math.sqrt(size * count)))
        for rows in probes.batches(count):
            shape = (probes.n_terms, rows.stop - rows.start, *probes.observed.shape)
            draws = self._draws(rng.standard_normal(shape))
            run = self._improve(draws, np.zeros((len(draws), size)), draws, tolerance)
            rules.append(run.quadrature())
        nodes, weights = map(np.concatenate, zip(*rules, strict=True))
        if not nodes.min() > 0:
            return math.nan, math.nan
        mean = np.average(np.log(nodes), weights=weights)
        variance = np.average((np.log(nodes) - mean) ** 2, weights=weights)
        # Even a perfect preconditioner leaves what the solves do.
        error = math.hypot(math.sqrt(2 * size * variance / count), size * _TIGHT)
        return self._precondition.logdet() + size * mean, error

    def logdets(self) -> np.ndarray:
        return np.array([self._logdet[0]])

    def logdet_error(self) -> float:
        return self._logdet[1]


class ByMissing(IterativeInverse):
    """Solves ``P_MM z = (P x)_M``. Taking z from the missing cells of x makes ``P x = W x``."""

    def __init__(
        self,
        blocks: Blocks,
        probes: Probes,
        terms: list[Kronecker],
        inflation: float,
        basis: JointBasis | None,
    ) -> None:
        super().__init__(blocks, probes, terms, inflation)
        # Conditional means multiply what is left of the residual by V, which magnifies it.
        self._relative = min(_TIGHT, _MEAN_ERROR / inflation**3)
        self._basis, split, term = basis, blocks.split, terms[0]
        self.complete = basis or MissingSide(term, None)
        if basis is None:
            diagonals = [factor.inverse_diagonal() for factor in term.factors[:split]]
            exact = [DenseFactor(f.inverse_block(np.arange(f.size))) for f in term.factors[split:]]
            block = block_term(1 / term.scale, diagonals, exact)
        else:
            average = DenseFactor(basis.mean_precision())
            diagonals = [*map(np.ones, term.shape[:2]), average.diagonal()]
            block = block_term(1.0, diagonals[:split], [average] if split == 2 else [])
        self._precondition = BlockJacobi(blocks, [block])

    def _product(self, x: np.ndarray, out: np.ndarray) -> np.ndarray:
        return self.complete.solve(x, out)

    def _residual(self, x: np.ndarray, solution: np.ndarray, work: np.ndarray) -> np.ndarray:
        residual = np.negative(solution)
        if work is not x:
            elementwise.apply(np.positive, x, out=work)
        compute.expand(residual, self._cells, work, clear=False)
        return compute.compress(self._product(work, work), self._cells, residual)

    def solve(self, x: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        out = np.empty(x.shape) if out is None else out
        elementwise.apply(np.multiply, x, self._probes.observed, out=x)
        compute.expand(np.negative(self._solutions(x, out)), self._cells, x, clear=False)
        return self._product(x, out)

    def logdets(self) -> np.ndarray:
        return super().logdets() + self.complete.logdets().sum()

    def gradient(
        self, x: np.ndarray, alpha: np.ndarray, wanted: list[set[int]]
    ) -> list[TermGradient]:
        total = self.complete.gradient(x, alpha, wanted)
        of_logdet = self.complete.gradient(x[:0], alpha[:0], wanted)
        for probes in self._conditioned_probes():
            more = self.complete.gradient(probes, self.complete.solve(probes), wanted)
            total = [a.plus(b).plus(c, -1) for a, b, c in zip(total, more, of_logdet, strict=True)]
        return total

    def least_variances(self) -> np.ndarray:
        """Each cell's variance given all the others, ``1 / diag(P)``."""
        if self._basis is not None:
            return 1 / self._basis.precision_diagonal()
        diagonals = [factor.inverse_diagonal() for factor in self._terms[0].factors]
        return self._terms[0].scale / reduce(np.multiply.outer, diagonals)


class ByObserved(IterativeInverse):
    """Solves ``V_OO α = x_O``."""

    def __init__(
        self, blocks: Blocks, probes: Probes, terms: list[Kronecker], inflation: float
    ) -> None:
        super().__init__(blocks, probes, terms, inflation)
        split = blocks.split
        own = [
            block_term(t.scale, [f.diagonal() for f in t.factors[:split]], t.factors[split:])
            for t in terms
        ]
        self._precondition = BlockJacobi(blocks, own)

    def _product(self, x: np.ndarray, out: np.ndarray) -> np.ndarray:
        others = [term.multiply(x) for term in self._terms[1:]]
        self._terms[0].multiply(x, out)
        for other in others:
            elementwise.apply(np.add, out, other, out=out)
        return out

    def _residual(self, x: np.ndarray, solution: np.ndarray, work: np.ndarray) -> np.ndarray:
        residual = compute.compress(x, self._cells, np.empty(solution.shape))
        if solution.any():
            compute.combine(
                residual, 1, self._multiply(solution, np.empty(solution.shape), work), -1
            )
        return residual

    def solve(self, x: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        out = np.empty(x.shape) if out is None else out
        return compute.expand(self._solutions(x, out), self._cells, out)

    def gradient(
        self, x: np.ndarray, alpha: np.ndarray, wanted: list[set[int]]
    ) -> list[TermGradient]:
        total = quadratic_gradient(self._terms, alpha, wanted)
        for probes in self._conditioned_probes():
            more = quadratic_gradient(self._terms, probes, wanted)
            total = [a.plus(b, -1) for a, b in zip(total, more, strict=True)]
        return total
