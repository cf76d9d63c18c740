"""A whole covariance model: a sum of Kronecker products, with one vector of parameters."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastarray.cov.base import FLOOR, NEAR_FLOOR, Description, Levels, Structure
from fastarray.cov.independent import Diagonal, Identity
from fastarray.cov.term import barrier_of, with_structures
from fastarray.data.contract import Data
from fastarray.data.grid import Axes, Grid, spread_levels
from fastarray.data.observations import ColumnGrid, Observations
from fastarray.factors import Term, TermGradient

_LIGHT = 0.05  # of the observed fibres: a lighter penalty changes a step's length by as little
_CENTRED = 1e-6  # of the mean variance of a kernel: a mean covariance below it is only rounding
_COSTLY_LEVELS = 32  # beyond this, differentiating a penalty twice costs more than the steps saved


@dataclass(frozen=True)
class Component:
    """One structure of one term, and where its parameters lie in θ.

    In a term that is `by` some axis, a structure with parameters has one for each `group`, which
    is a level of that axis. The groups' scales are a further component, on that axis.
    """

    term: int
    axes: Axes
    structure: Structure
    part: slice
    group: int | None = None

    @property
    def key(self) -> Axes:
        """What tells it from the term's other components."""
        return self.axes if self.group is None else (*self.axes, ~self.group)


