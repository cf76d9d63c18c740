"""One correlation between any two levels."""

from typing import Any

import numpy as np

from fastarray.cov.base import Pilot
from fastarray.cov.correlation import CEILING, DenseCorrelation


class CompoundSymmetry(DenseCorrelation):
    """The same correlation ρ, between −1/(m − 1) and 1, for every pair of levels.

    Parameters
    ----------
    heterogeneous : bool, default False
        Whether each level has its own variance.
    """

    def prepare(self) -> None:
        self.n_angles = int(len(self.levels.seen) > 1)
        lowest = -1 / max(self.levels.size - 1, 1)
        self._middle, self._half_range = (1 + lowest) / 2, CEILING * (1 - lowest) / 2

    def _rho(self, angles: np.ndarray) -> float:
        return self._middle + self._half_range * np.sin(angles[0]) if self.n_angles else 0.0

    def start_angles(self, pilot: Pilot) -> np.ndarray:
        matrix = pilot()
        mean = matrix[np.triu_indices(len(matrix), 1)].mean()
        return np.arcsin([np.clip((mean - self._middle) / self._half_range, -0.999, 0.999)])

    def correlation(self, angles: np.ndarray, levels: np.ndarray) -> np.ndarray:
        return np.where(np.eye(len(levels), dtype=bool), 1.0, self._rho(angles))

    def correlation_tangents(self, angles: np.ndarray) -> np.ndarray:
        return np.multiply.outer(
            self._half_range * np.cos(angles), 1 - np.eye(len(self.levels.seen))
        )

    def parameters(self, theta: np.ndarray) -> dict[str, Any]:
        return {"rho": self._rho(theta)}
