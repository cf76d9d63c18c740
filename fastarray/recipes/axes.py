"""What the data say of their axes: which are ordered, and which has levels in unlike units."""

import numpy as np

from fastarray.data.grid import by_level, spread_levels

_MOST_LEVELS, _MOST_FIBRES = 256, 2000  # show an order well enough
# Standard errors by which levels at lag 1, or at any other, must be more alike than at random.
_NEIGHBOURS, _ANY_LAG = 2.0, 4.0
_STRONG = 0.25  # the share of the mean squared difference that neighbours must lack
_FARTHEST = 2.0  # standard deviations that a value may count as
_UNLIKE = 30.0  # the ratio of two levels' standard deviations that suggests different units
_APART, _FAR = 4.0, 3.0  # the same, where many means lie further apart than so many deviations
_ALIKE = 2.5  # the largest such ratio of replicates, which differ only by chance
_ROUNDING = 1e-12  # a deviation this small beside the mean is none


def _liveliest(rows: np.ndarray) -> np.ndarray:
    """The run of levels with the most cells that are observed, and differ from the one before."""
    changes = np.count_nonzero(~np.isnan(rows) & (rows != np.roll(rows, 1, axis=0)), axis=1)
    totals = np.append(0, np.cumsum(changes))
    size = min(len(rows), _MOST_LEVELS)
    first = int(np.argmax(totals[size:] - totals[:-size]))
    return rows[first : first + size]


def is_ordered(values: np.ndarray, axis: int, must_be_strong: bool = False) -> bool:
    """Whether the likeness of two levels depends on their distance, as by a permutation test.

    If it `must_be_strong`, neighbours must also be much more alike than other levels.
    """
    rows = np.moveaxis(values, axis, 0).reshape(values.shape[axis], -1)
    rows = _liveliest(rows[:, :: rows.shape[1] // _MOST_FIBRES + 1])
    seen = ~np.isnan(rows)
    present, each = seen * 1.0, np.maximum(seen.sum(axis=0), 1)
    # Standardised and clipped within each fibre, so that neither its units nor an outlier decide.
    rows = np.where(seen, rows - np.nansum(rows, axis=0) / each, 0.0)
    rows /= np.sqrt(np.square(rows).sum(axis=0) / each) + np.finfo(float).tiny
    rows = rows.clip(-_FARTHEST, _FARTHEST)
    counts, squares = present @ present.T, rows**2 @ present.T
    first, second = np.nonzero(np.triu(counts, 1))
    if len(first) < 6:
        return False
    weights = counts[first, second]
    distances = (squares + squares.T - 2 * rows @ rows.T)[first, second] / weights
    distances -= (typical := np.average(distances, weights=weights))
    # A level that is far from all the others says nothing of an order.
    ends, both = np.append(first, second), np.tile(weights, 2)
    own = np.bincount(ends, both * np.tile(distances, 2)) / np.maximum(np.bincount(ends, both), 1)
    distances -= own[first] + own[second]
    spread = np.sqrt(np.mean(np.square(weights * distances)))
    n_pairs = np.bincount(second - first, minlength=2)
    errors = spread * np.sqrt(n_pairs * (1 - n_pairs / len(first)))
    totals = np.bincount(second - first, weights * distances, minlength=2)
    likeness = -totals / np.where(errors > 0, errors, np.inf)
    if must_be_strong:
        is_strong = -totals[1] > _STRONG * typical * weights[second - first == 1].sum()
        return bool(is_strong and likeness[1] > _NEIGHBOURS)
    return bool(likeness[1] > _NEIGHBOURS or likeness.max() > _ANY_LAG)


def level_moments(values: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the standard deviation of each level; typical ones where it shows none.

    A level's extremes count as its next values, so that one gross error cannot pass for a unit.
    """
    seen = ~np.isnan(values)
    rows = np.sort(np.moveaxis(values, axis, 0).reshape(values.shape[axis], -1))
    n_seen = np.count_nonzero(~np.isnan(rows), axis=1)
    cut = np.where(n_seen > 4, 1 + n_seen // 50, 0)
    limits = (rows[np.arange(len(rows)), at] for at in (cut, np.maximum(n_seen - 1 - cut, 0)))
    values = np.clip(values, *(spread_levels(own, (axis,), values.shape) for own in limits))
    counts = np.maximum(by_level(seen * 1.0, (axis,)), 1)
    means = by_level(np.where(seen, values, 0.0), (axis,)) / counts
    residuals = np.where(seen, values - spread_levels(means, (axis,), values.shape), 0.0)
    deviations = np.sqrt(by_level(residuals**2, (axis,)) / counts)
    is_known = (counts > 2) & (deviations > _ROUNDING * np.abs(means))
    if not is_known.any():
        return np.zeros(len(means)), np.ones(len(means))
    means, deviations = (np.where(is_known, x, np.median(x[is_known])) for x in (means, deviations))
    return means, deviations


def axis_of_units(values: np.ndarray, candidates: list[int]) -> int | None:
    """The candidate whose levels differ so much that they may be different variables."""

    def unlikeness(axis: int) -> float:
        means, deviations = level_moments(values, axis)
        gaps = np.abs(np.subtract.outer(means, means)) / np.add.outer(deviations, deviations)
        are_apart = np.quantile(gaps, 0.75) > _FAR
        return deviations.max() / deviations.min() / (_APART if are_apart else _UNLIKE)

    ratios = {axis: unlikeness(axis) for axis in candidates}
    best = max(ratios, key=ratios.__getitem__, default=None)
    return best if best is not None and ratios[best] > 1 else None


def may_be_replicates(values: np.ndarray) -> bool:
    """Whether the levels of axis 0 are about as spread out as each other."""
    deviations = level_moments(values, 0)[1]
    low, high = np.quantile(deviations, [0.05, 0.95])
    return bool(high < _ALIKE * low)
