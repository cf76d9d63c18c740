"""What the optimisers share: the accepted steps, and the reasons to stop."""

import math
import sys
from typing import Any, Protocol

from fastarray.cov.base import FLOOR
from fastarray.errors import NotPositiveDefinite
from fastarray.estimation.degeneracy import Descent, collapsing, is_held_by_floor, why_unbounded
from fastarray.estimation.objective import Evaluation, Objective, Point

_COLLAPSE_PATIENCE = 4  # steps: a fit can brush a singularity and leave, but not stay on it
_FLOOR_CHECK = 16  # steps between two looks at the floor, along which a sum can crawl for long
# Relative changes of θ that show the rounding of a value. A few of them understate it, and it
# excuses no gain that could matter to a test.
_JITTERS, _ROUNDING_MARGIN, _MOST_ROUNDING = (1e-14, -2e-14, 3e-14), 100.0, 0.01
_QUIET_SECONDS = 1  # a shorter fit shows no progress bar, which would only flicker


def progress_bar(show: bool | None, unit: str) -> Any:
    """A counter on standard error, or None. Unless `show` decides, only a terminal gets one."""
    if not (show or (show is None and sys.stderr is not None and sys.stderr.isatty())):
        return None
    from tqdm import tqdm

    delay = 0 if show else _QUIET_SECONDS
    return tqdm(desc="fastarray", unit=f" {unit}", leave=False, delay=delay)


class Progress:
    """The course of a fit: its last accepted point, its history and how it ended."""

    def __init__(
        self, objective: Objective, start: Point, tol: float, max_iter: int, show: bool | None
    ) -> None:
        self.objective, self.max_iter = objective, max_iter
        self.point, self.value, self.penalty = start, -math.inf, 0.0
        self.floor = objective.cov.floor  # on which the meaning of θ depends
        self.resolution = objective.resolution(tol)
        self.history: list[float] = []
        self.converged = False
        # Why the point is no maximum, if more steps would not help.
        self.trouble: str | None = None
        # Whether the fit stopped on its way to a singular factor, or because the floor holds it.
        self.is_descending = self.is_held = False
        self._collapsed_steps, self._descent = 0, Descent(objective)
        self._bar = progress_bar(show, "steps")

    def _visit(self, evaluation: Evaluation) -> bool:
        """Stand at a point; returns whether a factor is collapsing there."""
        self.objective.accept(evaluation)
        self.point, self.value, self.penalty = (
            evaluation.point,
            evaluation.value,
            evaluation.penalty,
        )
        collapsed = collapsing(evaluation)
        self.trouble = why_unbounded(self.objective, evaluation, collapsed)
        return bool(collapsed)

    def begin(self, point: Point, profile: bool = False) -> Evaluation:
        """Evaluate the point that an optimiser starts from, without counting a step."""
        self._visit(evaluation := self.objective.at(point, profile))
        return evaluation

    def attempt(self, point: Point, profile: bool = False) -> tuple[Evaluation | None, float]:
        """The objective at a point and its gain; None and −∞ where the covariance is singular."""
        try:
            evaluation = self.objective.at(point, profile)
            return evaluation, evaluation.value - self.value
        except NotPositiveDefinite:
            return None, -math.inf

    def rounding(self) -> float:
        """The gain that rounding can hide, from values at points that only it tells apart."""
        theta, beta = self.point.theta, self.point.beta
        changes = [self.attempt(Point(theta * (1 + jitter), beta))[1] for jitter in _JITTERS]
        return _ROUNDING_MARGIN * max(map(abs, changes))

    def is_lost_in_rounding(self, gain: float) -> bool:
        """Whether a gain that no step realises is small, and no more than rounding can hide."""
        is_small = self.objective.has_exact_values and gain < _MOST_ROUNDING
        return is_small and gain < self.rounding()

    def accept(self, evaluation: Evaluation) -> None:
        """Take a step."""
        self._collapsed_steps = self._collapsed_steps + 1 if self._visit(evaluation) else 0
        self.history.append(self.value)
        patience = _COLLAPSE_PATIENCE if self.floor == FLOOR else 1
        self.is_held = self._collapsed_steps >= patience
        may_crawl = self.objective.can_lower_floor and self.objective.cov.n_terms > 1
        if may_crawl and len(self.history) % _FLOOR_CHECK == 0:
            self.is_held |= is_held_by_floor(self.objective, self.point, self.value)
        if warning := self._descent.follow(evaluation, len(self.history)):
            self.trouble, self.is_descending = self.trouble or warning, True
        if self._bar is not None:
            self._bar.set_postfix_str(f"objective {self.value:.3f}", refresh=False)
            self._bar.update()

    @property
    def may_continue(self) -> bool:
        """Whether another step is allowed and could help."""
        return not (self.converged or self.is_descending or self.is_held) and self.has_steps_left

    @property
    def has_steps_left(self) -> bool:
        """Whether `max_iter` allows another step."""
        return len(self.history) < self.max_iter

    def close(self) -> None:
        """Remove the progress bar."""
        if self._bar is not None:
            self._bar.close()


class Climb(Protocol):
    """Maximises the likelihood of one model."""

    def __call__(self, point: Point, **options: Any) -> Progress:
        """From a point, with some of the fit's options changed."""
