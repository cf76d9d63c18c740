"""The fitted covariance."""

import math
from typing import Any

import numpy as np

from fastarray.compute import machine, threads
from fastarray.cov.model import Component, CovarianceModel
from fastarray.data.labels import Form
from fastarray.errors import InputError
from fastarray.solvers import whole


def check_term(cov: CovarianceModel, term: int | str) -> int:
    """The position of the term that the user asked for, by number or by name."""
    if isinstance(term, str) and term in cov.term_keys:
        return cov.term_keys.index(term)
    if not (isinstance(term, int | np.integer) and -cov.n_terms <= term < cov.n_terms):
        names = ", ".join(repr(key) for key in cov.term_keys if isinstance(key, str))
        raise InputError(
            f"The covariance has {cov.n_terms} term(s), so there is no term {term!r}."
            + (f" The names are {names}." if names else "")
        )
    return term % cov.n_terms


def find_component(cov: CovarianceModel, axis: Any, term: int | str) -> Component:
    """The component of a term that the user names by its axis or axes."""
    axes, components = cov.grid.axes(axis), cov.of_term(check_term(cov, term))
    for component in components:
        if component.axes == axes:
            return component
    keys = [tuple(map(cov.grid.key, c.axes)) for c in components]
    known = ", ".join(repr(key if len(key) > 1 else key[0]) for key in keys)
    raise InputError(
        f"Term {term!r} has no factor for {axis!r} alone. Its factors are for {known}."
    )


def reported_scales(cov: CovarianceModel, theta: np.ndarray) -> np.ndarray:
    """Each term's scale once its factors are normalised for the report."""
    scales = cov.scales(theta)
    for c in cov.components:
        scales[c.term] *= c.structure.reference(theta[c.part])
    return scales


class Covariance:
    """The fitted covariance, ``V = Σ_t scales[t] · ⊗_k factor(k, t)``."""

    def __init__(self, model: CovarianceModel, theta: np.ndarray, form: Form) -> None:
        self._model, self._theta, self._form = model, theta, form

    @property
    def scales(self) -> np.ndarray:
        """(terms,) ndarray: the scale of each term."""
        return reported_scales(self._model, self._theta)

    def factor(self, axis: Any, term: int | str = 0) -> Any:
        """One axis's matrix in one term.

        Parameters
        ----------
        axis : int, str, or a tuple of them for joined axes
        term : int or str

        Returns
        -------
        (m, m) ndarray, or a DataFrame for labelled data
            ``K + λI`` for `Kernel`, K for `Fixed`, and otherwise scaled so that its first
            diagonal element is 1. A level with its own variance but no observation is shown as
            independent, with the mean variance of the others.
        """
        c = find_component(self._model, axis, term)
        size, theta = c.structure.levels.size, self._theta[c.part]
        machine.require_memory(
            24.0 * size**2, f"The matrix of {size:,} levels", "Use parameters() instead."
        )
        matrix = c.structure.whole_factor(theta).dense() / c.structure.reference(theta)
        return self._form.square(matrix, self._model.grid, c.axes)

    def parameters(self, axis: Any, term: int | str = 0) -> dict[str, Any]:
        """The named parameters of one axis's matrix in one term.

        Parameters
        ----------
        axis : int, str, or a tuple of them for joined axes
        term : int or str

        Returns
        -------
        dict
            ``lambda`` for `Kernel`, with ``weights`` for `KernelMix`; ``rho`` for the
            correlation structures (one for each lag in `Toeplitz`), with ``step`` for `AR1` at
            given positions; ``loadings`` (m, rank) and ``specific`` (m,) for `FactorAnalytic`.
        """
        c = find_component(self._model, axis, term)
        return c.structure.parameters(self._theta[c.part])

    def dense(self) -> np.ndarray:
        """V itself, for small arrays.

        Returns
        -------
        (y.size, y.size) ndarray
            The covariance of ``y.ravel()``, in C order.
        """
        shape = self._model.grid.shape
        machine.require_memory(
            32.0 * math.prod(shape) ** 2,
            f"The covariance of {math.prod(shape):,} cells",
            "Use factor() and scales instead.",
        )
        with threads.limit():
            return whole.dense(self._model.terms(self._theta, whole=True), shape)

    def __repr__(self) -> str:
        model = self._model
        terms = (
            " ⊗ ".join(repr(c.structure) for c in model.of_term(t)) for t in range(model.n_terms)
        )
        return " + ".join(terms)
