"""How much wider an interval must be because the parameters are estimates.

A cell's prediction is a regression on the rest of its line. With n values, a share a of which
goes into the mean and b into slopes, maximum likelihood leaves ``1 − a − b`` of the variance, the
slopes' error adds ``b / (1 − a − b)`` of it, and the error is Student's on ``n (1 − a − b)``
degrees of freedom. For an unstructured table that is the classical interval at an average row.
Any other model is treated alike, by counting the parameters and the values of each cell's levels.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from fastarray.cov import Unstructured
from fastarray.cov.model import Component
from fastarray.data.grid import Axes
from fastarray.estimation.estimate import Estimate

LEVEL = 0.95  # of the intervals that standard deviations are fitted to
_LEAST_SPARE = 0.2  # of the values: counting says little once the parameters take more
_POOLED_DF = 5.0  # about what a penalty on a level's variance is worth
_QUICK_CELLS = 2**20  # coefficients times cells, up to which the mean's error is solved for

# For each axis, the level of the data that each target has, or −1 for a new one. They broadcast.
Levels = Sequence[np.ndarray]


@cache
def _student_table() -> tuple[np.ndarray, np.ndarray]:
    """Reciprocals of degrees of freedom, and the log of Student's quantile over the normal."""
    from scipy import special

    shares = np.linspace(0.0, 1.0, 201)
    ratios = special.stdtrit(1 / shares[1:], (1 + LEVEL) / 2) / special.ndtri((1 + LEVEL) / 2)
    return shares, np.log(np.append(1.0, ratios))


class _Slopes(NamedTuple):
    """Those of a cell on the others of its fibre along some axes."""

    each: np.ndarray  # for each level, the share of the values that one slope takes
    most: float
    of_line: float  # the share of a line's cells that a fibre has


