"""A covariance with every entry free."""

import math
from functools import partial

import numpy as np
from scipy import linalg

from fastarray.cov.base import Description, Pilot, floored_roots, singular_levels, unit_roots
from fastarray.cov.shrinkage import ShrinkableStructure, shrunken_spectrum
from fastarray.factors import Tangents

_NOISE_STEPS = 5  # toward the noise that stands for the missing cells; a rough value serves
_LONGEST_STRETCH = 50.0  # of an EM step: longer ones are more often rejected than useful
_LARGEST_DIRECT = 32  # up to this order, NumPy's checks take about as long as LAPACK


def _eigh(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if len(matrix) <= _LARGEST_DIRECT:
        values, vectors, failed = linalg.lapack.dsyevd(matrix, lower=True)
        if not failed:
            return values, vectors
    return np.linalg.eigh(matrix)


class Unstructured(ShrinkableStructure):
    """Any positive definite matrix: the default for every axis after the first.

    Parameters
    ----------
    shrinkage : float, default 0
        The weight, in observed fibres, of a pull toward independent levels. The fit maximises
        the log-likelihood minus ``shrinkage · KL(N(0, cD) ‖ N(0, Σ))``, where D holds the
        levels' variances under independence and ``c = tr(D⁻¹Σ) / m``. The penalty does not
        depend on units, and any positive weight keeps Σ from becoming singular.
    target : {"independent", "equal", "lag"}
        With "equal", the pull is toward one correlation for all pairs of levels: off its diagonal,
        the target has 0.98 of the mean covariance of the standardised levels. With "lag", for an
        ordered axis with equal steps, it is toward their average covariance at each distance.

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
        size = len(self.units)
        self._rows, self._columns = np.tri(size, dtype=bool).nonzero()
        # The flat place of each entry of θ in the root, and the entry in each place.
        self._lower, self._entries = self._rows * size + self._columns, np.empty((size, size), int)
        for places in ((self._rows, self._columns), (self._columns, self._rows)):
            self._entries[places] = np.arange(self.n_theta)
        # With this weight the length of θ is the Frobenius norm of the root.
        self._weight = np.where(self._rows == self._columns, 1.0, np.sqrt(2.0))

    @property
    def n_theta(self) -> int:
        return len(self._rows)

    def _root(self, theta: np.ndarray) -> np.ndarray:
        return (theta / self._weight).take(self._entries)

    def _from_spectrum(self, roots: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        return (vectors * roots).dot(vectors.T).take(self._lower) * self._weight

    def standardised(self, theta: np.ndarray) -> np.ndarray:
        root = self._root(theta)
        matrix = root.dot(root.T)
        matrix.ravel()[:: len(root) + 1] += self.noise_floor * float(theta.dot(theta)) / len(root)
        return matrix

    def pull_back(self, theta: np.ndarray, gamma: np.ndarray) -> np.ndarray:
        product = gamma @ self._root(theta)
        flat = (product + product.mT).reshape(*gamma.shape[:-2], self._entries.size)
        traces = gamma.trace(0, -2, -1)[..., None] * (2 * self.noise_floor / len(self.units))
        return flat.take(self._lower, -1) * self._weight + traces * theta

    def start(self, pilot: Pilot) -> np.ndarray:
        values, vectors = _eigh(pilot())
        return self._from_spectrum(np.sqrt(values), vectors)

    def derivatives(self, theta: np.ndarray) -> Tangents:
        root, size = self._root(theta), len(self.units)

        def take(which: slice) -> np.ndarray:
            rows, columns, weight = self._rows[which], self._columns[which], self._weight[which]
            half, each = np.zeros((len(rows), size, size)), np.arange(len(rows))
            half[each, rows] = root[columns] / weight[:, None]
            half[each, columns] = root[rows] / weight[:, None]
            half.reshape(len(rows), -1)[:, :: size + 1] += (
                self.noise_floor / size * theta[which, None]
            )
            return (half + half.mT) * np.outer(self.units, self.units)

        return Tangents(self.factor(theta), len(theta), take, partial(self.gradient, theta))

    def normalise(self, theta: np.ndarray) -> tuple[np.ndarray, float]:
        root = self._root(theta)
        if linalg.lapack.dpotrf(root)[1]:
            roots, vectors = _eigh(root)
            theta = self._from_spectrum(np.abs(roots), vectors)
        return unit_roots(theta, len(root))

    def maximise(self, theta: np.ndarray, scatter: np.ndarray, n_fibres: float) -> np.ndarray:
        weight = self.shrinkage / n_fibres
        if weight and self.target != "independent":
            return super().maximise(theta, scatter, n_fibres)
        values, vectors = _eigh(scatter / self.units / self.units[:, None])
        if weight:
            values = shrunken_spectrum(values, weight)
        return self._from_spectrum(floored_roots(values, self.noise_floor), vectors)

    def from_matrix(self, matrix: np.ndarray) -> np.ndarray:
        """The θ whose `factor` is this matrix."""
        values, vectors = _eigh(matrix / np.outer(self.units, self.units))
        return self._from_spectrum(floored_roots(values, self.noise_floor), vectors)

    def describe(self, theta: np.ndarray) -> Description:
        return {"matrix": self.factor(theta).dense()}

    def restore(self, description: Description) -> tuple[np.ndarray, float]:
        return self.from_matrix(description["matrix"].reshape((len(self.units),) * 2)), 1.0

    def overrelax(
        self, theta: np.ndarray, move: np.ndarray, share: float, inflation: float
    ) -> np.ndarray:
        # Missing cells act like noise, which hides the directions of small variance most.
        roots, vectors = _eigh(self._root(theta))
        # Two eigenvalues stand for the other axes. The noise is such that `share` is kept.
        spread = math.sqrt(max(inflation, 1.0)) + math.sqrt(max(inflation - 1, 0.0))
        variances = (roots * roots + self.noise_floor)[:, None] * (spread, 1 / spread)
        odds, each = (1 - share) / share, variances.ravel().tolist()
        noise = odds
        for _ in range(_NOISE_STEPS):
            lost = sum([noise / (variance + noise) for variance in each])
            noise *= odds * (len(each) - lost) / lost
        kept = variances / (variances + noise)
        whole = self._root(move)
        # A cell informs its own variance whether or not its neighbours are observed.
        diagonal = slice(None, None, len(roots) + 1)
        own = whole.diagonal() / share
        whole.ravel()[diagonal] = 0.0
        stretch = np.minimum(2 / kept.dot(kept.T), _LONGEST_STRETCH)
        whole = vectors.dot(vectors.T.dot(whole).dot(vectors) * stretch).dot(vectors.T)
        whole.ravel()[diagonal] = own
        return whole.take(self._lower) * self._weight

    def boundary(self, theta: np.ndarray) -> str | None:
        return singular_levels(self.standardised(theta), self.levels, self.negligible)
