"""The objective of replicates that outgrow memory: a sum over their chunks."""

import math
from functools import partial
from typing import Any

import numpy as np

from fastarray.cov import Identity
from fastarray.cov.base import Structure
from fastarray.cov.model import CovarianceModel
from fastarray.data.array import ArrayData
from fastarray.data.chunks import add_each
from fastarray.data.contract import Data
from fastarray.data.grid import Axes, Grid
from fastarray.errors import NotPositiveDefinite
from fastarray.estimation.likelihood import Likelihood, Solution
from fastarray.estimation.objective import Evaluation, Objective, Point
from fastarray.mean.model import MeanModel

_READING_FLOPS = 1e3  # for each value in each pass, which may come from a disk


def is_sum_over_chunks(terms: list[dict[Axes, Structure]], mean_spec: Any, grid: Grid) -> bool:
    """Whether a model has one term, and replicates that are independent and share their mean."""
    independent = len(terms) == 1 and isinstance(terms[0].get((0,)), Identity)
    mean_terms = mean_spec.terms(grid) if hasattr(mean_spec, "terms") else []
    return independent and not any(0 in term.axes for term in mean_terms)


def _chunk_statistics(
    cov: CovarianceModel, mean: MeanModel, point: Point, data: ArrayData
) -> tuple[Any, ...]:
    """The log-likelihood, and its derivatives by β and by the term."""
    rows = data.seen_levels((0,))
    if rows.size == 0:
        return ()
    try:
        likelihood = Likelihood(data, cov.on_replicates(data.grid, rows), mean, point)
        solution = Solution(likelihood, point, profile=False)
        return solution.loglik, solution.mean_score, solution.term_gradients[0]
    except NotPositiveDefinite:
        # The optimiser will step back; a cluster would log an exception as a failure.
        return (math.nan,)


class _Summed(Evaluation):
    def __init__(self, cov: CovarianceModel, point: Point, sums: tuple[Any, ...]) -> None:
        super().__init__(cov, point, cov.terms(point.theta))
        self.loglik, self.mean_score, *self.term_gradients = sums


class ChunkedObjective(Objective):
    """The plain likelihood of a model that `is_sum_over_chunks`. It has only a gradient."""

    def __init__(self, data: Data, cov: CovarianceModel, mean: MeanModel) -> None:
        super().__init__(cov, mean, data.n_obs, reml=False)
        # The model travels to the workers without the levels of axis 0.
        light = cov.on_replicates(data.grid.with_levels(0, None, 1), np.zeros(1, dtype=int))
        self.data: Data = data
        self._statistics = partial(_chunk_statistics, light, mean)

    def step_flops(self) -> float:
        size = math.prod(self.data.grid.shape[1:])
        return self.n_obs * (size**2 + _READING_FLOPS)

    def _evaluate(self, point: Point, profile: bool) -> Evaluation:
        sums = self.data.total(partial(self._statistics, point), add_each)
        if math.isnan(sums[0]):
            raise NotPositiveDefinite
        return _Summed(self.cov, point, sums)
