"""Average-information Newton, for factorisations that cost more than its extra solves.

Each step maximises the `LocalModel`, which is first made concave, then corrected by the gradients
of the last few steps (the average information alone converges slowly where the model is wrong),
then damped in the manner of Levenberg.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from fastarray.errors import NotPositiveDefinite
from fastarray.estimation.information import LocalModel
from fastarray.estimation.likelihood import Likelihood, Point, State
from fastarray.estimation.progress import Record

_FIRST_DAMPING = 0.1
_LEAST_DAMPING = 1e-10
_MODEL_CALLS = 10
_SECANTS = 10
_NEAR = 3.0  # steps that promise less than this are short enough to measure curvature by
_STALL_GAIN = 5e-4  # a fit that no longer improves has converged if it promises less than this
_STALL_STEPS = 8

Model = Callable[[np.ndarray], tuple[float, np.ndarray]]
Pairs = list[tuple[np.ndarray, np.ndarray]]


def positive_part(matrix: np.ndarray) -> np.ndarray:
    """A symmetric matrix without its negative eigenvalues."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 0.0)) @ vectors.T


def damped_inverse(hessian: np.ndarray, ridge: float) -> Callable[[np.ndarray], np.ndarray]:
    """Solve with ``hessian + ridge · I``, the ridge raised as far as rounding demands."""
    while True:
        root, failed = linalg.lapack.dpotrf(hessian + ridge * np.eye(len(hessian)))
        if not failed:
            return lambda vector: linalg.lapack.dpotrs(root, vector)[0]
        ridge *= 10


def two_loop(
    gradient: np.ndarray, pairs: Pairs, precondition: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """The L-BFGS direction, from pairs of a move and the fall in gradient that it caused."""
    direction, weights = gradient.copy(), []
    for move, change in reversed(pairs):
        weights.append(move @ direction / (move @ change))
        direction -= weights[-1] * change
    direction = precondition(direction)
    for (move, change), weight in zip(pairs, reversed(weights), strict=True):
        direction += (weight - change @ direction / (move @ change)) * move
    return direction


def _climb(
    model: Model, gradient: np.ndarray, precondition: Callable[[np.ndarray], np.ndarray]
) -> tuple[np.ndarray, float]:
    """A few steps of preconditioned L-BFGS from zero; returns the point and the model's value."""
    step, value, calls = np.zeros(len(gradient)), 0.0, 0
    pairs: Pairs = []
    while calls < _MODEL_CALLS:
        direction = two_loop(gradient, pairs, precondition)
        if not gradient @ direction > 0.02 * value:
            break
        move = direction * min(1.0, 0.5 / np.abs(direction).max())
        for _ in range(20):
            calls += 1
            new_value, new_gradient = model(step + move)
            slope = gradient @ move
            if new_value > value:
                break
            move = move * max(0.2, slope / (2 * (slope - new_value + value)))
        else:
            break
        change = gradient - new_gradient
        pairs.append((move, change + max(0.1 - move @ change / slope, 0.0) * gradient))
        step, value, gradient = step + move, new_value, new_gradient
    return step, value


class _Quadratic:
    """The local model at one state, with the negative Hessians that shape it."""

    def __init__(self, state: State, secants: Pairs) -> None:
        self.point, self.gradient = state.point, state.gradient
        self._local = LocalModel(state)
        self._exact = self._local.information()
        self._concave = self._exact.copy()
        for part, block in self._local.curvature():
            self._exact[part, part] += block
            self._concave[part, part] += positive_part(block)
        self.unit = self._concave.trace() / len(self.gradient)
        if not (np.isfinite(self._concave).all() and self.unit > 0):
            raise NotPositiveDefinite
        newton = damped_inverse(self._concave, _LEAST_DAMPING * self.unit)(self.gradient)
        self.promised = self.gradient @ newton / 2 + state.mean_gain
        # BFGS updates, with Powell's damping.
        self._corrected = self._concave.copy()
        for step, surprise in secants:
            change, expected = self._concave @ step + surprise, self._corrected @ step
            ratio = step @ change / (step @ expected)
            if ratio < 0.2:
                change = expected + 0.8 / (1 - ratio) * (change - expected)
            self._corrected += np.outer(change, change / (step @ change))
            self._corrected -= np.outer(expected, expected / (step @ expected))

    def step(self, damping: float) -> tuple[np.ndarray, float]:
        """The step, and the gain that the model expects of it."""
        extra, ridge = self._corrected - self._exact, damping * self.unit

        def model(step: np.ndarray) -> tuple[float, np.ndarray]:
            value, slope = self._local(self.point.theta + step)
            pull = extra @ step + ridge * step
            return value - step @ pull / 2, slope - pull

        return _climb(model, self.gradient, damped_inverse(self._corrected, ridge))

    def surprise(self, step: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """How far the gradient after a step falls short of the concave model's."""
        slope = self._local(self.point.theta + step)[1]
        return slope - (self._concave - self._exact) @ step - gradient

    def escape(self) -> tuple[np.ndarray, float]:
        """A step off a saddle, such as a variance at zero that the data would now raise."""
        values, vectors = np.linalg.eigh(self._concave)
        flat = vectors[:, values < 1e-8 * self.unit]
        bends, directions = np.linalg.eigh(flat.T @ self._exact @ flat)
        if not (bends < -1e-7 * self.unit).any():
            return np.zeros(len(values)), 0.0
        steps = np.outer(0.3 ** np.arange(1, 6), flat @ directions[:, 0])
        gains = [self._local(self.point.theta + step)[0] for step in steps]
        return steps[int(np.argmax(gains))], max(gains)


def run_newton(likelihood: Likelihood, record: Record) -> None:
    """Iterate from the record's point until it converges or stalls."""
    cov, resolution = likelihood.cov, likelihood.resolution(record.tol)

    def improves(theta: np.ndarray, margin: float = 0.0) -> State | None:
        try:
            state = likelihood.profiled(Point(theta, record.point.beta))
        except NotPositiveDefinite:
            return None
        return state if state.objective > record.objective + margin else None

    state: State | None = likelihood.profiled(record.point)
    assert state is not None
    record.visit(state)
    damping = _FIRST_DAMPING
    secants: Pairs = []
    while True:
        quadratic, state = _Quadratic(state, secants), None
        theta = quadratic.point.theta
        if quadratic.promised < resolution:
            step, expected = quadratic.escape()
            state = improves(theta + step, resolution) if expected > resolution else None
            record.converged = state is None
        elif len(record.history) > _STALL_STEPS and quadratic.promised < _STALL_GAIN:
            record.converged = record.objective - record.history[-_STALL_STEPS] < resolution
        if not record.may_continue:
            return
        while state is None:
            step, expected = quadratic.step(damping)
            # Normalising would change the coordinates in which the secants were measured.
            state = improves(theta + step if expected < _NEAR else cov.normalise(theta + step))
            if state is None and expected < resolution / 100:
                record.converged = quadratic.promised < _STALL_GAIN
                return
            if state is None:
                damping = max(4 * damping, 2 * expected / (quadratic.unit * step @ step))
        ratio = (state.objective - record.objective) / max(expected, resolution / 100)
        record.accept(state)
        if 0 < expected < _NEAR:
            secants = [*secants[1 - _SECANTS :], (step, quadratic.surprise(step, state.gradient))]
        else:
            secants = []
        change = 0.1 if abs(ratio - 1) < 0.05 else 0.3 if ratio > 0.6 else 1 if ratio > 0.25 else 4
        damping = max(damping * change, _LEAST_DAMPING)
        del quadratic
