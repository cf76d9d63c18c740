"""Variances too small for the usual floor, told from variances that vanish.

The floor keeps the arithmetic safe on a boundary. Where it holds a fit back, it is lowered and
the fit goes on. Only a fit that the lowest floor still holds back has no maximum.
"""

from typing import Any

from fastarray.cov.base import FLOOR
from fastarray.cov.model import CovarianceModel
from fastarray.estimation.degeneracy import is_held_by_floor, why_singular
from fastarray.estimation.objective import Point
from fastarray.estimation.optimisers.progress import Climb, Progress

# The last is lost in the rounding of a matrix. The first spares most fits that loss of digits.
_LOWER_FLOORS = 1e-11, 1e-14
_NO_DIGITS = 1.0  # of log-likelihood: where rounding hides this, the covariance is singular


def _is_held(progress: Progress) -> bool:
    return progress.is_held or is_held_by_floor(progress.objective, progress.point, progress.value)


def climb_past_floors(cov: CovarianceModel, climb: Climb, point: Point, **options: Any) -> Progress:
    """Climb with the usual floor, and go on with lower ones for as long as they end the climb."""
    cov.set_floor(FLOOR)
    first = progress = climb(point, **options)
    may_go_on = first.objective.can_lower_floor and first.has_steps_left and not first.is_descending
    if not (may_go_on and _is_held(first)):
        return first
    for floor in _LOWER_FLOORS:
        matrices, history = cov.describe(progress.point.theta), progress.history
        cov.set_floor(floor)
        point = Point(cov.restore(matrices), progress.point.beta)
        progress = climb(point, **options | {"max_iter": first.max_iter - len(history)})
        is_spent = not progress.has_steps_left
        # A nearly singular matrix may not carry over exactly. Steps that this undoes are dropped.
        resumed = min(progress.history, default=progress.value)
        progress.history[:0] = [value for value in history if value <= resumed]
        progress.max_iter = first.max_iter
        if progress.value < first.value - _NO_DIGITS:
            break
        if is_spent:
            return progress
        # Several factors can make the whole singular before any of them reaches its floor.
        if progress.is_descending or (not progress.converged and progress.rounding() > _NO_DIGITS):
            break
        if not _is_held(progress):
            return progress
    # No point on the way is an estimate, and the first is the safest to compute with.
    cov.set_floor(FLOOR)
    first.converged, first.trouble = False, first.trouble or why_singular(cov, first.point.theta)
    return first
