"""The exact solver for ``G ⊗ K + R ⊗ I``: the missing side in the joint eigenbasis.

Arrays are (k, blocks, columns, lines).
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fastarray import compute
from fastarray.compute import elementwise, threads
from fastarray.compute.patterns import Patterns
from fastarray.errors import NotPositiveDefinite
from fastarray.factors import Kronecker
from fastarray.solvers.base import Cost, Inverse, PackedGradient
from fastarray.solvers.direct import Census, MissingSideSolver
from fastarray.solvers.joint_basis import JointBasis, SharedKernel

_CALL_FLOPS = 3e6  # the interpreter's time for one column of one pattern


@dataclass(frozen=True)
class _Gaps:
    """The missing cells that some blocks share, sorted by column."""

    blocks: np.ndarray
    cells: np.ndarray
    columns: np.ndarray  # those with a missing cell
    edges: np.ndarray  # where each of them starts in `cells`, and the end
    places: np.ndarray  # each cell's index into `columns`
    rows: np.ndarray  # (cells, lines): each cell's row of U

    def flops(self) -> np.ndarray:
        return (
            (2.0 * np.diff(self.edges) + threads.STREAM_FLOPS) * self.edges[1:] * len(self.rows.T)
        )


class EigenbasisSolver(MissingSideSolver):
    """For the two terms that `SharedKernel.merge` gives."""

    def __init__(self, observed: np.ndarray, shared: SharedKernel) -> None:
        self._observed, self._shared = observed, shared
        self._census = census = Census(observed)
        _, n_columns, n_lines = observed.shape
        sizes = census.n_missing[census.n_missing > 0]
        per_pattern = sizes**2 * (sizes + 2.0 * n_lines)
        per_pattern += n_columns * (_CALL_FLOPS + sizes * n_lines * threads.STREAM_FLOPS)
        pairs = float(n_columns**2 * n_lines) if sizes.size else 0.0
        products = 4.0 * observed.size * (n_columns + n_lines + 2 * threads.STREAM_FLOPS)
        self.cost = Cost(
            flops=per_pattern.sum() + 6 * pairs * n_columns + 50.0 * n_columns**3 + 3 * products,
            solve_flops=2 * products + 2.0 * census.n_blocks @ census.n_missing**2,
            n_bytes=8.0 * (sizes @ (sizes + 3.0 * n_lines) + 2 * pairs + 4.0 * n_lines**2),
        )

    @cached_property
    def _gaps(self) -> list[_Gaps]:
        patterns, gaps = Patterns.group(~self._observed, self._census.kinds), []
        for pattern in range(len(patterns.sizes)):
            cells = patterns.cells[patterns.cell_range(pattern)]
            column_of, lines = np.divmod(cells, self._observed.shape[2])
            columns, starts, places = np.unique(column_of, return_index=True, return_inverse=True)
            edges, rows = np.append(starts, len(cells)), self._shared.kernel.spectrum()[1][lines]
            gaps.append(_Gaps(patterns.members(pattern), cells, columns, edges, places, rows))
        return gaps

    def invert(self, terms: list[Kronecker]) -> Inverse:
        basis = JointBasis(terms, self._shared)
        return self._stand_in(terms, basis.inflation) or _EigenbasisInverse(
            basis, self._shared, self._gaps
        )


class _EigenbasisInverse(Inverse):
    def __init__(self, basis: JointBasis, shared: SharedKernel, gaps: list[_Gaps]) -> None:
        self._basis, self._shared, self._shape = basis, shared, basis.shape
        self._logdets = basis.logdets()
        self._gaps = [(gap, self._invert(gap)) for gap in gaps]

    def _invert(self, gap: _Gaps) -> np.ndarray:
        """Minus the inverse of P_MM, which is built one column of the array at a time."""
        matrix = compute.padded_square(len(gap.cells))
        weights, precisions = self._basis.columns[gap.columns], 1 / self._basis.values

        def build(start: int, stop: int) -> None:
            for place in range(start, stop):
                first, last = gap.edges[place : place + 2]
                pairs = (weights[: place + 1] * weights[place]) @ precisions
                weighted = pairs[gap.places[:last]]
                weighted *= gap.rows[:last]
                np.matmul(gap.rows[first:last], weighted.T, out=matrix[first:last, :last])

        threads.run_ranges(build, len(gap.columns), gap.flops())
        logdet = compute.invert(matrix, len(gap.cells))
        if not math.isfinite(logdet):
            raise NotPositiveDefinite
        self._logdets[gap.blocks] += logdet
        return matrix

    def solve(self, x: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        if self._gaps:
            out, flat = self._basis.solve(x, out), (*x.shape[:2], math.prod(x.shape[2:]))
            for gap, matrix in self._gaps:
                compute.solve_with(
                    matrix, gap.cells, gap.blocks, out.reshape(flat), x.reshape(flat), -1.0
                )
        return self._basis.solve(x, out)

    def logdets(self) -> np.ndarray:
        return self._logdets

    def _correction(self) -> np.ndarray:
        """(2, p, p): P C P in the basis T, contracted with K and with I."""
        _, n_columns, n_lines = self._shape
        halves = np.zeros((n_columns, n_columns, n_lines))
        for gap, matrix in self._gaps:

            def contract(
                start: int, stop: int, gap: _Gaps = gap, matrix: np.ndarray = matrix
            ) -> None:
                for place in range(start, stop):
                    first, last = gap.edges[place : place + 2]
                    strip = matrix[first:last, :last].copy()
                    strip[:, first:] *= np.tri(last - first) - np.eye(last - first) / 2
                    products = strip.T @ gap.rows[first:last]
                    products *= gap.rows[:last]
                    sums = np.add.reduceat(products, gap.edges[: place + 1])
                    halves[gap.columns[place], gap.columns[: place + 1]] -= len(gap.blocks) * sums

            threads.run_ranges(contract, len(gap.columns), gap.flops())
        for axis, spread in enumerate((self._basis.values[:, None], self._basis.values)):
            compute.mode_product(halves, self._basis.columns.T, axis, halves)
            elementwise.apply(np.divide, halves, spread, out=halves)
        summed = compute.mode_product(halves, self._shared.spectra, 2)
        return summed.transpose(2, 0, 1) + summed.transpose(2, 1, 0)

    def gradient(
        self, x: np.ndarray, alpha: np.ndarray, wanted: list[set[int]]
    ) -> list[PackedGradient]:
        return self._basis.gradient(x, alpha, wanted, self._correction() if self._gaps else None)

    def missing_variances(self) -> np.ndarray | None:
        variances = np.zeros((self._shape[0], math.prod(self._shape[1:])))
        for gap, matrix in self._gaps:
            variances[np.ix_(gap.blocks, gap.cells)] = -matrix.diagonal()[: len(gap.cells)]
        return variances.reshape(self._shape)
