"""Conditional means, standard deviations and draws of missing cells."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from fastarray.cov import Identity
from fastarray.data.array import ArrayData
from fastarray.data.chunks import ChunkedData
from fastarray.data.contract import Data
from fastarray.errors import NotPositiveDefinite, warn
from fastarray.estimation.diagnostics import describe_cells, unknown_cells
from fastarray.estimation.estimate import Estimate
from fastarray.estimation.likelihood import usual_evaluations
from fastarray.factors import DiagonalFactor, IdentityFactor, Term
from fastarray.inference.allowance import Allowance
from fastarray.inference.coefficients import fitted_mean, mean_elsewhere
from fastarray.inference.draws import draws_around, require_room
from fastarray.inference.mean_error import mean_error_variances
from fastarray.solvers.averages import Average
from fastarray.solvers.blocks.conditional import BlockConditional, RotatedConditional
from fastarray.solvers.blocks.cost import choose_blocks
from fastarray.solvers.conditional import Conditional, Conditioned

_JITTER = 1e-9  # of each variance: above rounding, and below what the structures keep as noise


def has_replicates(estimate: Estimate) -> bool:
    """Whether the levels of axis 0 are independent and alike, so that any number may follow."""
    return all(isinstance(term.get((0,)), Identity) for term in estimate.cov.spec)


def with_replicates(terms: list[Term], count: int) -> list[Term]:
    """The terms for independent replicates, each with the mean variance of axis 0's levels."""
    return [
        Term(t.scale * t.factors[0,].diagonal().mean(), {**t.factors, (0,): IdentityFactor(count)})
        for t in terms
    ]


def conditioned(
    estimate: Estimate, terms: list[Term], residual: np.ndarray, observed: np.ndarray
) -> Conditioned:
    """Condition the fit's terms, on any levels, by the solver that suits them."""
    solver, seed = estimate.options.solver, estimate.options.seed
    every = {axes: np.arange(f.size) for term in terms for axes, f in term.factors.items()}
    evaluations, may_rotate = usual_evaluations(estimate.cov), estimate.mean.shape[0] == 1
    plan = (
        choose_blocks(terms, observed, every, solver, evaluations, may_rotate)
        if observed.any()
        else None
    )
    if plan is None:
        return Conditional(terms, residual, observed, solver, seed)
    is_rotated = plan.form.kernel is not None and not plan.n_probes
    return (RotatedConditional if is_rotated else BlockConditional)(plan, terms, residual, seed)


def condition(
    estimate: Estimate, terms: list[Term], data: ArrayData, mean: np.ndarray
) -> Conditioned:
    """Condition on the observed cells for which the fit has a distribution."""
    unknown = np.isnan(mean)
    no_variance = unknown_cells(estimate.cov)[1]
    if no_variance.shape[0] in (1, len(data.values)):
        unknown = unknown | no_variance
    if data is not estimate.data and (data.observed & unknown & np.isnan(estimate.constants)).any():
        warn(
            f"The fit knows nothing of {describe_cells(unknown, data.grid)}, so the values there "
            "are kept but not used."
        )
    usable = data.observed & ~unknown if unknown.any() else data.observed
    usable = usable & np.isnan(estimate.constants)
    arguments = data.values - mean, usable
    try:
        return conditioned(estimate, terms, *arguments)
    except NotPositiveDefinite:
        # A fit that ended at the edge of singularity has said so, and rounding may now cross it.
        jitter = [
            Term(
                _JITTER * t.scale,
                {axes: DiagonalFactor(f.diagonal()) for axes, f in t.factors.items()},
            )
            for t in terms
        ]
        return conditioned(estimate, terms + jitter, *arguments)


def impute(
    estimate: Estimate,
    data: Data,
    mean: np.ndarray,
    return_std: bool,
    among: np.ndarray | bool = True,
    allowance: Allowance | None = None,
    mean_of: Callable[[Estimate], np.ndarray] = fitted_mean,
) -> list[Any]:
    """Fill in `data`, which have the fit's levels but may be other replicates.

    Returns the values, followed on request by the standard deviations of the cells `among`. With
    an `allowance` they allow for the estimates; `mean_of` then gives the `mean` of any others.
    """
    if not (has_replicates(estimate) and np.shape(mean)[0] == 1):
        data = data.in_memory
    if data.in_chunks:
        # The fitted data need not travel with every chunk.
        grid = estimate.data.grid.with_levels(0, None, 1)
        cov = estimate.cov.on_replicates(grid, np.zeros(1, dtype=int))
        estimate = replace(estimate, data=ChunkedData(None, grid), cov=cov)
        allowance = allowance and allowance.for_chunks()
    is_solved = (
        allowance and not data.in_chunks and allowance.solves_for_mean(math.prod(data.grid.shape))
    )
    task = partial(
        _impute_array, estimate, mean, return_std, among, allowance, mean_of if is_solved else None
    )
    return data.map_replicates(task, 2 if return_std else 1)


