"""Doubts about predictions of the signal: a model without noise, or one that cannot find it."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fastarray.cov import Shared
from fastarray.cov.model import CovarianceModel
from fastarray.errors import warn
from fastarray.estimation.estimate import Estimate, Parameters
from fastarray.estimation.likelihood import Solution
from fastarray.estimation.objective import Point
from fastarray.estimation.records.estimate import RecordEstimate
from fastarray.estimation.records.objective import RecordSolution

SIGNAL_REMEDY = (
    "Add a term of noise, such as {}, or mark the terms that are noise with "
    "cov.Term(..., signal=False)."
)
# Of central differences in θ: long enough to stand out of an iterative solver's error.
_STEP = 0.03
_MOVING = 0.01  # of a result's size, for a unit of θ
_DIRECTIONS = 2  # each costs two further predictions

# The values, the variances of their errors if those are wanted, and the variances without data.
Predicted = tuple[np.ndarray, np.ndarray | None, np.ndarray | None]


def _has_noise(cov: CovarianceModel, term: int) -> bool:
    """Whether a term has a part outside the signal in which the levels of axis 0 differ."""
    own = cov.of_term(term)
    if any(isinstance(c.structure, Shared) and 0 in c.axes for c in own):
        return False
    has_ridge = any(c.structure.has_kernel and c.structure.n_theta for c in own)
    return not cov.is_signal(term) or (has_ridge and not cov.spec[term].signal)


def warn_if_all_signal(cov: CovarianceModel) -> None:
    """BLUPs of a model without noise are the observations themselves."""
    if not any(_has_noise(cov, term) for term in range(cov.n_terms)):
        keys = ", ".join(repr(key) for t, key in enumerate(cov.term_keys) if cov.is_signal(t))
        warn(
            f"All of the variance counts as signal (term {keys}), as a term with a kernel does by "
            f"default, so whatever was observed has a reliability of 1. {SIGNAL_REMEDY}"
        )


def _at(estimate: Estimate, theta: np.ndarray) -> Estimate:
    """The same fit with another covariance, and the best mean for that."""
    beta = estimate.point.beta
    if isinstance(estimate, RecordEstimate):
        beta = RecordSolution(estimate.record_likelihood(), theta, informed=False).point.beta
    elif not estimate.cov.is_trial:  # whose kernels are centred, so that the mean does not move
        beta = Solution(estimate.likelihood(), Point(theta, beta), profile=True).point.beta
    parameters = Parameters(estimate.cov.describe(theta), estimate.mean.describe(beta))
    return replace(estimate, parameters=parameters)


def identified_errors(
    estimate: Estimate,
    errors: np.ndarray | None,
    predict: Callable[[Estimate], Predicted],
    noise: bool = False,
) -> np.ndarray | None:
    """The `errors` of a prediction; NaN, with a warning, where it needs confounded parameters.

    With `noise` it is an imputation, which keeps its standard deviation and loses its reliability.
    """
    if (found := estimate.confounding) is None:
        return errors
    moves = np.zeros((), dtype=bool)
    for direction in found.flat[:_DIRECTIONS]:
        pair = (predict(_at(estimate, found.theta + s * direction)) for s in (_STEP, -_STEP))
        values, variances, priors = zip(*pair, strict=True)
        spread = np.ma.masked_invalid(values[0]).std(axis=0, keepdims=True).filled(0.0)
        if errors is not None:
            spread = np.sqrt(variances[0])
            for here, there in (variances, priors):
                moves = moves | (np.abs(here - there) > _MOVING * _STEP * (here + there))
        rounding = np.sqrt(np.finfo(float).eps) * np.abs(values[0])
        moves = moves | (np.abs(values[0] - values[1]) > 2 * _MOVING * _STEP * spread + rounding)
    if moves.any():
        consequence = (
            "They and their standard deviations use one of the equally good values, as impute() "
            "does, and reliabilities that depend on it are NaN."
            if noise
            else "Their sizes are arbitrary, and their standard deviations and reliabilities are "
            "NaN."
        )
        warn(
            "These predictions depend on parameters of the covariance that the design cannot "
            f"separate, which the fit's warnings name. {consequence}"
        )
    return None if errors is None else np.where(moves, np.nan, errors)
