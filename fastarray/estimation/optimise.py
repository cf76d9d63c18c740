"""The choice between EM and Newton, by their estimated cost."""

from fastarray.compute import machine
from fastarray.estimation.em import run_em
from fastarray.estimation.information import information_cost
from fastarray.estimation.likelihood import Likelihood
from fastarray.estimation.newton import run_newton
from fastarray.estimation.progress import Record

# The interpreter's share of a step, in flops.
_EM_OVERHEAD = 5e7
_NEWTON_OVERHEAD = 3e8
# Newton takes about half as many steps as accelerated EM, and far fewer at a boundary.
_STEP_RATIO = 2.0
_EM_PATIENCE = 25
_NEWTON_STEPS = 6


def maximise(likelihood: Likelihood, record: Record) -> None:
    """Take the record's point to the maximum.

    EM goes first where its steps are much cheaper. If it has not converged by the time it has
    cost as much as a Newton fit would, Newton takes over.
    """
    is_sum = likelihood.cov.n_terms > 1
    if likelihood.reml or is_sum:
        likelihood.require_profile_memory()
    newton, em = information_cost(likelihood), likelihood.plan.solver.cost
    if not machine.fits_in_memory(newton.n_bytes):
        run_em(likelihood, record)
        return
    em_flops = em.flops + likelihood.reml * 2 * likelihood.mean.size * em.solve_flops
    ratio = (newton.flops + _NEWTON_OVERHEAD) / (em_flops + _EM_OVERHEAD)
    # EM for a sum of terms takes hundreds of steps.
    if ratio > (100 * _STEP_RATIO if is_sum else _STEP_RATIO):
        run_em(likelihood, record, max(_EM_PATIENCE, _NEWTON_STEPS * ratio))
    if record.may_continue:
        run_newton(likelihood, record)
