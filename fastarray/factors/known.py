"""What a model needs from a known kernel K, however it is held."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from fastarray.factors.base import Factor


class RidgeGradient(NamedTuple):
    """The derivatives by the two numbers of ``weight · K + ridge · I``."""

    weight: float
    ridge: float


class KnownKernel(ABC):
    """A positive semidefinite kernel. It and each of its parts are decomposed at most once."""

    matrix: np.ndarray
    # (m,), in the order of the coordinates of `plus_ridge`.
    eigenvalues: np.ndarray
    # (m, r): orthonormal eigenvectors for the first r eigenvalues. The others are zero.
    basis: np.ndarray

    def __init__(self, size: int) -> None:
        self.size = size
        self._parts: dict[bytes, Self] = {}
        self._source: tuple[Self, np.ndarray] | None = None

    def take(self, levels: np.ndarray) -> Self:
        """The kernel of some levels; the same levels give the same object."""
        if np.array_equal(levels, np.arange(self.size)):
            return self
        if self._source is not None:
            return self._source[0].take(self._source[1][levels])
        key = np.asarray(levels, dtype=np.int64).tobytes()
        if key not in self._parts:
            self._parts[key] = self.part(levels)
            self._parts[key]._source = (self, levels)
        return self._parts[key]

    @abstractmethod
    def part(self, levels: np.ndarray) -> Self:
        """The kernel of some levels, which is not remembered."""

    @abstractmethod
    def plus_ridge(self, weight: float, ridge: float) -> Factor:
        """``weight · K + ridge · I``."""

    @abstractmethod
    def diagonal(self) -> np.ndarray:
        """The (m,) variances."""

    @abstractmethod
    def multiply(self, x: np.ndarray) -> np.ndarray:
        """K x for (m, k) columns, in their precision."""

    @abstractmethod
    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """(m, count) draws from N(0, K), in single precision."""

    @abstractmethod
    def single(self) -> Self:
        """A copy in single precision, scaled to a mean variance of 1."""

    @property
    @abstractmethod
    def product_flops(self) -> float:
        """What `multiply` costs for one column."""

    @property
    @abstractmethod
    def decomposition_flops(self) -> float:
        """What `basis` costs."""

    @cached_property
    def mean_variance(self) -> float:
        """The mean of the diagonal."""
        return float(self.diagonal().mean())

    @cached_property
    def mean_covariance(self) -> float:
        """The mean of all entries: the variance that the levels have in common."""
        return float(self.multiply(np.ones((self.size, 1))).mean()) / self.size
