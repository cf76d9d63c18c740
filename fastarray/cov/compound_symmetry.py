"""One correlation between any two levels."""

from typing import Any

import numpy as np

from fastarray.cov.base import Description, Pilot
from fastarray.cov.correlation import (
    FIRST_CORRELATION,
    LONGEST_PILOT,
    DenseCorrelation,
    angles_of,
)
from fastarray.factors import Factor, FeatureFactor, Features, Tangents
from fastarray.factors.low_rank import thin_flops


class CompoundSymmetry(DenseCorrelation):
    """The same correlation ρ, between −1/(m − 1) and 1, for every pair of levels.

    Parameters
    ----------
    heterogeneous : bool, default False
        Whether each level has its own variance.
    """

    def prepare(self) -> None:
        self.n_angles = int(len(self.levels.seen) > 1)
        self._middle = (1 - 1 / max(self.levels.size - 1, 1)) / 2
        # On a long axis, ρ · 11' + (1 − ρ) I is cheaper than its matrix.
        size = len(self.levels.seen)
        is_long = not self.heterogeneous and thin_flops(1) < 2.0 * size
        self._ones = Features.ones(size) if is_long else None

    @property
    def _half_range(self) -> float:
        return self.ceiling * (1 - self._middle)

    def _rho(self, angles: np.ndarray) -> float:
        return self._middle + self._half_range * np.sin(angles[0]) if self.n_angles else 0.0

    def start_angles(self, pilot: Pilot) -> np.ndarray:
        size, mean = len(self.levels.seen), FIRST_CORRELATION
        if size <= LONGEST_PILOT or self._ones is None:
            mean = pilot()[np.triu_indices(size, 1)].mean()
        return np.arcsin([np.clip((mean - self._middle) / self._half_range, -0.999, 0.999)])

    def correlation(self, angles: np.ndarray, levels: np.ndarray) -> np.ndarray:
        return np.where(np.eye(len(levels), dtype=bool), 1.0, self._rho(angles))

    def correlation_tangents(self, angles: np.ndarray, which: slice) -> np.ndarray:
        rates = self._half_range * np.cos(angles[which])
        return np.multiply.outer(rates, 1 - np.eye(len(self.levels.seen)))

    def scaled(self, angles: np.ndarray, deviations: np.ndarray, levels: np.ndarray) -> Factor:
        if self._ones is None:
            return super().scaled(angles, deviations, levels)
        ones = self._ones if len(levels) == len(self.levels.seen) else Features.ones(len(levels))
        return FeatureFactor(ones, self._rho(angles), 1 - self._rho(angles))

    def angle_tangents(self, theta: np.ndarray) -> Tangents:
        if self._ones is None:
            return super().angle_tangents(theta)
        rates = self._half_range * np.cos(theta)
        return Tangents.listed(self.factor(theta), np.outer(rates, self._ones.eigenvalues - 1))

    def log_gradient(self, theta: np.ndarray, gamma: np.ndarray) -> np.ndarray:
        if self._ones is None:
            return super().log_gradient(theta, gamma)
        return self.angle_tangents(theta).contract(gamma[None])[0]

    def describe_angles(self, angles: np.ndarray) -> Description:
        return {"rho": self._rho(angles)}

    def restore_angles(self, description: Description) -> np.ndarray:
        return angles_of((description["rho"] - self._middle) / self._half_range)

    def parameters(self, theta: np.ndarray) -> dict[str, Any]:
        return {"rho": self._rho(theta)}
