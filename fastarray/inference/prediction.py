"""Prediction at any levels that the kernels know, with or without noise."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastarray.compute import machine
from fastarray.cov import Identity, Shared
from fastarray.cov.kernel import KernelStructure
from fastarray.cov.known import AlignedKernel, GivenKernel, semidefinite
from fastarray.cov.model import Component, CovarianceModel
from fastarray.data.grid import Grid, match_labels, spread_levels
from fastarray.errors import InputError, list_some
from fastarray.estimation.diagnostics import unknown_cells
from fastarray.estimation.estimate import Estimate
from fastarray.factors import Features, IdentityFactor, KnownKernel, Term
from fastarray.inference.allowance import Allowance
from fastarray.inference.coefficients import fitted_mean, mean_elsewhere
from fastarray.inference.imputation import conditioned
from fastarray.inference.mean_error import mean_error_variances
from fastarray.solvers import whole
from fastarray.solvers.averages import Average
from fastarray.solvers.blocks.form import MOST_TRAITS

_SAME_KERNEL = 1e-3  # of the largest entry: room for a kernel that was rounded in a file


@dataclass(frozen=True)
class Extension:
    """One axis with new levels after those of the data, and the levels to report."""

    size: int
    reported: np.ndarray
    labels: list[Any] | None
    kernels: dict[int, KnownKernel]  # by the identity of the fitted kernel


def _kernels_on(cov: CovarianceModel, axis: int) -> list[AlignedKernel]:
    return [aligned for _, aligned in cov.kernels.get((axis,), [])]


def _grown(fitted: AlignedKernel, given: GivenKernel, grid: Grid, axis: int) -> AlignedKernel:
    """A fitted kernel with the further levels of a larger one that the user now gives."""
    size, name, labels = grid.shape[axis], grid.describe((axis,)), grid.labels[axis]
    old, n_given = fitted.given.take(np.arange(size)), given.known.size
    if labels is not None and given.labels is not None:
        known = match_labels(labels, given.labels)
        fresh = np.setdiff1d(np.arange(n_given), known)
        extra = [given.labels[i] for i in fresh]
    else:
        known, fresh = np.arange(size), np.arange(size, n_given)
        extra = fresh.tolist()
        if labels is not None and (match_labels(extra, labels) >= 0).any():
            raise InputError(
                f"The new levels of an unlabelled kernel are numbered from {size}, but {name} "
                "already uses such labels. Give the kernel as a DataFrame with labels."
            )
    grown = given.extending(old, np.append(np.where(known < n_given, known, -1), fresh))
    if grown is not None:
        return replace(fitted, given=grown, extra=extra)
    return replace(fitted, given=_joined(old.matrix, given, known, fresh, grid, axis), extra=extra)


def _joined(
    old: np.ndarray, given: GivenKernel, known: np.ndarray, fresh: np.ndarray, grid: Grid, axis: int
) -> KnownKernel:
    """The matrix of the fitted levels, which are `known` rows of a kernel, and its `fresh` ones."""
    size, name = len(old), grid.describe((axis,))
    present = np.flatnonzero((known >= 0) & (known < given.known.size))
    related = np.flatnonzero(np.count_nonzero(old, axis=1) > 1)
    if (lacking := np.setdiff1d(related, present)).size or not present.size:
        raise InputError(
            f"The new kernel for {name} must cover the fitted levels (first, if unlabelled) as "
            f"well as the new ones. It lacks {grid.describe_levels((axis,), lacking)}."
        )
    rows = known[present]
    gap = np.abs(given.known.part(rows).matrix - old[np.ix_(present, present)]).max()
    if gap > _SAME_KERNEL * np.abs(old).max():
        raise InputError(
            f"The new kernel for {name} differs from the fitted one by up to {gap:.3g} on the "
            "fitted levels. Centring and scaling depend on the set of levels, so build one "
            "kernel for all of them, and fit with it or with its leading block."
        )
    larger, matrix = given.matrix, np.zeros((size + len(fresh),) * 2)
    matrix[:size, :size], matrix[size:, size:] = old, larger[np.ix_(fresh, fresh)]
    matrix[present, size:] = larger[np.ix_(rows, fresh)]
    matrix[size:, :size] = matrix[:size, size:].T
    return semidefinite(matrix, name)


def _listed(levels: Any, name: str) -> list[Any]:
    """One label, or a collection of them, as a list."""
    levels = levels.to_numpy() if hasattr(levels, "dims") else levels
    levels = levels.tolist() if hasattr(levels, "tolist") else levels
    several = isinstance(levels, Iterable) and not isinstance(levels, str)
    labels = list(levels) if several else [levels]
    if not labels or not all(isinstance(label, Hashable) for label in labels):
        raise InputError(f"The levels of {name} must be a label, or a flat list of at least one.")
    return labels


def _extend(cov: CovarianceModel, axis: int, wanted: Any, given: Any) -> Extension:
    grid, fitted = cov.grid, _kernels_on(cov, axis)
    size, name, kernels = grid.shape[axis], grid.describe((axis,)), fitted
    if given is not None:
        several = isinstance(given, list | tuple) and all(np.ndim(k) == 2 for k in given)
        given = list(given) if several else [given]
        if len(given) != len(fitted):
            raise InputError(
                f"The model has {len(fitted)} distinct kernel(s) on {name}, and {len(given)} were "
                "given. Give one for each, in the order in which the model first uses them."
            )
        kernels = [
            _grown(k, GivenKernel.read(g), grid, axis) for k, g in zip(fitted, given, strict=True)
        ]
    own = grid.level_labels((axis,))
    if wanted is None:
        shared = set.intersection(*(set(kernel.extra) for kernel in kernels))
        wanted = [label for label in kernels[0].extra if label in shared] or own
    wanted = _listed(wanted, name)
    reported = match_labels(wanted, own)
    new = [label for label, at in zip(wanted, reported, strict=True) if at < 0]
    places = [match_labels(new, kernel.extra) for kernel in kernels] or [np.full(len(new), -1)]
    if np.min(places, initial=0) < 0:
        unknown = [label for label, at in zip(new, np.min(places, axis=0), strict=True) if at < 0]
        raise InputError(
            f"No level {list_some(unknown)} of {name} is in the data or in a kernel on that axis. "
            "New levels need a kernel that includes them: pass it in kernels=."
        )
    reported[reported < 0] = size + np.arange(len(new))
    taken = {
        id(old): kernel.everything.take(np.append(np.arange(size), size + at))
        for old, kernel, at in zip(fitted, kernels, places, strict=False)
    }
    return Extension(
        size + len(new), reported, None if grid.labels[axis] is None else wanted, taken
    )


def factor_on(
    c: Component, theta: np.ndarray, grid: Grid, grown: dict[int, Extension], noise: bool
) -> Any:
    structure, size = c.structure, grid.size(c.axes)
    if isinstance(structure, Identity):
        return IdentityFactor(size)
    if isinstance(structure, Shared) and size > structure.levels.size:
        return Features.ones(size).plus_ridge(1.0, 0.0)
    if isinstance(structure, KernelStructure) and len(c.axes) == 1 and c.axes[0] in grown:
        kernels = [grown[c.axes[0]].kernels[id(kernel)] for kernel in structure.aligned]
        return structure.combine(theta, kernels, noise)
    if size > structure.levels.size:
        raise InputError(
            f"Term {c.term} has {structure!r} on {structure.levels.name}, which cannot be "
            "extended to new levels. Every term needs a kernel, Identity() or Shared() there."
        )
    if isinstance(structure, KernelStructure):
        return structure.combine(theta, structure.kernels_of(np.arange(size)), noise)
    return structure.whole_factor(theta)


def model_terms(
    estimate: Estimate,
    noise: bool,
    grid: Grid | None = None,
    grown: dict[int, Extension] | None = None,
) -> list[Term]:
    """The terms on all levels: whole, or without `noise`, as the signal of a `Conditioned`."""
    cov, theta, terms = estimate.cov, estimate.point.theta, []
    for t, scale in enumerate(cov.scales(theta).tolist()):
        arguments = grid or cov.grid, grown or {}, noise or cov.spec[t].signal is True
        factors = {c.axes: factor_on(c, theta[c.part], *arguments) for c in cov.of_term(t)}
        terms.append(Term(scale if noise or cov.is_signal(t) else 0.0, factors))
    if not any(term.scale for term in terms):
        raise InputError(
            "Noise-free values need a kernel in the model, or a cov.Term with signal=True, and "
            "this one has none. Without a kernel, cov.trial needs two environments, and at most "
            f"{MOST_TRAITS} traits."
        )
    return terms


def common_levels(estimate: Estimate, grid: Grid, noise: bool) -> Average:
    """The mean of the observed levels of each axis with a kernel, where the model's mean takes it.

    What those levels have in common cannot be told from that mean, so it is no part of the signal.
    With `noise` it matters only for a kernel that is used as given: its centring then decides how
    much of an error is the mean's, which must therefore be included.
    """
    cov, weights = estimate.cov, {}
    for axis, *joined in cov.kernels if estimate.mean.size else ():
        is_as_given = not all(kernel.is_standardised for kernel in _kernels_on(cov, axis))
        if not joined and axis < grid.ndim and (is_as_given or not noise):
            seen = cov.seen[axis,]
            shares = np.bincount(seen, minlength=grid.shape[axis]) / len(seen)
            weights[axis] = spread_levels(shares, (axis,), grid.shape)
    return Average(
        {axis: own for axis, own in weights.items() if axis not in estimate.mean.free_axes}
    )


def _by_axis(argument: Any, what: str, grid: Grid) -> dict[int, Any]:
    if argument is not None and not isinstance(argument, Mapping):
        raise InputError(f"{what} must be a dict with an entry for each axis concerned.")
    return {grid.axis(key): value for key, value in (argument or {}).items()}


def _padded(array: np.ndarray, grid: Grid, fill: Any) -> np.ndarray:
    return np.pad(
        array,
        [(0, m - own) for m, own in zip(grid.shape, array.shape, strict=True)],
        constant_values=fill,
    )


def extensions(
    cov: CovarianceModel, levels: Any, kernels: Any
) -> tuple[dict[int, Extension], Grid, Grid]:
    """The axes that `predict` was asked about; the grid with their new levels; that to report."""
    wanted, given = _by_axis(levels, "levels", cov.cells), _by_axis(kernels, "kernels", cov.cells)
    axes = {*wanted, *given}
    if levels is None and kernels is None:
        axes = {k for k in range(cov.cells.ndim) if any(x.extra for x in _kernels_on(cov, k))}
    for axis in axes - {k for k in wanted if wanted[k] is not None and k not in given}:
        if not _kernels_on(cov, axis):
            raise InputError(f"The model has no kernel on {cov.cells.describe((axis,))}.")
    grown = {axis: _extend(cov, axis, wanted.get(axis), given.get(axis)) for axis in sorted(axes)}
    grid = target = cov.cells
    for axis, extension in grown.items():
        grid = grid.with_levels(axis, None, extension.size)
        target = target.with_levels(axis, extension.labels, len(extension.reported))
    machine.require_memory(80.0 * np.prod(grid.shape), "This prediction", "Ask for fewer levels.")
    return grown, grid, target


def predict(
    estimate: Estimate,
    levels: Any,
    kernels: Any,
    mean: Any,
    noise: bool,
    with_variance: bool,
    allowance: Allowance | None = None,
) -> tuple[Grid, np.ndarray, np.ndarray | None, np.ndarray]:
    """The grid of the reported levels; their means, variances and variances without data.

    An `allowance` widens the last two alike.
    """
    cov, data = estimate.cov, estimate.data.in_memory
    grown, grid, target = extensions(cov, levels, kernels)
    reported = np.ix_(
        *(grown[k].reported if k in grown else range(m) for k, m in enumerate(grid.shape))
    )
    sources = {
        k: np.where(e.reported < data.grid.shape[k], e.reported, -1) for k, e in grown.items()
    }
    centre = mean_elsewhere(estimate, target, sources, mean)
    no_mean, no_variance = (
        np.broadcast_to(mask, grid.shape)[reported] for mask in unknown_cells(cov)
    )

    terms = model_terms(estimate, True, grid, grown)
    signal = None if noise else model_terms(estimate, False, grid, grown)
    residual = _padded(np.where(data.observed, data.values - fitted_mean(estimate), 0.0), grid, 0.0)
    observed = _padded(data.observed, grid, False)
    conditional = conditioned(estimate, terms, residual, observed)
    values = np.where(no_mean, np.nan, centre + conditional.mean(signal)[reported])
    constants = _padded(
        np.broadcast_to(estimate.constants, (grid.shape[0], *data.grid.shape[1:])), grid, np.nan
    )[reported]
    exact = (observed[reported] & noise) | ~np.isnan(constants)
    values[exact] = np.where(
        np.isnan(constants), _padded(data.values, grid, 0.0)[reported], constants
    )[exact]
    common = common_levels(estimate, grid, noise)
    prior = whole.variances(signal or terms, grid.shape, None, common)[reported]
    if not with_variance:
        return target, values, None, prior
    unknown, needed = np.isnan(values) | (no_variance & ~exact), np.zeros(grid.shape, dtype=bool)
    needed[reported] = ~(unknown | exact)
    variance = conditional.variance(needed, signal)[reported]
    has_mean = signal is not None or bool(common.weights)
    is_solved = has_mean or bool(allowance and allowance.solves_for_mean(observed.size))
    plug_in = variance if has_mean else variance.copy()
    if is_solved and needed.any():
        variance += mean_error_variances(
            estimate,
            conditional,
            signal or terms,
            Average(),
            lambda moved: mean_elsewhere(moved, target, sources, mean),
            lambda stack: stack[(slice(None), *reported)] if grown else stack,
        )
    if allowance is not None:
        factors = allowance.factors(allowance.levels_of(sources), needed[reported], is_solved)
        variance = variance * factors**2
        prior = prior * np.divide(variance, plug_in, out=np.ones(plug_in.shape), where=plug_in > 0)
    return target, values, np.where(unknown, np.nan, np.where(exact, 0.0, variance)), prior
