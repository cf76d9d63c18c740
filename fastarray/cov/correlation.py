"""Structures that are a correlation matrix, times a variance for each level on request."""

from abc import abstractmethod

import numpy as np

from fastarray.cov.base import BOUNDARY, FLOOR, Pilot, Structure, floored_squares, unit_roots
from fastarray.factors import DenseFactor, Factor

# The largest correlation, or partial correlation.
CEILING = 1 - FLOOR


class CorrelationStructure(Structure):
    """θ is the angles that give the correlations, then the roots of any standard deviations."""

    n_angles: int

    def __init__(self, heterogeneous: bool = False) -> None:
        self.heterogeneous = self.has_level_variances = bool(heterogeneous)

    @abstractmethod
    def start_angles(self, pilot: Pilot) -> np.ndarray:
        """The first angles."""

    @abstractmethod
    def scaled(self, angles: np.ndarray, deviations: np.ndarray, levels: np.ndarray) -> Factor:
        """The covariance of any `levels`, which have these standard deviations."""

    @abstractmethod
    def log_tangents(self, theta: np.ndarray) -> np.ndarray:
        """The tangents by the angles, then by any log standard deviations."""

    @abstractmethod
    def log_gradient(self, theta: np.ndarray, gamma: np.ndarray) -> np.ndarray:
        """The gradient by the same."""

    def _by_roots(self, theta: np.ndarray, by_logs: np.ndarray) -> np.ndarray:
        if self.heterogeneous:
            roots, own = theta[self.n_angles :], by_logs[self.n_angles :].T
            own /= floored_squares(roots)
            own[...] = 2 * roots * (own + FLOOR * own.mean(axis=-1, keepdims=True))
        return by_logs

    def tangents(self, theta: np.ndarray) -> np.ndarray:
        return self._by_roots(theta, self.log_tangents(theta))

    def gradient(self, theta: np.ndarray, gamma: np.ndarray) -> np.ndarray:
        return self._by_roots(theta, self.log_gradient(theta, gamma))

    @property
    def n_theta(self) -> int:
        return self.n_angles + len(self.units)

    @property
    def n_free(self) -> int:
        return self.n_theta - self.heterogeneous

    def deviations(self, theta: np.ndarray) -> np.ndarray:
        """The standard deviation of each seen level."""
        if not self.heterogeneous:
            return np.ones(len(self.levels.seen))
        return self.units * floored_squares(theta[self.n_angles :])

    def start(self, pilot: Pilot) -> np.ndarray:
        angles = self.start_angles(pilot) if self.n_angles else np.zeros(0)
        return np.append(angles, np.ones(len(self.units)))

    def factor(self, theta: np.ndarray) -> Factor:
        return self.scaled(theta[: self.n_angles], self.deviations(theta), self.levels.seen)

    def whole_factor(self, theta: np.ndarray) -> Factor:
        if self.heterogeneous:
            return super().whole_factor(theta)
        size = self.levels.size
        return self.scaled(theta, np.ones(size), np.arange(size))

    def normalise(self, theta: np.ndarray) -> tuple[np.ndarray, float]:
        if not self.heterogeneous:
            return theta, 1.0
        roots, deviation = unit_roots(np.abs(theta[self.n_angles :]), len(self.units))
        return np.append(theta[: self.n_angles], roots), deviation**2

    def boundary(self, theta: np.ndarray) -> str | None:
        variances = theta[self.n_angles :] ** 4
        vanished = np.flatnonzero(variances * len(variances) < BOUNDARY * variances.sum())
        if vanished.size:
            return f"the variance of {self.levels.describe(vanished)} is zero"
        if (np.cos(theta[: self.n_angles]) ** 2 < BOUNDARY).any():
            return "a correlation is at its limit"
        return None


class DenseCorrelation(CorrelationStructure):
    """A correlation structure with no sparse inverse."""

    @abstractmethod
    def correlation(self, angles: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """The (m, m) correlations of any `levels`."""

    @abstractmethod
    def correlation_tangents(self, angles: np.ndarray) -> np.ndarray:
        """The (angles, m, m) derivatives of the seen levels' correlations."""

    def scaled(self, angles: np.ndarray, deviations: np.ndarray, levels: np.ndarray) -> Factor:
        return DenseFactor(self.correlation(angles, levels) * np.outer(deviations, deviations))

    def log_tangents(self, theta: np.ndarray) -> np.ndarray:
        deviations = self.deviations(theta)
        by_angle = self.correlation_tangents(theta[: self.n_angles])
        by_angle = by_angle * np.outer(deviations, deviations)
        if not self.heterogeneous:
            return by_angle
        rows = np.eye(len(deviations))[:, :, None] * self.factor(theta).dense()
        return np.concatenate([by_angle, rows + rows.transpose(0, 2, 1)])

    def angle_gradient(self, angles: np.ndarray, gamma: np.ndarray) -> np.ndarray:
        """∂ℓ/∂angles from the gradient by the correlations."""
        return np.tensordot(self.correlation_tangents(angles), gamma)

    def log_gradient(self, theta: np.ndarray, gamma: np.ndarray) -> np.ndarray:
        deviations = self.deviations(theta)
        scaled = gamma * np.outer(deviations, deviations)
        by_angle = self.angle_gradient(theta[: self.n_angles], scaled)
        if not self.heterogeneous:
            return by_angle
        return np.append(by_angle, 2 * (gamma * self.factor(theta).dense()).sum(axis=1))
