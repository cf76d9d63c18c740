"""A mean of low rank."""

import numpy as np

from fastarray.arguments import whole_number
from fastarray.data.grid import Grid
from fastarray.errors import InputError
from fastarray.mean.base import LinearTerm, Mean, MeanTerm, contract

_STARTS = 4  # random ones: more make a poor local minimum rarer, at the cost of a run each
_SWEEPS = 40  # enough to tell the starts apart; the fit itself finishes the best


class Parafac(Mean):
    """A sum of `rank` outer products over the axes after the first.

    Its coefficients are a list with an (m_k, rank) matrix for each of those axes. Columns have
    length 1, except in the first matrix, which carries the weights in decreasing order.

    Parameters
    ----------
    rank : int
    """

    def __init__(self, rank: int) -> None:
        self.rank = whole_number(rank, "The rank of Parafac", 1)

    def terms(self, grid: Grid) -> list[MeanTerm]:
        if grid.ndim < 2:
            raise InputError("Parafac needs axes after the first, and the data have none.")
        return [ParafacTerm(grid, self.rank)]


class ParafacTerm(MeanTerm):
    """The coefficients are the factor matrices, end to end."""

    def __init__(self, grid: Grid, rank: int) -> None:
        self.name, self.grid, self.rank = f"Parafac({rank})", grid, rank
        self.axes = tuple(range(1, grid.ndim))
        self.size = rank * sum(grid.shape[1:])

    def matrices(self, coefficients: np.ndarray) -> list[np.ndarray]:
        """The (m_k, rank) factor matrices."""
        return np.split(coefficients.reshape(-1, self.rank), np.cumsum(self.grid.shape[1:-1]))

    def value(self, coefficients: np.ndarray) -> np.ndarray:
        operands = [(m, (k, "rank")) for k, m in enumerate(self.matrices(coefficients), 1)]
        return contract(operands, self.axes)[None]

    def linearise(self, coefficients: np.ndarray) -> list[LinearTerm]:
        operands = [(m, (k, "rank")) for k, m in enumerate(self.matrices(coefficients), 1)]
        ones = np.ones(self.rank), ("rank",)
        return [
            LinearTerm(self.name, self.grid, (k, "rank"), [ones, *operands[: k - 1], *operands[k:]])
            for k in self.axes
        ]

    def describe(self, coefficients: np.ndarray) -> list[np.ndarray]:
        return self.matrices(coefficients)

    def restore(self, description: list[np.ndarray]) -> np.ndarray:
        return np.concatenate(description).reshape(self.size)

    def start(
        self, target: np.ndarray, weights: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """The best of a few runs of weighted alternating least squares on (1, m1, …) arrays."""
        runs = [self._alternate(target[0], weights[0], rng) for _ in range(_STARTS)]
        return min(runs, key=lambda run: np.sum(weights * (target - self.value(run)) ** 2))

    def _alternate(
        self, target: np.ndarray, weights: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        matrices = [rng.standard_normal((m, self.rank)) for m in target.shape]
        for k in list(range(target.ndim)) * _SWEEPS:
            others = np.ones((1, self.rank))
            for matrix in matrices[:k] + matrices[k + 1 :]:
                others = (others[:, None] * matrix).reshape(-1, self.rank)
            own, values = (np.moveaxis(a, k, 0).reshape(a.shape[k], -1) for a in (weights, target))
            inverses = np.linalg.pinv((others.T * own[:, None]) @ others, 1e-10, hermitian=True)
            matrices[k] = np.einsum("irs,is->ir", inverses, (own * values) @ others)
        return np.concatenate(matrices).ravel()

    def standardised(self, coefficients: np.ndarray) -> list[np.ndarray]:
        """The factor matrices as they are reported."""
        first, *others = self.matrices(coefficients)
        for k, matrix in enumerate(others):
            signs = np.sign(matrix[np.abs(matrix).argmax(axis=0), np.arange(self.rank)])
            lengths = signs * np.linalg.norm(matrix, axis=0)
            first, others[k] = first * lengths, matrix / np.where(lengths == 0, 1.0, lengths)
        order = np.argsort(-np.linalg.norm(first, axis=0), kind="stable")
        return [matrix[:, order] for matrix in (first, *others)]
