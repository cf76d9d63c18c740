"""A factor with no structure to exploit."""

import math
from functools import cached_property

import numpy as np

from fastarray import compute
from fastarray.errors import NotPositiveDefinite
from fastarray.factors.base import Factor
from fastarray.factors.spectral import decompose

# Beyond this inflation, products are taken in the order that keeps digits, not the cheapest.
_ILL_CONDITIONED = 1e6
_LARGEST_UNSHARED = 64  # a product of this order is done before another thread could wake


def _between(outer: np.ndarray, inner: np.ndarray) -> np.ndarray:
    if len(outer) <= _LARGEST_UNSHARED:
        return outer.dot(inner).dot(outer)
    return compute.matmul(compute.matmul(outer, inner), outer)


class DenseFactor(Factor):
    """Σ as a full matrix. Its coordinates are (m, m) matrices."""

    def __init__(self, matrix: np.ndarray) -> None:
        self.matrix = matrix
        self.size = len(matrix)

    @cached_property
    def _inverted(self) -> tuple[np.ndarray, float]:
        return self._invert()

    def _invert(self) -> tuple[np.ndarray, float]:
        """P and log|Σ|."""
        inverse, logdet = compute.inverse_of(self.matrix)
        if not math.isfinite(logdet):
            raise NotPositiveDefinite
        return inverse, logdet

    @cached_property
    def _is_ill_conditioned(self) -> bool:
        try:
            return self.inflation() > _ILL_CONDITIONED
        except NotPositiveDefinite:
            return True

    def logdet(self) -> float:
        return self._inverted[1]

    def diagonal(self) -> np.ndarray:
        return self.matrix.diagonal()

    def inverse_diagonal(self) -> np.ndarray:
        return self._inverted[0].diagonal()

    def block(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self.matrix.take(rows, 0).take(columns, 1)

    def inverse_block(self, levels: np.ndarray) -> np.ndarray:
        return self._inverted[0].take(levels, 0).take(levels, 1)

    def take(self, levels: np.ndarray) -> Factor:
        return DenseFactor(self.block(levels, levels))

    def coordinates(self) -> np.ndarray:
        return self.matrix

    def multiply(self, x: np.ndarray, axis: int, out: np.ndarray, scale: float = 1.0) -> None:
        compute.mode_product(x, scale * self.matrix, axis, out)

    def solve(self, x: np.ndarray, axis: int, out: np.ndarray, scale: float = 1.0) -> None:
        compute.mode_product(x, scale * self._inverted[0], axis, out)

    @cached_property
    def _root(self) -> np.ndarray:
        # The symmetric root of the correlations depends on neither units nor order.
        deviations = np.sqrt(np.maximum(self.diagonal(), 1e-150))
        values, vectors = decompose(self.matrix / np.outer(deviations, deviations))
        return deviations[:, None] * ((vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T)

    def colour(self, x: np.ndarray, axis: int) -> None:
        compute.mode_product(x, self._root, axis, x)

    def outer(self, a: np.ndarray, b: np.ndarray, axis: int) -> np.ndarray:
        scatter = compute.cross_scatter(a, b, axis)
        return (scatter + scatter.T) / 2

    def outer_solved(self, a: np.ndarray, b: np.ndarray, axis: int) -> np.ndarray:
        if self._is_ill_conditioned:
            return self.outer(compute.mode_product(a, self._inverted[0], axis), b, axis)
        scatter = compute.matmul(self._inverted[0], compute.cross_scatter(a, b, axis))
        return (scatter + scatter.T) / 2

    def project(self, matrix: np.ndarray, levels: np.ndarray) -> np.ndarray:
        if len(levels) == self.size:
            return matrix
        embedded = np.zeros((self.size, self.size))
        embedded[np.ix_(levels, levels)] = matrix
        return embedded

    def sandwich(self, scatter: np.ndarray) -> np.ndarray:
        return _between(self._inverted[0], scatter)

    def expected_scatter(self, gradient: np.ndarray) -> np.ndarray:
        if self._is_ill_conditioned:
            change = self._root @ (self._root.T @ gradient @ self._root) @ self._root.T
        else:
            change = _between(self.matrix, gradient)
        # Rounding makes the triangles differ, and either alone would lose the small eigenvalues.
        return self.matrix + (change + change.T) / 2

    def logdet_gradient(self) -> np.ndarray:
        return self._inverted[0]

    def trace(self, gradient: np.ndarray) -> float:
        return float(np.vdot(gradient, self.matrix))

    def multiply_tangents(self, tangents: np.ndarray, x: np.ndarray, axis: int) -> np.ndarray:
        stacked = compute.mode_product(x, tangents.reshape(-1, self.size), axis)
        shape = (*x.shape[1:axis], len(tangents), *x.shape[axis:])
        return np.moveaxis(stacked.reshape(shape), axis - 1, 0)

    def tangent_matrices(self, tangents: np.ndarray) -> np.ndarray:
        return tangents

    def dense(self) -> np.ndarray:
        return self.matrix
