"""A few common factors and a specific variance for each level."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg

from fastarray.arguments import whole_number
from fastarray.cov.base import Description, Gamma, Pilot, unit_roots
from fastarray.cov.independent import root_curvature
from fastarray.cov.shrinkage import ShrinkableStructure
from fastarray.errors import InputError
from fastarray.factors import Factor, LevelInformation, LowRankFactor, Tangents, ThinGradient
from fastarray.factors.low_rank import LoadingTangents

_RANDOM_STARTS = 4  # beside one for each level, for the maxima that favour none
# The specific variance of a level whose own factor starts a fit. Zero would be a saddle point.
_HEYWOOD = 0.03


def leading_loadings(correlation: np.ndarray, rank: int) -> np.ndarray:
    """(m, rank): the loadings of the first principal components, less the noise of the others."""
    size = len(correlation)
    values, vectors = linalg.eigh(correlation, subset_by_index=(max(size - rank, 0), size - 1))
    noise = (correlation.trace() - values.sum()) / (size - rank) if rank < size else values[0] / 2
    # Zero loadings are a saddle point, so none starts there.
    return (vectors * np.sqrt(np.maximum(values - noise, 0.05)))[:, ::-1]


def principal_axes(loadings: np.ndarray) -> np.ndarray:
    """Loadings rotated to their principal axes, each with its largest entry positive."""
    left, strengths, _ = np.linalg.svd(loadings, full_matrices=False)
    return left * np.sign(left[np.abs(left).argmax(axis=0), np.arange(len(strengths))]) * strengths


class FactorAnalytic(ShrinkableStructure):
    """``ΛΛ' + Ψ``, with (m, rank) loadings Λ and diagonal specific variances Ψ.

    Parameters
    ----------
    rank : int
        The number of factors, at least 1 and at most the number of levels.
    shrinkage : float, default 0
        As for `Unstructured`. It keeps the matrix from becoming singular, though up to `rank`
        specific variances may still be zero.
    target : {"independent", "equal", "lag"}
        As for `Unstructured`.
    """

    is_thin = True

    def __init__(self, rank: int, shrinkage: float = 0, target: str = "independent") -> None:
        super().__init__(shrinkage, target)
        self.rank = whole_number(rank, "The rank of FactorAnalytic", 1)

    def prepare(self) -> None:
        if self.rank > len(self.units):
            raise InputError(
                f"FactorAnalytic({self.rank}) has more factors than the {len(self.units)} "
                f"observed levels of {self.levels.name}. Lower the rank."
            )

    @property
    def n_theta(self) -> int:
        return len(self.units) * (self.rank + 1)

    @property
    def n_free(self) -> int:
        size, rotations = len(self.units), self.rank * (self.rank - 1) // 2
        return min(self.n_theta - rotations, size * (size + 1) // 2) - 1

    def _split(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The loadings, and the roots of the specific variances."""
        size = len(self.units)
        return theta[size:].reshape(size, self.rank), theta[:size]

    def _specific(self, theta: np.ndarray) -> np.ndarray:
        return self._split(theta)[1] ** 2 + self.noise_floor * (theta @ theta) / len(self.units)

    def start(self, pilot: Pilot) -> np.ndarray:
        loadings = leading_loadings(pilot(), self.rank)
        specific = np.maximum(1 - np.square(loadings).sum(axis=1), 0.05)
        return np.append(np.sqrt(specific), loadings)

    @property
    def n_other_starts(self) -> int:
        size = len(self.units)
        # With as many parameters as a free matrix has, the fit is about that matrix's.
        return size + _RANDOM_STARTS if self.rank < size - 1 else 0

    def other_starts(self, theta: np.ndarray, rng: np.random.Generator) -> Iterator[np.ndarray]:
        matrix = self.standardised(theta)
        for level in rng.permutation(len(matrix)):
            yield self._heywood_start(matrix, level)
        yield from super().other_starts(theta, rng)

    def _heywood_start(self, matrix: np.ndarray, level: int) -> np.ndarray:
        """One level is nearly a factor itself, and the other factors share what it leaves."""
        loadings = matrix[:, [level]] * np.sqrt((1 - _HEYWOOD) / matrix[level, level])
        if self.rank > 1:
            rest = leading_loadings(matrix - loadings @ loadings.T, self.rank - 1)
            loadings = np.hstack([loadings, rest])
        specific = matrix.diagonal() - np.square(loadings).sum(axis=1)
        return np.append(np.sqrt(np.maximum(specific, _HEYWOOD * matrix.diagonal())), loadings)

    def random_start(self, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        size = len(self.units)
        loadings = rng.standard_normal((size, self.rank)) / np.sqrt(self.rank)
        return np.sqrt(0.5) * np.append(np.ones(size), loadings)

    def standardised(self, theta: np.ndarray) -> np.ndarray:
        loadings = self._split(theta)[0]
        return loadings @ loadings.T + np.diag(self._specific(theta))

    def _in_units(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The loadings and the specific variances, in the data's units."""
        return self._split(theta)[0] * self.units[:, None], self._specific(theta) * self.units**2

    def factor(self, theta: np.ndarray) -> Factor:
        return LowRankFactor(*self._in_units(theta))

    def derivatives(self, theta: np.ndarray) -> Tangents:
        roots, variances = self._split(theta)[1], self.units**2
        return LoadingTangents(
            self.factor(theta),
            self._in_units(theta)[0],
            rates=np.append(2 * roots * variances, self.units.repeat(self.rank)),
            drifts=2 * self.noise_floor / len(roots) * theta,
            drift_direction=variances,
            contract=partial(self.gradient, theta),
        )

    def gradient(self, theta: np.ndarray, gamma: Gamma) -> np.ndarray:
        thin, units = ThinGradient.of(gamma, self._in_units(theta)[0]), self.units
        return self.pull_back(
            theta, ThinGradient(thin.loadings * units[:, None], thin.diagonal * units**2)
        )

    def scoring_step(
        self, theta: np.ndarray, gamma: ThinGradient, information: LevelInformation, ridge: float
    ) -> Callable[[np.ndarray], np.ndarray]:
        ridge += self.shrinkage
        by_root = root_curvature(self._split(theta)[1], self.units, gamma, information) + ridge
        by_loading = information.loading_step(self.units, ridge * np.eye(self.rank))

        def step(gradient: np.ndarray) -> np.ndarray:
            loadings, roots = self._split(gradient)
            return np.append(roots / by_root, by_loading(loadings))

        return step

    def pull_back(self, theta: np.ndarray, gamma: Gamma) -> np.ndarray:
        loadings, roots = self._split(theta)
        by_loading, own = ThinGradient.of(gamma, loadings)
        by_loading = by_loading.reshape(*own.shape[:-1], -1)
        by_floor = self.noise_floor * own.sum(axis=-1, keepdims=True) / len(roots) * theta
        return 2 * (np.concatenate([own * roots, by_loading], axis=-1) + by_floor)

    def hessian(self, theta: np.ndarray, gamma: Gamma) -> np.ndarray:
        if isinstance(gamma, ThinGradient):
            # The loadings' part needs all of Γ, and only the roots can reach a boundary.
            by_root = 2 * gamma.diagonal * self.units**2
            return np.diag(np.append(by_root, np.zeros(len(theta) - len(by_root))))
        gamma, size = gamma * np.outer(self.units, self.units), len(self.units)
        half = self.noise_floor * gamma.trace() / size * np.eye(len(theta))
        half[:size, :size] += np.diag(gamma.diagonal())
        half[size:, size:] += np.kron(gamma, np.eye(self.rank))
        return 2 * half

    def describe(self, theta: np.ndarray) -> Description:
        return dict(zip(("loadings", "specific"), self._in_units(theta), strict=True))

    def restore(self, description: Description) -> tuple[np.ndarray, float]:
        size = len(self.units)
        loadings = description["loadings"].reshape(size, self.rank) / self.units[:, None]
        specific = description["specific"].reshape(size) / self.units**2
        floor = (
            self.noise_floor
            / (1 + self.noise_floor)
            * (np.square(loadings).sum() + specific.sum())
            / size
        )
        return np.append(np.sqrt(np.maximum(specific - floor, 0.0)), loadings), 1.0

    def normalise(self, theta: np.ndarray) -> tuple[np.ndarray, float]:
        loadings, roots = self._split(theta)
        return unit_roots(np.append(np.abs(roots), loadings), len(roots))

    def parameters(self, theta: np.ndarray) -> dict[str, Any]:
        units = self.units / np.sqrt(self.reference(theta))
        loadings = np.full((self.levels.size, self.rank), np.nan)
        specific = np.full(self.levels.size, np.nan)
        loadings[self.levels.seen] = principal_axes(self._split(theta)[0]) * units[:, None]
        specific[self.levels.seen] = self._specific(theta) * units**2
        return {"loadings": loadings, "specific": specific}

    def boundary(self, theta: np.ndarray) -> str | None:
        roots = self._split(theta)[1]
        vanished = np.flatnonzero(roots**2 < self.negligible * (theta @ theta) / len(roots))
        if not vanished.size:
            return None
        return f"the specific variance of {self.levels.describe(vanished)} is zero"
