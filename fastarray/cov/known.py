"""Checking a user's kernel and aligning it with the levels of the data."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import lapack

from fastarray.arguments import as_floats, axis_labels
from fastarray.compute import threads
from fastarray.cov.base import Levels
from fastarray.data.grid import match_labels
from fastarray.errors import InputError, list_some, warn
from fastarray.factors import KnownMatrix
from fastarray.factors.spectral import decompose

# Kinship files are often rounded to three or four decimals, and must pass.
_ASYMMETRY = 1e-3  # of the largest entry
_NEGATIVE_OF_LARGEST = 1e-3  # of the largest eigenvalue
_NEGATIVE_OF_MEAN = 0.05  # of the mean eigenvalue
# Kinships computed pair by pair, from markers with gaps, go further; they pass with a warning.
_NEGATIVE_OF_TRACE = 0.01
_ROUNDING = 1e-11  # of the mean variance: an eigenvalue no more negative than this needs no repair


@dataclass(frozen=True)
class GivenKernel:
    """A square matrix as the user gave it, with its labels if it had any."""

    matrix: np.ndarray
    labels: list[Any] | None

    @classmethod
    def read(cls, kernel: Any) -> "GivenKernel":
        """Copy and check a matrix, a DataFrame or a DataArray."""
        if isinstance(kernel, GivenKernel):
            return kernel
        matrix = as_floats(kernel, "A kernel")
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.size == 0:
            raise InputError(
                f"A kernel must be a square matrix, not of shape {matrix.shape}. "
                "To make one from markers or covariates, use fastarray.kernels."
            )
        labels, columns = axis_labels(kernel, 0), axis_labels(kernel, 1)
        if labels is not None and len(set(labels)) < len(labels):
            repeated = sorted({str(label) for label in labels if labels.count(label) > 1})
            raise InputError(f"The kernel repeats the labels {list_some(repeated)}. Keep one each.")
        numbered = list(range(len(matrix)))
        if labels is not None and columns is not None and columns not in (labels, numbered):
            order = match_labels(labels, columns)
            if (order < 0).any():
                lacking = [labels[i] for i in np.flatnonzero(order < 0)]
                raise InputError(
                    f"The kernel has rows but no columns for {list_some(lacking)}. "
                    "Give its rows and columns the same labels."
                )
            matrix = matrix[:, order]

        def entry(flat: Any) -> str:
            row, column = divmod(int(flat), len(matrix))
            return f"row {(labels or numbered)[row]}, column {(labels or numbered)[column]}"

        if not np.isfinite(matrix).all():
            where = entry(np.argmin(np.isfinite(matrix)))
            raise InputError(f"The kernel is missing or infinite at {where}. Fill it in.")
        asymmetry = np.abs(matrix - matrix.T)
        if asymmetry.max() > _ASYMMETRY * np.abs(matrix).max():
            raise InputError(
                f"The kernel is not symmetric: {entry(asymmetry.argmax())} differs from its mirror "
                f"image by {asymmetry.max():.3g}. Check that rows and columns are in one order."
            )
        return cls(np.ascontiguousarray((matrix + matrix.T) / 2), labels)

    def same_as(self, other: "GivenKernel") -> bool:
        """Whether both hold the same values and labels."""
        return self.labels == other.labels and np.array_equal(self.matrix, other.matrix)


@dataclass(frozen=True)
class AlignedKernel:
    """A semidefinite kernel over the levels of the data, followed by `extra` ones it also knows.

    The model uses `everything`: the `given` matrix, or with a `decay` its Gaussian form.
    """

    given: KnownMatrix
    extra: list[Any]
    decay: float
    seen: np.ndarray

    @cached_property
    def everything(self) -> KnownMatrix:
        """The kernel of all the levels."""
        return (
            KnownMatrix(gaussian_form(self.given.matrix, self.decay, self.seen))
            if self.decay
            else self.given
        )


def gaussian_form(kernel: np.ndarray, decay: float, seen: np.ndarray) -> np.ndarray:
    """``exp(−decay · d² / median d²)`` for a kernel's distances, standardised on `seen` levels.

    It is centred, since its large constant part would only compete with the mean and bias the
    variances. The constant then gets an average variance back, which keeps ML bounded.
    """
    squares = np.maximum(kernel.diagonal()[:, None] + kernel.diagonal() - 2 * kernel, 0.0)
    among = squares[np.ix_(seen, seen)]
    apart = among[among > 1e-12 * among.max()]
    between = squares[~np.eye(len(kernel), dtype=bool)]
    if len(seen) > 2 and np.ptp(between) < 1e-12 * between.max():
        # No level is closer to one than to another. Centring would make that look like a signal.
        return np.eye(len(kernel))
    gaussian = np.expm1(squares * (-decay / (np.median(apart) if apart.size else 1.0)))
    means = gaussian[:, seen].mean(axis=1)
    gaussian -= means[:, None] + means - means[seen].mean()
    return gaussian / (gaussian.diagonal()[seen].mean() or 1.0) + 1 / len(seen)


def semidefinite(matrix: np.ndarray, name: str) -> KnownMatrix:
    """Accept a kernel, setting tiny negative eigenvalues to zero, or refuse it."""
    mean = matrix.trace() / len(matrix)
    shifted = matrix.copy()
    shifted.flat[:: len(matrix) + 1] += _ROUNDING * mean
    with threads.lend_to_lapack(float(len(matrix)) ** 3):
        if lapack.dpotrf(shifted.T, overwrite_a=True, clean=False)[1] == 0:
            return KnownMatrix(matrix)
    values, vectors = decompose(matrix)
    if not values[0] > -min(_NEGATIVE_OF_LARGEST * values[-1], _NEGATIVE_OF_MEAN * mean):
        problem = (
            f"The kernel for {name} is not positive semidefinite: its eigenvalues run from "
            f"{values[0]:.3g} to {values[-1]:.3g}."
        )
        if not -values[values < 0].sum() < _NEGATIVE_OF_TRACE * values.sum():
            raise InputError(f"{problem} Give a covariance or similarity, not distances.")
        warn(f"{problem} The negative ones are a small part of it, and are set to zero.")
    negative = vectors[:, values < 0] * np.sqrt(-values[values < 0])
    return KnownMatrix(matrix + negative @ negative.T, (np.maximum(values, 0.0), vectors))


def align(given: GivenKernel, levels: Levels, decay: float = 0.0) -> AlignedKernel:
    """Put a kernel in the order of the data, once for each distinct kernel of a model."""
    done = levels.kernels.setdefault(levels.axes, [])
    for earlier, aligned in done:
        if aligned.decay == decay and given.same_as(earlier):
            return aligned
    grid, matrix = levels.grid, given.matrix
    extra: list[Any] = []
    if given.labels is not None and all(grid.labels[k] is not None for k in levels.axes):
        matrix, extra = _by_label(matrix, given.labels, levels)
    elif len(matrix) != levels.size:
        raise InputError(
            f"The kernel for {levels.name} is {len(matrix)} × {len(matrix)}, but the data have "
            f"{levels.size} levels there. Give one of that size, or label both to align them."
        )
    done.append(
        (given, AlignedKernel(semidefinite(matrix, levels.name), extra, decay, levels.seen))
    )
    return done[-1][1]


def _by_label(
    matrix: np.ndarray, labels: list[Any], levels: Levels
) -> tuple[np.ndarray, list[Any]]:
    wanted = levels.grid.level_labels(levels.axes)
    found = match_labels(wanted, labels)
    if (found[levels.seen] < 0).all():
        raise InputError(
            f"The kernel and the observed levels of {levels.name} share no label. The data have "
            f"{list_some(wanted, most=3)}; the kernel has {list_some(labels, most=3)}. "
            "Use the same labels in both."
        )
    spare = np.setdiff1d(np.arange(len(labels)), found)
    order = np.concatenate([found, spare])
    unrelated = np.flatnonzero(order < 0)
    aligned = matrix[np.ix_(order, order)]
    aligned[unrelated] = aligned[:, unrelated] = 0.0
    aligned[unrelated, unrelated] = matrix.diagonal().mean()
    if unrelated.size:
        warn(
            f"The kernel for {levels.name} lacks {unrelated.size} of its levels, which are kept "
            f"as unrelated to all others: {levels.grid.describe_levels(levels.axes, unrelated)}."
        )
    extra = [labels[i] for i in spare]
    if extra:
        warn(
            f"The data lack {len(extra)} of the levels in the kernel for {levels.name}, which "
            f"predict() can give: {list_some(extra)}."
        )
    return aligned, extra
