"""Start values from an earlier fit, whose model need not be the same."""

import numpy as np

from fastarray.cov.base import Structure
from fastarray.cov.model import CovarianceModel
from fastarray.errors import InputError
from fastarray.estimation.objective import Point
from fastarray.factors import DiagonalFactor, Factor
from fastarray.mean.model import MeanModel

# A parameter exactly at a boundary has no gradient to leave it by.
_NUDGE = 1e-3


def _closest(structure: Structure, theta: np.ndarray, earlier: Factor) -> np.ndarray:
    """The θ that best imitates an earlier factor."""
    if structure.is_diagonal:
        return structure.maximise(theta, earlier.diagonal(), np.inf)
    matrix, deviations = earlier.dense(), np.sqrt(earlier.diagonal())
    if not isinstance(earlier, DiagonalFactor):
        correlation = 0.99 * matrix / np.outer(deviations, deviations) + 0.01 * np.eye(len(matrix))
        theta = structure.start(lambda: correlation)
    scatter = structure.factor(theta).project_scatter(matrix, np.arange(len(matrix)))
    return structure.maximise(theta, scatter, np.inf)


def _log_size(factors: list[Factor]) -> float:
    return sum(float(np.log(factor.diagonal().mean())) for factor in factors)


def warm_start(
    cov: CovarianceModel,
    mean: MeanModel,
    cold: Point,
    old_cov: CovarianceModel,
    old_mean: MeanModel,
    old: Point,
) -> Point:
    """Replace what the earlier fit knows about in the `cold` start."""
    theta, beta = cold.theta.copy(), cold.beta.copy()
    if old_cov.grid.shape[1:] != cov.grid.shape[1:]:
        raise InputError(
            f"init was fitted to data of shape {old_cov.grid.shape}, and these have shape "
            f"{cov.grid.shape}. The axes after the first must agree."
        )
    known = {(c.term, c.axes): c for c in old_cov.components}
    for term in range(min(cov.n_terms, old_cov.n_terms)):
        for c in cov.of_term(term):
            new, before = c.structure, known.get((term, c.axes))
            if before is None or not new.n_theta or before.structure.levels.size != new.levels.size:
                continue
            earlier = old.theta[before.part]
            if (
                repr(before.structure) == repr(new)
                and len(earlier) == new.n_theta
                and (new.is_pooled or not new.has_level_variances)
            ):
                own = earlier
            elif new.is_pooled:
                continue
            else:
                factor = before.structure.whole_factor(earlier).take(new.levels.seen)
                own = _closest(new, theta[c.part], factor)
            theta[c.part] += (1 - _NUDGE) * (new.normalise(own)[0] - theta[c.part])
    if cov.n_terms == old_cov.n_terms:
        for t, (now, then) in enumerate(
            zip(cov.terms(theta), old_cov.terms(old.theta), strict=True)
        ):
            gap = _log_size(list(then.factors.values())) - _log_size(list(now.factors.values()))
            theta[t] = max(theta[t] * np.sqrt(then.scale / now.scale * np.exp(gap)), _NUDGE)
    if repr(mean.spec) == repr(old_mean.spec) and mean.size == old_mean.size:
        gap = (mean.value(old.beta) - mean.value(beta)) ** 2 * cov.typical_precision(mean.shape)
        # Other data may have quite another mean.
        if np.average(gap, weights=mean.counts) < 1:
            beta = old.beta.copy()
    return Point(cov.normalise(theta), beta)
