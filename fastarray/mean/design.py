"""The design matrix X of several linear terms, used without ever being formed."""

from collections.abc import Hashable, Sequence
from itertools import accumulate
from typing import Any

import numpy as np

from fastarray.data.grid import Axes, Grid, spread_levels
from fastarray.factors import DenseFactor, DiagonalFactor, Factor, IdentityFactor, Term
from fastarray.mean.base import LinearTerm, MeanTerm, Operand, contract


def varying_shape(terms: Sequence[MeanTerm], grid: Grid) -> tuple[int, ...]:
    """The shape of the sum of `terms`: 1 along the axes where all are constant."""
    return tuple(m if any(k in t.axes for t in terms) else 1 for k, m in enumerate(grid.shape))


def parts_of(terms: Sequence[MeanTerm]) -> list[slice]:
    """Where each term's coefficients lie among those of all."""
    ends = accumulate(term.size for term in terms)
    return [slice(end - term.size, end) for term, end in zip(terms, ends, strict=True)]


def solve_normal(gram: np.ndarray, right: np.ndarray, damping: float = 1e-13) -> np.ndarray:
    """Solve normal equations whose columns may differ widely in scale, or be dependent."""
    lengths = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
    scaled = gram / np.outer(lengths, lengths) + damping * np.eye(len(gram))
    return np.linalg.solve(scaled, right / lengths) / lengths


