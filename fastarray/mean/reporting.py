"""From the coefficients that are fitted to those that are reported.

Where terms overlap even with every cell observed, a constraint makes each coefficient a function of
the cells' means. Empty cells add no constraint: a function that they leave open has no value.
"""

from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
from scipy import linalg

from fastarray.data.grid import by_level, spread_levels
from fastarray.mean.base import LinearTerm
from fastarray.mean.covariates import Offset
from fastarray.mean.design import Design
from fastarray.mean.identification import Identification
from fastarray.mean.rounding import ROUNDING

_NEGLIGIBLE = 1e-6  # of a null direction: well above its rounding, and below any real entry
_FIXED = 1e-9  # of a coefficient's freedom; a constraint that fixes it leaves only rounding
_PASSES = 3  # of the constraint, which magnifies the rounding of an offset by that offset
_PROBES = 4  # random coefficients, which give the size of any function of them to a small factor


class Probes(NamedTuple):
    """Reported coefficients, from a generic null direction and from (any, size) random ones.

    A linear function is estimable if the `drift` moves it by less than the others typically do.
    """

    drift: np.ndarray
    random: np.ndarray


class _Constraint(NamedTuple):
    """(k, size) matrices: `directions` to take off, by the `amounts` that functions give.

    No constraint shares out what the columns of one term have in common: that stays `loose`.
    """

    amounts: np.ndarray
    directions: np.ndarray
    loose: np.ndarray


def typical(stack: np.ndarray) -> np.ndarray:
    """The root mean square along the first axis."""
    return np.sqrt(np.mean(stack**2, axis=0))


def _is_shared_by_all(term: LinearTerm, moves: np.ndarray) -> bool:
    """Whether (k, size) directions treat all covariates alike, so that their basis is moot."""
    rng, basis = np.random.default_rng(0), np.linalg.qr(moves.T)[0]
    mixes = {x: rng.normal(size=(own.to_basis.shape[1],) * 2) for x, own in term.covariates.items()}
    mixed = term.along_covariates(basis.T, mixes).reshape(moves.shape)
    return bool(np.abs(mixed - mixed @ basis @ basis.T).max() <= _NEGLIGIBLE * np.abs(mixed).max())


def _smallest(term: LinearTerm, moves: np.ndarray) -> np.ndarray:
    """(k, size): functions that are zero where no `moves` shorten the user's coefficients."""
    if not term.covariates or _is_shared_by_all(term, moves):
        return np.linalg.qr(moves.T)[0].T
    bases = {label: own.to_basis for label, own in term.covariates.items()}
    absolute = {label: np.abs(own) for label, own in bases.items()}
    units = term.along_covariates(np.ones((1, term.size)), absolute).ravel()
    # Directions are kept apart and rid of rounding, or a covariate's units could magnify that.
    own = term.in_user_units(moves).reshape(len(moves), -1) / np.where(units > 0, units, 1.0)
    pivots = linalg.qr(own, mode="r", pivoting=True)[1][: len(moves)]
    apart = np.linalg.inv(own[:, pivots])
    own = apart @ own
    own *= np.abs(own) > 10 * ROUNDING * np.abs(apart @ moves).max(axis=1, keepdims=True)
    functions = term.in_own_basis(own * units)
    return functions / np.linalg.norm(functions, axis=1, keepdims=True)


