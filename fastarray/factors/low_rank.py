"""A factor of low rank plus a diagonal, as in factor analysis."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from fastarray import compute
from fastarray.compute import elementwise, threads
from fastarray.factors.base import Factor, along_axis, scaled
from fastarray.factors.dense import DenseFactor
from fastarray.factors.tangents import Tangents

# Woodbury's identity divides by each specific variance, and loses as many digits as that is a
# small share of its level's. Below this share the matrix is inverted whole.
_LEAST_SPECIFIC = 1e-4
# A product in two thin steps makes this many passes over the array, where a dense one makes one.
_PASSES = 6


def thin_flops(rank: int) -> float:
    """The cost, per cell, of `thin_product`, beside its first pass over the array."""
    return 4.0 * rank + (_PASSES - 1) * threads.STREAM_FLOPS


def thin_product(
    diagonal: np.ndarray,
    left: np.ndarray,
    right: np.ndarray,
    x: np.ndarray,
    axis: int,
    out: np.ndarray,
) -> None:
    """``out = (diag(diagonal) + left right') x`` for (m, r) matrices; `out` may be `x`."""
    common = compute.mode_product(compute.mode_product(x, right.T, axis), left, axis)
    scaled(x, along_axis(diagonal, axis, x.ndim), out)
    elementwise.apply(np.add, out, common, out=out)


class ThinGradient(NamedTuple):
    """All of Γ that ``ΛΛ' + Ψ`` responds to: ΓΛ, (…, m, r), and its diagonal, (…, m)."""

    loadings: np.ndarray
    diagonal: np.ndarray

    @classmethod
    def of(cls, gamma: "np.ndarray | ThinGradient", loadings: np.ndarray) -> "ThinGradient":
        """From (…, m, m) gradients, unless it is thin already."""
        if isinstance(gamma, ThinGradient):
            return gamma
        return cls(gamma @ loadings, gamma.diagonal(0, -2, -1))


class LowRankFactor(DenseFactor):
    """``Σ = ΛΛ' + Ψ``, with (m, r) loadings Λ and a diagonal Ψ.

    With ``Ψ^-½ Λ = U diag(s) V'``, Woodbury's identity gives
    ``P = Ψ^-½ (I − U diag(s² / (1 + s²)) U') Ψ^-½``, and the matrix determinant lemma
    ``log|Σ| = log|Ψ| + Σ log(1 + s²)``. A small matrix is cheaper whole, and is used so.
    """

    def __init__(self, loadings: np.ndarray, specific: np.ndarray) -> None:
        self.loadings, self.specific, self.size = loadings, specific, len(specific)

    @property
    def product_flops(self) -> float:
        return min(thin_flops(self.loadings.shape[1]), 2.0 * self.size)

    @property
    def _is_thin(self) -> bool:
        return self.product_flops < 2.0 * self.size

    @cached_property
    def matrix(self) -> np.ndarray:  # type: ignore[override]
        matrix = self.loadings @ self.loadings.T
        matrix.flat[:: self.size + 1] += self.specific
        return matrix

    @cached_property
    def _is_separable(self) -> bool:
        """Whether dividing by Ψ pays, and Ψ is large enough for it."""
        return self._is_thin and bool((self.specific > _LEAST_SPECIFIC * self.diagonal()).all())

    @cached_property
    def _whitened(self) -> tuple[np.ndarray, np.ndarray]:
        """U and s²."""
        whitened = self.loadings / np.sqrt(self.specific)[:, None]
        vectors, values, _ = linalg.svd(whitened, full_matrices=False, check_finite=False)
        return vectors, values**2

    @cached_property
    def _correction(self) -> np.ndarray:
        """The (m, r) C for which ``P = Ψ⁻¹ − C C'``."""
        vectors, squares = self._whitened
        return vectors * np.sqrt(squares / (1 + squares)) / np.sqrt(self.specific)[:, None]

    def _invert(self) -> tuple[np.ndarray, float]:
        if not self._is_separable:
            return super()._invert()
        return np.diag(1 / self.specific) - compute.gram(self._correction), self.logdet()

    def logdet(self) -> float:
        if not self._is_separable:
            return super().logdet()
        return float(np.log(self.specific).sum() + np.log1p(self._whitened[1]).sum())

    def diagonal(self) -> np.ndarray:
        return np.square(self.loadings).sum(axis=1) + self.specific

    def inverse_diagonal(self) -> np.ndarray:
        if not self._is_separable:
            return super().inverse_diagonal()
        return 1 / self.specific - np.square(self._correction).sum(axis=1)

    def block(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        own = np.equal.outer(rows, columns) * self.specific[columns]
        return self.loadings[rows] @ self.loadings[columns].T + own

    def take(self, levels: np.ndarray) -> Factor:
        return LowRankFactor(self.loadings[levels], self.specific[levels])

    def multiply(self, x: np.ndarray, axis: int, out: np.ndarray, scale: float = 1.0) -> None:
        if not self._is_thin:
            return super().multiply(x, axis, out, scale)
        loadings = self.loadings
        return thin_product(scale * self.specific, scale * loadings, loadings, x, axis, out)

    def solve(self, x: np.ndarray, axis: int, out: np.ndarray, scale: float = 1.0) -> None:
        if not self._is_separable:
            return super().solve(x, axis, out, scale)
        correction = self._correction
        return thin_product(scale / self.specific, -scale * correction, correction, x, axis, out)

    def colour(self, x: np.ndarray, axis: int) -> None:
        if not self._is_separable:
            return super().colour(x, axis)
        (vectors, squares), roots = self._whitened, np.sqrt(self.specific)
        left = roots[:, None] * vectors * (np.sqrt(1 + squares) - 1)
        return thin_product(roots, left, vectors, x, axis, x)


class LoadingTangents(Tangents):
    """The tangents of ``ΛΛ' + Ψ`` by parameters that move each ψ_i, then each Λ_ik in C order.

    Parameter j moves its own entry at `rates[j]`, and all of Ψ by ``drifts[j] · drift_direction``.
    An entry of Λ has the tangent ``e_i λ_k' + λ_k e_i'``, so a product with it needs no matrix.
    """

    def __init__(
        self,
        factor: Factor,
        loadings: np.ndarray,
        rates: np.ndarray,
        drifts: np.ndarray,
        drift_direction: np.ndarray,
        contract: Callable[[np.ndarray], np.ndarray],
    ) -> None:
        super().__init__(factor, len(rates), self._matrices, contract)
        size, rank = loadings.shape
        self._levels = np.append(np.arange(size), np.arange(size).repeat(rank))
        self._columns = np.append(np.full(size, -1), np.tile(np.arange(rank), size))
        self._loadings, self.rates = loadings, rates
        self._drifts, self._drift_direction = drifts, drift_direction

    def _pairs(self, which: slice) -> tuple[np.ndarray, np.ndarray]:
        """The level i and the (k, m) vector v of each tangent ``e_i v' + v e_i'``."""
        levels, columns = self._levels[which], self._columns[which]
        halves = np.equal.outer(levels, np.arange(self.factor.size)) / 2
        vectors = np.where(columns[:, None] < 0, halves, self._loadings.T[columns])
        return levels, vectors * self.rates[which, None]

    def _matrices(self, which: slice) -> np.ndarray:
        (levels, vectors), size = self._pairs(which), self.factor.size
        each, matrices = np.arange(len(levels)), np.zeros((len(levels), size, size))
        matrices[each, levels] = vectors
        matrices[each, :, levels] += vectors
        diagonals = matrices.reshape(len(levels), -1)[:, :: size + 1]
        diagonals += np.outer(self._drifts[which], self._drift_direction)
        return matrices

    def multiply(self, x: np.ndarray, axis: int, out: np.ndarray) -> None:
        fibres = x.reshape(math.prod(x.shape[:axis]), self.factor.size, -1)
        stack = out.reshape(self.count, *fibres.shape)
        drifted = fibres * self._drift_direction[:, None]
        for which in self.batches(x.size):
            (levels, vectors), own = self._pairs(which), stack[which]
            np.multiply.outer(self._drifts[which], drifted, out=own)
            own += vectors[:, None, :, None] * np.moveaxis(fibres[:, levels], 1, 0)[:, :, None]
            own[np.arange(len(levels)), :, levels] += np.tensordot(vectors, fibres, (1, 1))
