"""The model's variance of an estimate, against the one that independent replicates show.

An estimate's error is a sum of one score for each replicate. The sum of their squares is the
sandwich estimate of its variance, which holds whatever the covariance within a replicate. Where the
model is right, it is a part of what the model's own estimate pools, so their ratio is a multiple of
a beta variable, as that of two nested mean squares is.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fastarray.data.observations import distinct
from fastarray.inference.largest_root import largest_root_p_value
from fastarray.inference.replication import Replication, count_distinct
from fastarray.inference.uncertainty import Uncertainty

_FEWEST_DF = 4.0  # with fewer, the residuals can contradict nothing
_LEAST_LEFT = 0.1  # of the scores' variance: the mean may absorb a replicate's residuals whole
_MOST_COLUMNS = 128  # of the mean, for leverages; of more, so many random mixtures are taken
_MOST_ENTRIES, _FEWEST_COLUMNS = 2**22, 8  # fewer are taken of very many observations
# With missing cells the two estimates are only nearly nested. In simulations the ratio's tails
# have their right weight if the model pools at least this multiple, and then so many more.
_LEAST_POOLING, _SLACK = 1.2, 8.0
# A variance that is off by a smaller factor leaves a 5% test a size of 3% to 7%.
_HARMLESS = 1.2
# So does one of k variances that is too large by less than 1 + √((k − 1) × this).
_HARMLESS_SPREAD = 0.3
_ENDLESS = 1e12  # degrees of freedom that stand for a known variance


class Discrepancy(NamedTuple):
    """The residuals' variance as a multiple of the model's, and the chance of one so far off."""

    ratio: float = 1.0
    p_value: float = 1.0
    axis: int | None = None  # whose levels were the replicates; None for the model's own blocks


class _Scores(NamedTuple):
    """For k estimates: (units, k) scores, and their expected squares with and without the mean."""

    values: np.ndarray
    left: np.ndarray
    covariances: np.ndarray  # (units, k, k), if the mean were known

    def ratio_and_df(self) -> tuple[float, float]:
        """Of the sum of all the squares."""
        left, whole = self.left.sum(axis=1), np.trace(self.covariances, axis1=1, axis2=2)
        if left.sum() < _LEAST_LEFT * whole.sum():
            return 1.0, 0.0
        spread = np.sum(self.covariances**2, axis=(1, 2)) @ (
            left / np.where(whole > 0, whole, np.inf)
        )
        return np.sum(self.values**2) / left.sum(), left.sum() ** 2 / spread


def _tail(ratio: float, df: float, model_df: float) -> float:
    """The one-sided chance of a `ratio`, or 1 if that is harmless."""
    from scipy.special import betainc

    if df < _FEWEST_DF or 1 / _HARMLESS < ratio < _HARMLESS:
        return 1.0
    pooled = max(min(model_df, _ENDLESS), _LEAST_POOLING * df) + _SLACK
    own, others, share = df / 2, (pooled - df) / 2, min(ratio * df / pooled, 1.0)
    return float(betainc(others, own, 1 - share) if ratio > 1 else betainc(own, others, share))


class Sandwich:
    """Checks of one fit's variances, by each way in which its observations form replicates."""

    def __init__(self, uncertainty: Uncertainty, replication: Replication) -> None:
        self._uncertainty, self._replication = uncertainty, replication

    @cached_property
    def replicates(self) -> list[tuple[int | None, Any]]:
        """Each axis whose levels the model holds independent, and its sparse (units, n) sums."""
        from scipy import sparse

        data, blocks = self._replication.data, self._replication.blocks
        n, n_blocks = data.n_obs, int(blocks.max()) + 1
        found: dict[int | None, np.ndarray] = {}
        if n_blocks <= _FEWEST_DF:
            return []
        for axis in range(data.grid.n_axes):
            levels = distinct([data.codes[axis]], n)
            if count_distinct([blocks, levels], n) == n_blocks:
                found[axis] = levels
        # Levels come first, since they also show a correlation that the model's blocks lack.
        units = found or {None: blocks}
        return [
            (axis, sparse.csr_array((np.ones(n), (own, np.arange(n)))))
            for axis, own in units.items()
            if own.max() + 1 > _FEWEST_DF
        ]

    @cached_property
    def _residuals(self) -> np.ndarray:
        return self._uncertainty.residuals()

    @cached_property
    def _design(self) -> np.ndarray:
        """(n, columns): a root of the covariance of the fitted mean."""
        rank, room = self._uncertainty.rank, _MOST_ENTRIES // self._replication.data.n_obs
        count = min(max(room, _FEWEST_COLUMNS), _MOST_COLUMNS)
        if rank <= count:
            root = np.eye(rank)
        else:
            root = np.random.default_rng(0).normal(size=(rank, count)) / np.sqrt(count)
        return np.ascontiguousarray(self._uncertainty.on_observations(root)[1].T)

    def _scores(self, sums: Any, weights: np.ndarray, covariances: np.ndarray) -> _Scores:
        values, lost, whole, weighted = [], [], [], sums.copy()
        for row in weights:
            weighted.data = row[sums.indices]
            values.append(weighted @ self._residuals)
            lost.append(np.sum((weighted @ self._design) ** 2, axis=1))
            whole.append(weighted @ covariances.T)
        stacked = np.stack(whole, axis=1)
        left = np.maximum(stacked.diagonal(axis1=1, axis2=2) - np.transpose(lost), 0.0)
        return _Scores(np.transpose(values), left, stacked)

    def _worst_direction(self, scores: _Scores, sums: Any, both: np.ndarray) -> tuple[float, float]:
        """The largest ratio among the estimates' combinations, and its chance."""
        count = scores.values.shape[1]
        direction = np.linalg.eigh(scores.values.T @ scores.values)[1][:, -1]
        ratio, df = self._scores(sums, *(direction @ both)[:, None]).ratio_and_df()
        if df < _FEWEST_DF or ratio - count / df < 1 + np.sqrt((count - 1) * _HARMLESS_SPREAD):
            return ratio, 1.0
        return ratio, largest_root_p_value(ratio * df / _ENDLESS, count, int(df), _ENDLESS)

    def check(self, basis: np.ndarray, model_df: float) -> Discrepancy:
        """For estimates with an orthonormal root, whose summed variance has `model_df`."""
        worst = Discrepancy()
        if not self.replicates:
            return worst
        both = np.array(self._uncertainty.on_observations(basis))
        for axis, sums in self.replicates:
            scores = self._scores(sums, *both)
            ratio, df = scores.ratio_and_df()
            found = [(ratio, _tail(ratio, df, model_df))]
            if basis.shape[1] > 1 and df > 0:
                found.append(self._worst_direction(scores, sums, both))
            for ratio, p_value in found:
                if (adjusted := p_value * len(self.replicates)) < worst.p_value:
                    worst = Discrepancy(ratio, adjusted, axis)
        return worst
