"""Models, labels and arrays as JSON: a value is plain, or an object with one tag."""

import datetime
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from fastarray import cov, mean
from fastarray.cov.known import GivenKernel
from fastarray.errors import InputError
from fastarray.mean.base import Sum
from fastarray.mean.covariates import GivenDesign

_MODELS: dict[str, Any] = {
    "Sum": Sum,
    **{name: getattr(module, name) for module in (cov, mean) for name in module.__all__ if name[0].isupper()},
}
_RECORDS: dict[str, Any] = {"kernel": GivenKernel, "design": GivenDesign}
_DATES: dict[str, Any] = {"datetime": datetime.datetime, "date": datetime.date, "time": datetime.time}


class Encoder:
    """Collects each distinct array as it goes."""

    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []

    def _array(self, array: np.ndarray) -> dict[str, Any]:
        if array.dtype == object:
            return {"objects": [list(array.shape), self.encode(array.ravel().tolist())]}
        for index, other in enumerate(self.arrays):
            if other.dtype == array.dtype and np.array_equal(other, array):
                return {"array": index}
        self.arrays.append(array)
        return {"array": len(self.arrays) - 1}

    def encode(self, value: Any) -> Any:
        """JSON for a value."""
        if isinstance(value, np.datetime64 | np.timedelta64):
            return {"scalar": self._array(np.asarray(value))}
        value = value.item() if isinstance(value, np.generic) else value
        if isinstance(value, float) and not math.isfinite(value):
            return {"float": repr(value)}
        if value is None or isinstance(value, str | int | float):
            return value
        if isinstance(value, np.ndarray):
            return self._array(value)
        if isinstance(value, bytes):
            return {"bytes": value.hex()}
        if _MODELS.get(type(value).__name__) is type(value):
            return {"model": [type(value).__name__, self.encode(value.options())]}
        for tag, kind in _RECORDS.items():
            if isinstance(value, kind):
                return {tag: self.encode(vars(value))}
        if type(value).__module__.startswith(("pandas", "xarray")):
            return self._pandas(value)
        for tag, kind in _DATES.items():
            if isinstance(value, kind):
                return {tag: value.isoformat()}
        if isinstance(value, Mapping):
            return {"dict": [[self.encode(key), self.encode(item)] for key, item in value.items()]}
        if isinstance(value, Iterable):
            items = [self.encode(item) for item in value]
            return {"tuple": items} if isinstance(value, tuple) else items
        raise InputError(
            f"Cannot save {value!r}, which is a {type(value).__name__}. Use the structures of "
            "fastarray, and text, numbers or dates as labels."
        )

    def _pandas(self, value: Any) -> Any:
        import pandas as pd

        if value is pd.NaT or value is pd.NA:
            return {"missing": str(value)}
        if isinstance(value, pd.Timestamp):
            return {"timestamp": [value.isoformat(), getattr(value.tz, "key", None), value.unit]}
        if isinstance(value, pd.Timedelta):
            return {"timedelta": self.encode(value.to_timedelta64())}
        if isinstance(value, pd.Period):
            return {"period": [value.ordinal, value.freqstr]}
        if isinstance(value, pd.Interval):
            return {"interval": self.encode([value.left, value.right, value.closed])}
        series = value.to_pandas() if hasattr(value, "to_pandas") else value
        if isinstance(series, pd.Series):
            return {"series": self.encode([series.to_numpy(), series.index.tolist()])}
        return self.encode(list(value))


class Decoder:
    """The inverse of `Encoder`. It creates only the classes listed here."""

    def __init__(self, read_array: Callable[[int], np.ndarray]) -> None:
        self._read_array = read_array

    def decode(self, value: Any) -> Any:
        """The value for some JSON."""
        if isinstance(value, list):
            return [self.decode(item) for item in value]
        if not isinstance(value, dict):
            return value
        ((tag, content),) = value.items()
        content = self.decode(content)
        if tag in _RECORDS:
            return _RECORDS[tag](**content)
        if tag in _DATES:
            return _DATES[tag].fromisoformat(content)
        plain: dict[str, Callable[[Any], Any]] = {
            "array": self._read_array,
            "bytes": bytes.fromhex,
            "dict": dict,
            "float": float,
            "model": lambda parts: _MODELS[parts[0]](**parts[1]),
            "objects": lambda parts: np.fromiter(parts[1], object).reshape(parts[0]),
            "scalar": lambda array: array[()],
            "tuple": tuple,
        }
        return plain[tag](content) if tag in plain else _from_pandas(tag, content)


def _from_pandas(tag: str, content: Any) -> Any:
    import pandas as pd

    if tag == "timestamp":
        moment = pd.Timestamp(content[0]).as_unit(content[2])
        return moment.tz_convert(content[1]) if content[1] else moment
    makers: dict[str, Callable[[], Any]] = {
        "interval": lambda: pd.Interval(*content),
        "missing": lambda: pd.NaT if content == "NaT" else pd.NA,
        "period": lambda: pd.Period(ordinal=content[0], freq=content[1]),
        "series": lambda: pd.Series(*content),
        "timedelta": lambda: pd.Timedelta(content),
    }
    return makers[tag]()
