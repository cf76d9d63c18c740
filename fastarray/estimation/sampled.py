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


class Trapezoid:
    """ℓ up to a constant, by the trapezoid rule: ``ℓ(b) = ℓ(a) + (g(a) + g(b))'(b − a) / 2``."""

    def __init__(self, last: Evaluation | None = None) -> None:
        """Start from the `last` accepted point."""
        self.value = -math.inf if last is None else last.value
        self._last = None if last is None else (last.point.vector, last.loglik, _score(last))

    def loglik(self, evaluation: Evaluation) -> float:
        """ℓ at another point."""
        if self._last is None:
            return 0.0
        vector, loglik, score = self._last
        before, after = np.array([score, _score(evaluation)]) @ (evaluation.point.vector - vector)
        if abs(after) > _SLOPE_GROWTH * (abs(before) + 1):
            return -math.inf
        return loglik + (before + after) / 2


class _Integrated(Solution):
    rule: Trapezoid

    @cached_property
    def loglik(self) -> float:  # type: ignore[override]
        return self.rule.loglik(self)


class SampledObjective(ExactObjective):
    """Values are integrated from one accepted point to the next, and only the last is estimated.

    Solves start from the last ones, and are only as accurate as progress calls for.
    """

    # Single precision is twice as fast, and its rounding is lost in the probes' error.
    _dtype = np.float32

    def __init__(self, likelihood: Likelihood) -> None:
        super().__init__(likelihood)
        self._rule, self._solver = Trapezoid(), likelihood.plan.solver
        self._solver.allow_error(math.inf)

    def _needs_best_mean(self) -> bool:
        # The best mean costs a solve for each coefficient, and scoring can do without it.
        return self.reml or (self.cov.n_terms > 1 and not self.has_expected_information)

    def _evaluate(self, point: Point, profile: bool) -> Solution:
        solution = _Integrated(self.likelihood, point, profile or self._always_profiles)
        solution.rule = self._rule
        return solution

    def resolution(self, tol: float) -> float:
        return max(tol, _RESOLUTION * math.sqrt(self.cov.n_theta))

    def accept(self, evaluation: Evaluation) -> None:
        gain, self._rule = evaluation.value - self._rule.value, Trapezoid(evaluation)
        self._solver.allow_error(_SOLVE_ERROR * max(gain, 10 * self.resolution(0.0)))

    def conclude(self, point: Point, value: float) -> tuple[float, float]:
        self.n_evaluations += 1
        self._solver.allow_error(0.0)
        try:
            solution = Solution(self.likelihood, point, profile=self.reml)
            return solution.value, solution.inverse.logdet_error() / 2
        except NotPositiveDefinite:
            return math.nan, math.nan
