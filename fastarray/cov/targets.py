"""The simpler matrices that shrinkage pulls toward. Each is a linear function of Σ itself."""

from typing import Protocol

import numpy as np

from fastarray.cov.base import Levels
from fastarray.errors import InputError

TARGETS = ("independent", "equal", "lag")
# Of what all levels share. A target that could itself become singular would let Σ follow it there.
_KEPT_CORRELATION = 0.98


class Target(Protocol):
    """A linear map from the covariance of the seen levels to a simpler one."""

    def whole(self, matrix: np.ndarray) -> np.ndarray:
        """The target on all levels, seen or not."""

    def seen(self, matrix: np.ndarray) -> np.ndarray:
        """The target on the seen levels."""

    def pull_back(self, gamma: np.ndarray) -> np.ndarray:
        """The gradient by Σ, from that by `seen`."""


class AveragePair:
    """The mean variance on the diagonal, and a `kept` share of the mean covariance elsewhere."""

    def __init__(self, n_seen: int, size: int, kept: float) -> None:
        self._size, self._per_pair = size, kept / max(n_seen * (n_seen - 1), 1)

    def _averaged(self, matrix: np.ndarray, size: int) -> np.ndarray:
        target = np.full((size, size), self._per_pair * (matrix.sum() - matrix.trace()))
        np.fill_diagonal(target, matrix.trace() / len(matrix))
        return target

    def whole(self, matrix: np.ndarray) -> np.ndarray:
        return self._averaged(matrix, self._size)

    def seen(self, matrix: np.ndarray) -> np.ndarray:
        return self._averaged(matrix, len(matrix))

    pull_back = seen


def _centred(matrix: np.ndarray) -> np.ndarray:
    sums = matrix.mean(axis=0)
    return matrix - sums - sums[:, None] + sums.mean()


class AverageByLag:
    """What all levels share, plus the autocovariances of the rest.

    As in time series, each lag's sum is divided by the number of levels and not of pairs, which
    keeps the result positive definite. Unseen levels are first interpolated, so that lags hold.
    """

    def __init__(self, seen: np.ndarray, size: int) -> None:
        every = np.arange(size)
        self._lags, self._own = np.abs(every[:, None] - every), np.ix_(seen, seen)
        self._weights = np.where(every, 0.5, 1.0) / size
        self._interpolate = None
        if len(seen) < size:
            units = np.eye(len(seen))
            self._interpolate = np.column_stack([np.interp(every, seen, unit) for unit in units])
        self._shared = _KEPT_CORRELATION + (1 - _KEPT_CORRELATION) * np.eye(size)

    def _by_lag(self, matrix: np.ndarray) -> np.ndarray:
        return (np.bincount(self._lags.ravel(), matrix.ravel()) * self._weights)[self._lags]

    def whole(self, matrix: np.ndarray) -> np.ndarray:
        if self._interpolate is not None:
            matrix = self._interpolate @ matrix @ self._interpolate.T
        return self._by_lag(_centred(matrix)) + matrix.mean() * self._shared

    def seen(self, matrix: np.ndarray) -> np.ndarray:
        return self.whole(matrix) if self._interpolate is None else self.whole(matrix)[self._own]

    def pull_back(self, gamma: np.ndarray) -> np.ndarray:
        if self._interpolate is not None:
            own, gamma = gamma, np.zeros(self._lags.shape)
            gamma[self._own] = own
        gamma = _centred(self._by_lag(gamma)) + np.mean(gamma * self._shared)
        if self._interpolate is None:
            return gamma
        return self._interpolate.T @ gamma @ self._interpolate


def bind_target(name: str, levels: Levels) -> Target:
    """The target of that name for these levels."""
    if name != "lag":
        return AveragePair(len(levels.seen), levels.size, _KEPT_CORRELATION * (name == "equal"))
    if len(levels.axes) > 1:
        raise InputError(
            f"target='lag' needs one ordered axis, and {levels.name} are joined. Give each its "
            "own structure, or use target='independent'."
        )
    return AverageByLag(levels.seen, levels.size)
