"""W by conjugate gradients, through the missing cells or through the observed ones.

A probe is a draw u from N(0, V) that is conditioned like the data, and so falls into two parts.
What conditioning leaves of it has covariance ``P_MM⁻¹``, and what it predicts, V W u, has V W V.
Either part gives the traces that the gradient needs, and either side gives both parts.
"""

import math
from abc import abstractmethod
from collections.abc import Iterator
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np

from fastarray import compute
from fastarray.compute import elementwise
from fastarray.errors import NotPositiveDefinite
from fastarray.factors import DenseFactor, Kronecker, TermGradient
from fastarray.factors.base import empty_like, scaled
from fastarray.solvers.base import LARGEST_INFLATION, Inverse
from fastarray.solvers.exact.sides import MissingSide, quadratic_gradient
from fastarray.solvers.iterative.budget import Budget
from fastarray.solvers.iterative.krylov import Run, Tolerance, conjugate_gradients
from fastarray.solvers.iterative.precision import Precision
from fastarray.solvers.iterative.preconditioner import (
    BlockJacobi,
    Blocks,
    Preconditioner,
    block_term,
)
from fastarray.solvers.iterative.probes import Probes
from fastarray.solvers.joint_basis import JointBasis
from fastarray.solvers.shared_kernel import KernelBasis

# Shares of its squared error that a solve may leave:
_TIGHT = 1e-11  # for results that are reported
_FIRST = 1e-3  # at the start of a fit, where a rough direction serves
_TRIAL = 1e-4  # in a trial of the two sides: past the first steps, which are quick on both
_QUADRATURE = 1e-5  # for the determinant, whose probes leave a larger error anyway
_MEAN_ERROR = 1e-5  # allowed in a conditional mean: squared, in conditional standard deviations
_WORST_CONDITION = 1e10  # allowing for more would ask for residuals below rounding
_UNCHECKED = 1e4  # a solve that may leave this many times its rounding needs no refinement
_REFINEMENT = 1e-2  # of a residual's size: a run in single precision that leaves more has failed
_SINGLE_STEPS = 500  # so has one that needs more, since rounding then delays it badly


def _plus(a: list[TermGradient], b: list[TermGradient], weight: float = 1.0) -> list[TermGradient]:
    return [own.plus(other, weight) for own, other in zip(a, b, strict=True)]


def _room_for(dtype: Any, work: np.ndarray) -> np.ndarray:
    """An array like `work` in another precision, in the same memory if there is room."""
    if work.itemsize < np.dtype(dtype).itemsize:
        return np.empty(work.shape, dtype)
    return work.reshape(-1).view(dtype)[: work.size].reshape(work.shape)


