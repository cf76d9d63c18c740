"""EM with Anderson acceleration. A step that lowers the objective is never accepted."""

import math

import numpy as np

from fastarray.cov.model import Component
from fastarray.errors import NotPositiveDefinite
from fastarray.estimation.likelihood import Likelihood, Point, State
from fastarray.estimation.progress import Record

_MEMORY = 10
_HALVINGS = 8


def maximise_factor(state: State, c: Component) -> tuple[np.ndarray, float]:
    """One structure's M-step with the others held: its θ, and the change of the term's scale."""
    term = state.terms[c.term]
    factor = term.factors[c.axes]
    n_fibres = math.prod(other.size for other in term.factors.values()) / factor.size
    scatter = factor.expected_scatter(2 / n_fibres * state.gammas[c.term].factors[c.axes])
    if not (np.isfinite(scatter).all() and factor.trace(factor.sandwich(scatter)) > 0):
        raise NotPositiveDefinite
    theta = c.structure.maximise(state.point.theta[c.part], scatter, n_fibres)
    theta = c.structure.normalise(theta)[0]
    fitted = c.structure.factor(theta)
    return theta, fitted.trace(fitted.sandwich(scatter)) / factor.size


def scale_change(state: State, term: int) -> float:
    """The M-step for a term's scale alone, as a ratio."""
    n_cells = math.prod(factor.size for factor in state.terms[term].factors.values())
    return max(1 + 2 * state.gammas[term].log_scale / n_cells, 1e-12)


def em_step(state: State) -> tuple[Point, float]:
    """Move everything from one E-step; also return the gain to first order.

    All axes move together, so their order does not matter. Each one's update contains the change
    of scale, which is therefore taken out of them and applied once.
    """
    cov, mean = state.likelihood.cov, state.likelihood.mean
    theta, beta = state.point.theta.copy(), state.point.beta
    shared = [scale_change(state, term) for term in range(cov.n_terms)]
    theta[: cov.n_terms] *= np.sqrt(shared)
    for c in cov.varying():
        theta[c.part], ratio = maximise_factor(state, c)
        theta[c.term] *= np.sqrt(ratio / shared[c.term])
    if state.whiten is None and mean.size:
        score = state.slope[cov.n_theta :]
        beta = beta + mean.jacobian(beta).solve_precision(
            state.terms[0], cov.seen, score, mean.active
        )
    target = Point(theta, beta)
    return target, abs(state.slope @ (target.vector - state.point.vector)) + state.mean_gain


class Anderson:
    """Extrapolates a fixed-point iteration from its last few steps."""

    def __init__(self, likelihood: Likelihood, with_mean: bool, origin: Point) -> None:
        cov, mean = likelihood.cov, likelihood.mean
        # Weights near the root of the information per cell make parameters comparable.
        self._n_theta, weights = cov.n_theta, np.ones(cov.n_theta)
        for c in cov.varying():
            weights[c.part] = 1 / np.sqrt(max(1.0, origin.theta[c.part] @ origin.theta[c.part]))
        lengths = np.zeros(mean.size)
        if with_mean and mean.size:
            lengths = likelihood.column_lengths(mean.jacobian(origin.beta)) / np.sqrt(2)
        self._weights = np.append(weights, lengths)
        self._targets: list[np.ndarray] = []
        self._moves: list[np.ndarray] = []

    def forget(self) -> None:
        """Keep only the newest step."""
        del self._targets[:-1], self._moves[:-1]

    def propose(self, point: Point, target: Point) -> Point | None:
        """Note that the iteration maps `point` to `target`, and guess its limit."""
        after = target.vector
        move = (after - point.vector) * self._weights
        self._targets = [*self._targets[-_MEMORY:], after]
        self._moves = [*self._moves[-_MEMORY:], move]
        if len(self._moves) == 1:
            return None
        changes = np.diff(self._moves, axis=0)
        lengths = np.linalg.norm(changes, axis=1) + np.finfo(float).tiny
        changes /= lengths[:, None]
        gram = changes @ changes.T + 1e-7 * np.eye(len(changes))
        guess = after - np.linalg.solve(gram, changes @ move) / lengths @ np.diff(
            self._targets, axis=0
        )
        return Point(guess[: self._n_theta], guess[self._n_theta :])


def run_em(likelihood: Likelihood, record: Record, most_steps: float = math.inf) -> None:
    """Iterate from the record's point until it converges, stalls or has taken `most_steps`."""
    # REML needs the exact mean, and a sum of terms has no cheap inverse for the mean's M-step.
    profiled = likelihood.reml or likelihood.cov.n_terms > 1
    workspace = None if profiled else likelihood.workspace()

    def evaluate(point: Point) -> State:
        point = Point(likelihood.cov.normalise(point.theta), point.beta)
        return likelihood.profiled(point) if profiled else likelihood.at(point, workspace)

    def attempt(point: Point) -> tuple[Point, float] | None:
        """Accept a point that is no worse, and return the step from it."""
        try:
            state = evaluate(point)
            if state.objective < record.objective:
                return None
            step = em_step(state)
        except NotPositiveDefinite:
            return None
        record.accept(state)
        return step

    def begin() -> tuple[Point, float]:
        state = evaluate(record.point)
        record.visit(state)
        return em_step(state)

    target, slope = begin()
    anderson = Anderson(likelihood, not profiled, record.point)
    resolution = likelihood.resolution(record.tol)
    while record.may_continue and len(record.history) < most_steps:
        point, before = record.point, record.objective
        guess = anderson.propose(point, target)
        step = None if guess is None else attempt(guess)
        if step is None:
            anderson.forget()
            for share in 0.5 ** np.arange(1 if slope < resolution else _HALVINGS):
                theta = point.theta + share * (target.theta - point.theta)
                if step := attempt(Point(theta, point.beta + share * (target.beta - point.beta))):
                    break
            else:
                record.converged = slope < resolution
                return
        target, slope = step
        gain = record.objective - before
        # A slow iteration has far more left to gain than its next step promises.
        record.converged = slope < resolution and (gain < resolution or slope < resolution / 100)
