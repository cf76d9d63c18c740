"""Kernels: matrices of similarity between the levels of an axis, made from their features."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from fastarray import compute
from fastarray.compute import threads
from fastarray.errors import InputError, list_some, warn
from fastarray.factors import FeatureKernel

__all__ = ["gaussian", "genomic", "linear", "polynomial"]

# The codes of the two homozygotes, narrowest first.
_MARKER_CODINGS = ((0, 1), (0, 2), (-1, 1))
# Below this share of the squared norms, a distance from inner products has lost four digits.
_CANCELLATION = 1e-4
# 64 MB of calls: enough for the matrix product to outweigh adding it to the total.
_CHUNK_CALLS = 8_000_000
# Lines beyond which the copies of a matrix that a fit makes take several gigabytes.
_LARGE_KERNEL = 8000


def linear(x: Any, *, dense: bool = True) -> Any:
    """The linear kernel, ``x x'``.

    Parameters
    ----------
    x : array_like, DataFrame, Series or DataArray of shape (n, p) or (n,)
        Finite features, one row for each level. They are not centred or scaled.
    dense : bool, default True
        If False, return an object that holds the features instead of n × n numbers, and serves
        wherever a kernel does. That pays when there are fewer features than levels.

    Returns
    -------
    ndarray or DataFrame of shape (n, n)
        A DataFrame, labelled on both sides, if `x` has labels.

    Examples
    --------
    >>> linear([1, 2])
    array([[1., 2.],
           [2., 4.]])
    """
    if dense:
        return polynomial(x, degree=1, offset=0.0)
    features = _as_features(x, "x")
    return features.held(np.array(features.values, order="C"))


def polynomial(x: Any, degree: int = 2, offset: float = 1.0) -> Any:
    """The polynomial kernel, ``(x x' + offset) ** degree`` element by element.

    Parameters
    ----------
    x : array_like, DataFrame, Series or DataArray of shape (n, p) or (n,)
        Finite features, one row for each level. They are not centred or scaled.
    degree : int, default 2
        At least 1.
    offset : float, default 1.0
        Not negative.

    Returns
    -------
    ndarray or DataFrame of shape (n, n)
        A DataFrame, labelled on both sides, if `x` has labels.
    """
    if not (_is_finite_number(degree) and degree >= 1 and degree == int(degree)):
        raise InputError(f"degree must be a whole number of at least 1, not {degree!r}.")
    if not (_is_finite_number(offset) and offset >= 0):
        raise InputError(f"offset must be a finite number of at least 0, not {offset!r}.")
    features = _as_features(x, "x")
    with np.errstate(over="ignore", invalid="ignore"):
        return features.finish((features.values @ features.values.T + offset) ** int(degree))


def gaussian(x: Any, bandwidth: float | None = None) -> Any:
    """The Gaussian kernel, ``exp(-|x_i - x_j|² / (2 * bandwidth))``.

    Parameters
    ----------
    x : array_like, DataFrame, Series or DataArray of shape (n, p) or (n,)
        Finite features, one row for each level. They are not scaled.
    bandwidth : float, optional
        Positive, in the units of a squared distance. By default, the median of the non-zero
        squared distances between rows.

    Returns
    -------
    ndarray or DataFrame of shape (n, n)
        A DataFrame, labelled on both sides, if `x` has labels.
    """
    if bandwidth is not None and not (_is_finite_number(bandwidth) and bandwidth > 0):
        raise InputError(f"bandwidth must be a positive, finite number, not {bandwidth!r}.")
    features = _as_features(x, "x")
    with np.errstate(over="ignore", invalid="ignore"):
        distances = _squared_distances(features.values)
        if bandwidth is None:
            non_zero = distances[distances > 0]
            bandwidth = float(np.median(non_zero)) if non_zero.size else 1.0
        return features.finish(np.exp(-distances / (2 * bandwidth)))


def genomic(markers: Any, *, dense: bool = True) -> Any:
    """The genomic relationship matrix by VanRaden's first method, ``Z Z' / (2 Σ p (1 - p))``.

    ``p`` holds the allele frequencies among the lines given, and ``Z`` the dosages less ``2 p``.

    Parameters
    ----------
    markers : array_like, DataFrame or DataArray of shape (n_lines, n_markers)
        Coded 0/1/2 or -1/0/1; fractions are allowed and NaN is a missing call. If every call
        lies between 0 and 1, those are taken as the two homozygotes, so inbred lines give the
        same matrix coded 0/1 or 0/2. Any other range is refused, as it usually hides a code
        for missing calls.
    dense : bool, default True
        If False, return an object that holds ``Z`` instead of n × n numbers, and serves wherever
        a kernel does. That pays when there are fewer markers than lines.

    Returns
    -------
    ndarray or DataFrame of shape (n_lines, n_lines)
        A DataFrame, labelled on both sides, if `markers` has labels.

    Warns
    -----
    DataWarning
        Once, if constant markers were dropped or missing calls filled with the marker's mean.
    """
    if isinstance(markers, str | os.PathLike):
        raise InputError("markers must be an array. For a file, use fastarray.read_genomic_kernel.")
    features = _as_features(markers, "markers", allow_missing=True)
    n_lines, n_markers = features.values.shape
    names = range(n_markers) if features.columns is None else features.columns.tolist()
    width = chunk_width(n_lines)
    parts = (slice(start, start + width) for start in range(0, n_markers, width))
    chunks = ((names[at], features.values[:, at]) for at in parts)
    return genomic_from_chunks(features.rows, chunks, bool(dense))


def chunk_width(n_lines: int) -> int:
    """How many markers to give `genomic_from_chunks` at a time."""
    return max(_CHUNK_CALLS // n_lines, 1)


def genomic_from_chunks(
    lines: Any, chunks: Iterable[tuple[Sequence[Any], np.ndarray]], dense: bool | None = True
) -> Any:
    """`genomic` for chunks of marker names and calls (n_lines, n_names), labelled by `lines`.

    If `dense` is None, the kernel is held as its markers where a matrix would be large, and larger.
    """
    # The coding is known only at the end, but it changes just the divisor.
    products: Any = None
    held: list[np.ndarray] = []
    missing_by_line: Any = 0
    means, n_markers, lowest, highest, example = [], 0, np.inf, -np.inf, ""
    for names, calls in chunks:
        features = _Features(calls, lines, names)
        lows, highs = np.fmin.reduce(calls), np.fmax.reduce(calls)
        lowest = np.fmin.reduce(lows, initial=lowest)
        highest = np.fmax.reduce(highs, initial=highest)
        if not example and (lowest < 0 or highest > 2):
            example = features.first_cell((calls < 0) | (calls > 2))
        low, high = _marker_coding(lowest, highest, example)

        centred = calls.compress(highs > lows, axis=1)
        missing = np.isnan(centred)
        np.copyto(centred, 0.0, where=missing)
        means.append(centred.sum(axis=0) / (len(calls) - np.count_nonzero(missing, axis=0)))
        centred -= means[-1]
        np.copyto(centred, 0.0, where=missing)
        missing_by_line += np.count_nonzero(missing, axis=1)
        n_markers += len(names)
        held.append(centred)
        if dense is None and (len(calls) <= _LARGE_KERNEL or sum(map(len, means)) >= len(calls)):
            dense = True
        while dense and held:
            with threads.limit():
                own = compute.gram(held.pop())
            products = own if products is None else np.add(products, own, out=products)

    mean = np.concatenate(means)
    if not mean.size:
        raise InputError("No marker varies between lines, so they say nothing about relationship.")
    _report_adjustments(features.row_names(), n_markers, mean.size, missing_by_line)
    scale = 2 / ((mean - low) @ (high - mean))
    if dense:
        return features.finish(np.multiply(products, scale, out=products))
    values = np.hstack(held)
    return features.held(np.multiply(values, np.sqrt(scale), out=values))


@dataclass(frozen=True)
class _Features:
    """A float matrix that may share the caller's memory, and its labels if it had any."""

    values: np.ndarray
    rows: Any = None
    columns: Any = None

    def row_names(self) -> Sequence[object]:
        return range(len(self.values)) if self.rows is None else self.rows.tolist()

    def first_cell(self, where: np.ndarray) -> str:
        row, column = (int(i) for i in np.unravel_index(where.argmax(), where.shape))
        name = column if self.columns is None else list(self.columns)[column]
        return f"{self.values[row, column]:g} in row {self.row_names()[row]!r}, column {name!r}"

    def held(self, features: np.ndarray) -> FeatureKernel:
        with np.errstate(over="ignore"):
            if not np.isfinite(np.vdot(features, features)):
                raise InputError("The kernel overflows. Scale the features down first.")
        return FeatureKernel(features, self.rows)

    def finish(self, kernel: np.ndarray) -> Any:
        if not np.isfinite(kernel).all():
            raise InputError("The kernel overflows. Scale the features down first.")
        if self.rows is None:
            return kernel
        import pandas as pd

        return pd.DataFrame(kernel, index=self.rows, columns=self.rows, copy=False)


def _as_features(x: Any, name: str, allow_missing: bool = False) -> _Features:
    # An object can only be of a library's type if that library is already imported.
    pandas, xarray = sys.modules.get("pandas"), sys.modules.get("xarray")
    if xarray and isinstance(x, xarray.DataArray) and x.ndim in (1, 2):
        x, pandas = x.to_pandas(), sys.modules["pandas"]
    if pandas and isinstance(x, pandas.Series | pandas.DataFrame):
        features = _from_frame(pandas.DataFrame(x), name)
    else:
        features = _Features(_from_array(x, name))

    if features.values.size == 0:
        raise InputError(f"{name} is empty: its shape is {features.values.shape}.")
    unusable = np.isinf(features.values) if allow_missing else ~np.isfinite(features.values)
    if unusable.any():
        raise InputError(
            f"{name} has {features.first_cell(unusable)} ({unusable.sum():,} such in all). "
            "Replace such values, or drop their columns."
        )
    return features


def _from_frame(frame: Any, name: str) -> _Features:
    others = [repr(column) for column, dtype in frame.dtypes.items() if dtype.kind not in "biuf"]
    if others and len(frame):
        raise InputError(
            f"{name} has columns that are not numeric: {list_some(others)}. "
            "Convert them to numbers, and put the labels of the rows in the index."
        )
    return _Features(frame.to_numpy(dtype=float, na_value=np.nan), frame.index, frame.columns)


def _from_array(x: Any, name: str) -> np.ndarray:
    try:
        array = np.asanyarray(x)
        if array.dtype.kind not in "biufO":
            raise TypeError(f"its type is {array.dtype}")
        values = np.asarray(np.ma.filled(array.astype(float, copy=False), np.nan))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a rectangular array of real numbers: {error}") from None
    if values.ndim not in (1, 2):
        raise InputError(f"{name} must have shape (n, p) or (n,), not {values.shape}.")
    return values[:, None] if values.ndim == 1 else values


def _is_finite_number(value: object) -> bool:
    return isinstance(value, Real) and bool(np.isfinite(float(value)))


def _squared_distances(x: np.ndarray) -> np.ndarray:
    """Use one matrix product, then redo by subtraction the pairs for which it is inexact."""
    centred = x - x.mean(axis=0)
    products = centred @ centred.T
    norms = np.add.outer(products.diagonal(), products.diagonal())
    distances = norms - 2 * products
    inexact = np.triu(distances <= _CANCELLATION * norms, k=1)
    for row in np.flatnonzero(inexact.any(axis=1)):
        near = inexact[row]
        distances[row, near] = distances[near, row] = ((x[near] - x[row]) ** 2).sum(axis=1)
    return distances


def _marker_coding(lowest: float, highest: float, example: str) -> tuple[int, int]:
    for low, high in _MARKER_CODINGS:
        if low <= lowest and highest <= high:
            return low, high
    raise InputError(
        f"Markers must be coded 0/1/2, -1/0/1 or 0/1, but they run from {lowest:g} to "
        f"{highest:g}, with {example}. Write missing calls as NA (NaN), and rescale other "
        "dosages to run from 0 to 2."
    )


def _report_adjustments(
    lines: Sequence[object], n_markers: int, n_kept: int, missing_by_line: np.ndarray
) -> None:
    changes = []
    if n_kept < n_markers:
        changes.append(f"dropped {n_markers - n_kept:,} of {n_markers:,} as constant")
    if n_missing := missing_by_line.sum():
        n_calls = n_kept * len(lines)
        changes.append(
            f"filled {n_missing:,} of {n_calls:,} calls ({n_missing / n_calls:.1%}), "
            "which were missing, with the marker's mean"
        )
    if uncalled := [lines[row] for row in np.flatnonzero(missing_by_line == n_kept).tolist()]:
        changes.append(f"these lines have no calls at all: {list_some(uncalled)}")
    if changes:
        warn(f"Markers: {'; '.join(changes)}.")
