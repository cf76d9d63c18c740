"""The cells that impute and predict write: a long table, .npy or NetCDF, by the name's ending."""

from argparse import Namespace
from collections.abc import Iterable
from typing import Any

import numpy as np

from fastarray.cli.inputs import is_array_file
from fastarray.cli.output import check_columns
from fastarray.io.array_output import netcdf_engine, write_netcdf, write_npy
from fastarray.io.arrays import read_coordinates
from fastarray.io.text.decoding import Source
from fastarray.io.text.sheets import as_text
from fastarray.io.text.writing import write_long


def is_npy(arguments: Namespace) -> bool:
    """Whether the output is a bare array, with no room for labels or errors."""
    return arguments.output.lower().endswith(".npy")


def _is_netcdf(arguments: Namespace) -> bool:
    return arguments.output.lower().endswith(".nc")


def check_axes(
    arguments: Namespace, axes: Iterable[Any], columns: Iterable[str], shape: Iterable[int] = ()
) -> None:
    """Refuse axes that the output could not hold."""
    if not is_npy(arguments):
        check_columns(axes, columns)
    if _is_netcdf(arguments):
        netcdf_engine(axes, shape, arguments.output)


def _coordinates(arguments: Namespace, like: Any) -> dict[Any, Any]:
    """Each axis's labels. If the input was an array, they have its types and its order of axes."""
    import xarray as xr

    labels = {axis: like.get_index(axis).to_flat_index() for axis in like.dims}
    plain = {axis: xr.Variable("level", own.to_numpy()) for axis, own in labels.items()}
    if arguments.data is None or not is_array_file(arguments.data):
        return plain
    found = {}
    stored = read_coordinates(Source(arguments.data), arguments.axes, arguments.value)
    for axis, (texts, coordinate) in stored.items():
        # A kernel can add levels, and a formula turns text into numbers.
        places = texts.get_indexer([as_text(label) for label in labels[axis]])
        found[axis] = coordinate[places] if places.min() >= 0 else plain[axis]
    return found


def _write_table(name: str, like: Any, columns: dict[str, Any], rows: Any) -> None:
    import pandas as pd

    cells = np.arange(like.size) if rows is None else np.flatnonzero(rows)
    frame = {
        dim: like.get_index(dim).to_flat_index().take(levels)
        for dim, levels in zip(like.dims, np.unravel_index(cells, like.shape), strict=True)
    }
    frame |= {column: np.ravel(values)[cells] for column, values in columns.items()}
    write_long(pd.DataFrame(frame), name)


def write_cells(arguments: Namespace, columns: dict[str, Any], rows: Any = None) -> None:
    """Arrays like the labelled one called value. A table has only the cells that `rows` marks."""
    like = columns["value"]
    check_axes(arguments, like.dims, columns)
    if not (is_npy(arguments) or _is_netcdf(arguments)):
        _write_table(arguments.output, like, columns, rows)
        return
    coordinates = _coordinates(arguments, like)
    order = like.get_axis_num(list(coordinates))
    arrays = {name: np.asarray(own).transpose(order) for name, own in columns.items()}
    if is_npy(arguments):
        write_npy(arrays["value"], arguments.output)
    else:
        write_netcdf(arrays, coordinates, arguments.output)
