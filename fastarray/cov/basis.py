"""Random coefficients of known columns: random slopes and reaction norms."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fastarray.cov.base import Description, Gamma, Levels, Pilot, Structure
from fastarray.cov.unstructured import Unstructured
from fastarray.data.covariates import GivenDesign
from fastarray.data.grid import Axes, Grid
from fastarray.errors import InputError
from fastarray.factors import Factor, LowRankFactor, Tangents
from fastarray.formula import evaluate

_WHAT = "The X of Basis"
_COLLINEAR = 1e-10  # a column this near the span of the others differs from it only by rounding


class CoefficientGradient(NamedTuple):
    """Γ for the coefficients' covariance, in its own coordinates."""

    gamma: Gamma


class Basis(Structure):
    """``X Σ X'``: each level is a known combination of a few random coefficients.

    With ``{"subject": Identity(), "day": Basis("1 + day")}`` each subject has its own intercept
    and slope. The matrix is singular, so it belongs in a sum with a term of noise.

    Parameters
    ----------
    X : (m, q) array_like or DataFrame, or str
        A row for each level, aligned by label if it has any; or a formula in the axis's name,
        which stands for its labels.
    structure : structure, default Unstructured()
        That of Σ, the (q, q) covariance of the coefficients.

    Examples
    --------
    >>> Basis("1 + day")
    Basis(X='1 + day')
    """

    def __init__(self, X: Any, structure: Structure | None = None) -> None:
        if isinstance(structure, Basis) or not isinstance(structure, Structure | None):
            raise InputError(
                "The structure of Basis must be one such as cov.Unstructured() or cov.Diagonal(), "
                f"not {type(structure).__name__}."
            )
        self.X, self.structure = X if isinstance(X, str) else GivenDesign.read(X, _WHAT), structure

    def evaluated(self, grid: Grid, axes: Axes) -> "Basis":
        """The same with numbers in place of a formula."""
        import pandas as pd

        if not isinstance(self.X, str):
            return self
        labels = grid.level_labels(axes)
        frame = pd.DataFrame(labels if len(axes) > 1 else {0: labels})
        frame.columns = [grid.names[k] for k in axes]
        for name, column in frame.items():
            # Labels that were read from a file are text.
            if column.dtype.kind == "O" and pd.to_numeric(column, errors="coerce").notna().all():
                frame[name] = pd.to_numeric(column)
        found = evaluate(self.X, frame, [])
        return Basis(GivenDesign(found.design.toarray(), [None, found.columns]), self.structure)

    def prepare(self) -> None:
        levels, given = self.levels, self.X
        if isinstance(given, str):
            # Only `fit` evaluates a formula, so that a saved fit cannot smuggle one in.
            raise InputError(f"{_WHAT} must be numbers here, not a formula.")
        if len(levels.axes) > 1 and given.values.ndim == 2 and len(given.values) == levels.size:
            shape = [levels.grid.shape[k] for k in levels.axes]
            labels = [None] * len(shape) + given.labels[1:]
            given = GivenDesign(given.values.reshape(*shape, -1), labels)
        values, covariates = given.aligned(levels.grid, levels.axes, _WHAT)
        values, self.columns = values.reshape(levels.size, -1), covariates.columns
        count, own = len(self.columns), values[levels.seen] / np.sqrt(len(levels.seen))
        grid = Grid((count,), ("coefficient",), (self.columns,))
        inner = (self.structure or Unstructured()).bind(Levels(grid, (0,), np.arange(count)))
        lengths, triangle = np.linalg.norm(own, axis=0), np.linalg.qr(own).R
        fresh = (
            np.append(np.abs(triangle.diagonal()), np.zeros(count))[:count] > _COLLINEAR * lengths
        )
        is_free = type(inner) is Unstructured and not inner.is_penalised
        if not (fresh if is_free else lengths > 0).all():
            raise InputError(
                f"{_WHAT} on {levels.name} has a column that is zero, or that the others span: "
                f"{self.columns[int(np.argmin(fresh))]!r}. Leave it out."
            )
        # Any Σ is allowed, so orthonormal columns change nothing, and years cost no precision.
        self._to_given = np.linalg.inv(triangle) if is_free else np.eye(count)
        if inner.has_level_variances and not is_free:
            inner.units = 1 / lengths
        self.inner, self.design = inner, values @ self._to_given
        self.is_quadratic, self.shrinkage = inner.is_quadratic, inner.shrinkage

    @property
    def noise_floor(self) -> float:
        return self.inner.noise_floor

    @noise_floor.setter
    def noise_floor(self, share: float) -> None:
        self.inner.noise_floor = share

    @property
    def n_theta(self) -> int:
        return self.inner.n_theta

    @property
    def n_free(self) -> int:
        if not (self.inner.is_diagonal and self.inner.n_theta):
            return self.inner.n_free
        # Columns whose squares are dependent on the seen levels share their variances.
        own = self.design[self.levels.seen] * self.inner.units
        return int(np.linalg.matrix_rank(np.square(own.T @ own), hermitian=True)) - 1

    def start(self, pilot: Pilot) -> np.ndarray:
        return self.inner.start(partial(np.eye, len(self.columns)))

    @property
    def n_other_starts(self) -> int:
        return self.inner.n_other_starts

    def other_starts(self, theta: np.ndarray, rng: np.random.Generator) -> Iterator[np.ndarray]:
        return self.inner.other_starts(theta, rng)

    def coefficients(self, theta: np.ndarray) -> np.ndarray:
        """Σ, (q, q), for the user's columns."""
        return self._to_given @ self.inner.factor(theta).dense() @ self._to_given.T

    def _of_rows(self, theta: np.ndarray, rows: np.ndarray) -> Factor:
        values, vectors = np.linalg.eigh(self.inner.factor(theta).dense())
        return LowRankFactor(
            rows @ (vectors * np.sqrt(np.maximum(values, 0.0))), np.zeros(len(rows))
        )

    def factor(self, theta: np.ndarray) -> Factor:
        return self._of_rows(theta, self.design[self.levels.seen])

    def whole_factor(self, theta: np.ndarray) -> Factor:
        return self._of_rows(theta, self.design)

    def derivatives(self, theta: np.ndarray) -> Tangents:
        own, rows = self.inner.derivatives(theta), self.design[self.levels.seen]
        return Tangents(
            self.factor(theta),
            own.count,
            lambda which: rows @ own.factor.tangent_matrices(own.take(which)) @ rows.T,
        )

    def _by_coefficients(self, theta: np.ndarray, gamma: Gamma) -> Gamma:
        if isinstance(gamma, CoefficientGradient):
            return gamma.gamma
        rows = self.design[self.levels.seen]
        return self.inner.factor(theta).project(rows.T @ gamma @ rows, self.inner.levels.seen)

    def gradient(self, theta: np.ndarray, gamma: Gamma) -> np.ndarray:
        return self.inner.gradient(theta, self._by_coefficients(theta, gamma))

    def hessian(self, theta: np.ndarray, gamma: Gamma) -> np.ndarray:
        return self.inner.hessian(theta, self._by_coefficients(theta, gamma))

    def normalise(self, theta: np.ndarray) -> tuple[np.ndarray, float]:
        return self.inner.normalise(theta)

    def penalty(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        return self.inner.penalty(theta)

    def describe(self, theta: np.ndarray) -> Description:
        own = self.inner.describe(theta)
        return {"matrix": self.coefficients(theta)} if "matrix" in own else own

    def restore(self, description: Description) -> tuple[np.ndarray, float]:
        if "matrix" in description:
            back = np.linalg.inv(self._to_given)
            description = {"matrix": back @ description["matrix"].reshape(back.shape) @ back.T}
        return self.inner.restore(description)

    def reference(self, theta: np.ndarray) -> float:
        return float(self.coefficients(theta)[0, 0])

    def parameters(self, theta: np.ndarray) -> dict[str, Any]:
        return {"coefficients": self.coefficients(theta) / self.reference(theta)}

    def boundary(self, theta: np.ndarray) -> str | None:
        found = self.inner.boundary(theta)
        is_rotated = not np.array_equal(self._to_given, np.eye(len(self.columns)))
        return "the covariance of the coefficients is singular" if found and is_rotated else found
