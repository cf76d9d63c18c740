"""Data as a list of observations, each with a level in every column that the model uses."""

import math
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fastarray.compute import machine
from fastarray.data.array import ArrayData
from fastarray.data.frames import no_such_column, require_labels
from fastarray.data.grid import Axes, Grid, match_labels, spread_levels
from fastarray.data.order import places_of
from fastarray.data.rows import Rows
from fastarray.errors import InputError

RECORD = "record"  # the column that names the row itself
# An array is worth forming if it has no more cells than this, or than so many for each observation.
_SMALL_ARRAY, _CELLS_PER_OBSERVATION = 1_000_000, 50
_COUNTED = 10  # possible codes for each one given, up to which counting is quicker than sorting


def levels_of(column: Any, whole: Any = None) -> tuple[np.ndarray, list[Any]]:
    """Each row's level, and the labels: as they first appear here, or in the `whole` column."""
    import pandas as pd

    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.codes.to_numpy(np.int64), column.cat.categories.tolist()
    codes, labels = pd.factorize(column)
    if whole is not None and len(whole) > len(column):
        places = pd.Index(pd.unique(whole), tupleize_cols=False).get_indexer(labels)
        order = np.argsort(places, kind="stable")
        codes, labels = np.argsort(order)[codes], labels[order]
    return codes.astype(np.int64), labels.tolist()


def distinct(codes: Sequence[np.ndarray], size: int) -> np.ndarray:
    """(size,): a number from 0 for each combination of some columns of codes that occurs."""
    joined = np.zeros(size, dtype=np.int64)
    for own in codes:
        joined = joined * (own.max(initial=0) + 1) + own
        if joined.min(initial=0) >= 0 and joined.max(initial=0) < _COUNTED * size:
            joined = (np.cumsum(np.bincount(joined) > 0) - 1)[joined]
        else:
            joined = np.unique(joined, return_inverse=True)[1]
    return joined


