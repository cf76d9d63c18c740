"""The recommended model for a trial whose lines have a kernel."""

import math
from typing import Any

import numpy as np

from fastarray.cov.base import Levels, Structure
from fastarray.cov.factor_analytic import FactorAnalytic
from fastarray.cov.independent import Identity
from fastarray.cov.kernel import Fixed, Kernel
from fastarray.cov.known import GivenKernel, align, gaussian_form
from fastarray.cov.recipe import Terms, Trial
from fastarray.cov.unstructured import Unstructured
from fastarray.data.contract import Data
from fastarray.data.grid import Grid, seen_levels
from fastarray.errors import collect_warnings
from fastarray.factors.spectral import decompose

# Cells needed for each covariance parameter before G and R are estimated apart.
_CELLS_PER_PARAMETER = 20
# Lines that two columns must share, on average, for each factor.
_LINES_PER_FACTOR = 20
_MOST_LOADINGS = 800  # more factors fit better, but a step costs their number cubed
_FACTOR_SHRINKAGE = 2.0  # just enough to keep the factor model from becoming singular
# The usual decay comes first; another replaces it only on this much evidence, in log-likelihood.
_DECAYS, _EVIDENCE = (1.5, 0.5, 0.1), 2.0
_MOST_LINES = 1000  # that choose the decay; each candidate costs their number cubed


def _components(values: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """(lines, k): principal components of the standardised columns, with zeros where missing."""
    counts = np.maximum(observed.sum(axis=0), 1)
    residuals = (values - values.sum(axis=0) / counts) * observed
    spread, size = np.sqrt(np.square(residuals).sum(axis=0) / counts), np.abs(values).max(axis=0)
    residuals = np.divide(
        residuals, spread, out=np.zeros(values.shape), where=spread > 1e-12 * size
    )
    scores, strengths, _ = np.linalg.svd(residuals.reshape(len(values), -1), full_matrices=False)
    # All the components of a wide table are a basis of the lines, whatever the data.
    return scores[:, strengths > 1e-6 * strengths[0]][:, : max(1, len(values) // 2)]


def _evidence(kernel: np.ndarray, effects: np.ndarray) -> float:
    """The log-likelihood of columns that each have their own scale and heritability."""
    values, vectors = decompose(kernel)
    shares = np.linspace(0.0, 0.98, 50)[:, None]
    variances = shares * np.maximum(values, 0.0) + 1 - shares
    squares = (1 / variances) @ np.square(vectors.T @ effects)
    deviances = len(values) * np.log(squares) + np.log(variances).sum(axis=1, keepdims=True)
    return -float(deviances.min(axis=0).sum()) / 2


def _choose_decay(
    given: GivenKernel, values: np.ndarray, observed: np.ndarray, grid: Grid
) -> float:
    seen = seen_levels(observed, (0,))
    with collect_warnings():
        kernel = align(given, Levels(grid, (0,), seen)).given
    lines = seen[:: math.ceil(len(seen) / _MOST_LINES)] if seen.size else seen
    matrix, effects = kernel.take(lines).matrix, _components(values[lines], observed[lines])
    if not effects.size:
        return _DECAYS[0]
    scores = [
        _evidence(gaussian_form(matrix, decay, np.arange(len(lines))), effects) for decay in _DECAYS
    ]
    scores[0] += _EVIDENCE
    return _DECAYS[int(np.argmax(scores))]


def trial_terms(request: Trial, data: Data) -> Terms:
    """The model that `cov.trial` stands for on these data."""
    values, observed, grid = data.in_memory.values, data.in_memory.observed, data.grid
    if not observed.any():
        return [{}]
    decay = _choose_decay(request.K, values, observed, grid)
    sizes = {k: len(seen_levels(observed, (k,))) for k in range(1, grid.ndim)}
    single: dict[Any, Structure] = {k: Identity() for k, m in sizes.items() if m == 1}
    sizes = {k: m for k, m in sizes.items() if m > 1}
    n_obs, n_columns = int(observed.sum()), int(observed.any(axis=0).sum())
    shared_lines = (n_obs / n_columns) ** 2 / len(seen_levels(observed, (0,)))
    rank = min(int(shared_lines / _LINES_PER_FACTOR), n_columns // 4, _MOST_LOADINGS // n_columns)

    tied = {0: Kernel(request.K, decay), **single}
    if not sizes or n_obs < _CELLS_PER_PARAMETER * sum(m * (m + 1) for m in sizes.values()):
        return [{**tied, **{k: _sparse_axis(m, rank) for k, m in sizes.items()}}]
    residual = {
        **single,
        **{k: Unstructured(max(2.0, m * m / 8), "equal") for k, m in sizes.items()},
    }
    terms = [{0: Fixed(request.K, decay), **residual}, residual]
    if len(sizes) > 1 and rank:
        terms.append({**tied, tuple(sizes): FactorAnalytic(rank, _FACTOR_SHRINKAGE)})
    return terms


def _sparse_axis(n_levels: int, rank: int) -> Structure:
    rank, shrinkage = max(rank, 1), 2.0 * n_levels
    if 2 * (rank + 1) < (n_levels + 1) / 2:
        return FactorAnalytic(rank, shrinkage, "equal")
    return Unstructured(shrinkage, "equal")
