"""A covariance with every entry free."""

from functools import partial

import numpy as np

from fastarray.cov.base import FLOOR, Description, Pilot, floored_roots, singular_levels, unit_roots
from fastarray.cov.shrinkage import ShrinkableStructure, shrunken_spectrum
from fastarray.factors import Tangents

_NOISE_STEPS = 5  # toward the noise that stands for the missing cells; a rough value serves
_LONGEST_STRETCH = 50.0  # of an EM step: longer ones are more often rejected than useful


class Unstructured(ShrinkableStructure):
    """Any positive definite matrix: the default for every axis after the first.

    Parameters
    ----------
    shrinkage : float, default 0
        The weight, in observed fibres, of a pull toward independent levels. The fit maximises
        the log-likelihood minus ``shrinkage · KL(N(0, cD) ‖ N(0, Σ))``, where D holds the
        levels' variances under independence and ``c = tr(D⁻¹Σ) / m``. The penalty does not
        depend on units, and any positive weight keeps Σ from becoming singular.
    target : {"independent", "equal"}
        With "equal", the pull is toward one correlation for all pairs of levels: off its diagonal,
        the target has 0.98 of the mean covariance of the standardised levels.

    Examples
    --------
    >>> Unstructured(shrinkage=5)
    Unstructured(shrinkage=5.0)
    """

    # θ is the symmetric square root, not the Cholesky factor: it favours no order of the levels,
    # and stays well conditioned when the matrix loses rank.

    def __init__(self, shrinkage: float = 0, target: str = "independent") -> None:
        super().__init__(shrinkage, target)

    def prepare(self) -> None:
        self._rows, self._columns = np.tril_indices(len(self.units))
        # With this weight the length of θ is the Frobenius norm of the root.
        self._weight = np.where(self._rows == self._columns, 1.0, np.sqrt(2.0))

    @property
    def n_theta(self) -> int:
        return len(self._rows)

    def _root(self, theta: np.ndarray) -> np.ndarray:
        root = np.empty((len(self.units),) * 2)
        root[self._rows, self._columns] = root[self._columns, self._rows] = theta / self._weight
        return root

    def _from_spectrum(self, roots: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        return ((vectors * roots) @ vectors.T)[self._rows, self._columns] * self._weight

    def standardised(self, theta: np.ndarray) -> np.ndarray:
        root = self._root(theta)
        matrix = root @ root.T
        matrix.flat[:: len(root) + 1] += FLOOR * (theta @ theta) / len(root)
        return matrix

    def pull_back(self, theta: np.ndarray, gamma: np.ndarray) -> np.ndarray:
        product = gamma @ self._root(theta)
        by_root = (product + product.mT)[..., self._rows, self._columns] * self._weight
        traces = np.trace(gamma, axis1=-2, axis2=-1)[..., None]
        return by_root + 2 * FLOOR * traces / len(self.units) * theta

    def start(self, pilot: Pilot) -> np.ndarray:
        values, vectors = np.linalg.eigh(pilot())
        return self._from_spectrum(np.sqrt(values), vectors)

    def derivatives(self, theta: np.ndarray) -> Tangents:
        root, size = self._root(theta), len(self.units)

        def take(which: slice) -> np.ndarray:
            rows, columns, weight = self._rows[which], self._columns[which], self._weight[which]
            half, each = np.zeros((len(rows), size, size)), np.arange(len(rows))
            half[each, rows] = root[columns] / weight[:, None]
            half[each, columns] = root[rows] / weight[:, None]
            half.reshape(len(rows), -1)[:, :: size + 1] += FLOOR / size * theta[which, None]
            return (half + half.mT) * np.outer(self.units, self.units)

        return Tangents(self.factor(theta), len(theta), take, partial(self.gradient, theta))

    def normalise(self, theta: np.ndarray) -> tuple[np.ndarray, float]:
        root = self._root(theta)
        if np.linalg.eigvalsh(root)[0] < 0:
            roots, vectors = np.linalg.eigh(root)
            theta = self._from_spectrum(np.abs(roots), vectors)
        return unit_roots(theta, len(root))

    def maximise(self, theta: np.ndarray, scatter: np.ndarray, n_fibres: float) -> np.ndarray:
        if self.shrinkage and self.target != "independent":
            return super().maximise(theta, scatter, n_fibres)
        values, vectors = np.linalg.eigh(scatter / np.outer(self.units, self.units))
        if self.shrinkage:
            values = shrunken_spectrum(values, self.shrinkage / n_fibres)
        return self._from_spectrum(floored_roots(values), vectors)

    def describe(self, theta: np.ndarray) -> Description:
        return {"matrix": self.factor(theta).dense()}

    def restore(self, description: Description) -> tuple[np.ndarray, float]:
        scales = np.outer(self.units, self.units)
        values, vectors = np.linalg.eigh(description["matrix"].reshape(scales.shape) / scales)
        return self._from_spectrum(floored_roots(values), vectors), 1.0

    def overrelax(
        self, theta: np.ndarray, move: np.ndarray, share: float, inflation: float
    ) -> np.ndarray:
        # Missing cells act like noise, which hides the directions of small variance most.
        roots, vectors = np.linalg.eigh(self._root(theta))
        # Two eigenvalues stand for the other axes. The noise is such that `share` is kept.
        spread = np.sqrt(inflation) + np.sqrt(max(inflation - 1, 0.0))
        variances = np.outer(roots**2 + FLOOR, [spread, 1 / spread])
        noise = 1 / share - 1
        for _ in range(_NOISE_STEPS):
            kept = variances / (variances + noise)
            noise *= (1 - share) / share * kept.sum() / (kept.size - kept.sum())
        whole = self._root(move)
        # A cell informs its own variance whether or not its neighbours are observed.
        own = whole.diagonal() / share
        np.fill_diagonal(whole, 0.0)
        stretch = np.minimum(2 / (kept @ kept.T), _LONGEST_STRETCH)
        whole = vectors @ (vectors.T @ whole @ vectors * stretch) @ vectors.T
        np.fill_diagonal(whole, own)
        return whole[self._rows, self._columns] * self._weight

    def boundary(self, theta: np.ndarray) -> str | None:
        return singular_levels(self.standardised(theta), self.levels)
