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
from fastarray.factors import Kronecker, TermGradient
from fastarray.solvers.base import Cost, Inverse
from fastarray.solvers.exact.direct import MissingSideSolver, PatternCounts
from fastarray.solvers.shared_kernel import KernelBasis, SharedKernel

_CALL_FLOPS = 1e7  # the interpreter's time for one pattern


@dataclass(frozen=True)
class _Gaps:
    """The missing cells that some blocks share, and their part of P."""

    blocks: np.ndarray
    cells: np.ndarray
    precision: "compute.SpectralBlock"


class EigenbasisSolver(MissingSideSolver):
    """For the two terms that `SharedKernel.merge` gives."""

    def __init__(self, observed: np.ndarray, shared: SharedKernel) -> None:
        super().__init__(observed, counts := PatternCounts(observed), 2)
        self._shared = shared
        _, n_columns, n_lines = observed.shape
        sizes = counts.n_missing[counts.n_missing > 0]
        per_pattern = sizes**2 * (sizes + 2.0 * n_lines)
        per_pattern += _CALL_FLOPS + n_columns * sizes * n_lines * threads.STREAM_FLOPS / 2
        pairs = float(n_columns**2 * n_lines) if sizes.size else 0.0
        products = 4.0 * observed.size * (n_columns + n_lines + 2 * threads.STREAM_FLOPS)
        self.cost = Cost(
            flops=per_pattern.sum() + 6 * pairs * n_columns + 50.0 * n_columns**3 + 3 * products,
            solve_flops=2 * products + 2.0 * counts.n_blocks @ counts.n_missing**2,
            n_bytes=8.0 * (sizes @ (sizes + 3.0 * n_lines) + 2 * pairs + 4.0 * n_lines**2),
        )

    @cached_property
    def _gaps(self) -> list[_Gaps]:
        patterns, gaps = Patterns.group(~self._observed, self._counts.kinds), []
        for pattern in range(len(patterns.sizes)):
            cells = patterns.cells[patterns.cell_range(pattern)]
            columns, lines = np.divmod(cells, self._observed.shape[2])
            precision = compute.SpectralBlock(columns, self._shared.kernel.spectrum()[1][lines])
            gaps.append(_Gaps(patterns.members(pattern), cells, precision))
        return gaps

    def invert(self, terms: list[Kronecker]) -> Inverse:
        basis = KernelBasis(terms, self._shared)
        return self._fallback(terms, basis.inflation) or _EigenbasisInverse(
            basis, self._shared, self._gaps
        )


class _EigenbasisInverse(Inverse):
    def __init__(self, basis: KernelBasis, shared: SharedKernel, gaps: list[_Gaps]) -> None:
        self._basis, self._shared, self._shape = basis, shared, basis.shape
        self._logdets = basis.logdets()
        weights = self._pair_weights(gaps[0].precision.depth) if gaps else np.empty(0)
        self._gaps = [(gap, self._invert(gap, weights)) for gap in gaps]

    def _pair_weights(self, depth: int) -> np.ndarray:
        """(p, p, depth): the eigenvalues of each pair of columns' block of P."""
        columns, values = self._basis.columns, self._basis.values
        weights = np.zeros((len(columns), len(columns), depth))
        elementwise.apply(np.divide, columns[:, :, None], values, out=weights[..., : len(values.T)])
        return compute.mode_product(weights, columns, 1, weights)

    def _invert(self, gap: _Gaps, weights: np.ndarray) -> np.ndarray:
        """Minus the inverse of P_MM."""
        matrix = compute.padded_square(len(gap.cells))
        gap.precision.build(weights, matrix)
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
        halves = np.zeros((n_columns, n_columns, self._gaps[0][0].precision.depth))
        for gap, matrix in self._gaps:
            gap.precision.contract(matrix, -float(len(gap.blocks)), halves)
        halves = elementwise.copy(halves[..., :n_lines])
        for axis, spread in enumerate((self._basis.values[:, None], self._basis.values)):
            compute.mode_product(halves, self._basis.columns.T, axis, halves)
            elementwise.apply(np.divide, halves, spread, out=halves)
        summed = compute.mode_product(halves, self._shared.spectra, 2)
        return summed.transpose(2, 0, 1) + summed.transpose(2, 1, 0)

    def gradient(
        self, x: np.ndarray, alpha: np.ndarray, wanted: list[set[int]]
    ) -> list[TermGradient]:
        results, columns = self._basis.gradient(x, alpha, wanted), self._basis.columns
        for result, twice in zip(results, self._correction() if self._gaps else [], strict=False):
            result.factors[self._shared.column_slot] += columns @ twice @ columns.T / 2
            result.log_scale = np.nan  # `SharedKernel.split` finds it.
        return results

    def missing_variances(self) -> np.ndarray | None:
        variances = np.zeros((self._shape[0], math.prod(self._shape[1:])))
        for gap, matrix in self._gaps:
            variances[np.ix_(gap.blocks, gap.cells)] = -matrix.diagonal()[: len(gap.cells)]
        return variances.reshape(self._shape)
