"""EM with Anderson acceleration. A step that lowers the objective is never accepted."""

import math
from typing import NamedTuple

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


class Step(NamedTuple):
    """Where EM goes from a point, the gradient there, and the gain to first order.

    EM moves as if every cell were observed, so too little. `stride` makes up for that.
    """

    target: Point
    slope: np.ndarray
    gain: float
    stride: np.ndarray


def _theta_stride(state: State, move: np.ndarray, share: float) -> np.ndarray:
    cov, stride = state.likelihood.cov, move / share
    if share < 1 and cov.n_terms == 1:
        inflations = {axes: f.inflation() for axes, f in state.terms[0].factors.items()}
        for c in cov.varying():
            others = math.prod(inflations.values()) / inflations[c.axes]
            theta = state.point.theta[c.part]
            stride[c.part] = c.structure.lengthen(theta, move[c.part], share, others)
    return stride


def _beta_moves(state: State, n_cells: int) -> tuple[np.ndarray, np.ndarray]:
    """The M-step of the mean, and a stride that is exact for the means of independent cells."""
    cov, mean = state.likelihood.cov, state.likelihood.mean
    if state.whiten is not None or not mean.size:
        return np.zeros(mean.size), np.zeros(mean.size)
    score, design = state.slope[cov.n_theta :], mean.jacobian(state.point.beta)
    move, diagonal = design.solve_precision(state.terms[0], cov.seen, score, mean.active)
    if diagonal is None:
        return move, move * n_cells / state.likelihood.n_obs
    seen, whole = design.squared_lengths(mean.counts), max(mean.counts.max(), n_cells / mean.n_seen)
    return move, move + np.where(mean.active & (seen > 0), (whole / seen - 1) * score / diagonal, 0)


def em_step(state: State) -> Step:
    """Move everything from one E-step.

    All axes move together, so their order does not matter. Each one's update contains the change
    of scale, which is therefore taken out of them and applied once.
    """
    cov, point = state.likelihood.cov, state.point
    theta = point.theta.copy()
    shared = [scale_change(state, term) for term in range(cov.n_terms)]
    theta[: cov.n_terms] *= np.sqrt(shared)
    for c in cov.varying():
        theta[c.part], ratio = maximise_factor(state, c)
        theta[c.term] *= np.sqrt(ratio / shared[c.term])
    n_cells = math.prod(factor.size for factor in state.terms[0].factors.values())
    beta_move, beta_stride = _beta_moves(state, n_cells)
    theta_stride = _theta_stride(state, theta - point.theta, state.likelihood.n_obs / n_cells)
    target = Point(theta, point.beta + beta_move)
    stride = np.append(theta_stride, beta_stride)
    gain = max(abs(state.slope @ move) for move in (target.vector - point.vector, stride))
    return Step(target, state.slope, gain + state.mean_gain, stride)


class Anderson:
    """Mixes the last few points so that least is left to gain, and strides on from there."""

    def __init__(self) -> None:
        self._steps: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []

    def forget(self) -> None:
        """Keep only the newest step."""
        del self._steps[:-1]

    def propose(self, point: Point, step: Step) -> Point:
        """Note the step from `point`, and guess the limit."""
        guess = point.vector + step.stride
        self._steps = [*self._steps[-_MEMORY:], (guess, step.slope, step.stride)]
        guesses, slopes, strides = np.diff(self._steps, axis=0).transpose(1, 0, 2)
        gram = slopes @ strides.T
        lengths = np.sqrt(np.abs(gram.diagonal())) + 1e-150
        scaled = gram / np.outer(lengths, lengths) + 1e-7 * np.eye(len(gram))
        mix = np.linalg.solve(scaled, slopes @ step.stride / lengths) / lengths
        return Point(*np.split(guess - mix @ guesses, [len(point.theta)]))


def run_em(likelihood: Likelihood, record: Record, most_steps: float = math.inf) -> None:
    """Iterate from the record's point until it converges, stalls or has taken `most_steps`."""
    # REML needs the exact mean, and a sum of terms has no cheap inverse for the mean's M-step.
    profiled = likelihood.reml or likelihood.cov.n_terms > 1
    workspace = None if profiled else likelihood.workspace()

    def evaluate(point: Point) -> State:
        point = Point(likelihood.cov.normalise(point.theta), point.beta)
        return likelihood.profiled(point) if profiled else likelihood.at(point, workspace)

    def attempt(point: Point) -> Step | None:
        """Accept a point that is no worse, and return the step from it."""
        if not np.isfinite(point.vector).all():
            return None
        try:
            state = evaluate(point)
            if state.objective < record.objective:
                return None
            step = em_step(state)
        except NotPositiveDefinite:
            return None
        record.accept(state)
        return step

    def begin() -> Step:
        state = evaluate(record.point)
        record.visit(state)
        return em_step(state)

    last, anderson = begin(), Anderson()
    resolution = likelihood.resolution(record.tol)
    while record.may_continue and len(record.history) < most_steps:
        point, before, target = record.point, record.objective, last.target
        step = attempt(anderson.propose(point, last))
        if step is None:
            anderson.forget()
            for share in 0.5 ** np.arange(1 if last.gain < resolution else _HALVINGS):
                theta = point.theta + share * (target.theta - point.theta)
                if step := attempt(Point(theta, point.beta + share * (target.beta - point.beta))):
                    break
            else:
                record.converged = last.gain < resolution
                return
        last, gain = step, record.objective - before
        # A slow iteration has far more left to gain than its next step promises.
        record.converged = last.gain < resolution and (
            gain < resolution or last.gain < resolution / 100
        )
