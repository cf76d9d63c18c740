"""A chain of levels with its own correlation at each step."""

from typing import Any

import numpy as np

from fastarray.cov.base import Description, Pilot
from fastarray.cov.correlation import DenseCorrelation, angles_of


class Antedependence(DenseCorrelation):
    """First-order antedependence, SAS's ``ante(1)``: a variance for each level, and a correlation
    ``rho`` for each step. That of two levels is the product of the steps between them.

    Levels are ordered as for `AR1`.

    Examples
    --------
    >>> Antedependence()
    Antedependence()
    """

    def __init__(self) -> None:
        super().__init__(heterogeneous=True)

    def prepare(self) -> None:
        ranks = self.levels.grid.ranks(self.levels.axes)[self.levels.seen]
        self._order, self.n_angles = np.argsort(ranks), len(ranks) - 1
        self._places = np.ix_(*[np.argsort(self._order)] * 2)

    def _products(self, angles: np.ndarray) -> np.ndarray:
        """The correlations in the order of the chain: their upper triangle."""
        later = np.triu(np.ones((len(self._order),) * 2, dtype=bool), 1)
        steps = np.where(later, np.append(1.0, self.ceiling * np.sin(angles)), 1.0)
        return np.triu(np.cumprod(steps, axis=1))

    def start_angles(self, pilot: Pilot) -> np.ndarray:
        return angles_of(pilot()[self._order[:-1], self._order[1:]])

    def correlation(self, angles: np.ndarray, levels: np.ndarray) -> np.ndarray:
        upper = self._products(angles)
        return (upper + np.triu(upper, 1).T)[self._places]

    def correlation_tangents(self, angles: np.ndarray, which: slice) -> np.ndarray:
        upper, rates = self._products(angles), self.ceiling * np.cos(angles)
        # A step lies between the levels up to it and the levels after it.
        half = (upper.T[:-1] * rates[:, None])[which, :, None] * upper[1:][which, None]
        return (half + half.mT)[(slice(None), *self._places)]

    def describe_angles(self, angles: np.ndarray) -> Description:
        return {"rho": self.ceiling * np.sin(angles)}

    def restore_angles(self, description: Description) -> np.ndarray:
        return angles_of(description["rho"] / self.ceiling)

    def parameters(self, theta: np.ndarray) -> dict[str, Any]:
        return self.describe_angles(theta[: self.n_angles])
