"""The exact solver that takes the smaller side of each block."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from fastarray.compute import machine, threads
from fastarray.compute.patterns import Patterns, number_rows
from fastarray.factors import Kronecker, TermGradient
from fastarray.solvers.base import LARGEST_INFLATION, Cost, Inverse, Solver
from fastarray.solvers.exact.sides import MissingSide, ObservedSide
from fastarray.solvers.exact.small_blocks import MOST_CELLS, SmallBlocks

_STABLE_FLOPS = 2e10  # the observed side is worth this much, or ten times the usual, for its digits
_PATTERN_OVERHEAD = 1e7  # flops that the interpreter spends on patterns and not on `SmallBlocks`


class PatternCounts:
    """The distinct patterns of a packed mask, which are found when they are first asked for.

    Blocks of different `classes` never share a kind.
    """

    def __init__(self, observed: np.ndarray, classes: np.ndarray | None = None) -> None:
        self._rows, self._classes = observed.reshape(len(observed), -1), classes
        self.is_complete = bool(self._rows.all())

    @cached_property
    def _bits(self) -> np.ndarray:
        return np.packbits(self._rows, axis=1)

    @cached_property
    def _numbered(self) -> tuple[np.ndarray, np.ndarray]:
        if self.is_complete:
            firsts, kinds = np.zeros(1, dtype=int), np.zeros(len(self._rows), dtype=int)
        else:
            firsts, kinds = number_rows(self._bits)
        if self._classes is not None:
            both = self._classes * len(firsts) + kinds
            _, firsts, kinds = np.unique(both, return_index=True, return_inverse=True)
        return firsts, kinds

    @cached_property
    def by_block(self) -> np.ndarray:
        """The number of observed cells in each block."""
        if self.is_complete:
            return np.full(len(self._rows), self._rows.shape[1])
        return np.einsum("ij->i", np.bitwise_count(self._bits), dtype=np.int64)

    @property
    def kinds(self) -> np.ndarray:
        """Each block's kind."""
        return self._numbered[1]

    @cached_property
    def n_blocks(self) -> np.ndarray:
        """The number of blocks of each kind."""
        return np.bincount(self.kinds)

    @cached_property
    def n_observed(self) -> np.ndarray:
        """The number of observed cells of each kind."""
        return self.by_block[self._numbered[0]].astype(float)

    @cached_property
    def n_missing(self) -> np.ndarray:
        """The number of missing cells of each kind."""
        return self._rows.shape[1] - self.n_observed


class MissingSideSolver(Solver):
    """A solver that works through V⁻¹, and turns to the observed side where V is near singular.

    V_OO can be well conditioned although V is not, and then the missing side loses digits.
    """

    def __init__(self, observed: np.ndarray, counts: PatternCounts, n_terms: int) -> None:
        self._observed, self._counts, self._n_terms = observed, counts, n_terms

    @cached_property
    def _by_observed(self) -> Solver | None:
        solver = DirectSolver(self._observed, self._counts, self._n_terms, 0.0, by_observed=True)
        affordable = solver.cost.flops < max(_STABLE_FLOPS, 10 * self.cost.flops)
        return solver if affordable and machine.fits_in_memory(solver.cost.n_bytes) else None

    def _fallback(self, terms: list[Kronecker], inflation: float) -> Inverse | None:
        if inflation < LARGEST_INFLATION or self._counts.is_complete:
            return None
        return self._by_observed.invert(terms) if self._by_observed else None


