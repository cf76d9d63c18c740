"""The choice among the optimisers, by what the objective's curvature costs."""

import math

from fastarray.cov.base import FLOOR
from fastarray.cov.unstructured import Unstructured
from fastarray.estimation.objective import Objective
from fastarray.estimation.optimisers.em import run_em
from fastarray.estimation.optimisers.joint import run_joint
from fastarray.estimation.optimisers.newton import run_newton
from fastarray.estimation.optimisers.progress import Progress
from fastarray.estimation.optimisers.scoring import run_scoring

# How many of their steps do the work of one of Newton's.
_SCORING_STEPS, _JOINT_STEPS, _EM_STEPS, _EM_STEPS_FOR_A_SUM = 4.0, 8.0, 2.0, 200.0
# They hand over after so many steps, or once they have cost as much as a usual Newton fit.
_PATIENCE, _NEWTON_STEPS = 25, 6
_FIRST_EM_STEPS = 10  # for a sum: they gain most of what there is, and later ones crawl
_ROUGH_GAIN = 1e-3  # a fit that may leave this much has no need of Newton's fast finish


def _suits_em(objective: Objective, cost: float) -> bool:
    cov = objective.cov
    if cov.floor < FLOOR and math.isfinite(cost):
        # An M-step that is a search of its own stalls on a nearly singular matrix.
        is_closed = all(isinstance(c.structure, Unstructured) for c in cov.varying())
        return is_closed and objective.data is not None
    return cost > _EM_STEPS


def _run_on_gradients(objective: Objective, progress: Progress, most_steps: float) -> None:
    """For a sum with no cheap curvature, where EM's short steps do not show that little is left."""
    # The M-step knows nothing of the barriers of `cov.trial`, nor of its priors on a term's scale.
    if not objective.cov.is_trial:
        run_em(objective, progress, _FIRST_EM_STEPS)
        progress.converged = False
    run_scoring(objective, progress, most_steps)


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
    elif objective.cov.n_terms > 1:
        if cost > _EM_STEPS_FOR_A_SUM:
            _run_on_gradients(objective, progress, patience)
    elif _suits_em(objective, cost):
        run_em(objective, progress, patience)
    # Even with no step allowed, the start must be evaluated.
    if (progress.may_continue or not progress.history) and math.isfinite(cost):
        run_newton(objective, progress)
