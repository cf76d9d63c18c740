"""The two sides of `sides` for many small blocks, which are worked on several at a time."""

import math
from typing import TYPE_CHECKING

import numpy as np

from fastarray import compute
from fastarray.compute import threads
from fastarray.factors import Kronecker, TermGradient
from fastarray.solvers.base import Cost, Inverse
from fastarray.solvers.exact.sides import observed_gradient

if TYPE_CHECKING:
    from fastarray.compute.lanes import LaneGroups

# Beyond so many cells in a block, or so many selected ones, its table or its group's matrices
# leave the second cache.
MOST_CELLS, _MOST_SELECTED = 512, 96
_LANES = 8  # a group costs as much as so many blocks, however few it has
# Measured, in flops: to pick and scatter an entry of a block's matrix, to write out and contract
# one of a table, and to move one selected cell of a right-hand side.
_ENTRY_FLOPS, _TABLE_FLOPS, _MOVE_FLOPS = 22.0, 100.0, 40.0


class SmallBlocks:
    """One side for all the blocks of a mask, of which each selects `sizes` cells.

    `product_flops` is the cost, per cell, of multiplying by one term.
    """

    def __init__(
        self,
        observed: np.ndarray,
        by_missing: bool,
        sizes: np.ndarray,
        n_terms: int,
        product_flops: float,
    ) -> None:
        self._observed, self.by_missing, self._sizes = observed, by_missing, sizes
        self._groups: LaneGroups | None = None
        counts, n_cells = np.bincount(sizes), math.prod(observed.shape[1:])
        counts[-1] += -len(sizes) % _LANES
        size, axis_flops = np.arange(len(counts)), 2.0 * sum(observed.shape[1:])
        solves = size * (2 * size + _MOVE_FLOPS)
        solves += n_cells * (threads.STREAM_FLOPS + 2 * axis_flops * by_missing)
        inversions = size**2 * (size / 2 + _ENTRY_FLOPS * n_terms)
        self._flops = inversions + solves
        gradient = axis_flops + threads.STREAM_FLOPS if by_missing else 2 * product_flops * n_terms
        tables = n_terms * n_cells**2
        flops = float(counts @ self._flops) + observed.size * gradient + _TABLE_FLOPS * tables
        self.cost = Cost(
            flops=flops if size[-1] <= _MOST_SELECTED else math.inf,
            solve_flops=float(counts @ (solves + inversions / 10)) + observed.size * product_flops,
            n_bytes=8.0 * ((6 + 2 * n_terms) * len(sizes) + (3 + 4 * threads.count()) * tables),
        )

    def invert(self, terms: list[Kronecker]) -> Inverse:
        """`Solver.invert`."""
        if self._groups is None:
            arguments = self._observed, self.by_missing, self._sizes, self._flops
            self._groups = compute.LaneGroups(*arguments)
        if self.by_missing:
            return MissingLanes(terms[0], self._groups)
        return ObservedLanes(terms, self._groups)


class MissingLanes(Inverse):
    """`MissingSide`, with the products by P in the same pass."""

    def __init__(self, term: Kronecker, groups: "LaneGroups") -> None:
        self._term, self._orders = term, groups.orders
        self._n_observed = groups.mask.shape[1] - groups.sizes
        self._scales = term.scale * term.factors[0].diagonal()
        self._precisions = [f.inverse_block(np.arange(f.size)) for f in term.factors[1:]]
        self._blocks = compute.LaneSolver(groups, [self._precisions], self._scales)

    def solve(self, x: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        out = np.empty(x.shape) if out is None else out
        self._blocks.solve(x, out)
        return out

    def logdets(self) -> np.ndarray:
        complete = Kronecker(1.0, self._term.factors[1:]).logdet()
        return self._blocks.logdets + self._n_observed * np.log(self._scales) + complete

    def gradient(
        self, x: np.ndarray, alpha: np.ndarray, wanted: list[set[int]]
    ) -> list[TermGradient]:
        crossed, gradients = compute.cross_scatters(x, alpha, self._orders), {}
        for index in wanted[0]:
            factor = self._term.factors[index]
            if index == 0:
                twice = factor.outer_solved(x, alpha, 1) - self._n_observed / factor.diagonal()
                gradients[0] = twice / 2
                continue
            precision, scatter = self._precisions[index - 1], self._blocks.scatters[0][index - 1]
            twice = precision.dot(crossed[index - 1] + scatter.dot(precision))
            twice -= x[0].size // factor.size * precision
            gradients[index] = factor.project((twice + twice.T) / 4, np.arange(factor.size))
        return [TermGradient(float(crossed[0].trace() - self._n_observed.sum()) / 2, gradients)]

    def missing_variances(self) -> np.ndarray | None:
        return (self._blocks.diagonals() * self._scales[:, None]).reshape(self._term.shape)


class ObservedLanes(Inverse):
    """`ObservedSide`."""

    def __init__(self, terms: list[Kronecker], groups: "LaneGroups") -> None:
        self._terms, self._sizes = terms, groups.sizes
        scales = np.column_stack([term.scale * term.factors[0].diagonal() for term in terms])
        self._scales = scales.sum(axis=1)
        factors = [[factor.dense() for factor in term.factors[1:]] for term in terms]
        weights = scales / self._scales[:, None]
        self._blocks = compute.LaneSolver(groups, factors, self._scales, weights)

    def solve(self, x: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        out = np.empty(x.shape) if out is None else out
        self._blocks.solve(x, out)
        return out

    def logdets(self) -> np.ndarray:
        return self._blocks.logdets + self._sizes * np.log(self._scales)

    def gradient(
        self, x: np.ndarray, alpha: np.ndarray, wanted: list[set[int]]
    ) -> list[TermGradient]:
        shares = list(self._blocks.traces.T) if len(self._terms) > 1 else [self._sizes]
        levels = [np.arange(size) for size in alpha.shape[2:]]
        return observed_gradient(self._terms, alpha, wanted, shares, self._blocks.scatters, levels)
