"""The paper's Algorithms 1 and 2, as printed.

Each round imputes the missing cells, then updates the mean and one factor after another as if
the imputed values had been observed. That leaves out their conditional covariance, so it is not
EM: it does not maximise the likelihood, and with many missing cells it degenerates.
"""

from typing import cast

import numpy as np

from fastarray.data.array import ArrayData
from fastarray.data.grid import spread_levels
from fastarray.errors import NotPositiveDefinite
from fastarray.estimation.degeneracy import collapsing
from fastarray.estimation.likelihood import Likelihood, Solution
from fastarray.estimation.objective import Objective, Point
from fastarray.estimation.optimisers.em import maximise_factor, scale_change
from fastarray.estimation.optimisers.progress import Progress
from fastarray.solvers import whole

# The printed algorithm has degenerated once it falls this far below its best likelihood.
_LOSS_PER_PARAMETER = 1.0


def _round(complete: Likelihood, point: Point) -> Point:
    cov, mean = complete.cov, complete.mean
    theta, beta = point.theta.copy(), point.beta.copy()

    def solve() -> Solution:
        return Solution(complete, Point(theta.copy(), beta), profile=False)

    for part, own in mean.term_jacobians(beta):
        solution = solve()
        score, active = solution.score(own), np.ones(own.size, dtype=bool)
        beta[part] += own.solve_precision(solution.terms[0], cov.seen, score, active)[0]
    for c in cov.varying():
        theta[c.part], ratio = maximise_factor(solve(), c)
        theta[0] *= np.sqrt(ratio)
    theta[0] *= np.sqrt(scale_change(solve(), 0))
    return Point(theta, beta)


def run_flipflop(objective: Objective, progress: Progress) -> None:
    """Iterate until the likelihood stops changing. Imputing needs an `ExactObjective`."""
    cov, mean, shape = objective.cov, objective.mean, objective.cov.grid.shape
    seen = np.ones(shape, dtype=bool)
    for axes, levels in cov.seen.items():
        seen &= spread_levels(np.isin(np.arange(cov.grid.size(axes)), levels), axes, shape)
    complete = Likelihood(ArrayData(np.zeros(shape), seen, cov.grid), cov, mean, progress.point)
    here = cast(Solution, progress.begin(progress.point))
    best = here.loglik
    while progress.may_continue:
        point, before = here.point, here.loglik
        alpha = here.likelihood.layout.unpack(here.alpha * here.likelihood.plan.observed)
        residual = whole.multiply(cov.terms(point.theta, whole=True), alpha)[0]
        complete.residuals.replace_data(mean.value(point.beta) + residual)
        try:
            there = progress.attempt(_round(complete, point))[0]
        except NotPositiveDefinite:
            there = None
        if there is None:
            best = np.inf
            break
        progress.accept(here := cast(Solution, there))
        best = max(best, here.loglik)
        progress.converged = abs(here.loglik - before) < progress.resolution
    if best - here.loglik > _LOSS_PER_PARAMETER * cov.n_free or collapsing(here):
        progress.trouble = (
            "The flip-flop algorithm degenerated: it treats imputed cells as observed, so its "
            "covariance shrinks toward a singular one while the likelihood falls. Use method='ml'."
        )
