"""Conditional means and standard deviations of missing cells."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from fastarray.cov import Identity
from fastarray.errors import NotPositiveDefinite, warn
from fastarray.estimation.chunked import ChunkedData
from fastarray.estimation.data import Data
from fastarray.estimation.diagnostics import describe_cells, unknown_cells
from fastarray.estimation.estimate import Estimate
from fastarray.factors import DiagonalFactor, IdentityFactor, Term
from fastarray.solvers.conditional import Conditional


def has_replicates(estimate: Estimate) -> bool:
    """Whether the levels of axis 0 are independent and alike, so that any number may follow."""
    return all(isinstance(term.get((0,)), Identity) for term in estimate.cov.spec)


def with_replicates(terms: list[Term], count: int) -> list[Term]:
    """The terms for independent replicates, each with the mean variance of axis 0's levels."""
    return [
        Term(t.scale * t.factors[0,].diagonal().mean(), {**t.factors, (0,): IdentityFactor(count)})
        for t in terms
    ]


def condition(estimate: Estimate, terms: list[Term], data: Data, mean: np.ndarray) -> Conditional:
    """Condition on the observed cells for which the fit has a distribution."""
    unknown = np.isnan(mean)
    no_variance = unknown_cells(estimate.cov)[1]
    if no_variance.shape[0] in (1, len(data.values)):
        unknown = unknown | no_variance
    if data is not estimate.data and (data.observed & unknown).any():
        warn(
            f"The fit knows nothing of {describe_cells(unknown, data.grid)}, so the values there "
            "are kept but not used."
        )
    usable = data.observed & ~unknown if unknown.any() else data.observed
    options = estimate.options
    arguments = data.values - mean, usable, options.solver, options.seed
    try:
        return Conditional(terms, *arguments)
    except NotPositiveDefinite:
        # A fit that ended at the edge of singularity has said so, and rounding may now cross it.
        jitter = [
            Term(
                1e-9 * t.scale,
                {axes: DiagonalFactor(f.diagonal()) for axes, f in t.factors.items()},
            )
            for t in terms
        ]
        return Conditional(terms + jitter, *arguments)


def impute(
    estimate: Estimate,
    data: Data,
    mean: np.ndarray,
    return_std: bool,
    among: np.ndarray | bool = True,
) -> tuple[np.ndarray, np.ndarray | None]:
    """Fill in `data`, which have the fit's levels but may be other replicates.

    Standard deviations are computed only for the cells `among`.
    """
    if isinstance(data, ChunkedData) and has_replicates(estimate) and np.shape(mean)[0] == 1:
        return _impute_lazily(estimate, data, mean, return_std)
    if data.observed.all():
        return data.values.copy(), np.zeros(data.values.shape) if return_std else None
    terms = estimate.cov.terms(estimate.point.theta, whole=True)
    if has_replicates(estimate):
        terms = with_replicates(terms, len(data.values))
    conditional = condition(estimate, terms, data, mean)
    no_mean, no_variance = unknown_cells(estimate.cov)
    mean = np.where(no_mean, np.nan, mean)
    filled = conditional.mean()
    filled += mean
    np.copyto(filled, data.values, where=data.observed)
    if not return_std:
        return filled, None
    wanted = ~(data.observed | no_variance | np.isnan(mean)) & among
    std = np.sqrt(conditional.variance(wanted))
    np.copyto(std, np.nan, where=~wanted)
    np.copyto(std, 0.0, where=data.observed)
    return filled, std


def _impute_chunk(estimate: Estimate, mean: np.ndarray, return_std: bool, data: Data) -> np.ndarray:
    return np.stack([x for x in impute(estimate, data, mean, return_std) if x is not None])


def _impute_lazily(
    estimate: Estimate, data: ChunkedData, mean: np.ndarray, return_std: bool
) -> tuple[Any, Any]:
    import dask.array as da

    # The fitted data need not travel with every chunk.
    grid = estimate.data.grid.with_levels(0, None, 1)
    cov = estimate.cov.on_replicates(grid, np.zeros(1, dtype=int))
    light = replace(estimate, data=ChunkedData(None, grid), cov=cov)
    parts = [
        da.from_delayed(part, (1 + return_std, length, *grid.shape[1:]), float)
        for part, length in data.each_chunk(partial(_impute_chunk, light, mean, return_std))
    ]
    both = da.concatenate(parts, axis=1)
    return both[0], both[1] if return_std else None
