"""From the caller's arrays, frames and labels to positions, and back."""

import os
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastarray.arguments import as_floats, axis_labels
from fastarray.data.array import ArrayData
from fastarray.data.chunks import ChunkedData, is_dask
from fastarray.data.contract import Data
from fastarray.data.grid import Axes, Grid, match_labels
from fastarray.data.rows import Rows
from fastarray.errors import InputError, list_some


@dataclass(frozen=True)
class Form:
    """The kind of object that the data came in, so that results can go back in the same.

    `columns` lists, for a frame, the flat cell of each of its columns.
    """

    kind: str  # "array", "pandas" or "xarray"
    columns: np.ndarray | None = None
    name: Hashable | None = None
    # Coordinates of a DataArray beyond its indexes, as (dims, values).
    coords: dict[Hashable, Any] | None = None
    # For records.
    rows: Rows | None = None

    def like_data(self, values: np.ndarray, grid: Grid) -> Any:
        """An array with every axis of the data."""
        if self.kind == "array":
            return values
        values = values if values.shape == grid.shape else np.broadcast_to(values, grid.shape)
        if self.kind == "xarray":
            array = self.labelled(values, grid.names, grid.labels)
            return array.assign_coords(self.coords or {}).rename(self.name)
        import pandas as pd

        if grid.ndim == 1:
            return pd.Series(values, level_index(grid, (0,)), name=self.name)
        columns = slice(None) if self.columns is None else self.columns
        header = level_index(grid, tuple(range(1, grid.ndim)))[columns]
        return pd.DataFrame(
            values.reshape(len(values), -1)[:, columns], level_index(grid, (0,)), header
        )

    def for_other_levels(self) -> "Form":
        """The form of results whose levels are not those of the data."""
        return replace(self, columns=None, coords=None)

    def labelled(
        self, values: np.ndarray, names: Sequence[Hashable], labels: Sequence[Sequence[Any] | None]
    ) -> Any:
        """An array with any dimensions."""
        if self.kind == "array" or values.ndim == 0:
            return values
        import pandas as pd

        if self.kind == "pandas" and values.ndim <= 2:
            indexes = [
                pd.RangeIndex(m, name=name) if own is None else _index(own, name)
                for m, name, own in zip(values.shape, names, labels, strict=True)
            ]
            return (pd.Series if values.ndim == 1 else pd.DataFrame)(values, *indexes)
        import xarray as xr

        dims = [f"dim_{k}" if name is None else name for k, name in enumerate(names)]
        # xarray would take the names of a MultiIndex for several dimensions.
        dims = [label_text(dim) if isinstance(dim, tuple) else dim for dim in dims]
        coords = {
            dim: pd.Index(own, tupleize_cols=False)
            for dim, own in zip(dims, labels, strict=True)
            if own is not None
        }
        return xr.DataArray(values, coords, dims)

    def square(self, matrix: np.ndarray, grid: Grid, axes: Axes) -> Any:
        """A matrix with the levels of some axes on both sides."""
        if self.kind == "array":
            return matrix
        import pandas as pd

        return pd.DataFrame(matrix, level_index(grid, axes), level_index(grid, axes))


def label_text(label: Any) -> str:
    """A label as text, with colons between the parts of a joined one."""
    return ":".join(map(str, label)) if isinstance(label, tuple) else str(label)


def _index(labels: Sequence[Any], name: Any) -> Any:
    import pandas as pd

    index = pd.Index(labels)
    if index.nlevels == 1:
        return index.rename(name)
    return index.set_names(name) if isinstance(name, tuple) else index


def level_index(grid: Grid, axes: Axes) -> Any:
    """A pandas index of the flat levels of some axes."""
    import pandas as pd

    if len(axes) == 1:
        return _index(grid.level_labels(axes), grid.names[axes[0]])
    each = [grid.level_labels((axis,)) for axis in axes]
    return pd.MultiIndex.from_product(each, names=[grid.names[axis] for axis in axes])


def _read_frame(frame: Any) -> tuple[np.ndarray, Grid, Form]:
    import pandas as pd

    index = frame.index
    row_name = index.name if index.nlevels == 1 else tuple(index.names)
    if frame.ndim == 1:
        grid = Grid((len(frame),), (row_name,), (index.tolist(),))
        return as_floats(frame, "y"), grid, Form("pandas", name=frame.name)
    text = [name for name, kind in frame.dtypes.items() if not pd.api.types.is_numeric_dtype(kind)]
    try:
        values = as_floats(frame, "y")
    except InputError:
        raise InputError(
            f"y has columns that are not numbers: {list_some(text)}. Put labels in the index of a "
            "wide frame, or turn a long one into an array with fastarray.from_long."
        ) from None
    columns = frame.columns
    if columns.has_duplicates:
        repeated = list_some(columns[columns.duplicated()].unique())
        raise InputError(f"y repeats the column {repeated}. Give each column its own label.")
    codes, labels = zip(
        *(
            columns.get_level_values(k).factorize(use_na_sentinel=False)
            for k in range(columns.nlevels)
        ),
        strict=True,
    )
    shape = (len(frame), *map(len, labels))
    grid = Grid(shape, (row_name, *columns.names), (index.tolist(), *(x.tolist() for x in labels)))
    if values.size == 0:
        return values, grid, Form("pandas")
    flat = np.ravel_multi_index(codes, shape[1:])
    cells = np.full((len(frame), grid.size(tuple(range(1, len(shape))))), np.nan)
    cells[:, flat] = values
    return cells.reshape(shape), grid, Form("pandas", flat)


