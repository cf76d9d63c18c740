"""The choice among the optimisers, by what the objective's curvature costs."""

import math

from fastarray.estimation.objective import Objective
from fastarray.estimation.optimisers.em import run_em
from fastarray.estimation.optimisers.newton import run_newton
from fastarray.estimation.optimisers.progress import Progress
from fastarray.estimation.optimisers.scoring import run_scoring

# How many of their steps do the work of one of Newton's. EM for a sum of terms crawls.
_SCORING_STEPS, _EM_STEPS, _EM_STEPS_FOR_A_SUM = 4.0, 2.0, 200.0
# They hand over after so many steps, or once they have cost as much as a usual Newton fit.
_PATIENCE, _NEWTON_STEPS = 25, 6


def maximise(objective: Objective, progress: Progress) -> None:
    """Take the point of `progress` to the maximum.

    EM or scoring goes first where its steps are much cheaper. If it has not converged by the
    time it has cost as much as a Newton fit would, Newton takes over.
    """
    cost = objective.newton_cost()
    patience = max(_PATIENCE, _NEWTON_STEPS * cost)
    if objective.has_expected_information:
        if cost > _SCORING_STEPS:
            run_scoring(objective, progress, patience)
    elif cost > (_EM_STEPS if objective.cov.n_terms == 1 else _EM_STEPS_FOR_A_SUM):
        run_em(objective, progress, patience)
    if progress.may_continue and math.isfinite(cost):
        run_newton(objective, progress)
