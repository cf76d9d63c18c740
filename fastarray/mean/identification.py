"""What the observed cells of an array can say about a design: its rank, and a sound basis."""

from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import linalg

from fastarray import compute
from fastarray.compute import machine
from fastarray.mean.base import LinearTerm
from fastarray.mean.design import Design
from fastarray.mean.estimability import NullSpace
from fastarray.mean.rounding import (
    COMBINING,
    MARGIN,
    NEARLY_SPANNED,
    ROUNDING,
    noise_of,
    orthonormal_mixes,
)

# For derivatives at an estimate, which are not exact: the squared sine of a dependent column, and
# the share of its squared length that an empty one has in the observed cells.
_DEPENDENT, _EMPTY = 1e-11, 1e-20
_BATCH_ENTRIES = 2**22  # of the residuals that are formed at one time


class Identification:
    """The rank of a design on the observed cells, whose `counts` have been summed to its shape.

    The Gram matrix finds columns that are far from dependent. What each other column adds to those
    is then formed, and if it is more than rounding, it stands in for the column as a further term.
    For the derivatives of a mean that is not linear, give the columns to choose `among`; the Gram
    matrix then decides alone.

    Attributes
    ----------
    design : Design
        The given one, and then any further term. `size` counts the coefficients of both.
    empty : (size,) bool
        Coefficients that touch no observed cell.
    active : (size,) bool
        A well-conditioned basis.
    replaced : (k,) int
        The columns that the further term stands in for.
    mixes, pure_mixes : (k, size − k)
        Its columns, as combinations of the given ones; and the same on the observed cells, from
        the active and the replaced ones alone.
    directions : (size − k, any)
        With the `empty` coefficients, the changes that no observed cell would notice. Each has
        length 1 when multiplied by the `lengths` of the columns.
    noise : (any,)
        A bound on what is left of each on the observed cells.
    """

    def __init__(self, design: Design, counts: np.ndarray, among: np.ndarray | None = None) -> None:
        self.design, observed = design, design.squared_lengths(counts)
        self.replaced, self.mixes = np.zeros(0, dtype=int), np.zeros((0, design.size))
        self.pure_mixes = self.mixes
        self.directions, self.noise = np.zeros((design.size, 0)), np.zeros(0)
        if among is not None:
            self.empty = observed <= _EMPTY * design.squared_lengths(np.ones(counts.shape))
        else:
            self.empty = observed <= (noise := design.noise(counts)) ** 2
        self.active = ~self.empty if among is None else ~self.empty & among
        self.lengths = np.sqrt(np.where(self.empty, 1.0, observed))
        if design.is_cell_means or design.size == 0:
            return
        machine.require_memory(
            40.0 * design.size**2, f"A mean with {design.size:,} coefficients", "Use fewer."
        )
        candidates, scales = self.active, self.active / self.lengths
        gram = design.gram(counts) * np.outer(scales, scales)
        limit = NEARLY_SPANNED if among is None else _DEPENDENT
        self.active = compute.independent_columns(gram, limit)
        if not (poor := np.flatnonzero(candidates & ~self.active)).size:
            return
        own = gram[self.active]
        solve = partial(linalg.cho_solve, linalg.cho_factor(own[:, self.active]))
        left = np.zeros((design.size, len(poor)))
        left[poor, np.arange(len(poor))], left[self.active] = 1.0, -solve(own[:, poor])
        left /= self.lengths[:, None] * np.linalg.norm(left, axis=0)
        if among is not None:
            self.directions, self.noise = left, np.full(len(poor), np.sqrt(_DEPENDENT))
            return
        # Nearly always they are all spanned, which one combination of them shows.
        generic = left @ np.random.default_rng(0).uniform(1, 2, (len(poor), 1))
        size = np.linalg.norm(design.values(generic.T) * np.sqrt(counts))
        if size <= ROUNDING * noise_of(generic, self.lengths)[0]:
            self._accept(left, np.full(len(poor), size), noise)
        else:
            self._examine(left, poor, counts, solve, noise)

    def _accept(self, null: np.ndarray, sizes: np.ndarray, noise: np.ndarray) -> None:
        """Take null directions whose residuals have these `sizes`."""
        norms = noise_of(null, self.lengths)
        self.directions = null / norms
        self.noise = MARGIN * (ROUNDING + sizes / norms) + COMBINING * noise_of(
            self.directions, noise
        )

    def _residuals(self, mixes: np.ndarray, counts: np.ndarray, solve: Any) -> np.ndarray:
        """(cells, k): what the active columns leave of (size, k) `mixes`, which are corrected."""
        lengths = self.lengths[self.active, None]
        right = self.design.adjoint(self.design.values(mixes.T) * counts).T[self.active]
        mixes[self.active] -= solve(right / lengths) / lengths
        return (self.design.values(mixes.T) * np.sqrt(counts)).reshape(mixes.shape[1], -1).T

    def _examine(
        self, left: np.ndarray, poor: np.ndarray, counts: np.ndarray, solve: Any, noise: np.ndarray
    ) -> None:
        """Sort what is `left` of the `poor` columns into null directions and a further term."""
        step, sizes = max(1, _BATCH_ENTRIES // counts.size), np.zeros(len(poor))
        for part in (slice(start, start + step) for start in range(0, len(poor), step)):
            sizes[part] = np.linalg.norm(self._residuals(left[:, part], counts, solve), axis=0)
        real = np.flatnonzero(sizes > noise_of(left, noise))
        fresh = real[:0]
        if real.size:
            machine.require_memory(
                40.0 * counts.size * len(real),
                f"Telling {len(real):,} nearly collinear columns of the mean apart",
                "Centre the covariates.",
            )
            own = left[:, real]
            residuals = self._residuals(own, counts, solve)
            mixes = orthonormal_mixes(residuals, noise_of(own, noise))
            basis, fresh = residuals @ mixes, real[mixes.any(axis=1)]
            shares = np.linalg.solve(basis.T @ basis, basis.T @ residuals)
            left[:, real] = own - own @ mixes @ shares
            sizes[real] = np.linalg.norm(residuals - basis @ shares, axis=0)
        self._accept(np.delete(left, fresh, axis=1), np.delete(sizes, fresh), noise)
        if fresh.size:
            self._extend(poor[fresh], (own @ mixes).T, np.sqrt(counts.sum()))

    def _extend(self, replaced: np.ndarray, mixes: np.ndarray, length: float) -> None:
        design, count = self.design, len(replaced)
        self.replaced, self.pure_mixes = replaced, length * mixes
        # On undetermined cells the columns are arbitrary, and could be large enough to cost digits.
        null = np.hstack([self.directions, np.eye(design.size)[:, self.empty]])
        everywhere = np.ones(design.shape)
        gram = null.T @ design.gram(everywhere) @ null
        right = design.adjoint(design.values(self.pure_mixes)) @ null
        self.mixes = self.pure_mixes - right @ np.linalg.pinv(gram, _DEPENDENT, True) @ null.T
        axes = sorted({axis for term in design.terms for axis in term.axes})
        columns = np.moveaxis(design.values(self.mixes), 0, -1)
        columns = columns.reshape(*(design.shape[axis] for axis in axes), count)
        term = LinearTerm("residuals", design.grid, ["mix"], [(columns, (*axes, "mix"))])
        self.design = Design([*design.terms, term], design.grid)
        self.empty = np.append(self.empty, np.zeros(count, dtype=bool))
        self.active = np.append(self.active, np.ones(count, dtype=bool))
        self.lengths = np.append(self.lengths, np.full(count, length))

    @property
    def rank(self) -> int:
        """The number of free coefficients."""
        return int(self.active.sum())

    @cached_property
    def null(self) -> NullSpace:
        """The `directions` and the `empty` coefficients."""
        from scipy import sparse

        given = len(self.directions)
        is_real = np.abs(self.directions) * self.lengths[:given, None] > ROUNDING
        spanned = sparse.csc_array(
            np.pad(self.directions * is_real, [(0, len(self.mixes)), (0, 0)])
        )
        empty = sparse.eye_array(len(self.empty), format="csc")[:, np.flatnonzero(self.empty)]
        directions = sparse.hstack([spanned, empty], format="csc")
        noise = np.append(self.noise, np.full(empty.shape[1], MARGIN * ROUNDING))
        return NullSpace(directions, noise, sparse.diags_array(1 / self.lengths))

    def drift(self) -> np.ndarray:
        """(size,): a generic null direction, with a noise of about 1.

        So it moves a function by more than that function's size only if it is not estimable.
        """
        rng = np.random.default_rng(0)
        drift = self.empty * rng.uniform(1, 2, len(self.empty)) / (MARGIN * ROUNDING)
        amounts = rng.uniform(1, 2, len(self.noise)) / self.noise / np.sqrt(len(self.noise) or 1)
        drift[: len(self.directions)] += self.directions @ amounts
        return drift

    @cached_property
    def _undetermined(self) -> np.ndarray:
        design, nowhere = self.design, np.zeros((1,) * self.design.grid.ndim, dtype=bool)
        if not (self.directions.size or self.empty.any()):
            return nowhere
        moved = np.abs(design.values(self.drift()[None])[0])
        if design.is_cell_means:
            return moved > 0
        marked = moved**2 > design.squared().values(self.lengths[None] ** -2)[0]
        return marked if marked.any() else nowhere

    def undetermined(self) -> np.ndarray:
        """Mark the cells whose mean the data do not determine."""
        return self._undetermined