class Design:
    """Arrays here have `shape`, and broadcast against the data."""

    def __init__(self, terms: list[LinearTerm], grid: Grid) -> None:
        self.terms, self.grid = terms, grid
        self.shape, self.parts = varying_shape(terms, grid), parts_of(terms)
        self.size = sum(term.size for term in terms)
        # One free value for each cell: X'X is diagonal, and may be far too large to form.
        self.is_cell_means = len(terms) == 1 and not terms[0].designs

    def values(self, stack: np.ndarray) -> np.ndarray:
        """X β for each row of (k, size) coefficients."""
        total = np.zeros((len(stack), *self.shape))
        for term, part in zip(self.terms, self.parts, strict=True):
            total += term.values(stack[:, part])
        return total

    def adjoint(self, stack: np.ndarray) -> np.ndarray:
        """(k, size): X'a for each array, which has been summed down to `shape`."""
        return np.concatenate(
            [np.zeros((len(stack), 0)), *[t.adjoint(stack) for t in self.terms]], 1
        )

    def rows(self, cells: Sequence[np.ndarray]) -> Any:
        """The rows of X for cells with these levels on each axis, as a sparse matrix."""
        from scipy import sparse

        empty = sparse.csr_array((len(cells[0]), 0))
        return sparse.hstack([empty, *(term.rows(cells) for term in self.terms)], format="csr")

    def squared(self) -> "Design":
        """The design whose entries are the squares of these."""
        squared = [
            LinearTerm(t.name, self.grid, t.labels, [(d**2, labels) for d, labels in t.designs])
            for t in self.terms
        ]
        return Design(squared, self.grid)

    def squared_lengths(self, weights: np.ndarray) -> np.ndarray:
        """The diagonal of `gram`."""
        return (self if self.is_cell_means else self.squared()).adjoint(weights[None])[0]

    def noise(self, counts: np.ndarray) -> np.ndarray:
        """(size,): the length of each column's rounding, on cells with these counts."""
        if self.is_cell_means or not self.terms:
            return np.zeros(self.size)
        return np.concatenate([term.column_noise(counts) for term in self.terms])

    def gram(self, weights: np.ndarray) -> np.ndarray:
        """``X' diag(w) X``, for weights that have been summed down to `shape`."""
        metric = weights, tuple(range(self.grid.ndim))
        return self._gram([_Side(term, [metric]) for term in self.terms])

    def least_squares(
        self, weights: np.ndarray, weighted: np.ndarray, active: np.ndarray
    ) -> np.ndarray:
        """The `active` coefficients that best fit y, given the sums of w and of w·y."""
        right, solution = self.adjoint(weighted[None])[0][active], np.zeros(self.size)
        if self.is_cell_means:
            solution[active] = right / self.adjoint(weights[None])[0][active]
        else:
            solution[active] = solve_normal(self.gram(weights)[np.ix_(active, active)], right)
        return solution

    def precision_gram(self, covariance: Term, seen: dict[Axes, np.ndarray]) -> np.ndarray:
        """X'PX, as if every combination of the seen levels were observed."""
        sides = [_Side(term, []) for term in self.terms]
        for side in sides:
            for axes, factor in covariance.factors.items():
                side.weigh(axes, factor, seen[axes])
        return self._gram(sides) / covariance.scale

    def solve_precision(
        self, covariance: Term, seen: dict[Axes, np.ndarray], right: np.ndarray, active: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """``(X'PX)⁻¹ right``; for plain cell means, also the diagonal of X'PX."""
        free = set(self.terms[0].axes)
        if self.is_cell_means and all(free >= set(g) or free.isdisjoint(g) for g in seen):
            return self._solve_cell_means(covariance, seen, right)
        solution, gram = np.zeros(self.size), self.precision_gram(covariance, seen)
        solution[active] = solve_normal(gram[np.ix_(active, active)], right[active], 1e-12)
        return solution, None

    def _solve_cell_means(
        self, covariance: Term, seen: dict[Axes, np.ndarray], right: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        term = self.terms[0]
        solution, diagonal = right.reshape(term.shape), np.ones(term.shape)
        weight = 1 / covariance.scale
        for axes, factor in covariance.factors.items():
            if axes[0] not in term.axes:
                weight *= _total_precision(factor)
                continue
            places = tuple([term.labels.index(axis) for axis in axes])
            own = np.ones(self.grid.size(axes))
            own[seen[axes]] = factor.inverse_diagonal()
            diagonal *= spread_levels(own, places, term.shape)
            if isinstance(factor, DenseFactor) and len(axes) == 1 and factor.size == len(own):
                product = solution.swapaxes(places[0], -1) @ factor.matrix
                solution = product.swapaxes(places[0], -1)
            else:
                moved = np.moveaxis(solution, places, range(len(axes)))
                product = _on_seen(factor, "multiply", moved, len(axes), seen[axes])
                solution = np.moveaxis(product, range(len(axes)), places)
        return solution.ravel() / weight, diagonal.ravel() * weight

    def _gram(self, sides: list["_Side"]) -> np.ndarray:
        gram = np.zeros((self.size, self.size))
        for i, (left, rows) in enumerate(zip(self.terms, self.parts, strict=True)):
            for side, right, columns in zip(sides[: i + 1], self.terms, self.parts, strict=False):
                labels = [*left.labels, *side.labels]
                distinct = list(dict.fromkeys(labels))
                block = np.zeros((*left.shape, *right.shape, 1))
                # An axis that is free on both sides fills a diagonal, through a writable view.
                view = contract([(block, (*labels, "whole"))], (*distinct, "whole"))
                view[..., 0] = contract([*left.designs, *side.operands], distinct)
                gram[rows, columns] = block.reshape(left.size, right.size)
                gram[columns, rows] = gram[rows, columns].T
        return gram


def _total_precision(factor: Factor) -> float:
    """1'P1."""
    if isinstance(factor, IdentityFactor):
        return factor.size
    weights = np.ones(factor.size)
    factor.solve(weights, 0, weights)
    return weights.sum()


def _on_seen(
    factor: Factor, method: str, x: np.ndarray, n_axes: int, seen: np.ndarray
) -> np.ndarray:
    """Apply a factor to the seen levels of the leading axes of `x`; the others become zero."""
    flat = x.reshape(int(np.prod(x.shape[:n_axes])), -1)
    own, out = flat.take(seen, 0), np.zeros(flat.shape)
    getattr(factor, method)(own, 0, own)
    out[seen] = own
    return out.reshape(x.shape)


class _Side:
    """A term as the right side of a Gram matrix: relabelled, and multiplied by the metric."""

    def __init__(self, term: LinearTerm, metric: list[Operand]) -> None:
        def relabel(labels: tuple[Hashable, ...]) -> tuple[Hashable, ...]:
            return tuple(x if isinstance(x, int) else ("right", x) for x in labels)

        self._shape = term.grid.shape
        self.labels = list(relabel(term.labels))
        self.operands = metric + [(design, relabel(labels)) for design, labels in term.designs]

    def weigh(self, axes: Axes, factor: Factor, seen: np.ndarray) -> None:
        """Multiply by the inverse of a factor."""
        ones = np.ones([self._shape[axis] for axis in axes])
        if isinstance(factor, DiagonalFactor):
            self.operands.append((_on_seen(factor, "solve", ones, len(axes), seen), axes))
            return
        touched = [(ones, axes)] + [o for o in self.operands if set(o[1]) & set(axes)]
        self.operands = [o for o in self.operands if set(o[1]).isdisjoint(axes)]
        for axis in axes:
            if axis in self.labels:
                self.labels[self.labels.index(axis)] = ("right", axis)
                touched.append((np.eye(self._shape[axis]), (axis, ("right", axis))))
        labels = tuple(dict.fromkeys(label for _, own in touched for label in own))
        self.operands.append(
            (_on_seen(factor, "solve", contract(touched, labels), len(axes), seen), labels)
        )
