"""The sampling covariance of the estimates, from the information in the observed cells."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fastarray.errors import InputError, NotPositiveDefinite
from fastarray.estimation.estimate import Estimate
from fastarray.estimation.objective import LocalModel
from fastarray.estimation.quasi_newton import positive_part
from fastarray.mean.base import LinearTerm

AFFORDABLE = 1e13  # flops: a few minutes
_FLAT = 1e-10  # information below this share of the largest is none
_STEP = 1e-6  # of central differences in θ, small enough to stay clear of a near boundary
_QUICK = 3e11  # flops for the observed information: a few seconds
_OBSERVED_STEP = 1e-5  # of its central differences, in standard errors
# The observed information is used if it is at least this share of the average in all directions.
_LEAST_OBSERVED = 0.01


def linear_term(estimate: Estimate, index: int) -> LinearTerm:
    """The mean's term that the user asked for."""
    terms = estimate.mean.terms
    if not (isinstance(index, int | np.integer) and -len(terms) <= index < len(terms)):
        known = ", ".join(f"{i}: {term.name}" for i, term in enumerate(terms)) or "none"
        raise InputError(f"The mean has no term {index!r}. Its terms are {known}.")
    term = terms[index]
    if not isinstance(term, LinearTerm):
        raise InputError(f"{term.name} is not linear, so its coefficients have no standard errors.")
    return term


class ThetaUncertainty(ABC):
    """The sampling covariance of the estimate `theta`."""

    estimate: Estimate
    theta: np.ndarray

    @cached_property
    @abstractmethod
    def _theta_spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        """A root of that covariance, and the directions on which the data are silent."""

    def delta(
        self, function: Callable[[np.ndarray], np.ndarray], entries: np.ndarray
    ) -> np.ndarray:
        """The delta method, ``√diag(J cov(θ) J')``, for a function of some `entries` of θ.

        It is NaN where the data are silent.
        """
        theta = self.theta
        steps = _STEP * (np.arange(len(theta)) == entries[:, None])
        jacobian = np.array([function(theta + s) - function(theta - s) for s in steps]).T / (
            2 * _STEP
        )
        root, flat = self._theta_spectrum
        silent = np.linalg.norm(jacobian @ flat[entries], axis=1) > (
            1e-3 * np.linalg.norm(jacobian, axis=1) + 1e-8 * np.abs(function(theta))
        )
        return np.where(silent, np.nan, np.linalg.norm(jacobian @ root[entries], axis=1))


class Correction(NamedTuple):
    """Kenward and Roger's, for k estimates whose covariance would be I if θ were known.

    Attributes
    ----------
    covariance : (k, k)
        ``I + 2Λ``, where Λ is what estimating θ adds to it.
    of_trace, of_entries : float
        Their A₁ and A₂: the variance of its estimated trace, and the sum of those of its entries.
    """

    covariance: np.ndarray
    of_trace: float
    of_entries: float

    @classmethod
    def of(cls, excess: np.ndarray, slopes: np.ndarray) -> "Correction":
        """From Λ, and the (k, any, k) changes of that covariance with independent errors of θ."""
        traces = np.trace(slopes, axis1=0, axis2=2)
        return cls(np.eye(len(excess)) + excess + excess.T, traces @ traces, np.sum(slopes**2))


class Uncertainty(ThetaUncertainty):
    """β has the covariance of generalised least squares, and θ the inverse average information.

    Parameters on a boundary are held there. Degrees of freedom use the observed information.
    A *root* is (rank, k): how k estimates change with independent errors of variance 1.
    """

    beta: np.ndarray  # the best for `theta`

    @abstractmethod
    def _local_model(self) -> LocalModel:
        """That of the average information."""

    @property
    @abstractmethod
    def _gradient_flops(self) -> float:
        """What `_gradient` costs; infinite if it is not exact."""

    @abstractmethod
    def _gradient(self, theta: np.ndarray) -> np.ndarray:
        """That of the objective, with the best β."""

    @cached_property
    @abstractmethod
    def beta_root(self) -> np.ndarray:
        """The root of `beta`."""

    @property
    def rank(self) -> int:
        """The number of rows of a root."""
        return self.estimate.outcome.n_mean_params

    @abstractmethod
    def root_of(self, contrasts: Any) -> np.ndarray:
        """The root of estimable (k, β) contrasts, which may be sparse."""

    @abstractmethod
    def on_observations(self, root: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(k, n): the estimates' weights on the observations, and their covariances with them."""

    @abstractmethod
    def residuals(self) -> np.ndarray:
        """(n,): the observations less their mean at the best β."""

    @abstractmethod
    def satterthwaite(self, root: np.ndarray) -> np.ndarray:
        """``2 v² / var(v)`` for the variance v of each estimate; infinite if too costly."""

    @abstractmethod
    def kenward_roger(self, root: np.ndarray) -> Correction:
        """For estimates whose root is orthonormal."""

    @cached_property
    def _theta_spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        cov, theta, local = self.estimate.cov, self.theta, self._local_model()
        information = local.information()
        held = [bool(cov.vanished_terms(theta)) or cov.is_trial] + [
            c.structure.is_penalised or bool(c.structure.boundary(theta[c.part]))
            for c in cov.varying()
        ]
        if any(held):
            for (part, block), is_held in zip(local.curvature(), held, strict=True):
                information[part, part] += is_held * positive_part(block)
        values, vectors = np.linalg.eigh(information)
        informed = values > _FLAT * values[-1]
        return vectors[:, informed] / np.sqrt(values[informed]), vectors[:, ~informed]

    @property
    def theta_root(self) -> np.ndarray:
        """R such that R R' is the covariance of θ."""
        return self._theta_spectrum[0]

    @cached_property
    def observed_root(self) -> np.ndarray:
        """The same from the observed information, as in SAS, where that is quick and definite."""
        root = self.theta_root
        if not 0 < 2 * root.shape[1] * self._gradient_flops < _QUICK:
            return root
        steps = _OBSERVED_STEP / np.maximum(np.linalg.norm(root, axis=0), 1.0)
        try:
            falls = [
                self._gradient(self.theta - s) - self._gradient(self.theta + s)
                for s in (root * steps).T
            ]
        except NotPositiveDefinite:
            return root
        information = np.array(falls) @ root / (2 * steps[:, None])
        values, vectors = np.linalg.eigh((information + information.T) / 2)
        return root @ vectors / np.sqrt(values) if values[0] > _LEAST_OBSERVED else root

    def coefficient_root(self, index: int) -> np.ndarray:
        """(rank, …): the root of one term's reported coefficients, for a mean of `fastarray.mean`.

        It is exactly zero for those that a constraint fixes.
        """
        term, mean = linear_term(self.estimate, index), self.estimate.mean
        root = term.in_user_units(mean.reported(self.beta_root, index))
        return root * ~mean.reporting.fixed(mean.among_linear(index))
