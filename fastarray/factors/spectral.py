"""Factors whose eigenvectors never change: diagonal ones, and a known kernel plus a ridge."""

from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import linalg

from fastarray import compute
from fastarray.compute import elementwise, threads
from fastarray.errors import NotPositiveDefinite
from fastarray.factors.base import Factor, along_axis, scaled
from fastarray.factors.known import KnownKernel
from fastarray.factors.standard import standard_form

_DRAWING_RIDGES = (1e-5, 1e-4, 1e-3)  # of the mean variance; far below the error of any simulation


class FixedBasis(Factor):
    """Σ = U diag(values) U'. The coordinates are (m,) diagonals in the basis U."""

    values: np.ndarray

    def _positive_values(self) -> np.ndarray:
        if not self.values.min() > 0:
            raise NotPositiveDefinite
        return self.values

    def logdet(self) -> float:
        return float(np.log(self._positive_values()).sum())

    def coordinates(self) -> np.ndarray:
        return self.values

    def outer_solved(self, a: np.ndarray, b: np.ndarray, axis: int) -> np.ndarray:
        return self.outer(a, b, axis) / self.values

    def sandwich(self, scatter: np.ndarray) -> np.ndarray:
        return scatter / self.values**2

    def expected_scatter(self, gradient: np.ndarray) -> np.ndarray:
        return self.values + self.values**2 * gradient

    def logdet_gradient(self) -> np.ndarray:
        return 1 / self.values

    def trace(self, gradient: np.ndarray) -> float:
        return float(gradient @ self.values)


