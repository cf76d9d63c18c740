"""A free correlation for each lag."""

from typing import Any

import numpy as np

from fastarray.cov.base import Description, Pilot
from fastarray.cov.correlation import DenseCorrelation, angles_of


def _autocorrelations(partial: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The correlations at lags 0 to n from n partial ones, and their (n, n + 1) derivatives.

    This is the Durbin-Levinson recursion, run backwards and differentiated as it goes.
    """
    n_lags = len(partial)
    rho, d_rho = np.ones(n_lags + 1), np.zeros((n_lags, n_lags + 1))
    phi, d_phi = np.zeros(n_lags), np.zeros((n_lags, n_lags))
    variance, d_variance = 1.0, np.zeros(n_lags)
    for lag, kappa in enumerate(partial):
        past, d_past = rho[lag:0:-1], d_rho[:, lag:0:-1]
        rho[lag + 1] = phi[:lag] @ past + kappa * variance
        d_rho[:, lag + 1] = d_phi[:, :lag] @ past + d_past @ phi[:lag] + kappa * d_variance
        d_rho[lag, lag + 1] += variance
        mirrored = phi[:lag][::-1].copy()
        d_phi[:, :lag] -= kappa * d_phi[:, :lag][:, ::-1]
        d_phi[lag, :lag] -= mirrored
        phi[:lag] -= kappa * mirrored
        phi[lag], d_phi[lag, lag] = kappa, 1.0
        d_variance *= 1 - kappa**2
        d_variance[lag] -= 2 * kappa * variance
        variance *= 1 - kappa**2
    return rho, d_rho


class Toeplitz(DenseCorrelation):
    """A correlation for each distance between equally spaced levels.

    Levels labelled with numbers or dates are ordered by value.

    Parameters
    ----------
    heterogeneous : bool, default False
        Whether each level has its own variance.
    """

    def prepare(self) -> None:
        self._ranks = self.levels.grid.ranks(self.levels.axes)
        self._seen_lags = self._lags(self.levels.seen)
        self.n_angles = int(self._seen_lags.max())

    @property
    def n_free(self) -> int:
        return super().n_free - self.n_angles + len(np.unique(self._seen_lags)) - 1

    def _lags(self, levels: np.ndarray) -> np.ndarray:
        return np.abs(np.subtract.outer(self._ranks[levels], self._ranks[levels]))

    def _by_lag(self, angles: np.ndarray, n_lags: int) -> tuple[np.ndarray, np.ndarray]:
        # Lags that the data do not reach have no partial correlation.
        partial = np.append(self.ceiling * np.sin(angles), np.zeros(n_lags - len(angles)))
        rho, d_rho = _autocorrelations(partial)
        rho[1:] *= self.ceiling
        return rho, (self.ceiling**2 * np.cos(angles))[:, None] * d_rho[: len(angles)]

    def start_angles(self, pilot: Pilot) -> np.ndarray:
        neighbours = pilot()[self._seen_lags == 1]
        return np.eye(self.n_angles)[0] * np.arcsin(neighbours.mean() if neighbours.size else 0.3)

    def correlation(self, angles: np.ndarray, levels: np.ndarray) -> np.ndarray:
        lags = self._lags(levels)
        return self._by_lag(angles, lags.max())[0][lags]

    def correlation_tangents(self, angles: np.ndarray, which: slice) -> np.ndarray:
        return self._by_lag(angles, self.n_angles)[1][which][:, self._seen_lags]

    def angle_gradient(self, angles: np.ndarray, gamma: np.ndarray) -> np.ndarray:
        by_lag = np.bincount(self._seen_lags.ravel(), gamma.ravel())
        return self._by_lag(angles, self.n_angles)[1] @ by_lag

    def describe_angles(self, angles: np.ndarray) -> Description:
        # Near their limits, the correlations themselves no longer determine the later ones.
        return {"partial_correlations": self.ceiling * np.sin(angles)}

    def restore_angles(self, description: Description) -> np.ndarray:
        return angles_of(description["partial_correlations"] / self.ceiling)

    def parameters(self, theta: np.ndarray) -> dict[str, Any]:
        return {"rho": self._by_lag(theta[: self.n_angles], self.levels.size - 1)[0][1:]}
