"""Observed cells to hold out, in the shapes that the missing ones have."""

import math

import numpy as np

from fastarray.data.grid import by_level

_STICKY = 0.1  # the correlation of neighbours' missingness beyond which cells go missing together
_SHARE, _FEW_SHARE, _FEW_CELLS = 0.1, 0.15, 2000  # held out: more of few cells, for a clearer score
_AMPLE_CELLS = 20_000  # more would add little to a score
_SHIFTS = 8  # tried in turn, since one may land mostly on cells that are missing already
_SOLID = 0.9  # of the box around it, which a gap fills if it is one block
GAP_SIZES = 8  # gaps whose sizes differ by this factor are of different kinds


def _stickiness(missing: np.ndarray, axis: int) -> float:
    moved, share = np.moveaxis(missing, axis, 0), missing.mean()
    if len(moved) < 2 or share == 0:
        return 0.0
    together = np.count_nonzero(moved[1:] & moved[:-1]) / moved[1:].size
    # Without this, chance would join the cells of a small array.
    chance = 2 / math.sqrt(moved[1:].size)
    return (together - share**2) / (share * (1 - share)) - chance


def _sticky_axes(missing: np.ndarray) -> list[int]:
    """Those along which cells go missing together, the clearest first."""
    each = np.array([_stickiness(missing, axis) for axis in range(missing.ndim)])
    return [int(axis) for axis in np.argsort(-each) if each[axis] > _STICKY]


def _joined(missing: np.ndarray, axes: list[int]) -> np.ndarray:
    """A number from 1 for each set of missing cells that touch along some axes."""
    from scipy import ndimage

    steps = np.abs(np.indices((3,) * missing.ndim) - 1)
    is_near = (steps.sum(axis=0) <= 1) & (steps[axes].sum(axis=0) == steps.sum(axis=0))
    return ndimage.label(missing, is_near)[0]


def _gaps(missing: np.ndarray) -> np.ndarray:
    """A number from 1 for each gap: cells joined along the sticky axes."""
    axes = _sticky_axes(missing)
    while True:
        gaps = _joined(missing, axes)
        if len(axes) < 2:
            return gaps
        # Gaps that cross each other join into a web, which is like none of them.
        sizes = np.bincount(gaps.ravel())[1:]
        web = gaps == 1 + sizes.argmax()
        spans = [np.count_nonzero(by_level(web, (axis,))) for axis in axes]
        if sizes.max() < _SHARE * missing.size or sizes.max() > _SOLID * math.prod(spans):
            return gaps
        axes.pop()


def _kinds(gaps: np.ndarray) -> np.ndarray:
    """That of each gap by its size, from 1. The first entry is for the observed cells."""
    sizes = np.bincount(gaps.ravel())
    kinds = 1 + np.searchsorted(float(GAP_SIZES) ** np.arange(1, 16), sizes, side="right")
    kinds[0] = 0
    return kinds.astype(np.int8)


def gap_kinds(observed: np.ndarray) -> np.ndarray:
    """How hard each missing cell is, from 1, by the longest run that it lies in; elsewhere 0."""
    kinds = (~observed).astype(np.int8)
    for axis in _sticky_axes(~observed):
        np.maximum(kinds, _kinds(runs := _joined(~observed, [axis]))[runs], out=kinds)
    return kinds


def hold_out(observed: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A mask of observed cells.

    Some of the gaps are copied to other places. Without any, single cells are drawn.
    """
    n_obs = np.count_nonzero(observed)
    wanted = min((_SHARE if n_obs > _FEW_CELLS else _FEW_SHARE) * n_obs, _AMPLE_CELLS)
    gaps, kinds = _gaps(~observed), np.zeros(observed.shape, np.int8)
    kind_of_gap = _kinds(gaps)
    # Each kind gets its share, so that one large gap cannot crowd out all the others.
    shares = np.bincount(kind_of_gap[gaps[~observed]]) / max(observed.size - int(n_obs), 1)
    for _ in range(_SHIFTS if shares.size else 0):
        rooms = wanted * shares - np.bincount(kinds[kinds > 0], minlength=len(shares))
        if rooms.clip(0).sum() < wanted / 10:
            return kinds > 0
        shifts = [rng.integers(min(1, size - 1), size) for size in observed.shape]
        moved = np.roll(gaps, shifts, range(observed.ndim)) * (observed & (kinds == 0))
        counts = np.bincount(moved.ravel(), minlength=len(kind_of_gap))
        taken = np.zeros(len(kind_of_gap), np.int8)
        for kind in np.flatnonzero(rooms > 0):
            own = rng.permutation(
                np.flatnonzero((kind_of_gap == kind) & (counts <= 2 * rooms[kind]))
            )
            taken[own[np.cumsum(counts[own]) - counts[own] / 2 <= rooms[kind]]] = kind
        kinds += taken[moved]
    free = np.flatnonzero(observed & (kinds == 0))
    n_more = max(round(wanted) - int(np.count_nonzero(kinds)), 0)
    kinds.flat[rng.choice(free, n_more, replace=False)] = 1
    return kinds > 0
