"""The migration from format 1, which held the coordinates of the first release's optimisers.

Their formulas are written out here, and must not follow any change to the structures. The bound
model supplies only facts about the data, such as a kernel's mean variance.
"""

from typing import Any

import numpy as np

from fastarray.cov.base import Description
from fastarray.cov.model import CovarianceModel
from fastarray.mean.base import LinearTerm
from fastarray.mean.covariates import orthonormal
from fastarray.mean.model import MeanModel

_FLOOR = 1e-8  # the share of each variance that was kept as noise
_CEILING = 1 - _FLOOR  # the largest correlation


class _Coordinates:
    """A flat vector that is read from its start."""

    def __init__(self, vector: np.ndarray) -> None:
        self.rest = vector.ravel()

    def read(self, *shape: int) -> np.ndarray:
        own, self.rest = np.split(self.rest, [int(np.prod(shape))])
        return own.reshape(shape)


def _floored_squares(roots: np.ndarray) -> np.ndarray:
    return roots**2 + _FLOOR * max(np.mean(roots**2), 1e-40)


def _unstructured(theta: _Coordinates, units: np.ndarray) -> Description:
    """The lower triangle of the symmetric root, with √2 times the entries that stand twice."""
    size = len(units)
    rows, columns = np.tril_indices(size)
    root = np.empty((size, size))
    root[rows, columns] = root[columns, rows] = theta.read(len(rows)) / np.where(
        rows == columns, 1.0, np.sqrt(2.0)
    )
    matrix = root @ root + _FLOOR * np.square(root).sum() / size * np.eye(size)
    return {"matrix": matrix * np.outer(units, units)}


def _factor_analytic(theta: _Coordinates, units: np.ndarray, rank: int) -> Description:
    roots, loadings = theta.read(len(units)), theta.read(len(units), rank)
    floor = _FLOOR * (roots @ roots + np.square(loadings).sum()) / len(units)
    return {"loadings": loadings * units[:, None], "specific": (roots**2 + floor) * units**2}


def _correlations(theta: _Coordinates, kind: str, structure: Any) -> Description:
    """Angles, then the roots of any standard deviations."""
    seen, found = structure.levels.seen, {}
    if len(seen) > 1 and kind == "Toeplitz":
        ranks = structure.levels.grid.ranks(structure.levels.axes)[seen]
        found["partial_correlations"] = _CEILING * np.sin(theta.read(np.ptp(ranks)))
    elif len(seen) > 1 and kind == "AR1":
        sine = np.sin(theta.read())
        found["nearest_correlation"] = _CEILING * (sine if structure.signed else sine**2)
    elif len(seen) > 1:
        lowest = -1 / (structure.levels.size - 1)
        found["rho"] = (1 + lowest) / 2 + _CEILING * (1 - lowest) / 2 * np.sin(theta.read())
    if structure.heterogeneous:
        found["deviations"] = structure.units * _floored_squares(theta.read(len(seen)))
    return found


def _factor(theta: _Coordinates, structure: Any) -> Description:
    match kind := type(structure).__name__:
        case "Identity":
            return {}
        case "Diagonal":
            units = structure.units
            return {"variances": _floored_squares(theta.read(len(units))) * units**2}
        case "Unstructured":
            return _unstructured(theta, structure.units)
        case "FactorAnalytic":
            return _factor_analytic(theta, structure.units, structure.rank)
        case "Fixed":
            return {"weight": 1 / structure.unit}
        case "Kernel":
            weight, noise = _floored_squares(theta.read(2))
            return {"weight": weight / structure.unit, "noise": noise}
        case "KernelMix":
            weights = _floored_squares(theta.read(len(structure.part_units))) / structure.part_units
            return {"weights": weights[:-1], "noise": weights[-1]}
        case "AR1" | "CompoundSymmetry" | "Toeplitz":
            return _correlations(theta, kind, structure)
    raise ValueError(f"format 1 has no {kind}")


def _coefficients(beta: _Coordinates, term: Any) -> Any:
    """Format 1 held those of each design's Gram-Schmidt basis, with entries of mean square 1."""
    if not isinstance(term, LinearTerm):
        return [beta.read(size, term.rank) for size in term.grid.shape[1:]]
    own = orthonormal(term)
    return own.in_user_units(beta.read(1, own.size))[0, ...]


def meaning(saved: dict[str, Any], cov: CovarianceModel, mean: MeanModel) -> dict[str, Any]:
    """The ``terms`` and ``coefficients`` of format 2, from ``theta`` and ``beta``."""
    theta, beta = _Coordinates(saved["theta"]), _Coordinates(saved["beta"])
    squares = theta.read(cov.n_terms) ** 2
    scales = saved["scale_units"] * (squares + _FLOOR * (squares.sum() - squares))
    terms = [
        {"scale": scale, "factors": [_factor(theta, c.structure) for c in cov.of_term(term)]}
        for term, scale in enumerate(scales.tolist())
    ]
    coefficients = [_coefficients(beta, term) for term in mean.spec.terms(mean.grid)]
    if theta.rest.size or beta.rest.size:
        raise ValueError("it has more parameters than its model")
    return {"terms": terms, "coefficients": coefficients}
