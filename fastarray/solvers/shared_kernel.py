"""Sums that reduce to ``G ⊗ K + R ⊗ I``, and their joint eigenbasis.

With ``K = U diag(e) U'``, and T chosen so that T'GT and T'RT are diagonal, the precision is
``P = (T ⊗ U) diag(1 / d) (T ⊗ U)'``. G and R act on the *columns*, and K on the *lines*.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fastarray.compute import elementwise
from fastarray.factors import (
    DenseFactor,
    IdentityFactor,
    KnownMatrix,
    Kronecker,
    RidgeFactor,
    TermGradient,
)
from fastarray.solvers.joint_basis import JointBasis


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


class KernelBasis(JointBasis):
    """The basis of the two terms that `SharedKernel.merge` gives, with `noise` added to R.

    Attributes
    ----------
    columns : (p, p)
        T.
    values : (p, n)
        d.
    """

    def __init__(
        self, terms: list[Kronecker], shared: SharedKernel, noise: np.ndarray | None = None
    ) -> None:
        self._shared = shared
        if noise is not None:
            factors, slot = list(terms[1].factors), shared.column_slot
            factors[slot] = DenseFactor(factors[slot].dense() + np.diag(noise))
            terms = [terms[0], Kronecker(1.0, factors)]
        super().__init__(terms)
        vectors = self.pencils[shared.column_slot].vectors
        assert vectors is not None
        self.columns: np.ndarray = vectors
        self.values = 1 / (self.precisions[0] if shared.line_slot == 2 else self.precisions[0].T)

    def mean_precision(self) -> np.ndarray:
        """The (p, p) block of P for an average line."""
        return (self.columns * (1 / self.values).mean(axis=1)) @ self.columns.T

    def gram(self, x: np.ndarray) -> np.ndarray:
        """x'P x for a stack whose arrays may broadcast along any slot."""
        repeats, shape = self.shape[0] // x.shape[1], (*x.shape[:2], *self.shape[1:])
        line_axis = self._shared.line_slot + 1
        if x.shape[line_axis] > 1:
            whole = elementwise.copy(np.broadcast_to(x, shape))
            return repeats * elementwise.inner_products(whole, self.solve(whole))
        small = np.broadcast_to(x.squeeze(line_axis), (*shape[:2], len(self.columns)))
        weights = (1 / self.values) @ self._shared.kernel.basis.sum(axis=0) ** 2
        rotated = small @ self.columns
        return repeats * elementwise.inner_products(rotated, rotated * weights)
