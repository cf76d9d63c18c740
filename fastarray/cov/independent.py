"""Structures whose levels are independent."""

from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np

from fastarray.cov.base import (
    Description,
    Gamma,
    Pilot,
    Structure,
    floored_roots,
    floored_squares,
    floored_squares_jacobian,
    unit_roots,
)
from fastarray.factors import (
    DiagonalFactor,
    Factor,
    IdentityFactor,
    LevelInformation,
    Tangents,
    ThinGradient,
)

# Every step asks for the same few, which never change and take no memory.
_identity = lru_cache(maxsize=16)(IdentityFactor)


def root_curvature(
    roots: np.ndarray, units: np.ndarray, gamma: ThinGradient, information: LevelInformation
) -> np.ndarray:
    """The information about the roots of variances, with what the square adds near zero."""
    bending = 2 * np.maximum(-gamma.diagonal, 0.0) * units**2
    return information.specific * (2 * roots * units**2) ** 2 + bending


class Identity(Structure):
    """Independent levels with one variance: the default for axis 0.

    Examples
    --------
    >>> Identity()
    Identity()
    """

    is_diagonal = True
    n_theta = 0

    def start(self, pilot: Pilot) -> np.ndarray:
        return np.zeros(0)

    def factor(self, theta: np.ndarray) -> Factor:
        return _identity(len(self.levels.seen))

    def whole_factor(self, theta: np.ndarray) -> Factor:
        return _identity(self.levels.size)


class Diagonal(Structure):
    """Independent levels, each with its own variance: m − 1 parameters beside the scale."""

    has_level_variances = is_diagonal = is_quadratic = is_thin = True

    @property
    def n_theta(self) -> int:
        return len(self.units)

    def start(self, pilot: Pilot) -> np.ndarray:
        return np.ones(self.n_theta)

    def factor(self, theta: np.ndarray) -> Factor:
        return DiagonalFactor(floored_squares(theta, self.noise_floor) * self.units**2)

    def derivatives(self, theta: np.ndarray) -> Tangents:
        def take(which: slice) -> np.ndarray:
            return floored_squares_jacobian(theta, self.noise_floor, which) * self.units**2

        return Tangents(self.factor(theta), len(theta), take, partial(self.gradient, theta))

    def gradient(self, theta: np.ndarray, gamma: Gamma) -> np.ndarray:
        standardised = (
            gamma.diagonal if isinstance(gamma, ThinGradient) else gamma
        ) * self.units**2
        return (
            2
            * theta
            * (standardised + self.noise_floor * standardised.mean(axis=-1, keepdims=True))
        )

    def scoring_step(
        self, theta: np.ndarray, gamma: ThinGradient, information: LevelInformation, ridge: float
    ) -> Callable[[np.ndarray], np.ndarray]:
        curvature = root_curvature(theta, self.units, gamma, information) + ridge
        return lambda gradient: gradient / curvature

    def normalise(self, theta: np.ndarray) -> tuple[np.ndarray, float]:
        return unit_roots(np.abs(theta), len(theta))

    def maximise(self, theta: np.ndarray, scatter: np.ndarray, n_fibres: float) -> np.ndarray:
        return floored_roots(scatter / self.units**2, self.noise_floor)

    def describe(self, theta: np.ndarray) -> Description:
        return {"variances": self.factor(theta).diagonal()}

    def restore(self, description: Description) -> tuple[np.ndarray, float]:
        return floored_roots(
            description["variances"].reshape(self.n_theta) / self.units**2, self.noise_floor
        ), 1.0

    def boundary(self, theta: np.ndarray) -> str | None:
        vanished = np.flatnonzero(theta**2 < self.negligible * np.mean(theta**2))
        return (
            f"the variance of {self.levels.describe(vanished)} is zero" if vanished.size else None
        )