class DirectSolver(MissingSideSolver):
    """Each block through its missing or its observed cells; a sum of terms needs the latter.

    Blocks with one pattern share an inverse, unless it is cheaper to treat them as `SmallBlocks`.
    `product_flops` is the cost, per cell, of multiplying by one term.
    """

    def __init__(
        self,
        observed: np.ndarray,
        counts: PatternCounts,
        n_terms: int,
        product_flops: float,
        by_observed: bool = False,
    ) -> None:
        super().__init__(observed, counts, n_terms)
        self._may_use_missing = n_terms == 1 and not by_observed
        self._products = observed.size * product_flops * n_terms
        sizes, n_cells = counts.by_block, math.prod(observed.shape[1:])
        sizes = np.minimum(sizes, n_cells - sizes) if self._may_use_missing else sizes
        self._solves = 2.0 * float(sizes @ (sizes + 100.0))
        self._small = small = self._small_blocks(product_flops)
        # What patterns cost without their inversions often settles it, and spares sorting them.
        if (
            small is None
            or small.cost.flops > self._solves + 3 * self._products + _PATTERN_OVERHEAD
        ):
            self.cost = self._pattern_cost()
            if small is None or small.cost.flops > self.cost.flops + _PATTERN_OVERHEAD:
                self._small = None
                return
        self.cost = small.cost
        if n_terms > 1:
            # The cost also chooses the optimiser. Cheap evaluations are no reason to give a sum to
            # EM, which crawls there, or to take it from a solver that suits its terms.
            self.cost = replace(self._pattern_cost(), n_bytes=small.cost.n_bytes)

    def _small_blocks(self, product_flops: float) -> SmallBlocks | None:
        """The better side for all blocks together, if they are small."""
        observed, n_cells = self._observed, math.prod(self._observed.shape[1:])
        if n_cells > MOST_CELLS or (self._may_use_missing and self._counts.is_complete):
            return None
        sizes = {False: self._counts.by_block}
        if self._may_use_missing:
            sizes[True] = n_cells - sizes[False]
        sides = [SmallBlocks(observed, *own, self._n_terms, product_flops) for own in sizes.items()]
        return min(sides, key=lambda side: side.cost.flops)

    @cached_property
    def _by_missing(self) -> np.ndarray:
        return (self._counts.n_missing <= self._counts.n_observed) & self._may_use_missing

    def _pattern_cost(self) -> Cost:
        observed, counts, n_terms = self._observed, self._counts, self._n_terms
        sizes = np.where(self._by_missing, counts.n_missing, counts.n_observed)
        inversions = float(sizes**2 @ (sizes + 100.0 * n_terms) + 1e4 * np.count_nonzero(sizes))
        levels = [min(m, sizes.sum()) for m in observed.shape[1:]]
        largest = np.sort(sizes)[-5 * threads.count() :]
        factors = 3.0 * n_terms * sum(m**3 for m in levels)
        return Cost(
            flops=inversions + self._solves + 3 * self._products + factors,
            solve_flops=self._solves + 2 * self._products,
            n_bytes=8.0 * (largest @ largest + (3 + observed.ndim) * sizes.sum())
            + 8.0 * (3 + threads.count()) * n_terms * sum(m**2 for m in levels),
        )

    @cached_property
    def _sides(self) -> list[tuple[np.ndarray, bool, Patterns]]:
        sides, kinds = [], self._counts.kinds
        for by_missing in np.unique(self._by_missing).tolist():
            blocks = np.flatnonzero(self._by_missing[kinds] == by_missing)
            selected = self._observed[blocks] != by_missing
            sides.append((blocks, by_missing, Patterns.group(selected, kinds[blocks])))
        return sides

    def invert(self, terms: list[Kronecker]) -> Inverse:
        if len(terms) == 1 and self._counts.is_complete:
            return MissingSide(terms[0], None)
        if self._small.by_missing if self._small else self._by_missing.any():
            inflation = math.prod([factor.inflation() for factor in terms[0].factors[1:]])
            if stable := self._fallback(terms, inflation):
                return stable
        if self._small:
            return self._small.invert(terms)
        parts: list[tuple[np.ndarray, Inverse]] = []
        for blocks, by_missing, patterns in self._sides:
            own = [term.on_blocks(blocks) for term in terms]
            side = MissingSide(own[0], patterns) if by_missing else ObservedSide(own, patterns)
            parts.append((blocks, side))
        return parts[0][1] if len(parts) == 1 else _BothSides(parts, len(self._observed))


class _BothSides(Inverse):
    def __init__(self, parts: list[tuple[np.ndarray, Inverse]], n_blocks: int) -> None:
        self._parts, self._n_blocks = parts, n_blocks

    def parts(self) -> list[tuple[np.ndarray | slice, Inverse]]:
        return list(self._parts)

    def solve(self, x: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        out = np.empty(x.shape) if out is None else out
        for blocks, part in self._parts:
            own = x.take(blocks, 1)
            out[:, blocks] = part.solve(own)
            x[:, blocks] = own
        return out

    def _merged(self, values: list[np.ndarray]) -> np.ndarray:
        merged = np.empty(self._n_blocks)
        for (blocks, _), own in zip(self._parts, values, strict=True):
            merged[blocks] = own
        return merged

    def logdets(self) -> np.ndarray:
        return self._merged([part.logdets() for _, part in self._parts])

    def gradient(
        self, x: np.ndarray, alpha: np.ndarray, wanted: list[set[int]]
    ) -> list[TermGradient]:
        own = [p.gradient(x.take(b, 1), alpha.take(b, 1), wanted)[0] for b, p in self._parts]
        factors = {}
        for index in wanted[0]:
            pieces = [gradient.factors[index] for gradient in own]
            factors[index] = np.sum(pieces, axis=0) if index else self._merged(pieces)
        return [TermGradient(math.fsum(gradient.log_scale for gradient in own), factors)]
