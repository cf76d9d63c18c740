"""A whole covariance model: a sum of Kronecker products, with one vector of parameters."""

import copy
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastarray.cov.base import BOUNDARY, FLOOR, Levels, Structure
from fastarray.cov.independent import Identity
from fastarray.cov.recommended import Trial
from fastarray.cov.unstructured import Unstructured
from fastarray.errors import InputError
from fastarray.factors import Term
from fastarray.grid import Axes, Grid, seen_levels, spread_levels


@dataclass(frozen=True)
class TermGradient:
    """The derivatives of the log-likelihood by a term's log scale and by each of its factors."""

    log_scale: float
    factors: dict[Axes, np.ndarray]


@dataclass(frozen=True)
class Component:
    """One structure of one term, and where its parameters lie in θ."""

    term: int
    axes: Axes
    structure: Structure
    part: slice


def resolve(cov: Any, grid: Grid, data: Any = None) -> list[dict[Axes, Structure]]:
    """Turn `fit`'s ``cov`` argument into terms that give every axis one structure."""
    if isinstance(cov, Trial):
        cov = cov.terms(data.values, data.observed, grid)
    terms = list(cov) if isinstance(cov, list | tuple) else [{} if cov is None else cov]
    parts = [
        part for term in terms for part in (term.values() if isinstance(term, Mapping) else [term])
    ]
    if any(isinstance(part, Trial) for part in parts):
        raise InputError("cov.trial is a whole model, not a part of one. Write cov=cov.trial(K).")
    if not terms or not all(isinstance(term, Mapping) for term in terms):
        raise InputError(
            "cov must be a dict from axes to structures, such as {0: cov.Kernel(K)}, "
            f"or a list of such dicts, not {cov!r}."
        )
    return [_resolve_term(term, grid) for term in terms]


def _resolve_term(term: Mapping[Any, Any], grid: Grid) -> dict[Axes, Structure]:
    given: dict[Axes, Structure] = {}
    taken: set[int] = set()
    for key, structure in term.items():
        axes = grid.axes(key)
        if not axes:
            raise InputError("An empty tuple is no key for cov. Name at least one axis.")
        if not isinstance(structure, Structure):
            raise InputError(
                f"The covariance of {grid.describe(axes)} must be a structure such as "
                f"cov.Unstructured() or cov.Kernel(K), not {type(structure).__name__}."
            )
        if twice := tuple(taken.intersection(axes)):
            raise InputError(f"One term of cov gives {grid.describe(twice)} two structures.")
        given[axes] = structure
        taken.update(axes)
    for axis in set(range(grid.ndim)) - taken:
        given[axis,] = Unstructured() if axis else Identity()
    return dict(sorted(given.items(), key=lambda item: min(item[0])))


