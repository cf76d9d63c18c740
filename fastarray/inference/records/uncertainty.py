"""The sampling covariance of the estimates for a list of observations."""

from functools import cached_property
from typing import Any

import numpy as np

from fastarray.compute import machine
from fastarray.estimation.records.estimate import RecordEstimate
from fastarray.estimation.records.local_model import Quadratic
from fastarray.estimation.records.objective import RecordSolution
from fastarray.inference.uncertainty import AFFORDABLE, Correction, Uncertainty
from fastarray.solvers.records.changes import Changes
from fastarray.solvers.records.plan import candidates

_OVERHEAD = 5e7  # the interpreter's share of a pass over one component, in flops
_BATCH_ENTRIES = 2**22  # of the vectors that are solved with together


def _changes_flops(estimate: RecordEstimate) -> float:
    """Roughly what the working variates of one vector cost."""
    return (
        _OVERHEAD * len(estimate.cov.components)
        + 200.0 * estimate.data.n_obs * estimate.cov.n_theta
    )


def information_flops(estimate: RecordEstimate) -> float:
    """Roughly what the tables of a summary cost."""
    best = candidates(estimate.cov, estimate.data, estimate.mean.basis)[0]
    return 2 * (best.flops + best.trace_flops) + estimate.mean.size * _changes_flops(estimate)


class RecordUncertainty(Uncertainty):
    """Everything comes from one factorisation at the estimate."""

    estimate: RecordEstimate

    def __init__(self, estimate: RecordEstimate) -> None:
        self.estimate, self.theta, self.beta = estimate, estimate.point.theta, estimate.point.beta
        self._likelihood = estimate.record_likelihood(estimate.options.seed)

    @cached_property
    def _system(self) -> Any:
        return self._likelihood.system_at(self.theta)

    def _local_model(self) -> Quadratic:
        solution = RecordSolution(self._likelihood, self.theta, informed=True)
        return Quadratic(solution, solution.information)

    @property
    def _gradient_flops(self) -> float:
        plan = self._likelihood.plan
        return np.inf if plan.n_probes else plan.flops + _OVERHEAD * len(plan.cov.components)

    def _gradient(self, theta: np.ndarray) -> np.ndarray:
        return RecordSolution(self._likelihood, theta, informed=False).theta_gradient

    @cached_property
    def beta_root(self) -> np.ndarray:
        return self._system.effects.mean_root(self._likelihood.to_beta.T.toarray())

    def root_of(self, contrasts: Any) -> np.ndarray:
        own = contrasts @ self._likelihood.to_beta
        return self._system.effects.mean_root(
            (own if isinstance(own, np.ndarray) else own.toarray()).T
        )

    def on_observations(self, root: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        plan, (weights, coefficients) = self._likelihood.plan, self._system.mean_weights(root)
        back = np.argsort(plan.order)
        return weights[back].T, (plan.design @ coefficients)[back].T

    def residuals(self) -> np.ndarray:
        plan, ordinary = self._likelihood.plan, self._likelihood.residuals
        step = self._system.solve(ordinary).effects[plan.n_effects :]
        return (ordinary - plan.design @ step)[np.argsort(plan.order), 0]

    def satterthwaite(self, root: np.ndarray) -> np.ndarray:
        count, spreads = root.shape[1], []
        if count * _changes_flops(self.estimate) > AFFORDABLE:
            return np.full(count, np.inf)
        directions, step = self.observed_root, max(1, _BATCH_ENTRIES // self.estimate.data.n_obs)
        for own in np.split(root / np.linalg.norm(root, axis=0), range(step, count, step), axis=1):
            for weights in self._system.mean_weights(own)[0].T:
                slope = Changes(self._system.terms, weights).inner(weights[:, None])[:, 0]
                spreads.append(np.sum((slope @ directions) ** 2))
        with np.errstate(divide="ignore"):
            return 2 / np.array(spreads)

    def kenward_roger(self, root: np.ndarray) -> Correction:
        directions, system, count = self.observed_root, self._system, root.shape[1]
        machine.require_memory(
            16.0 * (self.estimate.data.n_obs + count) * count * directions.shape[1],
            f"Kenward and Roger's correction for {count:,} contrasts at once",
            "Test fewer, or use Satterthwaite's degrees of freedom.",
        )
        weights = system.mean_weights(root)[0]
        changes = np.array([Changes(system.terms, own).along(directions) for own in weights.T])
        solved = np.array([system.solve(own).alpha if own.size else own for own in changes])
        excess = changes.reshape(count, -1) @ solved.reshape(count, -1).T
        return Correction.of(excess, changes.mT @ weights)
