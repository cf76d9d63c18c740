"""Values that lie far from the others of their column, by a spread that they cannot inflate.

A column is all of axis 0. Its centre and spread come from a few dozen of its values, so a search
costs one pass over the data.
"""

import math
from typing import Literal, NamedTuple

import numpy as np

from fastarray.compute import threads
from fastarray.data.array import ArrayData
from fastarray.data.grid import Axes
from fastarray.data.observations import Observations, distinct

_SAMPLED = 48  # values of a column, which give its spread to about a tenth
_FEWEST = 5  # values for any spread at all; of fewer, three often agree by chance
_SHORT = 10  # values, below which even a wild one may be within Student's law
_FENCE = 6.0  # median deviations, or four standard ones: values beyond do not count for the spread
_MOST_MASKING = 3  # values that chance alone puts beyond the fence of one sample
# In standard deviations. Beyond the first a value is gross, unless it is one of many that lead up
# to it by small ratios; beyond the second it is so in any case. Sound studies reach about 8.
GROSS, _ABSURD = 10.0, 25.0
_MANY, _GAP = 6, 1.6
_CLEAR = 3.0  # the ratio to the next that even a tail as heavy as Student's t₃ has only once in 27
_FALSE_ALARMS = 5e-4  # the chance that one search of normal data has a suspect
_CACHED_CELLS = 2**16  # compared at a time, so that they are read from memory only once
_GOLDEN = (math.sqrt(5) - 1) / 2
# Whether short columns are pooled, and if so whether their units are alike. If they may not be,
# several strays from one column show only that it has its own.
Pool = Literal["never", "unlike", "alike"]


class Strays(NamedTuple):
    """Flat cells of an array or places in a list, and their distances in standard deviations."""

    places: np.ndarray
    distances: np.ndarray


_NONE = Strays(np.zeros(0, dtype=int), np.zeros(0))


def _spaced(size: int, count: int) -> np.ndarray:
    """About `count` places in a range, whose steps fall in with no period of the data."""
    if size <= 4 * count // 3:
        return np.arange(size)
    return np.unique((np.arange(count) * _GOLDEN % 1 * size).astype(int))


