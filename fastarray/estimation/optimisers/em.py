"""EM, over-relaxed and with Anderson acceleration. It needs only the objective's gradient.

By Fisher's identity, the expected scatter of a factor Σ over its n fibres is ``Σ + 2 Σ Γ Σ / n``,
where Γ = ∂ℓ/∂Σ. The M-step fits the structure to that scatter.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from fastarray.compute import threads
from fastarray.cov.model import Component
from fastarray.errors import NotPositiveDefinite
from fastarray.estimation.objective import Evaluation, Objective, Point
from fastarray.estimation.optimisers.progress import Progress
from fastarray.factors import DenseFactor, DiagonalFactor

_MEMORY = 10  # steps that are mixed; older ones were taken where the curvature was another
_RIDGE = 1e-7  # keeps the mix finite when steps are nearly parallel
_HALVINGS = 8  # of a plain step that fails, before the fit is taken to have stalled


def _n_cells(evaluation: Evaluation, term: int = 0) -> int:
    return math.prod([factor.size for factor in evaluation.terms[term].factors.values()])


def maximise_factor(evaluation: Evaluation, c: Component) -> tuple[np.ndarray, float]:
    """One structure's M-step with the others held: its θ, and the change of the term's scale."""
    term, gradient = evaluation.terms[c.term], evaluation.term_gradients[c.term]
    factor = term.factors[c.axes]
    n_fibres = _n_cells(evaluation, c.term) / factor.size
    scatter = factor.expected_scatter(2 / n_fibres * gradient.factors[c.axes])
    # The trace of the scatter in the factor's own metric.
    spread = factor.size + 2 / n_fibres * factor.trace(gradient.factors[c.axes])
    if not (np.isfinite(scatter).all() and spread > 0):
        raise NotPositiveDefinite
    theta = c.structure.maximise(evaluation.point.theta[c.part], scatter, n_fibres)
    theta = c.structure.normalise(theta)[0]
    fitted = c.structure.factor(theta)
    if isinstance(fitted, DenseFactor):
        # By way of P S P, a small eigenvalue would cost twice the digits.
        return theta, float(np.vdot(fitted.logdet_gradient(), scatter)) / factor.size
    return theta, fitted.trace(fitted.sandwich(scatter)) / factor.size


def scale_change(evaluation: Evaluation, term: int) -> float:
    """The M-step for a term's scale alone, as a ratio."""
    n_cells = _n_cells(evaluation, term)
    return max(1 + 2 * evaluation.term_gradients[term].log_scale / n_cells, 1e-12)


class Step(NamedTuple):
    """EM's move from a point, the gradient there, and the gain to first order.

    EM moves as if every cell were observed, so too little. The `relaxed` move makes up for that.
    """

    plain: np.ndarray
    relaxed: np.ndarray
    gradient: np.ndarray
    gain: float


def _theta_moves(evaluation: Evaluation, share: float) -> tuple[np.ndarray, np.ndarray]:
    """All axes move together, so their order does not matter.

    Each one's update contains the change of scale, which is taken out of them and applied once.
    """
    cov, old = evaluation.cov, evaluation.point.theta
    theta, common = old.copy(), [scale_change(evaluation, term) for term in range(cov.n_terms)]
    theta[: cov.n_terms] *= np.sqrt(common)
    varying = list(cov.varying())
    orders = [math.isqrt(2 * c.structure.n_theta) for c in varying]
    updates = threads.run_each(partial(maximise_factor, evaluation), varying, orders)
    for c, (own, ratio) in zip(varying, updates, strict=True):
        theta[c.part] = own
        theta[c.term] *= np.sqrt(ratio / common[c.term])
    move = theta - old
    relaxed = move / share
    if share < 1 and cov.n_terms == 1:
        inflations = {
            axes: 1.0 if isinstance(factor, DiagonalFactor) else factor.inflation()
            for axes, factor in evaluation.terms[0].factors.items()
        }

        def overrelax(c: Component) -> None:
            others = math.prod(inflations.values()) / inflations[c.axes]
            relaxed[c.part] = c.structure.overrelax(old[c.part], move[c.part], share, others)

        threads.run_each(overrelax, varying, orders)
    return move, relaxed


