"""Steps in the joint eigenbasis of two terms, with L-BFGS updates near the maximum.

A step is about the gradient times a fixed matrix, so the difference of two steps is that matrix
times the difference of their gradients. That is all that L-BFGS needs of its first matrix.
"""

import math

import numpy as np

from fastarray.estimation.objective import Evaluation, Objective, Point
from fastarray.estimation.optimisers.progress import Progress
from fastarray.estimation.quasi_newton import Secants, lbfgs_direction

_DAMPING = 0.3  # with much less, steps overshoot; with 1, they are as short as those of MM
_FAR = 0.05  # beyond this gain for each parameter, earlier steps mislead more than they help
_MEMORY = 20  # secants that are kept; they cost little beside an evaluation
_HALVINGS = 6  # of a step that fails, before the fit is taken to have stalled
# Heavy tails curve the likelihood more than the information says, so steps may need shortening.
_LEAST_STRIDE, _RECOVERY = 0.3, 1.4
_STRAIGHT = 0.1  # a slope that falls by less of itself along a step shows a saddle or a long valley
_LONGEST_MOVE = 0.5  # of any entry of θ, which is of order one, in a lengthened step


def _accelerated(gradient: np.ndarray, step: np.ndarray, secants: Secants) -> np.ndarray:
    """The direction of L-BFGS. Each secant has a second half, for the fall in the step."""
    size = len(step)

    def first_matrix(both: np.ndarray) -> np.ndarray:
        return np.append(both[size:], np.zeros(size))

    return lbfgs_direction(np.append(gradient, step), secants, first_matrix)[:size]


def run_joint(objective: Objective, progress: Progress, most_steps: float = math.inf) -> None:
    """Iterate until the fit converges, stalls or has taken `most_steps`. No step may lose."""
    cov, resolution = objective.cov, progress.resolution

    def normalised(point: Point) -> Point:
        return Point(cov.normalise(point.theta), point.beta)

    def improved(move: np.ndarray) -> Evaluation | None:
        if not (np.isfinite(move).all() and here.gradient @ move > 0):
            return None
        there, gain = progress.attempt(normalised(progress.point.moved(move)))
        return there if gain >= 0 else None

    here, gain, is_far = progress.begin(normalised(progress.point)), math.inf, True
    stride, reach = 1.0, 1.0
    secants: Secants = []
    last: tuple[np.ndarray, np.ndarray] | None = None
    while progress.may_continue and len(progress.history) < most_steps:
        step = stride * objective.joint_step(here, _DAMPING)
        both = np.append(here.gradient, step)
        if last is not None:
            secants = [*secants[1 - _MEMORY :], (last[0], last[1] - both)]
        move = _accelerated(here.gradient, step, secants)
        predicted = max(abs(here.gradient @ step), here.gradient @ move) + here.mean_gain
        # A slow iteration has far more left to gain than its next step predicts.
        if predicted < resolution and (gain < resolution or predicted < resolution / 100):
            progress.converged = True
            return
        there, share = None, 1.0
        if secants or reach > 1:
            move *= min(reach, _LONGEST_MOVE / np.abs(move[: cov.n_theta]).max())
            there = improved(move) or improved(move / (2 + reach))
        if there is None:
            secants, reach = [], 1.0
        while there is None and (there := improved(share * step)) is None:
            share /= 2
            if predicted < resolution or share < 0.5**_HALVINGS:
                progress.converged = predicted < resolution
                return
        taken, gain = there.point.vector - here.point.vector, there.value - progress.value
        slope, fall = here.gradient @ taken, (here.gradient - there.gradient) @ taken
        is_far, last = objective.is_hasty or (is_far and gain > _FAR * cov.n_theta), None
        if is_far:
            ratio = slope / fall if fall > slope / _RECOVERY > 0 else _RECOVERY
            stride = min(max(share * stride * ratio, _LEAST_STRIDE), 1.0)
        elif fall > _STRAIGHT * slope > 0:
            last, reach = (np.append(taken, 0 * taken), both), 1.0
        else:
            reach *= 2
        progress.accept(here := there)