class IterativeInverse(Inverse):
    """Solves are tight and start from zero, unless `Solver.allow_error` says otherwise.

    `inflation` is the typical ratio of a cell's variance to its variance given all the others.
    `basis` gives P for two terms. For one there is `MissingSide`, and for other sums no P.
    """

    may_overwrite = False  # whether `gradient` may use the memory of its `x`

    def __init__(
        self, blocks: Blocks, probes: Probes, budget: Budget, terms: list[Kronecker],
        inflation: float, basis: JointBasis | None,
    ) -> None:  # fmt: skip
        self._cells, self._probes, self._budget, self._terms = blocks.cells, probes, budget, terms
        self._relative, self.is_rough = _TIGHT, budget.is_rough
        self.precision = Precision.of(terms, inflation, probes.observed.size)
        self._is_single = self.precision.steps == np.float32
        # Only the first solve is for the same arrays as the last evaluation's first.
        self._has_solved = False
        # Where V is well conditioned, the course of the residuals is a good guide by itself.
        self._condition = min(inflation * min(1.0, inflation / LARGEST_INFLATION), _WORST_CONDITION)
        self._basis = basis
        self._precondition = self._prepare(blocks, inflation)

    @cached_property
    def complete(self) -> Inverse:
        """P, the inverse covariance of a complete array."""
        return self._basis or MissingSide(self._terms[0], None)

    @abstractmethod
    def _prepare(self, blocks: Blocks, inflation: float) -> Preconditioner:
        """The preconditioner."""

    @abstractmethod
    def _other_part(self, draws: np.ndarray, solutions: np.ndarray) -> np.ndarray:
        """The part of the probes that is not their solutions' own. Those are overwritten."""

    @abstractmethod
    def _product(self, x: np.ndarray, out: np.ndarray) -> np.ndarray:
        """The matrix whose selected cells are solved with, times whole arrays."""

    @abstractmethod
    def _residual(self, x: np.ndarray, solution: np.ndarray, work: np.ndarray) -> np.ndarray:
        """What `solution` leaves of the equations for the arrays `x`; `work` may be `x`."""

    def _multiply(self, vectors: np.ndarray, out: np.ndarray, work: np.ndarray) -> np.ndarray:
        compute.expand(vectors, self._cells, work)
        return compute.compress(self._product(work, work), self._cells, out)

    def _iterate(
        self, solution: np.ndarray, residual: np.ndarray, work: np.ndarray, tolerance: Tolerance
    ) -> Run:
        """Conjugate gradients, in the precision of the `residual`."""
        return conjugate_gradients(
            partial(self._multiply, work=_room_for(residual.dtype, work)),
            self._precondition,
            solution,
            residual,
            tolerance,
            self._condition,
        )

    def _improve(
        self, x: np.ndarray, solution: np.ndarray, work: np.ndarray, tolerance: Tolerance
    ) -> Run:
        """One run, in single precision unless that has failed."""
        residual = self._residual(x, solution, work)
        if self._is_single:
            residual = residual.astype(np.float32, copy=False)
            try:
                return self._iterate(solution, residual, work, tolerance)
            except NotPositiveDefinite:
                self._is_single = False
        return self._iterate(solution, residual.astype(float, copy=False), work, tolerance)

    def _refine(self, x: np.ndarray, solution: np.ndarray, work: np.ndarray) -> None:
        """Iterative refinement: runs in single precision, each from a residual in double.

        If one does not lower that residual, double precision takes over.
        """
        residual, removed = self._residual(x, solution, work), np.zeros(len(x))
        while self._is_single:
            reach = max(self._relative, self.precision.rounding)
            tolerance = Tolerance(self._relative * removed, reach, _SINGLE_STEPS)
            try:
                run = self._iterate(solution, residual.astype(np.float32), work, tolerance)
            except NotPositiveDefinite:
                solution[:], self._is_single = 0.0, False
                residual = self._residual(x, solution, work)
                break
            removed += run.removed
            residual = self._residual(x, solution, work)
            rounded = residual.astype(np.float32)
            self._precondition(rounded, preconditioned := np.empty_like(rounded))
            sizes = np.abs(compute.row_dots(rounded, preconditioned))
            is_done = sizes * run.magnification <= self._relative * removed
            if is_done.all():
                # The best multiple of a solution leaves x'Wx only an error of second order.
                energies = np.maximum(removed, np.finfo(float).tiny)
                solution *= 1 + (compute.row_dots(solution, residual) / energies)[:, None]
                return
            is_lower = sizes < _REFINEMENT * run.sizes[0]
            self._is_single = bool((is_done | is_lower).all()) and not run.is_cut_short
        self._iterate(solution, residual, work, Tolerance(self._relative * removed, self._relative))

    def _solve_rows(
        self, x: np.ndarray, solution: np.ndarray, work: np.ndarray, is_warm: bool
    ) -> None:
        """Improve `solution` as far as is asked for; during a fit, within the budget."""
        budget = self._budget
        if budget.error:
            errors = (budget.error, _TIGHT) if budget.error < math.inf else (0.0, _FIRST)
            steps = budget.steps if is_warm else budget.limit
            run = self._improve(x, solution, work, Tolerance(*errors, steps))
            if run.is_cut_short:
                budget.left = max(budget.left, float(run.left.mean()))
        elif self._relative > _UNCHECKED * self.precision.rounding or work is x:
            # A rough solve needs no refinement, and nor do the probes, which it would overwrite.
            most = budget.limit if self.is_rough and self._relative > _TIGHT else None
            self._improve(x, solution, work, Tolerance(0.0, self._relative, most))
        else:
            self._refine(x, solution, work)

    @classmethod
    def key(cls, kind: str, count: int) -> tuple[str, int]:
        """Of some kept solutions. An inverse may still be in use after a change of side."""
        return f"{kind} {cls.__name__}", count

    def _start(self, kind: str, count: int, dtype: Any) -> tuple[np.ndarray, bool]:
        """Solutions to improve in place, and whether they are the last ones of this kind."""
        kept = self._probes.solutions if self._budget.error else {}
        key = self.key(kind, count)
        is_warm = key in kept and bool(np.isfinite(kept[key][:, 0]).all())
        shape = count, len(self._cells)
        kept[key] = kept[key].astype(dtype, copy=False) if is_warm else np.zeros(shape, dtype)
        return kept[key], is_warm

    def _solutions(self, x: np.ndarray, work: np.ndarray) -> np.ndarray:
        solutions, is_warm = self._start("data", len(x), work.dtype)
        for rows in self._probes.batches(len(x)):
            self._solve_rows(x[rows], solutions[rows], work[rows], is_warm and not self._has_solved)
        self._has_solved = True
        return solutions

    def _draws(self, noise: np.ndarray | list[np.ndarray], out: np.ndarray) -> np.ndarray:
        """Draws from N(0, V), from white noise with a stack for each term."""
        self._terms[0].colour(scaled(noise[0], 1.0, out))
        for term, own in zip(self._terms[1:], noise[1:], strict=True):
            elementwise.apply(np.add, out, term.colour(scaled(own, 1.0, empty_like(out))), out=out)
        return out

    def _conditioned_probes(self, spare: np.ndarray | None, convert: bool) -> Iterator[np.ndarray]:
        """Batches of their solutions, or of the `_other_part`, over the root of their number."""
        count, dtype = self._probes.count, self.precision.search
        solutions, is_warm = self._start("probes", count, dtype)
        for rows in self._probes.batches(count):
            shape = (rows.stop - rows.start, *self._probes.observed.shape)
            if spare is None or (spare.shape, spare.dtype) != (shape, dtype):
                spare = np.empty(shape, dtype)
            draws = self._draws(self._probes.signs(rows), spare)
            part = empty_like(draws) if convert else draws
            self._solve_rows(draws, solutions[rows], part, is_warm)
            compute.expand(solutions[rows], self._cells, part)
            if convert:
                part = self._other_part(draws, part)
            yield scaled(part, count**-0.5, part) if count > 1 else part

    def _with_squares(
        self, total: list[TermGradient], batches: Iterator[np.ndarray], wanted: list[set[int]],
        weight: float = 1.0,
    ) -> list[TermGradient]:  # fmt: skip
        """Add a multiple of the derivatives of ``−Σ e'P e / 2`` over batches of arrays e."""
        of_logdet = self._of_complete_logdet(wanted)
        for own in batches:
            more = self.complete.gradient(own, self.complete.solve(own), wanted)
            total = _plus(_plus(total, more, weight), of_logdet, -weight)
        return total

    def _of_complete_logdet(self, wanted: list[set[int]]) -> list[TermGradient]:
        nothing = np.zeros((0, *self._probes.observed.shape))
        return self.complete.gradient(nothing, nothing, wanted)

    def steps_needed(self, most: int) -> float:
        """For a typical solve, by a trial. Infinite if they are more than `most`."""
        shape, dtype = (1, *self._probes.observed.shape), self.precision.steps
        rng = np.random.default_rng([self._probes.seed, 3])
        draw = self._draws(
            rng.standard_normal((len(self._terms), *shape), dtype), np.empty(shape, dtype)
        )
        zeros = np.zeros((1, len(self._cells)), dtype)
        try:
            run = self._improve(draw, zeros, draw, Tolerance(0.0, _TRIAL, most))
        except NotPositiveDefinite:
            return math.inf
        return math.inf if run.is_cut_short else len(run.lengths)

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
            draws = self._draws(noise := rng.standard_normal(shape), noise[0])
            # In double precision, since the error of these sums can be below that of singles.
            zeros = np.zeros((len(draws), size))
            run = self._iterate(zeros, self._residual(draws, zeros, draws), draws, tolerance)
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

    def _prepare(self, blocks: Blocks, inflation: float) -> Preconditioner:
        # Conditional means multiply what is left of the residual by V, which magnifies it.
        self._relative = min(_TIGHT, _MEAN_ERROR / inflation**3)
        basis, split, term = self._basis, blocks.split, self._terms[0]
        if basis is None:
            diagonals = [factor.inverse_diagonal() for factor in term.factors[:split]]
            exact = [DenseFactor(f.inverse_block(np.arange(f.size))) for f in term.factors[split:]]
            block = block_term(1 / term.scale, diagonals, exact)
        else:
            assert isinstance(basis, KernelBasis)
            average = DenseFactor(basis.mean_precision())
            diagonals = [*map(np.ones, term.shape[:2]), average.diagonal()]
            block = block_term(1.0, diagonals[:split], [average] if split == 2 else [])
        return BlockJacobi(blocks, [block])

    def _product(self, x: np.ndarray, out: np.ndarray) -> np.ndarray:
        return self.complete.solve(x, out)

    def _residual(self, x: np.ndarray, solution: np.ndarray, work: np.ndarray) -> np.ndarray:
        residual = np.negative(solution)
        if work is not x:
            elementwise.apply(np.positive, x, out=work)
        compute.expand(residual, self._cells, work, clear=False)
        return compute.compress(self._product(work, work), self._cells, residual)

    def solve(self, x: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        out = empty_like(x) if out is None else out
        compute.clear(x, self._cells)
        compute.expand(np.negative(self._solutions(x, out)), self._cells, x, clear=False)
        return self._product(x, out)

    def logdets(self) -> np.ndarray:
        return super().logdets() + self.complete.logdets().sum()

    def gradient(
        self, x: np.ndarray, alpha: np.ndarray, wanted: list[set[int]]
    ) -> list[TermGradient]:
        total, is_left = self.complete.gradient(x, alpha, wanted), self._probes.uses_leftovers
        probes = self._conditioned_probes(x if self.may_overwrite else None, convert=not is_left)
        if is_left:
            return self._with_squares(total, probes, wanted)
        return self._with_squares(
            _plus(total, self._of_complete_logdet(wanted), -1), probes, wanted, -1
        )

    def _other_part(self, draws: np.ndarray, solutions: np.ndarray) -> np.ndarray:
        return elementwise.apply(np.subtract, draws, solutions, out=solutions)

    def least_variances(self) -> np.ndarray:
        """Each cell's variance given all the others, ``1 / diag(P)``."""
        if self._basis is not None:
            return 1 / self._basis.precision_diagonal()
        diagonals = [factor.inverse_diagonal() for factor in self._terms[0].factors]
        return self._terms[0].scale / reduce(np.multiply.outer, diagonals)


class ByObserved(IterativeInverse):
    """Solves ``V_OO α = x_O``."""

    def _prepare(self, blocks: Blocks, inflation: float) -> Preconditioner:
        split = blocks.split
        own = [
            block_term(t.scale, [f.diagonal() for f in t.factors[:split]], t.factors[split:])
            for t in self._terms
        ]
        return BlockJacobi(blocks, own)

    def _product(self, x: np.ndarray, out: np.ndarray) -> np.ndarray:
        others = [term.multiply(x) for term in self._terms[1:]]
        self._terms[0].multiply(x, out)
        for other in others:
            elementwise.apply(np.add, out, other, out=out)
        return out

    def _residual(self, x: np.ndarray, solution: np.ndarray, work: np.ndarray) -> np.ndarray:
        residual = compute.compress(x, self._cells, empty_like(solution))
        if solution.any():
            compute.combine(residual, 1, self._multiply(solution, empty_like(solution), work), -1)
        return residual

    def solve(self, x: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        out = empty_like(x) if out is None else out
        return compute.expand(self._solutions(x, out), self._cells, out)

    def gradient(
        self, x: np.ndarray, alpha: np.ndarray, wanted: list[set[int]]
    ) -> list[TermGradient]:
        total, is_left = quadratic_gradient(self._terms, alpha, wanted), self._probes.uses_leftovers
        probes = self._conditioned_probes(x if self.may_overwrite else None, convert=is_left)
        if is_left:
            return self._with_squares(
                _plus(total, self._of_complete_logdet(wanted)), probes, wanted
            )
        for own in probes:
            total = _plus(total, quadratic_gradient(self._terms, own, wanted), -1)
        return total

    def _other_part(self, draws: np.ndarray, solutions: np.ndarray) -> np.ndarray:
        return elementwise.apply(
            np.subtract, draws, self._product(solutions, solutions), out=solutions
        )
