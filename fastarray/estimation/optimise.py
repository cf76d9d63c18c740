"""The choice between EM and Newton, by their estimated cost."""

import math

from fastarray.compute import machine
from fastarray.errors import NotPositiveDefinite
from fastarray.estimation.em import run_em
from fastarray.estimation.information import information_cost
from fastarray.estimation.likelihood import Likelihood
from fastarray.estimation.newton import run_newton
from fastarray.estimation.path import Path
from fastarray.estimation.progress import Record
from fastarray.estimation.scoring import run_scoring, scoring_bytes

# The interpreter's share of a step, in flops.
_EM_OVERHEAD = 5e7
_NEWTON_OVERHEAD = 3e8
# Newton takes about half as many steps as accelerated EM, and far fewer at a boundary.
_STEP_RATIO = 2.0
_PATIENCE = 25
# Times the root of the number of parameters: far below the error that the probes leave.
_SAMPLED_RESOLUTION = 0.002
_NEWTON_STEPS = 6


def _iterate(likelihood: Likelihood, record: Record) -> None:
    is_sum, plan = likelihood.cov.n_terms > 1, likelihood.plan
    newton = information_cost(likelihood)
    em_flops = plan.flops + likelihood.reml * 2 * likelihood.mean.size * newton.solve_flops
    ratio = (newton.flops + _NEWTON_OVERHEAD) / (em_flops + _EM_OVERHEAD)
    if not machine.fits_in_memory(newton.n_bytes):
        ratio = math.inf
    can_score = plan.shared is not None and machine.fits_in_memory(scoring_bytes(likelihood))
    if likelihood.reml or (is_sum and not (can_score and likelihood.path is not None)):
        likelihood.require_profile_memory()
    patience = max(_PATIENCE, _NEWTON_STEPS * ratio)
    if can_score:
        if ratio > _STEP_RATIO**2 or likelihood.path is not None:
            run_scoring(likelihood, record, patience)
    # EM for a sum of terms takes hundreds of steps.
    elif ratio > (100 * _STEP_RATIO if is_sum else _STEP_RATIO):
        run_em(likelihood, record, patience)
    if record.may_continue and math.isfinite(ratio):
        run_newton(likelihood, record)


def maximise(likelihood: Likelihood, record: Record) -> None:
    """Take the record's point to the maximum.

    EM or scoring goes first where its steps are much cheaper. If it has not converged by the
    time it has cost as much as a Newton fit would, Newton takes over.
    """
    if likelihood.plan.solver.name == "direct":
        _iterate(likelihood, record)
        return
    likelihood.path = Path(_SAMPLED_RESOLUTION * math.sqrt(likelihood.cov.n_theta))
    try:
        _iterate(likelihood, record)
    except NotPositiveDefinite:
        if not record.history:
            raise
    likelihood.path = None
    state = (likelihood.profiled if likelihood.reml else likelihood.at)(record.point)
    record.anchor(state.objective)
    record.loglik_se = state.inverse.logdet_error() / 2
