"""Labelled arrays written as .npy and NetCDF."""

from __future__ import annotations

import io
import math
import re
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from fastarray.errors import InputError
from fastarray.io.extras import import_extra
from fastarray.io.text.decoding import FilePath
from fastarray.io.text.writing import writing

if TYPE_CHECKING:
    import xarray as xr

_NETCDF_NAME = re.compile(r"\w[^/\x00-\x1f\x7f]*(?<!\s)")
_MOST_CLASSIC_CELLS = 2**28 - 1  # SciPy writes a variable's bytes as a signed 32-bit number
_DESCRIPTIONS = ("units", "long_name", "standard_name")


def write_npy(values: np.ndarray, path: FilePath) -> None:
    """Write an array in C order. The file appears whole or not at all."""
    values = np.ascontiguousarray(values)
    with writing(path) as file:
        # `np.save` would ask for the position in the file, which a pipe does not have.
        np.lib.format.write_array_header_1_0(file, np.lib.format.header_data_from_array_1_0(values))
        file.write(values.data)


def netcdf_engine(axes: Iterable[Any], shape: Iterable[int], path: FilePath) -> Any:
    """The library that can write such an array: SciPy if it can, since that needs no extra."""
    names = list(map(str, axes))
    for name in names:
        if not _NETCDF_NAME.fullmatch(name):
            raise InputError(f"NetCDF cannot have an axis called {name!r}. Rename it, or use CSV.")
    odd = [name for name in names if not name.isascii()]
    if not odd and math.prod(shape) <= _MOST_CLASSIC_CELLS:
        return "scipy"
    reason = f"with an axis called {odd[0]!r}" if odd else "with so many cells"
    for module in ("h5netcdf", "h5py"):
        import_extra(module, "netcdf", f"{path} {reason}", "Writing")
    return "h5netcdf"


def _coordinate(axis: str, given: xr.Variable) -> xr.Variable:
    """Numbers and dates in types that classic NetCDF has, and anything else as text."""
    import xarray as xr

    values, encoding = given.values, {}
    if values.dtype.kind == "M":
        encoding = {key: given.encoding[key] for key in {"units", "calendar"} & set(given.encoding)}
        encoding = {"units": "seconds since 1970-01-01", "dtype": "float64"} | encoding
    elif values.dtype.kind in "iu" and (largest := np.abs(values.astype(float)).max()) < 2**53:
        values = values.astype(np.int32 if largest < 2**31 else float)
    elif values.dtype.kind != "f":
        values = np.array([str(label) for label in values], dtype=object)
    notes = {key: given.attrs[key] for key in _DESCRIPTIONS if key in given.attrs}
    return xr.Variable(axis, values, notes, encoding | {"_FillValue": None})


def write_netcdf(
    variables: Mapping[str, np.ndarray], coordinates: Mapping[Any, xr.Variable], path: FilePath
) -> None:
    """Write arrays whose axes have these `coordinates`. The file appears whole or not at all."""
    import xarray as xr

    axes = list(map(str, coordinates))
    dataset = xr.Dataset(
        {name: (axes, values) for name, values in variables.items()},
        {str(axis): _coordinate(str(axis), own) for axis, own in coordinates.items()},
    )
    # Both libraries want a file of their own, to seek in and to close.
    if (engine := netcdf_engine(axes, dataset.sizes.values(), path)) == "scipy":
        content = dataset.to_netcdf(engine=engine)
    else:
        dataset.to_netcdf(buffer := io.BytesIO(), engine=engine)
        content = buffer.getbuffer()
    with writing(path) as file:
        file.write(content)
