"""What the optimisers share: the record of accepted steps, and the reasons to stop."""

import sys
from typing import Any

import numpy as np

from fastarray.cov.base import BOUNDARY
from fastarray.cov.model import Component
from fastarray.estimation.likelihood import Point, State
from fastarray.factors import DenseFactor, DiagonalFactor

_COLLAPSE_PATIENCE = 4


def collapsing(state: State) -> list[Component]:
    """The factors that are singular and still pushed that way: the likelihood has no maximum.

    At a true boundary the gradient stays finite; here it grows as the inverse of the distance.
    """
    found = []
    for c in state.likelihood.cov.varying():
        factor = state.terms[c.term].factors[c.axes]
        if c.structure.has_level_variances and isinstance(factor, DenseFactor | DiagonalFactor):
            gamma = state.gammas[c.term].factors[c.axes]
            pull = (gamma.diagonal() if gamma.ndim == 2 else gamma) @ c.structure.units**2
            if BOUNDARY * pull < -0.25 and c.structure.boundary(state.point.theta[c.part]):
                found.append(c)
    return found


class Record:
    """The course of a fit: its last accepted point, its history and how it ended."""

    def __init__(self, start: Point, tol: float, max_iter: int, progress: bool | None) -> None:
        self.point, self.loglik, self.objective = start, -np.inf, -np.inf
        self.loglik_se = 0.0
        self.tol, self.max_iter = tol, max_iter
        self.history: list[float] = []
        self.converged = False
        self.collapsed: list[Component] = []
        # Why the fit is doubtful, if not for a collapse or for want of iterations.
        self.trouble: str | None = None
        self._collapsed_steps = 0
        self._bar: Any = None
        if progress or (progress is None and sys.stderr is not None and sys.stderr.isatty()):
            from tqdm import tqdm

            self._bar = tqdm(
                desc="fastarray", unit=" steps", leave=False, delay=0 if progress else 1
            )

    def visit(self, state: State) -> None:
        """Stand at a point without counting a step."""
        self.point, self.loglik, self.objective = state.point, state.loglik, state.objective
        self.collapsed = collapsing(state)

    def accept(self, state: State) -> None:
        """Take a step."""
        self.visit(state)
        self.history.append(state.objective)
        self._collapsed_steps = self._collapsed_steps + 1 if self.collapsed else 0
        if self._bar is not None:
            self._bar.set_postfix_str(f"objective {state.objective:.3f}", refresh=False)
            self._bar.update()

    @property
    def may_continue(self) -> bool:
        """Whether another step is allowed and could help."""
        hopeless = self._collapsed_steps >= _COLLAPSE_PATIENCE
        return not (self.converged or hopeless) and len(self.history) < self.max_iter

    def resolution(self, n_obs: int) -> float:
        """The smallest gain worth seeking: `tol`, unless rounding hides that much."""
        return max(self.tol, 2e-14 * n_obs)

    def close(self) -> None:
        """Remove the progress bar."""
        if self._bar is not None:
            self._bar.close()
            self._bar = None