def _impute_array(
    estimate: Estimate,
    mean: np.ndarray,
    return_std: bool,
    among: np.ndarray | bool,
    allowance: Allowance | None,
    mean_of: Callable[[Estimate], np.ndarray] | None,
    data: ArrayData,
) -> list[np.ndarray]:
    if data.observed.all():
        return [data.values.copy(), np.zeros(data.values.shape)][: 2 if return_std else 1]
    conditional, filled = _completed(estimate, mean, data)
    if not return_std:
        return [filled]
    wanted = _is_random(estimate, mean, data) & among
    variance = conditional.variance(wanted)
    if mean_of is not None:
        variance = variance + _mean_errors(estimate, data, conditional, mean_of)
    std = np.sqrt(variance)
    if allowance is not None:
        is_of_lines = 0 in estimate.mean.free_axes or not has_replicates(estimate)
        new = {} if is_of_lines else {0: np.full(len(std), -1)}
        in_line = data.counts((len(std), *(1,) * (std.ndim - 1)))
        std *= allowance.factors(allowance.levels_of(new), wanted, mean_of is not None, in_line)
    np.copyto(std, np.nan, where=~wanted)
    np.copyto(std, 0.0, where=_is_certain(estimate, data))
    return [filled, std]


def _mean_errors(
    estimate: Estimate,
    data: ArrayData,
    conditional: Conditioned,
    mean_of: Callable[[Estimate], np.ndarray],
) -> np.ndarray | float:
    """What the error of the mean adds to the variances of a `conditional` on any `data`."""

    def predict(means: np.ndarray) -> np.ndarray:
        stack = np.broadcast_to(means, (len(means), *data.grid.shape))
        return conditional.predict(stack, _terms(estimate, data), Average())

    own = estimate.data.in_memory
    fitted = conditional
    if data is not own:
        fitted = condition(estimate, _terms(estimate, own), own, fitted_mean(estimate))
    # A fit that is singular to working precision has said so.
    with suppress(np.linalg.LinAlgError):
        arguments = Average(), mean_of, lambda stack: stack, predict
        return mean_error_variances(estimate, fitted, _terms(estimate, own), *arguments)
    return 0.0


def sample(estimate: Estimate, n: int, seed: int) -> np.ndarray:
    """(n, …): the fitted data, with draws in their missing cells."""
    require_room(n, estimate.data.grid.shape)
    data = estimate.data.in_memory
    if data.observed.all():
        return np.repeat(data.values[None], n, axis=0)
    mean = mean_elsewhere(estimate, data.grid, {}, None)
    conditional, filled = _completed(estimate, mean, data)
    is_random = _is_random(estimate, mean, data)
    np.copyto(filled, np.nan, where=~(is_random | _is_certain(estimate, data)))
    return draws_around(filled, is_random, conditional.draw_errors, n, seed)


def _terms(estimate: Estimate, data: ArrayData) -> list[Term]:
    terms = estimate.cov.terms(estimate.point.theta, whole=True)
    return with_replicates(terms, len(data.values)) if has_replicates(estimate) else terms


def _completed(
    estimate: Estimate, mean: np.ndarray, data: ArrayData
) -> tuple[Conditioned, np.ndarray]:
    """The distribution of the residuals given `data`, and those with conditional means put in."""
    conditional = condition(estimate, _terms(estimate, data), data, mean)
    filled = conditional.mean()
    filled += np.where(unknown_cells(estimate.cov)[0], np.nan, mean)
    np.copyto(filled, estimate.constants, where=~np.isnan(estimate.constants))
    np.copyto(filled, data.values, where=data.observed)
    return conditional, filled


def _is_certain(estimate: Estimate, data: ArrayData) -> np.ndarray:
    return data.observed | ~np.isnan(estimate.constants)


def _is_random(estimate: Estimate, mean: np.ndarray, data: ArrayData) -> np.ndarray:
    """The cells that are not certain, and whose mean and variance the fit knows."""
    return ~(_is_certain(estimate, data) | unknown_cells(estimate.cov)[1] | np.isnan(mean))
