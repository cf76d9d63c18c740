"""The average information, and the model of the likelihood that it gives around a point."""

import numpy as np

from fastarray import compute
from fastarray.compute import elementwise, threads
from fastarray.cov.model import Component, TermGradient
from fastarray.estimation.likelihood import Likelihood, State
from fastarray.solvers.base import Cost

_LIGHT = 0.05  # of the observed fibres
_COSTLY_LEVELS = 32


class Derivatives:
    """Products of the derivatives of V with one packed (1, …) vector."""

    def __init__(self, state: State, vector: np.ndarray) -> None:
        self._state = state
        self.by_log_scale = np.concatenate([term.multiply(vector) for term in state.packed])
        # The vector times all the factors of a term but one.
        self.others = {
            (t, index): term.without(index).multiply(vector)
            for t, term in enumerate(state.packed)
            for index in state.likelihood.wanted[t]
        }

    def along(self, c: Component, tangents: np.ndarray) -> np.ndarray:
        """The product for each of some tangents of one factor."""
        state, layout = self._state, self._state.likelihood.layout
        index = layout.slot_of(c.axes)
        tangents = layout.push_forward(state.terms[c.term], c.axes, tangents)
        factor = state.packed[c.term].factors[index]
        return factor.multiply_tangents(tangents, self.others[c.term, index], index + 1)

    def by_parameter(self) -> np.ndarray:
        """The product for each entry of θ."""
        cov, theta = self._state.likelihood.cov, self._state.point.theta
        stack = np.empty((cov.n_theta, *self.by_log_scale.shape[1:]))
        compute.mode_product(
            self.by_log_scale, cov.log_scale_jacobian(theta), 0, stack[: cov.n_terms]
        )
        for c in cov.varying():
            stack[c.part] = self.along(c, c.structure.tangents(theta[c.part]))
        return stack


def projected_products(state: State, stack: np.ndarray) -> np.ndarray:
    """``a'(W − WX(X'WX)⁻¹X'W)b`` for all pairs in a stack, whose missing cells are overwritten."""
    solved = state.inverse.solve(stack)
    explained = elementwise.inner_products(stack, state.alpha[1:])
    products = elementwise.inner_products(stack, solved) - explained @ explained.T
    return (products + products.T) / 2


def information_cost(likelihood: Likelihood) -> Cost:
    """What one profiled likelihood with its average information takes."""
    cov, solver, cells = likelihood.cov, likelihood.plan.solver.cost, likelihood.plan.observed.size
    n_columns = cov.n_theta + int(likelihood.mean.active.sum())
    tangents = sum(
        c.structure.n_theta * float(likelihood.layout.shape[index]) ** (2 if index else 1)
        for c in cov.varying()
        for index in [likelihood.layout.slot_of(c.axes)]
    )
    flops = (
        likelihood.plan.flops + 1.5 * n_columns * solver.solve_flops + 2.0 * cells * n_columns**2
    )
    flops += 10.0 * cov.n_theta**3 + 5 * threads.STREAM_FLOPS * tangents
    n_bytes = likelihood.plan.n_bytes + likelihood.profile_bytes()
    n_bytes += 8.0 * (4 * cells * cov.n_theta + 4 * tangents + 8 * cov.n_theta**2)
    return Cost(flops, solver.solve_flops, n_bytes)


def curvature(state: State, rough: bool = False) -> list[tuple[slice, np.ndarray]]:
    """The blocks that penalties, and the bending of Σ(θ), add to the negative Hessian.

    At a boundary they are all the curvature there is. A `rough` one leaves out the penalties
    that are both light and costly to differentiate.
    """
    cov, theta, gammas = state.likelihood.cov, state.point.theta, state.gammas
    by_scale = -2 * np.array([g.log_scale for g in gammas]) * cov.scale_units / cov.scales(theta)
    blocks = [(slice(cov.n_terms), np.diag(by_scale))]
    for c in cov.varying():
        size, gamma = len(c.structure.levels.seen), gammas[c.term].factors[c.axes]
        light = c.structure.shrinkage < _LIGHT * state.likelihood.n_obs / size
        penalty = not (rough and light and size > _COSTLY_LEVELS)
        blocks.append((c.part, c.structure.curvature(theta[c.part], gamma, penalty)))
    return blocks


class LocalModel:
    """``ℓ(θ') − ℓ(θ) ≈ tr(Γ ΔV) − ¼ (ΔV α)' W (ΔV α)``, around a profiled state.

    ΔV is linear in each factor's matrix, but each matrix is its exact function of θ'. So the
    model knows where boundaries lie and how valleys bend, and using it costs no factorisation.
    """

    def __init__(self, state: State) -> None:
        self._state, likelihood = state, state.likelihood
        self._cov, self._layout = likelihood.cov, likelihood.layout
        self._derivatives = Derivatives(state, state.alpha[:1])

    def information(self) -> np.ndarray:
        """The mean of the observed and the expected information about θ."""
        return projected_products(self._state, self._derivatives.by_parameter()) / 2

    def curvature(self) -> list[tuple[slice, np.ndarray]]:
        """The further blocks of the negative Hessian."""
        return curvature(self._state)

    def __call__(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """The modelled gain in the objective at θ', and its gradient."""
        state, cov, layout = self._state, self._cov, self._layout
        growth = cov.scales(theta) / cov.scales(state.point.theta)
        gain = (growth - 1) @ [gamma.log_scale for gamma in state.gammas]
        change = np.tensordot(growth - 1, self._derivatives.by_log_scale, 1)[None]
        for c in cov.varying():
            before = state.terms[c.term].factors[c.axes].coordinates()
            move = c.structure.factor(theta[c.part]).coordinates() - before
            gain += np.vdot(state.gammas[c.term].factors[c.axes], move)
            change += self._derivatives.along(c, move[None])
        solved, columns = state.inverse.solve(change), state.alpha[1:]
        solved -= np.tensordot(elementwise.inner_products(change, columns), columns, 1)
        gain -= elementwise.dot(change, solved) / 4

        by_scale = elementwise.inner_products(self._derivatives.by_log_scale, solved)[:, 0] / 2
        gammas = [
            TermGradient((gamma.log_scale - lost) * ratio, {})
            for gamma, lost, ratio in zip(state.gammas, by_scale, growth, strict=True)
        ]
        by_slot = {
            (t, index): state.packed[t].factors[index].outer(solved, others, index + 1) / 2
            for (t, index), others in self._derivatives.others.items()
        }
        for c in cov.varying():
            own = by_slot[c.term, layout.slot_of(c.axes)]
            lost = layout.pull_back(state.terms[c.term], c.axes, own)
            gammas[c.term].factors[c.axes] = state.gammas[c.term].factors[c.axes] - lost
        penalty, penalty_gradient = cov.penalty(theta)
        gain -= penalty - state.penalty
        return float(gain), cov.gradient(theta, gammas) - penalty_gradient
