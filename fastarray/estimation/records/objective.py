"""The likelihood of a list of observations. Its mean is always the best for θ."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from fastarray.cov import Basis
from fastarray.cov.base import Gamma
from fastarray.cov.basis import CoefficientGradient
from fastarray.cov.kernel import Kernel
from fastarray.cov.model import Component, CovarianceModel
from fastarray.data.observations import Observations
from fastarray.errors import NotPositiveDefinite
from fastarray.estimation.objective import Evaluation, Objective, Point
from fastarray.estimation.records.local_model import Quadratic, anchored
from fastarray.estimation.records.means import LeastSquares, RecordMean
from fastarray.estimation.records.ridges import Ridges
from fastarray.factors import RidgeGradient, TermGradient, ThinGradient
from fastarray.solvers.records.changes import divisor_rates
from fastarray.solvers.records.plan import plans
from fastarray.solvers.records.system import System
from fastarray.solvers.records.terms import TermMatrix, TermRows

# k probes cost up to 1 / 2k of log-likelihood for each parameter. No smaller gain is sought.
_RESOLUTION = 0.5
# With more observations times parameters than this, the information costs most of a step. It is
# then kept until θ has moved so far.
_COSTLY, _NEAR = 1e6, 0.1
# The interpreter spends about a millisecond of each evaluation on each structure, and a climb takes
# so many times the evaluations of an array's.
_COMPONENT_FLOPS, _LONGER = 5e7, 2.5


class RecordLikelihood:
    """Observations and a model, with the plan of a solver that works near `theta`.

    Attributes
    ----------
    residuals : (n, 1)
        Those of ordinary least squares, in the plan's order, so that a large mean costs no digits.
    to_beta : sparse (β, rank)
        From coefficients of the plan's design to the mean's own.
    system : System
        At `theta`. Whoever needs it takes it.
    """

    def __init__(
        self, data: Observations, cov: CovarianceModel, mean: RecordMean, theta: np.ndarray,
        reml: bool, solver: str, seed: int | None,
    ) -> None:  # fmt: skip
        from scipy import sparse

        self.cov, self.mean, self.reml, self.seed = cov, mean, reml, seed
        variances = sum(
            TermMatrix(TermRows(cov, t, data), theta).variances() for t in range(cov.n_terms)
        )
        # Columns of about unit length under V⁻¹ stay within the range of single precision.
        lengths = np.sqrt((1 / variances) @ mean.basis.multiply(mean.basis))
        design, self.to_beta = (
            x @ sparse.diags_array(1 / lengths) for x in (mean.basis, mean.to_beta)
        )
        self._offset = mean.reml_offset() + 2 * float(np.log(lengths).sum())
        for self.plan in plans(cov, data, sparse.csr_array(design), solver):
            try:
                self.system: System | None = System(self.plan, theta, seed)
                break
            except NotPositiveDefinite:
                continue
        else:
            raise NotPositiveDefinite(
                "The terms of cov have fewer effects than there are observations, so their "
                "covariance is singular and no term tells all the observations apart. Add a term "
                "of noise: for records, {'record': cov.Identity()}."
            )
        self._theta, self.first = (
            theta,
            LeastSquares(self.plan.design).coefficients(self.plan.data.values),
        )
        self.residuals = (self.plan.data.values - self.plan.design @ self.first)[:, None]

    def system_at(self, theta: np.ndarray) -> System:
        """V, factorised."""
        ready, self.system = self.system, None
        return (
            ready
            if ready and np.array_equal(theta, self._theta)
            else System(self.plan, theta, self.seed)
        )

    def loglik(self, deviance: float) -> float:
        """ℓ, from the determinants and the sum of squares."""
        count = self.plan.data.n_obs - self.reml * self.plan.design.shape[1]
        return -(count * math.log(2 * math.pi) + deviance + self.reml * self._offset) / 2


def _in_coordinates(c: Component, factor: Any, gamma: Any) -> Gamma:
    """Γ in the form that a component's structure takes, from a matrix."""
    if isinstance(gamma, ThinGradient):
        own: Gamma = gamma
    elif isinstance(c.structure, Kernel):
        own = RidgeGradient(float(np.vdot(gamma, factor.kernel.matrix)), float(gamma.trace()))
    else:
        own = (
            factor.project((gamma + gamma.T) / 2, np.arange(len(gamma)))
            if gamma.ndim == 2
            else gamma
        )
    return CoefficientGradient(own) if isinstance(c.structure, Basis) else own


