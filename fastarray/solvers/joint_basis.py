"""The joint eigenbasis of two Kronecker terms.

With a `Pencil` on each slot, and W the Kronecker product of their bases, ``W'V W = diag(d)`` where
d is the sum of the two terms' outer products of spectra. So ``P = W diag(1 / d) W'``.
"""

import math
from functools import cached_property, reduce
from typing import Any

import numpy as np

from fastarray import compute
from fastarray.compute import elementwise
from fastarray.errors import NotPositiveDefinite
from fastarray.factors import Kronecker, TermGradient
from fastarray.factors.base import along_axis, empty_like, scaled
from fastarray.solvers.base import Inverse
from fastarray.solvers.pencil import Pencil, diagonalise

_SAMPLED_VALUES = 4096  # of d, from which the noise that stands for the missing cells is found
_NOISE_STEPS = 12  # toward that noise; a rough value serves


def _outer(vectors: list[np.ndarray]) -> np.ndarray:
    return reduce(np.multiply.outer, vectors)


class JointBasis(Inverse):
    """P for complete arrays. A *dual* is ``W⁻¹ P x``, which is ``W'x / d``.

    Attributes
    ----------
    pencils : list of Pencil
    precisions : ndarray
        1 / d, shaped like one array, but with length 1 along a slot of replicates.
    """

    def __init__(self, terms: list[Kronecker], pencils: list[Pencil] | None = None) -> None:
        self.terms, self.shape = terms, terms[0].shape
        pairs = zip(*(term.factors for term in terms), strict=True)
        self.pencils = pencils or [diagonalise(list(pair)) for pair in pairs]
        values = self.weights(0)
        values += self.weights(1)
        if not values.min() > 0:
            raise NotPositiveDefinite
        self.precisions: np.ndarray = np.reciprocal(values, out=values)
        self.repeats = math.prod(self.shape) // values.size
        self._rounded: dict[Any, np.ndarray] = {np.dtype(float): self.precisions}
        self._thinned: dict[float, tuple[np.ndarray, np.ndarray]] = {}

    def on_block(self, block: int) -> "JointBasis":
        """The same for one level of the first slot."""
        terms = [term.on_blocks(np.array([block])) for term in self.terms]
        return JointBasis(terms, [Pencil([term.factors[0] for term in terms]), *self.pencils[1:]])

    def weights(self, term: int, without: int | None = None) -> np.ndarray:
        """A term's part of d; or the same `without` the spectrum of one slot."""
        spectra = [pencil.spectra[term] for pencil in self.pencils]
        if without is not None:
            spectra[without] = np.ones(1)
        return _outer([self.terms[term].scale * spectra[0], *spectra[1:]])

    def precisions_as(self, dtype: Any) -> np.ndarray:
        """`precisions` in single or double precision."""
        if (dtype := np.dtype(dtype)) not in self._rounded:
            self._rounded[dtype] = self.precisions.astype(dtype)
        return self._rounded[dtype]

    def dual(self, x: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """For a (k, …) stack; `out` may be `x`."""
        out = empty_like(x) if out is None else out
        for axis, pencil in enumerate(self.pencils, 1):
            x = pencil.rotate(x, axis, out)
        return scaled(x, self.precisions_as(out.dtype), out)

    def rotate_back(self, duals: np.ndarray) -> np.ndarray:
        """P x from its dual, in place."""
        for axis, pencil in enumerate(self.pencils, 1):
            pencil.rotate_back(duals, axis)
        return duals

    def solve(self, x: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        return self.rotate_back(self.dual(x, out))

    def logdets(self) -> np.ndarray:
        cells = math.prod(self.shape[1:])
        of_bases = sum(cells // pencil.size * pencil.logdet for pencil in self.pencils[1:])
        whole = np.broadcast_to(self.precisions, (len(self.precisions), *self.shape[1:]))
        own = of_bases - np.log(whole).reshape(len(whole), -1).sum(axis=1)
        return np.broadcast_to(own, self.shape[:1]).copy()

    def precision_diagonal(self, rotated: int | None = None) -> np.ndarray:
        """The diagonal of P, shaped like `precisions`; one slot may stay `rotated`."""
        diagonal = self.precisions
        for slot, pencil in enumerate(self.pencils):
            if pencil.vectors is not None and slot != rotated:
                diagonal = compute.mode_product(diagonal, pencil.vectors**2, slot)
        return diagonal

    def _rotated_variances(self, term: Kronecker) -> list[np.ndarray]:
        """For each slot, what the diagonal of a term's factor becomes in the basis."""
        pairs = zip(self.pencils, term.factors, strict=True)
        return [pencil.rotated_diagonal(factor.diagonal()) for pencil, factor in pairs]

    @cached_property
    def inflation(self) -> float:
        """The typical ratio of a cell's variance to its variance given all the others."""
        each = (
            term.scale * reduce(np.dot, self._rotated_variances(term)[::-1], self.precisions)
            for term in self.terms
        )
        return float(sum(each)) / self.precisions.size

    @cached_property
    def fibre_precisions(self) -> list[np.ndarray]:
        """For each slot, the spectrum of P's block for an average fibre, up to a multiple."""
        pairs = zip(*map(self._rotated_variances, self.terms), strict=True)
        typical = [a / a.mean() + b / b.mean() for a, b in pairs]
        return [
            self.marginal(self.precisions, _outer([*typical[:k], np.ones(1), *typical[k + 1 :]]), k)
            for k in range(len(typical))
        ]

    def _white_noise(self) -> np.ndarray:
        """Independent cells, in the basis. Each level's variance is its conditional one."""
        noise = []
        for pencil, own in zip(self.pencils, self.fibre_precisions, strict=True):
            levels = own if pencil.vectors is None else pencil.vectors**2 @ own
            noise.append(pencil.rotated_diagonal(levels.mean() / levels))
        return _outer(noise)

    def marginal(self, array: np.ndarray, weights: np.ndarray, slot: int) -> np.ndarray:
        """The sum of ``array · weights`` over all slots but one, replicates included."""
        whole = np.broadcast_to(weights, array.shape)
        return self.repeats * elementwise.sum_along(slot, array, whole)

    def thinned(self, share: float) -> tuple[np.ndarray, np.ndarray]:
        """What observing a random `share` of the cells leaves: precisions, and their ratio to P's.

        On average the missing cells act like independent noise in a complete array, and just so
        much of it that the mean ratio is the `share`.
        """
        if share not in self._thinned:
            kept = self._white_noise() * self.precisions
            sample = kept.ravel()[:: kept.size // _SAMPLED_VALUES | 1]
            size = 1 / sample.mean()
            for _ in range(_NOISE_STEPS):
                own = np.mean(1 / (1 + size * sample))
                size *= (1 - share) / share * own / max(1 - own, np.finfo(float).eps)
            kept *= size
            np.reciprocal(np.add(kept, 1.0, out=kept), out=kept)
            self._thinned[share] = kept * self.precisions, kept
        return self._thinned[share]

    def gradient(
        self, x: np.ndarray, alpha: np.ndarray, wanted: list[set[int]]
    ) -> list[TermGradient]:
        return self.gradient_of(self.dual(x), wanted, self.precisions)

    def gradient_of(
        self,
        duals: np.ndarray,
        wanted: list[set[int]],
        expected: np.ndarray | None = None,
        signs: np.ndarray | float = 1.0,
    ) -> list[TermGradient]:
        """The derivatives of ``Σ_e d_e (Σ_k signs_k · duals_ke² − expected_e) / 2``, W held."""
        results, work = [], empty_like(duals)
        signs = along_axis(np.broadcast_to(signs, len(duals)), 0, duals.ndim)
        for index, (term, slots) in enumerate(zip(self.terms, wanted, strict=True)):
            result = TermGradient(0.0, {})
            for slot in sorted(slots) or [0]:
                pencil, weights = self.pencils[slot], self.weights(index, without=slot)
                twice = pencil.scatter(duals, scaled(duals, signs * weights, work), slot + 1)
                diagonal = np.einsum("ii->i", twice) if pencil.is_learned else twice
                if expected is not None:
                    own = self.marginal(expected, weights, slot)
                    diagonal -= own * len(own) / len(diagonal)
                result.log_scale = float(np.sum(diagonal * pencil.spectra[index])) / 2
                if slots:
                    result.factors[slot] = pencil.gradient(term.factors[slot], twice / 2)
            results.append(result)
        return results