class Allowance:
    """The factors for the standard deviations of one fit. It holds no data.

    `multiples` correct them: that of ``()`` for any target, and that of ``(k,)`` in its place where
    the target's level of axis k has no data.
    """

    def __init__(self, estimate: Estimate, multiples: dict[Axes, float] | None = None) -> None:
        self._multiples, data, cov = multiples or {}, estimate.data, estimate.cov
        self._shape, self._n_obs = estimate.cells.shape, data.n_obs
        self._rank = estimate.outcome.n_mean_params
        self._is_reml, self._in_chunks = estimate.options.method == "reml", data.in_chunks
        self._counts = [self._count(estimate, (k,)) for k in range(len(self._shape))]
        n_columns = np.count_nonzero(data.counts((1, *self._shape[1:])))
        self._filled = min(data.n_obs / len(data.seen_levels((0,))) / int(n_columns), 1.0)
        self._of_mean = self._mean_shares(estimate)
        self._slopes: dict[Axes, _Slopes] = {}
        variances: dict[Axes, np.ndarray] = {}
        self._common = (cov.n_terms - 1) / data.n_obs
        for c in cov.varying():
            if c.group is not None or max(c.axes) >= len(self._shape):
                self._common += c.structure.n_free / data.n_obs
                continue
            counts = self._count(estimate, c.axes)
            if c.structure.has_level_variances:
                own = _reciprocal(counts, _POOLED_DF * c.structure.is_penalised)
                variances[c.axes] = np.maximum(variances.get(c.axes, 0.0), own)
            if not c.structure.is_diagonal:
                self._add_slopes(c, counts)
        self._of_variances = list(variances.values()) or [np.full((), 1 / data.n_obs)]

    def _count(self, estimate: Estimate, axes: Axes) -> np.ndarray:
        """The observations in each level of some axes; and none in a last, which −1 picks."""
        shape = tuple(m if k in axes else 1 for k, m in enumerate(self._shape))
        if self._in_chunks and 0 in axes:
            return np.zeros((1,) * len(shape))
        widths = [(0, int(k in axes)) for k in range(len(shape))]
        return np.pad(estimate.data.counts(shape).astype(float), widths)

    def _mean_shares(self, estimate: Estimate) -> list[np.ndarray]:
        """Tables that add up to about each cell's leverage."""
        free = tuple(sorted(k for k in estimate.mean.free_axes if k < len(self._shape)))
        if free and len(estimate.data.seen_levels(free)) <= self._rank:
            counts = self._count(estimate, free)
            return [_reciprocal(counts) * self._rank / np.count_nonzero(counts)]
        rest = self._rank - sum(np.count_nonzero(self._counts[k]) for k in free)
        return [np.array(rest / self._n_obs), *(_reciprocal(self._counts[k]) for k in free)]

    def _add_slopes(self, c: Component, counts: np.ndarray) -> None:
        structure, size = c.structure, int(np.count_nonzero(counts))
        if isinstance(structure, Unstructured):
            most = 2 * (structure.n_free + 1 - size) / size  # a covariance serves both its levels
        elif structure.has_level_variances:
            most = (structure.n_free + 1 - size) / size
        else:
            self._common += structure.n_free / self._n_obs
            return
        # A ridge shrinks both a slope's error and what it takes from the residuals.
        each = counts * _reciprocal(counts, structure.shrinkage) ** 2
        if isinstance(structure, Unstructured) and not structure.is_penalised:
            each /= self._filled  # only pairs of values inform a covariance
        of_line = math.inf if 0 in c.axes else size / max(math.prod(self._shape[1:]), size)
        if (known := self._slopes.get(c.axes)) is not None:
            each, most = np.maximum(each, known.each), most + known.most
        self._slopes[c.axes] = _Slopes(each, min(max(most, 0.0), size - 1), of_line)

    def solves_for_mean(self, n_cells: int) -> bool:
        """Whether the error of the mean is found exactly, for targets among so many cells."""
        return not self._in_chunks and self._rank * max(n_cells, self._n_obs) <= _QUICK_CELLS

    def multiple(self, new: Axes) -> float:
        """The correction for targets that are new on these axes."""
        return self._multiples.get(new, 1.0)

    def for_chunks(self) -> "Allowance":
        """One for new replicates that can travel to other processes."""
        return self

    def counted(self, levels: Levels, in_line: np.ndarray | None, has_mean: bool) -> np.ndarray:
        """The factors before any correction. Unless a variance `has_mean`'s error, it is added."""
        in_line = _at(self._counts[0], levels) if in_line is None else in_line
        mean = np.maximum(sum(_at(own, levels) for own in self._of_mean), 0.0)
        slopes = self._common + sum(
            _at(own.each, levels)
            * (own.most if math.isinf(own.of_line) else np.minimum(own.most, in_line * own.of_line))
            for own in self._slopes.values()
        )
        spare = np.maximum(1 - mean - slopes, _LEAST_SPARE)
        variance = (1 + slopes / spare) / spare
        if self._is_reml:
            variance = variance * np.maximum(1 - mean, spare)
        if not has_mean:
            variance = variance * (1 + mean)
        by_df = sum(_at(own, levels) for own in self._of_variances) / spare
        return np.sqrt(variance) * np.exp(np.interp(by_df, *_student_table()))

    @property
    def typical(self) -> float:
        """The factor of a cell whose levels are those of a median observation, uncorrected."""
        levels = []
        for counts in map(np.ravel, self._counts):
            order = np.argsort(counts)
            levels.append(order[np.searchsorted(np.cumsum(counts[order]), counts.sum() / 2)])
        in_line = np.array(self._n_obs / self._shape[0]) if self._in_chunks else None
        return float(self.counted(levels, in_line, has_mean=False))

    def factors(
        self, levels: Levels, wanted: np.ndarray, has_mean: bool, in_line: np.ndarray | None = None
    ) -> np.ndarray:
        """For the `wanted` targets. Their lines have `in_line` values, or else those of the fit."""
        in_line = _at(self._counts[0], levels) if in_line is None else in_line
        counts = [in_line, *(_at(own, levels) for own in self._counts[1:])]
        multiples, is_old = np.zeros(()), wanted
        for axis, own in enumerate(counts):
            if np.any(wanted & (own == 0)):
                multiples = np.maximum(multiples, (own == 0) * self.multiple((axis,)))
                is_old = is_old & (own > 0)
        if is_old.any():
            multiples = np.where(multiples > 0, multiples, self.multiple(()))
        factors = np.maximum(self.counted(levels, in_line, has_mean) * multiples, 1.0)
        return np.broadcast_to(factors, wanted.shape)

    def levels_of(self, sources: dict[int, np.ndarray]) -> Levels:
        """Those of a grid, whose levels are the data's except on the axes of `sources`."""
        return np.ix_(*(sources.get(k, np.arange(m)) for k, m in enumerate(self._shape)))


def _reciprocal(counts: np.ndarray, added: float = 0.0) -> np.ndarray:
    """0 for a level without data, which has no parameters."""
    return (counts > 0) / np.maximum(counts + added, 1.0)


def _at(table: np.ndarray, levels: Levels) -> np.ndarray:
    return table[tuple(own if m > 1 else 0 for own, m in zip(levels, table.shape, strict=False))]
