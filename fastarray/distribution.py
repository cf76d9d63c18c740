"""The array normal distribution with known parameters."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fastarray.arguments import as_floats
from fastarray.compute import threads
from fastarray.data.array import ArrayData
from fastarray.data.grid import Axes, Grid
from fastarray.errors import InputError
from fastarray.factors import DenseFactor, Factor, IdentityFactor, Term
from fastarray.solvers import whole
from fastarray.solvers.conditional import Conditional


class ConditionalCells(NamedTuple):
    """Each cell's conditional mean and standard deviation: its value and 0 where observed."""

    mean: np.ndarray
    std: np.ndarray


def _covariance(values: ArrayLike, axis: int) -> np.ndarray:
    what = f"The covariance of axis {axis}"
    matrix = as_floats(values, what)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise InputError(f"{what} must be a square matrix, not of shape {matrix.shape}.")
    if not (np.isfinite(matrix).all() and matrix.diagonal().min() > 0):
        raise InputError(f"{what} must be finite, and positive definite with a positive diagonal.")
    deviations = np.sqrt(matrix.diagonal())
    correlation = matrix / np.outer(deviations, deviations)
    if (gap := np.abs(correlation - correlation.T).max()) > 1e-6:
        raise InputError(f"{what} is not symmetric: its correlations differ by up to {gap:.3g}.")
    if (least := np.linalg.eigvalsh(correlation)[0]) < len(matrix) * np.finfo(float).eps:
        raise InputError(
            f"{what} is not positive definite: its correlation matrix has the eigenvalue "
            f"{least:.3g}. Add a little to its diagonal."
        )
    return (matrix + matrix.T) / 2


class ArrayNormal:
    """The normal distribution of an array with one covariance for each axis.

    Parameters
    ----------
    mean : array_like
        Broadcastable to (m_1, …, m_d).
    covariances : sequence of d positive definite (m_k, m_k) array_like
        The covariance of ``x.ravel()`` is their Kronecker product, in this order.

    Attributes
    ----------
    mean : (m_1, …, m_d) ndarray
    covariances : tuple of ndarray
    shape : tuple of int

    Examples
    --------
    >>> pair = ArrayNormal(0.0, [[[1.0, 0.6], [0.6, 1.0]]])
    >>> pair.conditional([2.0, np.nan])
    ConditionalCells(mean=array([2. , 1.2]), std=array([0. , 0.8]))
    """

    def __init__(self, mean: ArrayLike, covariances: Sequence[ArrayLike]) -> None:
        if not np.iterable(covariances) or getattr(covariances, "ndim", None) == 2:
            raise InputError("covariances must be a list with a matrix for each axis, as in [S].")
        self.covariances = tuple(_covariance(c, axis) for axis, c in enumerate(covariances))
        self.shape = tuple(map(len, self.covariances))
        values = as_floats(mean, "mean").copy()
        fits = all(a in (1, b) for a, b in zip(values.shape[::-1], self.shape[::-1], strict=False))
        if not self.shape or values.ndim > len(self.shape) or not fits:
            raise InputError(
                f"The mean has shape {values.shape}, but the covariances give {self.shape}. "
                "Give one covariance for each axis."
            )
        if not np.isfinite(values).all():
            raise InputError("The mean must be finite.")
        self.mean = np.broadcast_to(values, self.shape)

    def _terms(self, count: int) -> list[Term]:
        factors: dict[Axes, Factor] = {(0,): IdentityFactor(count)}
        factors.update({(k,): DenseFactor(c) for k, c in enumerate(self.covariances, 1)})
        return [Term(1.0, factors)]

    def _condition(self, x: ArrayLike) -> tuple[tuple[int, ...], ArrayData, Conditional]:
        values = as_floats(x, "x")
        if values.shape[-len(self.shape) :] != self.shape:
            raise InputError(f"x has shape {values.shape}, which must end in {self.shape}.")
        stack = values.reshape(-1, *self.shape)
        data = ArrayData.copy_of(stack, Grid.plain(stack.shape))
        terms = self._terms(len(stack))
        batch = values.shape[: -len(self.shape)]
        return batch, data, Conditional(terms, data.values - self.mean, data.observed, "direct")

    def logpdf(self, x: ArrayLike) -> Any:
        """The log-density of the observed cells; NaN cells are marginalised.

        Parameters
        ----------
        x : (…, m_1, …, m_d) array_like
            One array, or a batch of independent ones.

        Returns
        -------
        float, or an ndarray shaped like the batch
        """
        with threads.limit():
            batch, _, conditional = self._condition(x)
            with_data, logliks = conditional.block_logliks()
        return np.bincount(with_data, logliks, math.prod(batch)).astype(float).reshape(batch)[()]

    def conditional(self, x: ArrayLike) -> ConditionalCells:
        """The distribution of each NaN cell given the observed cells of its array.

        Parameters
        ----------
        x : (…, m_1, …, m_d) array_like

        Returns
        -------
        mean, std : ndarray shaped like `x`
        """
        with threads.limit():
            batch, data, conditional = self._condition(x)
            mean = np.where(data.observed, data.values, self.mean + conditional.mean())
            variance = np.where(data.observed, 0.0, conditional.variance(~data.observed))
        shape = (*batch, *self.shape)
        return ConditionalCells(mean.reshape(shape), np.sqrt(variance).reshape(shape))

    def rvs(self, size: int | Sequence[int] | None = None, random_state: Any = None) -> np.ndarray:
        """Draw arrays.

        Parameters
        ----------
        size : int or sequence of int, optional
            The shape of the batch. By default, one array without a batch axis.
        random_state : int, numpy.random.Generator or RandomState, optional

        Returns
        -------
        (*size, m_1, …, m_d) ndarray
        """
        batch = np.atleast_1d([] if size is None else size)
        if batch.size and (batch.dtype.kind not in "iu" or batch.min() < 0):
            raise InputError(
                f"size must be a whole number or several, none negative, not {size!r}."
            )
        legacy = isinstance(random_state, np.random.RandomState)
        try:
            rng = random_state if legacy else np.random.default_rng(random_state)
        except (TypeError, ValueError):
            raise InputError(
                f"random_state must be a seed of at least 0 or a generator, not {random_state!r}."
            ) from None
        count = math.prod(batch.tolist())
        with threads.limit():
            draws = whole.sample(self._terms(1), (count, 1, *self.shape), rng)
        return draws.reshape(*batch.tolist(), *self.shape) + self.mean
