"""One effect for all the levels of an axis."""

import numpy as np

from fastarray.cov.base import Pilot, Structure
from fastarray.factors import Factor, Features


class Shared(Structure):
    """All ones, never formed: every level has the same effect, as in a main effect.

    It is singular, so it belongs in a sum with other terms. New levels share the effect too.

    Examples
    --------
    >>> Shared()
    Shared()
    """

    n_theta = 0

    def prepare(self) -> None:
        self._ones = Features.ones(self.levels.size)

    def start(self, pilot: Pilot) -> np.ndarray:
        return np.zeros(0)

    def factor(self, theta: np.ndarray) -> Factor:
        return self._ones.take(self.levels.seen).plus_ridge(1.0, 0.0)

    def whole_factor(self, theta: np.ndarray) -> Factor:
        return self._ones.plus_ridge(1.0, 0.0)
