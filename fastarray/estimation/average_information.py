"""The average information of Gilmour, Thompson and Cullis, and the model that it gives.

It is the mean of the observed and the expected information, ``(V_i α)' Q (V_j α) / 2``, where
V_i is ∂V/∂θ_i, ``Q = W − WX(X'WX)⁻¹X'W`` and α = Q y. It needs solves, but no traces.
"""

import numpy as np

from fastarray import compute
from fastarray.compute import elementwise, threads
from fastarray.cov.model import Component
from fastarray.estimation.likelihood import Likelihood, Solution
from fastarray.factors import TermGradient
from fastarray.solvers.base import Cost


class Derivatives:
    """Products of the derivatives of V with one packed (1, …) vector."""

    def __init__(self, solution: Solution, vector: np.ndarray) -> None:
        self._solution, self._layout = solution, solution.likelihood.layout
        self.by_log_scale = np.concatenate([term.multiply(vector) for term in solution.packed])
        # The vector times all the factors of a term but one.
        self.others = {
            (t, index): term.without(index).multiply(vector)
            for t, term in enumerate(solution.packed)
            for index in solution.likelihood.wanted[t]
        }

    def along(self, c: Component, change: np.ndarray) -> np.ndarray:
        """The product for a change of one factor, in its coordinates."""
        solution, index = self._solution, self._layout.slot_of(c.axes)
        changes = self._layout.push_forward(solution.terms[c.term], c.axes, change[None])
        factor = solution.packed[c.term].factors[index]
        return factor.multiply_tangents(changes, self.others[c.term, index], index + 1)

    def by_parameter(self) -> np.ndarray:
        """The product for each entry of θ."""
        cov, theta, layout = self._solution.cov, self._solution.point.theta, self._layout
        stack = np.empty((cov.n_theta, *layout.shape))
        jacobian = cov.log_scale_jacobian(theta)
        compute.mode_product(self.by_log_scale, jacobian, 0, stack[: cov.n_terms])
        for c in cov.varying():
            own, index = c.structure.derivatives(theta[c.part]), layout.slot_of(c.axes)
            tangents = layout.slot_tangents(self._solution.terms[c.term], c.axes, own)
            tangents.multiply(self.others[c.term, index], index + 1, stack[c.part])
        return stack


def information_cost(likelihood: Likelihood) -> Cost:
    """What one profiled likelihood with its average information takes."""
    cov, plan, layout = likelihood.cov, likelihood.plan, likelihood.layout
    cells, solve = plan.observed.size, plan.solver.cost.solve_flops
    n_columns = cov.n_theta + int(likelihood.mean.active.sum())
    tangent_entries = sum(
        c.structure.n_theta * float(layout.shape[index]) ** (2 if index else 1)
        for c in cov.varying()
        for index in [layout.slot_of(c.axes)]
    )
    flops = plan.flops + 1.5 * n_columns * solve + 2.0 * cells * n_columns**2
    flops += 10.0 * cov.n_theta**3 + 5 * threads.STREAM_FLOPS * tangent_entries
    n_bytes = likelihood.residuals.n_bytes + 8.0 * (4 * cells * cov.n_theta + 8 * cov.n_theta**2)
    return Cost(flops, solve, n_bytes)


class AverageInformation:
    """``ℓ(θ') − ℓ(θ) ≈ tr(Γ ΔV) − (ΔV α)' Q (ΔV α) / 4``: a `LocalModel` of a profiled solution.

    ΔV is linear in each factor's matrix, but each matrix is its exact function of θ'. So the
    model knows where boundaries lie and how valleys bend, and using it costs no factorisation.
    """

    def __init__(self, solution: Solution) -> None:
        self._solution, self._derivatives = solution, Derivatives(solution, solution.alpha[:1])

    def information(self) -> np.ndarray:
        stack = self._derivatives.by_parameter()
        solved = self._solution.inverse.solve(stack)
        explained = elementwise.inner_products(stack, self._solution.alpha[1:])
        products = elementwise.inner_products(stack, solved) - explained @ explained.T
        return (products + products.T) / 4

    def curvature(self) -> list[tuple[slice, np.ndarray]]:
        solution = self._solution
        return solution.cov.curvature(solution.point.theta, solution.term_gradients)

    def __call__(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        solution, derivatives = self._solution, self._derivatives
        cov, gradients = solution.cov, solution.term_gradients
        growth = cov.scales(theta) / cov.scales(solution.point.theta)
        gain = (growth - 1) @ [gradient.log_scale for gradient in gradients]
        change = np.tensordot(growth - 1, derivatives.by_log_scale, 1)[None]
        for c in cov.varying():
            before = solution.terms[c.term].factors[c.axes].coordinates()
            move = c.structure.factor(theta[c.part]).coordinates() - before
            gain += np.vdot(gradients[c.term].factors[c.axes], move)
            change += derivatives.along(c, move)
        solved, columns = solution.inverse.solve(change), solution.alpha[1:]
        solved -= np.tensordot(elementwise.inner_products(change, columns), columns, 1)
        gain -= elementwise.dot(change, solved) / 4

        by_scale = elementwise.inner_products(derivatives.by_log_scale, solved)[:, 0]
        lost = [TermGradient(own, {}) for own in by_scale]
        for (t, index), others in derivatives.others.items():
            lost[t].factors[index] = (
                solution.packed[t].factors[index].outer(solved, others, index + 1)
            )
        left = [a.plus(b, -0.5) for a, b in zip(gradients, solution.unpack(lost), strict=True)]
        for own, ratio in zip(left, growth, strict=True):
            own.log_scale *= ratio
        penalty, penalty_gradient = cov.penalty(theta)
        return float(gain - (penalty - solution.penalty)), cov.gradient(
            theta, left
        ) - penalty_gradient
