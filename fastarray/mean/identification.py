"""What the observed cells can say about a design: its rank, and the constraints that follow."""

from typing import Any

import numpy as np

from fastarray import compute
from fastarray.compute import machine
from fastarray.mean.design import Design

_DEPENDENT = 1e-11  # the squared sine of a column's angle to those before it
_NEGLIGIBLE = 1e-6  # of a null direction: well above its rounding, and below any real entry


class Identification:
    """The rank of a design on the observed cells, whose `counts` have been summed to its shape.

    Attributes
    ----------
    empty : (size,) bool
        Coefficients that touch no observed cell.
    active : (size,) bool
        A basis: the columns that the earlier ones do not span.
    """

    def __init__(self, design: Design, counts: np.ndarray) -> None:
        self._design = design
        observed = design.squared_lengths(counts)
        self.empty = observed <= 1e-20 * design.squared_lengths(np.ones(counts.shape))
        self.active = ~self.empty
        # Columns are the changes of coefficients that no observed cell would notice.
        self._null = np.zeros((design.size, 0))
        self._lengths = np.sqrt(np.where(self.empty, 1.0, observed))
        if design.is_cell_means or design.size == 0:
            return
        machine.require_memory(
            40.0 * design.size**2, f"A mean with {design.size:,} coefficients", "Use fewer."
        )
        scales = self.active / self._lengths
        gram = design.gram(counts) * np.outer(scales, scales)
        self.active = compute.independent_columns(gram, _DEPENDENT)
        spanned = np.flatnonzero(~self.active & ~self.empty)
        null = np.zeros((design.size, len(spanned)))
        null[spanned, np.arange(len(spanned))] = -1.0
        own = gram[self.active]
        null[self.active] = np.linalg.solve(own[:, self.active], own[:, spanned])
        self._null = np.linalg.qr(null)[0]

    @property
    def rank(self) -> int:
        """The number of free coefficients."""
        return int(self.active.sum())

    @property
    def null(self) -> Any:
        """Sparse (size, any): the changes of coefficients that no observed cell would notice."""
        from scipy import sparse

        spanned = np.where(np.abs(self._null) > 1e-9, self._null, 0.0) / self._lengths[:, None]
        empty = sparse.eye_array(len(spanned), format="csc")[:, np.flatnonzero(self.empty)]
        return sparse.hstack([sparse.csc_array(spanned), empty], format="csc")

    def undetermined(self, design: Design | None = None) -> np.ndarray:
        """Mark the cells whose mean the data do not determine, on this or a like design."""
        design = design or self._design
        if not (self._null.size or self.empty.any()):
            return np.zeros((1,) * design.grid.ndim, dtype=bool)
        # A generic direction of the null space moves every such cell.
        rng = np.random.default_rng(0)
        drift = self._null @ rng.uniform(1, 2, self._null.shape[1]) / self._lengths
        drift += self.empty * rng.uniform(1, 2, design.size) / self._lengths.min(initial=1e300)
        return np.abs(design.values(drift[None])[0]) > _NEGLIGIBLE * np.abs(drift).max()

    def constrain(self, stack: np.ndarray) -> np.ndarray:
        """Move (k, size) coefficients to the equivalent ones that are smallest in later terms."""
        stack, null = np.where(self.empty, 0.0, stack), self._null
        for term, part in reversed(list(zip(self._design.terms, self._design.parts, strict=True))):
            if null.shape[1] == 0:
                break
            _, strengths, directions = np.linalg.svd(null[part])
            n_moving = int((strengths > _NEGLIGIBLE).sum())
            moving = directions[:n_moving] @ null.T / self._lengths
            null = null @ directions[n_moving:].T
            if n_moving:
                own, moves = (
                    term.in_user_units(a[:, part]).reshape(len(a), -1) for a in (stack, moving)
                )
                basis, triangle = np.linalg.qr(moves.T)
                stack = stack - np.linalg.solve(triangle, basis.T @ own.T).T @ moving
        return stack
