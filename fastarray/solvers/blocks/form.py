"""Sums that are ``K ⊗ G + I ⊗ R``, where G and R are a few factors plus a block per environment.

Axis 0 holds the *lines*. The other axes make the *columns*: each environment's traits in turn.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fastarray.data.grid import Axes, spread_levels
from fastarray.factors import (
    DiagonalFactor,
    Factor,
    FeatureFactor,
    Features,
    IdentityFactor,
    KnownKernel,
    LowRankFactor,
    RidgeFactor,
    RidgeGradient,
    Term,
    TermGradient,
    ThinGradient,
)

MOST_TRAITS = 24  # in a block: every plot holds the inverse of one
_MOST_FEATURES = 64  # of a kernel on the environments, each of which becomes a factor


class Columns(NamedTuple):
    """G and R: ``A diag(weights[s]) A' + blocks[s]``, for s = 0 and 1."""

    loadings: np.ndarray  # (environments, t, r)
    weights: np.ndarray  # (2, r)
    blocks: np.ndarray  # (2, environments, t, t)

    def variances(self) -> np.ndarray:
        """(2, environments, t): the diagonals of G and R."""
        common = np.moveaxis(self.loadings**2 @ self.weights.T, -1, 0)
        return common + self.blocks.diagonal(0, 2, 3)

    def inflation(self) -> float:
        """The largest ratio of a column's variance to that of its block, given the other traits."""
        blocks, variances = self.blocks.sum(axis=0), self.variances().sum(axis=0)
        units = np.sqrt(np.where(variances > 0, variances, 1.0))
        padding = (
            np.eye(blocks.shape[1]) * np.where(blocks.diagonal(0, 1, 2) > 0, 1e-14, 1.0)[..., None]
        )
        standard = blocks / (units[:, :, None] * units[:, None]) + padding
        return float(np.linalg.inv(standard).diagonal(0, 1, 2).max())


@dataclass(frozen=True)
class ColumnGradient:
    """Of the gradients Γ by G and by R, all that matters: ΓA, and the blocks of Γ."""

    loadings: np.ndarray  # (2, environments, t, r)
    blocks: np.ndarray  # (2, environments, t, t)

    def plus(self, other: "ColumnGradient", weight: float = 1.0) -> "ColumnGradient":
        """The sum with a multiple of another."""
        return ColumnGradient(
            self.loadings + weight * other.loadings, self.blocks + weight * other.blocks
        )


def _thin(factor: Factor) -> tuple[np.ndarray, np.ndarray] | None:
    """Λ and the diagonal of Ψ, for a factor that is ``ΛΛ' + Ψ``."""
    if isinstance(factor, DiagonalFactor):
        return np.zeros((factor.size, 0)), factor.values
    if isinstance(factor, LowRankFactor):
        return factor.loadings, factor.specific
    if not (isinstance(factor, FeatureFactor | RidgeFactor) and factor.weight >= 0):
        return None
    kernel = factor.kernel
    if isinstance(kernel, Features) and kernel.values.shape[1] <= _MOST_FEATURES:
        features = kernel.values
    elif kernel.size <= _MOST_FEATURES:
        features = kernel.basis * np.sqrt(kernel.eigenvalues[: kernel.basis.shape[1]])
    else:
        return None
    return features * math.sqrt(factor.weight), np.full(factor.size, factor.ridge)


@dataclass(frozen=True)
class Piece:
    """One term: ``(lines[0] K + lines[1] I) ⊗ (ΛΛ' + Ψ) ⊗ T``, on all the columns.

    The levels of Λ are the environments; or the columns themselves, and then T is 1.
    """

    lines: np.ndarray  # (2,), for K at a mean variance of 1
    loadings: np.ndarray  # (levels, rank)
    specific: np.ndarray  # (levels,)
    traits: np.ndarray  # T
    root: np.ndarray  # (t, seen traits): Q, where QQ' = T
    factors: slice  # its part of A, which is √size · Λ ⊗ Q
    key: Axes | None  # of the term's factor ΛΛ' + Ψ, if there are environments

    @property
    def size(self) -> float:
        """The variance of an average line."""
        return float(self.lines.sum())


