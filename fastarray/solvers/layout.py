"""The packed array that solvers see, and the way there and back from the caller's axes."""

import math
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from fastarray.compute import elementwise
from fastarray.data.grid import Axes, sorting_order
from fastarray.factors import (
    DenseFactor,
    DiagonalFactor,
    Factor,
    IdentityFactor,
    Kronecker,
    Tangents,
    Term,
)


@dataclass(frozen=True)
class Slot:
    """One packed axis: the `kept` combinations (flat, ascending) of some of the caller's axes."""

    axes: Axes
    kept: np.ndarray


class _Route(NamedTuple):
    """The shapes that an array passes through. A slot along which it is constant has length 1."""

    split: tuple[int, ...]  # with the axes in the slots' order
    joined: tuple[int, ...]  # with one axis for each slot
    packed: tuple[int, ...]  # with only the kept combinations
    repeated: tuple[int, ...]  # the axes of a stack that broadcast within a slot that varies


class Layout:
    """Axes joined, reordered and stripped of empty levels. The first slot holds the blocks.

    `levels` says which flat levels the factor of each group of axes covers.
    """

    def __init__(
        self, shape: tuple[int, ...], slots: list[Slot], levels: dict[Axes, np.ndarray]
    ) -> None:
        self.outer_shape, self.slots = shape, slots
        self.shape = tuple(len(slot.kept) for slot in slots)
        self._order = [axis for slot in slots for axis in slot.axes]
        self._inward = [0, *(axis + 1 for axis in self._order)]
        self._outward = sorting_order(self._inward)
        self._routes: dict[tuple[int, ...], _Route] = {}
        # For each group: its slot, and its factor's level at each kept combination, or None
        # where the two are the same.
        self._homes: dict[Axes, tuple[int, np.ndarray | None]] = {}
        for axes, covered in levels.items():
            index = next(i for i, slot in enumerate(slots) if axes[0] in slot.axes)
            same = slots[index].axes == axes and len(covered) == self.shape[index]
            places = None if same else np.searchsorted(covered, self.flat_levels(index, axes))
            self._homes[axes] = index, places

    def flat_levels(self, index: int, axes: Axes, among: np.ndarray | None = None) -> np.ndarray:
        """The flat level over `axes` of each kept combination of a slot, or of those `among`."""
        slot, shape = self.slots[index], self.outer_shape
        combinations = slot.kept if among is None else among
        indices = np.unravel_index(combinations, [shape[axis] for axis in slot.axes])
        own = [indices[slot.axes.index(axis)] for axis in axes]
        return np.ravel_multi_index(own, [shape[axis] for axis in axes])

    def slot_of(self, axes: Axes) -> int:
        """The slot that holds a group of axes."""
        return self._homes[axes][0]

    def _route(self, shape: tuple[int, ...]) -> _Route:
        if shape not in self._routes:
            varies = [any(shape[k] > 1 for k in slot.axes) for slot in self.slots]
            lengths = [
                [self.outer_shape[k] if own else 1 for k in slot.axes]
                for slot, own in zip(self.slots, varies, strict=True)
            ]
            split, joined = sum(lengths, []), tuple(map(math.prod, lengths))  # noqa: RUF017
            self._routes[shape] = _Route(
                tuple(split),
                joined,
                tuple(m if size > 1 else 1 for m, size in zip(self.shape, joined, strict=True)),
                tuple(k + 1 for k, m in zip(self._order, split, strict=True) if shape[k] < m),
            )
        return self._routes[shape]

    def pack(self, stack: np.ndarray) -> np.ndarray:
        """Pack (k, …) arrays, perhaps as a view. Slots along which they broadcast stay so."""
        route, moved = self._route(stack.shape[1:]), stack.transpose(self._inward)
        if route.repeated:
            moved = np.broadcast_to(moved, (len(stack), *route.split))
        packed = moved.reshape(len(stack), *route.joined)
        for index, slot in enumerate(self.slots, 1):
            if len(slot.kept) < packed.shape[index]:
                packed = packed.take(slot.kept, index)
        return packed

    def unpack(self, packed: np.ndarray, shape: tuple[int, ...] | None = None) -> np.ndarray:
        """The adjoint of `pack`: zeros in dropped cells, summed down to (k, *shape)."""
        route = self._route(self.outer_shape if shape is None else shape)
        if packed.shape[1:] != route.packed:
            packed = elementwise.sum_to((len(packed), *route.packed), packed)
        for index, (slot, size) in enumerate(zip(self.slots, route.joined, strict=True), 1):
            if packed.shape[index] < size:
                grown = np.zeros((*packed.shape[:index], size, *packed.shape[index + 1 :]))
                grown[(slice(None),) * index + (slot.kept,)] = packed
                packed = grown
        stack = packed.reshape(len(packed), *route.split).transpose(self._outward)
        return stack.sum(axis=route.repeated, keepdims=True) if route.repeated else stack

    def _members(self, term: Term, index: int) -> dict[Axes, Factor]:
        return {axes: f for axes, f in term.factors.items() if self.slot_of(axes) == index}

    def _is_diagonal(self, term: Term, index: int) -> bool:
        return all(isinstance(f, DiagonalFactor) for f in self._members(term, index).values())

    def _entries(self, term: Term, index: int, skip: Axes | None = None) -> np.ndarray:
        """The product of a slot's factors but one: a vector if all are diagonal."""
        diagonal = self._is_diagonal(term, index)
        parts = [np.ones((self.shape[index],) * (1 if diagonal else 2))]
        for axes, factor in self._members(term, index).items():
            places = self._homes[axes][1]
            if axes != skip and places is not None:
                parts.append(
                    factor.diagonal()[places] if diagonal else factor.block(places, places)
                )
        return reduce(np.multiply, parts)

    def _slot_factor(self, term: Term, index: int) -> Factor:
        own = self.slots[index].axes
        if own in term.factors and self._homes[own][1] is None:
            return term.factors[own]
        if all(isinstance(f, IdentityFactor) for f in self._members(term, index).values()):
            return IdentityFactor(self.shape[index])
        entries = self._entries(term, index)
        return DiagonalFactor(entries) if entries.ndim == 1 else DenseFactor(entries)

    def assemble(self, term: Term) -> Kronecker:
        """A term with one factor for each slot."""
        return Kronecker(term.scale, [self._slot_factor(term, i) for i in range(len(self.slots))])

    def pull_back(self, term: Term, axes: Axes, gradient: np.ndarray) -> np.ndarray:
        """The gradient by one of a term's factors, from that by its slot's."""
        index, places = self._homes[axes]
        if places is None:
            return gradient
        weighted = gradient * self._entries(term, index, skip=axes)
        return _sum_by_level(term.factors[axes], places, weighted[None])[0]

    def push_forward(self, term: Term, axes: Axes, changes: np.ndarray) -> np.ndarray:
        """A few changes of a slot's factor, from those of one of the term's."""
        index, places = self._homes[axes]
        if places is None:
            return changes
        return _spread(term.factors[axes], places, changes, self._entries(term, index, skip=axes))

    def slot_tangents(self, term: Term, axes: Axes, tangents: Tangents) -> Tangents:
        """`push_forward` for all the tangents of a factor."""
        index, places = self._homes[axes]
        if places is None:
            return tangents
        factor, others = term.factors[axes], self._entries(term, index, skip=axes)
        return Tangents(
            self._slot_factor(term, index),
            tangents.count,
            lambda which: _spread(factor, places, tangents.take(which), others),
            lambda gradients: tangents.contract(_sum_by_level(factor, places, gradients * others)),
        )


def _spread(
    factor: Factor, places: np.ndarray, changes: np.ndarray, others: np.ndarray
) -> np.ndarray:
    """Changes of a factor on the cells of its slot, times the `others` that share the slot."""
    if others.ndim == 1:
        return changes[:, places] * others
    return factor.tangent_matrices(changes).take(places, 1).take(places, 2) * others


def _sum_by_level(factor: Factor, places: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """The adjoint of `_spread`, for a stack of gradients that holds the other factors."""
    if gradients.ndim == 2:
        return np.array([np.bincount(places, own, factor.size) for own in gradients])
    size, pairs = factor.size, (places[:, None] * factor.size + places).ravel()
    summed = (np.bincount(pairs, own.ravel(), size**2).reshape(size, size) for own in gradients)
    return np.array([factor.project(own, np.arange(size)) for own in summed])
