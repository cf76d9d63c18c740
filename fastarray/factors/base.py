"""What the solvers need from the covariance Σ of one axis, with P = Σ⁻¹."""

from abc import ABC, abstractmethod

import numpy as np

from fastarray.compute import elementwise


class Factor(ABC):
    """A positive definite matrix that acts on one axis of an array.

    Derivatives use the factor's own *coordinates*: a gradient Γ = ∂ℓ/∂Σ keeps only what the
    factor's form can respond to (all of a dense matrix, the diagonal in a fixed eigenbasis, a
    band), and a tangent dΣ has the same shape, so that dℓ is their elementwise inner product.
    A scatter matrix S is stored likewise, keeping what tr(PS) depends on.

    Products keep the precision of the array that they write, which may be float32.
    """

    size: int

    @property
    def product_flops(self) -> float:
        """What `multiply` costs for each cell, beside one pass over the array."""
        return 2.0 * self.size

    @abstractmethod
    def logdet(self) -> float:
        """log|Σ|."""

    @abstractmethod
    def diagonal(self) -> np.ndarray:
        """The (m,) variances."""

    @abstractmethod
    def inverse_diagonal(self) -> np.ndarray:
        """The (m,) diagonal of P."""

    def inflation(self) -> float:
        """The typical ratio of a level's variance to its variance given all the others."""
        return float(self.diagonal() @ self.inverse_diagonal()) / self.size

    @abstractmethod
    def block(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Σ[rows, columns] as a new matrix; levels may repeat."""

    @abstractmethod
    def inverse_block(self, levels: np.ndarray) -> np.ndarray:
        """P[levels, levels]."""

    @abstractmethod
    def take(self, levels: np.ndarray) -> "Factor":
        """The covariance of some distinct levels."""

    @abstractmethod
    def coordinates(self) -> np.ndarray:
        """The array whose derivatives are the tangents."""

    @abstractmethod
    def multiply(self, x: np.ndarray, axis: int, out: np.ndarray, scale: float = 1.0) -> None:
        """``out = scale Σ x`` along `axis`; `out` may be `x`."""

    @abstractmethod
    def solve(self, x: np.ndarray, axis: int, out: np.ndarray, scale: float = 1.0) -> None:
        """``out = scale P x`` along `axis`; `out` may be `x`."""

    @abstractmethod
    def colour(self, x: np.ndarray, axis: int) -> None:
        """Multiply in place by a square root of Σ, so that white noise gets covariance Σ."""

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray | None:
        """(m, count) draws from N(0, Σ), if the factor has a cheaper way to them than `colour`."""
        return None

    @abstractmethod
    def outer(self, a: np.ndarray, b: np.ndarray, axis: int) -> np.ndarray:
        """The gradient ``Σ a b'``, summed over fibres and made symmetric."""

    @abstractmethod
    def outer_solved(self, a: np.ndarray, b: np.ndarray, axis: int) -> np.ndarray:
        """The same for ``Σ (P a) b'``."""

    @abstractmethod
    def project(self, matrix: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """The gradient that is `matrix` on some levels and zero elsewhere."""

    def project_scatter(self, matrix: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """The scatter that is `matrix` on some levels and zero elsewhere."""
        return self.project(matrix, levels)

    @abstractmethod
    def sandwich(self, scatter: np.ndarray) -> np.ndarray:
        """The gradient P S P."""

    @abstractmethod
    def expected_scatter(self, gradient: np.ndarray) -> np.ndarray:
        """The scatter Σ + Σ Γ Σ."""

    @abstractmethod
    def logdet_gradient(self) -> np.ndarray:
        """The gradient P."""

    @abstractmethod
    def trace(self, gradient: np.ndarray) -> float:
        """tr(ΓΣ), the derivative by the logarithm of the factor's scale."""

    @abstractmethod
    def multiply_tangents(self, tangents: np.ndarray, x: np.ndarray, axis: int) -> np.ndarray:
        """Stack ``dΣ x`` for each of q tangents, where `x` is (1, …); the result is (q, …)."""

    def tangent_matrices(self, tangents: np.ndarray) -> np.ndarray:
        """The (q, m, m) matrices dΣ, for a few tangents."""
        return self.multiply_tangents(tangents, np.eye(self.size)[None], 1)

    def dense(self) -> np.ndarray:
        """Σ as an (m, m) matrix."""
        levels = np.arange(self.size)
        return self.block(levels, levels)


def scaled(x: np.ndarray, weights: np.ndarray | float, out: np.ndarray | None = None) -> np.ndarray:
    """`x` times `weights` that broadcast, in the precision of `out`, or else in that of `x`."""
    out = empty_like(x) if out is None else out
    return elementwise.apply(np.multiply, x, np.asarray(weights, out.dtype), out=out)


def empty_like(x: np.ndarray) -> np.ndarray:
    """A new array in C order: of float32 if `x` is, and else of float64."""
    return np.empty(x.shape, np.float32 if x.dtype == np.float32 else np.float64)


def along_axis(values: np.ndarray, axis: int, ndim: int) -> np.ndarray:
    """Reshape (m,) or (q, m) values to broadcast along `axis`, with q on axis 0."""
    shape = [1] * ndim
    shape[axis] = values.shape[-1]
    if values.ndim == 2:
        shape[0] = len(values)
    return values.reshape(shape)
