"""The exact solver for sums that reduce to ``G ⊗ K + R ⊗ I``, in their joint eigenbasis.

Arrays are (k, blocks, columns, lines). With ``K = U diag(e) U'``, and T chosen so that T'GT and
T'RT are diagonal, ``P = (T ⊗ U) diag(1 / d) (T ⊗ U)'``, and the missing side applies.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from fastarray import compute
from fastarray.compute import elementwise, threads
from fastarray.compute.patterns import Patterns
from fastarray.errors import NotPositiveDefinite
from fastarray.factors import Factor, KnownMatrix, Kronecker, RidgeFactor
from fastarray.solvers.base import Cost, Inverse, PackedGradient
from fastarray.solvers.direct import Census, MissingSideSolver

_CALL_FLOPS = 3e6  # the interpreter's time for one column of one pattern


def _kernel_and_ridge(factor: Factor) -> tuple[float, float]:
    return (factor.weight, factor.ridge) if isinstance(factor, RidgeFactor) else (0.0, 1.0)


class JointBasis:
    """The sum of `terms` as ``(B ⊗ U) diag(d) (B ⊗ U)'``, where ``T = B⁻ᵀ``."""

    def __init__(self, terms: list[Kronecker], kernel: KnownMatrix) -> None:
        self.terms, self.kernel = terms, kernel
        eigenvalues, self.lines = kernel.spectrum()
        self.small = np.array([term.scale * term.factors[1].dense() for term in terms])
        weights = np.array([_kernel_and_ridge(term.factors[2]) for term in terms])
        # Each term's eigenvalues on the lines' axis, (terms, lines).
        self.spectra = weights @ np.array([eigenvalues, np.ones(len(eigenvalues))])
        genetic, residual = np.tensordot(weights.T, self.small, 1)
        total = eigenvalues.mean() * genetic + residual
        try:
            self.columns = linalg.eigh(residual, total, check_finite=False)[1]
        except linalg.LinAlgError:
            raise NotPositiveDefinite from None
        # Each term's small matrix in the basis T.
        self.rotated_small = self.columns.T @ self.small @ self.columns
        self.values = np.einsum("tcc->ct", self.rotated_small) @ self.spectra
        if not self.values.min() > 0:
            raise NotPositiveDefinite
        precisions = self.columns**2 @ (1 / self.values).mean(axis=1)
        self.inflation = float(np.mean(total.diagonal() * precisions))
        self.logdet = np.log(self.values).sum() + len(eigenvalues) * np.linalg.slogdet(total)[1]

    def rotate(self, x: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """``(T ⊗ U)' x``."""
        out = compute.mode_product(x, self.kernel.transposed_basis, 3, out)
        return compute.mode_product(out, self.columns.T, 2, out)

    def solve(self, x: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """P x."""
        out = self.rotate(x, out)
        elementwise.apply(np.divide, out, self.values, out=out)
        compute.mode_product(out, self.columns, 2, out)
        return compute.mode_product(out, self.lines, 3, out)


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
    """For sums whose last factors are all ``aK + bI`` with one K."""

    def __init__(self, observed: np.ndarray, kernel: KnownMatrix) -> None:
        self._observed, self._kernel = observed, kernel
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
            edges, rows = np.append(starts, len(cells)), self._kernel.spectrum()[1][lines]
            gaps.append(_Gaps(patterns.members(pattern), cells, columns, edges, places, rows))
        return gaps

    def invert(self, terms: list[Kronecker]) -> Inverse:
        basis = JointBasis(terms, self._kernel)
        return self._stand_in(terms, basis.inflation) or _EigenbasisInverse(basis, self._gaps)


class _EigenbasisInverse(Inverse):
    def __init__(self, basis: JointBasis, gaps: list[_Gaps]) -> None:
        self._basis, self._shape = basis, basis.terms[0].shape
        self._logdets = np.full(self._shape[0], basis.logdet)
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
        """(columns, columns, lines): the blocks of P C P, rotated, that share an eigenvector."""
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
        return elementwise.apply(np.add, halves, halves.transpose(1, 0, 2))

    def gradient(
        self, x: np.ndarray, alpha: np.ndarray, wanted: list[set[int]]
    ) -> list[PackedGradient]:
        basis, (n_blocks, n_columns, n_lines) = self._basis, self._shape
        # The rotated x, over d, is α in the dual basis.
        dual = basis.rotate(x)
        elementwise.apply(np.divide, dual, basis.values, out=dual)
        correction = self._correction().reshape(-1, n_lines) if self._gaps else None
        results = []
        for t, (term, indices) in enumerate(zip(basis.terms, wanted, strict=True)):
            spectrum, small = basis.spectra[t], basis.rotated_small[t]
            by_column = compute.cross_scatter(dual, dual * spectrum, 2)
            by_column -= n_blocks * np.diag((spectrum / basis.values).sum(axis=1))
            if correction is not None:
                by_column += (correction @ spectrum).reshape(n_columns, n_columns)
            result = PackedGradient(float(np.vdot(by_column, small)) / 2, {})
            if 1 in indices:
                gamma = term.scale / 2 * basis.columns @ by_column @ basis.columns.T
                result.factors[1] = term.factors[1].project(gamma, np.arange(n_columns))
            if 2 in indices:
                by_line = elementwise.sum_along(3, dual, compute.mode_product(dual, small, 2))
                by_line -= n_blocks * small.diagonal() @ (1 / basis.values)
                if correction is not None:
                    by_line += small.ravel() @ correction
                result.factors[2] = by_line / 2
            results.append(result)
        return results

    def missing_variances(self) -> np.ndarray | None:
        variances = np.zeros((self._shape[0], math.prod(self._shape[1:])))
        for gap, matrix in self._gaps:
            variances[np.ix_(gap.blocks, gap.cells)] = -matrix.diagonal()[: len(gap.cells)]
        return variances.reshape(self._shape)
