"""The penalty that pulls a standardised covariance Σ toward a simpler one."""

from abc import abstractmethod
from typing import Self

import numpy as np

from fastarray.arguments import non_negative, one_of
from fastarray.cov.base import Levels, Structure
from fastarray.cov.targets import TARGETS, Target, bind_target
from fastarray.factors import DenseFactor, Factor


def divergence(matrix: np.ndarray, target: Target) -> tuple[float, np.ndarray]:
    """KL(N(0, T) ‖ N(0, Σ)) for the `target` T of Σ, and its gradient by Σ."""
    own, simple = DenseFactor(matrix), DenseFactor(target.seen(matrix))
    inverse = own.logdet_gradient()
    value = own.logdet() - simple.logdet() + simple.trace(inverse) - len(matrix)
    gradient = inverse - own.sandwich(simple.matrix)
    return value / 2, (gradient + target.pull_back(inverse - simple.logdet_gradient())) / 2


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
    # MINPACK's differences are in proportion to its unknowns, and the first log is 0 to rounding.
    origin = first - 1
    with np.errstate(all="ignore"):
        found = root(lambda x: implied(spectrum(origin + x)) - origin - x, np.ones(2), tol=1e-13)
    return typical * spectrum(origin + found.x if np.isfinite(found.fun).all() else first)


class ShrinkableStructure(Structure):
    """A dense matrix in the units of its levels, which a penalty can pull toward a target."""

    has_level_variances = is_quadratic = True
    bound_target: Target

    def __init__(self, shrinkage: float, target: str) -> None:
        self.shrinkage = non_negative(shrinkage, "shrinkage")
        self.target = one_of(target, "target", TARGETS)

    def bind(self, levels: Levels) -> Self:
        bound = super().bind(levels)
        bound.bound_target = bind_target(self.target, levels)
        return bound

    @abstractmethod
    def standardised(self, theta: np.ndarray) -> np.ndarray:
        """The matrix for levels that have been divided by their units."""

    @abstractmethod
    def pull_back(self, theta: np.ndarray, gamma: np.ndarray) -> np.ndarray:
        """(…, θ) gradients by θ, from (…, m, m) ones by the standardised matrix."""

    def factor(self, theta: np.ndarray) -> Factor:
        return DenseFactor(self.standardised(theta) * (self.units[:, None] * self.units))

    def gradient(self, theta: np.ndarray, gamma: np.ndarray) -> np.ndarray:
        return self.pull_back(theta, gamma * (self.units[:, None] * self.units))

    def matrix_penalty(self, matrix: np.ndarray) -> tuple[float, np.ndarray]:
        """The penalty of a standardised matrix, and its gradient by that."""
        value, gamma = divergence(matrix, self.bound_target)
        return self.shrinkage * value, self.shrinkage * gamma

    def penalty(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        if not self.shrinkage:
            return super().penalty(theta)
        value, gamma = self.matrix_penalty(self.standardised(theta))
        return value, self.pull_back(theta, gamma)
