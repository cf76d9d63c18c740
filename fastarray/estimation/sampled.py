"""The objective of an iterative fit, whose gradient is sampled and whose value is costly."""

import math
from functools import cached_property

import numpy as np

from fastarray.errors import NotPositiveDefinite
from fastarray.estimation.exact import ExactObjective
from fastarray.estimation.likelihood import Likelihood, Solution
from fastarray.estimation.objective import Evaluation, Point

# Gains below this, times the root of the number of parameters, are lost in the probes' error.
_RESOLUTION = 0.002
_SOLVE_ERROR = 0.01  # of the last gain: tighter solves cost more products, looser ones more steps
_SLOPE_GROWTH = 10.0  # a slope that grows more in one step has met a singularity


def _score(evaluation: Evaluation) -> np.ndarray:
    """The gradient without the penalties."""
    return evaluation.gradient + np.append(evaluation.penalty_gradient, 0 * evaluation.point.beta)


class _Integrated(Solution):
    """ℓ up to a constant, by the trapezoid rule: ``ℓ(b) = ℓ(a) + (g(a) + g(b))'(b − a) / 2``."""

    # The last accepted point, with ℓ and its gradient there.
    last: tuple[np.ndarray, float, np.ndarray] | None

    @cached_property
    def loglik(self) -> float:  # type: ignore[override]
        if self.last is None:
            return 0.0
        vector, loglik, score = self.last
        before, after = np.array([score, _score(self)]) @ (self.point.vector - vector)
        if abs(after) > _SLOPE_GROWTH * (abs(before) + 1):
            return -math.inf
        return loglik + (before + after) / 2


class SampledObjective(ExactObjective):
    """Values are integrated from one accepted point to the next, and only the last is estimated.

    Solves start from the last ones, and are only as accurate as progress calls for.
    """

    # Single precision is twice as fast, and its rounding is lost in the probes' error.
    _dtype = np.float32

    def __init__(self, likelihood: Likelihood) -> None:
        super().__init__(likelihood)
        self._last: tuple[np.ndarray, float, np.ndarray] | None = None
        self._value, self._solver = -math.inf, likelihood.plan.solver
        self._solver.allow_error(math.inf)

    def _needs_best_mean(self) -> bool:
        # The best mean costs a solve for each coefficient, and scoring can do without it.
        return self.reml or (self.cov.n_terms > 1 and not self.has_expected_information)

    def _evaluate(self, point: Point, profile: bool) -> Solution:
        solution = _Integrated(self.likelihood, point, profile or self._always_profiles)
        solution.last = self._last
        return solution

    def resolution(self, tol: float) -> float:
        return max(tol, _RESOLUTION * math.sqrt(self.cov.n_theta))

    def accept(self, evaluation: Evaluation) -> None:
        gain, self._value = evaluation.value - self._value, evaluation.value
        self._solver.allow_error(_SOLVE_ERROR * max(gain, 10 * self.resolution(0.0)))
        self._last = evaluation.point.vector, evaluation.loglik, _score(evaluation)

    def conclude(self, point: Point, value: float) -> tuple[float, float]:
        self.n_evaluations += 1
        self._solver.allow_error(0.0)
        try:
            solution = Solution(self.likelihood, point, profile=self.reml)
            return solution.value, solution.inverse.logdet_error() / 2
        except NotPositiveDefinite:
            return math.nan, math.nan
