"""The contract between a covariance structure and the optimisers."""

import copy
import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from fastarray.data.grid import Axes, Grid
from fastarray.errors import NotPositiveDefinite
from fastarray.factors import (
    DenseFactor,
    DiagonalFactor,
    Factor,
    LevelInformation,
    LowRankFactor,
    Tangents,
    ThinGradient,
)

# Every structure keeps a share of its variance as noise, so it is never singular. It is this,
# unless the data prove to have smaller variances.
FLOOR = 1e-8
# A variance share below this multiple of the floor counts as on the boundary.
NEAR_FLOOR = 100.0
_START_SPREAD = 0.5  # of θ: enough to change the sign of a correlation, seldom to reach its limit
_STEP = 1e-5  # of central differences in θ: near the cube root of rounding, where they are best

# Gives a rough (m, m) correlation matrix of the seen levels; costly, so only made on request.
Pilot = Callable[[], np.ndarray]
# Named values that define a matrix whatever θ is made of, such as loadings or a correlation.
Description = dict[str, Any]
# Γ = ∂ℓ/∂Σ in a factor's coordinates. The solver for blocks and factors gives a structure that
# `is_thin` a `ThinGradient` or a `RidgeGradient` instead.
Gamma = Any


@dataclass(frozen=True)
class Levels:
    """The levels that a structure covers, and which of them have an observation."""

    grid: Grid
    axes: Axes
    seen: np.ndarray
    # Shared by all the structures of a model, so that equal kernels are decomposed once.
    kernels: dict[Axes, list[tuple[Any, Any]]] = field(default_factory=dict)
    # Whether the model has other terms, which let the matrix come close to singular.
    is_summed: bool = False

    @property
    def size(self) -> int:
        """The number of levels, seen or not."""
        return self.grid.size(self.axes)

    @property
    def name(self) -> str:
        """The axes, for a message."""
        return self.grid.describe(self.axes)

    def describe(self, among_seen: np.ndarray) -> str:
        """Some of the seen levels, for a message."""
        return self.grid.describe_levels(self.axes, self.seen[among_seen])


