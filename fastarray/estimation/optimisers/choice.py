"""The choice among the optimisers, by what the objective's curvature costs."""

import math

from fastarray.estimation.objective import Objective
from fastarray.estimation.optimisers.em import run_em
from fastarray.estimation.optimisers.joint import run_joint
from fastarray.estimation.optimisers.newton import run_newton
from fastarray.estimation.optimisers.progress import Progress
from fastarray.estimation.optimisers.scoring import run_scoring

# How many of their steps do the work of one of Newton's. EM for a sum of terms crawls.
_SCORING_STEPS, _JOINT_STEPS, _EM_STEPS, _EM_STEPS_FOR_A_SUM = 4.0, 8.0, 2.0, 200.0
# They hand over after so many steps, or once they have cost as much as a usual Newton fit.
_PATIENCE, _NEWTON_STEPS = 25, 6
_ROUGH_GAIN = 1e-3  # a fit that may leave this much has no need of Newton's fast finish


def maximise(objective: Objective, progress: Progress) -> None:
    """Take the point of `progress` to the maximum.

    EM, scoring or joint steps go first where they are much cheaper. If they have not converged by
    the time they have cost as much as a Newton fit would, Newton takes over.
    """
    cost = objective.newton_cost()
    patience = max(_PATIENCE, _NEWTON_STEPS * cost)
    if objective.has_expected_information:
        if cost > _SCORING_STEPS:
            run_scoring(objective, progress, patience)
    elif objective.has_joint_step:
        if progress.resolution > _ROUGH_GAIN or not math.isfinite(cost):
            run_joint(objective, progress)
            return
        # Newton's method reaches a singular factor, which a signal often is, in far fewer steps.
        if cost > _JOINT_STEPS and not objective.is_newton_quick():
            run_joint(objective, progress, patience)
    elif cost > (_EM_STEPS if objective.cov.n_terms == 1 else _EM_STEPS_FOR_A_SUM):
        run_em(objective, progress, patience)
    if progress.may_continue and math.isfinite(cost):
        run_newton(objective, progress)
