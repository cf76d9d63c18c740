"""Newton's method on the average information, damped in the manner of Levenberg and Marquardt.

Each step maximises the objective's `LocalModel`, which is first made concave. The average
information alone converges slowly where the model is wrong, so the gradients of the last few steps
correct it, as in the structured quasi-Newton method of Dennis, Gay and Welsch.
"""

from collections.abc import Callable

import numpy as np

from fastarray.errors import NotPositiveDefinite
from fastarray.estimation.objective import Evaluation, Objective, Point
from fastarray.estimation.optimisers.progress import Progress
from fastarray.estimation.quasi_newton import (
    Secants,
    backtrack,
    damped_inverse,
    lbfgs_direction,
    positive_part,
)

# Of the mean curvature: the start is cautious, and the floor serves only the redundant parameters.
_FIRST_DAMPING, _LEAST_DAMPING = 0.1, 1e-10
# A tiny variance makes a few directions far stiffer than this, for each observation. Damping by
# their curvature would freeze all the others, but it must exceed their rounding.
_STIFFEST, _ROUNDING = 100.0, 1e-15
_MODEL_CALLS = 10  # for one step; each costs a solve, and the model is only an approximation
_LONGEST_MOVE = 0.5  # of any entry of θ, in one try on the model
_MEMORY = 10  # secants that are kept; older ones were measured elsewhere
_NEAR = 3.0  # steps that predict less gain than this are short enough to measure curvature by
# A fit that has gained nothing in so many steps has converged, if it predicts less than this.
_STALL_STEPS, _STALL_GAIN = 8, 5e-4
# Along a flatter direction, a rough gradient's error would promise gains beyond the range of θ.
_ROUGH_CURVATURE = 1.0
_NOISE = 10.0  # times the resolution: what a sampled gradient may promise where nothing is left


def _maximise_model(
    model: Callable[[np.ndarray], tuple[float, np.ndarray]],
    gradient: np.ndarray,
    precondition: Callable[[np.ndarray], np.ndarray],
) -> tuple[np.ndarray, float]:
    """A few steps of preconditioned L-BFGS from zero; returns the point and the model's value."""
    step, value, calls = np.zeros(len(gradient)), 0.0, 0
    secants: Secants = []
    while calls < _MODEL_CALLS:
        direction = lbfgs_direction(gradient, secants, precondition)
        if not gradient @ direction > 0.02 * value:
            break
        move = direction * min(1.0, _LONGEST_MOVE / np.abs(direction).max())
        for _ in range(20):
            calls += 1
            new_value, new_gradient = model(step + move)
            slope = gradient @ move
            if new_value > value:
                break
            move = backtrack(move, slope, new_value - value)
        else:
            break
        change = gradient - new_gradient
        secants.append((move, change + max(0.1 - move @ change / slope, 0.0) * gradient))
        step, value, gradient = step + move, new_value, new_gradient
    return step, value