def _beta_moves(objective: Objective, evaluation: Evaluation) -> tuple[np.ndarray, np.ndarray]:
    """``(X'PX)⁻¹ X'W r``, and a relaxed move that is exact for the means of independent cells."""
    cov, mean, n_cells = objective.cov, objective.mean, _n_cells(evaluation)
    if evaluation.is_profiled or not mean.size:
        return np.zeros(mean.size), np.zeros(mean.size)
    score, design = evaluation.gradient[cov.n_theta :], mean.jacobian(evaluation.point.beta)
    move, diagonal = design.solve_precision(evaluation.terms[0], cov.seen, score, mean.active)
    if diagonal is None:
        return move, move * n_cells / objective.n_obs
    seen, whole = design.squared_lengths(mean.counts), max(mean.counts.max(), n_cells / mean.n_seen)
    return move, move + np.where(mean.active & (seen > 0), (whole / seen - 1) * score / diagonal, 0)


def em_step(objective: Objective, evaluation: Evaluation) -> Step:
    """Move everything from one E-step."""
    of_theta = _theta_moves(evaluation, objective.n_obs / _n_cells(evaluation))
    of_beta, gradient = _beta_moves(objective, evaluation), evaluation.gradient
    plain, relaxed = map(np.concatenate, zip(of_theta, of_beta, strict=True))
    gain = max(abs(gradient.dot(plain)), abs(gradient.dot(relaxed)))
    return Step(plain, relaxed, gradient, gain + evaluation.mean_gain)


class Anderson:
    """Anderson mixing: ``Σ c_i (x_i + d_i)`` over the last points x and their relaxed moves d.

    The weights add up to 1, and make the gain still expected, ``(Σ c_i g_i)'(Σ c_i d_i)``, least.
    """

    def __init__(self) -> None:
        # For each step: where it leads, the gradient, and the move.
        self._steps: np.ndarray | None = None

    def forget(self) -> None:
        """Keep only the newest step."""
        self._steps = None if self._steps is None else self._steps[-1:]

    def propose(self, point: Point, step: Step) -> np.ndarray:
        """Note the step from `point`, and guess the move to the limit."""
        newest = np.array([[point.vector + step.relaxed, step.gradient, step.relaxed]])
        if self._steps is None:
            self._steps = newest
            return step.relaxed
        steps = self._steps = np.concatenate([self._steps[-_MEMORY:], newest])
        changes = steps[1:] - steps[:-1]
        guesses, gradients, moves = changes[:, 0], changes[:, 1], changes[:, 2]
        gram = gradients.dot(moves.T)
        lengths = np.sqrt(np.abs(gram.diagonal())) + 1e-150
        scaled = gram / lengths / lengths[:, None]
        scaled.ravel()[:: len(gram) + 1] += _RIDGE
        mix = lapack.dgesv(scaled, gradients.dot(step.relaxed) / lengths)[2] / lengths
        return step.relaxed - mix.dot(guesses)


def run_em(objective: Objective, progress: Progress, most_steps: float = math.inf) -> None:
    """Iterate until the fit converges, stalls or has taken `most_steps`. No step may lose."""

    def normalised(point: Point) -> Point:
        return Point(objective.cov.normalise(point.theta), point.beta)

    def take(move: np.ndarray) -> Step | None:
        """Accept a move that loses nothing, and return the step after it."""
        if not np.isfinite(move).all():
            return None
        evaluation, gain = progress.attempt(normalised(progress.point.moved(move)))
        if evaluation is None or gain < 0:
            return None
        try:
            step = em_step(objective, evaluation)
        except NotPositiveDefinite:
            return None
        progress.accept(evaluation)
        return step

    last = em_step(objective, progress.begin(normalised(progress.point)))
    anderson, resolution = Anderson(), progress.resolution
    while progress.may_continue and len(progress.history) < most_steps:
        before, step = progress.value, take(anderson.propose(progress.point, last))
        if step is None:
            anderson.forget()
            shares = 0.5 ** np.arange(1 if last.gain < resolution else _HALVINGS)
            step = next(filter(None, (take(share * last.plain) for share in shares)), None)
        if step is None:
            progress.converged = last.gain < resolution or progress.is_lost_in_rounding(last.gain)
            return
        last, gain = step, progress.value - before
        # A slow iteration has far more left to gain than its next step predicts.
        progress.converged = last.gain < resolution and (
            gain < resolution or last.gain < resolution / 100
        )
