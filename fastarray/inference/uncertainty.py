"""The sampling covariance of the estimates, from the information in the observed cells."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np

from fastarray.compute import elementwise, machine
from fastarray.cov.term import barrier_of
from fastarray.errors import InputError, NotPositiveDefinite
from fastarray.estimation.average_information import (
    AverageInformation,
    Derivatives,
    information_cost,
)
from fastarray.estimation.estimate import Estimate
from fastarray.estimation.likelihood import Solution
from fastarray.estimation.objective import Point
from fastarray.estimation.quasi_newton import positive_part
from fastarray.mean.base import LinearTerm
from fastarray.solvers.exact.sides import quadratic_gradient

AFFORDABLE = 1e13  # flops: a few minutes
_FLAT = 1e-10  # information below this share of the largest is none
_STEP = 1e-6  # of central differences in θ, small enough to stay clear of a near boundary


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


def is_affordable(estimate: Estimate, flops: float = AFFORDABLE) -> bool:
    """Whether the information about θ fits in memory, and takes no more than `flops`."""
    try:
        cost = information_cost(estimate.likelihood())
    except InputError:
        return False
    return cost.flops < flops and machine.fits_in_memory(cost.n_bytes)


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


class Uncertainty(ThetaUncertainty):
    """β has the covariance of generalised least squares, and θ the inverse average information.

    Parameters on a boundary are held there.
    """

    def __init__(self, estimate: Estimate, point: Point | None = None) -> None:
        if estimate.options.method == "flipflop":
            raise InputError(
                "A flip-flop fit does not maximise the likelihood, so it has no standard errors. "
                "Use method='ml' or 'reml'."
            )
        self.estimate, self.likelihood = estimate, estimate.likelihood()
        self.likelihood.residuals.require_memory()
        self.solution = Solution(self.likelihood, point or estimate.point, profile=True)
        self.theta = self.solution.point.theta

    @property
    def has_room_for_theta(self) -> bool:
        """Whether the information about θ fits in memory."""
        return machine.fits_in_memory(information_cost(self.likelihood).n_bytes)

    @cached_property
    def _theta_spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        cov, theta = self.estimate.cov, self.solution.point.theta
        machine.require_memory(
            information_cost(self.likelihood).n_bytes,
            f"The information about {cov.n_theta:,} covariance parameters",
            "Use structures with fewer parameters, such as cov.FactorAnalytic.",
        )
        local = AverageInformation(self.solution)
        information = local.information()
        held = [bool(cov.vanished_terms(theta)) or any(map(barrier_of, cov.spec))] + [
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

    def polished(self) -> "Uncertainty":
        """The same after Newton steps too small for the likelihood itself to judge."""
        best = self
        for _ in range(3):
            score = best.theta_root.T @ best.solution.theta_gradient
            point = Point(
                best.solution.point.theta + best.theta_root @ score, best.solution.point.beta
            )
            try:
                if score @ score < 1e-22:
                    break
                moved = Uncertainty(self.estimate, point)
            except NotPositiveDefinite:
                break
            if not np.linalg.norm(
                best.theta_root.T @ moved.solution.theta_gradient
            ) < np.linalg.norm(score):
                break
            best = moved
        return best

    @cached_property
    def beta_root(self) -> np.ndarray:
        """(rank, β): independent unit errors, as changes of the constrained coefficients."""
        mean, whiten = self.estimate.mean, self.solution.whiten
        root = np.zeros((len(whiten), mean.size))
        root[:, mean.identify(self.solution.point.beta).active] = whiten
        root[:, mean.is_linear] = mean.identification.constrain(root[:, mean.is_linear])
        return root

    def coefficient_root(self, index: int) -> np.ndarray:
        """(rank, …): the same for one term's reported coefficients.

        It is exactly zero for those that a constraint fixes.
        """
        term, part = linear_term(self.estimate, index), self.estimate.mean.parts[index]
        root = term.in_user_units(self.beta_root[:, part])
        # Rounding leaves a trace, which is tiny beside the error with all else known.
        lengths = self.estimate.mean.jacobian(self.solution.point.beta).squared_lengths(
            self._precision
        )
        least = term.in_user_units(
            np.diag(1 / np.sqrt(np.where(lengths > 0, lengths, np.inf)[part]))
        )
        return root * (np.linalg.norm(root, axis=0) > 1e-9 * np.linalg.norm(least, axis=0))

    @property
    def _precision(self) -> np.ndarray:
        mean = self.estimate.mean
        return mean.counts * self.estimate.cov.typical_precision(mean.shape)

    def _weights(self, root: np.ndarray) -> np.ndarray:
        """(k, …): the weights on the data of the estimates that have (rank, k) `root`."""
        return np.tensordot(root.T, self.solution.alpha[1:], 1)

    def satterthwaite(self, root: np.ndarray) -> np.ndarray:
        """Satterthwaite's ``2 v² / var(v)`` for the variance v of each column of `root`."""
        solution, spreads = self.solution, []
        for column in root.T:
            weights = self._weights(column[:, None] / np.linalg.norm(column))
            halves = quadratic_gradient(solution.packed, weights, self.likelihood.wanted)
            slope = 2 * self.estimate.cov.gradient(solution.point.theta, solution.unpack(halves))
            spreads.append(np.sum((slope @ self.theta_root) ** 2))
        return 2 / np.array(spreads)

    def kenward_roger(self, root: np.ndarray) -> tuple[np.ndarray, float]:
        """Kenward and Roger's correction, for k estimates whose (rank, k) `root` is orthonormal.

        Returns their covariance ``I + 2Λ``, where Λ is what estimating θ adds to it, and the
        summed variance of its entries' estimates.
        """
        solution, weights = self.solution, self._weights(root)
        machine.require_memory(
            24.0 * weights.size * self.theta_root.shape[1],
            f"Testing {len(weights):,} contrasts at once",
            "Test fewer, through L or M.",
        )
        by_theta = (Derivatives(solution, row[None]).by_parameter() for row in weights)
        changes = np.array([np.tensordot(self.theta_root.T, own, 1) for own in by_theta])
        flat = changes.reshape(-1, *weights.shape[1:])
        solved = solution.inverse.solve(flat).reshape(changes.shape)
        explained = elementwise.inner_products(flat, solution.alpha[1:])
        spread = float(np.sum((explained @ root) ** 2))
        explained = explained.reshape(len(weights), -1)
        excess = elementwise.inner_products(changes, solved) - explained @ explained.T
        return np.eye(len(weights)) + excess + excess.T, spread
