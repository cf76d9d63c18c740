"""The choice of a layout and a solver, by their estimated time and memory."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fastarray.compute import machine, threads
from fastarray.data.grid import Axes, seen_levels
from fastarray.factors import (
    DiagonalFactor,
    IdentityFactor,
    KnownMatrix,
    Kronecker,
    Term,
    TermGradient,
)
from fastarray.solvers.base import Inverse, Solver
from fastarray.solvers.exact.direct import DirectSolver, PatternCounts
from fastarray.solvers.exact.eigenbasis import EigenbasisSolver
from fastarray.solvers.exact.two_terms import TwoTermSolver
from fastarray.solvers.iterative.solver import IterativeSolver
from fastarray.solvers.iterative.two_terms import TwoTermIteration
from fastarray.solvers.layout import Layout, Slot
from fastarray.solvers.pencil import basis_flops, common_kernel
from fastarray.solvers.shared_kernel import SharedKernel

_WORKING_ARRAYS = 4  # the data, a residual, its solution and a temporary
_SHORT_AXIS = 64  # up to this length, the preconditioner can afford to treat an axis exactly
# An exact fit is preferred if it takes no more than this, whatever the threads, so that they do
# not change the result; or if the iterative one would not be this many times faster.
_QUICK_FLOPS, _WORTH_APPROXIMATING = 4e11, 3.0
# The `solver` of a fit that is one of many, and serves only to impute: it is soon iterative, and
# has few probes.
ROUGH, _QUICK_ROUGH_FLOPS = "rough", 1e9
_MEMORY_ADVICE = "Fit a part of the data, or pass independent replicates as a Dask array."


@dataclass(frozen=True)
class Plan:
    """A layout, the packed mask, a solver for them, and the memory that they need."""

    layout: Layout
    observed: np.ndarray
    solver: Solver
    flops: float  # for one likelihood and gradient
    n_bytes: float
    # Set where the solver sees the sum as G ⊗ K + R ⊗ I.
    shared: SharedKernel | None = None

    def invert(self, terms: list[Kronecker]) -> Inverse:
        """`Solver.invert` for packed terms."""
        return self.solver.invert(self.shared.merge(terms) if self.shared else terms)

    def gradient(
        self,
        terms: list[Kronecker],
        inverse: Inverse,
        x: np.ndarray,
        alpha: np.ndarray,
        wanted: list[set[int]],
    ) -> list[TermGradient]:
        """`Inverse.gradient` by the `terms` that were given to `invert`."""
        if self.shared is None:
            return inverse.gradient(x, alpha, wanted)
        slot = self.shared.column_slot
        pair = [own.factors[slot] for own in inverse.gradient(x, alpha, [{slot}, {slot}])]
        return self.shared.split(terms, np.array(pair), wanted)


def joined_groups(terms: list[Term]) -> list[Axes]:
    """The finest groups of axes such that every factor of every term lies within one."""
    groups: list[Axes] = []
    for axes in (axes for term in terms for axes in term.factors):
        touched = [group for group in groups if set(group) & set(axes)]
        merged = tuple(dict.fromkeys(_flatten([*touched, axes])))
        groups = [group for group in groups if group not in touched] + [merged]
    return sorted(groups, key=min)


def _flatten(groups: list[Axes]) -> Axes:
    return tuple(axis for group in groups for axis in group)


class _Planner:
    def __init__(
        self, terms: list[Term], observed: np.ndarray, seen: dict[Axes, np.ndarray]
    ) -> None:
        self.terms, self.observed, self.seen = terms, observed, seen
        self.groups = joined_groups(terms)
        self._kept = {**seen, (): np.zeros(1, dtype=int)}

    def factors(self, axes: Axes) -> list:
        return [f for term in self.terms for own, f in term.factors.items() if own[0] in axes]

    def groups_of(self, kind: type) -> list[Axes]:
        return [g for g in self.groups if all(isinstance(f, kind) for f in self.factors(g))]

    def kept(self, axes: Axes) -> np.ndarray:
        if axes not in self._kept:
            self._kept[axes] = seen_levels(self.observed, axes)
        return self._kept[axes]

    def arrange(self, slots: list[Axes]) -> tuple[Layout, np.ndarray]:
        layout = Layout(self.observed.shape, [Slot(s, self.kept(s)) for s in slots], self.seen)
        return layout, np.ascontiguousarray(layout.pack(self.observed[None])[0])

    def finish(
        self,
        layout: Layout,
        observed: np.ndarray,
        solver: Solver,
        shared: SharedKernel | None = None,
    ) -> Plan:
        # A slot that joins several groups gets a dense matrix of its own in every term.
        joined = np.array(
            [len(s.kept) for s in layout.slots[1:] if s.axes not in self.groups], dtype=float
        )
        flops = solver.cost.flops + len(self.terms) * joined**2 @ (
            8 * joined + 30 * threads.STREAM_FLOPS
        )
        arrays = 8.0 * (_WORKING_ARRAYS * observed.size + 6 * len(self.terms) * joined @ joined)
        return Plan(layout, observed, solver, flops, solver.cost.n_bytes + arrays, shared)

    def product_flops(self, layout: Layout, merged: bool = False) -> float:
        """The cost, per cell, of multiplying by one term. Joined or `merged` factors are dense."""
        flops = 0.0
        for slot in layout.slots[1:]:
            own = [term.factors.get(slot.axes) for term in self.terms]
            costs = (f.product_flops if f and not merged else 2.0 * len(slot.kept) for f in own)
            flops += threads.STREAM_FLOPS + max(costs)
        return flops

    def arrangements(self) -> Iterator[list[Axes]]:
        """Each dense group apart, then any joining of them that drops wholly missing slices."""
        independent = self.groups_of(DiagonalFactor)
        blocks, dense = _flatten(independent), [g for g in self.groups if g not in independent]
        yield [blocks, *(dense or [()])]
        if len(dense) < 2:
            return
        apart = np.prod([float(len(self.kept(group))) for group in dense])
        if blocks and len(self.kept(_flatten(dense))) < apart:
            yield [blocks, _flatten(dense)]
        for long in dense if len(dense) > 2 else []:
            rest = _flatten([group for group in dense if group != long])
            if len(self.kept(long)) * len(self.kept(rest)) < apart:
                yield [blocks, long, rest]

    def direct_plans(self) -> Iterator[Plan]:
        weighted = [
            g for g in self.groups_of(DiagonalFactor) if g not in self.groups_of(IdentityFactor)
        ]
        for index, slots in enumerate(self.arrangements()):
            layout, observed = self.arrange(slots)
            # In a sum, blocks are proportional only where their diagonal factors agree.
            distinct = weighted and len(self.terms) > 1
            classes = layout.flat_levels(0, _flatten(weighted)) if distinct else None
            counts, flops = PatternCounts(observed, classes), self.product_flops(layout)
            yield self.finish(
                layout, observed, DirectSolver(observed, counts, len(self.terms), flops)
            )
            if index == 0 and self.has_learned_basis:
                flops = self.product_flops(layout, merged=True)
                yield self.finish(layout, observed, TwoTermSolver(observed, counts, flops))

    @cached_property
    def has_learned_basis(self) -> bool:
        """Whether there are two terms, whose joint eigenbasis no kernel gives more cheaply."""
        return len(self.terms) == 2 and not any(self.kernel_slots())

    def shared_kernel(self, group: Axes) -> KnownMatrix | None:
        """The K of which every term's factor on `group` is ``aK + bI``."""
        own = [(axes, f) for t in self.terms for axes, f in t.factors.items() if axes[0] in group]
        is_whole = all(axes == group or isinstance(f, IdentityFactor) for axes, f in own)
        return common_kernel([factor for _, factor in own]) if is_whole else None

    def kernel_slots(self) -> Iterator[tuple[KnownMatrix, Axes, Axes, Axes]]:
        """Each way to see a sum as G ⊗ K + R ⊗ I: K, the replicates, the columns and the lines."""
        replicates = self.groups_of(IdentityFactor)
        for lines in self.groups if len(self.terms) > 1 else []:
            if (kernel := self.shared_kernel(lines)) is not None:
                rest = [group for group in self.groups if group not in [*replicates, lines]]
                yield kernel, _flatten(replicates), _flatten(rest), lines

    def eigenbasis_plans(self) -> Iterator[Plan]:
        for kernel, replicates, columns, lines in self.kernel_slots():
            layout, observed = self.arrange([replicates, columns, lines])
            shared = SharedKernel(kernel, line_slot=2)
            yield self.finish(layout, observed, EigenbasisSolver(observed, shared), shared)
            flops = self.product_flops(layout, merged=True)
            by_observed = DirectSolver(observed, PatternCounts(observed), 2, flops)
            yield self.finish(layout, observed, by_observed, shared)

    def iterative_plans(self, seed: int, evaluations: float, is_rough: bool) -> Iterator[Plan]:
        n_terms = len(self.terms)
        if self.has_learned_basis:
            layout, observed = self.arrange(next(self.arrangements()))
            flops = self.product_flops(layout, merged=True)
            paired = self.finish(
                layout, observed, TwoTermIteration(observed, flops, seed, is_rough)
            )
            yield paired
            # The general solver can only win where the eigenproblems are most of the work.
            if basis_flops(layout.shape) < paired.flops / 2 and machine.fits_in_memory(
                paired.n_bytes
            ):
                return
        for kernel, replicates, columns, lines in self.kernel_slots():
            layout, observed = self.arrange([replicates, lines, columns])
            shared = SharedKernel(kernel, line_slot=1)
            flops = 2 * self.product_flops(layout, merged=True)
            solver = IterativeSolver(observed, 2, shared, flops, seed, evaluations)
            yield self.finish(layout, observed, solver, shared)
        for blocks, *dense in self.arrangements():
            lengths = {slot: len(self.kept(slot)) for slot in dense}
            # The preconditioner treats the last slots exactly, if they are short.
            if min(lengths.values()) <= _SHORT_AXIS:
                dense.sort(key=lambda slot: -lengths[slot])
            layout, observed = self.arrange([blocks, *dense])
            # A general sum has no good preconditioner or optimiser, so takes many more products.
            flops = self.product_flops(layout) * (1 if n_terms == 1 else 5 * n_terms)
            yield self.finish(
                layout,
                observed,
                IterativeSolver(observed, n_terms, None, flops, seed, evaluations, is_rough),
            )


