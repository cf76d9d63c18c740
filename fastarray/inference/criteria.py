"""Information criteria."""

import math

from fastarray.estimation.estimate import Estimate


def information_criteria(estimate: Estimate) -> tuple[float, float]:
    """Akaike's ``−2ℓ + 2k`` and Schwarz's ``−2ℓ + k log n``; for REML, n counts the contrasts."""
    outcome = estimate.outcome
    n = outcome.n_obs - (outcome.n_mean_params if estimate.options.method == "reml" else 0)
    deviance = -2 * float(outcome.loglik)
    return deviance + 2 * outcome.n_params, deviance + math.log(n) * outcome.n_params
