"""Sums that reduce to ``G ⊗ K + R ⊗ I``, and their joint eigenbasis.

With ``K = U diag(e) U'``, and T chosen so that T'GT and T'RT are diagonal, the precision is
``P = (T ⊗ U) diag(1 / d) (T ⊗ U)'``. G and R act on the *columns*, and K on the *lines*.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from fastarray import compute
from fastarray.compute import elementwise
from fastarray.errors import NotPositiveDefinite
from fastarray.factors import (
    DenseFactor,
    IdentityFactor,
    KnownMatrix,
    Kronecker,
    RidgeFactor,
    TermGradient,
)
from fastarray.factors.base import scaled
from fastarray.solvers.base import Inverse


@dataclass(frozen=True)
class SharedKernel:
    """The K of which every term's factor in `line_slot` (1 or 2) is ``aK + bI``."""

    kernel: KnownMatrix
    line_slot: int

    @property
    def column_slot(self) -> int:
        """The slot of G and R."""
        return 3 - self.line_slot

    @cached_property
    def spectra(self) -> np.ndarray:
        """(2, n): the eigenvalues of K and of I."""
        eigenvalues = self.kernel.spectrum()[0]
        return np.array([eigenvalues, np.ones(len(eigenvalues))])

    def weights(self, term: Kronecker) -> np.ndarray:
        """The multiples of K and of I that go with a term's matrix on the columns."""
        lines = term.factors[self.line_slot]
        own = (lines.weight, lines.ridge) if isinstance(lines, RidgeFactor) else (0.0, 1.0)
        return term.scale * np.array(own)

    def matrices(self, terms: list[Kronecker]) -> np.ndarray:
        """(2, p, p): G and R."""
        small = [term.factors[self.column_slot].dense() for term in terms]
        return np.tensordot(np.transpose([self.weights(term) for term in terms]), small, 1)

    def merge(self, terms: list[Kronecker]) -> list[Kronecker]:
        """The same covariance as two terms."""
        lines = RidgeFactor(self.kernel, 1.0, 0.0), IdentityFactor(self.kernel.size)
        step = 1 if self.line_slot == 1 else -1
        return [
            Kronecker(1.0, [terms[0].factors[0], *[own, DenseFactor(small)][::step]])
            for own, small in zip(lines, self.matrices(terms), strict=True)
        ]

    def split(
        self, terms: list[Kronecker], gammas: np.ndarray, wanted: list[set[int]]
    ) -> list[TermGradient]:
        """The gradients of `terms`, from the (2, p, p) ones by G and R."""
        results = []
        for term, indices in zip(terms, wanted, strict=True):
            small, weights = term.factors[self.column_slot], self.weights(term)
            by_weight = gammas.reshape(2, -1) @ small.dense().ravel()
            result = TermGradient(float(weights @ by_weight), {})
            if self.column_slot in indices:
                gamma = weights[0] * gammas[0] + weights[1] * gammas[1]
                result.factors[self.column_slot] = small.project(gamma, np.arange(small.size))
            if self.line_slot in indices:
                # Only its products with the two spectra matter, so any vector with those will do.
                result.factors[self.line_slot] = np.linalg.lstsq(
                    self.spectra, term.scale * by_weight
                )[0]
            results.append(result)
        return results


class JointBasis(Inverse):
    """P for complete replicates, from the two terms that `SharedKernel.merge` gives.

    `noise` is added to the diagonal of R.

    Attributes
    ----------
    columns : (p, p)
        T.
    values : (p, n)
        d.
    """

    def __init__(
        self, terms: list[Kronecker], shared: SharedKernel, noise: np.ndarray | float = 0.0
    ) -> None:
        self.shape, self._shared = terms[0].shape, shared
        self._line_axis, self._column_axis = shared.line_slot + 1, shared.column_slot + 1
        eigenvalues, self._lines = shared.kernel.spectrum()
        both = genetic, residual = np.array([t.factors[shared.column_slot].dense() for t in terms])
        residual[np.diag_indices_from(residual)] += noise
        total = eigenvalues.mean() * genetic + residual
        try:
            self.columns = linalg.eigh(residual, total, check_finite=False)[1]
        except linalg.LinAlgError:
            raise NotPositiveDefinite from None
        self.values = np.sum(both @ self.columns * self.columns, axis=1).T @ shared.spectra
        if not self.values.min() > 0:
            raise NotPositiveDefinite
        self._divisor = self._oriented(self.values)
        self.inflation = float(np.mean(total.diagonal() * self.mean_precision().diagonal()))
        self._logdet = np.log(self.values).sum() + len(eigenvalues) * np.linalg.slogdet(total)[1]

    def _oriented(self, by_column: np.ndarray) -> np.ndarray:
        return by_column if self._shared.line_slot == 2 else np.ascontiguousarray(by_column.T)

    def mean_precision(self) -> np.ndarray:
        """The (p, p) block of P for an average line."""
        return (self.columns * (1 / self.values).mean(axis=1)) @ self.columns.T

    def precision_diagonal(self) -> np.ndarray:
        """The diagonal of P, shaped like one replicate."""
        return self._oriented(self.columns**2 @ (1 / self.values) @ self._lines.T**2)

    def _dual(self, x: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        out = self._shared.kernel.rotate(x, self._line_axis, out)
        compute.mode_product(out, self.columns.T, self._column_axis, out)
        return elementwise.apply(
            np.divide, out, self._divisor.astype(out.dtype, copy=False), out=out
        )

    def solve(self, x: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        out = self._dual(x, out)
        compute.mode_product(out, self.columns, self._column_axis, out)
        return self._shared.kernel.rotate_back(out, self._line_axis)

    def gram(self, x: np.ndarray) -> np.ndarray:
        """x'P x for a stack whose arrays may broadcast along any slot."""
        repeats, shape = self.shape[0] // x.shape[1], (*x.shape[:2], *self.shape[1:])
        if x.shape[self._line_axis] > 1:
            whole = elementwise.copy(np.broadcast_to(x, shape))
            return repeats * elementwise.inner_products(whole, self.solve(whole))
        small = np.broadcast_to(x.squeeze(self._line_axis), (*shape[:2], len(self.columns)))
        rotated, weights = small @ self.columns, (1 / self.values) @ self._lines.sum(axis=0) ** 2
        return repeats * elementwise.inner_products(rotated, rotated * weights)

    def logdets(self) -> np.ndarray:
        return np.full(self.shape[0], self._logdet)

    def gradient(
        self,
        x: np.ndarray,
        alpha: np.ndarray,
        wanted: list[set[int]],
        correction: np.ndarray | None = None,
    ) -> list[TermGradient]:
        """By G and R only. `correction` (2, p, p) is what missing cells add, in the basis T."""
        dual, results = self._dual(x), []
        for index, spectrum in enumerate(self._shared.spectra):
            weighted = scaled(dual, self._oriented(spectrum[None]))
            twice = compute.cross_scatter(dual, weighted, self._column_axis)
            twice -= self.shape[0] * np.diag((spectrum / self.values).sum(axis=1))
            if correction is not None:
                twice += correction[index]
            gamma = self.columns @ twice @ self.columns.T / 2
            results.append(TermGradient(np.nan, {self._shared.column_slot: gamma}))
        return results
