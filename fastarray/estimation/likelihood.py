"""The likelihood of data in memory: packed for a solver, and solved at any point."""

import math
import weakref
from functools import cached_property
from typing import Any

import numpy as np

from fastarray.compute import elementwise
from fastarray.cov.model import CovarianceModel
from fastarray.data.array import ArrayData
from fastarray.errors import NotPositiveDefinite
from fastarray.estimation.least_squares import Residuals
from fastarray.estimation.objective import Evaluation, Point
from fastarray.factors import TermGradient
from fastarray.mean.design import Design
from fastarray.mean.model import MeanModel
from fastarray.solvers.plan import choose_plan


def usual_evaluations(cov: CovarianceModel) -> float:
    """About how many factorisations a fit by the general solvers is worth."""
    # A sum takes more steps, and with many parameters each costs more than its factorisation.
    return 12 if cov.n_terms == 1 else 20 + cov.n_theta / 10


class Likelihood:
    """Data and a model, with the plan of a solver for them. `origin` is a point near the fit."""

    def __init__(
        self,
        data: ArrayData,
        cov: CovarianceModel,
        mean: MeanModel,
        origin: Point,
        reml: bool = False,
        solver: str = "direct",
        seed: int = 0,
    ) -> None:
        self.cov, self.mean, self.reml, self.n_obs = cov, mean, reml, data.n_obs
        self.plan = choose_plan(
            cov.terms(origin.theta), data.observed, cov.seen, solver, seed, usual_evaluations(cov)
        )
        self.layout, self.data = self.plan.layout, data
        precision = cov.typical_precision(mean.shape)
        self.residuals = Residuals(data.values, self.plan, mean, origin.beta, precision)
        # The slots of each term whose factors have parameters.
        self.wanted: list[set[int]] = [set() for _ in range(cov.n_terms)]
        for component in cov.varying():
            self.wanted[component.term].add(self.layout.slot_of(component.axes))
        # The packed W r of the latest solution.
        self.last_alpha: np.ndarray | None = None
        self._room: tuple[np.ndarray, weakref.ref[Solution]] | None = None

    def room_for(self, solution: "Solution", dtype: Any) -> np.ndarray:
        """Two packed arrays. Fresh memory is slow, so those of a discarded solution are reused."""
        if self._room and self._room[1]() is None and self._room[0].dtype == dtype:
            arrays = self._room[0]
        else:
            arrays = np.empty((2, 1, *self.layout.shape), dtype)
        self._room = arrays, weakref.ref(solution)
        return arrays

    def free_room(self) -> None:
        """Keep no arrays for later solutions."""
        self._room = self.last_alpha = None


class Solution(Evaluation):
    """``ℓ = −(n log 2π + log|V_OO| + r'W r) / 2`` at one point, for the residual r.

    ``x[0]`` is r and ``alpha[0]`` is W r. With `profile`, β is first moved to its generalised
    least-squares estimate, and the further rows are the same for ``X whiten'``, where
    ``(X'WX)⁻¹ = whiten' whiten``. REML then adds ``(p log 2π − log|X'WX|) / 2``.
    """

    def __init__(self, likelihood: Likelihood, point: Point, profile: bool) -> None:
        self.likelihood, self.is_profiled, likelihood.last_alpha = likelihood, profile, None
        terms, residuals = likelihood.cov.terms(point.theta), likelihood.residuals
        self.packed = [likelihood.layout.assemble(term) for term in terms]
        self.inverse = likelihood.plan.invert(self.packed)
        if profile:
            beta, self.x, self.alpha, self.whiten, self.mean_gain = residuals.least_squares(
                self.inverse, point.beta
            )
            point = Point(point.theta, beta)
        else:
            self.x, self.alpha = likelihood.room_for(self, self._precision())
            self.inverse.solve(residuals.at(point.beta, self.x), self.alpha)
        self._is_restricted, likelihood.last_alpha = profile and likelihood.reml, self.alpha[:1]
        super().__init__(likelihood.cov, point, terms)

    def _precision(self) -> Any:
        """The type of `x` and `alpha`, where the mean is not profiled."""
        return np.float64

    @cached_property
    def loglik(self) -> float:  # type: ignore[override]
        n_cells, mean = self.likelihood.n_obs, self.likelihood.mean
        deviance = float(self.inverse.logdets().sum()) + elementwise.dot(self.x[0], self.alpha[0])
        if self._is_restricted:
            n_cells -= len(self.whiten)
            deviance += mean.reml_offset() - 2 * np.log(self.whiten.diagonal()).sum()
        if not math.isfinite(deviance):
            raise NotPositiveDefinite
        return float(-(n_cells * math.log(2 * math.pi) + deviance) / 2)

    @cached_property
    def term_gradients(self) -> list[TermGradient]:  # type: ignore[override]
        # REML adds the columns of X to the residual, as further squares.
        rows, likelihood = slice(None if self._is_restricted else 1), self.likelihood
        return self.unpack(
            likelihood.plan.gradient(
                self.packed, self.inverse, self.x[rows], self.alpha[rows], likelihood.wanted
            )
        )

    def unpack(self, packed: list[TermGradient]) -> list[TermGradient]:
        """Derivatives by the model's factors, from those by the solver's."""
        layout, unpacked = self.likelihood.layout, [TermGradient(p.log_scale, {}) for p in packed]
        for c in self.cov.varying():
            by_slot = packed[c.term].factors[layout.slot_of(c.axes)]
            unpacked[c.term].factors[c.axes] = layout.pull_back(self.terms[c.term], c.axes, by_slot)
        return unpacked

    @cached_property
    def mean_score(self) -> np.ndarray:  # type: ignore[override]
        if self.is_profiled or not len(self.point.beta):
            return np.zeros(len(self.point.beta))
        return self.score(self.likelihood.mean.jacobian(self.point.beta))

    def score(self, design: Design) -> np.ndarray:
        """X'W r, the derivatives by the coefficients of a design."""
        alpha = self.likelihood.layout.unpack(self.alpha[:1], design.shape)
        return design.adjoint(alpha.astype(float, copy=False))[0]
