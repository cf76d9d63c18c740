"""What an optimiser sees: a value, its gradient, its curvature, and how well they are known."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from fastarray.cov.model import CovarianceModel
from fastarray.data.contract import Data
from fastarray.errors import NotPositiveDefinite
from fastarray.factors import Term, TermGradient
from fastarray.mean.model import MeanModel

_ROUNDING = 2e-14  # of the log-likelihood, for each observation


@dataclass(frozen=True)
class Point:
    """Covariance parameters θ and mean coefficients β."""

    theta: np.ndarray
    beta: np.ndarray

    @property
    def vector(self) -> np.ndarray:
        """θ, then β."""
        return np.append(self.theta, self.beta)

    def moved(self, step: np.ndarray) -> "Point":
        """The point whose `vector` lies a step further."""
        return Point(self.theta + step[: len(self.theta)], self.beta + step[len(self.theta) :])


class Evaluation:
    """The objective at one point. A subclass supplies the first three, perhaps only on request."""

    loglik: float  # ℓ
    # The derivatives of ℓ by each term's log scale, and Γ = ∂ℓ/∂Σ for each varying factor.
    term_gradients: list[TermGradient]
    mean_score: np.ndarray  # ∂ℓ/∂β; zero where the mean is profiled
    # Whether β is the best for θ, and what a mean that is not linear could still gain.
    is_profiled, mean_gain = False, 0.0

    def __init__(self, cov: CovarianceModel, point: Point, terms: list[Term]) -> None:
        self.cov, self.point, self.terms = cov, point, terms
        self.penalty, self.penalty_gradient = cov.penalty(point.theta)

    @property
    def value(self) -> float:
        """ℓ less the penalties."""
        return self.loglik - self.penalty

    @cached_property
    def theta_gradient(self) -> np.ndarray:
        """The derivatives of `value` by θ."""
        return self.cov.gradient(self.point.theta, self.term_gradients) - self.penalty_gradient

    @cached_property
    def gradient(self) -> np.ndarray:
        """The derivatives of `value` by θ, then by β."""
        return np.append(self.theta_gradient, self.mean_score)


class LocalModel(Protocol):
    """An approximation of the objective as a function of θ, which needs no factorisation."""

    def __call__(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """The gain at θ, and its gradient."""

    def information(self) -> np.ndarray:
        """The information about θ."""

    def curvature(self) -> list[tuple[slice, np.ndarray]]:
        """The blocks that make `information` the model's negative Hessian."""


class Information(Protocol):
    """A positive definite stand-in for the negative Hessian by θ and β."""

    def damped(self, damping: float) -> Callable[[np.ndarray], np.ndarray]:
        """Its inverse, once about this multiple of a typical curvature is added for θ."""


class Objective(ABC):
    """The penalised log-likelihood of a model for `n_obs` observations, restricted if `reml`.

    The gradient is all that EM needs. An objective that can afford more curvature says so, and
    overrides the method that gives it.
    """

    has_expected_information = has_joint_step = False
    # Whether values are exact but the gradient is not, so that only a step shows what is left.
    is_rough = False
    # Whether solves are cut so short that the difference of two gradients says little.
    is_hasty = False
    # Whether values are neither integrated nor estimated.
    has_exact_values = True
    # The cells, if the data are an array and the model may be a single term.
    data: Data | None = None

    def __init__(self, cov: CovarianceModel, mean: MeanModel, n_obs: int, reml: bool) -> None:
        self.cov, self.mean, self.n_obs, self.reml = cov, mean, n_obs, reml
        self.n_evaluations = 0

    @property
    def can_lower_floor(self) -> bool:
        """Whether the fit may go on below the usual floor. `cov.trial` stays far above it."""
        return self.has_exact_values and not self.cov.is_trial

    @abstractmethod
    def _evaluate(self, point: Point, profile: bool) -> Evaluation:
        """Raises `NotPositiveDefinite` where there is no value."""

    def at(self, point: Point, profile: bool = False) -> Evaluation:
        """The objective at a point; with the best β if `profile`, or if the model needs that."""
        if not np.isfinite(point.vector).all():
            raise NotPositiveDefinite
        self.n_evaluations += 1
        return self._evaluate(point, profile)

    def resolution(self, tol: float) -> float:
        """The smallest gain worth seeking: `tol`, unless the objective's own error hides it."""
        return max(tol, _ROUNDING * self.n_obs)

    def moved(self, theta: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Where a Newton step leads: straight on, unless the objective knows a better curve."""
        return theta + step

    def accept(self, evaluation: Evaluation) -> None:  # noqa: B027  (optional)
        """Learn that the optimiser has moved to this point."""

    def conclude(self, point: Point, value: float) -> tuple[float, float]:
        """The value to report where the search ended at `value`, and its standard error."""
        return value, 0.0

    def weighted_residuals(self, point: Point) -> Any:
        """Roughly V⁻¹ times the residuals at the end of a search, as data; or else None."""
        return None

    def step_flops(self) -> float:
        """Roughly what a step of its optimiser costs; infinite if no step can be spared."""
        return math.inf

    def newton_cost(self) -> float:
        """What a step with `average_information` costs, in evaluations of the gradient."""
        return math.inf

    def is_newton_quick(self) -> bool:
        """Whether such a step takes a fraction of a second, whatever an evaluation does."""
        return False

    def average_information(self, evaluation: Any) -> LocalModel:
        """The model around a profiled evaluation, if `newton_cost` is finite."""
        raise NotImplementedError

    def joint_step(self, evaluation: Any, damping: float) -> np.ndarray:
        """A move of θ and β that is made in the eigenbasis of two terms, if `has_joint_step`."""
        raise NotImplementedError

    def expected_information(self, evaluation: Any) -> Information:
        """A cheap approximation of Fisher's information, if `has_expected_information`."""
        raise NotImplementedError
