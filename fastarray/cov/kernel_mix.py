"""A weighted sum of known kernels."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np

from fastarray.cov.base import (
    Description,
    Pilot,
    floored_roots,
    floored_squares,
    floored_squares_jacobian,
    unit_roots,
)
from fastarray.cov.kernel import KernelStructure
from fastarray.cov.known import GivenKernel, align
from fastarray.errors import InputError
from fastarray.factors import DenseFactor, Factor, KnownKernel, Tangents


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
        # The mean variance of each part, which makes θ free of the kernels' scales.
        self.part_units = np.where(means > 0, means, 1.0)

    def _parts(self, kernels: list[KnownKernel]) -> np.ndarray:
        own = [kernel.matrix for kernel in kernels]
        return np.array([*own, *(own[i] * own[j] for i, j in self._pairs), np.eye(len(own[0]))])

    def _weights(self, theta: np.ndarray) -> np.ndarray:
        return floored_squares(theta, self.noise_floor) / self.part_units

    @property
    def n_theta(self) -> int:
        return len(self.part_units)

    def start(self, pilot: Pilot) -> np.ndarray:
        return np.sqrt(np.append(np.full(self.n_theta - 1, 0.5 / (self.n_theta - 1)), 0.5))

    def factor(self, theta: np.ndarray) -> Factor:
        return DenseFactor(np.tensordot(self._weights(theta), self._seen, 1))

    def combine(self, theta: np.ndarray, kernels: list[KnownKernel], noise: bool = True) -> Factor:
        weights = self._weights(theta)
        weights[-1] *= noise
        return DenseFactor(np.tensordot(weights, self._parts(kernels), 1))

    def derivatives(self, theta: np.ndarray) -> Tangents:
        def take(which: slice) -> np.ndarray:
            rates = floored_squares_jacobian(theta, self.noise_floor, which) / self.part_units
            return np.tensordot(rates, self._seen, 1)

        return Tangents(self.factor(theta), len(theta), take)

    def gradient(self, theta: np.ndarray, gamma: np.ndarray) -> np.ndarray:
        return floored_squares_jacobian(theta, self.noise_floor) @ (
            np.tensordot(self._seen, gamma) / self.part_units
        )

    def normalise(self, theta: np.ndarray) -> tuple[np.ndarray, float]:
        return unit_roots(np.abs(theta), 1.0)

    def describe(self, theta: np.ndarray) -> Description:
        weights = self._weights(theta)
        return {"weights": weights[:-1], "noise": weights[-1]}

    def restore(self, description: Description) -> tuple[np.ndarray, float]:
        weights = np.append(description["weights"], description["noise"]).reshape(self.n_theta)
        return floored_roots(weights * self.part_units, self.noise_floor), 1.0

    def reference(self, theta: np.ndarray) -> float:
        return float(self._weights(theta)[:-1].sum())

    def parameters(self, theta: np.ndarray) -> dict[str, Any]:
        weights = self._weights(theta) / self.reference(theta)
        return {"weights": weights[:-1], "lambda": weights[-1]}

    def boundary(self, theta: np.ndarray) -> str | None:
        names = [f"kernel {i}" for i in range(len(self.kernels))]
        names += [f"the product of kernels {i} and {j}" for i, j in self._pairs] + ["the noise"]
        unused = [names[i] for i in np.flatnonzero(theta**2 < self.negligible * (theta @ theta))]
        return f"the weight is zero for {', '.join(unused)}" if unused else None
