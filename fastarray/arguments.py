"""Turning what users pass into float arrays, with errors that say what is wrong."""

from typing import Any

import numpy as np

from fastarray.errors import InputError


def _holds_masks(items: Any) -> bool:
    if isinstance(items, list | tuple):
        return any(map(_holds_masks, items))
    return isinstance(items, np.ma.MaskedArray)


def as_floats(values: Any, what: str) -> np.ndarray:
    """`values` as float64, with NaN for masked cells. The result may share memory."""
    if isinstance(values, np.ma.MaskedArray):
        mask = np.ma.getmaskarray(values)
        return np.where(mask, np.nan, as_floats(np.where(mask, 0, values.data), what))
    if isinstance(values, list | tuple) and _holds_masks(values):
        values = [as_floats(item, what) for item in values]
    try:
        if hasattr(values, "iloc"):
            array = values.to_numpy()
            if array.dtype == object:
                array = np.where(values.isna().to_numpy(), np.nan, array)
        else:
            array = np.asarray(values)
        if array.dtype.kind not in "fiubO":
            raise TypeError(f"its type is {array.dtype}")
        return np.asarray(array, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be an array of real numbers: {error}.") from None


def row_labels(values: Any) -> list[Any] | None:
    """The labels of the first axis of a pandas or xarray object."""
    return axis_labels(values, 0)


def axis_labels(values: Any, axis: int) -> list[Any] | None:
    """The labels of one axis of a pandas or xarray object, or None."""
    if hasattr(values, "iloc"):
        return values.axes[axis].tolist() if axis < values.ndim else None
    if hasattr(values, "indexes") and axis < values.ndim and values.dims[axis] in values.indexes:
        return values.indexes[values.dims[axis]].tolist()
    return None


def whole_number(value: Any, what: str, least: int) -> int:
    """Check an integer argument."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"{what} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def non_negative(value: Any, what: str) -> float:
    """Check a real argument."""
    if not isinstance(value, int | float | np.integer | np.floating) or not 0 <= value < np.inf:
        raise InputError(f"{what} must be a finite number of at least 0, not {value!r}.")
    return float(value)


def upper_probability(level: Any) -> float:
    """Check an interval's level, and return the probability below its upper end."""
    if not isinstance(level, float | np.floating) or not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, as in 0.95, not {level!r}.")
    return (1 + float(level)) / 2


def one_of(value: Any, what: str, choices: tuple[str, ...]) -> str:
    """Check an argument that names a choice."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{what} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return value
