"""The choice of a model for independent replicates of a small array, by corrected AIC."""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from fastarray import cov, mean
from fastarray.cov.grouped import Grouped
from fastarray.cov.resolve import resolve
from fastarray.data.array import ArrayData
from fastarray.errors import InputError, Notice, collect_warnings, warn
from fastarray.estimation.estimate import Estimate, Options, estimate
from fastarray.inference.coefficients import fitted_mean
from fastarray.inference.criteria import information_criteria
from fastarray.recipes.relations import Relations, find_relations, is_wide

# Below this many values for each cell, simpler means and covariances are tried too.
_FEW_REPLICATES = 20
# Of two values, the mean is this many times their range away from the true one once in a hundred.
_FAR = 30
_AMPLE_REPLICATES = 100  # values for each cell, at which the usual shrinkage takes 1% off a slope
_OF_DOUBT = 0.25  # shrinkage for each replicate: a relation that barely passes loses a fifth
_FEWEST_FOR_MEAN = 3  # values of a typical column of a table, from which it keeps its own mean
_LEAST_UNEXPLAINED = 1e-4  # an exact relation counts as leaving this share of the variance
# In a group of more columns than this, that share rises with the square of the covariances. The
# columns average the added noise away, and a nearly singular matrix of their size overfits.
_SMALL_GROUP = 10


def _shrinkage(n_levels: int, n_fibres: float) -> float:
    """It fades once the fibres outnumber the levels."""
    return 0.5 + n_levels * min(1.0, n_levels / n_fibres)


def _shrunken(n_levels: int, n_fibres: float) -> Any:
    return cov.Unstructured(_shrinkage(n_levels, n_fibres))


def _grouped(relations: Relations, n_replicates: float) -> Grouped:
    """Shrinkage acts as added noise, so it is kept in proportion to the relations' own."""
    size = np.bincount(relations.groups).max()
    least = _LEAST_UNEXPLAINED * max(size / _SMALL_GROUP, 1.0) ** 4
    weight = _shrinkage(size, n_replicates) * np.clip(relations.unexplained, least, 1.0)
    weight += _OF_DOUBT * relations.doubt * n_replicates
    return Grouped(relations.groups, float(f"{weight:.3g}"))


def relations_of(data: ArrayData) -> Relations | None:
    """Those between the cells of replicates that are so few that shrinkage would hide them."""
    n_cells = math.prod(data.grid.shape[1:])
    # A large array's relations show in its separable factors, which have many fibres.
    is_large_array = is_wide(n_cells) and n_cells > max(data.grid.shape[1:])
    if is_large_array or data.n_obs >= _AMPLE_REPLICATES * n_cells:
        return None
    arrays = np.where(data.observed, data.values, np.nan)
    return find_relations(arrays.reshape(len(arrays), -1))


def _is_credible(centre: np.ndarray, arrays: np.ndarray) -> bool:
    """Whether a fitted mean lies near the values of most columns, each in its own unit."""
    low, high = np.fmin.reduce(arrays), np.fmax.reduce(arrays)
    varying = high > low
    far = varying & (np.abs(centre - (low + high) / 2) > _FAR * (high - low))
    return bool(far.sum() <= 0.1 * varying.sum())


def _candidates(data: ArrayData) -> Iterator[tuple[Any, Any]]:
    """The covariances and means that the data choose between."""
    observed, relations = data.observed, relations_of(data)
    n_obs, axes = int(observed.sum()), list(range(1, observed.ndim))
    separable = {k: _shrunken(observed.shape[k], n_obs / observed.shape[k]) for k in axes}
    n_cells = math.prod(observed.shape[1:])
    are_few = n_obs < _FEW_REPLICATES * n_cells
    n_residuals = n_obs - int(observed.any(axis=0).sum())
    if relations:
        yield {tuple(axes): _grouped(relations, n_obs / n_cells)}, mean.Cells(axes)
    # With fewer residuals than covariances, even a shrunken fit can extrapolate wildly.
    is_informed = not are_few or n_residuals >= sum(m * (m + 1) // 2 for m in observed.shape[1:])
    if is_informed:
        yield separable, mean.Cells(axes)
    if are_few and not relations and (len(axes) == 1 or not is_informed):
        yield {k: cov.Diagonal() for k in axes}, mean.Cells(axes)
    if len(axes) > 1 and n_obs > n_cells**2:
        yield {tuple(axes): _shrunken(n_cells, n_obs / n_cells)}, mean.Cells(axes)
    if are_few and len(axes) > 1:
        yield separable, mean.Additive(axes)
    # The criterion's correction would outweigh any evidence from a handful of rows.
    if are_few and not relations:
        yield {k: cov.Identity() for k in axes}, mean.Cells(axes)
        if len(axes) > 1 or n_obs < _FEWEST_FOR_MEAN * n_cells:
            yield {k: cov.Identity() for k in axes}, mean.Cells([])


def _corrected_aic(fitted: Estimate) -> tuple[bool, float]:
    """Sorts converged fits first. Shrinkage keeps the correction finite for few cells."""
    n_params, aic = fitted.outcome.n_params, information_criteria(fitted)[0]
    spare = max(fitted.outcome.n_obs - n_params - 1, n_params / 2)
    return not fitted.outcome.converged, aic + 2 * n_params * (n_params + 1) / spare


def best_fit(data: ArrayData, options: Options) -> Estimate:
    """The best of the candidates' fits, with its warnings. Raises if all are refused."""
    arrays = np.where(data.observed, data.values, np.nan)
    found: list[tuple[Estimate, list[Notice]]] = []
    for structures, centre in _candidates(data):
        with collect_warnings() as notices, suppress(InputError):
            fitted = estimate(data, resolve(structures, data, centre), centre, options)
            if fitted.outcome.n_iter < options.max_iter and not fitted.outcome.converged:
                # Near an exact relation, the search can stall at the maximum without knowing it.
                notices.clear()
                fitted = fitted.refit(data)
            # With one variance for all, the likelihood sees only the columns of largest unit.
            if _is_credible(fitted_mean(fitted), arrays):
                found.append((fitted, notices))
    if not found:
        raise InputError("The observed cells show no variation that a model could be fitted to.")
    best, notices = min(found, key=lambda own: _corrected_aic(own[0]))
    for notice in notices:
        warn(*notice)
    return best
