"""A weighted sum of known kernels."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np

from fastarray.cov.base import (
    BOUNDARY,
    Pilot,
    floored_squares,
    floored_squares_jacobian,
    unit_roots,
)
from fastarray.cov.kernel import KernelStructure
from fastarray.cov.known import GivenKernel, align
from fastarray.errors import InputError
from fastarray.factors import DenseFactor, Factor, KnownMatrix


class KernelMix(KernelStructure):
    """``Σ w_i K_i + Σ w_ij K_i ∘ K_j + λI``, with weights that are non-negative and add up to 1.

    Parameters
    ----------
    kernels : list of (m, m) array_like or DataFrame
        Positive semidefinite. A DataFrame is aligned with labelled data by its labels.
    products : bool, default True
        Whether to include the elementwise product of each pair. Their weights follow those of
        the kernels, in the order (0, 1), (0, 2), …, (1, 2), ….
    """

    def __init__(self, kernels: Sequence[Any], products: bool = True) -> None:
        if not isinstance(kernels, list | tuple) or not kernels:
            raise InputError("KernelMix takes a list of at least one kernel, as in [K1, K2].")
        self.kernels = [GivenKernel.read(kernel) for kernel in kernels]
        self.products = bool(products)

    def prepare(self) -> None:
        self.aligned = [align(kernel, self.levels) for kernel in self.kernels]
        self._pairs = list(combinations(range(len(self.kernels)), 2)) if self.products else []
        self._seen = self._parts(self.kernels_of(self.levels.seen))
        means = np.einsum("kii->k", self._seen) / len(self.levels.seen)
        self._units = np.where(means > 0, means, 1.0)

    def _parts(self, kernels: list[KnownMatrix]) -> np.ndarray:
        own = [kernel.matrix for kernel in kernels]
        return np.array([*own, *(own[i] * own[j] for i, j in self._pairs), np.eye(len(own[0]))])

    def _weights(self, theta: np.ndarray) -> np.ndarray:
        return floored_squares(theta) / self._units

    @property
    def n_theta(self) -> int:
        return len(self._units)

    def start(self, pilot: Pilot) -> np.ndarray:
        return np.sqrt(np.append(np.full(self.n_theta - 1, 0.5 / (self.n_theta - 1)), 0.5))

    def factor(self, theta: np.ndarray) -> Factor:
        return DenseFactor(np.tensordot(self._weights(theta), self._seen, 1))

    def combine(self, theta: np.ndarray, kernels: list[KnownMatrix], noise: bool = True) -> Factor:
        weights = self._weights(theta)
        weights[-1] *= noise
        return DenseFactor(np.tensordot(weights, self._parts(kernels), 1))

    def tangents(self, theta: np.ndarray) -> np.ndarray:
        return np.tensordot(floored_squares_jacobian(theta) / self._units, self._seen, 1)

    def gradient(self, theta: np.ndarray, gamma: np.ndarray) -> np.ndarray:
        return floored_squares_jacobian(theta) @ (np.tensordot(self._seen, gamma) / self._units)

    def normalise(self, theta: np.ndarray) -> tuple[np.ndarray, float]:
        return unit_roots(np.abs(theta), 1.0)

    def reference(self, theta: np.ndarray) -> float:
        return float(self._weights(theta)[:-1].sum())

    def parameters(self, theta: np.ndarray) -> dict[str, Any]:
        weights = self._weights(theta) / self.reference(theta)
        return {"weights": weights[:-1], "lambda": weights[-1]}

    def boundary(self, theta: np.ndarray) -> str | None:
        names = [f"kernel {i}" for i in range(len(self.kernels))]
        names += [f"the product of kernels {i} and {j}" for i, j in self._pairs] + ["the noise"]
        unused = [names[i] for i in np.flatnonzero(theta**2 < BOUNDARY * (theta @ theta))]
        return f"the weight is zero for {', '.join(unused)}" if unused else None