def read_array(y: Any) -> tuple[np.ndarray, Grid, Form]:
    """The values (NaN where missing, perhaps not a copy), the grid and the form of any input."""
    if hasattr(y, "iloc"):
        return _read_frame(y)
    if isinstance(y, str | os.PathLike):
        raise InputError("y must be an array, not a path. Read the file with fastarray.read_table.")
    if hasattr(y, "data_vars"):
        raise InputError("y is a Dataset. Pick one variable, or stack them with y.to_dataarray().")
    if hasattr(y, "dims") and hasattr(y, "coords"):
        grid = Grid(y.shape, tuple(y.dims), tuple(axis_labels(y, k) for k in range(y.ndim)))
        extra = {k: (c.dims, c.to_numpy()) for k, c in y.coords.items() if k not in y.indexes}
        values = y.data if is_dask(y.data) else as_floats(y.to_numpy(), "y")
        return values, grid, Form("xarray", name=y.name, coords=extra)
    values = y if is_dask(y) else as_floats(y, "y")
    return values, Grid.plain(values.shape), Form("array")


def to_data(values: Any, grid: Grid) -> Data:
    """A checked copy of an array, or a Dask array as it is."""
    return ChunkedData(values, grid) if is_dask(values) else ArrayData.copy_of(values, grid)


def read_data(y: Any) -> tuple[Data, Form]:
    """The data of a fit."""
    values, grid, form = read_array(y)
    return to_data(values, grid), form


@dataclass(frozen=True)
class NewData:
    """Further data, put on the levels of a fit, and the way back to their own order."""

    data: Data
    own_grid: Grid
    form: Form
    order: Axes  # the fit's axis for each of their own
    places: list[np.ndarray]  # for each of their own axes, the fit's level of each of theirs

    def restore(self, values: np.ndarray) -> Any:
        """An array on the fit's levels as the caller's kind of object."""
        return self.form.like_data(_taken(values.transpose(self.order), self.places), self.own_grid)


def _taken(values: Any, places: list[np.ndarray]) -> Any:
    """Some levels of each axis, taken one axis at a time, as Dask needs."""
    for axis, own in enumerate(places):
        if not np.array_equal(own, np.arange(values.shape[axis])):
            values = values[(slice(None),) * axis + (own,)]
    return values


def read_new_data(y: Any, fitted: Grid, new_replicates: bool) -> NewData:
    """Align data with a fit by name and label. Axis 0 is theirs if `new_replicates`."""
    values, grid, form = read_array(y)
    wanted = ("n" if new_replicates else str(fitted.shape[0]), *map(str, fitted.shape[1:]))
    mismatch = InputError(f"y has shape {values.shape}, but this fit needs ({', '.join(wanted)}).")
    if grid.ndim != fitted.ndim:
        raise mismatch
    order = tuple(range(grid.ndim))
    if None not in grid.names and set(grid.names) == set(fitted.names):
        order = fitted.axes(grid.names)
    places = []
    for own, axis in enumerate(order):
        labels, known = grid.labels[own], fitted.labels[axis]
        if axis == 0 and new_replicates:
            places.append(np.arange(grid.shape[own]))
        elif labels is None or known is None or labels == known:
            if grid.shape[own] != fitted.shape[axis]:
                raise mismatch
            places.append(np.arange(grid.shape[own]))
        else:
            places.append(match_labels(labels, known))
            if (places[-1] < 0).any() or len(set(labels)) < len(labels):
                strangers = [label for label, at in zip(labels, places[-1], strict=True) if at < 0]
                raise InputError(
                    f"On {fitted.describe((axis,))}, y repeats a level or has some that the fit "
                    f"does not know: {list_some(strangers)}. For new levels, use predict()."
                )
    target = fitted
    if new_replicates:
        first = order.index(0)
        target = fitted.with_levels(0, grid.labels[first], grid.shape[first])
    sources = []
    for own, axis in enumerate(order):
        # Levels that y lacks are read from an extra slice of NaN.
        sources.append(np.full(target.shape[axis], values.shape[own]))
        sources[-1][places[own]] = np.arange(values.shape[own])
    widths = [(0, int(len(own) > m)) for own, m in zip(sources, values.shape, strict=True)]
    if any(after for _, after in widths):
        values = np.pad(values.astype(float), widths, constant_values=np.nan)
    placed = _taken(values, sources).transpose(np.argsort(order).tolist())
    return NewData(to_data(placed, target), grid, form, order, places)
