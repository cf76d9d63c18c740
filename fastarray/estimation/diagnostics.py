"""What the data cannot tell a model, and what is doubtful about a fit."""

import math
from functools import reduce

import numpy as np

from fastarray.cov import Unstructured
from fastarray.cov.model import Component, CovarianceModel
from fastarray.data.contract import Data
from fastarray.data.grid import Axes, Grid, by_level, spread_levels
from fastarray.errors import ConvergenceWarning, InputError, list_some, warn
from fastarray.estimation.degeneracy import REMEDY, boundaries
from fastarray.estimation.optimisers.progress import Progress
from fastarray.factors import DiagonalFactor, Term
from fastarray.mean.model import MeanModel

_CELLS_PER_PARAMETER = 8  # with fewer, iterative and exact fits were seen to differ by much
_FEWEST_SPARE = 5  # values of a level beyond those that its mean takes


def require_enough_fibres(cov: CovarianceModel, mean_rank: int) -> None:
    """Refuse an unstructured factor that has more levels than the data have fibres."""
    for c in cov.components if cov.n_terms == 1 else []:
        if isinstance(c.structure, Unstructured) and not c.structure.is_penalised:
            size = len(cov.seen[c.axes])
            fibres = math.prod(map(len, cov.seen.values())) // size - mean_rank // size
            if fibres < size:
                raise InputError(
                    f"Too few replicates for an unstructured covariance on "
                    f"{cov.grid.describe(c.axes)}: its {size} levels need at least {size} "
                    f"independent fibres after the mean, and the data have {fibres}. "
                    f"Use {REMEDY}, or a smaller mean."
                )


def uninformed_pairs(c: Component, term: Term, data: Data) -> np.ndarray:
    """(pairs, 2): seen levels of a free factor that are never observed in one block."""
    if not isinstance(c.structure, Unstructured) or c.structure.is_penalised:
        return np.zeros((0, 2), dtype=int)
    blocks = tuple(k for g, f in term.factors.items() if isinstance(f, DiagonalFactor) for k in g)
    return np.argwhere(np.triu(~data.observed_together(blocks, c.axes, c.structure.levels.seen)))


def warn_of_pairs(cov: CovarianceModel, c: Component, pairs: np.ndarray) -> int:
    """Say that the data cannot inform the covariance of some pairs of levels, and count them."""
    if len(pairs):
        describe = c.structure.levels.describe
        names = [f"{describe(pair[:1])} with {describe(pair[1:])}" for pair in pairs[:10]]
        warn(
            f"On {cov.locate(c)}, {len(pairs)} pair(s) of levels are never observed together, "
            f"so the data cannot inform their covariance: {list_some(names, len(pairs))}. "
            "Its value is arbitrary, and imputations, their standard deviations and principal "
            "components depend on it. A factor model or shrinkage would determine it."
        )
    return len(pairs)


def warn_of_uninformed(cov: CovarianceModel, theta: np.ndarray, data: Data) -> int:
    """The same for every factor of a model of an array."""
    terms = cov.terms(theta)
    return sum(
        warn_of_pairs(cov, c, uninformed_pairs(c, terms[c.term], data)) for c in cov.varying()
    )


def unknown_cells(cov: CovarianceModel) -> tuple[np.ndarray, np.ndarray]:
    """Masks of the cells whose conditional mean, and whose variance, no data can give."""
    nowhere = np.zeros((1,) * cov.grid.ndim, dtype=bool)
    no_mean, no_variance = [nowhere], [nowhere]
    for c in (c for c in cov.components if c.group is None):
        levels = c.structure.levels
        if c.structure.has_level_variances and len(levels.seen) < levels.size:
            unseen = np.isin(np.arange(levels.size), levels.seen, invert=True)
            no_variance.append(spread_levels(unseen, c.axes, cov.grid.shape))
            if not c.structure.is_diagonal:
                no_mean.append(no_variance[-1])
    return reduce(np.logical_or, no_mean), reduce(np.logical_or, no_variance)