def _spread(sample: np.ndarray) -> np.ndarray:
    """(4, groups): the centre, the deviation, the count and the count inside the fence.

    Each row of `sample` holds a group's values, and NaN. An unknown deviation is infinite.
    """
    ordered, each = np.sort(sample), np.arange(len(sample))
    counts = (ordered == ordered).sum(axis=1)
    median = ordered[each, counts // 2]
    ordered -= median[:, None]
    sizes = np.sort(np.abs(ordered))
    # Ties are passed over, or any step of a score or a count would seem huge.
    step = sizes[each, np.minimum((counts + (sizes == 0).sum(axis=1)) // 2, counts - 1)]
    inside = np.abs(ordered) <= _FENCE * step[:, None]
    kept, n_kept = np.where(inside, ordered, 0.0), inside.sum(axis=1)
    shift = kept.sum(axis=1) / n_kept
    variance = (np.einsum("ij,ij->i", kept, kept) - n_kept * shift**2) / (n_kept - 1)
    deviation = np.sqrt(np.maximum(variance * (1 + 1 / n_kept), step**2))
    deviation[(counts < _FEWEST) | ~(deviation > 0)] = np.inf
    return np.array([median + shift, deviation, counts, n_kept])


class _Found(NamedTuple):
    """The values that are beyond some distance: their places, groups and sizes; and `_spread`."""

    places: np.ndarray
    groups: np.ndarray
    values: np.ndarray
    spread: np.ndarray


def _in_array(data: ArrayData, axes: Axes, least: float) -> _Found:
    shape = data.values.shape
    order = (*(k for k in range(len(shape)) if k not in axes), *axes)
    values, observed = (
        own.transpose(order).reshape(-1, math.prod(shape[k] for k in axes))
        for own in (data.values, data.observed)
    )
    rows = _spaced(len(values), _SAMPLED)
    spread = _spread(np.where(observed[rows], values[rows], np.nan).T.copy())
    while len(rows) < len(values) and (thin := np.flatnonzero(spread[2] < _SAMPLED // 2)).size:
        rows = _spaced(len(values), 4 * len(rows))
        part = np.ix_(rows, thin)
        spread[:, thin] = _spread(np.where(observed[part], values[part], np.nan).T.copy())
    low, high = spread[0] - least * spread[1], spread[0] + least * spread[1]

    step = max(1, _CACHED_CELLS // len(low))

    def beyond(start: int, stop: int) -> list[np.ndarray]:
        found = []
        for first in range(start, stop, step):
            run = slice(first, min(first + step, stop))
            marked = (values[run] < low) | (values[run] > high)
            marked &= observed[run]
            found.append(marked.ravel().nonzero()[0] + first * len(low))
        return found

    parts = threads.run_ranges(beyond, len(values), values.size * threads.STREAM_FLOPS)
    places = np.concatenate([own for part in parts for own in part])
    if not places.size:
        return _Found(places, places, np.zeros(0), spread)
    rows, groups = np.divmod(places, len(low))
    levels = np.unravel_index(places, [shape[k] for k in order])
    cells = np.ravel_multi_index([levels[order.index(k)] for k in range(len(shape))], shape)
    return _Found(cells, groups, values[rows, groups], spread)


def _in_list(data: Observations, axes: Axes, least: float) -> _Found:
    groups = distinct([data.codes[k] for k in axes], data.n_obs)
    counts, order = np.bincount(groups), np.argsort(groups, kind="stable")
    spread = np.array([0 * counts, np.full(len(counts), np.inf), counts, counts])
    ample, slots = np.flatnonzero(counts >= _FEWEST), np.arange(min(counts.max(), _SAMPLED))
    sizes, firsts = counts[ample, None], (np.cumsum(counts) - counts)[ample, None]
    ranks = np.minimum(slots * np.maximum(sizes, len(slots)) // len(slots), sizes - 1)
    spread[:, ample] = _spread(np.where(slots < sizes, data.values[order[firsts + ranks]], np.nan))
    places = np.flatnonzero(np.abs(data.values - spread[0, groups]) > least * spread[1, groups])
    return _Found(places, groups[places], data.values[places], spread)


def _unlikely(found: _Found, chance: float) -> Strays:
    """Those that Student's law gives less than this chance, with the spread as it was estimated."""
    from scipy.special import binom, stdtr

    centre, deviation, count, n_kept = found.spread[:, found.groups]
    distances = np.abs(found.values - centre) / deviation
    # The fence could have left out any such set, and each makes the spread of the rest too small.
    n_sets = np.maximum(binom(count, np.minimum(count - n_kept, _MOST_MASKING)) / count, 1.0)
    kept = 2 * stdtr(n_kept - 1, -distances) * n_sets < chance
    return Strays(found.places[kept], distances[kept])


def _pooled(data: ArrayData | Observations, own: _Found, least: float, pool: Pool) -> list[_Found]:
    """A short column hardly knows its spread, so those that share a level with it may confirm."""
    counts, columns = own.spread[2], _column_axes(data)
    if pool == "never" or not columns or counts.min() >= _SHORT:
        return []
    doubtful = own.places[counts[own.groups] < _SHORT]
    if not (doubtful.size or ((counts > 0) & (counts < _FEWEST)).any()):
        return []
    every = []
    column = distinct(data.cells[1:], data.n_obs) if isinstance(data, Observations) else None
    for axes in [(k,) for k in columns if len(columns) > 1] + [()]:
        places, groups, values, spread = _search(data, axes, least)
        homes = column[places] if column is not None else places % len(counts)
        is_telling = (pool == "alike") | (np.bincount(homes, minlength=1)[homes] == 1)
        kept = np.isin(places, doubtful) | ((counts[homes] < _FEWEST) & is_telling)
        every.append(_Found(places[kept], groups[kept], values[kept], spread))
    return every


def _column_axes(data: ArrayData | Observations) -> Axes:
    return tuple(range(1, data.grid.n_axes if isinstance(data, Observations) else data.grid.ndim))


def _search(data: ArrayData | Observations, axes: Axes, least: float) -> _Found:
    if isinstance(data, Observations):
        return _in_list(data, axes, least)
    return _in_array(data, axes, least)


def find_strays(data: ArrayData | Observations, least: float, chance: float, pool: Pool) -> Strays:
    """The values that are over `least` deviations out, and have less than this `chance` of it."""
    with np.errstate(all="ignore"):
        own = _search(data, _column_axes(data), least)
        every = [own, *_pooled(data, own, least, pool)]
    if not (found := [_unlikely(each, chance) for each in every if each.places.size]):
        return _NONE
    places, distances = map(np.concatenate, zip(*found, strict=True))
    furthest = np.argsort(-distances, kind="stable")
    first = np.sort(np.unique(places[furthest], return_index=True)[1])
    return Strays(places[furthest[first]], distances[furthest[first]])


def suspects(data: ArrayData | Observations, pool: Pool = "unlike") -> Strays:
    """The values that normal data would hardly ever have."""
    return find_strays(data, GROSS / _GAP, _FALSE_ALARMS / max(data.n_obs, 1), pool)


def stand_out(distances: np.ndarray) -> np.ndarray:
    """Which suspects are gross, the furthest first. A long smooth tail is only a shape."""
    order = (-distances).argsort(kind="stable")
    if not order.size:
        return order
    falling = np.append(distances[order], GROSS / _GAP)
    limit = GROSS if np.count_nonzero(distances > GROSS) < _MANY else _ABSURD
    ends = np.flatnonzero((falling[:-1] > _GAP * falling[1:]) | (falling[:-1] > limit))
    return order[: ends.max(initial=-1) + 1]


def absurd_cells(data: ArrayData) -> np.ndarray:
    """The flat cells that no model could excuse: very far out, and well clear of any other tail."""
    places, distances = suspects(data, "never")
    rows, values = places // data.values[0].size, data.values.ravel()[places]
    # A row that is far out as a whole has its own scale, unless it repeats one code.
    counts = data.counts((len(data.values),) + (1,) * (data.values.ndim - 1)).ravel()
    n_distinct = np.bincount(np.unique([rows, values], axis=1)[0].astype(int), None, len(counts))
    kept = (n_distinct <= np.maximum(counts / 2, 1))[rows]
    falling = np.append(distances[kept], GROSS / _GAP)
    ends = np.flatnonzero((falling[:-1] > _CLEAR * falling[1:]) & (falling[:-1] > GROSS))
    return places[kept][: ends.max(initial=-1) + 1]


def gross_strays(residuals: ArrayData | Observations) -> Strays:
    """For residuals, where an outlier drags along the others of its level of axis 0."""
    places, distances = suspects(residuals)
    if places.size:
        is_list = isinstance(residuals, Observations)
        rows = residuals.codes[0, places] if is_list else places // residuals.values[0].size  # type: ignore[union-attr]
        furthest = np.unique(rows, return_index=True)[1]
        kept = furthest[stand_out(distances[furthest])]
        places, distances = places[kept], distances[kept]
    return Strays(places, distances)


def has_strays(residuals: ArrayData | Observations | None) -> bool:
    """Whether there are residuals, and `gross_strays` among them."""
    return residuals is not None and gross_strays(residuals).places.size > 0
