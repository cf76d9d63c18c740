"""The objective of an iterative fit, whose gradient is sampled and whose value is costly."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from fastarray.errors import NotPositiveDefinite
from fastarray.estimation.exact import ExactObjective
from fastarray.estimation.likelihood import Likelihood, Solution
from fastarray.estimation.objective import Evaluation, Point
from fastarray.solvers.iterative.inverse import IterativeInverse
from fastarray.solvers.iterative.solver import IterativeSolver

# Gains below this, times the root of the number of parameters, are lost in the probes' error.
_RESOLUTION = 0.002
_SOLVE_ERROR = 0.01  # of the last gain: tighter solves cost more products, looser ones more steps
_UNSEEN_ERROR = 30.0  # times their estimate: what a few steps of a solve may leave
_SLOPE_GROWTH = 10.0  # a slope that grows more in one step has met a singularity


def _score(evaluation: Evaluation) -> np.ndarray:
    """The gradient without the penalties."""
    return evaluation.gradient + np.append(evaluation.penalty_gradient, 0 * evaluation.point.beta)


class Stalled(Exception):
    """The solves no longer finish within their budget, so the fit cannot go on."""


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

    def _precision(self) -> Any:
        inverse = self.inverse
        return inverse.precision.search if isinstance(inverse, IterativeInverse) else np.float64

    @cached_property
    def loglik(self) -> float:  # type: ignore[override]
        return self.rule.loglik(self)


class SampledObjective(ExactObjective):
    """Values are integrated from one accepted point to the next, and only the last is estimated.

    Solves start from the last ones, and are only as accurate as progress calls for and their
    `Budget` allows.
    """

    # Single precision is twice as fast, and its rounding is lost in the probes' error.
    _dtype = np.float32
    has_exact_values = False

    def __init__(self, likelihood: Likelihood) -> None:
        super().__init__(likelihood)
        assert isinstance(likelihood.plan.solver, IterativeSolver)
        self._rule, self._solver = Trapezoid(), likelihood.plan.solver
        self._solver.allow_error(math.inf)
        self.has_probes, self._budget = self._solver.needs_probes, self._solver.budget
        self.is_hasty = self.has_probes and self._budget.is_rough
        self._gain = 0.0  # of the last evaluation, if it was accepted
        # How the solves ended at the last accepted point.
        self._was_cut_short = self._was_loose = False

    def _needs_best_mean(self) -> bool:
        # The best mean costs a solve for each coefficient, and scoring can do without it.
        can_move_mean = self.has_expected_information or self.has_joint_step
        return self.reml or (self.cov.n_terms > 1 and not can_move_mean)

    def _evaluate(self, point: Point, profile: bool) -> Solution:
        self._budget.review(self._gain)
        self._gain = 0.0
        if self._budget.is_spent:
            raise Stalled
        solution = _Integrated(self.likelihood, point, profile or self._always_profiles)
        solution.rule = self._rule
        if isinstance(solution.inverse, IterativeInverse):
            # Only the gradient needs the residual, and Newton's method, which profiles the mean.
            solution.inverse.may_overwrite = not solution.is_profiled
        return solution

    @property
    def _solve_error(self) -> float:
        error = self.has_probes * (self._budget.error + self._budget.left)
        return error * (_UNSEEN_ERROR if self.is_hasty else 1.0)

    def resolution(self, tol: float) -> float:
        return max(tol, _RESOLUTION * math.sqrt(self.cov.n_theta))

    def accept(self, evaluation: Evaluation) -> None:
        gain, self._rule = evaluation.value - self._rule.value, Trapezoid(evaluation)
        self._gain, self._was_cut_short = gain, self._budget.left > 0
        self._was_loose = self.has_probes and self._budget.error > self.resolution(0.0)
        self._allow_for(gain)

    def _allow_for(self, gain: float) -> None:
        self._solver.allow_error(_SOLVE_ERROR * max(gain, 10 * self.resolution(0.0)))

    def tighten(self, converged: bool) -> bool:
        """Make solves as good as they get; returns whether worse ones may have ended the search."""
        self._budget.steps = self._budget.limit
        self._allow_for(0.0)
        return self._was_cut_short or self._budget.left > 0 or (self._was_loose and not converged)

    def end_search(self) -> None:
        """Free the memory that only the search needs. Solves are tight from here on."""
        self._solver.allow_error(0.0)
        self.likelihood.free_room()

    def conclude(self, point: Point, value: float) -> tuple[float, float]:
        self.end_search()
        try:
            solution = Solution(self.likelihood, point, profile=self.reml)
            return solution.value, solution.inverse.logdet_error() / 2
        except NotPositiveDefinite:
            return math.nan, math.nan
