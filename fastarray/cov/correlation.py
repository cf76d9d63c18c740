"""Structures that are a correlation matrix, times a variance for each level on request."""

from abc import abstractmethod
from typing import Any

import numpy as np

from fastarray.cov.base import (
    Description,
    Pilot,
    Structure,
    floored_roots,
    floored_squares,
    floored_squares_jacobian,
    unit_roots,
)
from fastarray.factors import DenseFactor, Factor, Tangents

# A longer axis gets no matrix to start from, which costs a few steps, and starts at this value.
LONGEST_PILOT, FIRST_CORRELATION = 200, 0.3


def angles_of(sines: Any) -> np.ndarray:
    """The arcsine of values that rounding may have taken just past ±1."""
    return np.arcsin(np.clip(np.atleast_1d(sines), -1.0, 1.0))


class CorrelationStructure(Structure):
    """θ is the angles that give the correlations, then the roots of any standard deviations."""

    n_angles: int

    def __init__(self, heterogeneous: bool = False) -> None:
        self.heterogeneous = self.has_level_variances = bool(heterogeneous)

    @property
    def ceiling(self) -> float:
        """The largest correlation, or partial correlation."""
        return 1 - self.noise_floor

    @abstractmethod
    def start_angles(self, pilot: Pilot) -> np.ndarray:
        """The first angles."""

    @abstractmethod
    def scaled(self, angles: np.ndarray, deviations: np.ndarray, levels: np.ndarray) -> Factor:
        """The covariance of any `levels`, which have these standard deviations."""

    @abstractmethod
    def angle_tangents(self, theta: np.ndarray) -> Tangents:
        """The tangents by the angles."""

    @abstractmethod
    def deviation_tangents(self, factor: Any, weights: np.ndarray) -> np.ndarray:
        """The tangents along (k, m) changes of the log standard deviations."""

    @abstractmethod
    def log_gradient(self, theta: np.ndarray, gamma: np.ndarray) -> np.ndarray:
        """The gradient by the angles, then by any log standard deviations."""

    @abstractmethod
    def describe_angles(self, angles: np.ndarray) -> Description:
        """The correlations that the angles stand for."""

    @abstractmethod
    def restore_angles(self, description: Description) -> np.ndarray:
        """The inverse of `describe_angles`."""

    def derivatives(self, theta: np.ndarray) -> Tangents:
        by_angle, roots, n = self.angle_tangents(theta), theta[self.n_angles :], self.n_angles
        if not self.heterogeneous:
            return by_angle

        def take(which: slice) -> np.ndarray:
            start, stop, _ = which.indices(len(theta))
            own = slice(max(start - n, 0), max(stop - n, 0))
            weights = floored_squares_jacobian(roots, self.noise_floor, own) / floored_squares(
                roots, self.noise_floor
            )
            by_root = self.deviation_tangents(by_angle.factor, weights)
            return np.concatenate([by_angle.take(slice(min(start, n), min(stop, n))), by_root])

        return Tangents(by_angle.factor, len(theta), take)

    def gradient(self, theta: np.ndarray, gamma: np.ndarray) -> np.ndarray:
        gradient = self.log_gradient(theta, gamma)
        if self.heterogeneous:
            roots = theta[self.n_angles :]
            own = gradient[self.n_angles :] / floored_squares(roots, self.noise_floor)
            gradient[self.n_angles :] = 2 * roots * (own + self.noise_floor * own.mean())
        return gradient

    def describe(self, theta: np.ndarray) -> Description:
        own = {"deviations": self.deviations(theta)} if self.heterogeneous else {}
        return (self.describe_angles(theta[: self.n_angles]) if self.n_angles else {}) | own

    def restore(self, description: Description) -> tuple[np.ndarray, float]:
        theta = np.zeros(self.n_theta)
        if self.n_angles:
            theta[: self.n_angles] = self.restore_angles(description).reshape(self.n_angles)
        if self.heterogeneous:
            deviations = description["deviations"].reshape(self.units.shape)
            theta[self.n_angles :] = floored_roots(deviations / self.units, self.noise_floor)
        return theta, 1.0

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
        return self.units * floored_squares(theta[self.n_angles :], self.noise_floor)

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
        vanished = np.flatnonzero(variances * len(variances) < self.negligible * variances.sum())
        if vanished.size:
            return f"the variance of {self.levels.describe(vanished)} is zero"
        if (np.cos(theta[: self.n_angles]) ** 2 < self.negligible).any():
            return "a correlation is at its limit"
        return None


class DenseCorrelation(CorrelationStructure):
    """A correlation structure with no sparse inverse."""

    @abstractmethod
    def correlation(self, angles: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """The (m, m) correlations of any `levels`."""

    @abstractmethod
    def correlation_tangents(self, angles: np.ndarray, which: slice) -> np.ndarray:
        """The (k, m, m) derivatives of the seen levels' correlations by some of the angles."""

    def scaled(self, angles: np.ndarray, deviations: np.ndarray, levels: np.ndarray) -> Factor:
        return DenseFactor(self.correlation(angles, levels) * np.outer(deviations, deviations))

    def angle_tangents(self, theta: np.ndarray) -> Tangents:
        angles, scales = theta[: self.n_angles], np.outer(*[self.deviations(theta)] * 2)
        return Tangents(
            self.factor(theta),
            self.n_angles,
            lambda which: self.correlation_tangents(angles, which) * scales,
        )

    def deviation_tangents(self, factor: Any, weights: np.ndarray) -> np.ndarray:
        return (weights[:, :, None] + weights[:, None, :]) * factor.dense()

    def angle_gradient(self, angles: np.ndarray, gamma: np.ndarray) -> np.ndarray:
        """∂ℓ/∂angles from the gradient by the correlations."""
        return np.tensordot(self.correlation_tangents(angles, slice(None)), gamma)

    def log_gradient(self, theta: np.ndarray, gamma: np.ndarray) -> np.ndarray:
        deviations = self.deviations(theta)
        scaled = gamma * np.outer(deviations, deviations)
        by_angle = self.angle_gradient(theta[: self.n_angles], scaled)
        if not self.heterogeneous:
            return by_angle
        return np.append(by_angle, 2 * (gamma * self.factor(theta).dense()).sum(axis=1))
