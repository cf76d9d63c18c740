"""A few common factors and a specific variance for each level."""

from typing import Any

import numpy as np

from fastarray.arrays import whole_number
from fastarray.cov.base import BOUNDARY, FLOOR, Pilot, unit_roots
from fastarray.cov.shrinkage import ShrinkableStructure
from fastarray.errors import InputError


class FactorAnalytic(ShrinkableStructure):
    """``ΛΛ' + Ψ``, with (m, rank) loadings Λ and diagonal specific variances Ψ.

    Parameters
    ----------
    rank : int
        The number of factors, at least 1 and at most the number of levels.
    shrinkage : float, default 0
        As for `Unstructured`. It keeps the matrix from becoming singular, though up to `rank`
        specific variances may still be zero.
    target : {"independent", "equal"}
        As for `Unstructured`.
    """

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
        return self._split(theta)[1] ** 2 + FLOOR * (theta @ theta) / len(self.units)

    def start(self, pilot: Pilot) -> np.ndarray:
        values, vectors = np.linalg.eigh(pilot())
        values, vectors = values[::-1], vectors[:, ::-1]
        noise = values[self.rank :].mean() if self.rank < len(values) else values[-1] / 2
        # Zero loadings are a saddle point, so none starts there.
        loadings = vectors[:, : self.rank] * np.sqrt(np.maximum(values[: self.rank] - noise, 0.05))
        specific = np.maximum(1 - np.square(loadings).sum(axis=1), 0.05)
        return np.append(np.sqrt(specific), loadings)

    def standardised(self, theta: np.ndarray) -> np.ndarray:
        loadings = self._split(theta)[0]
        return loadings @ loadings.T + np.diag(self._specific(theta))

    def tangents(self, theta: np.ndarray) -> np.ndarray:
        (loadings, roots), size = self._split(theta), len(self.units)
        each = np.arange(size)
        tangents = np.zeros((len(theta), size, size))
        rows = (loadings * self.units[:, None]).T * self.units[:, None, None]
        by_loading = tangents[size:].reshape(size, self.rank, size, size)
        by_loading[each, :, each] = rows
        by_loading[each, :, :, each] += rows
        tangents[each, each, each] = 2 * roots * self.units**2
        tangents[:, each, each] += np.outer(2 * FLOOR / size * theta, self.units**2)
        return tangents

    def pull_back(self, theta: np.ndarray, gamma: np.ndarray) -> np.ndarray:
        (loadings, roots), own = self._split(theta), gamma.diagonal()
        return 2 * (np.append(own * roots, gamma @ loadings) + FLOOR * own.sum() / len(own) * theta)

    def normalise(self, theta: np.ndarray) -> tuple[np.ndarray, float]:
        loadings, roots = self._split(theta)
        return unit_roots(np.append(np.abs(roots), loadings), len(roots))

    def parameters(self, theta: np.ndarray) -> dict[str, Any]:
        # Rotated to principal axes, each with its largest loading positive.
        left, strengths, _ = np.linalg.svd(self._split(theta)[0], full_matrices=False)
        left = left * np.sign(left[np.abs(left).argmax(axis=0), np.arange(self.rank)])
        units = self.units / np.sqrt(self.reference(theta))
        loadings = np.full((self.levels.size, self.rank), np.nan)
        specific = np.full(self.levels.size, np.nan)
        loadings[self.levels.seen] = left * strengths * units[:, None]
        specific[self.levels.seen] = self._specific(theta) * units**2
        return {"loadings": loadings, "specific": specific}

    def boundary(self, theta: np.ndarray) -> str | None:
        roots = self._split(theta)[1]
        vanished = np.flatnonzero(roots**2 < BOUNDARY * (theta @ theta) / len(roots))
        if not vanished.size:
            return None
        return f"the specific variance of {self.levels.describe(vanished)} is zero"