class RecordSolution(Evaluation):
    """ℓ at some θ. Its derivatives, and any `information`, use up the factorisation."""

    is_profiled = True

    def __init__(self, likelihood: RecordLikelihood, theta: np.ndarray, informed: bool) -> None:
        self.held: list[int] = []  # entries of θ that the optimiser is not to move
        cov, y, self._reml = likelihood.cov, likelihood.residuals, likelihood.reml
        self._system, self._informed = likelihood.system_at(theta), informed
        self._solved = self._system.solve(y, refine=True)
        deviance = self._system.logdet(self._reml) + self._system.quadratic(y, self._solved)
        if not math.isfinite(deviance):
            raise NotPositiveDefinite
        self.loglik, self.alpha = likelihood.loglik(deviance), self._solved.alpha[:, 0]
        beta = likelihood.to_beta @ (
            likelihood.first + self._solved.effects[likelihood.plan.n_effects :, 0]
        )
        self.mean_score = np.zeros(len(beta))
        super().__init__(cov, Point(theta, beta), cov.terms(theta))

    @cached_property
    def _derivatives(self) -> tuple[Any, list[TermGradient], np.ndarray]:
        system, theta, gradients = self._system, self.point.theta, []
        del self._system
        information = system.information(self.alpha) if self._informed else None
        by_divisors = np.zeros(len(theta))
        for term, (by_log, gammas) in zip(
            system.terms, system.gradients(self._solved, self._reml), strict=True
        ):
            gradients.append(TermGradient(float(by_log.sum()), {}))
            for slot in (
                slot for slot in term.rows.slots if slot.structure.n_theta or slot.is_grouped
            ):
                by_level = np.split(np.bincount(slot.place, by_log), slot.firsts[1:])
                for c, own in zip(slot.components, by_level, strict=True):
                    factor = term.factors[c.key]
                    if c.structure.n_theta:
                        gamma = (
                            own / factor.diagonal() if c.structure.is_diagonal else gammas[c.key]
                        )
                        gradients[-1].factors[c.key] = _in_coordinates(c, factor, gamma)
                    if self.cov.spec[c.term].scale is not None:
                        by_divisors[c.part] = own.sum() * divisor_rates(self.cov, c, theta)
        return information, gradients, by_divisors

    @property
    def information(self) -> Any:
        """The average information about θ, or None if it was not asked for."""
        return self._derivatives[0]

    @property
    def term_gradients(self) -> list[TermGradient]:  # type: ignore[override]
        return self._derivatives[1]

    @cached_property
    def theta_gradient(self) -> np.ndarray:
        gradient = super().theta_gradient - self._derivatives[2]
        gradient[self.held] = 0.0
        return gradient


class RecordObjective(Objective):
    """Values are exact. So is the gradient, unless the plan has probes."""

    def __init__(self, likelihood: RecordLikelihood) -> None:
        mean: Any = likelihood.mean
        super().__init__(likelihood.cov, mean, likelihood.plan.data.n_obs, likelihood.reml)
        self._likelihood, self.ridges = likelihood, Ridges(likelihood.plan)
        self._last: tuple[np.ndarray, np.ndarray] | None = None
        self._alpha: np.ndarray | None = None
        self._is_costly = self.n_obs * self.cov.n_theta > _COSTLY
        self.is_rough = likelihood.plan.n_probes > 0

    def _evaluate(self, point: Point, profile: bool) -> RecordSolution:
        moves = np.inf if self._last is None else np.abs(point.theta - self._last[0])
        # A sampled fit takes a few long steps, and does not resolve what single entries change.
        distance = np.sqrt(np.mean(moves**2)) if self.is_rough else np.max(moves)
        informed = distance > _NEAR or not self._is_costly
        solution = RecordSolution(self._likelihood, point.theta, informed)
        solution.held, self._alpha = list(self.ridges.ends(point.theta)), solution.alpha
        return solution

    def weighted_residuals(self, point: Point) -> Observations | None:
        return None if self._alpha is None else self._likelihood.plan.data.with_values(self._alpha)

    def moved(self, theta: np.ndarray, step: np.ndarray) -> np.ndarray:
        return self.ridges.moved(theta, step)

    def newton_cost(self) -> float:
        # The information comes with the gradient.
        return 1.0

    def step_flops(self) -> float:
        plan = self._likelihood.plan
        overhead = _COMPONENT_FLOPS * len(self.cov.components)
        return _LONGER * (plan.flops + self.cov.n_theta * plan.solve_flops + overhead)

    def resolution(self, tol: float) -> float:
        k = self._likelihood.plan.n_probes
        return max(super().resolution(tol), _RESOLUTION * self.cov.n_free / k if k else 0.0)

    def average_information(self, evaluation: RecordSolution) -> Quadratic:
        if self._last is None or evaluation.information is not None:
            self._last = evaluation.point.theta, evaluation.information
        return Quadratic(evaluation, anchored(evaluation, self._last[1]), evaluation.held)
