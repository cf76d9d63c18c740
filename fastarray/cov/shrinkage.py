"""The penalty that pulls a standardised covariance Σ toward a simpler one."""

from abc import abstractmethod

import numpy as np

from fastarray.arguments import non_negative, one_of
from fastarray.cov.base import Structure
from fastarray.factors import DenseFactor, Factor

# A target that could itself become singular would let Σ follow it there.
_KEPT_CORRELATION = {"independent": 0.0, "equal": 0.98}


def divergence(matrix: np.ndarray, target: str = "independent") -> tuple[float, np.ndarray]:
    """KL(N(0, T) ‖ N(0, Σ)), and its gradient by Σ.

    T has the mean variance of Σ on its diagonal, and the share of Σ's mean covariance that the
    `target` keeps everywhere else.
    """
    factor, size = DenseFactor(matrix), len(matrix)
    inverse, keep = factor.logdet_gradient(), _KEPT_CORRELATION[target] / max(size * (size - 1), 1)
    common = keep * (matrix.sum() - matrix.trace())
    own = matrix.trace() / size - common  # T = own · I + common · 11'
    along, sums = own + size * common, inverse.sum(axis=0)
    value = factor.logdet() - np.log(along) - (size - 1) * np.log(own) - size
    value += own * inverse.trace() + common * sums.sum()
    by_own = inverse.trace() - 1 / along - (size - 1) / own
    by_common = keep * (sums.sum() - size / along - by_own)
    gradient = inverse - own * inverse @ inverse - common * np.outer(sums, sums) + by_common
    gradient.flat[:: size + 1] += by_own / size - by_common
    return value / 2, gradient / 2


def shrunken_spectrum(scatter_values: np.ndarray, weight: float) -> np.ndarray:
    """The eigenvalues that minimise ``(log|Σ| + tr(Σ⁻¹S)) / 2 + weight · divergence(Σ)``.

    The minimiser shares its eigenvectors with S. Given the means of σ and of 1/σ, each σ solves
    a quadratic, so only those two numbers are searched for.
    """
    from scipy.optimize import root

    typical = scatter_values.mean()
    values = np.maximum(scatter_values, 0.0) / typical

    def spectrum(logs: np.ndarray) -> np.ndarray:
        mean, excess = np.exp(logs)
        pooled = (values + weight * mean) / (1 + weight)
        return 2 * pooled / (1 + np.sqrt(1 + 4 * weight / (1 + weight) * excess * pooled))

    def implied(sigma: np.ndarray) -> np.ndarray:
        spread = np.mean((sigma - sigma.mean()) ** 2 / sigma) / sigma.mean() ** 2
        return np.log([sigma.mean(), spread + np.finfo(float).tiny])

    first = implied((values + weight) / (1 + weight))
    if first[1] < np.log(np.finfo(float).eps):
        return typical * spectrum(first)
    with np.errstate(all="ignore"):
        found = root(lambda logs: implied(spectrum(logs)) - logs, first, tol=1e-13)
    return typical * spectrum(found.x if np.isfinite(found.fun).all() else first)


class ShrinkableStructure(Structure):
    """A dense matrix in the units of its levels, which a penalty can pull toward a target."""

    has_level_variances = is_quadratic = True

    def __init__(self, shrinkage: float, target: str) -> None:
        self.shrinkage = non_negative(shrinkage, "shrinkage")
        self.target = one_of(target, "target", tuple(_KEPT_CORRELATION))

    @abstractmethod
    def standardised(self, theta: np.ndarray) -> np.ndarray:
        """The matrix for levels that have been divided by their units."""

    @abstractmethod
    def pull_back(self, theta: np.ndarray, gamma: np.ndarray) -> np.ndarray:
        """(…, θ) gradients by θ, from (…, m, m) ones by the standardised matrix."""

    def factor(self, theta: np.ndarray) -> Factor:
        return DenseFactor(self.standardised(theta) * np.outer(self.units, self.units))

    def gradient(self, theta: np.ndarray, gamma: np.ndarray) -> np.ndarray:
        return self.pull_back(theta, gamma * np.outer(self.units, self.units))

    def penalty(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        if not self.shrinkage:
            return super().penalty(theta)
        value, gamma = divergence(self.standardised(theta), self.target)
        return self.shrinkage * value, self.shrinkage * self.pull_back(theta, gamma)
