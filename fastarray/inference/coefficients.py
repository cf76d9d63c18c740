"""The fitted mean in the user's terms, on the grid of the data or on another."""

from typing import Any

import numpy as np

from fastarray.arguments import as_floats
from fastarray.data.grid import Grid
from fastarray.errors import InputError
from fastarray.estimation.estimate import Estimate
from fastarray.mean.base import LinearTerm, Mean, MeanTerm
from fastarray.mean.design import Design
from fastarray.mean.parafac import ParafacTerm
from fastarray.mean.reporting import typical
from fastarray.mean.rounding import ROUNDING


def fitted_mean(estimate: Estimate) -> np.ndarray:
    """The mean, NaN where the data do not determine it."""
    mean = estimate.mean.value(estimate.point.beta)
    mean = np.where(estimate.identification.undetermined(), np.nan, mean)
    return np.where(np.isnan(estimate.constants), mean, estimate.constants)


def _in_user_units(estimate: Estimate, index: int) -> np.ndarray:
    """A linear term's coefficients, with arbitrary values for those that are not estimable."""
    mean = estimate.mean
    return mean.terms[index].describe(mean.reported(estimate.point.beta[None], index)[0])


def coefficients(estimate: Estimate, index: int) -> np.ndarray | list[np.ndarray]:
    """One term's coefficients as they are reported."""
    term = estimate.mean.terms[index]
    if isinstance(term, ParafacTerm):
        return term.standardised(estimate.point.beta[estimate.mean.parts[index]])
    return np.where(estimate.mean.unknown(index), np.nan, _in_user_units(estimate, index))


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
    for axis in varying:
        if not np.array_equal(sources[axis], np.arange(estimate.data.grid.shape[axis])):
            _require_covariates(estimate, grid, axis, given, bool((sources[axis] < 0).any()))
    terms = (estimate.mean.spec if given is None else given).terms(grid)
    if [t.name for t in terms] != [t.name for t in estimate.mean.terms]:
        raise InputError(f"mean must have the form of the fitted one, {estimate.mean.spec!r}.")
    total = np.zeros((1,) * grid.ndim)
    for index, term in enumerate(terms):
        if isinstance(term, LinearTerm):
            own = _at_levels(_in_user_units(estimate, index)[None], term, sources)[0]
            if own.shape != term.shape:
                raise InputError(
                    f"{term.name} needs coefficients of shape {term.shape} with these covariates, "
                    f"and the fit has {own.shape}. Give the same columns as in the fit."
                )
            _require_same_columns(term, estimate.mean.terms[index])
        else:
            matrices = enumerate(coefficients(estimate, index), 1)
            own = np.concatenate([m[sources.get(k, slice(None))] for k, m in matrices])
        total = total + term.value(own.ravel())
    unknown = _undetermined(estimate, terms, sources)
    if not estimate.mean.is_linear.all():
        unknown = unknown | np.isnan(mean).all(axis=tuple(varying), keepdims=True)
    return np.where(unknown, np.nan, total)


def _at_levels(stack: np.ndarray, term: LinearTerm, sources: dict[int, np.ndarray]) -> np.ndarray:
    """(k, …) coefficients of a fitted term, for the levels of its like on another grid."""
    for position, label in enumerate(term.labels, 1):
        stack = stack.take(sources[label], position) if label in sources else stack  # type: ignore[index]
    return stack


def _undetermined(
    estimate: Estimate, terms: list[MeanTerm], sources: dict[int, np.ndarray]
) -> np.ndarray:
    """Mark the cells of those terms whose linear part is not estimable."""
    mean, moved, rounding = estimate.mean, np.zeros(()), np.zeros(())
    if (probes := mean.reporting.probes) is None:
        return moved > 0
    stack = np.vstack([probes.drift, probes.random])
    for index, (term, fitted) in enumerate(zip(terms, mean.terms, strict=True)):
        if isinstance(term, LinearTerm) and isinstance(fitted, LinearTerm):
            own = _at_levels(fitted.in_user_units(mean.by_term(stack, index)), term, sources)
            moved = moved + term.values(own.reshape(len(own), -1))
            rounding = (
                rounding
                + Design([term], term.grid).squared().values(own[:1].reshape(1, -1) ** 2)[0]
            )
    return np.abs(moved[0]) > typical(moved[1:]) + ROUNDING * np.sqrt(rounding)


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
