"""The axes of an array: their sizes, and the names and labels that messages use."""

import math
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from fastarray.errors import InputError, list_some

Axes = tuple[int, ...]
AxisKey = int | str
FIRST_BLOCKS = 64  # looked at first, which usually spares a pass over the whole mask


def sorting_order(numbers: Sequence[int]) -> list[int]:
    """`np.argsort`, which is slow for a few numbers."""
    return sorted(range(len(numbers)), key=numbers.__getitem__)


def by_level(table: np.ndarray, axes: Axes) -> np.ndarray:
    """Sum a table over all other axes, or for a mask ask if any is set; flat over `axes`."""
    others = tuple([k for k in range(table.ndim) if k not in axes])
    if table.dtype != bool:
        reduced = np.add.reduce(table, others)
    else:
        if leading := min(axes, default=0):
            # NumPy is fast along leading axes only, so those go first.
            table = np.logical_or.reduce(table, tuple(range(leading)), keepdims=True)
        reduced = np.logical_or.reduce(table, others)
    if len(axes) > 1:
        reduced = reduced.transpose(sorting_order(sorting_order(axes)))
    return reduced.ravel()


def spread_levels(flat: np.ndarray, axes: Axes, shape: tuple[int, ...]) -> np.ndarray:
    """Shape values for the flat levels of `axes` to broadcast against an array of `shape`."""
    if len(axes) > 1:
        flat = flat.reshape([shape[k] for k in axes]).transpose(sorting_order(axes))
    return flat.reshape([m if k in axes else 1 for k, m in enumerate(shape)])


def seen_levels(observed: np.ndarray, axes: Axes) -> np.ndarray:
    """The flat levels of `axes` that have an observation."""
    if 0 not in axes and len(observed) > 8 * FIRST_BLOCKS:
        early = by_level(observed[:FIRST_BLOCKS], axes)
        if early.all():
            return np.arange(len(early))
    return by_level(observed, axes).nonzero()[0]


@dataclass(frozen=True)
class Grid:
    """A shape, with a name and a list of labels for each axis where the data had them.

    `places` has the levels' places on a line, for each axis whose order was settled on reading.
    """

    shape: tuple[int, ...]
    names: tuple[Hashable | None, ...]
    labels: tuple[Sequence[Any] | None, ...]
    places: tuple[Sequence[int] | None, ...] = field(default=(), kw_only=True)

    @classmethod
    def plain(cls, shape: tuple[int, ...]) -> "Grid":
        """The grid of an unlabelled array."""
        return cls(tuple(shape), (None,) * len(shape), (None,) * len(shape))

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.shape)

    def with_levels(self, axis: int, labels: Sequence[Any] | None, size: int) -> Self:
        """The grid with other levels on one axis."""
        shape, every = list(self.shape), list(self.labels)
        shape[axis], every[axis] = size, labels
        places = tuple(None if k == axis else own for k, own in enumerate(self.places))
        return replace(self, shape=tuple(shape), labels=tuple(every), places=places)

    def axis(self, key: Any) -> int:
        """The position of an axis that is given by position or by name."""
        if isinstance(key, int | np.integer) and not isinstance(key, bool):
            if -self.ndim <= key < self.ndim:
                return int(key) % self.ndim
        elif isinstance(key, Hashable) and key is not None and key in self.names:
            return self.names.index(key)
        known = (f"{k}" if n is None else f"{k} ({n!r})" for k, n in enumerate(self.names))
        raise InputError(f"Unknown axis {key!r}. The axes of the data are {', '.join(known)}.")

    def axes(self, keys: Any) -> Axes:
        """The positions of one axis or of several distinct ones."""
        several = isinstance(keys, Iterable) and not isinstance(keys, str)
        axes = tuple(self.axis(key) for key in (keys if several else [keys]))
        if len(set(axes)) < len(axes):
            raise InputError(f"{keys!r} names an axis twice. List each axis once.")
        return axes

    def size(self, axes: Axes) -> int:
        """The number of combinations of levels of `axes`."""
        return math.prod(self.shape[k] for k in axes)

    def key(self, axis: int) -> Hashable:
        """An axis's name, or else its position."""
        return axis if self.names[axis] is None else self.names[axis]

    def describe(self, axes: Axes) -> str:
        """``axis 1`` or ``axes 'env' × 'trait'``."""
        keys = " × ".join(repr(self.key(k)) for k in axes)
        return f"axis {keys}" if len(axes) == 1 else f"axes {keys}"

    def level_labels(self, axes: Axes, levels: np.ndarray | None = None) -> list[Any]:
        """The labels (or else positions) of flat `levels`; tuples where axes are joined."""
        levels = np.arange(self.size(axes)) if levels is None else levels
        indices = np.unravel_index(levels, [self.shape[k] for k in axes])
        columns = [
            [(self.labels[k] or range(self.shape[k]))[i] for i in index.tolist()]
            for k, index in zip(axes, indices, strict=True)
        ]
        return columns[0] if len(axes) == 1 else list(zip(*columns, strict=True))

    def describe_levels(self, axes: Axes, levels: np.ndarray) -> str:
        """The first few of some flat `levels`, for a message."""
        labels = self.level_labels(axes, levels[:10])
        if len(axes) > 1:
            labels = [f"({', '.join(map(str, label))})" for label in labels]
        return list_some(labels, len(levels))

    def ranks(self, axes: Axes) -> np.ndarray:
        """Each level's place: as settled, or by value for numbers or ISO dates, else as stored."""
        if len(axes) == 1 and self.places and self.places[axes[0]] is not None:
            return np.array(self.places[axes[0]], dtype=np.int64)
        labels = self.labels[axes[0]] if len(axes) == 1 else None
        for kind in (float, "datetime64[ns]") if labels is not None else ():
            try:
                values = np.array([str(label).strip() for label in labels or ()], dtype=kind)
            except ValueError:
                continue
            return np.argsort(np.argsort(values, kind="stable"))
        return np.arange(self.size(axes))


def match_labels(wanted: Sequence[Any], available: Sequence[Any]) -> np.ndarray:
    """The position of each wanted label among those available, or −1.

    Labels read from a file are text, so 775 also matches "775".
    """
    by_text = {_text(label): position for position, label in enumerate(available)}
    by_value = {label: position for position, label in enumerate(available)}
    found = [by_value.get(label, by_text.get(_text(label), -1)) for label in wanted]
    return np.array(found, dtype=np.int64)


def _text(label: Any) -> Any:
    return tuple(map(str, label)) if isinstance(label, tuple) else str(label)
