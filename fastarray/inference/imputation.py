"""Conditional means and standard deviations of missing cells."""

import numpy as np

from fastarray.errors import warn
from fastarray.estimation.diagnostics import describe_cells, unknown_cells
from fastarray.estimation.estimate import Data, Estimate
from fastarray.factors import IdentityFactor, Term
from fastarray.solvers.conditional import Conditional


def has_replicates(estimate: Estimate) -> bool:
    """Whether the levels of axis 0 are independent and alike, so that any number may follow."""
    terms = estimate.cov.terms(estimate.point.theta)
    return all(isinstance(term.factors.get((0,)), IdentityFactor) for term in terms)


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
    return Conditional(terms, data.values - mean, usable, options.solver, options.seed)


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