def at_rows(table: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """(n,): a table that broadcasts against the first columns, at the levels in `codes`."""
    index = tuple(own if m > 1 else 0 for own, m in zip(codes, table.shape, strict=False))
    return np.broadcast_to(table[index], codes.shape[1])


@dataclass(frozen=True)
class ColumnGrid(Grid):
    """The axes of the data, and after those the further columns. It is never filled with cells."""

    n_axes: int

    @property
    def cells(self) -> Grid:
        """The grid of the axes."""
        axes = slice(self.n_axes)
        return Grid(self.shape[axes], self.names[axes], self.labels[axes], places=self.places[axes])

    def axis(self, key: Any) -> int:
        is_further = not isinstance(key, int | np.integer) and key in self.names[self.n_axes :]
        return self.names.index(key) if is_further else self.cells.axis(key)

    def axes(self, keys: Any) -> Axes:
        # Positions are those of the model's own terms, which may count the further columns.
        if isinstance(keys, tuple) and all(type(k) is int and 0 <= k < self.ndim for k in keys):
            return keys
        return super().axes(keys)

    def describe(self, axes: Axes) -> str:
        text = super().describe(axes)
        if max(axes, default=0) < self.n_axes:
            return text
        return f"column{'s' * (len(axes) > 1)} {text.partition(' ')[2]}"


@dataclass(frozen=True)
class Observations:
    """Values (n,) with `codes` (columns, n): their levels on a `ColumnGrid`."""

    grid: ColumnGrid
    codes: np.ndarray
    values: np.ndarray

    in_chunks = False

    @classmethod
    def of_array(cls, data: ArrayData) -> "Observations":
        """The observed cells, in C order."""
        grid = data.grid
        columns = ColumnGrid(grid.shape, grid.names, grid.labels, grid.ndim, places=grid.places)
        return cls(columns, np.array(np.nonzero(data.observed)), data.values[data.observed])

    @property
    def n_obs(self) -> int:
        """The number of observations."""
        return len(self.values)

    @property
    def record(self) -> int | None:
        """The column that numbers the rows of a table; an array has none."""
        further = self.grid.names[self.grid.n_axes :]
        return self.grid.n_axes + further.index(RECORD) if RECORD in further else None

    @property
    def cells(self) -> tuple[np.ndarray, ...]:
        """The index of each observation in an array over the axes."""
        return tuple(self.codes[: self.grid.n_axes])

    def flat_levels(self, axes: Axes) -> np.ndarray:
        """(n,): each observation's level of some joined columns."""
        if not axes:
            return np.zeros(self.n_obs, dtype=np.int64)
        return np.ravel_multi_index(
            tuple(self.codes[list(axes)]), [self.grid.shape[k] for k in axes]
        )

    def seen_levels(self, axes: Axes) -> np.ndarray:
        """The flat levels of `axes` that have an observation."""
        return np.unique(self.flat_levels(axes))

    def counts(self, shape: tuple[int, ...]) -> np.ndarray:
        """The number of observations in each entry of a table over the first columns."""
        axes = tuple(k for k, m in enumerate(shape) if m > 1)
        size = self.grid.size(axes)
        machine.require_memory(
            40.0 * size, f"An array of {size:,} cells", "Name fewer columns as axes."
        )
        return np.bincount(self.flat_levels(axes), minlength=size).reshape(shape).astype(float)

    @cached_property
    def repeats_cells(self) -> bool:
        """Whether some cell has several observations."""
        return distinct(self.cells, self.n_obs).max() + 1 < self.n_obs

    @property
    def forms_array(self) -> bool:
        """Whether no cell is repeated, and not nearly all are empty."""
        most = max(_SMALL_ARRAY, _CELLS_PER_OBSERVATION * self.n_obs)
        return not self.repeats_cells and math.prod(self.grid.cells.shape) <= most

    @cached_property
    def in_memory(self) -> ArrayData:
        """The array of the cells' means."""
        cells, counts = self.grid.cells, self.counts(self.grid.cells.shape)
        sums = np.bincount(self.flat_levels(tuple(range(cells.ndim))), self.values, counts.size)
        return ArrayData(sums.reshape(counts.shape) / np.maximum(counts, 1), counts > 0, cells)

    @cached_property
    def attributes(self) -> dict[int, tuple[int, np.ndarray]]:
        """The further columns that describe the levels of an axis, as a subject's arm does.

        Each has that axis, and its own level for each level of it, or −1.
        """
        found, rows = (
            {},
            self.n_obs if self.record is None else len(self.seen_levels((self.record,))),
        )
        for axis in sorted(range(self.grid.n_axes), key=self.grid.shape.__getitem__, reverse=True):
            # Where no level comes in two rows, every column would seem to describe it.
            if len(self.seen_levels((axis,))) < rows:
                for column in range(self.grid.n_axes, self.grid.ndim):
                    table = np.full(self.grid.shape[axis], -1)
                    table[self.codes[axis]] = self.codes[column]
                    if np.array_equal(table[self.codes[axis]], self.codes[column]):
                        found[column] = axis, table
        return found

    def numbers(self, name: Hashable) -> np.ndarray:
        """A column of numbers, as a table that broadcasts against the columns."""
        column = self.grid.axis(name)
        try:
            numbers = np.array(self.grid.level_labels((column,)), dtype=float)
        except (TypeError, ValueError) as error:
            raise InputError(f"{name!r} must name a column of numbers: {error}.") from None
        return spread_levels(numbers, (column,), self.grid.shape)

    def take(self, kept: np.ndarray) -> "Observations":
        """Some of the observations, on the same grid."""
        return Observations(self.grid, self.codes[:, kept], self.values[kept])

    def with_values(self, values: np.ndarray) -> "Observations":
        """The same design with other values."""
        return replace(self, values=values)

    def describe_rows(self, which: np.ndarray) -> str:
        """Some observations by their rows or cells, for a message."""
        axes = tuple(range(self.grid.n_axes)) if self.record is None else (self.record,)
        levels = np.unique(self.flat_levels(axes)[which])
        noun = "cell" if self.record is None else "row"
        return f"{noun}{'s' * (len(levels) > 1)} {self.grid.describe_levels(axes, levels)}"


@dataclass(frozen=True)
class Table:
    """Observations before a model has said which further columns it needs.

    Attributes
    ----------
    frame : DataFrame
        A row for each observation.
    grid, codes
        The axes, and the (axes, n) levels.
    values : (n,)
    names
        Of the columns that the values came from.
    origin
        For records: the index of the user's frame, and each observation's row and value column.
    """

    frame: Any
    grid: Grid
    codes: np.ndarray
    values: np.ndarray
    names: list[Hashable]
    origin: tuple[Any, np.ndarray, np.ndarray] | None = None

    @classmethod
    def of_array(cls, data: ArrayData, name: Hashable, coords: dict[Hashable, Any]) -> "Table":
        """The observed cells, with a column for each named axis and each further coordinate."""
        import pandas as pd

        grid, codes = data.grid, np.array(np.nonzero(data.observed))
        columns = {
            name: pd.Index(grid.level_labels((k,)), tupleize_cols=False).take(codes[k]).array
            for k, name in enumerate(grid.names)
            if name is not None
        }
        for key, (dims, own) in coords.items():
            if dims:
                columns[key] = own[tuple(codes[grid.axis(dim)] for dim in dims)]
        frame = pd.DataFrame(columns, range(codes.shape[1]))
        return cls(frame, grid, codes, data.values[data.observed], [name])

    def with_levels(self, axis: int, labels: list[Any]) -> "Table":
        """With these levels on an axis, and without the observations of any others."""
        codes = self.codes.copy()
        codes[axis] = match_labels(self.grid.level_labels((axis,)), labels)[codes[axis]]
        kept, origin = codes[axis] >= 0, self.origin
        return Table(
            self.frame[kept],
            self.grid.with_levels(axis, labels, len(labels)),
            codes[:, kept],
            self.values[kept],
            self.names,
            origin and (origin[0], origin[1][kept], origin[2][kept]),
        )

    def column(self, name: Hashable) -> Any:
        """A column that the model needs, which must be there and complete."""
        if name in self.names:
            raise InputError(f"Column {name!r} holds the values, so the model cannot use it.")
        if name not in self.frame.columns:
            source = "The array" if self.origin is None else "The data frame"
            raise no_such_column(source, str(name), list(self.frame.columns), "Check the model.")
        require_labels(self.frame[name], f"Column {name!r}, which the model uses,")
        return self.frame[name]

    def by_observation(self, given: Any) -> np.ndarray | None:
        """(n,), if `given` has an entry for each row of some records, or for each of its values."""
        if self.origin is None or hasattr(given, "dims") or np.ndim(given) not in (1, 2):
            return None
        index, rows, traits = self.origin
        if hasattr(given, "iloc") and not given.index.equals(index):
            if given.index.name in self.grid.names and given.index.name != index.name:
                return None
            if index.is_unique and given.index.is_unique and given.index.isin(index).all():
                given = given.reindex(index)
            elif given.index.tolist() != list(range(len(given))):
                # Without a name, labels are those of axis 0, as they are for an array.
                found = match_labels(self.grid.level_labels((0,)), given.index.tolist())
                if given.index.is_unique and (found >= 0).all():
                    return None
        if hasattr(given, "columns") and set(self.names) <= set(given.columns):
            given = given[self.names]
        values = np.asarray(given).reshape(len(given), -1)
        if len(values) != len(index) or values.shape[1] not in (1, len(self.names)):
            return None
        return values[rows, traits if values.shape[1] > 1 else 0]

    @property
    def rows(self) -> Rows:
        """Where the observations of records came from."""
        assert self.origin is not None
        index, rows, traits = self.origin
        return Rows(index, self.names, rows, traits, self.codes)

    def observations(self, names: Iterable[Hashable]) -> Observations:
        """With these further columns; records also get the column ``"record"``."""
        import pandas as pd

        grid, names = self.grid, list(dict.fromkeys(names))
        codes, further = list(self.codes), {}
        places = list(grid.places or [None] * grid.ndim)
        for name in names:
            if name not in grid.names and (name != RECORD or self.origin is None):
                column = self.column(name)
                is_number = column.dtype.kind in "iuf"
                own, labels = levels_of(column.astype("category") if is_number else column)
                codes.append(own)
                further[name] = labels
                places.append(places_of(column, labels, keeps_gaps=True))
        if self.origin is not None:
            index, rows, _ = self.origin
            kept, own = np.unique(rows, return_inverse=True)
            given = self.frame[RECORD] if RECORD in self.frame and RECORD in names else None
            if given is not None and len(pd.unique(given)) < len(kept):
                raise InputError(
                    "In a model, 'record' names the row itself, and the data frame has a column "
                    "of that name. Rename the column."
                )
            if RECORD not in grid.names:
                codes.append(own)
                further[RECORD] = index[kept].tolist()
                places.append(places_of(index, further[RECORD], keeps_gaps=True))
        columns = ColumnGrid(
            (*grid.shape, *map(len, further.values())),
            (*grid.names, *further),
            (*grid.labels, *further.values()),
            grid.ndim,
            places=tuple(places),
        )
        return Observations(columns, np.array(codes), self.values)
