"""The distribution of every cell of an array given its observed ones, at fixed parameters."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from typing import Any

import numpy as np
from scipy import linalg

from fastarray.compute import elementwise
from fastarray.data.grid import Axes, spread_levels
from fastarray.factors import Term
from fastarray.solvers.averages import Average
from fastarray.solvers.base import Inverse
from fastarray.solvers.iterative.inverse import IterativeInverse
from fastarray.solvers.iterative.sampling import simulate_variances
from fastarray.solvers.layout import Layout, Slot
from fastarray.solvers.plan import choose_plan, on_seen_levels
from fastarray.solvers.whole import multiply, sample, variances

_BATCH_CELLS = 2**23  # of covariances solved with at a time: more are faster, but need memory
_PRECISION_DRAWS = 200  # give a residual's standard deviation to 5%
_QUICK_FLOPS = 1e12  # for which its exact value is preferred


# Gives the sparse rows of a mean's design, for cells with these levels on each axis.
MeanRows = Callable[[Sequence[np.ndarray]], Any]


class Conditioned(ABC):
    """``N(0, Σ terms)`` given some observed cells. The terms cover every level.

    A `signal` has a term for each of those, which gives both the covariance of some other array
    and its covariance with this one. It is the same term, or has less of a ridge or a scale of 0.
    """

    _terms: list[Term]
    _shape: tuple[int, ...]

    @abstractmethod
    def mean(self, signal: list[Term] | None = None) -> np.ndarray:
        """The conditional means."""

    @abstractmethod
    def variance(
        self, wanted: np.ndarray, signal: list[Term] | None = None, average: Average | None = None
    ) -> np.ndarray:
        """The conditional variances of cells or of their averages; only the `wanted` are valid."""

    @abstractmethod
    def predict(self, stack: np.ndarray, signal: list[Term], average: Average) -> np.ndarray:
        """The averages of `mean`, had the data been each array of a (k, …) stack."""

    @abstractmethod
    def mean_errors(
        self, rows: MeanRows, signal: list[Term], average: Average
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Batches of independent errors b of a mean's coefficients, and `predict` for their X b.

        Their outer products add up to the coefficients' covariance, ``(X'WX)⁻¹``.
        """

    @abstractmethod
    def precisions(self, effort: float) -> tuple[np.ndarray, np.ndarray]:
        """W times the data, and the diagonal of W, in the observed cells. W is their precision.

        With an `effort` below 1, that share of the usual work goes into the diagonal.
        """

    def draw_errors(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """(count, …) draws of the array less its conditional mean.

        What prediction misses does not depend on the data, so it can be taken from simulated ones.
        """
        arrays = sample(self._terms, (count, *self._shape), rng)
        return arrays - self.predict(arrays, self._terms, Average())

    def covariances(self, units: np.ndarray, signal: list[Term], average: Average) -> np.ndarray:
        """The conditional covariances of the averages with each of (k, …) sums of them."""
        spread = np.broadcast_to(average.spread(units), (len(units), *self._shape))
        prior = multiply(signal, spread)
        return average.of(prior) - self.predict(prior, signal, average)

    def _variance_by_solves(self, signal: list[Term], average: Average, apart: Axes) -> np.ndarray:
        """A solve for each average, which serves all levels of the independent axes `apart`."""
        shape = average.shape(self._shape)
        own = [1 if axis in apart else m for axis, m in enumerate(shape)]
        total, step = np.zeros(shape), max(1, _BATCH_CELLS // math.prod(self._shape))
        for first in range(0, math.prod(own), step):
            each = np.arange(math.prod(own))
            units = np.equal.outer(each[first : first + step], each).reshape(-1, *own) * 1.0
            total += np.sum(self.covariances(units, signal, average) * units, axis=0)
        return np.maximum(total, 0.0)


class Conditional(Conditioned):
    """For any terms, on the `observed` cells of `residual`, by the best of the general solvers."""

    def __init__(
        self,
        terms: list[Term],
        residual: np.ndarray,
        observed: np.ndarray,
        solver: str = "auto",
        seed: int = 0,
    ) -> None:
        self._terms, self._observed, self._shape = terms, observed, observed.shape
        self._nothing_observed = not observed.any()
        if self._nothing_observed:
            return
        own, _, seen = on_seen_levels(terms, observed)
        self._plan = plan = choose_plan(own, observed, seen, solver, seed)
        self._seed = seed
        self._layout = layout = plan.layout
        self._packed = [layout.assemble(term) for term in own]
        self._inverse = plan.invert(self._packed)
        self._x = elementwise.copy(layout.pack(np.where(observed, residual, 0.0)[None]))
        self._alpha = self._inverse.solve(self._x)

    def block_logliks(self) -> tuple[np.ndarray, np.ndarray]:
        """The flat levels of the independent axes that have data, and the log-density of each."""
        if self._nothing_observed:
            return np.zeros(0, dtype=int), np.zeros(0)
        counts = self._plan.observed.reshape(self._layout.shape[0], -1).sum(axis=1)
        quadratic = elementwise.sum_along(1, self._x, self._alpha)
        deviance = counts * math.log(2 * math.pi) + self._inverse.logdets() + quadratic
        return self._layout.slots[0].kept, -deviance / 2

    def mean(self, signal: list[Term] | None = None) -> np.ndarray:
        if self._nothing_observed:
            return np.zeros(self._observed.shape)
        alpha = self._layout.unpack(self._alpha)
        return multiply(self._terms if signal is None else signal, alpha)[0]

    def _solve(self, stack: np.ndarray) -> np.ndarray:
        solved = self._inverse.solve(elementwise.copy(self._layout.pack(stack)))
        return self._layout.unpack(solved)

    def precisions(self, effort: float) -> tuple[np.ndarray, np.ndarray]:
        alpha, diagonal = self._layout.unpack(np.array([self._alpha[0], self._diagonal(effort)]))
        return alpha, diagonal

    def _diagonal(self, effort: float) -> np.ndarray:
        """That of W, packed: in closed form, by a solve for each cell of a block, or simulated."""
        layout, observed = self._layout, self._plan.observed
        if len(self._packed) == 1 and observed.all():
            diagonals = [factor.inverse_diagonal() for factor in self._packed[0].factors]
            return reduce(np.multiply.outer, diagonals) / self._packed[0].scale
        size, step = observed[0].size, max(1, _BATCH_CELLS // observed.size)
        total, rng = np.zeros(observed.shape), np.random.default_rng([self._seed, 6])
        count = math.ceil(effort * _PRECISION_DRAWS)
        if size <= count or size * self._plan.solver.cost.solve_flops < effort * _QUICK_FLOPS:
            for cells in np.split(np.arange(size), range(step, size, step)):
                units = np.equal.outer(cells, np.arange(size)).reshape(-1, 1, *layout.shape[1:])
                solved = self._inverse.solve(units * np.ones(observed.shape))
                total += np.sum(solved * units, axis=0)
            return total
        for first in range(0, count, step):
            draws = sample(self._terms, (min(step, count - first), *self._shape), rng)
            solved = self._inverse.solve(elementwise.copy(layout.pack(draws)))
            total += np.einsum("k...,k...->...", solved, solved) / count
        return total

    def predict(self, stack: np.ndarray, signal: list[Term], average: Average) -> np.ndarray:
        if self._nothing_observed:
            return average.of(np.zeros(stack.shape))
        return average.of(multiply(signal, self._solve(stack)))

    def mean_errors(
        self, rows: MeanRows, signal: list[Term], average: Average
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        design, step = rows(np.nonzero(self._observed)), max(1, _BATCH_CELLS // self._observed.size)

        def by_batch(coefficients: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
            for own in np.split(coefficients, range(step, len(coefficients), step)):
                stack = np.zeros((len(own), *self._shape))
                stack[:, self._observed] = own @ design.T
                yield own, self._solve(stack)

        each = np.diag(1 / np.sqrt(design.multiply(design).sum(axis=0)))
        gram = (
            np.vstack([solved[:, self._observed] @ design for _, solved in by_batch(each)]) @ each
        )
        errors = linalg.solve_triangular(linalg.cholesky(gram, lower=True), each, lower=True)
        for own, solved in by_batch(errors):
            yield own, average.of(multiply(signal, solved))

    def variance(
        self, wanted: np.ndarray, signal: list[Term] | None = None, average: Average | None = None
    ) -> np.ndarray:
        terms, shape, average = signal or self._terms, self._shape, average or Average()
        if self._nothing_observed:
            return variances(terms, shape, average)
        layout = self._layout
        if isinstance(self._inverse, IterativeInverse):
            return simulate_variances(
                self._terms,
                signal,
                layout,
                self._plan.observed,
                self._inverse,
                wanted,
                self._seed,
                average,
            )
        if average.weights:
            return self._variance_by_solves(terms, average, layout.slots[0].axes)
        # Rows are the blocks, columns all other cells, whether the solver kept them or not.
        inner = tuple(axis for slot in layout.slots[1:] for axis in slot.axes)
        slots = [layout.slots[0].axes, inner]
        table = Layout(
            shape, [Slot(s, np.arange(math.prod(shape[k] for k in s))) for s in slots], {}
        )
        result = table.pack(variances(terms, shape)[None])[0].copy()
        pending = table.pack(wanted[None])[0].copy()
        kept_columns = layout.pack(spread_levels(table.slots[1].kept, inner, shape)[None]).ravel()
        for blocks, inverse in self._inverse.parts():
            rows = layout.slots[0].kept[blocks]
            known = inverse.missing_variances() if signal is None else None
            if known is not None:
                result[np.ix_(rows, kept_columns)] = known.reshape(len(rows), -1)
                pending[np.ix_(rows, kept_columns)] = False
            targets = np.flatnonzero(pending[rows].any(axis=0))
            step = max(1, _BATCH_CELLS // (len(rows) * len(kept_columns)))
            for start in range(0, len(targets), step):
                batch = targets[start : start + step]
                result[np.ix_(rows, batch)] -= self._explained(terms, inverse, rows, table, batch)
        return np.maximum(table.unpack(result[None])[0], 0.0)

    def _explained(
        self,
        terms: list[Term],
        inverse: Inverse,
        rows: np.ndarray,
        table: Layout,
        targets: np.ndarray,
    ) -> np.ndarray:
        """(blocks, targets): k'Wk, for the covariances k of each target with the packed cells."""
        layout = self._layout
        cross = np.zeros((len(targets), len(rows), *layout.shape[1:]))
        for term in (term for term in terms if term.scale):
            product = np.full((1,) * cross.ndim, term.scale)
            for axes, factor in term.factors.items():
                index = layout.slot_of(axes)
                if index == 0:
                    part = factor.diagonal()[None, layout.flat_levels(0, axes, rows)]
                else:
                    own = table.flat_levels(1, axes, targets)
                    part = factor.block(own, layout.flat_levels(index, axes))
                others = tuple(k for k in range(1, cross.ndim) if k != index + 1)
                product = product * np.expand_dims(part, others)
            cross += product
        solved = inverse.solve(cross)
        summed = elementwise.sum_to((*cross.shape[:2], *(1,) * (cross.ndim - 2)), cross, solved)
        return summed.reshape(cross.shape[:2]).T
