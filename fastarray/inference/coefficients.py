"""The fitted mean in the user's terms, on the grid of the data or on another."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from fastarray.arguments import as_floats
from fastarray.data.grid import Grid
from fastarray.errors import InputError
from fastarray.estimation.estimate import Estimate
from fastarray.mean.base import LinearTerm, Mean
from fastarray.mean.parafac import ParafacTerm


def fitted_mean(estimate: Estimate) -> np.ndarray:
    """The mean, NaN where the data do not determine it."""
    mean = estimate.mean.value(estimate.point.beta)
    mean = np.where(estimate.identification.undetermined(), np.nan, mean)
    return np.where(np.isnan(estimate.constants), mean, estimate.constants)


def lacks_data(estimate: Estimate, index: int) -> np.ndarray:
    """Mark the coefficients of a linear term that no observed cell touches."""
    term, part = estimate.mean.terms[index], estimate.mean.parts[index]
    assert isinstance(term, LinearTerm)
    empty = np.zeros(estimate.mean.size)
    empty[estimate.mean.is_linear] = estimate.mean.identification.empty
    reach, scale = (np.abs(term.in_user_units(a[None, part])[0]) for a in (empty, empty + 1e-3))
    return reach > 1e-8 * scale


def coefficients(estimate: Estimate, index: int) -> np.ndarray | list[np.ndarray]:
    """One term's coefficients as they are reported."""
    term, own = estimate.mean.terms[index], estimate.point.beta[estimate.mean.parts[index]]
    if isinstance(term, ParafacTerm):
        return term.standardised(own)
    assert isinstance(term, LinearTerm)
    return np.where(lacks_data(estimate, index), np.nan, term.in_user_units(own[None])[0])


def dimensions(term: LinearTerm) -> tuple[list[Hashable], list[Any]]:
    """The name and the labels of each dimension of a term's coefficients."""
    names = [term.grid.names[x] if isinstance(x, int) else x for x in term.labels]
    labels = [
        term.grid.labels[x] if isinstance(x, int) else term.covariates[x].columns
        for x in term.labels
    ]
    return names, labels


def mean_elsewhere(
    estimate: Estimate, grid: Grid, sources: dict[int, np.ndarray], given: Any
) -> np.ndarray:
    """The mean on a grid whose levels differ from the data's on the axes of `sources`.

    `sources` holds the level of the data that each level is, or −1 for a new one. `given` is the
    mean itself, or the fitted model with covariates for these levels, or None.
    """
    if given is not None and not isinstance(given, Mean):
        values = as_floats(given, "mean")
        try:
            return np.broadcast_to(values, grid.shape)
        except ValueError:
            raise InputError(
                f"mean has shape {values.shape}, which does not broadcast to {grid.shape}."
            ) from None
    mean = fitted_mean(estimate)
    varying = [axis for axis in sources if any(axis in t.axes for t in estimate.mean.terms)]
    if given is None and all((sources[axis] >= 0).all() for axis in varying):
        for axis in varying:
            mean = mean.take(sources[axis], axis)
        return mean
    unknown = np.isnan(mean).all(axis=tuple(varying), keepdims=True)
    for axis in varying:
        if not np.array_equal(sources[axis], np.arange(estimate.data.grid.shape[axis])):
            _require_covariates(estimate, grid, axis, given, bool((sources[axis] < 0).any()))
    terms = (estimate.mean.spec if given is None else given).terms(grid)
    if [t.name for t in terms] != [t.name for t in estimate.mean.terms]:
        raise InputError(f"mean must have the form of the fitted one, {estimate.mean.spec!r}.")
    total = np.where(unknown, np.nan, 0.0)
    for index, term in enumerate(terms):
        own = coefficients(estimate, index)
        if isinstance(own, list):
            own = np.concatenate([m[sources.get(k, slice(None))] for k, m in enumerate(own, 1)])
        else:
            assert isinstance(term, LinearTerm)
            for position, label in enumerate(term.labels):
                own = own.take(sources[label], position) if label in sources else own
            if own.shape != term.shape:
                raise InputError(
                    f"{term.name} needs coefficients of shape {term.shape} with these covariates, "
                    f"and the fit has {own.shape}. Give the same columns as in the fit."
                )
            _require_same_columns(term, estimate.mean.terms[index])
        total = total + term.value(own.ravel())
    return total


def _require_same_columns(term: LinearTerm, fitted: Any) -> None:
    for label, own in term.covariates.items():
        known, numbered = fitted.covariates[label].columns, list(range(len(own.columns)))
        if own.columns != known and numbered not in (own.columns, known):
            raise InputError(f"{own.what} has columns {own.columns}, but the fit has {known}.")


def _require_covariates(estimate: Estimate, grid: Grid, axis: int, given: Any, new: bool) -> None:
    for term in (term for term in estimate.mean.terms if axis in term.axes):
        if not isinstance(term, LinearTerm) or axis in term.labels:
            if not new:
                continue
            raise InputError(
                f"{term.name} has a free value for each level of {grid.describe((axis,))}, so it "
                "cannot give the mean of a new one. Fit a mean without that axis, or pass the "
                "values as mean=."
            )
        labelled = any(axis in own.labelled for own in term.covariates.values())
        if given is None and not (labelled and grid.labels[axis] is not None):
            raise InputError(
                f"{term.name} needs covariates for the new levels of {grid.describe((axis,))}. "
                "Pass the same mean with their covariates as mean=."
            )