class Form:
    """How the axes of an array become lines, environments and traits.

    `seen` holds the flat levels that the terms' factors cover.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        traits: Axes,
        kernel: KnownKernel | None,
        seen: dict[Axes, np.ndarray],
    ) -> None:
        self.traits, self.kernel, self._outer, self._seen = traits, kernel, shape, seen
        self.environments = tuple(k for k in range(1, len(shape)) if k not in traits)
        self._order = (0, *self.environments, *traits)
        self.lines = seen[0,]
        # Lines, environments and traits.
        self.shape = (
            len(self.lines),
            *(math.prod(shape[k] for k in axes) for axes in (self.environments, traits)),
        )
        self._places = {axes: self._find_places(axes) for axes in seen if axes != (0,)}

    @classmethod
    def of(
        cls, terms: list[Term], shape: tuple[int, ...], seen: dict[Axes, np.ndarray]
    ) -> "Form | None":
        """The form of some terms, if they have one."""
        lines = [term.factors.get((0,)) for term in terms]
        related = [f for f in lines if isinstance(f, RidgeFactor | FeatureFactor) and f.weight >= 0]
        kernels = {f.kernel for f in related}
        independent = [f for f in lines if isinstance(f, IdentityFactor)]
        if len(kernels) > 1 or len(related) + len(independent) < len(terms):
            return None
        every = set(range(1, len(shape)))
        for traits in [(), *((k,) for k in sorted(every, reverse=True) if shape[k] <= MOST_TRAITS)]:
            rest = [
                [(axes, f) for axes, f in term.factors.items() if axes not in ((0,), traits)]
                for term in terms
            ]
            if all(len(own) < 2 and all(_thin(f) for _, f in own) for own in rest):
                form = cls(shape, traits, next(iter(kernels), None), seen)
                # Woodbury's identity divides by the noise, so there must be some.
                pieces = form.pieces(terms)
                return form if any(p.lines[1] and p.specific.any() for p in pieces) else None
        return None

    def _find_places(self, axes: Axes) -> np.ndarray:
        """Where a factor's levels lie among the traits, the environments or the columns."""
        numbers = np.arange(math.prod(self._outer[k] for k in axes))
        in_order = spread_levels(numbers, axes, self._outer).transpose(self._order).ravel()
        return np.argsort(in_order)[self._seen[axes]]

    def table(self, array: np.ndarray, every: bool = False) -> np.ndarray:
        """(lines, environments, t) from an array; or for `every` level that its axis 0 has."""
        whole = np.broadcast_to(array, (len(array), *self._outer[1:]))
        own = whole[self.lines] if len(self.lines) < len(array) and not every else whole
        return own.transpose(self._order).reshape(len(own), *self.shape[1:])

    def array(self, table: np.ndarray) -> np.ndarray:
        """The inverse of `table`, where no line was left out."""
        split = table.reshape(len(table), *(self._outer[k] for k in self._order[1:]))
        return split.transpose(np.argsort(self._order))

    def cells(self, lines: np.ndarray, columns: np.ndarray) -> list[np.ndarray]:
        """The level on each axis of the array, for cells of the table."""
        inner = [self._outer[k] for k in self._order[1:]]
        levels = self.lines[lines], *(np.unravel_index(columns, inner) if inner else ())
        return [levels[self._order.index(axis)] for axis in range(len(levels))]

    def on_traits(self, matrices: np.ndarray) -> np.ndarray:
        """(…, t, t), from matrices for the traits that a factor covers."""
        places, t = self._places[self.traits], self.shape[2]
        whole = np.zeros((*matrices.shape[:-2], t, t))
        whole[..., places[:, None], places] = matrices
        return whole

    def places(self, piece: Piece) -> np.ndarray:
        """The levels of a piece that its term's factor covers."""
        return np.zeros(1, int) if piece.key is None else self._places[piece.key]

    def _traits_of(self, term: Term) -> tuple[np.ndarray, np.ndarray]:
        """T, and a root that changes smoothly with it, whatever the traits' units and signs."""
        if self.traits not in term.factors:
            return np.ones((1, 1)), np.ones((1, 1))
        matrix = term.factors[self.traits].dense()
        deviations = np.sqrt(matrix.diagonal())
        values, vectors = np.linalg.eigh(matrix / np.outer(deviations, deviations))
        root = deviations[:, None] * (vectors * np.sqrt(np.maximum(values, 1e-16))) @ vectors.T
        return self.on_traits(matrix), self.on_traits(root)[:, self._places[self.traits]]

    def pieces(self, terms: list[Term]) -> list[Piece]:
        """Each term in this form, unless its scale is zero."""
        pieces, first = [], 0
        for term in (term for term in terms if term.scale):
            own, lines = term.factors[0,], np.array([0.0, 1.0])
            if isinstance(own, RidgeFactor | FeatureFactor):
                lines = np.array([own.weight * own.kernel.mean_variance, own.ridge])
            traits, root = self._traits_of(term)
            key = next((axes for axes in term.factors if axes not in ((0,), self.traits)), None)
            n_levels = self.shape[1] * self.shape[2] // len(traits)
            loadings, specific = np.zeros((n_levels, 0)), np.ones(n_levels)
            if key is not None and (thin := _thin(term.factors[key])):
                loadings, specific = np.zeros((n_levels, thin[0].shape[1])), np.zeros(n_levels)
                loadings[self._places[key]], specific[self._places[key]] = thin
            factors = slice(first, first := first + loadings.shape[1] * root.shape[1])
            pieces.append(Piece(term.scale * lines, loadings, specific, traits, root, factors, key))
        return pieces

    def blocks(self, piece: Piece, traits: np.ndarray) -> np.ndarray:
        """(…, environments, t, t): Ψ ⊗ T, for any (…) matrices in place of T."""
        _, n_environments, t = self.shape
        if traits.shape[-1] == t:
            return piece.specific[:, None, None] * traits[..., None, :, :]
        return piece.specific.reshape(n_environments, t, 1) * np.eye(t) * traits[..., None, :, :]

    def columns(self, pieces: list[Piece]) -> Columns:
        """G and R. They have at least one factor, if only of zeros."""
        rank = max(pieces[-1].factors.stop, 1)
        loadings, weights = np.zeros((math.prod(self.shape[1:]), rank)), np.zeros((2, rank))
        for p in pieces:
            own = p.loadings[:, None, :, None] * (math.sqrt(p.size) * p.root[:, None])
            loadings[:, p.factors] = own.reshape(len(loadings), -1)
            weights[:, p.factors] = p.lines[:, None] / (p.size or 1.0)
        blocks = np.tensordot(
            [p.lines for p in pieces], [self.blocks(p, p.traits) for p in pieces], (0, 0)
        )
        return Columns(loadings.reshape(*self.shape[1:], rank), weights, blocks)

    def columns_of(self, terms: list[Term]) -> Columns:
        """G and R for some terms."""
        return self.columns(self.pieces(terms))

    def gradient(self, term: Term, piece: Piece, by: ColumnGradient) -> TermGradient:
        """The derivatives by one term's scale and factors."""
        (n_levels, rank), (t, n_seen) = piece.loadings.shape, piece.root.shape
        thin = by.loadings[..., piece.factors].reshape(2, n_levels, t, rank, n_seen)
        blocks = by.blocks if t == self.shape[2] else by.blocks.diagonal(0, 2, 3)
        thin, blocks = thin / math.sqrt(piece.size), blocks.reshape(2, n_levels, t, t)
        by_loadings = np.einsum("smtra,ta->smr", thin, piece.root)
        by_specific = np.einsum("smab,ab->sm", blocks, piece.traits)
        by_lines = (by_loadings * piece.loadings).sum(axis=(1, 2)) + by_specific @ piece.specific
        unit = 1.0 if self.kernel is None else self.kernel.mean_variance
        factors: dict[Any, Any] = {(0,): RidgeGradient(*term.scale * by_lines * [unit, 1.0])}
        if piece.key is not None:
            places = self._places[piece.key]
            own = np.tensordot(piece.lines, by_loadings, 1)[places]
            factors[piece.key] = ThinGradient(own, (piece.lines @ by_specific)[places])
        if self.traits in term.factors:
            places = self._places[self.traits]
            times_root = np.einsum("s,smtra,mr->ta", piece.lines, thin, piece.loadings)[places]
            gamma = np.linalg.solve(piece.root[places].T, times_root.T)
            gamma += np.einsum("s,m,smab->ab", piece.lines, piece.specific, blocks)[places][
                :, places
            ]
            factor = term.factors[self.traits]
            factors[self.traits] = factor.project((gamma + gamma.T) / 2, np.arange(n_seen))
        return TermGradient(float(piece.lines @ by_lines), factors)
