"""A known kernel that is held as its features, and so never as a matrix."""

from functools import cached_property
from typing import Any, Self

import numpy as np

from fastarray import compute
from fastarray.compute import elementwise
from fastarray.factors.base import Factor, along_axis
from fastarray.factors.known import CompactKernel, KnownKernel
from fastarray.factors.low_rank import thin_flops, thin_product
from fastarray.factors.spectral import FixedBasis, decompose
from fastarray.factors.standard import standard_features

_NEGLIGIBLE = 1e-10  # of the largest eigenvalue; rounding decides the eigenvectors of smaller ones


class Features(KnownKernel):
    """The kernel ``Z Z'`` of (m, r) features Z."""

    def __init__(self, values: np.ndarray) -> None:
        super().__init__(len(values))
        self.values = values

    @classmethod
    def ones(cls, size: int) -> "Features":
        """The kernel of all ones: every level has the same effect."""
        return cls(np.ones((size, 1)))

    def part(self, levels: np.ndarray) -> Self:
        return type(self)(self.values[levels])

    @property
    def arguments(self) -> tuple[Any, ...]:
        return (self.values,)

    def rearranged(self, order: np.ndarray, variance: float) -> KnownKernel:
        unrelated = np.flatnonzero(order < 0)
        own = np.zeros((len(order), len(unrelated)))
        own[unrelated, np.arange(len(unrelated))] = np.sqrt(variance)
        return Features(np.hstack([self.values[order] * (order >= 0)[:, None], own]))

    def standardised(self, seen: np.ndarray) -> KnownKernel:
        return Features(standard_features(self.values, seen))

    def plus_ridge(self, weight: float, ridge: float) -> Factor:
        return FeatureFactor(self, weight, ridge)

    def diagonal(self) -> np.ndarray:
        return self._squared_lengths

    @cached_property
    def _squared_lengths(self) -> np.ndarray:
        return np.einsum("if,if->i", self.values, self.values)

    def multiply(self, x: np.ndarray) -> np.ndarray:
        return compute.matmul(self.values, compute.matmul(self.values.T, x))

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        effects = rng.standard_normal((self.values.shape[1], count), np.float32)
        return compute.matmul(self.values, effects).astype(np.float32, copy=False)

    def single(self) -> Self:
        scaled = np.empty(self.values.shape, np.float32)
        return type(self)(np.divide(self.values, np.sqrt(self.mean_variance or 1.0), out=scaled))

    @property
    def product_flops(self) -> float:
        return 4.0 * self.values.size

    @property
    def decomposition_flops(self) -> float:
        return 3.0 * self.values.size * min(self.values.shape) + 10.0 * min(self.values.shape) ** 3

    @property
    def decomposition_bytes(self) -> float:
        return 48.0 * self.values.size

    @property
    def matrix(self) -> np.ndarray:  # type: ignore[override]
        """The kernel after all, for the few uses that need every entry."""
        self._require_room_for_matrix()
        return compute.gram(self.values)

    @property
    def basis(self) -> np.ndarray:  # type: ignore[override]
        return self._decomposed[0]

    @cached_property
    def eigenvalues(self) -> np.ndarray:  # type: ignore[override]
        spanned = self._decomposed[1]
        return np.append(spanned, np.zeros(self.size - len(spanned)))

    @cached_property
    def _decomposed(self) -> tuple[np.ndarray, np.ndarray]:
        """Through the smaller of Z'Z and ZZ', which is several times faster than an SVD."""
        is_tall = self.size > self.values.shape[1]
        values, vectors = decompose(compute.gram(self.values.T if is_tall else self.values))
        kept = np.flatnonzero(values > _NEGLIGIBLE * values[-1])[::-1]
        values, vectors = values[kept], vectors.take(kept, 1)
        if is_tall:
            vectors = compute.matmul(self.values, vectors / np.sqrt(values))
        return vectors, values


class FeatureKernel(CompactKernel):
    """A kernel that is held as its features, from `fastarray.kernels` with ``dense=False``.

    It serves wherever a kernel does. ``numpy.asarray`` forms its matrix.

    Attributes
    ----------
    features : (n, r) ndarray
        Z, for the kernel ``Z Z'``.
    index : pandas.Index or None
        The labels of the levels.
    shape : (n, n)
    """

    def __init__(self, features: np.ndarray, index: Any = None) -> None:
        super().__init__(Features(features), index)
        self.features = features
        # Fits share the array instead of copying it.
        features.flags.writeable = False

    def __repr__(self) -> str:
        return "<kernel of {:,} levels, held as {:,} features>".format(*self.features.shape)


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
        return self.weight * self.kernel.diagonal() + self.ridge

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
        return FeatureFactor(self.kernel.take(levels), self.weight, self.ridge)

    def multiply(self, x: np.ndarray, axis: int, out: np.ndarray, scale: float = 1.0) -> None:
        features, ridge = self.kernel.values, np.array([scale * self.ridge])
        thin_product(ridge, scale * self.weight * features, features, x, axis, out)

    def solve(self, x: np.ndarray, axis: int, out: np.ndarray, scale: float = 1.0) -> None:
        self._apply(scale / self._positive_values(), x, axis, out)

    def colour(self, x: np.ndarray, axis: int) -> None:
        self._apply(np.sqrt(self.values), x, axis, x)

    def outer(self, a: np.ndarray, b: np.ndarray, axis: int) -> np.ndarray:
        rotated = (compute.mode_product(x, self.kernel.basis.T, axis) for x in (a, b))
        trace = elementwise.sum_along(axis, a, b).sum()
        return self._with_rest(elementwise.sum_along(axis, *rotated), trace)

    def project(self, matrix: np.ndarray, levels: np.ndarray) -> np.ndarray:
        rows = self.kernel.basis[levels]
        spanned = np.einsum("li,li->i", compute.matmul(matrix, rows), rows)
        return self._with_rest(spanned, matrix.trace())

    def multiply_tangents(self, tangents: np.ndarray, x: np.ndarray, axis: int) -> np.ndarray:
        (rest, excess), basis = self._split(tangents), self.kernel.basis
        spanned = compute.mode_product(x, basis.T, axis) * along_axis(excess, axis, x.ndim)
        return compute.mode_product(spanned, basis, axis) + x * along_axis(rest, axis, x.ndim)
