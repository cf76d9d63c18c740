"""The parts of Newton's method that do not depend on the objective."""

from collections.abc import Callable

import numpy as np
from scipy import linalg

# Pairs of a move and the fall in the gradient that it caused.
Secants = list[tuple[np.ndarray, np.ndarray]]

_SHORTEST_BACKTRACK = 0.2  # of a move: a parabola through a far worse point shortens too much


def positive_part(matrix: np.ndarray) -> np.ndarray:
    """A symmetric matrix without its negative eigenvalues."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 0.0)) @ vectors.T


def damped_inverse(hessian: np.ndarray, ridge: float) -> Callable[[np.ndarray], np.ndarray]:
    """Solve with Levenberg's ``hessian + ridge · I``, the ridge raised if rounding demands."""
    while True:
        root, failed = linalg.lapack.dpotrf(hessian + ridge * np.eye(len(hessian)))
        if not failed:
            return lambda vector: linalg.lapack.dpotrs(root, vector)[0]
        ridge *= 10


def lbfgs_direction(
    gradient: np.ndarray, secants: Secants, precondition: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Nocedal's two-loop recursion: H g, for the BFGS updates H of `precondition` by `secants`."""
    direction, weights = gradient.copy(), []
    for move, change in reversed(secants):
        weights.append(move @ direction / (move @ change))
        direction -= weights[-1] * change
    direction = precondition(direction)
    for (move, change), weight in zip(secants, reversed(weights), strict=True):
        direction += (weight - change @ direction / (move @ change)) * move
    return direction


def backtrack(move: np.ndarray, slope: float, gain: float) -> np.ndarray:
    """Shorten a move that lost, to the top of the parabola with this first `slope` and `gain`."""
    return move * max(_SHORTEST_BACKTRACK, slope / (2 * (slope - gain)))