class Reporting:
    """For the linear terms of a `design`, whose `counts` gave the `identification`.

    `offsets` number the terms as the design does. Reported coefficients are still those of each
    term's orthonormal designs, which `LinearTerm.in_user_units` undoes.
    """

    def __init__(
        self,
        design: Design,
        counts: np.ndarray,
        identification: Identification,
        offsets: list[Offset],
    ) -> None:
        self._design, self._counts, self._offsets = design, counts, offsets
        self._identification = identification

    def _shifted(self, stack: np.ndarray, sign: float) -> np.ndarray:
        stack, design = stack.copy(), self._design
        for offset in self._offsets:
            host, removed = design.terms[offset.host], offset.removed
            values = removed.values(stack[:, design.parts[offset.source]])
            shape = [m if k in host.axes else 1 for k, m in enumerate(design.grid.shape)]
            stack[:, design.parts[offset.host]] += sign * host.adjoint(
                np.broadcast_to(values, (len(stack), *shape))
            )
        return stack

    def _unconstrained(self, stack: np.ndarray) -> np.ndarray:
        own, further = np.split(stack, [self._design.size], axis=1)
        return self._shifted(own + further @ self._identification.mixes, -1.0)

    @cached_property
    def _complete(self) -> Identification:
        """That with every cell observed. A level that has free values and no data is left out."""
        design, observed = self._design, self._identification
        if design.is_cell_means or not observed.undetermined().any():
            return observed
        free = {x for term in design.terms for x in term.labels if isinstance(x, int)}
        seen = (spread_levels(by_level(self._counts, (k,)) > 0, (k,), design.shape) for k in free)
        return Identification(design, reduce(np.multiply, seen, np.ones(design.shape)))

    @cached_property
    def _constraint(self) -> _Constraint:
        design, complete = self._design, self._complete
        lengths, nothing = complete.lengths[: design.size], np.zeros((0, design.size))
        if not complete.directions.size:
            return _Constraint(nothing, nothing, nothing)
        magnified = ROUNDING * np.abs(complete.mixes * lengths).max(initial=0.0) / lengths.max()
        negligible = max(_NEGLIGIBLE, complete.noise.max(), magnified)
        whole = null = np.linalg.qr(complete.directions * lengths[:, None])[0]
        functions, directions, within = [nothing], [nothing], [nothing]

        def split(null: np.ndarray, rows: np.ndarray) -> list[np.ndarray]:
            """The directions that move these rows, and those that do not."""
            _, strengths, mixes = np.linalg.svd(rows, full_matrices=len(rows) < null.shape[1])
            return np.split(null @ mixes.T, [np.count_nonzero(strengths > negligible)], axis=1)

        for term, part in reversed(list(zip(design.terms, design.parts, strict=True))):
            if term.designs:
                within.append(split(whole, np.delete(whole, part, axis=0))[1].T)
            moving, null = split(null, null[part])
            if moving.size:
                directions.append(self._shifted(moving.T / lengths, -1.0))
                functions.append(np.zeros(directions[-1].shape))
                moves = (directions[-1] * ~complete.empty[: design.size])[:, part]
                functions[-1][:, part] = _smallest(term, moves)
        zeroed, moved, loose = map(np.vstack, (functions, directions, within))
        return _Constraint(np.linalg.solve(zeroed @ moved.T, zeroed), moved, loose / lengths)

    def _constrained(self, stack: np.ndarray) -> np.ndarray:
        amounts, directions, _ = self._constraint
        for _ in range(_PASSES if self._offsets else 1):
            stack = stack - stack @ amounts.T @ directions
        return stack

    def reported(self, stack: np.ndarray) -> np.ndarray:
        """For rows of fitted coefficients, the equivalent ones that are smallest in later terms."""
        if self._design.is_cell_means:
            return stack
        stack, loose = self._unconstrained(stack), self._constraint.loose
        if not loose.size:
            return self._constrained(stack)
        kept = stack * self._complete.lengths[: self._design.size] ** 2 @ loose.T @ loose
        return self._constrained(stack) + self._shifted(kept, -1.0)

    def fitted(self, reported: np.ndarray) -> np.ndarray:
        """A vector of fitted coefficients that gives the same mean."""
        found = self._identification
        own = self._shifted(reported[None], 1.0)[0] if self._offsets else reported
        if not found.replaced.size:
            return own
        triangle = found.pure_mixes[:, found.replaced].T
        further = linalg.solve_triangular(triangle, own[found.replaced])
        return np.append(own - further @ found.mixes, further)

    def _random(self) -> np.ndarray:
        lengths = self._identification.lengths
        return np.random.default_rng(1).normal(size=(_PROBES, len(lengths))) / lengths

    @cached_property
    def probes(self) -> Probes | None:
        """None if every reported coefficient is estimable."""
        found = self._identification
        if not (found.directions.size or found.empty.any()):
            return None
        drift, random = found.drift()[None], self._random()
        # What the constraint leaves of its own directions, at the drift's size, is its rounding.
        own = self._complete.directions
        own = np.random.default_rng(2).normal(size=(_PROBES, own.shape[1])) @ own.T
        rounding = self._constrained(self._shifted(own, -1.0)) / ROUNDING
        stack = np.vstack([self.reported(random), self._unconstrained(random), rounding])
        probes = Probes(self.reported(drift)[0], stack)
        return probes if (np.abs(probes.drift) > typical(stack)).any() else None

    def _in_user_units(self, index: int, stack: np.ndarray) -> np.ndarray:
        return self._design.terms[index].in_user_units(stack[:, self._design.parts[index]])

    def unknown(self, index: int) -> np.ndarray:
        """Mark the user's coefficients of one term that are not estimable."""
        if self._design.is_cell_means:
            return self._in_user_units(index, self._identification.empty[None])[0, ...]
        if (probes := self.probes) is None:
            return self._in_user_units(index, np.zeros((1, self._design.size)))[0, ...] != 0
        drift, random = (self._in_user_units(index, x) for x in (probes.drift[None], probes.random))
        return np.abs(drift[0]) > typical(random)

    def fixed(self, index: int) -> np.ndarray:
        """Mark those that a constraint holds at zero."""
        random = self._random()
        after, before = (
            typical(self._in_user_units(index, own))
            for own in (self.reported(random), self._unconstrained(random))
        )
        return after <= _FIXED * before
