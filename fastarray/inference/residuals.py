"""Each observation against what the others predict for it.

With P as in REML, a leave-one-out residual is ``(Py)_i / P_ii``, and its variance ``1 / P_ii``.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from fastarray.compute import elementwise, machine
from fastarray.data.observations import Observations
from fastarray.estimation.estimate import Estimate
from fastarray.estimation.records.estimate import RecordEstimate
from fastarray.estimation.records.means import RecordMean, bind_mean
from fastarray.estimation.records.objective import RecordLikelihood
from fastarray.inference.imputation import conditioned
from fastarray.solvers import whole
from fastarray.solvers.records.plan import candidates

# Beyond so many flops or observations, an array is left to the solvers that fitted it.
_SLOWEST, _LONGEST_LIST = 3e11, 2_000_000
_BATCH_CELLS = 2**23  # of the mean's design that are formed at a time
_ALONE = 1e-9  # of a typical precision: the mean fits such an observation exactly


class LeftOut(NamedTuple):
    """(n,) arrays for the `data`. The last two are NaN where no other observation predicts one."""

    data: Observations
    expected: np.ndarray
    standardised: np.ndarray


class _Projected(NamedTuple):
    """(n,) each: P y, the diagonal of P, and that of V."""

    alpha: np.ndarray
    precisions: np.ndarray
    variances: np.ndarray


def outlier_limit(count: int) -> float:
    """The size that so many sound residuals pass once in twenty times."""
    from scipy.special import ndtri

    return float(-ndtri(0.05 / (2 * count)))


def observations_of(estimate: Estimate) -> Observations:
    """The fitted data as a list, whichever solver they went to."""
    if isinstance(estimate, RecordEstimate):
        return estimate.data
    return Observations.of_array(estimate.data.in_memory)


def _of_list(estimate: Estimate, data: Observations, mean: RecordMean) -> _Projected:
    theta = estimate.point.theta
    likelihood = RecordLikelihood(data, estimate.cov, mean, theta, True, "direct", None)
    system, back = likelihood.system_at(theta), np.argsort(likelihood.plan.order)
    alpha = system.solve(likelihood.residuals, refine=True).alpha[back, 0]
    variances = sum(term.variances() for term in system.terms)[back]  # type: ignore[index]
    return _Projected(alpha, system.precisions()[back], variances)


def _leverages(estimate: Estimate, weights: np.ndarray) -> np.ndarray:
    """The mean's share in each cell's fit, as if the cells were independent with these weights."""
    design = estimate.mean.jacobian(estimate.point.beta)
    active, sums = estimate.identification.active, elementwise.sum_to(design.shape, weights)
    if not active.any():
        return np.zeros(())
    if design.is_cell_means:
        return weights / np.where(sums > 0, sums, 1.0)
    total, gram = np.zeros(design.shape), design.gram(sums)[np.ix_(active, active)]
    errors = np.zeros((len(gram), len(active)))
    errors[:, active] = linalg.solve_triangular(
        linalg.cholesky(gram, lower=True), np.eye(len(gram)), lower=True
    )
    for batch in np.array_split(errors, 1 + errors.shape[0] * total.size // _BATCH_CELLS):
        total += np.sum(design.values(batch) ** 2, axis=0)
    return weights * total


def _of_array(estimate: Estimate, effort: float) -> _Projected:
    """The leverages are approximate, but with so many observations they are small."""
    data, point = estimate.data.in_memory, estimate.point
    terms = estimate.cov.terms(point.theta, whole=True)
    residual = data.values - estimate.mean.value(point.beta)
    alpha, precisions = conditioned(estimate, terms, residual, data.observed).precisions(effort)
    precisions = precisions * data.observed
    precisions *= 1 - _leverages(estimate, precisions)
    variances = whole.variances(terms, alpha.shape)
    return _Projected(*(own[data.observed] for own in (alpha, precisions, variances)))


def _projected(estimate: Estimate, data: Observations, effort: float) -> _Projected:
    if isinstance(estimate, RecordEstimate):
        return _of_list(estimate, data, estimate.mean)
    if data.n_obs <= effort * _LONGEST_LIST and estimate.mean.is_linear.all():
        mean = bind_mean(estimate.mean.spec, data)
        best = candidates(estimate.cov, data, mean.basis)[0]
        if best.flops + best.trace_flops <= effort * _SLOWEST and machine.fits_in_memory(
            best.n_bytes
        ):
            return _of_list(estimate, data, mean)
    return _of_array(estimate, effort)


def leave_one_out(estimate: Estimate, effort: float = 1.0) -> LeftOut:
    """At the fitted covariance, with the mean estimated anew without each observation.

    A smaller `effort` cuts the time for a large array in proportion, and the accuracy by its root.
    """
    data = observations_of(estimate)
    alpha, precisions, variances = _projected(estimate, data, effort)
    precisions[precisions * variances < _ALONE] = np.nan
    return LeftOut(data, data.values - alpha / precisions, alpha / np.sqrt(precisions))
