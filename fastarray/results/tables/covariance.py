"""The tables of covariance parameters and of correlations."""

from itertools import product
from typing import Any

import numpy as np

from fastarray.compute import machine
from fastarray.cov import Basis, FactorAnalytic, Unstructured
from fastarray.cov.model import Component, CovarianceModel
from fastarray.cov.pooled import MainEffect
from fastarray.data.labels import label_text
from fastarray.inference.uncertainty import ThetaUncertainty
from fastarray.results.covariance import group_scales
from fastarray.results.tables.delta import (
    CORRELATION,
    EDGE,
    POSITIVE,
    REAL,
    SHARE,
    Function,
    Scale,
    delta_table,
)

_SCALES = {"lambda": POSITIVE, "specific": POSITIVE, "weights": SHARE, "rho": CORRELATION}


def free_matrix(c: Component, theta: np.ndarray) -> np.ndarray:
    """A component's matrix on its seen levels; for a basis, that of its coefficients."""
    if isinstance(c.structure, Basis):
        return c.structure.coefficients(theta[c.part])
    return c.structure.factor(theta[c.part]).dense()


def free_labels(c: Component) -> list[str]:
    """Those of its rows."""
    levels = (c.structure.inner if isinstance(c.structure, Basis) else c.structure).levels
    return [label_text(label) for label in levels.grid.level_labels(levels.axes, levels.seen)]


def in_group(cov: CovarianceModel, c: Component, names: list[str]) -> list[str]:
    """The names of a component's parameters, followed by any group of its."""
    return (
        names
        if c.group is None
        else [f"{name}[{label_text(cov.group_label(c))}]" for name in names]
    )


def _vanished(uncertainty: ThetaUncertainty, c: Component) -> str:
    gone = c.term in uncertainty.estimate.cov.vanished_terms(uncertainty.estimate.point.theta)
    return "undefined, since the variance of its term is zero" if gone else ""


def _without_variance(uncertainty: ThetaUncertainty, c: Component) -> np.ndarray:
    """Mark the seen levels whose variance is on the boundary."""
    structure = c.structure
    if not structure.has_level_variances:
        return np.zeros(len(structure.levels.seen), dtype=bool)
    variances = structure.factor(uncertainty.estimate.point.theta[c.part]).diagonal()
    relative = variances / structure.units**2
    return relative < EDGE / 10 * relative.mean()


def _why_undefined(uncertainty: ThetaUncertainty, c: Component) -> str:
    """Why none of a component's parameters has a standard error, if that is so."""
    if not _vanished(uncertainty, c) and _without_variance(uncertainty, c)[0]:
        return "undefined, since it is relative to a first variance on the boundary at zero"
    return _vanished(uncertainty, c)


def _component_rows(c: Component, theta: np.ndarray) -> list[tuple[list[str], Function, Scale]]:
    structure, seen = c.structure, c.structure.levels.seen
    if not structure.n_theta and not structure.parameters(theta[c.part]):
        return []
    labels = [label_text(x) for x in structure.levels.grid.level_labels(c.axes)]
    rows: list[tuple[list[str], Function, Scale]] = []

    def named(name: str) -> Function:
        return lambda point: np.ravel(structure.parameters(point[c.part])[name])

    for name, value in structure.parameters(theta[c.part]).items():
        by_level, first = name in ("loadings", "specific"), int(name == "rho")
        each = [
            labels if by_level and k == 0 else range(first, m + first)
            for k, m in enumerate(np.shape(value))
        ]
        names = [f"{name}[{', '.join(map(str, at))}]" if at else name for at in product(*each)]
        if name not in ("step", "coefficients"):
            rows.append((names, named(name), _SCALES.get(name, REAL)))
    if structure.has_level_variances and not isinstance(structure, FactorAnalytic | MainEffect):

        def variances(point: np.ndarray) -> np.ndarray:
            return structure.factor(point[c.part]).diagonal() / structure.reference(point[c.part])

        rows.append(([f"variance[{labels[i]}]" for i in seen], variances, POSITIVE))
    is_basis, free = isinstance(structure, Basis), free_labels(c)

    def entries(where: tuple[np.ndarray, ...]) -> Function:
        return lambda point: free_matrix(c, point)[where] / structure.reference(point[c.part])

    if is_basis:
        rows.append(
            ([f"variance[{name}]" for name in free], entries(np.diag_indices(len(free))), POSITIVE)
        )
    if isinstance(structure, Unstructured) or (
        isinstance(structure, Basis) and not structure.inner.is_diagonal
    ):
        pairs = np.triu_indices(len(free), 1)
        names = [f"covariance[{free[i]}, {free[j]}]" for i, j in zip(*pairs, strict=True)]
        rows.append((names, entries(pairs), REAL))
    return rows


