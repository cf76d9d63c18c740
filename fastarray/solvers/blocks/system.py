"""The covariance V of the observed cells, as something to multiply by and solve with."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fastarray import compute
from fastarray.errors import NotPositiveDefinite
from fastarray.solvers.blocks.form import ColumnGradient, Columns
from fastarray.solvers.blocks.kinship import Kinship, Unrelated
from fastarray.solvers.blocks.plots import Plots


class Products(NamedTuple):
    """What both V x and the gradient are made from."""

    scores: np.ndarray  # x A
    related_scores: np.ndarray  # K x A
    related: np.ndarray  # K x

    def add(self, other: "Products", multiples: np.ndarray) -> None:
        """Follow x, as each of its vectors gains a multiple of another's."""
        compute.combine(self.related, 1.0, other.related, multiples)
        by_score = multiples.astype(self.scores.dtype).repeat(self.scores.shape[2])
        for own, more in zip(self[:2], other[:2], strict=True):
            own.reshape(len(own), -1)[:] += more.reshape(len(own), -1) * by_score


class Noise(NamedTuple):
    """The draws that V's parts are made from. The `related` ones have covariance K."""

    related_scores: np.ndarray
    scores: np.ndarray
    related: np.ndarray
    plots: np.ndarray


def block_roots(blocks: np.ndarray) -> np.ndarray:
    """The symmetric roots of (…, t, t) blocks."""
    values, vectors = np.linalg.eigh(blocks)
    return (vectors * np.sqrt(np.maximum(values, 0.0))[..., None, :]) @ vectors.mT


class System:
    """``V = K ⊗ G + I ⊗ R`` on some plots, for vectors of one precision."""

    def __init__(self, plots: Plots, kinship: Kinship, columns: Columns, dtype: Any) -> None:
        self.plots, self.kinship, self.dtype = plots, kinship, dtype
        self.columns = Columns(*(np.ascontiguousarray(own, dtype) for own in columns))

    def products(self, x: np.ndarray, related: np.ndarray | None = None) -> Products:
        """`related` is K x if that is known: it does not depend on G or R."""
        scores = self.plots.collect(self.columns.loadings, x)
        related = self.kinship.times_plots(x) if related is None else related
        # Factors without a part in G need no product with K.
        marked = np.flatnonzero(self.columns.weights[0])
        if len(marked) in (0, scores.shape[2]):
            return Products(scores, self.kinship.times_scores(scores), related)
        related_scores = np.zeros_like(scores)
        related_scores[..., marked] = self.kinship.times_scores(scores.take(marked, 2))
        return Products(scores, related_scores, related)

    def _combine(self, parts: Noise, weights: np.ndarray, blocks: np.ndarray) -> np.ndarray:
        plots, out = self.plots, np.zeros_like(parts.plots)
        # NumPy is slow along a short last axis.
        flat, weights = (plots.shape[0], -1), np.tile(weights, len(out))
        scores = parts.related_scores.reshape(flat) * weights[0]
        scores += parts.scores.reshape(flat) * weights[1]
        scores = scores.reshape(parts.scores.shape)
        plots.add_spread(self.columns.loadings, scores, out)
        plots.add_blocks(blocks[0], plots.environment, parts.related, out)
        return plots.clear_missing(plots.add_blocks(blocks[1], plots.environment, parts.plots, out))

    def multiply(self, x: np.ndarray, products: Products | None = None) -> np.ndarray:
        """V x."""
        scores, related_scores, related = products or self.products(x)
        return self._combine(Noise(related_scores, scores, related, x), *self.columns[1:])

    def colour(self, noise: Noise) -> np.ndarray:
        """Draws from N(0, V)."""
        return self._combine(noise, np.sqrt(self.columns.weights), block_roots(self.columns.blocks))

    def squares(
        self, x: np.ndarray, weights: np.ndarray, products: Products | None = None
    ) -> ColumnGradient:
        """The derivatives of ``Σ_k weights_k x_k'V x_k``."""
        scores, related_scores, related = products or self.products(x)
        left, plots = x * weights.astype(x.dtype)[:, None], self.plots
        return ColumnGradient(
            np.array([plots.cross(left, related_scores), plots.cross(left, scores)]),
            np.array([plots.outer(left, related), plots.outer(left, x)]),
        )


class LineBlocks(System):
    """V for unrelated lines, which has an exact inverse W. Each line may stand for `counts`.

    Attributes
    ----------
    inverses, grams, cores
        As `plot_loops.factorise` writes them.
    logdet : float
    traces : ColumnGradient
        The derivatives of `logdet`.
    """

    def __init__(
        self,
        plots: Plots,
        kinship: Unrelated,
        columns: Columns,
        dtype: Any,
        counts: np.ndarray | None = None,
    ) -> None:
        super().__init__(plots, kinship, columns, dtype)
        n_lines, rank = plots.shape[0], columns.loadings.shape[2]
        inverses = np.empty((len(plots.line), plots.t, plots.t))
        self.grams, self.cores = np.empty((2, n_lines, rank, rank))
        self.logdet, *traces = plots.factorise(
            kinship.diagonal,
            *map(np.ascontiguousarray, columns),
            np.ones(n_lines) if counts is None else counts,
            *(inverses, self.grams, self.cores),
        )
        if not math.isfinite(self.logdet):
            raise NotPositiveDefinite
        self.traces = ColumnGradient(*traces)
        self.inverses = inverses.astype(dtype, copy=False)
        # Strong factors leave a small difference of large numbers, so this stays double.
        self._shrinkers = -self.cores

    def times_each(self, scores: np.ndarray, matrices: np.ndarray) -> np.ndarray:
        """Each line's scores times its own (r, r) matrix."""
        out = np.empty((*scores.shape[:2], matrices.shape[2]), scores.dtype)
        self.plots.by_line(lambda i, j: np.matmul(scores[i:j], matrices[i:j], out=out[i:j]), 0.0)
        return out

    def solve(
        self, x: np.ndarray, borrowed: Callable[[np.ndarray], np.ndarray] | None = None
    ) -> np.ndarray:
        """W x. `borrowed` gives what other lines add to the predicted scores, from ``x B⁻¹A``."""
        plots, loadings = self.plots, self.columns.loadings
        scores = plots.collect(
            loadings, plots.add_blocks(self.inverses, plots.each, x, np.zeros_like(x))
        )
        predicted, rest = self.times_each(scores, self._shrinkers), x.copy()
        if borrowed is not None:
            predicted -= borrowed(scores)
        plots.add_spread(loadings, predicted, rest)
        return plots.add_blocks(self.inverses, plots.each, rest, np.zeros_like(x))