class CovarianceModel:
    """Structures bound to data. θ holds the root of each term's scale, then each structure's θ."""

    def __init__(
        self,
        terms: list[dict[Axes, Structure]],
        grid: Grid,
        observed: np.ndarray,
        kernels: dict[Axes, Any] | None = None,
    ) -> None:
        self.spec, self.grid = terms, grid
        # Aligned kernels with their decompositions, which a refit on this grid can take over.
        self.kernels = {} if kernels is None else kernels
        self.n_terms = self.n_theta = len(terms)
        # Each term's scale at the start, so that its root in θ is of order one.
        self.scale_units = np.ones(self.n_terms)
        every_axes = dict.fromkeys(axes for term in terms for axes in term)
        self.seen = {axes: seen_levels(observed, axes) for axes in every_axes}
        self._centred: bool | None = None
        self.components: list[Component] = []
        for index, term in enumerate(terms):
            for axes, structure in term.items():
                bound = structure.bind(Levels(grid, axes, self.seen[axes], self.kernels))
                part = slice(self.n_theta, self.n_theta + bound.n_theta)
                self.components.append(Component(index, axes, bound, part))
                self.n_theta = part.stop

    def on_replicates(self, grid: Grid, seen: np.ndarray) -> "CovarianceModel":
        """The same model for other independent replicates, of which some are `seen`."""
        other = copy.copy(self)
        other.grid, other.seen = grid, {**self.seen, (0,): seen}
        other.components = [
            replace(c, structure=Identity().bind(Levels(grid, (0,), seen))) if c.axes == (0,) else c
            for c in self.components
        ]
        return other

    def of_term(self, term: int) -> list[Component]:
        """The components of one term."""
        return [component for component in self.components if component.term == term]

    def varying(self) -> Iterator[Component]:
        """The components that have parameters."""
        return (component for component in self.components if component.structure.n_theta)

    @property
    def n_free(self) -> int:
        """The number of free parameters."""
        return self.n_terms + sum(component.structure.n_free for component in self.components)

    def has_centred_kernel(self) -> bool:
        """Whether some kernel gives the sum of its seen levels no variance."""
        if self._centred is None:
            seen = [
                k.everything.take(self.seen[axes])
                for axes, own in self.kernels.items()
                for _, k in own
            ]
            self._centred = any(k.matrix.sum() < BOUNDARY * k.matrix.trace() for k in seen)
        return self._centred

    def scales(self, theta: np.ndarray) -> np.ndarray:
        """Each term's scale, which never falls below `FLOOR` of its share of the total."""
        squares = theta[: self.n_terms] ** 2
        return self.scale_units * (squares + FLOOR * (squares.sum() - squares))

    def vanished_terms(self, theta: np.ndarray) -> list[int]:
        """The terms whose scale is on the boundary, for a normalised θ."""
        squares = theta[: self.n_terms] ** 2
        return np.flatnonzero(squares < BOUNDARY * squares.sum()).tolist()

    def log_scale_jacobian(self, theta: np.ndarray) -> np.ndarray:
        """The derivative of each term's log scale (columns) by each root (rows)."""
        shares = np.where(np.eye(self.n_terms, dtype=bool), 1.0, FLOOR)
        return 2 * theta[: self.n_terms, None] * shares * self.scale_units / self.scales(theta)

    def terms(self, theta: np.ndarray, whole: bool = False) -> list[Term]:
        """The covariance of the seen levels, or of all levels."""
        terms = [Term(scale, {}) for scale in self.scales(theta).tolist()]
        for c in self.components:
            build = c.structure.whole_factor if whole else c.structure.factor
            terms[c.term].factors[c.axes] = build(theta[c.part])
        return terms

    def typical_precision(self, shape: tuple[int, ...]) -> np.ndarray:
        """Roughly each cell's inverse variance at the start, on the axes that `shape` has."""
        variances = np.full((1,) * len(shape), self.scale_units.sum())
        for c in self.of_term(0):
            if c.structure.has_level_variances and all(shape[k] > 1 for k in c.axes):
                own = np.ones(self.grid.size(c.axes))
                own[self.seen[c.axes]] = c.structure.units**2
                variances = variances * spread_levels(own, c.axes, self.grid.shape)
        return 1 / variances

    def gradient(self, theta: np.ndarray, gradients: list[TermGradient]) -> np.ndarray:
        """∂ℓ/∂θ."""
        total = np.zeros(self.n_theta)
        total[: self.n_terms] = self.log_scale_jacobian(theta) @ [g.log_scale for g in gradients]
        for c in self.varying():
            total[c.part] = c.structure.gradient(theta[c.part], gradients[c.term].factors[c.axes])
        return total

    def penalty(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """The sum of the structures' penalties, and its gradient."""
        total, gradient = 0.0, np.zeros(self.n_theta)
        for c in self.varying():
            value, gradient[c.part] = c.structure.penalty(theta[c.part])
            total += value
        return total, gradient

    def normalise(self, theta: np.ndarray) -> np.ndarray:
        """A standard θ for the same covariance, with all scale in the terms' scales."""
        theta = theta.copy()
        theta[: self.n_terms] = np.abs(theta[: self.n_terms])
        for c in self.varying():
            theta[c.part], scale = c.structure.normalise(theta[c.part])
            theta[c.term] *= np.sqrt(scale)
        return theta
