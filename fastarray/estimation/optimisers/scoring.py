"""Fisher scoring, ``θ ← θ + I⁻¹ g``, where the average information costs too much.

The objective's expected information I is only an approximation, and is not renewed at each step,
so it serves as the first matrix of L-BFGS.
"""

import math

import numpy as np

from fastarray.estimation.objective import Objective, Point
from fastarray.estimation.optimisers.progress import Progress
from fastarray.estimation.quasi_newton import Secants, backtrack, lbfgs_direction

_MEMORY = 30  # secants that are kept; they cost little beside an evaluation
_REFRESH = 8  # steps between two informations, each of which costs about as many steps
_FIRST_DAMPING, _LEAST_DAMPING = 0.1, 1e-4  # of the mean curvature; I is too rough for less
_LONGEST_MOVE = 0.7  # of any entry of θ, which is of order one
_DRIFT = 0.5  # of a term's scale into its factors; normalising undoes it, but loses the secants
_FAR = 0.3  # beyond this gain for each parameter, old gradients mislead more than they help


def run_scoring(objective: Objective, progress: Progress, most_steps: float = math.inf) -> None:
    """Iterate until the fit converges, stalls or has taken `most_steps`."""
    cov, resolution, here = objective.cov, progress.resolution, progress.begin(progress.point)
    information = objective.expected_information(here)
    damping, gain, age = _FIRST_DAMPING, math.inf, 0
    secants: Secants = []
    while progress.may_continue and len(progress.history) < most_steps:
        gradient = here.gradient
        move = lbfgs_direction(gradient, secants, information.damped(damping))
        predicted = gradient @ move / 2 + here.mean_gain
        if predicted < resolution and gain < 2 * resolution:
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
            information, age = objective.expected_information(here), 0
        if far:
            secants = []
        elif move @ change > 0.05 * (gradient @ move):
            secants = [*secants[1 - _MEMORY :], (move, change)]
