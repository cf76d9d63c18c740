"""The choice of a model for independent replicates of a small array, by corrected AIC."""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from fastarray import cov, mean
from fastarray.cov.resolve import resolve
from fastarray.data.array import ArrayData
from fastarray.errors import InputError, Notice, collect_warnings, warn
from fastarray.estimation.estimate import Estimate, Options, estimate
from fastarray.inference.coefficients import fitted_mean
from fastarray.inference.criteria import information_criteria

# Below this many values for each cell, simpler means and covariances are tried too.
_FEW_REPLICATES = 20
# Of two values, the mean is this many times their range away from the true one once in a hundred.
_FAR = 30


def _shrunken(n_levels: int, n_fibres: float) -> Any:
    """Shrinkage that fades once the fibres outnumber the levels."""
    return cov.Unstructured(shrinkage=0.5 + n_levels * min(1.0, n_levels / n_fibres))


def _is_credible(centre: np.ndarray, arrays: np.ndarray) -> bool:
    """Whether a fitted mean lies near the values of most columns, each in its own unit."""
    low, high = np.fmin.reduce(arrays), np.fmax.reduce(arrays)
    varying = high > low
    far = varying & (np.abs(centre - (low + high) / 2) > _FAR * (high - low))
    return bool(far.sum() <= 0.1 * varying.sum())


def _candidates(observed: np.ndarray) -> Iterator[tuple[Any, Any]]:
    """The covariances and means that the data choose between."""
    n_obs, axes = int(observed.sum()), list(range(1, observed.ndim))
    separable = {k: _shrunken(observed.shape[k], n_obs / observed.shape[k]) for k in axes}
    n_cells = math.prod(observed.shape[1:])
    are_few = n_obs < _FEW_REPLICATES * n_cells
    n_residuals = n_obs - int(observed.any(axis=0).sum())
    if not are_few or n_residuals >= sum(m * (m + 1) // 2 for m in observed.shape[1:]):
        yield separable, mean.Cells(axes)
    else:
        # With fewer residuals than covariances, even a shrunken fit can extrapolate wildly.
        yield {k: cov.Diagonal() for k in axes}, mean.Cells(axes)
    if len(axes) > 1 and n_obs > n_cells**2:
        yield {tuple(axes): _shrunken(n_cells, n_obs / n_cells)}, mean.Cells(axes)
    if are_few:
        if len(axes) > 1:
            yield separable, mean.Additive(axes)
        yield {k: cov.Identity() for k in axes}, mean.Cells(axes)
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
    for structures, centre in _candidates(data.observed):
        with collect_warnings() as notices, suppress(InputError):
            fitted = estimate(data, resolve(structures, data, centre), centre, options)
            # With one variance for all, the likelihood sees only the columns of largest unit.
            if _is_credible(fitted_mean(fitted), arrays):
                found.append((fitted, notices))
    if not found:
        raise InputError("The observed cells show no variation that a model could be fitted to.")
    best, notices = min(found, key=lambda own: _corrected_aic(own[0]))
    for notice in notices:
        warn(*notice)
    return best
