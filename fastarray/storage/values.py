"""Models, labels and arrays as JSON: a value is plain, or an object with one tag."""

import datetime
import inspect
import math
from collections.abc import Callable, Collection, Mapping
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from fastarray import cov, mean
from fastarray.cov import common_scale, grouped, kernel, pooled, traits
from fastarray.cov.known import GivenKernel
from fastarray.cov.term import Term, barrier_of, is_kronecker, with_barrier
from fastarray.data.covariates import GivenDesign
from fastarray.errors import InputError
from fastarray.factors import Features, KnownMatrix, Relationships
from fastarray.formula import Product
from fastarray.mean.base import Mean
from fastarray.mean.formula import Formula, Predictor

# Public classes by name, with the arguments of their constructors; and those of `cov.trial`.
_MODELS: dict[str, Any] = {
    name: getattr(module, name)
    for module in (cov, mean)
    for name in module.__all__
    if name[0].isupper() and name != "Term"
} | {
    "CentredKernel": kernel.CentredKernel,
    "CommonScale": common_scale.CommonScale,
    "Grouped": grouped.Grouped,
    "MainEffect": pooled.MainEffect,
    "PooledFactors": pooled.PooledFactors,
    "PooledKernel": kernel.PooledKernel,
    "PooledVariances": pooled.PooledVariances,
    "TraitMatrix": traits.TraitMatrix,
}
_KERNELS: dict[str, Any] = {"kernel": KnownMatrix, "features": Features, "pedigree": Relationships}
_DATES: dict[str, Any] = {
    "datetime": datetime.datetime,
    "date": datetime.date,
    "time": datetime.time,
}


class UnknownName(Exception):
    """A model, an argument or a tag that a later release added."""


class Encoder:
    """Collects each distinct array as it goes."""

    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []

    def _array(self, array: np.ndarray) -> dict[str, Any]:
        if array.dtype.kind in "OT":
            return {"objects": [list(array.shape), self.encode(array.ravel().tolist())]}
        for index, other in enumerate(self.arrays):
            if other is array or (other.dtype == array.dtype and np.array_equal(other, array)):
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
        if isinstance(value, Mean) and len(value.summands()) > 1:
            return {"sum": self.encode(value.summands())}
        if isinstance(value, GivenKernel):
            tag = next(tag for tag, kind in _KERNELS.items() if type(value.known) is kind)
            return {tag: self.encode([*value.known.arguments, value.labels])}
        if isinstance(value, Term):
            options = [value.name, value.signal, barrier_of(value)]
            options += [] if is_kronecker(value) else [value.scale, value.by, value.times]
            if options[:3] != [None, None, 0.0] or len(options) > 3:
                return {"term": self.encode([dict(value), *options])}
        if isinstance(value, Formula):
            return {
                "formula": self.encode([value.text, value.names, value.predictors, value.effects])
            }
        if type(value).__module__.startswith("scipy.sparse"):
            entries = value.tocoo()
            return {"sparse": self.encode([entries.data, entries.row, entries.col, value.shape])}
        if isinstance(value, GivenDesign):
            return {"design": self.encode([value.values, value.labels])}
        if type(value).__module__.startswith(("pandas", "xarray")):
            return self._pandas(value)
        for tag, kind in _DATES.items():
            if isinstance(value, kind):
                return {tag: value.isoformat()}
        if isinstance(value, datetime.timedelta):
            return {"duration": [value.days, value.seconds, value.microseconds]}
        if isinstance(value, range):
            return {"range": [value.start, value.stop, value.step]}
        if isinstance(value, Mapping):
            return {"dict": [[self.encode(key), self.encode(item)] for key, item in value.items()]}
        if isinstance(value, Collection):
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
            zone = getattr(value.tz, "key", None) or getattr(value.tz, "zone", None)
            return {"timestamp": [value.isoformat(), zone, value.unit]}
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
        if tag in _DATES:
            return _DATES[tag].fromisoformat(content)
        if tag in _KERNELS:
            return GivenKernel(_KERNELS[tag](*content[:-1]), content[-1], tag == "pedigree")
        plain: dict[str, Callable[[Any], Any]] = {
            "array": self._read_array,
            "bytes": bytes.fromhex,
            "design": lambda parts: GivenDesign(values=parts[0], labels=parts[1]),
            "dict": dict,
            "duration": lambda parts: datetime.timedelta(*parts),
            "float": float,
            "model": lambda parts: _model(*parts),
            "objects": lambda parts: np.fromiter(parts[1], object).reshape(parts[0]),
            "range": lambda parts: range(*parts),
            "scalar": lambda array: array[()],
            "sum": lambda parts: reduce(add, parts),
            "formula": lambda parts: _formula(*parts),
            "sparse": lambda parts: _sparse(*parts),
            "term": lambda parts: _term(*parts),
            "tuple": tuple,
        }
        return plain[tag](content) if tag in plain else _from_pandas(tag, content)


def _term(structures: Any, name: Any, signal: Any, barrier: float, *others: Any) -> Term:
    options = dict(zip(("scale", "by", "times"), others, strict=False))
    return with_barrier(Term(structures, name=name, signal=signal, **options), barrier)


def _formula(
    text: str, names: list[str], predictors: list[Any], effects: dict[str, Any]
) -> Formula:
    """From its numbers. The text is only for showing."""
    products = {name: [Product(*own) for own in each] for name, each in effects.items()}
    return Formula(text, names, [Predictor(*own) for own in predictors], products)


def _sparse(values: np.ndarray, rows: np.ndarray, columns: np.ndarray, shape: Any) -> Any:
    from scipy import sparse

    return sparse.csr_array((values, (rows, columns)), shape)


def _model(name: str, options: dict[str, Any]) -> Any:
    if name not in _MODELS:
        raise UnknownName(name)
    if unknown := options.keys() - inspect.signature(_MODELS[name]).parameters.keys():
        raise UnknownName(f"{name}({min(unknown)}=…)")
    return _MODELS[name](**options)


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
    if tag not in makers:
        raise UnknownName(f"values of the kind {tag!r}")
    return makers[tag]()
