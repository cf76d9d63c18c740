"""The objective along an iterative fit, where only its gradient is cheap."""

import math
from typing import TYPE_CHECKING

import numpy as np

from fastarray.solvers.probing import Trail

if TYPE_CHECKING:
    from fastarray.estimation.likelihood import State

# A solve may be wrong by this share of the last gain, in units of log-likelihood.
_SOLVE_ERROR = 0.01
_SLOPE_GROWTH = 10.0


class Path:
    """Integrates the gradient from one accepted point to the next, by the trapezoid rule."""

    def __init__(self, resolution: float) -> None:
        self.trail, self.resolution = Trail(), resolution
        self._last: tuple[np.ndarray, np.ndarray, float] | None = None
        self._objective = -math.inf

    def objective(self, state: "State") -> float:
        """The objective at a state, up to a constant. The penalty is exact."""
        if self._last is None:
            return -state.penalty
        place, slope, loglik = self._last
        move = state.point.vector - place
        before, after = slope @ move, state.loglik_slope @ move
        # A slope that has grown this much has met a singularity, which two points cannot bridge.
        if abs(after) > _SLOPE_GROWTH * (abs(before) + 1):
            return -math.inf
        return loglik + (before + after) / 2 - state.penalty

    def advance(self, state: "State") -> None:
        """Accept a state, and ask of later solves only the accuracy that progress calls for."""
        gain = state.objective - self._objective
        self.trail.accuracy = _SOLVE_ERROR * max(gain, 10 * self.resolution)
        self._last = state.point.vector, state.loglik_slope, state.objective + state.penalty
        self._objective = state.objective
