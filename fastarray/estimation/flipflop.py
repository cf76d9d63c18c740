"""The paper's Algorithms 1 and 2, as printed.

Each round imputes the missing cells, then updates the mean and one factor after another as if
the imputed values had been observed. That leaves out their conditional covariance, so it is not
EM: it does not maximise the likelihood, and with many missing cells it degenerates.
"""

import numpy as np

from fastarray.errors import NotPositiveDefinite
from fastarray.estimation.em import maximise_factor, scale_change
from fastarray.estimation.likelihood import Likelihood, Point
from fastarray.estimation.progress import Record
from fastarray.grid import spread_levels
from fastarray.solvers import whole

# The printed algorithm has degenerated once it falls this far below its best likelihood.
_LOSS_PER_PARAMETER = 1.0


def _round(complete: Likelihood, point: Point) -> Point:
    cov, mean = complete.cov, complete.mean
    theta, beta = point.theta.copy(), point.beta.copy()
    for index, part in enumerate(mean.parts):
        state, own = complete.at(Point(theta, beta)), mean.term_jacobian(beta, index)
        score, active = state.mean_score(own), np.ones(own.size, dtype=bool)
        beta[part] += own.solve_precision(state.terms[0], cov.seen, score, active)[0]
    for c in cov.varying():
        theta[c.part], ratio = maximise_factor(complete.at(Point(theta.copy(), beta)), c)
        theta[0] *= np.sqrt(ratio)
    theta[0] *= np.sqrt(scale_change(complete.at(Point(theta, beta)), 0))
    return Point(theta, beta)


def run_flipflop(likelihood: Likelihood, record: Record) -> None:
    """Iterate from the record's point until the likelihood stops changing."""
    cov, mean, shape = likelihood.cov, likelihood.mean, likelihood.cov.grid.shape
    seen = np.ones(shape, dtype=bool)
    for axes, levels in cov.seen.items():
        seen &= spread_levels(np.isin(np.arange(cov.grid.size(axes)), levels), axes, shape)
    state = likelihood.at(record.point)
    record.visit(state)
    complete = Likelihood(np.zeros(shape), seen, cov, mean, record.point, False, "direct")
    best = state.loglik
    while record.may_continue:
        point, before = state.point, state.loglik
        alpha = likelihood.layout.unpack(state.alpha * likelihood.plan.observed)
        residual = whole.multiply(cov.terms(point.theta, whole=True), alpha)[0]
        complete.replace_data(mean.value(point.beta) + residual)
        try:
            state = likelihood.at(_round(complete, point))
        except NotPositiveDefinite:
            best = np.inf
            break
        record.accept(state)
        best = max(best, state.loglik)
        record.converged = abs(state.loglik - before) < likelihood.resolution(record.tol)
    if best - record.loglik > _LOSS_PER_PARAMETER * cov.n_free or record.collapsed:
        record.converged, record.collapsed = False, []
        record.trouble = (
            "The flip-flop algorithm degenerated: it treats imputed cells as observed, so its "
            "covariance shrinks toward a singular one while the likelihood falls. Use method='ml'."
        )
