"""What estimating the mean adds to a prediction error variance, as Henderson showed."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fastarray.estimation.estimate import Estimate, Parameters
from fastarray.factors import Term
from fastarray.solvers.averages import Average
from fastarray.solvers.conditional import Conditioned


def mean_error_variances(
    estimate: Estimate,
    conditional: Conditioned,
    signal: list[Term],
    average: Average,
    mean_of: Callable[[Estimate], np.ndarray],
    reported: Callable[[np.ndarray], np.ndarray],
    from_other_data: Callable[[np.ndarray], np.ndarray] | None = None,
) -> np.ndarray | float:
    """``d'(X'WX)⁻¹d``, where d is what a prediction gains with each coefficient of the mean.

    It gains through the mean itself, which `mean_of` gives for any estimate, and loses through the
    predicted signal, of which `reported` takes the same part from a stack of averages. The
    `conditional` is on the fitted data. If the prediction is not, `from_other_data` gives it for
    each of a stack of means.
    """
    mean, beta = estimate.mean, estimate.point.beta
    active, design = np.flatnonzero(estimate.identification.active), mean.jacobian(beta)
    if not active.size:
        return 0.0
    total, here = np.zeros(()), mean_of(estimate)

    def change(error: np.ndarray) -> np.ndarray:
        moved = beta + np.bincount(active, error, len(beta))
        parameters = Parameters(estimate.parameters.cov, mean.describe(moved))
        return mean_of(replace(estimate, parameters=parameters)) - here

    batches = conditional.mean_errors(lambda cells: design.rows(cells)[:, active], signal, average)
    for errors, predicted in batches:
        changes = np.array([change(error) for error in errors])
        if from_other_data is not None:
            predicted = from_other_data(np.nan_to_num(changes))
        gains = reported(predicted) - changes
        total = total + np.einsum("k...,k...->...", gains, gains)
    return total