def on_seen_levels(
    terms: list[Term], observed: np.ndarray, covered: dict[Axes, np.ndarray] | None = None
) -> tuple[list[Term], np.ndarray, dict[Axes, np.ndarray]]:
    """The first arguments of `choose_plan`, for terms on the `covered` levels, or on all."""
    seen = {axes: seen_levels(observed, axes) for term in terms for axes in term.factors}
    places = {
        k: own if covered is None else np.searchsorted(covered[k], own) for k, own in seen.items()
    }
    return [term.take(places) for term in terms], observed, seen


def _fastest(plans: list[Plan]) -> Plan | None:
    feasible = [plan for plan in plans if machine.fits_in_memory(plan.n_bytes)]
    return min(feasible, key=lambda plan: plan.flops, default=None)


def choose_plan(
    terms: list[Term],
    observed: np.ndarray,
    seen: dict[Axes, np.ndarray],
    solver: str = "auto",
    seed: int = 0,
    evaluations: float = 1.0,
) -> Plan:
    """The best plan that fits in memory, for terms that cover the `seen` levels.

    "auto" stays exact unless `evaluations` likelihoods would take more than about ten seconds
    of one core, and the iterative solver would be several times faster.
    """
    planner = _Planner(terms, observed, seen)
    # Of equal plans the first is taken, and one with a shared kernel has more optimisers.
    plans = [] if solver == "iterative" else [*planner.eigenbasis_plans(), *planner.direct_plans()]
    best = _fastest(plans)
    quick = _QUICK_FLOPS if solver != ROUGH else _QUICK_ROUGH_FLOPS
    if solver != "direct" and (best is None or evaluations * best.flops > quick):
        approximate = list(planner.iterative_plans(seed, evaluations, solver == ROUGH))
        rival, plans = _fastest(approximate), plans + approximate
        if best is None or (rival is not None and _WORTH_APPROXIMATING * rival.flops < best.flops):
            best = rival
    if best is None:
        raise machine.memory_error(
            min(plan.n_bytes for plan in plans),
            "The direct solver" if solver == "direct" else "This model",
            "Use solver='iterative'." if solver == "direct" else _MEMORY_ADVICE,
        )
    return best