class Structure(ABC):
    """A family of covariance matrices, defined up to scale.

    Users create one with its options; `bind` gives a copy that knows its levels. Parameters θ
    are unconstrained and of order one, and every θ gives a positive definite matrix. Boundaries
    are ordinary points of θ (variances are squares, correlations sines), so an optimiser reaches
    them. Matrices cover the seen levels only, except in `whole_factor`.
    """

    # Whether each level has its own variance. The model then supplies `units`.
    has_level_variances = False
    # Whether the structure is given by kernels, and so can predict new levels.
    has_kernel = False
    # Whether levels are independent.
    is_diagonal = False
    # Whether every entry of the matrix is a quadratic form in θ.
    is_quadratic = False
    # Whether `gradient` takes the thin forms of `Gamma`.
    is_thin = False
    # Whether the levels' parameters share a prior that is learned from them.
    is_pooled = False
    # Whether θ carries the term's scale too, because the penalty depends on it.
    holds_scale = False
    # The weight of `penalty`, in fibres.
    shrinkage = 0.0
    # The share of the variance that is kept as noise. The model sets it.
    noise_floor = FLOOR

    levels: Levels
    # The standard deviation of each seen level at the start, which makes θ free of units.
    units: np.ndarray

    def bind(self, levels: Levels) -> Self:
        """A copy for these levels."""
        bound = copy.copy(self)
        bound.levels = levels
        bound.units = np.ones(len(levels.seen) if self.has_level_variances else 0)
        bound.prepare()
        return bound

    def prepare(self) -> None:  # noqa: B027  (optional)
        """Check the options against the levels, and precompute what depends on them."""

    @property
    def negligible(self) -> float:
        """The share of the variance below which `boundary` takes one for zero."""
        return NEAR_FLOOR * self.noise_floor

    @property
    @abstractmethod
    def n_theta(self) -> int:
        """The length of θ, which may be redundant."""

    @property
    def n_free(self) -> int:
        """The number of free parameters, the scale not counted."""
        return max(self.n_theta - 1, 0)

    @abstractmethod
    def start(self, pilot: Pilot) -> np.ndarray:
        """A first θ."""

    @property
    def n_other_starts(self) -> int:
        """How many of its `other_starts` a fit should try. None, unless local maxima are common."""
        return 0

    def other_starts(self, theta: np.ndarray, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """Starts unlike the first `theta`, without end, the likeliest to help first."""
        while True:
            yield self.random_start(theta, rng)

    def random_start(self, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A start at some distance from the first `theta`."""
        size = np.sqrt(np.mean(theta**2)) if self.is_quadratic else 1.0
        return theta + _START_SPREAD * size * rng.standard_normal(len(theta))

    @abstractmethod
    def factor(self, theta: np.ndarray) -> Factor:
        """The matrix."""

    def tangents(self, theta: np.ndarray) -> np.ndarray:
        """The derivative of the matrix by each parameter, in the factor's coordinates.

        A structure with a few parameters defines this; one with many defines `derivatives`.
        """
        if len(theta):
            raise NotImplementedError(f"{type(self).__name__} must define tangents.")
        return np.zeros(0)

    def derivatives(self, theta: np.ndarray) -> Tangents:
        """The tangents, in a form that makes a few at a time."""
        return Tangents.listed(self.factor(theta), self.tangents(theta))

    def gradient(self, theta: np.ndarray, gamma: Gamma) -> np.ndarray:
        """∂ℓ/∂θ from Γ = ∂ℓ/∂Σ. A structure that defines `derivatives` overrides it."""
        return self.tangents(theta).reshape(len(theta), gamma.size) @ gamma.ravel()

    def hessian(self, theta: np.ndarray, gamma: np.ndarray) -> np.ndarray:
        """The Hessian by θ of ``tr(ΓΣ)``, with Γ held in the factor's coordinates."""
        steps = np.eye(len(theta))
        if self.is_quadratic:
            return np.array([self.gradient(step, gamma) for step in steps])
        pairs = [(theta + step, theta - step) for step in _STEP * steps]
        rows = [self.gradient(a, gamma) - self.gradient(b, gamma) for a, b in pairs]
        return np.array(rows) / (2 * _STEP)

    def curvature(self, theta: np.ndarray, gamma: np.ndarray, penalty: bool = True) -> np.ndarray:
        """The Hessian by θ of ``penalty − tr(ΓΣ)`` with Γ held."""
        rows = -self.hessian(theta, gamma)
        if penalty and self.is_penalised:
            rows += self.penalty_hessian(theta)
        return (rows + rows.T) / 2

    def penalty_hessian(self, theta: np.ndarray) -> np.ndarray:
        """That of `penalty` by θ."""
        here, step = self.penalty(theta)[1], _STEP / 10
        moved = theta + step * np.eye(len(theta))
        return np.array([self.penalty(own)[1] - here for own in moved]) / step

    def scoring_step(
        self, theta: np.ndarray, gamma: ThinGradient, information: LevelInformation, ridge: float
    ) -> Callable[[np.ndarray], np.ndarray]:
        """The step for any gradient by θ, for a thin structure with parameters for each level."""
        raise NotImplementedError

    def normalise(self, theta: np.ndarray) -> tuple[np.ndarray, float]:
        """A standard θ for the same matrix, and the scale that was taken out of it."""
        return theta, 1.0

    def penalty(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """What is subtracted from the log-likelihood, and its gradient by θ."""
        return 0.0, np.zeros(len(theta))

    @property
    def is_penalised(self) -> bool:
        """Whether a penalty keeps the matrix away from singularity."""
        return self.shrinkage > 0

    def maximise(self, theta: np.ndarray, scatter: np.ndarray, n_fibres: float) -> np.ndarray:
        """The M-step: the θ that, at its best scale, best explains a mean scatter matrix."""
        from scipy.optimize import minimize

        def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
            factor = self.factor(point)
            try:
                pull = factor.sandwich(scatter)
            except NotPositiveDefinite:
                return np.inf, np.zeros(len(point))
            scale = max(factor.trace(pull) / factor.size, np.finfo(float).tiny)
            penalty, penalty_gradient = self.penalty(point)
            value = factor.logdet() + factor.size * np.log(scale) + 2 * penalty / n_fibres
            gradient = self.gradient(point, factor.logdet_gradient() - pull / scale)
            return value / factor.size, (gradient + 2 * penalty_gradient / n_fibres) / factor.size

        options = {"ftol": 1e-15, "gtol": 1e-10, "maxiter": 100}
        return minimize(loss, theta, jac=True, method="L-BFGS-B", options=options).x

    def overrelax(
        self, theta: np.ndarray, move: np.ndarray, share: float, inflation: float
    ) -> np.ndarray:
        """Guess the Newton step from EM's `move`, when only a `share` of the cells is observed.

        `inflation` is the variance inflation factor of the other axes. A poor guess costs steps,
        not accuracy.
        """
        return move / share

    def whole_factor(self, theta: np.ndarray) -> Factor:
        """The matrix of all levels. Unseen ones get a placeholder unless this is overridden."""
        factor, seen = self.factor(theta), self.levels.seen
        if len(seen) == self.levels.size:
            return factor
        variances = np.full(self.levels.size, factor.diagonal().mean())
        variances[seen] = factor.diagonal()
        if isinstance(factor, DiagonalFactor):
            return DiagonalFactor(variances)
        if isinstance(factor, LowRankFactor):
            loadings = np.zeros((len(variances), factor.loadings.shape[1]))
            loadings[seen], variances[seen] = factor.loadings, factor.specific
            return LowRankFactor(loadings, variances)
        matrix = np.diag(variances)
        matrix[np.ix_(seen, seen)] = factor.dense()
        return DenseFactor(matrix)

    def describe(self, theta: np.ndarray) -> Description:
        """The values that define `factor`, in the data's units. Saved fits hold these."""
        return {"coordinates": theta} if len(theta) else {}

    def restore(self, description: Description) -> tuple[np.ndarray, float]:
        """The inverse of `describe`: a θ, and what its matrix must be multiplied by."""
        return description["coordinates"] if self.n_theta else np.zeros(0), 1.0

    def reference(self, theta: np.ndarray) -> float:
        """What the matrix is divided by when it is reported."""
        return float(self.whole_factor(theta).diagonal()[0])

    def parameters(self, theta: np.ndarray) -> dict[str, Any]:
        """Named parameters of the reported matrix, beyond its entries."""
        return {}

    def boundary(self, theta: np.ndarray) -> str | None:
        """What is on the boundary of the parameter space, if anything."""
        return None

    def options(self) -> dict[str, Any]:
        """The arguments that create this structure."""
        return {name: getattr(self, name) for name in inspect.signature(type(self)).parameters}

    def __repr__(self) -> str:
        defaults = inspect.signature(type(self)).parameters
        shown = [
            f"{name}={value!r}" if np.isscalar(value) else name
            for name, value in self.options().items()
            if value is not defaults[name].default
            and not (np.isscalar(value) and value == defaults[name].default)
        ]
        return f"{type(self).__name__}({', '.join(shown)})"


def floored_squares(theta: np.ndarray, floor: float) -> np.ndarray:
    """Weights from their roots, each at least `floor` of the mean, and never all zero."""
    return theta**2 + floor * max(theta @ theta / len(theta), 1e-40)


def floored_roots(weights: np.ndarray, floor: float) -> np.ndarray:
    """The inverse of `floored_squares`."""
    return np.sqrt(np.maximum(weights - floor / (1 + floor) * weights.sum() / weights.size, 0.0))


def floored_squares_jacobian(
    theta: np.ndarray, floor: float, which: slice = slice(None)
) -> np.ndarray:
    """The derivative of each weight (columns) by some of the roots (rows)."""
    each = np.arange(len(theta))
    return 2 * theta[which, None] * (np.equal.outer(each[which], each) + floor / len(theta))


def unit_roots(theta: np.ndarray, total: float) -> tuple[np.ndarray, float]:
    """Roots scaled so that their squares add up to `total`, and the scale taken out."""
    scale = float(theta.dot(theta)) / total
    return theta / np.sqrt(scale), scale


def singular_levels(standardised: np.ndarray, levels: Levels, negligible: float) -> str | None:
    """Say which levels make a covariance, given in units of the start values, singular."""
    values, vectors = np.linalg.eigh(standardised)
    null = values < negligible * values.mean()
    if not null.any():
        return None
    share = np.square(vectors[:, null]).sum(axis=1)
    involved = np.flatnonzero(share > 0.01 * share.max())
    if len(involved) == null.sum():
        return f"the variance of {levels.describe(involved)} is zero"
    if len(involved) == 2:
        return f"levels {levels.describe(involved)} are perfectly correlated"
    return (
        f"levels {levels.describe(involved)} are linearly dependent "
        f"(rank {len(values) - null.sum()} of {len(values)})"
    )
