"""Prediction at any levels that the kernels know, with or without noise."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastarray.compute import machine
from fastarray.cov import Identity
from fastarray.cov.kernel import KernelStructure
from fastarray.cov.known import AlignedKernel, GivenKernel, semidefinite
from fastarray.cov.model import Component, CovarianceModel
from fastarray.data.grid import Grid, match_labels
from fastarray.errors import InputError, list_some
from fastarray.estimation.diagnostics import unknown_cells
from fastarray.estimation.estimate import Estimate
from fastarray.factors import IdentityFactor, KnownMatrix, Term
from fastarray.inference.coefficients import fitted_mean, mean_elsewhere
from fastarray.solvers import whole
from fastarray.solvers.conditional import Conditional

_SAME_KERNEL = 1e-3  # of the largest entry: room for a kernel that was rounded in a file


@dataclass(frozen=True)
class _Extension:
    """One axis with new levels after those of the data, and the levels to report."""

    size: int
    reported: np.ndarray
    labels: list[Any] | None
    kernels: dict[int, KnownMatrix]  # by the identity of the fitted kernel


def _kernels_on(cov: CovarianceModel, axis: int) -> list[AlignedKernel]:
    return [aligned for _, aligned in cov.kernels.get((axis,), [])]


def _grown(fitted: AlignedKernel, given: GivenKernel, grid: Grid, axis: int) -> AlignedKernel:
    """A fitted kernel with the further levels of a larger one that the user now gives."""
    size, name, labels = grid.shape[axis], grid.describe((axis,)), grid.labels[axis]
    old = fitted.given.matrix[:size, :size]
    if labels is not None and given.labels is not None:
        known = match_labels(labels, given.labels)
        fresh = np.setdiff1d(np.arange(len(given.matrix)), known)
        extra = [given.labels[i] for i in fresh]
    else:
        known, fresh = np.arange(size), np.arange(size, len(given.matrix))
        extra = fresh.tolist()
        if labels is not None and (match_labels(extra, labels) >= 0).any():
            raise InputError(
                f"The new levels of an unlabelled kernel are numbered from {size}, but {name} "
                "already uses such labels. Give the kernel as a DataFrame with labels."
            )
    present = np.flatnonzero((known >= 0) & (known < len(given.matrix)))
    related = np.flatnonzero(np.count_nonzero(old, axis=1) > 1)
    if (lacking := np.setdiff1d(related, present)).size or not present.size:
        raise InputError(
            f"The new kernel for {name} must cover the fitted levels (first, if unlabelled) as "
            f"well as the new ones. It lacks {grid.describe_levels((axis,), lacking)}."
        )
    rows = known[present]
    gap = np.abs(given.matrix[np.ix_(rows, rows)] - old[np.ix_(present, present)]).max()
    if gap > _SAME_KERNEL * np.abs(old).max():
        raise InputError(
            f"The new kernel for {name} differs from the fitted one by up to {gap:.3g} on the "
            "fitted levels. Centring and scaling depend on the set of levels, so build one "
            "kernel for all of them, and fit with it or with its leading block."
        )
    matrix = np.zeros((size + len(fresh),) * 2)
    matrix[:size, :size], matrix[size:, size:] = old, given.matrix[np.ix_(fresh, fresh)]
    matrix[present, size:] = given.matrix[np.ix_(rows, fresh)]
    matrix[size:, :size] = matrix[:size, size:].T
    return replace(fitted, given=semidefinite(matrix, name), extra=extra)


def _listed(levels: Any, name: str) -> list[Any]:
    """One label, or a collection of them, as a list."""
    levels = levels.to_numpy() if hasattr(levels, "dims") else levels
    levels = levels.tolist() if hasattr(levels, "tolist") else levels
    several = isinstance(levels, Iterable) and not isinstance(levels, str)
    labels = list(levels) if several else [levels]
    if not labels or not all(isinstance(label, Hashable) for label in labels):
        raise InputError(f"The levels of {name} must be a label, or a flat list of at least one.")
    return labels


def _extend(cov: CovarianceModel, axis: int, wanted: Any, given: Any) -> _Extension:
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
        shared = [x for x in kernels[0].extra if all(x in k.extra for k in kernels[1:])]
        wanted = shared or own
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
    return _Extension(
        size + len(new), reported, None if grid.labels[axis] is None else wanted, taken
    )


def _factor(
    c: Component, theta: np.ndarray, grid: Grid, grown: dict[int, _Extension], noise: bool
) -> Any:
    structure, size = c.structure, grid.size(c.axes)
    if isinstance(structure, Identity):
        return IdentityFactor(size)
    if isinstance(structure, KernelStructure) and len(c.axes) == 1 and c.axes[0] in grown:
        kernels = [grown[c.axes[0]].kernels[id(kernel)] for kernel in structure.aligned]
        return structure.combine(theta, kernels, noise)
    if size > structure.levels.size:
        raise InputError(
            f"Term {c.term} has {structure!r} on {structure.levels.name}, which cannot be "
            "extended to new levels. Every term needs a kernel or Identity() on that axis."
        )
    if isinstance(structure, KernelStructure):
        return structure.combine(theta, structure.kernels_of(np.arange(size)), noise)
    return structure.whole_factor(theta)


def _terms(estimate: Estimate, grid: Grid, grown: dict[int, _Extension], noise: bool) -> list[Term]:
    cov, theta = estimate.cov, estimate.point.theta
    terms = [
        Term(scale, {c.axes: _factor(c, theta[c.part], grid, grown, noise) for c in cov.of_term(t)})
        for t, scale in enumerate(cov.scales(theta).tolist())
        if noise or any(c.structure.has_kernel for c in cov.of_term(t))
    ]
    if not terms:
        raise InputError("Noise-free values need a kernel in the model, and this one has none.")
    return terms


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


def predict(
    estimate: Estimate, levels: Any, kernels: Any, mean: Any, noise: bool, with_variance: bool
) -> tuple[Grid, np.ndarray, np.ndarray | None, np.ndarray]:
    """The grid of the reported levels; their means, variances and variances without data."""
    cov, data = estimate.cov, estimate.data.in_memory
    wanted, given = _by_axis(levels, "levels", data.grid), _by_axis(kernels, "kernels", data.grid)
    axes = {*wanted, *given}
    if levels is None and kernels is None:
        axes = {k for k in range(data.grid.ndim) if any(x.extra for x in _kernels_on(cov, k))}
    for axis in axes - {k for k in wanted if wanted[k] is not None and k not in given}:
        if not _kernels_on(cov, axis):
            raise InputError(f"The model has no kernel on {data.grid.describe((axis,))}.")
    grown = {axis: _extend(cov, axis, wanted.get(axis), given.get(axis)) for axis in sorted(axes)}
    grid = target = data.grid
    for axis, extension in grown.items():
        grid = grid.with_levels(axis, None, extension.size)
        target = target.with_levels(axis, extension.labels, len(extension.reported))
    machine.require_memory(80.0 * np.prod(grid.shape), "This prediction", "Ask for fewer levels.")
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

    terms = _terms(estimate, grid, grown, True)
    signal = None if noise else _terms(estimate, grid, grown, False)
    residual = _padded(np.where(data.observed, data.values - fitted_mean(estimate), 0.0), grid, 0.0)
    observed = _padded(data.observed, grid, False)
    conditional = Conditional(
        terms, residual, observed, estimate.options.solver, estimate.options.seed
    )
    values = np.where(no_mean, np.nan, centre + conditional.mean(signal)[reported])
    exact = observed[reported] & noise
    values[exact] = _padded(data.values, grid, 0.0)[reported][exact]
    prior = whole.variances(signal or terms, grid.shape)[reported]
    if not with_variance:
        return target, values, None, prior
    unknown, needed = np.isnan(values) | no_variance, np.zeros(grid.shape, dtype=bool)
    needed[reported] = ~(unknown | exact)
    variance = np.where(exact, 0.0, conditional.variance(needed, signal)[reported])
    return target, values, np.where(unknown, np.nan, variance), prior
