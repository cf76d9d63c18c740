"""What the optimisers share: the record of accepted steps, and the reasons to stop."""

import sys
from typing import Any

import numpy as np

from fastarray.cov.base import BOUNDARY
from fastarray.cov.kernel import KernelStructure
from fastarray.cov.model import Component
from fastarray.estimation.likelihood import Point, State
from fastarray.factors import DenseFactor, DiagonalFactor

_COLLAPSE_PATIENCE = 4
_QUIET_SECONDS = 1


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


def spiking(state: State) -> bool:
    """Whether ML is running off along the null space of a kernel, which the mean fits exactly.

    A centred kernel gives the average level no variance but the noise, and its residual is zero.
    So the likelihood rises without bound as the noise vanishes; the restricted one does not.
    """
    likelihood, theta = state.likelihood, state.point.theta
    cov = likelihood.cov
    if likelihood.reml or not likelihood.mean.size or not cov.has_centred_kernel():
        return False
    pulls = [state.gammas[term].log_scale for term in cov.vanished_terms(cov.normalise(theta))]
    for c in cov.varying():
        if isinstance(c.structure, KernelStructure) and c.structure.boundary(theta[c.part]):
            gamma = state.gammas[c.term].factors[c.axes]
            pulls.append(
                c.structure.noise(theta[c.part])
                * (gamma.trace() if gamma.ndim == 2 else gamma.sum())
            )
    return bool(collapsing(state)) or min(pulls, default=0.0) < -0.25


class Record:
    """The course of a fit: its last accepted point, its history and how it ended."""

    def __init__(self, start: Point, tol: float, max_iter: int, progress: bool | None) -> None:
        self.point, self.objective, self.penalty = start, -np.inf, 0.0
        self.loglik_se = 0.0
        self.tol, self.max_iter = tol, max_iter
        self.history: list[float] = []
        self.converged = False
        self.collapsed: list[Component] = []
        self.spiking = False
        # Why the fit is doubtful, if not for a collapse or for want of iterations.
        self.trouble: str | None = None
        self._collapsed_steps = 0
        self._bar: Any = None
        if progress or (progress is None and sys.stderr is not None and sys.stderr.isatty()):
            from tqdm import tqdm

            self._bar = tqdm(
                desc="fastarray",
                unit=" steps",
                leave=False,
                delay=0 if progress else _QUIET_SECONDS,
            )

    def visit(self, state: State) -> None:
        """Stand at a point without counting a step."""
        self.point, self.objective, self.penalty = state.point, state.objective, state.penalty
        if state.likelihood.path is not None:
            state.likelihood.path.advance(state)
        self.collapsed, self.spiking = collapsing(state), spiking(state)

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

    @property
    def loglik(self) -> float:
        """The objective without its penalty."""
        return self.objective + self.penalty

    def anchor(self, objective: float) -> None:
        """Shift a history that was known only up to a constant, to end at `objective`."""
        self.history = [value - self.objective + objective for value in self.history]
        self.objective = objective

    def close(self) -> None:
        """Remove the progress bar."""
        if self._bar is not None:
            self._bar.close()
            self._bar = None