class DiagonalFactor(FixedBasis):
    """Independent levels."""

    product_flops = 1.0

    def __init__(self, values: np.ndarray) -> None:
        self.values = values
        self.size = len(values)

    def diagonal(self) -> np.ndarray:
        return self.values

    def inverse_diagonal(self) -> np.ndarray:
        return 1 / self.values

    def block(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return np.equal.outer(rows, columns) * self.values[columns]

    def inverse_block(self, levels: np.ndarray) -> np.ndarray:
        return np.diag(1 / self.values[levels])

    def take(self, levels: np.ndarray) -> Factor:
        return DiagonalFactor(self.values[levels])

    def multiply(self, x: np.ndarray, axis: int, out: np.ndarray, scale: float = 1.0) -> None:
        scaled(x, along_axis(scale * self.values, axis, x.ndim), out)

    def solve(self, x: np.ndarray, axis: int, out: np.ndarray, scale: float = 1.0) -> None:
        weights = scale / self._positive_values()
        scaled(x, along_axis(weights, axis, x.ndim), out)

    def colour(self, x: np.ndarray, axis: int) -> None:
        DiagonalFactor(np.sqrt(self.values)).multiply(x, axis, x)

    def outer(self, a: np.ndarray, b: np.ndarray, axis: int) -> np.ndarray:
        return elementwise.sum_along(axis, a, b)

    def project(self, matrix: np.ndarray, levels: np.ndarray) -> np.ndarray:
        return np.bincount(levels, matrix.diagonal(), self.size)

    def multiply_tangents(self, tangents: np.ndarray, x: np.ndarray, axis: int) -> np.ndarray:
        return x * along_axis(tangents, axis, x.ndim)


class IdentityFactor(DiagonalFactor):
    """Independent levels with unit variance, which products skip."""

    def __init__(self, size: int) -> None:
        super().__init__(np.broadcast_to(1.0, size))

    def logdet(self) -> float:
        return 0.0

    def take(self, levels: np.ndarray) -> Factor:
        return IdentityFactor(len(levels))


class KnownMatrix(KnownKernel):
    """A kernel that is held as a matrix."""

    is_compact = False
    # Whether products, blocks and draws come from `matrix`.
    uses_matrix = True

    def __init__(
        self, matrix: np.ndarray, spectrum: tuple[np.ndarray, np.ndarray] | None = None
    ) -> None:
        super().__init__(len(matrix))
        self.matrix, self._spectrum = matrix, spectrum

    def part(self, levels: np.ndarray) -> Self:
        return type(self)(compute.submatrix(self.matrix, levels))

    @property
    def arguments(self) -> tuple[Any, ...]:
        return (self.matrix,)

    def rearranged(self, order: np.ndarray, variance: float) -> KnownKernel:
        matrix, unrelated = compute.submatrix(self.matrix, order), np.flatnonzero(order < 0)
        matrix[unrelated] = matrix[:, unrelated] = 0.0
        matrix[unrelated, unrelated] = variance
        return KnownMatrix(matrix)

    def standardised(self, seen: np.ndarray) -> KnownKernel:
        return KnownMatrix(standard_form(self.matrix, 0.0, seen))

    def plus_ridge(self, weight: float, ridge: float) -> Factor:
        return RidgeFactor(self, weight, ridge)

    def diagonal(self) -> np.ndarray:
        return self.matrix.diagonal()

    def multiply(self, x: np.ndarray) -> np.ndarray:
        return compute.matmul(self.matrix, x)

    def multiply_along(self, x: np.ndarray, axis: int, out: np.ndarray) -> None:
        """``out = K x`` along `axis`; `out` may be `x`."""
        compute.mode_product(x, self._in_precision("matrix", out), axis, out)

    def rotate(self, x: np.ndarray, axis: int, out: np.ndarray | None = None) -> np.ndarray:
        """U'x along `axis`, for the eigenvectors U."""
        rows = self._in_precision("transposed_basis", x if out is None else out)
        return compute.mode_product(x, rows, axis, out)

    def rotate_back(self, x: np.ndarray, axis: int) -> np.ndarray:
        """U x along `axis`, in place."""
        return compute.mode_product(x, self._in_precision("basis", x), axis, x)

    @cached_property
    def _rounded(self) -> dict[str, np.ndarray]:
        return {}

    def _in_precision(self, name: str, like: np.ndarray) -> np.ndarray:
        """One of the matrices. Rounding it for each product could cost as much as the product."""
        if like.dtype != np.float32:
            return getattr(self, name)
        if name not in self._rounded:
            self._rounded[name] = getattr(self, name).astype(np.float32)
        return self._rounded[name]

    def block(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """K[rows, columns] as a new matrix."""
        return self.matrix[rows][:, columns]

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return compute.matmul(self._root, rng.standard_normal((self.size, count), np.float32))

    @cached_property
    def _root(self) -> np.ndarray:
        """Cholesky's factor in single precision, with the least ridge that rounding allows."""
        for ridge in _DRAWING_RIDGES:
            shifted = self.matrix.astype(np.float32)
            shifted.flat[:: self.size + 1] += ridge * (self.mean_variance or 1.0)
            with threads.lend_to_lapack(float(self.size) ** 3):
                root, failed = linalg.lapack.spotrf(shifted.T, overwrite_a=True)
            if not failed:
                return root.T
        return (self.basis * np.sqrt(self.eigenvalues)).astype(np.float32)

    def single(self) -> KnownKernel:
        rounded = np.empty(self.matrix.shape, np.float32)
        return KnownMatrix(np.divide(self.matrix, self.mean_variance or 1.0, out=rounded))

    @property
    def product_flops(self) -> float:
        return 2.0 * self.size**2

    @property
    def decomposition_flops(self) -> float:
        return 10.0 * self.size**3

    @property
    def eigenvalues(self) -> np.ndarray:  # type: ignore[override]
        return self.spectrum()[0]

    @property
    def basis(self) -> np.ndarray:  # type: ignore[override]
        return self.spectrum()[1]

    def spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        """The (m,) eigenvalues, none negative, and the (m, m) eigenvectors as columns."""
        if self._spectrum is None:
            values, vectors = decompose(self.matrix)
            self._spectrum = np.maximum(values, 0.0), vectors
        return self._spectrum

    @cached_property
    def transposed_basis(self) -> np.ndarray:
        """The eigenvectors as rows, in C order."""
        return np.ascontiguousarray(self.spectrum()[1].T)


def decompose(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ascending eigenvalues of a symmetric matrix, and its eigenvectors in C order."""
    with threads.lend_to_lapack(10.0 * len(matrix) ** 3):
        values, vectors = linalg.eigh(matrix, driver="evd", check_finite=False)
    return values, np.ascontiguousarray(vectors)


class RidgeFactor(FixedBasis):
    """``weight · K + ridge · I``."""

    def __init__(self, kernel: KnownMatrix, weight: float, ridge: float) -> None:
        self.kernel, self.weight, self.ridge = kernel, weight, ridge
        self.size = kernel.size
        self._inverse: KnownMatrix | None = None
        self._fibres_solved = 0

    @cached_property
    def values(self) -> np.ndarray:  # type: ignore[override]
        return self.weight * self.kernel.spectrum()[0] + self.ridge

    def diagonal(self) -> np.ndarray:
        return self.weight * self.kernel.diagonal() + self.ridge

    def inverse_diagonal(self) -> np.ndarray:
        basis = self.kernel.spectrum()[1]
        return np.einsum("li,li,i->l", basis, basis, 1 / self._positive_values())

    def inflation(self) -> float:
        if not self.values.min() > 0:
            return np.inf
        return float(self.values.mean() * (1 / self.values).mean())

    def block(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        block = self.weight * self.kernel.block(rows, columns)
        block[np.equal.outer(rows, columns)] += self.ridge
        return block

    def dense(self) -> np.ndarray:
        matrix = self.weight * self.kernel.matrix
        matrix.flat[:: self.size + 1] += self.ridge
        return matrix

    def inverse_block(self, levels: np.ndarray) -> np.ndarray:
        root = self.kernel.spectrum()[1][levels] / np.sqrt(self._positive_values())
        block = compute.gram(root)
        if np.array_equal(levels, np.arange(self.size)):
            self._inverse = KnownMatrix(block)
        return block

    def take(self, levels: np.ndarray) -> Factor:
        return RidgeFactor(self.kernel.take(levels), self.weight, self.ridge)

    def multiply(self, x: np.ndarray, axis: int, out: np.ndarray, scale: float = 1.0) -> None:
        noise = scaled(x, scale * self.ridge) if self.ridge else None
        self.kernel.multiply_along(x, axis, out)
        scaled(out, scale * self.weight, out)
        if noise is not None:
            elementwise.apply(np.add, out, noise, out=out)

    def solve(self, x: np.ndarray, axis: int, out: np.ndarray, scale: float = 1.0) -> None:
        # Forming P halves the cost of later solves, so it is done once they have cost as much.
        self._fibres_solved += x.size // self.size
        if self._inverse is None and self._fibres_solved > self.size // 2 + x.size // self.size:
            self.inverse_block(np.arange(self.size))
        if self._inverse is not None:
            self._inverse.multiply_along(x, axis, out)
            if scale != 1:
                scaled(out, scale, out)
            return
        self.kernel.rotate(x, axis, out)
        DiagonalFactor(self.values).solve(out, axis, out, scale)
        self.kernel.rotate_back(out, axis)

    def colour(self, x: np.ndarray, axis: int) -> None:
        DiagonalFactor(self.values).colour(x, axis)
        self.kernel.rotate_back(x, axis)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray | None:
        if self.kernel.uses_matrix:
            return None
        noise = np.sqrt(self.ridge) * rng.standard_normal((self.size, count))
        return noise + np.sqrt(self.weight) * self.kernel.draw(count, rng)

    def outer(self, a: np.ndarray, b: np.ndarray, axis: int) -> np.ndarray:
        return elementwise.sum_along(axis, self.kernel.rotate(a, axis), self.kernel.rotate(b, axis))

    def project(self, matrix: np.ndarray, levels: np.ndarray) -> np.ndarray:
        rows = self.kernel.spectrum()[1][levels]
        return np.einsum("li,li->i", compute.matmul(matrix, rows), rows)

    def multiply_tangents(self, tangents: np.ndarray, x: np.ndarray, axis: int) -> np.ndarray:
        stacked = self.kernel.rotate(x, axis) * along_axis(tangents, axis, x.ndim)
        return self.kernel.rotate_back(stacked, axis)
