"""Relations between the columns of a table that are too strong to be chance, even in few rows."""

import math
from itertools import combinations
from typing import NamedTuple

import numpy as np

# The chance that a column of noise is taken to be related to another. That about doubles its
# squared error, so noise is imputed this much worse than by its mean.
_FALSE_RELATIONS = 0.05
_FALSE_WEAK_RELATIONS = 0.1  # the same for those that stay shrunken, and so do less harm
_MOST_SETS = 500  # of one size that are tested together: all pairs of 32 columns
# Up to this width the pairs are tested even so. Beyond it, a fit that uses them is slow.
_WIDEST = 256
_MOST_RELATED = 32  # columns of such a wide table: more are slow, and the usual models serve
_ROUNDING = 1e-12  # of a correlation


class Relations(NamedTuple):
    """What a table shows.

    Attributes
    ----------
    groups : tuple of int
        A number for each column. Related ones have the same.
    unexplained : float
        The share of a typical related column's variance that its closest relation leaves.
    doubt : float
        The p-value of the clearest relation over the largest that would have passed.
    """

    groups: tuple[int, ...]
    unexplained: float
    doubt: float


def _regressions(table: np.ndarray, sets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Regress each column of (sets, size) columns on the others, in the rows that have them all.

    For each set's best regression: the largest p-value of its slopes, and 1 − R², adjusted.
    """
    from scipy import special

    values, size = table[:, sets].swapaxes(0, 1), sets.shape[1]
    is_whole = ~np.isnan(values).any(axis=2, keepdims=True)
    counts = is_whole.sum(axis=(1, 2))
    values = np.where(is_whole, values, 0.0)
    means = values.sum(axis=1, keepdims=True) / np.maximum(counts, 1)[:, None, None]
    centred = (values - means) * is_whole
    lengths = np.linalg.norm(centred, axis=1, keepdims=True)
    varies = lengths > _ROUNDING * np.abs(means)
    centred *= varies / np.where(varies, lengths, 1.0)
    precision = np.linalg.inv(centred.mT @ centred + _ROUNDING * np.eye(size))
    diagonal = precision.diagonal(0, 1, 2)
    weakest = (precision**2 / diagonal[:, None] / diagonal[..., None]).min(axis=2).max(axis=1)
    df = np.maximum(counts - size, 1)
    p_values = special.betainc(df / 2, 0.5, (1 - weakest).clip(0, 1))
    return np.where(counts > size, p_values, 1.0), (counts - 1) / df / diagonal.max(axis=1)


def _sets(n_columns: int, size: int) -> np.ndarray:
    return np.array(list(combinations(range(n_columns), size)))


def _weak_relations(table: np.ndarray) -> Relations | None:
    """All columns as one group, if their pairs together show more than chance, by Fisher's test."""
    from scipy import special

    p_values = _regressions(table, _sets(table.shape[1], 2))[0]
    tested = p_values[p_values < 1]
    combined = special.chdtrc(2 * len(tested), -2 * np.log(tested).sum())
    if not (len(tested) and combined < _FALSE_WEAK_RELATIONS):
        return None
    return Relations((0,) * table.shape[1], 1.0, 0.0)


def is_wide(n_columns: int) -> bool:
    """Whether a table has so many columns that only their pairs are tested."""
    return math.comb(n_columns, 2) > _MOST_SETS


def _level(n_columns: int, size: int) -> float:
    """The p-value that a single relation must reach."""
    if is_wide(n_columns):
        # A chance for each column would add up to a certainty, so the whole table shares one.
        return _FALSE_RELATIONS / math.comb(n_columns, size)
    return _FALSE_RELATIONS / math.comb(n_columns - 1, size - 1) / (size - 1)


def find_relations(table: np.ndarray) -> Relations | None:
    """Those of a (rows, columns) table with NaN, if it shows any.

    Pairs are tested first, and then larger sets, such as a total and its parts. Benjamini and
    Hochberg's rule lets each relation that is found lower the bar for the others.
    """
    n_columns = table.shape[1]
    if not 1 < n_columns <= _WIDEST:
        return None
    groups, shares, doubts = np.arange(n_columns), np.full(n_columns, np.nan), []
    for size in range(2, n_columns + 1):
        if size > 2 and math.comb(n_columns, size) > _MOST_SETS:
            break
        sets = _sets(n_columns, size)
        batches = np.array_split(sets, math.ceil(len(sets) / _MOST_SETS))
        p_values, unexplained = np.hstack([_regressions(table, own) for own in batches])
        order, ranks = np.argsort(p_values), np.arange(1, len(sets) + 1)
        level = _level(n_columns, size)
        n_passed = np.max(ranks, where=p_values[order] <= level * ranks, initial=0)
        if not n_passed:
            continue
        for own, share in zip(sets[order[:n_passed]], unexplained[order], strict=False):
            groups[np.isin(groups, groups[own])] = groups[own].min()
            shares[own] = np.fmin(shares[own], share)
            if np.count_nonzero(~np.isnan(shares)) > _MOST_RELATED:
                return None
        doubts.append(p_values.min() / (level * n_passed))
    if not doubts:
        return None if is_wide(n_columns) else _weak_relations(table)
    return Relations(tuple(groups.tolist()), float(np.nanmedian(shares)), float(min(doubts)))
