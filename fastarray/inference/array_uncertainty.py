"""The sampling covariance of the estimates for an array, by the general solvers."""

from functools import cached_property
from typing import Any

import numpy as np

from fastarray.compute import elementwise, machine
from fastarray.errors import InputError, NotPositiveDefinite
from fastarray.estimation.average_information import (
    AverageInformation,
    Derivatives,
    information_cost,
)
from fastarray.estimation.estimate import Estimate
from fastarray.estimation.likelihood import Solution
from fastarray.estimation.objective import Point
from fastarray.inference.uncertainty import AFFORDABLE, Correction, Uncertainty
from fastarray.solvers.exact.sides import quadratic_gradient

_OVERHEAD = 1e8  # the interpreter's share of a gradient, in flops


def is_affordable(estimate: Estimate, flops: float = AFFORDABLE) -> bool:
    """Whether the information about θ fits in memory, and takes no more than `flops`."""
    try:
        cost = information_cost(estimate.likelihood())
    except InputError:
        return False
    return cost.flops < flops and machine.fits_in_memory(cost.n_bytes)


class ArrayUncertainty(Uncertainty):
    """At the estimate, or at a `point` near it."""

    def __init__(self, estimate: Estimate, point: Point | None = None) -> None:
        if estimate.options.method == "flipflop":
            raise InputError(
                "A flip-flop fit does not maximise the likelihood, so it has no standard errors. "
                "Use method='ml' or 'reml'."
            )
        self.estimate, self.likelihood = estimate, estimate.likelihood()
        self.likelihood.residuals.require_memory()
        self.solution = Solution(self.likelihood, point or estimate.point, profile=True)
        self.theta, self.beta = self.solution.point.theta, self.solution.point.beta

    @property
    def has_room_for_theta(self) -> bool:
        """Whether the information about θ fits in memory."""
        return machine.fits_in_memory(information_cost(self.likelihood).n_bytes)

    def _local_model(self) -> AverageInformation:
        machine.require_memory(
            information_cost(self.likelihood).n_bytes,
            f"The information about {self.estimate.cov.n_theta:,} covariance parameters",
            "Use structures with fewer parameters, such as cov.FactorAnalytic.",
        )
        return AverageInformation(self.solution)

    @property
    def _gradient_flops(self) -> float:
        plan = self.likelihood.plan
        solves = 2 * len(self.solution.whiten) * plan.solver.cost.solve_flops
        return plan.flops + solves + _OVERHEAD if plan.solver.name == "direct" else np.inf

    def _gradient(self, theta: np.ndarray) -> np.ndarray:
        return Solution(self.likelihood, Point(theta, self.beta), profile=True).theta_gradient

    def polished(self) -> "ArrayUncertainty":
        """The same after Newton steps too small for the likelihood itself to judge."""
        best = self
        for _ in range(3):
            score = best.theta_root.T @ best.solution.theta_gradient
            point = Point(
                best.solution.point.theta + best.theta_root @ score, best.solution.point.beta
            )
            try:
                if score @ score < 1e-22:
                    break
                moved = ArrayUncertainty(self.estimate, point)
            except NotPositiveDefinite:
                break
            if not np.linalg.norm(
                best.theta_root.T @ moved.solution.theta_gradient
            ) < np.linalg.norm(score):
                break
            best = moved
        return best

    @cached_property
    def beta_root(self) -> np.ndarray:
        mean, whiten = self.estimate.mean, self.solution.whiten
        root = np.zeros((len(whiten), mean.size))
        root[:, mean.identify(self.solution.point.beta).active] = whiten
        return root

    def root_of(self, contrasts: Any) -> np.ndarray:
        return (contrasts @ self.beta_root.T).T

    def _weights(self, root: np.ndarray) -> np.ndarray:
        """(k, …): the weights on the data of the estimates that have (rank, k) `root`."""
        return np.tensordot(root.T, self.solution.alpha[1:], 1)

    def _listed(self, packed: np.ndarray) -> np.ndarray:
        return self.likelihood.layout.unpack(packed)[:, self.estimate.data.in_memory.observed]

    def on_observations(self, root: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        covariances = np.tensordot(root.T, self.solution.x[1:], 1)
        return self._listed(self._weights(root)), self._listed(covariances)

    def residuals(self) -> np.ndarray:
        return self._listed(self.solution.x[:1])[0]

    def satterthwaite(self, root: np.ndarray) -> np.ndarray:
        if not self.has_room_for_theta:
            return np.full(root.shape[1], np.inf)
        solution, spreads = self.solution, []
        for column in root.T:
            weights = self._weights(column[:, None] / np.linalg.norm(column))
            halves = quadratic_gradient(solution.packed, weights, self.likelihood.wanted)
            slope = 2 * self.estimate.cov.gradient(solution.point.theta, solution.unpack(halves))
            spreads.append(np.sum((slope @ self.observed_root) ** 2))
        return 2 / np.array(spreads)

    def kenward_roger(self, root: np.ndarray) -> Correction:
        solution, weights = self.solution, self._weights(root)
        machine.require_memory(
            24.0 * weights.size * self.observed_root.shape[1],
            f"Testing {len(weights):,} contrasts at once",
            "Test fewer, through L or M.",
        )
        by_theta = (Derivatives(solution, row[None]).by_parameter() for row in weights)
        changes = np.array([np.tensordot(self.observed_root.T, own, 1) for own in by_theta])
        flat = changes.reshape(-1, *weights.shape[1:])
        solved = solution.inverse.solve(flat).reshape(changes.shape)
        explained = elementwise.inner_products(flat, solution.alpha[1:])
        slopes = (explained @ root).reshape(len(weights), -1, len(weights))
        explained = explained.reshape(len(weights), -1)
        excess = elementwise.inner_products(changes, solved) - explained @ explained.T
        return Correction.of(excess, slopes)