class CovarianceModel:
    """Structures bound to data. θ holds the root of each term's scale, then each structure's θ."""

    def __init__(
        self,
        terms: list[dict[Axes, Structure]],
        data: Data | Observations,
        kernels: dict[Axes, Any] | None = None,
    ) -> None:
        self.spec: list[Any] = [with_structures(term, term) for term in terms]
        self.grid: Grid = data.grid
        # What stands for each term in reports: its name, or else its number.
        self.term_keys = [term.name or index for index, term in enumerate(self.spec)]
        barriers = [b if isinstance(b, tuple) else (b, np.inf) for b in map(barrier_of, self.spec)]
        self._barriers, self._enough = np.transpose(barriers)
        # Whether `cov.trial` chose the terms.
        self.is_trial = bool(self._barriers.any())
        # The terms whose scale a structure carries, so that their own root is idle.
        self._held = np.array([any(s.holds_scale for s in term.values()) for term in terms])
        self._known = np.array([term.scale is not None for term in self.spec])
        self._held |= self._known
        # Aligned kernels with their decompositions, which a refit on this grid can take over.
        self.kernels = {} if kernels is None else kernels
        self.n_terms = self.n_theta = len(terms)
        # Each term's scale at the start, so that its root in θ is of order one.
        self.scale_units = np.array([term.scale or 1.0 for term in self.spec])
        structures = [
            term
            if term.by is None
            else {(term.by,): Diagonal() if term.scale is None else Identity(), **term}
            for term in self.spec
        ]
        every_axes = dict.fromkeys(axes for term in structures for axes in term)
        self.seen = {axes: data.seen_levels(axes) for axes in every_axes}
        self._centred: bool | None = None
        self.components: list[Component] = []
        for index, term in enumerate(structures):
            for axes, structure in term.items():
                for group, bound in self._bind(structure, axes, self.spec[index].by, data):
                    part = slice(self.n_theta, self.n_theta + bound.n_theta)
                    self.components.append(Component(index, axes, bound, part, group))
                    self.n_theta = part.stop
        self._varying = [c for c in self.components if c.structure.n_theta]
        self.set_floor(FLOOR)

    def set_floor(self, share: float) -> None:
        """Keep this share of each variance as noise. It changes what a θ stands for."""
        self.floor, self._floor, free = share, 0.0 if self.is_trial else share, ~self._held
        self._coupling = np.where(np.eye(self.n_terms), 1.0, self._floor) * (free[:, None] & free)
        for c in self._varying:
            c.structure.noise_floor = share

    def _bind(
        self, structure: Structure, axes: Axes, by: int | None, data: Data | Observations
    ) -> list[tuple[int | None, Structure]]:
        """A structure for all the seen levels, or one for those of each group."""
        every = Levels(self.grid, axes, self.seen[axes], self.kernels, self.n_terms > 1)
        whole = structure.bind(every)
        if by is None or axes == (by,) or not whole.n_theta:
            return [(None, whole)]
        groups, levels = np.divmod(data.seen_levels((by, *axes)), self.grid.size(axes))
        each, firsts = np.unique(groups, return_index=True)
        return [
            (group, structure.bind(replace(every, seen=own)))
            for group, own in zip(each.tolist(), np.split(levels, firsts[1:]), strict=True)
        ]

    def on_replicates(self, grid: Grid, seen: np.ndarray) -> "CovarianceModel":
        """The same model for other independent replicates, of which some are `seen`."""
        other = copy.copy(self)
        other.grid, other.seen = grid, {**self.seen, (0,): seen}
        other.components = [
            replace(c, structure=Identity().bind(Levels(grid, (0,), seen))) if c.axes == (0,) else c
            for c in self.components
        ]
        other._varying = [c for c in other.components if c.structure.n_theta]
        return other

    @property
    def cells(self) -> Grid:
        """The grid of the axes, without the further columns of records."""
        return self.grid.cells if isinstance(self.grid, ColumnGrid) else self.grid

    def of_term(self, term: int) -> list[Component]:
        """The components of one term."""
        return [component for component in self.components if component.term == term]

    def locate(self, c: Component) -> str:
        """A component's axes, and its term if there are several, for a message."""
        return (
            self.grid.describe(c.axes)
            + (f" in term {self.term_keys[c.term]!r}" if self.n_terms > 1 else "")
            + ("" if c.group is None else f" for {self.group_label(c)}")
        )

    def group_label(self, c: Component) -> Any:
        """The label of a component's group."""
        return self.grid.level_labels((self.spec[c.term].by,), np.array([c.group]))[0]

    def divisor(self, c: Component, theta: np.ndarray) -> float:
        """What a component's matrix is divided by, so that its term keeps a known scale."""
        return c.structure.reference(theta[c.part]) if self._known[c.term] else 1.0

    def is_signal(self, term: int) -> bool:
        """Whether a term is part of BLUPs."""
        signal = self.spec[term].signal
        return any(c.structure.has_kernel for c in self.of_term(term)) if signal is None else signal

    @property
    def has_signal(self) -> bool:
        """Whether any term is part of BLUPs."""
        return any(map(self.is_signal, range(self.n_terms)))

    def is_of_axes(self, term: int) -> bool:
        """Whether none of a term's structures is on a further column of records."""
        return max(map(max, self.spec[term])) < self.cells.ndim

    def varying(self) -> Iterator[Component]:
        """The components that have parameters."""
        return iter(self._varying)

    @property
    def n_free(self) -> int:
        """The number of free parameters."""
        n_scales = self.n_terms - int(self._known.sum())
        return n_scales + sum(component.structure.n_free for component in self.components)

    def has_centred_kernel(self) -> bool:
        """Whether some kernel gives the sum of its seen levels no variance."""
        if self._centred is None:
            seen = [
                k.everything.take(self.seen[axes])
                for axes, own in self.kernels.items()
                for _, k in own
            ]
            self._centred = any(
                k.size * k.mean_covariance < _CENTRED * k.mean_variance for k in seen
            )
        return self._centred

    def scales(self, theta: np.ndarray) -> np.ndarray:
        """Each term's scale, which a barrier, or else a floor of the total, keeps above zero."""
        if self.n_terms == 1:
            return self.scale_units * (1.0 if self._held[0] else theta[0] ** 2)
        squares = theta[: self.n_terms] ** 2
        floored = squares + self._floor * (squares.sum() - squares)
        return self.scale_units * np.where(self._held, 1.0, floored)

    def vanished_terms(self, theta: np.ndarray) -> list[int]:
        """The terms whose scale is on the boundary, for a normalised θ."""
        squares = theta[: self.n_terms] ** 2
        is_small = squares < NEAR_FLOOR * self.floor * squares.sum()
        return np.flatnonzero(is_small & ~self._known).tolist()

    def log_scale_jacobian(self, theta: np.ndarray) -> np.ndarray:
        """The derivative of each term's log scale (columns) by each root (rows)."""
        by_root = 2 * theta[: self.n_terms, None] * self._coupling
        return by_root * self.scale_units / self.scales(theta)

    def terms(self, theta: np.ndarray, whole: bool = False) -> list[Term]:
        """The covariance of the seen levels, or of all levels."""
        terms = [Term(scale, {}) for scale in self.scales(theta).tolist()]
        for c in self.components:
            build = c.structure.whole_factor if whole else c.structure.factor
            terms[c.term].factors[c.key] = build(theta[c.part])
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
            total[c.part] = c.structure.gradient(theta[c.part], gradients[c.term].factors[c.key])
        return total

    def curvature(
        self,
        theta: np.ndarray,
        gradients: list[TermGradient],
        n_obs: int = 0,
        components: list[Component] | None = None,
    ) -> list[tuple[slice, np.ndarray]]:
        """The blocks that penalties, and the bending of Σ(θ), add to the negative Hessian.

        At a boundary they are all the curvature there is. Given `n_obs`, penalties that are
        costly to differentiate and light beside so many observations are left out. The first
        block is for the scales, and the others for the `components`, by default all that vary.
        """
        by_log_scale = np.array([gradient.log_scale for gradient in gradients])
        by_scale = -2 * by_log_scale * self.scale_units / self.scales(theta)
        if self.is_trial:
            reached = self._shares(theta) / self._enough
            firmness = self._barriers * (1 + reached) * (reached < 1)
            by_scale += 2 * firmness * self.scale_units / self.scales(theta)
        blocks = [(slice(self.n_terms), np.diag(by_scale * ~self._held))]
        for c in self.varying() if components is None else components:
            size, gamma = len(c.structure.levels.seen), gradients[c.term].factors[c.key]
            negligible = size > _COSTLY_LEVELS and c.structure.shrinkage < _LIGHT * n_obs / size
            negligible &= not c.structure.is_pooled
            blocks.append((c.part, c.structure.curvature(theta[c.part], gamma, not negligible)))
        return blocks

    def penalty(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """The sum of the terms' barriers and the structures' penalties, and its gradient."""
        total, gradient = self._barrier(theta)
        for c in self.varying():
            value, own = c.structure.penalty(theta[c.part])
            total += value
            gradient[c.part] += own
        return total, gradient

    def _shares(self, theta: np.ndarray) -> np.ndarray:
        """Each term's size, as a share of those that have a barrier."""
        sizes = self.scales(theta) / self.scale_units
        # Only the quadratic structures have a size of their own, which is that of θ'θ.
        for c in (c for c in self.varying() if c.structure.is_quadratic):
            sizes[c.term] *= c.structure.normalise(theta[c.part])[1]
        return sizes / (sizes @ (self._barriers > 0))

    def _barrier(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """``−Σ barrier_t · log share_t``; or that bent to end level at the share that is enough."""
        gradient = np.zeros(self.n_theta)
        if not self.is_trial:
            return 0.0, gradient
        shares, ends = self._shares(theta), np.isfinite(self._enough)
        reached = np.minimum(shares / self._enough, 1.0)
        pulls = self._barriers * (1 - reached)
        by_log_size = (pulls.sum() * shares - pulls) * (self._barriers > 0)
        gradient[: self.n_terms] = self.log_scale_jacobian(theta) @ by_log_size
        for c in (c for c in self.varying() if c.structure.is_quadratic):
            own = theta[c.part]
            gradient[c.part] = by_log_size[c.term] * 2 * own / (own @ own)
        heights = (reached - 1) * ends - np.log(np.where(ends, reached, shares))
        return float(self._barriers @ heights), gradient

    def describe(self, theta: np.ndarray) -> list[Description]:
        """Each term's ``scale``, and the values that define its ``factors``."""
        return [
            {
                "scale": scale,
                "factors": [c.structure.describe(theta[c.part]) for c in self.of_term(term)],
            }
            for term, scale in enumerate(self.scales(theta).tolist())
        ]

    def restore(self, terms: list[Description]) -> np.ndarray:
        """The inverse of `describe`, up to rounding."""
        theta = np.empty(self.n_theta)
        shares = np.reshape([term["scale"] for term in terms], self.n_terms) / self.scale_units
        factors = (factor for term in terms for factor in term["factors"])
        for c, description in zip(self.components, factors, strict=True):
            theta[c.part], multiple = c.structure.restore(description)
            shares[c.term] *= multiple
        shares[self._known] = 1.0
        total = shares.sum() / (1 + self._floor * (self.n_terms - 1))
        theta[: self.n_terms] = np.sqrt(
            np.maximum(shares - self._floor * total, 0.0) / (1 - self._floor)
        )
        return theta

    def normalise(self, theta: np.ndarray) -> np.ndarray:
        """A standard θ for the same covariance, with all scale in the terms' scales."""
        theta = theta.copy()
        theta[: self.n_terms] = np.abs(theta[: self.n_terms])
        # A group's structures pass their scale to its own, which comes before them.
        for c in sorted(self.varying(), key=lambda c: c.group is None):
            theta[c.part], scale = c.structure.normalise(theta[c.part])
            theta[self._scale_of(c)] *= np.sqrt(scale)
        theta[: self.n_terms][self._known] = 1.0
        return theta

    def _scale_of(self, c: Component) -> int:
        """The entry of θ that is the root of the scale of a component's term or group."""
        if c.group is None or self._known[c.term]:
            return c.term
        groups = next(own for own in self.components if own.term == c.term)
        return groups.part.start + int(np.searchsorted(groups.structure.levels.seen, c.group))
