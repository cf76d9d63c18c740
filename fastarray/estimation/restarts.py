"""Further starts, for a likelihood that may have several maxima.

The local maxima of a factor model mostly differ in which level a factor is spent on, so there is a
start for each. Two steps from a start tell well whether it leads higher, and only the most
promising are followed to the end.
"""

import math
from collections.abc import Callable, Iterator
from itertools import chain, cycle, islice

import numpy as np

from fastarray.cov.model import CovarianceModel
from fastarray.errors import NotPositiveDefinite
from fastarray.estimation.objective import Objective, Point
from fastarray.estimation.optimisers.progress import Climb, Progress
from fastarray.estimation.revival import revived

_SCREENING_STEPS = 2
_FOLLOWED, _FEWEST_FOLLOWED = 0.25, 3  # the share of the starts that go on, and their least number
# What a start costs: about so many steps, screened or followed, each with this much for the
# interpreter, and for each parameter. By default all of them get about a second of one core.
_STEPS, _STEP_FLOPS, _PARAMETER_FLOPS, _SPARE_FLOPS = 5, 1.5e8, 2e6, 5e10
_CLOSE = 0.1  # of log-likelihood: screening cannot rank starts that come this near the best
_SCALE_SPREAD = 0.7  # of the log root of a term's scale: its share often changes fourfold
_SAME = 5e-4  # of log-likelihood: climbs to one maximum end up to this far apart
# A few rows can give a spike, which rises by log(1 / FLOOR) / 2, or about 9, for each of them. It
# is no rival to a true maximum. One that rises by more than this is a feature of all the data.
_SPIKE = 50.0


def usual_starts(objective: Objective) -> int:
    """As many as the structures call for and a moment's work buys, the first included."""
    cov = objective.cov
    wanted = sum(c.structure.n_other_starts for c in cov.varying())
    if not wanted or cov.is_trial or not objective.has_exact_values or objective.is_rough:
        return 1
    each = _STEPS * (objective.step_flops() + _STEP_FLOPS + _PARAMETER_FLOPS * cov.n_theta)
    affordable = int(_SPARE_FLOPS / each)
    return 1 + (min(wanted, affordable) if affordable > _FEWEST_FOLLOWED else 0)


def _other_thetas(
    cov: CovarianceModel, cold: np.ndarray, found: np.ndarray, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """The structures' own starts in turn, the others being as `found`; then random ones."""
    choosy, base = [c for c in cov.varying() if c.structure.n_other_starts], cold.copy()
    for c in choosy:
        base[c.part] = found[c.part]
    sources = [(c, c.structure.other_starts(cold[c.part], rng)) for c in choosy]
    for c, source in islice(cycle(sources), sum(c.structure.n_other_starts for c in choosy)):
        theta = base.copy()
        theta[c.part] = next(source)
        yield theta
    while True:
        theta = cold.copy()
        theta[: cov.n_terms] *= np.exp(_SCALE_SPREAD * rng.standard_normal(cov.n_terms))
        for c in cov.varying():
            theta[c.part] = c.structure.random_start(cold[c.part], rng)
        yield theta


def _height(progress: Progress) -> float:
    """A value that can be compared between climbs."""
    value = progress.objective.conclude(progress.point, progress.value)[0]
    return value - _SPIKE * bool(progress.trouble) if math.isfinite(value) else -math.inf


class _Contest:
    """The `best` climb so far, and the starts that have only been screened."""

    def __init__(self, climb: Climb, first: Progress) -> None:
        self._climb, self.best, self._height = climb, first, _height(first)
        self._waiting: list[tuple[float, Point]] = []
        self.has_several_maxima = False

    def _attempt(self, point: Point, **options: int) -> tuple[float, Progress | None]:
        try:
            progress = self._climb(point, **options)
        except NotPositiveDefinite:
            return -math.inf, None
        return _height(progress), progress

    def _screen(self, point: Point) -> float:
        return self._attempt(point, max_iter=_SCREENING_STEPS, progress=False)[0]

    def enter(self, points: list[Point], n_followed: int) -> None:
        """Add starts, and follow the most promising of all that wait."""
        must_choose = len(self._waiting) + len(points) > n_followed
        self._waiting += [(self._screen(own) if must_choose else -math.inf, own) for own in points]
        self._waiting.sort(key=lambda own: -own[0])
        n_followed = max(n_followed, sum(own > self._height - _CLOSE for own, _ in self._waiting))
        for _, point in self._waiting[:n_followed]:
            height, progress = self._attempt(point)
            self.has_several_maxima |= abs(height - self._height) > _SAME
            if progress and height > self._height + (_SAME if self.best.converged else -_SAME):
                self.best, self._height = progress, height
        del self._waiting[:n_followed]


def best_of_starts(
    climb: Climb,
    cold: Point,
    warm: Point | None,
    count: int | None,
    seed: int,
    draw_mean: Callable[[np.random.Generator], np.ndarray] | None = None,
) -> Progress:
    """The highest of `count` climbs, the first from a `warm` point or else from the `cold` one.

    `draw_mean` gives other coefficients for a mean that is not linear.
    """
    first = climb(warm or cold)
    if (higher := revived(first)) is not None:
        first = climb(higher)
    cov, is_chosen = first.objective.cov, count is None
    if count is None:
        count = usual_starts(first.objective) if warm is None and first.has_steps_left else 1
    # Nothing is higher than a likelihood without bound.
    if count == 1 or first.trouble:
        return first
    rng, contest = np.random.default_rng(seed), _Contest(climb, first)
    points = (
        Point(cov.normalise(theta), draw_mean(rng) if draw_mean else cold.beta)
        for theta in _other_thetas(cov, cold.theta, cov.normalise(first.point.theta), rng)
    )
    n_followed = max(math.ceil(_FOLLOWED * (count - 1)), _FEWEST_FOLLOWED)
    contest.enter(list(islice(chain([cold] if warm else [], points), count - 1)), n_followed)
    if is_chosen and contest.has_several_maxima:
        # Where there are two maxima there are often more, so a second round is worth its time.
        contest.enter(list(islice(points, count - 1)), 2 * n_followed)
    cov.set_floor(contest.best.floor)
    return contest.best
