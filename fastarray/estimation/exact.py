"""The objective of data in memory, known to rounding."""

import math

import numpy as np

from fastarray.compute import machine
from fastarray.data.array import ArrayData
from fastarray.estimation import expected_information, joint_step
from fastarray.estimation.average_information import AverageInformation, information_cost
from fastarray.estimation.likelihood import Likelihood, Solution
from fastarray.estimation.objective import Information, Objective, Point

# The interpreter's share of an evaluation and of a Newton step, in flops.
_GRADIENT_OVERHEAD, _NEWTON_OVERHEAD = 5e7, 3e8
_QUICK_FLOPS = 1e10  # for a Newton step: about a fifth of a second of one core


class ExactObjective(Objective):
    """Each value and gradient comes from a factorisation."""

    _dtype: type = np.float64

    def __init__(self, likelihood: Likelihood) -> None:
        super().__init__(likelihood.cov, likelihood.mean, likelihood.n_obs, likelihood.reml)
        self.likelihood, self.data = likelihood, likelihood.data
        self.has_expected_information = expected_information.is_available(likelihood)
        self.has_joint_step = joint_step.is_available(likelihood)
        self._always_profiles = self._needs_best_mean()
        if self._always_profiles:
            likelihood.residuals.require_memory()

    def _needs_best_mean(self) -> bool:
        # A sum has no cheap inverse for the M-step of its mean.
        return self.reml or self.cov.n_terms > 1

    def _evaluate(self, point: Point, profile: bool) -> Solution:
        return Solution(self.likelihood, point, profile or self._always_profiles)

    @property
    def _solve_error(self) -> float:
        """By which the last evaluation's x'Wx may be wrong."""
        return 0.0

    def weighted_residuals(self, point: Point) -> ArrayData | None:
        likelihood = self.likelihood
        if likelihood.last_alpha is None:
            return None
        alpha = likelihood.layout.unpack(likelihood.last_alpha)[0]
        return ArrayData(alpha, likelihood.data.observed, self.cov.grid)

    def newton_cost(self) -> float:
        newton = information_cost(self.likelihood)
        gradient = self.likelihood.plan.flops + self.reml * 2 * self.mean.size * newton.solve_flops
        ratio = (newton.flops + _NEWTON_OVERHEAD) / (gradient + _GRADIENT_OVERHEAD)
        return ratio if machine.fits_in_memory(newton.n_bytes) else math.inf

    def step_flops(self) -> float:
        # A sum mostly takes Newton's steps, and one term whichever are cheaper.
        flops = self.likelihood.plan.flops
        return flops if self.cov.n_terms == 1 else information_cost(self.likelihood).flops

    def is_newton_quick(self) -> bool:
        newton = information_cost(self.likelihood)
        return newton.flops < _QUICK_FLOPS and machine.fits_in_memory(newton.n_bytes)

    def average_information(self, evaluation: Solution) -> AverageInformation:
        return AverageInformation(evaluation)

    def joint_step(self, evaluation: Solution, damping: float) -> np.ndarray:
        return joint_step.move(evaluation, damping, self._solve_error)

    def expected_information(self, evaluation: Solution) -> Information:
        return expected_information.approximate(evaluation, self._dtype)
