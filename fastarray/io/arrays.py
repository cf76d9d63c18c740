"""Files that already hold an array: NumPy's .npy and NetCDF."""

from __future__ import annotations

import io
from typing import TYPE_CHECKING, Any

import numpy as np

from fastarray.errors import InputError, list_some
from fastarray.io.extras import import_extra
from fastarray.io.text.cells import clean_label, fold_name
from fastarray.io.text.decoding import NPY, Source
from fastarray.io.text.sheets import as_text

if TYPE_CHECKING:
    import xarray as xr


def read_array(source: Source, axes: list[str] | None, value: str) -> xr.DataArray:
    """An array of floats with labels of text; an axis that has none is numbered from 0."""
    import xarray as xr

    array = _as_stored(source, axes, value)
    if axes is not None:
        array = _name_axes(source, array, axes)
    levels = {axis: _labels(source, axis, array.get_index(axis)) for axis in array.dims}
    return xr.DataArray(array.values.astype(float, copy=False), levels, array.dims, array.name)


def read_coordinates(
    source: Source, axes: list[str] | None, value: str
) -> dict[Any, tuple[Any, xr.Variable]]:
    """For each axis of `read_array`, in the file's order: its labels as text, and as stored."""
    import pandas as pd

    stored = _as_stored(source, axes, value)
    named = stored if axes is None else _name_axes(source, stored, axes)
    by_name = {fold_name(str(axis)): axis for axis in named.dims}
    pairs = zip(stored.dims, named.dims, strict=True)
    return {
        axis: (pd.Index(_labels(source, axis, named.get_index(axis))), named[axis].variable)
        for axis in (by_name.get(fold_name(str(old)), new) for old, new in pairs)
    }


def _as_stored(source: Source, axes: list[str] | None, value: str) -> xr.DataArray:
    import xarray as xr

    if source.kind == NPY:
        return xr.DataArray(load_npy(source), name=value)
    array = _choose_variable(source, _load_netcdf(source), axes, value)
    _check_numbers(source, array.values)
    return array


def load_npy(source: Source) -> np.ndarray:
    """The real numbers in a .npy file. Pickled objects are never loaded."""
    with source.open() as stream:
        try:
            values: np.ndarray = np.load(stream, allow_pickle=False)
        except (ValueError, EOFError) as error:
            raise InputError(f"{source} is not a whole .npy array of numbers: {error}") from None
    _check_numbers(source, values)
    return values


def _check_numbers(source: Source, values: np.ndarray) -> None:
    if values.dtype.kind not in "biuf" or not values.ndim or not values.size:
        raise InputError(
            f"{source} must hold an array of real numbers, not {values.dtype} of shape "
            f"{values.shape}."
        )
    if (infinite := np.isinf(values)).any():
        raise InputError(
            f"{source} has an infinite value at position {np.argwhere(infinite)[0].tolist()}. "
            "Correct it, or use NaN if it is missing."
        )


def _load_netcdf(source: Source) -> xr.Dataset:
    import xarray as xr

    with source.open() as stream:
        content = stream.read()
    engine = "scipy" if content.startswith(b"CDF") else "h5netcdf"
    if engine == "h5netcdf":
        for module in ("h5netcdf", "h5py"):
            import_extra(module, "netcdf", source)
    try:
        return xr.load_dataset(io.BytesIO(content), engine=engine, decode_timedelta=False)
    except (OSError, ValueError, LookupError, TypeError) as error:
        raise InputError(f"Cannot read {source} as NetCDF: {error}") from None


def _choose_variable(
    source: Source, dataset: xr.Dataset, axes: list[str] | None, value: str
) -> xr.DataArray:
    """The variable named, the only one, or all of one shape as a last axis of traits."""
    for name, variable in dataset.data_vars.items():
        if fold_name(str(name)) == fold_name(value):
            return variable
    numeric = {
        name: variable
        for name, variable in dataset.data_vars.items()
        if variable.ndim and variable.dtype.kind in "biuf"
    }
    if value == "value" and len({frozenset(found.dims) for found in numeric.values()}) == 1:
        first = next(iter(numeric.values()))
        has_traits = len(numeric) > 1 if axes is None else len(axes) == first.ndim + 1
        if has_traits and "trait" not in first.dims:
            return dataset[list(numeric)].to_dataarray("trait", value).transpose(..., "trait")
        if len(numeric) == 1:
            return first.rename(value) if str(first.name).startswith("__") else first
    raise InputError(
        f"{source} has no variable {value!r}. Name one with value= (--value): it has "
        f"{list_some(map(repr, dataset.data_vars)) or 'none'}."
    )


def _name_axes(source: Source, array: xr.DataArray, axes: list[str]) -> xr.DataArray:
    """Put the array's own axes in the order given, or else name them by position."""
    own = {fold_name(str(axis)): axis for axis in array.dims}
    matched = [own.get(fold_name(str(axis))) for axis in axes]
    if len(axes) == array.ndim and set(matched) == set(array.dims):
        array = array.transpose(*matched)
    elif len(axes) != array.ndim or any(
        found not in (None, axis) for found, axis in zip(matched, array.dims, strict=True)
    ):
        sizes = ", ".join(f"{axis} ({size:,})" for axis, size in array.sizes.items())
        raise InputError(
            f"The axes given ({list_some(axes)}) do not match the {array.ndim} of {source}: "
            f"{sizes}. Give its own names in any order, or new ones in its order."
        )
    names = {old: new for old, new in zip(array.dims, axes, strict=True) if old != new}
    return array.reset_coords(drop=True).rename(names)


def _labels(source: Source, axis: object, index: Any) -> np.ndarray:
    import pandas as pd

    # Iterating over an index would widen float32, and 0.1 would gain digits.
    levels = index.to_numpy() if index.dtype.kind == "f" else index
    labels = pd.Index([clean_label(as_text(level)) for level in levels])
    if not labels.is_unique:
        repeated = list_some(map(repr, labels[labels.duplicated()].unique()))
        raise InputError(f"{source}: axis {axis!r} repeats {repeated}. Give each level one label.")
    return labels.to_numpy(dtype=object)
