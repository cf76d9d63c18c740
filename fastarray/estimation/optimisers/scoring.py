"""Fisher scoring, ``θ ← θ + I⁻¹ g``, where the average information costs too much.

The objective's expected information I is only an approximation, and is not renewed at each step,
so it serves as the first matrix of L-BFGS. A sum of terms that has none gets a diagonal one.
"""

import math
from collections.abc import Callable

import numpy as np

from fastarray.estimation.objective import Evaluation, Information, Objective, Point
from fastarray.estimation.optimisers.progress import Progress
from fastarray.estimation.quasi_newton import Secants, backtrack, lbfgs_direction

_MEMORY = 30  # secants that are kept; they cost little beside an evaluation
_REFRESH = 8  # steps between two informations, each of which costs about as many steps
_FIRST_DAMPING, _LEAST_DAMPING = 0.1, 1e-4  # of the mean curvature; I is too rough for less
_LONGEST_MOVE = 0.7  # of any entry of θ, which is of order one
_DRIFT = 0.5  # of a term's scale into its factors; normalising undoes it, but loses the secants
_QUIET_STEPS = 3  # with a diagonal I, it takes a few secants to see a long valley
_FAR = 0.3  # beyond this gain for each parameter, old gradients mislead more than they help


class _RoughInformation:
    """The same for each entry of a structure's θ, as if the terms shared the cells equally."""

    def __init__(self, objective: Objective, evaluation: Evaluation) -> None:
        cov = objective.cov
        self._diagonal = np.full(len(evaluation.gradient), objective.n_obs / cov.n_terms)
        for c in cov.varying():
            self._diagonal[c.part] /= min(len(c.structure.levels.seen), c.structure.n_theta)

    def damped(self, damping: float) -> Callable[[np.ndarray], np.ndarray]:
        return lambda gradient: gradient / self._diagonal / (1 + damping)


def _information(objective: Objective, evaluation: Evaluation) -> Information:
    if objective.has_expected_information:
        return objective.expected_information(evaluation)
    return _RoughInformation(objective, evaluation)


def run_scoring(objective: Objective, progress: Progress, most_steps: float = math.inf) -> None:
    """Iterate until the fit converges, stalls or has taken `most_steps`."""
    cov, resolution, here = objective.cov, progress.resolution, progress.begin(progress.point)
    information = _information(objective, here)
    damping, gain, age, n_quiet = _FIRST_DAMPING, math.inf, 0, 0
    secants: Secants = []
    while progress.may_continue and len(progress.history) < most_steps:
        gradient = here.gradient
        move = lbfgs_direction(gradient, secants, information.damped(damping))
        predicted = gradient @ move / 2 + here.mean_gain
        n_quiet = n_quiet + 1 if predicted < resolution and gain < 2 * resolution else 0
        if n_quiet >= (1 if objective.has_expected_information else _QUIET_STEPS):
            progress.converged = True
            return
        excess = np.abs(move[: cov.n_theta]).max() / _LONGEST_MOVE
        move, shortened = move / max(excess, 1.0), excess > 1
        while True:
            point = progress.point.moved(move)
            normal = cov.normalise(point.theta)
            drifted = np.abs(normal - point.theta)[: cov.n_terms].max() > _DRIFT
            there, gain = progress.attempt(Point(normal, point.beta) if drifted else point)
            if there is not None and gain > 0:
                break
            if not gradient @ move >= resolution / 10:
                progress.converged = predicted < 100 * resolution
                return
            move, shortened = backtrack(move, gradient @ move, gain), True
        progress.accept(here := there)
        change, age = gradient - here.gradient, age + 1
        damping = max(damping * (4 if shortened else 0.5), _LEAST_DAMPING)
        far = drifted or gain > _FAR * max(cov.n_theta, 30)
        if far or age >= _REFRESH:
            information, age = _information(objective, here), 0
        if far:
            secants = []
        elif move @ change > 0.05 * (gradient @ move):
            secants = [*secants[1 - _MEMORY :], (move, change)]