def covariance_table(uncertainty: ThetaUncertainty, level: float) -> Any:
    """Every reported parameter of the covariance."""
    import pandas as pd

    cov, theta, frames = uncertainty.estimate.cov, uncertainty.theta, []

    def index(term: int, axis: str, names: list[str]) -> Any:
        return pd.MultiIndex.from_product(
            [[cov.term_keys[term]], [axis], names], names=["term", "axis", "parameter"]
        )

    for term in range(cov.n_terms):
        parts = [slice(cov.n_terms), *(c.part for c in cov.of_term(term))]

        def scale(point: np.ndarray, term: int = term) -> np.ndarray:
            return group_scales(cov, term, point)

        components, scales = cov.of_term(term), ["scale"]
        if cov.spec[term].by is not None:
            scales = [f"scale[{label}]" for label in free_labels(components.pop(0))]
        frames.append(
            delta_table(uncertainty, scale, [term], parts, POSITIVE, level, index(term, "", scales))
        )
        for c in components:
            axis = " × ".join(str(cov.grid.key(k)) for k in c.axes)
            undefined = _why_undefined(uncertainty, c)
            frames += [
                delta_table(
                    uncertainty,
                    function,
                    [term],
                    [c.part],
                    kind,
                    level,
                    index(term, axis, in_group(cov, c, names)),
                    undefined,
                )
                for names, function, kind in _component_rows(c, theta)
                if names
            ]
    return pd.concat(frames)


def correlation_table(
    uncertainty: ThetaUncertainty, components: list[Component], level: float
) -> Any:
    """The correlation of each pair of seen levels of one factor, in each of any groups."""
    import pandas as pd

    cov, frames = (
        uncertainty.estimate.cov,
        [_correlations(uncertainty, c, level) for c in components],
    )
    if components[0].group is None:
        return frames[0]
    name = cov.grid.key(cov.spec[components[0].term].by)
    return pd.concat(frames, keys=[cov.group_label(c) for c in components], names=[name])


def _correlations(uncertainty: ThetaUncertainty, c: Component, level: float) -> Any:
    import pandas as pd

    structure, levels = c.structure, c.structure.levels
    n_pairs = len(levels.seen) * (len(levels.seen) - 1) // 2
    machine.require_memory(
        n_pairs * (300.0 + 24 * structure.n_theta),
        f"A table of {n_pairs:,} correlations",
        "Use covariance_table() for the parameters behind them.",
    )
    first, second = np.triu_indices(len(levels.seen), 1)

    def correlations(point: np.ndarray) -> np.ndarray:
        matrix = structure.factor(point[c.part]).dense()
        return matrix[first, second] / np.sqrt(matrix[first, first] * matrix[second, second])

    undefined = np.full(len(first), _vanished(uncertainty, c), dtype=object)
    zero = _without_variance(uncertainty, c)
    undefined[zero[first] | zero[second]] = "undefined, since a variance is on the boundary at zero"
    labels = pd.Index(levels.grid.level_labels(c.axes, levels.seen), tupleize_cols=False)
    index = pd.MultiIndex.from_arrays([labels[first], labels[second]], names=["level_1", "level_2"])
    return delta_table(
        uncertainty, correlations, [c.term], [c.part], CORRELATION, level, index, undefined
    )
