"""A known kernel that is held as its features, and so never as a matrix."""

from functools import cached_property

import numpy as np
from scipy import linalg

from fastarray import compute
from fastarray.compute import elementwise, threads
from fastarray.factors.base import Factor, along_axis
from fastarray.factors.low_rank import thin_flops, thin_product
from fastarray.factors.spectral import FixedBasis


class Features:
    """The kernel ``Z Z'`` of (m, r) features Z. It is decomposed at most once."""

    def __init__(self, values: np.ndarray) -> None:
        self.values = values

    @classmethod
    def ones(cls, size: int) -> "Features":
        """The kernel of all ones: every level has the same effect."""
        return cls(np.ones((size, 1)))

    @cached_property
    def basis(self) -> np.ndarray:
        """(m, min(m, r)): the eigenvectors that span the features."""
        return self._decomposed[0]

    @cached_property
    def eigenvalues(self) -> np.ndarray:
        """(m,): those of `basis`, then zeros."""
        squares = self._decomposed[1] ** 2
        return np.append(squares, np.zeros(len(self.values) - len(squares)))

    @cached_property
    def _decomposed(self) -> tuple[np.ndarray, np.ndarray]:
        with threads.lend_to_lapack(10.0 * self.values.size * min(self.values.shape)):
            vectors, values, _ = linalg.svd(self.values, full_matrices=False, check_finite=False)
        return np.ascontiguousarray(vectors), values


class FeatureFactor(FixedBasis):
    """``weight · Z Z' + ridge · I``. The weight may be negative while the sum stays definite.

    All directions outside the span of Z share one eigenvalue, so they need no eigenvectors: a
    gradient or a scatter keeps only its total there, in equal parts.
    """

    def __init__(self, kernel: Features, weight: float, ridge: float) -> None:
        self.kernel, self.weight, self.ridge = kernel, weight, ridge
        self.size = len(kernel.values)

    @property
    def product_flops(self) -> float:
        return thin_flops(self.kernel.values.shape[1])

    @cached_property
    def values(self) -> np.ndarray:  # type: ignore[override]
        return self.weight * self.kernel.eigenvalues + self.ridge

    def _split(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """c and d such that matrices with these (…, m) eigenvalues are ``cI + U diag(d) U'``."""
        return values[..., -1:], values[..., : self.kernel.basis.shape[1]] - values[..., -1:]

    def _apply(self, values: np.ndarray, x: np.ndarray, axis: int, out: np.ndarray) -> None:
        (rest, excess), basis = self._split(values), self.kernel.basis
        thin_product(rest, basis * excess, basis, x, axis, out)

    def _with_rest(self, spanned: np.ndarray, trace: float) -> np.ndarray:
        """A matrix's diagonal in the eigenbasis, from its part in the span and its trace."""
        n_rest = self.size - len(spanned)
        return np.append(spanned, np.full(n_rest, (trace - spanned.sum()) / max(n_rest, 1)))

    def diagonal(self) -> np.ndarray:
        return self.weight * np.square(self.kernel.values).sum(axis=1) + self.ridge

    def inverse_diagonal(self) -> np.ndarray:
        rest, excess = self._split(1 / self._positive_values())
        return np.square(self.kernel.basis) @ excess + rest

    def block(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        features = self.kernel.values
        common = compute.matmul(self.weight * features[rows], features[columns].T)
        return common + self.ridge * np.equal.outer(rows, columns)

    def inverse_block(self, levels: np.ndarray) -> np.ndarray:
        (rest, excess), rows = self._split(1 / self._positive_values()), self.kernel.basis[levels]
        return compute.matmul(rows * excess, rows.T) + rest * np.eye(len(levels))

    def take(self, levels: np.ndarray) -> Factor:
        return FeatureFactor(Features(self.kernel.values[levels]), self.weight, self.ridge)

    def multiply(self, x: np.ndarray, axis: int, out: np.ndarray, scale: float = 1.0) -> None:
        features, ridge = self.kernel.values, np.array([scale * self.ridge])
        thin_product(ridge, scale * self.weight * features, features, x, axis, out)

    def solve(self, x: np.ndarray, axis: int, out: np.ndarray, scale: float = 1.0) -> None:
        self._apply(scale / self._positive_values(), x, axis, out)

    def colour(self, x: np.ndarray, axis: int) -> None:
        self._apply(np.sqrt(self.values), x, axis, x)

    def outer(self, a: np.ndarray, b: np.ndarray, axis: int) -> np.ndarray:
        rotated = (compute.mode_product(x, self.kernel.basis.T, axis) for x in (a, b))
        return self._with_rest(elementwise.sum_along(axis, *rotated), elementwise.dot(a, b))

    def project(self, matrix: np.ndarray, levels: np.ndarray) -> np.ndarray:
        rows = self.kernel.basis[levels]
        spanned = np.einsum("li,li->i", compute.matmul(matrix, rows), rows)
        return self._with_rest(spanned, matrix.trace())

    def multiply_tangents(self, tangents: np.ndarray, x: np.ndarray, axis: int) -> np.ndarray:
        (rest, excess), basis = self._split(tangents), self.kernel.basis
        spanned = compute.mode_product(x, basis.T, axis) * along_axis(excess, axis, x.ndim)
        return compute.mode_product(spanned, basis, axis) + x * along_axis(rest, axis, x.ndim)
