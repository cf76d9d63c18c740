"""The choice of a layout and a solver, by their estimated time and memory."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fastarray.compute import machine, threads
from fastarray.factors import (
    DiagonalFactor,
    IdentityFactor,
    KnownMatrix,
    MarkovFactor,
    RidgeFactor,
    Term,
)
from fastarray.grid import Axes, seen_levels
from fastarray.solvers.base import Solver
from fastarray.solvers.direct import Census, DirectSolver
from fastarray.solvers.eigenbasis import EigenbasisSolver
from fastarray.solvers.layout import Layout, Slot

_WORKING_ARRAYS = 4


@dataclass(frozen=True)
class Plan:
    """A layout, the packed mask, a solver for them, and the memory that they need."""

    layout: Layout
    observed: np.ndarray
    solver: Solver
    n_bytes: float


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

    def finish(self, layout: Layout, observed: np.ndarray, solver: Solver) -> Plan:
        joined = sum(
            len(slot.kept) ** 2 for slot in layout.slots[1:] if slot.axes not in self.groups
        )
        arrays = 8.0 * (_WORKING_ARRAYS * observed.size + 6 * len(self.terms) * joined)
        return Plan(layout, observed, solver, solver.cost.n_bytes + arrays)

    def product_flops(self, layout: Layout) -> float:
        """The cost, per cell, of multiplying by one term."""
        flops = 0.0
        for slot in layout.slots[1:]:
            banded = slot.axes in self.groups_of(MarkovFactor)
            flops += threads.STREAM_FLOPS + (200.0 if banded else 2.0 * len(slot.kept))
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
        for slots in self.arrangements():
            layout, observed = self.arrange(slots)
            # In a sum, blocks are proportional only where their diagonal factors agree.
            distinct = weighted and len(self.terms) > 1
            classes = layout.flat_levels(0, _flatten(weighted)) if distinct else None
            solver = DirectSolver(
                observed, Census(observed, classes), len(self.terms), self.product_flops(layout)
            )
            yield self.finish(layout, observed, solver)

    def shared_kernel(self, group: Axes) -> KnownMatrix | None:
        """The K of which every term's factor on `group` is ``aK + bI``."""
        factors = [f for f in self.factors(group) if not isinstance(f, IdentityFactor)]
        kernels = {id(f.kernel): f.kernel for f in factors if isinstance(f, RidgeFactor)}
        whole = all(
            term.factors.get(group) is f
            for term in self.terms
            for own, f in term.factors.items()
            if own[0] in group and not isinstance(f, IdentityFactor)
        )
        ridges = all(isinstance(f, RidgeFactor) for f in factors)
        return next(iter(kernels.values())) if whole and ridges and len(kernels) == 1 else None

    def eigenbasis_plans(self) -> Iterator[Plan]:
        replicates = self.groups_of(IdentityFactor)
        for lines in self.groups if len(self.terms) > 1 else []:
            if (kernel := self.shared_kernel(lines)) is not None:
                rest = [group for group in self.groups if group not in [*replicates, lines]]
                layout, observed = self.arrange([_flatten(replicates), _flatten(rest), lines])
                yield self.finish(layout, observed, EigenbasisSolver(observed, kernel))


def choose_plan(
    terms: list[Term], observed: np.ndarray, seen: dict[Axes, np.ndarray], solver: str = "auto"
) -> Plan:
    """The fastest plan that fits in memory, for terms that cover the `seen` levels."""
    planner = _Planner(terms, observed, seen)
    plans = [*planner.direct_plans(), *planner.eigenbasis_plans()]
    machine.require_memory(
        min(plan.n_bytes for plan in plans),
        "The direct solver",
        "Fit a part of the data, or declare a long axis independent with cov.Identity().",
    )
    feasible = [plan for plan in plans if machine.fits_in_memory(plan.n_bytes)]
    return min(feasible, key=lambda plan: plan.solver.cost.flops)
