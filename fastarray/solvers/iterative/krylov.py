"""Preconditioned conjugate gradients on many right-hand sides, and the quadrature they yield."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from fastarray import compute
from fastarray.errors import NotPositiveDefinite

MOST_STEPS = 3000  # a solve that needs more is taken to be singular, so that a fit cannot hang

# Writes its product with the first (k, n) stack into the second.
Operator = Callable[[np.ndarray, np.ndarray], object]


class Tolerance(NamedTuple):
    """A solve ends when its squared error is below `absolute`, or `relative` of what it was.

    After `steps`, it is cut short. Without those, one that does not end is an error.
    """

    absolute: float | np.ndarray
    relative: float
    steps: int | None = None


@dataclass(frozen=True)
class Run:
    """The (steps, k) step lengths of a solve, and the (steps + 1, k) sizes of its residuals.

    A last residual's size times its `magnification` is about the squared error that is left.
    """

    lengths: np.ndarray
    sizes: np.ndarray
    magnification: np.ndarray | float = 1.0
    is_cut_short: bool = False

    @property
    def removed(self) -> np.ndarray:
        """The squared error that each row has lost."""
        return np.sum(self.lengths * self.sizes[:-1], axis=0)

    @property
    def left(self) -> np.ndarray:
        """An estimate of that which each row still has."""
        return self.magnification * self.sizes[-1]

    def quadrature(self) -> tuple[np.ndarray, np.ndarray]:
        """Gauss quadrature for the spectrum of the preconditioned matrix: nodes and weights.

        For a solve from zero whose right-hand sides had the matrix as their covariance, each
        eigenvalue has expected weight 1 for each of them.

        After k steps the last residual gives the off-diagonal entry of a further row of the
        Lanczos matrix, and the last step length stands in for the next. Without that row, a solve
        that ends after one step would show a single node, and none of the spectrum's spread.
        """
        nodes, weights = [], []
        for lengths, sizes in zip(self.lengths.T, self.sizes.T, strict=True):
            steps = np.count_nonzero(lengths)
            lengths = np.append(lengths[:steps], lengths[steps - 1])
            ratios = sizes[1 : steps + 1] / sizes[:steps]
            diagonal = 1 / lengths + np.append(0.0, ratios / lengths[:-1])
            values, vectors = linalg.eigh_tridiagonal(
                diagonal, np.sqrt(ratios) / lengths[:-1], lapack_driver="stev"
            )
            nodes.append(values)
            weights.append(sizes[0] * vectors[0] ** 2 / values)
        return np.concatenate(nodes), np.concatenate(weights)


def conjugate_gradients(
    multiply: Operator,
    precondition: Operator,
    solution: np.ndarray,
    residual: np.ndarray,
    tolerance: Tolerance,
    condition: float,
    stepped: Callable[[np.ndarray], object] | None = None,
) -> Run:
    """Improve `solution` in place, given its `residual`, which is overwritten.

    Each row's squared error, in the matrix's own norm, is estimated as by Hestenes and Stiefel.
    Error along tiny eigenvalues hardly shows in the residual until the rest is gone, so it is
    taken to be at least that times `condition`, a guess at the condition number.
    `stepped` learns how far each row moved along the direction that was last multiplied.
    """
    direction, work = np.empty_like(residual), np.empty_like(residual)
    precondition(residual, direction)
    lengths, sizes = [], [compute.row_dots(residual, direction)]
    removed, floor = np.zeros(len(residual)), 1e-30 * sizes[0]
    for step in range(1, (tolerance.steps or MOST_STEPS) + 1):
        alive = sizes[-1] > floor
        multiply(direction, work)
        energy = compute.row_dots(direction, work)
        if not (energy[alive] > 0).all():
            raise NotPositiveDefinite
        lengths.append(np.divide(sizes[-1], energy, out=np.zeros(len(energy)), where=alive))
        compute.combine(solution, 1.0, direction, lengths[-1])
        compute.combine(residual, 1.0, work, -lengths[-1])
        if stepped is not None:
            stepped(lengths[-1])
        precondition(residual, work)
        sizes.append(np.maximum(compute.row_dots(residual, work), 0.0))
        removed += lengths[-1] * sizes[-2]
        # Each step removes length × size of the error; the rest is summed as a geometric series.
        window = min(step, max(3, step // 4))
        earlier = np.maximum(sizes[-1 - window], np.finfo(float).tiny)
        rate = np.minimum((sizes[-1] / earlier) ** (1 / window), 1 - 1 / (2 + 2 * step))
        magnification = np.maximum(np.max(lengths[-window:], axis=0) / (1 - rate), condition)
        allowed = np.maximum(tolerance.absolute, tolerance.relative * removed)
        is_done = ((magnification * sizes[-1] <= allowed) | (sizes[-1] <= floor)).all()
        if is_done or step == tolerance.steps:
            return Run(np.array(lengths), np.array(sizes), magnification, not is_done)
        growth = np.divide(sizes[-1], sizes[-2], out=np.zeros(len(energy)), where=alive)
        compute.combine(direction, growth, work, 1.0)
    raise NotPositiveDefinite(
        f"Conjugate gradients did not converge in {MOST_STEPS:,} steps, because the covariance is "
        "close to singular. Use shrinkage or a noise term, or solver='direct'."
    )