def describe_cells(mask: np.ndarray, grid: Grid) -> str:
    """Name the marked cells: whole levels first, then combinations of as few axes as will do."""
    parts = []
    for axis in (k for k, m in enumerate(mask.shape) if m > 1):
        whole = ~by_level(~mask, (axis,))
        if whole.any():
            levels = grid.describe_levels((axis,), np.flatnonzero(whole))
            parts.append(f"level {levels} of {grid.describe((axis,))}")
            mask = mask & ~spread_levels(whole, (axis,), grid.shape)
    if mask.any():
        axes = tuple(k for k in range(mask.ndim) if (mask != mask.take([0], k)).any()) or (0,)
        marked = np.flatnonzero(by_level(mask, axes))
        parts.append(
            f"{len(marked)} slice(s) of {grid.describe(axes)}, {grid.describe_levels(axes, marked)}"
        )
    return "; ".join(parts)


def warn_of_unknown(
    cov: CovarianceModel, undetermined_mean: np.ndarray, constant: np.ndarray
) -> None:
    """Name the cells that will be NaN, and the `constant` ones that were set aside."""
    no_mean, no_variance = unknown_cells(cov)
    no_mean, no_variance = (no_mean | undetermined_mean) & ~constant, no_variance & ~constant
    if constant.any():
        axes = tuple(range(1, cov.grid.ndim))
        warn(
            f"On {cov.grid.describe(axes)}, level "
            f"{cov.grid.describe_levels(axes, np.flatnonzero(constant))} is constant, so it is "
            "left out of the model, and its missing cells take its value."
        )
    if no_mean.any():
        warn(
            f"No observation determines {describe_cells(no_mean, cov.grid)}. These cells are "
            "imputed as NaN; a mean and a covariance that borrow from other levels, such as "
            "mean.Additive and cov.Kernel, could predict them."
        )
    if (rest := no_variance & ~no_mean).any():
        warn(
            f"No observation gives the variance of {describe_cells(rest, cov.grid)}, so it is NaN."
        )


def warn_of_thin_levels(
    cov: CovarianceModel, mean: MeanModel, counts: np.ndarray, constant: dict[Axes, np.ndarray]
) -> None:
    """Name the levels that have a variance of their own, but next to nothing to estimate it by."""
    for axes, flat in constant.items():
        has_means = mean.linear.is_cell_means and all(mean.shape[k] > 1 for k in axes)
        used = by_level((mean.counts > 0) * 1.0, axes) if has_means else min(mean.size, 1)
        spare, seen = by_level(counts, axes) - used, cov.seen[axes]
        # A model that the user wrote may well be for a tiny array, so only outliers are named.
        is_chosen = any(c.structure.is_pooled for c in cov.components if c.axes == axes)
        thin = spare[seen] < min(
            _FEWEST_SPARE, np.inf if is_chosen else spare.max() / _FEWEST_SPARE
        )
        for levels, trouble in [
            (seen[thin], "has too few values for its variance, so its intervals may be far off"),
            (seen[flat[seen] & ~thin], "is constant, which distorts the other levels' covariance"),
        ]:
            if levels.size:
                warn(
                    f"On {cov.grid.describe(axes)}, level {cov.grid.describe_levels(axes, levels)} "
                    f"{trouble}. Consider leaving it out."
                )


def warn_of_probe_error(cov: CovarianceModel, n_obs: int) -> None:
    """Where the data barely identify the covariance, the probes' error can decide it."""
    n_free = sum(c.structure.n_free for c in cov.varying() if not c.structure.is_penalised)
    if n_obs < _CELLS_PER_PARAMETER * n_free:
        warn(
            f"There are only {n_obs:,} observed cells for {n_free:,} covariance parameters, so "
            "the iterative solver's estimates may lie far from the exact ones. "
            f"Use solver='direct', or {REMEDY}."
        )


def warn_of_doubts(cov: CovarianceModel, theta: np.ndarray, progress: Progress) -> None:
    """Say why a fit did not converge, or that it did so on a boundary."""
    if progress.trouble:
        warn(progress.trouble, ConvergenceWarning)
    elif not progress.converged:
        steps = len(progress.history)
        advice = (
            "Raise max_iter, or use a simpler model."
            if steps >= progress.max_iter
            else f"No step improves it, so the data may not identify the model. Try {REMEDY}."
        )
        warn(f"The fit did not converge in {steps} steps. {advice}", ConvergenceWarning)
    elif found := boundaries(cov, theta, routine=not cov.is_trial):
        warn(f"The fit converged on the boundary of the parameter space: {'; '.join(found)}.")
