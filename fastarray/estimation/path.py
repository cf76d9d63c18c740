"""The objective along an iterative fit, where only its gradient is cheap."""

import math
from typing import TYPE_CHECKING

import numpy as np

from fastarray.solvers.iterative import Trail

if TYPE_CHECKING:
    from fastarray.estimation.likelihood import State

# A solve may be wrong by this share of the last gain, in units of log-likelihood.
_SOLVE_ERROR = 0.01


class Path:
    """Integrates the gradient from one accepted point to the next, by the trapezoid rule."""

    def __init__(self, resolution: float) -> None:
        self.trail, self.resolution = Trail(), resolution
        self._last: tuple[np.ndarray, np.ndarray, float] | None = None

    def objective(self, state: "State") -> float:
        """The objective at a state, up to a constant."""
        if self._last is None:
            return 0.0
        place, slope, value = self._last
        return value + (slope + state.slope) @ (state.point.vector - place) / 2

    def advance(self, state: "State") -> None:
        """Accept a state, and ask of later solves only the accuracy that progress calls for."""
        gain = math.inf if self._last is None else state.objective - self._last[2]
        self.trail.accuracy = _SOLVE_ERROR * max(gain, 10 * self.resolution)
        self._last = state.point.vector, state.slope, state.objective
