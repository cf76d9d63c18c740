"""How much work the solves of one evaluation may take during a fit.

Solutions carry over from one evaluation to the next, so a solve that is cut short is not lost. It
needs more steps only once the error that it leaves hides what the fit gains.
"""

from fastarray.solvers.iterative.krylov import MOST_STEPS

_WARM_STEPS = 15  # usually enough to keep up with the parameters
# The limit: three doublings of that, or for a small problem what half a second of one core buys.
_LEAST_LIMIT, _SPARE_FLOPS = 120, 2.5e10
_ROUGH_STEPS, _ROUGH_LIMIT = 8, 30  # with fewer, a search takes more evaluations than they save
_PATIENCE = 3  # evaluations at the limit: a fit can brush a hard point and leave, but not stay


class Budget:
    """For solves of which one step, for the data and all the probes, costs `flops`.

    Attributes
    ----------
    error : float
        As set by `Solver.allow_error`. While it is 0, no fit is under way and nothing is cut short.
    steps, limit : int
        The most for a solve that starts from its last solution, and for any other.
    left : float
        The largest squared error that a solve was cut short with since the last `review`.
    """

    is_rough = False

    def __init__(self, flops: float) -> None:
        self.limit = int(min(max(_SPARE_FLOPS / flops, _LEAST_LIMIT), MOST_STEPS))
        self.steps, self.error, self.left, self._overruns = _WARM_STEPS, 0.0, 0.0, 0

    def review(self, gain: float) -> None:
        """Close an evaluation, which had this `gain`."""
        if self.left > max(gain, 0.0):
            self._overruns += self.steps == self.limit
            self.steps = min(2 * self.steps, self.limit)
        elif not self.left and gain > 0:
            self._overruns = 0
        self.left = 0.0

    @property
    def is_spent(self) -> bool:
        """Whether even the limit has repeatedly been too little."""
        return self._overruns >= _PATIENCE


class RoughBudget(Budget):
    """Few steps, and never more: the solutions catch up as the parameters settle."""

    is_rough = True

    def __init__(self) -> None:
        super().__init__(_SPARE_FLOPS)
        self.steps, self.limit = _ROUGH_STEPS, _ROUGH_LIMIT

    def review(self, gain: float) -> None:
        self.left = 0.0