class _TrustModel:
    """The local model at one point, with the negative Hessians that shape it.

    Attributes
    ----------
    decrement : float
        The gain that a full Newton step predicts, ``g'H⁻¹g / 2``.
    unit : float
        The mean curvature, or a usual one if a tiny variance inflates that.
    """

    def __init__(self, evaluation: Evaluation, objective: Objective, secants: Secants) -> None:
        local = objective.average_information(evaluation)
        self.theta, self._gradient = evaluation.point.theta, evaluation.theta_gradient
        self._local, self._exact = local, local.information()
        self._concave = self._exact.copy()
        for part, block in local.curvature():
            self._exact[part, part] += block
            self._concave[part, part] += positive_part(block)
        mean = self._concave.trace() / len(self.theta)
        self.unit = min(mean, _STIFFEST * objective.n_obs)
        if not (np.isfinite(self._concave).all() and self.unit > 0):
            raise NotPositiveDefinite
        self._least = max(_LEAST_DAMPING * self.unit, _ROUNDING * mean)
        least = max(self._least, _ROUGH_CURVATURE * objective.is_rough)
        newton = damped_inverse(self._concave, least)(self._gradient)
        self.decrement = self._gradient @ newton / 2 + evaluation.mean_gain
        # BFGS updates, with Powell's damping and his constants.
        self._corrected = self._concave.copy()
        for step, residual in secants:
            change, expected = self._concave @ step + residual, self._corrected @ step
            ratio = step @ change / (step @ expected)
            if ratio < 0.2:
                change = expected + 0.8 / (1 - ratio) * (change - expected)
            self._corrected += np.outer(change, change / (step @ change))
            self._corrected -= np.outer(expected, expected / (step @ expected))

    def step(self, damping: float) -> tuple[np.ndarray, float]:
        """The step, and the gain that the model predicts for it."""
        extra, ridge = self._corrected - self._exact, max(damping * self.unit, self._least)

        def model(step: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = self._local(self.theta + step)
            pull = extra @ step + ridge * step
            return value - step @ pull / 2, gradient - pull

        return _maximise_model(model, self._gradient, damped_inverse(self._corrected, ridge))

    def secant_residual(self, step: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """How far the gradient after a step falls short of the concave model's."""
        return self._local(self.theta + step)[1] - (self._concave - self._exact) @ step - gradient

    def negative_curvature_step(self) -> tuple[np.ndarray, float]:
        """A step off a saddle, such as a variance at zero that the data would now raise."""
        values, vectors = np.linalg.eigh(self._concave)
        flat = vectors[:, values < 1e-8 * self.unit]
        curvatures, directions = np.linalg.eigh(flat.T @ self._exact @ flat)
        if not (curvatures < -1e-7 * self.unit).any():
            return np.zeros(len(values)), 0.0
        steps = np.outer(0.3 ** np.arange(1, 6), flat @ directions[:, 0])
        gains = [self._local(self.theta + step)[0] for step in steps]
        return steps[int(np.argmax(gains))], max(gains)


def _damping_change(ratio: float) -> float:
    """Marquardt's rule: less damping, the nearer the gain came to the predicted one."""
    if abs(ratio - 1) < 0.05:
        return 0.1
    return 0.3 if ratio > 0.6 else 1.0 if ratio > 0.25 else 4.0


def run_newton(objective: Objective, progress: Progress) -> None:
    """Iterate until the fit converges or stalls."""

    def improved(theta: np.ndarray, margin: float = 0.0) -> Evaluation | None:
        evaluation, gain = progress.attempt(Point(theta, progress.point.beta), profile=True)
        return evaluation if gain > margin else None

    here: Evaluation | None = progress.begin(progress.point, profile=True)
    damping, resolution, history = _FIRST_DAMPING, progress.resolution, progress.history
    secants: Secants = []
    gain = 0.0
    while here is not None:
        model, here = _TrustModel(here, objective, secants), None
        if model.decrement < resolution and not (objective.is_rough and gain > resolution):
            step, predicted = model.negative_curvature_step()
            here = improved(model.theta + step, resolution) if predicted > resolution else None
            progress.converged = here is None
        elif len(history) > _STALL_STEPS and model.decrement < _STALL_GAIN:
            progress.converged = progress.value - history[-_STALL_STEPS] < resolution
        if not progress.may_continue:
            return
        may_relax = True
        while here is None:
            step, predicted = model.step(damping)
            theta = objective.moved(model.theta, step)
            # Normalising would change the coordinates in which the secants were measured.
            here = improved(theta if predicted < _NEAR else objective.cov.normalise(theta))
            if here is None and (predicted < resolution / 100 or model.decrement < resolution):
                is_near = model.decrement < max(_STALL_GAIN, _NOISE * resolution)
                if may_relax and not is_near:
                    # Damping can shorten a step until its gain is too small to be seen.
                    damping, may_relax = _LEAST_DAMPING, False
                    continue
                progress.converged = is_near or progress.is_lost_in_rounding(model.decrement)
                return
            if here is None:
                damping = max(4 * damping, 2 * predicted / (model.unit * step @ step))
        gain = here.value - progress.value
        ratio = gain / max(predicted, resolution / 100)
        damping = max(damping * _damping_change(ratio), _LEAST_DAMPING)
        progress.accept(here)
        if 0 < predicted < _NEAR:
            residual = model.secant_residual(step, here.theta_gradient)
            secants = [*secants[1 - _MEMORY :], (step, residual)]
        else:
            secants = []
        del model  # It holds a factorisation.
