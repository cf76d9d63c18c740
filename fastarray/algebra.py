"""Array algebra: mode products, and the ways to flatten an array."""

import math
from collections.abc import Sequence, Sized
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastarray import compute
from fastarray.arguments import as_floats
from fastarray.compute import threads
from fastarray.data.grid import Grid
from fastarray.errors import InputError


def mode_product(
    x: ArrayLike, a: ArrayLike, axis: int, out: np.ndarray | None = None
) -> np.ndarray:
    """Multiply every fibre of an array along one axis by a matrix.

    Parameters
    ----------
    x : (…, m, …) array_like
    a : (r, m) array_like
    axis : int
    out : (…, r, …) float64 ndarray, optional
        Where to put the result. With a square `a` it may be `x` itself, and a contiguous `x`
        then needs only a small scratch space for each thread.

    Returns
    -------
    (…, r, …) ndarray of float64

    Examples
    --------
    >>> mode_product([[1, 2], [3, 4]], [[1, 1]], axis=0)
    array([[4., 6.]])
    """
    x, a = as_floats(x, "x"), as_floats(a, "a")
    axis = Grid.plain(x.shape).axis(axis)
    if a.ndim != 2 or a.shape[1] != x.shape[axis]:
        raise InputError(
            f"The matrix for axis {axis} has shape {a.shape}, but needs {x.shape[axis]} columns: "
            "one for each level."
        )
    shape = (*x.shape[:axis], len(a), *x.shape[axis + 1 :])
    if out is not None and not (
        isinstance(out, np.ndarray)
        and (out.shape, out.dtype, out.flags.writeable) == (shape, float, True)
    ):
        raise InputError(f"out must be a writable float64 array of shape {shape}.")
    # Work in the order in which x lies in memory, so that a transposed array needs no copy.
    order = (
        tuple(range(x.ndim))
        if x.flags.c_contiguous
        else np.argsort(np.negative(x.strides), kind="stable")
    )
    source, axis = x.transpose(order), list(order).index(axis)
    with threads.limit():
        if out is None:
            return compute.mode_product(source, a, axis).transpose(np.argsort(order))
        target = out.transpose(order)
        in_place = source.__array_interface__ == target.__array_interface__
        apart = in_place or not np.may_share_memory(x, out)
        if target.flags.c_contiguous and target.flags.aligned and apart:
            compute.mode_product(
                source, a.copy() if np.may_share_memory(a, out) else a, axis, target
            )
        else:
            target[...] = compute.mode_product(source, a, axis)
    return out


def tucker_product(x: ArrayLike, matrices: Sequence[ArrayLike | None]) -> np.ndarray:
    """Multiply an array by one matrix along each axis.

    Parameters
    ----------
    x : (m_1, …, m_d) array_like
    matrices : sequence of d array_like of shape (r_k, m_k), or None to leave an axis alone

    Returns
    -------
    (r_1, …, r_d) ndarray
        Its ``ravel()`` is ``(A_1 ⊗ … ⊗ A_d) x.ravel()``.
    """
    result = given = as_floats(x, "x")
    if not isinstance(matrices, Sized):
        raise InputError("matrices must be a list, with a matrix or None for each axis.")
    if len(matrices) != given.ndim:
        raise InputError(
            f"x has {given.ndim} axes, but there are {len(matrices)} matrices. "
            "Give one for each axis, or None to leave an axis alone."
        )
    for axis, matrix in enumerate(matrices):
        if matrix is not None:
            ours = result is not given and np.shape(matrix)[:1] == result.shape[axis : axis + 1]
            result = mode_product(result, matrix, axis, result if ours else None)
    return given.copy() if result is given else result


def unfold(x: ArrayLike, axis: int) -> np.ndarray:
    """Lay the fibres along one axis side by side, as in the paper.

    Parameters
    ----------
    x : (m_1, …, m_d) array_like
    axis : int

    Returns
    -------
    (m_axis, product of the other lengths) ndarray
        The earliest of the other axes varies fastest.

    Examples
    --------
    >>> unfold(np.arange(8).reshape(2, 2, 2), 1)
    array([[0, 4, 1, 5],
           [2, 6, 3, 7]])
    """
    x = np.asarray(x)
    moved = np.moveaxis(x, Grid.plain(x.shape).axis(axis), 0)
    return moved.reshape(len(moved), math.prod(moved.shape[1:]), order="F")


def fold(matrix: ArrayLike, axis: int, shape: Sequence[int]) -> np.ndarray:
    """Undo `unfold`.

    Parameters
    ----------
    matrix : (shape[axis], product of the other lengths) array_like
    axis : int
    shape : sequence of int

    Returns
    -------
    ndarray of that shape
    """
    if np.ndim(shape) != 1:
        raise InputError(f"shape must have a length for each axis, not be {shape!r}.")
    matrix, others = np.asarray(matrix), list(shape)
    axis = Grid.plain(tuple(shape)).axis(axis)
    expected = (others.pop(axis), math.prod(others))
    if matrix.shape != expected:
        raise InputError(
            f"An array of shape {tuple(shape)} unfolds along axis {axis} to {expected}, "
            f"but the matrix is {matrix.shape}."
        )
    return np.moveaxis(matrix.reshape(len(matrix), *others, order="F"), 0, axis)


def rvec(x: Any) -> np.ndarray:
    """The paper's vector of an array, in which the first axis varies fastest (Fortran order).

    Parameters
    ----------
    x : (m_1, …, m_d) array_like

    Returns
    -------
    (m_1 ⋯ m_d,) ndarray
        Its covariance is ``Σ_d ⊗ … ⊗ Σ_1`` where that of ``x.ravel()`` is ``Σ_1 ⊗ … ⊗ Σ_d``.

    Examples
    --------
    >>> rvec([[1, 2], [3, 4]])
    array([1, 3, 2, 4])
    """
    return np.asarray(x).flatten(order="F")
