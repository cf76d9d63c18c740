"""What both sides of the matrix-free solver share: warm starts, probes and the log-determinant.

A probe is a draw u from N(0, V) that is conditioned like the data. On the missing side, what
conditioning leaves of it has covariance C; on the observed side, W u has covariance W. The white
noise behind the probes is fixed, so the gradient is a smooth function of the parameters, and
every solve starts from the last one.
"""

import math
from abc import abstractmethod
from collections.abc import Hashable, Iterator
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from fastarray import compute
from fastarray.compute import elementwise
from fastarray.factors import Kronecker
from fastarray.solvers.base import LARGEST_INFLATION, Inverse
from fastarray.solvers.joint_basis import JointBasis
from fastarray.solvers.krylov import Run, conjugate_gradients
from fastarray.solvers.preconditioner import BlockJacobi

if TYPE_CHECKING:
    from fastarray.solvers.iterative import IterativeSolver

_TIGHT = 1e-11  # of the squared error, where no looser accuracy is asked for
_MOST_STIFFNESS = 1e10
_MOST_LOGDET_PROBES = 256


class Trail:
    """The last solutions for the data and for the probes, and the accuracy wanted of the next."""

    def __init__(self) -> None:
        self.solutions: dict[Hashable, np.ndarray] = {}
        self.accuracy = math.inf


class IterativeInverse(Inverse):
    """Solves are tight and start from zero, unless `trail` is set.

    `inflation` is the typical ratio of a cell's variance to its variance given all the others.
    """

    _precondition: BlockJacobi

    def __init__(
        self,
        solver: "IterativeSolver",
        terms: list[Kronecker],
        basis: JointBasis | None,
        inflation: float,
    ) -> None:
        self._solver, self._terms, self._cells = solver, terms, solver.blocks.cells
        self._shape = solver.observed.shape
        self._basis = basis
        self.trail: Trail | None = None
        self._relative = _TIGHT
        # Where V is well conditioned, the course of the residuals is a good guide by itself.
        self._stiffness = min(inflation * min(1.0, inflation / LARGEST_INFLATION), _MOST_STIFFNESS)

    @abstractmethod
    def _product(self, x: np.ndarray, out: np.ndarray) -> np.ndarray:
        """The matrix whose selected cells are solved with, times whole arrays."""

    @abstractmethod
    def _condition(
        self,
        x: np.ndarray,
        solution: np.ndarray,
        work: np.ndarray,
        absolute: float,
        relative: float,
    ) -> Run:
        """Improve `solution` for the arrays `x`, using `work`, which may be `x`."""

    def _iterate(
        self,
        solution: np.ndarray,
        residual: np.ndarray,
        work: np.ndarray,
        absolute: float,
        relative: float,
    ) -> Run:
        def multiply(vectors: np.ndarray, out: np.ndarray) -> None:
            compute.expand(vectors, self._cells, work)
            compute.compress(self._product(work, work), self._cells, out)

        return conjugate_gradients(
            multiply, self._precondition, solution, residual, absolute, relative, self._stiffness
        )

    def _draws(self, noise: np.ndarray, out: np.ndarray) -> np.ndarray:
        """Draws from N(0, V), from white noise with a stack for each term."""
        elementwise.apply(np.multiply, noise[0], 1.0, out=out)
        self._terms[0].colour(out)
        for term, own in zip(self._terms[1:], noise[1:], strict=True):
            elementwise.apply(np.add, out, term.colour(elementwise.copy(own)), out=out)
        return out

    def _accuracy(self) -> tuple[float, float]:
        if self.trail is None:
            return 0.0, self._relative
        # The first solves have no earlier step to take their accuracy from.
        return (self.trail.accuracy, _TIGHT) if math.isfinite(self.trail.accuracy) else (0.0, 1e-3)

    def _warm(self, kind: str, count: int) -> np.ndarray:
        kept, key = {} if self.trail is None else self.trail.solutions, (type(self), kind, count)
        if key not in kept or not np.isfinite(kept[key][:, 0]).all():
            kept[key] = np.zeros((count, len(self._cells)))
        return kept[key]

    def _condition_draws(
        self, noise: np.ndarray, solution: np.ndarray, absolute: float, relative: float
    ) -> tuple[np.ndarray, Run]:
        """Condition draws made from white noise; also returns an array that is free for use."""
        draws = self._draws(noise, np.empty(noise.shape[1:]))
        return draws, self._condition(draws, solution, draws, absolute, relative)

    def _probes(self) -> Iterator[np.ndarray]:
        """Batches of conditioned probes, over the root of their number."""
        solver = self._solver
        solutions = self._warm("probes", solver.n_probes)
        for rows in solver.batches(solver.n_probes):
            probes = self._condition_draws(
                solver.signs[:, rows], solutions[rows], *self._accuracy()
            )[0]
            compute.expand(solutions[rows], self._cells, probes)
            yield elementwise.apply(np.multiply, probes, solver.n_probes**-0.5, out=probes)

    def roughly_solve(self, x: np.ndarray, relative: float) -> np.ndarray:
        """`solve`, leaving this share of the squared error."""
        tight, self._relative = self._relative, max(relative, self._relative)
        try:
            return self.solve(x)
        finally:
            self._relative = tight

    def least_variances(self) -> np.ndarray | None:
        """Each cell's variance given all the others, if V⁻¹ is at hand."""
        return None

    def precision_times(self, x: np.ndarray) -> np.ndarray:
        """V⁻¹ x, wherever there are `least_variances`."""
        return self._product(x, np.empty(x.shape))

    @cached_property
    def _logdet(self) -> tuple[float, float]:
        """Lanczos quadrature for the selected cells' matrix, with fresh Gaussian probes."""
        solver, size = self._solver, len(self._cells)
        count, rules = max(1, min(_MOST_LOGDET_PROBES, 4 * solver.spare_solves)), []
        rng = np.random.default_rng([solver.seed, 1])
        for rows in solver.batches(count):
            noise = rng.standard_normal((len(solver.signs), rows.stop - rows.start, *self._shape))
            solution, accuracy = np.zeros((noise.shape[1], size)), 1e-2 * math.sqrt(size / count)
            run = self._condition_draws(noise, solution, 0.0, min(1e-5, accuracy / size))[1]
            rules.append(run.quadrature())
        nodes, weights = map(np.concatenate, zip(*rules, strict=True))
        if not nodes.min() > 0:
            return math.nan, math.nan
        mean = np.average(np.log(nodes), weights=weights)
        variance = np.average((np.log(nodes) - mean) ** 2, weights=weights)
        # Even a perfect preconditioner leaves what the solves do.
        error = math.hypot(math.sqrt(2 * size * variance / count), size * _TIGHT)
        return self._precondition.logdet() + size * mean, error

    def logdet_error(self) -> float:
        return self._logdet[1]
