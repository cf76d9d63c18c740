"""The table of variance components: each term in the data's units."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from fastarray.cov import Basis, Shared
from fastarray.cov.kernel import KernelStructure
from fastarray.cov.model import Component, CovarianceModel
from fastarray.cov.pooled import MainEffect
from fastarray.data.grid import Axes
from fastarray.data.labels import label_text
from fastarray.estimation.confounding.screen import spherical_axes
from fastarray.estimation.diagnostics import unknown_cells
from fastarray.estimation.estimate import Estimate
from fastarray.inference.uncertainty import ThetaUncertainty
from fastarray.results.tables.caveats import centring_note
from fastarray.results.tables.covariance import free_labels, free_matrix, in_group
from fastarray.results.tables.delta import (
    CORRELATION,
    POSITIVE,
    SHARE,
    Function,
    Scale,
    bare_table,
    delta_table,
)
from fastarray.results.tables.variances import TermVariances

_MOST_LEVELS = 50  # of an axis whose correlations are listed, in over a thousand rows

# The axes that some rows are about, their names, their values at any θ, and their range.
_Rows = tuple[Axes, list[str], Function, Scale]


def _variance_rows(estimate: Estimate, term: int) -> _Rows:
    cov, theta = estimate.cov, estimate.point.theta
    # The total of such a kernel and its noise is then known, though their shares are not.
    spherical = spherical_axes(cov) if estimate.confounding else ()
    variances, grid = TermVariances(cov, coefficients=True, spherical=spherical), cov.grid
    found, unknown = variances.of(term, theta), unknown_cells(cov)[1]
    for c in cov.of_term(term):
        if isinstance(c.structure, Basis):
            grid = grid.with_levels(c.axes[0], c.structure.columns, len(c.structure.columns))
            unknown = np.asarray(unknown.all(axis=c.axes, keepdims=True))
    axes = tuple(k for k, m in enumerate(found.shape) if m > 1)
    others = tuple(k for k in range(found.ndim) if k not in axes)
    known = np.flatnonzero(~unknown.all(axis=others, keepdims=True) & ~np.isnan(found))
    labels = grid.level_labels(axes, known) if axes else []
    names = [f"variance[{label_text(label)}]" for label in labels] or ["variance"]
    return axes, names, lambda point: variances.of(term, point).ravel()[known], POSITIVE


def _correlations(c: Component, pairs: tuple[np.ndarray, ...], theta: np.ndarray) -> np.ndarray:
    matrix = free_matrix(c, theta)
    deviations = np.sqrt(matrix.diagonal())
    return matrix[pairs] / (deviations[pairs[0]] * deviations[pairs[1]])


def _kernel_share(structure: KernelStructure, part: slice, theta: np.ndarray) -> np.ndarray:
    explained = structure.spread(theta[part])
    return np.array([explained / (explained + structure.noise(theta[part]))])


def _structure_rows(cov: CovarianceModel, c: Component, theta: np.ndarray) -> Iterator[_Rows]:
    structure = c.structure
    inner = structure.inner if isinstance(structure, Basis) else structure
    is_fixed = inner.is_diagonal or type(structure) in (Shared, MainEffect)
    if isinstance(structure, KernelStructure):
        if structure.n_theta:
            yield c.axes, ["kernel share"], partial(_kernel_share, structure, c.part), SHARE
    elif np.ndim(structure.parameters(theta[c.part]).get("rho", [])) == 0:
        yield (
            c.axes,
            ["correlation"],
            lambda p: np.array([structure.parameters(p[c.part])["rho"]]),
            CORRELATION,
        )
    elif 1 < len(inner.levels.seen) <= _MOST_LEVELS and not is_fixed:
        pairs, labels = np.triu_indices(len(inner.levels.seen), 1), free_labels(c)
        names = [f"correlation[{labels[i]}, {labels[j]}]" for i, j in zip(*pairs, strict=True)]
        yield c.axes, names, partial(_correlations, c, pairs), CORRELATION


def component_table(estimate: Estimate, uncertainty: ThetaUncertainty | None, level: float) -> Any:
    """Each term's variances, then the correlations on each of its axes."""
    import pandas as pd

    cov, theta, frames = estimate.cov, estimate.point.theta, []
    vanished, caveat = cov.vanished_terms(theta), centring_note(estimate)
    for term, key in enumerate(cov.term_keys):
        parts = [slice(cov.n_terms), *(c.part for c in cov.of_term(term))]
        rows: list[Any] = [(parts, *_variance_rows(estimate, term))] + [
            ([c.part], axes, in_group(cov, c, names), *rest)
            for c in cov.of_term(term)
            for axes, names, *rest in _structure_rows(cov, c, theta)
        ]
        for parts, axes, names, function, scale in rows:
            where = " × ".join(str(cov.grid.key(k)) for k in axes)
            index = pd.MultiIndex.from_product(
                [[key], [where], names], names=["term", "axis", "parameter"]
            )
            is_undefined = term in vanished and scale is not POSITIVE
            note = "undefined, since the variance of its term is zero" if is_undefined else ""
            frames.append(
                bare_table(estimate, function, index, level)
                if uncertainty is None
                else delta_table(
                    uncertainty, function, [term], parts, scale, level, index, note, caveat
                )
            )
    return pd.concat(frames)
