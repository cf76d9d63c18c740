"""What the optimisers share: the accepted steps, and the reasons to stop."""

import math
import sys
from typing import Any

from fastarray.errors import NotPositiveDefinite
from fastarray.estimation.degeneracy import Descent, collapsing, why_unbounded
from fastarray.estimation.objective import Evaluation, Objective, Point

_COLLAPSE_PATIENCE = 4  # steps: a fit can brush a singularity and leave, but not stay on it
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
        self._objective, self.max_iter = objective, max_iter
        self.point, self.value, self.penalty = start, -math.inf, 0.0
        self.resolution = objective.resolution(tol)
        self.history: list[float] = []
        self.converged = False
        # Why the point is no maximum, if more steps would not help.
        self.trouble: str | None = None
        self._collapsed_steps, self._descent, self._is_descending = 0, Descent(objective), False
        self._bar = progress_bar(show, "steps")

    def _visit(self, evaluation: Evaluation) -> bool:
        """Stand at a point; returns whether a factor is collapsing there."""
        self._objective.accept(evaluation)
        self.point, self.value, self.penalty = (
            evaluation.point,
            evaluation.value,
            evaluation.penalty,
        )
        collapsed = collapsing(evaluation)
        self.trouble = why_unbounded(self._objective, evaluation, collapsed)
        return bool(collapsed)

    def begin(self, point: Point, profile: bool = False) -> Evaluation:
        """Evaluate the point that an optimiser starts from, without counting a step."""
        self._visit(evaluation := self._objective.at(point, profile))
        return evaluation

    def attempt(self, point: Point, profile: bool = False) -> tuple[Evaluation | None, float]:
        """The objective at a point and its gain; None and −∞ where the covariance is singular."""
        try:
            evaluation = self._objective.at(point, profile)
            return evaluation, evaluation.value - self.value
        except NotPositiveDefinite:
            return None, -math.inf

    def accept(self, evaluation: Evaluation) -> None:
        """Take a step."""
        self._collapsed_steps = self._collapsed_steps + 1 if self._visit(evaluation) else 0
        self.history.append(self.value)
        if warning := self._descent.follow(evaluation, len(self.history)):
            self.trouble, self._is_descending = self.trouble or warning, True
        if self._bar is not None:
            self._bar.set_postfix_str(f"objective {self.value:.3f}", refresh=False)
            self._bar.update()

    @property
    def may_continue(self) -> bool:
        """Whether another step is allowed and could help."""
        hopeless = self._is_descending or self._collapsed_steps >= _COLLAPSE_PATIENCE
        return not (self.converged or hopeless) and len(self.history) < self.max_iter

    def close(self) -> None:
        """Remove the progress bar."""
        if self._bar is not None:
            self._bar.close()
