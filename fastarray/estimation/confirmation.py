"""Whether a search with a sampled gradient ended at a maximum.

Where few cells inform each parameter, the likelihood can be so flat on the way to a singular
covariance that the probes' error feigns a maximum. The exact solver settles that if it is quick.
Otherwise the likelihood must be seen to fall in that direction.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from fastarray.cov.model import Component, CovarianceModel
from fastarray.cov.unstructured import Unstructured
from fastarray.errors import InputError, NotPositiveDefinite
from fastarray.estimation.degeneracy import REMEDY
from fastarray.estimation.floors import climb_past_floors
from fastarray.estimation.objective import Objective, Point
from fastarray.estimation.optimisers.choice import maximise
from fastarray.estimation.optimisers.progress import Progress
from fastarray.estimation.sampled import Stalled

# With more cells to each unpenalised parameter, a check is not worth its evaluations.
_AMPLE_CELLS_PER_PARAMETER = 32
_QUICK_FLOPS = 1e10  # for an exact step: a fifth of a second
_EXACT_TOL = 1e-6  # the usual one, since a looser one would stop on the flat too
_EXACT_STEPS = 200  # a climb that has gained next to nothing in so many is on no slope
# Of log-likelihood, in all and for each parameter: well above what the probes of a small fit cost.
_PROBES_LOSS, _PROBES_LOSS_EACH = 1.0, 0.05
_NEARER = 0.25  # of the least variance, for the look; the gradient cannot be integrated further
_WITHIN_ERROR = 0.5  # of log-likelihood: what a move by one standard error loses


def _why_short(progress: Progress, exact: Objective) -> str | None:
    """By going on with the exact solver."""
    cov, reached = exact.cov, exact.at(progress.point).value

    def climb(point: Point, **options: Any) -> Progress:
        further = Progress(exact, point, _EXACT_TOL, options["max_iter"], show=False)
        maximise(exact, further)
        return further

    further = climb_past_floors(cov, climb, progress.point, max_iter=_EXACT_STEPS)
    cov.set_floor(progress.floor)
    gain = further.value - reached
    if further.trouble or gain < _PROBES_LOSS + _PROBES_LOSS_EACH * cov.n_free:
        return further.trouble
    return (
        f"The fit did not converge: the iterative solver stopped at least {gain:.1f} below the "
        "maximum of the log-likelihood, where its sampled gradient is lost in its own error. "
        "Use solver='direct'."
    )


def _nearer_singular(cov: CovarianceModel, theta: np.ndarray, free: list[Component]) -> np.ndarray:
    """θ with less variance, in every term, for the combination of levels that has least in all."""
    terms, units, theta = cov.terms(theta), free[0].structure.units, theta.copy()
    matrices = [terms[c.term].factors[c.key].dense() for c in free]
    sizes = [
        terms[c.term].scale
        * np.prod([f.diagonal().mean() for key, f in terms[c.term].factors.items() if key != c.key])
        for c in free
    ]
    least = np.linalg.eigh(np.tensordot(sizes, matrices, 1) / np.outer(units, units))[1][:, 0]
    squeeze = np.eye(len(units)) - (1 - np.sqrt(_NEARER)) * np.outer(least * units, least / units)
    for c, matrix in zip(free, matrices, strict=True):
        theta[c.part] = c.structure.restore({"matrix": squeeze @ matrix @ squeeze.T})[0]
    return theta


def _why_flat(progress: Progress) -> str | None:
    """By a look toward singularity, on each axis where every term is free to go there."""
    cov, point = progress.objective.cov, progress.point
    for axes in cov.seen:
        free = [
            c
            for c in cov.varying()
            if c.key == axes
            and isinstance(c.structure, Unstructured)
            and not c.structure.is_penalised
        ]
        if len(free) < cov.n_terms:
            continue
        try:
            nearer = Point(_nearer_singular(cov, point.theta, free), point.beta)
            loss = progress.value - progress.objective.at(nearer).value
        except (NotPositiveDefinite, Stalled):
            continue
        if loss < _WITHIN_ERROR:
            return (
                f"The fit did not converge: on {cov.grid.describe(axes)}, the data can hardly tell "
                "the covariance from a singular one, so the iterative solver may have stopped "
                f"where the likelihood is flat, and not at a maximum. Use solver='direct', or "
                f"{REMEDY}."
            )
    return None


def confirm(progress: Progress, exact: Callable[[], Objective] | None) -> None:
    """Give a sampled fit its `trouble`, unless it is shown to be at a maximum.

    `exact` builds the exact objective, if there is a chance that it is quick.
    """
    objective, cov = progress.objective, progress.objective.cov
    n_free = sum(c.structure.n_free for c in cov.varying() if not c.structure.is_penalised)
    is_ample = cov.is_trial or objective.n_obs > _AMPLE_CELLS_PER_PARAMETER * n_free
    if is_ample or progress.trouble or not progress.converged:
        return
    try:
        if exact is not None and (own := exact()).step_flops() < _QUICK_FLOPS:
            progress.trouble = _why_short(progress, own)
            return
    except (InputError, NotPositiveDefinite):
        pass  # It needs too much memory, or cannot stand at this point.
    progress.trouble = _why_flat(progress)
